"""Trying a field at fixed, generic places, to see what it does not depend on."""

from collections.abc import Callable

import numpy as np

from basinscope.models.system import System

_AT_ONCE = 2**21  # numbers in one array of rates


def probes(system: System, count: int) -> np.ndarray:
    """Generic states. Every other one may lie up to a side beyond the box, as orbits do."""
    reach = np.where(np.arange(count) % 2, 3.0, 0.9)[:, None]
    y = system.low + system.width * (0.5 + reach * np.random.default_rng(0).uniform(-0.5, 0.5, (count, system.n)))
    return np.where(system.population, np.abs(y), y)


def generic_parameters(system: System) -> np.ndarray:
    """One point near the defaults, at which no term is switched off."""
    factors = np.random.default_rng(0).uniform(0.9, 1.0, (1, len(system.theta)))
    return np.where(system.theta == 0, 0.5, system.theta) * factors


def size_of(rates: np.ndarray) -> np.ndarray:
    """The largest finite size of each rate, from (..., probes, n) to (..., 1, n)."""
    return np.abs(np.nan_to_num(rates, posinf=0, neginf=0)).max(axis=-2, keepdims=True)


def agree(a: np.ndarray, b: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether two sets of rates (..., probes, n) are defined at the same probes, at one at least, and alike there."""
    defined = np.isfinite(a)
    alike = np.where(defined, np.abs(a - b) <= tolerance * size_of(a), ~np.isfinite(b))
    return alike.all(axis=(-2, -1)) & defined.all(axis=-1).any(axis=-1)


def in_batches(function: Callable[..., np.ndarray], numbers_per_row: int, *arrays: np.ndarray) -> np.ndarray:
    """`function` of the arrays, on few enough rows at a time to fit in memory."""
    rows = max(1, _AT_ONCE // numbers_per_row)
    return np.concatenate([function(*(a[i : i + rows] for a in arrays)) for i in range(0, len(arrays[0]), rows)])
