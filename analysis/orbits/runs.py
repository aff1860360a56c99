"""Many starts of any kind of system, followed as it is written, and recorded at given times."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Integers, Numbers, SampleNumbers, Samples, States, Thetas
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.integration import helping
from basinscope.analysis.integration.chart import VAST
from basinscope.analysis.orbits.iterating import MapRecorder
from basinscope.analysis.orbits.recording import ROWS, Limits, Recorder, Status
from basinscope.analysis.rows import put, take
from basinscope.analysis.structure.forcing import stops_up_to
from basinscope.models.system import System

_LANES = 16
_WIDE = 128
# Each solver with a share of the steps. Brief tries come first, so that stiffness does not cost all of them.
_TRIES = (("tsit5", 0.1), ("kvaerno5", 0.01), ("tsit5", 1.0), ("kvaerno5", 1.0))
_UNCHANGED = 1e-9


class Runs(NamedTuple):
    """A row for each trajectory."""

    states: Samples
    status: Integers
    reached: Numbers  # its last time


class Stretches(NamedTuple):
    """Orbits that are each to be followed from one time to another."""

    point: Integers
    start: States
    since: Numbers
    until: Numbers


def runs_of(system: System, settings: Settings, thetas: Thetas, starts: States, times: Numbers) -> Runs:
    """Each start has its own row of `thetas`."""
    points, point = np.unique(thetas, axis=0, return_inverse=True)
    count = len(starts)
    stretches = Stretches(point=point.ravel(), start=starts, since=np.zeros(count), until=np.full(count, times[-1]))
    each_times = np.broadcast_to(times, (count, len(times)))
    runs = _by_any_solver(system, settings, points, stretches, each_times, lanes=1 if count == 1 else _LANES)
    if times[0] == 0:  # exactly, and not through their logarithms, unless a reset has acted at once
        was_reset = np.abs(runs.states[:, 0] - starts) > _UNCHANGED * (np.abs(starts) + system.width)
        runs.states[:, 0] = np.where(was_reset, runs.states[:, 0], starts)
    return runs


def runs_along(
    system: System, settings: Settings, thetas: Thetas, stretches: Stretches, *, looks: int, nudge: float = 0.0
) -> Runs:
    """At so many even times of each stretch, the last at its end. A map's must begin at time 0."""
    times = np.linspace(stretches.since, stretches.until, looks + 1, axis=1)[:, 1:]
    return _by_any_solver(system, settings, thetas, stretches, times, lanes=_WIDE, nudge=nudge)


def _by_any_solver(
    system: System,
    settings: Settings,
    thetas: Thetas,
    stretches: Stretches,
    times: SampleNumbers,
    *,
    lanes: int,
    nudge: float = 0.0,
) -> Runs:
    """If the solver is left open, an orbit that uses up its steps gets the next of `_TRIES`."""
    count = len(times)
    runs = Runs(
        states=np.empty((*times.shape, system.n)),
        status=np.full(count, Status.OUT_OF_STEPS.value),
        reached=np.full(count, -np.inf),
    )
    is_open = settings.solver == "auto" and not system.discrete
    for solver, share in _TRIES if is_open else [(settings.solver, 1.0)]:
        rows = np.flatnonzero(runs.status == Status.OUT_OF_STEPS)
        if not len(rows):
            break
        own = dataclasses.replace(settings, solver=solver, max_steps=math.ceil(share * settings.max_steps))
        again = _follow(system, own, thetas, take(stretches, rows), times[rows], lanes=lanes, nudge=nudge)
        is_better = (again.reached > runs.reached[rows]) | (again.status == Status.DIVERGED)
        put(runs, rows[is_better], take(again, is_better))
    return runs


def _follow(
    system: System,
    settings: Settings,
    thetas: Thetas,
    stretches: Stretches,
    times: SampleNumbers,
    *,
    lanes: int,
    nudge: float,
) -> Runs:
    limits = Limits(
        rtol=settings.rtol, atol=settings.atol, max_steps=settings.max_steps, vast=np.full(system.n, VAST), nudge=nudge
    )
    last = np.zeros(len(thetas))
    np.maximum.at(last, stretches.point, stretches.until)
    stops = stops_up_to(system, thetas, last)

    def in_lanes(part: slice) -> Runs:
        own = take(stretches, part)
        recorder: Recorder | MapRecorder
        if system.discrete:
            recorder = MapRecorder(system, thetas[own.point], own.start, lanes=lanes, limits=limits)
        else:
            recorder = Recorder(
                system,
                thetas[own.point],
                own.start,
                solver=settings.solver,
                lanes=lanes,
                limits=limits,
                since=own.since,
                are_starts=True,
            )
        states = _recorded(recorder, times[part], np.minimum(stops[own.point], own.until[:, None]), n=system.n)
        return Runs(states=states, status=recorder.status, reached=recorder.time)

    return helping.in_parts(in_lanes, rows=len(times), at_once=lanes)


def _recorded(recorder: Recorder | MapRecorder, times: SampleNumbers, stops: SampleNumbers, *, n: int) -> Samples:
    """The states at the `times`. Each orbit also lands on its `stops`, lest it leap over a pulse."""
    both = np.hstack([times, stops])
    order = np.argsort(both, axis=1, kind="stable")
    recorded = np.empty((*times.shape, n))
    for begin in range(0, both.shape[1], ROWS):
        columns = order[:, begin : begin + ROWS]
        states = recorder.at_times(np.take_along_axis(both, columns, axis=1))
        orbit, row = np.nonzero(columns < times.shape[1])
        recorded[orbit, columns[orbit, row]] = states[orbit, row]
    return recorded
