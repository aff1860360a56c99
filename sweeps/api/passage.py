"""First passage: how long noise takes to bring a path to a condition, or into another basin."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr

from basinscope.analysis.arrays import Indices, Integers, Numbers, States, Thetas
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code, flags
from basinscope.analysis.intervals import wilson
from basinscope.analysis.noise.ensemble import PathEnsemble
from basinscope.analysis.noise.passage import Allowance, Passages, PathStatus, until_it_holds
from basinscope.analysis.noise.settling import Settling
from basinscope.analysis.noise.steps import StepCheck, refined
from basinscope.analysis.rows import concatenate
from basinscope.models.errors import InputError
from basinscope.models.model import Field, Model
from basinscope.models.parameters import ParameterGrid, Params
from basinscope.models.precision import in_float64
from basinscope.models.quantities import condition_of
from basinscope.sweeps.api import noisy, results
from basinscope.sweeps.api.bars import Shown
from basinscope.sweeps.api.noisy import NoisyCall, PathCount
from basinscope.sweeps.running.workers import on_the_chosen_host

PATHS = 4096
MAX_STEPS = 200_000
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_AT_ONCE = 2**17  # paths
_SETTLING_AT_ONCE = 2**14  # whose states are kept between looks
_NAMES = (
    "path quantile attractor state mean_time passage_time time_quantile status horizon step home destination dwell "
    "kind label identity"
).split()


class _Destinations(NamedTuple):
    """Of some points."""

    table: Attractors
    dwell: Numbers  # for each attractor
    home: Integers
    unresolved: Numbers


@on_the_chosen_host
@in_float64
def first_passage(
    model: Model,
    initial: Any = None,
    until: str | Field | None = None,
    params: Params = None,
    paths: int = PATHS,
    *,
    seed: int = 0,
    horizon: float | None = None,
    dwell: float | None = None,
    step: float | None = None,
    max_steps: int = MAX_STEPS,
    device: Any = None,
    workers: int | None = None,
    progress: Shown = None,
) -> xr.Dataset:
    """The time until a noisy path meets a condition, or settles in another basin. docs/noise.md has the details.

    Args:
        model: A model with noise.
        initial: One start. By default the model's own.
        until: A comparison, such as "x > 1", or a function of `(t, y, p)` that gives one. Without it, a path has
            arrived once it stays in one other basin of the drift.
        params: As for `sweep`.
        paths: How many at each parameter point.
        seed: Chooses the noise.
        horizon: The time at which a path that has not arrived is given up. By default only `max_steps` ends it.
        dwell: Without `until`, how long a path must stay. By default, five of that attractor's return times.
        step: By default it is chosen by a check. One that is given is checked too, and shortened only to fit the looks.
        max_steps: The most steps of one path.
        device, workers: As for `sweep`.
        progress: True for a bar. A function is called with the number of paths that are done, and their total.

    Returns:
        `mean_time(P)` between `mean_time_low` and `mean_time_high`; each path's `passage_time` and `status`, and the
        counts of those. Without `until`, also each path's `destination`, and `destination_share(P, attractor)`.

    Example:
        >>> drifting = Model(lambda t, y, p: [1.0], ["x"], box={"x": (0, 4)}, noise={"x": 0.5})
        >>> round(float(first_passage(drifting, {"x": 0}, "x > 3")["mean_time"]), 1)
        3.0
    """
    options = {"paths": paths, "seed": seed, "step": step, "max_steps": max_steps, "device": device, "workers": workers}
    call = noisy.noisy_call("first_passage", model, initial, params, **options)
    call.grid.refuse_names(_NAMES)
    allowance = Allowance(
        paths=call.paths, horizon=noisy.positive("horizon", horizon) or np.inf, max_steps=call.max_steps
    )
    dwell = noisy.positive("dwell", dwell)
    if until is not None and dwell is not None:
        raise InputError("dwell tells when a path has settled in another basin. Give either until or dwell, not both.")

    parts = []
    destinations = []
    ensemble = call.ensemble() if until is None else _watching(call, until)
    with call.working(progress) as count:
        for first, thetas, starts in call.groups(paths_at_once=_SETTLING_AT_ONCE if until is None else _AT_ONCE):
            settling = Settling(ensemble, call.basins(thetas), thetas, starts, dwell) if until is None else None
            parts.append(_passages(call, ensemble, settling, thetas, starts, allowance, count))
            if settling:
                destinations.append(_destinations(settling, first))
    passages, check = map(concatenate, zip(*parts))

    variables = _variables(call.grid, passages, check)
    noisy.warn_of_steps(check, fixed=call.step is not None)
    _warn_of_paths(passages)
    if destinations:
        variables |= _destination_variables(call, passages, destinations)
    coords = call.grid.coords | {"quantile": list(QUANTILES), "state": list(model.states)}
    return xr.Dataset(variables, coords, call.attributes() | {"until": _in_words(until)})


def _in_words(until: str | Field | None) -> str:
    if until is None:
        return "another basin"
    return until if isinstance(until, str) else "a condition"


def _watching(call: NoisyCall, until: Any) -> PathEnsemble:
    level = condition_of(call.model, until, what="until")
    own = len(call.model._theta)
    return call.ensemble(lambda t, y, theta: jnp.reshape(level(t, y, theta[:own]), 1))


def _passages(
    call: NoisyCall,
    ensemble: PathEnsemble,
    settling: Settling | None,
    thetas: Thetas,
    starts: States,
    allowance: Allowance,
    count: PathCount,
) -> tuple[Passages, StepCheck]:
    def run(points: Indices, steps: Numbers) -> tuple[Passages, StepCheck]:
        if settling:
            return settling.run(points, steps, allowance, count.add)
        return until_it_holds(ensemble, thetas[points], starts[points], steps, allowance, count.add)

    steps = call.first_steps(ensemble, thetas, starts, horizon=allowance.horizon)
    return refined(ensemble, thetas, steps, run, fixed=call.step is not None, again=count.expect_again)


def _destinations(settling: Settling, first: int) -> _Destinations:
    return _Destinations(
        table=settling.basins.attractors.renumbered(by=first),
        dwell=settling.dwells(),
        home=settling.home,
        unresolved=settling.unresolved,
    )


def _warn_of_paths(passages: Passages) -> None:
    status = passages.arrivals.status
    was_run = passages.horizon > 0
    if not was_run.all():
        noisy.warn(
            f"At {(~was_run).sum()} of {len(was_run)} parameter points no path was run, and the mean is NaN: the drift "
            "has no other basin in the box, or the start lies in none. Give a condition, as in until='x < 0.01'."
        )
    if waiting := int((status[was_run] == PathStatus.NOT_ARRIVED).sum()):
        noisy.warn(
            f"{waiting:,} of {status[was_run].size:,} paths have not arrived. There, mean_time is extrapolated, or NaN "
            "if too few arrive, and its interval has no upper end. Raise max_steps, or the horizon if you gave one."
        )
    if lost := int(np.isin(status[was_run], [PathStatus.DIVERGED, PathStatus.FAILED]).sum()):
        noisy.warn(f"{lost:,} paths diverged or failed before they arrived, so mean_time is NaN there. See status.")


def _variables(grid: ParameterGrid, passages: Passages, check: StepCheck) -> dict[str, xr.Variable]:
    over = functools.partial(results.over, grid)
    time, status, _ = passages.arrivals
    quantiles = np.quantile(time, QUANTILES, axis=1, method="inverted_cdf").T
    counts = {
        f"n_{own.name.lower()}": over((status == own).sum(axis=1), long_name="number of such paths")
        for own in PathStatus
    }
    return {
        "mean_time": over(passages.mean, long_name="mean passage time"),
        "mean_time_low": over(passages.low, long_name="low end of the 95% interval"),
        "mean_time_high": over(passages.high, long_name="high end of the 95% interval"),
        "time_quantile": over(np.where(np.isfinite(quantiles), quantiles, np.nan), "quantile"),
        "passage_time": over(np.where(np.isfinite(time), time, np.nan), "path", long_name="NaN unless it arrived"),
        "status": over(status, "path", **flags(PathStatus)),
        **counts,
        "fraction_arrived": over((status == PathStatus.ARRIVED).mean(axis=1), long_name="share of paths that arrived"),
        "horizon": over(passages.horizon, long_name="time at which paths were given up"),
        "step": over(check.step, long_name="length of the step"),
        "step_error": over(passages.step_error, long_name="estimated error of the mean from the step"),
    }


def _destination_variables(call: NoisyCall, passages: Passages, parts: list[_Destinations]) -> dict[str, xr.Variable]:
    over = functools.partial(results.over, call.grid)
    table = Attractors.concat([part.table for part in parts])
    _, *columns = zip(*parts)
    dwell, home, unresolved = map(np.concatenate, columns)
    destination = passages.arrivals.destination
    counts = (destination[table.point] == table.slots()[:, None]).sum(axis=1)

    def of_attractors(rows: Numbers, meaning: str) -> xr.Variable:
        return over(results.in_slots(call.grid, table.point, rows, np.nan), "attractor", long_name=meaning)

    low, high = wilson(counts, call.paths)
    return results.attractor_variables(call.model, call.grid, table) | {
        "home": over(home, long_name="slot of the start's own attractor", **flags(Code)),
        "destination": over(destination, "path", long_name="slot in which the path settled", **flags(Code)),
        "destination_share": of_attractors(counts / call.paths, "share of all paths that settled there"),
        "destination_share_low": of_attractors(low, "low end of the 95% interval"),
        "destination_share_high": of_attractors(high, "high end of the 95% interval"),
        "divergence_share": over((destination == Code.DIVERGED).mean(axis=1), long_name="share that left to diverge"),
        "dwell": of_attractors(dwell, "how long a path must stay to have settled"),
        "fraction_unresolved": over(unresolved, long_name="share of the labelled states without a basin"),
    }
