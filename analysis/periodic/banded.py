"""Linear systems that are a ring of blocks with a border, solved as one band matrix.

The unknowns are blocks z[i] and a few numbers q, and the equations are

    before[i] z[i - 1] + own[i] z[i] + columns[i] q = right[i],    where z[-1] is the last block,
    border (z, q) = totals.

1. The border is made local. Each block gets its own copy of q, equal to that of the block before, and a running sum of
   the border's terms so far. The first block has no copy to equal, and states the border's equations instead.
2. The ring is folded flat, so that its last block lies beside its first.
3. LAPACK solves the band matrix that results.

Pivoting then sees the whole system, which stays regular at a fold, and neither a huge multiplier nor a tiny one is ever
formed. The cost is linear in the number of blocks, and cubic in their size.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg.lapack import dgbsv

Blocks = Float[np.ndarray, "count size size"]
BlockSides = Float[np.ndarray, "count size sides"]
BorderSides = Float[np.ndarray, "k sides"]


class _Folding(NamedTuple):
    place: Int[np.ndarray, " count"]  # of each block in the folded ring
    reach: int  # the diagonals on either side of the main one
    entries: Int[np.ndarray, " entries"]  # where LAPACK's band storage has each entry of the blocks


def solve_ring(
    before: Blocks,
    own: Blocks,
    columns: Float[np.ndarray, "count size k"],
    border: Float[np.ndarray, "k count*size+k"],
    right: BlockSides,
    totals: BorderSides,
) -> tuple[BlockSides, BorderSides]:
    """z and q, for several right-hand sides along the last axis. There may be no border at all."""
    count, size, k = columns.shape
    width = size + 2 * k
    z = slice(size)
    q = slice(size, size + k)
    sums = slice(size + k, width)
    identity = np.eye(k)
    border_by_z = border[:, : count * size].reshape(k, count, size).swapaxes(0, 1)
    border_by_q = border[:, count * size :]

    blocks = np.zeros((2, count, width, width))
    earlier, here = blocks  # what multiplies the unknowns of the block before, and a block's own
    sides = np.zeros((count, width, right.shape[-1]))
    # The ring's own equations.
    earlier[:, z, z] = before
    here[:, z, z] = own
    here[:, z, q] = columns
    sides[:, z] = right
    # q is handed on.
    earlier[1:, q, q] = -identity
    here[1:, q, q] = identity
    # Each sum adds one block's terms to the sum before.
    earlier[1:, sums, sums] = -identity
    here[:, sums, sums] = identity
    here[:, sums, z] = -border_by_z
    # The last sum closes the border's equations.
    earlier[0, q, sums] = identity
    here[0, q, q] = border_by_q
    sides[0, q] = totals

    solution = _solve_folded(blocks, sides)
    return solution[:, z], solution[0, q]


def _solve_folded(blocks: Float[np.ndarray, "2 count size size"], sides: BlockSides) -> BlockSides:
    count, width, _ = sides.shape
    folding = _folding(count, width)
    band = np.zeros((count * width, 3 * folding.reach + 1))
    band.ravel()[folding.entries] = blocks.ravel()
    folded = np.empty_like(sides)
    folded[folding.place] = sides
    _, _, solution, singular = dgbsv(
        kl=folding.reach, ku=folding.reach, ab=band.T, b=folded.reshape(count * width, -1), overwrite_ab=True
    )
    if singular:
        raise np.linalg.LinAlgError("The equations have no single solution.")
    return solution.reshape(sides.shape)[folding.place]


@functools.lru_cache(maxsize=32)
def _folding(count: int, width: int) -> _Folding:
    """The first half of the ring takes the even places, and the second half comes back along the odd ones."""
    index = np.arange(count)
    place = np.minimum(2 * index, 2 * (count - index) - 1)
    reach = 3 * width - 1  # neighbours in the ring are up to two places apart

    within = np.arange(width)
    earlier_and_here = np.stack([np.roll(place, 1), place])
    row = (place[:, None] * width + within)[None, :, :, None]
    column = (earlier_and_here[..., None] * width + within)[:, :, None, :]
    entries = column * (3 * reach + 1) + 2 * reach + row - column
    return _Folding(place=place, reach=reach, entries=entries.ravel())
