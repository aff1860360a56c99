"""Zarr v3 arrays as files.

The zarr library reads our stores, but does not write them: it takes about a millisecond for each array and each chunk,
which would be a fifth of a sweep's time, and it cannot write past an array's end while `attractor` is still growing.
"""

import itertools
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd

from basinscope.sweeps.store.files import Files

ZSTD = Zstd(level=1, checksum=True)
METADATA = "zarr.json"
GROUP = {"zarr_format": 3, "node_type": "group"}
KEYS = {"name": "default", "configuration": {"separator": "."}}
CODECS = ("bytes", "vlen-utf8", "zstd")


def chunk_key(name: str, index: Iterable[int]) -> str:
    return ".".join([f"{name}/c", *map(str, index)])


def encoded(document: dict[str, Any], allow_nan: bool = False) -> bytes:
    return json.dumps(document, allow_nan=allow_nan).encode()


def members(root: dict[str, Any]) -> dict[str, Any]:
    """The metadata of each array or subgroup that a root lists."""
    try:
        return {name: dict(member) for name, member in root["consolidated_metadata"]["metadata"].items()}
    except (ValueError, TypeError, KeyError, AttributeError):
        return {}


def with_members(root: dict[str, Any], listed: dict[str, Any]) -> dict[str, Any]:
    return root | {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": listed}}


def parsed(data: bytes | None) -> dict[str, Any]:
    """The metadata in a file; nothing if it is missing or unreadable."""
    try:
        return dict(json.loads(data or b"null"))
    except (ValueError, TypeError):
        return {}


def unpacked(data: bytes | None) -> bytes | None:
    """What a compressed file holds; None if it is missing or damaged."""
    try:
        return bytes(ZSTD.decode(data)) if data else None
    except (RuntimeError, ValueError, MemoryError, OverflowError, SystemError):  # a damaged header may claim any size
        return None


@dataclass(frozen=True)
class Array:
    name: str
    dims: tuple[str, ...]
    chunks: tuple[int, ...]
    dtype: str  # NumPy's name, or "string"
    fill: Any
    attrs: dict[str, Any] = field(default_factory=dict)

    def metadata(self, sizes: dict[str, int]) -> dict[str, Any]:
        """The content of its zarr.json."""
        packing = {"name": "bytes", "configuration": {"endian": "little"}}
        if self.dtype == "string":
            packing = {"name": "vlen-utf8", "configuration": {}}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [sizes[dim] for dim in self.dims],
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunks)}},
            "chunk_key_encoding": KEYS,
            "fill_value": "NaN" if self.fill != self.fill else self.fill,
            "codecs": [packing, {"name": "zstd", "configuration": {"level": ZSTD.level, "checksum": True}}],
            "dimension_names": list(self.dims),
            "attributes": self.attrs,
        }

    def write(self, files: Files, index: tuple[int, ...], values: np.ndarray) -> None:
        """Write `values` from the corner of the chunk whose first indices are `index`. Chunks are replaced whole."""
        corner = index + (0,) * (len(self.dims) - len(index))
        counts = (math.ceil(length / side) for length, side in zip(values.shape, self.chunks))
        for offset in itertools.product(*map(range, counts)):
            window: Any = (*(slice(i * side, (i + 1) * side) for i, side in zip(offset, self.chunks)), ...)
            part = values[window]
            key = chunk_key(self.name, (i + j for i, j in zip(corner, offset)))
            files.write(key, ZSTD.encode(self._packed(part)))

    def read(self, files: Files, index: tuple[int, ...]) -> np.ndarray | None:
        """One chunk of numbers; None if it is missing or damaged."""
        data, dtype = unpacked(files.read(chunk_key(self.name, index))), np.dtype(self.dtype).newbyteorder("<")
        whole = data is not None and len(data) == math.prod(self.chunks) * dtype.itemsize
        return np.frombuffer(data or b"", dtype).reshape(self.chunks) if whole else None

    def _packed(self, part: np.ndarray) -> Any:
        text = self.dtype == "string"
        chunk = np.full(self.chunks, self.fill, object if text else np.dtype(self.dtype).newbyteorder("<"))
        chunk[tuple(map(slice, part.shape))] = part
        return VLenUTF8().encode(chunk) if text else chunk.reshape(-1).view(np.uint8)
