"""Floquet multipliers, as complex logarithms, from the matrices that carry an offset across each interval.

1. The direction of the flow is removed at every point of the mesh, so the multiplier 1 that it gives is never computed.
2. The matrices are multiplied. The eigenvalues of the product are trusted only near the largest.
3. Their subspace is split off, factor by factor, and the rest are found in the same way from what remains.

So a multiplier near 1 is as accurate beside one of 1e100 as it is alone. A single multiplier needs none of this: it
comes from Liouville's formula. On a canard that the mesh does not resolve, several multipliers are only estimates.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import schur
from scipy.linalg.lapack import dgeqrf, dorgqr

from basinscope.analysis.arrays import Indices, Matrices, Matrix
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.periodic.collocation import Condensed, integrals, respond
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.orbit import Metric, Orbit
from basinscope.analysis.periodic.shapes import IntervalVectors, Logs, NodeMatrices, PerNode

NOISE = 1e-7  # a multiplier this close to the unit circle is on neither side
CRITICAL = 0.02  # and one that is further than this is at no bifurcation
_BLUR_OF_CRITICAL = 100  # times the critical multiplier's distance from the circle: the error of the others
_TRUSTED = 1e-6  # of a product's largest eigenvalue: rounding leaves one of this size about nine digits
_UNRESOLVED = -14.0  # the mesh is not asked to resolve a decay beyond this logarithm
_LOG_OF_ZERO = -1e300  # finite, so that it can be computed with


class Spectrum(NamedTuple):
    """The logarithms of a cycle's multipliers, largest first in each part, without that of the flow's direction."""

    own: Logs  # of offsets within the cycle's face
    invaders: list[Logs]  # of each group of absent populations

    @property
    def logs(self) -> Logs:
        return np.concatenate([self.own, *self.invaders])

    @property
    def stable(self) -> bool:
        return not (self.logs.real > -NOISE).any()

    @property
    def margin(self) -> float:
        """How near a multiplier comes to the unit circle."""
        return float(np.abs(self.logs.real).min(initial=np.inf))

    @property
    def otherwise_stable(self) -> bool:
        """At a bifurcation: whether no multiplier is unstable, but for the critical one's error."""
        return not (self.logs.real > min(CRITICAL, _BLUR_OF_CRITICAL * self.margin) + NOISE).any()


def spectrum(field: CycleField, system: Condensed, metric: Metric) -> Spectrum:
    invaders = [_invader_logs(system, group) for group in field.groups]
    return Spectrum(own=_own_logs(field, system, metric), invaders=invaders)


def product(factors: Matrices) -> tuple[Matrix, float]:
    """The product, last factor leftmost, as a matrix of moderate size and the logarithm of a scale."""
    scale = 0.0
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])
        sizes = np.abs(factors).max(axis=(1, 2), keepdims=True) + NONZERO
        factors = factors / sizes
        scale = scale + np.log(sizes).sum()
    return factors[0], scale


def product_logs(factors: Matrices) -> Logs:
    """The logarithms of the eigenvalues of a product, largest first."""
    matrix, scale = product(factors)
    values = np.linalg.eigvals(matrix).astype(complex)
    values = values[np.argsort(-np.abs(values))]
    sizes = np.abs(values)
    least_trusted = _TRUSTED * sizes[0]
    logs = np.log(values[sizes >= least_trusted] + NONZERO) + scale
    kept = len(logs)
    if kept == len(values):
        return logs
    if kept == len(values) - 1:
        return np.append(logs, _last_log(factors, logs))
    cut = np.sqrt(sizes[kept - 1] * max(sizes[kept], _TRUSTED * least_trusted))
    return np.append(logs, product_logs(_deflated(factors, matrix, kept, cut)))


def _last_log(factors: Matrices, others: Logs) -> complex:
    """The one eigenvalue that is left, from the determinants."""
    signs, log_sizes = np.linalg.slogdet(factors)
    negative = signs.prod() * np.cos(others.imag.sum()) < 0
    return complex(max(log_sizes.sum(), _LOG_OF_ZERO) - others.real.sum(), np.pi * negative)


