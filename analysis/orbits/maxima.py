"""The local maxima of one state on cycles, tori and chaotic attractors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from basinscope.analysis.orbits.tracing import Trajectory, decode, trace
from basinscope.models.system import System

_PROMINENCE = 100  # in errors of one step: a lesser bump may be the solver's own
_DISTINCT = 1000  # in errors of one step: over a few periods, equal maxima drift apart by less
_LAPS = 3  # of a cycle: they hold one whole period that begins and ends midway between two maxima
_UNEVEN = 6  # the ratio of two steps from which a polynomial over both would magnify their errors
_IRREGULAR_RTOL = 1e-7  # a chaotic orbit need only stay on its attractor


class Maxima(NamedTuple):
    heights: np.ndarray  # distinct, highest first. A state that does not change has its level here
    per_period: int = 0  # with the equal ones counted apart
    complete: bool = True  # the orbit could be followed for long enough


def on_cycles(
    system: System, thetas: np.ndarray, states: np.ndarray, periods: np.ndarray, column: int
) -> Iterator[Maxima]:
    """Every maximum in one period of each cycle."""
    for orbit, period in zip(trace(system, thetas, states, _LAPS * periods), periods):
        if orbit.t[-1] < _LAPS * period:
            yield Maxima(np.empty(0), complete=False)
            continue
        times, heights = _maxima(orbit, column)
        begin = times[:2].mean() if len(times) else 0.0
        heights = heights[(begin <= times) & (times < begin + period)]
        yield Maxima(_distinct(system, orbit, column, heights), len(heights))


def on_irregular(system: System, thetas: np.ndarray, states: np.ndarray, column: int, most: int) -> Iterator[Maxima]:
    """The first `most` maxima along each orbit, or as many as it has before the steps run out."""

    def enough(orbit: Trajectory) -> bool:
        u = orbit.u[:, column]
        turns = np.ptp(u) / (2 * np.pi) if system.angle[column] else 0  # a rotating angle may have no maximum
        return max(len(_tops(orbit, column)), turns) >= most or _is_level(orbit, column)

    for orbit in trace(system, thetas, states, enough=enough, rtol=_IRREGULAR_RTOL):
        heights = _maxima(orbit, column)[1][:most]
        yield Maxima(_distinct(system, orbit, column, heights), complete=len(heights) > 0 or enough(orbit))


def _is_level(orbit: Trajectory, column: int) -> bool:
    return bool(np.ptp(orbit.u[:, column]) <= _DISTINCT * orbit.error[column])


def _tops(orbit: Trajectory, column: int) -> np.ndarray:
    """The steps that end beside a maximum."""
    return find_peaks(orbit.u[:, column], prominence=_PROMINENCE * orbit.error[column])[0]


def _maxima(orbit: Trajectory, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The time of each maximum, from the cubic over the step in which the slope turns, and its coordinate."""
    t, u, slope, tops = orbit.t, orbit.u[:, column], orbit.slope[:, column], _tops(orbit, column)
    i = tops - (slope[tops] < 0)
    h, rise = t[i + 1] - t[i], u[i + 1] - u[i]
    c1 = h * slope[i]
    c2, c3 = 3 * rise - 2 * c1 - h * slope[i + 1], c1 + h * slope[i + 1] - 2 * rise
    with np.errstate(all="ignore"):  # the root of c1 + 2 c2 s + 3 c3 s^2 at which it falls
        share = np.clip(np.nan_to_num(c1 / (np.sqrt(c2**2 - 3 * c1 * c3) - c2)), 0, 1)
    times, cubic = t[i] + share * h, u[i] + share * (c1 + share * (c2 + share * c3))
    nodes = tops + np.array([[-1], [0], [1]])
    before, after = np.diff(t[nodes], axis=0)
    even = np.maximum(before / after, after / before) < _UNEVEN
    return times, np.maximum(np.where(even, _quintic(t[nodes], u[nodes], slope[nodes], times), cubic), u[tops])


def _quintic(t: np.ndarray, u: np.ndarray, slope: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Hermite's polynomial through three rows of values and slopes, which is as exact as the solver's steps."""
    value = np.zeros_like(at)
    for i in range(3):
        others = np.delete(t, i, axis=0)
        weight, tilt = ((at - others) / (t[i] - others)).prod(axis=0) ** 2, (2 / (t[i] - others)).sum(axis=0)
        value += weight * (u[i] + (at - t[i]) * (slope[i] - tilt * u[i]))
    return value


def _distinct(system: System, orbit: Trajectory, column: int, heights: np.ndarray) -> np.ndarray:
    if _is_level(orbit, column):
        heights = orbit.u[:1, column]
    if system.angle[column]:
        heights = system.low[column] + (heights - system.low[column]) % (2 * np.pi)
    heights = np.sort(heights)[::-1]
    apart = -np.diff(heights, prepend=np.inf) > _DISTINCT * orbit.error[column]
    return decode(heights[apart], orbit.logged[column])
