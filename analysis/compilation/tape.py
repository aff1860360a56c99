"""A long list of scalar operations, which a small compiled loop plays for many lanes at once.

XLA takes some milliseconds to compile each scalar operation, and a stiff step of a network has thousands. So on a CPU
they stay data: a *tape* of instructions, each of which reads up to three rows of a matrix of *registers* and writes
one. A row has a number for each lane. The loop that plays a tape compiles in a tenth of a second, however long that is.

On a GPU each instruction would cost a launch, so there the tape is written out, and XLA fuses it.

Playing is an operation of JAX's, on matrices with one column for each lane. `vmap` only adds columns.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float, Int, UInt32

from basinscope.analysis.compilation.graph import Graph, Node
from basinscope.analysis.compilation.whole import kept_whole

PLAY = "basinscope_play"  # the name of JAX's operation
MOST_OPERANDS = 3
_MOST_LANES = 64  # that are played together, so that the registers stay in the cache

Column = Float[Array, " numbers"]
Columns = Float[Array, "numbers lanes"]
Row = Float[Array, "1 lanes"]
Turns = Int[Array, ""]
Value = TypeVar("Value")


@dataclass(frozen=True)
class TapeOperation:
    """Registers hold floats, so an operand of another type is converted, and so is the result."""

    kind: Hashable  # equal for the functions that do the same
    operand_types: tuple[np.dtype, ...]
    function: Callable[..., Array] = field(compare=False)

    def __call__(self, *rows: Row) -> Row:
        return self.function(*(row.astype(dtype) for row, dtype in zip(rows, self.operand_types))).astype(float)


@dataclass(frozen=True, eq=False)
class Tape:
    """The registers hold, in this order: the results, the inputs, the constants, and what is needed on the way."""

    operations: tuple[TapeOperation, ...]
    instructions: UInt32[np.ndarray, "instructions 5"]  # the number of an operation, its result's row, its operands'
    results: int
    constants: Float[np.ndarray, " constants"]
    registers: int

    def __len__(self) -> int:
        return len(self.instructions)

    def __call__(self, *inputs: Float[Array, "..."], turns: Turns | int = 1) -> Column:
        """The results for one lane, whose inputs are given as scalars and vectors. It cannot be differentiated.

        In each further turn, the last results are the first inputs. All lanes take the same turns, at least one.
        """
        columns = [jnp.asarray(part, float).reshape(-1, 1) for part in inputs]
        if isinstance(turns, int) and turns == 1:
            return _play.bind(*columns, tape=self, repeats=False)[:, 0]
        return _play.bind(turns, *columns, tape=self, repeats=True)[:, 0]

    def run(self, given: Sequence[Value], apply: Callable[[TapeOperation, list[Value]], Value]) -> list[Value]:
        """The results of one turn on values of any sort. The inputs are `given`, and then the constants."""
        rows = dict(enumerate(given, self.results))
        for number, result, *operands in self.instructions.tolist():
            operation = self.operations[number]
            rows[result] = apply(operation, [rows[operand] for operand in operands[: len(operation.operand_types)]])
        return [rows[result] for result in range(self.results)]

    def nodes(self, graph: Graph, inputs: Sequence[Node]) -> list[Node]:
        """The results of one turn, as part of another graph."""
        constants = map(graph.constant, self.constants)
        return self.run([*inputs, *constants], lambda operation, args: graph.node(PLAY, operation, args))


def _written_out(*inputs: Any, tape: Tape, repeats: bool) -> Columns:
    def once(given: Columns) -> Columns:
        constants = [jnp.full(given.shape[1], constant) for constant in tape.constants]
        results: list[Row] = tape.run([*given, *constants], lambda operation, rows: operation(*rows))
        return jnp.stack(results)

    if not repeats:
        return once(jnp.concatenate(inputs))
    turns, *parts = inputs
    changing, fixed = jnp.split(jnp.concatenate(parts), [tape.results])
    return lax.fori_loop(0, turns, lambda _, changing: once(jnp.concatenate([changing, fixed])), changing)


def _played(*inputs: Any, tape: Tape, repeats: bool) -> Columns:
    turns = inputs[:repeats]
    parts = inputs[repeats:]
    numbers = sum(map(len, parts))
    lanes = parts[0].shape[1]
    if lanes > _MOST_LANES:
        filled = jnp.pad(jnp.concatenate(parts), ((0, 0), (0, -lanes % _MOST_LANES)))
        batches = filled.reshape(numbers, -1, _MOST_LANES).swapaxes(0, 1)
        results = lax.map(lambda batch: _played(*turns, batch, tape=tape, repeats=repeats), batches)
        return results.swapaxes(0, 1).reshape(tape.results, -1)[:, :lanes]

    blank = np.zeros(tape.registers)
    blank[tape.results + numbers :][: len(tape.constants)] = tape.constants
    registers = jnp.broadcast_to(blank[:, None], (tape.registers, lanes))
    first = tape.results
    for part in parts:  # far quicker than joining them
        registers = lax.dynamic_update_slice_in_dim(registers, part, first, axis=0)
        first += len(part)
    play = _play_turns if repeats else _play_once
    return kept_whole(functools.partial(play, tape=tape), *turns, registers)[: tape.results]


def _play_turns(turns: Turns, registers: Columns, *, tape: Tape) -> Columns:
    def turn(_: Turns, registers: Columns) -> Columns:
        registers = _play_once(registers, tape=tape)
        return lax.dynamic_update_slice_in_dim(registers, registers[: tape.results], tape.results, axis=0)

    return lax.fori_loop(0, turns, turn, registers)


def _play_once(registers: Columns, *, tape: Tape) -> Columns:
    """Indices have no sign, so that none is tested for counting from the end."""
    instructions = jnp.asarray(tape.instructions)

    def value(operation: TapeOperation, registers: Columns, instruction: UInt32[Array, " 5"]) -> Row:
        operands = [instruction[2 + place] for place in range(len(operation.operand_types))]
        return operation(*(lax.dynamic_slice_in_dim(registers, operand, 1) for operand in operands))

    branches = [functools.partial(value, operation) for operation in tape.operations]

    def play_one(loop: tuple[Array, Columns]) -> tuple[Array, Columns]:
        position, registers = loop
        instruction = lax.dynamic_index_in_dim(instructions, position, keepdims=False)
        row = lax.switch(instruction[0], branches, registers, instruction)
        return position + 1, lax.dynamic_update_slice_in_dim(registers, row, instruction[1], axis=0)

    return lax.while_loop(lambda loop: loop[0] < len(tape), play_one, (jnp.uint32(0), registers))[1]


def _form_of_results(*inputs: Any, tape: Tape, repeats: bool) -> Any:
    return inputs[-1].update(shape=(tape.results, inputs[-1].shape[1]), weak_type=False)


def _with_more_columns(
    inputs: Sequence[Array], axes: Sequence[int | None], *, tape: Tape, repeats: bool
) -> tuple[Array, int]:
    assert not repeats or axes[0] is None, "all lanes take the same turns"
    (added,) = {part.shape[axis] for part, axis in zip(inputs, axes) if axis is not None}
    lanes = 0
    parts = []
    for part, axis in zip(inputs[repeats:], axes[repeats:]):
        stacked = (
            jnp.broadcast_to(part[..., None], (*part.shape, added)) if axis is None else jnp.moveaxis(part, axis, -1)
        )
        lanes = stacked.shape[1]
        parts.append(stacked.reshape(len(stacked), lanes * added))
    wide = _play.bind(*inputs[:repeats], *parts, tape=tape, repeats=repeats)
    return wide.reshape(tape.results, lanes, added), 2


_play = Primitive(PLAY)
_play.def_impl(lambda *inputs, **settings: jax.jit(functools.partial(_play.bind, **settings))(*inputs))
_play.def_abstract_eval(_form_of_results)
batching.primitive_batchers[_play] = _with_more_columns
mlir.register_lowering(_play, mlir.lower_fun(_written_out, multiple_results=False))
mlir.register_lowering(_play, mlir.lower_fun(_played, multiple_results=False), platform="cpu")
