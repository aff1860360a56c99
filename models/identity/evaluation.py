"""Running a trace in NumPy. That takes no compilation, so the answer owes nothing to a cache of compiled code.

An operation that is not listed here is handed to JAX by itself, with its operands as arguments.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from basinscope.models import primitives

_SAME_NAME = "abs acos add asin atan atan2 cbrt ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    "add_any": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "convert_element_type": np.asarray,  # every result is cast to its type anyway
    "copy": np.asarray,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "stop_gradient": np.asarray,
    "sub": np.subtract,
    "tan": np.tan,
    "tanh": np.tanh,
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_and": np.all,
    "reduce_or": np.any,
    "reduce_prod": np.prod,
    "reduce_sum": np.sum,
}


def evaluate(trace: Any, inputs: Sequence[Any]) -> list[Any]:
    """The results of a traced function. What is undefined is NaN, without a warning."""
    jaxpr = trace.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*trace.consts, *inputs]))

    def read(variable: Any) -> Any:
        return _typed(variable.val if isinstance(variable, Literal) else values[variable], variable.aval)

    with np.errstate(all="ignore"):
        for equation in jaxpr.eqns:
            results = _applied(equation, [read(operand) for operand in equation.invars])
            values.update(zip(equation.outvars, results))
        return [read(result) for result in jaxpr.outvars]


def _typed(value: Any, form: Any) -> Any:
    """NumPy has no type for some of JAX's values, such as random keys. Those stay as they are."""
    return np.asarray(value, form.dtype).reshape(form.shape) if _is_numeric(form) else value


def _is_numeric(form: Any) -> bool:
    return isinstance(getattr(form, "dtype", None), np.dtype)


def _applied(equation: Any, operands: list[Any]) -> Sequence[Any]:
    if equation.primitive.name in primitives.CALLS:
        return evaluate(primitives.called(equation), operands)
    is_numeric = all(_is_numeric(variable.aval) for variable in (*equation.invars, *equation.outvars))
    if is_numeric and (results := _in_numpy(equation, operands)) is not None:
        return results
    if "callback" in equation.params:
        return _called_back(equation, operands)
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _called_back(equation: Any, operands: list[Any]) -> Sequence[Any]:
    """The results of a user's function, which are undefined where it raises. One that only prints is not called."""
    if not equation.outvars:
        return []
    try:
        return equation.params["callback"](*map(jnp.asarray, operands))
    except Exception:
        return [np.full(result.aval.shape, np.nan) for result in equation.outvars]


def _in_numpy(equation: Any, operands: list[np.ndarray]) -> list[Any] | None:
    name = equation.primitive.name
    settings = equation.params
    if name in _ELEMENTWISE:
        return [_ELEMENTWISE[name](*operands)]
    if name in _REDUCTIONS:
        return [_REDUCTIONS[name](operands[0], axis=tuple(settings["axes"]))]
    if name in primitives.REARRANGING:
        return primitives.rearranged(name, operands, settings)
    if name == "iota":
        return [np.indices(settings["shape"])[settings["dimension"]]]
    if name == "integer_pow":
        return [operands[0] ** settings["y"]]
    if name == "div" and operands[0].dtype.kind == "f":  # JAX rounds a quotient of integers otherwise
        return [operands[0] / operands[1]]
    if name == "dot_general":
        summed, (batch_axes, _) = settings["dimension_numbers"]
        return None if batch_axes else [np.tensordot(operands[0], operands[1], summed)]
    return None
