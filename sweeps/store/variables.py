"""A sweep's variables as arrays in a store, and their values from what the engine found."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from basinscope.analysis.attractors.search import Labels
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code, Kind, Reason, flags
from basinscope.analysis.delays.engine import exponent_count
from basinscope.analysis.delays.histories import coefficient_count
from basinscope.analysis.intervals import wilson
from basinscope.analysis.rows import repeated
from basinscope.models.system import system_of
from basinscope.sweeps.layout import COLUMNS, HISTORY, NAN, OPTIONAL
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.store.arrays import Array, chunk_key
from basinscope.sweeps.store.files import Files

LOST = (Code.DIVERGED, Code.UNRESOLVED, Code.FAILED)
SLOTS = 8  # the least in a chunk, and what a partial store begins with
# What a store that an older release began counts in place of the reasons that it does not list.
_NEAREST_OLDER = {
    Reason.OUT_OF_BUDGET: Reason.STILL_MOVING,
    Reason.NUMERICAL_ERROR: Reason.NOT_FINITE,
    Reason.ENDLESS_RESETS: Reason.STILL_MOVING,
    Reason.HISTORY_UNRESOLVED: Reason.STILL_MOVING,
    Reason.PRELUDE_UNRESOLVED: Reason.STILL_MOVING,
}


class Tally(NamedTuple):
    """Counts of starts."""

    reached: np.ndarray  # for each row of a table of attractors
    lost: np.ndarray  # (points, LOST)
    reasons: np.ndarray  # (points, reasons)
    checked: np.ndarray  # at each point: followed again at a tighter tolerance
    differed: np.ndarray  # those of them that got another label

    @staticmethod
    def of(labels: Labels, *, points: int, reasons: int) -> "Tally":
        """From labels that come as equally many for each point, for a store that lists so many `reasons`."""
        basin = labels.basin
        point = repeated(points, len(basin) // points)
        is_lost = basin < 0
        first_row = np.searchsorted(labels.attractors.point, np.arange(points))
        rows = (first_row[point] + basin)[~is_lost]

        by_code = np.zeros((points, -min(Code)), int)
        np.add.at(by_code, (point[is_lost], basin[is_lost]), 1)
        by_reason = np.zeros((points, len(Reason)), int)
        np.add.at(by_reason, (point[is_lost], labels.reason[is_lost]), 1)
        for newer in list(Reason)[reasons + 1 :]:
            by_reason[:, _NEAREST_OLDER[newer]] += by_reason[:, newer]
        return Tally(
            reached=np.bincount(rows, minlength=len(labels.attractors)),
            lost=by_code[:, list(LOST)],
            reasons=by_reason[:, 1 : reasons + 1],
            checked=labels.checked,
            differed=labels.differed,
        )


class Variables:
    """Writes the variables of one sweep. Each chunk belongs to one block or one tile, so it has one writer."""

    def __init__(self, files: Files, plan: Plan) -> None:
        self.files, self.plan = files, plan
        grid, starts, n = plan.grid, plan.starts, len(plan.model.states)
        system = system_of(plan.model)
        self.inner = {"state": n, "exponent": exponent_count(system), "reason": plan.reasons}
        if system.delays:
            self.inner["history_coefficient"] = coefficient_count(system)
        sides = self.inner | {"attractor": max(SLOTS, 64 // math.prod(plan.blocks.sides))}
        chunks = plan.blocks.sides + plan.tiles.sides
        meaning = {"long_name": "where each start ends up"} | flags(Code)
        arrays = [Array("basin", grid.dims + starts.dims, chunks, "int32", int(Code.NOT_COMPUTED), meaning)]
        meaning = {"long_name": "largest Lyapunov exponent of a start in a neutral family"}
        arrays.append(Array("start_lyapunov", grid.dims + starts.dims, chunks, "float64", NAN, meaning))
        if not starts.is_grid:
            meaning = {"long_name": "the starts"}
            arrays.append(Array("initial", ("start", "state"), (*plan.tiles.sides, n), "float64", NAN, meaning))
        for name, column in COLUMNS.items():
            if name == HISTORY and not system.delays:
                continue
            chunks = (*plan.blocks.sides, *(sides[dim] for dim in column.dims))
            meaning = {"long_name": column.long_name} | (flags(Kind) if name == "kind" else {})
            arrays.append(Array(name, grid.dims + column.dims, chunks, column.dtype, column.fill, meaning))
        self.arrays = {array.name: array for array in arrays if array.name not in OPTIONAL & set(grid.swept)}

    def write_basin(self, block: int, tile: int, basin: np.ndarray) -> None:
        self._write_starts("basin", block, tile, basin)

    def read_basin(self, block: int, tile: int) -> np.ndarray | None:
        blocks, tiles = self.plan.blocks, self.plan.tiles
        chunk = self.arrays["basin"].read(self.files, blocks.index(block) + tiles.index(tile))
        return None if chunk is None else chunk[tuple(map(slice, blocks.extent(block) + tiles.extent(tile)))].ravel()

    def write_exponents(self, block: int, tile: int, exponent: np.ndarray) -> None:
        """Most sweeps have no neutral family, and get no chunk at all."""
        if "start_lyapunov" in self.arrays and not np.isnan(exponent).all():
            self._write_starts("start_lyapunov", block, tile, exponent)

    def _write_starts(self, name: str, block: int, tile: int, values: np.ndarray) -> None:
        blocks, tiles = self.plan.blocks, self.plan.tiles
        values = values.reshape(blocks.extent(block) + tiles.extent(tile))
        self.arrays[name].write(self.files, blocks.index(block) + tiles.index(tile), values)

    def write_initial(self, tile: int, starts: np.ndarray) -> None:
        if "initial" in self.arrays:
            self.arrays["initial"].write(self.files, (tile,), starts)

    def write_points(self, name: str, block: int, values: np.ndarray) -> None:
        """Write a variable from one row for each point of a block."""
        blocks = self.plan.blocks
        if name in self.arrays:
            values = values.reshape(blocks.extent(block) + values.shape[1:])
            self.arrays[name].write(self.files, blocks.index(block), values)

    def write_slots(self, block: int, point: np.ndarray, columns: dict[str, np.ndarray]) -> None:
        """Write variables from one row for each attractor. `point` ascends, and counts within the block."""
        slot = np.arange(len(point)) - np.searchsorted(point, point)
        shape = (math.prod(self.plan.blocks.extent(block)), slot.max(initial=-1) + 1)
        for name, rows in columns.items():
            values = np.full(shape + rows.shape[1:], COLUMNS[name].fill, COLUMNS[name].dtype)
            values[point, slot] = rows
            self.write_points(name, block, values)

    def write_attractors(self, block: int, table: Attractors) -> None:
        with np.errstate(divide="ignore"):
            return_time = 1 / np.abs(table.return_rate)
        columns = {
            "face_only": table.face_only,
            "survives": table.survives,
            "attractor_state": table.state,
            HISTORY: table.history,
            "state_mean": table.mean,
            "state_min": table.min,
            "state_max": table.max,
            "period": table.period,
            "lyapunov": table.spectrum[:, 0],
            "lyapunov_error": table.spectrum_error[:, 0],
            "lyapunov_spectrum": table.spectrum,
            "lyapunov_spectrum_error": table.spectrum_error,
            "return_time": return_time,
            "kind": table.kind,  # last, as it tells a reader that the slot is filled
        }
        self.write_slots(block, table.point, columns)

    def write_shares(self, block: int, table: Attractors, tally: Tally) -> None:
        starts = self.plan.starts
        columns = {"fraction": tally.reached / starts.size}
        if starts.samples:
            columns["fraction_low"], columns["fraction_high"] = wilson(tally.reached, starts.size)
        self.write_slots(block, table.point, columns)
        for code, count in zip(LOST, tally.lost.T):
            self.write_points(f"fraction_{code.name.lower()}", block, count / starts.size)
        self.write_points("reason_count", block, tally.reasons)
        self.write_points("checked_count", block, tally.checked)
        with np.errstate(invalid="ignore"):
            self.write_points("fraction_wrong", block, tally.differed / tally.checked)
        self.write_points("n_attractors", block, np.bincount(table.point[~table.face_only], minlength=len(tally.lost)))

    def read_points(self, block: int, slots: int) -> dict[str, bytes]:
        """A block's chunks by their keys, but for those of its starts. One that is missing is empty."""
        corner, keys = self.plan.blocks.index(block), []
        for name in COLUMNS.keys() & self.arrays.keys():
            inner = zip(COLUMNS[name].dims, self.arrays[name].chunks[len(corner) :])
            counts = (-(-slots // side) if dim == "attractor" else 1 for dim, side in inner)
            keys += [chunk_key(name, corner + index) for index in itertools.product(*map(range, counts))]
        return {key: self.files.read(key) or b"" for key in keys}

    def keys_by_block(self, keys: Iterable[str]) -> list[list[str]]:
        """Those of `keys` that are chunks of a block's points, and not of its starts."""
        blocks: list[list[str]] = [[] for _ in range(len(self.plan.blocks))]
        for key in keys:
            if key.partition("/")[0] in COLUMNS and (place := self.place_of(key)):
                blocks[place[0]].append(key)
        return blocks

    def place_of(self, key: str) -> tuple[int, int | None] | None:
        """The block of a chunk, and its tile if it has a value for each start. None for what belongs to no block."""
        name, _, rest = key.partition("/")
        if name not in self.arrays or name == "initial":
            return None
        index, blocks, tiles = [int(i) for i in rest.split(".")[1:]], self.plan.blocks, self.plan.tiles
        depth = len(blocks.shape)
        return _box(index[:depth], blocks.counts), None if name in COLUMNS else _box(index[depth:], tiles.counts)


def _box(index: list[int], counts: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(index, counts)) if counts else 0
