"""The equations of fold, Hopf and branch-point curves in two parameters.

Each adds to a face's equilibrium equations the few scalar conditions that make the Jacobian critical. Their gradients
come from the field's second derivatives along the critical directions, so the systems stay as small as the model.
A curve stalls where a further eigenvalue becomes critical in the same way, since the directions are then not unique.
"""

from enum import IntEnum
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import schur

from basinscope.analysis.arrays import Floats, Indices, StateMask
from basinscope.analysis.continuation.arclength import CurveEquations, Memory, Sample, Unknowns
from basinscope.analysis.continuation.crossings import Bifurcation
from basinscope.analysis.continuation.derivatives import Family, FirstDerivatives, Point
from basinscope.analysis.continuation.faces import Face, Local
from basinscope.analysis.continuation.hopf import first_lyapunov
from basinscope.analysis.continuation.walker import Ending
from basinscope.analysis.continuation.zeros import Test

_CANCELLED = 1e-9  # of the size of its terms: a smaller sum is rounding
_ORTHOGONAL = 1e-12  # a product of unit vectors that is mere rounding
_REAL = 1e-12  # a relative imaginary part that is mere rounding

BlockVector = Float[np.ndarray, " block"]  # in boxes


class Special(IntEnum):
    """A point of codimension two."""

    CUSP = 0
    BOGDANOV_TAKENS = 1
    GENERALISED_HOPF = 2


class _Conditions(NamedTuple):
    """The equations that are added. A single one may come without its leading axis."""

    values: Floats | float
    gradients: Float[np.ndarray, "*conditions unknowns"]
    memory: Memory  # for the next sample


class DefiningSystem(Face):
    """The equilibria of a face at which the states in `block` have a critical eigenvalue."""

    kind: ClassVar[Bifurcation]

    def __init__(self, family: Family, present: StateMask, block: Indices) -> None:
        super().__init__(family, present)
        self.block = block
        self._width = family.system.width[block]

    def equations(self, u: Unknowns, memory: Memory) -> CurveEquations:
        local = self.local(u)
        if not np.isfinite(local.matrix).all():
            raise np.linalg.LinAlgError("The field has no derivative here.")
        conditions = self._conditions(local, memory)
        return CurveEquations(
            residual=np.append(local.residual, conditions.values),
            matrix=np.vstack([local.matrix, conditions.gradients]),
            derivatives=local.derivatives,
            memory=conditions.memory,
        )

    def tests(self) -> dict[Special, Test]:
        """The functions whose zeros along the curve are its special points."""
        return {}

    def _conditions(self, local: Local, memory: Memory) -> _Conditions:
        raise NotImplementedError

    def _jacobian(self, derivatives: FirstDerivatives) -> Float[np.ndarray, "block block"]:
        """The block's Jacobian, with each state measured in boxes."""
        return derivatives[self.block][:, self.block] * self._width / self._width[:, None]

    def _direction(self, vector: BlockVector) -> Point:
        direction = np.zeros(len(self.present) + len(self.family.free))
        direction[self.block] = vector * self._width
        return direction

    def _gradient(self, local: Local, left: BlockVector, right: BlockVector) -> Unknowns:
        """The gradient of left . J . right by the unknowns, with J the block's Jacobian in boxes."""
        second = self.family.higher(local.point, self._direction(right)).second
        return left / self._width @ second[self.block][:, self.columns] * local.slope


class _ZeroEigenvalue(DefiningSystem):
    """The least singular value vanishes. The memory is its left and right vectors, kept pointing the same way."""

    def _conditions(self, local: Local, memory: Memory) -> _Conditions:
        lefts, sizes, rights = np.linalg.svd(self._jacobian(local.derivatives))
        vectors = np.array([lefts[:, -1], rights[-1]])
        left, right = vectors
        signs = np.where((vectors * memory).sum(axis=1) < 0, -1, 1) if memory.size else np.ones(2)
        return _Conditions(
            values=sizes[-1], gradients=self._gradient(local, left, right), memory=vectors * signs[:, None]
        )


class Invasion(_ZeroEigenvalue):
    """Absent populations neither grow nor decline."""

    kind = Bifurcation.BRANCH


