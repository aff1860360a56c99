"""The equilibria of one extinction face, as equations for continuation.

The unknowns are the logarithms of the populations that are present, the other states, and the free parameters as
shares of their ranges. The equations are per-capita rates. So a branch stays feasible, cannot slip onto a lower face,
and is resolved as well at a density of 1e-9 as at 1.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.continuation.arclength import End, Equations, Sample
from basinscope.analysis.continuation.derivatives import Family

LOG_UNIT = 10.0  # this many e-folds of a population count as much as a parameter's whole range
VANISHING = 1e-5  # in boxes
_GONE, _OUTSIDE, _FAR = 1e-30, 2.0, 1e6


class Local(NamedTuple):
    """The field at one value of the unknowns."""

    point: np.ndarray
    derivatives: np.ndarray  # of every rate by every entry of the point
    slope: np.ndarray  # of the point's free entries by the unknowns
    residual: np.ndarray
    matrix: np.ndarray


class Face:
    """The curves of equilibria on which exactly the `present` states may differ from zero."""

    def __init__(self, family: Family, present: np.ndarray) -> None:
        system, count = family.system, len(family.free)
        self.family, self.present, self.m = family, present, int(present.sum())
        self.columns = np.r_[np.flatnonzero(present), system.n + np.arange(count)]
        self.bounded = np.arange(self.m + count) >= self.m
        self.logged = np.r_[system.population[present], [False] * count]
        self.periodic = np.r_[system.angle[present], [False] * count]
        self._stretched = ~(self.logged | self.periodic | self.bounded)  # linear in the box, logarithmic far out
        self._unit = np.r_[np.where(system.angle, 2 * np.pi, system.width)[present], family.high - family.low]
        self._origin = np.r_[np.clip(0, system.low, system.high)[present], family.low] * ~self.logged

    def encode(self, point: np.ndarray) -> np.ndarray:
        shares = (point[self.columns] - self._origin) / self._unit
        logs = np.log(np.where(self.logged, shares, 1)) / LOG_UNIT
        return np.where(self.logged, logs, np.where(self._stretched, np.arcsinh(shares), shares))

    def decode(self, u: np.ndarray) -> np.ndarray:
        shares = np.where(self.logged, np.exp(LOG_UNIT * u), np.where(self._stretched, np.sinh(u), u))
        point = np.zeros(len(self.present) + len(self.family.free))
        point[self.columns] = self._origin + self._unit * shares
        point[len(self.present) :] = np.where(u[self.m :] == 1, self.family.high, point[len(self.present) :])
        return point

    def local(self, u: np.ndarray) -> Local:
        point, m = self.decode(u), self.m
        rates, derivatives = self.family.first(point)
        slope = np.where(self.logged, LOG_UNIT * point[self.columns], self._unit * np.cosh(u * self._stretched))
        residual = rates[self.present] / slope[:m]
        matrix = derivatives[self.present][:, self.columns] * slope / slope[:m, None]
        matrix[range(m), range(m)] -= LOG_UNIT * residual * self.logged[:m]
        if rates[~self.present].any():  # something feeds an absent population
            matrix = np.full((max(m, 1), len(u)), np.nan)
        return Local(point, derivatives, slope, residual, matrix)

    def equations(self, u: np.ndarray, memory: np.ndarray) -> Equations:
        local = self.local(u)
        return Equations(local.residual, local.matrix, local.derivatives, memory)

    def longest_step(self, sample: Sample) -> float:
        """Short enough to draw a smooth line: 1% of a range, 2% of the box, and a factor e in a rare population."""
        size = np.exp(LOG_UNIT * sample.u * self.logged)
        folds = np.where(size < 1, np.minimum(1, 0.02 / size), np.minimum(0.5, 0.02 * size)) / LOG_UNIT
        others = np.where(self.bounded, 0.01, np.minimum(0.3, 0.02 * np.cosh(sample.u * self._stretched)))
        return 1 / (np.abs(sample.tangent) / np.where(self.logged, folds, others)).max()

    def vanishing(self, sample: Sample) -> np.ndarray:
        """The unknowns that are populations on their way to zero."""
        return self.logged & (sample.u < np.log(VANISHING) / LOG_UNIT) & (sample.tangent < -0.01)

    def end(self, sample: Sample, stuck: bool) -> End | None:
        """Why the curve ends here, if it does. Where rounding has stopped it, less evidence is asked for."""
        # Past an asymptote that the parameters have reached within rounding, there is only noise to follow.
        level = np.abs(sample.tangent[self.bounded]).max() < 1e-10
        far = _OUTSIDE if level else _FAR ** (0.5 if stuck else 1)
        reach = np.where(self.logged, np.log(far) / LOG_UNIT - sample.u, np.arcsinh(far) - np.abs(sample.u))
        outwards = np.where(self.logged, sample.tangent, sample.tangent * sample.u) > 0
        if ((reach < 0) & outwards & ~self.periodic).any():
            return End.UNBOUNDED
        if (vanishing := self.vanishing(sample)).any():
            settled = np.abs(sample.tangent[~vanishing]).max() < (1e-2 if stuck else 1e-7)
            if settled or sample.u[vanishing].min() < np.log(_GONE) / LOG_UNIT:
                return End.BOUNDARY
        return None

    def limit(self, sample: Sample) -> np.ndarray:
        """The point on a lower face that a curve ends at, given its last sample."""
        point = self.decode(sample.u)
        point[self.columns[self.vanishing(sample)]] = 0
        return point


def face_of(family: Family, point: np.ndarray) -> Face:
    return Face(family, ~(family.system.population & (point[: family.system.n] == 0)))
