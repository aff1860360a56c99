"""The feasible equilibria of a batch of parameter points, by Newton's method from many starts on each face.

A face is a choice of which populations are absent. No search of this kind can prove that it has missed nothing.
Arrays go in and out as NumPy, and a point's result does not depend on the rest of its batch.
"""

import functools
import itertools

import numpy as np

from basinscope.analysis.equilibria import newton
from basinscope.analysis.integration.field import (
    COLUMNS,
    FEW_STATES,
    box_points,
    derivatives_along,
    linearise,
    rates_at,
)
from basinscope.models.system import System

_STARTS = 54  # for each point and unit of effort
_LANES_AT_ONCE, _STATES_AT_ONCE = 2**13, 2**18
_REPRESENTATIVES = 3  # of a continuum, on each face
_INVASIONS = 8  # rounds
_ROUTES = 3  # invasions into one face in a round; they begin close together, so more would repeat them
_CROWDED_STATES = 2**11  # in all the starts of one sort that have most states present: each costs n^3
_CLEAR_GROWTH = 1e-6  # as a share of the model's rates: far above rounding, and above what counts as marginal
_SINGULAR, _BLURRED = 1e-8, 1e-6  # pivots


def find_roots(system: System, thetas: np.ndarray, *, effort: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Each root's point (ascending) and state. Absent populations are exactly zero; a continuum gives a few states.

    Where `searches_every_face` is false, a sample of faces is searched, and populations that can invade a root are let
    in until none can. That leads to the roots that may be stable, at a cost that does not double with each state.
    """
    thetas = np.asarray(thetas, float)
    starts, deflate = _starts(system, effort)
    stride = max(1, min(_LANES_AT_ONCE, _STATES_AT_ONCE // system.n) // len(starts))
    points, states = [np.empty(0, int)], [np.empty((0, system.n))]
    for first in range(0, len(thetas), stride):
        batch = np.arange(first, min(first + stride, len(thetas)))
        point = np.repeat(batch, len(starts))
        tiled = np.tile(starts, (len(batch), 1)), np.tile(deflate, len(batch))
        found = _distinct(system, *_converged(system, thetas, point, *tiled))
        if not searches_every_face(system, effort):
            found = _invade(system, thetas, found, effort)
        points.append(found[0])
        states.append(found[1])
    point, state = np.concatenate(points), np.concatenate(states)
    present = (state != 0) & system.population
    order = np.lexsort((*np.round(state / system.width, 9).T[::-1], *present.T, present.sum(axis=1), point))
    return point[order], state[order]


def searches_every_face(system: System, effort: int) -> bool:
    return 2 ** int(system.population.sum()) <= 16 * effort**2


def polish(system: System, thetas: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root that Newton's method reaches from each guess, and whether it did. Angles are not wrapped.

    A population at zero stays there unless another state feeds it, and one that tends to zero ends exactly there.
    """
    guesses = np.where(system.population, np.maximum(guesses, 0), guesses)
    solution = newton.solve(system, np.asarray(thetas), guesses, np.zeros(len(guesses), bool), patience=100)
    return solution.state, solution.converged


def coincide(system: System, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether two roots are one. Populations are compared by ratio, so that a tiny one differs from an absent one."""
    slack = 1e-6 * np.abs(a) + np.where(system.population, 1e-12, 1e-7) * system.width
    return (np.abs(system.difference(a, b)) <= slack).all(axis=-1)


def invasions(system: System, thetas: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each root, the absent populations that could grow, and those that clearly do, which make it unstable.

    If nothing feeds an absent population, its row of the Jacobian is its growth rate alone. A few products with generic
    vectors show that, at a fraction of the cost of a large Jacobian.
    """
    absent = (states == 0) & system.population
    if system.n <= FEW_STATES:
        jacobian = linearise(system, thetas, states)[1]
        return absent & ((jacobian > 0) & absent[:, None, :]).any(axis=2), np.zeros_like(absent)
    vectors = np.random.default_rng(0).uniform(0.5, 1, (COLUMNS, system.n)) * system.width
    elsewhere = np.broadcast_to(box_points(system, 1), states.shape)
    with np.errstate(all="ignore"):
        ratios = derivatives_along(system, thetas, states, np.broadcast_to(vectors, (len(states), *vectors.shape)))
        ratios /= vectors
        growth, fed = ratios[:, 0], np.ptp(ratios, axis=1) > 1e-9 * np.abs(ratios[:, 0])
        rate = np.fmax(np.abs(ratios).max(axis=1), np.abs(rates_at(system, thetas, elsewhere)) / system.width)
        clear = absent & ~fed & (growth > _CLEAR_GROWTH * rate.max(axis=1, keepdims=True))
        return absent & (fed | (growth > 0)), clear


_Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # point, state, least pivot


@functools.lru_cache(maxsize=64)
def _starts(system: System, effort: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts that every point gets, and which of them solve for per-capita rates."""
    random = np.random.default_rng(0)
    count, crowded = int(system.population.sum()), _crowded_starts(system, effort)
    if searches_every_face(system, effort):
        faces = np.array(list(itertools.product([False, True], repeat=count)), bool).reshape(2**count, count)
        weight = 2.0 ** faces.sum(axis=1)
        repeats = np.maximum(4, np.round(min(_STARTS * effort, 2 * crowded) * weight / weight.sum())).astype(int)
    else:
        many = min(16 * effort, crowded)
        sampled = random.random((many, count)) < random.uniform(0.2, 1, (many, 1))
        faces = np.vstack([np.zeros(count, bool), np.eye(count, dtype=bool), sampled, np.ones(count, bool)])
        repeats = np.r_[np.full(len(faces) - 1, 2), many]
    if count == system.n:
        repeats[0] = 1
    starts, deflate = [], []
    for face, size in zip(faces, repeats):
        index = np.arange(size)[:, None]
        even = (np.argsort(random.random((size, system.n)), axis=0) + random.random((size, system.n))) / size
        inside = system.low + system.width * even
        # Every third start looks further: populations over several decades, other states around the box.
        wide = np.where(system.population, system.high * 10 ** (4 * even - 3.5), inside + system.width * (2 * even - 1))
        start = np.where(index % 3 == 2, wide, inside)
        start[0, ~system.population] = 0  # symmetric models have a root there, and it may be a multiple one
        start[:, system.population] *= face[None]
        starts.append(start)
        deflate.append(index[:, 0] % 4 != 1)
    return np.concatenate(starts), np.concatenate(deflate)


def _crowded_starts(system: System, effort: int) -> int:
    return max(_CROWDED_STATES // system.n, 4) * effort


def _converged(
    system: System, thetas: np.ndarray, point: np.ndarray, starts: np.ndarray, deflate: np.ndarray
) -> _Found:
    state, converged, pivot = newton.solve(system, thetas[point], starts, deflate, patience=16)
    converged[converged] = system.has_totals(thetas[point[converged]], state[converged])
    return point[converged], system.wrap(state[converged]), pivot[converged]


def _distinct(system: System, point: np.ndarray, state: np.ndarray, pivot: np.ndarray) -> _Found:
    """Each root once, and of the singular roots on one face only the first few."""
    absent, singular, blurred = (state == 0) & system.population, pivot < _SINGULAR, pivot < _BLURRED
    # Far out, a field that merely levels off rounds to zero, and looks like a continuum.
    outside = (np.abs(state - system.low - system.width / 2) > 1.5 * system.width).any(axis=1)
    left = np.lexsort((np.clip(pivot, _SINGULAR, _BLURRED), -(state == 0).sum(axis=1), point))
    left = left[~(singular & outside)[left]]
    kept = [left[:0]]
    siblings = np.zeros(len(point), int)
    while len(left):
        first = np.r_[True, np.diff(point[left]) > 0]
        kept.append(left[first])
        leader = left[first][np.cumsum(first) - 1]
        same = coincide(system, state[left], state[leader])
        if (both := blurred[left] & blurred[leader]).any():
            both &= (absent[left] == absent[leader]).all(axis=1)
            flat = both & singular[left] & singular[leader]
            siblings[left] += flat
            # Rounding blurs a multiple root.
            blur = 1e-4 * np.where(system.population & ~flat[:, None], state[leader], system.width)
            same |= both & (np.abs(system.difference(state[left], state[leader])) <= blur).all(axis=1)
        left = left[~same & (siblings[left] < _REPRESENTATIVES)]
    rows = np.sort(np.concatenate(kept))
    return point[rows], state[rows], pivot[rows]


def _invade(system: System, thetas: np.ndarray, found: _Found, effort: int) -> _Found:
    """Add the roots that are reached by letting in, again and again, the absent populations that could grow.

    Where a round has too many, it takes the roots with the fewest invaders, which are nearest to being stable.
    """
    point, state, _ = found
    for _ in range(_INVASIONS):
        invader = invasions(system, thetas[point], state)[0]
        rows = np.lexsort((invader.sum(axis=1), point))
        rows = rows[invader[rows].any(axis=1)]
        target = np.column_stack([point, np.packbits(invader | (state != 0), axis=1)])[rows]
        rows = rows[_rank(np.unique(target, axis=0, return_inverse=True)[1].ravel()) < _ROUTES * effort]
        rows = np.sort(rows[_rank(point[rows]) < _crowded_starts(system, effort)])
        if not len(rows):
            break
        starts = np.where(invader, 0.05 * system.high, state)[rows]
        reached = _converged(system, thetas, point[rows], starts, np.ones(len(starts), bool))
        merged = _distinct(system, *(np.concatenate(pair) for pair in zip(found, reached)))
        seen = {(p, s.tobytes()) for p, s in zip(found[0], found[1])}
        new = np.array([(p, s.tobytes()) not in seen for p, s in zip(merged[0], merged[1])], bool)
        found, point, state = merged, merged[0][new], merged[1][new]
    return found


def _rank(group: np.ndarray) -> np.ndarray:
    """How many earlier entries each one's group has."""
    order, rank = np.argsort(group, kind="stable"), np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank
