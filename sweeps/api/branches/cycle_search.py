"""The search that `cycles` and `bifurcation_curves` share: a coarse sweep and the Hopf points start the branches."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.continuation import branches as equilibria
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.delays.unfolding import for_search
from basinscope.analysis.periodic.branches import Diagram, SweptCycle
from basinscope.analysis.periodic.matching import SampledCycle
from basinscope.analysis.structure.forcing import forcing_periods
from basinscope.models.model import Model
from basinscope.models.system import system_of
from basinscope.sweeps.planning.starts import starts_of

_STARTS = 8  # at each value of the parameter, for each unit of effort. Each value has other starts
_AT_DEFAULT = 4  # times as many at the model's own value, where its author is likely to have seen most attractors
_PATIENT, _BRIEFLY = 4, 2**14  # starts, and steps: a stiff orbit can take thirty times as many to settle
_BUDGET = 6000  # of a `Diagram`, for each unit of effort: a few seconds, or about one cascade of doublings


def is_forced(family: Family) -> bool:
    """Whether the field changes with time. The ends of a range are not tried: the forcing may vanish there."""
    values = family.low + (family.high - family.low) * np.array([[0.11], [0.37], [0.83]])
    thetas = family.thetas(np.column_stack([np.zeros((3, family.system.n)), values]))
    return bool(np.isfinite(forcing_periods(family.system, thetas)).any())


def diagrams(
    model: Model,
    lines: Sequence[Family],
    steady: Sequence[list[equilibria.Branch]],
    stage_done: Callable[[], object],
    *,
    forced: bool,
    effort: int,
    doublings: int,
) -> Iterator[Diagram]:
    """The cycles along each line, given its branches of equilibria. The sweep is a stage, and so is each line."""
    swept = swept_cycles(model, lines, forced, effort)
    stage_done()
    for line, branches, attractors in zip(lines, steady, swept):
        diagram = Diagram(line, forced, doublings, _BUDGET * effort)
        diagram.explore(branches, attractors)
        stage_done()
        yield diagram


def swept_cycles(model: Model, lines: Sequence[Family], forced: bool, effort: int) -> list[list[SweptCycle]]:
    """The cycles that a sweep finds at a few values along each line. Under forcing, a state of rest is one too."""
    system, points = (
        lines[0].system,
        [(i, value) for i, line in enumerate(lines) for value in values_along(line, effort)],
    )
    thetas = np.array(
        [np.where(np.arange(len(system.theta)) == lines[i].free[0], v, lines[i].theta) for i, v in points]
    )
    own_value = [value == lines[i].theta[lines[i].free[0]] for i, value in points]
    periods = forcing_periods(system, thetas)
    counts = _STARTS * effort * np.where(own_value, _AT_DEFAULT, 1)
    table = _attractors(model, thetas, counts)

    found: list[list[SweptCycle]] = [[] for _ in lines]
    resting = np.isin(table.kind, [Kind.NODE, Kind.SPIRAL]) & forced
    usable = ((table.kind == Kind.CYCLE) | resting) & (np.isfinite(periods[table.point]) == forced)
    for row in np.flatnonzero(usable):
        point = table.point[row]
        period = periods[point] if resting[row] else table.period[row]
        states = np.vstack([table.state[row], table.orbit[row, 1:]])
        (index, value), present = points[point], table.survives[row] | ~system.population
        shares = (value - lines[index].low) / (lines[index].high - lines[index].low)
        if present.any():
            found[index].append(SweptCycle(present, SampledCycle(shares, float(period), states)))
    return found


def values_along(line: Family, effort: int) -> np.ndarray:
    """Even steps, the model's own value, and over several decades some of the small values."""
    low, high, default = line.low[0], line.high[0], line.theta[line.free[0]]
    # The very ends are left out: a time scale or a damping often vanishes there, and orbits then settle slowly.
    even = low + (high - low) * (0.01 + 0.98 * equilibria.grid(2 * effort + 1))
    small = low * (high / low) ** equilibria.grid(effort // 2 + 2)[1:-1] if 0 < 30 * low < high else []
    return np.concatenate([even, small, [default] if low < default < high else []])


def _attractors(model: Model, thetas: np.ndarray, counts: np.ndarray) -> Attractors:
    """A few starts at each point are followed to the end, and the rest only briefly, to look for small basins."""
    model = for_search(model)
    point, starts = starts_at(model, thetas, counts)
    if lines := system_of(model).lines:  # histories are constant
        starts[:, -lines.size :] = 0
    few = np.searchsorted(point, point, side="right") - np.arange(len(point)) <= _PATIENT
    known = Engine(model, Settings()).survey(thetas, point[few], starts[few])
    rest = ~few & ~np.isin(point, known.point[known.stiff])  # implicit steps cost too much for so many
    if not rest.any():
        return known
    return Engine(model, Settings(max_steps=_BRIEFLY)).label(thetas, point[rest], starts[rest], known).attractors


def starts_at(model: Model, thetas: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The point of each start, and its states. The model's own start is one at every point."""
    samples, edges = starts_of(model, None, int(counts.sum()), 0), np.cumsum(counts)
    rows = samples.at(np.arange(samples.size))
    if len(model.start) == len(model.states):
        rows[edges - 1] = [model.start[state] for state in model.states]
    starts = np.concatenate(
        [samples.placed(own, theta[None]) for own, theta in zip(np.split(rows, edges[:-1]), thetas)]
    )
    feasible = np.isfinite(starts).all(axis=1)
    return np.repeat(np.arange(len(thetas)), counts)[feasible], starts[feasible]
