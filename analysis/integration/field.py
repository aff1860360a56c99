"""A model's rates and forcing, evaluated for many states at once on the host."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from basinscope.models.errors import InputError
from basinscope.models.system import System

_BATCH = 2048


@functools.lru_cache(maxsize=64)
def _kernel(system: System) -> Callable[..., tuple[jax.Array, jax.Array]]:
    def both(t: jax.Array, y: jax.Array, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        return system.rhs(t, y, theta), system.period(theta)

    return jax.jit(jax.vmap(both))


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """`array` lengthened by repeating its last row, so that compiled code sees one shape."""
    return array if len(array) == length else array[np.minimum(np.arange(length), len(array) - 1)]


def _evaluate(system: System, t: np.ndarray, y: np.ndarray, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rates, periods = np.empty(y.shape), np.empty(len(y))
    for i in range(0, len(y), _BATCH):
        part = slice(i, i + _BATCH)
        rate, period = _kernel(system)(*(padded(a[part], _BATCH) for a in (t, y, thetas)))
        rates[part], periods[part] = np.asarray(rate)[: len(y) - i], np.asarray(period)[: len(y) - i]
    return rates, periods


def rates_at(system: System, thetas: np.ndarray, y: np.ndarray, t: np.ndarray | float = 0.0) -> np.ndarray:
    """The field at states `y` (rows, ..., n), each row with its own parameters `thetas` (rows, k)."""
    if not y.size:
        return np.zeros(y.shape)
    flat = y.reshape(-1, system.n)
    times = np.broadcast_to(np.asarray(t, float), y.shape[:-1]).ravel()
    return _evaluate(system, times, flat, np.repeat(thetas, len(flat) // len(y), axis=0))[0].reshape(y.shape)


def box_points(system: System, count: int) -> np.ndarray:
    """Fixed, generic states inside the box."""
    return system.low + system.width * np.random.default_rng(0).uniform(0.05, 0.95, (count, system.n))


def forcing_periods(system: System, thetas: np.ndarray) -> np.ndarray:
    """The forcing period at each parameter point; infinite where the field does not change with time."""
    if not system.uses_time:
        return np.full(len(thetas), np.inf)
    periods = _evaluate(system, np.zeros(len(thetas)), np.zeros((len(thetas), system.n)), thetas)[1]
    valid = np.isfinite(periods) & (periods > 0)
    phases = (np.arange(128) + np.random.default_rng(0).random(128)) / 128
    t = np.where(valid, periods, 100.0)[:, None] * phases
    y = np.broadcast_to(box_points(system, 128), (len(thetas), 128, system.n))
    now = rates_at(system, thetas, y, t)
    with np.errstate(invalid="ignore"):
        size = np.nanmax(np.abs(now), axis=1, keepdims=True, initial=0.0)
        forced = (np.abs(now - rates_at(system, thetas, y)) > 1e-13 * size).any(axis=(1, 2))
        later = rates_at(system, thetas, y, t + np.where(valid, periods, 0.0)[:, None])
        repeats = ~(np.abs(now - later) > 1e-3 * size).any(axis=(1, 2))
    if (forced & ~valid).any():
        raise InputError(
            "The equations depend on t, but the model has no positive forcing period. Attractors are defined only "
            "for periodic forcing: set forcing_period, such as '2*pi/omega'."
        )
    if (forced & ~repeats).any():
        raise InputError(
            f"The equations do not repeat after the forcing period {periods[forced & ~repeats][0]:g}. "
            "Set forcing_period to their true period in t."
        )
    return np.where(forced, periods, np.inf)
