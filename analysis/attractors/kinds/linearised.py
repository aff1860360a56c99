"""Equilibria with their Jacobians, and what those say about invasion and continua."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.attractors.kinds.trapping import invaders
from basinscope.analysis.equilibria.roots import polish
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.field import box_points, rates_at
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import length, without

MARGINAL = 1e-9  # a real part below this share of the model's rates counts as zero


class Linearised(NamedTuple):
    """Equilibria with their dimensionless Jacobians."""

    frame: Frame
    theta: np.ndarray
    jacobian: np.ndarray
    values: np.ndarray
    zero: np.ndarray  # the real part up to which an eigenvalue counts as zero
    smooth: np.ndarray  # the field has a derivative there

    @staticmethod
    def at(chart: Chart, thetas: np.ndarray, states: np.ndarray) -> "Linearised":
        system = chart.system
        frame = Frame(chart, states, system.population & (states == 0))
        jacobian = frame.linearised(thetas)[1]
        smooth = np.isfinite(jacobian).all(axis=(1, 2))
        jacobian = np.where(smooth[:, None, None], jacobian, 0.0)
        values = np.linalg.eigvals(jacobian).astype(complex)
        rate = np.abs(values).max(axis=1)
        # Where every eigenvalue vanishes, only the field further out can tell what is slow.
        generic = np.broadcast_to(box_points(system, 1), (len(states), 1, system.n))
        outside = np.nan_to_num(np.abs(rates_at(system, thetas, generic)[:, 0] / system.width).max(axis=1), posinf=0)
        zero = MARGINAL * np.where(rate < 1e-7 * outside, outside, rate) + 1e-300
        return Linearised(frame, thetas, jacobian, values, zero, smooth)

    def take(self, rows: np.ndarray) -> "Linearised":
        return Linearised(self.frame.take(rows), *(column[rows] for column in self[1:]))

    def on_face(self, absent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobians and their eigenvalues, with the `absent` states replaced by a quick decay."""
        if not absent.any():
            return self.jacobian, self.values
        jacobian = without(self.jacobian, absent, -np.maximum(self.zero / MARGINAL, 1e-100))
        return jacobian, np.linalg.eigvals(jacobian).astype(complex)

    def invaders(self, margin: float) -> np.ndarray:
        return invaders(self.jacobian, self.frame.extinct, lambda values: values.real > margin * self.zero[:, None])

    def in_continuum(self, absent: np.ndarray) -> np.ndarray:
        """Whether another equilibrium lies a small step away along a mode that does not decay."""
        system = self.frame.chart.system
        null = np.linalg.svd(self.on_face(absent)[0])[2][:, -1]
        offsets = 1e-2 * np.stack([null, -null], axis=1) * ~absent[:, None]
        moved = self.frame.states(offsets).reshape(-1, system.n)
        roots, converged = polish(system, np.repeat(self.theta, 2, axis=0), moved)
        distance = length(self.frame.offsets(roots.reshape(offsets.shape)))
        return (converged.reshape(-1, 2) & (distance > 3e-3) & (distance < 0.1)).any(axis=1)
