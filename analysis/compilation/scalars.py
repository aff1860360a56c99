"""Rewrite one lane's computation on small arrays as a computation on scalars, for many lanes at once on the CPU.

Each scalar becomes a plain vector over lanes, which XLA turns into SIMD code; with a short state axis it interleaves
states and lanes, and runs ten times slower. The results differ from those of `vmap` only by rounding.

An array that was taken apart is a NumPy array of entries: vectors over lanes, or scalars that all lanes share.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from basinscope.analysis.compilation import elementary
from basinscope.analysis.compilation.graph import Graph, Node, each, objects
from basinscope.models import primitives

_LARGEST = 1024  # entries of an array that is taken apart; a larger one is a table, and stays whole
_TYPES = (np.bool_, np.int8, np.uint8, np.int16, np.int32, np.uint32, np.int64, np.uint64, np.float32, np.float64)
_WORTH_STORING = 6  # operations that would otherwise be repeated


def operation_count(closed: Any) -> float:
    """How many scalar operations a traced function comes to; infinite if one of them cannot be taken apart."""
    if not _small_and_real(closed.jaxpr):
        return np.inf
    graph = Graph(_bind_whole)
    inputs = [np.empty(v.aval.shape, object) for v in closed.jaxpr.invars]
    graph.evaluate(closed, [each(lambda _: Node("input", float), array) for array in inputs])
    return np.inf if any(node.name == "whole" for node in graph.nodes) else len(graph.nodes)


def _small_and_real(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        forms = [v.aval for v in (*equation.invars, *equation.outvars)]
        if not all(getattr(form, "dtype", None) in _TYPES and form.size <= _LARGEST for form in forms):
            return False
        if equation.primitive.name in primitives.CALLS and not _small_and_real(primitives.called(equation).jaxpr):
            return False
    return True


def scalarised(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(lane, *tables)` entry by entry. The lanes lie along the last axis of `lane` and of the result."""

    def rewritten(lanes: Any, *tables: Any) -> Any:
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), lanes)
        closed, forms = jax.make_jaxpr(function, return_shape=True)(one, *tables)
        width = jax.tree.leaves(lanes)[0].shape[-1:]
        inputs: list[Any] = [_entries(a, width) for a in jax.tree.leaves(lanes)]
        inputs += [a if a.size > _LARGEST else _entries(a) for a in map(jnp.asarray, jax.tree.leaves(tables))]
        outputs = [_assemble(a, form.dtype, width) for a, form in zip(_run(closed, inputs), closed.out_avals)]
        return jax.tree.unflatten(jax.tree.structure(forms), outputs)

    return rewritten


def _entries(array: Any, width: tuple[int, ...] = ()) -> np.ndarray:
    shape = array.shape[: array.ndim - len(width)]
    if not shape:
        return objects([array], ())
    flat = lax.reshape(array, (math.prod(shape), *width))
    return objects([lax.index_in_dim(flat, i, keepdims=False) for i in range(len(flat))], shape)


def _assemble(entries: Any, dtype: Any, width: tuple[int, ...] = ()) -> Any:
    if not isinstance(entries, np.ndarray):  # a table
        return entries
    if not entries.size:
        return jnp.zeros((*entries.shape, *width), dtype)
    rows = [lax.broadcast_in_dim(entry, (1, *width), range(1, 1 + np.ndim(entry))) for entry in entries.flat]
    return lax.reshape(lax.concatenate(rows, 0), (*entries.shape, *width))


def _spread(entry: Any, width: tuple[int, ...]) -> Any:
    return entry if np.ndim(entry) else lax.broadcast(entry, width)


def _width(entries: Iterable[Any]) -> tuple[int, ...]:
    """The shape of a vector over lanes; () if all these entries are shared."""
    return max(map(np.shape, entries), default=())


def _taken_apart(arrays: Sequence[Any]) -> list[Any]:
    return [entry for array in arrays if isinstance(array, np.ndarray) for entry in array.flat]


