"""The reader of CSV files of starts or parameter sets, as spreadsheets save them."""

import csv
import difflib
import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from basinscope.models.errors import unknown_name
from basinscope.models.text import Place, quoted, read_text, typed

MAX_BYTES = 2**26
MAX_TITLE_LINES = 100

_SEPARATORS = ",;\t| "
_NUMERIC = re.compile(r"[-+.,]*[0-9]")
_QUANTITY = re.compile(r"[-+.,]*[0-9][0-9.,' ]*(?:[eE][-+]?[0-9]+)?(?: ?%| \S+)?")  # a number, perhaps with its unit
_NAMING = frozenset("id no nr num name label code".split())  # a heading that ends in one of these names its rows
_LABELS = _NAMING | frozenset(
    "index idx number unnamed row run case set scenario sample start point trial experiment treatment group replicate "
    "rep batch site plot station location patient subject year date figure fig note notes comment remark".split()
)
_ALIKE = 0.6  # difflib's ratio, from which a heading may be a name misspelt
_TOTALS = re.compile(r"(?:(?:grand |sub-?)?total[es]?|totaal|sum|summe|suma|somme|gesamt|jumlah):?", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {mark: str.maketrans({mark: ".", other: "", " ": "", "'": ""}) for mark, other in (".,", ",.")}

Row = tuple[int, list[str]]  # a line's number and cells


def read_table(path: str | os.PathLike[str], known: Iterable[str]) -> dict[str, np.ndarray]:
    """The columns of a file whose header names some of `known`."""
    file, names = str(path), {typed(name): name for name in known}
    lines = read_text(path, MAX_BYTES).split("\n")
    separator, at, header = _header(file, lines, names)
    rows = [row for row in _rows(file, lines, separator, at) if row[1] != header]
    if not rows:
        raise Place(file, at).error("There are no rows of numbers under the header. Add at least one.")
    for line, cells in rows:
        if len(cells) > len(header):
            remedy = " With decimal commas, separate the columns by semicolons." * (separator == ",")
            raise Place(file, line).error(f"There are {len(cells)} values under {len(header)} names.{remedy}")
        cells += [""] * (len(header) - len(cells))
    columns = _columns(Place(file, at), header, rows, names)
    if label := next(filter(_TOTALS.fullmatch, rows[-1][1]), None):
        raise Place(file, rows[-1][0]).error(f"{label!r} looks like a row of totals. Remove it, or change its label.")
    mark = _decimal_mark(file, rows, list(columns.values()), separator)
    return {
        name: np.array([_number(cells[i], mark, name, file, line) for line, cells in rows])
        for name, i in columns.items()
    }


def _rows(file: str, lines: list[str], separator: str, skip: int = 0) -> Iterator[Row]:
    """The rows that are neither empty nor comments, without empty cells at their ends."""
    kept = ("" if line.lstrip().startswith("#") else typed(line) for line in lines[skip:])
    if separator == " ":
        kept = (" ".join(line.split()) for line in kept)
    reader = csv.reader(kept, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield skip + reader.line_num, cells
    except csv.Error as error:
        raise Place(file, skip + reader.line_num).error(f"This is not CSV ({error}). Check the quotes.") from None


def _name(cell: str, names: Mapping[str, str]) -> str | None:
    """The name that a heading stands for: itself, or the only one that differs from it in case alone."""
    alike = [name for key, name in names.items() if key.casefold() == cell.casefold()]
    return names.get(cell, alike[0] if len(alike) == 1 else None)


def _header(file: str, lines: list[str], names: Mapping[str, str]) -> tuple[str, int, list[str]]:
    """The separator, line and cells of the header: the row that holds most names, with least else."""
    found = []
    for at, line in enumerate(lines[:MAX_TITLE_LINES], 1):
        line = line.lstrip("# \t") if line.lstrip().startswith("#") else line  # as numpy.savetxt writes a header
        for separator in _SEPARATORS:
            if separator not in line and separator != "\t":
                continue
            for _, cells in _rows(file, [line[:100_000]], separator):
                hits = sum(_name(cell, names) is not None for cell in cells[:2000])
                if hits and (separator != " " or 2 * hits >= len(cells)):
                    found.append((hits, separator != " ", -len(cells), separator in line, -at, separator, cells))
    if found:
        *_, negated, separator, cells = max(found)
        return separator, -negated, cells
    above = list(itertools.takewhile(lambda row: not _NUMERIC.match(row[1][0]), _rows(file, lines, "\t")))
    if not above:
        raise Place(file).error(f"There is no header. Name the columns in a first row, from: {', '.join(names)}.")
    first = re.split("[,;|]", above[-1][1][0])[0]
    raise Place(file, above[-1][0]).error(unknown_name("column", first[:80], names.values()))


def is_label(heading: object) -> bool:
    """Whether a heading says that its column only tells the rows apart.

    Example:
        >>> [is_label(heading) for heading in ("Run no.", "lake_id", "#", "growth index")]
        [True, True, True, False]
    """
    words = re.findall(r"[^\W\d_]+", str(heading).casefold().replace("#", " no "))
    return bool(words) and (words[-1] in _NAMING or _LABELS.issuperset(words))


def _columns(place: Place, header: list[str], rows: list[Row], names: Mapping[str, str]) -> dict[str, int]:
    """Where each name's column is. Other columns are passed over, unless they may be misnamed values."""
    columns = {}
    absent = set(names.values()) - {_name(heading, names) for heading in header}
    for i, heading in enumerate(header):
        name, cells = _name(heading, names), [row[1][i] for row in rows if row[1][i]]
        if name in columns:
            raise place.error(f"The column {name!r} stands twice. Keep one.")
        if name is not None:
            columns[name] = i
        elif is_label(heading) or not any(map(_NUMERIC.match, cells)):
            continue
        elif heading:
            misspelt = difflib.get_close_matches(heading[:80].casefold(), map(str.casefold, names), 1, _ALIKE)
            if misspelt or (absent and 2 * sum(bool(_QUANTITY.fullmatch(cell)) for cell in cells) > len(cells)):
                remedy = " Rename or remove the column. If it only labels the rows, head it 'id' or 'label'."
                raise place.error(unknown_name("column", heading[:80], names.values()) + remedy)
        elif i or not all(row[1][0].isdigit() for row in rows):
            raise place.error(f"Column {i + 1} holds numbers but has no name. Name it or remove it.")
    return columns


def _decimal_mark(file: str, rows: list[Row], columns: list[int], separator: str) -> str:
    """Point or comma, as the first number shows that can be read in only one way."""
    doubtful = None
    for line, cells in rows:
        for cell in (cells[i] for i in columns if "." in cells[i] or "," in cells[i]):
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks and (".", ",")[separator == ";"] not in cell:
                doubtful = doubtful or (line, cell)
    if doubtful:
        line, cell = doubtful
        decimal, whole = cell.replace(",", "."), re.sub("[.,]", "", cell)
        raise Place(file, line).error(
            f"{quoted(cell)} is ambiguous: its mark may be decimal, or may group thousands. "
            f"Write {decimal}0 or {whole}."
        )
    return "," if separator == ";" else "."


def _number(cell: str, mark: str, name: str, file: str, line: int) -> float:
    if _NUMBER[mark].fullmatch(cell) and math.isfinite(value := float(cell.translate(_PLAIN[mark]))):
        return value
    if not cell:
        cause = f"The value of {name!r} is missing. Fill it in, or remove the row."
    elif _NUMBER[",."[mark == ","]].fullmatch(cell) and re.search("[.,]", cell):
        cause = f"{quoted(cell)} under {name!r} does not use the decimal mark {mark!r} of other numbers. Use one mark."
    else:
        cause = f"{quoted(cell)} under {name!r} is not a finite number. Write a plain one, such as 0.5 or 1e-3."
    raise Place(file, line).error(cause)
