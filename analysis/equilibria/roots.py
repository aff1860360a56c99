"""The feasible equilibria of a batch of parameter points, by Newton's method from many guesses on each face.

A face is a choice of which populations are absent. At each parameter point:
1. Run Newton's method from the guesses that `guesses` spreads over the faces.
2. Keep each root once. Rounding blurs a multiple root, so nearly singular ones are compared loosely. Of a continuum, a
   few states are kept on each face.
3. If only a sample of the faces was searched, let in at each root the absent populations that could grow, and solve
   again. A few such invasions lead to the roots that may be stable, at a cost that does not double with each state.

No search of this kind can prove that it has missed nothing. Arrays go in and out as NumPy, and a point's result does
not depend on the rest of its batch.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers, StateMasks, States, Thetas, Vectors
from basinscope.analysis.equilibria import newton
from basinscope.analysis.equilibria.guesses import (
    FurtherGuesses,
    RootGuesses,
    first_guesses,
    most_crowded_guesses,
    searches_every_face,
)
from basinscope.analysis.integration import helping
from basinscope.analysis.integration.field import (
    COLUMNS,
    FEW_STATES,
    box_points,
    derivatives_along,
    linearise,
    rates_at,
)
from basinscope.analysis.rows import concatenate, distinct, rank_in_group, take
from basinscope.models.system import System

# The most that Newton's method is given in one call.
_LANES_AT_ONCE = 2**13
_STATES_AT_ONCE = 2**18
_PARAMETERS_AT_ONCE = 2**23

# Its steps, before a guess must be closing in.
_SEARCH_PATIENCE = 16  # other guesses will find what this one misses
_POLISH_PATIENCE = 100  # there is no other guess

# Two roots coincide within a share of their size, plus a share of the box.
_SAME_RATIO = 1e-6
_SAME_POPULATION = 1e-12  # so small that a rare population differs from an absent one
_SAME_OTHER_STATE = 1e-7

# Roots whose Jacobian has a small pivot.
_BLURRED = 1e-6  # the pivot below which a root may be a multiple one, which rounding blurs
_BLUR = 1e-4  # how far apart its copies may then lie, as a share of a population or of the box
_SINGULAR = 1e-8  # the pivot below which it may lie on a continuum
_REPRESENTATIVES = 3  # of a continuum, on each face
_FAR_OUT = 1.5  # box sides from its centre. There, a field that merely levels off rounds to zero, like a continuum

_MOST_INVASIONS = 8  # one after another
_ROUTES = 3  # invasions into one face at a time; they begin close together, so more would repeat them
_FOOTHOLD = 0.05  # an invader's first size, as a share of the top of its box
_FED = 1e-9  # the share by which estimates of a growth rate differ, above which that is not rounding
_CLEAR_GROWTH = 1e-6  # as a share of the model's rates: far above rounding, and above what counts as marginal

_SORTING_DIGITS = 9  # of a state in box sides, so that rounding does not decide the order of two roots


class Roots(NamedTuple):
    point: Integers  # ascending
    state: States


class Polished(NamedTuple):
    state: States
    converged: Mask


class Invaders(NamedTuple):
    """The absent populations at each root."""

    possible: StateMasks  # that could grow
    certain: StateMasks  # that clearly do, and so make the root unstable. They are only sought among many states


class _Reached(NamedTuple):
    """Roots at which Newton's method has arrived."""

    point: Integers
    state: States
    pivot: Numbers  # the least


def find_roots(system: System, thetas: Thetas, *, effort: int = 1) -> Roots:
    """The roots at every parameter point. Absent populations are exactly zero; a continuum gives a few states.

    Where `searches_every_face` is false, roots on the faces outside the sample are found only by invasion.
    """
    thetas = np.asarray(thetas, float)
    guesses = first_guesses(system, effort)
    points_at_once = _points_at_once(system, guesses_at_each=len(guesses.state))

    def batch_from(first: int) -> Roots:
        points = np.arange(first, min(first + points_at_once, len(thetas)))
        point = np.repeat(points, len(guesses.state))
        at_each_point = RootGuesses(
            state=np.tile(guesses.state, (len(points), 1)),
            deflate=np.tile(guesses.deflate, len(points)),
        )
        found = _each_once(system, _reach(system, thetas, point, at_each_point))
        if not searches_every_face(system, effort):
            found = _with_invasions(system, thetas, found, effort)
        return Roots(point=found.point, state=found.state)

    none = Roots(point=np.empty(0, int), state=np.empty((0, system.n)))
    batches = helping.each(batch_from, range(0, len(thetas), points_at_once))
    return _in_order(system, concatenate([none, *batches]))


