"""How a sweep is cut into pieces of work.

The cut can change the results, since the starts of a piece are followed together. So it never depends on the number of
workers. It does depend on the platform: a GPU gets larger pieces than a CPU. A store keeps the cut that it began with.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import Reason
from basinscope.analysis.delays.histories import History
from basinscope.analysis.delays.linear import refuse_bad_delays
from basinscope.analysis.integration.scale import Scale
from basinscope.models.delays import checked_history
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.parameters import ParameterGrid, Params, parameter_grid
from basinscope.models.system import system_of
from basinscope.sweeps.layout import RESERVED
from basinscope.sweeps.planning.neighbours import Neighbours
from basinscope.sweeps.planning.placement import Mean
from basinscope.sweeps.planning.starts import Starts, some_points, spread, starts_of

MOST_TRAJECTORIES, MOST_POINTS = 10**10, 10**8
_PIECES = 8  # even a small sweep is cut about this often, to keep every core busy to the end
_LEAST_STARTS = 2**10  # in one tile
# Verifying an attractor is one lane's work, and only a few of a block's points need it at a time. So a block needs many
# more points than there are lanes.
_LEAST_POINTS = 32
_FILLING_POINTS = 128  # fewer leave the lanes mostly idle, so a grid with two such blocks is cut no finer
_MATRIX_ENTRIES = 2**20  # in a block's Jacobians, one for each point: a large model gets few points, to bound memory
_STATE_ENTRIES = 2**23  # and in the starts of a piece
_POINTS_AVERAGED = 2**16


class _Piece(NamedTuple):
    """The most that one holds."""

    in_tile: int  # starts
    in_block: int  # starts
    points: int


_FOR_A_CPU = _Piece(in_tile=2**14, in_block=2**16, points=2**7)  # brief, so that many cores end together
_POINTS_OF_A_MAP = 2**12  # its steps are so cheap that the calls would cost more than they, for fewer
_FOR_A_GPU = _Piece(in_tile=2**20, in_block=2**21, points=2**15)  # whose verifying too fills thousands of lanes
_LEAST_FOR_A_GPU = _Piece(in_tile=2**18, in_block=2**18, points=2**10)  # smaller ones were no faster with 16 cores


@dataclass(frozen=True)
class Tiling:
    """An array's shape cut into boxes of one size, which are numbered in C order."""

    shape: tuple[int, ...]
    sides: tuple[int, ...]

    @staticmethod
    def of(shape: tuple[int, ...], cells: int) -> "Tiling":
        """Boxes of at most so many cells, as near to cubes as halving makes them."""
        sides = list(shape)
        while math.prod(sides) > cells:
            longest = sides.index(max(sides))
            sides[longest] = -(-sides[longest] // 2)
        return Tiling(shape, tuple(sides))

    @functools.cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-length // side) for length, side in zip(self.shape, self.sides))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def index(self, box: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(box, self.counts)))

    def extent(self, box: int) -> tuple[int, ...]:
        return tuple(min(side, length - i * side) for i, side, length in zip(self.index(box), self.sides, self.shape))

    def cells(self, box: int) -> np.ndarray:
        """The flat indices of a box's cells, ascending."""
        flat = np.zeros(1, int)
        for i, side, extent, length in zip(self.index(box), self.sides, self.extent(box), self.shape):
            flat = np.add.outer(flat * length, i * side + np.arange(extent)).ravel()
        return flat

    def box_of(self, flat: np.ndarray) -> np.ndarray:
        if not self.shape:
            return np.zeros_like(flat)
        index = tuple(i // side for i, side in zip(np.unravel_index(flat, self.shape), self.sides))
        return np.asarray(np.ravel_multi_index(index, self.counts))


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked sweep. One piece of work is a block of parameter points times a tile of starts.

    Either a block takes all the starts as one tile, or it is one point.
    """

    model: Model
    settings: Settings
    grid: ParameterGrid
    starts: Starts
    blocks: Tiling
    tiles: Tiling
    reasons: int = len(Reason) - 1  # that its store counts. One that an older release began lists fewer
    history: History | None = None  # of every start, if the model has delays and it is not constant

    @property
    def size(self) -> int:
        return self.grid.size * self.starts.size

    @property
    def scale(self) -> Scale:
        return Scale(points=self.grid.size, trajectories=self.size)

    @functools.cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.grid)

    @functools.cached_property
    def default_starts(self) -> dict[str, Mean]:
        """The mean over the points of each default start that follows parameters or totals, and is used."""
        placement = self.starts.placement
        if placement is None or placement.sampled:
            return {}
        return placement.mean_starts(self.grid.thetas(spread(self.grid.shape, _POINTS_AVERAGED)))

    def trajectories(self, block: int, tile: int) -> int:
        return math.prod(self.blocks.extent(block) + self.tiles.extent(tile))

    def recut(self, points: Sequence[int], starts: Sequence[int]) -> "Plan":
        """The same sweep, with blocks and tiles of these sides."""
        blocks, tiles = Tiling(self.grid.shape, tuple(points)), Tiling(self.starts.shape, tuple(starts))
        return dataclasses.replace(self, blocks=blocks, tiles=tiles)

    def for_gpu(self, *, cores: int = 1) -> "Plan":
        """The same sweep, in pieces large enough to keep refilling a GPU's lanes.

        A piece has one core, which does most of its work. So where many cores feed the GPU, each gets a share.
        """
        shares = 1 if cores == 1 else 2 * cores  # with two each, they end more nearly together
        most = _Piece._make(max(size // shares, least) for size, least in zip(_FOR_A_GPU, _LEAST_FOR_A_GPU))
        return self.recut(*(cut.sides for cut in _cut(self.grid, self.starts, most)))


def plan_of(
    model: Model, params: Params, initial: Any, samples: Any, seed: Any, settings: Settings, history: Any = None
) -> Plan:
    """Check a sweep's arguments, and cut it into pieces that suit a CPU."""
    grid = parameter_grid(model, params)
    starts = starts_of(model, initial, samples, seed, grid)
    grid.refuse_names({*RESERVED, *starts.dims})
    total = grid.size * starts.size
    for count, limit, what in (
        (grid.size, MOST_POINTS, "parameter points"),
        (total, MOST_TRAJECTORIES, "trajectories"),
    ):
        if count > limit:
            raise InputError(
                f"This sweep has {count:,} {what}, and the limit is {limit:,}. Use shorter axes or fewer starts, "
                "or split it into several sweeps."
            )
    piece = max(-(-total // _PIECES), _LEAST_STARTS)
    least = _FILLING_POINTS if grid.size >= 2 * _FILLING_POINTS else _LEAST_POINTS
    most = _Piece(
        in_tile=min(piece, _FOR_A_CPU.in_tile),
        in_block=min(piece, _FOR_A_CPU.in_block),
        points=min(max(-(-grid.size // _PIECES), least), _POINTS_OF_A_MAP if model.discrete else _FOR_A_CPU.points),
    )
    refuse_bad_delays(system_of(model), some_points(grid))
    history = checked_history(history, states=len(model.states), params=model.params, has_delays=bool(model._delays))
    return Plan(model, settings, grid, starts, *_cut(grid, starts, most), history=history)


def _cut(grid: ParameterGrid, starts: Starts, most: _Piece) -> tuple[Tiling, Tiling]:
    """The blocks and the tiles."""
    n = len(starts.box)
    in_tile = min(most.in_tile, _STATE_ENTRIES // n)
    fitting = min(most.in_block, _STATE_ENTRIES // n) // starts.size if starts.size <= in_tile else 1
    points = min(most.points, fitting, _MATRIX_ENTRIES // n**2)
    return Tiling.of(grid.shape, max(points, 1)), Tiling.of(starts.shape, in_tile)
