"""The equations of fold, Hopf and branch-point curves in two parameters.

Each adds to a face's equilibrium equations the few scalar conditions that make the Jacobian critical. Their gradients
come from the field's second derivatives along the critical directions, so the systems stay as small as the model.
"""

from enum import IntEnum
from typing import ClassVar

import numpy as np
from scipy.linalg import schur

from basinscope.analysis.continuation.arclength import End, Equations, Sample
from basinscope.analysis.continuation.crossings import Bifurcation
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.continuation.faces import Face, Local
from basinscope.analysis.continuation.hopf import first_lyapunov
from basinscope.analysis.continuation.zeros import Test


class Special(IntEnum):
    """A point of codimension two."""

    CUSP = 0
    BOGDANOV_TAKENS = 1
    GENERALISED_HOPF = 2


class DefiningSystem(Face):
    """The equilibria of a face at which the states in `block` have a critical eigenvalue."""

    kind: ClassVar[Bifurcation]

    def __init__(self, family: Family, present: np.ndarray, block: np.ndarray) -> None:
        super().__init__(family, present)
        self.block = block

    def equations(self, u: np.ndarray, memory: np.ndarray) -> Equations:
        local = self.local(u)
        if not np.isfinite(local.matrix).all():
            raise np.linalg.LinAlgError("The field has no derivative here.")
        values, gradients, memory = self._conditions(local, memory)
        return Equations(
            np.append(local.residual, values), np.vstack([local.matrix, gradients]), local.derivatives, memory
        )

    def tests(self) -> dict[Special, Test]:
        """The functions whose zeros along the curve are its special points."""
        return {}

    def _conditions(self, local: Local, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The added equations' values and gradients, and the memory for the next sample."""
        raise NotImplementedError

    def _jacobian(self, derivatives: np.ndarray) -> np.ndarray:
        """The block's Jacobian, with each state measured in boxes."""
        width = self.family.system.width[self.block]
        return derivatives[self.block][:, self.block] * width / width[:, None]

    def _gradient(self, local: Local, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The gradient of left . J . right by the unknowns, with J the block's Jacobian in boxes."""
        width = self.family.system.width[self.block]
        direction = np.zeros(len(local.point))
        direction[self.block] = right * width
        return left / width @ self.family.higher(local.point, direction)[0][self.block][:, self.columns] * local.slope


class _ZeroEigenvalue(DefiningSystem):
    """The least singular value vanishes. The memory is its left and right vectors, kept pointing the same way."""

    def _conditions(self, local: Local, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lefts, sizes, rights = np.linalg.svd(self._jacobian(local.derivatives))
        vectors = np.array([lefts[:, -1], rights[-1]])
        signs = np.where((vectors * memory).sum(axis=1) < 0, -1, 1) if memory.size else np.ones(2)
        return sizes[-1], self._gradient(local, *vectors), vectors * signs[:, None]


class Invasion(_ZeroEigenvalue):
    """Absent populations neither grow nor decline."""

    kind = Bifurcation.BRANCH


class Fold(_ZeroEigenvalue):
    kind = Bifurcation.FOLD

    def tests(self) -> dict[Special, Test]:
        return {Special.CUSP: self._quadratic, Special.BOGDANOV_TAKENS: self._overlap}

    def unfolds(self, sample: Sample) -> float:
        """How strongly the parameters act along the critical direction. It is zero at a branch point."""
        family = self.family
        width = family.system.width[self.block]
        effect = sample.at.derivatives[self.block, -2:] * (family.high - family.low) / width[:, None]
        return float(np.abs(sample.at.memory[0] @ effect).max())

    def _quadratic(self, sample: Sample) -> float:
        """The coefficient of x^2 in the fold's normal form, up to a positive factor."""
        left, right = sample.at.memory
        width, point = self.family.system.width[self.block], self.decode(sample.u)
        direction = np.zeros(len(point))
        direction[self.block] = right * width
        terms = (left / width)[:, None] * self.family.higher(point, direction)[0][self.block] * direction
        return float(terms.sum()) if abs(terms.sum()) > 1e-9 * np.abs(terms).sum() else 0.0

    def _overlap(self, sample: Sample) -> float:
        """The left and right null vectors are orthogonal where the zero eigenvalue is double."""
        overlap = float(sample.at.memory[0] @ sample.at.memory[1])
        return overlap if abs(overlap) > 1e-12 else 0.0


class Crossroads(DefiningSystem):
    """Two branches on one face cross: the derivatives by the states and both parameters together lose rank.

    These are more equations than unknowns. They hold along a curve only where a symmetry or an invariant set keeps the
    branch point from breaking up.
    """

    kind = Bifurcation.BRANCH

    def _conditions(self, local: Local, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lefts, _, rights = np.linalg.svd(local.matrix)
        left, flat = lefts[:, -1], rights[self.m - 1 :]
        gradients = []
        for right in flat:
            direction = np.zeros(len(local.point))
            direction[self.columns] = right * local.slope
            second = self.family.higher(local.point, direction)[0][self.block][:, self.columns]
            gradients.append(left / local.slope[: self.m] @ second * local.slope)
        return left @ local.matrix @ flat.T, np.array(gradients), memory


class Hopf(DefiningSystem):
    """Two eigenvalues sum to zero. The memory is their product: the squared frequency, or negative at a saddle."""

    kind = Bifurcation.HOPF

    def tests(self) -> dict[Special, Test]:
        return {Special.GENERALISED_HOPF: self.first_lyapunov}

    def end(self, sample: Sample, stuck: bool) -> End | None:
        return End.JOINS if self.squared_frequency(sample) < 0 else super().end(sample, stuck)

    @staticmethod
    def squared_frequency(sample: Sample) -> float:
        return float(sample.at.memory[0])

    def first_lyapunov(self, sample: Sample) -> float:
        if not (squared := self.squared_frequency(sample)) > 0:
            return np.nan
        block = np.union1d(self.block, np.flatnonzero(self.present))
        return first_lyapunov(self.family, self.decode(sample.u), block, np.sqrt(squared))

    def _conditions(self, local: Local, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        jacobian = self._jacobian(local.derivatives)
        values = np.linalg.eigvals(jacobian).astype(complex)
        i, j = np.triu_indices(len(values), 1)
        sums, products = values[i] + values[j], values[i] * values[j]
        distance = np.abs(sums) + np.abs(np.sqrt(products.real + 0j) - np.sqrt(memory[0] + 0j))
        best = np.where(
            (sums.imag == 0) & (np.abs(products.imag) <= 1e-12 * np.abs(products)), distance, np.inf
        ).argmin()

        def chosen(real: float, imaginary: float) -> bool:
            return np.abs(values - complex(real, imaginary)).argmin() in (i[best], j[best])

        # The pair's invariant plane stays smooth where the two eigenvalues meet; their eigenvectors do not.
        planes = [schur(matrix, sort=chosen, check_finite=False)[1][:, :2] for matrix in (jacobian, jacobian.T)]
        duals = np.linalg.solve(planes[1].T @ planes[0], planes[1].T)
        gradient = np.add(*(self._gradient(local, left, right) for left, right in zip(duals, planes[0].T)))
        return sums[best].real, gradient, np.array([products[best].real])