def _deflated(factors: Matrices, matrix: Matrix, kept: int, cut: float) -> Matrices:
    """Smaller factors, whose product lacks the `kept` eigenvalues of their product `matrix` that lie above `cut`.

    A basis that begins with the subspace of those is carried round the lap, and made orthonormal after each factor.
    """
    _, first_basis, _ = schur(matrix, sort=lambda real, imaginary: np.hypot(real, imaginary) > cut)
    basis = first_basis
    corners = []
    for factor in factors:
        packed, reflectors, *_ = dgeqrf(factor @ basis)
        basis, *_ = dorgqr(packed, reflectors)
        corners.append(packed[kept:, kept:])
    back_to_first = (first_basis.T @ basis)[kept:, kept:]
    return np.array([*np.triu(corners), back_to_first])


def _own_logs(field: CycleField, system: Condensed, metric: Metric) -> Logs:
    orbit = system.orbit
    total = _expansion(orbit, system.field.jacobian)
    if field.n <= 2:
        return np.full(field.n - 1, total + 0j)
    if orbit.gauss.any():
        return _frozen_logs(orbit, system.field.jacobian)
    previous = np.arange(-1, orbit.intervals - 1)
    transfers = system.transfers * metric.unit[previous, None] / metric.unit[..., None]
    if field.forced:  # the multiplier 1 is then the clock's
        return _logs(transfers[:, field.states, field.states], total)
    across = _complement(orbit.velocity / metric.unit)
    return _logs(across.swapaxes(1, 2) @ transfers @ across[previous], total)


def _invader_logs(system: Condensed, group: Indices) -> Logs:
    jacobian = system.field.invasion[..., group, :][..., group]
    total = _expansion(system.orbit, jacobian)
    if len(group) == 1:
        return np.array([total + 0j])
    transfers = respond(system.orbit, jacobian)[:, :, -1]
    return _logs(transfers, total)


def _over_lap(orbit: Orbit, rate: PerNode) -> float:
    return float(integrals(orbit, rate)[:, -1].sum())


def _expansion(orbit: Orbit, jacobian: NodeMatrices) -> float:
    """The logarithm of the product of the multipliers, by Liouville's formula."""
    return _over_lap(orbit, np.trace(jacobian, axis1=-2, axis2=-1))


def _frozen_logs(orbit: Orbit, jacobian: NodeMatrices) -> Logs:
    """Estimates for a canard that the mesh does not resolve: the integral of each local rate, but for the slowest."""
    rates = np.linalg.eigvals(jacobian)
    by_speed = np.argsort(np.abs(rates), axis=-1)
    fast = np.sort(np.take_along_axis(rates, by_speed[..., 1:], axis=-1).real, axis=-1)
    largest_first = np.moveaxis(fast, -1, 0)[::-1]
    return np.array([_over_lap(orbit, rate) for rate in largest_first], complex)


def _logs(factors: Matrices, total: float) -> Logs:
    """Collocation understates a very fast decay, so the least multiplier then comes from the product of all."""
    logs = product_logs(factors)
    others = logs[:-1]
    least = total - others.real.sum()
    if max(least, logs[-1].real) < _UNRESOLVED and logs[-1].real < others[-1].real:
        negative = np.cos(others.imag.sum()) < 0
        logs[-1] = complex(min(least, others[-1].real), np.pi * negative)
    return logs


def _complement(vectors: IntervalVectors) -> Float[np.ndarray, "intervals n n-1"]:
    """Orthonormal columns at right angles to each vector, by Householder's reflection."""
    mirror = vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + NONZERO)
    mirror[:, 0] += np.where(mirror[:, 0] < 0, -1, 1)
    scale = 2 / (mirror**2).sum(axis=1)[:, None, None]
    return np.asarray(np.eye(vectors.shape[1])[:, 1:] - scale * mirror[:, :, None] * mirror[:, None, 1:])
