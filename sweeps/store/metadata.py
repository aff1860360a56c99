"""Writing a store's metadata and coordinates, from its first moment until it is sealed."""

import dataclasses
import math
from typing import Any

import numpy as np

from basinscope.analysis.categories import Code, Reason
from basinscope.sweeps.layout import NAN
from basinscope.sweeps.store.additions import with_added_attributes, with_additions
from basinscope.sweeps.store.arrays import GROUP, METADATA, Array, encoded, members, with_members
from basinscope.sweeps.store.files import WORK
from basinscope.sweeps.store.manifest import Checksums, Manifest, Noting
from basinscope.sweeps.store.names import folder_of
from basinscope.sweeps.store.regimes import legend_attributes
from basinscope.sweeps.store.variables import SLOTS, Variables

_COORDINATE_CHUNK, _SLOT_CHUNK = 2**20, 64


class Metadata:
    """Writes a store's metadata. Readers go by the root's consolidated copy, so each change takes effect at once.

    `found` is the root that the store had before this run. What a user had added to it is kept, but is not sealed.
    """

    def __init__(self, variables: Variables, attrs: dict[str, Any], found: dict[str, Any] | None = None) -> None:
        self.files = Noting(variables.files)
        self.variables = variables
        self.attrs = attrs
        self._found = found or {}
        plan = variables.plan
        self.coordinates = plan.grid.coords | {
            dim: ((dim,), axis) for dim, axis in zip(plan.starts.dims, plan.starts.axes.values())
        }
        self.coordinates |= {
            "state": (("state",), np.array(plan.model.states, object)),
            "exponent": (("exponent",), np.arange(variables.inner["exponent"])),
            "reason": (
                ("reason",),
                np.array([reason.name.lower() for reason in Reason if 0 < reason <= plan.reasons], object),
            ),
        }
        self.arrays = dict(variables.arrays)
        self.sizes = dict(zip(plan.grid.dims + plan.starts.dims, plan.grid.shape + plan.starts.shape)) | variables.inner
        for name, (dims, values) in self.coordinates.items():
            dtype, fill = {"O": ("string", ""), "f": ("float64", NAN), "i": ("int64", -1)}[values.dtype.kind]
            rows = max(_COORDINATE_CHUNK // math.prod(values.shape[1:]), 1)
            self.arrays[name] = Array(folder_of(name), dims, (min(len(values), rows), *values.shape[1:]), dtype, fill)
            self.sizes |= dict(zip(dims, values.shape))
        self.arrays["attractor"] = Array("attractor", ("attractor",), (_SLOT_CHUNK,), "int64", -1)
        self.slots = SLOTS
        self.legends: dict[str, list[str]] = {"identity": [], "regime": []}
        self._written: dict[str, Any] = {}
        self._numbered = 0

    def begin(self) -> None:
        """Make the store, or take it up again. The root goes first, to mark the folder as ours."""
        self.forget_numbers()
        self._write_root(self._root(self._documents()))
        self.files.write(f"{WORK}/{METADATA}", encoded(GROUP))
        self.write_coordinates()
        self.publish()

    def write_coordinates(self) -> None:
        for name, (_, values) in self.coordinates.items():
            self.arrays[name].write(self.files, (), values)
        self._number_slots()

    def forget_numbers(self) -> None:
        """Remove identities and regimes, before their legends change in any way but by growing."""
        for name in self.legends:
            self.files.remove(name)
            self._written.pop(name, None)

    def publish(self) -> None:
        self._write_root(self._root(self._write_arrays()))

    def seal(self, checksums: Checksums) -> None:
        """Declare the store finished. `checksums` are those of the chunks that tasks wrote."""
        self.attrs["progress"] = 1.0
        root = self._root(self._write_arrays())
        for key, data in Manifest(root, self.files.written | checksums).files().items():
            self.files.write(key, data)
        self._write_root(root)

    def _write_root(self, root: dict[str, Any]) -> None:
        self.files.write(METADATA, encoded(with_additions(root, self._found), allow_nan=True))

    def _number_slots(self) -> None:
        if self.slots > self._numbered:
            self._numbered = -(-self.slots // _SLOT_CHUNK) * _SLOT_CHUNK
            self.arrays["attractor"].write(self.files, (), np.arange(self._numbered))

    def _write_arrays(self) -> dict[str, Any]:
        """Bring each array's own metadata up to date, and give all of it."""
        self._number_slots()
        documents = self._documents()
        found = members(self._found)
        for name, document in documents.items():
            if document != self._written.get(name):
                extended = with_added_attributes(document, found.get(name, {}))
                self.files.write(f"{name}/{METADATA}", encoded(extended, allow_nan=True))
                self._written[name] = document
        return documents

    def _documents(self) -> dict[str, Any]:
        arrays = dict(self.arrays)
        for name, legend in self.legends.items():
            pending = ["not computed"] if name == "regime" and self.attrs["progress"] < 1 else []
            values = range(Code.NOT_COMPUTED if pending else 0, len(legend))
            attrs = arrays[name].attrs | legend_attributes(values, pending + legend)
            arrays[name] = dataclasses.replace(arrays[name], attrs=attrs)
        sizes = self.sizes | {"attractor": self.slots}
        return {array.name: array.metadata(sizes) for array in arrays.values()}

    def _root(self, documents: dict[str, Any]) -> dict[str, Any]:
        beside = [name for name, (dims, _) in self.coordinates.items() if name not in dims and name.split() == [name]]
        attrs = self.attrs | ({"coordinates": " ".join(beside)} if beside else {})
        return with_members(GROUP | {"attributes": attrs}, documents)
