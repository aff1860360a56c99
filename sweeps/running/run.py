"""The course of a sweep.

1. Label the starts of every block (`labelling`).
2. Try each attractor at the neighbouring points that lack it (`seeding`). That begins wherever a block and those around
   it are labelled, so that the other workers need not wait for a slow block (`passes`).
3. Match the attractors from point to point, and bridge the doubtful steps, in turns (`tracking` and `identity`).
4. Give regimes and identities their final numbers (`numbering`), and seal the store.

A run that resumes takes the same course from its beginning, and finds most tasks recorded.

Every task's input follows from the plan and from the records of the tasks that it waits for. So for one plan on one
kind of processor, the results are the same however many workers do the tasks, in whatever order, and however often the
run is interrupted. A GPU gets a plan with larger pieces, and rounds otherwise, so its results may differ a little.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from basinscope.analysis.arrays import Integers
from basinscope.sweeps.running import early, labelling, numbering, record_names, seeding, tracking
from basinscope.sweeps.running.blocks import Versions
from basinscope.sweeps.running.identity import Identities
from basinscope.sweeps.running.order import Order
from basinscope.sweeps.running.passes import Due, Passes
from basinscope.sweeps.running.progress import OnProgress, Progress, Reporter
from basinscope.sweeps.running.record_names import Piece
from basinscope.sweeps.running.schedule import Assignment, Schedule
from basinscope.sweeps.running.tasks import Task
from basinscope.sweeps.running.workers import Workers
from basinscope.sweeps.store.metadata import Metadata
from basinscope.sweeps.store.records import Summary

_BRIDGE_TURNS = 4  # each can only try in place of the bridges that failed in the last, so few are needed
_STEPS_PER_BRIDGE = 32  # in one task
_GPU_POINTS = 2**12  # in a block, beyond which the sweep was cut for a GPU, and a task takes as many steps
# The most doubtful steps that listed sets may have, and still be bridged. Each costs as much as a few points.
_FEW_STEPS = 8
_POINTS_PER_STEP = 64


class Run:
    """One attempt to complete a sweep. All its methods run in the caller's thread."""

    def __init__(self, metadata: Metadata, token: str, workers: Workers, on_progress: OnProgress) -> None:
        self._metadata = metadata
        self._plan = metadata.variables.plan
        self._blocks = range(len(self._plan.blocks))
        self._is_tiled = len(self._plan.tiles) > 1
        self._schedule = Schedule(metadata.files, workers)
        self._done_early = early.records_to_expect(metadata.files)  # tasks that an early release has done

        self._tiles_left: dict[int, int] = {}  # of each block that is surveyed and not yet gathered
        self._versions = [0] * len(self._blocks)  # the latest of each block
        self._summaries: dict[int, Summary] = {}  # of each labelled block's latest version
        self._regime_numbers: dict[str, int] = {}  # by their words: in the order found, until the last stage

        self._order = Order(self._plan.blocks, workers=workers.threads)
        points = self._plan.grid.size
        self._passes = Passes(len(self._blocks), most=seeding.MOST_ADDED_PER_POINT * points if points > 1 else 0)

        resumed = self._labelled_before()
        self.devices = workers.words(self._plan)
        state = Progress(done=resumed, total=self._plan.size, resumed=resumed, stage="labelling", devices=self.devices)
        self._reporter = Reporter(metadata, token=token, state=state, on_progress=on_progress)

    def complete(self) -> None:
        try:
            self._reporter.report()
            self._label()
            identities = self._track()
            self._number(identities)
        except KeyboardInterrupt:
            self._reporter.publish()
            raise

    def _do(self, stage: str, assignments: Iterable[Assignment]) -> None:
        """Do these tasks, and all that follow from them."""
        self._reporter.state = self._reporter.state._replace(stage=stage)
        self._schedule.add(assignments)
        self._schedule.finish(self._reporter.report)

    # Labelling.

    def _label(self) -> None:
        first_task = self._survey if self._is_tiled else self._whole_block
        self._do("labelling", map(first_task, self._blocks if self._is_tiled else self._order))

    def _whole_block(self, block: int) -> Assignment:
        record = record_names.of_block(block, version=0)
        work = early.label_block if record in self._done_early else labelling.label_block

        def then(summary: Summary) -> None:
            self._order.end(block, has_border=len(summary["regimes"]) > 1)
            self._count(record, Piece(block=block, tile=0), summary)
            self._take_labelled(summary, block=block)

        return Assignment(Task(partial(work, block=block), record=record), then=then)

    def _survey(self, block: int) -> Assignment:
        record = record_names.of_survey(block)
        work = early.survey if record in self._done_early else labelling.survey

        def then(summary: Summary) -> None:
            self._make_room(summary)
            self._tiles_left[block] = len(self._plan.tiles)
            self._schedule.add(self._tile(block, tile) for tile in range(len(self._plan.tiles)))

        return Assignment(Task(partial(work, block=block), record=record), then=then)

    def _tile(self, block: int, tile: int) -> Assignment:
        record = record_names.of_tile(block, tile)
        work = early.label_tile if record in self._done_early else labelling.label_tile

        def then(summary: Summary) -> None:
            self._count(record, Piece(block=block, tile=tile), summary)
            self._tiles_left[block] -= 1
            if not self._tiles_left[block]:
                del self._tiles_left[block]
                self._schedule.add([self._gathering(block)])

        return Assignment(Task(partial(work, block=block, tile=tile), record=record), then=then)

    def _gathering(self, block: int) -> Assignment:
        task = Task(partial(labelling.gather, block=block), record=record_names.of_block(block, version=0))
        return Assignment(task, then=partial(self._take_labelled, block=block))

    def _labelled_before(self) -> int:
        """The trajectories that earlier runs have labelled."""
        names = self._schedule.recorded | self._done_early
        pieces = (record_names.labelled_piece(name, is_tiled=self._is_tiled) for name in names)
        return sum(self._plan.trajectories(piece.block, piece.tile) for piece in pieces if piece is not None)

    def _count(self, record: str, piece: Piece, summary: Summary) -> None:
        """Count a labelled piece as done, unless `_labelled_before` has counted it."""
        if record in self._schedule.recorded or early.was_kept(summary):
            return
        size = self._plan.trajectories(piece.block, piece.tile)
        state = self._reporter.state
        if record in self._done_early:  # it was counted as resumed, but had to be done again
            self._reporter.state = state._replace(resumed=state.resumed - size)
        else:
            self._reporter.state = state._replace(done=state.done + size)

    # The versions of blocks, which both labelling and seeding make.

    def _take_labelled(self, summary: Summary, block: int) -> None:
        self._take_version(summary, block=block, version=0)
        if len(self._summaries) == len(self._blocks) and self._plan.grid.size > 1:
            self._reporter.state = self._reporter.state._replace(stage="lending")
        self._seed(self._passes.labelled(block, around=self._around(block)))

    def _take_version(self, summary: Summary, block: int, version: int) -> None:
        """Take in a block's new version, and show its regimes in the partial store."""
        self._summaries[block] = summary
        self._versions[block] = version
        self._make_room(summary)
        work = partial(numbering.show_regimes, block=block, version=version, regimes=self._regimes_of(block))
        self._schedule.begin_light(Task(work))

    def _make_room(self, summary: Summary) -> None:
        """Let the metadata cover a task's attractors and regimes, before any chunk has the number of a new regime."""
        known = len(self._regime_numbers)
        for _, words in summary.get("regimes", ()):
            self._regime_numbers.setdefault(words, len(self._regime_numbers))
        if summary["slots"] > self._metadata.slots or len(self._regime_numbers) > known:
            self._metadata.slots = max(self._metadata.slots, summary["slots"])
            self._metadata.legends["regime"] = list(self._regime_numbers)
            self._reporter.publish()

    def _regimes_of(self, block: int) -> list[int]:
        """The sweep's number for each of a block's regimes."""
        return [self._regime_numbers[words] for _, words in self._summaries[block]["regimes"]]

    def _around(self, block: int) -> list[int]:
        return list(self._summaries[block]["around"])

    def _versions_near(self, block: int) -> Versions:
        return {other: self._versions[other] for other in sorted([block, *self._around(block)])}

    # Seeding.

    def _seed(self, due: list[Due]) -> None:
        self._schedule.add(map(self._seeding, due))

    def _seeding(self, due: Due) -> Assignment:
        def then(summary: Summary) -> None:
            if summary:
                self._take_version(summary, block=due.block, version=due.version)
            self._seed(self._passes.finished(due.block, changed=bool(summary)))

        work = partial(seeding.seed_block, block=due.block, version=due.version, versions=due.reads)
        return Assignment(Task(work, record=record_names.of_block(due.block, due.version)), then=then)

    # Tracking.

    def _track(self) -> Identities:
        links: dict[int, Summary] = {}
        self._do("tracking", (self._linking(block, into=links) for block in self._blocks))
        identities = Identities([links[block] for block in self._blocks])
        for turn in range(_BRIDGE_TURNS):
            steps = identities.next_steps()
            if not steps:
                break
            if self._are_scattered(doubtful_steps=len(steps)):
                identities.join_by_likeness()
                break
            bridges: list[Summary] = []
            self._do("tracking", self._bridgings(turn, steps, into=bridges))
            identities.add_bridges(bridges)
        return identities

    def _are_scattered(self, *, doubtful_steps: int) -> bool:
        """Whether the points are listed sets, and so far apart that bridging would be much of the sweep."""
        grid = self._plan.grid
        return bool(grid.listed) and doubtful_steps > max(_FEW_STEPS, grid.size // _POINTS_PER_STEP)

    def _linking(self, block: int, into: dict[int, Summary]) -> Assignment:
        def then(summary: Summary) -> None:
            into[block] = summary

        work = partial(tracking.link, block=block, versions=self._versions_near(block))
        return Assignment(Task(work, record=record_names.of_link(block)), then=then)

    def _bridgings(self, turn: int, steps: list[list[int]], into: list[Summary]) -> Iterator[Assignment]:
        at_once = _GPU_POINTS if math.prod(self._plan.blocks.sides) > _GPU_POINTS else _STEPS_PER_BRIDGE
        for first in range(0, len(steps), at_once):
            record = record_names.of_bridge(turn, first)
            part = steps[first : first + at_once]
            blocks = np.unique(self._plan.blocks.box_of(np.ravel(part))).tolist()
            versions = {block: self._versions[block] for block in blocks}
            work = partial(tracking.bridge, record=record, steps=part, versions=versions)
            yield Assignment(Task(work, record=record), then=into.append)

    # Numbering.

    def _number(self, identities: Identities) -> None:
        """Give regimes and identities their final numbers, and declare the store complete."""
        number = identities.numbers()
        # The order in which regimes were found depends on which task ended first. Their ranks do not.
        rank_of = {words: rank for summary in self._summaries.values() for rank, words in summary["regimes"]}
        regimes = sorted(rank_of, key=lambda words: rank_of[words])
        self._regime_numbers = {words: index for index, words in enumerate(regimes)}

        metadata = self._metadata
        metadata.forget_numbers()  # first, so that no reader sees an old number with the new legend
        metadata.legends = {"identity": identities.legend(self._plan.model.states, number), "regime": regimes}
        metadata.slots = max(1, *(summary["slots"] for summary in self._summaries.values()))
        self._reporter.publish()

        self._do("tracking", self._finishings(identities.by_block(number)))
        self._reporter.check_claim()
        metadata.seal(self._schedule.checksums)

    def _finishings(self, identities: list[Integers]) -> Iterator[Assignment]:
        """`identities` has those of each block's groups."""
        checksums = self._schedule.checksums
        keys = self._metadata.variables.keys_by_block(checksums)
        for block in self._blocks:
            work = partial(
                numbering.finish,
                block=block,
                version=self._versions[block],
                regimes=self._regimes_of(block),
                identities=identities[block].tolist(),
                written={key: checksums[key] for key in keys[block]},
            )
            yield Assignment(Task(work))
