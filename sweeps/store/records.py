"""What finished pieces of work leave for later ones, and for a run that resumes. A record is written once."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from basinscope.models.errors import InputError
from basinscope.sweeps.store.arrays import ZSTD
from basinscope.sweeps.store.files import WORK, Files

RECORDS = f"{WORK}/records"
Summary = dict[str, Any]


class Record(NamedTuple):
    summary: Summary  # the little that the scheduler needs to know, in JSON's types
    arrays: dict[str, np.ndarray]


def save(files: Files, name: str, summary: Summary, arrays: dict[str, np.ndarray]) -> Summary:
    """Write a line of JSON and then the arrays' bytes. An .npz file would take ten times as long to read."""
    head = json.dumps([summary, {key: (array.dtype.str, array.shape) for key, array in arrays.items()}])
    parts = [head.encode(), b"\n", *(array.tobytes() for array in arrays.values())]
    files.write(f"{RECORDS}/{name}", ZSTD.encode(b"".join(parts)))
    return summary


def load(files: Files, name: str) -> Record:
    try:
        data = bytes(ZSTD.decode(files.read(f"{RECORDS}/{name}") or b"?"))
        offset = data.index(b"\n") + 1
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"{files.name!r} is damaged: its record {name!r} is unreadable. Overwrite the store to start again."
        ) from error
    summary, layout = json.loads(data[:offset])
    arrays = {}
    for key, (dtype, shape) in layout.items():
        arrays[key] = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[key].nbytes
    return Record(summary, arrays)
