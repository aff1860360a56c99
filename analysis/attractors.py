"""A flat table of attractors over a batch of parameter points."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

ORBIT_POINTS = 64


@dataclass
class Attractors:
    """One row per attractor, in the model's own coordinates. `n` is the number of states."""

    point: np.ndarray  # which parameter point of the batch
    kind: np.ndarray  # a `Kind`
    state: np.ndarray  # (rows, n): a state on the attractor; under forcing, at t = 0
    orbit: np.ndarray  # (rows, ORBIT_POINTS, n): states spread over the attractor, in time order on a cycle
    mean: np.ndarray  # (rows, n), like the next three
    min: np.ndarray
    max: np.ndarray
    survives: np.ndarray
    face_only: np.ndarray  # stable only against shocks that leave the absent populations absent
    period: np.ndarray  # NaN where there is none
    spectrum: np.ndarray  # (rows, n): Lyapunov exponents, largest first, with the zero along a flow's own direction
    spectrum_error: np.ndarray  # (rows, n): their standard errors
    return_rate: np.ndarray  # the slowest rate at which a small shock decays; 0 if slower than any exponential

    def __len__(self) -> int:
        return len(self.point)

    def arrays(self) -> dict[str, np.ndarray]:
        """The columns by name: `Attractors(**arrays)` builds the table again."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}

    def take(self, rows: Any) -> "Attractors":
        return Attractors(**{name: column[rows] for name, column in self.arrays().items()})

    @staticmethod
    def concat(tables: Sequence["Attractors"]) -> "Attractors":
        return Attractors(**{name: np.concatenate([getattr(t, name) for t in tables]) for name in tables[0].arrays()})

    def slots(self) -> np.ndarray:
        """Each row's rank among the rows of its point: its index along a dataset's `attractor`."""
        order = np.argsort(self.point, kind="stable")
        ranked = self.point[order]
        slots = np.empty(len(self), int)
        slots[order] = np.arange(len(self)) - np.searchsorted(ranked, ranked)
        return slots
