"""The equilibria of one extinction face, as equations for continuation.

The unknowns are the logarithms of the populations that are present, the other states, and the free parameters as
shares of their ranges. The equations are per-capita rates. So a branch stays feasible, cannot slip onto a lower face,
and is resolved as well at a density of 1e-9 as at 1. It reaches a lower face only in the limit, and is ended once a
population is vanishing and all else has settled.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import StateMask
from basinscope.analysis.continuation.arclength import CurveEquations, Memory, Sample, UnknownMask, Unknowns
from basinscope.analysis.continuation.derivatives import Family, FirstDerivatives, Point
from basinscope.analysis.continuation.walker import Ending

LOG_UNIT = 10.0  # this many e-folds of a population count as much as a parameter's whole range

# One step is short enough to draw a smooth line.
_STEP_IN_RANGE = 0.01
_STEP_IN_BOX = 0.02
_STEP_WHEN_RARE = 1  # e-folds of a population
_STEP_WHEN_VAST = 0.5  # e-folds of a population that is far above its box
_STEP_FAR_OUT = 0.3  # e-folds of any other state that is far outside

# Sizes in boxes.
VANISHING = 1e-5  # a population that falls below this may be on its way to zero
_GONE = 1e-30  # and here it has arrived, whatever the other unknowns do
_FAR = 1e6  # a state that moves outwards from here is unbounded
_FAR_WHEN_STUCK = 1e3
_OUTSIDE = 2.0  # far enough, if the parameters have stopped moving

# Parts of a unit tangent.
_FALLING = 0.01
_LEVEL = 1e-10  # the parameters have reached an asymptote within rounding, and only noise is left to follow
_SETTLED = 1e-7
_SETTLED_WHEN_STUCK = 1e-2


class Local(NamedTuple):
    """The field at one value of the unknowns."""

    point: Point
    derivatives: FirstDerivatives
    slope: Unknowns  # of the point's free entries by the unknowns
    residual: Float[np.ndarray, " m"]
    matrix: Float[np.ndarray, "m unknowns"]


class Face:
    """The curves of equilibria on which exactly the `present` states, `m` in number, may differ from zero."""

    def __init__(self, family: Family, present: StateMask) -> None:
        system = family.system
        free = len(family.free)
        self.family = family
        self.present = present
        self.m = int(present.sum())
        self.columns = np.r_[np.flatnonzero(present), system.n + np.arange(free)]  # each unknown's entry in a point

        self.bounded = np.arange(self.m + free) >= self.m
        self.logged = np.r_[system.population[present], np.zeros(free, bool)]
        self.periodic = np.r_[system.angle[present], np.zeros(free, bool)]
        self._stretched = ~(self.logged | self.periodic | self.bounded)  # linear in the box, logarithmic far out

        self._unit = np.r_[np.where(system.angle, 2 * np.pi, system.width)[present], family.span]
        nearest_to_zero = np.clip(0, system.low, system.high)
        self._origin = np.r_[nearest_to_zero[present], family.low] * ~self.logged

    def encode(self, point: Point) -> Unknowns:
        shares = (point[self.columns] - self._origin) / self._unit
        logs = np.log(np.where(self.logged, shares, 1)) / LOG_UNIT
        others = np.where(self._stretched, np.arcsinh(shares), shares)
        return np.where(self.logged, logs, others)

    def decode(self, u: Unknowns) -> Point:
        n = len(self.present)
        others = np.where(self._stretched, np.sinh(u), u)
        shares = np.where(self.logged, np.exp(LOG_UNIT * u), others)
        point = np.zeros(n + len(self.family.free))
        point[self.columns] = self._origin + self._unit * shares
        point[n:] = np.where(u[self.m :] == 1, self.family.high, point[n:])  # without rounding
        return point

    def local(self, u: Unknowns) -> Local:
        m = self.m
        point = self.decode(u)
        rates, derivatives = self.family.first(point)
        slope = np.where(self.logged, LOG_UNIT * point[self.columns], self._unit * np.cosh(u * self._stretched))
        residual = rates[self.present] / slope[:m]
        matrix = derivatives[self.present][:, self.columns] * slope / slope[:m, None]
        # A per-capita rate also depends on the population that it is divided by.
        matrix[range(m), range(m)] -= LOG_UNIT * residual * self.logged[:m]
        if rates[~self.present].any():  # something feeds an absent population
            matrix = np.full((max(m, 1), len(u)), np.nan)
        return Local(point=point, derivatives=derivatives, slope=slope, residual=residual, matrix=matrix)

    def equations(self, u: Unknowns, memory: Memory) -> CurveEquations:
        local = self.local(u)
        return CurveEquations(
            residual=local.residual, matrix=local.matrix, derivatives=local.derivatives, memory=memory
        )

    def longest_step(self, sample: Sample) -> float:
        size = np.exp(LOG_UNIT * sample.u * self.logged)
        within_box = np.minimum(_STEP_WHEN_RARE, _STEP_IN_BOX / size)
        above_box = np.minimum(_STEP_WHEN_VAST, _STEP_IN_BOX * size)
        for_populations = np.where(size < 1, within_box, above_box) / LOG_UNIT
        for_states = np.minimum(_STEP_FAR_OUT, _STEP_IN_BOX * np.cosh(sample.u * self._stretched))
        allowed = np.where(self.logged, for_populations, np.where(self.bounded, _STEP_IN_RANGE, for_states))
        return 1 / (np.abs(sample.tangent) / allowed).max()

    def vanishing(self, sample: Sample) -> UnknownMask:
        """The unknowns that are populations on their way to zero."""
        return self.logged & (sample.u < np.log(VANISHING) / LOG_UNIT) & (sample.tangent < -_FALLING)

    def ending(self, sample: Sample, *, stuck: bool) -> Ending | None:
        """Why the curve ends here, if it does. Where rounding has left it `stuck`, less evidence is asked for."""
        if self._runs_away(sample, stuck):
            return Ending.UNBOUNDED
        vanishing = self.vanishing(sample)
        if not vanishing.any():
            return None
        settled = np.abs(sample.tangent[~vanishing]).max() < (_SETTLED_WHEN_STUCK if stuck else _SETTLED)
        gone = sample.u[vanishing].min() < np.log(_GONE) / LOG_UNIT
        return Ending.BOUNDARY if settled or gone else None

    def limit(self, sample: Sample) -> Point:
        """The point on a lower face that a curve ends at, given its last sample."""
        point = self.decode(sample.u)
        point[self.columns[self.vanishing(sample)]] = 0
        return point

    def _runs_away(self, sample: Sample, stuck: bool) -> bool:
        far = _FAR_WHEN_STUCK if stuck else _FAR
        if np.abs(sample.tangent[self.bounded]).max() < _LEVEL:
            far = _OUTSIDE
        beyond = np.where(self.logged, sample.u > np.log(far) / LOG_UNIT, np.abs(sample.u) > np.arcsinh(far))
        outwards = np.where(self.logged, sample.tangent, sample.tangent * sample.u) > 0
        return bool((beyond & outwards & ~self.periodic).any())


def face_of(family: Family, point: Point) -> Face:
    absent = family.system.population & (point[: family.system.n] == 0)
    return Face(family, ~absent)
