"""One adaptive step of one lane."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.integration.chart import TINY, Chart, select
from basinscope.analysis.integration.solvers import IMPLICIT, make_solver, ode_term
from basinscope.analysis.structure.walls import Walls

LONGEST_STEP = 1e30
NEGLIGIBLE = 1e-30  # the share of its box below which a linear population is no longer followed accurately

SHORT = 8  # the longest sum that is written out


def total(v: jax.Array) -> jax.Array:
    """The sum over the first axis. A short one is written out, which vectorises over lanes better than a reduction."""
    return sum((v[i] for i in range(1, len(v))), v[0]) if len(v) <= SHORT else v.sum(axis=0)


def repeat(times: Any, step: Callable[[Any, Any], Any], start: Any) -> Any:
    """`fori_loop`, always as a `while`, which `scalarised` can enter."""
    return jax.lax.while_loop(lambda c: c[0] < times, lambda c: (c[0] + 1, step(*c)), (jnp.int32(0), start))[1]


def hermite(u0: Any, d0: Any, u1: Any, d1: Any, s: Any) -> Any:
    """The cubic through values `u` with slopes `d` at s = 0 and 1."""
    change = u1 - u0
    return u0 + s * (d0 + s * (3 * change - 2 * d0 - d1 + s * (d0 + d1 - 2 * change)))


class Step(NamedTuple):
    """An accepted step: the coordinates and their rates at both ends, the time at its start, and its length."""

    u: Any
    f: Any
    u1: Any
    f1: Any
    t: Any
    h: Any


@dataclass(frozen=True)
class Stepper:
    """A solver on a chart, for one kind of device. Equal steppers share compiled loops."""

    chart: Chart
    solver: str
    platform: str
    walls: Walls = Walls()

    @property
    def implicit(self) -> bool:
        return self.solver in IMPLICIT

    def error_scale(self, u: jax.Array, rtol: jax.Array, atol: jax.Array, logged: Any) -> jax.Array:
        """The error allowed in each coordinate. For populations it is purely relative: small is not zero."""
        system = self.chart.system
        absolute = select(system.population, NEGLIGIBLE * system.width, atol * system.width)
        return select(logged | system.angle, jnp.broadcast_to(rtol, u.shape), absolute + rtol * jnp.abs(u))

    def attempt(self, t: Any, h: Any, u: Any, f: Any, theta: Any, logged: Any, scale: Any) -> tuple[Any, Any, Any]:
        """Try a step from `u`, where the rate is `f`: the new coordinates, their rate and the error estimate."""
        if not self.implicit:
            term = ode_term(lambda s, v, _: self.chart.rates(t + s, v, theta, logged))
            u1, error, _, (_, f1), _ = make_solver(self.solver).step(term, 0.0, h, u, None, (False, f), False)
            return u1, f1, error
        return self.implicit_attempt(t, h, u, f, theta, logged, scale)[:3]

    def implicit_attempt(self, t: Any, h: Any, u: Any, f: Any, theta: Any, logged: Any, scale: Any) -> tuple[Any, ...]:
        """`attempt`, and each stage's rate times the step."""

        # In units of the step and of the allowed error, one Newton tolerance suits every lane.
        def scaled(s: Any, w: jax.Array, args: Any) -> jax.Array:
            t, h, u, theta, logged, scale = args
            return h * self.chart.rates(t + s * h, u + scale * w, theta, logged) / scale

        scale = jnp.maximum(scale, 1e-10 * jnp.abs(h * f))
        solver, args = make_solver(self.solver, rtol=1e-12, atol=1.0), (t, h, u, theta, jnp.asarray(logged), scale)
        state = (jnp.array(False), h * f / scale)
        span = jnp.zeros(()), jnp.ones(())
        w, error, dense, *_ = solver.step(ode_term(scaled), *span, jnp.zeros_like(u), args, state, False)
        u1 = u + scale * w
        return u1, self.chart.rates(t + h, u1, theta, logged), scale * error, scale[None] * dense["k"]

    def judge(self, u: Any, u1: Any, error: Any, rtol: Any, atol: Any, logged: Any) -> tuple[Any, Any]:
        """The mean squared error as a share of that allowed (NaN for an impossible step), and `u1` made feasible."""
        system = self.chart.system
        scale = self.error_scale(jnp.maximum(jnp.abs(u), jnp.abs(u1)), rtol, atol, logged)
        ratio = error / scale
        if self.implicit:  # a failed Newton iteration's infinite error calls for a shorter step; the field is sound
            ratio = jnp.clip(ratio, -1e3, 1e3)
        fed = system.population & ~self.chart.logged
        if fed.any():
            ratio = jnp.where(fed & (u1 < -scale), jnp.nan, ratio)
            u1 = jnp.where(fed & ((u != 0) | (u1 != 0)), jnp.maximum(jnp.abs(u1), TINY), u1)
        return total(ratio * ratio) * (1 / system.n), u1

    def control(self, error: jax.Array, previous: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The factor for the next step and the log2 of this error: the PI rule of Hairer and Wanner, II.4 and IV.2.

        A float's bits are a piecewise linear log2 of it, which is close enough here and far cheaper than a power.
        """
        order: Any = make_solver(self.solver).error_order(ode_term(lambda t, y, args: y))
        bounded = jnp.where(error < 1e30, jnp.maximum(error, 1e-30), 1e30).astype(jnp.float32)
        level = jax.lax.bitcast_convert_type(bounded, jnp.int32).astype(jnp.float32) * 2.0**-23 - 127
        power = jnp.clip(-0.12 - 0.425 / order * level + 0.1 / order * previous, -2.4, 2.4)
        factor = jax.lax.bitcast_convert_type(((power + 127) * 2.0**23).astype(jnp.int32), jnp.float32)
        return jnp.where(error <= 1, factor, jnp.minimum(factor, 0.9)).astype(float), jnp.clip(level, -20, 0)

    def longest(self, f: jax.Array, period: jax.Array) -> Any:
        """A bound on the step, so that none leaps over a turn of an angle or the forcing."""
        system, bound = self.chart.system, jnp.asarray(LONGEST_STEP)
        if system.uses_time:
            bound = jnp.minimum(bound, period / 6)
        for i in np.flatnonzero(system.angle):
            bound = jnp.minimum(bound, 2 / jnp.abs(f[i]))
        return bound

    def first_step(self, f: jax.Array, logged: Any) -> jax.Array:
        speed = f / select(logged, 1.0, self.chart.system.width)
        return jnp.fmin(0.2 * jax.lax.rsqrt(total(speed * speed)), 0.1)

    def offset(self, u: jax.Array, centre: jax.Array) -> jax.Array:
        gap = u - centre
        return select(self.chart.system.angle, gap - 2 * np.pi * jnp.round(gap / (2 * np.pi)), gap)

    def heights(self, u: Any, u1: Any, centre: Any, normal: Any) -> tuple[Any, Any]:
        """How far above a plane a step begins, and by how much it rises."""
        return total(normal * self.offset(u, centre)), total(normal * (u1 - u))

    def crossing(self, step: Step, centre: Any, normal: Any) -> tuple[Any, Any]:
        """Where a step that crosses a plane does so, and at what share of its length."""
        u, f, u1, f1, _, h = step
        before, rise = self.heights(u, u1, centre, normal)
        d0, d1 = h * total(normal * f), h * total(normal * f1)
        a, b, share = 3 * rise - 2 * d0 - d1, d0 + d1 - 2 * rise, -before / rise
        for _ in range(2):  # Halley's method on the cubic: a step along a straight stretch can be very long
            value, slope = before + share * (d0 + share * (a + share * b)), d0 + share * (2 * a + 3 * share * b)
            share = jnp.clip(share - value * slope / (slope * slope - value * (a + 3 * share * b)), 0, 1)
        return hermite(u, h * f, u1, h * f1, share), share
