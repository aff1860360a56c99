"""Where noisy paths spend their time: in which basin, at which states, and whether their populations last."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from basinscope.analysis.arrays import Indices, Numbers, States, Thetas
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.intervals import wilson
from basinscope.analysis.noise.densities import Densities, densities
from basinscope.analysis.noise.driven import driven_system
from basinscope.analysis.noise.ensemble import Ensemble, Paths
from basinscope.analysis.noise.sampling import extinction_levels, look_times, sampled
from basinscope.analysis.noise.stepping import Course
from basinscope.analysis.noise.steps import Averages, StepCheck, compared, refined
from basinscope.analysis.rows import concatenate, repeated
from basinscope.models.checks import checked_names, finite
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model
from basinscope.models.parameters import Params
from basinscope.models.precision import in_float64
from basinscope.models.quantities import Quantities, Wanted, quantities_of
from basinscope.sweeps.api import noisy, results
from basinscope.sweeps.api.bars import Shown
from basinscope.sweeps.api.measures import positive_by_name
from basinscope.sweeps.api.noisy import NoisyCall, PathCount
from basinscope.sweeps.planning.starts import whole
from basinscope.sweeps.running.workers import on_the_chosen_host

PATHS = 1024
LOOKS = 64
MAX_STEPS = 10_000_000
VIABLE = 1e-6  # of the box's side
_WARM_UP = 1 / 4  # of the duration
_VALUES_AT_ONCE = 2**22  # of the states at all looks
_DRIFTING = 4.0  # standard errors between the two halves of the looks
_NAMES = (
    "attractor state population quantity bin side row column share density level step stationary kind label identity"
).split()


class _Run(NamedTuple):
    """For each point."""

    states: np.ndarray  # (point, path, look, state)
    diverged: np.ndarray  # (point, path)
    averages: Averages  # of the states, of their squared distances from the mean, and of any quantities
    extinct: np.ndarray  # (point, population, and then any): counts
    is_stationary: np.ndarray


class _Shares(NamedTuple):
    """Of the time, for each attractor."""

    mean: Numbers
    error: Numbers


class _Findings(NamedTuple):
    """For each point, apart from `shares`."""

    averages: Averages
    extinct: np.ndarray
    is_stationary: np.ndarray
    check: StepCheck
    densities: Densities
    lost: np.ndarray  # (point, code): shares of the time
    shares: _Shares


_LOST = (Code.DIVERGED, Code.UNRESOLVED, Code.FAILED)


@on_the_chosen_host
@in_float64
def occupancy(
    model: Model,
    initial: Any = None,
    duration: float = 100.0,
    params: Params = None,
    paths: int = PATHS,
    *,
    seed: int = 0,
    warm_up: float | None = None,
    looks: int = LOOKS,
    viable: float | Mapping[str, float] | None = None,
    quantities: Wanted = None,
    plane: Sequence[str] | None = None,
    step: float | None = None,
    max_steps: int = MAX_STEPS,
    device: Any = None,
    workers: int | None = None,
    progress: Shown = None,
) -> xr.Dataset:
    """The share of time in each basin, the stationary density, and the chance of extinction within a time.

    docs/noise.md has the details.

    Args:
        model: A model with noise.
        initial: One start. By default the model's own.
        duration: How long each path runs. The chance of extinction is for this whole time.
        params, paths, seed, step, max_steps, device, workers, progress: As for `first_passage`.
        warm_up: The time that shares, averages and densities leave out. By default a quarter of the duration.
        looks: How many states of each path those rest on.
        viable: The size below which a population is extinct: one number, or one for each population named. By default
            a millionth of the box's side.
        quantities: Formulas or functions to average, as for `observe`. A comparison gives the share of time it holds.
        plane: Two states for the joint density. By default the first two.

    Returns:
        `share(P, attractor)`, `state_mean` and `state_variance` (P, state), and `extinction_chance(P, population)`,
        each with its `_low` and `_high`; and `density(P, state, bin)`, whose bins lie at `level`.

    Example:
        >>> spring = Model(lambda t, y, p: -y, ["x"], box={"x": (-4, 4)}, noise={"x": 2.0})
        >>> occupancy(spring, {"x": 0})["state_variance"].values.round(1).tolist()
        [2.0]
    """
    options = {"paths": paths, "seed": seed, "step": step, "max_steps": max_steps, "device": device, "workers": workers}
    call = noisy.noisy_call("occupancy", model, initial, params, **options)
    call.grid.refuse_names(_NAMES)
    times = _look_times(duration, warm_up, whole("looks", looks, 2))
    values = len(times) * len(model.states)
    if (
        call.paths * values > noisy.MOST_VALUES // 8
        or call.grid.size * Densities.size(len(model.states)) > noisy.MOST_VALUES
    ):
        raise InputError("These paths, looks and points are too many to hold. Ask for fewer at a time.")
    sizes = _viable_sizes(model, viable)
    drawn = _checked_plane(model, plane)
    wanted = None if quantities is None else quantities_of(model, quantities, lasting=False)
    study = _Study(
        call=call, ensemble=call.ensemble(_watched(model, sizes)), times=times, quantities=wanted, plane=drawn
    )

    parts = []
    tables = []
    with call.working(progress) as count:
        for first, thetas, starts in call.groups(paths_at_once=_VALUES_AT_ONCE // values):
            findings, table = study.at(thetas, starts, count)
            table.point = table.point + first
            parts.append(findings)
            tables.append(table)
    found = concatenate(parts)
    noisy.warn_of_steps(found.check, fixed=call.step is not None)
    _warn_of(found)

    coords = {"state": list(model.states)} | ({"quantity": wanted.names} if wanted else {})
    coords |= {"population": list(model.populations)} if model.populations else {}
    coords |= {"side": [model.states[state] for state in drawn]} if drawn else {}
    attrs = {
        "duration": float(duration),
        "warm_up": float(duration * _WARM_UP if warm_up is None else warm_up),
        "viable": sizes,
    }
    variables = _variables(call, found, Attractors.concat(tables), quantities=len(wanted.names) if wanted else 0)
    return xr.Dataset(variables, call.grid.coords | coords, call.attributes() | attrs)


def _look_times(duration: Any, warm_up: Any, looks: int) -> Numbers:
    end = finite("duration", duration)
    begin = end * _WARM_UP if warm_up is None else finite("warm_up", warm_up)
    if not 0 <= begin < end:
        raise InputError(
            f"The duration ({end:g}) must be positive, and longer than any warm_up, which is not negative."
        )
    return look_times(begin, end, looks)


def _viable_sizes(model: Model, viable: Any) -> dict[str, float]:
    sizes = {state: VIABLE * float(np.ptp(model.box[state])) for state in model.populations}
    return (
        sizes if viable is None else sizes | positive_by_name("viable", "population", viable, list(model.populations))
    )


def _checked_plane(model: Model, plane: Any) -> list[int]:
    if plane is None:
        return [0, 1] if len(model.states) > 1 else []
    for name in checked_names("state", plane):
        if name not in model.states:
            raise InputError(f"In plane: {unknown_name('state', name, model.states)}")
    if isinstance(plane, str) or len(plane) != 2:
        raise InputError(f"plane must name two states, not {plane!r}.")
    return [model.states.index(name) for name in plane]


def _watched(model: Model, sizes: Mapping[str, float]) -> Callable[..., Any] | None:
    if not sizes:
        return None
    viable = np.array([sizes.get(state, np.nan) for state in model.states])
    return extinction_levels(viable, watched=np.isfinite(viable), logged=chart_of(driven_system(model)).logged)


@dataclass(frozen=True, kw_only=True)
class _Study:
    call: NoisyCall
    ensemble: Ensemble
    times: Numbers
    quantities: Quantities | None
    plane: list[int]

    def at(self, thetas: Thetas, starts: States, count: PathCount) -> tuple[_Findings, Attractors]:
        call = self.call
        basins = call.basins(thetas)

        def run(points: Indices, steps: Numbers) -> tuple[_Run, StepCheck]:
            return self._run(thetas[points], starts[points], steps, count)

        steps = call.first_steps(self.ensemble, thetas, starts, horizon=self.times[-1])
        found, check = refined(self.ensemble, thetas, steps, run, fixed=call.step is not None, again=count.expect_again)

        shape = found.states.shape[:3]
        states = found.states.reshape(-1, starts.shape[1])
        basin = basins.of(
            repeated(len(thetas), shape[1] * shape[2]), states, np.resize(self.times, len(states))
        ).reshape(shape)
        basin[found.diverged[:, :, None] & np.isnan(found.states).any(axis=3)] = Code.DIVERGED
        table = basins.attractors
        of_paths = np.array([(basin[point] == slot).mean(axis=1) for point, slot in zip(table.point, table.slots())])
        of_paths = of_paths.reshape(len(table), call.paths)
        findings = _Findings(
            averages=found.averages,
            extinct=found.extinct,
            is_stationary=found.is_stationary,
            check=check,
            densities=densities(
                self.ensemble.system.wrap(found.states).reshape(len(thetas), -1, starts.shape[1]), self.plane
            ),
            lost=np.column_stack([(basin == code).mean(axis=(1, 2)) for code in _LOST]),
            shares=_Shares(mean=of_paths.mean(axis=1), error=of_paths.std(axis=1, ddof=1) / np.sqrt(call.paths)),
        )
        return findings, table

    def _run(self, thetas: Thetas, starts: States, steps: Numbers, count: PathCount) -> tuple[_Run, StepCheck]:
        ensemble = self.ensemble
        shape = (len(thetas), self.call.paths)
        done = 0.0

        def report(paths: Paths) -> None:
            nonlocal done
            now = paths.walk.t.sum() / self.times[-1]
            count.add(now - done)
            done = now

        paths = ensemble.begin(thetas, starts, steps, paths=self.call.paths)
        found = sampled(ensemble, paths, self.times, max_steps=self.call.max_steps, report=report)
        walk = found.last.walk
        states, of_twins = (own.reshape(*shape, *own.shape[1:]) for own in (found.of_paths, found.of_twins))
        is_whole = np.isfinite(states[:, :, -1:])
        centre = np.where(is_whole, states, 0).sum(axis=(1, 2)) / np.maximum(
            is_whole.sum(axis=(1, 2)) * len(self.times), 1
        )
        values = self._values(thetas, states, centre)
        averages = compared(values.mean(axis=2), self._values(thetas, of_twins, centre).mean(axis=2))

        def extinctions(course: Course) -> np.ndarray:
            each = np.isfinite(course.arrival).reshape(*shape, course.arrival.shape[1])
            return np.dstack([each, each.any(axis=2)]).astype(float)

        extinct = extinctions(walk.path)
        excess = np.maximum(averages.excess, compared(extinct, extinctions(walk.twin)).excess)
        half = len(self.times) // 2
        change = values[:, :, half:].mean(axis=2) - values[:, :, :half].mean(axis=2)
        trend = compared(change, change)
        run = _Run(
            states=states,
            diverged=ensemble.has_diverged(walk.path).reshape(shape),
            averages=averages,
            extinct=extinct.sum(axis=1),
            is_stationary=~(np.abs(trend.mean) > _DRIFTING * trend.error + 1e-6 * np.abs(averages.mean)).any(axis=1),
        )
        return run, StepCheck(step=steps.copy(), excess=excess, any_lost=walk.path.lost.reshape(shape).any(axis=1))

    def _values(self, thetas: Thetas, states: np.ndarray, centre: States) -> np.ndarray:
        """At each look: the states, their squared distances from the centre, and any quantities."""
        columns = [states, (states - centre[:, None, None]) ** 2]
        if self.quantities:
            rows = states.reshape(len(thetas), -1, states.shape[3])
            times = np.resize(self.times, rows.shape[1])
            found = np.array([self.quantities.at(times, own, theta) for own, theta in zip(rows, thetas)])
            columns.append(np.where(np.isnan(states[..., :1]), np.nan, found.reshape(*states.shape[:3], -1)))
        return np.concatenate(columns, axis=3)


def _warn_of(found: _Findings) -> None:
    points = len(found.lost)
    if drifting := int((~found.is_stationary).sum()):
        noisy.warn(
            f"At {drifting} of {points} parameter points the paths are not stationary: their averages still change. "
            "Shares and densities there hold only for this start and time. Raise duration or warm_up."
        )
    if losing := int(found.check.any_lost.sum()):
        noisy.warn(f"At {losing} of {points} parameter points some paths diverged or failed. Averages leave those out.")


def _variables(call: NoisyCall, found: _Findings, table: Attractors, *, quantities: int) -> dict[str, xr.Variable]:
    over = functools.partial(results.over, call.grid)
    reach = stdtrit(call.paths - 1, 0.975)
    variables = results.attractor_variables(call.model, call.grid, table)

    def add(name: str, dims: Sequence[str], meaning: str, *ends: np.ndarray) -> None:
        """A value, and the two ends of its interval."""
        meanings = {"": meaning, "_low": "low end of the 95% interval", "_high": "high end of the 95% interval"}
        for (suffix, text), values in zip(meanings.items(), ends):
            variables[name + suffix] = over(values, *dims, long_name=text)

    share, error = found.shares
    ends = np.clip([share, share - reach * error, share + reach * error], 0, 1)
    add(
        "share",
        ["attractor"],
        "share of the time in its basin",
        *(results.in_slots(call.grid, table, end, np.nan) for end in ends),
    )
    for code, lost in zip(_LOST, found.lost.T):
        variables[f"fraction_{code.name.lower()}"] = over(lost, long_name="share of the time")

    n = len(call.model.states)
    mean = found.averages.mean
    ends = np.array([mean, mean - reach * found.averages.error, mean + reach * found.averages.error])
    add("state_mean", ["state"], "average over time and paths", *ends[:, :, :n])
    add("state_variance", ["state"], "variance over time and paths", *ends[:, :, n : 2 * n])
    if quantities:
        add("quantity_mean", ["quantity"], "average over time and paths", *ends[:, :, 2 * n :])
    if call.model.populations:
        ends = np.array([found.extinct / call.paths, *wilson(found.extinct, call.paths)])
        add("extinction_chance", ["population"], "chance of extinction within the duration", *ends[:, :, :-1])
        add("any_extinction_chance", [], "chance that any population dies out within the duration", *ends[:, :, -1])

    variables["level"] = over(found.densities.level, "state", "bin", long_name="middle of the bin")
    variables["density"] = over(found.densities.single, "state", "bin", long_name="probability density")
    if n > 1:
        variables["joint_density"] = over(
            found.densities.joint, "row", "column", long_name="over the bins of each side"
        )
    variables["stationary"] = over(found.is_stationary, long_name="the two halves of the looks agree")
    variables["step"] = over(found.check.step, long_name="length of the step")
    return variables
