"""Parameters that are arrays. The numerical code sees only `theta`, in which all entries lie end to end, in C order.

One entry is named as NumPy indexes it, such as "A[0,1]". Most functions here take the *values* of all parameters by
name, of which they read only the shapes. An array may be a nested list, as in a dataset's attributes.
"""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.models.errors import InputError, unknown_name

Value = float | Float[np.ndarray, "..."]
Values = Mapping[str, Any]
Shapes = Mapping[str, tuple[int, ...]]

_ENTRY = re.compile(r"(?P<array>.+)\[(?P<index> *-?[0-9]{1,9} *(?:, *-?[0-9]{1,9} *)*)\]")


class Entry(NamedTuple):
    array: str
    place: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.array}[{','.join(map(str, self.place))}]"


def shapes_of(values: Values) -> dict[str, tuple[int, ...]]:
    return {name: () if isinstance(value, float) else np.shape(value) for name, value in values.items()}


def arrays_among(values: Values) -> list[str]:
    return [name for name, shape in shapes_of(values).items() if shape]


def flat(values: Values) -> Float[np.ndarray, " k"]:
    """`theta`."""
    return np.concatenate([np.zeros(0), *(np.ravel(value) for value in values.values())])


def spans(shapes: Shapes) -> dict[str, slice]:
    """Where each parameter lies in `theta`."""
    found = {}
    first = 0
    for name, shape in shapes.items():
        found[name] = slice(first, first + math.prod(shape))
        first = found[name].stop
    return found


def named(shapes: Shapes, theta: Any) -> dict[str, Any]:
    """Undo `flat`. `theta` may be traced."""
    return {
        name: theta[span].reshape(shapes[name]) if shapes[name] else theta[span.start]
        for name, span in spans(shapes).items()
    }


def entry_names(values: Values) -> list[str]:
    """A name for each number in `theta`."""
    return [
        str(Entry(name, place)) if shape else name
        for name, shape in shapes_of(values).items()
        for place in np.ndindex(shape)
    ]


def plain(values: Values) -> dict[str, Any]:
    """In JSON's types."""
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def in_words(value: Any, digits: int) -> str:
    shape = np.shape(value)
    return f"an array of {' x '.join(map(str, shape))}" if shape else f"{value:.{digits}g}"


def parameter_of(name: object, values: Values) -> str | None:
    """The parameter that a name is, or is an entry of."""
    if name in values:
        return str(name)
    match = _ENTRY.fullmatch(str(name))
    return match["array"] if match and match["array"] in values else None


def entry_of(name: str, values: Values) -> Entry | None:
    """None for a whole parameter. Any other name is refused."""
    if name in values:
        return None
    match = _ENTRY.fullmatch(str(name))
    if not match or match["array"] not in values:
        arrays = arrays_among(values)
        example = f" An entry is named like {first_entry(arrays[0], values)}." if arrays else ""
        raise InputError(unknown_name("parameter", name, values) + example)
    entry = Entry(array=match["array"], place=tuple(map(int, match["index"].split(","))))
    shape = np.shape(values[entry.array])
    if not shape:
        raise InputError(f"There is no {name!r}, since the parameter {entry.array!r} is one number. Name it alone.")
    if len(entry.place) != len(shape) or not all(0 <= index < side for index, side in zip(entry.place, shape)):
        last = Entry(entry.array, tuple(side - 1 for side in shape))
        raise InputError(f"There is no {name!r}. Name an entry from {first_entry(entry.array, values)} to {last}.")
    return entry


def places(names: Iterable[str], values: Values) -> dict[str, slice]:
    """Where each of these parameters or entries lies in `theta`. Two names for one entry are refused."""
    whole = spans(shapes_of(values))
    found = {}
    spellings: dict[Entry, str] = {}
    for name in names:
        entry = entry_of(name, values)
        if entry is None:
            found[name] = whole[name]
            continue
        if spellings.setdefault(entry, name) != name:
            raise InputError(f"{spellings[entry]!r} and {name!r} are one entry. Give it once.")
        position = whole[entry.array].start + int(np.ravel_multi_index(entry.place, np.shape(values[entry.array])))
        found[name] = slice(position, position + 1)
    return found


def numbers(values: Values) -> dict[str, float]:
    """Each number under a name of its own. An entry that is named beside its array overrides it."""
    arrays = {name: values[name] for name in arrays_among(values)}
    entries = [name for name in values if name not in arrays and parameter_of(name, arrays)]
    wholes = {name: value for name, value in values.items() if name not in entries}
    found = dict(zip(entry_names(wholes), flat(wholes).tolist()))
    return found | {str(entry_of(name, arrays)): values[name] for name in entries}


def array_dims(name: str, count: int) -> tuple[str, ...]:
    """The dimensions of an array in a dataset."""
    return tuple(f"{name}_dim_{axis}" for axis in range(count))


def first_entry(array: str, values: Values) -> Entry:
    return Entry(array, (0,) * np.ndim(values[array]))
