"""Solving one linear system for each lane, where some of the systems may be singular. Lanes lie along the last axis.

Each row is first scaled so that its largest entry is 1. Small systems are then solved together by Gauss-Jordan
elimination with partial pivoting, and large ones one by one by LAPACK. A pivot that is lost in the rounding of its
column counts as none, and the system as singular. It still gets a solution, so that Newton's method can reach a
continuum of roots.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Mask, Numbers
from basinscope.analysis.integration.field import FEW_STATES
from basinscope.analysis.linalg import NONZERO

LaneVectors = Float[np.ndarray, "m lanes"]
LaneMatrices = Float[np.ndarray, "m m lanes"]

_ROUNDING = 1e-13  # a pivot below this share of its column's largest entry is none
_TIE_BREAK = 1e-7  # rows are weighed unequally by about this much, so that only one of them is the best pivot


class LinearSolution(NamedTuple):
    x: LaneVectors
    regular: Mask
    least_pivot: Numbers


def solve_linear(matrix: LaneMatrices, right: LaneVectors) -> LinearSolution:
    """An x with `matrix @ x = right` in each lane."""
    if len(right) <= FEW_STATES:
        return _eliminate(matrix, right)
    return _factorise(matrix, right)


def _eliminate(matrix: LaneMatrices, right: LaneVectors) -> LinearSolution:
    """Gauss-Jordan elimination. Each lane has its own pivots, so they are marked in a mask and no rows are swapped.

    An unknown without a pivot is set to zero, which gives one solution of a singular system. LAPACK would refuse it.
    """
    m, lanes = right.shape
    augmented = np.concatenate([matrix, right[:, None]], axis=1)
    augmented *= 1 / (np.abs(matrix).max(axis=1, keepdims=True) + NONZERO)
    rounding = _ROUNDING * np.abs(augmented).max(axis=0)

    # A row's weight is about 1, and falls to 0 once the row has given a pivot.
    row_weight = np.repeat(1 - _TIE_BREAK * np.sqrt(np.arange(m))[:, None], lanes, axis=1)
    is_pivot = np.empty((m, m, lanes), bool)  # by column, row and lane
    pivots = np.empty((m, lanes))
    for k in range(m):
        column = augmented[:, k]
        merit = np.abs(column) * row_weight
        pivots[k] = merit.max(axis=0)
        is_pivot[k] = (merit == pivots[k]) & (merit > rounding[k])

        # One update divides the pivot's row by the pivot, and clears the column in all the other rows.
        later_columns = augmented[:, k + 1 :]
        over_pivot = is_pivot[k] / (column + (column == 0))  # 0 in the other rows
        pivot_row = (over_pivot[:, None] * later_columns).sum(axis=0)
        later_columns -= (column - is_pivot[k])[:, None] * pivot_row
        row_weight *= ~is_pivot[k]

    reduced_right = augmented[:, m]
    return LinearSolution(
        x=(is_pivot * reduced_right).sum(axis=1),
        regular=row_weight.max(axis=0) == 0,
        least_pivot=pivots.min(axis=0),
    )


def _factorise(matrix: LaneMatrices, right: LaneVectors) -> LinearSolution:
    """LAPACK's LU factorisation. A singular system gets its shortest least-squares solution."""
    from scipy.linalg import lapack, lstsq  # slow to import, and a small model does without it

    scale = 1 / (np.abs(matrix).max(axis=1) + NONZERO)
    matrix = matrix * scale[:, None]
    right = right * scale
    rounding = _ROUNDING * np.abs(matrix).max(axis=0)
    finite = np.isfinite(rounding + right).all(axis=0)

    x = np.full(right.shape, np.nan)
    pivots = np.zeros(right.shape)
    for lane in np.flatnonzero(finite):
        factors, _, solution, _ = lapack.dgesv(matrix[..., lane], right[:, lane])
        x[:, lane] = solution
        pivots[:, lane] = factors.diagonal()

    regular = (np.abs(pivots) > rounding).all(axis=0)
    for lane in np.flatnonzero(finite & ~regular):
        shortest, *_ = lstsq(matrix[..., lane], right[:, lane], cond=_ROUNDING, lapack_driver="gelsy")
        x[:, lane] = shortest
    return LinearSolution(x=x, regular=regular, least_pivot=np.abs(pivots).min(axis=0))
