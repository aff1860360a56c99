"""Who does the tasks: the interface, and threads on this machine's devices.

The policy of `Threads`:

- There is one thread for each CPU core, or for each other device. Compiled loops release the interpreter's lock.
- A light task is done at once by the caller's thread.
- On a CPU, while some thread has no task, the others may spread their calls of compiled code over helper threads. So a
  sweep of one piece, and the last pieces of any sweep, use all the cores. The calls and their results stay the same.
"""

import contextlib
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax

from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.cores import cores
from basinscope.analysis.integration.helping import Item, Result, helped_by
from basinscope.models.errors import InputError, unknown_name
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.planning.starts import whole
from basinscope.sweeps.running.tasks import Context, Task
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.variables import Variables

_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")
_MOST_WORKERS = 1024
_PATIENCE = 3.0  # seconds for a stopped task to end. One that is compiling takes longer, but will write nothing.


class Workers(ABC):
    """`submit` and `again` may be called only within `working`, and only by the thread that entered it."""

    platform: str

    @property
    @abstractmethod
    def threads(self) -> int:
        """How many tasks can run at once."""

    @abstractmethod
    def words(self, plan: Plan) -> str:
        """Who they are, for the user."""

    @abstractmethod
    def working(self, variables: Variables, token: str) -> contextlib.AbstractContextManager[None]:
        """While this lasts, tasks write to `variables` under the claim `token`. Then those that remain are stopped."""

    @abstractmethod
    def submit(self, task: Task, light: bool = False) -> "Future[Summary]":
        """Begin a task. A `light` one should not wait behind the others."""

    @property
    def checking(self) -> str:
        """What the running tasks are checking, in words, as far as that is known."""
        return ""

    def again(self, task: Task, error: BaseException) -> "Future[Summary] | None":
        """Begin a task anew if it ended in `error` through no fault of its own."""
        return None


class Threads(Workers):
    """`device` and `workers` are as the user gave them to `sweep`, and are checked here."""

    def __init__(self, device: object, workers: object) -> None:
        devices = devices_for(device)
        self.platform = devices[0].platform
        count = _thread_count(devices, workers)
        self.devices = [devices[thread % len(devices)] for thread in range(count)]

    @property
    def threads(self) -> int:
        return len(self.devices)

    def words(self, plan: Plan) -> str:
        noun = "threads" if self.threads > 1 else "thread"
        names = dict.fromkeys(f"{device.platform}:{device.id}" for device in self.devices)
        lanes = Engine(plan.model, plan.settings, device=self.devices[0]).lanes
        return f"{self.threads} {noun} on {', '.join(names)}, with {lanes} lanes each"

    @contextlib.contextmanager
    def working(self, variables: Variables, token: str) -> Iterator[None]:
        stop = threading.Event()
        # There is a context for each thread, and a task borrows one. So they also tell whether any thread is idle.
        self._idle_contexts: queue.SimpleQueue[Context] = queue.SimpleQueue()
        self._contexts = [Context(variables, device, stop) for device in self.devices]
        for context in self._contexts:
            self._idle_contexts.put(context)
        self._callers_context = Context(variables, self.devices[0], stop)

        started: list[threading.Thread] = []
        self._pool = ThreadPoolExecutor(
            max_workers=self.threads,
            thread_name_prefix="basinscope",
            initializer=lambda: started.append(threading.current_thread()),
        )
        self._helpers = ThreadPoolExecutor(max_workers=self.threads, thread_name_prefix="basinscope-help")
        try:
            yield
        finally:
            stop.set()
            self._helpers.shutdown(wait=False)
            self._pool.shutdown(wait=False, cancel_futures=True)
            _wait_briefly_for(started)

    def submit(self, task: Task, light: bool = False) -> "Future[Summary]":
        if not light:
            return self._pool.submit(self._do, task)
        future: Future[Summary] = Future()
        future.set_result(task.run(self._callers_context))
        return future

    @property
    def checking(self) -> str:
        return ", ".join(sorted({context.oversight.checking for context in self._contexts} - {""}))

    def _do(self, task: Task) -> Summary:
        context = self._idle_contexts.get()
        try:
            with helped_by(self._map_with_idle_cores):
                return task.run(context)
        finally:
            self._idle_contexts.put(context)

    def _map_with_idle_cores(self, call: Callable[[Item], Result], items: Sequence[Item]) -> Iterable[Result]:
        has_idle_core = self.platform == "cpu" and not self._idle_contexts.empty()
        return self._helpers.map(call, items) if has_idle_core else map(call, items)


def devices_for(device: object) -> list[jax.Device]:
    """This process's JAX devices of a platform, or of the default one; or the devices given, checked."""
    if device is None:
        return list(jax.local_devices())
    if isinstance(device, str):
        return _devices_of_platform(device)
    given = list(device) if isinstance(device, list | tuple) else [device]
    devices = [one for one in given if isinstance(one, jax.Device)]
    platforms = {one.platform for one in devices}
    if len(devices) != len(given) or len(platforms) != 1:
        raise InputError(f"device must be 'cpu', 'gpu', or JAX devices of one platform, not {device!r}.")
    return devices


def _devices_of_platform(platform: str) -> list[jax.Device]:
    if platform not in _PLATFORMS:
        raise InputError(unknown_name("device", platform, _PLATFORMS))
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError as error:
        present = ", ".join(sorted({one.platform for one in jax.local_devices()}))
        raise InputError(
            f"JAX finds no {platform.upper()} here, only: {present}. For an NVIDIA GPU, install basinscope with its "
            "'cuda' extra and check the driver. Or leave the device out, to use what there is."
        ) from error


def _thread_count(devices: list[jax.Device], workers: object) -> int:
    if workers is None:
        return max(len(devices), cores()) if devices[0].platform == "cpu" else len(devices)
    count = whole("workers", workers, 1)
    if count > _MOST_WORKERS:
        raise InputError(f"workers must be at most {_MOST_WORKERS}, not {workers}. Leave it out to use every core.")
    return count


def _wait_briefly_for(threads: list[threading.Thread]) -> None:
    deadline = time.monotonic() + _PATIENCE
    for thread in threads:
        thread.join(timeout=max(deadline - time.monotonic(), 0.0))
