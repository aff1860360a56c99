"""The search that `cycles` and `bifurcation_curves` share: a coarse sweep and the Hopf points start the branches."""

from collections.abc import Iterator, Sequence

import numpy as np

from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import Kind
from basinscope.analysis.continuation import branches as equilibria
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.integration.field import forcing_periods
from basinscope.analysis.periodic.branches import Attractor, Diagram
from basinscope.analysis.periodic.matching import Sketch
from basinscope.models.model import Model
from basinscope.sweeps.planning.starts import starts_of

_STARTS = 2  # at each value of the parameter, for each unit of effort. Each value has other starts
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
    *,
    forced: bool,
    effort: int,
    doublings: int,
) -> Iterator[Diagram]:
    """The cycles along each line, given its branches of equilibria."""
    for line, branches, attractors in zip(lines, steady, swept_cycles(model, lines, forced, effort)):
        diagram = Diagram(line, forced, doublings, _BUDGET * effort)
        diagram.explore(branches, attractors)
        yield diagram


def swept_cycles(model: Model, lines: Sequence[Family], forced: bool, effort: int) -> list[list[Attractor]]:
    """The cycles that a sweep finds at a few values along each line. Under forcing, a state of rest is one too."""
    system, shares = lines[0].system, [_shares(line, effort) for line in lines]
    owner = np.repeat(np.arange(len(lines)), [len(own) for own in shares])
    thetas = np.array([line.theta for line in lines])[owner]
    share = np.concatenate(shares)
    for row, (index, place) in enumerate(zip(owner, share)):
        line = lines[index]
        thetas[row, line.free] = line.low + place * (line.high - line.low)
    periods, each = forcing_periods(system, thetas), _STARTS * effort
    starts = starts_of(model, None, each * len(thetas), 0).at(np.arange(each * len(thetas)))
    if len(model.start) == system.n:
        starts[::each] = [model.start[state] for state in model.states]
    table = Engine(model, Settings()).survey(thetas, np.repeat(np.arange(len(thetas)), each), starts)

    found: list[list[Attractor]] = [[] for _ in lines]
    resting = np.isin(table.kind, [Kind.NODE, Kind.SPIRAL]) & forced
    usable = ((table.kind == Kind.CYCLE) | resting) & (np.isfinite(periods[table.point]) == forced)
    for row in np.flatnonzero(usable):
        point = table.point[row]
        period = periods[point] if resting[row] else table.period[row]
        states = np.vstack([table.state[row], table.orbit[row, 1:]])
        if (present := table.survives[row] | ~system.population).any():
            found[owner[point]].append(Attractor(present, Sketch(share[[point]], float(period), states)))
    return found


def _shares(line: Family, effort: int) -> np.ndarray:
    """Even steps, the model's own value, and over several decades some of the small values."""
    low, high, default = line.low[0], line.high[0], line.theta[line.free[0]]
    values = [default] if low < default < high else []
    if 0 < 30 * low < high:
        values += list(low * (high / low) ** equilibria.grid(effort // 2 + 2)[1:-1])
    # The very ends are left out: a time scale or a damping often vanishes there, and orbits then settle slowly.
    return np.r_[0.01 + 0.98 * equilibria.grid(2 * effort + 1), (np.array(values) - low) / (high - low)]
