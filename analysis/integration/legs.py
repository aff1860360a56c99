"""Legs: what the compiled loops are asked to do, and what they answer.

A leg is one stretch of one orbit: from a position, at a tolerance, until a trap takes it or its budget of steps is
spent. A tangent leg also carries a basis of tangent vectors along, and knows no traps.

On the host each field has a row for each leg, and a field of single numbers may be one number for all. Inside a loop
the same records describe the leg of one lane.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from basinscope.analysis.integration.traced import Data

STRIDE = 16  # steps between two visits, at which a lane tests its traps and may take a new leg
MOST_SEGMENTS = 64  # of a tangent leg

# The outcomes of a leg that no trap took.
RUNNING = -1  # its steps or its time ran out
ESCAPED = -2  # it went so far that the field would soon overflow
STUCK = -3  # its stepper cannot advance it

OUTSIDE = 3.0  # box sides from the box's centre, beyond which an orbit may be on its way to infinity
FAR = 1e60  # and at which it has escaped: as far as a quartic field can go without overflow

PerLeg = Float[Data, "*legs"]
VectorPerLeg = Float[Data, "*legs n"]
BasisPerLeg = Float[Data, "*legs n vectors"]


class Position(NamedTuple):
    """All that is needed to go on with an orbit."""

    u: VectorPerLeg
    phase: PerLeg  # the time since the period began, if the system is strobed
    memory: PyTree  # the stepper's own, such as the length of its next step


class TrapRange(NamedTuple):
    """The rows of a table of traps that concern a leg. Those that lie on sections must come first."""

    first: Int[Data, "*legs"]
    count: Int[Data, "*legs"]  # the rows that may take the orbit
    sections: Int[Data, "*legs"]  # the rows whose planes it watches, in turn


NO_TRAPS = TrapRange(first=0, count=0, sections=0)


class Leg(NamedTuple):
    """A stretch of orbit to follow. Its times count from its own start."""

    point: Int[Data, "*legs"]
    start: Position
    rtol: PerLeg
    budget: PerLeg  # steps, which are rounded up to whole strides
    traps: TrapRange = NO_TRAPS
    atol_share: PerLeg = 0.1  # the absolute tolerance in box sides, over `rtol`
    after: PerLeg = 0.0  # crossings before this time are ignored
    until: PerLeg = np.inf  # it ends at the first visit after this time
    # A visit tests only the last crossing. A leg that pauses stands still from a crossing to the next visit, so that
    # every crossing is tested.
    pauses: Bool[Data, "*legs"] = False


class LegEnd(NamedTuple):
    """Where a leg ended, and what it saw on its way."""

    outcome: Int[Data, "*legs"]  # the row of the trap that took it, or one of the negative outcomes
    position: Position
    elapsed: PerLeg
    steps: PerLeg
    invalid_steps: PerLeg  # those that were refused because they gave NaN or a negative population
    crossing: VectorPerLeg  # the coordinates of its last crossing; NaN before the first
    crossing_time: PerLeg  # 0 before the first
    peak: VectorPerLeg  # each coordinate's greatest value at a visit
    trough: VectorPerLeg  # and its least
    nearest: PerLeg  # its least squared distance from the box's centre at a visit, in box sides

    @property
    def captured(self) -> Bool[Data, "*legs"]:
        return self.outcome >= 0

    @property
    def stayed_outside(self) -> Bool[Data, "*legs"]:
        return self.nearest > OUTSIDE**2

    @property
    def pace(self) -> PerLeg:
        """The time that a step of its budget covered, on average. Those of a pause count, and cover none."""
        return self.elapsed / self.steps


class TangentLeg(NamedTuple):
    """A stretch of orbit to follow with its tangents, cut into segments of equal duration."""

    point: Int[Data, "*legs"]
    u: VectorPerLeg
    logged: Bool[Data, "*legs n"]  # which coordinates of `u` are logarithms
    unit: VectorPerLeg  # of each coordinate, in which the tangents are measured
    basis: BasisPerLeg  # orthonormal tangent vectors, as columns
    rtol: PerLeg
    budget: PerLeg  # steps
    segment_time: PerLeg = np.inf  # infinite to go on until the steps run out
    segments: PerLeg = 1.0
    phase: PerLeg = 0.0


class TangentEnd(NamedTuple):
    """Where a tangent leg ended. Over the leg, the flow's derivative is `basis @ triangle @ leg.basis.T`."""

    u: VectorPerLeg
    rate: VectorPerLeg  # du/dt; zero where time is discrete
    basis: BasisPerLeg
    triangle: Float[Data, "*legs vectors vectors"]
    growth: Float[Data, "*legs vectors"]  # the logarithms of the triangle's diagonal, which cannot overflow
    # The logarithm of the change of volume. Only an implicit stepper gives it, as its `growth` understates fast decay.
    divergence: PerLeg
    integral: VectorPerLeg  # of the states over time
    low: VectorPerLeg  # the extremes of the coordinates
    high: VectorPerLeg
    elapsed: PerLeg
    segments: PerLeg  # that are complete
    steps: PerLeg
    memory: PyTree  # the stepper's own
