"""How finely an orbit must be divided, and its transfer to a mesh that does so.

An interval's *load* is the number of intervals that it should be cut into. It is the largest of what these ask for:

1. The orbit's shape: the last coefficient of each polynomial must be small.
2. Each mode of the linearised flow that lasts long enough to show in a multiplier.
3. Its neighbours, which should not be far shorter.

A new mesh has a point at each of the orbit's `corners`, and shares the load equally between them. On a canard of a
very stiff model, the modes would take too many intervals. Only the onset of growth is then resolved, and the
multipliers are estimates.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from basinscope.analysis.arrays import Floats
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.periodic.corners import Corners
from basinscope.analysis.periodic.orbit import (
    COEFFICIENTS,
    DEGREE,
    UNPINNED,
    Metric,
    Orbit,
    OrbitParts,
    node_times,
    with_starts,
)
from basinscope.analysis.periodic.shapes import (
    Change,
    Directions,
    IntervalMask,
    IntervalMatrices,
    Mesh,
    PerInterval,
    Pins,
)

FEWEST = 8  # intervals
MOST = 3000
SOLVER_STEPS = 8  # of an integrator, that make one interval of a first mesh

_TOLERANCE = 1.5e-6  # in units, for a polynomial's last coefficient. The error at the mesh is about its square
_LONGEST = 3.2  # an interval's duration times a mode's rate: the mode is then carried across it to 1e-7
_LASTING = 10.0  # e-folds of decay in a lap that are resolved, besides those that may have to offset growth
_AFFORDABLE = 50  # intervals for growth alone, beyond those that the shape needs
_GRADING = 3.0  # the most that neighbouring intervals should differ by

# Loads.
_AIM = 0.8  # of each interval of a new mesh
_OVERFULL = 1.25  # a mesh is replaced if any interval has more,
_WASTEFUL = 0.55  # or if their mean is less
_LEAST_LOAD = 0.3  # so that a mesh is coarsened by steps, in which a feature cannot be overlooked
_AT_START = 0.01  # a corner this near to the start of a lap becomes the start, so that no sliver lies between
_MOST_ONSET_LOAD = 1.7  # so that it is refined by steps towards the onset of growth


class Demand(NamedTuple):
    """What an orbit asks of its mesh."""

    load: PerInterval
    growth: PerInterval  # the fastest rate of growth in each
    blurred: bool  # whether that growth is left unresolved


def demand_of(orbit: Orbit, metric: Metric, jacobian: IntervalMatrices) -> Demand:
    """`jacobian` is one matrix from within each interval."""
    durations = orbit.durations
    load = _load_of_shape(orbit, metric)
    rates = np.sort(np.linalg.eigvals(jacobian), axis=1)
    growth = np.maximum(rates.real.max(axis=1), 0)
    blurred = bool(growth @ durations / _LONGEST > _AFFORDABLE + load.sum())
    of_modes = _load_of_onset(durations, growth) if blurred else _load_of_modes(durations, rates, growth)
    load = np.maximum(load, of_modes)

    longest_allowed = _GRADING * _lesser_neighbour(durations / load)
    of_grading = np.clip(durations / longest_allowed, _LEAST_LOAD, 1)
    return Demand(load=np.maximum(load, of_grading), growth=growth, blurred=blurred)


def suits(orbit: Orbit, demand: Demand, corners: Corners) -> bool:
    """Whether the mesh can stay as it is."""
    overfull = demand.load.max() > _OVERFULL
    needed = demand.load.sum() + len(corners.time)  # each corner may leave an interval all but empty
    wasteful = needed < _WASTEFUL * orbit.intervals and orbit.intervals > FEWEST
    damps_growth = ~orbit.gauss & (demand.growth * orbit.durations > _OVERFULL * _LONGEST)
    # Of two corners that coincide, either may have the pin.
    pinned = len(orbit.pinned) == len(corners.time) and _are_near(orbit, corners)
    return pinned and not (overfull or wasteful or damps_growth.any())


def remeshed(orbit: Orbit, demand: Demand, corners: Corners, changes: Directions) -> tuple[Orbit, Directions]:
    """The orbit on a mesh that shares the load equally, and the same changes of it there."""
    load_so_far = np.concatenate([[0], np.cumsum(demand.load)])
    mesh, pins = _divided(orbit, load_so_far, corners)
    gauss = np.zeros(len(pins), bool)
    if demand.blurred:
        middles = orbit.mesh[1:] - orbit.durations / 2
        growth = np.interp(_within_lap(orbit, node_times(mesh)), middles, demand.growth)
        gauss = growth.max(axis=1) * np.diff(mesh) > _LONGEST / 2
    return _transferred(orbit, changes, mesh, gauss=gauss, pins=pins)


def halved(orbit: Orbit, changes: Directions) -> tuple[Orbit, Directions]:
    """The orbit with each interval cut in two, and the same changes of it there."""
    count = orbit.intervals
    mesh = np.interp(np.arange(2 * count + 1) / 2, np.arange(count + 1), orbit.mesh)
    pins = np.full(2 * count, UNPINNED)
    pins[1::2] = orbit.pins
    return _transferred(orbit, changes, mesh, gauss=np.repeat(orbit.gauss, 2), pins=pins)


def _are_near(orbit: Orbit, corners: Corners) -> bool:
    """Whether the point of the mesh that is nearest to each corner is pinned."""
    nearest = np.round(np.interp(corners.time, orbit.mesh, np.arange(orbit.intervals + 1))).astype(int)
    return bool((orbit.pins[nearest - 1] != UNPINNED).all())


def _divided(orbit: Orbit, load_so_far: Mesh, corners: Corners) -> tuple[Mesh, Pins]:
    """A new mesh, in the times of the old one. It begins where that does, or at a corner close by, and spans a lap."""
    total = load_so_far[-1]
    if not len(corners.time):
        count = max(FEWEST, int(np.ceil(total / _AIM)))
        return np.interp(np.linspace(0, total, count + 1), load_so_far, orbit.mesh), np.full(count, UNPINNED)

    # The points that it must have, by the load up to them.
    fixed = np.interp(corners.time, orbit.mesh, load_so_far)
    levels = corners.level
    if total - fixed[-1] < _AT_START:
        fixed = np.append(fixed[-1], fixed[:-1] + total)
        levels = np.roll(levels, 1)
    elif fixed[0] > _AT_START:
        fixed = np.append(0, fixed)
        levels = np.append(UNPINNED, levels)

    bounds = np.append(fixed, fixed[0] + total)
    counts = np.ceil(np.diff(bounds) / min(_AIM, total / FEWEST)).astype(int)
    ends = np.cumsum(counts)
    loads = np.interp(np.arange(ends[-1] + 1), np.append(0, ends), bounds)
    laps, within = np.divmod(loads, total)
    pins = np.full(ends[-1], UNPINNED)
    pins[ends - 1] = np.roll(levels, -1)
    return np.interp(within, load_so_far, orbit.mesh) + laps * orbit.period, pins


def _within_lap(orbit: Orbit, times: Floats) -> Floats:
    """Times of this lap or the next, as times of this one. Its very end stays where it is."""
    return np.where(times > orbit.period, times - orbit.period, times)


def _load_of_shape(orbit: Orbit, metric: Metric) -> PerInterval:
    unit = np.minimum(metric.unit, metric.unit[np.arange(orbit.intervals) - 1])
    last_coefficient = np.abs(COEFFICIENTS[-1] @ orbit.rises / unit).max(axis=1)
    for_fewest = FEWEST * _AIM * orbit.durations / orbit.period
    return np.maximum((last_coefficient / _TOLERANCE) ** (1 / DEGREE), for_fewest)


def _load_of_modes(
    durations: PerInterval, rates: Complex[np.ndarray, "intervals n"], growth: PerInterval
) -> PerInterval:
    """A mode that grows is resolved. One that decays by more than can last is resolved as if it decayed less."""
    lasting = _LASTING + 2 * growth @ durations
    decay = durations @ np.maximum(-rates.real, 0)
    weight = np.where(rates.real > 0, 1, lasting / np.maximum(decay, lasting))
    pace = (np.abs(rates) * weight).max(axis=1)
    return pace * durations / _LONGEST


def _load_of_onset(durations: PerInterval, growth: PerInterval) -> PerInterval:
    """Where the growth begins, the orbit passes from one slow manifold to another. That passage fixes the parameter."""
    onset = np.log((growth + NONZERO) / (_lesser_neighbour(growth) + NONZERO))
    return np.minimum(growth * durations / _LONGEST, np.minimum(onset, _MOST_ONSET_LOAD))


def _lesser_neighbour(values: PerInterval) -> PerInterval:
    index = np.arange(len(values))
    return np.minimum(values[index - 1], values[(index + 1) % len(values)])


def _transferred(
    orbit: Orbit, changes: Directions, mesh: Mesh, *, gauss: IntervalMask, pins: Pins
) -> tuple[Orbit, Directions]:
    new = Orbit.through(orbit.at, mesh=mesh, shares=orbit.shares, turns=orbit.turns)
    moved = [_transferred_change(orbit, change, mesh) for change in changes]
    return dataclasses.replace(new, gauss=gauss, pins=pins), np.array(moved)


def _transferred_change(orbit: Orbit, change: Change, mesh: Mesh) -> Change:
    old = orbit.parts(change)
    old_delays = np.concatenate([[0], np.cumsum(old.log_durations * orbit.durations)])
    delays = np.interp(_within_lap(orbit, mesh), orbit.mesh, old_delays) + (mesh > orbit.period) * old_delays[-1]
    nodes = orbit.interpolate(with_starts(old.nodes), _within_lap(orbit, node_times(mesh)).ravel())
    return OrbitParts(nodes=nodes, log_durations=np.diff(delays) / np.diff(mesh), shares=old.shares).joined()
