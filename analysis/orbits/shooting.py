"""Closing a nearly periodic path into a cycle, by multiple shooting. Short segments keep an unstable one in hand."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.orbits.tracing import decode, trace
from basinscope.models.system import System

SEGMENTS = 16  # a cycle that magnifies errors 1e16 times does so only tenfold in each
_RTOL, _NUDGE = 1e-10, 1e-5  # central differences over this nudge are good to about five digits
_CLOSED = 1e-8  # the largest gap between segments, in boxes or in logarithms
_TRUSTED = 0.5  # a Newton step that is longer, in those units, has left the path
_ITERATIONS = 12


class Cycle(NamedTuple):
    nodes: np.ndarray  # (SEGMENTS, n): states at equal times, from t = 0
    period: float
    multiplier: float  # the largest modulus of a Floquet multiplier, among the states that are present


def close(system: System, theta: np.ndarray, nodes: np.ndarray, period: float, forced: bool) -> Cycle | None:
    """The cycle near the states `nodes`, or None. Absent populations stay absent, and a forced period stays fixed."""
    logged = system.population & (nodes > 0).all(axis=0)
    free = np.flatnonzero(logged | ~system.population)
    unit, m = np.where(logged, 1.0, system.width), len(free)
    u, nudges = np.log(nodes, out=np.array(nodes, float), where=logged), _NUDGE * np.diag(unit)[free]
    for _ in range(_ITERATIONS):
        starts = decode(u[:, None] + np.vstack([np.zeros(system.n), nudges, -nudges]), logged)
        times = np.repeat(np.linspace(0, period, SEGMENTS + 1), 2 * m + 1)
        since, until = times[: -2 * m - 1], times[2 * m + 1 :]
        orbits = list(trace(system, theta, starts.reshape(-1, system.n), until, since=since, rtol=_RTOL))
        if any(orbit.t[-1] < end for orbit, end in zip(orbits, until)):
            return None
        ends = np.reshape([orbit.u[-1] for orbit in orbits], starts.shape)
        gaps = (system.difference(ends[:, 0], np.roll(u, -1, axis=0)) / unit)[:, free]
        maps = ((ends[:, 1 : m + 1] - ends[:, m + 1 :]) / (2 * _NUDGE * unit))[..., free].swapaxes(1, 2)
        if np.abs(gaps).max() < _CLOSED:
            multiplier = np.abs(np.linalg.eigvals(np.linalg.multi_dot(list(maps[::-1])))).max()
            return Cycle(system.wrap(decode(u, logged)), period, float(multiplier))
        slopes = np.array([orbit.slope[-1] / unit for orbit in orbits[:: 2 * m + 1]])[:, free]
        step, stretch = _newton_step(maps, gaps, None if forced else slopes * period / SEGMENTS)
        if not max(np.abs(step).max(), abs(stretch)) < _TRUSTED:
            return None
        u[:, free] += step * unit[free]
        period *= 1 + stretch
    return None


def _newton_step(maps: np.ndarray, gaps: np.ndarray, drift: np.ndarray | None) -> tuple[np.ndarray, float]:
    """The changes of the nodes, and the period's relative change. `drift` is how the gaps depend on the latter."""
    count, m = gaps.shape
    matrix = np.zeros((count * m + 1, count * m + 1))
    matrix[:-1, :-1] = -np.roll(np.eye(count * m), m, axis=1)
    for i, block in enumerate(maps):
        matrix[i * m : (i + 1) * m, i * m : (i + 1) * m] += block
    if drift is not None:  # the last row keeps the nodes from sliding along the cycle
        matrix[:-1, -1], matrix[-1, :-1] = drift.ravel(), np.roll(drift, 1, axis=0).ravel()
    # Least squares, since a conserved total leaves a direction open.
    solution = np.linalg.lstsq(matrix, np.append(-gaps.ravel(), 0.0), rcond=1e-7)[0]
    return solution[:-1].reshape(count, m), 0.0 if drift is None else float(solution[-1])
