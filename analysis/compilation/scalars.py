"""Rewrite one lane's computation on small arrays as a computation on scalars, for many lanes at once.

Each scalar becomes a plain vector over lanes, which XLA turns into SIMD code; with a short state axis it interleaves
states and lanes, and runs ten times slower. The results differ from those of `vmap` only by rounding.

1. The function is traced for one lane.
2. Its inputs are split into *entries*: vectors over lanes, or scalars that all lanes share. A large input that all
   lanes share is a *table*, and stays as it is.
3. The trace is taken apart into a simplified graph (`apart`), and the nodes worth storing are chosen (`storing`).
4. The nodes that are needed are run on the entries, while JAX traces, and the results are put together again.

A `while` that all lanes leave together becomes one loop over entries, whose body is rewritten in its turn. Any other
operation that cannot be taken apart runs under `vmap`, on arrays that are put together for it. That is right, but slow.
"""

import contextvars
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Shaped

from basinscope.analysis.compilation import elementary
from basinscope.analysis.compilation.apart import taken_apart
from basinscope.analysis.compilation.graph import INPUT, WHOLE, Graph, Node, each, objects
from basinscope.analysis.compilation.storing import storage_plan
from basinscope.models import primitives
from basinscope.models.primitives import Equation, Form, Trace
from basinscope.models.walking import all_equations, bind, walk

_LARGEST = 1024  # entries of an array that is taken apart; a larger one is a table, and stays whole
_TYPES = (np.bool_, np.int8, np.uint8, np.int16, np.int32, np.uint32, np.int64, np.uint64, np.float32, np.float64)
_NEVER_BROADCAST = ("select_n", "clamp")  # operations that do not take a scalar for a vector

Entry = Shaped[Array, "*lanes"]
Entries = Shaped[np.ndarray, "..."]  # an array that was taken apart: a NumPy array with an `Entry` in each place
Operand = Entries | Array  # the latter is a table
LaneShape = tuple[int, ...]  # of an entry: (lanes,), or () if all lanes share it

Item = TypeVar("Item")

_storing = contextvars.ContextVar("storing", default=True)  # the rewriting of a loop's body must know it too


def scalarised(function: Callable[..., Any], *, storing: bool = True) -> Callable[..., Any]:
    """`function(lane, *tables)` entry by entry. The lanes lie along the last axis of `lane` and of the result.

    `storing` suits a CPU. On a GPU, each stored value would cost a launch.
    """

    def rewritten(lanes: Any, *tables: Any) -> Any:
        one_lane = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[:-1], array.dtype), lanes)
        trace, result_shapes = jax.make_jaxpr(function, return_shape=True)(one_lane, *tables)

        arrays = jax.tree.leaves(lanes)
        lane_shape = arrays[0].shape[-1:]
        inputs: list[Operand] = [_split(array, lane_shape) for array in arrays]
        for table in map(jnp.asarray, jax.tree.leaves(tables)):
            inputs.append(table if table.size > _LARGEST else _split(table))

        forms = jax.tree.leaves(result_shapes)
        token = _storing.set(storing)
        try:
            entries = _run(trace, inputs)
        finally:
            _storing.reset(token)
        results = [_assembled(result, form.dtype, lane_shape) for result, form in zip(entries, forms)]
        return jax.tree.unflatten(jax.tree.structure(result_shapes), results)

    return rewritten


def operation_count(trace: Trace) -> float:
    """How many scalar operations a traced function comes to; infinite if one of them cannot be taken apart."""
    for equation in all_equations(trace):
        forms = primitives.operand_forms(equation) + primitives.result_forms(equation)
        if not all(_is_small_and_real(form) for form in forms):
            return np.inf
    graph = Graph()
    placeholders = [np.empty(primitives.form_of(variable).shape, object) for variable in trace.jaxpr.invars]
    taken_apart(trace, [each(_input_node, array) for array in placeholders], graph, _run_whole)
    if any(node.name == WHOLE for node in graph.nodes):
        return np.inf
    return len(graph.nodes)


def _is_small_and_real(form: Form) -> bool:
    return getattr(form, "dtype", None) in _TYPES and form.size <= _LARGEST


# Between arrays and their entries.


def _split(array: Array, lane_shape: LaneShape = ()) -> Entries:
    shape = array.shape[: array.ndim - len(lane_shape)]
    if not shape:
        return objects([array], ())
    rows = lax.reshape(array, (math.prod(shape), *lane_shape))
    return objects([lax.index_in_dim(rows, row, keepdims=False) for row in range(len(rows))], shape)


def _assembled(operand: Operand, dtype: np.dtype, lane_shape: LaneShape = ()) -> Array:
    if not isinstance(operand, np.ndarray):  # a table
        return operand
    shape = (*operand.shape, *lane_shape)
    if not operand.size:
        return jnp.zeros(shape, dtype)
    rows = []
    for entry in operand.flat:
        lane_axes = range(1, 1 + np.ndim(entry))
        rows.append(lax.broadcast_in_dim(entry, (1, *lane_shape), lane_axes))
    return lax.reshape(lax.concatenate(rows, dimension=0), shape)


def _all_entries(operands: Sequence[Operand]) -> list[Entry]:
    """Tables have none."""
    return [entry for operand in operands if isinstance(operand, np.ndarray) for entry in operand.flat]


def _is_per_lane(entry: Entry) -> bool:
    return np.ndim(entry) > 0


def _lane_shape(entries: Iterable[Entry]) -> LaneShape:
    """The shape of a vector over lanes; () if all these entries are shared."""
    return max(map(np.shape, entries), default=())


