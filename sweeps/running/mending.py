"""Making the damaged files of a finished store again, and nothing else.

Labels are recomputed piece by piece. What is known of a block's attractors depends on the whole sweep, so a lost chunk
of that comes from the block's parity file. Nothing enters the store unless it has the checksum in the manifest, so a
mended store is the one that was sealed, byte for byte.
"""

from collections.abc import Callable, Iterable
from functools import partial

from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.running import labelling
from basinscope.sweeps.running.blocks import Task
from basinscope.sweeps.running.run import Progress
from basinscope.sweeps.running.schedule import Schedule
from basinscope.sweeps.running.workers import Workers
from basinscope.sweeps.store.arrays import members
from basinscope.sweeps.store.files import View
from basinscope.sweeps.store.manifest import Manifest, parity, parity_of
from basinscope.sweeps.store.metadata import Metadata
from basinscope.sweeps.store.records import SCRATCH, Summary
from basinscope.sweeps.store.variables import Variables

Piece = tuple[int, int]  # a block and a tile


class Mending:
    def __init__(self, variables: Variables, manifest: Manifest, damaged: Iterable[str]) -> None:
        self.files, self.plan, self.variables = variables.files, variables.plan, variables
        self.manifest, self.damaged = manifest, set(damaged)
        self.files.remove(SCRATCH)
        self.scratch = Variables(View(self.files, SCRATCH), self.plan)

    def complete(self, token: str, workers: Workers, progress: Callable[[Progress], object] | None) -> bool:
        """Whether the store is whole again. Another release or machine may compute other bytes than were sealed."""
        self._from_plan()
        self._from_parity()
        recomputing = _Recomputing(self.scratch, workers, progress)
        with workers.working(self.scratch, token):
            recomputing.label({(block, tile) for block, tile in self._places() if tile is not None})
            self._from_scratch()
            recomputing.gather({block for block, _ in self._places()})
            self._from_scratch()
        self._from_parity()
        return not self.damaged

    def _places(self) -> set[tuple[int, int | None]]:
        return {place for key in self.damaged if (place := self.variables.place_of(key))}

    def _offer(self, key: str, data: bytes | None) -> None:
        if data is not None and not self.manifest.fault(key, data):
            self.files.write(key, data)
            self.damaged.remove(key)

    def _from_scratch(self) -> None:
        for key in sorted(self.damaged):
            self._offer(key, self.scratch.files.read(key))

    def _from_plan(self) -> None:
        """The coordinates and the starts."""
        metadata = Metadata(self.scratch, {})
        metadata.slots = members(self.manifest.root)["attractor"]["shape"][0]
        metadata.write_coordinates()
        for key in self.damaged:
            if key.startswith("initial/"):
                tile = int(key.split(".")[1])
                self.scratch.write_initial(tile, self.plan.starts.at(self.plan.tiles.cells(tile)))
        self._from_scratch()

    def _from_parity(self) -> None:
        """The one damaged file among those of a block's points and their parity."""
        for block, chunks in enumerate(self.variables.keys_by_block(self.manifest.checksums)):
            keys = [parity_of(block), *chunks]
            if len(lost := self.damaged.intersection(keys)) == 1:
                key = lost.pop()
                others = (self.files.read(other) or b"" for other in keys if other != key)
                self._offer(key, parity(others)[: self.manifest.checksums[key][0]])


class _Recomputing:
    """Labels pieces of a sweep again, each at most once."""

    def __init__(self, scratch: Variables, workers: Workers, progress: Callable[[Progress], object] | None) -> None:
        self.plan: Plan = scratch.plan
        self.schedule, self.progress = Schedule(scratch.files, workers), progress
        self.state = Progress(self.plan.size, self.plan.size, self.plan.size, "labelling", workers.words(self.plan))
        self.labelled: set[Piece] = set()

    def label(self, pieces: set[Piece]) -> None:
        due = sorted(pieces - self.labelled)
        size = sum(self.plan.trajectories(*piece) for piece in due)
        self.state = self.state._replace(done=self.state.done - size, resumed=self.state.resumed - size)
        self._report()
        if len(self.plan.tiles) == 1:
            tasks = [Task(None, labelling.label_block, (block,)) for block, _ in due]
        else:
            self._do(labelling.survey, {block for block, _ in due} - {block for block, _ in self.labelled})
            tasks = [Task(None, labelling.label_tile, piece) for piece in due]
        self.schedule.add((task, partial(self._count, piece)) for task, piece in zip(tasks, due))
        self.schedule.finish(self._report)

    def gather(self, blocks: set[int]) -> None:
        """All that these blocks give by themselves. Labels on attractors that a survey missed need all the tiles."""
        if blocks:
            self.label({(block, tile) for block in blocks for tile in range(len(self.plan.tiles))})
        if len(self.plan.tiles) > 1:
            self._do(labelling.gather, blocks)

    def _do(self, work: Callable[..., Summary], blocks: set[int]) -> None:
        self.schedule.add((Task(None, work, (block,)), lambda summary: None) for block in sorted(blocks))
        self.schedule.finish(self._report)

    def _count(self, piece: Piece, summary: Summary) -> None:
        self.labelled.add(piece)
        self.state = self.state._replace(done=self.state.done + self.plan.trajectories(*piece))

    def _report(self) -> None:
        if self.progress:
            self.progress(self.state)
