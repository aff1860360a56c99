"""Trajectories of a model with delays, at rising orders until two in a row agree."""

import warnings

import numpy as np

from basinscope.analysis.arrays import Mask, Numbers, States, Thetas
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.delays.histories import ORDERS, at_order, coefficient_count, orders_of
from basinscope.analysis.delays.linear import refuse_bad_delays
from basinscope.analysis.delays.unfolding import unfolded
from basinscope.analysis.orbits.runs import Runs, Stretches, runs_along, runs_of
from basinscope.analysis.rows import put, take
from basinscope.models.model import Model
from basinscope.models.system import system_of

_SAME = 1e-4  # box sides. The kink between a history and its future keeps the first few delays from doing much better
_VISIBLE = 1e-2
_AT_ONCE = 2**24  # values of a flow's states


def delayed_runs(model: Model, settings: Settings, thetas: Thetas, starts: States, times: Numbers) -> Runs:
    """From bare or whole states, in the model's own. It warns of trajectories that no order settles."""
    system = system_of(model)
    refuse_bad_delays(system, thetas)
    count = len(starts)
    runs = Runs(
        states=np.full((count, len(times), system.n), np.inf), status=np.zeros(count, int), reached=np.zeros(count)
    )
    gap = np.zeros((count, len(times)))
    rows = np.arange(count)
    for order in orders_of(system)[1:]:
        flow = system_of(unfolded(model, order, as_written=True))
        parts = min(1 + len(rows) * len(times) * flow.n // _AT_ONCE, len(rows))
        for part in np.array_split(rows, parts):
            found = runs_of(flow, settings, thetas[part], at_order(system, starts[part], order), times)
            states = found.states[:, :, : system.n]
            change = np.abs(states - runs.states[part]) / (system.width + np.abs(states))
            ends_alike = np.isnan(states) == np.isnan(runs.states[part])
            gap[part] = np.where(ends_alike, np.nan_to_num(change), 1.0).max(axis=2)
            put(runs, part, found._replace(states=states))
        rows = rows[gap[rows].max(axis=1) > _SAME]
        if not len(rows):
            break
    if (is_off := gap > _VISIBLE).any():
        warnings.warn(
            f"{is_off.any(axis=1).sum()} of {count} trajectories change with the resolution of the history, the first "
            f"from t = {times[is_off.any(axis=0)][0]:.6g} on. Chaos does that in time, as does a very long delay.",
            RuntimeWarning,
            stacklevel=4,
        )
    return runs


def delayed_ends(model: Model, settings: Settings, thetas: Thetas, stretches: Stretches) -> tuple[Runs, Mask]:
    """The end of each stretch, as a whole state; and for which of them two orders in a row agree."""
    system = system_of(model)
    count = len(stretches.point)
    runs = Runs(
        states=np.full((count, 1, system.n + coefficient_count(system)), np.inf),
        status=np.full(count, -1),
        reached=np.zeros(count),
    )
    rows = np.arange(count)
    for order in orders_of(system)[1:]:
        own = take(stretches, rows)
        flow = system_of(unfolded(model, order, as_written=True))
        found = runs_along(flow, settings, thetas, own._replace(start=at_order(system, own.start, order)), looks=1)
        whole = at_order(system, found.states[:, 0], ORDERS[-1])
        change = np.abs(whole - runs.states[rows, 0])[:, : system.n] / (system.width + np.abs(whole[:, : system.n]))
        agrees = (found.status == runs.status[rows]) & ~(change > _SAME).any(axis=1)
        put(runs, rows, found._replace(states=whole[:, None]))
        rows = rows[~agrees]
        if not len(rows):
            break
    return runs, ~np.isin(np.arange(count), rows)
