"""Text files as people save them, and errors that point into them."""

import codecs
import contextlib
import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from basinscope.models.errors import InputError

MAX_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPED = str.maketrans(
    dict.fromkeys("−‐‑‒–—﹣", "-")
    | dict.fromkeys("×·⋅∙∗•", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("‘’′´", "'")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\u00ad", "")
    | {"≤": "<=", "≥": ">=", "≠": "!=", "ˆ": "^"}
    | {sign: f"({unicodedata.normalize('NFKC', sign)})" for sign in "¼½¾⅐⅑⅒⅓⅔⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"}
)
_FENCED = re.compile(r"(\s*)```[^\n`]*(\n[^`]*)```\s*")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!(?i:utf))([\w.-]+)""")
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")


class FileError(InputError):
    """An error whose message already says where it is."""


@dataclass(frozen=True)
class Place:
    """A file, and a line of it if one is to blame."""

    file: str
    line: int | None = None

    def error(self, cause: object) -> FileError:
        return FileError(f"{self.file}, line {self.line}: {cause}" if self.line else f"{self.file}: {cause}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this place in any error of the block that has no place yet."""
        try:
            yield
        except FileError:
            raise
        except InputError as error:
            raise self.error(error) from error.__cause__


def read_bytes(path: str | os.PathLike[str], limit: int = MAX_BYTES) -> bytes:
    place = Place(str(path))
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise place.error("There is no such file. Check the path.") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise place.error(f"Cannot read it ({getattr(error, 'strerror', error)}). Give the path of a file.") from None
    if len(data) > limit:
        raise place.error(f"The file is larger than the limit of {limit >> 20} MiB. Check that it is the right one.")
    return data


def read_text(path: str | os.PathLike[str], limit: int = MAX_BYTES) -> str:
    """The text of a file in any usual encoding, with plain line ends."""
    data, place = read_bytes(path, limit), Place(str(path))
    try:
        text = _decoded(data, place)
    except UnicodeError:
        raise place.error("The text is damaged or cut short. Save it again as UTF-8.") from None
    if "\0" in text:
        raise place.error("This is not a text file. Save it as plain text (from a spreadsheet, as CSV) in UTF-8.")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    fenced = _FENCED.fullmatch(text)  # copied from a page with its Markdown fence
    return fenced[1] + fenced[2] if fenced else text


def _decoded(data: bytes, place: Place) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if abs(even - odd) > min(len(data), 2000) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    with contextlib.suppress(UnicodeDecodeError):
        return data.decode("utf-8")
    if declared := _DECLARED.match(data):
        with contextlib.suppress(LookupError, UnicodeError):
            return data.decode(declared[1].decode())
    lines, doubtful = [], None
    for number, line in enumerate(data.splitlines(), 1):  # a line may have been pasted from a file of another encoding
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252", "replace"))
            if not doubtful and (word := re.search(r"[^\W\x00-\x7f]+", lines[-1].partition("#")[0])):
                doubtful = Place(place.file, number).error(
                    f"The file is not UTF-8, and was read as Western European (Windows-1252), giving "
                    f"{quoted(word[0])}. If that is wrong, save it as UTF-8."
                )
    if doubtful and b"\0" not in data:
        logging.getLogger("basinscope").warning("%s", doubtful)
    return "\n".join(lines)


def typed(text: str) -> str:
    """`text` with pasted signs, spaces, raised digits and variant letters as a keyboard would give them."""
    if text.isascii():
        return text
    text = _RAISED.sub(lambda raised: f"^({raised[0]})", text)
    return unicodedata.normalize("NFKC", text.translate(_TYPED)).translate(_TYPED)


def quoted(text: object) -> str:
    """`text` for a message: in quotes, and not too long."""
    shown = repr(text)
    return shown if len(shown) <= 80 else f"{shown[:60]}...{shown[-15:]}"
