"""The folder in which compiled code waits for the next process. Losing any of it costs only time.

Each entry is one file: a checksum, and then the content. It is written under another name and renamed, so processes
need no lock to share it. Reading an entry marks it as used, and writing one drops those used longest ago if the
folder is too large. A damaged entry counts as missing, and a disk that refuses is not an error.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

_SUFFIX = ".kernel"
_MOST_BYTES = 2**29  # room for a few hundred models
_NO = ("", "0", "off", "false", "no")
_CHECKSUM_BYTES = 32
_LONGEST_WAIT = 120  # seconds, for a process that may have been suspended


def folder() -> Path | None:
    """The cache's folder, made if need be. None if the cache is turned off, or has no safe place."""
    if _is_turned_off():
        return None
    try:
        path = _chosen_path()
        path.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):  # no home, or a read-only one
        return None
    # What is read here is run, so it must not come from another user.
    return None if _is_open_to_others(status) else path


def read(key: str) -> bytes | None:
    """What was written under `key`; None if it is missing or damaged."""
    place = folder()
    if place is None:
        return None
    path = place / (key + _SUFFIX)
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # marks it as lately used
    content = entry[_CHECKSUM_BYTES:]
    return content if entry.startswith(_checksum(key, content)) else None


def write(key: str, content: bytes) -> None:
    """Keep `content` if the disk allows. Another process sees all of it or none."""
    place = folder()
    if place is None:
        return
    with contextlib.suppress(OSError):
        # A draft has the suffix of an entry, so that if it is left behind, it is dropped in its turn.
        handle, draft = tempfile.mkstemp(prefix="draft-", suffix=_SUFFIX, dir=place)
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(key, content) + content)
        os.replace(draft, place / (key + _SUFFIX))
        _drop_least_used(place)


@contextlib.contextmanager
def one_at_a_time(key: str) -> Iterator[None]:
    """Wait while another process makes the entry `key`. That only saves work, so any trouble ends the wait."""
    place = folder()
    with contextlib.ExitStack() as stack:
        if place is not None:
            path = place / f"{key}.lock"
            with contextlib.suppress(OSError, NotImplementedError):  # a timeout is an `OSError` too
                stack.enter_context(filelock.FileLock(path, timeout=_LONGEST_WAIT))
                stack.callback(_remove, path)
        yield


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def remembered(name: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, kept under `name`, which must hold all that it depends on."""
    key = hashlib.sha256(name.encode()).hexdigest()
    content = read(key)
    if content is None:
        content = make()
        write(key, content)
    return content


def _is_turned_off() -> bool:
    """Our own variable decides. Without it, JAX's switch does."""
    of_jax = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "true")
    return os.environ.get("BASINSCOPE_CACHE", of_jax).lower() in _NO


def _chosen_path() -> Path:
    own = os.environ.get("BASINSCOPE_CACHE")
    if own:
        return Path(own).expanduser()
    of_jax = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if of_jax and "://" not in of_jax:
        return Path(of_jax)
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(caches, "basinscope", "jax")


def _is_open_to_others(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows
        return False
    return status.st_uid != os.getuid() or bool(status.st_mode & stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _drop_least_used(place: Path) -> None:
    """Another process may be doing the same, so any entry may vanish meanwhile."""
    statuses = {}
    with os.scandir(place) as entries:
        for entry in entries:
            if entry.name.endswith(_SUFFIX):
                with contextlib.suppress(FileNotFoundError):
                    statuses[entry.path] = entry.stat()

    latest_first = sorted(statuses, key=lambda path: -statuses[path].st_mtime)
    total_bytes = 0
    for path in latest_first:
        total_bytes += statuses[path].st_size
        if total_bytes > _MOST_BYTES:
            Path(path).unlink(missing_ok=True)
