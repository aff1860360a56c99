"""A sweep's speed-up on many workers, replayed on one core.

The real scheduler hands out the real tasks. Each is done at once and timed, but counts as ended only when a clock says
that one of so many workers would have finished it. The clock also runs whenever the calling process works: in planning,
in sending and taking in tasks, in light tasks, and in sealing the store. That is all the serial time there is, and all
that holds a shared lock, since each worker is a process. Starting those processes is left out, like compilation.
"""

import contextlib
import heapq
import pickle
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import jax

import basinscope as bs
from basinscope.sweeps.api import sweep
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.running import progress, schedule
from basinscope.sweeps.running.tasks import Context, Task
from basinscope.sweeps.running.workers import Workers
from basinscope.sweeps.store.variables import Variables

_HANDOVER = 3e-4  # seconds of the caller's for each task, in waking a thread and in its pipe


class Span(NamedTuple):
    begins: float
    ends: float


class Replay(NamedTuple):
    alone: float  # seconds on one worker
    together: float  # and on all
    serial: float
    spans: dict[str, list[Span]]  # of the tasks, by their function's name

    @property
    def speed_up(self) -> float:
        return self.alone / self.together

    def seconds_of(self, *names: str) -> float:
        return sum(span.ends - span.begins for name in names for span in self.spans.get(name, []))


class _Replayed(Workers):
    def __init__(self, count: int) -> None:
        self._free_at = [0.0] * count
        self._ends: dict[Future, float] = {}
        self._began = time.perf_counter()
        self._in_tasks = 0.0
        self._handovers = 0.0
        self._waited = 0.0
        self._spans: dict[str, list[Span]] = defaultdict(list)

    @property
    def threads(self) -> int:
        return len(self._free_at)

    def words(self, plan: Plan) -> str:
        return f"{self.threads} replayed workers"

    @contextlib.contextmanager
    def working(self, variables: Variables, token: str) -> Iterator[None]:
        self._context = Context(variables, jax.local_devices(backend="cpu")[0], threading.Event())
        yield

    def submit(self, task: Task, light: bool = False) -> Future:
        future: Future = Future()
        if light:
            future.set_result(task.run(self._context))
            self._ends[future] = self.clock()
            return future
        sent = pickle.dumps(task)
        self._handovers += _HANDOVER
        begins = max(self.clock(), self._free_at[0])
        began = time.perf_counter()
        answer = pickle.dumps(pickle.loads(sent).run(self._context))
        seconds = time.perf_counter() - began
        self._in_tasks += seconds
        heapq.heapreplace(self._free_at, begins + seconds)
        self._spans[task.work.func.__name__].append(Span(begins=begins, ends=begins + seconds))
        self._ends[future] = begins + seconds
        future.set_result(pickle.loads(answer))
        return future

    def wait(self, futures: Iterable[Future], **_: Any) -> SimpleNamespace:
        """Stands for `concurrent.futures.wait`: the clock moves on until one has ended."""
        self._waited += max(min(self._ends[future] for future in futures) - self.clock(), 0.0)
        now = self.clock()
        return SimpleNamespace(done={future for future in futures if self._ends[future] <= now})

    def result(self) -> Replay:
        serial = self._serial()
        alone = self._in_tasks + serial - self._handovers
        return Replay(alone=alone, together=serial + self._waited, serial=serial, spans=dict(self._spans))

    def _serial(self) -> float:
        return time.perf_counter() - self._began - self._in_tasks + self._handovers

    def clock(self) -> float:
        return self._serial() + self._waited


def replayed(model: bs.Model, workers: int, **arguments: Any) -> Replay:
    """`sweep(model, **arguments)` into a folder. Its kernels should be compiled already."""
    with tempfile.TemporaryDirectory() as folder:
        pool = _Replayed(workers)
        with (
            mock.patch.object(sweep, "workers_for", lambda *_: contextlib.nullcontext(pool)),
            mock.patch.object(schedule, "wait", pool.wait),
            mock.patch.object(progress, "time", SimpleNamespace(monotonic=pool.clock)),
        ):
            bs.sweep(model, **arguments, store=f"{folder}/replayed.zarr")
        return pool.result()
