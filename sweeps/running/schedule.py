"""Keeping the workers busy with a stream of tasks, and skipping those that an earlier run finished."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

from basinscope.sweeps.running.blocks import Task
from basinscope.sweeps.running.workers import Workers
from basinscope.sweeps.store import records
from basinscope.sweeps.store.files import Files
from basinscope.sweeps.store.manifest import Checksums
from basinscope.sweeps.store.records import Summary

Then = Callable[[Summary], object]
_AHEAD = 2  # tasks handed out for each thread


class Schedule:
    """Each task comes with what to do with its summary. That happens in the thread that calls `finish`."""

    def __init__(self, files: Files, workers: Workers) -> None:
        self.files, self.workers = files, workers
        self.recorded = set(files.names(records.RECORDS))
        self.checksums: Checksums = {}  # of each chunk, as the last task to write it left it
        self._streams: deque[Iterator[tuple[Task, Then]]] = deque()
        self._running: dict[Future[Summary], tuple[Task, Then]] = {}

    def add(self, tasks: Iterable[tuple[Task, Then]]) -> None:
        """These tasks go before all that are still waiting. They are drawn one at a time."""
        self._streams.appendleft(iter(tasks))

    def now(self, task: Task) -> None:
        self._running[self.workers.submit(task, light=True)] = task, lambda summary: None

    def finish(self, report: Callable[[], None]) -> None:
        """Do every task, and every one that is added meanwhile. `report` is called whenever some are done."""
        self._hand_out()
        while self._running:
            done = wait(self._running, timeout=1.0, return_when=FIRST_COMPLETED).done
            for future in [future for future in self._running if future in done]:
                self._collect(future)
            self._hand_out()
            if done:
                report()

    def _collect(self, future: "Future[Summary]") -> None:
        task, then = self._running.pop(future)
        if (error := future.exception()) and (repeated := self.workers.again(task, error)):
            self._running[repeated] = task, then
        else:
            self._take(future.result(), then)

    def _take(self, summary: Summary, then: Then) -> None:
        self.checksums.update(summary.pop("written", {}))
        then(summary)

    def _hand_out(self) -> None:
        while self._streams and len(self._running) < _AHEAD * self.workers.threads:
            if (following := next(self._streams[0], None)) is None:
                self._streams.popleft()
                continue
            task, then = following
            if task.record is not None and task.record in self.recorded:
                self._take(records.load(self.files, task.record).summary, then)
            else:
                self._running[self.workers.submit(task)] = task, then
