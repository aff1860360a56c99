"""Finding a model's walls: flat invariant sets that attract in some places and repel in others.

A flat set is where `rows @ y` has certain levels. The rows are its *shape*.

1. The shapes tried are the planes on which one state is constant, the axes on which two to four are, the planes on
   which two states agree or some add up, and the sets on which two halves of the model agree.
2. Newton's method finds the levels at which the field runs along each set, at one generic state.
3. The set is invariant if the field runs along it at several more, and beside it is linear in the distance.
4. It is a wall if the distance grows at some states in or around the box, and shrinks at others.
5. This is done at one parameter point for each pattern of zeros. A wall's levels are then followed to the other points.

A curved invariant set is not found, nor is one of another shape. The zero face of a population needs no wall: see
`chart`.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Indices, Mask, Numbers, SampleNumbers, Samples, States, Theta, Thetas
from basinscope.analysis.integration.field import box_points, derivatives_along, rates_at
from basinscope.analysis.integration.landmarks import telling_times
from basinscope.analysis.linalg import NONZERO, finite_part, inverse, length
from basinscope.analysis.rows import take
from basinscope.analysis.structure.walls import Levels, Walls
from basinscope.models.system import System

# The candidates.
_FEW = 6  # states, up to which all shapes are tried
_SOME = 24  # states, up to which axes, halves and many levels are
_GUESSES = (-1.0, -0.3, 0.0, 0.27, 0.53, 0.79, 1.0, 1.4, 2.2)  # a plane's level, in box sides from the low side
_OFF_CENTRE = 0.47  # likewise for an axis: near the middle of the box, but generic

# Newton's method.
_ITERATIONS = 12
_CONVERGED = 1e-15  # a step, as a share of the levels, that is only rounding
_ZERO = 1e-13  # box sides: a level below this is meant to be zero

# The tests.
_IN_THE_BOX = 4  # probes, at which a set must be invariant
_REACHES = (1, 1, 1, 0.3, 0.1, 3, 10, 1000) * 32  # of those that look for attraction and repulsion, in boxes
_LATEST = 100  # of the probes' times
_NUDGE = 1e-5  # box sides off the set, where the rate across it is measured
_LEAK = 1e-6  # the rate on the set, as a share of that: it is then invariant to 1e-11 box sides
_LINEAR = 0.05  # how much the rate per distance may change between two nudges; more means a root or a multiple zero
_NEUTRAL = 1e-6  # a distance's growth, as a share of the largest eigenvalue, that is neither attraction nor repulsion
_SAME = 1e-8  # box sides between two levels of one wall

Shape = Float[np.ndarray, "wall_rows n"]
Shapes = Float[np.ndarray, "rows wall_rows n"]


class _WallCandidate(NamedTuple):
    shape: Shape  # in the states' own units
    levels: list[float]  # a guess


class _FoundWall(NamedTuple):
    rows: tuple[tuple[float, ...], ...]  # scaled to box sides
    levels: tuple[float, ...]


class _FlatSets(NamedTuple):
    """Sets with equally many rows, each at a parameter point of its own."""

    thetas: Thetas
    shapes: Shapes  # scaled to box sides
    levels: Levels


class _WallProbes(NamedTuple):
    t: Numbers
    y: States


def walls_of(system: System, thetas: Thetas) -> tuple[Walls, Levels]:
    """The walls that these parameter points have, and their levels at each point: NaN where one is none."""
    found: list[_FoundWall] = []
    levels: list[Levels] = []  # for each of those, at every point
    for point in _one_for_each_pattern_of_zeros(thetas):
        for wall in _walls_at(system, thetas[point].tobytes()):
            known = [followed[point] for old, followed in zip(found, levels) if old.rows == wall.rows]
            if not any(np.abs(old_levels - wall.levels).max() < _SAME for old_levels in known):
                found.append(wall)
                levels.append(_levels_along(system, thetas, wall, found_at=thetas[point]))

    for wall, own_levels in zip(found, levels):
        own_levels[_is_pulsed_off(system, thetas, wall, own_levels)] = np.nan
    walls = Walls(
        rows=tuple(row for wall in found for row in wall.rows),
        owner=tuple(number for number, wall in enumerate(found) for _ in wall.rows),
    )
    no_levels = np.zeros((len(thetas), 0))
    return walls, np.concatenate([no_levels, *levels], axis=1)


def _one_for_each_pattern_of_zeros(thetas: Thetas) -> Indices:
    """A parameter at zero may make a set invariant."""
    if len(thetas) <= 1:
        return np.arange(len(thetas))
    _, firsts = np.unique(thetas == 0, axis=0, return_index=True)
    return firsts


def _levels_along(system: System, thetas: Thetas, wall: _FoundWall, *, found_at: Theta) -> Levels:
    """One wall's levels at every point, from those at one; NaN where it is no wall."""
    levels = np.tile(wall.levels, (len(thetas), 1))
    if len(thetas) == 1:
        return levels
    shape = np.array(wall.rows)
    sets = _FlatSets(thetas=thetas, shapes=np.broadcast_to(shape, (len(thetas), *shape.shape)), levels=levels)
    moved = ~_invariant(system, sets)
    if not moved.any():
        return levels
    guesses = sets._replace(levels=_guessed_levels(thetas, wall, found_at))
    levels[moved] = _solved(system, take(guesses, moved))
    lost = ~_invariant(system, sets._replace(levels=levels))
    levels[lost] = np.nan
    return levels


