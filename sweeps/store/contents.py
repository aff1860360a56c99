"""What lies at a store's place: whose it is, what it should hold, and whether it does."""

import functools
import itertools
import json
from dataclasses import dataclass
from typing import Any

from basinscope.models.errors import InputError
from basinscope.sweeps.layout import COLUMNS
from basinscope.sweeps.store.additions import fitting_arrays, with_added_attributes, with_additions
from basinscope.sweeps.store.arrays import KEYS, METADATA, chunk_key, encoded, members, parsed, unpacked, with_members
from basinscope.sweeps.store.claim import LOCK
from basinscope.sweeps.store.description import SOFTWARE
from basinscope.sweeps.store.files import CLAIM, DRAFT, WORK, Files
from basinscope.sweeps.store.manifest import COPIES, MANIFEST, Faults, Manifest
from basinscope.sweeps.store.records import RECORDS

_MOST_LISTED = 20_000  # files. Listing more would hold up opening, and each chunk is checked anyway as it is read.
_NAMED = 3  # faults in one message


@dataclass
class Contents:
    """One of our stores, or a copy that xarray made of one."""

    files: Files
    root: dict[str, Any]  # the root metadata, consolidated; if it is damaged, made from the manifest or else empty
    manifest: Manifest | None = None
    root_fault: str | None = None

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(self.root.get("attributes", {}))

    @property
    def finished(self) -> bool:
        return self.attrs.get("progress") == 1

    @property
    def is_copy(self) -> bool:
        return not any(map(_written_here, members(self.root).values()))

    @property
    def is_early(self) -> bool:
        """Whether it was begun by a release that kept no checksums."""
        return "checksums" not in self.attrs

    def faults(self, thorough: bool) -> Faults:
        """What is wrong with a finished store. Unless `thorough`, chunks that are listed at their size are not read."""
        found = {METADATA: self.root_fault} if self.root_fault else {}
        if self.manifest is not None:
            return found | self.manifest.faults(self.files, self._suspects(self.manifest, thorough))
        if not self.finished or self.is_copy:
            return found
        if not self.is_early:
            return found | {COPIES[0]: "missing" if self.files.read(COPIES[0]) is None else "altered"}
        sizes = self._sizes
        keys = sorted(key for key in self.required if thorough or (sizes is not None and not sizes.get(key)))
        faults = self.files.each(lambda key: early_fault(self.files.read(key)), keys)
        return found | {key: fault for key, fault in zip(keys, faults) if fault}

    def _suspects(self, manifest: Manifest, thorough: bool) -> list[str]:
        if thorough:
            return list(manifest.checksums)
        if len(manifest.checksums) > _MOST_LISTED or (sizes := self._sizes) is None:
            return []
        chunks = ((key, size) for key, (size, _) in manifest.checksums.items() if not key.startswith(f"{MANIFEST}/"))
        return [key for key, size in chunks if sizes.get(key) != size]

    @functools.cached_property
    def _sizes(self) -> dict[str, int] | None:
        return self.files.sizes()

    @functools.cached_property
    def required(self) -> frozenset[str]:
        """The chunks that a finished store without a manifest must hold.

        A block has only the chunks along `attractor` that it needs, but the same ones in each variable.
        """
        if self.manifest is not None or not self.finished:
            return frozenset()
        arrays = {name: array for name, array in members(self.root).items() if _written_here(array)}
        slotted = {name for name in arrays if name in COLUMNS and "attractor" in COLUMNS[name].dims}
        depth, keys = len(self.attrs["parameter_dims"]) + 1, set()
        listed = (key.partition("/c.") for key in self._sizes or ())
        used = {tuple(index.split(".")[:depth]) for name, _, index in listed if name in slotted}
        for name, array in arrays.items():
            if name in ("fraction_low", "fraction_high") and not self.attrs["samples"]:
                continue
            sides = array["chunk_grid"]["configuration"]["chunk_shape"]
            for index in itertools.product(*(range(-(-length // side)) for length, side in zip(array["shape"], sides))):
                if name not in slotted or tuple(map(str, index[:depth])) in used:
                    keys.add(chunk_key(name, index))
        return frozenset(keys)

    def bookkeeping(self) -> dict[str, bytes]:
        """The metadata and manifest files that are not as they were sealed, with what they should hold."""
        if self.manifest is None:
            return {}
        due = self._manifest_files(self.manifest) | self._array_metadata(self.manifest)
        is_untouched = self.root == self.manifest.root
        content = encoded(self.root, allow_nan=True)
        if self.root_fault or (is_untouched and self.files.read(METADATA) != content):
            due[METADATA] = content
        return due

    def _manifest_files(self, manifest: Manifest) -> dict[str, bytes]:
        sealed = manifest.files()
        found = dict(zip(sealed, self.files.each(self.files.read, sealed)))
        # Another release of Zstandard may pack the same manifest into other bytes.
        alike = [key for key in COPIES if unpacked(found[key]) == unpacked(sealed[key])]
        return {key: data for key, data in sealed.items() if found[key] != data and key not in alike}

    def _array_metadata(self, manifest: Manifest) -> dict[str, bytes]:
        """zarr rewrites metadata in its own way. So where a user has added to it, it stays while it can be read."""
        names = list(members(manifest.root))
        found = self.files.each(self.files.read, [f"{name}/{METADATA}" for name in names])
        listed = members(self.root)
        root_has_additions = self.root != manifest.root
        due = {}
        for name, data in zip(names, found):
            own = listed[name]
            on_disk = parsed(data)
            has_additions = root_has_additions or with_added_attributes(own, on_disk) != own
            if on_disk and has_additions:
                continue
            content = encoded(own, allow_nan=True)
            if data != content:
                due[f"{name}/{METADATA}"] = content
        return due

    def damaged(self, faults: Faults) -> InputError:
        named = [f"{key} is {fault}" for key, fault in itertools.islice(faults.items(), _NAMED)]
        named += [f"{len(faults) - _NAMED:,} more files are damaged"] * (len(faults) > _NAMED)
        if not self.root:
            remedy = "Restore it from a copy, or run the sweep again with overwrite=True (--overwrite)"
        elif self.is_copy:
            remedy = "Save it again from the sweep's own store"
        elif self.manifest is None and self.finished:
            remedy = "Restore it from a copy, or run the same sweep again, which recomputes all of it"
        else:
            remedy = "Run the same sweep again, which recomputes that part"
        return InputError(f"{self.files.name!r} is damaged: {', '.join(named)}. {remedy}.")


def contents_of(files: Files) -> Contents | None:
    """None where there is nothing yet. What is not one of our stores is refused."""
    data = files.read(METADATA)
    found = _contents(files, data)
    if (found is None or found.root_fault) and (again := files.read(METADATA)) != data:  # a run is writing to it
        return contents_of(files) if again else found
    if found is None and not _is_vacant(files, data):
        raise InputError(
            f"{files.name!r} is not a basinscope store, so it is neither read nor overwritten. "
            "Name a store, or for a new one an empty folder or a path that does not exist."
        )
    return found


def _contents(files: Files, data: bytes | None) -> Contents | None:
    root = root_in(data)
    if root is not None:
        attrs = root["attributes"]
        if "erasing" in attrs or (attrs.get("progress") != 1 and files.names(RECORDS)):
            return Contents(files, root)
        if not members(root):
            root = with_members(root, arrays_in(files))
    fault = "missing" if data is None else "altered" if data else "empty"
    if (manifest := Manifest.read(files)) is None:
        if root is not None:
            return Contents(files, root)
        ours = any(_written_here(array) and name in ("basin", *COLUMNS) for name, array in arrays_in(files).items())
        return Contents(files, {}, None, fault) if ours else None
    if root is not None and root["attributes"].keys() < manifest.root["attributes"].keys():
        return Contents(files, root)  # an early release overwrote the store, and left the manifest behind
    if root is not None and _extends(manifest.root, root):
        return Contents(files, with_additions(manifest.root, root), manifest)
    return Contents(files, _repaired(files, manifest.root, parsed(data)), manifest, fault)


def _extends(sealed: dict[str, Any], root: dict[str, Any]) -> bool:
    """Whether `root` is the sealed one, or has all its arrays and attributes and some that a user has added."""
    if root == sealed:
        return True
    has_arrays = members(sealed).keys() <= members(root).keys()
    has_attributes = all(root["attributes"].get(name) == value for name, value in sealed["attributes"].items())
    return has_arrays and has_attributes and with_additions(sealed, root) != sealed


def _repaired(files: Files, sealed: dict[str, Any], damaged: dict[str, Any]) -> dict[str, Any]:
    """The sealed root, with what can be saved of a user's additions. Their arrays are found in their own folders."""
    arrays = arrays_in(files)
    listed = {name: member for name, member in members(damaged).items() if name.partition("/")[0] in arrays}
    return with_additions(sealed, with_members(damaged, listed | fitting_arrays(sealed, arrays)))


def _is_vacant(files: Files, data: bytes | None) -> bool:
    """A run that died as it began leaves only its claim, and after a power cut perhaps an empty root."""
    theirs = [name for name in files.names(WORK) if not f"{WORK}/{name}".startswith((LOCK, CLAIM, f"{WORK}/{DRAFT}"))]
    return not (data or files.is_file() or theirs or set(files.names()) - {WORK, METADATA})


def root_in(data: bytes | None) -> dict[str, Any] | None:
    """The root metadata in a file's content, if it is ours."""
    try:
        root = json.loads(data or b"null")
        if root["attributes"]["software"] == SOFTWARE and isinstance(root["attributes"]["format_version"], int):
            return dict(root)
    except (ValueError, TypeError, KeyError):
        pass
    return None


def arrays_in(files: Files) -> dict[str, Any]:
    """The metadata of each array or subgroup, from its own folder."""
    found = {}
    for name in sorted(files.names()):
        try:
            found[name] = dict(json.loads(files.read(f"{name}/{METADATA}") or b"null"))
        except (ValueError, TypeError, PermissionError):
            continue
    return found


def _written_here(array: dict[str, Any]) -> bool:
    """xarray and zarr put slashes in the keys of chunks, and leave out those that hold only the fill value."""
    return array.get("chunk_key_encoding") == KEYS


def early_fault(data: bytes | None) -> str | None:
    """What is wrong with a chunk, as far as Zstandard's own checksum tells."""
    return "missing" if data is None else "cut short or altered" if unpacked(data) is None else None
