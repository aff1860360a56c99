"""Follow orbits together with their variational equations, for monodromy matrices and Lyapunov exponents."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.compilation.elementary import log
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.compiling import across_lanes, in_scalars
from basinscope.analysis.integration.lanes import STRIDE, narrowed
from basinscope.analysis.integration.solvers import make_solver, ode_term
from basinscope.analysis.integration.stepping import SHORT, Stepper, hermite, repeat, total

ORBIT_POINTS = 64  # the most segments of one problem, and the states that are kept of an attractor
_FEW = 4  # states, up to which the tangents of many lanes stay in a CPU's cache
# A step that is written out runs three times as fast, and takes seconds longer to compile: so many points repay that.
_REPAYING_POINTS, _WRITTEN_OUT_LANES = 256, 32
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
    return 4 if stepper.implicit or n > SHORT else 64 if n <= _FEW and count > 48 else 16


def variational_loop_for(stepper: Stepper, count: int, points: int) -> tuple[Any, int]:
    """The loop and its lanes, for `count` problems out of a batch of so many parameter points."""
    if points >= _REPAYING_POINTS and stepper.chart.system.n <= _FEW and in_scalars(stepper):
        return variational_loop(stepper, written_out=True), _WRITTEN_OUT_LANES
    return variational_loop(stepper), lane_count(stepper, count)


class _Attempt(NamedTuple):
    """A step that is still to be judged. Row 0 of `z` and `error` is the orbit's, and the rest are its tangents'."""

    h: Any
    z: Any
    error: Any
    f: Any  # the orbit's rate at the end


def _rates(chart: Chart, row: Any) -> Any:
    """From a lane's time, parameters, logged states, orbit and tangents in one row, the rates of the last two."""
    n, k = chart.system.n, len(chart.system.theta)
    t, theta, logged, z = row[0], row[1 : 1 + k], row[1 + k : 1 + k + n] > 0, row[1 + k + n :].reshape(n + 1, n)
    f, linear = chart.linearised(t, z[0], theta, logged)
    if n > SHORT:
        return jnp.concatenate([f, jax.vmap(linear)(z[1:]).ravel()])
    return [entry for rates in (f, *map(linear, z[1:])) for entry in rates]  # apart, each stays a vector of lanes


def _looped(stepper: Stepper, t: Any, h: Any, z: Any, problem: TangentProblem) -> _Attempt:
    """The solver's step for all lanes. Its stages are a loop, which is quick to compile."""
    tableau, rates = (
        make_solver(stepper.solver).tableau,
        across_lanes(stepper, functools.partial(_rates, stepper.chart)),
    )
    count, weights = len(tableau.b_sol), _lower_triangle(tableau)
    # All that a stage needs is one array that changes with time, as joining arrays in the loop is slow on a CPU.
    start = jnp.concatenate([t[None], problem.theta, 1.0 * problem.logged, z.reshape(-1, len(t))])
    first = len(start) - z[..., 0].size

    def change(weights: Any, stages: Any) -> Any:
        return h[None] * sum(weights[j] * stages[j] for j in range(count))

    def stage(i: Any, stages: Any) -> Any:
        new = jnp.asarray(rates(start + change(weights[i], stages)))
        return jax.lax.dynamic_update_slice(stages, new[None], (i, jnp.int32(first), jnp.int32(0)))

    stages = repeat(count, stage, jnp.zeros((count, *start.shape)).at[:, 0].set(1.0))[:, first:]
    solution, error = (change(b, stages).reshape(z.shape) for b in (tableau.b_sol, tableau.b_error))
    return _Attempt(h, z + solution, error, stages[-1, : len(z[0])])


def _written_out(stepper: Stepper, t: Any, h: Any, z: Any, problem: TangentProblem) -> _Attempt:
    """The solver's step for one lane."""

    def rates(s: Any, z: Any, _: Any) -> Any:
        f, linear = stepper.chart.linearised(t + s, z[0], problem.theta, problem.logged)
        return jnp.stack([f, *map(linear, z[1:])])

    state = False, rates(0.0, z, None)
    z, error, _, (_, f), _ = make_solver(stepper.solver).step(ode_term(rates), 0.0, h, z, None, state, False)
    return _Attempt(h, z, error, f[0])


