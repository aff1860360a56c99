"""What finished pieces of work leave for later ones, and for a run that resumes. A record is written once."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from basinscope.models.errors import InputError
from basinscope.sweeps.store.arrays import ZSTD, unpacked
from basinscope.sweeps.store.files import WORK, Files
from basinscope.sweeps.store.manifest import Noting

RECORDS = f"{WORK}/records"
EARLY = f"{WORK}/early"  # the records of an early release, set aside
SCRATCH = f"{WORK}/scratch"  # where the damaged files of a finished store are made again
Summary = dict[str, Any]


class Record(NamedTuple):
    summary: Summary  # the little that the scheduler needs to know, in JSON's types
    arrays: dict[str, np.ndarray]


def save(files: Noting, name: str, summary: Summary, arrays: dict[str, np.ndarray]) -> Summary:
    """Write a line of JSON and then the arrays' bytes. An .npz file would take ten times as long to read."""
    layout = {key: (array.dtype.str, array.shape) for key, array in arrays.items()}
    head = json.dumps([files.added_to(summary), layout])
    parts = [head.encode(), b"\n", *(array.tobytes() for array in arrays.values())]
    files.write(f"{RECORDS}/{name}", ZSTD.encode(b"".join(parts)))
    return summary


def load(files: Files, name: str, folder: str = RECORDS) -> Record:
    if (data := unpacked(files.read(f"{folder}/{name}"))) is None:
        raise InputError(
            f"{files.name!r} is damaged: its record {name!r} is unreadable. Overwrite the store to start again."
        )
    offset = data.index(b"\n") + 1
    summary, layout = json.loads(data[:offset])
    arrays = {}
    for key, (dtype, shape) in layout.items():
        arrays[key] = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[key].nbytes
    return Record(summary, arrays)


def remove_records(files: Files) -> None:
    for folder in (RECORDS, EARLY, SCRATCH):
        files.remove(folder)
