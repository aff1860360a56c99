"""Finding a model's walls: flat invariant sets that attract in some places and repel in others.

The shapes tried are the planes on which one state is constant, the axes on which two or three are, the planes on which
two states agree or some add up, and the sets on which two halves of the model agree. Newton's method finds each one's
level. A curved invariant set is not found. The zero face of a population needs no wall: see `chart`.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from basinscope.analysis.integration.field import derivatives_along, rates_at
from basinscope.analysis.linalg import inverse, length
from basinscope.analysis.structure.walls import Walls
from basinscope.models.system import System

_FEW, _SOME = 6, 24  # states, up to which all shapes are tried, and up to which axes and many levels are
_GUESSES = (-1.0, -0.3, 0.0, 0.27, 0.53, 0.79, 1.0, 1.4, 2.2)  # a plane's level, in box sides from the low side
_ITERATIONS = 12
_IN_THE_BOX = 4  # probes, at which a set must be invariant
_REACHES = (1, 1, 1, 0.3, 0.1, 3, 10, 1000) * 32  # of those that look for attraction and repulsion, in boxes
_NUDGE = 1e-5  # box sides off the set, where the rate across it is measured
_LEAK = 1e-6  # the rate on the set, as a share of that: it is then invariant to 1e-11 box sides
_LINEAR = 0.05  # how much the rate per distance may change between two nudges; more means a root or a multiple zero
_SAME = 1e-8  # box sides between two levels of one wall

_Found = tuple[tuple[tuple[float, ...], ...], tuple[float, ...]]  # a wall's rows and their levels


def walls_of(system: System, thetas: np.ndarray) -> tuple[Walls, np.ndarray]:
    """The walls that these parameter points have, and their levels at each: (points, rows), NaN where one is none."""
    # A parameter at zero may make a set invariant, so each pattern of zeros is looked at.
    patterns = np.unique(thetas == 0, axis=0, return_index=True)[1] if len(thetas) > 1 else np.arange(len(thetas))
    found: list[_Found] = []
    levels: list[np.ndarray] = []
    for point in patterns:
        for rows, level in _walls_at(system, thetas[point].tobytes()):
            known = (old[point] for (shape, _), old in zip(found, levels) if shape == rows)
            if not any(np.abs(old - level).max() < _SAME for old in known):
                found.append((rows, level))
                levels.append(_levels_along(system, thetas, point, np.array(rows), np.array(level)))
    owner = tuple(wall for wall, (rows, _) in enumerate(found) for _ in rows)
    walls = Walls(tuple(row for rows, _ in found for row in rows), owner)
    return walls, np.concatenate([np.zeros((len(thetas), 0)), *levels], axis=1)


def _levels_along(system: System, thetas: np.ndarray, point: int, rows: np.ndarray, level: np.ndarray) -> np.ndarray:
    """One wall's levels at every point, from those at one. If it lies at a parameter's value, it is sought there."""
    if len(thetas) == 1:
        return level[None]
    guess = np.tile(level, (len(thetas), 1))
    for r, j in zip(*np.nonzero(np.isclose(level[:, None], rows.max(axis=1)[:, None] * thetas[point][None], atol=0))):
        if level[r] and np.ptp(thetas[:, j]):
            guess[:, r] = rows[r].max() * thetas[:, j]
    shapes = np.broadcast_to(rows, (len(thetas), *rows.shape))
    levels = np.tile(level, (len(thetas), 1))
    for start in (guess, None):
        moved = ~_invariant(system, thetas, shapes, levels)
        if start is None or not moved.any():
            levels[moved] = np.nan
            break
        levels[moved] = _solved(system, thetas[moved], shapes[moved], start[moved])
    return levels


@functools.lru_cache(maxsize=1024)
def _walls_at(system: System, theta: bytes) -> list[_Found]:
    found: list[_Found] = []
    candidates = sorted(_candidates(system), key=lambda candidate: len(candidate[0]))
    for _, group in itertools.groupby(candidates, lambda candidate: len(candidate[0])):
        shapes, guesses = map(np.array, zip(*group))
        side = np.abs(shapes) @ system.width
        shapes, thetas = shapes / side[:, :, None], np.tile(np.frombuffer(theta), (len(shapes), 1))
        levels = _solved(system, thetas, shapes, guesses / side)
        kept = np.flatnonzero(_invariant(system, thetas, shapes, levels) & ~_beyond_zero(system, shapes, levels))
        for i in kept[_attracts_and_repels(system, thetas[kept], shapes[kept], levels[kept])]:
            rows = tuple(map(tuple, shapes[i].tolist()))
            if not _made_of(found, rows, levels[i]):
                found.append((rows, tuple(levels[i].tolist())))
    return found


def _candidates(system: System) -> Iterator[tuple[np.ndarray, list[float]]]:
    """Shapes (rows, n), each with a guess of its levels."""
    n, axes = system.n, np.eye(system.n)
    for i in range(n):
        spread = system.low[i] + system.width[i] * np.array(_GUESSES if n <= _SOME else (1.0,))
        for level in dict.fromkeys([0.0, 1.0, *spread]):
            if level > 0 or not system.population[i]:
                yield axes[[i]], [level]
    free, middle = np.flatnonzero(~system.population), system.low + 0.47 * system.width
    for size in (2, 3, 4) if n <= _FEW else (2,) if n <= _SOME else ():
        for chosen in itertools.combinations(free, size):
            yield axes[list(chosen)], [0.0] * size
    if n <= _FEW:
        for i, j in itertools.combinations(range(n), 2):
            yield axes[[i, j]], [middle[i], middle[j]]
            yield axes[[i]] - axes[[j]], [0.0]
        for size in range(2, n + 1):
            for terms in map(list, itertools.combinations(range(n), size)):
                yield axes[terms].sum(axis=0, keepdims=True), [1.0 * (system.low[terms] >= 0).all()]
    if n % 2 == 0 and 2 < n <= _SOME:
        yield axes[: n // 2] - axes[n // 2 :], [0.0] * (n // 2)
        yield axes[::2] - axes[1::2], [0.0] * (n // 2)


@functools.lru_cache(maxsize=64)
def _probes(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Generic states in and far around the box, and generic times."""
    rng = np.random.default_rng(0)
    reach = np.array((1,) * _IN_THE_BOX + _REACHES)[:, None]
    share = rng.uniform(0.05, 0.95, (len(reach), system.n))
    around = system.low + system.width * (0.5 + reach * (share - 0.5))
    ratios = (system.low + system.width * share) * reach ** rng.uniform(-1, 1, share.shape)
    return np.where(system.population, ratios, around), rng.uniform(0, 100, len(reach))


