"""Which equilibria attract, and a trap around each.

By Lyapunov's first method, an equilibrium attracts if every eigenvalue has a negative real part. Its trap is found so:

1. The shape is an ellipsoid in the Jacobian's modes, which the linear flow crosses only inward.
2. The largest size to try keeps clear of the other equilibria, of any reset, and of zero in the fed populations.
3. The size is halved until the true field points inward on the surface, and on all smaller ones down to where it is
   as good as linear.

With a zero eigenvalue the same check decides stability: the flow along that mode must lead back, on every feasible
side. Surfaces are only sampled, so a narrow gap through which orbits leave can be missed.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import (
    Eigenvalues,
    Indices,
    Integers,
    Mask,
    Matrices,
    Numbers,
    SampleNumbers,
    Samples,
    StateMasks,
    States,
    Thetas,
)
from basinscope.analysis.attractors.kinds.equilibrium.linearised import Equilibria, OnFace
from basinscope.analysis.attractors.kinds.trapping import (
    BETWEEN_SAMPLES,
    LINEAR,
    MARGIN,
    STEP_ERROR,
    Rung,
    contracting_shape,
    directions,
    safe_radius,
)
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.dynamics.flows.local import velocities
from basinscope.analysis.equilibria.roots import coincide, find_roots, invasions
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.field import FEW_STATES
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.jumps import reset_values
from basinscope.analysis.linalg import NONZERO, apply, descending, has_complex_pair, inverse, length, unit_vectors
from basinscope.analysis.rows import pairs, rank_in_group, take

# Radii, in units of the frame.
_LARGEST = 2.0  # a factor of seven in a population
_TO_A_ROOT = 0.7  # of the way to another equilibrium, which a trap must not hold
_NEARLY_LINEAR = 0.1  # above this, a field may agree with its linear part by chance
_RUNGS = 34  # halvings: below that, the field's rounding hides its direction

# With a zero eigenvalue.
_MARGINAL_RUNGS = 14  # a cubic term has to show
_LEAST_PASSED = 4  # of those rungs, for the equilibrium to count as stable
_LENT_DAMPING = 1e-3  # of the fastest rate, added to the eigenvalue so that its ellipsoid has an end
_NO_RETURN = 1e-3  # of what counts as zero: a slower return has no time

# Factors on the tolerance that finds a trap: a weak pull must outdo the errors of a lap's steps.
_MARGINAL_ERROR = 0.1
_PER_DAMPING = 6

# Fast and slow modes.
_WIDE_GAP = 9  # the ratio of two rates at which the faster mode would mask an escape along the slower
_FURTHEST_CUT = 30  # times below the slowest of the fast modes, where the two groups are parted
_PURIFICATIONS = 7
_RELAXATIONS = 3  # Newton steps on to the slow manifold
_UNSEEN = 1e-12  # of a sample's squared length: the metric of the slow modes is blind to one that has less in it


class _AllRoots(NamedTuple):
    """Every equilibrium of some points, stable or not."""

    point: Integers
    state: States


def stable_equilibria(chart: Chart, thetas: Thetas) -> Attractors:
    """Every stable equilibrium that a search finds at these parameter points, however small its basin."""
    point, states = find_roots(chart.system, thetas)
    rows = np.flatnonzero(~chart.system.vanished(states).any(axis=1))  # only an orbit can show that those attract
    if chart.system.n > FEW_STATES:  # a spectrum is then costly, and most roots are plainly open to invasion
        _, invading = invasions(chart.system, thetas[point[rows]], states[rows])
        rows = rows[~invading.any(axis=1)]
    equilibria = Equilibria.at(chart, thetas[point[rows]], states[rows])
    none_absent = np.zeros(states[rows].shape, bool)
    table, _ = _with_traps(equilibria, point[rows], none_absent, _AllRoots(point=point, state=states))
    return table


def attracting(equilibria: Equilibria, point: Integers, absent: StateMasks) -> Attractors:
    """Those of the given equilibria that attract orbits in which the `absent` populations are exactly zero.

    A trap should demand the absence of as few as it can. So a population whose growth rate is zero is first let in, and
    is kept out only if the flow then leads away.
    """
    tables = []
    for surely in (True, False):
        kept_out = equilibria.invaders(surely=surely) & absent
        rows = np.flatnonzero((equilibria.on_face(kept_out).growth <= equilibria.zero) & equilibria.smooth)
        points, first = np.unique(point[rows], return_index=True)
        where, states = find_roots(equilibria.frame.chart.system, equilibria.theta[rows[first]])
        roots = _AllRoots(point=points[where], state=states)
        table, stable = _with_traps(take(equilibria, rows), point[rows], kept_out[rows], roots)
        tables.append(table)

        again = np.setdiff1d(rows[absent[rows].any(axis=1)], rows[stable])
        equilibria = take(equilibria, again)
        point = point[again]
        absent = absent[again]
    return Attractors.concat(tables)


def _with_traps(
    equilibria: Equilibria, point: Integers, absent: StateMasks, roots: _AllRoots
) -> tuple[Attractors, Indices]:
    """The table of the equilibria that attract, and which they are."""
    growth = equilibria.on_face(absent).growth
    possible = (growth <= equilibria.zero) & equilibria.smooth
    system = equilibria.frame.chart.system
    if system.resets:
        possible &= ~reset_values(system, equilibria.theta, equilibria.frame.state).forbidden
    doubtful = np.flatnonzero(possible & (growth >= -equilibria.zero))
    if len(doubtful):
        possible[doubtful] = ~take(equilibria, doubtful).in_continuum(absent[doubtful])
    rows = np.flatnonzero(possible)
    if not len(rows):
        return Attractors.empty(absent.shape[1]), rows

    equilibria = take(equilibria, rows)
    point = point[rows]
    absent = absent[rows]
    growth = growth[rows]
    frame = equilibria.frame
    face = equilibria.on_face(absent)
    marginal = growth >= -equilibria.zero

    shape = _shape(face.jacobian, equilibria.typical_rate, marginal)
    room = np.minimum(frame.largest_radius(shape), _TO_A_ROOT * _nearest_root(frame, shape, point, absent, roots))
    top = np.minimum(np.minimum(room, _TO_A_ROOT * _nearest_border(equilibria, shape)), _LARGEST)
    rungs = np.where(marginal, _MARGINAL_RUNGS, _RUNGS)
    radius = safe_radius(top, rungs, _InwardCheck(equilibria, face, shape, absent=absent, marginal=marginal))
    stable = ~marginal | (radius > top * 0.5 ** (rungs - _LEAST_PASSED))
    if system.resets:
        stable &= radius > _LARGEST * 0.5**_RUNGS  # or it lies on a border

    damping = (-face.values.real / np.maximum(np.abs(face.values), NONZERO)).min(axis=1)
    table = described(equilibria, face, point)
    table.face_only[:] = absent.any(axis=1)
    table.trap = frame.trap(shape / (BETWEEN_SAMPLES * radius[:, None, None]), absent=absent)
    table.tolerance = STEP_ERROR * radius * np.where(marginal, _MARGINAL_ERROR, np.minimum(1, _PER_DAMPING * damping))
    return table.take(stable), rows[stable]


def described(equilibria: Equilibria, face: OnFace, point: Integers) -> Attractors:
    """Rows for equilibria that attract on their `face`, as yet without traps."""
    return Attractors.at(
        point,
        equilibria.frame.state,
        kind=np.where(has_complex_pair(face.values), Kind.SPIRAL, Kind.NODE),
        survives=~equilibria.frame.extinct,
        spectrum=descending(equilibria.values.real),
        return_rate=np.where(face.growth < -_NO_RETURN * equilibria.zero, -face.growth, 0.0),
    )


def _shape(jacobian: Matrices, rate: Numbers, marginal: Mask) -> Matrices:
    """Cayley's transform turns the linear flow into a map that contracts the same ellipsoids."""
    identity = np.eye(jacobian.shape[1])[None]
    damped = jacobian / rate[:, None, None] - _LENT_DAMPING * marginal[:, None, None] * identity
    return contracting_shape(inverse(identity - damped) @ (identity + damped))


