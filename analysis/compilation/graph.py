"""A graph of operations on scalars, each made once and simplified as it is made.

Asking twice for the same operation on the same nodes gives the same node. Arithmetic on constant indices, choices with
a constant condition and factors of 1 are done at once, and a matrix product leaves out its constant zeros. A division
is cancelled where it can be, and otherwise becomes a product with a reciprocal that equal denominators share.

So a result may differ by rounding from that of the operations as written, and may be a number where that is 0 / 0.
"""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jaxtyping import Shaped

from basinscope.analysis.compilation import elementary

# The names of nodes that are none of JAX's operations.
CONSTANT = "constant"
INPUT = "input"
WHOLE = "whole"  # an operation that was not taken apart. Its value lists the entries of its results
RESULT = "result"  # one entry of that list

# These need none of their equation's settings, so one node serves equations whose settings differ.
_PLAIN: dict[str, Callable[..., Any]] = {"add": lax.add, "sub": lax.sub, "mul": lax.mul, "neg": lax.neg}
_ON_INDICES = {"add": np.add, "sub": np.subtract, "lt": np.less, "le": np.less_equal, "ge": np.greater_equal}
_ELEMENTARY = {"sin": elementary.sin, "cos": elementary.cos}

# A constant zero that stands for no term at all, as in a unit vector. An ordinary one times NaN must stay NaN.
NOTHING = -0.0

Objects = Shaped[np.ndarray, "..."]  # a NumPy array of Python objects
Nodes = Shaped[np.ndarray, "..."]  # an array that was taken apart, with a node for each entry
Axes = Sequence[int]


@dataclass(frozen=True, eq=False)
class Node:
    """`function(*args)`: a scalar, a table, or the list of an operation's results."""

    name: str
    function: Callable[..., Any]
    args: tuple["Node", ...] = ()
    value: Any = None  # of a constant: one of NumPy's scalars
    settings: str | None = None  # by which a function is known that is made anew for each call

    @property
    def operation(self) -> Hashable:
        """What the nodes share that do the same to their arguments."""
        return self.name, self.settings or self.function


def _is_nothing(node: Node) -> bool:
    return isinstance(node.value, np.floating) and node.value == 0 and bool(np.signbit(node.value))


def placeholders(count: int) -> Nodes:
    """The inputs of a graph that is not run as it stands."""
    return objects([Node(name=INPUT, function=lambda: None) for _ in range(count)], (count,))


def objects(items: Sequence[Any], shape: tuple[int, ...]) -> Objects:
    """An array of the items as they are. `numpy.array` would look into them."""
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape)


