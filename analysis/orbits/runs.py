"""Many starts of any kind of system, followed from t = 0 as it is written, and recorded at given times."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Integers, Numbers, SampleNumbers, Samples, States, Thetas
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.orbits.iterating import MapRecorder
from basinscope.analysis.orbits.recording import ROWS, Limits, Recorder, Status
from basinscope.analysis.rows import put, take
from basinscope.analysis.structure.forcing import stops_up_to
from basinscope.models.system import System

_LANES = 16
_UNCHANGED = 1e-9
_VAST = 1e100  # the size at which a state has diverged


class Runs(NamedTuple):
    """A row for each trajectory."""

    states: Samples
    status: Integers
    reached: Numbers  # its last time


def runs_of(system: System, settings: Settings, thetas: Thetas, starts: States, times: Numbers) -> Runs:
    """If the solver is left open, an orbit that uses up the explicit one's steps is tried with an implicit one."""
    is_open = settings.solver == "auto"
    runs = _follow(system, "tsit5" if is_open else settings.solver, settings, thetas, starts, times)
    stiff = np.flatnonzero(runs.status == Status.OUT_OF_STEPS)
    if is_open and len(stiff) and not system.discrete:
        again = _follow(system, "kvaerno5", settings, thetas[stiff], starts[stiff], times)
        further = again.reached > runs.reached[stiff]
        put(runs, stiff[further], take(again, further))
    return runs


def _follow(system: System, solver: str, settings: Settings, thetas: Thetas, starts: States, times: Numbers) -> Runs:
    count = len(starts)
    lanes = 1 if count == 1 else _LANES
    limits = Limits(rtol=settings.rtol, atol=settings.atol, max_steps=settings.max_steps, vast=np.full(system.n, _VAST))
    runs = Runs(states=np.empty((count, len(times), system.n)), status=np.empty(count, int), reached=np.empty(count))
    for first in range(0, count, lanes):
        part = slice(first, first + lanes)
        recorder: Recorder | MapRecorder
        if system.discrete:
            recorder = MapRecorder(system, thetas[part], starts[part], lanes=lanes, limits=limits)
        else:
            recorder = Recorder(
                system, thetas[part], starts[part], solver=solver, lanes=lanes, limits=limits, are_starts=True
            )
        points, point = np.unique(thetas[part], axis=0, return_inverse=True)
        stops = stops_up_to(system, points, times[-1])[point.ravel()]
        _record(recorder, times, np.minimum(stops, times[-1]), out=runs.states[part])
        runs.status[part] = recorder.status
        runs.reached[part] = recorder.time
    if times[0] == 0:  # exactly, and not through their logarithms, unless a reset has acted at once
        was_reset = np.abs(runs.states[:, 0] - starts) > _UNCHANGED * (np.abs(starts) + system.width)
        runs.states[:, 0] = np.where(was_reset, runs.states[:, 0], starts)
    return runs


def _record(recorder: Recorder | MapRecorder, times: Numbers, stops: SampleNumbers, *, out: Samples) -> None:
    """Write the states at the `times` into `out`. Each orbit also lands on its `stops`, lest it leap over a pulse."""
    both = np.hstack([np.broadcast_to(times, (len(stops), len(times))), stops])
    order = np.argsort(both, axis=1, kind="stable")
    for begin in range(0, both.shape[1], ROWS):
        columns = order[:, begin : begin + ROWS]
        states = recorder.at_times(np.take_along_axis(both, columns, axis=1))
        orbit, row = np.nonzero(columns < len(times))
        out[orbit, columns[orbit, row]] = states[orbit, row]
