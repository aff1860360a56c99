"""Keeping the workers busy with a stream of tasks, and skipping those that an earlier run finished.

The policy:

- The tasks that were added last go first. So the tiles of a point follow its survey before the next point is begun, and
  few blocks are half done at any time.
- Each thread has one task in hand, and a few more wait. No more are made until some end, so that a sweep of a million
  tasks needs no memory for them, and what is urgent does not queue for long.
- A task whose record was in the store when the run began is not done again. The record gives its summary.
- A light task goes to the workers at once, past all that wait.

The policy changes no result, as long as tasks that can run at the same time write different chunks, and do not read
each other's records. `finish` is the barrier between those that do.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import NamedTuple

from basinscope.sweeps.running.tasks import Task
from basinscope.sweeps.running.workers import Workers
from basinscope.sweeps.store import records
from basinscope.sweeps.store.files import Files
from basinscope.sweeps.store.manifest import Checksums
from basinscope.sweeps.store.records import Summary

_THREADS_PER_WAITING = 8  # task
_WAKE_EVERY = 1.0  # seconds, to give work to threads that have joined a cluster, and to tell of a long check


class Assignment(NamedTuple):
    """A task, and what to do with its summary. That happens in the thread that calls `finish`, so it needs no lock."""

    task: Task
    then: Callable[[Summary], object] | None = None


class Schedule:
    def __init__(self, files: Files, workers: Workers) -> None:
        self.recorded = frozenset(files.names(records.RECORDS))  # by earlier runs
        self.checksums: Checksums = {}  # of each chunk, as the last task to write it left it
        self._files = files
        self._workers = workers
        self._streams: deque[Iterator[Assignment]] = deque()
        self._running: dict[Future[Summary], Assignment] = {}

    def add(self, assignments: Iterable[Assignment]) -> None:
        """Put these before all that are waiting.

        They are drawn one at a time, so a generator sees what the `then` of earlier ones has changed.
        """
        self._streams.appendleft(iter(assignments))

    def begin_light(self, task: Task) -> None:
        self._running[self._workers.submit(task, light=True)] = Assignment(task)

    def finish(self, report: Callable[[str], None]) -> None:
        """Do every task, and every one that is added meanwhile.

        `report` is told what is being checked. It is called whenever some tasks are done, and during a long check.
        """
        self._hand_out()
        while self._running:
            self._workers.tend()
            done = wait(self._running, timeout=_WAKE_EVERY, return_when=FIRST_COMPLETED).done
            in_order_begun = [future for future in self._running if future in done]
            for future in in_order_begun:
                self._collect(future)
            self._hand_out()
            checking = self._workers.checking
            if done or checking:
                report(checking)

    def _hand_out(self) -> None:
        threads = self._workers.threads
        while self._streams and len(self._running) <= threads + threads // _THREADS_PER_WAITING:
            assignment = next(self._streams[0], None)
            if assignment is None:
                self._streams.popleft()
                continue
            record = assignment.task.record
            if record is not None and record in self.recorded:
                self._take_in(assignment, records.load(self._files, record).summary)
            else:
                self._running[self._workers.submit(assignment.task)] = assignment

    def _collect(self, future: "Future[Summary]") -> None:
        """Take in a task that has ended. If it failed and the workers will not try it again, raise its error."""
        assignment = self._running.pop(future)
        error = future.exception()
        repeat = None if error is None else self._workers.again(assignment.task, error)
        if repeat is None:
            self._take_in(assignment, future.result())
        else:
            self._running[repeat] = assignment

    def _take_in(self, assignment: Assignment, summary: Summary) -> None:
        """`then` gets the summary without the checksums, so one that the task left empty is empty again."""
        self.checksums.update(summary.pop("written", {}))
        if assignment.then is not None:
            assignment.then(summary)
