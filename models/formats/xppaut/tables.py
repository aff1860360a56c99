"""Look-up tables: values at evenly spaced points, by formula or from a file, and how XPPAUT interpolates them."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from basinscope.models.compiler import Formula, constant
from basinscope.models.errors import InputError
from basinscope.models.expression import NUMBER
from basinscope.models.formats.xppaut.lines import beside
from basinscope.models.program import Builder, Value
from basinscope.models.text import Place, quoted, read_text, typed

MAX_BYTES = 16 * 2**20  # of a table's file: the weights among 500 cells, at full precision, take 6 MiB

_METHODS = {"": "linear", "i": "steps", "s": "cubic"}  # by the letter before a file's count
_CUBIC = "b + e*((6*c - d - 3*b - 2*a)/6 + e*((c + a - 2*b)/2 + e*(3*(b - c) + d - a)/6))"  # through a, b, c, d


@dataclass(frozen=True)
class Table:
    place: Place
    points: int
    low: float
    high: float
    formula: Formula | None = None  # of t
    values: tuple[float, ...] = ()
    method: str = "linear"

    def __post_init__(self) -> None:
        if self.points < 2 or not -math.inf < self.low < self.high < math.inf:
            raise self.place.error("A table needs at least 2 points, and a low end below its high end.")

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / (self.points - 1)


def read_table(text: str, place: Place) -> tuple[str, Table]:
    """The name and the table of `name % points low high formula`, or of `name file`."""
    if match := re.fullmatch(r"([^\s%]+)\s*%\s*(\d{1,9})\.?\s+(\S+)\s+(\S+)\s+(.+)", text):
        low, high = (constant("The end of a table", Formula(end, place), xppaut=True) for end in match.group(3, 4))
        return match[1], Table(place, int(match[2]), low, high, Formula(match[5], place))
    if match := re.fullmatch(r"(\S+)\s+([^\s%@].*)", text):
        return match[1], _from_file(str(beside(place, match[2], "The look-up table")), place)
    raise InputError(
        f"Cannot read the look-up table {quoted(text)}. Write table name % points low high formula, or table name file."
    )


def _from_file(file: str, place: Place) -> Table:
    """A number a line: the count, the low end, the high end, then the values. The rest of a line is a comment."""
    lines = [(i, typed(line)) for i, line in enumerate(read_text(file, MAX_BYTES).split("\n"), 1) if line.strip()]
    if not lines or not (head := re.match(r"\s*([is]?)\s*([\d.e+]{1,24})(?![\w,])", lines[0][1])):
        raise Place(file, 1).error("A table's file must begin with the count of its values, such as 101.")
    count = _number(head[2], Place(file, lines[0][0]))
    if len(lines) < count + 3:
        raise Place(file).error(
            f"The table is cut short: it promises {count:g} values after its two ends, one to a line, and has "
            f"{max(len(lines) - 3, 0)}."
        )
    low, high, *values = (_number(line, Place(file, i)) for i, line in lines[1 : int(count) + 3])
    return Table(place, len(values), low, high, values=tuple(values), method=_METHODS[head[1]])


def _number(line: str, place: Place) -> float:
    match = re.match(rf"\s*(?>[-+]?{NUMBER})(?!,\d)", line)
    if not match or not math.isfinite(value := float(match[0])):
        raise place.error("A number is missing. Give one finite number to a line, with a decimal point.")
    return value


def interpolated(builder: Builder, table: Table, entry: Callable[[Value], Value], x: Value) -> Value:
    """The table's value at `x`, given `entry(index)`. Beyond its ends it goes on in a straight line."""
    position = builder.fill("(a - b)/c", x, table.low, table.spacing)
    last = table.points - 1.0
    if isinstance(position, float) and position.is_integer() and 0 <= position <= last:
        return entry(position)
    index = builder.fill("min(max(floor(a), 0), b - 1)", position, last)
    share = builder.apply("-", [position, index])
    left, right = entry(index), entry(builder.apply("+", [index, 1.0]))
    line = builder.fill("a + (b - a)*c", left, right, share)
    if table.method == "steps":
        return builder.fill("if((a > -1) & (a < b), c, d)", position, last, left, line)
    if table.method == "cubic":  # but straight in the first and last intervals
        before, after = entry(builder.fill("max(a - 1, 0)", index)), entry(builder.fill("min(a + 2, b)", index, last))
        cubic = builder.fill(_CUBIC, before, left, right, after, share)
        return builder.fill("if((a > 0) & (a < b - 1), c, d)", index, last, cubic, line)
    return line
