"""Linear algebra on many small matrices at once: the first axis counts them."""

import numpy as np

from basinscope.analysis.arrays import (
    Eigenvalues,
    Floats,
    Mask,
    Matrices,
    Numbers,
    Samples,
    StateMasks,
    States,
    Vectors,
)

NONZERO = 1e-300  # a floor for divisors and logarithms, far below any number that means something
_COMPLEX = 1e-5  # the least imaginary part of a pair, as a share: rounding splits a double root by less


def apply(matrices: Matrices, vectors: Samples) -> Samples:
    """Each row's matrix times each of its vectors."""
    return vectors @ matrices.swapaxes(1, 2)


def times(matrices: Matrices, vectors: States) -> States:
    """Each row's matrix times its one vector."""
    return apply(matrices, vectors[:, None])[:, 0]


def dot(a: States, b: States) -> Numbers:
    return np.einsum("ri,ri->r", a, b)


def outer(a: States, b: States) -> Matrices:
    return a[:, :, None] * b[:, None, :]


def length(vectors: Vectors) -> Floats:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def unit_vectors(vectors: Vectors) -> Vectors:
    return vectors / np.maximum(length(vectors), NONZERO)[..., None]


def diagonal(vectors: States) -> Matrices:
    return vectors[:, :, None] * np.eye(vectors.shape[1])[None]


def inverse(matrices: Matrices) -> Matrices:
    """The inverses; the pseudoinverses if any matrix is singular."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices)


def finite_part(array: Floats) -> Floats:
    """`array` with a zero for each entry that is infinite or NaN."""
    return np.nan_to_num(array, posinf=0, neginf=0)


def descending(values: States) -> States:
    """Each row sorted, largest first, with any NaN last."""
    return -np.sort(-values, axis=1)


def has_complex_pair(eigenvalues: Eigenvalues) -> Mask:
    return (np.abs(eigenvalues.imag) > _COMPLEX * np.abs(eigenvalues)).any(axis=1)


def combined(a: Matrices, b: Matrices) -> Matrices:
    """The matrices c with |c x|^2 = |a x|^2 + |b x|^2 for every x."""
    return np.asarray(np.linalg.qr(np.concatenate([a, b], axis=1), mode="r"))


def without(matrices: Matrices, states: StateMasks, fill: Numbers | float = 0.0) -> Matrices:
    """The matrices with the rows and columns of `states` cut out, and `fill` left on their diagonal."""
    filler = np.eye(matrices.shape[-1]) * np.asarray(fill)[..., None, None]
    return np.where(states[:, :, None] | states[:, None, :], filler, matrices)
