"""Where noisy paths spend their time: in which basin, at which states, and whether their populations last."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from basinscope.analysis.arrays import Indices, Numbers, States, Thetas
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.intervals import wilson
from basinscope.analysis.noise.densities import Densities
from basinscope.analysis.noise.driven import driven_system
from basinscope.analysis.noise.occupancy import LOST, BasinShares, OccupancyStudy, Occupation, Visits, look_times
from basinscope.analysis.noise.sampling import extinction_levels
from basinscope.analysis.noise.steps import StepCheck, refined
from basinscope.analysis.rows import concatenate
from basinscope.models.checks import checked_names, finite
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model
from basinscope.models.parameters import Params
from basinscope.models.precision import in_float64
from basinscope.models.quantities import Wanted, quantities_of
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
_COPIES = 8  # of those, while they are averaged
_NAMES = (
    "attractor state population quantity bin side row column share density level step stationary kind label identity"
).split()


class _Occupancy(NamedTuple):
    occupation: Occupation
    check: StepCheck
    densities: Densities
    shares: BasinShares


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
    warm_up, duration = _checked_times(warm_up, duration)
    looks = whole("looks", looks, 2)
    values = looks * len(model.states)  # of one path
    kept = call.grid.size * Densities.size(len(model.states))
    if max(_COPIES * call.paths * values, kept) > noisy.MOST_VALUES:
        raise InputError("These paths, looks and points are too many to hold. Ask for fewer at a time.")
    sizes = _viable_sizes(model, viable)
    drawn = _checked_plane(model, plane)
    wanted = None if quantities is None else quantities_of(model, quantities, lasting=False)
    study = OccupancyStudy(
        ensemble=call.ensemble(_watched(model, sizes)),
        times=look_times(warm_up, duration, paths=call.paths, looks=looks, seed=call.seed),
        duration=duration,
        max_steps=call.max_steps,
        quantities=wanted,
    )

    parts = []
    tables = []
    with call.working(progress) as count:
        for first, thetas, starts in call.groups(paths_at_once=_VALUES_AT_ONCE // values):
            findings, table = _studied(call, study, thetas, starts, plane=drawn, count=count)
            parts.append(findings)
            tables.append(table.renumbered(by=first))
    found = concatenate(parts)
    noisy.warn_of_steps(found.check, fixed=call.step is not None)
    _warn_of(found)

    coords = {"state": list(model.states)} | ({"quantity": wanted.names} if wanted else {})
    coords |= {"population": list(model.populations)} if model.populations else {}
    coords |= {"side": [model.states[state] for state in drawn]} if drawn else {}
    attrs = {"duration": duration, "warm_up": warm_up, "viable": sizes}
    variables = _variables(call, found, Attractors.concat(tables), quantities=len(wanted.names) if wanted else 0)
    return xr.Dataset(variables, call.grid.coords | coords, call.attributes() | attrs)


def _checked_times(warm_up: Any, duration: Any) -> tuple[float, float]:
    end = finite("duration", duration)
    begin = end * _WARM_UP if warm_up is None else finite("warm_up", warm_up)
    if not 0 <= begin < end:
        raise InputError(
            f"The duration ({end:g}) must be positive, and longer than any warm_up, which is not negative."
        )
    return begin, end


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


def _studied(
    call: NoisyCall, study: OccupancyStudy, thetas: Thetas, starts: States, *, plane: list[int], count: PathCount
) -> tuple[_Occupancy, Attractors]:
    def run(points: Indices, steps: Numbers) -> tuple[Visits, StepCheck]:
        return study.run(thetas[points], starts[points], steps, count.add)

    basins = call.basins(thetas)
    steps = call.first_steps(study.ensemble, thetas, starts, horizon=study.duration)
    visits, check = refined(study.ensemble, thetas, steps, run, fixed=call.step is not None, again=count.expect_again)
    findings = _Occupancy(
        occupation=visits.occupation,
        check=check,
        densities=study.densities(visits, plane),
        shares=study.shares(visits, basins),
    )
    return findings, basins.attractors


def _warn_of(found: _Occupancy) -> None:
    points = len(found.check.step)
    if drifting := int((~found.occupation.is_stationary).sum()):
        noisy.warn(
            f"At {drifting} of {points} parameter points the paths are not stationary: their averages still change. "
            "Shares and densities there hold only for this start and time. Raise duration or warm_up."
        )
    if losing := int(found.check.any_lost.sum()):
        noisy.warn(f"At {losing} of {points} parameter points some paths diverged or failed. Averages leave those out.")


def _variables(call: NoisyCall, found: _Occupancy, table: Attractors, *, quantities: int) -> dict[str, xr.Variable]:
    over = functools.partial(results.over, call.grid)
    reach = stdtrit(call.paths - 1, 0.975)
    variables = results.attractor_variables(call.model, call.grid, table)

    def add(name: str, dims: Sequence[str], meaning: str, *ends: np.ndarray) -> None:
        """A value, and the two ends of its interval."""
        meanings = {"": meaning, "_low": "low end of the 95% interval", "_high": "high end of the 95% interval"}
        for (suffix, text), values in zip(meanings.items(), ends):
            variables[name + suffix] = over(values, *dims, long_name=text)

    share, error, lost = found.shares
    with_ends = _share_with_ends(share, reach * error, call.paths)
    by_slot = [results.in_slots(call.grid, table.point, end, np.nan) for end in with_ends]
    add("share", ["attractor"], "share of the time in its basin", *by_slot)
    for code, own in zip(LOST, lost.T):
        variables[f"fraction_{code.name.lower()}"] = over(own, long_name="share of the time")

    n = len(call.model.states)
    averages, extinct, is_stationary = found.occupation
    ends = averages.mean + reach * np.multiply.outer([0, -1, 1], averages.error)
    add("state_mean", ["state"], "average over time and paths", *ends[:, :, :n])
    add("state_variance", ["state"], "variance over time and paths", *ends[:, :, n : 2 * n])
    if quantities:
        add("quantity_mean", ["quantity"], "average over time and paths", *ends[:, :, 2 * n :])
    if call.model.populations:
        ends = np.array([extinct / call.paths, *wilson(extinct, call.paths)])
        add("extinction_chance", ["population"], "chance of extinction within the duration", *ends[:, :, :-1])
        add("any_extinction_chance", [], "chance that any population dies out within the duration", *ends[:, :, -1])

    variables["level"] = over(found.densities.level, "state", "bin", long_name="middle of the bin")
    variables["density"] = over(found.densities.single, "state", "bin", long_name="probability density")
    if n > 1:
        variables["joint_density"] = over(
            found.densities.joint, "row", "column", long_name="over the bins of each side"
        )
    variables["stationary"] = over(is_stationary, long_name="the two halves of the looks agree")
    variables["step"] = over(found.check.step, long_name="length of the step")
    return variables


def _share_with_ends(share: Numbers, reach: Numbers, paths: int) -> tuple[Numbers, Numbers, Numbers]:
    """What no path has done may yet happen to a few in so many."""
    _, unseen = wilson(np.zeros(()), paths)
    low = np.where(share == 1, 1 - unseen, np.maximum(share - reach, 0))
    high = np.where(share == 0, unseen, np.minimum(share + reach, 1))
    return share, low, high
