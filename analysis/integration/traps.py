"""Traps: ellipsoids that lie inside one attractor's basin, so that an orbit can stop once it is in one."""

from typing import Any, NamedTuple

import numpy as np


class Trap(NamedTuple):
    """The set |shape (z - centre)| < 1, where z is the state where `linear` and the chart's coordinate elsewhere.

    With `patience` 0 it is tested against an orbit's present state. Otherwise it is a patch of a section, tested where
    the orbit crosses the plane through `centre` with this `normal` (or, under forcing, at whole periods), and
    `patience` is how long to wait for that before watching another attractor's plane.
    """

    patience: Any
    centre: Any
    linear: Any
    normal: Any
    shape: Any

    def pack(self) -> np.ndarray:
        """One row of numbers per trap."""
        rows, n = self.centre.shape
        return np.column_stack([self.patience, self.centre, self.linear, self.normal, self.shape.reshape(rows, n * n)])

    @staticmethod
    def unpack(row: Any, n: int) -> "Trap":
        centre, linear, normal = (row[..., 1 + i * n : 1 + (i + 1) * n] for i in range(3))
        return Trap(row[..., 0], centre, linear > 0, normal, row[..., 1 + 3 * n :].reshape(*row.shape[:-1], n, n))


def trap_width(n: int) -> int:
    return 1 + 3 * n + n * n
