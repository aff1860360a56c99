"""The places where a field's derivative may jump, read from its trace: `abs`, `min`, `max`, signs and comparisons.

Each entry of such an operation has a *level*, a function of time, state and parameters that is zero there. An operation
inside a loop or a `cond` is not seen, nor is one that reduces or sorts an array.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from basinscope.analysis.integration.traced import Parameters, Scalar, Vector
from basinscope.models import primitives
from basinscope.models.primitives import Equation, Trace
from basinscope.models.system import System
from basinscope.models.walking import all_equations, bind, walk


def _beyond_bounds(low: Array, x: Array, high: Array) -> Array:
    return jnp.stack([x - low, x - high])


# From an operation's operands.
_LEVELS: dict[str, Callable[..., Array]] = {
    "abs": operator.pos,
    "sign": operator.pos,
    "min": operator.sub,
    "max": operator.sub,
    "gt": operator.sub,
    "ge": operator.sub,
    "lt": operator.sub,
    "le": operator.sub,
    "clamp": _beyond_bounds,
}


@functools.lru_cache(maxsize=64)
def has_levels(system: System) -> bool:
    return any(_has_level(equation) for equation in all_equations(_trace(system)))


def levels(system: System, t: Scalar, y: Vector, theta: Parameters) -> Float[Array, " levels"]:
    """Traced: all the levels, in the order of the trace."""
    found = [jnp.zeros(0)]

    def rule(equation: Equation, operands: list[Array]) -> list[Array]:
        if _has_level(equation):
            found.append(jnp.ravel(_LEVELS[equation.primitive.name](*operands)))
        return bind(equation, operands)

    walk(_trace(system), [t, y, theta], rule)
    return jnp.concatenate(found)


@functools.lru_cache(maxsize=64)
def _trace(system: System) -> Trace:
    return jax.make_jaxpr(system.rhs)(0.0, system.low, system.theta)


def _has_level(equation: Equation) -> bool:
    if equation.primitive.name not in _LEVELS:
        return False
    return jnp.issubdtype(primitives.operand_forms(equation)[0].dtype, jnp.floating)
