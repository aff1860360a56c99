"""A program's rates at one state, from a few operations on arrays. A solver on the host asks for thousands of them.

A step's *level* is one more than the highest among its arguments. The sums of one level are one operation, and so are
its products, differences and quotients. So a network of mass action takes about as many for any number of reactions.

The results are those of `Program.run` to the bit, so that a file's box does not depend on which is used.
"""

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from basinscope.models.operations import GIVE_TRUTH, OPERATIONS
from basinscope.models.program import Program, Value

_EXACT = ("+", "-", "*", "/", "negative")  # other functions may round an array otherwise than a scalar


class _Group(NamedTuple):
    operation: str
    steps: np.ndarray
    operands: np.ndarray  # a row of registers for each argument


class LevelledProgram:
    """Called with the time and the state. Each step has a register, and the constants have those after them."""

    def __init__(self, program: Program, params: Mapping[str, float]) -> None:
        self._steps = program.steps
        self._numbers = [0.0] * len(program.steps)
        self._others: dict[int, Any] = {}  # tables and truth values, which a register would turn into numbers
        self._times: list[int] = []
        self._states: dict[int, int] = {}

        level: dict[Value, int] = {}
        groups = collections.defaultdict(list)
        for index in program.needed:
            name, args = program.steps[index]
            if name in OPERATIONS:
                level[index] = 1 + max(level.get(arg, 0) if isinstance(arg, int) else 0 for arg in args)
                groups[level[index], name].append(index)
            else:
                self._note_input(index, params)
        self._groups = [self._group(name, indices) for (_, name), indices in sorted(groups.items())]
        self._outputs = np.array([self._register_of(value) for value in program.outputs])
        self._state_steps, self._state_places = np.array(list(self._states.items()), int).reshape(-1, 2).T
        self._registers = np.array(self._numbers)

    def __call__(self, t: float, y: np.ndarray) -> np.ndarray:
        registers = self._registers
        registers[self._times] = t
        registers[self._state_steps] = y[self._state_places]
        with np.errstate(all="ignore"):
            for group in self._groups:
                if group.operation in _EXACT:
                    registers[group.steps] = OPERATIONS[group.operation].apply(np, *registers[group.operands])
                else:
                    for index in group.steps.tolist():
                        self._run_alone(index)
        return registers[self._outputs]

    def _run_alone(self, index: int) -> None:
        name, args = self._steps[index]
        operands = (arg if isinstance(arg, float) else self._others.get(arg, self._registers[arg]) for arg in args)
        place: Any = self._others if name in GIVE_TRUTH else self._registers
        place[index] = OPERATIONS[name].apply(np, *operands)

    def _note_input(self, index: int, params: Mapping[str, float]) -> None:
        name, args = self._steps[index]
        match name:
            case "time":
                self._times.append(index)
            case "state" | "past":
                self._states[index] = args[0]
            case "table":
                self._others[index] = np.frombuffer(args[0])
            case _:
                self._numbers[index] = params[args[0]]

    def _group(self, name: str, indices: list[int]) -> _Group:
        operands = [[self._register_of(arg) for arg in self._steps[index][1]] for index in indices]
        return _Group(operation=name, steps=np.array(indices), operands=np.array(operands).T)

    def _register_of(self, value: Value) -> int:
        if isinstance(value, int):
            return value
        self._numbers.append(value)
        return len(self._numbers) - 1
