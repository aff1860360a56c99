"""Follow orbits together with their variational equations, for monodromy matrices and Lyapunov exponents."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from basinscope.analysis.attractors import ORBIT_POINTS
from basinscope.analysis.stepping import Stepper, hermite, total


class Leg(NamedTuple):
    """A stretch of orbit from forcing phase 0, cut into equal segments. Each field has one row per orbit."""

    u: Any
    logged: Any  # which coordinates of `u` are logarithms
    basis: Any  # orthonormal tangent vectors, as columns, in units of `unit`
    unit: Any
    theta: Any
    period: Any
    segment: Any  # the duration of one
    rtol: Any
    budget: Any  # steps
    centre: Any  # a plane whose crossings are recorded
    normal: Any


class Record(NamedTuple):
    """What a leg gave. The flow's derivative is `basis @ triangle @ leg.basis.T`."""

    u: Any
    f: Any
    basis: Any
    triangle: Any
    growth: Any  # the logarithms of the triangle's diagonal
    divergence: Any  # the integral of the Jacobian's trace; an implicit solver damps fast modes too little to show it
    integral: Any  # of the model's states over time
    low: Any  # the extremes of `u`
    high: Any
    crossing: Any  # the last in this segment
    t: Any
    h: Any
    level: Any
    steps: Any


def lane_count(stepper: Stepper) -> int:
    if stepper.platform != "cpu":
        return 256
    return 4 if stepper.implicit else 32 if stepper.chart.system.n <= 3 else 16


class _Column(NamedTuple):
    """An orbit with one of its tangent vectors. Each gets a lane, so that the compiled code does not grow with n."""

    t: Any
    h: Any
    u: Any
    v: Any
    theta: Any
    logged: Any
    scale: Any


def _attempt(stepper: Stepper, c: _Column) -> tuple[Any, ...]:
    def attempt(u: jax.Array) -> tuple[Any, Any, Any]:
        f = stepper.chart.rates(c.t, u, c.theta, c.logged)
        return stepper.attempt(c.t, c.h, u, f, c.theta, c.logged, c.scale)

    (u, f, estimate), (v, _, v_estimate) = jax.jvp(attempt, (c.u,), (c.v,))
    return u, f, estimate, v, v_estimate


def _propose(stepper: Stepper, r: Record, leg: Leg, until: jax.Array) -> _Column:
    h = jnp.minimum(jnp.minimum(r.h, stepper.longest(r.f, leg.period)), until - r.t)
    # At an exact zero the allowed error is no guide to the size of a tangent vector.
    scale = jnp.where(r.u == 0, leg.rtol * leg.unit, stepper.error_scale(r.u, leg.rtol, 0.1 * leg.rtol, leg.logged))
    return _Column(r.t, h, r.u, r.basis * leg.unit[:, None], leg.theta, leg.logged, scale)


def _settle(stepper: Stepper, lane: tuple[Record, Leg, Any, Any, tuple[Any, ...]]) -> Record:
    """Accept or refuse an attempted step."""
    r, leg, until, h, (u, f, estimate, basis, basis_error) = lane
    chart, lands = stepper.chart, h >= until - r.t
    unit = 1 / leg.unit[:, None]
    basis, basis_error = basis * unit, basis_error * unit
    error, u = stepper.judge(r.u, u, estimate, leg.rtol, 0.1 * leg.rtol, leg.logged)
    divergence = r.divergence
    if stepper.implicit:
        jacobian = jax.jacfwd(lambda u: chart.rates(r.t, u, leg.theta, leg.logged))
        divergence += h / 2 * (jnp.trace(jacobian(r.u)) + jnp.trace(jacobian(u)))
    else:  # near a fixed point the orbit alone would allow steps too long for its tangents
        error += total(total(basis_error**2)) / total(total(basis**2)) / (100 * leg.rtol) ** 2
    factor, level = stepper.control(error, r.level)
    active = (r.t < until) & (r.steps < leg.budget)
    accept = active & (error <= 1)

    y0, y1 = chart.state(r.u, leg.logged), chart.state(u, leg.logged)
    bend = jnp.where(leg.logged, y0 * r.f - y1 * f, r.f - f) * (0.0 if stepper.implicit else h * h / 12)
    turning = jnp.where(r.f * f < 0, hermite(r.u, h * r.f, u, h * f, r.f / (r.f - f)), u) if not stepper.implicit else u
    crossed, point, _ = stepper.crossing(r.u, r.f, u, f, h, leg.centre, leg.normal)
    moved = r._replace(
        u=u,
        f=f,
        basis=basis,
        divergence=divergence,
        integral=r.integral + h / 2 * (y0 + y1) + bend,
        low=jnp.minimum(r.low, jnp.minimum(u, turning)),
        high=jnp.maximum(r.high, jnp.maximum(u, turning)),
        crossing=jnp.where(crossed, point, r.crossing),
        t=jnp.where(lands, until, r.t + h),
        level=level,
    )
    r1 = jax.tree.map(lambda new, old: old if new is old else jnp.where(accept, new, old), _orthonormalise(moved), r)
    return r1._replace(h=jnp.where(active & ~(accept & lands), h * factor, r.h), steps=r.steps + active)


