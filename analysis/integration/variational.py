"""Follow orbits together with their variational equations, for monodromy matrices and Lyapunov exponents."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.integration.compiling import across_lanes, compiled
from basinscope.analysis.integration.lanes import narrowed
from basinscope.analysis.integration.stepping import SHORT, Stepper, hermite, repeat, total

ORBIT_POINTS = 64  # the most segments of one problem, and the states that are kept of an attractor
_TANGENT_SLACK = 100  # times `rtol`: the tangents' errors do not feed back into the orbit


class TangentProblem(NamedTuple):
    """A stretch of orbit, cut into equal segments. Each field has one row per orbit, or is one number for all."""

    u: Any
    logged: Any  # which coordinates of `u` are logarithms
    basis: Any  # orthonormal tangent vectors, as columns, in units of `unit`
    unit: Any
    theta: Any
    period: Any
    segment: Any  # the duration of one; infinite to go on until the steps run out
    rtol: Any
    budget: Any  # steps
    segments: Any = 1.0
    phase: Any = 0.0  # of the forcing, at the start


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
    t: Any  # since the start
    segments: Any  # that are complete
    h: Any
    level: Any
    steps: Any


def lane_count(stepper: Stepper, count: int) -> int:
    """The lanes for so many problems."""
    n = stepper.chart.system.n
    if stepper.platform != "cpu":
        return narrowed(4096 if n <= SHORT else 128, count)
    return 4 if stepper.implicit or n > SHORT else 32 if n <= 4 else 16


def _orthonormalised(
    vectors: Any, triangle: Any, growth: Any, push: Callable[[Any], tuple[Any, Any]], passes: int
) -> tuple[Any, ...]:
    """Gram-Schmidt on `push` of each row of `vectors`, with the sums of the squares of its errors and its results.

    A loop takes the first row of each array and puts it back last, so that its code does not grow with their number.
    """
    n = len(vectors)

    def next_vector(j: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        vectors, triangle, growth, error, size = carry
        v, estimate = push(vectors[0])
        error, size = error + total(estimate**2), size + total(v**2)
        others, overlap = vectors[1:], jnp.zeros(n - 1)
        for _ in range(passes * (n > 1)):
            part = jnp.where(np.arange(1, n) + j >= n, total(others.T * v[:, None]), 0.0)
            v, overlap = v - total(others * part[:, None]), overlap + part
        norm = jnp.sqrt(total(v**2) + 1e-300)
        rows = triangle[1:] + overlap[:, None] * triangle[:1]
        return (
            jnp.concatenate([others, v[None] / norm]),
            jnp.concatenate([rows, norm * triangle[:1]]),
            jnp.concatenate([growth[1:], growth[:1] + jnp.log(norm)]),
            error,
            size,
        )

    return repeat(n, next_vector, (vectors, triangle, growth, jnp.zeros(()), jnp.zeros(())))


def _attempt(stepper: Stepper, r: TangentSolution, problem: TangentProblem, h: Any) -> tuple[Any, ...]:
    """A step of the orbit and of its tangents: `u`, `f`, their error, basis, triangle, growth, the tangents' error."""
    t, unit, logged = problem.phase + r.t, problem.unit, problem.logged
    # At an exact zero the allowed error is no guide to the size of a tangent vector.
    scale = stepper.error_scale(r.u, problem.rtol, 0.1 * problem.rtol, logged)
    scale = jnp.where(r.u == 0, problem.rtol * unit, scale)

    def step(u: Any) -> tuple[Any, Any, Any]:
        f = stepper.chart.rates(t, u, problem.theta, logged)
        return stepper.attempt(t, h, u, f, problem.theta, logged, scale)

    def in_units(tangents: tuple[Any, Any, Any]) -> tuple[Any, Any]:
        return tangents[0] / unit, tangents[2] / unit

    if len(unit) <= SHORT and not stepper.implicit:
        orbit, linear = jax.linearize(step, r.u)
        done = _orthonormalised(r.basis.T, r.triangle, r.growth, lambda v: in_units(linear(v * unit)), 1)
        basis, triangle, growth, error, size = done
    else:  # all vectors at once. One step can make them all but parallel, so they are orthogonalised twice
        orbit, tangents = jax.vmap(lambda v: jax.jvp(step, (r.u,), (v * unit,)), out_axes=(None, 0))(r.basis.T)
        vectors, estimates = jax.vmap(in_units)(tangents)
        basis, triangle, growth, _, size = _orthonormalised(vectors, r.triangle, r.growth, lambda v: (v, v), 2)
        error = jnp.sum(estimates**2)
    return *orbit, basis.T, triangle, growth, error / size