def each(function: Callable[[Any], Any], array: Any) -> Any:
    """`function` of every entry of an array that was taken apart, or of a table as a whole."""
    if isinstance(array, np.ndarray) and array.dtype == object:
        return objects([function(entry) for entry in array.flat], array.shape)
    return function(array)


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []  # the operations, each after its arguments. Constants and inputs are not listed
        self._made: dict[Hashable, Node] = {}

    def node(self, name: str, function: Callable[..., Any], args: Sequence[Node], settings: str | None = None) -> Node:
        """The node `function(*args)`."""
        key = name, settings or function, tuple(args)
        if key not in self._made:
            self._made[key] = Node(name=name, function=function, args=tuple(args), settings=settings)
            self.nodes.append(self._made[key])
        return self._made[key]

    def again(self, node: Node, args: Sequence[Node]) -> Node:
        """A node's operation on other arguments."""
        return self._known_result(node.name, args) or self.node(node.name, node.function, args, node.settings)

    def constant(self, value: np.generic) -> Node:
        key = value.dtype, value.tobytes()
        if key not in self._made:
            self._made[key] = Node(name=CONSTANT, function=lambda: value, value=value)
        return self._made[key]

    # Operations on scalars.

    def scalar(
        self,
        primitive: Primitive,
        args: Sequence[Node],
        *,
        settings: Mapping[str, Any] | None = None,
        dtype: np.dtype | None = None,
    ) -> Node:
        """The node of an elementwise operation, whose result is of the type `dtype`."""
        name = primitive.name
        known = self._known_result(name, args)
        if known is not None:
            return known
        if name == "div" and dtype == np.float64:
            return self._divided(*args)
        if name in _ELEMENTARY and dtype == np.float64:
            return self.node(name, _ELEMENTARY[name], args)
        if name in _PLAIN:
            return self.node(name, _PLAIN[name], args)
        settings = settings or {}
        return self.node(name, functools.partial(primitive.bind, **settings), args, settings=repr(settings))

    def _known_result(self, name: str, args: Sequence[Node]) -> Node | None:
        """The result of an operation that its constant arguments leave nothing to compute for; otherwise None."""
        if name in _ON_INDICES and all(isinstance(arg.value, np.integer) for arg in args):
            return self.constant(_ON_INDICES[name](*(arg.value for arg in args)))
        if name == "select_n":
            which, *cases = args
            return None if which.value is None else cases[int(which.value)]
        if name == "and":
            for condition, other in (args, args[::-1]):
                if isinstance(condition.value, np.bool_):
                    return other if condition.value else condition
        if name == "mul":
            for factor, other in (args, args[::-1]):
                if other.value == 1:
                    return factor
                if _is_nothing(other):
                    return other
        if name == "add":
            for term, other in (args, args[::-1]):
                if _is_nothing(other):
                    return term
        if name in ("sub", "neg") and _is_nothing(args[-1]):
            return args[0]
        return None

    def _divided(self, numerator: Node, denominator: Node) -> Node:
        """A division costs as much as a dozen products: cancel it, or share it between equal denominators."""
        cancelled = self._cancelled(numerator, denominator, seen={})
        if cancelled is not None:
            return cancelled
        reciprocal = self.node("div", lax.div, (self.constant(np.float64(1)), denominator))
        return self.scalar(lax.mul_p, (numerator, reciprocal))

    def _cancelled(self, numerator: Node, denominator: Node, seen: dict[Node, Node | None]) -> Node | None:
        """The quotient without a division, if the denominator is a factor of every term; otherwise None.

        A population's per-capita rate is such a quotient. `seen` holds the answers so far, for this denominator.
        """
        if numerator is denominator:
            return self.constant(np.float64(1))
        if numerator.value == 0:
            return numerator
        if numerator not in seen:
            if numerator.name == "mul":
                seen[numerator] = self._cancelled_in_a_factor(numerator, denominator, seen)
            elif numerator.name in ("add", "sub", "neg", "select_n"):
                seen[numerator] = self._cancelled_in_every_term(numerator, denominator, seen)
        return seen.get(numerator)

    def _cancelled_in_a_factor(self, product: Node, denominator: Node, seen: dict[Node, Node | None]) -> Node | None:
        for factor, other in (product.args, product.args[::-1]):
            quotient = self._cancelled(factor, denominator, seen)
            if quotient is not None:
                return self.scalar(lax.mul_p, (quotient, other))
        return None

    def _cancelled_in_every_term(self, total: Node, denominator: Node, seen: dict[Node, Node | None]) -> Node | None:
        conditions = total.args[:1] if total.name == "select_n" else ()  # a choice's condition is no term
        terms = total.args[len(conditions) :]
        attempts = [self._cancelled(term, denominator, seen) for term in terms]
        quotients = [quotient for quotient in attempts if quotient is not None]
        if len(quotients) < len(terms):
            return None
        return self.node(total.name, total.function, (*conditions, *quotients), total.settings)

    # Operations on arrays of them.

    def constants(self, array: Any, dtype: np.dtype) -> Nodes:
        array = np.asarray(array, dtype)
        return objects([self.constant(value) for value in array.flat], array.shape)

    def cast(self, array: Nodes, *, old: np.dtype, new: np.dtype) -> Nodes:
        def converted(node: Node) -> Node:
            if node.value is not None and np.can_cast(old, new, "same_kind"):
                return self.constant(node.value.astype(new))
            convert = functools.partial(lax.convert_element_type, new_dtype=new)
            return self.node("convert", convert, [node], settings=str(new))

        return array if old == new else each(converted, array)

    def fold(self, primitive: Primitive, terms: Sequence[Node] | Nodes, dtype: np.dtype) -> Node:
        """The terms' sum, product, and so on. JAX refuses the extremes of no terms, so those need no value here."""
        if not len(terms):
            neutral = 1 if primitive in (lax.mul_p, lax.and_p) else 0
            return self.constant(dtype.type(neutral))
        return functools.reduce(lambda total, term: self.scalar(primitive, (total, term)), terms)

    def contract(
        self, left: Nodes, right: Nodes, *, summed: tuple[Axes, Axes], batch: tuple[Axes, Axes], dtype: np.dtype
    ) -> list[Node]:
        """The entries of a `dot_general`, in order. `summed` and `batch` each list axes of `left` and of `right`."""
        left_summed, right_summed = summed
        left_batch, right_batch = batch
        left = _as_matrices(left, summed=left_summed, batch=left_batch)
        right = _as_matrices(right, summed=right_summed, batch=right_batch)
        entries = []
        for rows, columns in zip(left, right):
            entries += [self._dot(row, column, dtype) for row in rows for column in columns]
        return entries

    def _dot(self, row: Nodes, column: Nodes, dtype: np.dtype) -> Node:
        times = lax.and_p if dtype == np.bool_ else lax.mul_p
        plus = lax.or_p if dtype == np.bool_ else lax.add_p
        products = [self.scalar(times, (a, b)) for a, b in zip(row, column) if not (_is_zero(a) or _is_zero(b))]
        return self.fold(plus, products, dtype)


def _is_zero(entry: Node) -> bool:
    """Of a matrix. One that was scaled, as in `k * matrix @ y`, keeps its zeros."""
    return entry.value == 0 or (entry.name == "mul" and any(factor.value == 0 for factor in entry.args))


def _as_matrices(array: Nodes, *, summed: Axes, batch: Axes) -> Shaped[np.ndarray, "batch free summed"]:
    free = [axis for axis in range(array.ndim) if axis not in summed and axis not in batch]
    sizes = [math.prod(array.shape[axis] for axis in group) for group in (batch, free, summed)]
    return array.transpose([*batch, *free, *summed]).reshape(sizes)
