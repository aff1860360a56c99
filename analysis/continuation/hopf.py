"""The first Lyapunov coefficient, whose sign says whether a Hopf point gives birth to a stable cycle."""

from enum import IntEnum

import numpy as np

from basinscope.analysis.continuation.derivatives import Family


class Criticality(IntEnum):
    NONE = 0
    SUPERCRITICAL = 1
    SUBCRITICAL = 2
    DEGENERATE = 3


def first_lyapunov(family: Family, point: np.ndarray, block: np.ndarray, frequency: float) -> float:
    """The coefficient for the eigenvalue i * frequency of the states in `block`; 0 where rounding hides its sign.

    With A q = i w q, p A = i w p, |q| = 1 and p q = 1, and B and C the field's second and third derivatives, it is
    Re p [C(q, q, q*) - 2 B(q, A^-1 B(q, q*)) + B(q*, (2 i w - A)^-1 B(q, q))] / (2 w).
    """
    within = np.ix_(block, block)
    jacobian = family.first(point)[1][within]
    try:
        values, vectors = np.linalg.eig(jacobian)
        q = vectors[:, np.abs(values - 1j * frequency).argmin()]
        values, vectors = np.linalg.eig(jacobian.T)
        p = vectors[:, np.abs(values - 1j * frequency).argmin()]
        p = p / (p @ q)
        direction = np.zeros(len(point), complex)
        direction[block] = q
        (b_real, c_real), (b_imag, c_imag) = (family.higher(point, part) for part in (direction.real, direction.imag))
        b, c = (b_real + 1j * b_imag)[within], (c_real + c_imag)[within]
        mean = np.linalg.solve(jacobian, b @ q.conj())
        harmonic = np.linalg.solve(2j * frequency * np.eye(len(q)) - jacobian, b @ q)
    except np.linalg.LinAlgError:
        return np.nan
    total = (p @ (c @ q - 2 * b @ mean + b.conj() @ harmonic)).real
    size = np.abs(p) @ (np.abs(c) @ np.abs(q) + np.abs(b) @ (2 * np.abs(mean) + np.abs(harmonic)))
    return 0.0 if abs(total) <= 1e-9 * size else float(total / (2 * frequency))


def criticality(coefficient: float) -> Criticality:
    if coefficient < 0:
        return Criticality.SUPERCRITICAL
    return Criticality.SUBCRITICAL if coefficient > 0 else Criticality.DEGENERATE
