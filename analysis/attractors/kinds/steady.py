"""Which equilibria attract, and a trap around each.

The trap is an ellipsoid in the Jacobian's modes, on which the true field is checked to point inward. With a zero
eigenvalue the same check decides stability: the flow along that mode must lead back, on every feasible side.
"""

import numpy as np

from basinscope.analysis.attractors.kinds.linearised import MARGINAL, Linearised
from basinscope.analysis.attractors.kinds.trapping import (
    BETWEEN_SAMPLES,
    LINEAR,
    MARGIN,
    STEP_ERROR,
    contracting_shape,
    directions,
    safe_radius,
)
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.equilibria.roots import coincide, find_roots, invasions
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.field import FEW_STATES
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import apply, has_complex_pair, inverse, length, unit_vectors
from basinscope.analysis.rows import pairs

_RUNGS = 34  # halvings of a trap's radius: below that, the field's rounding hides its direction
_MARGINAL_RUNGS = 14  # the same with a zero eigenvalue, where a cubic term has to show
_LEAST_PASSED = 4  # of those rungs, for such an equilibrium to count as stable
_LARGEST = 2.0  # radius tried, in units of the frame: a factor of seven in a population
_TO_A_ROOT = 0.7  # of the way to another equilibrium, which a trap must not hold
_NEARLY_LINEAR = 0.1  # the radius above which a field may agree with its linear part by chance
_LENT_DAMPING = 1e-3  # of the fastest rate, added to a zero eigenvalue so that its ellipsoid has an end
_NO_RETURN = 1e-3  # of what counts as a zero eigenvalue: a slower return has no time
_MARGINAL_ERROR, _PER_DAMPING = 0.1, 6  # factors on the tolerance: a weak pull must outdo the errors of a lap's steps
_WIDE_GAP = 9  # the ratio of two rates at which the faster mode would mask an escape along the slower


def stable_equilibria(chart: Chart, thetas: np.ndarray, points: np.ndarray) -> Attractors:
    """Every stable equilibrium that a search finds at these parameter points, however small its basin."""
    point, states = find_roots(chart.system, thetas[points])
    point = points[point]
    rows = np.arange(len(point))
    if chart.system.n > FEW_STATES:  # a spectrum is then costly, and most roots are plainly open to invasion
        rows = rows[~invasions(chart.system, thetas[point], states)[1].any(axis=1)]
    linear = Linearised.at(chart, thetas[point[rows]], states[rows])
    return _attractors(linear, point[rows], np.zeros(states[rows].shape, bool), (point, states))[0]


def attracting(linear: Linearised, point: np.ndarray, absent: np.ndarray) -> Attractors:
    """Those of the given equilibria that attract orbits in which the `absent` populations are exactly zero."""
    tables = []
    for margin in (1, -1):  # a population with a zero growth rate must be absent only if the flow lets it in
        needed = linear.invaders(margin) & absent
        rows = np.flatnonzero((linear.on_face(needed)[1].real.max(axis=1) <= linear.zero) & linear.smooth)
        linear, point, absent, needed = linear.take(rows), point[rows], absent[rows], needed[rows]
        points, first = np.unique(point, return_index=True)
        where, others = find_roots(linear.frame.chart.system, linear.theta[first])
        table, kept = _attractors(linear, point, needed, (points[where], others))
        tables.append(table)
        rows = np.setdiff1d(np.flatnonzero(absent.any(axis=1)), kept)
        linear, point, absent = linear.take(rows), point[rows], absent[rows]
    return Attractors.concat(tables)


def _attractors(
    linear: Linearised, point: np.ndarray, absent: np.ndarray, roots: tuple[np.ndarray, np.ndarray]
) -> tuple[Attractors, np.ndarray]:
    """The table of the equilibria that attract, and which they are. `roots` are all that their points have."""
    growth = linear.on_face(absent)[1].real.max(axis=1)
    possible = (growth <= linear.zero) & linear.smooth
    if (doubtful := np.flatnonzero(possible & (growth >= -linear.zero))).size:
        possible[doubtful] = ~linear.take(doubtful).in_continuum(absent[doubtful])
    rows = np.flatnonzero(possible)
    linear, point, absent, growth = linear.take(rows), point[rows], absent[rows], growth[rows]
    frame, (jacobian, values), marginal = linear.frame, linear.on_face(absent), growth >= -linear.zero
    if not len(rows):
        return Attractors.at(point, frame.state), rows

    rate, identity = np.maximum(linear.zero / MARGINAL, 1e-100)[:, None, None], np.eye(values.shape[1])[None]
    damped = jacobian / rate - _LENT_DAMPING * marginal[:, None, None] * identity
    shape = contracting_shape(inverse(identity - damped) @ (identity + damped))
    room = np.minimum(frame.room(shape), _TO_A_ROOT * _nearest_root(frame, shape, point, absent, roots))
    top = np.minimum(room, _LARGEST)
    check = _InwardCheck(linear, jacobian, values, shape, absent, marginal)
    rungs = np.where(marginal, _MARGINAL_RUNGS, _RUNGS)
    radius = safe_radius(top, rungs, check)
    damping = (-values.real / np.maximum(np.abs(values), 1e-300)).min(axis=1)
    table = Attractors.at(
        point,
        frame.state,
        kind=np.where(has_complex_pair(values), Kind.SPIRAL, Kind.NODE),
        survives=~frame.extinct,
        face_only=absent.any(axis=1),
        spectrum=-np.sort(-linear.values.real, axis=1),
        return_rate=np.where(growth < -_NO_RETURN * linear.zero, -growth, 0.0),
        trap=frame.trap(shape / (BETWEEN_SAMPLES * radius[:, None, None]), absent=absent),
        tolerance=STEP_ERROR * radius * np.where(marginal, _MARGINAL_ERROR, np.minimum(1, _PER_DAMPING * damping)),
    )
    kept = ~marginal | (radius > top * 0.5 ** (rungs - _LEAST_PASSED))
    return table.take(kept), rows[kept]


