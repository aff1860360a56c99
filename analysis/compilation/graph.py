"""A traced function as a graph of operations on scalars, each made once and simplified as it is made."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Literal

from basinscope.analysis.compilation import elementary
from basinscope.models import primitives

_PLAIN = {"add": lax.add, "sub": lax.sub, "mul": lax.mul, "neg": lax.neg}
_ON_INDICES = {"add": np.add, "sub": np.subtract, "lt": np.less, "le": np.less_equal, "ge": np.greater_equal}


@dataclass(eq=False)
class Node:
    """`function(*args)`: a scalar, a table, or the list of an operation's results."""

    name: str
    function: Callable[..., Any]
    args: tuple["Node", ...] = ()
    value: Any = None  # of a constant


def objects(items: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array.reshape(shape)


def each(function: Callable[[Any], Any], value: Any) -> Any:
    """`function` of every entry of an array that was taken apart, or of a table as a whole."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return objects([function(entry) for entry in value.flat], value.shape)
    return function(value)


class Graph:
    """Scalar operations in order. `bind_whole(equation, args)` gives the entries of one that cannot be taken apart."""

    def __init__(self, bind_whole: Callable[[Any, list[Any]], list[Any]]) -> None:
        self.nodes: list[Node] = []
        self.made: dict[Any, Node] = {}
        self.bind_whole = bind_whole

    def node(self, name: str, function: Callable[..., Any], args: Sequence[Node], key: Any = None) -> Node:
        key = (name, key or function, *args)
        if key not in self.made:
            self.made[key] = Node(name, function, tuple(args))
            self.nodes.append(self.made[key])
        return self.made[key]

    def constant(self, value: Any) -> Node:
        return self.made.setdefault((value.dtype, value.tobytes()), Node("constant", lambda: value, value=value))

    def constants(self, array: Any, dtype: Any) -> Any:
        array = np.asarray(array, dtype)
        return objects([self.constant(v) for v in array.flat], array.shape)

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
        if name in primitives.CALLS:
            return self.evaluate(primitives.called(equation), args)
        if any(isinstance(a, Node) for a in args) or not equation.outvars:
            return self.whole(equation, args)
        if not any(v.aval.size for v in equation.outvars):
            return [objects([], v.aval.shape) for v in equation.outvars]
        out = equation.outvars[0].aval
        if name in primitives.IDENTITIES:
            return args
        if name == "convert_element_type":
            return [self.cast(args[0], equation.invars[0].aval.dtype, out.dtype)]
        if name == "iota":
            return [self.constants(np.indices(out.shape)[params["dimension"]], out.dtype)]
        if name in primitives.REARRANGING:
            pool, edges = np.concatenate([a.ravel() for a in args]), np.cumsum([0, *(a.size for a in args)])
            places = [edge + np.arange(a.size).reshape(a.shape) for edge, a in zip(edges, args)]
            places = primitives.rearranged(name, places, params)
            return [pool[p.ravel()].reshape(v.aval.shape) for p, v in zip(places, equation.outvars)]
        if name in ("dot_general", "mul"):  # their operands may be of other types than their result
            args = [self.cast(a, v.aval.dtype, out.dtype) for a, v in zip(args, equation.invars)]
        if name == "dot_general":
            return [self.contract(args[0], args[1], params["dimension_numbers"], out.dtype).reshape(out.shape)]
        if name in primitives.REDUCTIONS:
            terms = np.moveaxis(args[0], params["axes"], range(len(params["axes"])))
            rows = terms.reshape(terms.size // out.size, out.size).T
            return [objects([self.fold(primitives.REDUCTIONS[name], row, out.dtype) for row in rows], out.shape)]
        if name in primitives.INDEXING and (indexed := self.indexed(equation, args)) is not None:
            return [indexed]
        if not primitives.is_elementwise(equation):
            return self.whole(equation, args)
        spread, primitive = np.broadcast_arrays(*args), lax.add_p if name == "add_any" else primitive
        nodes = [self.scalar(primitive, entry, params, out.dtype) for entry in zip(*(a.flat for a in spread))]
        return [objects(nodes, out.shape)]

    def cast(self, array: np.ndarray, old: Any, new: Any) -> np.ndarray:
        def converted(node: Node) -> Node:
            if node.value is not None and np.can_cast(old, new, "same_kind"):
                return self.constant(node.value.astype(new))
            return self.node("convert", functools.partial(lax.convert_element_type, new_dtype=new), [node], str(new))

        return array if old == new else each(converted, array)

    def fold(self, primitive: Any, terms: Any, dtype: Any) -> Node:
        """The terms' sum, product, and so on. JAX refuses the extremes of no terms, so those need no value here."""
        if not len(terms):
            return self.constant(dtype.type(primitive in (lax.mul_p, lax.and_p)))
        return functools.reduce(lambda a, b: self.scalar(primitive, (a, b)), terms)

    def contract(self, a: np.ndarray, b: np.ndarray, dimensions: Any, dtype: Any) -> np.ndarray:
        times, plus = (lax.and_p, lax.or_p) if dtype == np.bool_ else (lax.mul_p, lax.add_p)

        def arranged(x: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
            groups = batch, [axis for axis in range(x.ndim) if axis not in (*summed, *batch)], summed
            sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
            return x.transpose([axis for group in groups for axis in group]).reshape(sizes)

        def product(row: np.ndarray, column: np.ndarray) -> Node:
            pairs = [pair for pair in zip(row, column) if not any(factor.value == 0 for factor in pair)]
            return self.fold(plus, [self.scalar(times, pair) for pair in pairs], dtype)

        a, b = (arranged(x, summed, batch) for x, summed, batch in zip((a, b), *dimensions))
        entries = [product(row, column) for rows, columns in zip(a, b) for row in rows for column in columns]
        return objects(entries, (len(entries),))

    def indexed(self, equation: Any, args: list[np.ndarray]) -> np.ndarray | None:
        """The result of an operation that picks or adds entries at fixed indices; None if the indices vary."""
        places, out = primitives.INDEXING[equation.primitive.name], equation.outvars[0].aval
        indices = [each(lambda node: node.value, a) for place, a in enumerate(args) if place not in places]
        if out.dtype == np.bool_ or any(value is None for index in indices for value in index.flat):
            return None
        kinds = [v.aval.dtype for place, v in enumerate(equation.invars) if place not in places]
        matrix = primitives.summands(equation, [index.astype(kind) for index, kind in zip(indices, kinds)])
        if not np.isin(matrix, (0, 1)).all():  # an index out of range was answered with a filler
            return None
        pool = np.concatenate([args[place].ravel() for place in places])
        return objects([self.fold(lax.add_p, pool[row == 1], out.dtype) for row in matrix], out.shape)

    def scalar(self, primitive: Any, args: Sequence[Node], params: Any = None, dtype: Any = None) -> Node:
        name, params = primitive.name, params or {}
        if name in _ON_INDICES and all(isinstance(a.value, np.integer) for a in args):
            return self.constant(_ON_INDICES[name](*(a.value for a in args)))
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

    def quotient(self, a: Node, b: Node, one: Node, seen: dict[Node, Any]) -> Node | None:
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
        """An operation that stays one node, followed by a node for each entry of its results."""

        def run(*values: Any) -> list[Any]:
            supply = iter(values)
            return self.bind_whole(equation, [each(lambda _: next(supply), a) for a in args])

        flat = [node for a in args for node in ([a] if isinstance(a, Node) else a.flat)]
        operation, edges = self.node("whole", run, flat), np.cumsum([0, *(v.aval.size for v in equation.outvars)])
        results = [self.node("result", functools.partial(lambda i, r: r[i], i), (operation,)) for i in range(edges[-1])]
        return [objects(results[a:b], v.aval.shape) for a, b, v in zip(edges, edges[1:], equation.outvars)]
