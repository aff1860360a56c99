"""The periodic operations in a field, read from its traced form: sines, roundings and remainders."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.rows import padded
from basinscope.models.system import System

# How many of its periods an operation has gone through, from its arguments.
_LAPS: dict[str, Callable[..., Any]] = {"rem": lambda a, b: a / b}
_LAPS.update(dict.fromkeys(("sin", "cos", "tan"), lambda *args: args[0] / (2 * np.pi)))
_LAPS.update(dict.fromkeys(("floor", "ceil", "round"), lambda *args: args[0]))
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_BATCH = 64


def wave_periods(system: System, thetas: np.ndarray, y: np.ndarray, state: int) -> np.ndarray:
    """(points, waves): the change in one state, from `y`, that takes each periodic operation through one period.

    It is infinite if the operation does not read the state, and means nothing if its argument is not linear in it.
    """
    span = 1024 * system.width[state]  # long, so that the rest of an argument costs no digits
    ends = np.stack([y, y + span * (np.arange(system.n) == state)])
    batches = [_kernel(system)(ends, padded(thetas[i : i + _BATCH], _BATCH)) for i in range(0, len(thetas), _BATCH)]
    laps = np.abs(np.concatenate(batches)[: len(thetas)])
    return span / np.nan_to_num(laps, posinf=0)


@functools.lru_cache(maxsize=64)
def _kernel(system: System) -> Kernel:
    def laps_at(y: jax.Array, theta: jax.Array) -> jax.Array:
        laps = [jnp.zeros(1)]
        _evaluate(jax.make_jaxpr(system.rhs)(0.0, system.low, system.theta), [0.0, y, theta], laps)
        return jnp.concatenate(laps)

    def laps_between(ends: jax.Array, thetas: jax.Array) -> jax.Array:
        return jax.vmap(lambda theta: laps_at(ends[1], theta) - laps_at(ends[0], theta))(thetas)

    return Kernel(laps_between)


def _evaluate(closed: Any, inputs: Sequence[Any], laps: list[jax.Array]) -> list[Any]:
    """A traced function's results. The laps of its periodic operations are added to `laps`."""
    jaxpr = closed.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs)))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        args, name = read(equation.invars), equation.primitive.name
        if name in _LAPS:
            laps.append(jnp.ravel(_LAPS[name](*args)).astype(float))
        if name in _CALLS:
            results = _evaluate(equation.params[_CALLS[name]], args, laps)
        else:
            for branch in equation.params["branches"] if name == "cond" else ():
                _evaluate(branch, args[1:], laps)
            result = equation.primitive.bind(*args, **equation.params)
            results = result if equation.primitive.multiple_results else [result]
        known.update(zip(equation.outvars, results))
    return read(jaxpr.outvars)
