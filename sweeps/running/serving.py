"""A worker process: it does the tasks that come through its standard input, until that closes or stays silent.

Any error ends it. The run then does the task itself, and so raises the error with its own traceback.
"""

import os
import pickle
import queue
import sys
import threading
import time
import warnings
from typing import Any, NoReturn

import jax

from basinscope.analysis.compilation import keys
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.running.messages import Answer, Begin, Checking, Done, FileRequest, Warned, fingerprint, send
from basinscope.sweeps.running.tasks import Context, Task
from basinscope.sweeps.store.files import Files, Folder
from basinscope.sweeps.store.variables import Variables

_LONGEST_IDLE = 300  # seconds, after which its memory is worth more than a quick start of the next sweep
_TELL_EVERY = 1.0  # seconds, what is being checked


class _Server:
    def __init__(self, answers: int) -> None:
        self._answers = os.fdopen(answers, "wb")
        self._sending = threading.Lock()
        self._received: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._context: Context | None = None

    def serve(self) -> NoReturn:
        threading.Thread(target=self._listen, daemon=True).start()
        threading.Thread(target=self._tell_what_is_checked, daemon=True).start()
        while True:  # until the process is ended, or `get` raises
            message = self._received.get(timeout=_LONGEST_IDLE)
            self._send(self._begin(message) if isinstance(message, Begin) else self._do(message))

    def ask(self, request: FileRequest) -> Any:
        self._send(request)
        return self._received.get().value

    def _begin(self, sweep: Begin) -> Answer:
        os.chdir(sweep.directory)
        sys.path[:] = sweep.import_path
        for name, value in sweep.settings.items():
            if jax.config.values.get(name, value) != value:
                jax.config.update(name, value)
        plan: Plan = pickle.loads(sweep.packed_plan)
        files = _Relayed(self) if sweep.folder is None else Folder(sweep.folder)
        device = jax.local_devices(backend="gpu" if sweep.on_gpu else "cpu")[0]
        self._context = Context(Variables(files, plan), device, threading.Event())
        return Answer(fingerprint(plan.model, device))

    def _do(self, task: Task) -> Done:
        assert self._context is not None  # a sweep begins before its tasks come
        with warnings.catch_warnings(record=True) as caught:
            summary = task.run(self._context)
        warned = [Warned(text=str(warning.message), category=warning.category) for warning in caught]
        return Done(summary=summary, warnings=warned)

    def _send(self, message: object) -> None:
        with self._sending:
            send(self._answers, message)

    def _listen(self) -> NoReturn:
        """On a thread of its own, so that the process ends at once if the run is killed, even during a task."""
        try:
            while True:
                self._received.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    def _tell_what_is_checked(self) -> NoReturn:
        while True:
            time.sleep(_TELL_EVERY)
            if self._context is not None and self._context.oversight.checking:
                self._send(Checking(self._context.oversight.checking))


class _Relayed(Files):
    """A store that only the run can reach, such as one in its memory."""

    name = "the run's store"

    def __init__(self, server: _Server) -> None:
        self._server = server

    def read(self, key: str) -> bytes | None:
        return self._server.ask(FileRequest(method="read", arguments=(key,)))

    def write(self, key: str, data: bytes) -> None:
        self._server.ask(FileRequest(method="write", arguments=(key, data)))

    def names(self, folder: str = "") -> list[str]:
        return self._server.ask(FileRequest(method="names", arguments=(folder,)))

    def remove(self, key: str) -> None:
        self._server.ask(FileRequest(method="remove", arguments=(key,)))


def call_kernels_directly() -> None:
    """Before JAX's first use. Handing a call to one of its threads takes 0.1 ms, in which a worker could do nothing."""
    jax.config.update(keys.DISPATCH_SETTING, False)


def serve(answers: int) -> NoReturn:
    """`answers` is the descriptor of the pipe to the run."""
    call_kernels_directly()
    try:
        _Server(answers).serve()
    finally:
        os._exit(0)  # no thread is waited for
