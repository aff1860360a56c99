"""A model file that is being drawn at random: its dice, its parameters and its terms."""

import math
import random
import re
from typing import TypeVar

Option = TypeVar("Option")

_DIGITS = 3  # as a paper would print a parameter


class Draft:
    def __init__(self, seed: str) -> None:
        self._dice = random.Random(seed)  # only its random() is used, which Python keeps the same in every version
        self.parts: list[str] = []
        self.parameters: dict[str, float] = {}
        self.definitions: dict[str, str] = {}
        self.seasonal: list[str] = []  # the parameters that a season may scale
        self._terms: dict[str, list[str]] = {}
        self._tops: dict[str, float] = {}

    @property
    def states(self) -> list[str]:
        return list(self._terms)

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * self._dice.random()

    def spread(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def happens(self, chance: float) -> bool:
        return self._dice.random() < chance

    def one_of(self, options: list[Option]) -> Option:
        """An option that is listed twice is twice as likely."""
        return options[int(self.uniform(0, len(options)))]

    def has(self, part: str, chance: float) -> bool:
        """Whether the model gets this part, which is then listed."""
        if drawn := self.happens(chance):
            self.parts.append(part)
        return drawn

    def part_from(self, parts: list[str]) -> str:
        self.parts.append(self.one_of(parts))
        return self.parts[-1]

    def parameter(self, name: str, value: float, seasonal: bool = False) -> str:
        self.parameters[name] = _rounded(value)
        if seasonal:
            self.seasonal.append(name)
        return name

    def add_state(self, state: str, top: float) -> None:
        """`top` is the upper end of its side of the box."""
        self._terms[state] = []
        self._tops[state] = _rounded(top)

    def gain(self, state: str, formula: str) -> None:
        self._terms[state].append(f"+ {formula}")

    def lose(self, state: str, formula: str) -> None:
        self._terms[state].append(f"- {formula}")

    def move(self, source: str, target: str, formula: str) -> None:
        self.lose(source, formula)
        self.gain(target, formula)

    def scale(self, parameter: str, factor: str) -> None:
        for terms in self._terms.values():
            terms[:] = [re.sub(rf"\b{parameter}\b", f"{parameter}*{factor}", term) for term in terms]

    def text(self, name: str) -> str:
        head = [f'name = "{name}"', f'notes = "{", ".join(dict.fromkeys(self.parts))}"']
        head.append(f"populations = {self.states}".replace("'", '"'))
        if "T" in self.parameters:
            head.append('forcing_period = "T"')
        tables = {
            "parameters": self.parameters,
            "definitions": {key: f'"{formula}"' for key, formula in self.definitions.items()},
            "equations": {state: f'"{_sum(terms)}"' for state, terms in self._terms.items()},
            "box": {state: [0, top] for state, top in self._tops.items()},
        }
        blocks = [head]
        for title, table in tables.items():
            if table:
                blocks.append([f"[{title}]", *(f"{key} = {value}" for key, value in table.items())])
        return "\n\n".join("\n".join(block) for block in blocks) + "\n"


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _sum(terms: list[str]) -> str:
    gains_first = sorted(terms, key=lambda term: term.startswith("-"))
    return " ".join(gains_first).removeprefix("+ ")
