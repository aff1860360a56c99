"""Linear algebra on many small matrices at once: the first axis counts them."""

from typing import Any

import numpy as np

_COMPLEX = 1e-5  # the least imaginary part of a pair, as a share: rounding splits a double root by less


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each row's matrix (rows, n, n) times its vectors (rows, samples, n)."""
    return vectors @ matrices.swapaxes(1, 2)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(length(vectors), 1e-300)[..., None]


def diagonal(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, :, None] * np.eye(vectors.shape[1])[None]


def inverse(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices)


def has_complex_pair(eigenvalues: np.ndarray) -> np.ndarray:
    return (np.abs(eigenvalues.imag) > _COMPLEX * np.abs(eigenvalues)).any(axis=1)


def combined(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The shapes whose squared distance is the sum of those of `a` and `b`."""
    return np.asarray(np.linalg.qr(np.concatenate([a, b], axis=1), mode="r"))


def without(matrices: np.ndarray, states: np.ndarray, fill: Any = 0.0) -> np.ndarray:
    """The matrices with the rows and columns of `states` cut out, and `fill` left on their diagonal."""
    filler = np.eye(matrices.shape[-1]) * np.asarray(fill)[..., None, None]
    return np.where(states[:, :, None] | states[:, None, :], filler, matrices)