def _running(r: TangentSolution, problem: TangentProblem) -> Any:
    return (r.segments < problem.segments) & (r.steps < problem.budget)


def _step(stepper: Stepper, lane: tuple[TangentSolution, TangentProblem]) -> TangentSolution:
    (r, problem), chart = lane, stepper.chart
    until, logged = (r.segments + 1) * problem.segment, problem.logged
    h = jnp.minimum(jnp.minimum(r.h, stepper.longest(r.f, problem.period)), until - r.t)
    u, f, estimate, basis, triangle, growth, tangent_error = _attempt(stepper, r, problem, h)
    error, u = stepper.judge(r.u, u, estimate, problem.rtol, 0.1 * problem.rtol, logged)
    y0, y1 = chart.state(r.u, logged), chart.state(u, logged)
    divergence, integral, turning = r.divergence, r.integral + h / 2 * (y0 + y1), u
    if stepper.implicit:
        jacobian = jax.jacfwd(lambda u: chart.rates(problem.phase + r.t, u, problem.theta, logged))
        divergence += h / 2 * (jnp.trace(jacobian(r.u)) + jnp.trace(jacobian(u)))
    else:
        # Near a fixed point the orbit alone would allow steps too long for its tangents.
        error += tangent_error / (_TANGENT_SLACK * problem.rtol) ** 2
        integral += h * h / 12 * jnp.where(logged, y0 * r.f - y1 * f, r.f - f)
        turning = jnp.where(r.f * f < 0, hermite(r.u, h * r.f, u, h * f, r.f / (r.f - f)), u)
    factor, level = stepper.control(error, r.level)
    active, lands = _running(r, problem), h >= until - r.t
    accept = active & (error <= 1)
    low, high = jnp.minimum(r.low, jnp.minimum(u, turning)), jnp.maximum(r.high, jnp.maximum(u, turning))
    t, segments = jnp.where(lands, until, r.t + h), r.segments + lands
    moved = TangentSolution(u, f, basis, triangle, growth, divergence, integral, low, high, t, segments, h, level, h)
    new = jax.tree.map(functools.partial(jnp.where, accept), moved, r)
    return new._replace(h=jnp.where(active & ~(accept & lands), h * factor, r.h), steps=r.steps + active)


def _begin(stepper: Stepper, problem: TangentProblem) -> TangentSolution:
    u, now = problem.u, jnp.zeros(())
    f, zero = stepper.chart.rates(problem.phase, u, problem.theta, problem.logged), jnp.zeros_like(u)
    h, level = stepper.first_step(f, problem.logged), jnp.float32(-2)
    return TangentSolution(u, f, problem.basis, jnp.eye(len(u)), zero, now, zero, u, u, now, now, h, level, now)


@functools.lru_cache(maxsize=128)
def variational_loop(stepper: Stepper) -> Any:
    """The compiled function from a row of problems per lane to (their solutions, each segment's last state)."""
    step = across_lanes(stepper, functools.partial(_step, stepper))

    def run(rows: TangentProblem) -> tuple[TangentSolution, jax.Array]:
        problem, lanes = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), rows), jnp.arange(len(rows.u))

        def advance(carry: tuple[TangentSolution, jax.Array]) -> tuple[TangentSolution, jax.Array]:
            r, states = carry
            new = step((r, problem))
            return new, states.at[lanes, r.segments.astype(jnp.int32)].set(new.u.T, mode="drop", unique_indices=True)

        first = jax.vmap(functools.partial(_begin, stepper), -1, -1)(problem)
        blank = jnp.zeros((len(lanes), ORBIT_POINTS, rows.u.shape[1]))
        r, states = jax.lax.while_loop(lambda c: _running(c[0], problem).any(), advance, (first, blank))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), r), states

    return compiled(stepper, run)
