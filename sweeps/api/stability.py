"""Basin stability: the chance of returning to one attractor after each kind of shock."""

import functools
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from basinscope.analysis.arrays import Integers, States, Thetas
from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.kinds.catalogue import FAMILIES
from basinscope.analysis.attractors.returning import Returns, Verdict
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind, flags
from basinscope.analysis.cores import cores
from basinscope.analysis.integration import helping
from basinscope.analysis.integration.scale import Scale
from basinscope.analysis.intervals import wilson
from basinscope.analysis.rows import concatenate
from basinscope.analysis.structure.forcing import forcing_periods
from basinscope.analysis.tipping.prelude import label_from
from basinscope.models import entries
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model
from basinscope.models.parameters import ParameterGrid, Params, parameter_grid
from basinscope.models.precision import in_float64
from basinscope.models.ranges import numbers_and_ranges
from basinscope.models.system import System, refuse_delays, refuse_given_times
from basinscope.sweeps.api import results
from basinscope.sweeps.api.bars import Shown, counting
from basinscope.sweeps.api.drift import on_the_drift
from basinscope.sweeps.planning.sets import even_shares
from basinscope.sweeps.planning.starts import refuse_negative, whole
from basinscope.sweeps.running.workers import devices_for, on_the_chosen_host, worthwhile_device

SHOCKS = 500  # of each kind, which give a chance to within 4.4% at 95% confidence
RTOL = 1e-6  # shocks are often large, and long transients follow
_AT_ONCE = 2**16  # shocks, unless one point has more
_MOST_VALUES = 2**27  # one gigabyte
_SHARES = {
    Verdict.RETURNED: ("probability", "share of the shocks after which it returns"),
    Verdict.TRAPPED: ("fraction_trapped", "share that another attractor's trap took"),
    Verdict.DIVERGED: ("fraction_diverged", "share that diverged"),
    Verdict.SETTLED: ("fraction_settled", "share that settled into some other motion"),
    Verdict.UNKNOWN: ("fraction_unresolved", "share without a verdict"),
}
_OTHER_NAMES = ("shock", "sample", "state", "shock_value", "verdict", "kind", "attractor_state", "checked_count")


class _Shocks(NamedTuple):
    names: list[str]
    values: np.ndarray  # (shock, sample, state); NaN for a state that is left as it is
    moment: np.ndarray  # (shock, sample): the share of the way round an oscillating attractor


class _Findings(NamedTuple):
    """For each point."""

    kind: Integers
    state: States
    returns: Returns  # whose verdicts are (point, shock, sample)


