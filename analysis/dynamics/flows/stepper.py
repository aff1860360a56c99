"""A flow's stepper for the hot loop: an adaptive step, kept clear of the walls, and watched for crossing a plane.

A crossing is located on the cubic through the values and slopes at the step's ends. A step that crosses the plane and
comes back is not seen to cross.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from basinscope.analysis.dynamics.flows.adaptive import AdaptiveSolver, LogError, Origin
from basinscope.analysis.dynamics.flows.vanishing import has_halted
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.legs import Position
from basinscope.analysis.integration.steppers import Plane, Step, Tolerance
from basinscope.analysis.integration.traced import Data, Flag, Scalar, Vector, hermite, total
from basinscope.analysis.structure.walls import PerWall, Walls

_SHORTEST_STEP = 1e-60  # below any model's time scale; only a pole or a NaN drives the step there
_HALLEY_STEPS = 2  # for a crossing. Newton's would not do: a step along a straight stretch can be very long


class FlowConstants(NamedTuple):
    theta: Float[Data, "*points k"]
    levels: Float[Data, "*points wall_rows"]


class FlowMemory(NamedTuple):
    step_size: Float[Data, "*legs"]  # 0 lets the stepper choose
    depth: Float[Data, "*legs walls"]


class FlowMotion(NamedTuple):
    u: Vector
    rate: Vector
    phase: Scalar  # the time that the field sees. Only a wrapper moves it
    step_size: Scalar
    log_error: LogError
    depth: PerWall


class Span(NamedTuple):
    """The two ends of a step."""

    u0: Vector
    rate0: Vector
    u1: Vector
    rate1: Vector
    duration: Scalar


@dataclass(frozen=True)
class FlowStepper:
    solver: AdaptiveSolver
    walls: Walls = Walls()

    @property
    def chart(self) -> Chart:
        return self.solver.chart

    @property
    def implicit(self) -> bool:
        return self.solver.implicit

    @property
    def cost(self) -> int:
        return self.solver.cost

    def blank_constants(self) -> FlowConstants:
        return FlowConstants(theta=np.zeros(len(self.chart.system.theta)), levels=np.zeros(len(self.walls.rows)))

    def blank_memory(self) -> FlowMemory:
        return FlowMemory(step_size=0.0, depth=np.zeros(len(self.walls)))

    def blank_span(self) -> Span:
        zeros = jnp.zeros(self.chart.system.n)
        return Span(u0=zeros, rate0=zeros, u1=zeros, rate1=zeros, duration=jnp.zeros(()))

    def init(self, position: Position, constants: FlowConstants) -> FlowMotion:
        memory = position.memory
        rate = self.chart.rates(position.phase, position.u, constants.theta)
        first_step = self.solver.first_step(rate, self.chart.logged)
        return FlowMotion(
            u=position.u,
            rate=rate,
            phase=position.phase,
            step_size=jnp.where(memory.step_size > 0, memory.step_size, first_step),
            log_error=self.solver.first_error(),
            depth=memory.depth,
        )

    def position(self, motion: FlowMotion) -> Position:
        memory = FlowMemory(step_size=motion.step_size, depth=motion.depth)
        return Position(u=motion.u, phase=motion.phase, memory=memory)

    def can_advance(self, motion: FlowMotion) -> Flag:
        return motion.step_size > _SHORTEST_STEP

    def step(
        self, motion: FlowMotion, constants: FlowConstants, tolerance: Tolerance, plane: Plane, active: Flag
    ) -> Step:
        duration = self.next_duration(motion, constants, tolerance)
        return self.step_of(duration, motion, constants, tolerance, plane, active)

    def next_duration(self, motion: FlowMotion, constants: FlowConstants, tolerance: Tolerance) -> Scalar:
        return jnp.minimum(motion.step_size, self.solver.longest_step(motion.rate))

    def step_of(
        self,
        duration: Scalar,
        motion: FlowMotion,
        constants: FlowConstants,
        tolerance: Tolerance,
        plane: Plane,
        active: Flag,
    ) -> Step:
        """`step`, with a duration that a wrapper may have shortened."""
        chart = self.chart
        if chart.system.singular_faces:
            active &= ~has_halted(chart, motion.u)
        origin = Origin(t=motion.phase, u=motion.u, rate=motion.rate, theta=constants.theta, logged=chart.logged)
        trial = self.solver.attempt(origin, duration, self.solver.allowed_error(motion.u, tolerance, chart.logged))
        error, u = self.solver.judge(motion.u, trial, tolerance, chart.logged)
        rate = trial.rate
        depth = motion.depth
        if self.walls:
            error += self.walls.error(chart, u, trial.estimate, constants.levels, depth, tolerance.rtol)
            u, rate, depth = self.walls.rescaled(chart, u, rate, constants.levels, depth)
            if self.walls.curved(chart):
                rate = chart.rates(motion.phase + duration, u, constants.theta)

        control = self.solver.control(error, motion.log_error)
        # One comparison of a number, since a CPU works a condition out anew for every value that it selects.
        accepted = jnp.where(active, error, jnp.inf) <= 1
        height, rise = self._heights(motion.u, u, plane)
        return Step(
            motion=FlowMotion(
                u=jnp.where(accepted, u, motion.u),
                rate=jnp.where(accepted, rate, motion.rate),
                phase=motion.phase,
                step_size=jnp.where(active, duration * control.factor, motion.step_size),
                log_error=jnp.where(accepted, control.log_error, motion.log_error),
                depth=jnp.where(accepted, depth, motion.depth),
            ),
            accepted=accepted,
            invalid=active & ~(error < jnp.inf),
            duration=duration,
            beyond=jnp.where(height < 0, height + rise, -1.0),
            span=Span(u0=motion.u, rate0=motion.rate, u1=u, rate1=rate, duration=duration),
        )

    def locate(self, span: Span, plane: Plane) -> tuple[Vector, Scalar]:
        # Along the step, the height above the plane is height + s (slope0 + s (quadratic + s cubic)).
        height, rise = self._heights(span.u0, span.u1, plane)
        slope0 = span.duration * total(plane.normal * span.rate0)
        slope1 = span.duration * total(plane.normal * span.rate1)
        quadratic = 3 * rise - 2 * slope0 - slope1
        cubic = slope0 + slope1 - 2 * rise

        share = -height / rise
        for _ in range(_HALLEY_STEPS):
            value = height + share * (slope0 + share * (quadratic + share * cubic))
            slope = slope0 + share * (2 * quadratic + 3 * share * cubic)
            half_curvature = quadratic + 3 * share * cubic
            share = jnp.clip(share - value * slope / (slope * slope - value * half_curvature), 0, 1)
        return hermite(span.u0, span.duration * span.rate0, span.u1, span.duration * span.rate1, share), share

    def _heights(self, u0: Vector, u1: Vector, plane: Plane) -> tuple[Scalar, Scalar]:
        """How far above a plane a step begins, and by how much it rises."""
        return total(plane.normal * self.chart.offset(u0, plane.centre)), total(plane.normal * (u1 - u0))
