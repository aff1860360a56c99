"""Periodically forced flows, as a wrapper that turns a flow into its stroboscopic map.

The wrapper lands a step on each whole period, reports that as a crossing of the section, and sets the phase back to 0.
It also ends a step on each of the forcing's stops, so that none leaps over a switch or a narrow pulse, and keeps every
step below a sixth of the period. Everything else is the flow's.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from basinscope.analysis.arrays import Integers, Mask, Numbers, Samples, States, Thetas
from basinscope.analysis.dynamics.flows.adaptive import UNCHECKED
from basinscope.analysis.dynamics.flows.flow import Flow
from basinscope.analysis.dynamics.flows.stepper import FlowMotion, FlowStepper
from basinscope.analysis.dynamics.flows.tangents import FlowTangents
from basinscope.analysis.dynamics.interface import Diagnosis, Dynamics, Mishaps
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.legs import LegEnd, Position, TangentLeg
from basinscope.analysis.integration.steppers import Constants, Plane, Step, TangentLane, TangentStep, Tolerance
from basinscope.analysis.integration.traced import Data, Flag, Scalar, Vector
from basinscope.analysis.structure.forcing import STOP_MARGIN, Forcing

STEPS_PER_PERIOD = 6  # at least
# Shares of a period.
_BRIEF = 4 * STOP_MARGIN  # more than lies between the two stops around a jump
_ROUNDED = STOP_MARGIN / 4  # by which a time may fall short of a stop that it has reached

_STRETCHED = 1 + 1e-6  # times a step, to end a period: rounding could else leave one of length 0, which crosses nothing


class ForcedConstants(NamedTuple):
    flow: Constants
    period: Float[Data, "*points"]
    stops: Float[Data, "*points stops"]

    def next_stop(self, phase: Scalar) -> Scalar:
        """The first one after a phase, or else the period's end. One that rounding fell just short of is behind."""
        reached = phase + _ROUNDED * self.period
        earliest = self.period
        for stop in self.stops:  # written out, as the CPU's kernel can hold no reduction
            earliest = jnp.minimum(earliest, jnp.where(stop > reached, stop, jnp.inf))
        return earliest


@dataclass(frozen=True)
class _Wrapper:
    """A stepper that is compiled like the flow's."""

    flow: FlowStepper | FlowTangents

    @property
    def chart(self) -> Chart:
        return self.flow.chart

    @property
    def cost(self) -> int:
        return self.flow.cost

    @property
    def implicit(self) -> bool:
        return self.flow.implicit


@dataclass(frozen=True)
class ForcedStepper(_Wrapper):
    flow: FlowStepper
    stops: int  # in a row of its constants

    def blank_constants(self) -> ForcedConstants:
        return ForcedConstants(flow=self.flow.blank_constants(), period=0.0, stops=np.zeros(self.stops))

    def blank_memory(self) -> PyTree:
        return self.flow.blank_memory()

    def blank_span(self) -> Vector:
        return jnp.zeros(self.chart.system.n)

    def init(self, position: Position, constants: ForcedConstants) -> FlowMotion:
        return self.flow.init(position, constants.flow)

    def step(
        self, motion: FlowMotion, constants: ForcedConstants, tolerance: Tolerance, plane: Plane, active: Flag
    ) -> Step:
        stop = constants.next_stop(motion.phase)
        duration = self.flow.next_duration(motion, constants.flow, tolerance)
        duration = jnp.minimum(duration, constants.period / STEPS_PER_PERIOD)
        lands = motion.phase + _STRETCHED * duration >= stop
        ends_period = lands & (stop == constants.period) if self.stops else lands
        duration = jnp.where(lands, stop - motion.phase, duration)
        if self.stops:
            rtol = _unchecked_if_brief(tolerance.rtol, stop - motion.phase, constants.period)
            tolerance = tolerance._replace(rtol=rtol)
        step = self.flow.step_of(duration, motion, constants.flow, tolerance, plane, active)
        # A step that was cut short to land says nothing against the longer one that was meant.
        meant = jnp.maximum(step.motion.step_size, motion.step_size)
        reached = step.span.u1
        if self.chart.system.resets:  # which may have ended the step early, and moved its end
            ends_period &= step.duration == duration
            meant = step.motion.step_size
            reached = step.motion.u

        phase = jnp.where(ends_period, 0.0, motion.phase + step.duration)
        after = step.motion._replace(
            phase=jnp.where(step.accepted, phase, motion.phase),
            step_size=jnp.where(step.accepted & lands, meant, step.motion.step_size),
        )
        return step._replace(motion=after, beyond=jnp.where(ends_period, 0.0, -1.0), span=reached)

    def locate(self, span: Vector, plane: Plane) -> tuple[Vector, Scalar]:
        return span, jnp.ones(())

    def position(self, motion: FlowMotion) -> Position:
        return self.flow.position(motion)

    def can_advance(self, motion: FlowMotion) -> Flag:
        return self.flow.can_advance(motion)


