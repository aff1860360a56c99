"""What kind of statement a line is, and the lists that commands hold."""

import re
from collections.abc import Iterator

from basinscope.models.errors import InputError
from basinscope.models.expression import NAME, NUMBER, parse
from basinscope.models.text import quoted

# XPPAUT takes almost anything as a name. These are the odd ones that people use: 2F, g.L, k-1.
ANY_NAME = rf"(?!{NUMBER}(?![\w.]))\w[\w.$?]*(?:-\d+)?"

_COMMAND = re.compile(rf"({NAME})\s+(?![\s=('/])(.*)")
_MEANINGS = {  # by the whole line. XPPAUT looks at a letter or two, so where prose is unlikely, so do these
    "par": r"(p|pa|par\w*)\s.*|p\w*\s+[^\s=]+\s*=.*",
    "init": r"(i|in|ini\w*)\s.*|i\w*\s+[^\s=]+\s*=.*",
    "number": r"(n|nu|num\w*)\s.*|n\w*\s+[^\s=]+\s*=.*",
    "aux": r"(a|au\w*)\s.*=.*",
    "wiener": r"(w|wi|wie\w*|wein\w*|win|winer)\s.*",
    "table": r"(ta|tab\w*)\s.*",
    "special": r"(sp|spe|spec|specia\w*)\s.*=.*",
    "ignored": r"(b\w*|s|se|set\w*|o\w*|aux\w*)\s.*",  # boundary conditions, named sets, output, the options file
    "global": r"g\w*\s.*\{.*|glob(al)?\s+[-+]?\d.*",
    "Noise (a Markov chain)": r"ma\w*\s+\S+\s+\d+",
    "A Volterra integral equation": r"v\w*\s+\S+\s*=.*",
    "An algebraic equation (solve)": r"so\w*\s+\S+\s*=.*|solve?\s+\S+",
    "Compiled code (export)": r"ex\w*\s+\{.*",
}
FOREIGN = frozenset(meaning for meaning in _MEANINGS if " " in meaning)


def command(line: str) -> tuple[str, str] | None:
    """The meaning of a line that begins with a command, and the rest of it."""
    if match := _COMMAND.fullmatch(line):
        for meaning, pattern in _MEANINGS.items():
            if re.fullmatch(pattern, line, re.IGNORECASE):
                return meaning, match[2]
    return None


def is_prose(line: str) -> bool:
    """Whether a line that is no command can be passed over: it is not an equation, nor a lost piece of one."""
    if "=" in line or re.match(r"\w+\s*'(?![a-z])|\w+\(|d\w+\s*/\s*dt\b", line, re.IGNORECASE):
        return False
    try:
        return line[0] not in "+-*/^(" or not parse(line if line[0] == "(" else f"0{line}")[1:]
    except InputError:
        return True


def pairs(text: str) -> Iterator[tuple[str, str]]:
    """The entries of a list such as `a=1, b = .5 c`. As in XPPAUT, a bare name is 0. A name may end in (0)."""
    joined = "=".join(part.strip() for part in re.split(r"\s(?:%|//)", text)[0].split("="))
    for entry in re.findall(r"[^\s,;]+", re.sub(r"\s\([^()=]*\)(?=[\s,;]|$)", " ", joined)):  # without units: (mV)
        name, sign, value = entry.partition("=")
        if not re.fullmatch(ANY_NAME if sign else NAME, name.removesuffix("(0)")) or (sign and not value):
            raise InputError(
                f"Cannot read {quoted(entry)}. Write name=value, with a decimal point and no space inside the value."
            )
        yield name, value or "0"
