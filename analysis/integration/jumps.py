"""What a system's resets give at many states at once, from the host."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Numbers, States, Thetas
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.traced import Data, Parameters, Scalar, Vector
from basinscope.analysis.rows import concatenate, padded, take
from basinscope.models.system import System

_BATCH = 256


class ResetValues(NamedTuple):
    images: Float[Data, "*rows resets n"]
    levels: Float[Data, "*rows conditions"]
    gradients: Float[Data, "*rows conditions n"]  # of the levels
    levels_after: Float[Data, "*rows conditions"]  # each after its own reset
    periods: Float[Data, "*rows pulses"]
    last_offsets: Float[Data, "*rows pulses"]  # the latest time within each period
    last_time: Float[Data, "*rows"]  # of those that act at given times only; 0 without any

    @property
    def forbidden(self) -> Float[np.ndarray, " rows"]:
        """Whether a reset would at once take each state out of its condition. No orbit stays there."""
        return np.asarray(((self.levels > 0) & (self.levels_after < 0)).any(axis=1))


def reset_values(system: System, thetas: Thetas, y: States, t: Numbers | float = 0.0) -> ResetValues:
    """Each state has its own row of parameters."""
    count = len(y)
    times = np.broadcast_to(np.asarray(t, float), count)
    if not count:
        return take(reset_values(system, system.theta[None], system.low[None]), slice(0))
    batches = []
    for first in range(0, count, _BATCH):
        arguments = [padded(rows[first : first + _BATCH], _BATCH) for rows in (times, y, thetas)]
        batches.append(jax.tree.map(np.asarray, _kernel(system)(*arguments)))
    return take(concatenate(batches), slice(count))


def levels_of(system: System, t: Scalar, y: Vector, theta: Parameters) -> Float[Data, " conditions"]:
    """Traced."""
    return _vector([jump.level(t, y, theta) for jump in system.resets if jump.level])


def _vector(entries: list[Scalar]) -> Float[Data, " entries"]:
    return jnp.stack(entries) if entries else jnp.zeros(0)


@functools.lru_cache(maxsize=64)
def _kernel(system: System) -> Kernel:
    def values(t: Scalar, y: Vector, theta: Parameters) -> ResetValues:
        resets = system.resets
        images = [jump.image(t, y, theta) for jump in resets]
        offsets = [jump.times(theta).max() if jump.times else jnp.zeros(()) for jump in resets if jump.every]
        times = [jump.times(theta).max() for jump in resets if jump.times and jump.ends]
        return ResetValues(
            images=jnp.stack(images),
            levels=levels_of(system, t, y, theta),
            gradients=jax.jacfwd(lambda y: levels_of(system, t, y, theta))(y),
            levels_after=_vector([jump.level(t, after, theta) for jump, after in zip(resets, images) if jump.level]),
            periods=_vector([jump.every(theta) for jump in resets if jump.every]),
            last_offsets=_vector(offsets),
            last_time=_vector(times).max(initial=0.0),
        )

    return Kernel(lambda *rows: jax.vmap(values)(*rows))