class Fold(_ZeroEigenvalue):
    kind = Bifurcation.FOLD

    def tests(self) -> dict[Special, Test]:
        return {Special.CUSP: self._quadratic, Special.BOGDANOV_TAKENS: self._overlap}

    def unfolds(self, sample: Sample) -> float:
        """How strongly the parameters act along the critical direction. It is zero at a branch point."""
        left, _ = sample.at.memory
        by_parameters = sample.at.derivatives[self.block, self.family.system.n :]
        effect = by_parameters * self.family.span / self._width[:, None]
        return float(np.abs(left @ effect).max())

    def _quadratic(self, sample: Sample) -> float:
        """The coefficient of x^2 in the fold's normal form, up to a positive factor."""
        left, right = sample.at.memory
        direction = self._direction(right)
        second = self.family.higher(self.decode(sample.u), direction).second
        terms = (left / self._width)[:, None] * second[self.block] * direction
        total = float(terms.sum())
        return total if abs(total) > _CANCELLED * np.abs(terms).sum() else 0.0

    def _overlap(self, sample: Sample) -> float:
        """The left and right null vectors are orthogonal where the zero eigenvalue is double."""
        left, right = sample.at.memory
        overlap = float(left @ right)
        return overlap if abs(overlap) > _ORTHOGONAL else 0.0


class Crossroads(DefiningSystem):
    """Two branches on one face cross: the derivatives by the states and both parameters together lose rank.

    These are more equations than unknowns. They hold along a curve only where a symmetry or an invariant set keeps the
    branch point from breaking up.
    """

    kind = Bifurcation.BRANCH

    def _conditions(self, local: Local, memory: Memory) -> _Conditions:
        lefts, _, rights = np.linalg.svd(local.matrix)
        left = lefts[:, -1]
        flat = rights[self.m - 1 :]
        gradients = []
        for right in flat:
            direction = np.zeros(len(local.point))
            direction[self.columns] = right * local.slope
            second = self.family.higher(local.point, direction).second[self.block][:, self.columns]
            gradients.append(left / local.slope[: self.m] @ second * local.slope)
        return _Conditions(values=left @ local.matrix @ flat.T, gradients=np.array(gradients), memory=memory)


class Hopf(DefiningSystem):
    """Two eigenvalues sum to zero. The memory is their product: the squared frequency, or negative at a saddle."""

    kind = Bifurcation.HOPF

    def tests(self) -> dict[Special, Test]:
        return {Special.GENERALISED_HOPF: self.first_lyapunov}

    def ending(self, sample: Sample, *, stuck: bool) -> Ending | None:
        if self.squared_frequency(sample) < 0:
            return Ending.JOINS
        return super().ending(sample, stuck=stuck)

    @staticmethod
    def memory_of(frequency: float) -> Memory:
        return np.array([frequency**2])

    @staticmethod
    def squared_frequency(sample: Sample) -> float:
        return float(sample.at.memory.item())

    def first_lyapunov(self, sample: Sample) -> float:
        squared = self.squared_frequency(sample)
        if not squared > 0:
            return np.nan
        block = np.union1d(self.block, np.flatnonzero(self.present))
        return first_lyapunov(self.family, self.decode(sample.u), block, np.sqrt(squared))

    def _conditions(self, local: Local, memory: Memory) -> _Conditions:
        jacobian = self._jacobian(local.derivatives)
        values = np.linalg.eigvals(jacobian).astype(complex)

        # Among the pairs that are real or conjugate, take the one that is most like the last sample's.
        first, second = np.triu_indices(len(values), 1)
        sums = values[first] + values[second]
        products = values[first] * values[second]
        eligible = (sums.imag == 0) & (np.abs(products.imag) <= _REAL * np.abs(products))
        distance = np.abs(sums) + np.abs(np.sqrt(products.real + 0j) - np.sqrt(memory + 0j))
        best = np.where(eligible, distance, np.inf).argmin()

        def in_pair(real: float, imaginary: float) -> bool:
            return np.abs(values - complex(real, imaginary)).argmin() in (first[best], second[best])

        def plane(matrix: Float[np.ndarray, "block block"]) -> Float[np.ndarray, "block 2"]:
            _, basis, _ = schur(matrix, sort=in_pair, check_finite=False)
            return basis[:, :2]

        # The pair's invariant plane stays smooth where the two eigenvalues meet; their eigenvectors do not.
        rights = plane(jacobian)
        lefts = plane(jacobian.T)
        duals = np.linalg.solve(lefts.T @ rights, lefts.T)
        gradient = self._gradient(local, duals[0], rights[:, 0]) + self._gradient(local, duals[1], rights[:, 1])
        return _Conditions(values=sums[best].real, gradients=gradient, memory=np.array([products[best].real]))
