"""Traps: ellipsoids that lie inside one attractor's basin, so that an orbit can stop once it is in one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from basinscope.analysis.integration.traced import Data

PackedTraps = Float[np.ndarray, "rows trap_width"]

FORBIDDING = 1e120  # a weight in a shape that only an exact zero passes


class Trap(NamedTuple):
    """The set |shape (z - centre)| < 1, where z is the state where `linear` and the chart's coordinate elsewhere.

    With `patience` 0 it is tested against an orbit's present state. Otherwise it is a patch of a section, tested where
    the orbit crosses the plane through `centre` with this `normal` (or, if the system is strobed, at whole periods).
    An orbit watches one plane at a time, and `patience` is how long it waits there before it turns to the next.
    """

    patience: Float[Data, "*rows"]
    centre: Float[Data, "*rows n"]
    linear: Bool[Data, "*rows n"]
    normal: Float[Data, "*rows n"]
    shape: Float[Data, "*rows n n"]

    @property
    def forbidden(self) -> Bool[np.ndarray, "*rows n"]:
        """The populations that an orbit must lack."""
        return np.diagonal(self.shape, axis1=-2, axis2=-1) > FORBIDDING / 2

    def pack(self) -> PackedTraps:
        """One row of numbers for each trap. Unfinished stores hold such rows, so their order must stay."""
        rows, n = self.centre.shape
        return np.column_stack([self.patience, self.centre, self.linear, self.normal, self.shape.reshape(rows, n * n)])

    @staticmethod
    def unpack(packed: Float[Data, "*rows trap_width"], n: int) -> "Trap":
        return Trap(
            patience=packed[..., 0],
            centre=packed[..., 1 : 1 + n],
            linear=packed[..., 1 + n : 1 + 2 * n] > 0,
            normal=packed[..., 1 + 2 * n : 1 + 3 * n],
            shape=packed[..., 1 + 3 * n :].reshape(*packed.shape[:-1], n, n),
        )


def trap_width(n: int) -> int:
    return 1 + 3 * n + n * n


def is_trap(packed: PackedTraps) -> Bool[np.ndarray, " rows"]:
    """Which rows hold a trap. A patience of NaN marks an attractor that has none."""
    return ~np.isnan(packed[:, 0])
