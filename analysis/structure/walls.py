"""Keeping an orbit's distance from a wall: a flat invariant set that attracts in some places and repels in others.

When and to which side an orbit leaves such a set depends on a distance far below any tolerance. So the step's error is
judged relative to that distance too. Where the distance would drown in rounding, it is magnified, and the orbit's
*depth* counts the magnifications, to be undone as it moves away. That close to the wall the flow is linear in the
distance, so the count serves as further digits of the float's exponent.

The count has a limit, beyond which the distance is given up. An orbit that leaves the wall after that has strayed, and
gets no label.
"""

import functools
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from basinscope.analysis.arrays import Matrix, States
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.traced import Data, Scalar, Vector, select
from basinscope.analysis.linalg import NONZERO

ZOOM = 16.0  # one magnification: exact in binary, and more than one step can undo
# Special values of an orbit's depth.
DEEPEST = 4096.0  # the distance, now below 1e-4900, is given up: keeping it would tie a stiff orbit to short steps
STRAYED = DEEPEST + 1  # the orbit left the wall after that, at a time and to a side that mean nothing
PINNED = np.inf  # it lies on the wall exactly

_HELD = 1e-7  # the least distance, as a share of the numbers whose difference it is: rounding leaves it nine digits
_HELD_AT_ZERO = 1e-100  # the same in box sides, where it is no difference; its square must not underflow
_SLACK = 100  # times `rtol`. The distance only sets the time of leaving, through its logarithm
_NOISE = 1e-5  # of the least distance: an error below this is rounding
_AWAY = 1e-3  # box sides, beyond which an orbit has left the wall
_ROUNDING = 16 * np.finfo(float).eps  # of a level: a start that is this near to a wall is meant to lie on it
_NO_WALL = 1e300  # stands for the squared distance from a set that is not invariant at this parameter point
_WRITTEN_OUT = 64  # entries of a matrix, up to which a product is a few scalar operations

Levels = Float[np.ndarray, "rows wall_rows"]
WallNumbers = Float[np.ndarray, "rows walls"]
PerRow = Float[Array, " wall_rows"]
PerWall = Float[Array, " walls"]


class Rescaled(NamedTuple):
    u: Vector
    rate: Vector
    depth: PerWall


class _Measure(NamedTuple):
    offset: PerRow
    squared: PerWall  # the distance
    least_squared: PerWall  # that rounding allows
    dy_du: Vector


