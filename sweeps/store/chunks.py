"""Reading a store through zarr, which sees only metadata that was vetted and chunks that were checked."""

import asyncio
from typing import Any

from zarr.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from basinscope.models.errors import InputError
from basinscope.sweeps.store.arrays import CODECS, GROUP, METADATA, encoded, members, with_members
from basinscope.sweeps.store.contents import Contents, early_fault, root_in

_NUMBERED = ("identity", "regime")  # their numbers change as a run ends


class CheckedStore(MemoryStore):
    """A store as it was when it was opened. A chunk that is no longer so is an error, and never data."""

    def __init__(self, contents: Contents, attrs: dict[str, Any]) -> None:
        self.contents, self.arrays = contents, _vetted(contents)
        self.sealed = set(members(contents.manifest.root)) if contents.manifest else set()
        root = with_members(GROUP | {"attributes": attrs}, self.arrays)
        super().__init__({METADATA: Buffer.from_bytes(encoded(root, allow_nan=True))}, read_only=True)

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        name, _, rest = key.partition("/")
        if name not in self.arrays or rest == METADATA:
            return await super().get(key, prototype, byte_range)
        data = await asyncio.to_thread(self._sealed if name in self.sealed else self._unsealed, name, key)
        return None if data is None else Buffer.from_bytes(data)

    def _sealed(self, name: str, key: str) -> bytes | None:
        manifest = self.contents.manifest
        if manifest is None or key not in manifest.checksums:
            return None
        data = self.contents.files.read(key)
        if fault := manifest.fault(key, data):
            self._root_now()
            raise self.contents.damaged({key: fault})
        return data

    def _unsealed(self, name: str, key: str) -> bytes | None:
        data = self.contents.files.read(key)
        root = self._root_now()  # after the chunk, since overwriting begins with the root
        if name in _NUMBERED and not self.contents.finished:
            then, now = (_legend(arrays.get(name, {})) for arrays in (self.arrays, members(root)))
            if not then or now[: len(then)] != then:
                return None
        compressed = self.arrays[name]["codecs"][-1]["name"] == "zstd"
        if (key in self.contents.required or (data is not None and compressed)) and (fault := early_fault(data)):
            raise self.contents.damaged({key: fault})
        return data

    def _root_now(self) -> dict[str, Any]:
        """The root metadata, which must still describe the sweep that was opened."""
        root, then = root_in(self.contents.files.read(METADATA)), self.contents.attrs
        if not self.contents.finished:
            then.pop("progress", None)
        if root is None or any(root["attributes"].get(name) != value for name, value in then.items() if value == value):
            raise InputError(
                f"{self.contents.files.name!r} was overwritten or removed after this dataset was opened. Open it "
                "again. To keep a dataset while its store is replaced, call its load method first."
            )
        return root


def _legend(array: dict[str, Any]) -> list[str]:
    return list(array.get("attributes", {}).get("legend", ()))


def _vetted(contents: Contents) -> dict[str, Any]:
    """The store's arrays. Some of zarr's codecs run code that comes with the data, so only ours are accepted."""
    arrays = {name: array for name, array in members(contents.root).items() if array.get("node_type") != "group"}
    for name, array in arrays.items():
        codecs = array.get("codecs") if array.get("zarr_format") == 3 else None
        used = [codec.get("name") if isinstance(codec, dict) else codec for codec in codecs or [None]]
        if foreign := [codec for codec in used if codec not in CODECS]:
            raise InputError(
                f"In {contents.files.name!r}, {name!r} has the codec {foreign[0]!r}. basinscope reads only "
                f"{', '.join(CODECS)}, since some codecs run code. If you trust the store, use xarray.open_zarr."
            )
    return {name: array for name, array in arrays.items() if name not in ("", ".", "..") and "/" not in name}
