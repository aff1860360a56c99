"""Floquet multipliers, as complex logarithms, from the matrices that carry an offset across each interval.

The direction of the flow is removed at every point of the mesh, so the multiplier 1 that it gives is never computed.
The eigenvalues of a product are trusted only near the largest. Their subspace is then split off, factor by factor, and
the rest are found from what remains. So a multiplier near 1 is as accurate beside one of 1e100 as it is alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dgeqrf, dorgqr

from basinscope.analysis.periodic.collocation import Linearised, integrals, respond
from basinscope.analysis.periodic.field import Field
from basinscope.analysis.periodic.orbit import Metric, Orbit

NOISE = 1e-7  # a multiplier this close to the unit circle is on neither side
CRITICAL = 0.02  # and one that is further than this is at no bifurcation
_TRUSTED = 1e-6  # of a product's largest eigenvalue: rounding leaves one of this size about nine digits
_UNRESOLVED = -14.0  # the mesh is not asked to resolve a decay beyond this logarithm


class Spectrum(NamedTuple):
    """The logarithms of a cycle's multipliers, largest first in each part, without that of the flow's direction."""

    own: np.ndarray  # of offsets within the cycle's face
    invaders: list[np.ndarray]  # of each group of absent populations

    @property
    def logs(self) -> np.ndarray:
        return np.concatenate([self.own, *self.invaders])

    @property
    def stable(self) -> bool:
        return not (self.logs.real > -NOISE).any()

    @property
    def otherwise_stable(self) -> bool:
        """At a bifurcation: whether no multiplier is unstable, but for the critical one's error."""
        growth = self.logs.real
        return not (growth > min(CRITICAL, 100 * np.abs(growth).min(initial=np.inf)) + NOISE).any()


def spectrum(field: Field, linear: Linearised, metric: Metric) -> Spectrum:
    orbit, invaders = linear.orbit, []
    for group in field.groups:
        jacobian = linear.field.invasion[..., group, :][..., group]
        total = _expansion(orbit, jacobian)
        invaders.append(_logs(respond(orbit, jacobian)[:, :, -1], total) if len(group) > 1 else np.array([total + 0j]))
    total = _expansion(orbit, linear.field.jacobian)
    if field.n <= 2:
        return Spectrum(np.full(field.n - 1, total + 0j), invaders)
    if orbit.gauss.any():
        return Spectrum(_frozen(orbit, linear.field.jacobian), invaders)
    previous = np.arange(-1, len(metric.unit) - 1)
    transfers = linear.transfers * metric.unit[previous, None] / metric.unit[..., None]
    if field.forced:
        return Spectrum(_logs(transfers[:, :-1, :-1], total), invaders)
    across = _complement(orbit.velocity / metric.unit)
    return Spectrum(_logs(across.swapaxes(1, 2) @ transfers @ across[previous], total), invaders)


def product(factors: np.ndarray) -> tuple[np.ndarray, float]:
    """The product, last factor leftmost, as a matrix of moderate size and the logarithm of a scale."""
    scale = 0.0
    while len(factors) > 1:
        even = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:even:2] @ factors[:even:2], factors[even:]])
        sizes = np.abs(factors).max(axis=(1, 2), keepdims=True) + 1e-300
        factors, scale = factors / sizes, scale + np.log(sizes).sum()
    return factors[0], scale


def product_logs(factors: np.ndarray) -> np.ndarray:
    """The logarithms of the eigenvalues of a product, largest first."""
    matrix, scale = product(factors)
    values = np.linalg.eigvals(matrix).astype(complex)
    values = values[np.argsort(-np.abs(values))]
    least = _TRUSTED * np.abs(values[0])
    logs = np.log(values[np.abs(values) >= least] + 1e-300) + scale
    kept = len(logs)
    if kept == len(values):
        return logs
    if kept == len(values) - 1:
        signs, sizes = np.linalg.slogdet(factors)
        negative = signs.prod() * np.cos(logs.imag.sum()) < 0
        return np.append(logs, complex(max(sizes.sum(), -1e300) - logs.real.sum(), np.pi * negative))
    cut = np.sqrt(np.abs(values[kept - 1]) * max(np.abs(values[kept]), _TRUSTED * least))
    first = basis = schur(matrix, sort=lambda real, imaginary: np.hypot(real, imaginary) > cut)[1]
    rest = []
    for factor in factors:
        packed, reflectors, *_ = dgeqrf(factor @ basis)
        basis = dorgqr(packed, reflectors)[0]
        rest.append(packed[kept:, kept:])
    return np.append(logs, product_logs(np.array([*np.triu(rest), (first.T @ basis)[kept:, kept:]])))


def _expansion(orbit: Orbit, jacobian: np.ndarray) -> float:
    """The logarithm of the product of the multipliers, by Liouville's formula."""
    return float(integrals(orbit, np.trace(jacobian, axis1=-2, axis2=-1))[:, -1].sum())


def _frozen(orbit: Orbit, jacobian: np.ndarray) -> np.ndarray:
    """Estimates for a canard that the mesh does not resolve: the integral of each local rate, but for the slowest."""
    rates = np.linalg.eigvals(jacobian)
    fast = np.sort(np.take_along_axis(rates, np.argsort(np.abs(rates), axis=-1)[..., 1:], axis=-1).real, axis=-1)
    return np.array([integrals(orbit, rate)[:, -1].sum() for rate in np.moveaxis(fast, -1, 0)[::-1]], complex)


def _logs(factors: np.ndarray, total: float) -> np.ndarray:
    """Collocation understates a very fast decay, so the least multiplier then comes from the product of all."""
    logs = product_logs(factors)
    least = total - logs[:-1].real.sum()
    if max(least, logs[-1].real) < _UNRESOLVED and logs[-1].real < logs[-2].real:
        logs[-1] = complex(min(least, logs[-2].real), np.pi * (np.cos(logs[:-1].imag.sum()) < 0))
    return logs


def _complement(vectors: np.ndarray) -> np.ndarray:
    """Orthonormal columns at right angles to each vector, by Householder's reflection."""
    mirror = vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
    mirror[:, 0] += np.where(mirror[:, 0] < 0, -1, 1)
    scale = 2 / (mirror**2).sum(axis=1)[:, None, None]
    return np.asarray(np.eye(vectors.shape[1])[:, 1:] - scale * mirror[:, :, None] * mirror[:, None, 1:])
