"""Quantities on attractors: at rest, over one period of a cycle, and over a long stretch of a torus or chaos."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Numbers, States, Thetas
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.orbits.averages import PerQuantity, Readings, averages, plain_averages
from basinscope.analysis.orbits.iterating import iterates
from basinscope.analysis.orbits.tracing import Trajectory, trace
from basinscope.models.quantities import Quantities
from basinscope.models.system import System

_IRREGULAR_STEPS = 2**15  # several hundred laps, which give a mean to about 1% of the quantity's range
_IRREGULAR_RTOL = 1e-7  # a chaotic orbit need only stay on its attractor
_REPEATS = 1e-3  # of its size: how closely a quantity must come back with its cycle
_LEAST_GAP = 1e-6  # that the errors of the angles cannot explain
_TURNING = 1e-7  # the rate, as a share of that in the box, from which an angle that is locked to others turns


class Observation(NamedTuple):
    """NaN where a quantity has no value on the attractor."""

    mean: PerQuantity
    mean_error: PerQuantity
    least: PerQuantity
    greatest: PerQuantity
    crossing_rate: PerQuantity  # upward through its level, in unit time


def at_rest(system: System, quantities: Quantities, thetas: Thetas, states: States) -> Readings:
    """NaN for one that changes there all the same: with time, or with a phase that all angles share."""
    values = quantities.at(0.0, states, thetas)
    if not len(states) or not (quantities.uses_time or system.angle.any()):
        return values
    turning = rates_at(system, thetas, states) * system.angle
    fastest = np.abs(turning).max(axis=1, keepdims=True)
    typical = np.abs(rates_at(system, thetas, states + 0.1 * system.width)).max(axis=1, keepdims=True)
    turned = states + np.divide(turning, fastest, out=np.zeros_like(turning), where=fastest > _TURNING * typical)
    later = quantities.at(np.sqrt(2), turned, thetas)
    return np.where(np.isclose(later, values, rtol=_REPEATS, atol=_LEAST_GAP), values, np.nan)


def over_periods(
    system: System, quantities: Quantities, thetas: Thetas, states: States, periods: Numbers, levels: PerQuantity
) -> Iterator[Observation]:
    if system.discrete:
        yield from _over_iterates(system, quantities, thetas, states, periods, levels, closed=True)
        return
    for orbit, period in zip(trace(system, thetas, states, periods), periods):
        yield along(system, quantities, orbit, levels, closed=True) if orbit.t[-1] >= period else _unknown(levels)


def over_long_runs(
    system: System, quantities: Quantities, thetas: Thetas, states: States, levels: PerQuantity
) -> Iterator[Observation]:
    if system.discrete:
        yield from _over_iterates(system, quantities, thetas, states, _IRREGULAR_STEPS, levels, closed=False)
        return
    orbits = trace(system, thetas, states, enough=lambda orbit: len(orbit.t) >= _IRREGULAR_STEPS, rtol=_IRREGULAR_RTOL)
    for orbit in orbits:
        was_followed = len(orbit.t) >= _IRREGULAR_STEPS // 4  # a stiff orbit is allowed fewer steps
        yield along(system, quantities, orbit, levels, closed=False) if was_followed else _unknown(levels)


def _over_iterates(
    system: System,
    quantities: Quantities,
    thetas: Thetas,
    states: States,
    counts: Numbers | int,
    levels: PerQuantity,
    *,
    closed: bool,
) -> Iterator[Observation]:
    for theta, orbit in zip(thetas, iterates(system, thetas, states, counts)):
        times = np.arange(len(orbit), dtype=float)
        values = quantities.at(times, orbit, theta)
        found = plain_averages(values, levels, closed=closed)
        repeats = np.isclose(quantities.at(times + len(orbit), orbit, theta), values, _REPEATS, _LEAST_GAP).all(axis=0)
        is_known = np.where(repeats | (not closed), 1.0, np.nan)
        yield Observation._make(is_known * np.array(found._replace(crossings=found.crossings / len(orbit))))


def along(
    system: System, quantities: Quantities, orbit: Trajectory, levels: PerQuantity, *, closed: bool
) -> Observation:
    """On a `closed` orbit, a quantity that does not come back with it is NaN."""
    state_at = orbit.interpolant()

    def read(times: Numbers) -> Readings:
        return quantities.at(times, state_at(times), orbit.theta)

    with np.errstate(all="ignore"):
        found = averages(read, orbit.t, levels, closed=closed)
        size = np.maximum(np.abs(found.least), np.abs(found.greatest))
        is_known = np.where(closed & (_gap(system, quantities, orbit) > _REPEATS * size + _LEAST_GAP), np.nan, 1.0)
    return Observation(
        mean=is_known * found.mean,
        mean_error=is_known * found.mean_error,
        least=is_known * found.least,
        greatest=is_known * found.greatest,
        crossing_rate=is_known * found.crossings / np.ptp(orbit.t),
    )


def _gap(system: System, quantities: Quantities, cycle: Trajectory) -> PerQuantity:
    """What a period's time, and the turning of the angles in it, change. The other states come back."""
    first, last = cycle.states[[0, -1]]
    ends = quantities.at(cycle.t[[0, -1]], np.stack([first, np.where(system.angle, last, first)]), cycle.theta)
    return np.abs(ends[1] - ends[0])


def _unknown(levels: PerQuantity) -> Observation:
    return Observation._make(np.full((len(Observation._fields), len(levels)), np.nan))
