"""Ranges from which values are drawn: evenly, or evenly in their logarithms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from basinscope.models.checks import finite
from basinscope.models.errors import InputError, unknown_name

_SCALES = ("linear", "log")


class Range(NamedTuple):
    low: float
    high: float
    scale: str = "linear"

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The values at shares of the way from `low` to `high`."""
        if self.scale == "log":
            return np.exp(np.log(self.low) + shares * (np.log(self.high) - np.log(self.low)))
        return self.low + shares * (self.high - self.low)


def range_of(name: str, given: Any) -> Range:
    """From `(low, high)` or `(low, high, "log")`."""
    is_listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1)
    if not is_listed or len(given) not in (2, 3) or not all(isinstance(scale, str) for scale in given[2:]):
        raise InputError(f"The range of {name!r} must be (low, high) or (low, high, 'log'), not {given!r}.")
    low = finite(f"The low end of {name!r}", given[0])
    high = finite(f"The high end of {name!r}", given[1])
    found = Range(low, high, *given[2:])
    if found.scale not in _SCALES:
        raise InputError(f"In the range of {name!r}: {unknown_name('scale', found.scale, _SCALES)}")
    if not 0 < high - low < np.inf:
        raise InputError(f"The range of {name!r} is empty or endless: low ({low:g}) must be below high ({high:g}).")
    if found.scale == "log" and low <= 0:
        raise InputError(f"The logarithmic range of {name!r} begins at {low:g}. Begin above 0, such as at 0.001.")
    return found


def numbers_and_ranges(what: str, given: Any) -> tuple[dict[str, float], dict[str, Range]]:
    """Split a dict keyed by `what` (a parameter, a state) into the values that it fixes and its ranges."""
    if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) for name in given):
        raise InputError(f"Give a dict of {what} names and ranges, such as {{'a': (0, 1)}}, not {given!r}.")
    listed = [name for name, value in given.items() if isinstance(value, list | tuple) or np.ndim(value)]
    numbers = {name: finite(f"The {what} {name!r}", value) for name, value in given.items() if name not in listed}
    return numbers, {name: range_of(name, given[name]) for name in listed}


def names_a_scale(value: Any) -> bool:
    """Whether it can only be meant as a range, and not as an axis."""
    return isinstance(value, list | tuple) and len(value) == 3 and isinstance(value[2], str)
