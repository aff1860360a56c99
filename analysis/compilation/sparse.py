"""Tapes that solve (D - J) x = b, where D is diagonal, and J is the Jacobian of a graph of scalar operations.

The graph of a derivative is a sparse linear system already: each of its nodes is a weighted sum of earlier ones. So
every such node is an unknown beside those of x, and Gaussian elimination is written out for the whole.

1. The nodes are eliminated, the cheapest first. That gives the entries of J.
2. A *hub* is left for last: a node that reads many and is read by many, such as the sum of a conserved total or a mean
   field. Eliminating it early would make J dense.
3. The unknowns of x are eliminated, each time the one that makes the least fill (Markowitz's rule).

The pivots are the diagonal, whatever its values. That suits an implicit step, which is shortened if it fails, until D
dominates. A slope that is not finite, as a root's at zero, counts as none.
"""

import heapq
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from basinscope.analysis.compilation.graph import INPUT, NOTHING, Graph, Node, placeholders
from basinscope.analysis.compilation.tape import Tape
from basinscope.analysis.compilation.taping import taped

_HUB = 24  # entries that eliminating a node adds. A reaction of five reactants that changes six species adds 19
_MOST_PRODUCTS = 100_000  # in the elimination. With more, LAPACK's dense one is quicker


class SparseSolver(NamedTuple):
    factor: Tape  # from the graph's inputs and D, to the sign of the determinant and then the factors
    solve: Tape  # from the results of that and b, to x


class TooDense(Exception):
    """The matrix fills in."""


class _Pivot(NamedTuple):
    """One step of the elimination."""

    unknown: int
    reciprocal: Node  # of the diagonal entry
    multipliers: dict[int, Node]  # of its row, for each later row that this is added to
    row: dict[int, Node]  # the entries in later columns, negated


def sparse_solver(
    graph: Graph, inputs: Sequence[Node], *, changes: Sequence[Node], slopes: Sequence[Node]
) -> SparseSolver:
    """The `slopes` are J times the `changes`, and depend on the other `inputs` in any way."""
    n = len(changes)
    diagonal = placeholders(n)
    matrix = _matrix_of(graph, changes, slopes, list(diagonal))
    hubs = set(matrix.rows) - set(range(n))
    for pivot in matrix.eliminate(hubs, cost=matrix.added_entries, most=_HUB):
        hubs.remove(pivot.unknown)
    pivots = [*matrix.eliminate(range(n), cost=matrix.products), *matrix.eliminate(hubs, cost=matrix.products)]

    entries = [
        node for pivot in pivots for node in (pivot.reciprocal, *pivot.multipliers.values(), *pivot.row.values())
    ]
    factors = [node for node in dict.fromkeys(entries) if node.value is None]
    sign = graph.constant(np.float64(1))
    for pivot in pivots:
        sign = graph.node("signed", _signed, (sign, pivot.reciprocal))
    return SparseSolver(factor=taped(graph, [*inputs, *diagonal], [sign, *factors]), solve=_solving(pivots, factors, n))


@dataclass
class _Matrix:
    """Row i says: diagonal[i] x[i] = b[i] + the sum of rows[i][j] x[j]. That sum may have a term in x[i] too."""

    graph: Graph
    diagonal: dict[int, Node] = field(default_factory=dict)
    rows: dict[int, dict[int, Node]] = field(default_factory=dict)
    readers: dict[int, dict[int, None]] = field(default_factory=dict)  # the rows that have each column, in order
    work: int = 0

    def add_row(self, unknown: int, diagonal: Node, row: dict[int, Node]) -> None:
        self.diagonal[unknown] = diagonal
        self.rows[unknown] = row
        self.readers.setdefault(unknown, {})
        for column in row:
            self.readers.setdefault(column, {})[unknown] = None

    def products(self, unknown: int) -> int:
        return len(self.rows[unknown]) * len(self.readers[unknown])

    def added_entries(self, unknown: int) -> float:
        """At most. Of equals the smaller goes first, so that a long sum is not carried along term by term."""
        products = self.products(unknown)
        return products - len(self.rows[unknown]) - len(self.readers[unknown]) - 1 / (2 + products)

    def eliminate(self, unknowns: Iterable[int], *, cost: Callable[[int], float], most: float = np.inf) -> list[_Pivot]:
        """Each time the cheapest of these unknowns, while that costs no more than `most`."""
        waiting = set(unknowns)
        heap = sorted((cost(unknown), unknown) for unknown in waiting)
        pivots = []
        while heap and heap[0][0] <= most:  # each turn takes an entry, and only an elimination adds any
            as_listed, unknown = heapq.heappop(heap)
            if unknown not in waiting or as_listed != cost(unknown):
                continue
            waiting.remove(unknown)
            pivots.append(self._eliminate_one(unknown))
            for neighbour in waiting.intersection([*pivots[-1].multipliers, *pivots[-1].row]):
                heapq.heappush(heap, (cost(neighbour), neighbour))
        return pivots

    def _eliminate_one(self, unknown: int) -> _Pivot:
        graph = self.graph
        row = self.rows.pop(unknown)
        readers = self.readers.pop(unknown)
        diagonal = self.diagonal[unknown]
        if unknown in row:
            diagonal = graph.scalar(lax.sub_p, (diagonal, row.pop(unknown)))
            del readers[unknown]
        one = graph.constant(np.float64(1))
        reciprocal = one if diagonal is one else graph.node("div", lax.div, (one, diagonal))
        self.work += len(row) * len(readers)
        if self.work > _MOST_PRODUCTS:
            raise TooDense

        multipliers = {reader: _times(graph, self.rows[reader].pop(unknown), reciprocal) for reader in readers}
        for column, entry in row.items():
            del self.readers[column][unknown]
            for reader, multiplier in multipliers.items():
                _add_to(graph, self.rows[reader], column, _times(graph, multiplier, entry))
                self.readers[column][reader] = None
        return _Pivot(unknown=unknown, reciprocal=reciprocal, multipliers=multipliers, row=row)


