"""Follow orbits together with their variational equations, for monodromy matrices and Lyapunov exponents."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from basinscope.analysis.integration.compiling import across_lanes, compiled
from basinscope.analysis.integration.stepping import Stepper, hermite, total

ORBIT_POINTS = 64  # the most segments of one problem, and the states that are kept of an attractor


class TangentProblem(NamedTuple):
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


class TangentSolution(NamedTuple):
    """What a problem gave. The flow's derivative is `basis @ triangle @ problem.basis.T`."""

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


def _propose(stepper: Stepper, r: TangentSolution, problem: TangentProblem, until: jax.Array) -> _Column:
    h = jnp.minimum(jnp.minimum(r.h, stepper.longest(r.f, problem.period)), until - r.t)
    # At an exact zero the allowed error is no guide to the size of a tangent vector.
    scale = jnp.where(
        r.u == 0,
        problem.rtol * problem.unit,
        stepper.error_scale(r.u, problem.rtol, 0.1 * problem.rtol, problem.logged),
    )
    return _Column(r.t, h, r.u, r.basis * problem.unit[:, None], problem.theta, problem.logged, scale)


def _settle(
    stepper: Stepper, lane: tuple[TangentSolution, TangentProblem, Any, Any, tuple[Any, ...]]
) -> TangentSolution:
    """Accept or refuse an attempted step."""
    r, problem, until, h, (u, f, estimate, basis, basis_error) = lane
    chart, lands = stepper.chart, h >= until - r.t
    unit = 1 / problem.unit[:, None]
    basis, basis_error = basis * unit, basis_error * unit
    error, u = stepper.judge(r.u, u, estimate, problem.rtol, 0.1 * problem.rtol, problem.logged)
    divergence = r.divergence
    if stepper.implicit:
        jacobian = jax.jacfwd(lambda u: chart.rates(r.t, u, problem.theta, problem.logged))
        divergence += h / 2 * (jnp.trace(jacobian(r.u)) + jnp.trace(jacobian(u)))
    else:  # near a fixed point the orbit alone would allow steps too long for its tangents
        error += total(total(basis_error**2)) / total(total(basis**2)) / (100 * problem.rtol) ** 2
    factor, level = stepper.control(error, r.level)
    active = (r.t < until) & (r.steps < problem.budget)
    accept = active & (error <= 1)

    y0, y1 = chart.state(r.u, problem.logged), chart.state(u, problem.logged)
    bend = jnp.where(problem.logged, y0 * r.f - y1 * f, r.f - f) * (0.0 if stepper.implicit else h * h / 12)
    turning = jnp.where(r.f * f < 0, hermite(r.u, h * r.f, u, h * f, r.f / (r.f - f)), u) if not stepper.implicit else u
    crossed, point, _ = stepper.crossing(r.u, r.f, u, f, h, problem.centre, problem.normal)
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


def _orthonormalise(r: TangentSolution) -> TangentSolution:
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
    """The compiled function (problems, segments) -> (solutions, each segment's last state, and its crossing)."""
    n = stepper.chart.system.n

    def begin(problem: TangentProblem) -> TangentSolution:
        f, zero = (
            stepper.chart.rates(jnp.zeros(()), problem.u, problem.theta, problem.logged),
            jnp.zeros_like(problem.u),
        )
        h, now = stepper.first_step(f, problem.logged), jnp.zeros(())
        return TangentSolution(
            problem.u,
            f,
            problem.basis,
            jnp.eye(len(f)),
            zero,
            now,
            zero,
            problem.u,
            problem.u,
            zero,
            now,
            h,
            jnp.float32(-2),
            now,
        )

    attempt = across_lanes(stepper, functools.partial(_attempt, stepper))
    settle = across_lanes(stepper, functools.partial(_settle, stepper), in_scalars=n <= 3)

    def step(problem: TangentProblem, until: jax.Array, r: TangentSolution) -> TangentSolution:
        proposed = jax.vmap(functools.partial(_propose, stepper), -1, -1)(r, problem, until)
        columns = jax.tree.map(lambda a: jnp.concatenate([a] * n, axis=-1), proposed._replace(v=None))
        *orbit, v, v_estimate = attempt(columns._replace(v=proposed.v.reshape(n, -1)))
        tried = (*(a[:, : len(until)] for a in orbit), v.reshape(n, n, -1), v_estimate.reshape(n, n, -1))
        return settle((r, problem, until, proposed.h, tried))

    def run(rows: TangentProblem, segments: jax.Array) -> tuple[TangentSolution, jax.Array, jax.Array]:
        problem = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), rows)

        def next_segment(
            i: jax.Array, carry: tuple[TangentSolution, jax.Array, jax.Array]
        ) -> tuple[TangentSolution, jax.Array, jax.Array]:
            r, states, crossings = carry
            until = (i + 1) * problem.segment
            r = jax.lax.while_loop(
                lambda r: ((r.t < until) & (r.steps < problem.budget)).any(),
                functools.partial(step, problem, until),
                r._replace(crossing=jnp.full_like(r.u, jnp.nan)),
            )
            return r, states.at[i].set(r.u), crossings.at[i].set(r.crossing)

        blank = jnp.zeros((ORBIT_POINTS, *problem.u.shape))
        done = jax.lax.fori_loop(0, segments, next_segment, (jax.vmap(begin, -1, -1)(problem), blank, blank))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), done)

    return compiled(stepper, run)
