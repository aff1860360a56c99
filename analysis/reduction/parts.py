"""Parting a batch of parameter points by the reductions that hold at each.

What holds at a point depends on that point alone, so its attractors mean the same in any batch.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.reduction.base import Columns, Reduction
from basinscope.analysis.reduction.clock import Clock, clock_of, timing
from basinscope.analysis.reduction.phases import PhaseShift, Shifts, shifts_at
from basinscope.analysis.reduction.totals import HeldTotals
from basinscope.analysis.rows import take
from basinscope.models.system import System


class Part(NamedTuple):
    """Parameter points that share a reduced system. Its methods count points within the part."""

    points: np.ndarray
    steps: tuple[Reduction, ...]  # each reduces the system of the one before
    aperiodic: bool = False  # a clock drives it without a period, so that there is nothing to search for

    @property
    def system(self) -> System:
        return self.steps[-1].system

    @property
    def thetas(self) -> np.ndarray:
        return self.steps[-1].thetas

    def starts(self, point: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reduced starts, and how far into the forcing's period each begins. An infeasible one is NaN."""
        phase = np.zeros(len(point))
        for step in self.steps:
            y, own = step.starts(point, y)
            phase += own
        return y, phase

    def lower(self, columns: Columns) -> Columns:
        for step in self.steps:
            columns = step.lower(columns)
        return columns

    def lift(self, columns: Columns) -> Columns:
        for step in reversed(self.steps):
            columns = step.lift(columns)
        return columns


def parts_of(system: System, thetas: np.ndarray) -> list[Part]:
    """Every point stands in one part. Common phases go before a clock, since one of them may be the clock."""
    with np.errstate(all="ignore"):
        shifts, parts = shifts_at(system, thetas), []
        for own in dict.fromkeys(shifts):
            parts += _by_clock(system, thetas, np.flatnonzero([other == own for other in shifts]), own)
    return [part for part in parts if len(part.points)]


def _by_clock(system: System, thetas: np.ndarray, points: np.ndarray, shifts: Shifts) -> list[Part]:
    def first_steps(chosen: np.ndarray) -> tuple[Reduction, ...]:
        whole = (HeldTotals if system.held else Reduction)(system, thetas[chosen])
        return (whole, PhaseShift(system, thetas[chosen], shifts)) if shifts else (whole,)

    steps = first_steps(points)
    if (clock := clock_of(steps[-1].system)) is None:
        return [Part(points, steps)]
    timed = timing(steps[-1].system, thetas[points], clock)
    repeats = np.isfinite(timed.lap)
    periodic, aperiodic, others = points[repeats], points[timed.aperiodic], points[~repeats & ~timed.aperiodic]
    forced = Clock(steps[-1].system, thetas[periodic], clock, take(timed, repeats))
    return [
        Part(periodic, (*first_steps(periodic), forced)),
        Part(aperiodic, first_steps(aperiodic), aperiodic=True),
        Part(others, first_steps(others)),
    ]
