"""The reader of XPPAUT's .ode files. docs/model-files.md says which statements it takes."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from basinscope.models.compiler import Formula, constant
from basinscope.models.errors import unknown_name
from basinscope.models.expression import NAME, NUMBER, parse
from basinscope.models.formats.draft import Draft
from basinscope.models.formats.outline import Outline
from basinscope.models.text import Place, quoted, read_text, typed

_EQUATION = re.compile(rf"(?:({NAME})\s*'|d({NAME})\s*/\s*dt)\s*=(.*)", re.IGNORECASE)
_START = re.compile(rf"({NAME})\s*\(\s*0\s*\)\s*=(.*)")
_DEFINITION = re.compile(rf"!?\s*({NAME}\s*(?:\([^()=]*\))?)\s*=(.*)")
_COMMAND = re.compile(rf"({NAME})(?:\s+(?![\s=('/])(.*))?")
_OPTION = re.compile(r"\b(\w+)\s*=\s*([^\s,;=]+)")

_IGNORED = ("bndry", "bdry", "set", "only")  # boundary conditions, named sets, the choice of output
_COMMANDS = ("parameters", "initial", "numbers", "auxiliary", "done", *_IGNORED)
_FOREIGN_COMMANDS = {
    "global": "A global reset",
    "wiener": "Noise (wiener)",
    "markov": "Noise (a Markov chain)",
    "volterra": "A Volterra integral equation",
    "table": "A look-up table",
    "solve": "An algebraic equation (solve)",
    "special": "A network sum (special)",
    "export": "Compiled code (export)",
    "options": "An options file",
}
_FOREIGN_FORMS = {
    rf"^{NAME}\s*\(\s*t\s*\+\s*1\s*\)\s*=": "A map (a difference equation)",
    r"^0\s*=": "An algebraic equation (0=)",
    r"\bint\s*[\[{]": "A Volterra integral equation",
    r"^%|\[[^\[\]]*\]": "An array of equations ([1..n])",
}
_FOREIGN_CALLS = (
    dict.fromkeys(("delay", "del_shft"), "A delay")
    | dict.fromkeys(("ran", "normal", "poisson"), "Noise (a random number)")
    | dict.fromkeys(("shift", "sum"), "An array operation (shift, sum)")
)


def read_ode(path: str | os.PathLike[str]) -> Outline:
    reader = _Reader(Draft(Place(str(path)), Path(path).stem, xppaut=True))
    for place, line in _statements(str(path), read_text(path)):
        command = _COMMAND.fullmatch(line)
        if command and command[1].lower() in ("d", "do", "don", "done") and "=" not in line:
            break
        with place.blamed():
            if line.startswith("@"):
                reader.options += [(key.lower(), value.lower(), place) for key, value in _OPTION.findall(line)]
            elif command:
                reader.command(command[1], command[2] or "", place)
            else:
                reader.assignment(line, place)
    return reader.finished().outline()


def _statements(file: str, text: str) -> Iterator[tuple[Place, str]]:
    """Lines without comments, joined where one ends in a backslash."""
    parts: list[str] = []
    for number, raw in enumerate([*text.split("\n"), ""], 1):
        if re.match(r"\s*#include\s+\S+\s*$", raw):
            raise Place(file, number).error("#include is not supported. Paste the included lines into this file.")
        line = typed(raw.partition("#")[0]).strip()
        parts.append(line.removesuffix("\\"))
        if not line.endswith("\\"):
            whole = "".join(parts).strip().rstrip(";, \t")
            if whole and not re.match(r'"|%(?!\s*\[)', whole):
                yield Place(file, number - len(parts) + 1), whole
            parts = []


def _meaning(word: str) -> str | None:
    """The command that a word stands for: p, par and params are one."""
    return next((name for name in (*_COMMANDS, *_FOREIGN_COMMANDS) if name.startswith(word[:3].lower())), None)


def _foreign(what: str, place: Place) -> Exception:
    return place.error(f"{what} is not supported: basinscope reads ordinary differential equations, written in full.")


def _pairs(text: str, place: Place) -> Iterator[tuple[str, str]]:
    """The entries of a list such as `a=1, b = .5 c`. As in XPPAUT, a bare name is 0."""
    joined = "=".join(part.strip() for part in text.split("="))
    for entry in re.findall(r"[^\s,;]+", joined):
        name, sign, value = entry.partition("=")
        if not re.fullmatch(NAME, name := name.removesuffix("(0)")) or (sign and not value):
            raise place.error(
                f"Cannot read {quoted(entry)}. Write name=value, with a decimal point and no space inside the value."
            )
        yield name, value or "0"


class _Reader:
    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.starts: list[tuple[str, Formula]] = []
        self.outputs: dict[str, Formula] = {}
        self.options: list[tuple[str, str, Place]] = []

    def command(self, word: str, rest: str, place: Place) -> None:
        meaning = _meaning(word)
        if meaning in _FOREIGN_COMMANDS and rest:
            raise _foreign(_FOREIGN_COMMANDS[meaning], place)
        if meaning in (None, "done") or not rest:
            raise place.error(
                f"Cannot read {quoted(f'{word} {rest}'.strip())}. Begin a comment with #, a list with par, init or "
                "number, and an equation with x'=."
            )
        if meaning == "auxiliary":
            name, _, text = rest.partition("=")
            self.outputs[name.strip()] = Formula(text, place)
        elif meaning not in _IGNORED:
            self.refuse_foreign(rest, place)
            for name, value in _pairs(rest, place):
                formula = Formula(value, place)
                if meaning == "initial":
                    self.starts.append((name, formula))
                elif meaning == "numbers":
                    self.draft.define(name, value, place)
                else:
                    self.draft.declare("parameter", name, place)
                    self.draft.params[name] = constant(f"The value of {name!r}", formula, xppaut=True)

    def refuse_foreign(self, line: str, place: Place) -> None:
        for pattern, what in _FOREIGN_FORMS.items():
            if re.search(pattern, line, re.IGNORECASE):
                raise _foreign(what, place)

    def assignment(self, line: str, place: Place) -> None:
        self.refuse_foreign(line, place)
        if match := _EQUATION.fullmatch(line):
            self.draft.equations[self.draft.declare("state", match[1] or match[2], place)] = Formula(match[3], place)
        elif match := _START.fullmatch(line):
            self.starts.append((match[1], Formula(match[2], place)))
        elif match := _DEFINITION.fullmatch(line):
            self.draft.define(match[1], match[2], place)
        else:
            raise place.error(f"Cannot read {quoted(line)}. Write an equation as x'=... or dx/dt=..., of first order.")

    def state(self, name: str, place: Place) -> str:
        if (state := self.draft.spelling(name)) not in self.draft.equations:
            nearest = unknown_name("state", name, self.draft.equations).partition(". ")[2]
            raise place.error(f"{quoted(name)} has no equation. Add {name}'=..., or correct the name. {nearest}")
        return state

    def finished(self) -> Draft:
        draft = self.draft
        self.apply_options()
        self.check_formulas()
        if not draft.equations:
            raise draft.place.error("There are no equations. Write one for each state, as in x'=r*x.")
        compiler = draft.compiler()
        draft.start = dict.fromkeys(draft.equations, 0.0)
        for name, formula in self.starts:
            draft.start[self.state(name, formula.place)] = compiler.at_defaults(
                f"The start of {name!r}", formula, draft.params
            )
        return draft

    def check_formulas(self) -> None:
        """Refuse delays and noise. An aux line only adds output, so it is read only if an equation uses it."""
        draft, spare = self.draft, {name.casefold(): name for name in self.outputs}
        formulas = [*draft.equations.values(), *draft.definitions.values()]
        for formula in formulas:
            for call in re.findall(r"\b(\w+)\s*\(", formula.text.lower()):
                if call in _FOREIGN_CALLS and call not in draft.declared:
                    raise _foreign(_FOREIGN_CALLS[call], formula.place)
            with formula.place.blamed():
                used = {term.text.casefold() for term in parse(formula.text) if term.kind == "name"}
            for key in sorted(used & spare.keys() - {name.casefold() for name in formula.arguments}):
                if key not in draft.declared:
                    formulas.append(output := self.outputs[spare[key]])
                    draft.define(spare[key], output.text, output.place)

    def apply_options(self) -> None:
        """Of the @ options, only those that change what the equations mean are used."""
        folded = []
        for key, value, place in self.options:
            if key.startswith("meth") and (value.startswith("d") or value == "0"):
                raise _foreign("A map (@ meth=discrete)", place)
            if key == "fold":
                folded.append(self.state(value, place))
        for key, value, place in self.options:
            whole_turn = re.fullmatch(NUMBER, value) and math.isclose(float(value), math.tau, rel_tol=1e-3)
            if key == "tor_per" and folded and not whole_turn:
                raise place.error(f"An angle's period must be 2 pi, not {value}. Rescale the state.")
        self.draft.angles = list(dict.fromkeys(folded))