def _nearest_root(frame: Frame, shape: Matrices, point: Integers, absent: StateMasks, roots: _AllRoots) -> Numbers:
    """The radius at which each ellipsoid would reach another equilibrium of its face."""
    own, other = pairs(point, roots.point)
    is_itself = coincide(frame.chart.system, frame.state[own], roots.state[other])
    off_the_face = (absent[own] & (roots.state[other] != 0)).any(axis=1)
    counts = ~is_itself & ~off_the_face
    own = own[counts]
    other = other[counts]

    rank = rank_in_group(own)
    offsets = np.zeros((len(point), rank.max(initial=0) + 1, shape.shape[1]))
    offsets[own, rank] = take(frame, own).offsets(roots.state[other][:, None])[:, 0]
    nearest = np.full(len(point), np.inf)
    np.minimum.at(nearest, own, length(apply(shape, offsets))[own, rank])
    return nearest


def _nearest_border(equilibria: Equilibria, shape: Matrices) -> Numbers:
    """The radius at which each ellipsoid would reach the border of a reset's condition, if that is flat."""
    frame = equilibria.frame
    if not frame.chart.system.resets:
        return np.full(len(shape), np.inf)
    values = reset_values(frame.chart.system, equilibria.theta, frame.state)
    gradients = values.gradients * np.where(frame.logged, frame.state, frame.unit)[:, None]
    reach = length(gradients @ inverse(shape))
    return np.asarray(np.where(reach > 0, np.abs(values.levels) / reach, np.inf).min(axis=1, initial=np.inf))


class _Modes(NamedTuple):
    """A spectrum, parted at its widest gap."""

    parted: Mask  # the gap is wide
    slow: Matrices  # the projector on the modes below it
    fast_inverse: Matrices  # the Jacobian's inverse on those above it


