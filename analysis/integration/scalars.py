"""Rewrite one lane's computation on small arrays as a computation on scalars, for the CPU.

Under `vmap` every operation is then a plain vector over lanes, which XLA turns into SIMD code; with a short state axis
it interleaves states and lanes, and runs ten times slower. The results differ from the original's only by rounding.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from basinscope.analysis.integration import elementary

_ELEMENTWISE = frozenset(
    "abs acos add and asin atan atan2 bitcast_convert_type cbrt ceil clamp convert_element_type cos cosh div eq erf "
    "exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem "
    "round rsqrt select_n shift_left sign sin sinh sqrt square sub tan tanh".split()
)
_REARRANGING = frozenset("broadcast_in_dim concatenate reshape rev slice split squeeze stack transpose unstack".split())
_CALLS = frozenset(("jit", "pjit", "closed_call", "custom_jvp_call"))
_REDUCTIONS = {"reduce_sum": lax.add_p, "reduce_max": lax.max_p, "reduce_min": lax.min_p, "reduce_prod": lax.mul_p}
_IDENTITIES = frozenset(("copy", "stop_gradient"))
_KNOWN = _ELEMENTWISE | _REARRANGING | _CALLS | _IDENTITIES | {*_REDUCTIONS, "add_any", "iota", "dot_general"}
_LARGEST = 1024  # entries of an array that is taken apart; a larger one is a table, and stays whole


@dataclass(eq=False)
class _Node:
    """`function(*args)`: a scalar, a table, or the list of an operation's results."""

    name: str
    function: Callable[..., Any]
    args: tuple["_Node", ...] = ()
    value: Any = None  # of a constant


def operation_count(jaxpr: Any) -> float:
    """How many scalar operations a traced function comes to; infinite if one of them cannot be taken apart."""
    count = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _KNOWN:
            return np.inf
        if name in _CALLS:
            count += operation_count(_called(equation))
        elif name not in _REARRANGING:
            count += max((v.aval.size for v in equation.invars), default=0)
    return count


