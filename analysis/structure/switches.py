"""A field's switches, read from its traced form: comparisons, signs and roundings that depend on the state.

Each has a level, a function of time and state whose sign says which way it stands.
"""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, subjaxprs

from basinscope.models.system import System

# For each operation: its level from its arguments, and its result if the level is `above` zero or not.
_SWITCHES: dict[str, tuple[Any, Any]] = {
    "gt": (operator.sub, lambda above, a: above),
    "ge": (operator.sub, lambda above, a: above),
    "lt": (operator.sub, lambda above, a: ~above),
    "le": (operator.sub, lambda above, a: ~above),
    "sign": (lambda a: a, lambda above, a: jnp.where(above, 1.0, -1.0)),
    "floor": (lambda a: a - jnp.round(a), lambda above, a: jnp.round(a) - 1 + above),
    "ceil": (lambda a: a - jnp.round(a), lambda above, a: jnp.round(a) + above),
}
_KINKS = frozenset(("abs", "min", "max", "clamp", "rem", "reduce_min", "reduce_max", "sort", *_SWITCHES))
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


@functools.lru_cache(maxsize=64)
def _traced(system: System) -> Any:
    return jax.make_jaxpr(system.rhs)(0.0, system.low, system.theta)


def _operations(jaxpr: Any) -> set[str]:
    inner = (_operations(sub) for sub in subjaxprs(jaxpr))
    return {equation.primitive.name for equation in jaxpr.eqns}.union(*inner)


@functools.lru_cache(maxsize=64)
def has_switches(system: System) -> bool:
    return bool(_operations(_traced(system).jaxpr) & _SWITCHES.keys())


@functools.lru_cache(maxsize=64)
def has_kinks(system: System) -> bool:
    """Whether the field has an operation with a corner or a jump, where a derivative says nothing."""
    return bool(_operations(_traced(system).jaxpr) & _KINKS)


def switched(system: System, t: Any, y: Any, theta: Any, above: Mapping[int, Any]) -> tuple[Any, Any]:
    """The rates with some switches set by hand, and the levels of all. Switches are numbered as the levels are."""
    levels: list[Any] = []
    (rates,), _ = _evaluate(_traced(system), [t, y, theta], [False, True, False], above, levels)
    return rates, jnp.concatenate([jnp.zeros(0), *levels])


def _evaluate(
    closed: Any, inputs: Sequence[Any], of_state: Sequence[bool], above: Mapping[int, Any], levels: list[Any]
) -> tuple[list[Any], list[bool]]:
    """A traced function's results, and which depend on the state. Its switches' levels are added to `levels`."""
    jaxpr = closed.jaxpr
    known = {v: (c, False) for v, c in zip(jaxpr.constvars, closed.consts)}
    known.update(zip(jaxpr.invars, zip(inputs, of_state)))

    def read(variables: Sequence[Any]) -> tuple[list[Any], list[bool]]:
        found = [(v.val, False) if isinstance(v, Literal) else known[v] for v in variables]
        return [value for value, _ in found], [depends for _, depends in found]

    for equation in jaxpr.eqns:
        (args, depends), name = read(equation.invars), equation.primitive.name
        if name in _CALLS:
            results, depends = _evaluate(equation.params[_CALLS[name]], args, depends, above, levels)
        else:
            result = equation.primitive.bind(*args, **equation.params)
            if name in _SWITCHES and any(depends) and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
                result = _overruled(name, args, result, above, levels)
            results = result if equation.primitive.multiple_results else [result]
            depends = [any(depends)] * len(results)
        known.update(zip(equation.outvars, zip(results, depends)))
    return read(jaxpr.outvars)


def _overruled(name: str, args: Sequence[Any], result: Any, above: Mapping[int, Any], levels: list[Any]) -> Any:
    level, outcome = _SWITCHES[name]
    first = sum(map(len, levels))
    levels.append(jnp.ravel(level(*args)).astype(float))
    if not any(first <= k < first + result.size for k in above):
        return result
    argument = jnp.broadcast_to(args[0], result.shape).ravel()
    entries = [
        outcome(above[first + i], argument[i]).astype(result.dtype) if first + i in above else result.ravel()[i]
        for i in range(result.size)
    ]
    return jnp.stack(entries).reshape(result.shape)
