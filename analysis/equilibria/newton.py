"""Newton's method for equilibria, over many lanes at once.

Only the field and its Jacobian are compiled, once per model. The iteration is NumPy, with lanes along the last axis
and finished lanes dropped after each step; on small matrices that runs and compiles faster than a loop in JAX.
"""

import functools
from typing import NamedTuple

import numpy as np

from basinscope.analysis.integration.field import COLUMNS, FEW_STATES, jacobian_among, rates_and_jacobian, rates_at
from basinscope.models.system import System

_SOLVED = 1e-13  # the relative error at which a lane stops
_ACCEPTED = 3e-8  # what rounding leaves of it at a multiple root
_CLOSING_IN = 1e-2
_MOST_STEPS = 110  # a triple root is approached by only a third a step
_VANISHED = 1e-14  # a state that falls below this share of its box is set to zero
_FAR = 1e7  # in boxes
_ENTRIES_AT_ONCE = 2**17  # of large Jacobians: a megabyte, which stays in the processor's cache
_LIFT, _TRACE = 1e-140, 1e-60  # sqrt(x) has a derivative just above zero; what that leaves elsewhere is removed


class Solution(NamedTuple):
    state: np.ndarray
    converged: np.ndarray
    pivot: np.ndarray  # from 1 down to 0, where the Jacobian of the states that are present has lost rank


def solve(system: System, thetas: np.ndarray, guesses: np.ndarray, deflate: np.ndarray, patience: int) -> Solution:
    """Iterate from each guess for `patience` steps, and for longer while it is closing in.

    Populations stay positive, or reach exactly zero; there they stay unless something feeds them. Where `deflate` is
    set, the per-capita rates are solved for, so that the roots on lower faces do not attract the iteration.
    """
    state = np.array(guesses, float)
    error, pivot, converged = np.full(len(state), np.inf), np.ones(len(state)), np.zeros(len(state), bool)
    lane, y, theta = np.arange(len(state)), state.T.copy(), thetas.T.copy()
    with np.errstate(all="ignore"):
        for step in range(1, _MOST_STEPS + 1):
            if not len(lane):
                break
            before, (y, left, distance, least) = y, _step(system, theta, y, deflate[lane])
            allowed = np.inf if step < patience else np.minimum(_CLOSING_IN, 0.9 * error[lane])
            # Beside a branch point a dying population barely declines, and would pass for a root on its way to zero.
            dying = (left <= _ACCEPTED) & (y < 0.7 * before)[system.population].any(axis=0)
            go = (left > _SOLVED) & ((left < allowed) | dying) & (step < _MOST_STEPS)
            error[lane] = left
            if not go.all():
                done = lane[~go]
                state[done], pivot[done] = y[:, ~go].T, least[~go]
                # Just past a fold the rates are tiny too, but the steps stay long.
                converged[done] = ((left <= _SOLVED) | (left <= _ACCEPTED) & (distance <= 3 * _ACCEPTED))[~go]
                lane, y, theta = lane[go], y.compress(go, axis=1), theta.compress(go, axis=1)
    return Solution(state, converged, pivot)


