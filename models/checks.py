"""Checks of plain arguments: numbers, arrays, ranges and names."""

import collections
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from basinscope.models.errors import InputError


def checked_range(state: str, sides: Any, population: bool = False) -> tuple[float, float]:
    """One state's side of the box."""
    try:
        low, high = [] if isinstance(sides, str | bytes | Mapping | set) else sides
    except (TypeError, ValueError):
        raise InputError(
            f"The box needs a range for {state!r}: give (low, high), such as {{{state!r}: (0, 10)}}."
        ) from None
    low, high = (finite(f"The box of {state!r}", side) for side in (low, high))
    if low >= high:
        raise InputError(f"The box of {state!r} is empty: low ({low:g}) must be below high ({high:g}).")
    if low < 0 and population:
        raise InputError(f"The box of population {state!r} starts at {low:g}. Populations are never negative: use 0.")
    return low, high


def finite(what: str, value: Any) -> float:
    """`value` as a float, or an error that says what it was meant to be."""
    try:
        number = math.nan if isinstance(value, str | bytes | bool) or np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return number


def real_array(what: str, value: Any) -> np.ndarray:
    """A float64 copy of `value`, or an error that says what it was meant to be."""
    try:
        values = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a number or a regular array of numbers: {error}") from error
    if values.ndim == 0:
        return np.array(finite(what, values.item()))
    if values.dtype.kind == "O":
        return np.array([finite(f"{what}: each value", v) for v in values.flat]).reshape(values.shape)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{what} must hold real numbers, not {values.dtype.name} values.")
    if not (good := np.isfinite(values)).all():
        where = np.argwhere(~good)[0]
        raise InputError(
            f"{what} holds {values[tuple(where)]} at position {', '.join(map(str, where))}. Give only finite numbers."
        )
    return values.astype(float)


def checked_mapping(what: str, value: Any) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{what} must be a dict keyed by name, not {type(value).__name__}.")
    return value or {}


def checked_names(what: str, names: Iterable[str]) -> tuple[str, ...]:
    if not isinstance(names, Iterable):
        raise InputError(f"Give the {what} names as a list, not as {type(names).__name__}.")
    listed = (names,) if isinstance(names, str) else tuple(names)
    for name in listed:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A {what} name must be text that is not empty, not {name!r}.")
    for name, count in collections.Counter(listed).items():
        if count > 1:
            raise InputError(f"The {what} {name!r} is named twice. Name each once.")
    return listed
