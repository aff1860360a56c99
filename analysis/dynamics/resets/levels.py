"""The levels of the resets' conditions along one step, as cubics through their values and slopes. All of it is traced.

A step is *clear* if every level is well described by its cubic, has no turn near zero, and has not overshot zero. Then
the signs at its ends tell all that happened within it. Any other step is taken again, to the place that is in doubt.
So an orbit that only grazes a condition ends a step where it comes closest, and the solver decides if it touches.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from basinscope.analysis.dynamics.flows.adaptive import Origin
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.jumps import levels_of
from basinscope.analysis.integration.traced import Scalar, Vector, hermite
from basinscope.analysis.linalg import NONZERO

_ROUNDING = 2.0**-48  # of the terms of a level
_SMOOTH = 0.02  # of a level's size, by which it may miss its cubic: a sine then gets steps of about two radians
_PROBE = (3 - 5**0.5) / 2  # of a step, where that is tested. Midway, symmetry would hide whole turns of a sawtooth
_NEAR = 0.1  # of the level's swing in the step: a turn that is nearer to zero may touch it, for all the cubic knows
_HALLEY_STEPS = 2

PerCondition = Float[Array, " conditions"]
Conditions = Bool[Array, " conditions"]


class LevelsNow(NamedTuple):
    """At one moment."""

    value: PerCondition
    slope: PerCondition
    noise: PerCondition  # what rounding may add to the value

    def hold_after(self, wait: Scalar) -> Conditions:
        return self.value + self.slope * wait > 0


def values_at(chart: Chart, origin: Origin) -> PerCondition:
    return levels_of(chart.system, origin.t, chart.state(origin.u, origin.logged), origin.theta)


def levels_at(chart: Chart, origin: Origin) -> LevelsNow:
    def of(t: Scalar, u: Vector) -> PerCondition:
        return values_at(chart, origin._replace(t=t, u=u))

    t = jnp.asarray(origin.t, float)
    value, along = jax.linearize(of, t, origin.u)
    uneven = 1 + np.sqrt(np.arange(2, 2 + chart.system.n)) % 1  # so that the terms do not cancel
    sizes = jnp.where(origin.logged, jnp.clip(jnp.abs(origin.u), 1.0, 1e3), jnp.abs(origin.u))
    terms = jnp.abs(along(jnp.zeros(()), uneven * sizes)) + jnp.abs(along(t, jnp.zeros_like(origin.u)))
    return LevelsNow(value=value, slope=along(jnp.ones(()), origin.rate), noise=_ROUNDING * terms)


class Cubic(NamedTuple):
    """In the share of a step."""

    constant: PerCondition
    linear: PerCondition
    quadratic: PerCondition
    cubic: PerCondition

    @staticmethod
    def through(first: LevelsNow, last: LevelsNow, duration: Scalar) -> "Cubic":
        rise = last.value - first.value
        early = duration * first.slope
        late = duration * last.slope
        return Cubic(
            constant=first.value, linear=early, quadratic=3 * rise - 2 * early - late, cubic=early + late - 2 * rise
        )

    def at(self, share: PerCondition | float) -> PerCondition:
        return self.constant + share * (self.linear + share * (self.quadratic + share * self.cubic))

    def root(self) -> PerCondition:
        """Where it rises through zero, if it does so once."""
        share = self.constant / (self.constant - self.at(1.0))
        for _ in range(_HALLEY_STEPS):
            value = self.at(share)
            slope = self.linear + share * (2 * self.quadratic + 3 * share * self.cubic)
            half_curvature = self.quadratic + 3 * share * self.cubic
            share = jnp.clip(share - value * slope / (slope * slope - value * half_curvature), 0, 1)
        return jnp.where(share > 0, share, 0.5)

    def first_doubtful_turn(self, *, margin: Scalar, noise: PerCondition) -> PerCondition:
        """1 if there is none. A turn within the `margin` of an end counts as being there."""
        spread = jnp.sqrt(self.quadratic**2 - 3 * self.cubic * self.linear)  # NaN if it never turns
        far_sum = -(self.quadratic + jnp.where(self.quadratic < 0, -spread, spread))
        first = self.constant
        last = self.at(1.0)
        earliest = jnp.ones_like(first)
        for share in (far_sum / (3 * self.cubic), self.linear / far_sum):
            height = self.at(share)
            swing = jnp.abs(height - first) + jnp.abs(height - last)
            is_across = ((height > 0) != (first > 0)) | ((height > 0) != (last > 0))
            matters = (is_across | (jnp.abs(height) < _NEAR * swing)) & (swing > 4 * noise)
            earliest = jnp.where(
                matters & (share > margin) & (share < jnp.minimum(1 - margin, earliest)), share, earliest
            )
        return earliest


def roughness(chart: Chart, start: Origin, end: Origin, duration: Scalar, first: LevelsNow, last: LevelsNow) -> Scalar:
    """By how much any level misses its cubic within a step, as a share of what is allowed."""
    u = hermite(start.u, duration * start.rate, end.u, duration * end.rate, jnp.asarray(_PROBE))
    within = values_at(chart, start._replace(t=start.t + _PROBE * duration, u=u))
    size = jnp.abs(first.value) + jnp.abs(within) + jnp.abs(last.value)
    miss = jnp.abs(within - Cubic.through(first, last, duration).at(_PROBE))
    return (miss / (_SMOOTH * size + 4 * (first.noise + last.noise) + NONZERO)).max()