def _step(system: System, theta: np.ndarray, y: np.ndarray, deflate: np.ndarray) -> tuple[np.ndarray, ...]:
    """The next states, the present ones' error (infinite if lost) and distance to a root, and the least pivot.

    Of many states, only those that are present take part: most faces have few.
    """
    if system.n <= FEW_STATES:
        rates, matrix = rates_and_jacobian(system, theta, y)
        return _step_among(system, np.arange(system.n)[:, None], theta, y, rates, matrix, deflate)
    rates = rates_at(system, theta.T, y.T).T
    absent = system.population[:, None] & (y == 0) & (rates == 0)
    order = np.argsort(absent, axis=0, kind="stable")
    sizes = np.clip(-(-(~absent).sum(axis=0) // COLUMNS) * COLUMNS, COLUMNS, system.n)
    new, measures = y.copy(), np.empty((3, y.shape[1]))
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for lanes in np.array_split(alike, min(len(alike), -(-len(alike) * size**2 // _ENTRIES_AT_ONCE))):
            chosen, at = order[:size, lanes], (theta[:, lanes], y[:, lanes])
            matrix = jacobian_among(system, *at, chosen)
            moved, *measured = _step_among(system, chosen, *at, rates[chosen, lanes], matrix, deflate[lanes])
            new[chosen, lanes], measures[:, lanes] = moved, measured
    return new, *measures


def _step_among(
    system: System,
    chosen: np.ndarray,
    theta: np.ndarray,
    state: np.ndarray,
    rates: np.ndarray,
    matrix: np.ndarray,
    deflate: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """`_step` for the `chosen` states (m, lanes or 1) of each lane, whose rates and Jacobian are given."""
    population, width = system.population[chosen], system.width[chosen]
    y = state if system.n <= FEW_STATES else np.take_along_axis(state, chosen, axis=0)
    zero = population & (y == 0)
    if (rough := ~np.isfinite(matrix.sum(axis=(0, 1)))).any():
        lifted = theta[:, rough], np.where(system.population[:, None] & (state == 0), _LIFT, state)[:, rough]
        slopes = (
            rates_and_jacobian(system, *lifted)[1]
            if system.n <= FEW_STATES
            else jacobian_among(system, *lifted, chosen[:, rough])
        )
        matrix[..., rough] = np.where(np.abs(slopes) < _TRACE, 0, slopes)
    absent = zero & (rates == 0)
    matrix *= ~(absent[:, None] | absent[None])
    magnitude = np.abs(y)
    residual = (np.abs(rates) / (_total(np.abs(matrix).swapaxes(0, 1) * magnitude[:, None]) + 1e-300)).max(axis=0)
    diagonal = np.einsum("iil->il", matrix)
    diagonal += absent - rates / (magnitude + zero + ~population) * (population & ~zero & deflate)
    size = magnitude + np.where(population, 1e-300, 0.1 * width)
    unit = size + 1e-3 * width
    step, regular, pivot = (_eliminate if len(y) <= FEW_STATES else _factorise)(matrix * unit, -rates)
    slight = np.abs(step).max(axis=0) < 1e-6
    step *= unit
    moved = (np.abs(step) / size).max(axis=0)
    distance = np.where(regular, moved, np.inf)
    error = np.minimum(residual, distance)
    # Beside a fold the residual can be tiny and the step large: the state is then best left as it is.
    taken = (error > _SOLVED) | (slight & (moved < 0.1))
    new = y + step * (taken / np.maximum(1, (np.abs(step) / (magnitude + 0.5 * width)).max(axis=0)))
    new = np.where(population & (new < 0), y * np.minimum(0.2, np.sqrt(magnitude / width)), new)
    new = np.where(np.abs(new) < np.minimum(_VANISHED * width, 0.9 * magnitude), 0, new)
    near = (np.abs(new - system.low[chosen]) < _FAR * width).all(axis=0)
    return new, np.where(near, np.minimum(error, 1), np.inf), distance, pivot


def _eliminate(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve one small system per lane by Gauss-Jordan elimination. Also: whether it is regular, and its least pivot.

    An unknown without a pivot is set to zero, which gives one solution of a singular system. LAPACK would refuse it.
    """
    n, count = right.shape
    table = np.concatenate([matrix, right[:, None]], axis=1)
    table *= 1 / (np.abs(matrix).max(axis=1, keepdims=True) + 1e-300)
    rounding = _SOLVED * np.abs(table).max(axis=0)
    unused = np.repeat(1 - 1e-7 * np.sqrt(np.arange(n))[:, None], count, axis=1)  # unequal, to break ties
    chosen, best = np.empty((n, n, count), bool), np.empty((n, count))
    for k in range(n):
        column, rest = table[:, k], table[:, k + 1 :]
        merit = np.abs(column) * unused
        best[k] = merit.max(axis=0)
        chosen[k] = (merit == best[k]) & (merit > rounding[k])
        weight = chosen[k] / (column + (column == 0))
        rest -= (column - chosen[k])[:, None] * (weight[:, None] * rest).sum(axis=0)
        unused *= ~chosen[k]
    return (chosen * table[:, n]).sum(axis=1), unused.max(axis=0) == 0, best.min(axis=0)


def _factorise(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_eliminate` for large systems, by LAPACK. A singular one gets its shortest least-squares solution."""
    from scipy.linalg import lapack, lstsq  # slow to import, and a small model does without it

    scale = 1 / (np.abs(matrix).max(axis=1) + 1e-300)
    matrix, right = matrix * scale[:, None], right * scale
    rounding = _SOLVED * np.abs(matrix).max(axis=0)
    solution, pivots = np.full(right.shape, np.nan), np.zeros(right.shape)
    finite = np.isfinite(rounding + right).all(axis=0)
    for lane in np.flatnonzero(finite):
        factors, _, solution[:, lane], _ = lapack.dgesv(matrix[..., lane], right[:, lane])
        pivots[:, lane] = factors.diagonal()
    regular = (np.abs(pivots) > rounding).all(axis=0)
    for lane in np.flatnonzero(finite & ~regular):
        solution[:, lane] = lstsq(matrix[..., lane], right[:, lane], _SOLVED, lapack_driver="gelsy")[0]
    return solution, regular, np.abs(pivots).min(axis=0)


def _total(terms: np.ndarray) -> np.ndarray:
    """A sum over the first axis, in an order that does not depend on the number of lanes."""
    return functools.reduce(np.add, terms)
