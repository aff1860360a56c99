"""One run at a time on a store. The claim of a run that has died blocks nobody for long.

A claim is a file that only one run can create, and that it renews like a lease. In a folder it also takes a file lock,
which tells at once when a run on the same machine has died. A lock says nothing of other machines: on NFS mounted with
`nolock`, each machine grants its own.
"""

import contextlib
import errno
import hashlib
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
from basinscope.sweeps.store.files import CLAIM, WORK, Files, Folder

LOCK = f"{WORK}/lock"
LEASE = 60.0  # seconds for which a claim lasts without renewal
_WRITING = 0.2  # seconds to wait on a claim that is still empty: its run may be about to fill it
_ENOTSUPP = 524  # Linux's own code, which leaks from some network file systems
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, _ENOTSUPP)


@contextlib.contextmanager
def claimed(files: Files) -> Iterator[str]:
    """Hold the store, and yield the token by which workers know that this run still holds it."""
    token = uuid.uuid4().hex
    with contextlib.ExitStack() as stack:
        locked = isinstance(files, Folder) and _lock(files, stack)
        _take(files, token, locked)
        stack.callback(_release, files, token)
        ended = threading.Event()
        renewer = threading.Thread(target=_renew, args=(files, token, locked, ended), daemon=True)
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
        stack.enter_context(filelock.FileLock(files.root / LOCK, timeout=0, **options))
    except filelock.Timeout:
        # Older releases of filelock report a file system without locks in this way too. The claim decides.
        if (other := _holder(files)).get("locked"):
            raise _in_use(files, other) from None
        return False
    except NotImplementedError:
        return False
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True


def _take(files: Files, token: str, locked: bool) -> None:
    """Create the claim. To follow a dead run, create a file named after its claim, so that only one run follows it."""
    key = CLAIM
    while not files.create(key, _signed(token, locked)):
        if not (other := _holder(files, key)):
            time.sleep(_WRITING)
            other = _holder(files, key)
        if other.get("token") == token:  # the put landed, but its answer was lost, and so it was refused when repeated
            break
        if other and _alive(other, locked):
            raise _in_use(files, other, f" If that run has died, its claim lapses within {LEASE:.0f} s.")
        key = f"{CLAIM}-{hashlib.sha256((key + str(other.get('token'))).encode()).hexdigest()[:32]}"
    if key != CLAIM:
        files.write(CLAIM, _signed(token, locked))
    if (other := _holder(files)).get("token") != token:  # a server may ignore the condition on a put
        raise _in_use(files, other)


def _holder(files: Files, key: str = CLAIM) -> dict[str, Any]:
    try:
        claim = json.loads(files.read(key) or b"{}")
        return {name: claim[name] for name in ("token", "host", "pid", "time", "locked")}
    except (ValueError, TypeError, KeyError):
        return {}


def _signed(token: str, locked: bool) -> bytes:
    claim = {"token": token, "host": socket.gethostname(), "pid": os.getpid(), "time": time.time(), "locked": locked}
    return json.dumps(claim).encode()


def _renew(files: Files, token: str, locked: bool, ended: threading.Event) -> None:
    while not ended.wait(LEASE / 6):
        with contextlib.suppress(Exception):  # each client has its own errors, and the next renewal may succeed
            if not holds(files, token):
                return
            files.write(CLAIM, _signed(token, locked))


def _release(files: Files, token: str) -> None:
    with contextlib.suppress(OSError):
        if holds(files, token):
            for name in files.names(WORK):
                if f"{WORK}/{name}".startswith(f"{CLAIM}-"):
                    files.remove(f"{WORK}/{name}")
            files.remove(CLAIM)


def _alive(claim: dict[str, Any], locked: bool) -> bool:
    """Whether the run that signed `claim` may still be going. `locked` says that this run has the folder's lock."""
    if claim["host"] == socket.gethostname():
        if locked and claim["locked"]:
            return False
        if os.name == "posix":
            try:
                os.kill(claim["pid"], 0)  # signal 0 only asks whether the process exists
            except ProcessLookupError:
                return False
            except PermissionError:
                pass
    return bool(time.time() - claim["time"] < LEASE)


def _in_use(files: Files, other: dict[str, Any], more: str = "") -> InputError:
    who = f" (process {other['pid']} on {other['host']})" if other else ""
    return InputError(f"{files.name!r} is in use by another run{who}. Wait for it, or choose another store.{more}")