def _orthonormalise(r: Record) -> Record:
    """Modified Gram-Schmidt, written out: LAPACK is slow on many tiny matrices."""
    n, rest = len(r.u), r.basis
    columns, rows, norms = [], [], []
    for j in range(n):
        norms.append(jnp.sqrt(total(rest[:, j] ** 2) + 1e-300))
        columns.append(rest[:, j] / norms[-1])
        rows.append(jnp.where(jnp.arange(n) >= j, total(columns[-1][:, None] * rest), 0.0))
        rest = rest - columns[-1][:, None] * rows[-1][None, :]
    triangle = total(jnp.stack(rows, axis=1)[:, :, None] * r.triangle[:, None, :])
    return r._replace(basis=jnp.stack(columns, axis=1), triangle=triangle, growth=r.growth + jnp.log(jnp.stack(norms)))


@functools.lru_cache(maxsize=128)
def variational_loop(stepper: Stepper) -> Any:
    """The compiled function (legs, segments) -> (records, the state after each segment, each segment's crossing)."""
    n = stepper.chart.system.n

    def begin(leg: Leg) -> Record:
        f, zero = stepper.chart.rates(jnp.zeros(()), leg.u, leg.theta, leg.logged), jnp.zeros_like(leg.u)
        h, now = stepper.first_step(f, leg.logged), jnp.zeros(())
        return Record(
            leg.u, f, leg.basis, jnp.eye(len(f)), zero, now, zero, leg.u, leg.u, zero, now, h, jnp.float32(-2), now
        )

    attempt = stepper.across_lanes(functools.partial(_attempt, stepper))
    settle = stepper.across_lanes(functools.partial(_settle, stepper), in_scalars=n <= 3)

    def step(leg: Leg, until: jax.Array, r: Record) -> Record:
        proposed = jax.vmap(functools.partial(_propose, stepper), -1, -1)(r, leg, until)
        columns = jax.tree.map(lambda a: jnp.concatenate([a] * n, axis=-1), proposed._replace(v=None))
        *orbit, v, v_estimate = attempt(columns._replace(v=proposed.v.reshape(n, -1)))
        tried = (*(a[:, : len(until)] for a in orbit), v.reshape(n, n, -1), v_estimate.reshape(n, n, -1))
        return settle((r, leg, until, proposed.h, tried))

    def run(rows: Leg, segments: jax.Array) -> tuple[Record, jax.Array, jax.Array]:
        leg = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), rows)

        def next_segment(
            i: jax.Array, carry: tuple[Record, jax.Array, jax.Array]
        ) -> tuple[Record, jax.Array, jax.Array]:
            r, states, crossings = carry
            until = (i + 1) * leg.segment
            r = jax.lax.while_loop(
                lambda r: ((r.t < until) & (r.steps < leg.budget)).any(),
                functools.partial(step, leg, until),
                r._replace(crossing=jnp.full_like(r.u, jnp.nan)),
            )
            return r, states.at[i].set(r.u), crossings.at[i].set(r.crossing)

        blank = jnp.zeros((ORBIT_POINTS, *leg.u.shape))
        done = jax.lax.fori_loop(0, segments, next_segment, (jax.vmap(begin, -1, -1)(leg), blank, blank))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), done)

    return stepper.compile(run)
