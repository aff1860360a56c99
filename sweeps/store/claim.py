"""One run at a time on a store. The claim of a run that has died blocks nobody."""

import contextlib
import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import filelock

from basinscope.models.errors import InputError
from basinscope.sweeps.store.files import WORK, Files, Folder

LOCK, CLAIM = "lock", "claim"
LEASE = 60.0  # seconds for which a claim lasts without renewal, where there are no file locks


@contextlib.contextmanager
def claimed(files: Files) -> Iterator[str]:
    """Hold the store, and yield the token by which workers know that this run still holds it.

    A folder is held by a file lock, which ends with its process. Elsewhere the claim is a lease that is renewed.
    """
    token = uuid.uuid4().hex
    with contextlib.ExitStack() as stack:
        locked = isinstance(files, Folder) and _lock(files, stack)
        other = _holder(files)
        if other and not (locked and other["locked"]) and _alive(other):
            raise _in_use(files, f" If that run has died, its claim lapses within {LEASE:.0f} s.")
        _sign(files, token, locked)
        stack.callback(_release, files, token)
        if not locked:
            ended = threading.Event()
            renewer = threading.Thread(target=_renew, args=(files, token, ended), daemon=True)
            renewer.start()
            stack.callback(renewer.join)
            stack.callback(ended.set)
        yield token


def holds(files: Files, token: str) -> bool:
    return _holder(files).get("token") == token


def _lock(files: Folder, stack: contextlib.ExitStack) -> bool:
    """Lock a folder until `stack` closes. False on a file system without locks."""
    (files.root / WORK).mkdir(parents=True, exist_ok=True)
    # Left to itself, filelock would fall back to a lock that outlives a killed process.
    options: dict[str, Any] = {"fallback_to_soft": False} if hasattr(filelock.FileLock, "fallback_to_soft") else {}
    try:
        stack.enter_context(filelock.FileLock(files.root / WORK / LOCK, timeout=0, **options))
    except filelock.Timeout:
        raise _in_use(files) from None
    except NotImplementedError:
        return False
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        return False
    return True


def _holder(files: Files) -> dict[str, Any]:
    try:
        return dict(json.loads(files.read(f"{WORK}/{CLAIM}") or b"{}"))
    except ValueError:
        return {}


def _sign(files: Files, token: str, locked: bool) -> None:
    claim = {"token": token, "host": socket.gethostname(), "pid": os.getpid(), "time": time.time(), "locked": locked}
    files.write(f"{WORK}/{CLAIM}", json.dumps(claim).encode())


def _renew(files: Files, token: str, ended: threading.Event) -> None:
    while not ended.wait(LEASE / 6):
        with contextlib.suppress(OSError):  # the next renewal may succeed
            if not holds(files, token):
                return
            _sign(files, token, False)


def _release(files: Files, token: str) -> None:
    with contextlib.suppress(OSError):
        if holds(files, token):
            files.remove(f"{WORK}/{CLAIM}")


def _alive(claim: dict[str, Any]) -> bool:
    if claim["host"] == socket.gethostname() and os.name == "posix":
        try:
            os.kill(claim["pid"], 0)  # signal 0 only asks whether the process exists
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
    return bool(time.time() - claim["time"] < LEASE)


def _in_use(files: Files, more: str = "") -> InputError:
    other = _holder(files)
    who = f" (process {other['pid']} on {other['host']})" if other else ""
    return InputError(f"{files.name!r} is in use by another run{who}. Wait for it, or choose another store.{more}")
