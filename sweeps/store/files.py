"""Where a store's files are kept: in a folder, at a URL or in memory. A file appears whole or not at all."""

import contextlib
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from basinscope.models.errors import InputError

WORK = "_work"
DRAFT = "draft-"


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

    @abstractmethod
    def for_zarr(self) -> Any: ...

    def is_file(self) -> bool:
        return False

    def free_bytes(self) -> float:
        return float("inf")


class Folder(Files):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name, self.root = os.fspath(path), Path(path).expanduser().resolve()

    def read(self, key: str) -> bytes | None:
        try:
            with open(f"{self.root}/{key}", "rb", buffering=0) as file:
                return file.readall()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, key: str, data: bytes) -> None:
        draft, target = f"{self.root}/{WORK}/{DRAFT}{uuid.uuid4().hex}", f"{self.root}/{key}"
        try:
            with open(draft, "wb") as file:
                file.write(data)
            try:
                os.replace(draft, target)
            except FileNotFoundError:
                os.makedirs(os.path.dirname(target), exist_ok=True)
                os.replace(draft, target)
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
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def for_zarr(self) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self.root, read_only=True)

    def is_file(self) -> bool:
        return self.root.is_file()

    def free_bytes(self) -> float:
        return shutil.disk_usage(next(path for path in (self.root, *self.root.parents) if path.exists())).free


class Remote(Files):
    def __init__(self, url: str, filesystem: Any, root: str) -> None:
        self.name, self.filesystem, self.root = url, filesystem, root.rstrip("/")

    def read(self, key: str) -> bytes | None:
        try:
            return bytes(self.filesystem.cat_file(f"{self.root}/{key}"))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, key: str, data: bytes) -> None:
        target, draft = f"{self.root}/{key}", f"{self.root}/{WORK}/{DRAFT}{uuid.uuid4().hex}"
        if self.filesystem.async_impl:  # object stores: they have no folders, and a put is atomic
            self.filesystem.pipe_file(target, data)
            return
        for path in (draft, target):
            self.filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
        self.filesystem.pipe_file(draft, data)
        self.filesystem.mv(draft, target)

    def names(self, folder: str = "") -> list[str]:
        self.filesystem.invalidate_cache()
        try:
            paths = self.filesystem.ls(f"{self.root}/{folder}".rstrip("/"), detail=False)
        except FileNotFoundError:
            return []
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    def remove(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.filesystem.rm(f"{self.root}/{key}", recursive=True)

    def for_zarr(self) -> Any:
        return self.name

    def is_file(self) -> bool:
        return bool(self.filesystem.isfile(self.root))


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

    def for_zarr(self) -> Any:
        from zarr.buffer.cpu import Buffer
        from zarr.storage import MemoryStore

        return MemoryStore({key: Buffer.from_bytes(data) for key, data in self.content.items()}, read_only=True)


def files_at(store: Any) -> Files:
    """The files at a path or an fsspec URL."""
    path = os.fspath(store) if isinstance(store, str | os.PathLike) else None
    if not isinstance(path, str) or not path.strip() or "\0" in path:
        raise InputError(f"A store is a path or a URL, such as 'map.zarr', not {store!r}.")
    if "://" not in path:
        return Folder(path)
    import fsspec
    from fsspec.implementations.local import LocalFileSystem

    try:
        filesystem, root = fsspec.url_to_fs(path)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot use the URL {path!r}: {error}") from error
    return Folder(root) if isinstance(filesystem, LocalFileSystem) else Remote(path, filesystem, root)
