"""The account of work: what each parameter point may spend in the compiled loops, on following and on checks alike.

Work is counted in explicit steps of one orbit. An implicit step, or one that carries tangents, counts as several. A
few legs take as long as a full set of lanes would, so a call costs a point at least that many times its longest leg.
The count depends on the point's own legs alone, and not on the clock, the device or the other points of its batch.

No leg may overdraw the account. One that is cut short for that reason leaves its point *spent*. Whatever a check then
concludes rests on too short a run, so the register takes nothing more from that point.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Integers, Mask, Numbers


class Price(NamedTuple):
    """Of the steps of one loop."""

    step: float
    lanes: int  # that are paid for, however few are busy


class Account:
    """Every array has one entry for each point. There is no limit until one is `allowed`."""

    def __init__(self, points: int) -> None:
        self.allowed: Numbers = np.full(points, np.inf)
        self.used: Numbers = np.zeros(points)
        self.is_spent: Mask = np.zeros(points, bool)

    def affordable(self, point: Integers, price: Price) -> Numbers:
        """The steps that each of these legs may take."""
        legs = np.bincount(point, minlength=len(self.used))
        left = np.where(self.is_spent, 0.0, np.maximum(self.allowed - self.used, 0.0))
        return np.floor(left / (price.step * np.maximum(legs, price.lanes)))[point]

    def charge(self, point: Integers, steps: Numbers, price: Price, *, cut_short: Mask) -> None:
        longest = np.zeros(len(self.used))
        np.maximum.at(longest, point, steps)
        together = np.bincount(point, steps, minlength=len(self.used))
        self.used += price.step * np.maximum(together, price.lanes * longest)
        self.is_spent[point[cut_short]] = True

    def lift_limit(self) -> None:
        """For work that has a bound of its own."""
        self.allowed[:] = np.inf
        self.is_spent[:] = False