@dataclass(frozen=True)
class ForcedTangents(_Wrapper):
    """Tangent legs are given their duration, so only the stops and the bound on a step are added."""

    flow: FlowTangents

    def init(self, leg: TangentLeg, constants: ForcedConstants) -> tuple[Vector, PyTree]:
        return self.flow.init(leg, constants.flow)

    def attempt(self, lane: TangentLane, longest: Scalar) -> PyTree:
        return self.flow.attempt(_unwrapped(lane), _until_a_stop(lane, longest))

    def attempt_all(self, lanes: TangentLane, longest: Scalar) -> PyTree:
        return self.flow.attempt_all(_unwrapped(lanes), _until_a_stop(lanes, longest))

    def conclude(self, lane: TangentLane, attempt: PyTree, active: Flag) -> TangentStep:
        return self.flow.conclude(_unwrapped(lane), attempt, active)


def _unwrapped(lane: TangentLane) -> TangentLane:
    """The lane as the flow's stepper takes it, meaning to take no step longer than the bound."""
    memory = lane.now.memory
    step_size = jnp.minimum(memory.step_size, lane.constants.period / STEPS_PER_PERIOD)
    now = lane.now._replace(memory=memory._replace(step_size=step_size))
    leg = lane.leg
    if len(lane.constants.stops):
        leg = leg._replace(rtol=_unchecked_if_brief(leg.rtol, _until_a_stop(lane, jnp.inf), lane.constants.period))
    return lane._replace(leg=leg, constants=lane.constants.flow, now=now)


def _unchecked_if_brief(rtol: Scalar, until_a_stop: Scalar, period: Scalar) -> Scalar:
    """The step between the stops around a jump must pass. Beside a state that is all but zero, no error would."""
    return jnp.where(until_a_stop < _BRIEF * period, UNCHECKED, rtol)


def _until_a_stop(lane: TangentLane, longest: Scalar | float) -> Scalar:
    constants = lane.constants
    if not len(constants.stops):
        return jnp.asarray(longest)
    # A tangent leg's time runs on through the periods. One that rounding fell just short of counts as over.
    time = lane.leg.phase + lane.now.elapsed
    phase = time - constants.period * jnp.floor(time / constants.period + _ROUNDED)
    return jnp.minimum(longest, constants.next_stop(phase) - phase)


class ForcedFlow(Dynamics):
    """A flow whose field repeats after a period at each point."""

    periods: Numbers

    def __init__(self, flow: Flow, forcing: Forcing) -> None:
        self.flow = flow
        self.forcing = forcing
        self.periods = forcing.periods
        self.chart = flow.chart
        self.thetas = flow.thetas
        self.runner = flow.runner
        self.stepper = ForcedStepper(flow=flow.stepper, stops=forcing.stops.shape[1])
        self.constants = ForcedConstants(flow=flow.constants, period=forcing.periods, stops=forcing.stops)
        self.tangent_stepper = ForcedTangents(flow.tangent_stepper)
        self.tangent_constants = self.constants._replace(flow=flow.tangent_constants)
        self.invertible = flow.invertible
        self.tangent_rtol = flow.tangent_rtol
        self.settling_rtol = flow.settling_rtol

    @functools.cached_property
    def for_stiff_orbits(self) -> "ForcedFlow":
        return self if self.flow.for_stiff_orbits is self.flow else ForcedFlow(self.flow.for_stiff_orbits, self.forcing)

    def position(self, state: States, phase: Numbers | float = 0.0) -> Position:
        return self.flow.position(state, phase)

    def start(self, point: Integers, state: States, phase: Numbers) -> Position:
        return self.flow.start(point, state, phase)

    def mishaps(self, point: Integers, end: LegEnd) -> Mishaps:
        return self.flow.mishaps(point, end)

    def hindrance(self, position: Position) -> Integers:
        return self.flow.hindrance(position)

    def diagnose(self, point: Integers, before: Position, end: LegEnd, steps_left: Numbers) -> Diagnosis:
        diagnosis = self.flow.diagnose(point, before, end, steps_left)
        return diagnosis._replace(stiffness=self._within_the_bound(diagnosis.stiffness, point, end))

    def stiffness(self, point: Integers, end: LegEnd) -> Numbers:
        return self._within_the_bound(self.flow.stiffness(point, end), point, end)

    def _within_the_bound(self, stiffness: Numbers, point: Integers, end: LegEnd) -> Numbers:
        """No solver may take steps longer than the period allows, however calm the orbit is."""
        return np.minimum(stiffness, self.periods[point] / STEPS_PER_PERIOD / end.pace)

    def outruns_growth(self, point: Integers, end: LegEnd) -> Mask:
        return self.flow.outruns_growth(point, end)

    def leap(self, point: Integers, before: Position, end: LegEnd) -> Position:
        return self.flow.thawed(point, before, end)

    def clearance(self, point: Integers, state: States) -> Numbers:
        return self.flow.wall_distances(point, state).min(axis=1, initial=np.inf)

    def distance_from_rest(
        self, frame: Frame, thetas: Thetas, samples: Samples, share: float, lap_time: Numbers
    ) -> Numbers:
        return self.flow.distance_from_rest(frame, thetas, samples, share, lap_time)
