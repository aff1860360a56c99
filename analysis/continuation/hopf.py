"""The first Lyapunov coefficient, whose sign says whether a Hopf point gives birth to a stable cycle.

Let A be the Jacobian, and B and C the field's second and third derivatives. With A q = i w q, p A = i w p, |q| = 1 and
p q = 1, the coefficient is (Kuznetsov, Elements of Applied Bifurcation Theory)

    Re p [C(q, q, q*) - 2 B(q, A^-1 B(q, q*)) + B(q*, (2 i w - A)^-1 B(q, q))] / (2 w).

It has no value where A also has the eigenvalue 0 or 2 i w.
"""

from enum import IntEnum

import numpy as np
from jaxtyping import Complex

from basinscope.analysis.arrays import Indices, Matrix
from basinscope.analysis.continuation.derivatives import Family, Point

_CANCELLED = 1e-9  # of the size of its terms: a smaller sum is rounding


class Criticality(IntEnum):
    NONE = 0
    SUPERCRITICAL = 1
    SUBCRITICAL = 2
    DEGENERATE = 3


def first_lyapunov(family: Family, point: Point, block: Indices, frequency: float) -> float:
    """The coefficient for the eigenvalue i * frequency of the states in `block`; 0 where rounding hides its sign."""
    within = np.ix_(block, block)
    _, derivatives = family.first(point)
    jacobian = derivatives[within]
    try:
        q = _critical_mode(jacobian, frequency)
        p = _critical_mode(jacobian.T, frequency)
        p = p / (p @ q)
        direction = np.zeros(len(point), complex)
        direction[block] = q
        along_real = family.higher(point, direction.real)
        along_imaginary = family.higher(point, direction.imag)
        b = (along_real.second + 1j * along_imaginary.second)[within]  # B(q, .)
        c = (along_real.third + along_imaginary.third)[within]  # C(q, q*, .)
        mean = np.linalg.solve(jacobian, b @ q.conj())
        harmonic = np.linalg.solve(2j * frequency * np.eye(len(q)) - jacobian, b @ q)
    except np.linalg.LinAlgError:
        return np.nan
    total = (p @ (c @ q - 2 * b @ mean + b.conj() @ harmonic)).real
    size = np.abs(p) @ (np.abs(c) @ np.abs(q) + np.abs(b) @ (2 * np.abs(mean) + np.abs(harmonic)))
    return 0.0 if abs(total) <= _CANCELLED * size else float(total / (2 * frequency))


def criticality(coefficient: float) -> Criticality:
    if coefficient < 0:
        return Criticality.SUPERCRITICAL
    return Criticality.SUBCRITICAL if coefficient > 0 else Criticality.DEGENERATE


def _critical_mode(matrix: Matrix, frequency: float) -> Complex[np.ndarray, " height"]:
    values, vectors = np.linalg.eig(matrix)
    return vectors[:, np.abs(values - 1j * frequency).argmin()]
