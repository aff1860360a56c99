"""Linear systems that are a ring of blocks with a border, solved as one band matrix.

The ring is folded flat, so that its last block lies beside its first. The border's unknowns are handed from block to
block, and its equations are summed along the way. Pivoting then sees the whole system, which stays regular at a fold,
and neither a huge multiplier nor a tiny one is ever formed.
"""

import functools

import numpy as np
from scipy.linalg.lapack import dgbsv


def solve_ring(
    before: np.ndarray, own: np.ndarray, columns: np.ndarray, border: np.ndarray, right: np.ndarray, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve for blocks z and a few unknowns q, with several right-hand sides along the last axis.

    The equations are `before[i] z[i - 1] + own[i] z[i] + columns[i] q = right[i]` and `border (z, q) = totals`.
    """
    count, size, k = columns.shape
    width, unit = size + 2 * k, np.eye(k)
    z, q, sums = slice(size), slice(size, size + k), slice(size + k, width)
    blocks = np.zeros((2, count, width, width))
    earlier, here = blocks
    earlier[:, z, z], here[:, z, z], here[:, z, q] = before, own, columns
    earlier[1:, q, q], here[1:, q, q] = -unit, unit
    earlier[1:, sums, sums], here[:, sums, sums] = -unit, unit
    here[:, sums, z] = -border[:, :-k].reshape(k, count, size).swapaxes(0, 1)
    earlier[0, q, sums], here[0, q, q] = unit, border[:, -k:]  # the last sum closes the border's equations
    sides = np.zeros((count, width, right.shape[-1]))
    sides[:, z], sides[0, q] = right, totals

    place, entries = _layout(count, width)
    reach = 3 * width - 1
    band = np.zeros((count * width, 3 * reach + 1))
    band.ravel()[entries] = blocks.ravel()
    folded = np.empty_like(sides)
    folded[place] = sides
    *_, solution, singular = dgbsv(reach, reach, band.T, folded.reshape(count * width, -1), overwrite_ab=True)
    if singular:
        raise np.linalg.LinAlgError("The equations have no single solution.")
    solution = solution.reshape(sides.shape)[place]
    return solution[:, z], solution[0, q]


@functools.lru_cache(maxsize=32)
def _layout(count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each block's place in the folded ring, and where LAPACK's band storage has each entry of the blocks."""
    index, within, reach = np.arange(count), np.arange(width), 3 * width - 1
    place = np.minimum(2 * index, 2 * (count - index) - 1)
    row = (place[:, None] * width + within)[None, :, :, None]
    column = (np.stack([np.roll(place, 1), place])[..., None] * width + within)[:, :, None, :]
    return place, (column * (3 * reach + 1) + 2 * reach + row - column).ravel()
