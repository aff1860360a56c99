"""Who does the tasks: threads on this machine's devices."""

import contextlib
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.cores import cores
from basinscope.analysis.integration.helping import helped_by
from basinscope.models.errors import InputError, unknown_name
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.planning.starts import whole
from basinscope.sweeps.running.blocks import Context, Task
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.variables import Variables

_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")
_MOST_WORKERS = 1024
_PATIENCE = 3.0  # seconds for a stopped task to end. One that is compiling takes longer, but will write nothing.


class Workers(ABC):
    platform: str

    @property
    @abstractmethod
    def threads(self) -> int:
        """How many tasks can run at once."""

    @abstractmethod
    def words(self, plan: Plan) -> str: ...

    @abstractmethod
    def working(self, variables: Variables, token: str) -> contextlib.AbstractContextManager[None]:
        """While this lasts, tasks may be submitted. When it ends, those that remain are stopped."""

    @abstractmethod
    def submit(self, task: Task, light: bool = False) -> "Future[Summary]":
        """Begin a task. A `light` one should not wait behind the others."""

    def again(self, task: Task, error: BaseException) -> "Future[Summary] | None":
        """Begin a task anew if it ended in `error` through no fault of its own."""
        return None


class Threads(Workers):
    """One thread for each CPU core or other device. Compiled loops release the interpreter's lock."""

    def __init__(self, device: Any, workers: Any) -> None:
        devices = devices_for(device)
        self.platform = devices[0].platform
        count = max(len(devices), cores() if self.platform == "cpu" else 0)
        if workers is not None and (count := whole("workers", workers, 1)) > _MOST_WORKERS:
            raise InputError(f"workers must be at most {_MOST_WORKERS}, not {workers}. Leave it out to use every core.")
        self.devices = [devices[i % len(devices)] for i in range(count)]

    @property
    def threads(self) -> int:
        return len(self.devices)

    def words(self, plan: Plan) -> str:
        names = ", ".join(dict.fromkeys(f"{device.platform}:{device.id}" for device in self.devices))
        lanes = Engine(plan.model, plan.settings, self.devices[0]).lanes
        return f"{self.threads} thread{'s' * (self.threads > 1)} on {names}, with {lanes} lanes each"

    @contextlib.contextmanager
    def working(self, variables: Variables, token: str) -> Iterator[None]:
        stop = threading.Event()
        self._idle: queue.SimpleQueue[Context] = queue.SimpleQueue()
        for device in self.devices:
            self._idle.put(Context(variables, device, stop))
        self._context = Context(variables, self.devices[0], stop)  # for light tasks, which the caller's thread does
        threads: list[threading.Thread] = []
        self._pool = ThreadPoolExecutor(self.threads, "basinscope", lambda: threads.append(threading.current_thread()))
        self._helpers = ThreadPoolExecutor(self.threads, "basinscope-help")
        try:
            yield
        finally:
            stop.set()
            self._helpers.shutdown(wait=False)
            self._pool.shutdown(wait=False, cancel_futures=True)
            deadline = time.monotonic() + _PATIENCE
            for thread in threads:
                thread.join(max(deadline - time.monotonic(), 0.0))

    def submit(self, task: Task, light: bool = False) -> "Future[Summary]":
        if not light:
            return self._pool.submit(self._do, task)
        future: Future[Summary] = Future()
        future.set_result(task.run(self._context))
        return future

    def _do(self, task: Task) -> Summary:
        context = self._idle.get()
        try:
            with helped_by(self._with_idle_cores):
                return task.run(context)
        finally:
            self._idle.put(context)

    def _with_idle_cores(self, call: Callable[[Any], Any], items: Sequence[Any]) -> Iterable[Any]:
        return (self._helpers.map if self.platform == "cpu" and not self._idle.empty() else map)(call, items)


def devices_for(device: Any) -> list[Any]:
    """This process's JAX devices of a platform, or of the default one; or the devices given, checked."""
    if device is None:
        return list(jax.local_devices())
    if not isinstance(device, str):
        devices = list(device) if isinstance(device, list | tuple) else [device]
        if not all(isinstance(one, jax.Device) for one in devices) or len({one.platform for one in devices}) != 1:
            raise InputError(f"device must be 'cpu', 'gpu', or JAX devices of one platform, not {device!r}.")
        return devices
    if device not in _PLATFORMS:
        raise InputError(unknown_name("device", device, _PLATFORMS))
    try:
        return list(jax.local_devices(backend=device))
    except RuntimeError as error:
        present = ", ".join(sorted({one.platform for one in jax.local_devices()}))
        raise InputError(
            f"JAX finds no {device.upper()} here, only: {present}. For an NVIDIA GPU, install basinscope with its "
            "'cuda' extra and check the driver. Or leave the device out, to use what there is."
        ) from error
