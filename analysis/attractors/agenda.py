"""When each parameter point is examined, and which of its orbits. None of this decides a label, only its cost.

Examining an orbit costs far more than following it, so a point waits until following has cost about as much.
"""

import numpy as np

from basinscope.analysis.attractors.kinds.interface import MATURE
from basinscope.analysis.attractors.table import Attractors

_FIRST_WAIT, _LONGEST_WAIT = 2**13, 2**18  # steps of a point's orbits between examinations: at first, after vain ones
_STALLED = 0.6  # the share of a point's orbits that outlast a round, above which its traps are no longer enough
_MOST_AT_RANDOM, _MOST_AFTER_SUCCESS = 16, 256  # orbits of one point in one examination
_LAST_TRY = 8  # the costly checks end at `max_steps` over this: they take some 100 times an orbit's age
_FRUITLESS = 8  # times `max_steps`: after so many steps without a label, following a point's orbits is given up too


class Agenda:
    """Every array has one entry for each point."""

    def __init__(self, points: int, max_steps: int) -> None:
        self.max_steps = max_steps
        self.unexamined = np.zeros(points)  # steps spent on its remaining orbits since it was last examined
        self.fruitless = np.zeros(points)  # and since one of them last got a label
        self.fruitful = np.zeros(points, bool)  # one of them has
        self.wait = np.full(points, _FIRST_WAIT)
        self.found = np.zeros(points, int)  # attractors that its last examination found
        self.thorough_age = np.full(points, MATURE)  # when the costly checks are next due
        self.quiet_until = np.zeros(points)  # the age by which its newest trap should have taken its orbits
        self.irregular = np.zeros(points, bool)  # at the last of those, an orbit recurred without closing
        self.exhausted = np.zeros(points, bool)  # and that one was the last try

    def due(self, age: int, steps: int, began: np.ndarray, left: np.ndarray) -> np.ndarray:
        """The points to examine after a round of `steps`, which so many of their orbits `began` and have `left`."""
        self.unexamined += left * steps
        self.fruitful |= left < began
        self.fruitless = np.where(left < began, 0, self.fruitless + left * steps)
        checks_due = age >= self.thorough_age
        paid = np.where(self.irregular, checks_due, (self.unexamined >= self.wait) | (checks_due & ~self.fruitful))
        stalled = (left > _STALLED * began) | (age >= MATURE)
        # Examining costs in proportion to the age, so it waits for the age to double.
        return (paid & (age.bit_count() == 1) | (self.found > 0)) & stalled & (age >= self.quiet_until) & (left > 0)

    def thorough(self, age: int) -> np.ndarray:
        return ((age >= self.thorough_age) | (self.found > 0)) & ~self.exhausted

    @property
    def hopeless(self) -> np.ndarray:
        return self.exhausted & (self.fruitless > _FRUITLESS * self.max_steps)

    def choose(self, age: int, point: np.ndarray) -> np.ndarray:
        """A few of these orbits of each point, whose numbers ascend: more where much was spent, or much was found."""
        count = np.bincount(point, minlength=len(self.found))
        by_effort = np.clip(self.unexamined // _LONGEST_WAIT, 1, _MOST_AT_RANDOM)
        quota = np.maximum(by_effort, np.minimum(4 * self.found, _MOST_AFTER_SUCCESS))
        stride = np.maximum(count // quota, 1).astype(int)[point]
        rank = np.arange(len(point)) - (np.cumsum(count) - count)[point]
        # The choice moves from round to round, so that no orbit is passed over for ever.
        return (rank + age // 16 * 7919 // 13) % stride == 0

    def record(self, age: int, examined: np.ndarray, irregular: np.ndarray, new: Attractors) -> None:
        """Take in an examination. Only at the `irregular` points did the costly checks get far enough to cost much."""
        found = np.bincount(new.point, minlength=len(examined))
        np.maximum.at(self.quiet_until, new.point, age + new.lap / 4)
        checked, in_vain = examined & self.thorough(age), irregular & (found == 0)
        self.irregular[checked] = in_vain[checked]
        self.exhausted |= in_vain & (age > self.max_steps / _LAST_TRY)
        self.thorough_age[checked] = np.maximum(np.where(in_vain, 4, 2) * age, MATURE)[checked]
        self.unexamined[examined], self.found = 0, np.where(examined | (found > 0), found, self.found)
        self.wait[examined] = np.where(found > 0, _FIRST_WAIT, np.minimum(8 * self.wait, _LONGEST_WAIT))[examined]
