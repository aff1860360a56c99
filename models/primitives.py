"""JAX's operations by family, and where those that only move entries take them from.

`walking` goes through the equations of a trace; this module tells what kind of thing each one does.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, Int, Shaped

Trace: TypeAlias = ClosedJaxpr  # a traced function, with its constants
Equation: TypeAlias = JaxprEqn  # one operation of a trace, with its operands, results and settings
Form: TypeAlias = jax.core.ShapedArray  # the shape and type of a variable

AnyArray = Shaped[np.ndarray, "..."]

CALLS = frozenset(("jit", "pjit", "closed_call", "custom_jvp_call"))
RULE = "jvp_jaxpr_fun"  # the setting in which a call of a `custom_jvp` function holds its rule
HIGHEST_ORDER = 3  # of the derivatives that any analysis takes: the first Lyapunov coefficient needs the third

IDENTITIES = frozenset(("copy", "stop_gradient"))
REARRANGING = frozenset("broadcast_in_dim concatenate reshape rev slice split squeeze stack transpose unstack".split())
# Each with the operation that joins two of its terms.
REDUCTIONS = {
    "reduce_sum": lax.add_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_prod": lax.mul_p,
    "reduce_and": lax.and_p,
    "reduce_or": lax.or_p,
}
# Each result is a sum of some entries of the operands at these places. The other operands are indices.
INDEXING = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
    "pad": (0, 1),
    "cumsum": (0,),
}
_ELEMENTWISE = frozenset(
    "abs acos add add_any and asin atan atan2 bitcast_convert_type cbrt ceil clamp convert_element_type cos cosh div "
    "eq erf exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow "
    "rem round rsqrt select_n shift_left sign sin sinh sqrt square sub tan tanh xor".split()
)


def form_of(variable: Any) -> Form:
    """Of a variable or a literal. The few that are no arrays, such as tokens, have neither shape nor type."""
    return variable.aval


def operand_forms(equation: Equation) -> list[Form]:
    return [form_of(variable) for variable in equation.invars]


def result_forms(equation: Equation) -> list[Form]:
    return [form_of(variable) for variable in equation.outvars]


def is_elementwise(equation: Equation) -> bool:
    if equation.primitive.name == "bitcast_convert_type":  # between types of unequal size it adds or drops an axis
        (operand,) = operand_forms(equation)
        (result,) = result_forms(equation)
        return operand.shape == result.shape
    return equation.primitive.name in _ELEMENTWISE


def called(equation: Equation) -> Trace:
    """The traced function that one of `CALLS` calls."""
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def traced_rule(equation: Equation) -> Any:
    """A `custom_jvp` rule where every argument varies: JAX's tuple of its trace, constants, and which results are zero.

    None if it is faulty, which is reported where the derivative is needed.
    """
    arguments = len(equation.invars) - equation.params["num_consts"]
    is_zero = [False] * arguments
    trace_rule = equation.params[RULE].call_wrapped
    try:
        return trace_rule(*is_zero)
    except Exception:  # a user's rule may raise anything
        return None


def rearranged(name: str, operands: Sequence[AnyArray], settings: Mapping[str, Any]) -> list[AnyArray]:
    """The results of one of `REARRANGING`, with their entries in the right order. Shapes are left to the caller."""
    operand = operands[0]  # all but `concatenate` and `stack` have no other
    match name:
        case "broadcast_in_dim":
            shape = settings["shape"]
            added = [axis for axis in range(len(shape)) if axis not in settings["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(operand, added), shape)]
        case "concatenate":
            return [np.concatenate(operands, settings["dimension"])]
        case "stack":
            return [np.stack(operands, settings["axis"])]
        case "unstack":
            return [np.asarray(part) for part in np.moveaxis(operand, settings["axis"], 0)]
        case "split":
            ends = np.cumsum(settings["sizes"])
            return np.split(operand, ends[:-1], settings["axis"])
        case "slice":
            strides = settings["strides"] or [1] * operand.ndim
            slices = map(slice, settings["start_indices"], settings["limit_indices"], strides)
            return [operand[tuple(slices)]]
        case "rev":
            return [np.flip(operand, settings["dimensions"])]
        case "transpose":
            return [operand.transpose(settings["permutation"])]
        case "reshape" if settings["dimensions"]:
            return [operand.transpose(settings["dimensions"])]
    return [operand]  # only the shape changes


def end_to_end(sizes: Sequence[int]) -> list[slice]:
    """Where each of some arrays lies, once their entries are laid end to end."""
    ends = np.cumsum(sizes, dtype=int).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends)]


def summands(equation: Equation, indices: Sequence[Int[np.ndarray, "..."]]) -> Shaped[np.ndarray, "results entries"]:
    """The matrix that one of `INDEXING` is, from its operands' entries, laid end to end, to those of its result.

    At fixed indices the operation is linear, so JAX finds the matrix by applying it to each unit vector.
    """
    places = INDEXING[equation.primitive.name]
    forms = [form_of(equation.invars[place]) for place in places]
    sizes = [form.size for form in forms]

    def operation(entries: Shaped[Array, " entries"]) -> Shaped[Array, " results"]:
        operands: list[Any] = list(indices)
        for place, form, span in zip(places, forms, end_to_end(sizes)):
            operands.insert(place, entries[span].reshape(form.shape))
        return equation.primitive.bind(*operands, **equation.params).ravel()

    unit_vectors: Any = np.eye(sum(sizes), dtype=forms[0].dtype)
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.vmap(operation)(unit_vectors)).T
