"""A model's rates, Jacobian and forcing, evaluated for many states at once on the host."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.rows import padded
from basinscope.models.errors import InputError
from basinscope.models.system import System

_BATCH = 2048


@functools.lru_cache(maxsize=64)
def _kernel(system: System) -> Callable[..., tuple[jax.Array, jax.Array]]:
    def both(t: jax.Array, y: jax.Array, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        return system.rhs(t, y, theta), system.period(theta)

    return Kernel(lambda *rows: jax.vmap(both)(*rows))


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


def linearise(system: System, thetas: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates and the Jacobian at each state. The Jacobian is not finite where the field has no derivative."""
    rates, jacobian = rates_and_jacobian(system, np.transpose(thetas), np.transpose(states))
    return rates.T.copy(), np.moveaxis(jacobian, -1, 0).copy()


def rates_and_jacobian(system: System, theta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates (n, lanes) and the Jacobian (n, n, lanes), from batches of one fixed size."""
    n, count = y.shape
    size = 1024 if n <= 4 else 256 if n <= 10 else 32
    table = np.empty((n, n + 1, count))
    for first in range(0, count, size):
        used = min(size, count - first)
        block = np.ones((n + len(theta), size))
        block[:n, :used], block[n:, :used] = y[:, first : first + size], theta[:, first : first + size]
        table[..., first : first + size] = np.asarray(_jacobian_kernel(system)(block))[..., :used]
    return table[:, n], table[:, :n]


@functools.lru_cache(maxsize=64)
def _jacobian_kernel(system: System) -> Callable[[np.ndarray], jax.Array]:
    def lane(values: jax.Array) -> jax.Array:
        def twice(y: jax.Array) -> tuple[jax.Array, jax.Array]:
            rates = system.rhs(np.zeros(()), y, values[system.n :])
            return rates, rates

        jacobian, rates = jax.jacfwd(twice, has_aux=True)(values[: system.n])
        return jnp.concatenate([jacobian, rates[:, None]], axis=1)

    return Kernel(lambda block: jax.vmap(lane, in_axes=-1, out_axes=-1)(block))
