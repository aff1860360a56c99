"""A TOML file whose values know their lines."""

import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable
from typing import Any

from basinscope.models.checks import finite
from basinscope.models.compiler import Formula, constant
from basinscope.models.errors import unknown_name
from basinscope.models.text import Place, quoted, read_text, typed

_STRING = r'"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\''
_KEPT = re.compile(rf"({_STRING}|#[^\n]*)", re.DOTALL)
_WORD = re.compile(r"\w+")
_KEY = re.compile(r"""\s*(\[*)\s*((?:"[^"]*"|'[^']*'|[^="'\]#])+)[=\]]""")


class Document:
    """Values are addressed by their keys, from the top level down."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.file = str(path)
        text = _mended(read_text(path))
        try:
            self.data = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise self._syntax_error(text, str(error)) from None
        except (RecursionError, ValueError):
            raise Place(self.file).error("Brackets are nested too deeply, or a number is too long.") from None
        self._lines = _lines(text)

    def _syntax_error(self, text: str, message: str) -> Exception:
        lines = text.rstrip().split("\n")
        cause, _, where = message.rpartition(" (at ")
        found = re.match(r"line (\d+)", where)
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()
        if "overwrite" in cause or "twice" in cause:
            remedy = "Give each name once."
        elif re.search(r"=\s*-?\d+,\d+\s*(#|$)", line):
            remedy = "Write decimals with a point."
        elif re.search(r'"[^"]*\\', line):
            remedy = "Write a path with forward slashes, or in single quotes."
        elif re.match(r"\w+'\s*=|d\w+/dt", line):
            remedy = 'Name only the state on the left: x = "r*x".'
        else:
            remedy = 'Write name = value, with text and formulas in quotes ("r*x") and numbers in full (0.5, not .5).'
        return Place(self.file, number).error(f"{quoted(line)} is not valid TOML: {cause[:200]}. {remedy}")

    def place(self, *keys: str) -> Place:
        while keys and keys not in self._lines:
            keys = keys[:-1]
        return Place(self.file, self._lines.get(keys))

    def get(self, *keys: str) -> Any:
        value: Any = self.data
        for key in keys:
            if isinstance(value, list):  # of tables, which are addressed by their numbers
                value = {str(number): entry for number, entry in enumerate(value)}
            value = value.get(key) if isinstance(value, dict) else None
        return value

    def typed_as(self, kind: type, wanted: str, *keys: str) -> Any:
        """The value, which must be of `kind`; an empty one if it is absent."""
        value = self.get(*keys)
        if value is not None and not isinstance(value, kind):
            raise self.place(*keys).error(f"{keys[-1]!r} must be {wanted}, not {quoted(value)}.")
        return kind() if value is None else value

    def table(self, *keys: str) -> dict[str, Any]:
        return self.typed_as(dict, f"a table: a line [{keys[-1]}], then lines of name = value", *keys)

    def text(self, *keys: str) -> str:
        return self.typed_as(str, "text in quotes", *keys)

    def allow(self, what: str, known: Iterable[str], *keys: str) -> None:
        """Refuse any key of a table but the known ones."""
        for key in self.get(*keys) or {}:
            if key not in known:
                raise self.place(*keys, key).error(unknown_name(what, key[:80], known))

    def keep_on_top(self, settings: Iterable[str], *table: str, own: Iterable[str] = ()) -> None:
        """Refuse a top-level setting that TOML has put into the table above it."""
        for key in self.table(*table):
            if key in settings and key not in own:
                raise self.place(*table, key).error(
                    f"{key!r} stands under [{table[0]}]. Move it to the top of the file, above the first [table]."
                )

    def formula(self, *keys: str) -> Formula:
        value = self.get(*keys)
        return Formula(value if isinstance(value, str) else repr(self.number(value, *keys)), self.place(*keys))

    def number(self, value: Any, *keys: str) -> float:
        """A number found at `keys`, which may be written as a formula such as "8/3"."""
        what, place = f"The value of {keys[-1]!r}", self.place(*keys)
        if isinstance(value, str):
            return constant(what, Formula(value, place))
        with place.blamed():
            return finite(what, value)


def _mended(text: str) -> str:
    """Valid TOML from what a word processor leaves: pasted signs and spaces, curly quotes, and bare Greek keys."""
    if text.isascii():
        return text
    parts = _KEPT.split(text)
    parts[::2] = map(typed, parts[::2])
    parts = _KEPT.split("".join(parts))
    parts[::2] = (_WORD.sub(lambda word: word[0] if word[0].isascii() else f'"{word[0]}"', part) for part in parts[::2])
    return "".join(parts)


def _lines(text: str) -> dict[tuple[str, ...], int]:
    """The line of each table and key, which tomllib does not keep."""
    text = _KEPT.sub(lambda kept: '""' + "\n" * kept[0].count("\n") if "\n" in kept[0] else kept[0], text)
    lines: dict[tuple[str, ...], int] = {}
    table: tuple[str, ...] = ()
    entries: Counter[tuple[str, ...]] = Counter()  # of each [[list of tables]]
    for number, line in enumerate(text.split("\n"), 1):
        if not (match := _KEY.match(line)):
            continue
        try:
            nested = tomllib.loads(f"{match[2]} = 0")
        except tomllib.TOMLDecodeError:
            continue  # a row of an array
        keys: tuple[str, ...] = ()
        while isinstance(nested, dict):
            ((key, nested),) = nested.items()
            keys += (key,)
        if match[1] == "[[":
            lines.setdefault(keys, number)
            entries[keys] += 1
        if match[1]:
            table = (keys[0], str(entries[keys[:1]] - 1), *keys[1:]) if entries[keys[:1]] else keys
        lines.setdefault(table if match[1] else table + keys, number)
    return lines