def _is_pulsed_off(system: System, thetas: Thetas, wall: _FoundWall, levels: Levels) -> Mask:
    """Whether the field crosses a wall at each point, at a time too brief for the probes to have met it."""
    if not system.uses_time:
        return np.zeros(len(thetas), bool)
    shape = np.array(wall.rows)
    sets = _FlatSets(thetas=thetas, shapes=np.broadcast_to(shape, (len(thetas), *shape.shape)), levels=levels)
    times = telling_times(system, thetas)
    states = box_points(system, times.shape[1])

    def speed_across(sets: _FlatSets) -> SampleNumbers:
        return length(rates_at(system, thetas, _moved_on_to(system, sets, states), times) @ shape.T)

    beside = speed_across(sets._replace(levels=levels + _NUDGE))
    return (speed_across(sets) > _LEAK * finite_part(beside).max(axis=1, keepdims=True)).any(axis=1)


def _guessed_levels(thetas: Thetas, wall: _FoundWall, found_at: Theta) -> Levels:
    """Where to seek a wall at each point. A level that lies at a parameter's value is taken to move with it."""
    levels = np.array(wall.levels)
    scale = np.array(wall.rows).max(axis=1)
    at_a_parameter = np.isclose(levels[:, None], scale[:, None] * found_at[None], atol=0)
    guesses = np.tile(levels, (len(thetas), 1))
    for row, parameter in np.argwhere(at_a_parameter):
        varies = np.ptp(thetas[:, parameter]) != 0
        if levels[row] != 0 and varies:
            guesses[:, row] = scale[row] * thetas[:, parameter]
    return guesses


@functools.lru_cache(maxsize=1024)
def _walls_at(system: System, theta: bytes) -> list[_FoundWall]:
    """The walls at one parameter point. Those with fewer rows come first, so that it is known where they meet."""

    def row_count(candidate: _WallCandidate) -> int:
        return len(candidate.shape)

    found: list[_FoundWall] = []
    for _, candidates in itertools.groupby(sorted(_candidates(system), key=row_count), key=row_count):
        sets = _in_box_sides(system, list(candidates), np.frombuffer(theta))
        sets = sets._replace(levels=_solved(system, sets))
        sets = take(sets, _invariant(system, sets) & ~_beyond_zero(system, sets))
        sets = take(sets, _attracts_and_repels(system, sets))
        for shape, levels in zip(sets.shapes.tolist(), sets.levels.tolist()):
            wall = _FoundWall(rows=tuple(map(tuple, shape)), levels=tuple(levels))
            if not _made_of(wall, found):
                found.append(wall)
    return found


def _in_box_sides(system: System, candidates: list[_WallCandidate], theta: Theta) -> _FlatSets:
    shapes = np.array([candidate.shape for candidate in candidates])
    levels = np.array([candidate.levels for candidate in candidates])
    side = np.abs(shapes) @ system.width
    return _FlatSets(thetas=np.tile(theta, (len(shapes), 1)), shapes=shapes / side[:, :, None], levels=levels / side)


