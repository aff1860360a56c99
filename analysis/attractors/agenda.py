"""The agenda: when each parameter point is examined, how thoroughly, and which of its orbits.

Examining an orbit costs far more than following it. So, after a round, a point is examined if all of these hold:

1. Its traps are no longer enough: most of its orbits outlasted the round, or they are mature.
2. Its traps have had the time to take orbits: the first ones since the start, and the newest since it was made.
3. Its last examination found something, so that there may be more. Or else the round is a milestone, and an examination
   is *paid for*: following its orbits has by now cost about as much. That interval grows after each one made in vain.

Every point is examined after the last round. Scouts are there to make traps, so their point is examined after every
round until it has an attractor that moves.

An examination is *thorough* if it includes the costly checks, for chaos and tori. Those are first due when orbits are
mature, then whenever their age has doubled, and also after any examination that found something. Their being due pays
for an examination at a point that has no label yet. If an orbit recurred and they found nothing, they are next due when
the age has quadrupled, and nothing else pays for an examination until then.

A point gets more orbits examined where much was spent, or much was found. They are evenly spaced among those that
remain. Each examination moves the choice on by the golden section of that spacing, so that it keeps falling into the
widest gap between the earlier ones, and no orbit is passed over for ever.

The agenda never labels a start with an attractor, nor changes the evidence that one needs. But it does decide whether
an attractor is found before the steps run out. And it gives a point up: if the costly checks failed at a late age,
and none of its orbits has been labelled for long, they are left unresolved.
"""

import numpy as np

from basinscope.analysis.arrays import Integers, Mask
from basinscope.analysis.attractors.kinds.interface import MATURE
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.attractors.timetable import Round
from basinscope.analysis.rows import rank_in_group

FIRST_LOOK = 1024  # the age before which known traps take orbits faster than examining would find more
_OUTLASTING = 0.6  # the share of a point's orbits that outlast a round, above which its traps are no longer enough
_TO_TAKE_ORBITS = 1 / 4  # of the steps within which an orbit on a new attractor is sure to be in its trap
_LONGEST_QUIET = 8  # times the age, as those steps may be overstated by far, and checks cost more with age

# The steps of a point's orbits between two examinations.
_FIRST_INTERVAL = 2**13
_LONGER = 8  # after one in vain
_LONGEST_INTERVAL = 2**18

# The orbits of one point in one examination. Spacing them evenly may make up to twice as many.
_MOST_FOR_EFFORT = 16  # one for each longest interval that has been spent
_FOR_EACH_FOUND = 4  # attractor of the last examination
_MOST_AFTER_SUCCESS = 256
_GOLDEN_SECTION = (5**0.5 - 1) / 2

# Giving up.
_LAST_TRY = 1 / 8  # of `max_steps`: the costly checks take some 100 times an orbit's age
_WITHOUT_A_LABEL = 8  # times `max_steps`, summed over a point's orbits


class Agenda:
    """Every array has one entry for each point."""

    def __init__(self, points: int, max_steps: int) -> None:
        self.max_steps = max_steps

        # The steps that were spent on its remaining orbits.
        self.steps_since_examination = np.zeros(points)
        self.steps_since_label = np.zeros(points)
        self.has_label = np.zeros(points, bool)
        self.traps_fall_short = np.zeros(points, bool)  # in the last round

        self.examinations = np.zeros(points, int)
        self.found = np.zeros(points, int)  # the attractors that its last examination found
        self.interval = np.full(points, _FIRST_INTERVAL)
        self.quiet_until = np.zeros(points)  # the age by which its newest trap should have taken orbits

        self.thorough_at = np.full(points, MATURE)  # the age at which the costly checks are next due
        self.unexplained = np.zeros(points, bool)  # at the last of those, an orbit recurred and nothing was found
        self.out_of_tries = np.zeros(points, bool)  # and that was the last try

    def take_in(self, round_: Round, *, began: Integers, remaining: Integers) -> None:
        """Count a round, which so many orbits of each point `began`, and which those `remaining` outlasted."""
        spent = remaining * round_.steps
        labelled = remaining < began
        self.steps_since_examination += spent
        self.steps_since_label = np.where(labelled, 0, self.steps_since_label + spent)
        self.has_label |= labelled
        self.traps_fall_short = (remaining > 0) & ((remaining > _OUTLASTING * began) | (round_.age >= MATURE))

    def due(self, round_: Round) -> Mask:
        """The points to examine after the round that was last taken in."""
        return (self._worth_examining(round_) & (round_.age >= FIRST_LOOK)) | (round_.age == self.max_steps)

    def due_for_scouts(self, round_: Round, *, has_moving_attractor: Mask) -> Mask:
        return self._worth_examining(round_) | ~has_moving_attractor

    def _worth_examining(self, round_: Round) -> Mask:
        costly_checks_due = round_.age >= self.thorough_at
        # A point with few orbits spends little, and must not go unexamined for long if it has nothing to show.
        paid_for = (self.steps_since_examination >= self.interval) | (costly_checks_due & ~self.has_label)
        paid_for = np.where(self.unexplained, costly_checks_due, paid_for)
        promising = (self.found > 0) | (paid_for & round_.milestone)
        return self.traps_fall_short & (round_.age >= self.quiet_until) & promising

    def thorough(self, age: int) -> Mask:
        """The points at which an examination includes the costly checks."""
        return ((age >= self.thorough_at) | (self.found > 0)) & ~self.out_of_tries

    @property
    def given_up(self) -> Mask:
        return self.out_of_tries & (self.steps_since_label > _WITHOUT_A_LABEL * self.max_steps)

    def choose(self, point: Integers) -> Mask:
        """Which of some orbits to examine, given their points in ascending order."""
        for_effort = np.clip(self.steps_since_examination // _LONGEST_INTERVAL, 1, _MOST_FOR_EFFORT)
        after_success = np.minimum(_FOR_EACH_FOUND * self.found, _MOST_AFTER_SUCCESS)
        quota = np.maximum(for_effort, after_success)
        spacing = np.maximum(np.bincount(point, minlength=len(quota)) // quota, 1).astype(int)
        first = (spacing * ((self.examinations + 1) * _GOLDEN_SECTION % 1)).astype(int)
        return rank_in_group(point) % spacing[point] == first[point]

    def record(self, age: int, *, examined: Mask, recurred: Mask, new: Attractors) -> None:
        """Take in an examination. Only where an orbit `recurred` did the costly checks get far enough to cost much."""
        found = np.bincount(new.point, minlength=len(examined))
        np.maximum.at(self.quiet_until, new.point, np.minimum(age + _TO_TAKE_ORBITS * new.lap, _LONGEST_QUIET * age))

        checked = examined & self.thorough(age)
        in_vain = recurred & (found == 0)
        next_check = np.maximum(np.where(in_vain, 4 * age, 2 * age), MATURE)
        self.thorough_at[checked] = next_check[checked]
        self.unexplained[checked] = in_vain[checked]
        self.out_of_tries |= in_vain & (age > _LAST_TRY * self.max_steps)

        next_interval = np.where(found > 0, _FIRST_INTERVAL, np.minimum(_LONGER * self.interval, _LONGEST_INTERVAL))
        self.interval[examined] = next_interval[examined]
        self.steps_since_examination[examined] = 0
        self.examinations += examined
        self.found = np.where(examined | (found > 0), found, self.found)
