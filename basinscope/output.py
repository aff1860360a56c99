"""Writing a file so that a failure leaves what was there before."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from basinscope.models.errors import InputError
from basinscope.sweeps.store.files import DISK_FULL, patiently


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], endings: tuple[str, ...]) -> Iterator[Path]:
    """Yield a draft, with `path`'s ending in lower case, that takes `path`'s place once it is written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, such as 'out{endings[0]}', not {type(path).__name__}.")
    target = Path(path).expanduser().resolve()
    ending = Path(path).suffix.lower()
    if target.is_dir():
        raise InputError(f"{str(path)!r} is a folder. Name a file, such as 'out{endings[0]}'.")
    if ending not in endings:
        raise InputError(f"Cannot tell what to write to {str(path)!r}. End its name in {' or '.join(endings)}.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        folder = tempfile.TemporaryDirectory(prefix=".draft-", dir=target.parent)
    except OSError as error:
        raise InputError(f"Cannot write in {str(target.parent)!r}: {error.strerror}. Choose another folder.") from error
    with folder:
        draft = Path(folder.name, f"draft{ending}")
        try:
            yield draft
        except OSError as error:
            if error.errno not in DISK_FULL:
                raise
            raise OSError(error.errno, f"The disk of {str(path)!r} is full. Free some space, and try again.") from error
        try:
            patiently(os.replace, draft, target)
        except PermissionError as error:
            raise InputError(
                f"Cannot replace {str(path)!r}: {error.strerror}. Close any program that has it open, or choose "
                "another name."
            ) from error
