"""Types and small tools for code that JAX traces. Such code is written for one orbit, unless it says otherwise."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# What a record holds that passes between the host and a kernel: NumPy's arrays or plain numbers on one side, and JAX's
# arrays on the other. mypy cannot tell which side it is on.
if TYPE_CHECKING:
    Data: TypeAlias = Any
else:
    from jaxtyping import ArrayLike as Data

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Counter = Int[Array, ""]
Vector = Float[Array, " n"]
Square = Float[Array, "n n"]
Parameters = Float[Array, " k"]
Selection = Bool[Data, " n"]  # of the states. One that is known while tracing is a NumPy array

Carry = TypeVar("Carry")

SHORT = 8  # the longest sum that is written out


def total(terms: Float[Array, "terms ..."]) -> Float[Array, "..."]:
    """The sum over the first axis. A short one is written out, which vectorises over lanes better than a reduction."""
    if len(terms) > SHORT:
        return terms.sum(axis=0)
    return sum((terms[i] for i in range(1, len(terms))), terms[0])


def select(mask: Selection, a: Float[Data, "#n"], b: Float[Data, "#n"]) -> Float[Data, "#n"]:
    """`where`, leaving nothing to compute if a mask that is known while tracing is uniform."""
    if isinstance(mask, np.ndarray) and mask.all():
        return a
    if isinstance(mask, np.ndarray) and not mask.any():
        return b
    return jnp.where(mask, a, b)


def choose(condition: Flag, a: Carry, b: Carry) -> Carry:
    """`where` for two records."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def repeat(
    times: Counter | int, step: Callable[[Data, Carry], Carry], start: Carry, *, written_out: bool = False
) -> Carry:
    """`fori_loop` as a `while`, which `scalarised` can enter; or `written_out`, if `times` is known while tracing."""
    if written_out:
        return functools.reduce(lambda carry, turn: step(turn, carry), range(times), start)

    def unfinished(loop: tuple[Counter, Carry]) -> Flag:
        return loop[0] < times

    def advance(loop: tuple[Counter, Carry]) -> tuple[Counter, Carry]:
        turn, carry = loop
        return turn + 1, step(turn, carry)

    return jax.lax.while_loop(unfinished, advance, (jnp.int32(0), start))[1]


def hermite(u0: Vector, slope0: Vector, u1: Vector, slope1: Vector, share: Float[Array, "#n"]) -> Vector:
    """The cubic that has the given values and slopes where `share` is 0 and 1."""
    change = u1 - u0
    quadratic = 3 * change - 2 * slope0 - slope1
    cubic = slope0 + slope1 - 2 * change
    return u0 + share * (slope0 + share * (quadratic + share * cubic))
