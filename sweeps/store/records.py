"""What finished pieces of work leave for later ones, and for a run that resumes. A record is written once."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from basinscope.models.errors import InputError
from basinscope.sweeps.arrays import ZSTD
from basinscope.sweeps.files import WORK, Files

RECORDS = f"{WORK}/records"
Note = dict[str, Any]


class Record(NamedTuple):
    note: Note  # the little that the scheduler needs to know, in JSON's types
    arrays: dict[str, np.ndarray]


def save(files: Files, name: str, note: Note, arrays: dict[str, np.ndarray]) -> Note:
    """Write a line of JSON and then the arrays' bytes. An .npz file would take ten times as long to read."""
    head = json.dumps([note, {key: (array.dtype.str, array.shape) for key, array in arrays.items()}])
    parts = [head.encode(), b"\n", *(array.tobytes() for array in arrays.values())]
    files.write(f"{RECORDS}/{name}", ZSTD.encode(b"".join(parts)))
    return note


def load(files: Files, name: str) -> Record:
    try:
        data = bytes(ZSTD.decode(files.read(f"{RECORDS}/{name}") or b"?"))
        offset = data.index(b"\n") + 1
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"{files.name!r} is damaged: its record {name!r} is unreadable. Overwrite the store to start again."
        ) from error
    note, layout = json.loads(data[:offset])
    arrays = {}
    for key, (dtype, shape) in layout.items():
        arrays[key] = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[key].nbytes
    return Record(note, arrays)
