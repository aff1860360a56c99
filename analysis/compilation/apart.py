"""Taking a trace's operations on arrays apart, into a graph of operations on scalars.

The trace is walked with a NumPy array of nodes for each variable. An operation that only moves entries moves nodes, and
so costs nothing. An elementwise operation makes a node for each entry. A reduction, a matrix product, or indexing at
constant indices makes a chain of nodes for each entry.

Any other operation stays *whole*: one node, followed by a node for each entry of its results. So does one that reads a
*table*, an input that is too large to take apart, and for which a single node stands.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import lax

from basinscope.analysis.compilation.graph import RESULT, WHOLE, Graph, Node, Nodes, each, objects
from basinscope.analysis.compilation.tape import PLAY
from basinscope.models import primitives
from basinscope.models.primitives import Equation, Form, Trace
from basinscope.models.walking import walk

# Runs an operation that stayed whole. It is given the equation, and the operands with each node replaced by its value.
# It returns the entries of all results in one list.
RunWhole = Callable[[Equation, list[Any]], list[Any]]


def taken_apart(trace: Trace, inputs: Sequence[Nodes | Node], graph: Graph, run_whole: RunWhole) -> list[Nodes]:
    """The nodes of a trace's results. The operations that lead to them are added to `graph`."""
    dismantler = _Dismantler(graph=graph, run_whole=run_whole)
    values: Sequence[Any] = inputs  # the rule hands a table straight to `_whole`, so the rest of it sees only arrays
    return walk(trace, values, dismantler.rule, constant=dismantler.constant)


@dataclass(frozen=True)
class _Dismantler:
    graph: Graph
    run_whole: RunWhole

    def constant(self, array: Any, form: Form) -> Nodes:
        return self.graph.constants(array, form.dtype)

    def rule(self, equation: Equation, operands: list[Nodes]) -> list[Nodes]:
        name = equation.primitive.name
        forms = primitives.result_forms(equation)
        reads_a_table = any(isinstance(operand, Node) for operand in operands)
        if reads_a_table or not forms:
            return self._whole(equation, operands)
        if not any(form.size for form in forms):
            return [objects([], form.shape) for form in forms]
        if name in primitives.IDENTITIES:
            return operands
        if name in primitives.REARRANGING:
            return _rearranged(equation, operands)
        result = self._computed(equation, operands, forms[0])
        return self._whole(equation, operands) if result is None else [result]

    def _computed(self, equation: Equation, operands: list[Nodes], form: Form) -> Nodes | None:
        """The one result of an operation, which has this form; None if the operation cannot be taken apart."""
        name = equation.primitive.name
        if name in ("convert_element_type", "dot_general", "mul"):  # their operands may differ in type from the result
            operands = [
                self.graph.cast(operand, old=own.dtype, new=form.dtype)
                for operand, own in zip(operands, primitives.operand_forms(equation))
            ]
        if name == "convert_element_type":
            (converted,) = operands
            return converted
        if name == PLAY and form.shape[1] == 1 and not equation.params["repeats"]:
            return objects(equation.params["tape"].nodes(self.graph, np.concatenate(operands).ravel()), form.shape)
        if name == "iota":
            return self.graph.constants(np.indices(form.shape)[equation.params["dimension"]], form.dtype)
        if name == "dot_general":
            left, right = operands
            summed, batch = equation.params["dimension_numbers"]
            return objects(self.graph.contract(left, right, summed=summed, batch=batch, dtype=form.dtype), form.shape)
        if name in primitives.REDUCTIONS:
            return self._reduced(equation, operands, form)
        if name in primitives.INDEXING:
            return self._indexed(equation, operands, form)
        if primitives.is_elementwise(equation):
            return self._elementwise(equation, operands, form)
        return None

    def _elementwise(self, equation: Equation, operands: list[Nodes], form: Form) -> Nodes:
        # A derivative adds with an operation of its own, which is the same sum.
        primitive = lax.add_p if equation.primitive.name == "add_any" else equation.primitive
        broadcast = [operand.flat for operand in np.broadcast_arrays(*operands)]
        nodes = [
            self.graph.scalar(primitive, args, settings=equation.params, dtype=form.dtype) for args in zip(*broadcast)
        ]
        return objects(nodes, form.shape)

    def _reduced(self, equation: Equation, operands: list[Nodes], form: Form) -> Nodes:
        (operand,) = operands
        axes = equation.params["axes"]
        join = primitives.REDUCTIONS[equation.primitive.name]
        reduced_first = np.moveaxis(operand, axes, range(len(axes)))
        terms_by_entry = reduced_first.reshape(operand.size // form.size, form.size).T
        return objects([self.graph.fold(join, terms, form.dtype) for terms in terms_by_entry], form.shape)

    def _indexed(self, equation: Equation, operands: list[Nodes], form: Form) -> Nodes | None:
        """The result of an operation that picks or adds entries at fixed indices; None if the indices vary."""
        if form.dtype == np.bool_:  # truth values do not add up
            return None
        data_places = primitives.INDEXING[equation.primitive.name]
        indices = []
        for place, (operand, own) in enumerate(zip(operands, primitives.operand_forms(equation))):
            if place in data_places:
                continue
            if any(node.value is None for node in operand.flat):
                return None
            indices.append(each(lambda node: node.value, operand).astype(own.dtype))

        matrix = primitives.summands(equation, indices)
        if not np.isin(matrix, (0, 1)).all():  # an index out of range was answered with a filler
            return None
        entries = np.concatenate([operands[place].ravel() for place in data_places])
        return objects([self.graph.fold(lax.add_p, entries[row == 1], form.dtype) for row in matrix], form.shape)

    def _whole(self, equation: Equation, operands: Sequence[Nodes | Node]) -> list[Nodes]:
        def run(*values: Any) -> list[Any]:
            supply = iter(values)  # in the order of `args`
            return self.run_whole(equation, [each(lambda _: next(supply), operand) for operand in operands])

        args: list[Node] = []
        for operand in operands:
            args.extend([operand] if isinstance(operand, Node) else operand.flat)
        operation = self.graph.node(WHOLE, run, args)

        forms = primitives.result_forms(equation)
        sizes = [form.size for form in forms]
        entries = [self.graph.node(RESULT, operator.itemgetter(index), [operation]) for index in range(sum(sizes))]
        return [objects(entries[span], form.shape) for span, form in zip(primitives.end_to_end(sizes), forms)]


def _rearranged(equation: Equation, operands: list[Nodes]) -> list[Nodes]:
    """The operands' entries are numbered, and the operation moves the numbers."""
    entries = np.concatenate([operand.ravel() for operand in operands])
    spans = primitives.end_to_end([operand.size for operand in operands])
    numbers = [np.arange(span.start, span.stop).reshape(operand.shape) for span, operand in zip(spans, operands)]
    sources = primitives.rearranged(equation.primitive.name, numbers, equation.params)
    forms = primitives.result_forms(equation)
    return [entries[source.ravel()].reshape(form.shape) for source, form in zip(sources, forms)]
