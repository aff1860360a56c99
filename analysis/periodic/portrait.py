"""A cycle in the model's own terms: its extremes, mean, multipliers and course in time."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.periodic.collocation import average
from basinscope.analysis.periodic.correction import Cycle
from basinscope.analysis.periodic.ends import waiting
from basinscope.analysis.periodic.field import Field
from basinscope.analysis.periodic.orbit import Orbit

_LARGEST = 700.0  # logarithm of a multiplier that a float holds


class Extent(NamedTuple):
    min: np.ndarray
    max: np.ndarray
    mean: np.ndarray


def extent(field: Field, orbit: Orbit) -> Extent:
    """An angle that rotates covers its box. One that swings is given about a mean within the box."""
    system = field.family.system
    low, high = field.decode(_extremes(orbit))
    mean = average(orbit, field.decode(orbit.nodes))
    back = system.wrap(mean) - mean
    rotates = np.zeros(system.n, bool)
    rotates[field.present] = orbit.turns[: field.present.sum()] != 0
    middle, half = system.low + np.pi, np.pi
    return Extent(*np.where(rotates, [middle - half, middle + half, middle], np.array([low, high, mean]) + back))


def multipliers(field: Field, cycle: Cycle, laps: int = 1) -> np.ndarray:
    """Largest first. Without forcing, one of them is that of the flow's own direction, which is exactly 1."""
    period = cycle.orbit.period
    logs = np.append(cycle.spectrum.logs, np.zeros(int(not field.forced)))
    logs = laps * period * field.family.system.own_exponents(logs[np.argsort(-logs.real, kind="stable")] / period)
    turn = np.exp(1j * logs.imag)
    return np.asarray(np.exp(np.minimum(logs.real, _LARGEST)) * np.where(np.abs(turn.imag) < 1e-12, turn.real, turn))


def course(field: Field, orbit: Orbit, count: int, laps: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0 to the period, closer together where the mesh is, and the states then. Angles run on unwrapped."""
    start, index = _origin(field, orbit), np.arange(len(orbit.mesh))
    lap, place = np.divmod(np.interp(start, orbit.mesh, index) + np.linspace(0, laps * index[-1], count), index[-1])
    times = np.interp(place, index, orbit.mesh) + lap * orbit.period
    states = field.decode(orbit.at(times))
    return times - times[0], states + (field.family.system.wrap(states[0]) - states[0])


def first_state(field: Field, orbit: Orbit) -> np.ndarray:
    return course(field, orbit, 1)[1][0]


def slowest_state(field: Field, orbit: Orbit) -> np.ndarray:
    """Where an orbit of very long period waits: beside a saddle, or where one is about to be born."""
    return field.family.system.wrap(field.decode(waiting(field, orbit)[0]))


def _origin(field: Field, orbit: Orbit) -> float:
    """The time along the orbit at which the forcing has the phase zero."""
    if not (field.forced and orbit.turns[-1]):
        return 0.0
    return float(-orbit.pieces[0, 0, -1] % 1 * orbit.period / orbit.turns[-1])


def _extremes(orbit: Orbit) -> np.ndarray:
    """Each coordinate's least and greatest value. A parabola through the outline's extreme point gives the time."""
    outline, n = orbit.outline()[:-1], len(orbit.turns)
    gaps = np.repeat(orbit.durations, len(outline) // len(orbit.durations)) * len(orbit.durations) / len(outline)
    best, which = np.r_[outline.argmin(axis=0), outline.argmax(axis=0)], np.tile(np.arange(n), 2)
    before, here, after = (outline[(best + i) % len(outline), which] for i in (-1, 0, 1))
    early, late = (here - before) / gaps[best - 1], (after - here) / gaps[best]
    share = np.clip(np.nan_to_num(early / (early - late)), 0, 1)
    times = (np.cumsum(gaps) - gaps)[best] + (share * (gaps[best - 1] + gaps[best]) - gaps[best - 1]) / 2
    refined = orbit.at(times)[np.arange(2 * n), which]
    return np.array([np.minimum(here, refined)[:n], np.maximum(here, refined)[n:]])
