"""Expressions joined into one list of scalar operations, which JAX traces and pickle carries."""

import functools
import graphlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from basinscope.models.errors import InputError, unknown_name
from basinscope.models.expression import Term, parse
from basinscope.models.operations import CONSTANTS, FUNCTIONS, GIVE_TRUTH, OPERATIONS
from basinscope.models.text import Place, quoted, typed

MAX_TERMS = 100_000  # with every call of a user's function written out
MAX_CALL_DEPTH = 50
TIME = "t"

Value = int | float  # the number of a step, or a constant
Step = tuple[str, tuple[Any, ...]]


@dataclass(frozen=True)
class Formula:
    """An expression and where it stands; with `arguments`, the body of a function."""

    text: str
    place: Place
    arguments: tuple[str, ...] = ()


@dataclass(frozen=True)
class Program:
    """A field `(t, y, p)`. Each step is an input, or an operation on constants and earlier steps."""

    steps: tuple[Step, ...]
    outputs: tuple[Value, ...]

    def __call__(self, t: Any, y: Any, p: Mapping[str, Any]) -> list[Any]:
        return self.run(jnp, t, y, p)

    def run(self, xp: Any, t: Any, y: Any, p: Mapping[str, Any]) -> list[Any]:
        """The outputs, computed with `numpy` or `jax.numpy`."""
        values: dict[int, Any] = {}

        def read(value: Value) -> Any:
            return value if isinstance(value, float) else values[value]

        for index in self.needed:
            name, args = self.steps[index]
            if name in OPERATIONS:
                values[index] = OPERATIONS[name].apply(xp, *map(read, args))
            else:
                values[index] = t if name == "time" else (y if name == "state" else p)[args[0]]
        return [read(output) for output in self.outputs]

    @functools.cached_property
    def needed(self) -> list[int]:
        """The steps on which the outputs rest, in order."""
        live = {value for value in self.outputs if isinstance(value, int)}
        for index in reversed(range(len(self.steps))):
            name, args = self.steps[index]
            if index in live and name in OPERATIONS:
                live.update(value for value in args if isinstance(value, int))
        return sorted(live)

    def reads(self, *kinds: str) -> bool:
        """Whether an output depends on "time", or on a "state" or "parameter"."""
        return any(self.steps[index][0] in kinds for index in self.needed)

    def of_parameters(self, p: Mapping[str, Any]) -> Any:
        """The only output of a program that reads neither time nor states."""
        return self(None, None, p)[0]


