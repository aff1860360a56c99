"""A flow as a frame shows it: its dimensionless rates, and their Jacobian. All at t = 0."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Matrices, Numbers, Samples, States, Thetas
from basinscope.analysis.integration.chart import TINY
from basinscope.analysis.integration.field import linearise, rates_at
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import diagonal, finite_part, inverse, times, unit_vectors, without

_FILTER = 0.1  # of a step's time: modes that decay faster than in that are left out of a heading


class Linearisation(NamedTuple):
    rates: States
    jacobian: Matrices  # not finite where the field has no derivative

    def without_nan(self) -> "Linearisation":
        """With zeros for NaN, and the largest floats for infinities, so that LAPACK takes it."""
        return Linearisation(rates=np.nan_to_num(self.rates), jacobian=np.nan_to_num(self.jacobian))


def velocities(frame: Frame, thetas: Thetas, offsets: Samples) -> Samples:
    logged = frame.logged[:, None]
    y = np.maximum(frame.states(offsets), np.where(logged, TINY, -np.inf))
    return rates_at(frame.chart.system, thetas, y) / np.where(logged, y, frame.unit[:, None])


def linearised(frame: Frame, thetas: Thetas) -> Linearisation:
    """At each frame's centre."""
    y = np.where(frame.logged, np.maximum(frame.state, TINY), frame.state)
    unit = np.where(frame.logged, y, frame.unit)
    rates, jacobian = linearise(frame.chart.system, thetas, y)
    rates = rates / unit
    # The unit of a logged population grows with it, which takes its per-capita rate off the diagonal.
    dilution = diagonal(np.where(frame.logged, rates, 0.0))
    return Linearisation(rates=rates, jacobian=jacobian * unit[:, None, :] / unit[:, :, None] - dilution)


def heading(frame: Frame, thetas: Thetas, pace: Numbers) -> States:
    """The unit vector along the flow. Modes far faster than `pace`, which only amplify noise, are filtered out."""
    rates, jacobian = linearised(frame, thetas)
    jacobian = without(finite_part(jacobian), frame.extinct)
    implicit_step = inverse(np.eye(rates.shape[1]) - _FILTER * pace[:, None, None] * jacobian)
    filtered = np.nan_to_num(times(implicit_step, rates))
    return unit_vectors(np.where(frame.extinct, 0.0, filtered))
