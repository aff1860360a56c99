"""Orbits with every step kept, each under its own parameters and for its own time.

The solver's steps crowd where an orbit turns sharply, so a cubic between them shows spikes that evenly spaced times
would pass over. An orbit that uses up the explicit solver's steps is stiff, and is followed again with an implicit one.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.interpolate import CubicHermiteSpline

from basinscope.analysis.arrays import (
    Floats,
    Mask,
    Numbers,
    SampleNumbers,
    State,
    StateMask,
    States,
    Theta,
    Thetas,
    Vectors,
)
from basinscope.analysis.integration.steppers import NEGLIGIBLE
from basinscope.analysis.orbits.recording import ROWS, Limits, Recorder, Recording, Status
from basinscope.analysis.rows import concatenate, take
from basinscope.analysis.structure.forcing import Forcing, forcing_of
from basinscope.models.system import System

RTOL = 1e-9  # as tight as the check that a cycle closes
_MOST_STEPS = {"tsit5": 2**17, "kvaerno5": 2**15}
_SMALL = 1e-3  # of the box: the error of a state that is nearer to zero than this is judged absolutely
_VAST = 1e12  # in boxes: an orbit that gets so far has run away
_BETWEEN_LOOKS = 4 / 3  # the factor on the steps, since asking whether an orbit is long enough costs as much as it has


class Trajectory(NamedTuple):
    """An orbit at the ends of its steps, in the coordinates that it was followed in."""

    theta: Theta
    t: Numbers
    u: States
    slope: States  # du/dt
    logged: StateMask  # which coordinates are logarithms
    error: State  # the most that one step was allowed to err in each coordinate

    @property
    def states(self) -> States:
        return decode(self.u, self.logged)

    def at(self, times: Floats | float) -> Vectors:
        """The states at any times within the orbit's span."""
        return self.interpolant()(times)

    def interpolant(self) -> Callable[[Floats | float], Vectors]:
        """`at`, for many calls."""
        if len(self.t) == 1:
            return lambda times: np.broadcast_to(self.states[0], (*np.shape(times), len(self.logged)))
        spline = CubicHermiteSpline(self.t, self.u, self.slope)
        return lambda times: decode(spline(times), self.logged)

    def smooth(self, parts: int = 4) -> States:
        """The states with each step cut into `parts`, for a line without corners."""
        places = np.arange((len(self.t) - 1) * parts + 1) / parts
        return self.at(np.interp(places, np.arange(len(self.t)), self.t))


