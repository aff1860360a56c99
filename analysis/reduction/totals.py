"""Conserved totals, as the engine meets them: starts are moved on to the totals, and the exponents are the model's own.

The system keeps all its states: see `models.totals.holding`.
"""

import functools

import numpy as np

from basinscope.analysis.reduction.base import SPECTRA, Columns, Reduction
from basinscope.analysis.reduction.probes import in_batches
from basinscope.models.system import System

_EXACT = 1e-12  # the share of its terms within which a start meets a total
_ITERATIONS = 60  # a population that must vanish falls by a factor e in each
_TRACE = 1e-6  # of its box: what an absent population is given if a total cannot be met without it


class HeldTotals(Reduction):
    """The spectrum ends in a NaN for each total."""

    def starts(self, point: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
        return on_totals(self.system, self.thetas[point], y), 0.0

    def lift(self, columns: Columns) -> Columns:
        held, spectrum = self.system.held, columns["spectrum"]
        distance = np.abs(spectrum + self.system.restoring_rate)
        added = np.argsort(np.argsort(distance, axis=1), axis=1) < held
        order = np.argsort(added, axis=1, kind="stable")
        own = {name: np.take_along_axis(np.where(added, np.nan, columns[name]), order, axis=1) for name in SPECTRA}
        # The slowest decay may have been one of those.
        rate = columns["return_rate"]
        slowest = np.where(-own["spectrum"] > (1 - 1e-6) * rate[:, None], -own["spectrum"], np.inf).min(axis=1)
        was_added = (added & np.isclose(-spectrum, rate[:, None], rtol=1e-6, atol=0)).any(axis=1)
        return columns | own | {"return_rate": np.where(was_added, np.where(slowest < np.inf, slowest, 0.0), rate)}

    def lower(self, columns: Columns) -> Columns:
        spectrum, error = (columns[name].copy() for name in SPECTRA)
        known = np.isfinite(spectrum[:, :1])
        spectrum[:, -self.system.held :] = np.where(known, -self.system.restoring_rate, np.nan)
        error[:, -self.system.held :] = 0.0
        order = np.argsort(-spectrum, axis=1, kind="stable")
        return columns | {name: np.take_along_axis(a, order, axis=1) for name, a in zip(SPECTRA, (spectrum, error))}


def never_negative(system: System) -> np.ndarray:
    """The states that bound the feasible set: populations, and those whose box begins at 0."""
    return system.population | (system.low == 0)


def on_totals(
    system: System, thetas: np.ndarray, y: np.ndarray, free: np.ndarray | bool = True, laws: np.ndarray | bool = True
) -> np.ndarray:
    """States (rows, n) whose `free` entries are moved until the chosen `laws` are met; NaN where they cannot be.

    Positive quantities change by factors, so that their proportions are kept as far as the totals allow.
    """
    assert system.totals is not None
    free, laws = np.broadcast_to(free, system.n), np.broadcast_to(laws, system.held)
    fit, result = functools.partial(_fitted, system, free, laws), y.copy()
    rows = np.flatnonzero(~system.totals.met(thetas, y, _EXACT)[:, laws].all(axis=1) & np.isfinite(y).all(axis=1))
    with np.errstate(all="ignore"):
        for first in (y, np.where(free & never_negative(system) & (y == 0), _TRACE * system.width, y)):
            if len(rows):
                result[rows] = in_batches(fit, system.held * system.n, thetas[rows], first[rows])
                rows = rows[np.isnan(result[rows, 0])]
    return result


def _fitted(system: System, free: np.ndarray, laws: np.ndarray, thetas: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Newton's method on the logarithm of a factor for each law, as in iterative proportional fitting."""
    assert system.totals is not None
    weights, totals = (a[:, laws] for a in system.totals.at(thetas))
    scaled = free & never_negative(system) & (y >= 0)
    slack = _EXACT * (np.abs(totals) + np.einsum("rji,ri->rj", np.abs(weights), np.abs(y) * ~free))
    rest = totals - np.einsum("rji,ri->rj", weights, y * ~free)
    rest[np.abs(rest) <= slack] = 0.0
    weights *= free

    # A sum of positive quantities is met by one factor, which also gives the exact zeros of a total of 0.
    positive = ((weights == 0) | ((weights > 0) & scaled[:, None])).all(axis=2)
    factors = rest / np.einsum("rji,ri->rj", weights, y)
    factor = np.where((positive & np.isfinite(factors))[:, :, None] & (weights > 0), factors[:, :, None], np.inf)
    y = y * np.where(np.isfinite(factor.min(axis=1)), factor.min(axis=1), 1.0)

    result, rows = np.full(y.shape, np.nan), np.flatnonzero(~(positive & (rest < 0)).any(axis=1))
    for _ in range(_ITERATIONS):
        matrix, size = weights[rows], np.where(scaled[rows], y[rows], system.width)
        excess = np.einsum("rji,ri->rj", matrix, y[rows]) - rest[rows]
        allowed = slack[rows] + _EXACT * np.einsum("rji,ri->rj", np.abs(matrix), size)
        done = (np.abs(excess) <= allowed).all(axis=1)
        result[rows[done]] = y[rows[done]]
        rows, matrix, size, excess = rows[~done], matrix[~done], size[~done], excess[~done]
        if not len(rows):
            break
        slopes = (matrix * size[:, None]) @ matrix.swapaxes(1, 2)
        diagonal = np.einsum("rjj->rj", slopes)
        diagonal += np.where(diagonal > 0, _EXACT * diagonal, 1.0)
        step = -np.einsum("rji,rj->ri", matrix, np.linalg.solve(slopes, excess[:, :, None])[:, :, 0]) * (size > 0)
        step /= np.abs(step * scaled[rows]).max(axis=1, keepdims=True, initial=1.0)
        y[rows] = np.where(scaled[rows], y[rows] * np.exp(step), y[rows] + size * step)
    return result