def _nearest_root(
    frame: Frame, shape: np.ndarray, point: np.ndarray, absent: np.ndarray, roots: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    i, j = pairs(point, roots[0])
    other = ~coincide(frame.chart.system, frame.state[i], roots[1][j]) & ~(absent[i] & (roots[1][j] != 0)).any(axis=1)
    i, j = i[other], j[other]
    rank = np.arange(len(i)) - np.searchsorted(i, i)
    offsets = np.zeros((len(point), rank.max(initial=0) + 1, shape.shape[1]))
    offsets[i, rank] = frame.take(i).offsets(roots[1][j][:, None])[:, 0]
    nearest = np.full(len(point), np.inf)
    np.minimum.at(nearest, i, length(apply(shape, offsets))[i, rank])
    return nearest


class _InwardCheck:
    """Samples an ellipsoid's surface, and the slow manifold inside it, where fast modes would mask a slow escape."""

    def __init__(
        self,
        linear: Linearised,
        jacobian: np.ndarray,
        values: np.ndarray,
        shape: np.ndarray,
        absent: np.ndarray,
        marginal: np.ndarray,
    ) -> None:
        n = values.shape[1]
        self.linear, self.jacobian, self.shape, self.absent, self.marginal = linear, jacobian, shape, absent, marginal
        spread = apply(inverse(shape), directions(n, 2 * n)[None])
        self.surface = linear.frame.shell(shape, spread, absent)
        self.split, self.slow, self.relax = _slow_modes(jacobian, values, linear.zero)
        self.slow_surface = linear.frame.shell(shape, unit_vectors(apply(self.slow, spread[:, _few(n)])), absent)

    def __call__(self, rows: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = self.surface[rows] * radius[:, None, None]
        passed, linear = self._compare(rows, offsets, self.shape[rows])
        if (some := np.flatnonzero(passed & self.split[rows])).size:
            part = rows[some]
            frame, offsets = self.linear.frame.take(part), self.slow_surface[part] * radius[some, None, None]
            for _ in range(3):
                offsets = offsets - apply(self.relax[part], frame.velocities(self.linear.theta[part], offsets))
                offsets = np.where(frame.extinct[:, None], np.maximum(offsets, 0), offsets) * ~self.absent[part, None]
            offsets *= self.slow_surface[part].any(axis=2, keepdims=True)
            passed[some], also = self._compare(part, offsets, self.shape[part] @ self.slow[part])
            linear[some] &= also
        return passed, linear & ~self.marginal[rows] & (radius < _NEARLY_LINEAR)

    def _compare(self, rows: np.ndarray, offsets: np.ndarray, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        velocity = self.linear.frame.take(rows).velocities(self.linear.theta[rows], offsets)
        outward = apply(metric.swapaxes(1, 2) @ metric, offsets)
        true = np.einsum("rsi,rsi->rs", outward, velocity)
        predicted = np.minimum(np.einsum("rsi,rsi->rs", outward, apply(self.jacobian[rows], offsets)), 0)
        void = np.einsum("rsi,rsi->rs", outward, offsets) <= 1e-12 * length(offsets) ** 2
        inward, close = true < MARGIN * predicted, np.abs(true - predicted) < -LINEAR * predicted
        return (void | inward).all(axis=1), (void | close).all(axis=1)


def _few(n: int) -> np.ndarray:
    """The entries of `directions` along the axes and between neighbouring ones."""
    half = len(directions(n, 2 * n)) // 2
    return np.r_[0 : 3 * n - 2, half : half + 3 * n - 2]


def _slow_modes(jacobian: np.ndarray, values: np.ndarray, zero: np.ndarray) -> tuple[np.ndarray, ...]:
    """Whether the spectrum has a wide gap, the projector on the modes below it, and the inverse on those above it."""
    rows, n = values.shape
    speeds = np.sort(np.maximum(np.abs(values), zero[:, None]), axis=1)
    gaps = np.column_stack([speeds[:, 1:] / speeds[:, :-1], np.ones(rows)])
    widest = gaps.argmax(axis=1)
    gap, identity = gaps[np.arange(rows), widest], np.eye(n)[None]
    split = gap > _WIDE_GAP
    cut = (speeds[np.arange(rows), widest] * gap / np.minimum(np.sqrt(gap), 30))[:, None, None]
    scaled = np.where(split[:, None, None], jacobian / cut, 0.0)
    slow = inverse(identity - scaled)
    for _ in range(7):  # McWeeny's purification; eigenvectors would fail for a chain of equal stages
        square = slow @ slow
        slow = 3 * square - 2 * square @ slow
    return split, slow, inverse(scaled - slow) @ (identity - slow) / cut