def scalarised(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of pytrees of arrays, computed entry by entry."""

    def rewritten(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        inputs = [a if a.size > _LARGEST else _entries(a) for a in map(jnp.asarray, jax.tree.leaves(args))]
        outputs = [_assemble(o) for o in _run(closed, inputs)]
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return rewritten


def _objects(items: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array.reshape(shape)


def _entries(array: Any) -> np.ndarray:
    flat = array.reshape(-1)
    return _objects([lax.index_in_dim(flat, i, keepdims=False) for i in range(array.size)], array.shape)


def _assemble(entries: np.ndarray) -> Any:
    return entries[()] if not entries.ndim else jnp.array(list(entries.flat)).reshape(entries.shape)


def _each(function: Callable[[Any], Any], value: Any) -> Any:
    """`function` of every entry of an array that was taken apart, or of a table as a whole."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _objects([function(entry) for entry in value.flat], value.shape)
    return function(value)


def _called(equation: Any) -> Any:
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def _run(closed: Any, inputs: Sequence[Any]) -> list[np.ndarray]:
    """Evaluate a traced function on arrays of scalars, by way of a simplified graph."""
    graph = _Graph()
    outputs = graph.evaluate(closed, [_each(lambda x: _Node("input", lambda: x), value) for value in inputs])
    wanted = [node for output in outputs for node in output.flat]
    live, stored = _plan(graph.nodes, wanted)
    values: dict[_Node, Any] = {}

    def read(node: _Node) -> Any:
        return values[node] if node.args else node.function()

    for node in live:
        value = node.function(*map(read, node.args))
        values[node] = elementary.stored(value) if node in stored else value
    return [_each(read, output) for output in outputs]


def _plan(nodes: list[_Node], wanted: list[_Node]) -> tuple[list[_Node], set[_Node]]:
    """The nodes that are needed, and those worth storing. XLA computes any other again in each loop that uses it."""
    owners: dict[_Node, set[_Node]] = {node: {node} for node in wanted}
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
    cost: dict[_Node, int] = {}
    for node in live:
        cost[node] = 0 if node.name in ("whole", "result") else 1 + sum(cost.get(arg, 0) for arg in node.args)
        if node.name == "div":
            cost[node] = 0  # XLA stores it unasked
        elif cost[node] * (shared.get(node, 1) - 1) > 6:
            stored.add(node)
            cost[node] = 0
    return live, stored


class _Graph:
    """Scalar operations in order, each made once."""

    def __init__(self) -> None:
        self.nodes: list[_Node] = []
        self.made: dict[Any, _Node] = {}

    def node(self, name: str, function: Callable[..., Any], args: Sequence[_Node], key: Any = None) -> _Node:
        key = (name, key or function, *args)
        if key not in self.made:
            self.made[key] = _Node(name, function, tuple(args))
            self.nodes.append(self.made[key])
        return self.made[key]

    def constant(self, value: Any) -> _Node:
        return self.made.setdefault((value.dtype, value.tobytes()), _Node("constant", lambda: value, value=value))

    def constants(self, array: Any, dtype: Any) -> Any:
        array = np.asarray(array, dtype)
        return _objects([self.constant(v) for v in array.flat], array.shape)

    def evaluate(self, closed: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        known = {v: self.constants(c, v.aval.dtype) for v, c in zip(jaxpr.constvars, closed.consts)}
        known.update(zip(jaxpr.invars, inputs))

        def read(v: Any) -> Any:
            aval: Any = v.aval
            return self.constants(v.val, aval.dtype) if isinstance(v, Literal) else known[v]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self.apply(equation, [read(v) for v in equation.invars])))
        return [read(v) for v in jaxpr.outvars]

    def apply(self, equation: Any, args: list[Any]) -> list[Any]:
        primitive, params, name = equation.primitive, equation.params, equation.primitive.name
        out: Any = equation.outvars[0].aval if equation.outvars else None
        if name in _CALLS:
            return self.evaluate(_called(equation), args)
        if name not in _KNOWN or any(isinstance(a, _Node) for a in args) or out is None:
            return self.whole(equation, args)
        if name in _IDENTITIES or (name == "convert_element_type" and equation.invars[0].aval.dtype == out.dtype):
            return args
        if name == "iota":
            return [self.constants(np.indices(out.shape)[params["dimension"]], out.dtype)]
        if name in _REARRANGING:
            pool, edges = np.concatenate([a.ravel() for a in args]), np.cumsum([0, *(a.size for a in args)])
            places = _rearranged(name, [e + np.arange(a.size).reshape(a.shape) for e, a in zip(edges, args)], params)
            return [pool[p.ravel()].reshape(v.aval.shape) for p, v in zip(places, equation.outvars)]
        if name == "dot_general":
            return [self.contract(args[0], args[1], params["dimension_numbers"]).reshape(out.shape)]
        if name in _REDUCTIONS:
            return [self.reduce(_REDUCTIONS[name], args[0], tuple(params["axes"]))]
        return [self.elementwise(lax.add_p if name == "add_any" else primitive, args, params, out.dtype)]

    def elementwise(self, primitive: Any, args: Sequence[np.ndarray], params: Any, dtype: Any = None) -> np.ndarray:
        spread = np.broadcast_arrays(*args)
        nodes = [self.scalar(primitive, entry, params, dtype) for entry in zip(*(a.flat for a in spread))]
        return _objects(nodes, spread[0].shape)

    def reduce(self, primitive: Any, array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        array = np.moveaxis(array, axes, range(len(axes)))
        terms = array.reshape(-1, *array.shape[len(axes) :])
        return functools.reduce(
            lambda a, b: self.elementwise(primitive, (a, b), {}), (terms[i, ...] for i in range(len(terms)))
        )

    def contract(self, a: np.ndarray, b: np.ndarray, dimensions: Any) -> np.ndarray:
        def arranged(x: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
            x = np.moveaxis(x, (*summed, *batch), range(len(summed) + len(batch)))
            return x.reshape(
                np.prod(x.shape[: len(summed)], dtype=int), np.prod(x.shape[len(summed) :][: len(batch)], dtype=int), -1
            )

        a, b = (arranged(x, summed, batch) for x, summed, batch in zip((a, b), *dimensions))
        return self.reduce(lax.add_p, self.elementwise(lax.mul_p, (a[..., None], b[:, :, None]), {}), (0,))

    def scalar(self, primitive: Any, args: Sequence[_Node], params: Any = None, dtype: Any = None) -> _Node:
        name, params = primitive.name, params or {}
        if name == "select_n" and args[0].value is not None:
            return args[1 + int(args[0].value)]
        if name == "and" and (given := [a for a in args if isinstance(a.value, np.bool_)]):
            return given[0] if not given[0].value else args[1 - list(args).index(given[0])]
        if name == "mul" and (rest := [a for a in args if a.value is None or a.value != 1]) != list(args):
            return (rest or args)[0]
        if name == "div" and dtype == np.float64:
            # A division costs as much as a dozen products: cancel it, or share it between equal denominators.
            one = self.constant(np.float64(1))
            exact = self.quotient(args[0], args[1], one, {})
            return exact or self.scalar(lax.mul_p, (args[0], self.node("div", lax.div, (one, args[1]))))
        if name in ("sin", "cos") and dtype == np.float64:
            return self.node(name, getattr(elementary, name), args)
        function: Any = _PLAIN.get(name) or functools.partial(primitive.bind, **params)
        return self.node(name, function, args, key=() if name in _PLAIN else repr(params))

    def quotient(self, a: _Node, b: _Node, one: _Node, seen: dict[_Node, Any]) -> _Node | None:
        """a / b without a division, where b is a factor of every term of a: a population's per-capita rate."""
        if a is b or (a.value is not None and a.value == 0):
            return one if a is b else a
        if a not in seen:
            seen[a] = None
            fixed = int(a.name == "select_n")
            if a.name == "mul":
                for factor, other in (a.args, a.args[::-1]):
                    if (part := self.quotient(factor, b, one, seen)) is not None:
                        seen[a] = self.scalar(lax.mul_p, (part, other))
                        break
            elif a.name in ("add", "sub", "neg", "select_n"):
                parts = [self.quotient(term, b, one, seen) for term in a.args[fixed:]]
                if None not in parts:
                    seen[a] = self.node(a.name, a.function, (*a.args[:fixed], *parts))  # type: ignore[arg-type]
        return seen[a]

    def whole(self, equation: Any, args: list[Any]) -> list[np.ndarray]:
        """A loop, whose body is rewritten in its turn, or any other operation, which gets its arrays put together."""
        flat = [node for a in args for node in ([a] if isinstance(a, _Node) else a.flat)]

        def run(*values: Any) -> list[Any]:
            supply = iter(values)
            given = [_each(lambda _: next(supply), a) for a in args]
            if equation.primitive.name == "while":
                return [entry for array in _loop(equation.params, given) for entry in array.flat]
            arrays = [a if isinstance(old, _Node) else _assemble(a) for a, old in zip(given, args)]
            results = equation.primitive.bind(*arrays, **equation.params)
            return [
                e for r in (results if equation.primitive.multiple_results else [results]) for e in _entries(r).flat
            ]

        operation, edges = self.node("whole", run, flat), np.cumsum([0, *(v.aval.size for v in equation.outvars)])
        results = [self.node("result", functools.partial(lambda i, r: r[i], i), (operation,)) for i in range(edges[-1])]
        return [_objects(results[a:b], v.aval.shape) for a, b, v in zip(edges, edges[1:], equation.outvars)]


_PLAIN = {"add": lax.add, "sub": lax.sub, "mul": lax.mul, "neg": lax.neg}


def _rearranged(name: str, places: list[np.ndarray], params: Any) -> list[np.ndarray]:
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


def _loop(params: Any, args: list[Any]) -> list[np.ndarray]:
    tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    start = args[steps:]

    def shaped(carry: list[list[Any]]) -> list[np.ndarray]:
        return [_objects(entries, array.shape) for entries, array in zip(carry, start)]

    def test(carry: list[list[Any]]) -> Any:
        return _run(params["cond_jaxpr"], [*args[:tests], *shaped(carry)])[0][()]

    def step(carry: list[list[Any]]) -> list[list[Any]]:
        return [list(array.flat) for array in _run(params["body_jaxpr"], [*args[tests:steps], *shaped(carry)])]

    return shaped(lax.while_loop(test, step, [list(array.flat) for array in start]))
