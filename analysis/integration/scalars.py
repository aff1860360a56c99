"""Rewrite one lane's computation on small arrays as a computation on scalars, for the CPU.

Under `vmap` every operation is then a plain vector over lanes, which XLA turns into SIMD code; with a short state axis
it interleaves states and lanes, and runs ten times slower. The results differ from the original's only by rounding.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from basinscope.analysis.integration import elementary, primitives
from basinscope.analysis.integration.graph import Graph, Node, each, objects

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
    """`function`, of pytrees of arrays, computed entry by entry."""

    def rewritten(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        inputs = [a if a.size > _LARGEST else _entries(a) for a in map(jnp.asarray, jax.tree.leaves(args))]
        outputs = [_assemble(entries, form.dtype) for entries, form in zip(_run(closed, inputs), closed.out_avals)]
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return rewritten


def _entries(array: Any) -> np.ndarray:
    flat = array.reshape(-1)
    return objects([lax.index_in_dim(flat, i, keepdims=False) for i in range(array.size)], array.shape)


def _assemble(entries: Any, dtype: Any) -> Any:
    if not isinstance(entries, np.ndarray):  # a table
        return entries
    return jnp.array(list(entries.flat), dtype).reshape(entries.shape) if entries.ndim else entries[()]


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
        value = node.function(*map(read, node.args))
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
    if equation.primitive.name == "while":
        return [entry for array in _loop(equation.params, args) for entry in array.flat]
    arrays = [_assemble(a, v.aval.dtype) for a, v in zip(args, equation.invars)]
    results = equation.primitive.bind(*arrays, **equation.params)
    return [e for r in (results if equation.primitive.multiple_results else [results]) for e in _entries(r).flat]


def _loop(params: Any, args: list[Any]) -> list[np.ndarray]:
    tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    start = args[steps:]

    def shaped(carry: list[list[Any]]) -> list[np.ndarray]:
        return [objects(entries, array.shape) for entries, array in zip(carry, start)]

    def test(carry: list[list[Any]]) -> Any:
        return _run(params["cond_jaxpr"], [*args[:tests], *shaped(carry)])[0][()]

    def step(carry: list[list[Any]]) -> list[list[Any]]:
        return [list(array.flat) for array in _run(params["body_jaxpr"], [*args[tests:steps], *shaped(carry)])]

    return shaped(lax.while_loop(test, step, [list(array.flat) for array in start]))
