"""Lines to draw in the space of states: an attractor's outline, and a saddle's stable manifold."""

from collections.abc import Iterator, Sequence

import numpy as np

from basinscope.analysis.orbits.tracing import Trajectory, trace
from basinscope.models.system import System

_RTOL = 1e-7  # far below a pixel
_MOST_STEPS = 4096  # of a line without an end of its own: about a hundred turns
_NUDGE = 1e-6  # of the box: this near to a saddle, its manifold is its eigenvector to twelve digits
_DETOUR = 2  # in windows: a manifold that strays further is taken not to come back


def outlines(
    system: System, thetas: np.ndarray, states: np.ndarray, periods: np.ndarray, density: float, most: int
) -> Iterator[np.ndarray]:
    """States along each orbit, for one period if it has one, evenly spaced along its length.

    There are `density` of them to each crossing of the orbit's own extent. Without a period the line ends after `most`
    states; a longer cycle gets `most` that lie further apart.
    """
    closed = np.isfinite(periods)

    def enough(orbit: Trajectory) -> bool:
        return len(orbit.t) >= _MOST_STEPS or density * _length(system, orbit.states)[-1] >= most

    cycles = trace(system, thetas[closed], states[closed], periods[closed], rtol=_RTOL)
    others = trace(system, thetas[~closed], states[~closed], enough=enough, rtol=_RTOL)
    for is_closed in closed:
        line = next(cycles if is_closed else others).smooth()
        length = _length(system, line)
        end = length[-1] if is_closed else min(length[-1], most / density)
        places = np.linspace(0, end, min(int(density * end) + 2, most))
        yield np.column_stack([np.interp(places, length, column) for column in line.T])


def _length(system: System, line: np.ndarray) -> np.ndarray:
    """The distance along a line, in units of its extent in each state. An angle's extent is at most one turn."""
    extent = np.maximum(np.ptp(line, axis=0), _NUDGE * system.width)
    steps = np.abs(np.diff(line, axis=0)) / np.where(system.angle, np.minimum(extent, 2 * np.pi), extent)
    return np.append(0, steps.max(axis=1).cumsum())


def stable_manifolds(
    system: System, theta: np.ndarray, saddles: np.ndarray, jacobians: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[np.ndarray]:
    """The two orbits that end in each saddle of a planar flow, followed back until they have left a window."""
    values, vectors = np.linalg.eig(jacobians)
    inward = vectors.real[np.arange(len(saddles)), :, values.real.argmin(axis=1)] / system.width
    inward = np.where(np.abs(inward) < 1e-12 * np.abs(inward).max(axis=1, keepdims=True), 0.0, inward)  # rounding
    nudges = _NUDGE * system.width * inward / np.abs(inward).max(axis=1, keepdims=True)
    origins, starts = np.vstack([saddles, saddles]), np.vstack([saddles + nudges, saddles - nudges])
    feasible = ~(system.population & (starts < 0)).any(axis=1)
    margin = np.where(system.angle, np.inf, _DETOUR * np.maximum(high - low, system.width))

    def strayed(line: np.ndarray) -> np.ndarray:
        return np.logical_or.accumulate(((line < low - margin) | (line > high + margin)).any(axis=1))

    def enough(orbit: Trajectory) -> bool:
        return len(orbit.t) >= _MOST_STEPS or bool(strayed(orbit.states)[-1])

    lines = [orbit.smooth() for orbit in trace(system, theta, starts[feasible], enough=enough, backward=True)]
    return [np.vstack([origin, line[~strayed(line)]]) for origin, line in zip(origins[feasible], lines)]


def joined(lines: Sequence[np.ndarray], n: int) -> np.ndarray:
    """Lines as one array, with a row of NaN after each, which a plot draws as a gap."""
    return np.vstack([np.empty((0, n)), *(np.vstack([line, np.full(n, np.nan)]) for line in lines)])