def _made_of(wall: _FoundWall, found: list[_FoundWall]) -> bool:
    """Whether a set is a wall that was found already, or where some of them meet."""
    own_level = dict(zip(wall.rows, wall.levels))
    covered: set[tuple[float, ...]] = set()
    for old in found:
        gaps = [abs(own_level.get(row, np.inf) - level) for row, level in zip(old.rows, old.levels)]
        if all(gap < _SAME for gap in gaps):
            covered.update(old.rows)
    return covered == set(wall.rows)


# The candidates.


def _candidates(system: System) -> Iterator[_WallCandidate]:
    yield from _one_state_constant(system)
    if system.n <= _SOME:
        yield from _several_states_zero(system, most=4 if system.n <= _FEW else 2)
    if system.n <= _FEW:
        yield from _pairs_of_states(system)
        yield from _sums_of_states(system)
    if system.n % 2 == 0 and 2 < system.n <= _SOME:
        yield from _halves_that_agree(system)


def _one_state_constant(system: System) -> Iterator[_WallCandidate]:
    axes = np.eye(system.n)
    shares = np.array(_GUESSES if system.n <= _SOME else (1.0,))
    for state in range(system.n):
        across_the_box = system.low[state] + system.width[state] * shares
        for level in dict.fromkeys([0.0, 1.0, *across_the_box]):  # each once, in this order
            if level > 0 or not system.population[state]:
                yield _WallCandidate(shape=axes[[state]], levels=[level])


def _several_states_zero(system: System, *, most: int) -> Iterator[_WallCandidate]:
    axes = np.eye(system.n)
    signed = np.flatnonzero(~system.population)
    for size in range(2, most + 1):
        for states in itertools.combinations(signed, size):
            yield _WallCandidate(shape=axes[list(states)], levels=[0.0] * size)


def _pairs_of_states(system: System) -> Iterator[_WallCandidate]:
    """Two states that are both constant, or that agree."""
    axes = np.eye(system.n)
    middle = system.low + _OFF_CENTRE * system.width
    for first, second in itertools.combinations(range(system.n), 2):
        yield _WallCandidate(shape=axes[[first, second]], levels=[middle[first], middle[second]])
        yield _WallCandidate(shape=axes[[first]] - axes[[second]], levels=[0.0])


def _sums_of_states(system: System) -> Iterator[_WallCandidate]:
    """States whose box is nowhere negative may be shares, which add up to 1."""
    axes = np.eye(system.n)
    for size in range(2, system.n + 1):
        for states in map(list, itertools.combinations(range(system.n), size)):
            may_be_shares = (system.low[states] >= 0).all()
            shape = axes[states].sum(axis=0, keepdims=True)
            yield _WallCandidate(shape=shape, levels=[1.0 if may_be_shares else 0.0])


def _halves_that_agree(system: System) -> Iterator[_WallCandidate]:
    """Two copies of a model in step, whose states are listed one copy after the other, or in turns."""
    axes = np.eye(system.n)
    half = system.n // 2
    yield _WallCandidate(shape=axes[:half] - axes[half:], levels=[0.0] * half)
    yield _WallCandidate(shape=axes[::2] - axes[1::2], levels=[0.0] * half)


# Solving and testing.


def _solved(system: System, guesses: _FlatSets) -> Levels:
    """The levels at which the field runs along each set, at one generic state."""
    levels = guesses.levels.copy()
    unfinished = np.arange(len(levels))
    for _ in range(_ITERATIONS):
        sets = take(guesses._replace(levels=levels), unfinished)
        step = _newton_step(system, sets)
        levels[unfinished] -= step
        unfinished = unfinished[length(step) > _CONVERGED * length(sets.levels)]
        if not len(unfinished):
            break
    return np.where(np.abs(levels) < _ZERO, 0.0, levels)


