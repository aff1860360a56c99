"""Hurrying mildly stiff orbits to their traps, with the steps for stiff ones.

Beside a weakly damped equilibrium, or in a deep trough, a fast mode that has long died out still bounds an explicit
step. A few such orbits can take half the steps of an atlas. Most reaction networks are stiff throughout. So for a
network, whose loops compile quickly, and in any sweep that is large enough to repay compiling a second loop:

1. After each round, an orbit is *hurried* if the dynamics expects its steps to become several times as long.
2. It stays so while they are long enough to repay their cost. Otherwise it goes back, and is not tried again for long.
3. An oscillation that is smaller than the tolerance sets no bound on an implicit step, which then damps it even if it
   should grow. So a round that ends with steps too long for a growing mode is *void*, and its orbit goes back.

A hurried orbit is examined with ordinary steps all the same, unless `rounds` finds it stiff.
"""

import numpy as np

from basinscope.analysis.arrays import Indices, Integers
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.integration.legs import LegEnd
from basinscope.analysis.integration.networks import is_network
from basinscope.analysis.integration.steppers import COSTLY
from basinscope.analysis.rows import take

_REPAYS_COMPILING = 2**16  # trajectories in the sweep
_FIRST_TRY = 256  # the age by which most orbits are in a trap
_PROMISING = 3  # times their cost, since the gain that is expected is about so much too large
_LATER = 8  # times its age, for an orbit that went back


class Hurry:
    """Every array has one entry for each start."""

    def __init__(self, dynamics: Dynamics, starts: int) -> None:
        self._dynamics = dynamics
        self._cost = dynamics.for_stiff_orbits.following_cost
        has_cheap_stiff_steps = dynamics.following_cost < self._cost < COSTLY
        is_large = dynamics.runner.scale.trajectories >= _REPAYS_COMPILING
        self._is_possible = has_cheap_stiff_steps and (is_large or is_network(dynamics.system))

        self.hurried = np.zeros(starts, bool)
        self.gain = np.ones(starts)  # how many times longer than ordinary ones its steps were, in the last round
        self._ordinary_pace = np.ones(starts)
        self._next_try = np.full(starts, _FIRST_TRY)

    def take_in(self, age: int, start: Indices, point: Integers, end: LegEnd) -> Indices:
        """Decide for the orbits that outlasted a round, with these ends. Returns the rows for which it is void."""
        if not self._is_possible:
            return np.zeros(0, int)
        was_hurried = self.hurried[start]
        self.gain[start] = np.where(was_hurried, end.pace / self._ordinary_pace[start], 1.0)
        void = np.flatnonzero(was_hurried)
        if len(void):
            void = void[self._dynamics.outruns_growth(point[void], take(end, void))]
        self._stop(start[void], age)
        self._stop(start[was_hurried & (self.gain[start] < self._cost)], age)

        rows = np.flatnonzero(~was_hurried & (age >= self._next_try[start]))
        if len(rows):
            expected = self._dynamics.stiffness(point[rows], take(end, rows))
            rows = rows[expected > _PROMISING * self._cost]
            self.hurried[start[rows]] = True
            self._ordinary_pace[start[rows]] = end.pace[rows]
        return void

    def _stop(self, start: Indices, age: int) -> None:
        self.hurried[start] = False
        self._next_try[start] = _LATER * age
