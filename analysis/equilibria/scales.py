"""The eigenvalues of a stiff Jacobian, each as accurate as its own time scale allows.

LAPACK's error is a share of the largest eigenvalue, and can exceed the smallest. The entries of a Jacobian know better:
a fast reaction leaves its rounding only in the rates that it takes part in. So where a spectrum spans many decades:

1. Balance the matrix, and part its spectrum at the widest gap near the top.
2. Project it on the invariant subspace of the slow part, from the left and from the right. The error of those subspaces
   enters only squared.
3. Project the sizes of the entries' terms in the same way. That gives the size of what cancels in the slow part.
4. Treat the projected matrix likewise.

Fast processes that move the same states as the slow ones, such as a rapid exchange between two large pools, leave their
rounding in the slow part too. Its scale then says so.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from basinscope.analysis.arrays import Matrices, Matrix
from basinscope.analysis.linalg import NONZERO

_STIFF = 1e-6  # of the largest eigenvalue: LAPACK leaves a smaller one fewer than ten digits
_FAST = 1e-4  # of the same: the spectrum is parted above this or just below, so that the subspaces are accurate


class ScaledSpectra(NamedTuple):
    values: Complex[np.ndarray, "*rows n"]  # largest real part first; NaN where the matrix is not finite
    scales: Float[np.ndarray, "*rows n"]  # the rate that each one's rounding is a share of: at most the fastest


def scaled_spectra(matrices: Matrices, terms: Matrices | None = None) -> ScaledSpectra:
    """`terms` has the size of what cancels in each entry. Without it, nothing is taken to."""
    terms = np.abs(matrices) if terms is None else terms
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], np.nan, complex)
    values[finite] = np.linalg.eigvals(matrices[finite])
    scales = np.broadcast_to(np.abs(values).max(axis=1, keepdims=True), values.shape).copy()
    for row in np.flatnonzero(_is_stiff(values)):
        values[row], scales[row] = _by_parts(matrices[row], terms[row], values[row])
    order = np.argsort(values, axis=1)[:, ::-1]
    return ScaledSpectra(
        values=np.take_along_axis(values, order, axis=1), scales=np.take_along_axis(scales, order, axis=1)
    )


def _is_stiff(values: Complex[np.ndarray, "*rows n"]) -> Bool[np.ndarray, "*rows"]:
    sizes = np.abs(values)
    return np.asarray(sizes.min(axis=-1) < _STIFF * sizes.max(axis=-1))


def _by_parts(matrix: Matrix, terms: Matrix, values: Complex[np.ndarray, " n"]) -> ScaledSpectra:
    """One matrix's spectrum, given LAPACK's `values`. Each call is for a smaller matrix than the last."""
    values = values[np.argsort(-np.abs(values))]
    sizes = np.abs(values)
    whole = ScaledSpectra(values=values, scales=np.full(len(values), sizes[0]))
    if not _is_stiff(values):
        return whole

    drops = sizes[1:] / (sizes[:-1] + NONZERO)
    fast = 1 + int(np.where(sizes[:-1] > _FAST * sizes[0], drops, np.inf).argmin())
    try:
        left, right = _slow_subspaces(matrix, cut=(sizes[fast - 1] + sizes[fast]) / 2, count=len(values) - fast)
        slow_matrix = left @ matrix @ right
        slow_values = np.linalg.eigvals(slow_matrix).astype(complex)
    except np.linalg.LinAlgError:
        return whole
    slow_terms = np.abs(left) @ terms @ np.abs(right)
    slow = _by_parts(slow_matrix, slow_terms, slow_values)
    slow_scales = np.fmin(np.maximum(slow.scales, _least_scale(slow_terms, slow)), sizes[0])
    return ScaledSpectra(
        values=np.concatenate([values[:fast], slow.values]), scales=np.concatenate([whole.scales[:fast], slow_scales])
    )


def _least_scale(terms: Matrix, spectrum: ScaledSpectra) -> Float[np.ndarray, " n"]:
    """The size of the terms, for the eigenvalues that were not parted off again and so have no scale of their own."""
    if not np.isfinite(terms).all():
        return np.full(len(terms), np.inf)
    of_terms = np.abs(np.linalg.eigvals(terms)).max()  # unlike a norm, it does not depend on the units of the states
    return np.where(spectrum.scales == np.abs(spectrum.values).max(), of_terms, 0.0)


def _slow_subspaces(matrix: Matrix, cut: float, count: int) -> tuple[Matrix, Matrix]:
    """Dual bases, in rows and in columns, for the `count` eigenvalues that are smaller than `cut`."""
    from scipy.linalg import matrix_balance, schur  # slow to import, and most models do without it

    def is_slow(real: float, imaginary: float) -> bool:
        return bool(np.hypot(real, imaginary) < cut)

    balanced, (units, _) = matrix_balance(matrix, permute=False, separate=True)
    _, rights, found_right = schur(balanced, sort=is_slow)
    _, lefts, found_left = schur(balanced.T, sort=is_slow)
    if not found_right == found_left == count:
        raise np.linalg.LinAlgError("The spectrum has no clear gap.")
    right = rights[:, :count]
    left = lefts[:, :count].T
    return np.linalg.solve(left @ right, left) / units, right * units[:, None]
