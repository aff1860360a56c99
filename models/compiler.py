"""From formulas in text to a program."""

import contextlib
import graphlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from basinscope.models.derivative import derivative
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.expression import Term, flattened, parse
from basinscope.models.operations import CONSTANTS, FUNCTIONS, GIVE_TRUTH
from basinscope.models.program import Builder, Glossary, Program, Value
from basinscope.models.text import Place, quoted, typed

TIME = "t"


@dataclass(frozen=True)
class Formula:
    """An expression and where it stands; with `arguments`, the body of a function."""

    text: str
    place: Place
    arguments: tuple[str, ...] = ()


class Compiler(Builder):
    """Turns formulas into steps: resolves names and writes out functions.

    For XPPAUT, names ignore case, and some may be odd, or stand for an infinite constant. Delays are taken only if
    there are `defaults` of the parameters, at which they are checked.
    """

    def __init__(
        self,
        states: Sequence[str] = (),
        params: Sequence[str] = (),
        definitions: Mapping[str, Formula] | None = None,
        xppaut: bool = False,
        infinite: Mapping[str, float] | None = None,
        odd_names: tuple[str, ...] = (),
        defaults: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__()
        self.defaults = defaults
        self.xppaut, self.infinite, self.odd_names = xppaut, infinite or {}, odd_names
        self.is_trial = False  # whether a function is being tried, with time for each of its arguments
        self.parsed: dict[Formula, list[Term]] = {}
        definitions = definitions or {}
        self.spelled = {self.key(name): name for name in (*states, *params, *definitions)}
        self.values: dict[str, Value] = {TIME: self.step("time"), **CONSTANTS}
        self.values |= {self.key(name): self.step("state", i) for i, name in enumerate(states)}
        self.values |= {self.key(name): self.step("parameter", name) for name in params}
        self.values |= {self.key(name): value for name, value in self.infinite.items()}
        self.functions = {self.key(name): formula for name, formula in definitions.items() if formula.arguments}
        self.define({self.key(name) + "()" * bool(f.arguments): f for name, f in definitions.items()})

    def key(self, name: str) -> str:
        return typed(name).casefold() if self.xppaut else typed(name)

    def program(self, formulas: Sequence[Formula]) -> Program:
        return self.finish(self.value(formula, {}) for formula in formulas)

    def condition(self, formula: Formula) -> Program:
        """A program whose one output is a truth, and not a number."""
        value = self.value(formula, {})
        if isinstance(value, float) or self.steps[value][0] not in GIVE_TRUTH:
            raise formula.place.error(
                f"{quoted(formula.text)} is no condition on the states or on t. Write a comparison, such as v >= 30."
            )
        return Program(tuple(self.steps), (value,))

    def glossary(self, definitions: Mapping[str, Formula]) -> Glossary:
        """One that cannot be worked out is left out, since no equation needs it."""
        terms = self.terms
        quantities = {}
        for name, formula in definitions.items():
            if not formula.arguments and self.key(name) in self.spelled and self.key(name) in self.values:
                quantities[name] = self.number(self.values[self.key(name)])
            elif not formula.arguments:
                with contextlib.suppress(InputError):
                    quantities[name] = self.number(self.value(formula, {}))
        self.terms = terms
        quantities = {name: value for name, value in quantities.items() if not self.view(value).reads("past")}
        return Glossary(steps=tuple(self.steps), quantities=quantities, functions=self.functions, xppaut=self.xppaut)

    def define(self, definitions: dict[str, Formula]) -> None:
        """Work out the named quantities, each after those that it uses."""
        uses = {}
        for name, formula in definitions.items():
            terms = list(flattened(self.parse(formula)))
            used = {self.key(t.text) + "()" * (t.kind == "call") for t in terms}
            used |= {self.key(t.text) for t in terms if t.kind == "call" and t.text not in FUNCTIONS}  # as u(t - 1)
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
            self.is_trial = bool(formula.arguments)
            value = self.value(formula, dict.fromkeys(self.arguments(formula), self.step("time")))
            self.is_trial = False
            if not formula.arguments:
                self.values[name] = value

    def arguments(self, formula: Formula) -> list[str]:
        return [self.key(name) for name in formula.arguments]

    def parse(self, formula: Formula) -> list[Term]:
        if formula not in self.parsed:
            with formula.place.blamed():
                self.parsed[formula] = parse(formula.text, self.xppaut, self.odd_names)
        return self.parsed[formula]

    def value(self, formula: Formula, local: Mapping[str, Value], depth: int = 0) -> Value:
        with formula.place.blamed():
            self.count(len(self.parse(formula)), depth)
            value = self.evaluate(self.parse(formula), local, depth)
            if not depth and (math.isnan(value) or (math.isinf(value) and not self.infinite)):
                raise InputError(f"{quoted(formula.text)} comes to {value}. Give a finite number.")
        return value

    def evaluate(self, terms: Sequence[Term], local: Mapping[str, Value], depth: int) -> Value:
        stack: list[Value] = []
        for term in terms:
            args = [stack.pop() for _ in range(term.arity)][::-1]
            stack.append(self.term(term, args, local, depth))
        return stack[0]

    def term(self, term: Term, args: list[Value], local: Mapping[str, Value], depth: int) -> Value:
        if term.kind == "number":
            return float(term.text)
        if term.kind == "name":
            return self.lookup(self.key(term.text), local)
        if term.kind == "operator":
            return self.apply(term.text, args)
        return self.call(self.key(term.text), args, local, depth)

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
            if name == "delay" and len(args) == 2:
                return self.past(args[0], args[1])
            quantity = local.get(name, self.values.get(name))
            if quantity is not None and self.is_earlier_time(quantity, args):
                return self.past(quantity, self.lag_before(args[0]))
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

    def is_earlier_time(self, quantity: Value, args: list[Value]) -> bool:
        """Whether `quantity(args)` is meant as x(t - tau), and not as a product."""
        changes = self.is_trial or self.view(quantity).reads("time", "state")
        return changes and len(args) == 1 and self.view(args[0]).reads("time") and not self.xppaut

    def lag_before(self, time: Value) -> Value:
        """t - `time`, without the t if that cancels."""
        slope = derivative(self, time, lambda step: float(step[0] == "time"))
        if isinstance(slope, float) and slope == 1:
            time = self.replaced(time, lambda step: 0.0 if step[0] == "time" else None)
            kind, args = self.steps[time] if isinstance(time, int) else ("", ())
            return (
                args[1] if kind == "-" and len(args) == 2 and repr(args[0]) == "0.0" else self.apply("-", [0.0, time])
            )
        return self.apply("-", [self.step("time"), time])

    def past(self, value: Value, lag: Value) -> Value:
        if self.defaults is None:
            raise InputError(
                "A delay can stand only in a model's equations. Use the present values of the states here."
            )
        return value if self.is_trial else self.delayed(self.number(value), self.number(lag), self.defaults)

    def at_defaults(self, what: str, formula: Formula, params: Mapping[str, float], made: Value | None = None) -> float:
        """The value of a formula that may use parameters, but neither time nor states. It may be `made` already."""
        program = self.view(self.value(formula, {}) if made is None else made)
        if program.reads("time", "state", "noise"):
            raise formula.place.error(f"{what} cannot depend on t or on a state, as {quoted(formula.text)} does.")
        if not math.isfinite(value := program.at(params)):
            raise formula.place.error(f"{what} comes to {value}. Give a finite number.")
        return value


def constant(what: str, formula: Formula, xppaut: bool = False) -> float:
    """The value of a formula that holds only numbers, such as 8/3."""
    compiler = Compiler(xppaut=xppaut)
    for kind, text, *_ in compiler.parse(formula):
        if kind == "name" and compiler.key(text) not in CONSTANTS:
            raise formula.place.error(
                f"{what} must be a number, or a formula of numbers such as 8/3, so it cannot use {quoted(text)}. "
                "Define what depends on other names as a quantity of its own."
            )
    return compiler.at_defaults(what, formula, {})
