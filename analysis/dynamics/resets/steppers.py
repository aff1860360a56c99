"""A flow's two steppers, wrapped so that their steps end on its resets. `forced.py` can wrap these in turn."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from basinscope.analysis.dynamics.flows.adaptive import LogError, Origin
from basinscope.analysis.dynamics.flows.stepper import FlowConstants, FlowMemory, FlowMotion, FlowStepper, Span
from basinscope.analysis.dynamics.flows.tangents import FlowTangents
from basinscope.analysis.dynamics.resets.watching import Conclusion, Watch, Watcher
from basinscope.analysis.integration.compiling import each_lane
from basinscope.analysis.integration.legs import Position, TangentLeg
from basinscope.analysis.integration.steppers import KEPT, Plane, Step, TangentLane, TangentStep, Tolerance
from basinscope.analysis.integration.traced import Data, Flag, Parameters, Scalar, Vector
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.structure.walls import PerWall

_SHORTEST_AIM = 1e-60


class ResetMemory(NamedTuple):
    step_size: Float[Data, "*legs"]
    depth: Float[Data, "*legs walls"]
    watch: Watch
    landing: Float[Data, "*legs n"]  # the coordinates just after its last reset; NaN before the first


class ResetMotion(NamedTuple):
    """A `FlowMotion`, and more."""

    u: Vector
    rate: Vector
    phase: Scalar
    step_size: Scalar
    log_error: LogError
    depth: PerWall
    watch: Watch
    landing: Vector

    @property
    def of_flow(self) -> FlowMotion:
        return FlowMotion._make(self[: len(FlowMotion._fields)])


@dataclass(frozen=True)
class ResetStepper(FlowStepper):
    @property
    def watcher(self) -> Watcher:
        return Watcher(self.chart)

    def blank_memory(self) -> PyTree:
        landing = np.zeros(self.chart.system.n)
        return ResetMemory(step_size=0.0, depth=np.zeros(0), watch=self.watcher.blank(), landing=landing)

    def init(self, position: Position, constants: FlowConstants) -> PyTree:
        motion = super().init(position, constants)
        watch = self.watcher.begin(position.memory.watch, self._origin(motion, constants), motion.step_size)
        return ResetMotion(*motion, watch=watch, landing=position.memory.landing)

    def position(self, motion: PyTree) -> Position:
        of_flow = FlowMemory(step_size=motion.step_size, depth=motion.depth)
        memory = ResetMemory(*of_flow, watch=motion.watch, landing=motion.landing)
        return Position(u=motion.u, phase=motion.phase, memory=memory)

    def can_advance(self, motion: PyTree) -> Flag:
        return super().can_advance(motion) & (motion.watch.aim > _SHORTEST_AIM) & (motion.watch.fault == 0)

    def next_duration(self, motion: PyTree, constants: FlowConstants, tolerance: Tolerance) -> Scalar:
        longest = self.watcher.longest(motion.watch, self._origin(motion, constants), tolerance.rtol)
        return jnp.minimum(super().next_duration(motion, constants, tolerance), longest)

    def step_of(
        self,
        duration: Scalar,
        motion: PyTree,
        constants: FlowConstants,
        tolerance: Tolerance,
        plane: Plane,
        active: Flag,
    ) -> Step:
        step = super().step_of(
            duration, motion.of_flow, constants, tolerance, plane, active & (motion.watch.fault == 0)
        )
        start = self._origin(motion, constants)
        end = start._replace(t=start.t + duration, u=step.span.u1, rate=step.span.rate1)
        done = self.watcher.conclude(
            motion.watch,
            start,
            end,
            duration=duration,
            meant=motion.step_size,
            sound=step.accepted,
            rtol=tolerance.rtol,
        )
        # A step that was cut short says nothing against the longer one that was meant.
        is_cut_short = step.accepted & (duration < motion.step_size)
        step_size = jnp.maximum(step.motion.step_size, jnp.where(is_cut_short, motion.step_size, 0.0))
        duration -= done.overshoot
        span: Span = step.span._replace(u1=done.before, duration=duration)
        return step._replace(
            motion=motion._replace(
                u=jnp.where(done.accepted, done.u, motion.u),
                rate=jnp.where(done.accepted, done.rate, motion.rate),
                step_size=jnp.where(done.jumped, self.solver.first_step(done.rate, self.chart.logged), step_size),
                log_error=step.motion.log_error,
                watch=done.watch,
                landing=jnp.where(done.jumped, done.u, motion.landing),
            ),
            accepted=done.accepted,
            duration=duration,
            span=span,
        )

    def _origin(self, motion: PyTree, constants: FlowConstants) -> Origin:
        return Origin(t=motion.phase, u=motion.u, rate=motion.rate, theta=constants.theta, logged=self.chart.logged)


class ResetTangentMemory(NamedTuple):
    step_size: Scalar
    log_error: LogError
    watch: Watch


@dataclass(frozen=True)
class ResetTangents(FlowTangents):
    """A leg that meets a fault ends in NaN."""

    @property
    def watcher(self) -> Watcher:
        return Watcher(self.chart)

    def init(self, leg: TangentLeg, constants: Parameters) -> tuple[Vector, PyTree]:
        rate, memory = super().init(leg, constants)
        origin = Origin(t=leg.phase, u=leg.u, rate=rate, theta=constants, logged=leg.logged)
        return rate, ResetTangentMemory(
            *memory, watch=self.watcher.begin(self.watcher.blank(), origin, memory.step_size)
        )

    def attempt(self, lane: TangentLane, longest: Scalar) -> PyTree:
        return super().attempt(lane, self._longest(lane, longest))

    def attempt_all(self, lanes: TangentLane, longest: Scalar) -> PyTree:
        if self.implicit:
            return each_lane(self.attempt)(lanes, longest)
        return super().attempt_all(lanes, each_lane(self._longest)(lanes, longest))

    def conclude(self, lane: TangentLane, attempt: PyTree, active: Flag) -> TangentStep:
        leg = lane.leg
        memory = lane.now.memory
        step = super().conclude(lane, attempt, active)
        start = self._origin(lane)

        def concluded(u: Vector) -> tuple[Vector, Conclusion]:
            """With the coordinates at a fixed time, to which an orbit that was reset earlier has gone on."""
            end = start._replace(t=start.t + step.duration, u=u, rate=step.rate)
            done = self.watcher.conclude(
                memory.watch,
                start,
                end,
                duration=step.duration,
                meant=memory.step_size,
                sound=step.accepted,
                rtol=leg.rtol,
            )
            return done.u + done.overshoot * jax.lax.stop_gradient(done.rate), done

        _, saltation, done = jax.linearize(concluded, step.u, has_aux=True)
        jumped_vectors = jax.vmap(saltation)(step.vectors * leg.unit[None]) / leg.unit[None] + KEPT * step.vectors
        divergence = step.divergence
        if self.implicit:
            determinant = jnp.linalg.det(jax.vmap(saltation)(jnp.eye(len(step.u))))
            divergence += jnp.where(done.jumped, jnp.log(jnp.abs(determinant) + NONZERO), 0.0)

        spoilt = jnp.where(done.watch.fault > 0, jnp.nan, 0.0)
        step_size = jnp.where(done.jumped, self.solver.first_step(done.rate, leg.logged), step.memory.step_size)
        return TangentStep(
            accepted=done.accepted | (active & (done.watch.fault > 0)),
            duration=step.duration - done.overshoot,
            u=done.u + spoilt,
            rate=done.rate,
            vectors=jnp.where(done.jumped, jumped_vectors, step.vectors) + spoilt,
            turning=jnp.where(step.turning == step.u, done.before, step.turning),
            integral=step.integral - done.overshoot * self.chart.state(step.u, leg.logged),
            divergence=divergence,
            memory=ResetTangentMemory(step_size=step_size, log_error=step.memory.log_error, watch=done.watch),
        )

    def _longest(self, lane: TangentLane, longest: Scalar) -> Scalar:
        return jnp.minimum(longest, self.watcher.longest(lane.now.memory.watch, self._origin(lane), lane.leg.rtol))

    def _origin(self, lane: TangentLane) -> Origin:
        now = lane.now
        return Origin(
            t=lane.leg.phase + now.elapsed, u=now.u, rate=now.rate, theta=lane.constants, logged=lane.leg.logged
        )