class _InwardCheck:
    """Samples an ellipsoid's surface, and the slow manifold inside it, where fast modes would mask a slow escape."""

    def __init__(
        self, equilibria: Equilibria, face: OnFace, shape: Matrices, *, absent: StateMasks, marginal: Mask
    ) -> None:
        n = shape.shape[1]
        self.equilibria = equilibria
        self.jacobian = face.jacobian
        self.shape = shape
        self.absent = absent
        self.marginal = marginal
        self.modes = _parted_modes(face.jacobian, face.values, equilibria.zero)

        spread = apply(inverse(shape), directions(n, 2 * n)[None])
        self.surface = equilibria.frame.on_surface(shape, spread, absent)
        slow_spread = unit_vectors(apply(self.modes.slow, spread[:, _not_random(n)]))
        self.slow_surface = equilibria.frame.on_surface(shape, slow_spread, absent)

    def __call__(self, rows: Indices, radius: Numbers) -> Rung:
        rung = self._compare(rows, self.surface[rows] * radius[:, None, None], self.shape[rows])
        if self.equilibria.frame.chart.system.resets:
            rung.contracts[:] &= self._meets_no_border(rows, radius)
        some = np.flatnonzero(rung.contracts & self.modes.parted[rows])
        if len(some):
            own = rows[some]
            slow = self._compare(own, self._on_slow_manifold(own, radius[some]), self.shape[own] @ self.modes.slow[own])
            rung.contracts[some] = slow.contracts
            rung.linear[some] &= slow.linear
        return rung._replace(linear=rung.linear & ~self.marginal[rows] & (radius < _NEARLY_LINEAR))

    def _meets_no_border(self, rows: Indices, radius: Numbers) -> Mask:
        """Whether every condition is the same all over the surface as at the centre."""
        frame = take(self.equilibria.frame, rows)
        y = frame.states(np.pad(self.surface[rows] * radius[:, None, None], ((0, 0), (1, 0), (0, 0))))
        thetas = np.repeat(self.equilibria.theta[rows], y.shape[1], axis=0)
        holds = reset_values(frame.chart.system, thetas, y.reshape(len(thetas), -1)).levels > 0
        holds = holds.reshape(*y.shape[:2], -1)
        return np.asarray((holds == holds[:, :1]).all(axis=(1, 2)))

    def _on_slow_manifold(self, rows: Indices, radius: Numbers) -> Samples:
        frame = take(self.equilibria.frame, rows)
        offsets = self.slow_surface[rows] * radius[:, None, None]
        for _ in range(_RELAXATIONS):
            velocity = velocities(frame, self.equilibria.theta[rows], offsets)
            offsets = offsets - apply(self.modes.fast_inverse[rows], velocity)
            offsets = np.where(frame.extinct[:, None], np.maximum(offsets, 0), offsets) * ~self.absent[rows, None]
        return offsets * self.slow_surface[rows].any(axis=2, keepdims=True)

    def _compare(self, rows: Indices, offsets: Samples, metric: Matrices) -> Rung:
        """The rate at which |metric x| changes at these offsets: in the true flow, and in the linear one."""
        outward = apply(metric.swapaxes(1, 2) @ metric, offsets)

        def outward_part(vectors: Samples) -> SampleNumbers:
            return np.einsum("rsi,rsi->rs", outward, vectors)

        true = outward_part(velocities(take(self.equilibria.frame, rows), self.equilibria.theta[rows], offsets))
        predicted = np.minimum(outward_part(apply(self.jacobian[rows], offsets)), 0)
        void = outward_part(offsets) <= _UNSEEN * length(offsets) ** 2
        return Rung(
            contracts=(void | (true < MARGIN * predicted)).all(axis=1),
            linear=(void | (np.abs(true - predicted) < -LINEAR * predicted)).all(axis=1),
        )


def _not_random(n: int) -> Indices:
    """The entries of `directions` along the axes and between neighbouring ones, both ways."""
    one_way = np.arange(3 * n - 2)
    return np.concatenate([one_way, one_way + len(directions(n, 2 * n)) // 2])


def _parted_modes(jacobian: Matrices, values: Eigenvalues, zero: Numbers) -> _Modes:
    count, n = values.shape
    each = np.arange(count)
    speeds = np.sort(np.maximum(np.abs(values), zero[:, None]), axis=1)
    gaps = np.column_stack([speeds[:, 1:] / speeds[:, :-1], np.ones(count)])
    widest = gaps.argmax(axis=1)
    gap = gaps[each, widest]
    parted = gap > _WIDE_GAP
    cut = (speeds[each, widest] * gap / np.minimum(np.sqrt(gap), _FURTHEST_CUT))[:, None, None]

    # An implicit step of the cut's time nearly keeps the slow modes, and nearly removes the fast. McWeeny's
    # purification makes a projector of that. Eigenvectors would fail for a chain of equal stages.
    identity = np.eye(n)[None]
    scaled = np.where(parted[:, None, None], jacobian / cut, 0.0)
    slow = inverse(identity - scaled)
    for _ in range(_PURIFICATIONS):
        square = slow @ slow
        slow = 3 * square - 2 * square @ slow
    return _Modes(parted=parted, slow=slow, fast_inverse=inverse(scaled - slow) @ (identity - slow) / cut)
