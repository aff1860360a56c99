"""Worker processes on this machine, as a run sees them. They free a large sweep from the interpreter's lock.

Each is a fresh interpreter that imports basinscope and nothing of the user's script. So, unlike `multiprocessing`, they
need no guard on `__main__`, and work from a notebook. One that is idle when a sweep ends is kept for the next.

Where the sweep has GPUs, each process sees one of them, and shares it with others by turns.

They are only a shortcut. If one cannot start, computes another field, fails or dies, the run does its task itself.
"""

import atexit
import contextlib
import math
import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from basinscope.analysis.compilation import keys
from basinscope.analysis.cores import memory
from basinscope.analysis.integration.devices import is_gpu
from basinscope.models.packing import snapshot
from basinscope.sweeps.running.messages import Answer, Begin, Checking, FileRequest, fingerprint, send
from basinscope.sweeps.running.tasks import Task
from basinscope.sweeps.store.files import Files, Folder
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.variables import Variables

_BYTES_EACH = 2**30  # twice what a process needs, which leaves room for all else
_LEFT_ON_A_GPU = 1 / 3  # of what this process may take, since JAX by default gives it three quarters
_CHECK_LASTS = 2.0  # seconds, for which a process's word of a check holds
# Whatever the model or a library prints must not get into the pipe, so that is moved aside before any import.
_PROGRAM = """
import os, sys
answers = os.dup(1)
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from basinscope.sweeps.running.serving import serve
serve(answers)
"""
_ONE_CORE_EACH = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}

Environment = dict[str, str]


class Lost(Exception):
    """The process is of no more use."""


class Invitation(NamedTuple):
    """To take part in one sweep."""

    begin: Begin
    fingerprint: str

    @staticmethod
    def to(variables: Variables, device: jax.Device) -> "Invitation | None":
        """To work on a device like this one; None if the model cannot be sent."""
        plan = variables.plan
        own = fingerprint(plan.model, device)
        packed_plan = snapshot(plan)
        if own is None or packed_plan is None:
            return None
        files = variables.files
        begin = Begin(
            directory=os.getcwd(),
            import_path=_import_path(),
            settings={name: value for name, value in jax.config.values.items() if keys.may_matter(name)},
            packed_plan=packed_plan,
            folder=str(files.root) if type(files) is Folder else None,
            on_gpu=is_gpu(device),
        )
        return Invitation(begin=begin, fingerprint=own)


class WorkerProcess:
    """Serves one thread at a time, but any may `end` it. Its methods raise `Lost`."""

    def __init__(self, environment: Environment) -> None:
        self.environment = environment
        self._check = Checking("")
        self._check_heard_at = 0.0
        try:
            self._process: Any = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, *_import_path()],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
                start_new_session=True,  # Ctrl-C is for the run, which then ends its processes
            )
        except (OSError, TypeError) as error:  # the latter if Python does not know its own executable
            raise Lost from error

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    @property
    def checking(self) -> str:
        return self._check.words if time.monotonic() - self._check_heard_at < _CHECK_LASTS else ""

    def accept(self, invitation: Invitation) -> None:
        if self._exchange(invitation.begin).value != invitation.fingerprint:
            raise Lost

    def do(self, task: Task, files: Files) -> Summary:
        message = self._exchange(task)
        while isinstance(message, FileRequest):
            message = self._exchange(Answer(getattr(files, message.method)(*message.arguments)))
        self._check = Checking("")
        for warned in message.warnings:
            warnings.warn(warned.text, warned.category, stacklevel=1)
        return message.summary

    def end(self) -> None:
        """Once this returns, it writes nothing more."""
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError, ValueError):
                pipe.close()

    def _exchange(self, message: object) -> Any:
        try:
            send(self._process.stdin, message)
            while isinstance(answer := pickle.load(self._process.stdout), Checking):
                self._check = answer
                self._check_heard_at = time.monotonic()
        except Exception as error:  # a broken pipe, or half a message, may raise anything
            raise Lost from error
        return answer


_kept: list[WorkerProcess] = []  # between sweeps
_keeping = threading.Lock()


def environments_for(devices: Sequence[jax.Device]) -> list[Environment]:
    """One for a process on each of these devices, which may repeat, as far as the memory holds them."""
    environments: list[Environment] = []
    placed: Counter[jax.Device] = Counter()
    for device in devices:
        placed[device] += 1
        fits_the_host = (len(environments) + 1) * _BYTES_EACH <= memory()
        if fits_the_host and placed[device] <= _room_on(device):
            environments.append(dict(os.environ) | _ONE_CORE_EACH | _seeing_only(device))
    return environments


def _room_on(device: jax.Device) -> float:
    """For so many processes. None goes to another maker's GPU, since those are chosen by other variables."""
    if not is_gpu(device):
        return math.inf
    if "cuda" not in device.client.platform_version.lower():
        return 0
    own_limit = (device.memory_stats() or {}).get("bytes_limit", 0)
    return own_limit * _LEFT_ON_A_GPU // _BYTES_EACH


def _seeing_only(device: jax.Device) -> Environment:
    if not is_gpu(device):
        return {"JAX_PLATFORMS": "cpu"}
    place = device.local_hardware_id
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return {
        "CUDA_VISIBLE_DEVICES": visible.split(",")[place] if visible else str(place),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }


def are_any_kept() -> bool:
    return any(process.is_alive for process in _kept.copy())


def kept_or_new(environment: Environment) -> WorkerProcess:
    """A new one takes the place of one that was kept in vain, so that their number does not grow."""
    with _keeping:
        for process in _kept:
            if process.is_alive and process.environment == environment:
                _kept.remove(process)
                return process
        if _kept:
            _kept.pop().end()
    return WorkerProcess(environment)


def keep(process: WorkerProcess) -> None:
    with _keeping:
        _kept.append(process)


@atexit.register
def end_the_kept() -> None:
    while _kept:
        _kept.pop().end()


def _import_path() -> list[str]:
    return [os.fspath(folder) for folder in sys.path]