def _newton_step(system: System, sets: _FlatSets) -> Levels:
    y = _moved_on_to(system, sets, _probes(system).y[:1])[:, 0]
    rates = rates_at(system, sets.thetas, y)
    rate_changes = derivatives_along(system, sets.thetas, y, _across(system, sets.shapes))
    slopes = finite_part(sets.shapes @ rate_changes.swapaxes(1, 2))
    return finite_part(inverse(slopes) @ sets.shapes @ rates[:, :, None])[:, :, 0]


def _invariant(system: System, sets: _FlatSets) -> Mask:
    """Whether the field runs along each set at several states in the box, and beside it is linear in the distance."""
    probes = take(_probes(system), slice(_IN_THE_BOX))
    row_count = sets.levels.shape[1]
    nudge = _NUDGE * np.sqrt(np.arange(1, row_count + 1))[None]  # in a generic direction

    def speed_across(*, nudges: int) -> SampleNumbers:
        nudged = sets._replace(levels=sets.levels + nudges * nudge)
        return length(_rates_across(system, nudged, probes))

    on = speed_across(nudges=0)
    beside = speed_across(nudges=1)
    further = speed_across(nudges=2)
    defined = np.isfinite(on + beside + further)
    tight = on <= _LEAK * beside
    linear = np.abs(further - 2 * beside) <= _LINEAR * further
    holds_where_defined = ((tight & linear) | ~defined).all(axis=1)
    return holds_where_defined & (defined.sum(axis=1) > 1) & (beside > 0).any(axis=1)


def _beyond_zero(system: System, sets: _FlatSets) -> Mask:
    """Whether a set needs populations to be absent or negative."""
    adds_a_population = (sets.shapes > 0) & system.population
    is_sum_of_populations = ((sets.shapes == 0) | adds_a_population).all(axis=2)
    return (is_sum_of_populations & (sets.levels <= 0)).any(axis=1)


def _attracts_and_repels(system: System, sets: _FlatSets) -> Mask:
    """Whether each set does both, in different places. Otherwise a distance that has become small no longer matters."""
    if not len(sets.levels):
        return np.zeros(0, bool)
    columns = []  # of the Jacobian across the set, times the nudge
    for nudge in _NUDGE * np.eye(sets.levels.shape[1]):
        nudged = sets._replace(levels=sets.levels + nudge[None])
        columns.append(_rates_across(system, nudged, _probes(system)))
    eigenvalues = np.linalg.eigvals(finite_part(np.stack(columns, axis=-1)))
    growth = eigenvalues.real.max(axis=-1) / np.maximum(np.abs(eigenvalues).max(axis=-1), NONZERO)
    return (growth > _NEUTRAL).any(axis=1) & (growth < -_NEUTRAL).any(axis=1)


def _rates_across(system: System, sets: _FlatSets, probes: _WallProbes) -> Float[np.ndarray, "rows probes wall_rows"]:
    """How fast each row of each set changes, at the probes once they are moved on to the set."""
    y = _moved_on_to(system, sets, probes.y)
    return rates_at(system, sets.thetas, y, probes.t[None]) @ sets.shapes.swapaxes(1, 2)


def _moved_on_to(system: System, sets: _FlatSets, y: States) -> Samples:
    """All the states `y`, moved on to each set."""
    for _ in range(2):  # the second time removes the rounding of the first, and leaves an exact zero
        shortfall = sets.levels[:, None] - y @ sets.shapes.swapaxes(1, 2)
        y = y + shortfall @ _across(system, sets.shapes)
    return y


def _across(system: System, shapes: Shapes) -> Shapes:
    """For each row, the change in the states that raises it by 1."""
    return np.sign(shapes) * system.width


@functools.lru_cache(maxsize=64)
def _probes(system: System) -> _WallProbes:
    """Generic times, and generic states in and far around the box. Populations stay positive, and spread by factors."""
    rng = np.random.default_rng(0)
    reach = np.array((1,) * _IN_THE_BOX + _REACHES)[:, None]
    share = rng.uniform(0.05, 0.95, (len(reach), system.n))
    by_distances = system.low + system.width * (0.5 + reach * (share - 0.5))
    by_factors = (system.low + system.width * share) * reach ** rng.uniform(-1, 1, share.shape)
    times = rng.uniform(0, _LATEST, len(reach))
    return _WallProbes(t=times, y=np.where(system.population, by_factors, by_distances))
