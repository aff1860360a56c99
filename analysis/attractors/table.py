"""A flat table of attractors over a batch of parameter points."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Shaped
from numpy.typing import ArrayLike

from basinscope.analysis.arrays import Integers, Mask, Numbers, Samples, StateMasks, States
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.legs import MOST_SEGMENTS
from basinscope.analysis.integration.traps import PackedTraps, trap_width
from basinscope.analysis.rows import Choice, rank_in_group

ORBIT_POINTS = MOST_SEGMENTS  # the states that are kept of an attractor: on a cycle, the ends of one leg's segments

Column = Shaped[np.ndarray, "rows ..."]


@dataclass(kw_only=True)
class Attractors:
    """One row for each attractor, in the model's own states. Unfinished stores hold these columns by name."""

    point: Integers  # which parameter point of the batch
    kind: Integers  # a `Kind`
    state: States  # a state on the attractor; under forcing, at t = 0
    orbit: Samples  # `ORBIT_POINTS` states spread over the attractor, in time order on a cycle
    mean: States
    min: States
    max: States
    survives: StateMasks
    face_only: Mask  # stable only against shocks that leave the absent populations absent
    period: Numbers  # NaN where there is none
    spectrum: States  # Lyapunov exponents, largest first, with the zero along a flow's own direction
    spectrum_error: States  # their standard errors
    return_rate: Numbers  # the slowest rate at which a small shock decays; 0 if slower than any exponential

    # What the search needs to capture orbits. No dataset holds these.
    trap: PackedTraps  # NaN for a family, whose members are checked one by one
    tolerance: Numbers  # the error per step that an orbit may have and still find the trap
    lap: Numbers  # steps within which an orbit on the attractor comes back to the trap
    stiff: Mask  # it was found with the steps for stiff orbits
    accuracy: Numbers  # the factor on the tolerances that the labels at its point proved to need

    # With delays, the past of `state` (`delays/histories.py`). Otherwise it has no columns, and old records lack it.
    history: Column = field(default_factory=lambda: np.zeros((0, 0)))

    def __post_init__(self) -> None:
        if self.history.shape == (0, 0):
            self.history = np.zeros((len(self.point), 0))

    @staticmethod
    def at(point: Integers, state: States, **columns: ArrayLike) -> "Attractors":
        """Rows with the given columns, each an array or one value for all. The others describe a state at rest."""
        rows, n = state.shape

        def column(name: str, default: ArrayLike, *shape: int) -> Column:
            return np.broadcast_to(columns.pop(name, default), (rows, *shape)).copy()

        table = Attractors(
            point=point,
            kind=column("kind", Kind.NONE),
            state=state,
            orbit=column("orbit", state[:, None], ORBIT_POINTS, n),
            mean=column("mean", state, n),
            min=column("min", state, n),
            max=column("max", state, n),
            survives=column("survives", True, n),
            face_only=column("face_only", False),
            period=column("period", np.nan),
            spectrum=column("spectrum", np.nan, n),
            spectrum_error=column("spectrum_error", 0.0, n),
            return_rate=column("return_rate", 0.0),
            trap=column("trap", np.nan, trap_width(n)),
            tolerance=column("tolerance", 1.0),
            lap=column("lap", 0.0),
            stiff=column("stiff", False),
            accuracy=column("accuracy", 1.0),
        )
        if columns:
            raise TypeError(f"Attractors have no column {', '.join(columns)}.")
        return table

    @staticmethod
    def empty(n: int) -> "Attractors":
        return Attractors.at(np.zeros(0, int), np.zeros((0, n)))

    @staticmethod
    def concat(tables: Sequence["Attractors"]) -> "Attractors":
        names = tables[0].arrays()
        return Attractors(**{name: np.concatenate([getattr(table, name) for table in tables]) for name in names})

    def __len__(self) -> int:
        return len(self.point)

    def arrays(self) -> dict[str, Column]:
        """The columns by name: `Attractors(**arrays)` builds the table again."""
        return {column.name: getattr(self, column.name) for column in dataclasses.fields(self)}

    def take(self, rows: Choice) -> "Attractors":
        return Attractors(**{name: column[rows] for name, column in self.arrays().items()})

    def by_point(self) -> "Attractors":
        """The rows sorted by point. Those of one point keep their order."""
        return self.take(np.argsort(self.point, kind="stable"))

    def renumbered(self, *, by: int) -> "Attractors":
        """The same rows, with each point's number raised."""
        return dataclasses.replace(self, point=self.point + by)

    def rows_of(self, point: Integers, slot: Integers) -> Integers:
        """The row that has each slot at its point, in a table that is sorted by point. A `Code` stays as it is."""
        return np.where(slot < 0, slot, np.searchsorted(self.point, point) + slot)

    def slots(self) -> Integers:
        """Each row's rank among the rows of its point: its index along a dataset's `attractor`."""
        order = np.argsort(self.point, kind="stable")
        slots = np.empty(len(self), int)
        slots[order] = rank_in_group(self.point[order])
        return slots
