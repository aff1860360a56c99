"""Run trials in processes that each take many, and that are replaced when one overruns or dies."""

import multiprocessing
import queue
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from multiprocessing.connection import Connection

from benchmarks.corpus.trial import TIME_LIMIT, Result, Trial

TRIALS_PER_PROCESS = 20  # compiled kernels are never freed, so a process does not live for ever

Task = Callable[[Trial, Callable[[], None]], Result]


def results_of(task: Task, trials: list[Trial], jobs: int, limit: float) -> Iterator[Result]:
    """In the order in which they finish. `limit` is in seconds, until a task reports that it has its labels."""
    workers, idle = [_Worker() for _ in range(jobs)], queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(trial: Trial) -> Result:
        worker = idle.get()
        try:
            return worker.run(task, trial, limit)
        finally:
            idle.put(worker)

    pool = ThreadPoolExecutor(jobs)
    try:
        for future in as_completed([pool.submit(run, trial) for trial in trials]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.dismissed = True
            worker.stop()


class _Worker:
    def __init__(self) -> None:
        self.dismissed, self._process, self._done = False, None, 0

    def run(self, task: Task, trial: Trial, limit: float) -> Result:
        if self._process is None:
            context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
            self._pipe, far_end = context.Pipe()
            self._process, self._done = context.Process(target=_serve, args=(far_end,), daemon=True), 0
            self._process.start()
            far_end.close()
        began, labelled = time.perf_counter(), False
        try:
            self._pipe.send((task, trial))
            if not self._pipe.poll(limit):
                self.stop()
                return trial.stopped(TIME_LIMIT, limit)
            while (result := self._pipe.recv()) is None:
                labelled = True
        except (EOFError, OSError) as error:
            self.stop()
            if self.dismissed or labelled:  # no fault of basinscope's, so it is not kept as one
                raise RuntimeError(f"The trial of {trial.system.name} was cut short.") from error
            return trial.stopped("the process died", time.perf_counter() - began)
        self._done += 1
        if self._done == TRIALS_PER_PROCESS:
            self.stop()
        return result

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.join()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    while True:
        try:
            task, trial = pipe.recv()
        except EOFError:
            return
        pipe.send(task(trial, lambda: pipe.send(None)))
