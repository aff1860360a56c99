"""Equilibria with their Jacobians, and what those say about invasion and continua."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Eigenvalues, Mask, Matrices, Numbers, StateMasks, States, Thetas
from basinscope.analysis.attractors.kinds.trapping import invaders
from basinscope.analysis.dynamics.flows.local import linearised
from basinscope.analysis.equilibria.roots import polish
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.field import box_points, rates_at
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import NONZERO, finite_part, length, without
from basinscope.analysis.structure.switches import has_kinks

_MARGINAL = 1e-9  # a real part below this share of the model's rates counts as zero
_VANISHES = 1e-7  # of the rates further out: what Newton's method leaves of an eigenvalue at a double root
_ROUNDING = 1e-13  # of the fastest rate, in an entry of the Jacobian at a root
_SPLIT = 1e-6  # of the same: the most that this can make of a double zero
_SLOWEST = 1e-100  # a rate that can still be divided by and squared

# A continuum, in units of a frame.
_STEP = 1e-2  # along it: an isolated root would draw Newton's method back from there
_STAYED = (0.3 * _STEP, 10 * _STEP)  # the distances between which Newton's method then ends

# A kink.
_BESIDE = 1e-7  # units of a frame: far above the error of a root, and inside the layer of a jump
_CORNER = 1e-3  # of the Jacobian's largest entry: no smooth field's changes by that much over that distance


class OnFace(NamedTuple):
    jacobian: Matrices
    values: Eigenvalues

    @property
    def growth(self) -> Numbers:
        return self.values.real.max(axis=1)


class Equilibria(NamedTuple):
    """Equilibria with their dimensionless Jacobians."""

    frame: Frame
    theta: Thetas
    jacobian: Matrices  # zero where there is none
    values: Eigenvalues
    zero: Numbers  # the real part up to which an eigenvalue counts as zero
    smooth: Mask  # the field has a derivative there

    @staticmethod
    def at(chart: Chart, thetas: Thetas, states: States) -> "Equilibria":
        system = chart.system
        frame = Frame.at(chart, states)
        jacobian = linearised(frame, thetas).jacobian
        smooth = np.isfinite(jacobian).all(axis=(1, 2))
        jacobian = np.where(smooth[:, None, None], jacobian, 0.0)
        if has_kinks(system):
            smooth &= _same_all_around(frame, thetas, jacobian)
        values = _eigenvalues(jacobian)

        # Where every eigenvalue vanishes, only the field further out can tell what is slow.
        fastest = np.abs(values).max(axis=1)
        generic = np.broadcast_to(box_points(system, 1), states.shape)
        further_out = finite_part(np.abs(rates_at(system, thetas, generic) / system.width).max(axis=1))
        zero = _MARGINAL * np.where(fastest < _VANISHES * further_out, further_out, fastest) + NONZERO
        return Equilibria(frame=frame, theta=thetas, jacobian=jacobian, values=values, zero=zero, smooth=smooth)

    @property
    def typical_rate(self) -> Numbers:
        return np.maximum(self.zero / _MARGINAL, _SLOWEST)

    def on_face(self, absent: StateMasks) -> OnFace:
        """The Jacobians and their eigenvalues, with the `absent` states replaced by a quick decay."""
        if not absent.any():
            return OnFace(jacobian=self.jacobian, values=self.values)
        jacobian = without(self.jacobian, absent, fill=-self.typical_rate)
        return OnFace(jacobian=jacobian, values=_eigenvalues(jacobian))

    def invaders(self, *, surely: bool) -> StateMasks:
        """The extinct populations that grow back; unless `surely`, also those whose growth rate is zero.

        On a singular face nothing tells that they do not.
        """
        least = (self.zero if surely else -self.zero)[:, None]
        growing = invaders(self.jacobian, self.frame.extinct, grows=lambda values: values.real > least)
        return growing | self.frame.chart.system.vanished(self.frame.state)

    def in_continuum(self, absent: StateMasks) -> Mask:
        """Whether another equilibrium lies a small step away along a mode that does not decay."""
        system = self.frame.chart.system
        null_vector = np.linalg.svd(self.on_face(absent).jacobian).Vh[:, -1]
        both_ways = _STEP * np.stack([null_vector, -null_vector], axis=1) * ~absent[:, None]
        guesses = self.frame.states(both_ways).reshape(-1, system.n)
        roots, converged = polish(system, np.repeat(self.theta, 2, axis=0), guesses)
        distance = length(self.frame.offsets(roots.reshape(both_ways.shape)))
        least, most = _STAYED
        return (converged.reshape(-1, 2) & (distance > least) & (distance < most)).any(axis=1)


def _eigenvalues(jacobian: Matrices) -> Eigenvalues:
    """With a zero for each that is only rounding, which parts a double zero by its square root."""
    values = np.linalg.eigvals(jacobian).astype(complex)
    fastest = np.abs(values).max(axis=1, keepdims=True, initial=0)
    is_slight = np.abs(values) < _SPLIT * fastest
    rows = np.flatnonzero(is_slight.sum(axis=1) > 1)
    if len(rows):
        noise = np.random.default_rng(0).standard_normal(jacobian.shape[1:]) * (jacobian[rows] != 0)
        disturbed = np.linalg.eigvals(jacobian[rows] + _ROUNDING * fastest[rows, None] * noise)
        moved = np.abs(values[rows, :, None] - disturbed[:, None]).min(axis=2)
        values[rows] *= ~(is_slight[rows] & (moved > np.abs(values[rows]) / 2))
    return values


def _same_all_around(frame: Frame, thetas: Thetas, jacobian: Matrices) -> Mask:
    """Whether the Jacobian is the same just beside each state, both ways along a generic direction."""
    direction = np.cos(np.arange(1, frame.state.shape[1] + 1)) * ~frame.chart.system.vanished(frame.state)
    same = np.ones(len(thetas), bool)
    for side in (1, -1):
        beside = frame._replace(state=frame.shifted(side * _BESIDE * direction))
        change = np.abs(linearised(beside, thetas).jacobian - jacobian).max(axis=(1, 2))
        same &= change <= _CORNER * np.abs(jacobian).max(axis=(1, 2))
    return same
