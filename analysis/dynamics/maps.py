"""`Map`: the `Dynamics` of a map. It is strobed, with a period of one step unless the map changes with time.

Two things would go wrong if it were simply iterated.

- Floats are finite in number, so every orbit ends on a cycle of them. In the tent map, which loses a binary digit at
  each step, that takes 53 steps. So each state is *dithered*: shrunk by a few units of its last digit, by an amount
  that never repeats. Towards zero, since that keeps an orbit within [0, 1] or [-1, 1]. Whole numbers stay as they are.
- The hot loop looks at an orbit once in a stride, and would see only one phase of a cycle or of banded chaos whose
  period divides that. So about every second stride is one step short.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Integers, Numbers, States, Thetas
from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.dynamics.interface import Diagnosis, Dynamics, Mishaps
from basinscope.analysis.integration.chart import Chart, chart_of
from basinscope.analysis.integration.compiling import each_lane
from basinscope.analysis.integration.images import Image, image_of
from basinscope.analysis.integration.legs import FAR, STUCK, LegEnd, Position, TangentLeg
from basinscope.analysis.integration.runner import Runner
from basinscope.analysis.integration.steppers import KEPT, Plane, Step, TangentLane, TangentStep, Tolerance
from basinscope.analysis.integration.traced import Data, Flag, Parameters, Scalar, Selection, Square, Vector, select
from basinscope.models.system import System

_DITHER = 2.0**-49  # of a state: from 8 to 32 units of its last digit
_TURN = (5**0.5 - 1) / 2  # by which the dither's dial moves on in a step
# The tolerance changes the dither, so that following a start again shows whether rounding decides its label.
_HALVING_RTOL = 1e-5
_WHOLE = 1e-9  # of a step: a time that falls short of a whole number by less has reached it
_VAST = 1e15  # box sides: a map that fails this far out has overflowed


class MapConstants(NamedTuple):
    theta: Float[Data, "*points k"]
    period: Float[Data, "*points"]


class MapMemory(NamedTuple):
    dial: Float[Data, "*legs"]  # from 0 to 1
    fault: Float[Data, "*legs"]  # a `Reason`


class _Motion(NamedTuple):
    u: Vector
    phase: Scalar
    memory: MapMemory
    waits: Scalar  # 1 to sit the next step out


def iterated(chart: Chart, t: Scalar, u: Vector, theta: Parameters, logged: Selection, dial: Scalar | None) -> Image:
    """Traced: one step, which is dithered if it has a `dial`."""
    system = chart.system
    image = system.image
    assert image is not None

    def of_state(y: Vector) -> Vector:
        if dial is None:
            return image(t, y, theta)
        # Each state has its own factor, or two that have met by rounding would stay equal for ever.
        own = 1 + np.arange(system.n) * _TURN % 1
        return image(t, jnp.where(y == jnp.floor(y), y, y * (1 - _DITHER * own * (1 + dial))), theta)

    return image_of(chart, of_state, u, logged)


def turned(dial: Scalar) -> Scalar:
    return jnp.where(dial < 1 - _TURN, dial + _TURN, dial + (_TURN - 1))


@dataclass(frozen=True)
class _OnChart:
    chart: Chart
    implicit = False
    cost = 1

    def image(self, t: Scalar, u: Vector, theta: Parameters, logged: Selection, dial: Scalar) -> Image:
        """Each angle moves the short way round, so that a fixed point stands still."""
        after = iterated(self.chart, t, u, theta, logged, dial)
        return after._replace(u=select(self.chart.system.angle, u + self.chart.offset(after.u, u), after.u))


@dataclass(frozen=True)
class MapStepper(_OnChart):
    def blank_constants(self) -> MapConstants:
        return MapConstants(theta=np.zeros(len(self.chart.system.theta)), period=0.0)

    def blank_memory(self) -> MapMemory:
        return MapMemory(dial=0.0, fault=0.0)

    def blank_span(self) -> Vector:
        return jnp.zeros(self.chart.system.n)

    def init(self, position: Position, constants: MapConstants) -> _Motion:
        waits = jnp.where(position.memory.dial < 0.5, 1.0, 0.0)
        return _Motion(u=position.u, phase=position.phase, memory=position.memory, waits=waits)

    def step(self, motion: _Motion, constants: MapConstants, tolerance: Tolerance, plane: Plane, active: Flag) -> Step:
        chart = self.chart
        memory = motion.memory
        dial = memory.dial * _HALVING_RTOL / (_HALVING_RTOL + tolerance.rtol)
        after = self.image(motion.phase, motion.u, constants.theta, chart.logged, dial)
        # An orbit that has escaped stands still, lest it overflow before the next visit.
        far = 2 * FAR * chart.system.width + np.abs(chart.system.centre)
        has_escaped = (select(chart.logged, motion.u, jnp.abs(motion.u)) > chart.encode(far)).any()
        tries = active & (motion.waits + memory.fault == 0) & ~has_escaped
        accepted = tries & (after.fault == 0)
        ends_period = motion.phase + 1 >= constants.period
        return Step(
            motion=_Motion(
                u=jnp.where(accepted, after.u, motion.u),
                phase=jnp.where(accepted, jnp.where(ends_period, 0.0, motion.phase + 1), motion.phase),
                memory=MapMemory(dial=turned(memory.dial), fault=jnp.where(tries, after.fault, memory.fault)),
                waits=jnp.zeros(()),
            ),
            accepted=accepted,
            invalid=tries & ~accepted,
            duration=jnp.ones(()),
            beyond=jnp.where(ends_period, 0.0, -1.0),
            span=after.u,
        )

    def locate(self, span: Vector, plane: Plane) -> tuple[Vector, Scalar]:
        return span, jnp.ones(())

    def position(self, motion: _Motion) -> Position:
        return Position(u=motion.u, phase=motion.phase, memory=motion.memory)

    def can_advance(self, motion: _Motion) -> Flag:
        return motion.memory.fault == 0


class _MapAttempt(NamedTuple):
    duration: Scalar
    u: Vector
    vectors: Square


@dataclass(frozen=True)
class MapTangents(_OnChart):
    """Its memory is the dial. A state lasts from one whole time to the next, so a segment may end between two."""

    def init(self, leg: TangentLeg, constants: MapConstants) -> tuple[Vector, Scalar]:
        return jnp.zeros_like(leg.u), jnp.zeros(())

    def attempt(self, lane: TangentLane, longest: Scalar) -> _MapAttempt:
        leg = lane.leg
        now = lane.now
        done = jnp.floor(now.elapsed + _WHOLE)
        to_next = done + 1 - now.elapsed
        jumps = longest > to_next - _WHOLE
        t = (leg.phase + done) % lane.constants.period if self.chart.system.uses_time else leg.phase

        def image(u: Vector) -> Vector:
            return self.image(t, u, lane.constants.theta, leg.logged, now.memory).u

        u, derivative = jax.linearize(image, now.u)
        vectors = now.basis.T
        images = jax.vmap(derivative)(vectors * leg.unit[None]) / leg.unit[None] + KEPT * vectors
        return _MapAttempt(
            duration=jnp.where(longest < to_next + _WHOLE, longest, to_next),
            u=jnp.where(jumps, u, now.u),
            vectors=jnp.where(jumps, images, vectors),
        )

    def attempt_all(self, lanes: TangentLane, longest: Scalar) -> _MapAttempt:
        return each_lane(self.attempt)(lanes, longest)

    def conclude(self, lane: TangentLane, attempt: _MapAttempt, active: Flag) -> TangentStep:
        now = lane.now
        return TangentStep(
            accepted=active,
            duration=attempt.duration,
            u=attempt.u,
            rate=now.rate,
            vectors=attempt.vectors,
            turning=attempt.u,
            integral=attempt.duration * self.chart.state(now.u, lane.leg.logged),
            divergence=jnp.zeros(()),
            memory=turned(now.memory),
        )


class Map(Dynamics):
    invertible = False
    periods: Numbers

    def __init__(self, system: System, thetas: Thetas, runner: Runner, periods: Numbers) -> None:
        """`periods` are infinite where the map does not change with time."""
        self.chart = chart_of(system)
        self.thetas = thetas
        self.runner = runner
        self.periods = np.where(np.isfinite(periods), periods, 1.0)
        self.stepper = MapStepper(self.chart)
        self.tangent_stepper = MapTangents(self.chart)
        self.constants = self.tangent_constants = MapConstants(theta=thetas, period=self.periods)

    def position(self, state: States, phase: Numbers | float = 0.0) -> Position:
        return Position(u=self.chart.encode(state), phase=phase, memory=MapMemory(dial=0.0, fault=0.0))

    def mishaps(self, point: Integers, end: LegEnd) -> Mishaps:
        rows = np.flatnonzero((end.outcome == STUCK) | (end.captured & (end.position.memory.fault > 0)))
        away = np.abs(self.states(end.position.u[rows]) - self.system.centre) / self.system.width
        overflowed = (away > _VAST).any(axis=1)
        return Mishaps(
            rows=rows,
            code=np.where(overflowed, Code.DIVERGED, Code.FAILED),
            reason=np.where(overflowed, Reason.NONE, end.position.memory.fault[rows]).astype(int),
        )

    def diagnose(self, point: Integers, before: Position, end: LegEnd, steps_left: Numbers) -> Diagnosis:
        """An orbit that stands exactly still, and that no trap takes, is on a fixed point that does not attract."""
        stands = (end.peak == end.trough).all(axis=1)
        return Diagnosis(reason=np.where(stands, Reason.NEAR_SADDLE, Reason.NONE), stiffness=np.zeros(len(point)))
