"""Arrays, written out. To XPPAUT they are a matter of text: a line with [1..9] is repeated, with numbers for [j]."""

import functools
import re
from collections.abc import Iterable, Iterator

from basinscope.models.compiler import Formula, constant
from basinscope.models.errors import InputError
from basinscope.models.expression import NUMBER
from basinscope.models.formats.xppaut.lines import Doubts, Statement, leading_number
from basinscope.models.text import MAX_BYTES, Place, quoted

MAX_COPIES = 20_000  # lines that arrays may come to

RANGE = re.compile(r"\[\s*([-+]?\d{1,9})\s*\.{2,}\s*([-+]?\d{1,9})\s*\]")
_INDEX = re.compile(r"\[([\sjJ\d()*/+-]{1,40})\](?=(\s*(?:\^|\*\*))?)")
_HINT = re.compile(rf"(=\s*[-+]?{NUMBER})(\s*)\[\s*([-+]?{NUMBER})\s*[,:;]\s*[-+]?{NUMBER}\s*\]")
_BLOCK = re.compile(r"%\s*(?:for\s*)?(?:j\s*=\s*)?\[", re.IGNORECASE)
_LIST = re.compile(r"([pin]\w*)\s+(?![\s=('/])(.*)", re.IGNORECASE)


def written_out(statements: Iterable[Statement], doubts: Doubts) -> list[Statement]:
    """The statements, without square brackets. Brackets that hold neither a range nor an index stay."""
    done: list[Statement] = []
    copies = size = 0
    for statement, text, j in _copies(iter(statements), doubts):
        copy = Statement(statement.place, text, statement.text if "[" in statement.text else "")
        text = _HINT.sub(functools.partial(_without_hint, copy, doubts), text)
        text = _INDEX.sub(functools.partial(_index, copy, doubts, j), text)
        done.append(Statement(copy.place, text, copy.written))
        copies, size = copies + (j is not None), size + len(text)
        if copies > MAX_COPIES or size > 2 * MAX_BYTES:
            raise copy.place.error(
                f"With its arrays written out, the file passes the limit of {MAX_COPIES:,} lines or "
                f"{2 * MAX_BYTES >> 20} MiB. Shorten the arrays, or write the model as a JAX function."
            )
    return done


def _copies(statements: Iterator[Statement], doubts: Doubts) -> Iterator[tuple[Statement, str, int | None]]:
    """Each statement's text once for each j, with [j] in the place of its range."""
    for statement in statements:
        ranges = RANGE.findall(statement.text)
        if statement.text.startswith("%"):  # a block, or else a comment
            if ranges and _BLOCK.match(statement.text) and (block := _block(statement, statements)):
                yield from ((line, line.text, j) for j in _steps(*ranges[0]) for line in block)
        elif not ranges:
            yield statement, statement.text, None
        elif len(ranges) == 1:
            yield from ((statement, RANGE.sub("[j]", statement.text), j) for j in _steps(*ranges[0]))
        else:
            yield from _several(statement, ranges, doubts)


def _several(
    statement: Statement, ranges: list[tuple[str, str]], doubts: Doubts
) -> Iterator[tuple[Statement, str, int | None]]:
    doubts.add(statement, "Every range of this line is read. XPPAUT takes only the first number of all but the last.")
    if listed := _LIST.fullmatch(statement.text):
        for entry in re.findall(r"(?:\[[^\]]*\]|\s*=\s*|[^\s,])+", listed[2]):
            own = RANGE.search(entry)
            for j in _steps(*own.groups()) if own else [None]:
                yield statement, f"{listed[1]} {RANGE.sub('[j]', entry)}", j
    elif len(set(ranges)) == 1:
        yield from ((statement, RANGE.sub("[j]", statement.text), j) for j in _steps(*ranges[0]))
    elif not statement.text.lower().startswith(("@", "set ", "only ", "aux ")):
        raise statement.place.error("A line can have only one range. Write [j] for the others, or use several lines.")


def _steps(first: str, last: str) -> range:
    step = 1 if int(first) <= int(last) else -1
    return range(int(first), int(last) + step, step)


def _block(head: Statement, statements: Iterator[Statement]) -> list[Statement]:
    lines: list[Statement] = []
    for statement in statements:
        if statement.text.startswith("%"):
            return lines
        if RANGE.search(statement.text):
            raise statement.place.error("A range cannot stand inside a % block. Write [j], or close the block with %.")
        lines.append(statement)
    raise head.place.error("This block is never closed. End it with a line that holds only %.")


def _without_hint(statement: Statement, doubts: Doubts, match: re.Match[str]) -> str:
    """Pass over the [low,high] after a value. XPPAUT takes it for an index, whose digits join those of the value."""
    value, space, low = match[1][1:], match[2], match[3]
    theirs = leading_number(f"{value}{space}{_whole(low)}")
    if theirs != float(value):
        doubts.add(
            statement, f"{quoted(match[0][1:].strip())} is read as {float(value):g}. XPPAUT reads {theirs:.12g}."
        )
    return match[1]


def _index(statement: Statement, doubts: Doubts, j: int | None, match: re.Match[str]) -> str:
    inside, is_raised = match[1], match[2]
    if j is None and "j" in inside.lower():
        return match[0]
    try:
        ours = _worked_out(inside.lower().replace("j", f"({j})"))
    except InputError:
        return match[0]
    if not ours.is_integer():
        if j is None:
            return match[0]
        raise statement.place.error(f"The index {match[0]} comes to {ours:g}. It must be a whole number.")
    if (theirs := _index_to_xppaut(inside, j or 0)) != ours:
        doubts.add(
            statement, f"{match[0]} is read as {ours:g}. XPPAUT reads {theirs}: it knows only [j+n], [j-n], [j*n]."
        )
    if ours < 0 and is_raised:
        doubts.add(statement, f"The power of {match[0]} is read as that of ({ours:g}). XPPAUT leaves the sign outside.")
        return f"({ours:.0f})"
    return str(int(ours))


@functools.lru_cache(maxsize=4096)
def _worked_out(text: str) -> float:
    return constant("An index", Formula(text, Place("index")))


def _index_to_xppaut(inside: str, j: int) -> int:
    if not inside.startswith("j"):
        return _whole(inside)
    number, signs = _whole(re.sub(r"[-+*]", "", inside[1:])), re.findall(r"[-+]", inside)
    return j * number if "*" in inside else j - number if signs[-1:] == ["-"] else j + number


def _whole(text: str) -> int:
    match = re.match(r"\s*[-+]?\d{1,40}", text)
    return int(match[0]) if match else 0
