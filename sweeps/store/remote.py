"""A store's files at an fsspec URL.

fsspec's `rm`, `mv`, `copy` and `cat` take a path for a pattern, so that "run[1].zarr" means "run1.zarr". Only calls
that take one path as it stands are used here.
"""

import contextlib
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import fsspec

from basinscope.models.errors import InputError
from basinscope.sweeps.store.files import DRAFT, WORK, Files

_REQUESTS = 16  # at once: an object store is slow to answer each, but answers many side by side


class Remote(Files):
    def __init__(self, url: str, filesystem: Any, root: str) -> None:
        self.name, self.filesystem, self.root = url, filesystem, root.rstrip("/")

    def read(self, key: str) -> bytes | None:
        self.filesystem.invalidate_cache()  # another process may have written since a listing was cached
        try:
            return bytes(self.filesystem.cat_file(f"{self.root}/{key}"))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, key: str, data: bytes) -> None:
        # On an object store a put is atomic. Elsewhere a draft helps only if there is a true rename: fsspec's own
        # `mv` is a copy.
        if self.filesystem.async_impl or type(self.filesystem).mv is fsspec.AbstractFileSystem.mv:
            self.filesystem.pipe_file(self._ready(key), data)
            return
        draft = self._ready(f"{WORK}/{DRAFT}{uuid.uuid4().hex}")
        self.filesystem.pipe_file(draft, data)
        self.filesystem.mv(draft, self._ready(key))

    def create(self, key: str, data: bytes) -> bool:
        if self.read(key) is not None:
            return False
        try:
            self.filesystem.pipe_file(self._ready(key), data, mode="create")  # a conditional put, where there is one
        except FileNotFoundError as error:
            raise InputError(f"Cannot write {self.name!r}: {error}. Check the URL, and make its bucket.") from error
        except (OSError, NotImplementedError, TypeError):  # another writer won, or the server knows no conditions
            return super().create(key, data)
        return True

    def _ready(self, key: str) -> str:
        """A file's path, with its folder made. Object stores have no folders."""
        path = f"{self.root}/{key}"
        if not self.filesystem.async_impl:
            self.filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
        return path

    def names(self, folder: str = "") -> list[str]:
        self.filesystem.invalidate_cache()
        try:
            paths = self.filesystem.ls(f"{self.root}/{folder}".rstrip("/"), detail=False)
        except FileNotFoundError:
            return []
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    def sizes(self) -> dict[str, int] | None:
        if self.root.startswith(("http://", "https://")):
            return None
        self.filesystem.invalidate_cache()
        try:
            found = self.filesystem.find(self.root, detail=True)
        except PermissionError:  # a public bucket may allow reading, but no listing
            return None
        return {path.removeprefix(self.root).lstrip("/"): about["size"] for path, about in found.items()}

    def remove(self, key: str) -> None:
        top, has_folders = f"{self.root}/{key}", not self.filesystem.async_impl
        self.filesystem.invalidate_cache()
        with contextlib.suppress(FileNotFoundError):
            found = self.filesystem.find(top, withdirs=has_folders, detail=True)
            folders = [path for path, about in found.items() if has_folders and about.get("type") == "directory"]
            self.each(self._remove_file, found.keys() - set(folders))
            for folder in sorted(folders, reverse=True):
                with contextlib.suppress(FileNotFoundError):
                    self.filesystem.rmdir(folder)

    def _remove_file(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.filesystem.rm_file(path)

    def each(self, function: Callable[[str], Any], keys: Iterable[str]) -> list[Any]:
        if not self.filesystem.async_impl:
            return super().each(function, keys)
        with ThreadPoolExecutor(_REQUESTS) as pool:
            return list(pool.map(function, keys))

    def is_file(self) -> bool:
        return bool(self.filesystem.isfile(self.root))