def _implicit(stepper: Stepper, t: Any, h: Any, z: Any, problem: TangentProblem) -> _Attempt:
    """The solver's step for one lane, and its derivative: the same stages, of the linear equation, solved directly."""
    tableau, chart, u = make_solver(stepper.solver).tableau, stepper.chart, z[0]
    scale = stepper.error_scale(u, problem.rtol, 0.1 * problem.rtol, problem.logged)
    scale = jnp.where(u == 0, problem.rtol * problem.unit, scale)  # an extinct population has no size of its own

    def rates(t: Any, u: Any) -> Any:
        return chart.rates(t, u, problem.theta, problem.logged)

    u1, f, error, changes = stepper.implicit_attempt(t, h, u, rates(t, u), problem.theta, problem.logged, scale)
    weights, own = _lower_triangle(tableau), jnp.asarray(tableau.a_diagonal)
    states = u[None] + (weights + jnp.diag(own)) @ changes
    slopes = h * jax.vmap(jax.jacfwd(rates, 1))(t + h * np.r_[0, tableau.c], states)

    def stage(i: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        known = z[1:].T + jnp.tensordot(weights[i], carry[1], 1)
        vectors = jnp.linalg.solve(jnp.eye(len(u)) - own[i] * slopes[i], known)
        return vectors, carry[1].at[i].set((vectors - known) / own[i])

    first = jnp.zeros(slopes.shape).at[0].set(slopes[0] @ z[1:].T)
    vectors = jax.lax.fori_loop(1, len(own), stage, (z[1:].T, first))[0]  # the last stage is the solution
    return _Attempt(h, jnp.concatenate([u1[None], vectors.T]), error[None], f)


def _lower_triangle(tableau: Any) -> Any:
    """Row i has the weights of the earlier stages in stage i."""
    return jnp.array([np.pad(row, (0, len(tableau.b_sol) - len(row))) for row in ((), *tableau.a_lower)])


def _orthonormalised(vectors: Any, triangle: Any, growth: Any, passes: int) -> tuple[Any, Any, Any]:
    """Gram-Schmidt on the rows of `vectors`, with the product of all its triangles, and the logarithms of their norms.

    A loop takes the first row of each array and puts it back last, so that its code does not grow with their number.
    """
    n = len(vectors)

    def next_vector(j: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        vectors, triangle, growth = carry
        v, others, overlap = vectors[0], vectors[1:], jnp.zeros(n - 1)
        for _ in range(passes * (n > 1)):
            part = jnp.where(np.arange(1, n) + j >= n, total(others.T * v[:, None]), 0.0)
            v, overlap = v - total(others * part[:, None]), overlap + part
        norm = jnp.sqrt(total(v**2) + 1e-300)
        return (
            jnp.concatenate([others, v[None] / norm]),
            jnp.concatenate([triangle[1:] + overlap[:, None] * triangle[:1], norm * triangle[:1]]),
            jnp.concatenate([growth[1:], growth[:1] + log(norm)]),
        )

    return repeat(n, next_vector, (vectors, triangle, growth))


def _running(r: TangentSolution, problem: TangentProblem) -> Any:
    return (r.segments < problem.segments) & (r.steps < problem.budget)


def _outset(stepper: Stepper, r: TangentSolution, problem: TangentProblem) -> tuple[Any, Any, Any]:
    """The time and length of a lane's next step, and the orbit and tangents that it starts from."""
    h = jnp.minimum(jnp.minimum(r.h, stepper.longest(r.f, problem.period)), (r.segments + 1) * problem.segment - r.t)
    return problem.phase + r.t, h, jnp.concatenate([r.u[None], r.basis.T * problem.unit[None]])


def _settled(stepper: Stepper, lane: tuple[TangentSolution, TangentProblem, _Attempt]) -> TangentSolution:
    """Accept or refuse an attempted step."""
    (r, problem, (h, z, estimate, f)), chart = lane, stepper.chart
    until, logged, vectors = (r.segments + 1) * problem.segment, problem.logged, z[1:] / problem.unit[None]
    # One implicit step can make the vectors all but parallel.
    basis, triangle, growth = _orthonormalised(vectors, r.triangle, r.growth, 2 if stepper.implicit else 1)
    error, u = stepper.judge(r.u, z[0], estimate[0], problem.rtol, 0.1 * problem.rtol, logged)
    y0, y1 = chart.state(r.u, logged), chart.state(u, logged)
    divergence, integral, turning = r.divergence, r.integral + h / 2 * (y0 + y1), u
    if stepper.implicit:
        jacobian = jax.jacfwd(lambda u: chart.rates(problem.phase + r.t, u, problem.theta, logged))
        divergence += h / 2 * (jnp.trace(jacobian(r.u)) + jnp.trace(jacobian(u)))
    else:
        # Near a fixed point the orbit alone would allow steps too long for its tangents.
        relative = total(total((estimate[1:] / problem.unit[None]) ** 2)) / total(total(vectors**2))
        error += relative / (_TANGENT_SLACK * problem.rtol) ** 2
        integral += h * h / 12 * jnp.where(logged, y0 * r.f - y1 * f, r.f - f)
        turning = jnp.where(r.f * f < 0, hermite(r.u, h * r.f, u, h * f, r.f / (r.f - f)), u)
    factor, level = stepper.control(error, r.level)
    active, lands = _running(r, problem), h >= until - r.t
    accept = jnp.where(active, error, 2.0) <= 1
    low, high = jnp.minimum(r.low, jnp.minimum(u, turning)), jnp.maximum(r.high, jnp.maximum(u, turning))
    t, segments = jnp.where(lands, until, r.t + h), r.segments + lands
    moved = TangentSolution(u, f, basis.T, triangle, growth, divergence, integral, low, high, t, segments, h, level, h)
    new = jax.tree.map(functools.partial(jnp.where, accept), moved, r)
    return new._replace(h=jnp.where(active & ~(accept & lands), h * factor, r.h), steps=r.steps + active)


def _begin(stepper: Stepper, problem: TangentProblem) -> TangentSolution:
    u, now = problem.u, jnp.zeros(())
    f, zero = stepper.chart.rates(problem.phase, u, problem.theta, problem.logged), jnp.zeros_like(u)
    h, level = stepper.first_step(f, problem.logged), jnp.float32(-2)
    return TangentSolution(u, f, problem.basis, jnp.eye(len(u)), zero, now, zero, u, u, now, now, h, level, now)


@functools.lru_cache(maxsize=128)
def variational_loop(stepper: Stepper, written_out: bool = False) -> Any:
    """The compiled function from a row of problems per lane to (their solutions, each segment's last state)."""

    def stride(lane: tuple[TangentSolution, TangentProblem], steps: Any) -> TangentSolution:
        def one(_: Any, r: TangentSolution) -> TangentSolution:
            return _settled(stepper, (r, lane[1], _written_out(stepper, *_outset(stepper, r, lane[1]), lane[1])))

        return repeat(steps, one, lane[0])

    def step(r: TangentSolution, problem: TangentProblem) -> TangentSolution:
        if written_out:  # a segment's last state is kept only between calls of the kernel
            return across_lanes(stepper, stride)((r, problem), jnp.where((problem.segments == 1).all(), STRIDE, 1))
        at = *jax.vmap(functools.partial(_outset, stepper), -1, -1)(r, problem), problem
        implicit = jax.vmap(functools.partial(_implicit, stepper), -1, -1)
        attempt = implicit(*at) if stepper.implicit else _looped(stepper, *at)
        if len(r.u) > SHORT:
            return across_lanes(stepper, functools.partial(_settled, stepper))((r, problem, attempt))
        apart = across_lanes(stepper, lambda lane: [list(a.ravel()) for a in _settled(stepper, lane)])
        return TangentSolution(*(jnp.stack(rows).reshape(a.shape) for rows, a in zip(apart((r, problem, attempt)), r)))

    def run(rows: TangentProblem) -> tuple[TangentSolution, jax.Array]:
        problem, lanes = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), rows), jnp.arange(len(rows.u))

        def advance(carry: tuple[TangentSolution, jax.Array]) -> tuple[TangentSolution, jax.Array]:
            r, states = carry
            new = step(r, problem)
            return new, states.at[lanes, r.segments.astype(jnp.int32)].set(new.u.T, mode="drop", unique_indices=True)

        first = jax.vmap(functools.partial(_begin, stepper), -1, -1)(problem)
        blank = jnp.zeros((len(lanes), ORBIT_POINTS, rows.u.shape[1]))
        r, states = jax.lax.while_loop(lambda c: _running(c[0], problem).any(), advance, (first, blank))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), r), states

    return Kernel(run)
