"""Trying a field at fixed, generic places, to see what it does not depend on. Such a place is a probe."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Shaped

from basinscope.analysis.arrays import States, Thetas
from basinscope.analysis.linalg import finite_part
from basinscope.models.system import System

_AT_ONCE = 2**21  # numbers in one array of rates
# The sides of the regions in which probes lie, in box sides, around the box's centre.
_INNER = 0.9
_OUTER = 3.0

ProbedRates = Float[np.ndarray, "... probes n"]
AnyRows = Shaped[np.ndarray, "rows ..."]


def probes(system: System, count: int) -> States:
    """Generic states. Every other one may lie up to a side beyond the box, as orbits do."""
    reach = np.where(np.arange(count) % 2, _OUTER, _INNER)[:, None]
    from_centre = reach * np.random.default_rng(0).uniform(-0.5, 0.5, (count, system.n))
    y = system.low + system.width * (0.5 + from_centre)
    return np.where(system.population, np.abs(y), y)


def generic_parameters(system: System) -> Thetas:
    """One point near the defaults, at which no term is switched off."""
    nonzero = np.where(system.theta == 0, 0.5, system.theta)
    return nonzero * np.random.default_rng(0).uniform(0.9, 1.0, (1, len(system.theta)))


def size_of(rates: ProbedRates) -> Float[np.ndarray, "... 1 n"]:
    """The largest finite size of each rate among the probes."""
    return np.abs(finite_part(rates)).max(axis=-2, keepdims=True)


def agree(a: ProbedRates, b: ProbedRates, *, tolerance: float) -> Bool[np.ndarray, "..."]:
    """Whether two sets of rates are defined at the same probes, at one at least, and alike there."""
    defined = np.isfinite(a)
    close = np.abs(a - b) <= tolerance * size_of(a)
    alike = np.where(defined, close, ~np.isfinite(b))
    defined_somewhere = defined.all(axis=-1).any(axis=-1)
    return alike.all(axis=(-2, -1)) & defined_somewhere


def in_batches(function: Callable[..., AnyRows], *arrays: AnyRows, numbers_per_row: int) -> AnyRows:
    """`function` of the arrays, on few enough rows at a time to fit in memory."""
    rows_at_once = max(1, _AT_ONCE // numbers_per_row)
    results = []
    for first in range(0, len(arrays[0]), rows_at_once):
        batch = [array[first : first + rows_at_once] for array in arrays]
        results.append(function(*batch))
    return np.concatenate(results)
