"""Closing a nearly periodic path into a cycle, at fixed parameters. The cycle may be as unstable as it likes.

1. The path's steps suggest a mesh, and the gap between its ends is spread over the lap.
2. The collocation of `periodic` corrects that guess, with no parameter free. Under forcing, the clock keeps the period
   a whole number of forcing periods.
3. The mesh is adapted and then halved, so that the orbit is accurate between the points of the mesh too.

Where the field jumps, as under a square wave, no polynomial fits the orbit, and the Jacobian misses what the jump does
to an offset. Each interval is then crossed by the integrator instead. The unknowns and Newton's method stay the same,
but the multiplier comes from differences and has only about five digits.

A path that is near no cycle gives none, or one that has shrunk to an equilibrium.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator

from basinscope.analysis.arrays import StateMask, States, Theta
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.orbits.tracing import trace
from basinscope.analysis.periodic import mesh
from basinscope.analysis.periodic.collocation import Causes, Condensed
from basinscope.analysis.periodic.correction import Corrector, Cycle
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.floquet import product_logs
from basinscope.analysis.periodic.orbit import DEGREE, OUTLINE_POINTS, RADAU, Orbit, evenly_among
from basinscope.analysis.periodic.shapes import Coordinates, PerInterval, Times
from basinscope.models.system import System

_MOST_FIRST_INTERVALS = 500  # a stiff path has far more steps than its shape needs

# A conserved total gives a multiplier 1, and leaves a direction open. Shifting the growth of a lap keeps errors from
# driving Newton's method along it, and slows the method only beside a multiplier that is within the shift of 1.
_ROUGH_SHIFT = -1e-2  # for the errors of the guess
_FINE_SHIFT = -1e-4  # for those of the mesh

# Fields that jump.
_HALVINGS = 40  # of a step of the path: a smooth field then changes by mere rounding
_JUMP = 1e-6  # of a coordinate's largest rate
_TRACED_INTERVALS = 16  # a cycle that magnifies errors 1e16 times does so only tenfold in each
_OFF_THE_JUMPS = 0.382  # of an interval: where their mesh starts, since forcing tends to jump at round phases
_RTOL = 1e-10
_NUDGE = 1e-5  # in the coordinates: central differences over this are good to about five digits

_NO_SHARES = np.empty(0)


class ClosedPath(NamedTuple):
    period: float
    growth: float  # the logarithm of the largest multiplier among the states that are present, or else about zero
    at: Callable[[Times], States]  # at times from where the path began. Angles are not wrapped
    outline_times: Times  # over one period, close enough together for their states to be joined by straight lines


def close(
    system: System, theta: Theta, *, times: Times, states: States, present: StateMask, forcing: float
) -> ClosedPath | None:
    """The cycle of the `present` states beside one lap of a path, or None.

    `times` run from 0, and `states` have their angles unwrapped. `forcing` is its period, or infinite without.
    """
    if not present.any():
        return None
    family = Family(system=system, theta=theta, free=(), low=_NO_SHARES, high=_NO_SHARES)
    field = CycleField(family, forced=bool(np.isfinite(forcing)), present=present)
    lap = field.encode(states)
    if field.forced:
        lap[:, -1] = times / forcing
    guess = _guess(field, times, lap)
    return _close_across_jumps(field, guess, forcing) if _jumps(field, lap) else _close_smooth(field, guess)


def _guess(field: CycleField, times: Times, lap: Coordinates) -> Orbit:
    gained = lap[-1] - lap[0]
    turns = np.round(gained) * field.angle
    closed = lap - np.outer(times / times[-1], gained - turns)
    path = PchipInterpolator(times, closed)  # unlike a spline, it does not ring where a bisection has moved the path
    intervals = int(np.clip(len(times) // mesh.SOLVER_STEPS, mesh.FEWEST, _MOST_FIRST_INTERVALS))
    return Orbit.through(path, mesh=evenly_among(times, intervals), shares=_NO_SHARES, turns=turns)


def _corrected(corrector: Corrector, guess: Orbit) -> Cycle | None:
    return corrector.correct(guess, normals=np.empty((0, len(guess.unknowns))))


def _time_of_start(field: CycleField, orbit: Orbit, unforced: float) -> float:
    """The path's time at an orbit's start. A correction moves the start a little, which matters only to a clock."""
    if not field.forced:
        return unforced
    clock = orbit.pieces[0, 0, -1]
    return float(clock * orbit.period / orbit.turns[-1])


def _close_smooth(field: CycleField, guess: Orbit) -> ClosedPath | None:
    rough = _corrected(Corrector(field, shift=_ROUGH_SHIFT), guess)
    corrector = Corrector(field, shift=_FINE_SHIFT)
    cycle = corrector.adapt(_corrected(corrector, rough.orbit if rough else guess))
    if cycle is None:
        return None
    cycle = corrector.sharpen(cycle) or cycle
    orbit = cycle.orbit
    start = _time_of_start(field, orbit, unforced=0.0)
    return ClosedPath(
        period=orbit.period,
        growth=float(cycle.spectrum.own.real.max(initial=0.0)),
        at=lambda times: field.decode(orbit.at(times - start)),
        outline_times=evenly_among(orbit.mesh, OUTLINE_POINTS * orbit.intervals),
    )


# Fields that jump.


def _jumps(field: CycleField, lap: Coordinates) -> bool:
    """Whether the field jumps along a path. Each step is bisected towards the larger change in the rates."""
    largest = np.abs(field.at(lap, _NO_SHARES).rates).max(axis=0)
    unit = np.maximum(largest, _JUMP * largest.max())  # the rate of a state at rest is rounding

    def change(a: Coordinates, b: Coordinates) -> Float[np.ndarray, "steps 1"]:
        at_a, at_b = field.at(np.stack([a, b]), _NO_SHARES).rates
        return (np.abs(at_b - at_a) / unit).max(axis=1, keepdims=True)

    before = lap[:-1]
    after = lap[1:]
    for _ in range(_HALVINGS):
        middle = (before + after) / 2
        in_first_half = change(before, middle) > change(middle, after)
        before = np.where(in_first_half, before, middle)
        after = np.where(in_first_half, middle, after)
    return bool((change(before, after) > _JUMP).any())


class _TracingCorrector(Corrector):
    """Has the integrator say where each interval's nodes should be, and how they answer its start."""

    def __init__(self, field: CycleField, forcing: float) -> None:
        super().__init__(field, shift=_FINE_SHIFT)
        self._forcing = forcing

    def condensed(self, orbit: Orbit) -> Condensed:
        n = self.field.n
        nudges = _NUDGE * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
        starts = (orbit.pieces[:, :1] + nudges).reshape(-1, n)
        nodes = self._nodes(starts, np.repeat(orbit.durations, len(nudges)))
        plain, ahead, behind = np.split(nodes.reshape(orbit.intervals, -1, DEGREE, n), [1, 1 + n], axis=1)
        at = self.field.at(plain[:, 0], _NO_SHARES)

        causes = Causes.of(n, free=0)
        response = np.empty((orbit.intervals, DEGREE, n, causes.residual + 1))
        response[..., causes.start] = np.moveaxis(ahead - behind, 1, -1) / (2 * _NUDGE)
        response[..., causes.log_duration] = at.rates * np.outer(orbit.durations, RADAU)[..., None]
        response[..., causes.residual] = plain[:, 0] - orbit.nodes
        return Condensed(orbit=orbit, field=at, response=response.swapaxes(1, 2), causes=causes)

    def flows(self, starts: Coordinates, durations: PerInterval) -> list[Callable[[Times], States]]:
        """For each start, the states at times since then."""
        family = self.field.family
        since = starts[:, -1] * self._forcing if self.field.forced else np.zeros(len(starts))
        until = since + durations
        traced = list(trace(family.system, family.theta, self.field.decode(starts), until, since=since, rtol=_RTOL))
        if any(one.t[-1] < end for one, end in zip(traced, until)):
            raise np.linalg.LinAlgError("An interval cannot be crossed.")

        def flow(i: int) -> Callable[[Times], States]:
            return lambda times: traced[i].at(since[i] + times)

        return [flow(i) for i in range(len(starts))]

    def _nodes(self, starts: Coordinates, durations: PerInterval) -> Float[np.ndarray, "starts degree n"]:
        times = np.outer(durations, RADAU)
        states = [flow(own) for flow, own in zip(self.flows(starts, durations), times)]
        nodes = self.field.encode(np.array(states))
        if self.field.forced:
            nodes[..., -1] = starts[:, -1:] + times / self._forcing
        return nodes


