"""How finely an orbit must be divided, and its transfer to a mesh that does so.

The mesh resolves the orbit's shape, and also each mode of the linearised flow that lasts long enough to show in a
multiplier. On a canard of a very stiff model that would take too many intervals. Only the onset of growth is then
resolved.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from basinscope.analysis.periodic.orbit import COEFFICIENTS, DEGREE, Metric, Orbit, node_times, with_starts

FEWEST, MOST = 8, 3000  # intervals
_TOLERANCE = 1.5e-6  # in units, for a polynomial's last coefficient. The error at the mesh is about its square
_LONGEST = 3.2  # an interval's duration times a mode's rate: the mode is then carried across it to 1e-7
_LASTING = 10.0  # e-folds of decay in a lap that are resolved, besides those that may have to offset growth
_AFFORDABLE = 50  # intervals for growth alone, beyond those that the shape needs
_GRADING = 3.0  # the most that neighbouring intervals should differ by
_AIM, _OVERFULL, _WASTEFUL = 0.8, 1.25, 0.55  # loads: of a new mesh, of any interval that ends one, and their mean
_LEAST_LOAD = 0.3  # so that a mesh is coarsened by steps, in which a feature cannot be overlooked


class Demand(NamedTuple):
    """What an orbit asks of its mesh."""

    load: np.ndarray  # how many intervals each one should be
    growth: np.ndarray  # the fastest rate of growth in each
    blurred: bool  # whether that growth is left unresolved


def demand_of(orbit: Orbit, metric: Metric, jacobian: np.ndarray) -> Demand:
    """`jacobian` is one matrix from within each interval."""
    durations, index = orbit.durations, np.arange(len(orbit.durations))
    unit = np.minimum(metric.unit, metric.unit[index - 1])
    last = np.abs(COEFFICIENTS[-1] @ (orbit.pieces - orbit.pieces[:, :1]) / unit).max(axis=1)
    load = np.maximum((last / _TOLERANCE) ** (1 / DEGREE), FEWEST * _AIM * durations / orbit.period)
    rates = np.sort(np.linalg.eigvals(jacobian), axis=1)
    growth = np.maximum(rates.real.max(axis=1), 0)
    blurred = bool(growth @ durations / _LONGEST > _AFFORDABLE + load.sum())
    if blurred:
        # Where the growth begins, the orbit passes from one slow manifold to another. That passage fixes the parameter.
        onset = np.log((growth + 1e-300) / (np.minimum(growth[index - 1], growth[(index + 1) % len(index)]) + 1e-300))
        load = np.maximum(load, np.minimum(growth * durations / _LONGEST, np.minimum(onset, 1.7)))
    else:
        lasting, decay = _LASTING + 2 * growth @ durations, durations @ np.maximum(-rates.real, 0)
        pace = (np.abs(rates) * np.where(rates.real > 0, 1, lasting / np.maximum(decay, lasting))).max(axis=1)
        load = np.maximum(load, pace * durations / _LONGEST)
    wanted = durations / load
    beside = _GRADING * np.minimum(wanted[index - 1], wanted[(index + 1) % len(index)])
    return Demand(np.maximum(load, np.clip(durations / beside, _LEAST_LOAD, 1)), growth, blurred)


def suits(orbit: Orbit, demand: Demand) -> bool:
    """Whether the mesh can stay as it is."""
    damped = ~orbit.gauss & (demand.growth * orbit.durations > _OVERFULL * _LONGEST)
    wasteful = demand.load.mean() < _WASTEFUL and len(demand.load) > FEWEST
    return not (demand.load.max() > _OVERFULL or wasteful or damped.any())


def remeshed(orbit: Orbit, demand: Demand, changes: np.ndarray) -> tuple[Orbit, np.ndarray]:
    """The orbit on a mesh that shares the load equally, and the same changes of it there."""
    loads = np.concatenate([[0], np.cumsum(demand.load)])
    count = max(FEWEST, int(np.ceil(loads[-1] / _AIM)))
    mesh = np.interp(np.linspace(0, loads[-1], count + 1), loads, orbit.mesh)
    gauss = np.zeros(count, bool)
    if demand.blurred:
        growth = np.interp(node_times(mesh), orbit.mesh[1:] - orbit.durations / 2, demand.growth)
        gauss = growth.max(axis=1) * np.diff(mesh) > _LONGEST / 2
    return _transferred(orbit, changes, mesh, gauss)


def halved(orbit: Orbit, changes: np.ndarray) -> tuple[Orbit, np.ndarray]:
    count = len(orbit.durations)
    mesh = np.interp(np.arange(2 * count + 1) / 2, np.arange(count + 1), orbit.mesh)
    return _transferred(orbit, changes, mesh, np.repeat(orbit.gauss, 2))


def _transferred(orbit: Orbit, changes: np.ndarray, mesh: np.ndarray, gauss: np.ndarray) -> tuple[Orbit, np.ndarray]:
    new = Orbit.through(lambda times: orbit.interpolate(orbit.pieces, times), mesh, orbit.shares, orbit.turns)
    moved = []
    for change in changes:
        nodes, stretches, shares = orbit.parts(change)
        delays = np.interp(mesh, orbit.mesh, np.concatenate([[0], np.cumsum(stretches * orbit.durations)]))
        nodes = orbit.interpolate(with_starts(nodes), node_times(mesh).ravel())
        moved.append(np.concatenate([nodes.ravel(), np.diff(delays) / np.diff(mesh), shares]))
    return dataclasses.replace(new, gauss=gauss), np.array(moved)
