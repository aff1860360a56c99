"""A field as one list of scalar operations, which JAX traces and pickle carries."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from basinscope.models.errors import InputError
from basinscope.models.expression import parse
from basinscope.models.operations import GIVE_TRUTH, OPERATIONS

MAX_TERMS = 100_000  # with every call of a user's function written out
MAX_CALL_DEPTH = 50
_OF_STATES = ("state", "past")

Value = int | float  # the number of a step, or a constant
Step = tuple[str, tuple[Any, ...]]


@dataclass(frozen=True)
class Glossary:
    """What a model file names besides its states and parameters, for the formulas that a user writes later."""

    steps: Sequence[Step] = ()
    quantities: Mapping[str, Value] = field(default_factory=dict)
    functions: Mapping[str, Any] = field(default_factory=dict)  # each a `Formula`
    xppaut: bool = False


@dataclass(frozen=True)
class Program:
    """A field `(t, y, p)`. Each step is an input, or an operation on constants and earlier steps.

    The input "past" is a state some time ago. Until `formats/delayed.py` has named it, the past is taken as constant.
    """

    steps: Sequence[Step]
    outputs: tuple[Value, ...]
    held: Mapping[str, str] = field(default_factory=dict, compare=False)  # parameters that must not change, and why
    as_written: "Program | None" = field(default=None, compare=False)  # before it was mended; stores know it by that
    glossary: Glossary = field(default=Glossary(), compare=False, repr=False)
    end: Callable[..., Any] | None = field(default=None, compare=False, repr=False)  # of its forcing, if it shows one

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
            elif name == "table":
                values[index] = np.frombuffer(args[0])
            else:
                values[index] = t if name == "time" else (y if name in _OF_STATES else p)[args[0]]
        return [read(output) for output in self.outputs]

    @functools.cached_property
    def needed(self) -> list[int]:
        """The steps on which the outputs rest, in order."""
        return needed(self.steps, self.outputs)

    def reads(self, *kinds: str) -> bool:
        """Whether an output depends on "time", or on a "state" or "parameter". The "past" of a state counts as it."""
        kinds += _OF_STATES if "state" in kinds else ()
        return any(self.steps[index][0] in kinds for index in self.needed)

    def of_parameters(self, p: Mapping[str, Any]) -> Any:
        """The only output of a program that reads neither time nor states."""
        return self(None, None, p)[0]

    def each_of_parameters(self, p: Mapping[str, Any]) -> list[Any]:
        """All outputs of such a program."""
        return self(None, None, p)

    def at(self, params: Mapping[str, float]) -> float:
        """The same, as a number."""
        with np.errstate(all="ignore"):
            return float(self.run(np, None, None, {name: np.float64(value) for name, value in params.items()})[0])


def needed(steps: Sequence[Step], values: Iterable[Value]) -> list[int]:
    """The steps on which `values` rest, in order."""
    live, open_values = set(), list(values)
    while open_values:
        value = open_values.pop()
        if isinstance(value, int) and value not in live:
            live.add(value)
            name, args = steps[value]
            open_values += args if name in OPERATIONS else ()
    return sorted(live)


class Builder:
    """Collects steps. It folds constants, and computes each repeated part once."""

    def __init__(self, steps: Iterable[Step] = ()) -> None:
        self.steps = list(steps)
        self.made = {repr(step): index for index, step in enumerate(self.steps)}
        self.terms = 0

    def finish(self, values: Iterable[Value]) -> Program:
        outputs = tuple(map(self.number, values))
        return Program(tuple(self.steps), outputs)

    def view(self, value: Value) -> Program:
        """A program for one value, to be run at once: it shares the steps."""
        return Program(self.steps, (self.number(value),))

    def count(self, terms: int, depth: int) -> None:
        """Note that `terms` more are to be written out, inside `depth` calls, and refuse a model that is too large."""
        self.terms += terms
        if self.terms > MAX_TERMS or depth > MAX_CALL_DEPTH:
            raise InputError(
                f"The model passes the limit of {MAX_TERMS:,} terms, or of {MAX_CALL_DEPTH} functions inside one "
                "another. Write it as a JAX function, with arrays."
            )

    def apply(self, name: str, args: list[Value]) -> Value:
        if name == "if" and isinstance(args[0], float):
            return args[1] if args[0] else args[2]
        if name == "number":
            return self.number(args[0])
        if _is_settled_by_infinity(name, args):
            args = [value if isinstance(value, float) else 1.0 for value in args]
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

    def fill(self, template: str, *args: Value) -> Value:
        """The value of one of our own formulas, such as "1/cos(a)", whose names a, b, c, ... stand for `args`."""
        stack: list[Value] = []
        for kind, text, count, _ in _template(template):
            if kind in ("number", "name"):
                stack.append(float(text) if kind == "number" else args[ord(text) - ord("a")])
            else:
                stack[-count:] = [self.apply(text, stack[-count:])]
        return stack[0]

    def copied(self, values: Sequence[Value], rewrite: Callable[[int, list[Value]], Value | None]) -> list[Value]:
        """`values`, computed with `rewrite(step, its new arguments)` in the place of each step, unless that is None."""
        copies: dict[int, Value] = {}
        for index in needed(self.steps, values):
            name, old = self.steps[index]
            args = [arg if isinstance(arg, float) else copies[arg] for arg in old] if name in OPERATIONS else []
            if (copy := rewrite(index, args)) is None:
                copy = self.apply(name, args) if args else index
            copies[index] = copy
        return [value if isinstance(value, float) else copies[value] for value in values]

    def adopted(self, program: Program) -> list[Value]:
        """The outputs of a program of another builder, as values of this one."""
        copies: dict[int, Value] = {}
        for index in program.needed:
            name, args = program.steps[index]
            if name in OPERATIONS:
                args = tuple(arg if isinstance(arg, float) else copies[arg] for arg in args)
            copies[index] = self.step(name, *args)
        return [value if isinstance(value, float) else copies[value] for value in program.outputs]

    def delayed(self, value: Value, lag: Value, params: Mapping[str, float]) -> Value:
        """What `value` was a time `lag` ago."""
        program = self.view(lag)
        if program.reads("time", "state", "noise"):
            cause = "a state" if program.reads("state") else "time"
            raise InputError(f"A delay that depends on {cause} is not supported. Make it a formula of parameters.")
        if not 0 <= (default := program.at(params)) < math.inf:
            raise InputError(f"A delay must be finite and cannot be negative, and this one comes to {default:g}.")
        if isinstance(lag, float) and not lag:
            return value

        def earlier(step: Step) -> Value | None:
            kind, args = step
            if kind in _OF_STATES:
                return self.step("past", args[0], self.apply("+", [lag, args[1]]) if kind == "past" else lag)
            return self.apply("-", [self.step("time"), lag]) if kind == "time" else None

        return self.replaced(value, earlier)

    def replaced(self, value: Value, new_input: Callable[[Step], Value | None]) -> Value:
        """`value`, computed with `new_input(step)` in the place of each input, unless that is None."""
        return self.copied([value], lambda index, args: None if args else new_input(self.steps[index]))[0]


def _is_settled_by_infinity(name: str, args: list[Value]) -> bool:
    """Whether an infinite constant decides the result, as in t < inf, so that a switch that never comes drops out."""
    deciding = args if name in ("+", "-", "<", "<=", ">", ">=") else args[1:] if name == "/" else ()
    return any(map(math.isinf, deciding))


_template = functools.cache(parse)