class _Requests(NamedTuple):
    theta: Thetas
    start: States
    since: Numbers
    until: Numbers
    forcing: Forcing

    def stops_after(self, time: Numbers) -> SampleNumbers:
        """The next `ROWS` times on which each orbit must end a step. None is later than its last."""
        periods, stops = self.forcing
        upcoming = np.repeat(self.until[:, None], ROWS, axis=1)
        for row in np.flatnonzero(np.isfinite(stops).any(axis=1)):
            own = stops[row, np.isfinite(stops[row])]
            laps = np.floor(time[row] / periods[row]) + np.arange(ROWS // len(own) + 2)
            times = (periods[row] * laps[:, None] + own).ravel()
            upcoming[row] = np.minimum(times[times > time[row]][:ROWS], self.until[row])
        return upcoming


def decode(u: Floats, logged: Bool[np.ndarray, "..."]) -> Floats:
    return np.where(logged, np.exp(np.clip(u, -700, 700)), u)


def trace(
    system: System,
    thetas: Thetas | Theta,
    starts: States,
    until: Numbers | float = np.inf,
    *,
    since: Numbers | float = 0.0,
    enough: Callable[[Trajectory], bool] | None = None,
    rtol: float = RTOL,
    backward: bool = False,
) -> Iterator[Trajectory]:
    """Yield each start's orbit from the time `since` to `until`, or until it is long `enough`.

    Any forcing must be periodic. An orbit that runs away, or that no solver can follow, ends early.
    """
    count = len(starts)
    thetas = np.broadcast_to(thetas, (count, len(system.theta)))
    points, point = np.unique(thetas, axis=0, return_inverse=True)
    requests = _Requests(
        theta=thetas,
        start=starts,
        since=np.broadcast_to(since, count),
        until=np.broadcast_to(until, count).astype(float),
        forcing=take(forcing_of(system, points), point.ravel()),
    )

    def follow(solver: str, part: _Requests) -> tuple[list[Trajectory], Mask]:
        limits = Limits(
            rtol=rtol,
            atol=_SMALL * rtol,
            max_steps=_MOST_STEPS[solver],
            vast=_VAST * system.width,
            direction=-1.0 if backward else 1.0,
        )
        return _follow(system, solver, part, limits, enough)

    explicit_lanes = _lanes(system, "tsit5")
    implicit_lanes = _lanes(system, "kvaerno5")
    for first in range(0, count, explicit_lanes):
        part = take(requests, slice(first, first + explicit_lanes))
        orbits, out_of_steps = follow("tsit5", part)
        stiff = np.flatnonzero(out_of_steps)
        for begin in range(0, len(stiff), implicit_lanes):
            rows = stiff[begin : begin + implicit_lanes]
            again, _ = follow("kvaerno5", take(part, rows))
            for row, orbit in zip(rows, again):
                if orbit.t[-1] > orbits[row].t[-1]:
                    orbits[row] = orbit
        yield from orbits


def _lanes(system: System, solver: str) -> int:
    """Fewer where a step costs more, since a single orbit pays for them all."""
    if solver != "tsit5" or system.n > 32:
        return 4
    return 16 if system.n > 4 else 32


def _follow(
    system: System, solver: str, requests: _Requests, limits: Limits, enough: Callable[[Trajectory], bool] | None
) -> tuple[list[Trajectory], Mask]:
    """The orbits of one recorder, and which of them used up its steps."""
    count = len(requests.start)
    recorder = Recorder(
        system,
        requests.theta,
        requests.start,
        solver=solver,
        lanes=_lanes(system, solver),
        limits=limits,
        since=requests.since,
    )
    pieces: list[list[Recording]] = [[] for _ in range(count)]

    def trajectory(row: int) -> Trajectory:
        whole = concatenate(pieces[row])
        pieces[row] = [whole]
        logged = recorder.logged[row]
        absolute = np.where(system.population, NEGLIGIBLE, limits.atol) * system.width
        error = np.where(logged | system.angle, limits.rtol, absolute + limits.rtol * np.abs(whole.u).max(axis=0))
        return Trajectory(
            theta=requests.theta[row], t=whole.t, u=whole.u, slope=whole.slope, logged=logged, error=error
        )

    wanted = np.ones(count, bool)  # neither at its last time nor long enough
    going = wanted
    next_look = float(ROWS)
    for steps in range(ROWS, limits.max_steps + 1, ROWS):
        recording = recorder.step_by_step(requests.stops_after(recorder.time))
        is_new = np.diff(np.maximum.accumulate(recording.t, axis=1), axis=1, prepend=-np.inf) > 0
        is_new[:, 0] = steps == ROWS  # each recording begins with the last row of the one before
        for row in np.flatnonzero(going).tolist():
            pieces[row].append(take(take(recording, row), is_new[row]))

        wanted = wanted & (recorder.time < requests.until)
        if enough is not None and steps >= next_look:
            next_look = _BETWEEN_LOOKS * steps
            for row in np.flatnonzero(wanted & going).tolist():
                wanted[row] = not enough(trajectory(row))
        going = wanted & (recorder.status == Status.COMPLETE)
        if not going.any():
            break
    return [trajectory(row) for row in range(count)], wanted & (recorder.status == Status.OUT_OF_STEPS)
