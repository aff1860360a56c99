"""From a graph of scalar operations to a tape.

1. Only the nodes that the results need are kept.
2. Fetching an instruction costs more than its arithmetic. So a product that is used once joins the sum, difference or
   product that uses it.
3. Each value gets a register, which is free again after its last use. That keeps the registers few, and in the cache.
"""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from basinscope.analysis.compilation.apart import taken_apart
from basinscope.analysis.compilation.graph import INPUT, RESULT, WHOLE, Graph, Node, Nodes, placeholders
from basinscope.analysis.compilation.tape import MOST_OPERANDS, Column, Tape, TapeOperation, Turns
from basinscope.models.primitives import Equation, Trace

Carry = TypeVar("Carry")

_FLOAT = np.dtype(float)
_HELD_EXACTLY = (np.float64, np.float32, np.bool_, np.int8, np.int32)  # by a float

# An operation with a product a * b among its two operands, by its name and the product's place. The other operand is c.
_WITH_A_PRODUCT: dict[tuple[str, int], Callable[[Array, Array, Array], Array]] = {
    **dict.fromkeys([("add", 0), ("add", 1)], lambda a, b, c: a * b + c),
    **dict.fromkeys([("mul", 0), ("mul", 1)], lambda a, b, c: a * b * c),
    ("sub", 0): lambda a, b, c: a * b - c,
    ("sub", 1): lambda a, b, c: c - a * b,
}


class Untapeable(Exception):
    """The graph has an operation that a tape cannot hold."""


class _Instruction(NamedTuple):
    result: Node
    kind: Hashable  # equal for those that do the same to their operands
    function: Callable[..., Array]
    operands: tuple[Node, ...]


def taped(graph: Graph, inputs: Sequence[Node], results: Sequence[Node]) -> Tape:
    """The tape that computes some nodes of a graph from its inputs, which are all floats."""
    needed = _needed(graph, results)
    types = _types(needed)
    # A result is written straight into its register. One that is no operation, or that stands twice, is copied there.
    rows = {node: row for row, node in reversed(list(enumerate(results))) if node.args}
    instructions = _joined(needed, results, types)
    for row, node in enumerate(results):
        if rows.get(node) != row:
            copy = Node(name="copy", function=_copy, args=(node,))
            instructions.append(_Instruction(result=copy, kind=_copy, function=_copy, operands=copy.args))
            rows[copy] = row

    operands = dict.fromkeys(node for instruction in instructions for node in instruction.operands)
    constants = [node for node in operands if node.value is not None]
    rows |= {node: row for row, node in enumerate([*inputs, *constants], len(results))}
    registers = _give_registers(instructions, rows, taken=len(results) + len(inputs) + len(constants))

    numbers: dict[TapeOperation, int] = {}
    table = np.zeros((len(instructions), 2 + MOST_OPERANDS), np.uint32)
    for line, instruction in zip(table, instructions):
        number = numbers.setdefault(_operation_of(instruction, types), len(numbers))
        entries = [number, *(rows[node] for node in (instruction.result, *instruction.operands))]
        line[: len(entries)] = entries
    return Tape(
        operations=tuple(numbers),
        instructions=table,
        results=len(results),
        constants=np.array([node.value for node in constants], float),
        registers=registers,
    )


def repeated_on_tape(step: Callable[[Carry, PyTree], Carry], start: Carry, fixed: PyTree, *, turns: Turns) -> Carry:
    """`start` after so many turns of `step(carry, fixed)`, at least one. All their numbers must be floats."""
    carry, restore = ravel_pytree(start)
    rest, restore_rest = ravel_pytree(fixed)

    def on_vectors(carry: Column, rest: Column) -> Column:
        return ravel_pytree(step(restore(carry), restore_rest(rest)))[0]

    graph = Graph()
    inputs = [placeholders(len(carry)), placeholders(len(rest))]
    (results,) = graph_of(jax.make_jaxpr(on_vectors)(carry, rest), inputs, graph)
    return restore(taped(graph, list(np.concatenate(inputs)), list(results))(carry, rest, turns=turns))


def graph_of(trace: Trace, inputs: Sequence[Nodes], graph: Graph) -> list[Nodes]:
    """The nodes of a trace's results, in a graph that is meant for tapes."""

    def never_run(equation: Equation, operands: list[Any]) -> list[Any]:
        raise Untapeable(equation.primitive.name)

    return taken_apart(trace, inputs, graph, never_run)


def _operation_of(instruction: _Instruction, types: dict[Node, np.dtype]) -> TapeOperation:
    if isinstance(instruction.function, TapeOperation):  # from another tape
        return instruction.function
    operand_types = tuple(_type_of(node, types) for node in instruction.operands)
    return TapeOperation(kind=instruction.kind, operand_types=operand_types, function=instruction.function)


def _copy(value: Array) -> Array:
    return value


def _needed(graph: Graph, results: Sequence[Node]) -> list[Node]:
    wanted = set(results)
    for node in reversed(graph.nodes):
        if node in wanted:
            wanted.update(node.args)
    return [node for node in graph.nodes if node in wanted]


def _types(nodes: list[Node]) -> dict[Node, np.dtype]:
    types: dict[Node, np.dtype] = {}
    of_operations: dict[Hashable, np.dtype] = {}
    for node in nodes:
        if node.name in (WHOLE, RESULT) or len(node.args) > MOST_OPERANDS:
            raise Untapeable(node.name)
        operand_types = tuple(_type_of(arg, types) for arg in node.args)
        key = node.operation, operand_types
        if key not in of_operations:
            forms = [jax.ShapeDtypeStruct((), dtype) for dtype in operand_types]
            of_operations[key] = jax.eval_shape(node.function, *forms).dtype
            if of_operations[key] not in _HELD_EXACTLY:
                raise Untapeable(node.name)
        types[node] = of_operations[key]
    return types


def _type_of(node: Node, types: dict[Node, np.dtype]) -> np.dtype:
    if node.value is not None:
        return node.value.dtype
    return _FLOAT if node.name == INPUT else types[node]


def _joined(nodes: list[Node], results: Sequence[Node], types: dict[Node, np.dtype]) -> list[_Instruction]:
    """An instruction for each node, except for the products that join another."""
    uses = collections.Counter([*results, *(arg for node in nodes for arg in node.args)])
    instructions: dict[Node, _Instruction] = {}

    def may_join(node: Node) -> bool:
        return (
            node.name == "mul" and uses[node] == 1 and types[node] == _FLOAT and len(instructions[node].operands) == 2
        )

    for node in nodes:
        own = _Instruction(result=node, kind=node.operation, function=node.function, operands=node.args)
        for place, arg in enumerate(node.args):
            function = _WITH_A_PRODUCT.get((node.name, place))
            if function and may_join(arg):
                operands = (*instructions.pop(arg).operands, node.args[1 - place])
                own = _Instruction(result=node, kind=function, function=function, operands=operands)
                break
        instructions[node] = own
    return list(instructions.values())


def _give_registers(instructions: list[_Instruction], rows: dict[Node, int], *, taken: int) -> int:
    """Add a row for each result that has none yet, beyond those that are `taken`. Returns how many there are then."""
    last_use = {node: instruction for instruction in instructions for node in instruction.operands}
    free: list[int] = []
    count = taken
    for instruction in instructions:
        for node in dict.fromkeys(instruction.operands):
            if last_use[node] is instruction and rows[node] >= taken:
                free.append(rows[node])
        if instruction.result in rows:
            continue
        if not free:
            free.append(count)
            count += 1
        rows[instruction.result] = free.pop()
    return count
