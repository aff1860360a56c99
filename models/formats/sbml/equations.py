"""The differential equations that a network stands for.

Every symbol has one value, in terms of time, states and parameters. Its value at the start is the same formula, with
time at 0 and each state at its own start. Values are worked out on demand, so what no rate needs may be incomplete.
"""

import math
from collections.abc import Callable, Mapping

from basinscope.models.derivative import derivative, is_zero
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.formats.outline import warn
from basinscope.models.formats.sbml.mathml import Math, operate
from basinscope.models.formats.sbml.network import ReactionNetwork, Stoichiometry, Symbol
from basinscope.models.program import Builder, Glossary, Step, Value

MAX_CHAIN = 80  # values that wait for one another; each takes up to 8 of Python's 1,000 frames

_IF_MISSING = {"compartment": ("size", 1.0), "stoichiometry": ("value", 1.0), "species": ("start", 0.0)}


class RateEquations(Builder):
    def __init__(self, network: ReactionNetwork) -> None:
        super().__init__()
        self.network, self.symbols = network, network.symbols
        self.states = [name for name, symbol in self.symbols.items() if symbol.is_state]
        self.parameters: dict[str, tuple[str, float]] = {}  # for a symbol: its parameter's name and default
        self.known: dict[tuple[str, str], Value] = {}
        self.pending: list[tuple[str, str]] = []

    @property
    def params(self) -> dict[str, float]:
        """The parameters met so far, in the order of the file."""
        return dict(self.parameters[name] for name in self.symbols if name in self.parameters)

    def glossary(self) -> Glossary:
        """The values met so far that are neither states nor parameters: those of rules, and the reactions' rates."""
        taken = {*self.states, *self.params}
        values = {name: self.known.get(("value", name)) for name in self.symbols if name not in taken}
        quantities = {name: value for name, value in values.items() if value is not None}
        quantities = {name: value for name, value in quantities.items() if not self.view(value).reads("past")}
        return Glossary(steps=tuple(self.steps), quantities=quantities)

    def value(self, name: str) -> Value:
        """What `name` means in a formula."""
        return self._once("value", name, self._value)

    def start(self, name: str) -> Value:
        """The value at time 0 of a symbol that no assignment rule sets."""
        return self._once("start", name, self._start)

    def rate(self, name: str) -> Value:
        """The rate of a state."""
        return self._once("rate", name, self._rate)

    def _once(self, aspect: str, name: str, work_out: Callable[[str, Symbol], Value]) -> Value:
        key, symbol = (aspect, name), self.symbols[name]
        if key not in self.known:
            place = (symbol.assignment or symbol.initial or symbol.rate or symbol).place
            if key in self.pending:
                circle = [*dict.fromkeys(other for _, other in self.pending[self.pending.index(key) :]), name]
                raise place.error(
                    f"The {aspect} of {name!r} is defined in terms of itself ({' -> '.join(circle[:12])}), which makes "
                    "an algebraic equation. Break the circle."
                )
            if len(self.pending) >= MAX_CHAIN:
                raise place.error(f"More than {MAX_CHAIN} rules rest on one another. Write some of them out.")
            self.pending.append(key)
            try:
                with place.blamed():
                    self.known[key] = self.number(work_out(name, symbol))
            finally:
                self.pending.pop()
        return self.known[key]

    def _value(self, name: str, symbol: Symbol) -> Value:
        if symbol.assignment:
            return self.formula(symbol.assignment, {k: self.value(v) for k, v in self._locals(symbol).items()})
        if symbol.kind == "reaction":
            raise InputError(f"The <reaction> {name!r} has no <kineticLaw>, so its rate is unknown. Give it one.")
        if symbol.is_state:
            return self.step("state", self.states.index(name))
        if self._is_diluted(symbol):  # its amount is what stays the same
            size = self.value(symbol.compartment)
            return self.fill("a*b/c", self.start(name), self._at_start(size), size)
        return self.start(name)

    def _locals(self, symbol: Symbol) -> dict[str, str]:
        """The local parameters that a rate law uses."""
        terms = symbol.assignment.terms if symbol.assignment else ()
        return {t.text: symbol.local_names[t.text] for t in terms if t.kind == "name" and t.text in symbol.local_names}

    def _start(self, name: str, symbol: Symbol) -> Value:
        """What never changes becomes a parameter, unless its initial assignment makes it follow others."""
        value = self._at_start(self.formula(symbol.initial, {})) if symbol.initial else self._declared(name, symbol)
        follows = symbol.initial and isinstance(value, int)
        if follows or symbol.is_state or symbol.kind == "stoichiometry":
            return value
        default = value if isinstance(value, float) else self.view(value).at(self.params)
        if not math.isfinite(default):
            return default
        parameter = self.network.unused(f"{name}_initial") if self._is_diluted(symbol) else name
        self.parameters[name] = (parameter, default)
        return self.step("parameter", parameter)

    def _declared(self, name: str, symbol: Symbol) -> Value:
        if symbol.value is None:
            if symbol.kind not in _IF_MISSING or (symbol.kind == "species" and not symbol.is_state):
                raise InputError(f"The {symbol.kind} {name!r} has no value. Give it one, or an initial assignment.")
            what, value = _IF_MISSING[symbol.kind]
            warn(self.network.notes, symbol.place, f"The {what} of {name!r} is not given, and is taken as {value:g}.")
            return value
        if symbol.value == 0 or symbol.value_is_concentration == symbol.is_concentration:
            return symbol.value
        size = self._at_start(self.value(symbol.compartment))
        return self.apply("/" if symbol.is_concentration else "*", [symbol.value, size])

    def _is_diluted(self, symbol: Symbol) -> bool:
        """Whether this is a concentration in a compartment whose size may change."""
        open_names, seen = [symbol.compartment] * symbol.is_concentration, set()
        while open_names:
            if (name := open_names.pop()) in seen or name not in self.symbols:
                continue
            seen.add(name)
            other = self.symbols[name]
            terms = other.assignment.terms if other.assignment else ()
            if other.is_state or any(term.kind == "time" for term in terms):
                return True
            open_names += [term.text for term in terms if term.kind == "name"]
            open_names += [other.compartment] * other.is_concentration
        return False

    def _rate(self, name: str, symbol: Symbol) -> Value:
        if symbol.rate:
            return self.formula(symbol.rate, {})
        rate: Value = 0.0
        for reaction, sign, count in symbol.changes:
            rate = self.fill("a + b*c" if sign > 0 else "a - b*c", rate, self._count(count), self.value(reaction))
        if symbol.conversion_factor:
            rate = self.apply("*", [rate, self._lookup(symbol.conversion_factor, symbol)])
        if not symbol.is_concentration:
            return rate
        size = self.value(symbol.compartment)
        if not is_zero(growth := self._rate_of(size)):
            rate = self.fill("a - b*c", rate, self.value(name), growth)
        return self.apply("/", [rate, size])

    def _count(self, count: Stoichiometry) -> Value:
        if isinstance(count, Math):
            return self.formula(count, {})
        return self.value(count) if isinstance(count, str) else count

    def _lookup(self, name: str, user: Math | Symbol) -> Value:
        self.network.find(name, user.place)
        return self.value(name)

    def _at_start(self, value: Value) -> Value:
        def start_of(step: Step) -> Value | None:
            kind, args = step
            if kind == "parameter":
                return None
            return self.start(self.states[args[0]]) if kind in ("state", "past") else 0.0

        return self.replaced(value, start_of)

    def _rate_of(self, value: Value) -> Value:
        def rate_of(step: Step) -> Value:
            kind, args = step
            if kind == "past":
                raise InputError("The rate of a delayed value is not supported, since that makes a neutral equation.")
            return self.rate(self.states[args[0]]) if kind == "state" else float(kind == "time")

        return derivative(self, value, rate_of)

    def formula(self, formula: Math, local: Mapping[str, Value], depth: int = 0) -> Value:
        stack: list[Value] = []
        with formula.place.blamed():
            self.count(len(formula.terms), depth)
            for kind, text, count, _ in formula.terms:
                args = [stack.pop() for _ in range(count)][::-1]
                if kind == "number":
                    stack.append(float(text))
                elif kind == "name":
                    stack.append(local[text] if text in local else self._lookup(text, formula))
                elif kind == "time":
                    stack.append(self.step("time"))
                elif kind == "rate":
                    stack.append(self._rate_of(args[0]))
                elif kind == "delay":
                    stack.append(self.delayed(self.number(args[0]), self.number(args[1]), self.params))
                elif kind == "call":
                    stack.append(self._call(text, args, depth))
                else:
                    stack.append(operate(self, text, args))
        return stack[0]

    def _call(self, name: str, args: list[Value], depth: int) -> Value:
        if name not in self.network.functions:
            raise InputError(unknown_name("function", name[:80], self.network.functions))
        function = self.network.functions[name]
        if (wanted := len(function.arguments)) != len(args):
            raise InputError(f"{name!r} takes {wanted} argument{'s' * (wanted != 1)}, but is given {len(args)}.")
        return self.formula(function, dict(zip(function.arguments, args)), depth + 1)