@dataclass(frozen=True)
class Walls:
    """The shapes of a model's walls. Wall `owner[r]` is where `rows[r] @ y` has a certain level, for each of its r.

    Rows are scaled to box sides, and those of one wall share no state. The levels depend on the parameters, so they
    come with each orbit; they are NaN where a set is not invariant.
    """

    rows: tuple[tuple[float, ...], ...] = ()
    owner: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(set(self.owner))

    @functools.cached_property
    def matrix(self) -> Float[np.ndarray, "wall_rows n"]:
        return np.array(self.rows)

    @functools.cached_property
    def members(self) -> Float[np.ndarray, "walls wall_rows"]:
        """1 where a row belongs to a wall."""
        return 1.0 * (np.arange(len(self))[:, None] == np.array(self.owner, int))

    def curved(self, chart: Chart) -> bool:
        """Whether a wall is curved in the chart's coordinates, so that `rescaled` gives no accurate rates."""
        used = self.matrix != 0
        mixes_states = used.sum(axis=1) > 1
        has_logarithm = (used & chart.logged).any(axis=1)
        return bool((mixes_states & has_logarithm).any())

    # On the host.

    def offsets(self, chart: Chart, y: States, levels: Levels) -> Levels:
        """Each row's signed distance."""
        return self._wrapped(chart, y @ self.matrix.T - levels, np) if self.rows else levels

    def distances(self, chart: Chart, y: States, levels: Levels) -> WallNumbers:
        """The distance from each wall, in box sides; infinite where it is none."""
        squares = np.nan_to_num(self.offsets(chart, y, levels) ** 2, nan=_NO_WALL) @ self.members.T
        return np.where(squares < _NO_WALL, np.sqrt(squares), np.inf)

    def first_depth(self, chart: Chart, y: States, levels: Levels) -> WallNumbers:
        if not self.rows:
            return np.zeros((len(y), 0))
        rounding = _ROUNDING * np.nan_to_num(np.abs(levels)) @ self.members.T
        return np.where(self.distances(chart, y, levels) <= rounding, PINNED, 0.0)

    # Traced.

    def error(self, chart: Chart, u: Vector, estimate: Vector, levels: PerRow, depth: PerWall, rtol: Scalar) -> Scalar:
        """The squared error of a step's distances, as a share of that allowed."""
        measure = self._measure(chart, u, levels)
        error = _times(self.members, _times(self.matrix, measure.dy_du * estimate) ** 2)
        allowed = (_SLACK * rtol) ** 2 * measure.squared + _NOISE**2 * measure.least_squared
        matters = (depth < DEEPEST) & (measure.squared < _AWAY)
        return jnp.sum(jnp.where(matters, error / allowed, 0.0))

    def rescaled(self, chart: Chart, u: Vector, rate: Vector, levels: PerRow, depth: PerWall) -> Rescaled:
        """The orbit once each of its distances has been magnified or shrunk as needed."""
        offset, squared, least_squared, dy_du = self._measure(chart, u, levels)
        kept = depth < DEEPEST
        deeper = kept & (squared < least_squared) & (squared > 0)
        shallower = kept & (depth > 0) & (squared > (2 * ZOOM) ** 2 * least_squared)
        if self._earlier_neighbours.any():  # two changes of one state would add up, where they should multiply
            waits = _times(self._earlier_neighbours, 1.0 * (deeper | shallower)) > 0
            deeper = deeper & ~waits
            shallower = shallower & ~waits
        strayed = (depth == DEEPEST) & (squared > _AWAY**2)

        # The share of each distance to add to it. A pinned orbit loses whatever rounding gave it.
        change = jnp.where(depth == PINNED, -1.0, 0.0)
        change = jnp.where(shallower, 1 / ZOOM - 1, change)
        change = jnp.where(deeper, ZOOM - 1, change)
        weight = _times(self.members.T, change) / (_times(self.matrix**2, dy_du**2) + NONZERO)

        def moved(vector: Vector, across: PerRow) -> Vector:
            return vector + dy_du * _times(self.matrix.T, jnp.where(weight != 0, weight * across, 0.0))

        return Rescaled(
            u=moved(u, offset),
            rate=moved(rate, _times(self.matrix, dy_du * rate)),
            depth=depth + jnp.where(deeper | strayed, 1.0, jnp.where(shallower, -1.0, 0.0)),
        )

    @functools.cached_property
    def _earlier_neighbours(self) -> Float[np.ndarray, "walls walls"]:
        """1 where the second wall comes before the first, and shares a state with it."""
        states = self.members @ np.abs(self.matrix)
        return np.tril(1.0 * (states @ states.T > 0), -1)

    def _measure(self, chart: Chart, u: Vector, levels: PerRow) -> _Measure:
        y = chart.state(u)
        offset = self._wrapped(chart, _times(self.matrix, y) - levels, jnp)
        least = _HELD * _times(np.abs(self.matrix), jnp.abs(y)) + _HELD_AT_ZERO
        return _Measure(
            offset=offset,
            squared=_times(self.members, offset**2),
            least_squared=_times(self.members, least**2),
            dy_du=select(chart.logged, y, jnp.ones_like(y)),
        )

    def _wrapped(self, chart: Chart, offset: Float[Data, "*rows wall_rows"], numpy: ModuleType) -> Float[Data, "..."]:
        """Offsets in angles, taken the short way round. `numpy` is NumPy's module or JAX's."""
        turn = 2 * np.pi * np.abs(self.matrix * chart.system.angle).max(axis=1)
        if not turn.any():
            return offset
        turn = turn.reshape((1,) * (offset.ndim - 1) + (-1,))
        return offset - turn * numpy.round(offset / np.where(turn > 0, turn, np.inf))


def _times(matrix: Matrix, vector: Float[Array, " width"]) -> Float[Array, " height"]:
    """`matrix @ vector`. A small product is written out without its zeros."""
    if matrix.size > _WRITTEN_OUT:
        return matrix @ vector
    entries = []
    for row in matrix:
        terms = [float(weight) * vector[column] for column, weight in enumerate(row) if weight]
        entries.append(sum(terms[1:], terms[0]) if terms else jnp.zeros(()))
    return jnp.stack(entries)
