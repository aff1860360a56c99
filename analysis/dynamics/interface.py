"""`Dynamics`: all that the search knows of a kind of system.

A kind of system is a subclass, with two steppers (`integration/steppers.py`) for the compiled loops. `choice.py`
decides which kind a model gets, and tests/analysis/dynamics has the conformance test that each must pass. A subclass:

1. sets the attributes below, and gives `position`;
2. is either *strobed*, and sets `periods`, so that its orbits are compared at whole periods. Or else they are compared
   where they cross a plane, and it gives `section_normal`;
3. overrides `may_oscillate` and `may_wander` if it can do either in fewer dimensions than a flow, as with resets.

The other methods may stay as they are. They then know of no stiffness, no walls, and no failure but NaN.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers, Samples, StateMasks, States, Thetas, Vectors
from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.integration.account import Account
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.legs import STRIDE, STUCK, Leg, LegEnd, Position, TangentEnd, TangentLeg
from basinscope.analysis.integration.runner import Runner
from basinscope.analysis.integration.steppers import Constants, Stepper, TangentStepper
from basinscope.analysis.integration.traps import PackedTraps, trap_width
from basinscope.models.system import System


class FreeOrbits(NamedTuple):
    """Orbits that no trap has taken, to be examined for the attractor that they approach."""

    point: Integers
    theta: Thetas
    state: States  # at a whole period, if the system is strobed
    position: Position  # at the end of the last round
    fading: StateMasks  # populations that are small and shrinking, or absent
    pace: Numbers  # the time that a step covers, lately
    steps: Integers  # taken so far: examining an orbit may take effort in proportion
    thorough: Mask  # the costly checks are due

    @property
    def absent(self) -> StateMasks:
        return self.fading & (self.state == 0)

    @property
    def living(self) -> Integers:
        """The number of states that are not dying out."""
        return (~self.fading).sum(axis=1)


class Mishaps(NamedTuple):
    """The legs that their orbits cannot go on from, and what the start of each is to be labelled."""

    rows: Indices
    code: Integers  # a `Code`
    reason: Integers  # a `Reason`


class Diagnosis(NamedTuple):
    """What a round showed of orbits that are slow to settle."""

    reason: Integers  # why following the orbit is of no use, or `Reason.NONE`
    stiffness: Numbers  # how many times longer the steps of `for_stiff_orbits` would be; 0 if no longer


class Dynamics(ABC):
    """A model's motion at a batch of parameter points, on one device."""

    chart: Chart
    thetas: Thetas
    runner: Runner
    stepper: Stepper
    constants: Constants  # the stepper's, with a row for each point
    tangent_stepper: TangentStepper
    tangent_constants: Constants

    periods: Numbers | None = None  # of each point, if the system is strobed
    invertible = True  # then chaos needs three dimensions, time included, and attracts only if volumes shrink
    tangent_rtol = 1.0  # the tolerance above which a step could pass over something that the tangents must feel
    settling_rtol = 1.0  # and above which an orbit could not come to rest

    @property
    def system(self) -> System:
        return self.chart.system

    @property
    def points(self) -> int:
        return len(self.thetas)

    @property
    def strobed(self) -> bool:
        return self.periods is not None

    @property
    def account(self) -> Account:
        return self.runner.account

    # Between states and positions.

    @abstractmethod
    def position(self, state: States, phase: Numbers | float = 0.0) -> Position:
        """Orbits that begin at these states."""

    def start(self, point: Integers, state: States, phase: Numbers) -> Position:
        """`position` for the starts that are to be labelled, which may be owed more care than a finder's trials."""
        return self.position(state, phase)

    def states(self, u: Vectors) -> Vectors:
        """The states at the coordinates that a leg reports."""
        return self.chart.decode(u)

    def frame(self, state: States, extinct: StateMasks) -> Frame:
        return Frame(chart=self.chart, state=state, extinct=extinct)

    def limit(self, orbits: FreeOrbits) -> Frame:
        """A frame at each orbit's state, supposing that its fading populations die out."""
        return self.frame(np.where(orbits.fading, 0.0, orbits.state), orbits.fading)

    # Stepping.

    def follow(self, legs: Leg, traps: PackedTraps | None = None, *, stride: int = STRIDE) -> LegEnd:
        """Follow legs to their ends. They must come in the order of their first traps."""
        if traps is None:
            traps = np.zeros((0, trap_width(self.system.n)))
        return self.runner.follow(self.stepper, self.constants, legs, traps, stride)

    def carry_tangents(self, legs: TangentLeg) -> tuple[TangentEnd, Samples]:
        """The ends of tangent legs, and each segment's last coordinates.

        A leg that ran out of steps before its segments ended has NaN for `u`.
        """
        legs = legs._replace(rtol=np.minimum(legs.rtol, self.tangent_rtol))
        return self.runner.carry_tangents(self.tangent_stepper, self.tangent_constants, legs)

    def prepare_tangents(self) -> None:
        """Begin to compile what `carry_tangents` needs, on a thread of its own."""
        self.runner.prepare_tangents(self.tangent_stepper, self.tangent_constants)

    @property
    def lanes(self) -> int:
        """The most orbits that are stepped at once."""
        return self.runner.lanes(self.stepper)

    # Stiffness.

    @property
    def stiff(self) -> bool:
        """Whether its steps are the long and costly ones that stiff orbits need."""
        return self.tangent_stepper.implicit

    @property
    def step_cost(self) -> int:
        """How many ordinary steps one of its own counts as, where an orbit is examined."""
        return self.tangent_stepper.cost

    @property
    def following_cost(self) -> int:
        """And where it is only followed, with no tangents."""
        return self.stepper.cost

    @property
    def for_stiff_orbits(self) -> "Dynamics":
        """The same motion, with the same positions, in steps that suit stiff orbits. Itself, if there are no others."""
        return self

    def stiffness(self, point: Integers, end: LegEnd) -> Numbers:
        """`Diagnosis.stiffness` alone, which costs far less."""
        return np.zeros(len(point))

    def outruns_growth(self, point: Integers, end: LegEnd) -> Mask:
        """Whether legs ended with steps that are too long for a mode that grows there."""
        return np.zeros(len(point), bool)

    def by_stiffness(self, stiff: Mask) -> Iterator[tuple["Dynamics", Indices]]:
        """The rows that are not `stiff` and those that are, each with the dynamics to follow them by."""
        if not stiff.all():
            yield self, np.flatnonzero(~stiff)
        if stiff.any():
            yield self.for_stiff_orbits, np.flatnonzero(stiff)

    # Why an orbit gets nowhere.

    def mishaps(self, point: Integers, end: LegEnd) -> Mishaps:
        """The legs whose orbits cannot go on. This overrules any trap that took one."""
        rows = np.flatnonzero(end.outcome == STUCK)
        return Mishaps(rows=rows, code=np.full(len(rows), Code.FAILED), reason=np.full(len(rows), Reason.NOT_FINITE))

    def hindrance(self, position: Position) -> Integers:
        """`Reason.NEAR_SADDLE` for an orbit that cannot leave an invariant set, `TOO_CLOSE` for one that lost track."""
        return np.full(len(position.u), Reason.NONE)

    def diagnose(self, point: Integers, before: Position, end: LegEnd, steps_left: Numbers) -> Diagnosis:
        """Judge orbits by a round that took them from `before` to `end`."""
        return Diagnosis(reason=np.full(len(point), Reason.NONE), stiffness=np.zeros(len(point)))

    def leap(self, point: Integers, before: Position, end: LegEnd) -> Position:
        """Orbits that a round took from `before` to `end`, moved on over any stretch that needs no stepping."""
        return end.position

    # What the finders of cycles and chaos ask.

    def may_oscillate(self, living: Integers) -> Mask:
        """Whether there is room for a cycle among so many living states."""
        return (living > 1) | self.strobed | self.system.angle.any()

    def may_wander(self, living: Integers) -> Mask:
        """And for an orbit that recurs without closing. Two angles have that on their torus."""
        return (living + self.strobed + self.system.angle.any() >= 3) | (not self.invertible)

    def section_normal(self, frame: Frame, thetas: Thetas, pace: Numbers) -> States:
        """The neutral direction at each frame's centre, as a unit vector; zero if there is none, as under strobing."""
        if not self.strobed:
            raise NotImplementedError(f"{type(self).__name__} is not strobed, so it must give its own section_normal.")
        return np.zeros(frame.state.shape)

    def anchored(self, orbits: FreeOrbits) -> tuple[FreeOrbits, Numbers]:
        """The orbits moved on to a good place for a section, and how far around it the motion is straight, up to 1."""
        return orbits, np.ones(len(orbits.point))

    def state_to_report(self, point: Integers, state: States, lap_steps: Numbers) -> States:
        """Of cycles through these states."""
        return state

    def clearance(self, point: Integers, state: States) -> Numbers:
        """The distance from the nearest wall, in box sides."""
        return np.full(len(point), np.inf)

    def distance_from_rest(
        self, frame: Frame, thetas: Thetas, samples: Samples, share: float, lap_time: Numbers
    ) -> Numbers:
        """How near to an equilibrium each orbit spends this `share` of its samples. It goes round in `lap_time`."""
        return np.full(len(thetas), np.inf)
