"""Labelling states that must first be taken past resets at given times, or to the end of a forcing.

That *prelude* is followed as it is written (`following`), and under periodic forcing on to the next whole period.
The search begins where it ends, on the system that lasts.
"""

import numpy as np

from basinscope.analysis.arrays import Integers, Mask, Numbers, States, Thetas
from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.search import Labels
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code, Reason, has_fate
from basinscope.analysis.delays.histories import ORDERS, at_order
from basinscope.analysis.delays.unfolding import unfolded
from basinscope.analysis.integration.jumps import reset_values
from basinscope.analysis.orbits.recording import Status
from basinscope.analysis.orbits.runs import Stretches
from basinscope.analysis.rows import take
from basinscope.analysis.structure.forcing import changes_between, forcing_periods
from basinscope.analysis.tipping.following import followed
from basinscope.models import entries
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.system import System, free_system_of, has_prelude, system_of

_AN_INSTANT = 1e-12
_LONG_AFTER = 1e3  # times the end: so far a forcing is checked to be over
_KEPT = 1e-5  # the share by which a total may drift in a prelude
_ENDED_EARLY = {
    Status.DIVERGED: (Code.DIVERGED, Reason.NONE),
    Status.OUT_OF_STEPS: (Code.UNRESOLVED, Reason.STILL_MOVING),
    Status.NOT_FINITE: (Code.FAILED, Reason.NOT_FINITE),
    Status.STEP_TOO_SMALL: (Code.FAILED, Reason.STEP_TOO_SMALL),
    Status.NEGATIVE_POPULATION: (Code.FAILED, Reason.NEGATIVE_POPULATION),
    Status.ENDLESS_RESETS: (Code.UNRESOLVED, Reason.ENDLESS_RESETS),
}


def label_from(
    engine: Engine,
    model: Model,
    thetas: Thetas,
    point: Integers,
    states: States,
    known: Attractors | None = None,
    *,
    since: Numbers | None = None,
) -> Labels:
    """As `engine.label`, for states at t = 0, or each at its time `since`."""
    if not has_prelude(model) and (since is None or not engine.system.uses_time):
        return engine.label(thetas, point, states, known)
    since = np.zeros(len(point)) if since is None else since
    periods = forcing_periods(_flow(model, as_written=False), thetas)[point]
    if not has_prelude(model):
        since = np.where(np.isfinite(periods), since % periods, 0.0)
    until = np.maximum(prelude_ends(model, thetas)[point], since)
    is_forced = np.isfinite(periods)
    until[is_forced] = np.ceil(until[is_forced] / periods[is_forced]) * periods[is_forced]

    rows = np.flatnonzero((until > since) & np.isfinite(states).all(axis=1))
    stretches = take(Stretches(point=point, start=states, since=since, until=until), rows)
    ends = followed(model, engine.settings, thetas, stretches)
    _refuse_changed_totals(model, thetas[stretches.point], before=stretches.start, after=ends.state)
    system = engine.system
    states = at_order(system, states, ORDERS[-1]) if system.delays else states.copy()
    states[rows] = np.where(ends.status[:, None] == Status.COMPLETE, ends.state, np.nan)
    states[:, : system.n] = system.wrap(states[:, : system.n])

    labels = engine.label(thetas, point, states, known)
    for ending, (code, reason) in _ENDED_EARLY.items():
        labels.basin[rows[ends.status == ending]] = code
        labels.reason[rows[ends.status == ending]] = reason
    doubtful = rows[~ends.is_confirmed & _have_a_rival(labels, point, len(thetas))[rows]]
    labels.basin[doubtful] = Code.UNRESOLVED
    labels.reason[doubtful] = Reason.PRELUDE_UNRESOLVED
    return labels


def _have_a_rival(labels: Labels, point: Integers, points: int) -> Mask:
    """The starts that have a fate, at a point where another is known. Elsewhere their way matters little."""
    table = labels.attractors
    diverges = labels.basin == Code.DIVERGED
    fates = np.bincount(table.point[~table.face_only], minlength=points) + (np.bincount(point, diverges, points) > 0)
    return (fates[point] > 1) & has_fate(labels.basin)


def check_forcing(model: Model, thetas: Thetas) -> None:
    """Refuse now a field whose dependence on time would be refused later."""
    prelude_ends(model, thetas)
    forcing_periods(_flow(model, as_written=False), thetas)


def prelude_ends(model: Model, thetas: Thetas) -> Numbers:
    """For each point, a time at which all that ends is over. It is 0 where nothing happens."""
    system = _flow(model, as_written=True)
    ends = np.zeros(len(thetas))
    if model._end is not None:
        ends = _forcing_ends(model, system, thetas)
    if any(jump.ends for jump in system.resets):
        last = reset_values(system, thetas, np.broadcast_to(system.centre, (len(thetas), system.n))).last_time
        ends = np.maximum(ends, np.maximum(last, _AN_INSTANT))
    return np.ceil(ends) if system.discrete else ends


def _forcing_ends(model: Model, system: System, thetas: Thetas) -> Numbers:
    ends = model._final_times(thetas)
    goes_on = np.isnan(ends)
    if not goes_on.any() and model._imposed_end is None:
        goes_on = changes_between(system, thetas, since=ends, until=_LONG_AFTER * (1 + ends))
    if goes_on.any():
        named = model._named(thetas[goes_on][0])
        values = [f"{name} = {entries.in_words(value, 6)}" for name, value in named.items()]
        raise InputError(
            f"The forcing has no end at {', '.join(values[:12])}. Leave such values out, or set forcing_end to a "
            "formula that is finite and not negative there."
        )
    if system.resets:
        return ends
    return np.where(changes_between(system, thetas, since=0 * ends, until=ends), ends, 0.0)


def _flow(model: Model, *, as_written: bool) -> System:
    """A system that has the model's dependence on time."""
    if model._delays:
        return system_of(unfolded(model, ORDERS[0], as_written=as_written))
    return free_system_of(model) if as_written else system_of(model)


def _refuse_changed_totals(model: Model, thetas: Thetas, *, before: States, after: States) -> None:
    """A brief pulse can escape the search for conserved totals, and holding them would undo it."""
    totals = system_of(model).totals
    if totals is None or not len(thetas):
        return
    is_followed = np.isfinite(after).all(axis=1, keepdims=True)
    changed = totals.met(thetas, before, _KEPT / 10) & ~totals.met(thetas, after, _KEPT) & is_followed
    for law in np.flatnonzero(changed.any(axis=0)):
        raise InputError(
            f"The forcing changes {list(model.totals.values())[law]}, so that total cannot be held. "
            "Load the model with totals=False (--no-totals)."
        )
