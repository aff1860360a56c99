"""Equilibria with their Jacobians, and what those say about invasion and continua."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.attractors.kinds.trapping import invaders
from basinscope.analysis.equilibria.roots import polish
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.field import box_points, rates_at
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import length, without
from basinscope.analysis.structure.switches import has_kinks

MARGINAL = 1e-9  # a real part below this share of the model's rates counts as zero
_VANISHES = 1e-7  # of the rates further out: what Newton's method leaves of an eigenvalue at a double root
_STEP = 1e-2  # units of a frame, along a continuum: an isolated root would draw Newton's method back from there
_BESIDE = 1e-7  # units of a frame: far above the error of a root, and inside the layer of a jump
_CORNER = 1e-3  # of the Jacobian's largest entry: no smooth field's changes by that much over that distance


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
        if has_kinks(system):
            smooth &= _same_all_around(frame, thetas, jacobian)
        values = np.linalg.eigvals(jacobian).astype(complex)
        rate = np.abs(values).max(axis=1)
        # Where every eigenvalue vanishes, only the field further out can tell what is slow.
        generic = np.broadcast_to(box_points(system, 1), (len(states), 1, system.n))
        outside = np.nan_to_num(np.abs(rates_at(system, thetas, generic)[:, 0] / system.width).max(axis=1), posinf=0)
        zero = MARGINAL * np.where(rate < _VANISHES * outside, outside, rate) + 1e-300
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
        offsets = _STEP * np.stack([null, -null], axis=1) * ~absent[:, None]
        moved = self.frame.states(offsets).reshape(-1, system.n)
        roots, converged = polish(system, np.repeat(self.theta, 2, axis=0), moved)
        distance = length(self.frame.offsets(roots.reshape(offsets.shape)))
        return (converged.reshape(-1, 2) & (distance > 0.3 * _STEP) & (distance < 10 * _STEP)).any(axis=1)


def _same_all_around(frame: Frame, thetas: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Whether the Jacobian is the same just beside each state, both ways along a generic direction."""
    direction = _BESIDE * np.cos(np.arange(1, frame.state.shape[1] + 1))
    same = np.ones(len(thetas), bool)
    for side in (direction, -direction):
        y = frame.states(np.broadcast_to(side, frame.state.shape)[:, None])[:, 0]
        change = np.abs(Frame(frame.chart, y, frame.extinct).linearised(thetas)[1] - jacobian).max(axis=(1, 2))
        same &= change <= _CORNER * np.abs(jacobian).max(axis=(1, 2))
    return same
