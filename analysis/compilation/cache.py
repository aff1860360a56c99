"""The folder in which compiled code waits for the next process. Losing any of it costs only time."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

_SUFFIX = ".kernel"
_MOST_BYTES = 2**29  # room for a few hundred models
_NO = ("", "0", "off", "false", "no")
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """The cache's folder, made if need be. None if the cache is turned off, or has no safe place."""
    chosen, of_jax = os.environ.get("BASINSCOPE_CACHE"), os.environ.get("JAX_COMPILATION_CACHE_DIR")
    switch = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "true") if chosen is None else chosen
    if switch.lower() in _NO:
        return None
    try:
        if chosen:
            path = Path(chosen).expanduser()
        elif of_jax and "://" not in of_jax:
            path = Path(of_jax)
        else:
            home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
            path = Path(home, "basinscope", "jax")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):  # no home, or a read-only one
        return None
    # What is read here is run, so it must not come from another user.
    foreign = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o002)
    return None if foreign else path


def read(key: str) -> bytes | None:
    """What was written under `key`; None if it is missing or damaged."""
    if (place := folder()) is None:
        return None
    path = place / (key + _SUFFIX)
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # marks it as lately used
    checksum, content = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
    return content if checksum == _checksum(key, content) else None


def write(key: str, content: bytes) -> None:
    """Keep `content` if the disk allows. Another process sees all of it or none."""
    if (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", place)  # if left behind, it is dropped in its turn
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(key, content) + content)
        os.replace(draft, place / (key + _SUFFIX))
        _drop_least_used(place)


def remembered(name: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, kept under `name`, which must hold all that it depends on."""
    key = hashlib.sha256(name.encode()).hexdigest()
    if (content := read(key)) is None:
        write(key, content := make())
    return content


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _drop_least_used(place: Path) -> None:
    entries = [(entry.stat(), entry.path) for entry in os.scandir(place) if entry.name.endswith(_SUFFIX)]
    kept = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        kept += status.st_size
        if kept > _MOST_BYTES:
            os.remove(path)
