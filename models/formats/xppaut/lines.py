"""The statements of an .ode file, the files beside it that they name, and the doubts that they raise."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from basinscope.models.expression import NUMBER
from basinscope.models.text import Place, quoted, read_text, typed

MAX_INCLUDES = 100

_END = re.compile(r"d(?:o(?:ne?)?)?[.!]?(?:\s+(?![\s('/])[^=]*)?", re.IGNORECASE)
_INCLUDE = re.compile(r"\s*#include\s+(\S+)\s*")


@dataclass(frozen=True)
class Statement:
    place: Place
    text: str
    written: str = ""  # the text before its square brackets were worked out, if it had any


@dataclass
class Doubts:
    """What the user should be told about how the file was read."""

    found: dict[tuple[Place, str], str] = field(default_factory=dict)

    def add(self, statement: Statement, text: str) -> None:
        """A line that stands for a whole array is mentioned once."""
        self.found.setdefault(
            (statement.place, "" if "[j" in statement.written or ".." in statement.written else text), text
        )


def read_lines(file: str, included: list[Path] | None = None) -> Iterator[Statement]:
    """Lines up to `done`, without comments, joined where one ends in a backslash, with included files in place."""
    parts: list[str] = []
    is_included, included = included is not None, included or []
    for number, raw in enumerate([*read_text(file).split("\n"), ""], 1):
        if include := _INCLUDE.fullmatch(raw):
            included.append(path := beside(Place(file, number), include[1], "#include"))
            if len(included) > MAX_INCLUDES:
                raise Place(file, number).error(
                    f"#include passes the limit of {MAX_INCLUDES} files. Check that no file includes itself."
                )
            yield from read_lines(str(path), included)
            continue
        if is_included and raw.startswith("#done"):
            return
        line = typed(raw.partition("#")[0]).strip()
        parts.append(line.rstrip("\\"))
        if not line.endswith("\\"):
            whole = "".join(parts).strip().rstrip(";, \t")
            if _END.fullmatch(whole):
                return
            if whole and not whole.startswith('"'):
                yield Statement(Place(file, number - len(parts) + 1), whole)
            parts = []


def beside(place: Place, name: str, what: str) -> Path:
    """The file that a line names. A model may come from anyone, so nothing outside its folder is read."""
    folder = Path(place.file).expanduser().parent
    path = folder / name.strip('"').replace("\\", "/")
    try:
        is_beside = path.resolve().is_relative_to(folder.resolve()) and path.is_file()
    except (OSError, ValueError, RuntimeError):
        is_beside = False
    if not is_beside:
        raise place.error(
            f"{what} needs the file {quoted(name)}, which is not in the model's folder. Put it there: no file outside "
            "that folder is read."
        )
    return path


def leading_number(text: str) -> float:
    """What XPPAUT makes of a value: the number that it begins with, or else 0."""
    match = re.match(rf"\s*[-+]?(?:{NUMBER}|inf)", text, re.IGNORECASE)
    return float(match[0]) if match else 0.0


def foreign(what: str, place: Place) -> Exception:
    return place.error(f"{what} is not supported: basinscope reads ordinary differential equations, resets and maps.")
