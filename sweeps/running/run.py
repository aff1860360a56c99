"""The course of a sweep: label the starts, seed points from their neighbours, track them, and number what was found.

Every task's input follows from the plan and from the records of earlier stages alone. So the results are the same
whoever does the tasks, in whatever order, and however often the run is interrupted.
"""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from basinscope.models.errors import InputError
from basinscope.sweeps.running import early, labelling, seeding, tracking
from basinscope.sweeps.running.blocks import Task, record_of
from basinscope.sweeps.running.identity import Identities
from basinscope.sweeps.running.schedule import Schedule, Then
from basinscope.sweeps.running.workers import Workers
from basinscope.sweeps.store.claim import holds
from basinscope.sweeps.store.metadata import Metadata
from basinscope.sweeps.store.records import Summary

_ALMOST = 0.999  # the most that a store's progress can be before it is complete
_BRIDGE_ROUNDS, _BRIDGES_AT_ONCE = 4, 32


class Progress(NamedTuple):
    """How far a sweep is, in trajectories."""

    done: int
    total: int
    resumed: int  # done by earlier runs
    stage: str  # "labelling", "lending" (points are seeded from their neighbours) or "tracking"
    devices: str  # in words


class Run:
    def __init__(
        self, metadata: Metadata, token: str, workers: Workers, progress: Callable[[Progress], object] | None
    ) -> None:
        self.token = token
        self.metadata, self.plan, self.progress = metadata, metadata.variables.plan, progress
        self.schedule = Schedule(metadata.files, workers)
        self.summaries: dict[int, Summary] = {}  # of each finished block's latest version
        self.versions = [0] * len(self.plan.blocks)
        self.regimes: dict[str, int] = {}
        self.tiles_left: dict[int, int] = {}
        self.early = early.pieces(metadata.files)
        resumed = self._resumed()
        self.state = Progress(resumed, self.plan.size, resumed, "labelling", workers.words(self.plan))
        self._publish_after = 0.0

    def complete(self) -> None:
        try:
            self._report()
            self._do("labelling", (self._begin(block) for block in range(len(self.plan.blocks))))
            self._seed()
            self._number(self._track())
        except KeyboardInterrupt:
            self._publish()
            raise

    def _resumed(self) -> int:
        whole = len(self.plan.tiles) == 1
        names = (name.split(".") for name in self.schedule.recorded | self.early)
        pieces = (name[1:] for name in names if (name[::2] == ["block", "0"] if whole else name[0] == "tile"))
        return sum(self.plan.trajectories(int(block), int(tile)) for block, tile in pieces)

    def _do(self, stage: str, tasks: Iterable[tuple[Task, Then]]) -> None:
        self.state = self.state._replace(stage=stage)
        self.schedule.add(tasks)
        self.schedule.finish(self._report)

    def _report(self) -> None:
        stale = self.metadata.attrs["progress"] < min(self.state.done / self.state.total, _ALMOST)
        if stale and time.monotonic() >= self._publish_after:
            self._publish()
        if self.progress:
            self.progress(self.state)

    def _check_claim(self) -> None:
        if not holds(files := self.metadata.files, self.token):
            raise InputError(f"{files.name!r} was removed, or taken by another run, while this one was writing to it.")

    def _publish(self) -> None:
        began = time.monotonic()
        self._check_claim()
        self.metadata.attrs["progress"] = min(self.state.done / self.state.total, _ALMOST)
        self.metadata.publish()
        self._publish_after = began + 10 * (time.monotonic() - began)  # a slow store must not hold up the work

    def _make_room(self, summary: Summary) -> None:
        """Let the metadata cover a task's attractors and regimes, with numbers that last until the sweep ends."""
        known = len(self.regimes)
        for _, words in summary.get("regimes", ()):
            self.regimes.setdefault(words, len(self.regimes))
        if summary["slots"] > self.metadata.slots or len(self.regimes) > known:
            self.metadata.slots = max(self.metadata.slots, summary["slots"])
            self.metadata.legends["regime"] = list(self.regimes)
            self._publish()

    def _count(self, record: str, block: int, tile: int, summary: Summary) -> None:
        if record in self.schedule.recorded or "kept" in summary:
            return
        size = self.plan.trajectories(block, tile)
        if record in self.early:  # it was counted as resumed, but had to be done again
            self.state = self.state._replace(resumed=self.state.resumed - size)
        else:
            self.state = self.state._replace(done=self.state.done + size)

    def _labelling(self, record: str, work: str, *arguments: int) -> Task:
        """A task of `labelling`; or its namesake in `early`, where an early release has done that work."""
        return Task(record, getattr(early if record in self.early else labelling, work), arguments)

    def _begin(self, block: int) -> tuple[Task, Then]:
        if len(self.plan.tiles) > 1:
            return self._labelling(f"survey.{block}", "survey", block), partial(self._surveyed, block)
        return self._labelling(record_of(block, 0), "label_block", block), partial(self._labelled, block)

    def _labelled(self, block: int, summary: Summary) -> None:
        self._count(record_of(block, 0), block, 0, summary)
        self._changed(block, 0, summary)

    def _surveyed(self, block: int, summary: Summary) -> None:
        self._make_room(summary)
        self.tiles_left[block] = len(self.plan.tiles)
        self.schedule.add(
            (self._labelling(f"tile.{block}.{tile}", "label_tile", block, tile), partial(self._tiled, block, tile))
            for tile in range(len(self.plan.tiles))
        )

    def _tiled(self, block: int, tile: int, summary: Summary) -> None:
        self._count(f"tile.{block}.{tile}", block, tile, summary)
        self.tiles_left[block] -= 1
        if not self.tiles_left[block]:
            del self.tiles_left[block]
            self.schedule.add(
                [(Task(record_of(block, 0), labelling.gather, (block,)), partial(self._changed, block, 0))]
            )

    def _changed(self, block: int, version: int, summary: Summary) -> None:
        """Take in a block's new version, and show its regimes in the partial store."""
        if summary:
            self.summaries[block], self.versions[block] = summary, version
            self._make_room(summary)
            self.schedule.now(Task(None, tracking.show_regimes, (block, version, self._regimes_of(block))))

    def _regimes_of(self, block: int) -> list[int]:
        return [self.regimes[words] for _, words in self.summaries[block]["regimes"]]

    def _near(self, block: int, versions: list[int]) -> dict[int, int]:
        return {other: versions[other] for other in sorted([block, *self.summaries[block]["around"]])}

    def _seed(self) -> None:
        due = list(range(len(self.versions))) if self.plan.grid.size > 1 else []
        for version in itertools.count(1):
            if not due:
                return
            self._do("lending", self._seedings(due, version, list(self.versions)))
            changed = (block for block, latest in enumerate(self.versions) if latest == version)
            due = sorted({other for block in changed for other in self.summaries[block]["around"]})

    def _seedings(self, due: list[int], version: int, before: list[int]) -> Iterator[tuple[Task, Then]]:
        for block in due:
            task = Task(record_of(block, version), seeding.seed_block, (block, version, self._near(block, before)))
            yield task, partial(self._changed, block, version)

    def _track(self) -> Identities:
        links: list[Summary] = [{}] * len(self.versions)
        tasks = (Task(f"link.{b}", tracking.link, (b, self._near(b, self.versions))) for b in range(len(links)))
        self._do("tracking", ((task, partial(links.__setitem__, block)) for block, task in enumerate(tasks)))
        identities = Identities(links)
        for turn in range(_BRIDGE_ROUNDS):
            if not (steps := identities.next_steps()):
                break
            summaries: list[Summary] = []
            self._do("tracking", ((task, summaries.append) for task in self._bridges(turn, steps)))
            identities.add([row for summary in summaries for row in summary["joined"]])
        return identities

    def _bridges(self, turn: int, steps: list[list[int]]) -> Iterator[Task]:
        for first in range(0, len(steps), _BRIDGES_AT_ONCE):
            record, part = f"bridge.{turn}.{first}", steps[first : first + _BRIDGES_AT_ONCE]
            blocks = np.unique(self.plan.blocks.box_of(np.ravel(part))).tolist()
            yield Task(record, tracking.bridge, (record, part, {block: self.versions[block] for block in blocks}))

    def _number(self, identities: Identities) -> None:
        """Give regimes and identities their final numbers, and declare the store complete."""
        metadata, number = self.metadata, identities.numbers()
        ranks = {words: rank for summary in self.summaries.values() for rank, words in summary["regimes"]}
        self.regimes = {words: i for i, words in enumerate(sorted(ranks, key=ranks.__getitem__))}
        metadata.forget_numbers()
        metadata.legends = {"identity": identities.legend(self.plan.model.states, number), "regime": list(self.regimes)}
        metadata.slots = max(1, *(summary["slots"] for summary in self.summaries.values()))
        self._publish()
        self._do("tracking", self._finishings(np.split(number, identities.first[1:-1])))
        self._check_claim()
        metadata.seal(self.schedule.checksums)

    def _finishings(self, identities: list[np.ndarray]) -> Iterator[tuple[Task, Then]]:
        """`identities` has those of each block's groups."""
        written = self.metadata.variables.keys_by_block(self.schedule.checksums)
        for block, own in enumerate(identities):
            checksums = {key: self.schedule.checksums[key] for key in written[block]}
            arguments = (block, self.versions[block], self._regimes_of(block), own.tolist(), checksums)
            yield Task(None, tracking.finish, arguments), lambda summary: None