def _close_across_jumps(field: CycleField, guess: Orbit, forcing: float) -> ClosedPath | None:
    delay = _OFF_THE_JUMPS * guess.period / _TRACED_INTERVALS
    even = np.linspace(0, guess.period, _TRACED_INTERVALS + 1)
    delayed = Orbit.through(lambda times: guess.at(times + delay), mesh=even, shares=_NO_SHARES, turns=guess.turns)
    corrector = _TracingCorrector(field, forcing)
    cycle = _corrected(corrector, delayed)
    if cycle is None:
        return None
    orbit = cycle.orbit
    try:
        transfers = corrector.condensed(orbit).transfers
        flows = corrector.flows(orbit.pieces[:, 0], orbit.durations)
    except np.linalg.LinAlgError:
        return None
    start = _time_of_start(field, orbit, unforced=delay)

    def at(times: Times) -> States:
        within = (times - start) % orbit.period
        interval = np.searchsorted(orbit.mesh[1:-1], within, side="right")
        states = np.empty((len(times), len(field.present)))
        for i in np.unique(interval):
            states[interval == i] = flows[i](within[interval == i] - orbit.mesh[i])
        return states

    return ClosedPath(
        period=orbit.period,
        growth=float(product_logs(transfers)[0].real),  # not the cycle's spectrum, which rests on the Jacobian
        at=at,
        outline_times=evenly_among(orbit.mesh, 2 * OUTLINE_POINTS * orbit.intervals),
    )
