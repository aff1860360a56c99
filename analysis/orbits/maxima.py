"""The local maxima of one state or quantity on cycles, tori and chaotic attractors.

1. Follow the orbit with every step kept, and find the steps' ends that stand out above their surroundings.
2. Beside each, take the time of the maximum from Hermite's cubic over the step in which the slope turns.
3. Take its height from Hermite's quintic over the two steps around it, which is as exact as the solver's steps. Where
   those two are very unequal, the cubic's height has to do.
4. List the heights that differ by more than the solver's error could explain.

All this is done in the orbit's coordinates, so a rare population's maxima are as accurate as a common one's. A bump
within a hundred times the error of a step is passed over, and maxima within a thousand times are listed as one.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.signal import find_peaks

from basinscope.analysis.arrays import Indices, Numbers, States, Thetas
from basinscope.analysis.linalg import finite_part
from basinscope.analysis.orbits.iterating import iterates
from basinscope.analysis.orbits.tracing import Trajectory, decode, trace
from basinscope.models.quantities import Quantities
from basinscope.models.system import System

_PROMINENCE = 100  # in errors of one step: a lesser bump may be the solver's own
_DISTINCT = 1000  # in errors of one step: over a few periods, equal maxima drift apart by less
_LAPS = 3  # of a cycle: they hold one whole period that begins and ends midway between two maxima
_UNEVEN = 6  # the ratio of two steps from which a polynomial over both would magnify their errors
_ROUNDING = 1e-14  # of a quantity's size
_OF_AN_ITERATE = 1e-12  # the error of a state on a map's cycle, as a share of it
_IRREGULAR_RTOL = 1e-7  # a chaotic orbit need only stay on its attractor

AtNodes = Float[np.ndarray, "3 rows"]  # for each maximum, at three successive ends of steps


class Maxima(NamedTuple):
    heights: Numbers  # distinct, highest first. A state that does not change has its level here
    per_period: int = 0  # with the equal ones counted apart
    complete: bool = True  # the orbit could be followed for long enough


class _Crests(NamedTuple):
    """The maxima along an orbit, in the order of time."""

    time: Numbers
    height: Numbers  # as a coordinate


class Signal(NamedTuple):
    """One number along an orbit, at the ends of its steps."""

    t: Numbers
    u: Numbers
    slope: Numbers
    error: float  # that one step may have made
    logged: bool = False
    turn_begins: float | None = None  # if it is an angle


Probe = Callable[[Trajectory], Signal]


def state_probe(system: System, column: int) -> Probe:
    def probe(orbit: Trajectory) -> Signal:
        return Signal(
            t=orbit.t,
            u=orbit.u[:, column],
            slope=orbit.slope[:, column],
            error=orbit.error[column],
            logged=orbit.logged[column],
            turn_begins=system.low[column] if system.angle[column] else None,
        )

    return probe


def quantity_probe(quantities: Quantities) -> Probe:
    """Of the first of them."""

    def probe(orbit: Trajectory) -> Signal:
        states = orbit.states
        dy_du = np.where(orbit.logged, states, 1.0)
        values = quantities.at(orbit.t, states, orbit.theta)[:, 0]
        slope = quantities.slopes(orbit.t, states, orbit.theta, of_time=1.0, of_state=dy_du * orbit.slope)[:, 0]
        # Each state errs to either side at random, so that the errors do not cancel at every step.
        errors = dy_du * orbit.error * np.random.default_rng(0).choice([-1, 1], states.shape)
        spread = quantities.slopes(orbit.t, states, orbit.theta, of_time=0.0, of_state=errors)[:, 0]
        error = np.abs(finite_part(spread)).max() + _ROUNDING * np.abs(finite_part(values)).max()
        return Signal(t=orbit.t, u=values, slope=finite_part(slope), error=error)

    return probe


def on_cycles(system: System, thetas: Thetas, states: States, periods: Numbers, probe: Probe) -> Iterator[Maxima]:
    """Every maximum in one period of each cycle."""
    for orbit, period in zip(trace(system, thetas, states, _LAPS * periods), periods):
        if orbit.t[-1] < _LAPS * period:
            yield Maxima(heights=np.empty(0), complete=False)
            continue
        signal = probe(orbit)
        crests = _crests(signal)
        # Midway between the first two, so that no maximum lies on an end of the period.
        begin = crests.time[:2].mean() if len(crests.time) else 0.0
        in_period = (begin <= crests.time) & (crests.time < begin + period)
        heights = crests.height[in_period]
        yield Maxima(heights=_distinct_heights(signal, heights), per_period=len(heights))


def on_irregular(system: System, thetas: Thetas, states: States, probe: Probe, most: int) -> Iterator[Maxima]:
    """The first `most` maxima along each orbit, or as many as it has before the steps run out."""

    def enough(orbit: Trajectory) -> bool:
        signal = probe(orbit)
        # A rotating angle may have no maximum, so its turns count too.
        turns = 0 if signal.turn_begins is None else np.ptp(signal.u) / (2 * np.pi)
        return max(len(_tops(signal)), turns) >= most or _is_level(signal)

    for orbit in trace(system, thetas, states, enough=enough, rtol=_IRREGULAR_RTOL):
        signal = probe(orbit)
        heights = _crests(signal).height[:most]
        yield Maxima(heights=_distinct_heights(signal, heights), complete=len(heights) > 0 or enough(orbit))


def on_a_map(
    system: System, thetas: Thetas, states: States, periods: Numbers, probe: Probe, most: int
) -> Iterator[Maxima]:
    """A map has no course between its steps, so every value counts: all of a cycle, and else the first `most`."""
    closed = np.isfinite(periods)
    plain = np.zeros(system.n, bool)
    for theta, orbit, is_closed in zip(
        thetas, iterates(system, thetas, states, np.where(closed, periods, most)), closed
    ):
        t = np.arange(len(orbit), dtype=float)
        error = _OF_AN_ITERATE * np.abs(orbit).min(axis=0)
        signal = probe(Trajectory(theta=theta, t=t, u=orbit, slope=0 * orbit, logged=plain, error=error))
        if np.isnan(signal.u).any():
            yield Maxima(heights=np.empty(0), complete=False)
        else:
            yield Maxima(heights=_distinct_heights(signal, signal.u), per_period=is_closed * len(orbit))


def _is_level(signal: Signal) -> bool:
    return bool(np.ptp(signal.u) <= _DISTINCT * signal.error)


def _tops(signal: Signal) -> Indices:
    """The steps that end beside a maximum."""
    tops, _ = find_peaks(signal.u, prominence=_PROMINENCE * signal.error)
    return tops


def _crests(signal: Signal) -> _Crests:
    t = signal.t
    u = signal.u
    slope = signal.slope
    tops = _tops(signal)
    already_falling = slope[tops] < 0
    cubic = _crests_of_cubics(t, u, slope, begin=tops - already_falling)

    nodes = np.stack([tops - 1, tops, tops + 1])
    quintic = _quintic(t[nodes], u[nodes], slope[nodes], at=cubic.time)
    step_before, step_after = np.diff(t[nodes], axis=0)
    even = np.maximum(step_before / step_after, step_after / step_before) < _UNEVEN
    height = np.where(even, quintic, cubic.height)
    return _Crests(time=cubic.time, height=np.maximum(height, u[tops]))


def _crests_of_cubics(t: Numbers, u: Numbers, slope: Numbers, *, begin: Indices) -> _Crests:
    """The maximum of Hermite's cubic over each step from `begin`. The cubic is written in the share of its step."""
    end = begin + 1
    step = t[end] - t[begin]
    rise = u[end] - u[begin]
    linear = step * slope[begin]
    last_slope = step * slope[end]
    quadratic = 3 * rise - 2 * linear - last_slope
    cubic = linear + last_slope - 2 * rise
    with np.errstate(all="ignore"):
        # The root at which the cubic's derivative falls, in the form that survives a cubic term of zero.
        root = linear / (np.sqrt(quadratic**2 - 3 * linear * cubic) - quadratic)
        share = np.clip(np.nan_to_num(root), 0, 1)
    return _Crests(
        time=t[begin] + share * step,
        height=u[begin] + share * (linear + share * (quadratic + share * cubic)),
    )


def _quintic(t: AtNodes, u: AtNodes, slope: AtNodes, *, at: Numbers) -> Numbers:
    """Hermite's polynomial through three values and slopes, from the squares of Lagrange's polynomials."""
    value = np.zeros_like(at)
    for node in range(len(t)):
        others = np.delete(t, node, axis=0)
        gaps = t[node] - others
        weight = ((at - others) / gaps).prod(axis=0) ** 2
        weight_slope = (2 / gaps).sum(axis=0)  # at its own node
        value += weight * (u[node] + (at - t[node]) * (slope[node] - weight_slope * u[node]))
    return value


def _distinct_heights(signal: Signal, heights: Numbers) -> Numbers:
    """From coordinates, the distinct values, highest first; the signal's level if it does not change."""
    if _is_level(signal):
        heights = signal.u[:1]
    if (low := signal.turn_begins) is not None:
        heights = low + (heights - low) % (2 * np.pi)
    heights = np.sort(heights)[::-1]
    drop = -np.diff(heights, prepend=np.inf)
    apart = drop > _DISTINCT * signal.error
    return decode(heights[apart], np.asarray(signal.logged))
