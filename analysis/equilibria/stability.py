"""What the Jacobian says about a batch of equilibria: eigenvalues, type and the Routh-Hurwitz test."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from basinscope.analysis.integration.field import linearise
from basinscope.analysis.linalg import has_complex_pair
from basinscope.models.system import System

ROUNDING = 1e-12  # a real part below this share of the fastest rate cannot be told from zero


class Type(IntEnum):
    """What an equilibrium is."""

    NONE = 0
    NODE = 1
    SPIRAL = 2
    SADDLE = 3
    SADDLE_FOCUS = 4
    SOURCE = 5
    NON_HYPERBOLIC = 6
    NOT_SMOOTH = 7  # the field has no derivative there


class Stability(NamedTuple):
    jacobian: np.ndarray
    eigenvalues: np.ndarray
    kind: np.ndarray

    @property
    def stable(self) -> np.ndarray:
        return (self.kind == Type.NODE) | (self.kind == Type.SPIRAL)


def stability(system: System, thetas: np.ndarray, states: np.ndarray) -> Stability:
    """Classify each equilibrium. A real part counts as zero if rounding, or the root's own error, could flip it."""
    rates, jacobian = linearise(system, thetas, states)

    def own_spectrum(matrices: np.ndarray) -> np.ndarray:
        return system.own_exponents(spectrum(matrices))

    values = own_spectrum(jacobian)
    with np.errstate(all="ignore"):
        nearby = linearise(system, thetas, states + 0.01 * np.minimum(system.width, np.abs(states) + 1))[1]
        doubt = ROUNDING * np.fmax(np.abs(values), np.abs(own_spectrum(nearby))).max(axis=1, keepdims=True)
        error = _root_error(system, states, rates, jacobian, nearby)
        for side in (states + error, states - error):
            doubt = np.fmax(doubt, np.abs(own_spectrum(linearise(system, thetas, side)[1]).real - values.real))
    turns = has_complex_pair(values)
    cases = {
        Type.NOT_SMOOTH: np.isnan(values).any(axis=1),
        Type.NON_HYPERBOLIC: (np.abs(values.real) <= doubt).any(axis=1),
        Type.SOURCE: values.real[:, -1] > 0,
        Type.SADDLE_FOCUS: (values.real[:, 0] > 0) & turns,
        Type.SADDLE: values.real[:, 0] > 0,
        Type.SPIRAL: turns,
    }
    return Stability(jacobian, values, np.select(list(cases.values()), list(cases), Type.NODE).astype(np.int8))


def spectrum(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues of each matrix, largest real part first; NaN where it is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], np.nan, complex)
    values[finite] = np.sort_complex(np.linalg.eigvals(matrices[finite]))[:, ::-1]
    return values


def characteristic_polynomial(eigenvalues: np.ndarray) -> np.ndarray:
    """The coefficients of det(lambda I - J) for each row, highest power first."""
    rows, n = eigenvalues.shape
    coefficients = np.zeros((rows, n + 1), complex)
    coefficients[:, 0] = 1
    for value in eigenvalues.T:
        coefficients[:, 1:] -= value[:, None] * coefficients[:, :-1]
    return coefficients.real


def hurwitz_minors(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading minors of each polynomial's Hurwitz matrix, and whether all are positive (even if they underflow)."""
    n = coefficients.shape[1] - 1
    index = 2 * np.arange(n)[None] - np.arange(n)[:, None] + 1
    matrix = np.where((index >= 0) & (index <= n), coefficients[:, np.clip(index, 0, n)], 0.0)
    with np.errstate(all="ignore"):
        sign, size = np.stack([np.linalg.slogdet(matrix[:, :k, :k]) for k in range(1, n + 1)], axis=-1)
        minors = sign * np.exp(size)
    return minors, ((sign > 0) & ~np.isnan(minors)).all(axis=1)


def _root_error(
    system: System, states: np.ndarray, rates: np.ndarray, jacobian: np.ndarray, nearby: np.ndarray
) -> np.ndarray:
    """How far each state may be from the true root. It matters at a multiple root, which Newton's method blurs."""
    present = ~(system.population & (states == 0))
    size = np.where(system.population, states, np.abs(states) + 1e-3 * system.width) * present
    matrix = np.nan_to_num(jacobian * size[:, None], posinf=0, neginf=0) * present[:, :, None]
    terms = np.nan_to_num(np.abs(nearby * size[:, None]), posinf=0).sum(axis=2) + np.abs(matrix).sum(axis=2) + 1e-300
    uneven = 1 + np.sqrt(np.arange(system.n)) % 1  # so that the rows' errors do not cancel
    residual = np.nan_to_num(4 * rates / terms) + 1e-13 * uneven * np.where(rates < 0, -1, 1)
    relative = (np.linalg.pinv(matrix / terms[:, :, None]) @ residual[:, :, None])[..., 0]
    largest = np.abs(relative).max(axis=1, keepdims=True)
    return size * relative / np.maximum(1, largest / 1e-4)
