"""Tables that are kept as records of arrays, with one row for each item.

A record is a named tuple. Its fields are arrays, further records, or values that hold for every row.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Shaped

from basinscope.analysis.arrays import Indices, Integers, Mask, Matrix

Record = TypeVar("Record")
Choice = Indices | Mask | slice | int | np.integer | np.bool_

_CACHE_LINE = 64  # bytes


def take(record: Record, rows: Choice) -> Record:
    """Some rows of a record."""
    value: Any = record
    if isinstance(record, tuple):
        return type(value)(*(take(field, rows) for field in value))
    return value[rows] if getattr(value, "ndim", 0) else value


def put(record: Record, rows: Choice, values: Record) -> None:
    """Overwrite some rows of a record whose fields are all arrays."""
    target: Any = record
    source: Any = values
    if isinstance(record, tuple):
        for field, own in zip(target, source):
            put(field, rows, own)
    elif record is not None:
        target[rows] = source


def concatenate(records: Sequence[Record]) -> Record:
    """The rows of one or more records whose fields are all arrays."""
    parts: Any = records
    first = parts[0]
    if isinstance(records[0], tuple):
        return type(first)(*(concatenate(fields) for fields in zip(*parts)))
    joined: Any = None if first is None else np.concatenate(parts)
    return joined


def padded(array: Shaped[np.ndarray, "rows ..."], length: int) -> Shaped[np.ndarray, "length ..."]:
    """`array` lengthened by repeating its last row, so that compiled code sees one shape."""
    if len(array) == length:
        return array
    return array[np.minimum(np.arange(length), len(array) - 1)]


def aligned_zeros(rows: int, columns: int) -> Matrix:
    """Zeros that begin on a cache line, which JAX hands to a CPU's kernel without copying them."""
    size = rows * columns
    memory = np.zeros(size + _CACHE_LINE // 8)
    first = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[first : first + size].reshape(rows, columns)


def repeated(count: int, times: int | Integers) -> Indices:
    """The rows 0 to `count`, each so many `times`: for every copy of a row, the row that it is a copy of."""
    return np.repeat(np.arange(count), times)


def first_of_each(group: Integers) -> Indices:
    """The first row of each group, in the order of the groups."""
    return np.unique(group, return_index=True)[1]


def rank_in_group(group: Integers) -> Integers:
    """How many rows of its group stand before each row. The groups must ascend."""
    return np.arange(len(group)) - np.searchsorted(group, group)


def pairs(a: Integers, b: Integers) -> tuple[Indices, Indices]:
    """All (i, j) with a[i] == b[j], in the order of i and then j."""
    order = np.argsort(b, kind="stable")
    begin = np.searchsorted(b[order], a)
    end = np.searchsorted(b[order], a, "right")
    partners = end - begin
    i = repeated(len(a), partners)
    places = np.arange(len(i)) - np.repeat(np.cumsum(partners) - end, partners)
    return i, order[places]


def distinct(rows: Shaped[np.ndarray, "rows columns"]) -> tuple[Indices, Integers]:
    """Where each distinct row first stands, in sorted order, and each row's number among them.

    `numpy.unique` along an axis does the same, ten times slower.
    """
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    number = np.empty(len(rows), int)
    number[order] = np.cumsum(new) - 1
    return order[new], number
