"""Each coordinate is a folder of the store, so its name must be fit for one."""

import hashlib
import os
from collections.abc import Iterable, Sequence

from basinscope.models.errors import InputError
from basinscope.sweeps.store.arrays import METADATA
from basinscope.sweeps.store.files import WORK, Files, Folder
from basinscope.sweeps.store.manifest import MANIFEST

_FORBIDDEN = set('/\\:*?"<>|' if os.name == "nt" else "/\\")
_LONGEST = 200  # bytes


def folder_of(name: str) -> str:
    """The name itself if it is fit. Only a sweep that the user keeps no store of may have another."""
    is_plain = name.isprintable() and not set(name) & _FORBIDDEN and len(name.encode()) <= _LONGEST
    is_taken = name.startswith((".", "__")) or name in (WORK, MANIFEST, METADATA)
    if is_plain and not is_taken:
        return name
    return f"coordinate-{hashlib.sha256(name.encode(errors='backslashreplace')).hexdigest()}"


def refuse_unfit_names(names: Iterable[str]) -> None:
    """Other programs read a store, and would not find a coordinate under another name."""
    for name in names:
        if folder_of(name) != name:
            raise InputError(f"{name!r} cannot name a folder of the store. Rename it in the model, or fix its value.")


def refuse_twin_names(files: Files, names: Sequence[str]) -> None:
    """Call it once the store is claimed: whether the disk ignores case shows in the claim's folder."""
    folded = [name.casefold() for name in names]
    twins = [name for name, key in zip(names, folded) if folded.count(key) > 1]
    if twins and isinstance(files, Folder) and (files.root / WORK.upper()).exists():
        raise InputError(
            f"{twins[0]!r} and {twins[1]!r} would be one folder of the store, as this disk ignores case. "
            "Rename a parameter or state in the model."
        )
