"""JAX's operations by family, and where those that only move entries take them from."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

CALLS = frozenset(("jit", "pjit", "closed_call", "custom_jvp_call"))
RULE = "jvp_jaxpr_fun"  # the setting in which a call of a `custom_jvp` function holds its rule
HIGHEST_ORDER = 3  # of the derivatives that any analysis takes: the first Lyapunov coefficient needs the third
IDENTITIES = frozenset(("copy", "stop_gradient"))
REARRANGING = frozenset("broadcast_in_dim concatenate reshape rev slice split squeeze stack transpose unstack".split())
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


def is_elementwise(equation: Any) -> bool:
    if equation.primitive.name == "bitcast_convert_type":  # between types of unequal size it adds or drops an axis
        return bool(equation.invars[0].aval.shape == equation.outvars[0].aval.shape)
    return equation.primitive.name in _ELEMENTWISE


def called(equation: Any) -> Any:
    """The traced function that one of `CALLS` calls."""
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def traced_rule(equation: Any) -> Any:
    """A `custom_jvp` rule where every argument varies: its trace, its constants, and which results are zero.

    None if it is faulty, which is reported where the derivative is needed.
    """
    is_zero = [False] * (len(equation.invars) - equation.params["num_consts"])
    trace_rule = equation.params[RULE].call_wrapped
    try:
        return trace_rule(*is_zero)
    except Exception:  # a user's rule may raise anything
        return None


def rearranged(name: str, places: list[np.ndarray], params: Any) -> list[np.ndarray]:
    """Where each entry of an operation's results comes from; shapes are left to the caller."""
    first = places[0]
    match name:
        case "broadcast_in_dim":
            added = [axis for axis in range(len(params["shape"])) if axis not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(first, added), params["shape"])]
        case "concatenate":
            return [np.concatenate(places, params["dimension"])]
        case "stack":
            return [np.stack(places, params["axis"])]
        case "unstack":
            return [np.asarray(part) for part in np.moveaxis(first, params["axis"], 0)]
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            return [first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
        case "rev":
            return [np.flip(first, params["dimensions"])]
        case "transpose":
            return [first.transpose(params["permutation"])]
    return [first.transpose(params["dimensions"]) if name == "reshape" and params["dimensions"] else first]


def summands(equation: Any, indices: Sequence[np.ndarray]) -> np.ndarray:
    """The matrix that one of `INDEXING` is, from its operands' entries, laid end to end, to those of its result."""
    places = INDEXING[equation.primitive.name]
    forms = [equation.invars[place].aval for place in places]
    edges = np.cumsum([0, *(form.size for form in forms)])

    def operation(entries: Any) -> jax.Array:
        args: list[Any] = list(indices)
        for place, form, a, b in zip(places, forms, edges, edges[1:]):
            args.insert(place, entries[a:b].reshape(form.shape))
        return equation.primitive.bind(*args, **equation.params).ravel()

    with jax.ensure_compile_time_eval():
        return np.asarray(jax.vmap(operation)(np.eye(edges[-1], dtype=forms[0].dtype))).T
