"""Lines to draw in the space of states: an attractor's outline, and a saddle's stable manifold.

An outline is an orbit on the attractor, with its states spaced evenly along its length and not in time, so that a fast
spike is drawn as finely as a slow drift.

In the plane, a saddle's stable manifold is two orbits. Each begins beside the saddle, along its stable eigenvector, and
is followed backwards in time. It is cut off far outside the window, so a part that comes back from there is missing.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Mask, Matrices, Numbers, State, States, Theta, Thetas
from basinscope.analysis.orbits.iterating import iterates
from basinscope.analysis.orbits.tracing import Trajectory, trace
from basinscope.models.system import System

_RTOL = 1e-7  # far below a pixel
_MANIFOLD_RTOL = 1e-10  # between its steps too, a manifold is then right to a millionth of the window
_MOST_STEPS = 4096  # of a line without an end of its own: about a hundred turns
_LEAST_EXTENT = 1e-6  # of the box, so that the rounding in a state at rest adds no length to a line
_NUDGE = 1e-6  # of the box: this near to a saddle, its manifold is its eigenvector to twelve digits
_ROUNDING = 1e-12  # an entry of an eigenvector below this share of the largest is zero, so that it stays on its face
_DETOUR = 2  # in windows: a manifold that strays further is taken not to come back

Line = Float[np.ndarray, "places n"]


def outlines(
    system: System, thetas: Thetas, states: States, periods: Numbers, density: float, most: int
) -> Iterator[Line]:
    """States along each orbit, for one period if it has one, evenly spaced along its length.

    There are `density` of them to each crossing of the orbit's own extent. Without a period the line ends after `most`
    states; a longer cycle gets `most` that lie further apart. A map gives its iterates, which no line should join.
    """
    closed = np.isfinite(periods)
    if system.discrete:
        yield from iterates(system, thetas, states, np.where(closed, np.minimum(periods, most), most))
        return

    def enough(orbit: Trajectory) -> bool:
        return len(orbit.t) >= _MOST_STEPS or density * _distance_along(system, orbit.states)[-1] >= most

    cycles = trace(system, thetas[closed], states[closed], periods[closed], rtol=_RTOL)
    others = trace(system, thetas[~closed], states[~closed], enough=enough, rtol=_RTOL)
    for is_closed in closed:
        orbit = next(cycles if is_closed else others)
        line = orbit.smooth()
        distance = _distance_along(system, line)
        length = distance[-1] if is_closed else min(distance[-1], most / density)
        count = min(int(density * length) + 2, most)
        places = np.linspace(0, length, count)
        yield np.column_stack([np.interp(places, distance, column) for column in line.T])


def stable_manifolds(
    system: System, theta: Theta, saddles: States, jacobians: Matrices, low: State, high: State
) -> list[Line]:
    """The two orbits that end in each saddle of a planar flow, followed back until they have left a window."""
    nudges = _stable_nudges(system, jacobians)
    ends = np.vstack([saddles, saddles])
    starts = np.vstack([saddles + nudges, saddles - nudges])
    feasible = ~(system.population & (starts < 0)).any(axis=1)
    margin = np.where(system.angle, np.inf, _DETOUR * np.maximum(high - low, system.width))

    def has_strayed(line: Line) -> Mask:
        outside = ((line < low - margin) | (line > high + margin)).any(axis=1)
        return np.logical_or.accumulate(outside)

    def enough(orbit: Trajectory) -> bool:
        return len(orbit.t) >= _MOST_STEPS or bool(has_strayed(orbit.states)[-1])

    orbits = trace(system, theta, starts[feasible], enough=enough, backward=True, rtol=_MANIFOLD_RTOL)
    manifolds = []
    for saddle, orbit in zip(ends[feasible], orbits):
        line = orbit.smooth()
        manifolds.append(np.vstack([saddle, line[~has_strayed(line)]]))
    return manifolds


def joined(lines: Sequence[Line], n: int) -> Line:
    """Lines as one array, with a row of NaN after each, which a plot draws as a gap."""
    gap = np.full((1, n), np.nan)
    pieces = [np.empty((0, n))]
    for line in lines:
        pieces += [line, gap]
    return np.vstack(pieces)


def _distance_along(system: System, line: Line) -> Float[np.ndarray, " places"]:
    """The distance from a line's beginning, in units of its extent in each state. An angle's is at most one turn."""
    extent = np.maximum(np.ptp(line, axis=0), _LEAST_EXTENT * system.width)
    extent = np.where(system.angle, np.minimum(extent, 2 * np.pi), extent)
    steps = np.abs(np.diff(line, axis=0)) / extent
    return np.append(0, steps.max(axis=1).cumsum())


def _stable_nudges(system: System, jacobians: Matrices) -> States:
    """A short step along each saddle's stable eigenvector."""
    values, vectors = np.linalg.eig(jacobians)
    stable = values.real.argmin(axis=1)
    in_box_sides = vectors.real[np.arange(len(jacobians)), :, stable] / system.width
    largest = np.abs(in_box_sides).max(axis=1, keepdims=True)
    direction = np.where(np.abs(in_box_sides) < _ROUNDING * largest, 0.0, in_box_sides)
    return _NUDGE * system.width * direction / largest
