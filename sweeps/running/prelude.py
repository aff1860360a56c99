"""Labelling a sweep's starts, which must first be taken past any resets at given times.

That *prelude* is followed as `simulate` would, to the last such time, or under forcing to the next whole period. The
search begins where it ends, on the system that lasts.
"""

import dataclasses

import numpy as np

from basinscope.analysis.arrays import States, Thetas
from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.search import Labels
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.delays.histories import with_history
from basinscope.analysis.integration.jumps import reset_values
from basinscope.analysis.orbits.recording import Status
from basinscope.analysis.orbits.runs import runs_of
from basinscope.analysis.rows import repeated
from basinscope.analysis.structure.forcing import forcing_periods
from basinscope.models.system import free_system_of
from basinscope.sweeps.planning.plan import Plan

_TIGHTER = 1e-4  # times the sweep's tolerances, since no check repeats a prelude
_TIGHTEST = 1e-12
_ENDED_EARLY = {
    Status.DIVERGED: (Code.DIVERGED, Reason.NONE),
    Status.OUT_OF_STEPS: (Code.UNRESOLVED, Reason.STILL_MOVING),
    Status.NOT_FINITE: (Code.FAILED, Reason.NOT_FINITE),
    Status.STEP_TOO_SMALL: (Code.FAILED, Reason.STEP_TOO_SMALL),
    Status.NEGATIVE_POPULATION: (Code.FAILED, Reason.NEGATIVE_POPULATION),
    Status.ENDLESS_RESETS: (Code.UNRESOLVED, Reason.ENDLESS_RESETS),
}


def label_starts(engine: Engine, plan: Plan, thetas: Thetas, starts: States, known: Attractors | None = None) -> Labels:
    """Each of some starts of a plan, at each of some of its points."""
    point = repeated(len(thetas), times=len(starts))
    states = plan.starts.placed(starts, thetas)
    if plan.history is not None:
        states = with_history(plan.model, plan.history, thetas[point], states)
    as_written = free_system_of(plan.model)
    if not any(jump.ends for jump in as_written.resets):
        return engine.label(thetas, point, states, known)

    last = reset_values(as_written, thetas, np.broadcast_to(as_written.centre, (len(thetas), as_written.n))).last_time
    periods = forcing_periods(engine.system, thetas)
    ends = np.full(len(thetas), max(last.max(), _TIGHTEST))  # going on for longer does no harm
    is_forced = np.isfinite(periods)
    ends[is_forced] = np.ceil(ends[is_forced] / periods[is_forced]) * periods[is_forced]

    settings = plan.settings
    rtol = max(_TIGHTER * settings.rtol, _TIGHTEST)
    atol = max(_TIGHTER * settings.atol, _TIGHTEST)
    settings = dataclasses.replace(settings, rtol=rtol, atol=atol)
    status = np.zeros(len(point), int)
    for end in np.unique(ends):
        rows = np.flatnonzero(ends[point] == end)
        runs = runs_of(as_written, settings, thetas[point[rows]], states[rows], np.array([end]))
        states[rows] = np.where(runs.status[:, None] == Status.COMPLETE, runs.states[:, 0], np.nan)
        status[rows] = runs.status

    labels = engine.label(thetas, point, engine.system.wrap(states), known)
    for ending, (code, reason) in _ENDED_EARLY.items():
        labels.basin[status == ending] = code
        labels.reason[status == ending] = reason
    return labels
