"""What every kind needs for a trap: its shape, points on its surface, the search for its size, and a trial on it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from basinscope.analysis.arrays import Eigenvalues, Indices, Integers, Mask, Matrices, Numbers, StateMasks
from basinscope.analysis.attractors.table import ORBIT_POINTS, Attractors
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.integration.legs import Leg, TrapRange
from basinscope.analysis.linalg import combined, length, without
from basinscope.analysis.rows import repeated

# On an ellipsoid's surface, the true motion is compared with the contraction of its linear part.
MARGIN = 0.3  # the share of that contraction which it must keep; less may hide a fold between two rungs
LINEAR = 0.25  # the share by which the two may differ, for the motion to be as good as linear
BETWEEN_SAMPLES = 0.8  # on the radius that passed, for the directions that were not tried
STEP_ERROR = 1e-2  # of an equilibrium's trap: with larger errors an orbit would hover outside it
_LINEAR_RUNGS = 2  # in a row, below which nothing new can happen

_FEEDS = 1e-9  # a state's part in a unit left eigenvector; less is rounding
_SKEWED = 1e-3  # the ratio of axes below which an ellipsoid along the eigenvectors is too thin to take orbits
_DIED_OUT = 1e-3  # a power of the map that is smaller adds a millionth to the Lyapunov form
_DOUBLINGS = 50  # of that power

# For an orbit that is tried on a trap.
TRIAL_RTOL = 1e-6  # tighter than for a start, as a miss would list an attractor twice
_TIGHTEST = 1e-11
_LAPS = 4


class Rung(NamedTuple):
    """What the samples on one surface of each ellipsoid showed."""

    contracts: Mask
    linear: Mask


def own_trap(trap: Integers) -> TrapRange:
    """For legs that each have one trap, on a section."""
    return TrapRange(first=trap, count=1, sections=1)


def own_plane(trap: Integers) -> TrapRange:
    """For legs that each watch the plane of one trap, and are never taken by it."""
    return TrapRange(first=trap, count=0, sections=1)


def invaders(
    matrices: Matrices, extinct: StateMasks, grows: Callable[[Eigenvalues], Bool[np.ndarray, "rows n"]]
) -> StateMasks:
    """The extinct states that feed a mode whose eigenvalue `grows`: while they are absent, nothing can invade."""
    among_the_extinct = without(matrices, ~extinct)
    values, left_vectors = np.linalg.eig(among_the_extinct.swapaxes(1, 2))
    feeds = np.abs(left_vectors) > _FEEDS
    return (feeds & grows(values)[:, None, :]).any(axis=2) & extinct


@functools.cache
def directions(n: int, extra: int) -> Float[np.ndarray, "samples n"]:
    """Unit vectors: the axes, the diagonals between neighbouring axes, and `extra` random ones; then all reversed."""
    axes = np.eye(n)
    random = np.random.default_rng(n).normal(size=(extra if n > 1 else 0, n))
    one_way = np.concatenate([axes, axes[1:] + axes[:-1], axes[1:] - axes[:-1], random])
    both_ways = np.concatenate([one_way, -one_way])
    return both_ways / length(both_ways)[:, None]


def contracting_shape(maps: Matrices) -> Matrices:
    """Shapes whose ellipsoids the stable linear `maps` send into themselves, with a longest half-axis of 1.

    Distances are measured along the eigenvectors, which treats slow and fast modes alike. Where those are nearly
    parallel, the discrete Lyapunov equation gives the shape instead.
    """
    values, vectors = np.linalg.eig(maps)
    real_basis = np.where(values.imag[:, None, :] < 0, vectors.imag, vectors.real)
    sizes = np.linalg.svd(real_basis, compute_uv=False)
    skewed = sizes[:, -1] < _SKEWED * sizes[:, 0]
    shape = np.linalg.inv(np.where(skewed[:, None, None], np.eye(maps.shape[1]), real_basis))
    if skewed.any():
        shape[skewed] = _lyapunov_shape(maps[skewed], shape[skewed])
    return shape / np.linalg.svd(shape, compute_uv=False)[:, -1, None, None]


def _lyapunov_shape(maps: Matrices, identity: Matrices) -> Matrices:
    """Smith's doubling, on a square root of the form so that it stays definite."""
    power = maps
    root = identity
    for _ in range(_DOUBLINGS):
        root = combined(root, root @ power)
        power = power @ power
        if np.abs(power).max() < _DIED_OUT:
            break
    return root


def safe_radius(top: Numbers, rungs: Integers, check: Callable[[Indices, Numbers], Rung]) -> Numbers:
    """The largest of the radii top, top/2, ... such that it and all below it pass `check(rows, radius)`.

    An outer surface alone proves nothing: it may enclose a second attractor. So the descent goes on until the motion is
    as good as linear, or for so many `rungs`.
    """
    best = top.copy()
    linear_in_a_row = np.zeros(len(top), int)
    rows = np.arange(len(top))
    for number in range(int(rungs.max(initial=0))):
        radius = top[rows] * 0.5**number
        rung = check(rows, radius)
        best[rows[~rung.contracts]] = radius[~rung.contracts] / 2
        linear_in_a_row[rows] = np.where(rung.contracts & rung.linear, linear_in_a_row[rows] + 1, 0)
        rows = rows[(linear_in_a_row[rows] < _LINEAR_RUNGS) & (number + 1 < rungs[rows])]
        if not len(rows):
            break
    return best


def enters_trap(dynamics: Dynamics, found: Attractors, known: Attractors, sharing: Integers | int = 1) -> Mask:
    """Whether an orbit from each new attractor enters the trap of the known one.

    Where the wait is long, several may be `sharing` it, from states spread over the attractor.
    """
    enters = np.zeros(len(found), bool)
    sharing = np.broadcast_to(sharing, len(found))
    for own_dynamics, rows in dynamics.by_stiffness(known.stiff):
        trap = repeated(len(rows), sharing[rows])
        pair = rows[trap]
        spread = found.orbit[pair, np.arange(len(pair)) % ORBIT_POINTS]
        state = np.where(sharing[pair, None] > 1, spread, found.state[pair])
        legs = Leg(
            point=found.point[pair],
            start=own_dynamics.position(state),
            rtol=np.clip(known.tolerance[pair], _TIGHTEST, TRIAL_RTOL),
            budget=_LAPS * known.lap[pair] / sharing[pair],
            traps=own_trap(trap),
            pauses=True,
        )
        enters[pair[own_dynamics.follow(legs, known.trap[rows]).captured]] = True
    return enters
