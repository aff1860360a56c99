"""A model's rates and Jacobian, evaluated for many states at once from the host.

Each kernel is compiled for one number of rows, so the functions here cut their work into batches and pad the last.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from basinscope.analysis.arrays import Floats, Matrices, Numbers, Samples, States, Thetas, Vectors
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.networks import quick_rhs
from basinscope.analysis.integration.traced import Parameters, Scalar, Vector
from basinscope.analysis.rows import padded, repeated
from basinscope.models.system import System

FEW_STATES = 12  # up to which a Jacobian is computed whole; with more, its n^2 entries are worth choosing among
COLUMNS = 8  # of a larger Jacobian, computed together

# Newton's method keeps its many states side by side, with one column for each.
StateColumns = Float[np.ndarray, "n lanes"]
ThetaColumns = Float[np.ndarray, "k lanes"]


def box_points(system: System, count: int) -> States:
    """Fixed, generic states inside the box."""
    return system.low + system.width * np.random.default_rng(0).uniform(0.05, 0.95, (count, system.n))


def generic_thetas(system: System, rng: np.random.Generator, count: int, *, spread: float) -> Thetas:
    """Parameter values around the defaults, none of them zero, so that no term drops out."""
    nonzero = np.where(system.theta == 0, 0.5, system.theta)
    return nonzero * rng.uniform(1 - spread, 1 + spread, (count, len(system.theta)))


def rates_at(system: System, thetas: Thetas, y: Vectors, t: Floats | float = 0.0) -> Vectors:
    """The field at states `y` (rows, ..., n), each row with its own parameters."""
    if not y.size:
        return np.zeros(y.shape)
    states = y.reshape(-1, system.n)
    times = np.broadcast_to(np.asarray(t, float), y.shape[:-1]).ravel()
    rates, _ = _rates_and_periods(system, times, states, thetas)
    return rates.reshape(y.shape)


def declared_periods(system: System, thetas: Thetas) -> Numbers:
    """What the model's `forcing_period` gives at each parameter point; NaN if it has none."""
    count = len(thetas)
    _, periods = _rates_and_periods(system, np.zeros(count), np.zeros((count, system.n)), thetas)
    return periods


def linearise(system: System, thetas: Thetas, states: States) -> tuple[States, Matrices]:
    """The rates and the Jacobian at each state. The Jacobian is not finite where the field has no derivative."""
    rates, jacobian = rates_and_jacobian(system, np.transpose(thetas), np.transpose(states))
    return rates.T.copy(), np.moveaxis(jacobian, -1, 0).copy()


def rates_and_jacobian(
    system: System, theta: ThetaColumns, y: StateColumns
) -> tuple[StateColumns, Float[np.ndarray, "n n lanes"]]:
    """`linearise`, for states that are columns."""
    n, count = y.shape
    if n > FEW_STATES:
        every_state = np.indices(y.shape)[0]
        return rates_at(system, theta.T, y.T).T, jacobian_among(system, theta, y, every_state)
    size = 1024 if n <= 4 else 256
    table = np.empty((n, n + 1, count))
    for first in range(0, count, size):
        part = slice(first, first + size)
        used = min(size, count - first)
        block = np.ones((n + len(theta), size))
        block[:n, :used] = y[:, part]
        block[n:, :used] = theta[:, part]
        table[..., part] = np.asarray(_jacobian_kernel(system)(block))[..., :used]
    return table[:, n], table[:, :n]