def _on(system: System, shapes: np.ndarray, levels: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The states `y` (probes, n) moved on to each set: (sets, probes, n)."""
    for _ in range(2):  # the second time removes the rounding of the first, and leaves an exact zero
        y = y + (levels[:, None] - y @ shapes.swapaxes(1, 2)) @ _across(system, shapes)
    return y


def _across(system: System, shapes: np.ndarray) -> np.ndarray:
    """For each row, the change in the states that raises it by 1."""
    return np.sign(shapes) * system.width


def _solved(system: System, thetas: np.ndarray, shapes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The levels at which the field runs along each set, at one generic state."""
    levels, rows = levels.copy(), np.arange(len(levels))
    for _ in range(_ITERATIONS):
        shape = shapes[rows]
        y = _on(system, shape, levels[rows], _probes(system)[0][:1])[:, 0]
        rates = rates_at(system, thetas[rows], y)
        along = derivatives_along(system, thetas[rows], y, _across(system, shape))
        slope = np.nan_to_num(shape @ along.swapaxes(1, 2), posinf=0, neginf=0)
        step = np.nan_to_num(inverse(slope) @ shape @ rates[:, :, None], posinf=0, neginf=0)[:, :, 0]
        moving = length(step) > 1e-15 * length(levels[rows])
        levels[rows] -= step
        rows = rows[moving]
        if not len(rows):
            break
    return np.where(np.abs(levels) < 1e-13, 0.0, levels)


def _rates_across(
    system: System, thetas: np.ndarray, shapes: np.ndarray, levels: np.ndarray, probes: slice
) -> np.ndarray:
    y, t = _probes(system)
    return rates_at(system, thetas, _on(system, shapes, levels, y[probes]), t[None, probes]) @ shapes.swapaxes(1, 2)


def _invariant(system: System, thetas: np.ndarray, shapes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Whether the field runs along each set at several states in the box, and beside it is linear in the distance."""
    nudge = _NUDGE * np.sqrt(np.arange(1, levels.shape[1] + 1))[None]
    on, beside, further = (
        length(_rates_across(system, thetas, shapes, levels + k * nudge, slice(_IN_THE_BOX))) for k in (0, 1, 2)
    )
    defined = np.isfinite(on + beside + further)
    holds = (on <= _LEAK * beside) & (np.abs(further - 2 * beside) <= _LINEAR * further)
    return (holds | ~defined).all(axis=1) & (defined.sum(axis=1) > 1) & (beside > 0).any(axis=1)


def _beyond_zero(system: System, shapes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Whether a set needs populations to be absent or negative."""
    of_populations = ((shapes == 0) | ((shapes > 0) & system.population)).all(axis=2)
    return (of_populations & (levels <= 0)).any(axis=1)


def _attracts_and_repels(system: System, thetas: np.ndarray, shapes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Whether each set does both, in different places. Otherwise a distance that has become small no longer matters."""
    if not len(shapes):
        return np.zeros(0, bool)
    nudges = _NUDGE * np.eye(levels.shape[1])
    slopes = np.stack([_rates_across(system, thetas, shapes, levels + v[None], slice(None)) for v in nudges], axis=-1)
    values = np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))
    growth = values.real.max(axis=-1) / np.maximum(np.abs(values).max(axis=-1), 1e-300)
    return (growth > _LEAK).any(axis=1) & (growth < -_LEAK).any(axis=1)


def _made_of(found: list[_Found], rows: tuple[tuple[float, ...], ...], levels: np.ndarray) -> bool:
    """Whether a set is a wall that was found already, or where some of them meet."""
    level = dict(zip(rows, levels))
    within = (old for old, at in found if all(abs(level.get(row, np.inf) - c) < _SAME for row, c in zip(old, at)))
    return set(itertools.chain(*within)) == set(rows)
