"""The statements of an .ode file, sorted into what they declare."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from basinscope.models.compiler import Compiler, Formula
from basinscope.models.errors import InputError
from basinscope.models.expression import NAME, NUMBER
from basinscope.models.formats.draft import Draft
from basinscope.models.formats.xppaut.arrays import RANGE
from basinscope.models.formats.xppaut.commands import ANY_NAME, FOREIGN, command, is_prose, pairs
from basinscope.models.formats.xppaut.lines import Doubts, Statement, foreign, leading_number
from basinscope.models.formats.xppaut.networks import CellNetwork, read_network
from basinscope.models.formats.xppaut.tables import Table, read_table
from basinscope.models.text import Place, quoted

_NEXT = r"\(\s*t\s*\+\s*1\s*\)"
_EQUATION = re.compile(rf"(?:({ANY_NAME})\s*(?:'|{_NEXT})|d({ANY_NAME})\s*/\s*d{NAME})\s*=(.*)", re.IGNORECASE)
_START = re.compile(rf"({ANY_NAME})\s*\(\s*0\s*\)\s*=(.*)")
_SLIPPED_START = re.compile(rf"({NAME})\[0\]\s*=(.*)")
_DEFINITION = re.compile(rf"(!?)\s*({ANY_NAME}\s*(?:\([^()=]*\))?)\s*=(.*)")
_OPTION = re.compile(r"\b(\w+)\s*=\s*([^\s,;=]+)")
_FOREIGN_FORMS = {
    r"^0\s*=": "An algebraic equation (0=)",
    r".\bint\s*[\[{]": "A Volterra integral equation",
}


class Start(NamedTuple):
    state: str
    text: str
    statement: Statement
    to_xppaut: str = "number"  # it takes the leading "number"; the "formula", after all other starts; or "nothing"


class Declarations:
    def __init__(self, file: str, statements: Sequence[Statement], doubts: Doubts) -> None:
        self.draft = Draft(Place(file), Path(file).stem, xppaut=True, name_pattern=ANY_NAME)
        self.doubts = doubts
        self.starts: list[Start] = []
        self.numbers: dict[str, Statement] = {}
        self.infinite: dict[str, float] = {}
        self.noises: dict[str, Place] = {}
        self.tables: dict[str, Table] = {}
        self.networks: dict[str, CellNetwork] = {}
        self.outputs: dict[str, Formula] = {}
        self.resets: list[Formula] = []  # the rest of each `global` line
        self.next_state: Statement | None = None  # the first equation of the form x(t+1)=
        self.options: list[tuple[str, str, Place]] = []
        # XPPAUT's two rows of values, along which `shift` counts. The states come before the quantities.
        self.constants: list[str] = []
        self.quantities: list[str] = []
        equations = filter(None, (_EQUATION.fullmatch(statement.text) for statement in statements))
        self._states = {(match[1] or match[2]).casefold() for match in equations}
        self._used = {w.casefold() for s in statements for w in re.findall(r"\w+", s.text.partition("=")[2])}
        for statement in statements:
            with statement.place.blamed():
                self._read(statement)

    def _read(self, statement: Statement) -> None:
        line, place = statement.text, statement.place
        if line.startswith("@"):
            self.options += [(key.lower(), value.lower(), place) for key, value in _OPTION.findall(line)]
        elif found := command(line):
            self._command(*found, statement)
        elif is_prose(line):
            stops = " XPPAUT stops reading here, as at any line that begins with d." if line[0] in "dD" else ""
            self.doubts.add(statement, f"{quoted(line)} is passed over as a comment.{stops}")
        else:
            self._assignment(statement)

    def _command(self, meaning: str, rest: str, statement: Statement) -> None:
        draft, place = self.draft, statement.place
        if meaning in FOREIGN:
            raise foreign(meaning, place)
        if meaning == "aux":
            name, _, text = rest.partition("=")
            self.outputs[name.strip()] = Formula(text, place)
        elif meaning == "global":
            self.resets.append(Formula(rest, place))
        elif meaning == "table":
            name, table = read_table(rest, place)
            self.tables[draft.declare("table", name, place)] = table
        elif meaning == "special":
            name, _, text = rest.partition("=")
            self.networks[draft.declare("network sum", name.strip(), place)] = network = read_network(text, place)
            if (network.kind, network.ends, network.cells % 2) == ("fftcon", "periodic", 0):
                self.doubts.add(
                    statement, "As in XPPAUT, one side's weights lie an entry off centre. Use conv instead."
                )
        elif meaning != "ignored":
            for name, text in pairs(rest):
                self._entry(meaning, name, text, statement)

    def _entry(self, meaning: str, written: str, text: str, statement: Statement) -> None:
        draft, place, name = self.draft, statement.place, written.removesuffix("(0)")
        text = self._without_unit(text, statement)
        if meaning == "init":
            self.starts.append(Start(name, text, statement))
            return
        if name != written and name.casefold() in self._states:
            self.starts.append(Start(name, text, statement, "nothing"))
            return
        self.constants.append(name)
        if meaning == "wiener":
            self.noises[draft.declare("noise", name, place)] = place
        elif re.fullmatch(rf"[-+]?(inf|infinity|{NUMBER})", text, re.IGNORECASE) and math.isinf(float(text)):
            self.infinite[draft.declare("constant", name, place)] = float(text)
        elif meaning == "number":
            draft.define(name, text, place)
            self.numbers[name] = statement
        else:
            draft.declare("parameter", name, place)
            draft.params[name] = self._default(name, Formula(text, place))
            self.compare(name, text, draft.params[name], statement)

    def _without_unit(self, text: str, statement: Statement) -> str:
        """2.5mV as 2.5, and Fortran's 1d-3 as 1e-3."""
        if re.fullmatch(r"[-+]?[\d.]+[dD][-+]?\d+", text):
            self.compare("The value", text, leading_number(plain := text.lower().replace("d", "e")), statement)
            return plain
        if match := re.fullmatch(rf"((?>[-+]?{NUMBER}))(?:[^\W\d][\w/^]*|[.%]+)", text):
            self.doubts.add(statement, f"{quoted(text)} is read as {match[1]}, as XPPAUT reads it.")
            return match[1]
        return text

    def _default(self, name: str, formula: Formula) -> float:
        """A parameter's value, which may be a formula of the parameters and numbers above it."""
        if re.fullmatch(rf"[-+]?{NUMBER}", formula.text):
            return float(formula.text)
        words = set(re.findall(NAME, formula.text.casefold()))
        params = {other: value for other, value in self.draft.params.items() if other.casefold() in words}
        numbers = {other: self.draft.definitions[other] for other in self.numbers if other.casefold() in words}
        return Compiler([], list(params), numbers, xppaut=True).at_defaults(f"The value of {name!r}", formula, params)

    def compare(self, name: str, text: str, ours: float, statement: Statement) -> None:
        if (theirs := leading_number(text)) != ours:
            self.doubts.add(
                statement,
                f"{name}={text} is read as {ours:.12g}. XPPAUT takes only a leading number, and reads {theirs:.12g}.",
            )

    def _assignment(self, statement: Statement) -> None:
        draft, line, place = self.draft, statement.text, statement.place
        for pattern, what in _FOREIGN_FORMS.items():
            if any(re.search(pattern, text, re.IGNORECASE) for text in (line, statement.written)):
                raise foreign(what, place)
        slip = _SLIPPED_START.fullmatch(statement.written)
        if match := _EQUATION.fullmatch(line):
            if re.search(_NEXT, line.partition("=")[0], re.IGNORECASE):
                self.next_state = self.next_state or statement
            draft.equations[draft.declare("state", match[1] or match[2], place)] = Formula(match[3], place)
        elif match := _START.fullmatch(line):
            head = statement.written.partition("(")[0]
            to_xppaut = "formula" if RANGE.search(head) else "nothing" if re.search(r"\[\d+\]$", head) else "number"
            self.starts.append(Start(match[1], self._without_unit(match[2].strip(), statement), statement, to_xppaut))
        elif slip and slip[1].casefold() in self._states and f"{slip[1]}0".casefold() not in self._used:
            self.starts.append(Start(slip[1], line.partition("=")[2], statement, "nothing"))
        elif match := _DEFINITION.fullmatch(line):
            draft.define(match[2], match[3], place)
            if "(" not in match[2]:
                (self.constants if match[1] else self.quantities).append(match[2].strip())
        elif "[" in line.partition("=")[0]:
            raise InputError(f"Cannot read {quoted(line)}. Write an array as u[1..9], with whole numbers for its ends.")
        elif "=" in line:
            raise InputError(
                f"Cannot read {quoted(line)}. Begin a comment with #, and a list with par, init or number. Write an "
                "equation as x'=... or dx/dt=..., of first order."
            )
        else:
            raise InputError(
                f"Cannot read {quoted(line)}. If it continues the line above, end that line with \\. An equation needs "
                "its =. Begin a comment with #."
            )
