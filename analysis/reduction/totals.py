"""Conserved totals, as the engine meets them: starts are moved on to the totals, and the exponents are the model's own.

The system keeps all its states: see `models.totals.holding`. Holding a total adds one exponent, at the rate that
restores it. That exponent is taken out of the spectrum, and put back before the search sees the attractor again.

A start is moved on to the totals much as in iterative proportional fitting. Positive quantities change by factors, so
that their proportions are kept as far as the totals allow, and other states change by sums.
1. Take from each total what the states that may not move give to it.
2. Scale each sum of positive quantities to its total. That is all it takes, unless two laws share a state.
3. Run Newton's method on the logarithm of one factor for each law.
4. No factor brings back an absent population. So if all that fails, give those a trace, and try once more.

A start that still misses a total is infeasible, and becomes NaN.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from basinscope.analysis.arrays import Integers, Numbers, StateMask, StateMasks, States, Thetas
from basinscope.analysis.reduction.base import SPECTRA, Columns, ReducedStarts, Reduction
from basinscope.analysis.reduction.probes import in_batches
from basinscope.analysis.rows import take
from basinscope.models.system import System

_EXACT = 1e-12  # the share of its terms within which a start meets a total
_RIDGE = 1e-12  # the share added to the diagonal of Newton's matrix, which is singular where two laws say the same
_MOST_STEPS = 60  # a population that must vanish falls by a factor e in each
_TRACE = 1e-6  # of its box: what an absent population is given if a total cannot be met without it
_SAME_RATE = 1e-6  # the share within which an exponent is the one that the return rate was taken from

LawMask = Bool[np.ndarray, " laws"]
PerLaw = Float[np.ndarray, "rows laws"]
Weights = Float[np.ndarray, "rows laws n"]
Spectra = Float[np.ndarray, "rows n"]


class HeldTotals(Reduction):
    """The spectrum ends in a NaN for each total."""

    def starts(self, point: Integers, y: States) -> ReducedStarts:
        return ReducedStarts.at_phase_zero(on_totals(self.system, self.thetas[point], y))

    def lift(self, columns: Columns) -> Columns:
        spectrum = columns["spectrum"]
        distance = np.abs(spectrum + self.system.restoring_rate)
        rank = np.argsort(np.argsort(distance, axis=1), axis=1)
        added = rank < self.system.held  # the exponents nearest to the restoring rate
        added_last = np.argsort(added, axis=1, kind="stable")

        lifted = dict(columns)
        for name in SPECTRA:
            lifted[name] = np.take_along_axis(np.where(added, np.nan, columns[name]), added_last, axis=1)

        # The slowest decay may have been one of those.
        rate = columns["return_rate"]
        was_added = (added & np.isclose(-spectrum, rate[:, None], rtol=_SAME_RATE, atol=0)).any(axis=1)
        lifted["return_rate"] = np.where(was_added, _slowest_decay(lifted["spectrum"], at_least=rate), rate)
        return lifted

    def lower(self, columns: Columns) -> Columns:
        added = slice(-self.system.held, None)
        spectrum = columns["spectrum"].copy()
        error = columns["spectrum_error"].copy()
        known = np.isfinite(spectrum[:, :1])
        spectrum[:, added] = np.where(known, -self.system.restoring_rate, np.nan)
        error[:, added] = 0.0
        largest_first = np.argsort(-spectrum, axis=1, kind="stable")
        return columns | {
            "spectrum": np.take_along_axis(spectrum, largest_first, axis=1),
            "spectrum_error": np.take_along_axis(error, largest_first, axis=1),
        }


def _slowest_decay(spectrum: Spectra, *, at_least: Numbers) -> Numbers:
    """The slowest rate of decay in each spectrum that is `at_least` so fast; 0 if there is none."""
    decay = -spectrum
    fast_enough = decay > (1 - _SAME_RATE) * at_least[:, None]
    slowest = np.where(fast_enough, decay, np.inf).min(axis=1)
    return np.where(slowest < np.inf, slowest, 0.0)


class _Balance(NamedTuple):
    """What the free states of each row must meet: `weights @ y = target`, for each law."""

    weights: Weights  # 0 for the states that may not move
    target: PerLaw
    slack: PerLaw  # the rounding in the target
    by_factor: StateMasks  # the positive quantities among the free states


def never_negative(system: System) -> StateMask:
    """The states that bound the feasible set: populations, and those whose box begins at 0."""
    return system.population | (system.low == 0)


def on_totals(
    system: System, thetas: Thetas, y: States, free: StateMask | bool = True, laws: LawMask | bool = True
) -> States:
    """States whose `free` entries are moved until the chosen `laws` are met; NaN where they cannot be."""
    assert system.totals is not None
    free = np.broadcast_to(free, system.n)
    laws = np.broadcast_to(laws, system.held)
    fit = functools.partial(_fitted, system, free=free, laws=laws)

    met = system.totals.met(thetas, y, _EXACT)[:, laws].all(axis=1)
    rows = np.flatnonzero(~met & np.isfinite(y).all(axis=1))
    result = y.copy()
    with np.errstate(all="ignore"):
        absent = free & never_negative(system) & (y == 0)
        with_traces = np.where(absent, _TRACE * system.width, y)
        for attempt in (y, with_traces):
            if len(rows):
                result[rows] = in_batches(fit, thetas[rows], attempt[rows], numbers_per_row=system.held * system.n)
                rows = rows[np.isnan(result[rows, 0])]
    return result


def _fitted(system: System, thetas: Thetas, y: States, *, free: StateMask, laws: LawMask) -> States:
    """One attempt of `on_totals`."""
    balance = _balance(system, thetas, y, free=free, laws=laws)
    positive_term = (balance.weights > 0) & balance.by_factor[:, None]
    positive_sum = ((balance.weights == 0) | positive_term).all(axis=2)
    y = _scaled_to_totals(balance, y, positive_sum)
    hopeless = (positive_sum & (balance.target < 0)).any(axis=1)

    result = np.full(y.shape, np.nan)
    rows = np.flatnonzero(~hopeless)
    for _ in range(_MOST_STEPS):
        own = take(balance, rows)
        size = np.where(own.by_factor, y[rows], system.width)
        excess = _sums(own.weights, y[rows]) - own.target
        allowed = own.slack + _EXACT * _sums(np.abs(own.weights), size)
        done = (np.abs(excess) <= allowed).all(axis=1)
        result[rows[done]] = y[rows[done]]
        rows = rows[~done]
        if not len(rows):
            break
        y[rows] = _newton_step(take(own, ~done), y[rows], size=size[~done], excess=excess[~done])
    return result


def _balance(system: System, thetas: Thetas, y: States, *, free: StateMask, laws: LawMask) -> _Balance:
    assert system.totals is not None
    all_weights, all_totals = system.totals.at(thetas)
    weights = all_weights[:, laws]
    totals = all_totals[:, laws]
    slack = _EXACT * (np.abs(totals) + _sums(np.abs(weights), np.abs(y) * ~free))
    target = totals - _sums(weights, y * ~free)
    target[np.abs(target) <= slack] = 0.0
    weights *= free
    return _Balance(weights=weights, target=target, slack=slack, by_factor=free & never_negative(system) & (y >= 0))


def _scaled_to_totals(balance: _Balance, y: States, positive_sum: Bool[np.ndarray, "rows laws"]) -> States:
    """A sum of positive quantities is met by one factor, which also gives the exact zeros of a total of 0.

    A state in several such sums takes the least of their factors.
    """
    factors = balance.target / _sums(balance.weights, y)
    applies = (positive_sum & np.isfinite(factors))[:, :, None] & (balance.weights > 0)
    least = np.where(applies, factors[:, :, None], np.inf).min(axis=1)
    return y * np.where(np.isfinite(least), least, 1.0)


def _newton_step(balance: _Balance, y: States, *, size: States, excess: PerLaw) -> States:
    """The next states. Each moves in proportion to its `size`, and no factor is more than e."""
    weights = balance.weights
    slopes = (weights * size[:, None]) @ weights.swapaxes(1, 2)
    diagonal = np.einsum("rjj->rj", slopes)  # a view
    diagonal += np.where(diagonal > 0, _RIDGE * diagonal, 1.0)
    per_law = np.linalg.solve(slopes, excess[:, :, None])[:, :, 0]
    step = -np.einsum("rji,rj->ri", weights, per_law) * (size > 0)
    step /= np.abs(step * balance.by_factor).max(axis=1, keepdims=True, initial=1.0)
    return np.where(balance.by_factor, y * np.exp(step), y + size * step)


def _sums(weights: Weights, y: States) -> PerLaw:
    return np.einsum("rji,ri->rj", weights, y)
