"""Where a store's files are kept: in a folder, at a URL or in memory. A file appears whole or not at all."""

import contextlib
import errno
import os
import shutil
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from basinscope.models.errors import InputError

WORK = "_work"
CLAIM = f"{WORK}/claim"
DRAFT = "draft-"
DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
# Seconds for which a file that another program has open is waited for. Only Windows denies access to such a file.
SHARING_PATIENCE = 10.0 if os.name == "nt" else 0.0
_SHARING_PAUSE = 0.02


def patiently(operation: Callable[..., Any], *arguments: Any) -> Any:
    """Do something to a file, trying again while a reader or a virus scanner is in the way."""
    deadline = time.monotonic() + SHARING_PATIENCE
    while True:
        try:
            return operation(*arguments)
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(_SHARING_PAUSE)


class Files(ABC):
    """Files under keys such as "basin/c.0.0". `name` is what messages call the store."""

    name: str

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """A file's content; None if there is no such file."""

    @abstractmethod
    def write(self, key: str, data: bytes) -> None: ...

    @abstractmethod
    def names(self, folder: str = "") -> list[str]:
        """What a folder holds; nothing if there is no such folder."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file or a folder, if it is there."""

    def create(self, key: str, data: bytes) -> bool:
        """Write a file unless it is there. Where the place can see to it, only one of two writers succeeds."""
        if vacant := self.read(key) is None:
            self.write(key, data)
        return vacant

    def sizes(self) -> dict[str, int] | None:
        """The size of each file in the store's folders; None where files cannot be listed."""
        return None

    def each(self, function: Callable[[str], Any], keys: Iterable[str]) -> list[Any]:
        """`function` of each key, side by side where that is quicker."""
        return list(map(function, keys))

    def is_file(self) -> bool:
        return False

    def free_bytes(self) -> float:
        return float("inf")


class Folder(Files):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name, self.root = os.fspath(path), Path(path).expanduser().resolve()

    def read(self, key: str) -> bytes | None:
        try:
            with patiently(open, f"{self.root}/{key}", "rb", 0) as file:
                return bytes(file.readall())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, key: str, data: bytes) -> None:
        draft, target = f"{self.root}/{WORK}/{DRAFT}{uuid.uuid4().hex}", f"{self.root}/{key}"
        try:
            with open(draft, "wb") as file:
                file.write(data)
            try:
                patiently(os.replace, draft, target)
            except FileNotFoundError:
                os.makedirs(os.path.dirname(target), exist_ok=True)
                patiently(os.replace, draft, target)
        except OSError:
            with contextlib.suppress(OSError):
                os.unlink(draft)
            raise

    def names(self, folder: str = "") -> list[str]:
        try:
            return os.listdir(self.root / folder)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def remove(self, key: str) -> None:
        path = self.root / key
        if path.is_dir() and not path.is_symlink():
            patiently(shutil.rmtree, path)
        else:
            patiently(path.unlink, True)

    def create(self, key: str, data: bytes) -> bool:
        try:
            with open(self.root / key, "xb") as file:
                file.write(data)
        except FileExistsError:
            return False
        return True

    def sizes(self) -> dict[str, int]:
        found = {}
        for folder in set(self.names()) - {WORK}:
            with contextlib.suppress(OSError), os.scandir(self.root / folder) as entries:
                found.update({f"{folder}/{entry.name}": entry.stat().st_size for entry in entries})
        return found

    def is_file(self) -> bool:
        return self.root.is_file()

    def free_bytes(self) -> float:
        return shutil.disk_usage(next(path for path in (self.root, *self.root.parents) if path.exists())).free


class Memory(Files):
    name = "the store in memory"

    def __init__(self) -> None:
        self.content: dict[str, bytes] = {}

    def read(self, key: str) -> bytes | None:
        return self.content.get(key)

    def write(self, key: str, data: bytes) -> None:
        self.content[key] = data

    def names(self, folder: str = "") -> list[str]:
        prefix = f"{folder}/".lstrip("/")
        return list(
            {key.removeprefix(prefix).partition("/")[0] for key in list(self.content) if key.startswith(prefix)}
        )

    def remove(self, key: str) -> None:
        if self.content.pop(key, None) is None:
            for inner in [inner for inner in list(self.content) if inner.startswith(f"{key}/")]:
                del self.content[inner]

    def sizes(self) -> dict[str, int]:
        return {key: len(data) for key, data in list(self.content.items())}


class View(Files):
    """The files in a folder of a store, under the claim on the whole."""

    def __init__(self, files: Files, folder: str = "") -> None:
        self.name, self.files, self.prefix = files.name, files, f"{folder}/".lstrip("/")

    def read(self, key: str) -> bytes | None:
        return self.files.read(key if key == CLAIM else self.prefix + key)

    def write(self, key: str, data: bytes) -> None:
        self.files.write(self.prefix + key, data)

    def names(self, folder: str = "") -> list[str]:
        return self.files.names((self.prefix + folder).rstrip("/"))

    def remove(self, key: str) -> None:
        self.files.remove(self.prefix + key)


def files_at(store: Any) -> Files:
    """The files at a path or an fsspec URL."""
    path = os.fspath(store) if isinstance(store, str | os.PathLike) else None
    if not isinstance(path, str) or not path.strip() or "\0" in path:
        raise InputError(f"A store is a path or a URL, such as 'map.zarr', not {store!r}.")
    if "://" not in path:
        return Folder(path)
    import fsspec
    from fsspec.implementations.local import LocalFileSystem

    from basinscope.sweeps.store.remote import Remote

    try:
        filesystem, root = fsspec.url_to_fs(path)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot use the URL {path!r}: {error}") from error
    return Folder(root) if isinstance(filesystem, LocalFileSystem) else Remote(path, filesystem, root)
