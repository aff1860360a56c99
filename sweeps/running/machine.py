"""The workers of this machine: threads, which hand their tasks on to processes if the sweep is long.

- There is one thread for each CPU core. That holds with GPUs too, since the host then has most of the work. Compiled
  loops release the interpreter's lock, but the rest of a task holds it.
- So threads stop gaining at a few cores, and no more than that many work by themselves. Processes are called in for a
  large sweep, and for one that has lasted some seconds without compiling. They join as they become ready.
- A task that is the only one stays with its thread. While cores are idle, such a task may spread its calls of compiled
  code over helper threads.
- A light task is done at once by the caller's thread.

None of this changes a result.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax

from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.compilation.kernel import is_compiling
from basinscope.analysis.cores import cores
from basinscope.analysis.integration.devices import is_gpu
from basinscope.analysis.integration.helping import Item, Result, helped_by
from basinscope.models.errors import InputError
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.planning.starts import whole
from basinscope.sweeps.running import processes
from basinscope.sweeps.running.crew import Crew
from basinscope.sweeps.running.processes import Invitation, Lost, WorkerProcess
from basinscope.sweeps.running.tasks import Context, Task
from basinscope.sweeps.running.workers import Workers, devices_for
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.variables import Variables

_MOST_WORKERS = 1024
_THREADS_THAT_GAIN = 4
_PATIENCE = 3.0  # seconds for a stopped task to end. One that is compiling takes longer, but will write nothing.

# When processes repay the two or three seconds that each takes to start.
_LARGE = 2**20  # trajectories
_LONG = 10.0  # seconds
_SOONER_WITH_IDLE_CORES = 8  # times, since those start them for free
_LARGE_IF_KEPT = 2**16  # trajectories, for processes that are there already


class Machine(Workers):
    """`device` and `workers` are as the user gave them to `sweep`, and are checked here."""

    def __init__(self, device: object, workers: object) -> None:
        devices = devices_for(device)
        self._has_gpu = is_gpu(devices[0])
        count = _thread_count(devices, workers)
        self.devices = [devices[thread % len(devices)] for thread in range(count)]

    @property
    def threads(self) -> int:
        return len(self.devices)

    def suited(self, plan: Plan) -> Plan:
        return plan.for_gpu(cores=cores()) if self._has_gpu else plan

    def words(self, plan: Plan) -> str:
        noun = "threads" if self.threads > 1 else "thread"
        names = dict.fromkeys(f"{device.platform}:{device.id}" for device in self.devices)
        lanes = Engine(plan.model, plan.settings, device=self.devices[0]).lanes
        return f"{self.threads} {noun} on {', '.join(names)}, with {lanes} lanes each"

    @contextlib.contextmanager
    def working(self, variables: Variables, token: str) -> Iterator[None]:
        stop = threading.Event()
        self._variables = variables
        self._callers_context = Context(variables, self.devices[0], stop)
        self._unfinished: set[Future[Summary]] = set()
        self._compiled_at = time.monotonic()
        self._may_call_processes = self.threads > 1
        # Even one piece keeps several GPUs busy, since it spreads its calls over them all.
        gpus = list(dict.fromkeys(self.devices)) if self._has_gpu else []
        contexts = [Context(variables, gpus or device, stop) for device in self.devices]
        self._crew = Crew(contexts, at_first=_THREADS_THAT_GAIN)

        started: list[threading.Thread] = []
        self._pool = ThreadPoolExecutor(
            max_workers=self.threads,
            thread_name_prefix="basinscope",
            initializer=lambda: started.append(threading.current_thread()),
        )
        helpers = max(self.threads, cores()) if self._has_gpu else self.threads
        self._helpers = ThreadPoolExecutor(max_workers=helpers, thread_name_prefix="basinscope-help")
        try:
            yield
        finally:
            stop.set()
            self._helpers.shutdown(wait=False)
            self._pool.shutdown(wait=False, cancel_futures=True)
            self._crew.disband()
            _wait_briefly_for(started)

    def submit(self, task: Task, light: bool = False) -> "Future[Summary]":
        if light:
            done: Future[Summary] = Future()
            done.set_result(task.run(self._callers_context))
            return done
        future = self._pool.submit(self._do, task)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def tend(self) -> None:
        if is_compiling():
            self._compiled_at = time.monotonic()
        if self._may_call_processes and self._processes_repay():
            self._may_call_processes = False
            plan = self._variables.plan
            pieces = len(plan.blocks) * len(plan.tiles)
            environments = processes.environments_for(self.devices[:pieces])
            invitation = Invitation.to(self._variables, self.devices[0]) if len(environments) > 1 else None
            self._crew.call_in(invitation, environments)

    @property
    def checking(self) -> str:
        return ", ".join(sorted(self._crew.checks - {""}))

    def _processes_repay(self) -> bool:
        size = self._variables.plan.size
        sooner = _SOONER_WITH_IDLE_CORES if self.threads > _THREADS_THAT_GAIN else 1
        is_large = size * sooner >= _LARGE or (size >= _LARGE_IF_KEPT and processes.are_any_kept())
        is_long = (time.monotonic() - self._compiled_at) * sooner >= _LONG
        tasks_wait = len(self._unfinished) > min(self.threads, _THREADS_THAT_GAIN)
        return is_large or (is_long and tasks_wait)

    def _do(self, task: Task) -> Summary:
        with contextlib.suppress(Lost), self._crew.member(prefer_thread=len(self._unfinished) <= 1) as member:
            return self._done_by(member, task)
        with self._crew.member(only_thread=True) as member:
            return self._done_by(member, task)

    def _done_by(self, member: Context | WorkerProcess, task: Task) -> Summary:
        if isinstance(member, WorkerProcess):
            return member.do(task, self._variables.files)
        with helped_by(self._map_with_idle_cores):
            return task.run(member)

    def _map_with_idle_cores(self, call: Callable[[Item], Result], items: Sequence[Item]) -> Iterable[Result]:
        has_idle_core = self._has_gpu or self._crew.busy < self.threads
        return self._helpers.map(call, items) if has_idle_core else map(call, items)


def _thread_count(devices: list[jax.Device], workers: object) -> int:
    if workers is None:
        return max(len(devices), cores())
    count = whole("workers", workers, 1)
    if count > _MOST_WORKERS:
        raise InputError(f"workers must be at most {_MOST_WORKERS}, not {workers}. Leave it out to use every core.")
    return count


def _wait_briefly_for(threads: list[threading.Thread]) -> None:
    deadline = time.monotonic() + _PATIENCE
    for thread in threads:
        thread.join(timeout=max(deadline - time.monotonic(), 0.0))
