"""Trajectories of a model with delays, at rising orders until two in a row agree."""

import warnings

import numpy as np

from basinscope.analysis.arrays import Numbers, States, Thetas
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.delays.histories import at_order, orders_of
from basinscope.analysis.delays.linear import refuse_bad_delays
from basinscope.analysis.delays.unfolding import unfolded
from basinscope.analysis.orbits.runs import Runs, runs_of
from basinscope.analysis.rows import put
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
        flow = system_of(unfolded(model, order))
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