def _per_lane(entry: Entry, lane_shape: LaneShape) -> Entry:
    return entry if _is_per_lane(entry) else lax.broadcast(entry, lane_shape)


# Running a trace on entries.


def _run(trace: Trace, inputs: Sequence[Operand]) -> list[Entries]:
    """The results of a traced function, by way of a simplified graph."""
    graph = Graph()
    results = taken_apart(trace, [each(_input_node, operand) for operand in inputs], graph, _run_whole)
    plan = storage_plan(graph.nodes, wanted=[node for result in results for node in result.flat])
    values: dict[Node, Entry] = {}

    def value_of(node: Node) -> Entry:
        return values[node] if node.args else node.function()

    for node in plan.needed:
        args = [value_of(arg) for arg in node.args]
        if node.name in _NEVER_BROADCAST:
            args = _broadcast(args)
        value = node.function(*args)
        values[node] = elementary.stored(value) if node in plan.stored and _storing.get() else value
    return [each(value_of, result) for result in results]


def _input_node(value: Entry) -> Node:
    return Node(name=INPUT, function=lambda: value)


def _broadcast(entries: list[Entry]) -> list[Entry]:
    lane_shape = _lane_shape(entries)
    return [_per_lane(entry, lane_shape) for entry in entries] if lane_shape else entries


def _run_whole(equation: Equation, operands: list[Operand]) -> list[Entry]:
    """The entries of the results of an operation that was not taken apart."""
    if equation.primitive.name == "while":
        results = _shared_loop(equation.params, operands)
        if results is not None:
            return _all_entries(results)
    vectors = [entry for entry in _all_entries(operands) if _is_per_lane(entry)]
    if vectors:
        return jax.vmap(functools.partial(_run_in_one_lane, equation, operands))(vectors)
    arrays = [_assembled(operand, form.dtype) for operand, form in zip(operands, primitives.operand_forms(equation))]
    return _all_entries([_split(result) for result in bind(equation, arrays)])


def _run_in_one_lane(equation: Equation, operands: list[Operand], scalars: list[Entry]) -> list[Entry]:
    """`scalars` are this lane's values of the entries that are vectors, in their order."""
    supply = iter(scalars)

    def in_this_lane(entry: Entry) -> Entry:
        return next(supply) if _is_per_lane(entry) else entry

    own = [each(in_this_lane, operand) if isinstance(operand, np.ndarray) else operand for operand in operands]
    return _run_whole(equation, own)


# Loops.


class _WhileOperands(NamedTuple, Generic[Item]):
    """The operands of a `while`, or one fact about each."""

    of_test: list[Item]  # what its test closes over
    of_body: list[Item]  # what its body closes over
    carry: list[Item]


def _while_operands(settings: Mapping[str, Any], operands: list[Item]) -> _WhileOperands[Item]:
    body_begins = settings["cond_nconsts"]
    carry_begins = body_begins + settings["body_nconsts"]
    return _WhileOperands(
        of_test=operands[:body_begins],
        of_body=operands[body_begins:carry_begins],
        carry=operands[carry_begins:],
    )


def _shared_loop(settings: Mapping[str, Any], operands: list[Any]) -> list[Entries] | None:
    """The results of a `while` that all lanes leave together; None for any other."""
    test = settings["cond_jaxpr"]
    body = settings["body_jaxpr"]
    given = _while_operands(settings, operands)
    differs = _while_operands(settings, [any(map(_is_per_lane, _all_entries([operand]))) for operand in operands])
    carry_differs = _ever_differs(body, differs)
    (test_differs,) = _reached(test, differs.of_test + carry_differs)
    if test_differs:
        return None
    lane_shape = _lane_shape(_all_entries(operands))

    def as_carry(arrays: Sequence[Entries]) -> list[list[Entry]]:
        """A carry keeps its shape, so what will ever differ between lanes is a vector from the start."""
        return [
            [_per_lane(entry, lane_shape) if per_lane else entry for entry in array.flat]
            for array, per_lane in zip(arrays, carry_differs)
        ]

    def as_arrays(carry: list[list[Entry]]) -> list[Entries]:
        return [objects(entries, start.shape) for entries, start in zip(carry, given.carry)]

    def goes_on(carry: list[list[Entry]]) -> Entry:
        (answer,) = _run(test, given.of_test + as_arrays(carry))
        return answer.item()

    def step(carry: list[list[Entry]]) -> list[list[Entry]]:
        return as_carry(_run(body, given.of_body + as_arrays(carry)))

    return as_arrays(lax.while_loop(goes_on, step, as_carry(given.carry)))


def _ever_differs(body: Trace, at_first: _WhileOperands[bool]) -> list[bool]:
    """Which arrays of a loop's carry may differ between lanes, after any number of turns."""
    differs = at_first.carry
    for _ in range(len(differs)):  # a turn that changes anything adds at least one
        reached = _reached(body, at_first.of_body + differs)
        grown = [before or after for before, after in zip(differs, reached)]
        if grown == differs:
            break
        differs = grown
    return differs


def _reached(trace: Trace, chosen: list[bool]) -> list[bool]:
    """Which results of a trace may depend on the chosen inputs. A call counts as mixing all of its operands."""

    def hand_on(equation: Equation, operands: list[bool]) -> list[bool]:
        return [any(operands)] * len(equation.outvars)

    return walk(trace, chosen, hand_on, constant=lambda array, form: False, enter_calls=False)