def jacobian_among(
    system: System, theta: ThetaColumns, y: StateColumns, chosen: Int[np.ndarray, "m lanes"]
) -> Float[np.ndarray, "m m lanes"]:
    """The rows and columns of each lane's Jacobian that belong to its `chosen` states."""
    m, count = chosen.shape
    groups = -(-m // COLUMNS)
    # One job is one group of columns of one lane.
    columns = padded(chosen, groups * COLUMNS).T.reshape(count * groups, COLUMNS)
    lane_of_job = repeated(count, groups)
    size = _batch_size(system) // COLUMNS
    entries = np.empty((count * groups, COLUMNS, m))
    for first in range(0, len(lane_of_job), size):
        jobs = slice(first, first + size)
        lanes = lane_of_job[jobs]
        axes = np.zeros((len(lanes), COLUMNS, system.n))
        np.put_along_axis(axes, columns[jobs, :, None], 1.0, axis=2)
        slopes = derivatives_along(system, theta.T[lanes], y.T[lanes], axes)
        chosen_rows = slopes.swapaxes(1, 2)[np.arange(len(lanes))[:, None], chosen.T[lanes]]
        entries[jobs] = chosen_rows.swapaxes(1, 2)
    return entries.reshape(count, groups * COLUMNS, m)[:, :m].T


def derivatives_along(system: System, thetas: Thetas, states: States, directions: Samples) -> Samples:
    """The Jacobian at each state times each of its `directions`. A large one is never formed for a few."""
    count = directions.shape[1]
    if system.n <= FEW_STATES or count > COLUMNS:
        _, jacobian = linearise(system, thetas, states)
        return directions @ jacobian.swapaxes(1, 2)
    size = _batch_size(system) // COLUMNS
    slopes = np.empty(directions.shape)
    if count < COLUMNS:
        directions = directions[:, padded(np.arange(count), COLUMNS)]
    for first in range(0, len(states), size):
        part = slice(first, first + size)
        batch = [padded(array[part], size) for array in (thetas, states, directions)]
        slopes[part] = np.asarray(_directional_kernel(system)(*batch))[: len(states) - first, :count]
    return slopes


def _batch_size(system: System) -> int:
    """The rows in one call. A field that couples all pairs of states needs n^2 numbers for each."""
    return int(np.clip(2**17 // system.n**2, 128, 2048))


def _rates_and_periods(system: System, t: Numbers, y: States, thetas: Thetas) -> tuple[States, Numbers]:
    """Each row of parameters has equally many states."""
    owner = repeated(len(thetas), len(y) // max(len(thetas), 1))
    rates = np.empty(y.shape)
    periods = np.empty(len(y))
    size = _batch_size(system)
    for first in range(0, len(y), size):
        part = slice(first, first + size)
        batch = [padded(t[part], size), padded(y[part], size), thetas[padded(owner[part], size)]]
        batch_rates, batch_periods = _rates_kernel(system)(*batch)
        rates[part] = np.asarray(batch_rates)[: len(y) - first]
        periods[part] = np.asarray(batch_periods)[: len(y) - first]
    return rates, periods


@functools.lru_cache(maxsize=64)
def _rates_kernel(system: System) -> Kernel:
    def rates_and_period(t: Scalar, y: Vector, theta: Parameters) -> tuple[Vector, Scalar]:
        return quick_rhs(system)(t, y, theta), system.period(theta)

    return Kernel(lambda *rows: jax.vmap(rates_and_period)(*rows))


@functools.lru_cache(maxsize=64)
def _jacobian_kernel(system: System) -> Kernel:
    """From a column of states and parameters for each lane, its Jacobian with the rates as one more column."""

    def lane(values: Float[Array, " n+k"]) -> Float[Array, "n n+1"]:
        def rates_twice(y: Vector) -> tuple[Vector, Vector]:
            rates = quick_rhs(system)(np.zeros(()), y, values[system.n :])
            return rates, rates

        jacobian, rates = jax.jacfwd(rates_twice, has_aux=True)(values[: system.n])
        return jnp.concatenate([jacobian, rates[:, None]], axis=1)

    return Kernel(lambda block: jax.vmap(lane, in_axes=-1, out_axes=-1)(block))


@functools.lru_cache(maxsize=64)
def _directional_kernel(system: System) -> Kernel:
    def along(theta: Parameters, y: Vector, direction: Vector) -> Vector:
        _, slope = jax.jvp(lambda y: quick_rhs(system)(np.zeros(()), y, theta), (y,), (direction,))
        return slope

    return Kernel(lambda *rows: jax.vmap(jax.vmap(along, in_axes=(None, None, 0)))(*rows))