def with_further_roots(
    system: System, thetas: Thetas, roots: Roots, *, points: Indices, guesses: FurtherGuesses
) -> Roots:
    """The roots, with those that a further search finds at some of their parameter points."""
    points_at_once = _points_at_once(system, guesses_at_each=2 * len(guesses.shares))
    begins = np.searchsorted(roots.point, np.arange(len(thetas) + 1))
    batches = [take(roots, ~np.isin(roots.point, points))]
    for first in range(0, len(points), points_at_once):
        batch = points[first : first + points_at_once]
        known = take(roots, np.isin(roots.point, batch))
        placed = [guesses.at(system, roots.state[begins[point] : begins[point + 1]]) for point in batch]
        point = np.repeat(batch, [len(own.state) for own in placed])
        # The known roots are solved for again, which gives the pivots that tell how loosely to compare them.
        again = _reach(system, thetas, known.point, RootGuesses(known.state, deflate=np.zeros(len(known.point), bool)))
        found = _each_once(system, concatenate([again, _reach(system, thetas, point, concatenate(placed))]))

        gained = np.bincount(found.point, minlength=len(thetas)) > np.diff(begins)
        batches.append(take(known, ~gained[known.point]))
        batches.append(take(Roots(point=found.point, state=found.state), gained[found.point]))
    return _in_order(system, concatenate(batches))


def polish(system: System, thetas: Thetas, guesses: States) -> Polished:
    """The root that Newton's method reaches from each guess, and whether it did. Angles are not wrapped.

    A population at zero stays there unless another state feeds it, and one that tends to zero ends exactly there.
    """
    feasible = np.where(system.population, np.maximum(guesses, 0), guesses)
    solution = newton.solve(
        system, np.asarray(thetas), feasible, deflate=np.zeros(len(feasible), bool), patience=_POLISH_PATIENCE
    )
    return Polished(state=solution.state, converged=solution.converged)


def coincide(system: System, a: Vectors, b: Vectors) -> Bool[np.ndarray, "..."]:
    """Whether two roots are one. Populations are compared by ratio, so that a tiny one differs from an absent one."""
    floor = np.where(system.population, _SAME_POPULATION, _SAME_OTHER_STATE) * system.width
    slack = _SAME_RATIO * np.abs(a) + floor
    return (np.abs(system.difference(a, b)) <= slack).all(axis=-1)


def invasions(system: System, thetas: Thetas, states: States) -> Invaders:
    """The absent populations that could grow at each root: by themselves, or because another absent one feeds them."""
    absent = (states == 0) & system.population
    if system.n > FEW_STATES:
        return _invaders_among_many(system, thetas, states, absent)
    _, jacobian = linearise(system, thetas, states)
    gains_from_absent = ((jacobian > 0) & absent[:, None, :]).any(axis=2)
    return Invaders(possible=absent & gains_from_absent, certain=np.zeros_like(absent))


def _invaders_among_many(system: System, thetas: Thetas, states: States, absent: StateMasks) -> Invaders:
    """If nothing feeds an absent population, its row of the Jacobian J is its growth rate alone.

    Then (J v) / v is that rate for every v. A few generic vectors show that, at a fraction of the cost of a large J.
    """
    vectors = np.random.default_rng(0).uniform(0.5, 1, (COLUMNS, system.n)) * system.width
    directions = np.broadcast_to(vectors, (len(states), *vectors.shape))
    elsewhere = np.broadcast_to(box_points(system, 1), states.shape)
    with np.errstate(all="ignore"):
        ratios = derivatives_along(system, thetas, states, directions) / vectors
        growth = ratios[:, 0]
        fed = np.ptp(ratios, axis=1) > _FED * np.abs(growth)

        rates_here = np.abs(ratios).max(axis=1)
        rates_elsewhere = np.abs(rates_at(system, thetas, elsewhere)) / system.width
        fastest = np.fmax(rates_here, rates_elsewhere).max(axis=1, keepdims=True)
        return Invaders(
            possible=absent & (fed | (growth > 0)),
            certain=absent & ~fed & (growth > _CLEAR_GROWTH * fastest),
        )


