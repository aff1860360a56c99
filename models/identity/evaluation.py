"""Running a trace in NumPy. That takes no compilation, so the answer owes nothing to a cache of compiled code.

An operation that is not listed here is handed to JAX by itself, with its operands as arguments. NumPy's rules for types
and shapes are not JAX's, so each value is given the form that the trace states before it is used.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from basinscope.models import primitives
from basinscope.models.primitives import AnyArray, Equation, Form, Trace
from basinscope.models.walking import bind, walk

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


def evaluate(trace: Trace, inputs: Sequence[AnyArray]) -> list[AnyArray]:
    """The results of a traced function. What is undefined is NaN, without a warning."""
    with np.errstate(all="ignore"):
        results = walk(trace, inputs, _rule)
        return _in_forms(results, trace.out_avals)


def _rule(equation: Equation, values: list[AnyArray]) -> Sequence[AnyArray]:
    forms = primitives.operand_forms(equation)
    operands = _in_forms(values, forms)
    if all(_is_numeric(form) for form in forms + primitives.result_forms(equation)):
        results = _in_numpy(equation, operands)
        if results is not None:
            return results
    if "callback" in equation.params:
        return _called_back(equation, operands)
    return bind(equation, operands)


def _in_forms(values: Sequence[AnyArray], forms: Sequence[Any]) -> list[AnyArray]:
    """NumPy has no type for some of JAX's values, such as random keys. Those stay as they are."""
    return [
        np.asarray(value, form.dtype).reshape(form.shape) if _is_numeric(form) else value
        for value, form in zip(values, forms)
    ]


def _is_numeric(form: Form) -> bool:
    return isinstance(getattr(form, "dtype", None), np.dtype)


def _called_back(equation: Equation, operands: list[AnyArray]) -> Sequence[AnyArray]:
    """The results of a user's function, which are undefined where it raises. One that only prints is not called."""
    if not equation.outvars:
        return []
    try:
        return equation.params["callback"](*map(jnp.asarray, operands))
    except Exception:
        return [np.full(form.shape, np.nan) for form in primitives.result_forms(equation)]


def _in_numpy(equation: Equation, operands: list[AnyArray]) -> list[AnyArray] | None:
    """The results of an operation; None if it is not one that is known here."""
    name = equation.primitive.name
    settings = equation.params
    if name in _ELEMENTWISE:
        return [_ELEMENTWISE[name](*operands)]
    if name in _REDUCTIONS:
        (terms,) = operands
        return [_REDUCTIONS[name](terms, axis=tuple(settings["axes"]))]
    if name in primitives.REARRANGING:
        return primitives.rearranged(name, operands, settings)
    if name == "iota":
        return [np.indices(settings["shape"])[settings["dimension"]]]
    if name == "integer_pow":
        (base,) = operands
        return [base ** settings["y"]]
    if name == "div":
        numerator, denominator = operands
        is_float = numerator.dtype.kind == "f"  # JAX rounds a quotient of integers otherwise
        return [numerator / denominator] if is_float else None
    if name == "dot_general":
        left, right = operands
        summed_axes, (batch_axes, _) = settings["dimension_numbers"]
        return None if batch_axes else [np.tensordot(left, right, summed_axes)]
    return None
