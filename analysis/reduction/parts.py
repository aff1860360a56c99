"""Parting a batch of parameter points by the reductions that hold at each.

Totals are held at every point. The points are then parted by their common phases, and those that share them by whether
a clock drives what is left. Common phases go before a clock, since one of them may be the clock.

What holds at a point depends on that point alone, so its attractors mean the same in any batch.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Integers, States, Thetas
from basinscope.analysis.reduction.base import Columns, ReducedStarts, Reduction
from basinscope.analysis.reduction.clock import Clock, clock_of, timing
from basinscope.analysis.reduction.phases import PhaseShift
from basinscope.analysis.reduction.shifts import Shifts, shifts_at
from basinscope.analysis.reduction.totals import HeldTotals
from basinscope.analysis.rows import take
from basinscope.models.system import System


class Part(NamedTuple):
    """Parameter points that share a reduced system. Its methods count points within the part."""

    points: Indices
    reductions: tuple[Reduction, ...]  # each reduces the system of the one before
    aperiodic: bool = False  # a clock drives it without a period, so that there is nothing to search for

    @property
    def system(self) -> System:
        return self.reductions[-1].system

    @property
    def thetas(self) -> Thetas:
        return self.reductions[-1].thetas

    def starts(self, point: Integers, y: States) -> ReducedStarts:
        """The model's starts, as starts of the reduced system."""
        starts = ReducedStarts.at_phase_zero(y)
        for reduction in self.reductions:
            reduced = reduction.starts(point, starts.y)
            starts = ReducedStarts(y=reduced.y, phase=starts.phase + reduced.phase)
        return starts

    def lift(self, columns: Columns) -> Columns:
        """Attractors of the reduced system, in the model's states."""
        for reduction in reversed(self.reductions):
            columns = reduction.lift(columns)
        return columns

    def lower(self, columns: Columns) -> Columns:
        """Undo `lift`."""
        for reduction in self.reductions:
            columns = reduction.lower(columns)
        return columns


def parts_of(system: System, thetas: Thetas) -> list[Part]:
    """The parts of a batch. Every point stands in one of them, and none is empty."""
    if not system.is_plain_flow:  # what holds of its rates need not hold of its jumps
        return [Part(points=np.arange(len(thetas)), reductions=(Reduction(system, thetas),))]
    parts = []
    with np.errstate(all="ignore"):
        points_by_shifts: dict[Shifts, list[int]] = {}
        for point, shifts in enumerate(shifts_at(system, thetas)):
            points_by_shifts.setdefault(shifts, []).append(point)
        for shifts, points in points_by_shifts.items():
            parts += _parted_by_clock(system, thetas, np.array(points), shifts)
    return [part for part in parts if len(part.points)]


def _parted_by_clock(system: System, thetas: Thetas, points: Indices, shifts: Shifts) -> list[Part]:
    """Points that share their shifts, parted by whether a clock drives them with a period, without one, or not."""

    def before_clock(chosen: Indices) -> tuple[Reduction, ...]:
        return _totals_and_phases(system, thetas[chosen], shifts)

    whole = Part(points=points, reductions=before_clock(points))
    clock = clock_of(whole.system)
    if clock is None:
        return [whole]

    timed = timing(whole.system, thetas[points], clock)
    repeats = np.isfinite(timed.lap)
    periodic = points[repeats]
    aperiodic = points[timed.aperiodic]
    others = points[~repeats & ~timed.aperiodic]
    as_time = Clock(whole.system, thetas[periodic], clock=clock, timed=take(timed, repeats))
    return [
        Part(points=periodic, reductions=(*before_clock(periodic), as_time)),
        Part(points=aperiodic, reductions=before_clock(aperiodic), aperiodic=True),
        Part(points=others, reductions=before_clock(others)),
    ]


def _totals_and_phases(system: System, thetas: Thetas, shifts: Shifts) -> tuple[Reduction, ...]:
    first = HeldTotals(system, thetas) if system.held else Reduction(system, thetas)
    if not shifts:
        return (first,)
    return first, PhaseShift(system, thetas, shifts)
