"""What a finished store holds: its root metadata, and the size and checksum of each chunk.

Checksums are taken as the chunks are written, so damage to a partial store is not sealed in when it is finished.
"""

import json
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from basinscope.sweeps.store.arrays import GROUP, METADATA, ZSTD, encoded, unpacked
from basinscope.sweeps.store.files import WORK, Files, View

MANIFEST = "_manifest"
COPIES = (f"{MANIFEST}/files", f"{MANIFEST}/files.copy")  # without it no chunk could be trusted, so there are two
Checksums = dict[str, list[int]]  # each key's size and CRC-32
Faults = dict[str, str]  # what is wrong with each key: "missing", "cut short" or "altered"


def checksum(data: bytes) -> list[int]:
    return [len(data), zlib.crc32(data)]


class Noting(View):
    """Files that note the checksum of each chunk written through them."""

    def __init__(self, files: Files) -> None:
        super().__init__(files)
        self.written: Checksums = {}

    def write(self, key: str, data: bytes) -> None:
        super().write(key, data)
        if not key.startswith(f"{WORK}/") and not key.endswith(METADATA):
            self.written[key] = checksum(data)

    def added_to(self, summary: dict[str, Any]) -> dict[str, Any]:
        """A task's summary, with the checksums of what the task wrote."""
        return summary | {"written": dict(self.written)} if self.written else summary


class Manifest(NamedTuple):
    root: dict[str, Any]
    checksums: Checksums

    @staticmethod
    def read(files: Files) -> "Manifest | None":
        """None if there is no whole copy."""
        for key in COPIES:
            try:
                content = json.loads(unpacked(files.read(key)) or b"")
                return Manifest(dict(content["root"]), dict(content["checksums"]))
            except (ValueError, TypeError, KeyError):
                continue
        return None

    def files(self) -> dict[str, bytes]:
        """The files that hold it, in a Zarr group of their own.

        So xarray passes them over. zarr warns of each where it walks through subgroups, as in consolidating.
        """
        data = ZSTD.encode(encoded({"root": self.root, "checksums": dict(sorted(self.checksums.items()))}))
        return {f"{MANIFEST}/{METADATA}": encoded(GROUP)} | dict.fromkeys(COPIES, data)

    def fault(self, key: str, data: bytes | None) -> str | None:
        """What is wrong with `data` as the content of a listed file."""
        if data is None:
            return "missing"
        if checksum(data) == self.checksums[key]:
            return None
        return "cut short" if len(data) < self.checksums[key][0] else "altered"

    def faults(self, files: Files, keys: Iterable[str]) -> Faults:
        """Read these files, and tell what is wrong with them."""
        keys = list(keys)
        found = files.each(lambda key: self.fault(key, files.read(key)), keys)
        return {key: fault for key, fault in zip(keys, found) if fault}


def parity_of(block: int) -> str:
    return f"{MANIFEST}/parity.{block}"


def parity(contents: Iterable[bytes]) -> bytes:
    """The exclusive or of some files. From it and all but one of them, the same sum gives that one back.

    Example:
        >>> parity([parity([b"lost", b"ok"]), b"ok"])
        b'lost'
    """
    rows = [np.frombuffer(data, np.uint8) for data in contents]
    total = np.zeros(max(map(len, rows), default=0), np.uint8)
    for row in rows:
        total[: len(row)] ^= row
    return total.tobytes()
