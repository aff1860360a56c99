"""What a model file says, whatever its format, and the `Model` that it comes to."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from basinscope.models.errors import InputError, unknown_name
from basinscope.models.expression import NAME
from basinscope.models.formats.inference import reach, signs, wave_period
from basinscope.models.model import Model, Period, checked_range
from basinscope.models.program import TIME, Compiler, Formula, Program
from basinscope.models.text import Place, quoted, typed

MAX_STATES = 500

_log = logging.getLogger("basinscope")


@dataclass
class Draft:
    place: Place
    name: str
    xppaut: bool = False  # names ignore case, and what the format cannot say is inferred
    equations: dict[str, Formula] = field(default_factory=dict)
    definitions: dict[str, Formula] = field(default_factory=dict)
    params: dict[str, float] = field(default_factory=dict)
    box: dict[str, Sequence[float]] = field(default_factory=dict)
    start: dict[str, float] = field(default_factory=dict)
    populations: Sequence[str] = ()
    angles: Sequence[str] = ()
    forcing_period: Formula | None = None
    citation: str = ""
    notes: str = ""
    declared: dict[str, tuple[str, Place]] = field(default_factory=dict)

    def declare(self, what: str, name: str, place: Place) -> str:
        """Claim a name for a state, parameter, quantity or function."""
        key = typed(name).casefold() if self.xppaut else typed(name)
        if not re.fullmatch(NAME, key):
            raise place.error(
                f"{quoted(name)} cannot name a {what}. Use letters, digits and _, and begin with a letter."
            )
        if key == TIME:
            raise place.error(f"{name!r} is time, and cannot name a {what}. Rename the {what}.")
        if key in self.declared:
            first, where = self.declared[key]
            case = " (names ignore case)" if self.xppaut else ""
            raise place.error(f"{name!r} is already a {first}, on line {where.line}{case}. Rename or remove one.")
        if what == "state" and len(self.equations) >= MAX_STATES:
            raise place.error(f"The model passes the limit of {MAX_STATES} states. Write it as a JAX function.")
        self.declared[key] = (what, place)
        return name

    def define(self, head: str, text: str, place: Place) -> None:
        """Add a named quantity, or a function if `head` is like f(a, b)."""
        name, bracket, rest = (part.strip() for part in head.partition("("))
        arguments = tuple(part.strip() for part in rest.removesuffix(")").split(",")) if bracket else ()
        distinct = {part.casefold() if self.xppaut else part for part in arguments if re.fullmatch(NAME, part)}
        if bracket and (len(distinct) < len(arguments) or not rest.endswith(")")):
            raise place.error(f"Cannot read the function {quoted(head)}. Name each argument once, as in f(a, b).")
        self.declare("function" if bracket else "quantity", name, place)
        self.definitions[name] = Formula(text, place, arguments)

    def compiler(self) -> Compiler:
        return Compiler(list(self.equations), list(self.params), self.definitions, self.xppaut)

    def spelling(self, name: str) -> str:
        """The state that `name` stands for, where case is ignored."""
        alike = (state for state in self.equations if self.xppaut and state.casefold() == typed(name).casefold())
        return next(alike, name)

    def model(
        self,
        box: Mapping[str, Sequence[float]],
        forcing_period: Period | str | None = None,
        populations: Sequence[str] | None = None,
        angles: Sequence[str] | None = None,
    ) -> Model:
        """The model, with what the caller gives in place of what the file says."""
        compiler = self.compiler()
        rates = compiler.program(list(self.equations.values()))
        self.box |= {self.spelling(state): checked_range(state, sides) for state, sides in box.items()}
        self.populations = self.populations if populations is None else list(map(self.spelling, populations))
        self.angles = self.angles if angles is None else list(map(self.spelling, angles))
        for state in (*self.box, *self.populations, *self.angles):
            if state not in self.equations:
                raise InputError(unknown_name("state", state, self.equations))
        period = self.forcing_period if forcing_period is None else forcing_period
        if isinstance(period, str):
            period = Formula(period, Place("forcing_period"))
        if isinstance(period, Formula):
            period = period_from(compiler, period, self.params)
        if self.xppaut:
            period = self.infer(rates, period, populations is None)
        for state, formula in self.equations.items():
            if state not in self.box and state not in self.angles:
                raise formula.place.error(f"The state {state!r} has no range. Under [box], add {state} = [low, high].")
        with self.place.blamed():
            return Model(
                rates,
                list(self.equations),
                self.params,
                self.box,
                populations=self.populations,
                angles=self.angles,
                forcing_period=period,
                start=self.start,
                name=self.name,
                citation=self.citation,
                notes=self.notes,
                equations=self.shown(),
            )

    def shown(self) -> list[str]:
        lines = [f"{state}' = {formula.text}" for state, formula in self.equations.items()]
        for name, formula in self.definitions.items():
            arguments = f"({', '.join(formula.arguments)})" if formula.arguments else ""
            lines.append(f"{name}{arguments} = {formula.text}")
        return [" ".join(typed(line).split()) for line in lines]

    def infer(self, rates: Program, period: Period | None, find_populations: bool) -> Period | None:
        """Fill in the populations and the box, say so, and return the forcing period."""
        states, said = list(self.equations), []
        open_states = [state for state in states if state not in self.box and state not in self.angles]
        lows = {state: self.box.get(state, [self.start[state]])[0] for state in states if state not in self.angles}
        positive, mortal = signs(rates, self.params, [i for i, state in enumerate(states) if lows.get(state, -1) >= 0])
        if find_populations and mortal:
            self.populations = [states[i] for i in sorted(positive)]
            said.append(f"Taken as populations, since they cannot turn negative: {', '.join(self.populations)}.")
        if open_states:
            for i, (high, negative) in enumerate(reach(rates, self.params, list(self.start.values()))):
                from_zero = i in positive or states[i] in self.populations or (mortal and not negative)
                if states[i] in open_states:
                    self.box[states[i]] = (0.0 if from_zero else -high, high)
            ranges = ", ".join("{} [{:g}, {:g}]".format(state, *self.box[state]) for state in open_states)
            said.append(f"The box was derived from the orbit of the file's start: {ranges}. Pass a box to change it.")
        if period is None and (period := wave_period(rates, self.params)):
            said.append("The forcing period was derived from the sines and cosines of t.")
        if said:
            self.notes = " ".join(said)
            _log.log(logging.WARNING if open_states else logging.INFO, "%s: %s", self.place.file, self.notes)
        return period


def period_from(compiler: Compiler, formula: Formula, params: Mapping[str, float]) -> Period:
    """A forcing period written as a formula: a number, or a function of the parameters."""
    if (period := compiler.at_defaults("The forcing period", formula, params)) <= 0:
        raise formula.place.error(f"The forcing period must be positive, not {period:g}.")
    program = compiler.program([formula])
    return program.of_parameters if program.reads("parameter") else period