def _points_at_once(system: System, guesses_at_each: int) -> int:
    lanes_at_once = min(_LANES_AT_ONCE, _STATES_AT_ONCE // system.n, _PARAMETERS_AT_ONCE // (len(system.theta) + 1))
    return max(1, lanes_at_once // guesses_at_each)


def _reach(system: System, thetas: Thetas, point: Integers, guesses: RootGuesses) -> _Reached:
    """The roots that the guesses converge to, if they have the totals of their point."""
    solution = newton.solve(system, thetas[point], guesses.state, deflate=guesses.deflate, patience=_SEARCH_PATIENCE)
    rows = np.flatnonzero(solution.converged)
    rows = rows[system.has_totals(thetas[point[rows]], solution.state[rows])]
    return _Reached(point=point[rows], state=system.wrap(solution.state[rows]), pivot=solution.pivot[rows])


def _in_order(system: System, roots: Roots) -> Roots:
    """Sorted by point, then by the number of populations present, then by face, then by state."""
    present = (roots.state != 0) & system.population
    rounded = np.round(roots.state / system.width, _SORTING_DIGITS)
    keys_last_first = (*rounded.T[::-1], *present.T, present.sum(axis=1), roots.point)
    return take(roots, np.lexsort(keys_last_first))


def _each_once(system: System, roots: _Reached) -> _Reached:
    """Each root once, and of the singular roots on one face only the first few.

    At each turn, the first root that waits at each point is kept as its leader, and the leader's copies are struck out.
    """
    point = roots.point
    state = roots.state
    absent = (state == 0) & system.population
    singular = roots.pivot < _SINGULAR
    blurred = roots.pivot < _BLURRED

    waiting = _best_first(system, roots)
    kept = np.zeros(len(point), bool)
    representatives = np.zeros(len(point), int)  # kept so far, of the continuum that each root may lie on
    for _ in range(len(waiting)):
        if not len(waiting):
            break
        leads = np.append(True, np.diff(point[waiting]) > 0)
        leaders = waiting[leads]
        kept[leaders] = True
        leader = leaders[np.cumsum(leads) - 1]  # of each root that waits
        is_copy = coincide(system, state[waiting], state[leader])

        both_blurred = blurred[waiting] & blurred[leader]
        if both_blurred.any():
            on_one_face = both_blurred & (absent[waiting] == absent[leader]).all(axis=1)
            on_one_continuum = on_one_face & singular[waiting] & singular[leader]
            representatives[waiting] += on_one_continuum
            scale = np.where(system.population & ~on_one_continuum[:, None], state[leader], system.width)
            gap = np.abs(system.difference(state[waiting], state[leader]))
            is_copy |= on_one_face & (gap <= _BLUR * scale).all(axis=1)
        waiting = waiting[~is_copy & (representatives[waiting] < _REPRESENTATIVES)]
    return take(roots, kept)


def _best_first(system: System, roots: _Reached) -> Indices:
    """The roots by point; within it, those with the most exact zeros first, and of those the most singular.

    Singular roots far outside the box are left out.
    """
    zeros = (roots.state == 0).sum(axis=1)
    regularity = np.clip(roots.pivot, _SINGULAR, _BLURRED)
    order = np.lexsort((regularity, -zeros, roots.point))
    from_centre = np.abs(roots.state - system.low - system.width / 2)
    far_out = (from_centre > _FAR_OUT * system.width).any(axis=1)
    spurious = far_out & (roots.pivot < _SINGULAR)
    return order[~spurious[order]]


def _with_invasions(system: System, thetas: Thetas, found: _Reached, effort: int) -> _Reached:
    """Add the roots that are reached by letting in, again and again, the absent populations that could grow."""
    newest = found
    for _ in range(_MOST_INVASIONS):
        invaders = invasions(system, thetas[newest.point], newest.state).possible
        rows = _worth_invading(system, newest, invaders, effort)
        if not len(rows):
            break
        invaded = np.where(invaders, _FOOTHOLD * system.high, newest.state)
        guesses = RootGuesses(state=invaded[rows], deflate=np.ones(len(rows), bool))
        reached = _reach(system, thetas, newest.point[rows], guesses)
        merged = _each_once(system, concatenate([found, reached]))
        newest = take(merged, _is_new(merged, known=found))
        found = merged
    return found


def _worth_invading(system: System, roots: _Reached, invaders: StateMasks, effort: int) -> Indices:
    """The roots that have invaders; if those are too many, the ones with the fewest, which are nearest to stable."""
    rows = np.lexsort((invaders.sum(axis=1), roots.point))
    rows = rows[invaders[rows].any(axis=1)]

    face_after = np.packbits(invaders | (roots.state != 0), axis=1)
    _, destination = distinct(np.column_stack([roots.point, face_after])[rows])
    rows = rows[_earlier_in_group(destination) < _ROUTES * effort]
    rows = rows[rank_in_group(roots.point[rows]) < most_crowded_guesses(system, effort)]
    return np.sort(rows)


def _is_new(roots: _Reached, *, known: _Reached) -> Mask:
    """Which roots are not among the known ones, to the bit."""
    seen = {(point, state.tobytes()) for point, state in zip(known.point, known.state)}
    return np.array([(point, state.tobytes()) not in seen for point, state in zip(roots.point, roots.state)], bool)


def _earlier_in_group(group: Integers) -> Integers:
    """`rank_in_group`, for groups in any order."""
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), int)
    rank[order] = rank_in_group(group[order])
    return rank
