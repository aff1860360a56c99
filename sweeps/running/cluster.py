"""Doing the tasks on a Dask cluster. Each worker writes its own chunks, and Dask redoes those of a lost worker.

What all tasks need, the model above all, goes to the workers once, as a *parcel*. Dask cannot stop a task that has
begun, so a task stops itself when it sees that its run no longer holds the store.

Dask gives a task up once more than three workers have died under it. Where machines are taken away at any time that can
be chance, so such a task is sent again. One that is given up every time is probably what kills them.
"""

import contextlib
import functools
import itertools
import os
import pickle
import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future
from typing import TYPE_CHECKING, NamedTuple

from basinscope.models.errors import InputError
from basinscope.models.packing import packed
from basinscope.models.precision import in_float64
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.running.tasks import Context, Task
from basinscope.sweeps.running.workers import Workers, devices_for
from basinscope.sweeps.store.claim import holds
from basinscope.sweeps.store.files import Files
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.variables import Variables

if TYPE_CHECKING:
    from distributed import Client

_LOOK_EVERY = 2.0  # seconds, at the size of the cluster and at the claim
_REPEATS = 2  # of a task that Dask has given up


class _Parcel(NamedTuple):
    variables: Variables
    token: str  # the run's claim on the store
    device: str | None  # a platform, as the user named it


# In the user's process.


@contextlib.contextmanager
def cluster_at(client: object, device: object) -> Iterator["Cluster"]:
    """The cluster of a client or of a scheduler's address. A client that is made here is closed here."""
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise InputError("A cluster needs Dask. Install basinscope with its 'dask' extra.") from error
    if device is not None and not isinstance(device, str):
        raise InputError("On a cluster, name the device's platform, 'cpu' or 'gpu': each worker picks its own devices.")
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler answers at {client!r}: {error}. Check the address.") from error
        if not isinstance(client, Client) or client.asynchronous or client.status != "running":
            raise InputError(
                f"client must be a running dask.distributed.Client or a scheduler's address, not {client!r}."
            )
        try:
            yield Cluster(client, device)
        except KilledWorker as error:
            raise InputError(
                f"Dask workers keep dying on one piece of this sweep, last at {error.last_worker.address}. Most often "
                "they run out of memory: see their logs, and give each more memory or fewer threads. What was "
                "finished is kept in the store, if you gave one, and the same sweep resumes it."
            ) from error


class Cluster(Workers):
    def __init__(self, client: "Client", device: str | None) -> None:
        self._client = client
        self._device = device
        self.platform = client.submit(_platform, device, pure=False).result()  # waits for the first worker
        self._threads = 0
        self._counted_at = -_LOOK_EVERY

    @property
    def threads(self) -> int:
        """At least one, so that a task waits for the next worker when all are gone."""
        if time.monotonic() - self._counted_at >= _LOOK_EVERY:
            self._threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
        return max(self._threads, 1)

    def suited(self, plan: Plan) -> Plan:
        return plan if self.platform == "cpu" else plan.for_gpu()

    def words(self, plan: Plan) -> str:
        return f"{self.threads} threads on {len(self._client.nthreads())} Dask workers ({self.platform})"

    @contextlib.contextmanager
    def working(self, variables: Variables, token: str) -> Iterator[None]:
        self._packed_parcel = _packed(_Parcel(variables=variables, token=token, device=self._device))
        self._times_given_up: Counter[bytes] = Counter()  # by pickled task
        self._send_parcel()
        self._executor = self._client.get_executor(pure=False)
        try:
            yield
        finally:
            self._executor.shutdown(wait=False)
            del self._sent_parcel  # which lets the workers forget it

    def submit(self, task: Task, light: bool = False) -> "Future[Summary]":
        # Pickled here, or Dask would search the arguments for its own keys.
        return self._executor.submit(_do, self._sent_parcel, pickle.dumps(task), priority=int(light))

    def again(self, task: Task, error: BaseException) -> "Future[Summary] | None":
        from distributed import KilledWorker

        if not isinstance(error, KilledWorker):
            return None
        pickled = pickle.dumps(task)
        if self._times_given_up[pickled] >= _REPEATS:
            return None
        self._times_given_up[pickled] += 1
        if self._sent_parcel.status == "error":  # it is a task too, and may be the one that was given up
            self._send_parcel()
        return self.submit(task)

    def _send_parcel(self) -> None:
        # The result of a task, and not scattered data, which Dask could not make again if its workers were lost.
        self._sent_parcel = self._client.submit(bytes, self._packed_parcel, key=f"basinscope-{uuid.uuid4().hex}")


def _packed(parcel: _Parcel) -> bytes:
    try:
        return packed(parcel)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. Let it use only numbers, arrays and functions."
        ) from error


# In a worker's process.

_tasks_begun = itertools.count()  # by all the threads of this worker, whose devices take the tasks in turn


def _share_the_gpu() -> None:
    """Before JAX first uses a GPU: it would reserve 75% of its memory, and leave too little for a second worker."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _platform(device: str | None) -> str:
    _share_the_gpu()
    return str(devices_for(device)[0].platform)


@functools.lru_cache(maxsize=2)
def _unpacked(packed_parcel: bytes) -> _Parcel:
    """Cached, so that the tasks of a run share one model, and with it the compiled code."""
    _share_the_gpu()
    try:
        return pickle.loads(packed_parcel)
    except (ImportError, InputError) as error:
        missing = error if isinstance(error, ImportError) else error.__cause__  # the field may import as it is traced
        if not isinstance(missing, ImportError):
            raise
        raise InputError(
            f"The model uses a module that a Dask worker cannot import ({missing}). Install it on every worker, or "
            "send it with client.upload_file. Your own .py files go with the model if they are imported at its top."
        ) from error


@in_float64
def _do(packed_parcel: bytes, pickled_task: bytes) -> Summary:
    parcel = _unpacked(packed_parcel)
    task: Task = pickle.loads(pickled_task)
    files = parcel.variables.files
    if not holds(files, parcel.token):
        raise InputError(
            f"A Dask worker cannot see this run's store at {files.name!r}. Give a store that every worker "
            "reaches under the same name: on a shared file system, or at a URL."
        )
    devices = devices_for(parcel.device)
    device = devices[next(_tasks_begun) % len(devices)]
    context = Context(parcel.variables, device, stop=_Unclaimed(files, parcel.token))
    return dict(task.run(context))


class _Unclaimed(threading.Event):
    """An event that counts as set once the run no longer holds its store."""

    def __init__(self, files: Files, token: str) -> None:
        super().__init__()
        self._files = files
        self._token = token
        self._looked_at = time.monotonic()

    def is_set(self) -> bool:
        """Asked before each of the engine's compiled calls, so it looks only now and then."""
        return time.monotonic() - self._looked_at >= _LOOK_EVERY and self.wait(0)

    def wait(self, timeout: float | None = None) -> bool:
        """Asked before a task writes, so it always looks. It never waits."""
        self._looked_at = time.monotonic()
        return not holds(self._files, self._token)
