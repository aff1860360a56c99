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

FEW_STATES = 12  # up to which a Jacobian is computed whole; with more, its n^2 entries are worth choosing among
COLUMNS = 8  # of a larger Jacobian, computed together


def _batch(system: System) -> int:
    """The rows in one call. A field that couples all pairs of states needs n^2 numbers for each."""
    return int(np.clip(2**17 // system.n**2, 128, 2048))


@functools.lru_cache(maxsize=64)
def _kernel(system: System) -> Callable[..., tuple[jax.Array, jax.Array]]:
    def both(t: jax.Array, y: jax.Array, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        return system.rhs(t, y, theta), system.period(theta)

    return Kernel(lambda *rows: jax.vmap(both)(*rows))


def _evaluate(system: System, t: np.ndarray, y: np.ndarray, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rates, periods = np.empty(y.shape), np.empty(len(y))
    size = _batch(system)
    for i in range(0, len(y), size):
        part = slice(i, i + size)
        rate, period = _kernel(system)(*(padded(a[part], size) for a in (t, y, thetas)))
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
    if n > FEW_STATES:
        return rates_at(system, theta.T, y.T).T, jacobian_among(system, theta, y, np.indices(y.shape)[0])
    size = 1024 if n <= 4 else 256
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


def jacobian_among(system: System, theta: np.ndarray, y: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The rows and columns (m, m, lanes) of the Jacobian for each lane's `chosen` states (m, lanes)."""
    m, count = chosen.shape
    groups = -(-m // COLUMNS)
    columns = padded(chosen, groups * COLUMNS).T.reshape(count * groups, COLUMNS)
    lane, size = np.repeat(np.arange(count), groups), _batch(system) // COLUMNS
    entries = np.empty((count * groups, COLUMNS, m))
    for first in range(0, len(lane), size):
        part = slice(first, first + size)
        axes = np.zeros((len(lane[part]), COLUMNS, system.n))
        np.put_along_axis(axes, columns[part, :, None], 1.0, axis=2)
        slopes = derivatives_along(system, theta.T[lane[part]], y.T[lane[part]], axes)
        entries[part] = slopes.swapaxes(1, 2)[np.arange(len(axes))[:, None], chosen.T[lane[part]]].swapaxes(1, 2)
    return entries.reshape(count, groups * COLUMNS, m)[:, :m].T


def derivatives_along(system: System, thetas: np.ndarray, states: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The Jacobian at each state times each of its `directions` (rows, m, n). A large one is never formed for a few."""
    count = directions.shape[1]
    if system.n <= FEW_STATES or count > COLUMNS:
        return directions @ linearise(system, thetas, states)[1].swapaxes(1, 2)
    size, slopes = _batch(system) // COLUMNS, np.empty(directions.shape)
    if count < COLUMNS:
        directions = directions[:, padded(np.arange(count), COLUMNS)]
    for first in range(0, len(states), size):
        part = slice(first, first + size)
        rows = (padded(a[part], size) for a in (thetas, states, directions))
        slopes[part] = np.asarray(_directional_kernel(system)(*rows))[: len(states) - first, :count]
    return slopes


@functools.lru_cache(maxsize=64)
def _directional_kernel(system: System) -> Callable[..., jax.Array]:
    def along(theta: jax.Array, y: jax.Array, direction: jax.Array) -> jax.Array:
        return jax.jvp(lambda y: system.rhs(np.zeros(()), y, theta), (y,), (direction,))[1]

    return Kernel(lambda *rows: jax.vmap(jax.vmap(along, (None, None, 0)))(*rows))
