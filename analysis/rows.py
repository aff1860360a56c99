"""Tables that are kept as arrays with one row per item."""

from typing import Any

import numpy as np


def take(rows: Any, which: Any) -> Any:
    """Some rows of a named tuple of arrays. Fields that are one number for all rows stay as they are."""
    return type(rows)(*(a[which] if getattr(a, "ndim", 0) else a for a in rows))


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """`array` lengthened by repeating its last row, so that compiled code sees one shape."""
    return array if len(array) == length else array[np.minimum(np.arange(length), len(array) - 1)]


def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """Zeros that begin on a cache line, which JAX hands to a CPU's kernel without copying them."""
    memory = np.zeros(rows * columns + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: rows * columns].reshape(rows, columns)


def pairs(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All (i, j) with a[i] == b[j], in the order of i and then j."""
    order = np.argsort(b, kind="stable")
    low, high = np.searchsorted(b[order], a), np.searchsorted(b[order], a, "right")
    i = np.repeat(np.arange(len(a)), high - low)
    return i, order[np.arange(len(i)) - np.repeat(np.cumsum(high - low) - high, high - low)]


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first stands, in sorted order, and each row's number among them.

    `numpy.unique` along an axis does the same, ten times slower.
    """
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    number = np.empty(len(rows), int)
    number[order] = np.cumsum(new) - 1
    return order[new], number
