"""Lyapunov exponents: the growth of tangent vectors along many orbits, summed over as many passes as are needed."""

import numpy as np

from basinscope.analysis.integration.flow import Flow
from basinscope.analysis.integration.tangents import triangular_basis
from basinscope.analysis.integration.variational import TangentProblem, TangentSolution
from basinscope.analysis.rows import take

_SUMMED = ("growth", "divergence", "integral", "t", "steps")
_SHEAR = 50  # times the steps: on a regular orbit tangents grow no faster than those do


def generic_basis(groups: np.ndarray) -> np.ndarray:
    """`triangular_basis`, turned within the first group: that sorts the exponents even if a state acts on no other."""
    basis, living = triangular_basis(groups), (groups == 0).sum(axis=1)
    for size in np.unique(living[living > 0]):
        basis[living == size, :, :size] @= np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    return basis


class Growth:
    """Orbits with their tangents. `total` has the sums and the extremes of all passes after the first."""

    def __init__(self, flow: Flow, problem: TangentProblem, settling: float) -> None:
        """The first pass, of `settling` steps, lets the vectors turn into the directions of growth."""
        self.flow, count = flow, len(problem.u)
        self.problem = problem._replace(
            u=problem.u.copy(), basis=problem.basis.copy(), phase=problem.phase + np.zeros(count)
        )
        first = self._advance(np.arange(count), settling)
        self.total = first._replace(**{name: np.zeros_like(getattr(first, name)) for name in _SUMMED})

    def extend(self, rows: np.ndarray, steps: float | np.ndarray) -> None:
        part, total = self._advance(rows, steps), self.total
        for name in _SUMMED:
            getattr(total, name)[rows] += getattr(part, name)
        total.low[rows], total.high[rows] = (
            np.minimum(total.low[rows], part.low),
            np.maximum(total.high[rows], part.high),
        )
        total.u[rows] = part.u

    def regular(self, steps: float) -> np.ndarray:
        """Whether each orbit's tangents grew no more in so many `steps` than shear would make them."""
        return self.total.growth[:, 0] < np.log(_SHEAR * steps)

    def _advance(self, rows: np.ndarray, steps: float | np.ndarray) -> TangentSolution:
        problem = self.problem
        part = self.flow.vary(take(problem, rows)._replace(segment=np.inf, budget=steps))[0]
        problem.u[rows], problem.basis[rows] = part.u, part.basis
        problem.phase[rows] = np.where(
            np.isfinite(problem.period[rows]), (problem.phase[rows] + part.t) % problem.period[rows], 0
        )
        return part