def _run(closed: Any, inputs: Sequence[Any]) -> list[np.ndarray]:
    """Evaluate a traced function on arrays of scalars, by way of a simplified graph."""
    graph = Graph(_bind_whole)
    outputs = graph.evaluate(closed, [each(lambda x: Node("input", lambda: x), value) for value in inputs])
    wanted = [node for output in outputs for node in output.flat]
    live, stored = _plan(graph.nodes, wanted)
    values: dict[Node, Any] = {}

    def read(node: Node) -> Any:
        return values[node] if node.args else node.function()

    for node in live:
        args = [read(arg) for arg in node.args]
        if node.name in ("select_n", "clamp") and (width := _width(args)):  # these do not broadcast scalars
            args = [_spread(arg, width) for arg in args]
        value = node.function(*args)
        values[node] = elementary.stored(value) if node in stored else value
    return [each(read, output) for output in outputs]


def _plan(nodes: list[Node], wanted: list[Node]) -> tuple[list[Node], set[Node]]:
    """The nodes that are needed, and those worth storing. XLA computes any other again in each loop that uses it."""
    owners: dict[Node, set[Node]] = {node: {node} for node in wanted}
    shared = {}
    for node in reversed(nodes):
        if node not in owners:
            continue
        users = owners[node]
        if len(users) > 1 and node.name not in ("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "result"):
            shared[node] = len(users)
        for arg in node.args:
            owners.setdefault(arg, set()).update({node} if node in shared or node.name == "whole" else users)
    live, stored = [node for node in nodes if node in owners], set()
    cost: dict[Node, int] = {}
    for node in live:
        cost[node] = 0 if node.name in ("whole", "result") else 1 + sum(cost.get(arg, 0) for arg in node.args)
        if node.name == "div":
            cost[node] = 0  # XLA stores it unasked
        elif cost[node] * (shared.get(node, 1) - 1) > _WORTH_STORING:
            stored.add(node)
            cost[node] = 0
    return live, stored


def _bind_whole(equation: Any, args: list[Any]) -> list[Any]:
    """The entries of the results of a loop, whose body is rewritten in its turn, or of any other operation."""
    if equation.primitive.name == "while" and (looped := _loop(equation.params, args)) is not None:
        return _taken_apart(looped)
    if vectors := [entry for entry in _taken_apart(args) if np.ndim(entry)]:
        return jax.vmap(functools.partial(_bind_in_one_lane, equation, args))(vectors)
    arrays = [_assemble(a, v.aval.dtype) for a, v in zip(args, equation.invars)]
    results = equation.primitive.bind(*arrays, **equation.params)
    return _taken_apart([_entries(r) for r in (results if equation.primitive.multiple_results else [results])])


def _bind_in_one_lane(equation: Any, args: list[Any], scalars: list[Any]) -> list[Any]:
    supply = iter(scalars)

    def own(entry: Any) -> Any:
        return next(supply) if np.ndim(entry) else entry

    return _bind_whole(equation, [each(own, a) if isinstance(a, np.ndarray) else a for a in args])


def _loop(params: Any, args: list[Any]) -> list[np.ndarray] | None:
    """The results of a `while` that all lanes leave together; None for any other."""
    tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    start, width = args[steps:], _width(_taken_apart(args))
    given = [bool(_width(_taken_apart([array]))) for array in args]
    differs: list[bool] = []
    grown = given[steps:]
    while differs != grown:
        differs, after = grown, _reached(params["body_jaxpr"], given[tests:steps] + grown)
        grown = [a or b for a, b in zip(differs, after)]
    if _reached(params["cond_jaxpr"], given[:tests] + differs)[0]:
        return None

    def carried(arrays: Sequence[np.ndarray]) -> list[list[Any]]:
        return [[_spread(e, width) if own else e for e in array.flat] for array, own in zip(arrays, differs)]

    def shaped(carry: list[list[Any]]) -> list[np.ndarray]:
        return [objects(entries, array.shape) for entries, array in zip(carry, start)]

    def test(carry: list[list[Any]]) -> Any:
        return _run(params["cond_jaxpr"], [*args[:tests], *shaped(carry)])[0][()]

    def step(carry: list[list[Any]]) -> list[list[Any]]:
        return carried(_run(params["body_jaxpr"], [*args[tests:steps], *shaped(carry)]))

    return shaped(lax.while_loop(test, step, carried(start)))


def _reached(closed: Any, inputs: list[bool]) -> list[bool]:
    """Which outputs of a traced function may depend on the chosen inputs."""
    reached = {id(v) for v, chosen in zip(closed.jaxpr.invars, inputs) if chosen}
    for equation in closed.jaxpr.eqns:
        if any(id(v) in reached for v in equation.invars):
            reached.update(map(id, equation.outvars))
    return [id(v) in reached for v in closed.jaxpr.outvars]
