"""A kind of system that the engine has never heard of: the map that takes y to a model's rhs(y).

It shows how little a new `Dynamics` needs. It has no populations.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.integration.chart import Chart, chart_of
from basinscope.analysis.integration.compiling import each_lane
from basinscope.analysis.integration.devices import Devices
from basinscope.analysis.integration.legs import Position
from basinscope.analysis.integration.runner import Runner
from basinscope.analysis.integration.steppers import Step, TangentStep
from basinscope.models.system import system_of


@dataclass(frozen=True)
class OnChart:
    chart: Chart
    implicit = False
    cost = 1

    def image(self, u, theta):
        return self.chart.system.rhs(jnp.zeros(()), u, theta)


class MapStepper(OnChart):
    """Its constants are the parameters, and its motion is the state. Every step ends a period."""

    def blank_constants(self):
        return np.zeros(len(self.chart.system.theta))

    def blank_memory(self):
        return None

    def blank_span(self):
        return jnp.zeros(self.chart.system.n)

    def init(self, position, constants):
        return position.u

    def step(self, motion, constants, tolerance, plane, active):
        u = jnp.where(active, self.image(motion, constants), motion)
        return Step(motion=u, accepted=active, invalid=False, duration=1.0, beyond=0.0, span=u)

    def locate(self, span, plane):
        return span, 1.0

    def position(self, motion):
        return Position(u=motion, phase=jnp.zeros(()), memory=None)

    def can_advance(self, motion):
        return ~jnp.isnan(motion.sum())


class MapTangents(OnChart):
    """A segment that is no whole number of steps ends on the state before it."""

    def init(self, leg, constants):
        return jnp.zeros_like(leg.u), None

    def attempt(self, lane, longest):
        now = lane.now
        to_whole = jnp.floor(now.elapsed + 1e-9) + 1 - now.elapsed
        jumps = longest > to_whole - 1e-9
        tangents = now.basis.T * lane.leg.unit[None]
        u, derivative = jax.linearize(lambda u: self.image(u, lane.constants), now.u)
        images = jnp.where(jumps, jax.vmap(derivative)(tangents), tangents)
        return jnp.minimum(longest, to_whole), jnp.where(jumps, u, now.u), images / lane.leg.unit[None]

    def attempt_all(self, lanes, longest):
        return each_lane(self.attempt)(lanes, longest)

    def conclude(self, lane, attempt, active):
        duration, u, vectors = attempt
        return TangentStep(
            accepted=active,
            duration=duration,
            u=u,
            rate=jnp.zeros_like(u),
            vectors=vectors,
            turning=u,
            integral=duration * lane.now.u,
            divergence=0.0,
            memory=None,
        )


class IteratedMap(Dynamics):
    invertible = False

    def __init__(self, model, thetas):
        self.chart = chart_of(system_of(model))
        self.thetas = self.constants = self.tangent_constants = np.array(thetas, float)
        self.periods = np.ones(len(thetas))
        self.runner = Runner(Devices.of(jax.local_devices()[0]), points=len(thetas))
        self.stepper = MapStepper(self.chart)
        self.tangent_stepper = MapTangents(self.chart)

    def position(self, state, phase=0.0):
        return Position(u=state, phase=0.0, memory=None)
