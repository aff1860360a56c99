"""Making the damaged files of a finished store again, and nothing else.

Files are made in a scratch folder. None enters the store unless it has the checksum in the manifest, so a mended store
is the one that was sealed, byte for byte. The cheapest sources are tried first:

1. The plan gives the coordinates and the starts.
2. A block's parity file gives any one chunk of its points. What is known of a block's attractors depends on the whole
   sweep, so this is the only sure source of such a chunk.
3. Labelling a piece again gives its labels.
4. Labelling a whole block again gives the labels on attractors that its survey missed, and those chunks of its points
   that no other block has changed.
5. That may leave a block with one damaged chunk, so the parity is tried once more.

Mending fails if a block lacks several chunks that depend on other blocks, or if this release or machine computes other
bytes than were sealed.
"""

from collections.abc import Iterable
from functools import partial

from basinscope.sweeps.running import labelling
from basinscope.sweeps.running.progress import OnProgress, Progress
from basinscope.sweeps.running.record_names import Piece
from basinscope.sweeps.running.schedule import Assignment, Schedule
from basinscope.sweeps.running.tasks import Task
from basinscope.sweeps.running.workers import Workers
from basinscope.sweeps.store.arrays import members
from basinscope.sweeps.store.files import View
from basinscope.sweeps.store.manifest import Manifest, parity, parity_of
from basinscope.sweeps.store.metadata import Metadata
from basinscope.sweeps.store.records import SCRATCH, Summary
from basinscope.sweeps.store.variables import Variables


class Mending:
    def __init__(self, variables: Variables, manifest: Manifest, damaged: Iterable[str]) -> None:
        self._variables = variables
        self._files = variables.files
        self._plan = variables.plan
        self._manifest = manifest
        self._damaged = set(damaged)  # the keys that are still to be mended
        self._scratch = Variables(View(self._files, SCRATCH), self._plan)

    def complete(self, token: str, workers: Workers, on_progress: OnProgress) -> bool:
        """Mend what can be mended, and tell whether the store is whole again."""
        self._files.remove(SCRATCH)
        self._from_plan()
        self._from_parity()
        recomputing = _Recomputing(self._scratch, workers, on_progress)
        with workers.working(self._scratch, token):
            recomputing.label({Piece(block=block, tile=tile) for block, tile in self._places() if tile is not None})
            self._from_scratch()
            recomputing.complete_blocks({block for block, _ in self._places()})
            self._from_scratch()
        self._from_parity()
        return not self._damaged

    def _places(self) -> list[tuple[int, int | None]]:
        """The block of each damaged chunk that has one, and its tile if it has a value for each start."""
        places = map(self._variables.place_of, self._damaged)
        return [place for place in places if place is not None]

    def _offer(self, key: str, data: bytes | None) -> None:
        """Put a file back, if it is the one that was sealed."""
        if data is not None and not self._manifest.fault(key, data):
            self._files.write(key, data)
            self._damaged.remove(key)

    def _from_scratch(self) -> None:
        for key in sorted(self._damaged):
            self._offer(key, self._scratch.files.read(key))

    def _from_plan(self) -> None:
        """The coordinates and the starts."""
        metadata = Metadata(self._scratch, {})
        (metadata.slots,) = members(self._manifest.root)["attractor"]["shape"]
        metadata.write_coordinates()
        for key in self._damaged:
            if key.startswith("initial/"):
                tile = int(key.split(".")[1])  # the key is "initial/c.<tile>.0"
                self._scratch.write_initial(tile, self._plan.starts.at(self._plan.tiles.cells(tile)))
        self._from_scratch()

    def _from_parity(self) -> None:
        """In each block, the one damaged file among those of its points and their parity."""
        for block, chunks in enumerate(self._variables.keys_by_block(self._manifest.checksums)):
            keys = [parity_of(block), *chunks]
            lost = self._damaged.intersection(keys)
            if len(lost) != 1:
                continue
            key = lost.pop()
            others = (self._files.read(other) or b"" for other in keys if other != key)
            size, _ = self._manifest.checksums[key]
            self._offer(key, parity(others)[:size])


class _Recomputing:
    """Labels pieces of a sweep again, each at most once. Progress begins at the end, and falls back by what is due."""

    def __init__(self, scratch: Variables, workers: Workers, on_progress: OnProgress) -> None:
        self._plan = scratch.plan
        self._is_tiled = len(self._plan.tiles) > 1
        self._schedule = Schedule(scratch.files, workers)
        self._labelled: set[Piece] = set()
        self._on_progress = on_progress
        size = self._plan.size
        self._state = Progress(
            done=size, total=size, resumed=size, stage="labelling", devices=workers.words(self._plan)
        )

    def label(self, pieces: set[Piece]) -> None:
        due = sorted(pieces - self._labelled)
        size = sum(self._plan.trajectories(piece.block, piece.tile) for piece in due)
        self._state = self._state._replace(done=self._state.done - size, resumed=self._state.resumed - size)
        self._report()
        if self._is_tiled:
            unsurveyed = {piece.block for piece in due} - {piece.block for piece in self._labelled}
            self._do(Assignment(Task(partial(labelling.survey, block=block))) for block in sorted(unsurveyed))
        self._do(map(self._labelling, due))

    def complete_blocks(self, blocks: set[int]) -> None:
        """All that these blocks give by themselves. Labels on attractors that a survey missed need all the tiles."""
        if not blocks:
            return
        self.label({Piece(block=block, tile=tile) for block in blocks for tile in range(len(self._plan.tiles))})
        if self._is_tiled:
            self._do(Assignment(Task(partial(labelling.gather, block=block))) for block in sorted(blocks))

    def _labelling(self, piece: Piece) -> Assignment:
        def then(summary: Summary) -> None:
            self._labelled.add(piece)
            size = self._plan.trajectories(piece.block, piece.tile)
            self._state = self._state._replace(done=self._state.done + size)

        if self._is_tiled:
            work = partial(labelling.label_tile, block=piece.block, tile=piece.tile)
        else:
            work = partial(labelling.label_block, block=piece.block)
        return Assignment(Task(work), then=then)

    def _do(self, assignments: Iterable[Assignment]) -> None:
        self._schedule.add(assignments)
        self._schedule.finish(self._report)

    def _report(self, checking: str = "") -> None:
        if self._on_progress:
            self._on_progress(self._state.while_checking(checking))