class Compiler:
    """Resolves names, writes out functions, folds constants and computes each repeated part once.

    For XPPAUT, names ignore case.
    """

    def __init__(
        self,
        states: Sequence[str] = (),
        params: Sequence[str] = (),
        definitions: Mapping[str, Formula] | None = None,
        xppaut: bool = False,
    ) -> None:
        self.xppaut = xppaut
        self.steps: list[Step] = []
        self.made: dict[str, int] = {}
        self.parsed: dict[Formula, list[Term]] = {}
        self.terms = 0
        definitions = definitions or {}
        self.spelled = {self.key(name): name for name in (*states, *params, *definitions)}
        self.values: dict[str, Value] = {TIME: self.step("time"), **CONSTANTS}
        self.values |= {self.key(name): self.step("state", i) for i, name in enumerate(states)}
        self.values |= {self.key(name): self.step("parameter", name) for name in params}
        self.functions = {self.key(name): formula for name, formula in definitions.items() if formula.arguments}
        self.define({self.key(name) + "()" * bool(f.arguments): f for name, f in definitions.items()})

    def key(self, name: str) -> str:
        return typed(name).casefold() if self.xppaut else typed(name)

    def program(self, formulas: Sequence[Formula]) -> Program:
        outputs = tuple(self.number(self.value(formula, {})) for formula in formulas)
        return Program(tuple(self.steps), outputs)

    def define(self, definitions: dict[str, Formula]) -> None:
        """Work out the named quantities, each after those that it uses."""
        uses = {}
        for name, formula in definitions.items():
            used = {self.key(t.text) + "()" * (t.kind == "call") for t in self.parse(formula)}
            uses[name] = sorted((used & definitions.keys()).difference(self.arguments(formula)))
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            raise definitions[circle[0]].place.error(
                f"{circle[0]!r} is defined in terms of itself ({' -> '.join(circle[:12])}). Break the circle."
            ) from None
        for name in order:
            formula = definitions[name]
            # A function is tried once, so that a slip in it is reported even if nothing calls it.
            value = self.value(formula, dict.fromkeys(self.arguments(formula), self.step("time")))
            if not formula.arguments:
                self.values[name] = value

    def arguments(self, formula: Formula) -> list[str]:
        return [self.key(name) for name in formula.arguments]

    def parse(self, formula: Formula) -> list[Term]:
        if formula not in self.parsed:
            with formula.place.blamed():
                self.parsed[formula] = parse(formula.text, self.xppaut)
        return self.parsed[formula]

    def value(self, formula: Formula, local: Mapping[str, Value], depth: int = 0) -> Value:
        stack: list[Value] = []
        with formula.place.blamed():
            self.terms += len(self.parse(formula))
            if self.terms > MAX_TERMS or depth > MAX_CALL_DEPTH:
                raise InputError(
                    f"The model passes the limit of {MAX_TERMS:,} terms, or of {MAX_CALL_DEPTH} functions inside one "
                    "another. Write it as a JAX function, with arrays."
                )
            for kind, text, count in self.parse(formula):
                args = [stack.pop() for _ in range(count)][::-1]
                if kind == "number":
                    stack.append(float(text))
                elif kind == "name":
                    stack.append(self.lookup(self.key(text), local))
                elif kind == "call":
                    stack.append(self.call(self.key(text), args, local, depth))
                else:
                    stack.append(self.apply(text, args))
            if not depth and not math.isfinite(stack[0]):
                raise InputError(f"{quoted(formula.text)} comes to {stack[0]}. Give a finite number.")
        return stack[0]

    def lookup(self, name: str, local: Mapping[str, Value]) -> Value:
        if name in local or name in self.values:
            return local[name] if name in local else self.values[name]
        known = [self.spelled.get(key, key) for key in (*local, *self.values) if key != "π"]
        if name in self.functions:
            raise InputError(f"{name!r} is a function. Call it: {name}({', '.join(self.functions[name].arguments)}).")
        hint = f" To call the function, write {name}(...)." if name in FUNCTIONS else ""
        if name == "e":
            hint = " For Euler's number, write exp(1), and exp(x) for its powers."
        for left in self.values:
            if name.startswith(left) and name[len(left) :] in self.values:
                hint = f" For a product, write '{left}*{name[len(left) :]}'."
        raise InputError(unknown_name("symbol", name[:80], known) + hint)

    def call(self, name: str, args: list[Value], local: Mapping[str, Value], depth: int) -> Value:
        function = self.functions.get(name)
        if function is None and name not in FUNCTIONS:
            if name in local or name in self.values:
                raise InputError(
                    f"{name!r} is not a function. For a product, write '{name}*(...)'; for its value, {name!r} alone."
                )
            raise InputError(unknown_name("function", name[:80], [*self.functions, *FUNCTIONS]))
        while function is None and name in ("min", "max") and len(args) > 2:
            args.append(self.apply(name, [args.pop(), args.pop()]))
        wanted = len(function.arguments) if function else FUNCTIONS[name].arguments
        if len(args) != wanted:
            raise InputError(f"{name!r} takes {wanted} argument{'s' * (wanted > 1)}, but is given {len(args)}.")
        if function is None:
            return self.apply(name, args)
        return self.value(function, dict(zip(self.arguments(function), args)), depth + 1)

    def apply(self, name: str, args: list[Value]) -> Value:
        if name == "if" and isinstance(args[0], float):
            return args[1] if args[0] else args[2]
        truths = {"&": 2, "|": 2, "not": 1, "if": 1}.get(name, 0)
        args = [*args[:truths], *map(self.number, args[truths:])]
        if all(isinstance(value, float) for value in args):
            with np.errstate(all="ignore"):
                return float(OPERATIONS[name].apply(np, *map(np.float64, args)))
        left, right = (value if isinstance(value, float) else None for value in (args[0], args[-1]))
        if (name, right) in (("+", 0), ("-", 0), ("*", 1), ("/", 1), ("^", 1)):
            return args[0]
        if (name, left) in (("+", 0), ("*", 1)):
            return args[1]
        return self.step(name, *args)

    def number(self, value: Value) -> Value:
        """`value`, with true and false as 1 and 0."""
        is_truth = isinstance(value, int) and self.steps[value][0] in GIVE_TRUTH
        return self.step("number", value) if is_truth else value

    def step(self, name: str, *args: Any) -> int:
        key = repr((name, args))  # not the tuple itself, in which step 1 equals the constant 1.0
        if key not in self.made:
            self.made[key] = len(self.steps)
            self.steps.append((name, args))
        return self.made[key]

    def at_defaults(self, what: str, formula: Formula, params: Mapping[str, float]) -> float:
        """The value of a formula that may use parameters, but neither time nor states."""
        program = self.program([formula])
        if program.reads("time", "state"):
            raise formula.place.error(f"{what} cannot depend on t or on a state, as {quoted(formula.text)} does.")
        with np.errstate(all="ignore"):
            value = float(program.run(np, None, None, {name: np.float64(v) for name, v in params.items()})[0])
        if not math.isfinite(value):
            raise formula.place.error(f"{what} comes to {value}. Give a finite number.")
        return value


def constant(what: str, formula: Formula, xppaut: bool = False) -> float:
    """The value of a formula that holds only numbers, such as 8/3."""
    compiler = Compiler(xppaut=xppaut)
    for kind, text, _ in compiler.parse(formula):
        if kind == "name" and compiler.key(text) not in CONSTANTS:
            raise formula.place.error(
                f"{what} must be a number, or a formula of numbers such as 8/3, so it cannot use {quoted(text)}. "
                "Define what depends on other names as a quantity of its own."
            )
    return compiler.at_defaults(what, formula, {})