def _matrix_of(graph: Graph, changes: Sequence[Node], slopes: Sequence[Node], diagonal: Sequence[Node]) -> _Matrix:
    """The changes are the first unknowns. Each node that depends on them is another."""
    one = graph.constant(np.float64(1))
    nothing = graph.constant(np.float64(NOTHING))
    unknowns = {node: number for number, node in enumerate(changes)}

    def weight(node: Node, of: Node) -> Node:
        """As the node is linear, that is its value where this argument is 1, and the others are absent."""
        args = [one if arg is of else nothing if arg in unknowns else arg for arg in node.args]
        if node.name in ("add", "sub", "neg"):
            values = [1.0 if arg is one else 0.0 for arg in args]
            return graph.constant(np.float64(sum(values) if node.name == "add" else sum(values[:-1]) - values[-1]))
        value = graph.again(node, args)
        return value if value.value is not None or value.name == INPUT else graph.node("finite", _finite, (value,))

    matrix = _Matrix(graph)
    for node in list(graph.nodes):
        row = {unknowns[arg]: weight(node, of=arg) for arg in node.args if arg in unknowns}
        if row:
            unknowns[node] = len(unknowns)
            matrix.add_row(unknowns[node], one, row)
    for number, slope in enumerate(slopes):
        matrix.add_row(number, diagonal[number], {unknowns[slope]: one} if slope in unknowns else {})
    return matrix


def _solving(pivots: list[_Pivot], factors: list[Node], n: int) -> Tape:
    graph = Graph()
    inputs = placeholders(1 + len(factors) + n)
    given = dict(zip(factors, inputs[1:]))
    values = dict(enumerate(inputs[-n:]))  # of b at first, and then of x. An unknown that is left out is zero

    def add_product(unknown: int, factor: Node, other: int) -> None:
        if other in values:
            _add_to(graph, values, unknown, _times(graph, given.get(factor, factor), values[other]))

    for pivot in pivots:
        for later, multiplier in pivot.multipliers.items():
            add_product(later, multiplier, pivot.unknown)
    for pivot in reversed(pivots):
        for later, entry in pivot.row.items():
            add_product(pivot.unknown, entry, later)
        if pivot.unknown in values:
            values[pivot.unknown] = _times(graph, values[pivot.unknown], given.get(pivot.reciprocal, pivot.reciprocal))
    return taped(graph, list(inputs), [values[unknown] for unknown in range(n)])


def _times(graph: Graph, a: Node, b: Node) -> Node:
    if a.value is not None and b.value is not None:
        return graph.constant(a.value * b.value)
    return graph.scalar(lax.mul_p, (a, b))


def _add_to(graph: Graph, sums: dict[int, Node], key: int, term: Node) -> None:
    sums[key] = graph.scalar(lax.add_p, (sums[key], term)) if key in sums else term


def _finite(value: Array) -> Array:
    return jnp.where(jnp.abs(value) < jnp.inf, value, 0.0)


def _signed(sign: Array, factor: Array) -> Array:
    return jnp.where(factor < 0, -sign, sign)
