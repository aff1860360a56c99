"""A flat table of attractors over a batch of parameter points."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from basinscope.analysis.integration.traps import trap_width
from basinscope.analysis.integration.variational import ORBIT_POINTS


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
    # What the engine needs to capture orbits; no dataset holds these.
    trap: np.ndarray  # (rows, trap_width(n)): a packed `Trap`; NaN for a family, whose members are checked one by one
    tolerance: np.ndarray  # the error per step that an orbit may have and still find the trap
    lap: np.ndarray  # steps within which an orbit on the attractor comes back to the trap
    stiff: np.ndarray  # it was found with an implicit solver
    accuracy: np.ndarray  # the factor on the tolerances that the labels at its point proved to need

    @staticmethod
    def at(point: np.ndarray, state: np.ndarray, **columns: Any) -> "Attractors":
        """Rows with the given columns, each an array or one value. The rest describe a state at rest."""
        rows, n = state.shape
        moving = {"mean": state, "min": state, "max": state, "orbit": state[:, None]}
        masks = {"survives": True, "face_only": False, "stiff": False}
        numbers = {"period": np.nan, "spectrum": np.nan, "spectrum_error": 0.0, "return_rate": 0.0, "trap": np.nan}
        values = moving | masks | numbers | {"tolerance": 1.0, "accuracy": 1.0, "lap": 0.0, "kind": 0} | columns
        shapes: dict[str, tuple[int, ...]] = {"orbit": (ORBIT_POINTS, n), "trap": (trap_width(n),)}
        shapes.update(dict.fromkeys(("mean", "min", "max", "survives", "spectrum", "spectrum_error"), (n,)))
        full = {name: np.broadcast_to(value, (rows, *shapes.get(name, ()))).copy() for name, value in values.items()}
        return Attractors(point=point, state=state, **full)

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
