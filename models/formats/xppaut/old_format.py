"""XPPAUT's first format, put into the words of the present one.

The first line counts the equations, and every other begins with a letter: `v` names states, `f` named quantities, and
each `o` line gives the formula of the next of these, states first.
"""

import dataclasses
import re
from collections.abc import Iterator, Sequence

from basinscope.models.formats.xppaut.lines import Statement, foreign
from basinscope.models.text import quoted

_SAME = {"p": "par", "n": "number", "w": "wiener", "t": "table", "v": "init"}
_FOREIGN = {"g": "A global reset"} | dict.fromkeys("mr", "Noise (a Markov chain)")
_FOREIGN |= dict.fromkeys("ik", "A Volterra integral equation")


def is_old(statements: Sequence[Statement]) -> bool:
    letters = {statement.text[0].lower() for statement in statements}
    return {"v", "o"} <= letters and bool(re.fullmatch(r"0*[1-9]\d*(?:[\s,][^=]*)?", statements[0].text))


def modernised(statements: Sequence[Statement]) -> Iterator[Statement]:
    names: dict[str, list[tuple[str, Statement]]] = {"v": [], "f": []}
    formulas = []
    for statement in statements[1:]:
        word, rest = re.split(r"[\s,]+|$", statement.text, maxsplit=1)
        letter = word[:1].lower()
        if letter == "d":
            break
        if letter in _FOREIGN:
            raise foreign(_FOREIGN[letter], statement.place)
        if letter in names:
            names[letter] += [(name, statement) for name in re.findall(r"([^\s,=]+)(?:\s*=\s*[^\s,]+)?", rest)]
        if letter in _SAME:
            yield dataclasses.replace(statement, text=f"{_SAME[letter]} {rest}")
        elif letter == "@":
            yield statement
        elif letter == "u":
            yield dataclasses.replace(statement, text=_function(rest, statement))
        elif letter == "o":
            formulas.append((rest, statement))
    heads = [(f"{name}'", line) for name, line in names["v"]] + names["f"]
    for head, statement in heads[len(formulas) :]:
        raise statement.place.error(f"{head} has no formula. The old format needs an `o` line for each v and f name.")
    for (head, _), (formula, statement) in zip(heads, formulas):  # further formulas only add output
        yield dataclasses.replace(statement, text=f"{head}={formula}")


def _function(text: str, statement: Statement) -> str:
    if not (match := re.fullmatch(r"(\S+)\s+([1-9]\d?)\s+(.+)", text)):
        raise statement.place.error(f"Cannot read {quoted(statement.text)}. Write, for example, u f 2 arg1*arg2.")
    return f"{match[1]}({','.join(f'arg{i + 1}' for i in range(int(match[2])))})={match[3]}"
