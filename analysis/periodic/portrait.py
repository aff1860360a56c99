"""A cycle in the model's own terms: its extremes, mean, multipliers and course in time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from basinscope.analysis.arrays import State, States
from basinscope.analysis.periodic.collocation import average
from basinscope.analysis.periodic.correction import Cycle
from basinscope.analysis.periodic.ends import longest_wait
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.orbit import OUTLINE_POINTS, Orbit
from basinscope.analysis.periodic.shapes import Coordinates, Times

_LARGEST = 700.0  # logarithm of a multiplier that a float holds
_REAL = 1e-12  # radians from the real axis: what rounding leaves of the angle pi


class Extent(NamedTuple):
    min: State
    max: State
    mean: State


def extent(field: CycleField, orbit: Orbit) -> Extent:
    """An angle that rotates covers its box. One that swings is given about a mean within the box."""
    system = field.family.system
    low, high = field.decode(_extremes(orbit))
    mean = average(orbit, field.decode(orbit.nodes))
    into_box = system.wrap(mean) - mean
    rotates = np.zeros(system.n, bool)
    rotates[field.present] = orbit.turns[field.states] != 0
    middle = system.low + np.pi
    return Extent(
        min=np.where(rotates, middle - np.pi, low + into_box),
        max=np.where(rotates, middle + np.pi, high + into_box),
        mean=np.where(rotates, middle, mean + into_box),
    )


def multipliers(field: CycleField, cycle: Cycle, laps: int = 1) -> Complex[np.ndarray, " multipliers"]:
    """Largest first. Without forcing, one of them is that of the flow's own direction, which is exactly 1."""
    period = cycle.orbit.period
    logs = cycle.spectrum.logs
    if not field.forced:
        logs = np.append(logs, 0.0)
    exponents = logs[np.argsort(-logs.real, kind="stable")] / period
    logs = laps * period * field.family.system.own_exponents(exponents)
    moduli = np.exp(np.minimum(logs.real, _LARGEST))
    phases = np.exp(1j * logs.imag)
    return np.asarray(moduli * np.where(np.abs(phases.imag) < _REAL, phases.real, phases))


def course(field: CycleField, orbit: Orbit, count: int, laps: int = 1) -> tuple[Times, States]:
    """Times from 0 to the period, closer together where the mesh is, and the states then. Angles run on unwrapped."""
    # A place counts intervals.
    index = np.arange(len(orbit.mesh))
    first_place = np.interp(_time_of_phase_zero(field, orbit), orbit.mesh, index)
    lap, place = np.divmod(first_place + np.linspace(0, laps * orbit.intervals, count), orbit.intervals)
    times = np.interp(place, index, orbit.mesh) + lap * orbit.period
    states = field.decode(orbit.at(times))
    into_box = field.family.system.wrap(states[0]) - states[0]
    return times - times[0], states + into_box


def first_state(field: CycleField, orbit: Orbit) -> State:
    _, states = course(field, orbit, count=1)
    return states[0]


def slowest_state(field: CycleField, orbit: Orbit) -> State:
    """Where an orbit of very long period waits: beside a saddle, or where one is about to be born."""
    return field.family.system.wrap(field.decode(longest_wait(field, orbit).place))


def _time_of_phase_zero(field: CycleField, orbit: Orbit) -> float:
    """The time along the orbit at which the forcing has the phase zero."""
    if not (field.forced and orbit.turns[-1]):
        return 0.0
    clock_at_start = orbit.pieces[0, 0, -1]
    return float(-clock_at_start % 1 * orbit.period / orbit.turns[-1])


def _extremes(orbit: Orbit) -> Coordinates:
    """Each coordinate's least and greatest value. A parabola through the outline's extreme point gives the time."""
    outline = orbit.outline()[:-1]
    count, n = outline.shape
    gaps = np.repeat(orbit.durations, OUTLINE_POINTS) * orbit.intervals / count  # from each point to the next

    # The n minima, and then the n maxima.
    best = np.r_[outline.argmin(axis=0), outline.argmax(axis=0)]
    coordinate = np.tile(np.arange(n), 2)
    here = outline[best, coordinate]
    gap_before = gaps[best - 1]
    gap_after = gaps[best]
    slope_before = (here - outline[best - 1, coordinate]) / gap_before
    slope_after = (outline[(best + 1) % count, coordinate] - here) / gap_after

    # The slope is zero at this share of the way from the middle of one gap to that of the next.
    share = np.clip(np.nan_to_num(slope_before / (slope_before - slope_after)), 0, 1)
    times = (np.cumsum(gaps) - gaps)[best] + (share * (gap_before + gap_after) - gap_before) / 2
    refined = orbit.at(times)[np.arange(2 * n), coordinate]
    return np.array([np.minimum(here, refined)[:n], np.maximum(here, refined)[n:]])
