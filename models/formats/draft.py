"""What a file of formulas in text declares, before they are compiled."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from basinscope.models.compiler import TIME, Compiler, Formula
from basinscope.models.expression import NAME
from basinscope.models.formats.outline import MAX_STATES, Outline
from basinscope.models.program import Program
from basinscope.models.resets import Reset
from basinscope.models.text import Place, quoted, typed


@dataclass(kw_only=True)
class ResetDraft:
    values: dict[str, Formula]  # by state
    when: Formula | None = None
    every: Formula | None = None
    at: Sequence[Formula] = ()

    def compiled(self, compiler: Compiler, params: Mapping[str, float]) -> Reset:
        for what, formula in [("The period of a reset", self.every), *(("A reset's time", at) for at in self.at)]:
            if formula is not None and compiler.at_defaults(what, formula, params) <= 0:
                raise formula.place.error(f"{what} must be positive, and {quoted(formula.text)} is not.")
        return Reset(
            states=tuple(self.values),
            values=compiler.program(list(self.values.values())),
            when=compiler.condition(self.when) if self.when else None,
            every=compiler.program([self.every]).of_parameters if self.every else None,
            at=compiler.program(self.at).each_of_parameters if self.at else None,
        )

    def shown(self) -> str:
        timing = [f"when {self.when.text}"] if self.when else []
        timing += [f"every {self.every.text}"] if self.every else []
        timing += [f"at {', '.join(time.text for time in self.at)}"] if self.at else []
        return f"{', '.join(timing)}: {', '.join(f'{state} -> {new.text}' for state, new in self.values.items())}"


@dataclass
class Draft:
    place: Place
    name: str
    xppaut: bool = False  # names ignore case
    name_pattern: str = NAME
    equations: dict[str, Formula] = field(default_factory=dict)
    definitions: dict[str, Formula] = field(default_factory=dict)
    params: dict[str, float] = field(default_factory=dict)
    box: dict[str, Sequence[float]] = field(default_factory=dict)
    start: dict[str, float] = field(default_factory=dict)
    populations: Sequence[str] = ()
    angles: Sequence[str] = ()
    forcing_period: Formula | None = None
    forcing_end: Formula | None = None
    noise: dict[str, Formula] = field(default_factory=dict)  # by state
    stratonovich: bool = False
    discrete: bool = False
    resets: list[ResetDraft] = field(default_factory=list)
    citation: str = ""
    notes: str = ""
    declared: dict[str, tuple[str, Place]] = field(default_factory=dict)

    def declare(self, what: str, name: str, place: Place) -> str:
        """Claim a name for a state, parameter, quantity or function."""
        key = typed(name).casefold() if self.xppaut else typed(name)
        if not re.fullmatch(self.name_pattern, key):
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

    def outline(self, compiler: Compiler, rates: Program, outputs: dict[str, Formula] | None = None) -> Outline:
        """`outputs` are further named quantities, which no equation uses."""
        return Outline(
            self.place,
            self.name,
            rates,
            {state: formula.place for state, formula in self.equations.items()},
            self.params,
            compiler,
            glossary=compiler.glossary(self.definitions | (outputs or {})),
            start=self.start,
            box=self.box,
            populations=self.populations,
            angles=self.angles,
            forcing_period=self.forcing_period,
            forcing_end=self.forcing_end,
            noise={state: compiler.program([strength]) for state, strength in self.noise.items()},
            stratonovich=self.stratonovich,
            discrete=self.discrete,
            citation=self.citation,
            notes=[self.notes] if self.notes else [],
            equations=self.shown(),
        )

    def shown(self) -> list[str]:
        mark = "(t+1)" if self.discrete else "'"
        lines = [f"{state}{mark} = {formula.text}" for state, formula in self.equations.items()]
        lines += [f"noise on {state}: {strength.text}" for state, strength in self.noise.items()]
        lines += [reset.shown() for reset in self.resets]
        for name, formula in self.definitions.items():
            arguments = f"({', '.join(formula.arguments)})" if formula.arguments else ""
            lines.append(f"{name}{arguments} = {formula.text}")
        return [" ".join(typed(line).split()) for line in lines]
