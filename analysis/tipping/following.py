"""Following orbits through a prelude, at ever tighter tolerances until two in a row agree all along the way.

Equal ends would prove little. An orbit that is drawn towards an invariant set, and repelled by it later, stalls at the
distance that its tolerance allows. It then leaves too early under any tolerance, only at different times. So the way is
compared too, and the absolute tolerance falls much faster than the relative one: where that set is a state's zero, the
distance is then kept however small it gets. Any other such set would catch the orbit for good once the distance is
rounded to nothing, so the states are nudged at each look.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Integers, Mask, Samples, States, Thetas
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.delays.runs import delayed_ends
from basinscope.analysis.orbits.recording import Status
from basinscope.analysis.orbits.runs import Runs, Stretches, runs_along
from basinscope.analysis.rows import concatenate, put, take
from basinscope.models.model import Model
from basinscope.models.system import System, free_system_of


class _Rung(NamedTuple):
    share: float  # of the sweep's relative tolerance
    least_rtol: float
    atol: float
    steps: float  # the share of `max_steps`. A state that is mere rounding would use up any number on the last two


_LADDER = (
    _Rung(share=1e-2, least_rtol=1e-10, atol=1e-9, steps=1.0),
    _Rung(share=1e-4, least_rtol=3e-12, atol=1e-12, steps=1.0),
    _Rung(share=1e-6, least_rtol=3e-13, atol=1e-30, steps=0.1),
    _Rung(share=1e-8, least_rtol=3e-14, atol=1e-60, steps=0.1),
)
_LOOKS = 64
_NUDGE = 0.1  # of the relative tolerance
_SAME = 1e-3  # box sides
_AS_GOOD_AS_GONE = 100  # box sides
_VALUES_AT_ONCE = 2**22


class PreludeEnds(NamedTuple):
    state: States  # NaN unless it is complete. With delays, a whole state
    status: Integers
    is_confirmed: Mask


def followed(model: Model, settings: Settings, thetas: Thetas, stretches: Stretches) -> PreludeEnds:
    """A map has no tolerance. With delays, the orders are compared instead."""
    system = free_system_of(model)
    count = len(stretches.point)
    if system.delays:
        runs, is_confirmed = delayed_ends(model, _on(_LADDER[1], settings), thetas, stretches)
    elif system.discrete or not count:
        runs = runs_along(system, settings, thetas, stretches, looks=1)
        is_confirmed = np.ones(count, bool)
    else:
        size = max(_VALUES_AT_ONCE // (_LOOKS * system.n), 1)
        parts = [take(stretches, slice(first, first + size)) for first in range(0, count, size)]
        return concatenate([_down_the_ladder(system, settings, thetas, part) for part in parts])
    return PreludeEnds(state=runs.states[:, -1], status=runs.status, is_confirmed=is_confirmed)


def _down_the_ladder(system: System, settings: Settings, thetas: Thetas, stretches: Stretches) -> PreludeEnds:
    def runs_on(rung: _Rung, chosen: Stretches) -> Runs:
        own = _on(rung, settings)
        nudge = 0.0 if system.resets else _NUDGE * own.rtol  # a reset may test a state for equality
        return runs_along(system, own, thetas, chosen, looks=_LOOKS, nudge=nudge)

    runs = runs_on(_LADDER[0], stretches)
    is_confirmed = np.zeros(len(runs.status), bool)
    rows = np.flatnonzero(runs.status != Status.OUT_OF_STEPS)
    for rung in _LADDER[1:]:
        tighter = runs_on(rung, take(stretches, rows))
        is_usable = np.isin(tighter.status, [Status.COMPLETE, Status.DIVERGED]) | (tighter.status == runs.status[rows])
        is_confirmed[rows] = _agree(system, take(runs, rows), tighter)
        put(runs, rows[is_usable], take(tighter, is_usable))
        rows = rows[is_usable & ~is_confirmed[rows]]
    return PreludeEnds(state=runs.states[:, -1], status=runs.status, is_confirmed=is_confirmed)


def _on(rung: _Rung, settings: Settings) -> Settings:
    rtol = max(rung.share * settings.rtol, rung.least_rtol)
    return dataclasses.replace(
        settings, rtol=rtol, atol=rung.atol, max_steps=int(np.ceil(rung.steps * settings.max_steps))
    )


def _agree(system: System, first: Runs, second: Runs) -> Mask:
    """Far out, differences count for less, and an orbit is like one that has already diverged."""

    def squeezed(states: Samples) -> Samples:
        offset = (states - system.centre) / system.width
        inside = np.where(system.angle, offset, offset / (1 + np.abs(offset)))
        is_gone = (~(np.abs(offset) < _AS_GOOD_AS_GONE) & ~system.angle).any(axis=2, keepdims=True)
        return np.where(is_gone, np.nan, inside)

    one = squeezed(first.states)
    other = squeezed(second.states)
    is_close = (np.abs(one - other) < _SAME) | (np.isnan(one) & np.isnan(other))
    return np.asarray(is_close.all(axis=(1, 2)) & (first.status == second.status))