@on_the_drift
@on_the_chosen_host
@in_float64
def basin_stability(
    model: Model,
    initial: Any,
    shocks: Mapping[str, Mapping[str, Any]],
    params: Params = None,
    *,
    samples: int = SHOCKS,
    seed: int = 0,
    solver: str = Settings.solver,
    rtol: float = RTOL,
    atol: float = RTOL / 10,
    max_steps: int = Settings.max_steps,
    device: Any = None,
    progress: Shown = None,
) -> xr.Dataset:
    """The chance of returning to one attractor after each named kind of shock.

    Where the other orbits go is not sought, which makes this cheap. docs/resilience.md gives the evidence for "did not
    return", and the variables.

    Args:
        model: The model.
        initial: One start. The attractor is the one that it reaches, at each parameter point.
        shocks: For each name, the states that such a shock draws anew: each from `(low, high)` or `(low, high, "log")`,
            or set to a number. The other states stay as they are on the attractor.
        params: As for `sweep`.
        samples: How many shocks of each kind.
        seed, solver, rtol, atol, max_steps, device: As for `sweep`.
        progress: True for a bar. A function is called with the number of shocks that are done, and their total.

    Returns:
        `probability(P, shock)`, with `probability_low` and `probability_high`; each shock's `verdict`; and the
        estimated `fraction_wrong`.

    Example:
        >>> wells = Model(lambda t, y, p: y - y**3, ["x"], box={"x": (-2, 2)})
        >>> basin_stability(wells, {"x": -1}, {"kick": {"x": (-3, 1)}}, samples=64)["probability"].values.tolist()
        [0.75]
    """
    refuse_given_times(model, "basin_stability")
    refuse_delays(model, "basin_stability", "Sweep samples of its starts, and read the shares of its basins.")
    settings = Settings(solver=solver, rtol=rtol, atol=atol, max_steps=max_steps)
    grid = parameter_grid(model, params)
    grid.refuse_names([*_OTHER_NAMES, *(name for name, _ in _SHARES.values()), "fraction_wrong"])
    start = results.one_start(model, initial, grid)
    drawn = _drawn(model, shocks, whole("samples", samples, 1), whole("seed", seed, 0), points=grid.size)
    each = drawn.moment.size
    total = grid.size * each
    device = worthwhile_device(device, trajectories=total, states=len(model.states))
    engine = Engine(model, settings, devices_for(device), scale=Scale(points=grid.size, trajectories=total))

    found = []
    step = max(_AT_ONCE // each, 1)
    with counting(progress, "shocks") as count, ThreadPoolExecutor(cores()) as pool, helping.helped_by(pool.map):
        count(0, total)
        for first in range(0, grid.size, step):
            thetas = grid.thetas(slice(first, first + step))
            found.append(_shocked(engine, model, thetas, results.placed(start, thetas), drawn))
            count((first + len(thetas)) * each, total)
    return _dataset(model, grid, drawn, concatenate(found))


def _drawn(model: Model, shocks: Any, samples: int, seed: int, *, points: int) -> _Shocks:
    example = f"as in {{'kick': {{{model.states[-1]!r}: (0, 1)}}}}"
    if not isinstance(shocks, Mapping) or not shocks:
        raise InputError(f"shocks must be a dict with a name for each kind of shock, {example}.")
    if len(shocks) * samples * (len(model.states) + points / 8) > _MOST_VALUES:
        raise InputError(f"{points * len(shocks) * samples:,} shocks are too many to hold. Ask for fewer.")
    values = np.full((len(shocks), samples, len(model.states)), np.nan)
    moment = np.empty((len(shocks), samples))
    for row, (name, states) in enumerate(shocks.items()):
        if not isinstance(name, str) or not isinstance(states, Mapping) or not states:
            raise InputError(f"The shock {name!r} must have a name, and a dict of the states that it draws, {example}.")
        for state in states.keys() - set(model.states):
            raise InputError(f"In the shock {name!r}: {unknown_name('state', state, model.states)}")
        numbers, ranges = numbers_and_ranges("state", states)
        refuse_negative(model, numbers | {state: own.low for state, own in ranges.items()})
        *shares, moment[row] = even_shares(samples, len(ranges) + 1, seed=seed).T
        columns = numbers | {state: own.at(column) for (state, own), column in zip(ranges.items(), shares)}
        for state, column in columns.items():
            values[row, :, model.states.index(state)] = column
    return _Shocks(names=list(shocks), values=values, moment=moment)


def _shocked(engine: Engine, model: Model, thetas: Thetas, starts: States, shocks: _Shocks) -> _Findings:
    count = len(thetas)
    labels = label_from(engine, model, thetas, np.arange(count), starts)
    table = labels.attractors
    reached = np.flatnonzero(labels.basin >= 0)
    homes = table.take(table.rows_of(reached, labels.basin[reached]))
    findings = _Findings(
        kind=np.full(count, Kind.NONE, np.int8),
        state=np.full(starts.shape, np.nan),
        returns=Returns(
            verdict=np.full((count, *shocks.moment.shape), Verdict.UNKNOWN, np.int8),
            checked=np.zeros(count, int),
            wrong=np.full(count, np.nan),
        ),
    )
    findings.kind[reached] = homes.kind
    findings.state[reached] = homes.state
    homes = homes.take(~np.isin(homes.kind, FAMILIES))
    if not len(homes):
        return findings

    own = homes.point
    known = table.take(np.isin(table.point, own))
    known.point = np.searchsorted(own, known.point)
    states = np.where(np.isnan(shocks.values), _origins(engine.system, thetas[own], homes, shocks), shocks.values)
    point = np.repeat(np.arange(len(own)), shocks.moment.size)
    found = engine.returns(thetas[own], point, states.reshape(len(point), -1), known, labels.basin[own])
    findings.returns.verdict[own] = found.verdict.reshape(len(own), *shocks.moment.shape)
    findings.returns.checked[own] = found.checked
    findings.returns.wrong[own] = found.wrong
    return findings


def _origins(system: System, thetas: Thetas, homes: Attractors, shocks: _Shocks) -> np.ndarray:
    """(point, shock, sample, state): where each shock strikes. Under forcing, that is at t = 0."""
    spread = homes.orbit[:, (shocks.moment * homes.orbit.shape[1]).astype(int)]
    is_forced = np.isfinite(forcing_periods(system, thetas))
    return np.where(is_forced[:, None, None, None], homes.state[:, None, None], spread)


def _dataset(model: Model, grid: ParameterGrid, shocks: _Shocks, found: _Findings) -> xr.Dataset:
    has_home = (found.kind != Kind.NONE) & ~np.isin(found.kind, FAMILIES)
    if not has_home.all():
        warnings.warn(
            f"At {(~has_home).sum()} of {grid.size} parameter points the start reaches no attractor to return to, and "
            "the chances are NaN: it diverges, is unresolved, or ends on a family. Look at it with sweep.",
            RuntimeWarning,
            stacklevel=5,
        )
    samples = shocks.moment.shape[1]
    counts = {verdict: (found.returns.verdict == verdict).sum(axis=-1) for verdict in Verdict}
    per_shock = {name: (counts[verdict] / samples, meaning) for verdict, (name, meaning) in _SHARES.items()}
    at_most = counts[Verdict.RETURNED] + counts[Verdict.UNKNOWN]
    per_shock["probability_low"] = wilson(counts[Verdict.RETURNED], samples)[0], "low end of the 95% interval"
    per_shock["probability_high"] = wilson(at_most, samples)[1], "high end, had every unresolved shock returned"

    variable = functools.partial(results.over, grid)
    variables = {
        name: variable(np.where(has_home[:, None], values, np.nan), "shock", long_name=meaning)
        for name, (values, meaning) in per_shock.items()
    }
    variables |= {
        "verdict": variable(found.returns.verdict, "shock", "sample", **flags(Verdict)),
        "shock_value": xr.Variable(("shock", "sample", "state"), shocks.values),
        "kind": variable(found.kind, **flags(Kind)),
        "attractor_state": variable(found.state, "state"),
        "checked_count": variable(found.returns.checked, long_name="shocks that were audited"),
        "fraction_wrong": variable(found.returns.wrong / shocks.moment.size, long_name="share of wrong verdicts"),
    }
    attrs = {
        "model": {"name": model.name, "params": entries.plain(model.params)},
        "fixed_params": entries.plain(grid.fixed),
        "parameter_dims": list(grid.dims),
    }
    return xr.Dataset(variables, grid.coords | {"shock": shocks.names, "state": list(model.states)}, attrs)
