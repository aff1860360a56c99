"""Keeping an orbit's distance from a wall: a flat invariant set that attracts in some places and repels in others.

When and to which side an orbit leaves such a set depends on a distance far below any tolerance. So the step's error is
judged relative to that distance too. Where the distance would drown in rounding, it is magnified, and a count is kept
of the magnifications, to be undone as the orbit moves away. That close to the wall the flow is linear in the distance,
so the count serves as further digits of the float's exponent.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from basinscope.analysis.integration.chart import Chart, select

ZOOM = 16.0  # one magnification: exact in binary, and more than one step can undo
# Special values of an orbit's depth, which is otherwise its count of magnifications.
DEEPEST = 4096.0  # the distance, now below 1e-4900, is given up: keeping it would tie a stiff orbit to short steps
STRAYED = DEEPEST + 1  # the orbit left the wall after that, at a time and to a side that mean nothing
PINNED = np.inf  # it lies on the wall exactly

_HELD = 1e-7  # the least distance, as a share of the numbers whose difference it is: rounding leaves it nine digits
_HELD_AT_ZERO = 1e-100  # the same in box sides, where it is no difference; its square must not underflow
_SLACK = 100  # times `rtol`. The distance only sets the time of leaving, through its logarithm
_NOISE = 1e-5  # of the least distance: an error below this is rounding
_AWAY = 1e-3  # box sides, beyond which an orbit has left the wall
_WRITTEN_OUT = 64  # entries of a matrix, up to which a product is a few scalar operations


def _times(matrix: np.ndarray, vector: Any) -> Any:
    if matrix.size > _WRITTEN_OUT:
        return matrix @ vector
    terms = [[float(weight) * vector[j] for j, weight in enumerate(row) if weight] for row in matrix]
    return jnp.stack([sum(row[1:], row[0]) if row else jnp.zeros(()) for row in terms])


@dataclass(frozen=True)
class Walls:
    """The shapes of a model's walls. Wall `owner[r]` is where `rows[r] @ y` has a certain level, for each of its r.

    Rows are scaled to box sides, and those of one wall share no state. The levels depend on the parameters, so they
    come with each orbit; they are NaN where a set is not invariant. Methods that take `u` are traced, for one lane.
    """

    rows: tuple[tuple[float, ...], ...] = ()
    owner: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(set(self.owner))

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        return np.array(self.rows)

    @functools.cached_property
    def members(self) -> np.ndarray:
        """(walls, rows): 1 where a row belongs to a wall."""
        return 1.0 * (np.arange(len(self))[:, None] == np.array(self.owner, int))

    @functools.cached_property
    def _earlier_neighbours(self) -> np.ndarray:
        """(walls, walls): 1 where the second comes before the first, and shares a state with it."""
        states = self.members @ np.abs(self.matrix)
        return np.tril(1.0 * (states @ states.T > 0), -1)

    def offsets(self, chart: Chart, y: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """On the host: each row's signed distance, for states (orbits, n)."""
        return self._wrapped(chart, y @ self.matrix.T - levels, np) if self.rows else levels

    def distances(self, chart: Chart, y: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """On the host: the distance from each wall, in box sides; infinite where it is none."""
        squares = np.nan_to_num(self.offsets(chart, y, levels) ** 2, nan=1e300) @ self.members.T
        return np.where(squares < 1e300, np.sqrt(squares), np.inf)

    def first_depth(self, chart: Chart, y: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """On the host: the depth of starts, of which those within rounding of a wall are meant to lie on it."""
        if not self.rows:
            return np.zeros((len(y), 0))
        rounding = 16 * np.finfo(float).eps * np.nan_to_num(np.abs(levels)) @ self.members.T
        return np.where(self.distances(chart, y, levels) <= rounding, PINNED, 0.0)

    def error(self, chart: Chart, u: Any, estimate: Any, levels: Any, depth: Any, rtol: Any) -> Any:
        """The squared error of a step's distances, as a share of that allowed."""
        _, size, least, stretch = self._measure(chart, u, levels)
        error = _times(self.members, _times(self.matrix, stretch * estimate) ** 2)
        allowed = (_SLACK * rtol) ** 2 * size + _NOISE**2 * least
        return jnp.sum(jnp.where((depth < DEEPEST) & (size < _AWAY), error / allowed, 0.0))

    def rescaled(self, chart: Chart, u: Any, f: Any, levels: Any, depth: Any) -> tuple[Any, Any, Any]:
        """The coordinates, their rates and the depth, once each distance has been magnified or shrunk as needed."""
        offset, size, least, stretch = self._measure(chart, u, levels)
        kept = depth < DEEPEST
        deeper = kept & (size < least) & (size > 0)
        shallower = kept & (depth > 0) & (size > (2 * ZOOM) ** 2 * least)
        if self._earlier_neighbours.any():  # two changes of one state would add up, where they should multiply
            waits = _times(self._earlier_neighbours, 1.0 * (deeper | shallower)) > 0
            deeper, shallower = deeper & ~waits, shallower & ~waits
        change = jnp.where(deeper, ZOOM - 1, jnp.where(shallower, 1 / ZOOM - 1, jnp.where(depth == PINNED, -1.0, 0.0)))
        strayed = (depth == DEEPEST) & (size > _AWAY**2)
        weight = _times(self.members.T, change) / (_times(self.matrix**2, stretch**2) + 1e-300)

        def moved(v: Any, across: Any) -> Any:
            return v + stretch * _times(self.matrix.T, jnp.where(weight != 0, weight * across, 0.0))

        depth += jnp.where(deeper | strayed, 1.0, jnp.where(shallower, -1.0, 0.0))
        return moved(u, offset), moved(f, _times(self.matrix, stretch * f)), depth

    def curved(self, chart: Chart) -> bool:
        """Whether a wall is curved in the chart's coordinates, so that `rescaled` gives no accurate rates."""
        used = self.matrix != 0
        return bool(((used.sum(axis=1) > 1) & (used & chart.logged).any(axis=1)).any())

    def _measure(self, chart: Chart, u: Any, levels: Any) -> tuple[Any, Any, Any, Any]:
        """Each row's offset, each wall's squared distance and its least, and dy/du."""
        y = chart.state(u)
        offset = self._wrapped(chart, _times(self.matrix, y) - levels, jnp)
        least = _HELD * _times(np.abs(self.matrix), jnp.abs(y)) + _HELD_AT_ZERO
        stretch = select(chart.logged, y, jnp.ones_like(y))
        return offset, _times(self.members, offset**2), _times(self.members, least**2), stretch

    def _wrapped(self, chart: Chart, offset: Any, xp: Any) -> Any:
        turn = 2 * np.pi * np.abs(self.matrix * chart.system.angle).max(axis=1)
        if not turn.any():
            return offset
        turn = turn.reshape((1,) * (offset.ndim - 1) + (-1,))
        return offset - turn * xp.round(offset / np.where(turn > 0, turn, np.inf))
