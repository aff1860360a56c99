"""What the finders do with tangent legs: set them up, chain them for Lyapunov exponents, and read statistics off."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from basinscope.analysis.arrays import Indices, Integers, Mask, Matrices, Numbers, Samples, States
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.legs import TangentEnd, TangentLeg
from basinscope.analysis.rows import take

_SHEAR = 50  # times the steps: on a regular orbit tangents grow no faster than those do
_WHOLE_TURN = 2 * np.pi - 1e-3  # an angle that covers this much turns, and does not merely swing

Groups = Int[np.ndarray, "rows n"]  # 0 for a living state


def triangular_basis(groups: Groups) -> Matrices:
    """Unit vectors as columns, sorted by each state's group.

    With the living states first, the leading vectors stay in an attractor's face, and the later ones measure invasion.
    """
    order = np.argsort(groups, axis=1, kind="stable")
    return np.eye(groups.shape[1])[order].swapaxes(1, 2)


def generic_basis(groups: Groups) -> Matrices:
    """`triangular_basis`, turned within the first group: that sorts the exponents even if a state acts on no other."""
    basis = triangular_basis(groups)
    living = (groups == 0).sum(axis=1)
    for size in np.unique(living[living > 0]):
        rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))
        basis[living == size, :, :size] @= rotation
    return basis


def tangent_legs(point: Integers, frame: Frame, basis: Matrices, *, rtol: Numbers | float) -> TangentLeg:
    """Legs from a frame's centres, with no budget yet. Extinct populations are linear, to give them tangents."""
    return TangentLeg(
        point=point, u=frame.centre, logged=frame.logged, unit=frame.unit, basis=basis, rtol=rtol, budget=0
    )


class Growth:
    """Orbits whose tangents are followed for as many legs as are needed.

    A first leg lets the vectors turn into the directions of growth. `total` has the sums of all legs after it, and the
    extremes of all.
    """

    def __init__(self, dynamics: Dynamics, legs: TangentLeg, *, settling_steps: float) -> None:
        count = len(legs.point)
        self.dynamics = dynamics
        self._next = legs._replace(u=legs.u.copy(), basis=legs.basis.copy(), phase=legs.phase + np.zeros(count))
        first = self._advance(np.arange(count), settling_steps)
        self.total = first._replace(
            growth=np.zeros_like(first.growth),
            divergence=np.zeros(count),
            integral=np.zeros_like(first.integral),
            elapsed=np.zeros(count),
            steps=np.zeros(count),
        )

    def extend(self, rows: Indices, steps: float) -> None:
        end = self._advance(rows, steps)
        total = self.total
        total.growth[rows] += end.growth
        total.divergence[rows] += end.divergence
        total.integral[rows] += end.integral
        total.elapsed[rows] += end.elapsed
        total.steps[rows] += end.steps
        total.low[rows] = np.minimum(total.low[rows], end.low)
        total.high[rows] = np.maximum(total.high[rows], end.high)
        total.u[rows] = end.u

    def regular(self, steps: float) -> Mask:
        """Whether each orbit's tangents grew no more in so many `steps` than shear would make them."""
        return self.total.growth[:, 0] < np.log(_SHEAR * steps)

    def _advance(self, rows: Indices, steps: float) -> TangentEnd:
        legs = self._next
        end, _ = self.dynamics.carry_tangents(take(legs, rows)._replace(budget=steps))
        legs.u[rows] = end.u
        legs.basis[rows] = end.basis
        if self.dynamics.periods is not None:
            legs.phase[rows] = (legs.phase[rows] + end.elapsed) % self.dynamics.periods[legs.point[rows]]
        return end


class Statistics(NamedTuple):
    """The columns of `Attractors` with these names."""

    orbit: Samples
    mean: States
    min: States
    max: States


def statistics(frame: Frame, end: TangentEnd, samples: Samples, duration: Numbers) -> Statistics:
    """Of legs that lasted for a `duration`, with `samples` of their coordinates.

    An angle that turns takes every value. One that swings is moved by whole turns, so that its mean lies in the box.
    """
    chart = frame.chart
    system = chart.system
    orbit = chart.decode(samples, frame.logged[:, None])
    low = chart.decode(end.low, frame.logged)
    high = chart.decode(end.high, frame.logged)
    mean = np.clip(end.integral / duration[:, None], low, high)

    turns = system.angle & (high - low > _WHOLE_TURN)
    shift = system.wrap(mean) - mean
    orbit = np.where(turns[:, None], system.wrap(orbit), orbit + shift[:, None])
    return Statistics(
        orbit=orbit,
        mean=np.where(turns, orbit.mean(axis=1), mean + shift),
        min=np.where(turns, system.low, low + shift),
        max=np.where(turns, system.low + 2 * np.pi, high + shift),
    )
