"""A store as a whole: whose it is, its metadata, erasing it and opening it."""

import dataclasses
import json
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.categories import Code, Reason
from basinscope.models.errors import InputError
from basinscope.sweeps.layout import FORMAT_VERSION, NAN
from basinscope.sweeps.store.arrays import Array
from basinscope.sweeps.store.claim import CLAIM, LOCK
from basinscope.sweeps.store.description import SOFTWARE
from basinscope.sweeps.store.files import DRAFT, WORK, Files, Folder, files_at
from basinscope.sweeps.store.records import RECORDS
from basinscope.sweeps.store.regimes import legend_attributes
from basinscope.sweeps.store.variables import SLOTS, Variables

METADATA = "zarr.json"
_COORDINATE_CHUNK, _SLOT_CHUNK = 2**20, 64
_FORBIDDEN = set('/\\:*?"<>|' if os.name == "nt" else "/\\")
_GROUP = {"zarr_format": 3, "node_type": "group"}


def open(store: str | os.PathLike[str]) -> xr.Dataset:
    """The dataset in a store, read lazily. A partial store opens too: its attribute `progress` is below 1.

    Args:
        store: A path or an fsspec URL.
    """
    return dataset_in(files_at(store))


def dataset_in(files: Files) -> xr.Dataset:
    root = root_of(files)
    if root is None:
        raise InputError(f"There is no store at {files.name!r}. Check the path, or run the sweep that makes it.")
    if "erasing" in root["attributes"]:
        raise InputError(f"{files.name!r} was being overwritten, and holds no results yet. Run that sweep again.")
    if (version := root["attributes"]["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{files.name!r} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade basinscope."
        )
    ds = xr.open_zarr(files.for_zarr(), chunks=None, zarr_format=3, consolidated="consolidated_metadata" in root)
    if "start_lyapunov" in ds.data_vars and ds.attrs["progress"] == 1 and files.names("start_lyapunov") == [METADATA]:
        blank = ds["start_lyapunov"].variable
        ds["start_lyapunov"] = blank.copy(data=np.broadcast_to(NAN, blank.shape))  # so that it takes no memory
    return ds


def root_of(files: Files) -> dict[str, Any] | None:
    """The root metadata of one of our stores; None where there is nothing yet. Anything else is refused."""
    try:
        root = json.loads(files.read(METADATA) or b"null")
        if root["attributes"]["software"] == SOFTWARE and isinstance(root["attributes"]["format_version"], int):
            return dict(root)
    except (ValueError, TypeError, KeyError):
        pass
    # A run that died before it had written any metadata leaves only its claim.
    unclaimed = [name for name in files.names(WORK) if name not in (LOCK, CLAIM) and not name.startswith(DRAFT)]
    if files.is_file() or unclaimed or set(files.names()) - {WORK}:
        raise InputError(
            f"{files.name!r} is not a basinscope store, so it is neither read nor overwritten. "
            "Name a store, or for a new one an empty folder or a path that does not exist."
        )
    return None


def members(root: dict[str, Any]) -> dict[str, Any]:
    """The metadata of each array of a store."""
    return dict((root.get("consolidated_metadata") or {}).get("metadata", {}))


def erase(files: Files, root: dict[str, Any]) -> None:
    """Remove a store's arrays and records, but no file that a user has put beside them."""
    listed = root["attributes"].get("erasing") or members(root)
    names = [name for name in files.names() if name in listed and name != WORK]
    attrs = {"software": SOFTWARE, "format_version": FORMAT_VERSION, "erasing": names}
    files.write(METADATA, _encoded(_GROUP | {"attributes": attrs}))
    for name in [RECORDS, *names]:
        files.remove(name)


def refuse_unfit_names(files: Files, names: Sequence[str]) -> None:
    """Each coordinate is a folder of the store, so its name must be fit for one."""
    for name in names:
        unfit = set(name) & _FORBIDDEN or not name.isprintable() or len(name.encode()) > 200
        if unfit or name.startswith((".", "__")) or name in (WORK, METADATA):
            raise InputError(f"{name!r} cannot name a folder of the store. Rename it in the model, or fix its value.")
    folded = [name.casefold() for name in names]
    twins = [name for name, key in zip(names, folded) if folded.count(key) > 1]
    if twins and isinstance(files, Folder) and (files.root / WORK.upper()).exists():
        raise InputError(
            f"{twins[0]!r} and {twins[1]!r} would be one folder of the store, as this disk ignores case. "
            "Rename a parameter or state in the model."
        )


class Metadata:
    """Writes a store's metadata. Readers go by the root's consolidated copy, so each change takes effect at once."""

    def __init__(self, variables: Variables, attrs: dict[str, Any]) -> None:
        self.files, self.variables, self.attrs = variables.files, variables, attrs
        plan = variables.plan
        self.coordinates = plan.grid.coords | {
            dim: (dim, axis) for dim, axis in zip(plan.starts.dims, plan.starts.axes.values())
        }
        self.coordinates |= {
            "state": ("state", np.array(plan.model.states, object)),
            "exponent": ("exponent", np.arange(len(plan.model.states))),
            "reason": ("reason", np.array([reason.name.lower() for reason in Reason if reason], object)),
        }
        self.arrays = dict(variables.arrays)
        for name, (dim, values) in self.coordinates.items():
            dtype, fill = {"O": ("string", ""), "f": ("float64", NAN), "i": ("int64", -1)}[values.dtype.kind]
            self.arrays[name] = Array(name, (dim,), (min(len(values), _COORDINATE_CHUNK),), dtype, fill)
        self.arrays["attractor"] = Array("attractor", ("attractor",), (_SLOT_CHUNK,), "int64", -1)
        self.sizes = dict(zip(plan.grid.dims + plan.starts.dims, plan.grid.shape + plan.starts.shape)) | variables.inner
        self.slots = SLOTS
        self.legends: dict[str, list[str]] = {"identity": [], "regime": []}
        self._written: dict[str, Any] = {}
        self._numbered = 0

    def begin(self) -> None:
        """Make the store, or take it up again. The root goes first, to mark the folder as ours."""
        self.forget_numbers()
        self.files.write(METADATA, self._root(self._documents()))
        self.files.write(f"{WORK}/{METADATA}", _encoded(_GROUP))
        for name, (_, values) in self.coordinates.items():
            self.arrays[name].write(self.files, (), values)
        self.publish()

    def forget_numbers(self) -> None:
        """Remove identities and regimes, before their legends change in any way but by growing."""
        for name in self.legends:
            self.files.remove(name)
            self._written.pop(name, None)

    def publish(self) -> None:
        if self.slots > self._numbered:
            self._numbered = -(-self.slots // _SLOT_CHUNK) * _SLOT_CHUNK
            self.arrays["attractor"].write(self.files, (), np.arange(self._numbered))
        documents = self._documents()
        for name, document in documents.items():
            if document != self._written.get(name):
                self.files.write(f"{name}/{METADATA}", _encoded(document))
                self._written[name] = document
        self.files.write(METADATA, self._root(documents))

    def _documents(self) -> dict[str, Any]:
        arrays = dict(self.arrays)
        for name, legend in self.legends.items():
            pending = ["not computed"] if name == "regime" and self.attrs["progress"] < 1 else []
            values = range(Code.NOT_COMPUTED if pending else 0, len(legend))
            attrs = arrays[name].attrs | legend_attributes(values, pending + legend)
            arrays[name] = dataclasses.replace(arrays[name], attrs=attrs)
        sizes = self.sizes | {"attractor": self.slots}
        return {name: array.metadata(sizes) for name, array in arrays.items()}

    def _root(self, documents: dict[str, Any]) -> bytes:
        beside = [name for name, (dim, _) in self.coordinates.items() if name != dim]
        attrs = self.attrs | ({"coordinates": " ".join(beside)} if beside else {})
        consolidated = {"kind": "inline", "must_understand": False, "metadata": documents}
        return _encoded(_GROUP | {"attributes": attrs, "consolidated_metadata": consolidated})


def _encoded(document: dict[str, Any]) -> bytes:
    return json.dumps(document, allow_nan=False).encode()
