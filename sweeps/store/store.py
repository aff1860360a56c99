"""A store as a whole: opening it and erasing it."""

import os
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from basinscope.models import entries
from basinscope.models.errors import InputError
from basinscope.models.parameters import SET_DIMENSION
from basinscope.sweeps.layout import FORMAT_VERSION, NAN, OPTIONAL, RESERVED
from basinscope.sweeps.store.arrays import GROUP, KEYS, METADATA, encoded, members
from basinscope.sweeps.store.contents import Contents, arrays_in, contents_of
from basinscope.sweeps.store.description import SOFTWARE
from basinscope.sweeps.store.files import WORK, Files, files_at
from basinscope.sweeps.store.manifest import MANIFEST
from basinscope.sweeps.store.names import folder_of
from basinscope.sweeps.store.records import remove_records


def open(store: str | os.PathLike[str]) -> xr.Dataset:
    """The dataset in a store, read lazily. A partial store opens too: its attribute `progress` is below 1.

    A chunk that is missing, cut short or altered raises an `InputError`, here or when it is read.

    Args:
        store: A path or an fsspec URL.
    """
    return dataset_in(files_at(store))


def dataset_in(files: Files) -> xr.Dataset:
    contents = contents_of(files)
    if contents is None:
        raise InputError(f"There is no store at {files.name!r}. Check the path, or run the sweep that makes it.")
    if "erasing" in contents.attrs:
        raise InputError(f"{files.name!r} was being overwritten, and holds no results yet. Run that sweep again.")
    if (version := contents.attrs.get("format_version", 0)) > FORMAT_VERSION:
        raise InputError(
            f"{files.name!r} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade basinscope."
        )
    try:
        if faults := contents.faults(thorough=False):
            raise contents.damaged(faults)
        return _dataset(contents)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        # Without a manifest, nothing vouches for the metadata.
        raise Contents(files, {}).damaged({METADATA: f"not valid ({error!r})"}) from error


def _dataset(contents: Contents) -> xr.Dataset:
    from basinscope.sweeps.store.chunks import CheckedStore  # zarr is slow to import

    attrs = contents.attrs
    if not contents.is_copy:
        attrs.pop("coordinates", None)  # a list parted by spaces, which a name may hold
    ds = xr.open_zarr(CheckedStore(contents, attrs), chunks=None, zarr_format=3, consolidated=True)
    named = {folder_of(name): name for name in attrs.get("digests", ()) if folder_of(name) != name}
    for folder in named.keys() & ds.variables.keys():
        ds = ds.assign_coords({named[folder]: ds[folder].variable}).drop_vars(folder)
    if SET_DIMENSION in attrs.get("parameter_dims", ()):
        listed = {name for name in attrs["digests"] if entries.parameter_of(name, attrs["model"]["params"])}
        ds = ds.set_coords([name for name in ds.data_vars if name in listed])
    if contents.manifest and "start_lyapunov" in ds.data_vars:
        exponents = ds["start_lyapunov"].variable
        if not any(key.startswith("start_lyapunov/") for key in contents.manifest.checksums):
            ds["start_lyapunov"] = exponents.copy(data=np.broadcast_to(NAN, exponents.shape))  # it takes no memory
    return ds


def erase(contents: Contents) -> None:
    """Remove a store's arrays and records, but no file that a user has put beside them."""
    files = contents.files
    listed = set(contents.attrs.get("erasing") or members(contents.root))
    if not contents.root:
        own = (name for name, array in arrays_in(files).items() if array.get("chunk_key_encoding") == KEYS)
        listed = {*own, *RESERVED, *OPTIONAL}
    _remove(files, listed, kept=GROUP | {"attributes": {}})


def erase_results(contents: Contents, arrays: Collection[str]) -> None:
    """Remove these arrays and the records, for the same sweep to be run again. What a user has added stays."""
    _remove(contents.files, arrays, kept=contents.root)


def _remove(files: Files, listed: Collection[str], kept: dict[str, Any]) -> None:
    """The root goes first, so that a run which dies here leaves a store that the next one can finish erasing."""
    names = [name for name in files.names() if name in listed and name not in (WORK, MANIFEST)]
    attrs = kept["attributes"] | {"software": SOFTWARE, "format_version": FORMAT_VERSION, "erasing": names}
    files.write(METADATA, encoded(kept | {"attributes": attrs}, allow_nan=True))
    remove_records(files)
    for name in [MANIFEST, *names]:
        files.remove(name)
