"""A condition as a *level*: a number that is positive exactly where it holds, and passes zero where it turns.

The condition's trace is walked. A comparison gives the difference of its sides, `and` the lesser of two levels, `or`
the greater, and `not` the negative. Any other truth, such as an equality, gives 1 or -1. Its level then jumps, and can
be located only by bisection.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from basinscope.models import primitives
from basinscope.models.primitives import Equation, Form
from basinscope.models.walking import bind, walk

TIE = 1e-300  # the level of equal sides that count as true. Where they do not, it is the negative

_COMPARISONS = {"gt": (1, -TIE), "ge": (1, TIE), "lt": (-1, -TIE), "le": (-1, TIE)}
_CONNECTIVES: dict[str, Callable[..., Any]] = {"and": jnp.minimum, "or": jnp.maximum, "not": jnp.negative}
_REDUCTIONS: dict[str, Callable[..., Any]] = {"reduce_and": jnp.min, "reduce_or": jnp.max}


class Reading(NamedTuple):
    level: jax.Array
    equalities: list[jax.Array]  # the difference of the sides of each


class _Value(NamedTuple):
    array: Any
    level: Any = None  # if it is a truth that has one, or such a truth as 1 or 0
    equalities: tuple[jax.Array, ...] = ()  # among the truths that it joins

    @property
    def as_level(self) -> jax.Array:
        return jnp.where(self.array, 1.0, -1.0) if self.level is None else self.level


def read_condition(condition: Callable[..., jax.Array], *arguments: Any) -> Reading:
    """Of a function that gives one truth. If it gives a number instead, that is its own level."""

    def rule(equation: Equation, operands: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        results = bind(equation, [operand.array for operand in operands])
        level = _level(equation, operands) if len(results) == 1 else None
        equalities = () if level is None else sum((operand.equalities for operand in operands), ())
        if name == "eq" and jnp.issubdtype(jnp.result_type(operands[0].array), jnp.floating):
            equalities = (jnp.ravel(operands[0].array - operands[1].array),)
        return [_Value(array=result, level=level, equalities=equalities) for result in results]

    def constant(value: Any, form: Form) -> _Value:
        return _Value(array=value)

    inputs = [_Value(array=argument) for argument in arguments]
    (result,) = walk(jax.make_jaxpr(condition)(*arguments), inputs, rule, constant=constant)
    is_number = result.level is None and not _is_truth(result)
    level = _tied(result.array, TIE) if is_number else result.as_level
    return Reading(level=jnp.asarray(level, float).reshape(()), equalities=list(result.equalities))


def _tied(difference: Any, tie: float) -> Any:
    """With its derivative, also at zero."""
    return difference + jnp.where(difference == 0, tie, 0.0)


def _is_truth(value: _Value) -> bool:
    return bool(jnp.result_type(value.array) == jnp.bool_)


def _level(equation: Equation, operands: list[_Value]) -> Any:
    name = equation.primitive.name
    if name in _COMPARISONS:
        sign, tie = _COMPARISONS[name]
        left, right = (jnp.asarray(operand.array, float) for operand in operands)
        return _tied(sign * (left - right), tie)
    if name == "convert_element_type":
        return operands[0].as_level if _is_truth(operands[0]) else operands[0].level
    if name == "ne" and operands[0].level is not None:  # as JAX turns 1 or 0 into a truth again
        plain = jnp.where(operands[0].array != operands[1].array, 1.0, -1.0)
        return jnp.where(operands[1].array == 0, operands[0].level, plain)
    if not operands or not all(map(_is_truth, operands)):
        return None
    levels = [operand.as_level for operand in operands]
    if name in _CONNECTIVES:
        return _CONNECTIVES[name](*levels)
    if name in _REDUCTIONS:
        return _REDUCTIONS[name](levels[0], axis=equation.params["axes"])
    if name in primitives.REARRANGING:
        return bind(equation, levels)[0]
    return None
