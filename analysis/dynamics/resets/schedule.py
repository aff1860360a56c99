"""The resets that act at times: when the next one comes, and which a step has reached. All of it is traced.

A time is *reached* a little early, so that rounding can neither make a reset act twice nor let a step pass it by.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from basinscope.analysis.dynamics.flows.adaptive import LONGEST_STEP
from basinscope.analysis.integration.traced import Flag, Parameters, Scalar
from basinscope.models.resets import Jump
from basinscope.models.system import System

_EARLY = 1e-11  # of a period
_ROUNDED = 1 + 2.0**-48  # times the time
_SOONEST = 1e-30  # a time of zero is reached by a first step of this length


def until_next(system: System, t: Scalar, theta: Parameters) -> Scalar:
    wait = jnp.asarray(LONGEST_STEP)
    for jump in system.resets:
        if jump.every is not None:
            following = _offsets(jump, theta) + (_laps(jump, t, theta) + 1) * jump.every(theta)
            wait = jnp.minimum(wait, following.min() - t)
        elif jump.times is not None:
            times = jnp.maximum(jump.times(theta), _SOONEST)
            wait = jnp.minimum(wait, jnp.where(_laps(jump, t, theta) > 0, LONGEST_STEP, times - t).min())
    return wait


def is_reached(jump: Jump, since: Scalar, until: Scalar, theta: Parameters) -> Flag:
    """Whether one of its times lies in a step."""
    return (_laps(jump, until, theta) > _laps(jump, since, theta)).any()


def _offsets(jump: Jump, theta: Parameters) -> Float[Array, " times"]:
    return jnp.zeros(1) if jump.times is None else jump.times(theta)


def _laps(jump: Jump, t: Scalar, theta: Parameters) -> Float[Array, " times"]:
    """For each of its times, a count that rises by one whenever that is reached."""
    if jump.every is None:
        return jnp.where(t * _ROUNDED >= jnp.maximum(_offsets(jump, theta), _SOONEST), 1.0, 0.0)
    return jnp.floor((t * _ROUNDED - _offsets(jump, theta)) / jump.every(theta) + _EARLY)
