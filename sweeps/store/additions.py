"""The arrays and attributes that a user has added to a store. They outlast its resuming and its mending."""

from typing import Any

from basinscope.sweeps.store.arrays import CODECS, members, with_members
from basinscope.sweeps.store.files import WORK

_PASSING = ("erasing",)  # attributes of our own that a store has only for a while


def with_additions(ours: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
    """Our root metadata, with all that the root `found` has besides: attributes, arrays, and attributes of arrays."""
    own = members(ours)
    listed = {name: member for name, member in members(found).items() if name.partition("/")[0] != WORK}
    added = {name: member for name, member in listed.items() if name not in own}
    extended = {name: with_added_attributes(member, listed.get(name, {})) for name, member in own.items()}
    return with_members(with_added_attributes(ours, found), extended | added)


def with_added_attributes(ours: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
    """The metadata of a group or an array, with the attributes that `found` has besides."""
    own, theirs = ours["attributes"], found.get("attributes")
    if not isinstance(theirs, dict):
        return ours
    # Damage to the name of one of ours leaves its value under another name. That is no addition.
    lost = [value for name, value in own.items() if name not in theirs]
    added = {name: value for name, value in theirs.items() if name not in (*own, *_PASSING) and value not in lost}
    return ours | {"attributes": own | added}


def fitting_arrays(ours: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """Those of `arrays` that can be listed beside ours, where the root that listed the user's arrays is lost.

    Any other would keep the store from opening. It stays on disk.
    """
    sizes = {dim: size for array in members(ours).values() for dim, size in _sizes(array).items()}

    def fits(array: dict[str, Any]) -> bool:
        try:
            readable = all(codec["name"] in CODECS for codec in array["codecs"])
            return readable and all(sizes.get(dim, size) == size for dim, size in _sizes(array).items())
        except (KeyError, TypeError, ValueError):
            return False

    return {name: array for name, array in arrays.items() if fits(array)}


def _sizes(array: dict[str, Any]) -> dict[str, int]:
    return dict(zip(array.get("dimension_names", ()), array["shape"], strict=True))
