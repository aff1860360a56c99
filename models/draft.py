"""What a model file says, whatever its format, and the `Model` that it comes to."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from basinscope.models.expression import NAME
from basinscope.models.model import Model, Period
from basinscope.models.program import TIME, Compiler, Formula
from basinscope.models.text import Place, quoted, typed

MAX_STATES = 500


@dataclass
class Draft:
    place: Place
    name: str
    ignore_case: bool = False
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
        key = typed(name).casefold() if self.ignore_case else typed(name)
        if not re.fullmatch(NAME, key):
            raise place.error(
                f"{quoted(name)} cannot name a {what}. Use letters, digits and _, and begin with a letter."
            )
        if key == TIME:
            raise place.error(f"{name!r} is time, and cannot name a {what}. Rename the {what}.")
        if key in self.declared:
            first, where = self.declared[key]
            case = " (names ignore case)" if self.ignore_case else ""
            raise place.error(f"{name!r} is already a {first}, on line {where.line}{case}. Rename or remove one.")
        if what == "state" and len(self.equations) >= MAX_STATES:
            raise place.error(f"The model passes the limit of {MAX_STATES} states. Write it as a JAX function.")
        self.declared[key] = (what, place)
        return name

    def define(self, head: str, text: str, place: Place) -> None:
        """Add a named quantity, or a function if `head` is like f(a, b)."""
        name, bracket, rest = (part.strip() for part in head.partition("("))
        arguments = tuple(part.strip() for part in rest.removesuffix(")").split(",")) if bracket else ()
        distinct = {part.casefold() if self.ignore_case else part for part in arguments if re.fullmatch(NAME, part)}
        if bracket and (len(distinct) < len(arguments) or not rest.endswith(")")):
            raise place.error(f"Cannot read the function {quoted(head)}. Name each argument once, as in f(a, b).")
        self.declare("function" if bracket else "quantity", name, place)
        self.definitions[name] = Formula(text, place, arguments)

    def compiler(self) -> Compiler:
        return Compiler(list(self.equations), list(self.params), self.definitions, self.ignore_case)

    def model(self, box: Mapping[str, Sequence[float]], forcing_period: Period | str | None) -> Model:
        """The model, with the caller's box and forcing period in place of the file's."""
        compiler = self.compiler()
        rates = compiler.program(list(self.equations.values()))
        period = self.forcing_period if forcing_period is None else forcing_period
        if isinstance(period, str):
            period = Formula(period, Place("forcing_period"))
        shown = [f"{state}' = {formula.text}" for state, formula in self.equations.items()]
        for name, formula in self.definitions.items():
            arguments = f"({', '.join(formula.arguments)})" if formula.arguments else ""
            shown.append(f"{name}{arguments} = {formula.text}")
        with self.place.blamed():
            return Model(
                rates,
                list(self.equations),
                self.params,
                {**self.box, **box},
                populations=self.populations,
                angles=self.angles,
                forcing_period=period_from(compiler, period) if isinstance(period, Formula) else period,
                start=self.start,
                name=self.name,
                citation=self.citation,
                notes=self.notes,
                equations=[" ".join(typed(line).split()) for line in shown],
            )


def period_from(compiler: Compiler, formula: Formula) -> Period:
    """A forcing period written as a formula: a number, or a function of the parameters."""
    program = compiler.program([formula])
    if program.reads("time", "state"):
        raise formula.place.error("The forcing period may use parameters, but neither t nor a state.")
    if program.reads("parameter"):
        return program.of_parameters
    if (period := compiler.constant("The forcing period", formula)) <= 0:
        raise formula.place.error(f"The forcing period must be positive, not {period:g}.")
    return period
