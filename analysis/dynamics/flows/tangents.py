"""A flow's stepper for the tangent loop: one Runge-Kutta step of the orbit and of its variational equations.

The tangents take the same stages as the orbit, so they give the exact derivative of the numerical step. There are three
ways to compute that step:

- Explicit, for one lane, with the stages written out. It runs fastest, and serves the fused loop.
- Explicit, for all lanes, with the stages as a loop. It compiles fastest.
- Implicit: the orbit's step first, and then the same stages of the linear equation, each solved directly.

An implicit step damps fast modes far less than the flow does, so their exponents come out too small. The integral of
the Jacobian's trace is kept beside them, and tells what is missing.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from basinscope.analysis.dynamics.flows.adaptive import AdaptiveSolver, LogError, Origin, Trial
from basinscope.analysis.dynamics.flows.solvers import make_solver, ode_term
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.compiling import across_lanes, each_lane
from basinscope.analysis.integration.legs import TangentLeg
from basinscope.analysis.integration.steppers import TangentLane, TangentStep, Tolerance
from basinscope.analysis.integration.traced import (
    SHORT,
    Counter,
    Flag,
    Parameters,
    Scalar,
    Square,
    Vector,
    hermite,
    repeat,
    total,
)

_ATOL_SHARE = 0.1  # the absolute tolerance in box sides, over `rtol`
_TANGENT_SLACK = 100  # times `rtol`: the tangents' errors do not feed back into the orbit

Bundle = Float[Array, "1+vectors n"]  # row 0 is the orbit's, and the rest are its tangents'


class TangentMemory(NamedTuple):
    step_size: Scalar
    log_error: LogError


class _Outset(NamedTuple):
    t: Scalar
    duration: Scalar
    longest: Scalar  # that it was allowed
    bundle: Bundle


class _Attempt(NamedTuple):
    duration: Scalar
    longest: Scalar
    bundle: Bundle
    estimate: Bundle  # of its error. An implicit step has only the orbit's row
    rate: Vector  # the orbit's, at the end


@dataclass(frozen=True)
class FlowTangents:
    """Its constants are the parameters. It knows no walls."""

    solver: AdaptiveSolver

    @property
    def chart(self) -> Chart:
        return self.solver.chart

    @property
    def implicit(self) -> bool:
        return self.solver.implicit

    @property
    def cost(self) -> int:
        return self.solver.cost

    def init(self, leg: TangentLeg, constants: Parameters) -> tuple[Vector, TangentMemory]:
        rate = self.chart.rates(leg.phase, leg.u, constants, leg.logged)
        step_size = self.solver.first_step(rate, leg.logged)
        return rate, TangentMemory(step_size=step_size, log_error=self.solver.first_error())

    def attempt(self, lane: TangentLane, longest: Scalar) -> _Attempt:
        outset = self._outset(lane, longest)
        return self._implicit_step(outset, lane) if self.implicit else self._written_out_step(outset, lane)

    def attempt_all(self, lanes: TangentLane, longest: Scalar) -> _Attempt:
        if self.implicit:
            return each_lane(self.attempt)(lanes, longest)
        return self._looped_step(each_lane(self._outset)(lanes, longest), lanes)

    def conclude(self, lane: TangentLane, attempt: _Attempt, active: Flag) -> TangentStep:
        leg = lane.leg
        now = lane.now
        duration = attempt.duration
        vectors = attempt.bundle[1:] / leg.unit[None]
        trial = Trial(u=attempt.bundle[0], rate=attempt.rate, estimate=attempt.estimate[0])
        error, u = self.solver.judge(now.u, trial, _tolerance(leg), leg.logged)
        y0 = self.chart.state(now.u, leg.logged)
        y1 = self.chart.state(u, leg.logged)
        integral = duration / 2 * (y0 + y1)

        if self.implicit:
            jacobian = jax.jacfwd(lambda t, u: self.chart.rates(t, u, lane.constants, leg.logged), argnums=1)
            t = leg.phase + now.elapsed
            divergence = duration / 2 * (jnp.trace(jacobian(t, now.u)) + jnp.trace(jacobian(t + duration, u)))
            turning = u
        else:
            # Near a fixed point the orbit alone would allow steps too long for its tangents.
            tangent_error = total(total((attempt.estimate[1:] / leg.unit[None]) ** 2)) / total(total(vectors**2))
            error += tangent_error / (_TANGENT_SLACK * leg.rtol) ** 2
            divergence = jnp.zeros(())
            # The slopes refine the trapezoid and the extremes. Those at the ends of a stiff step are mostly noise.
            slope_change = jnp.where(leg.logged, y0 * now.rate - y1 * trial.rate, now.rate - trial.rate)
            integral += duration * duration / 12 * slope_change
            at_the_turn = now.rate / (now.rate - trial.rate)
            extreme = hermite(now.u, duration * now.rate, u, duration * trial.rate, at_the_turn)
            turning = jnp.where(now.rate * trial.rate < 0, extreme, u)

        control = self.solver.control(error, now.memory.log_error)
        accepted = jnp.where(active, error, jnp.inf) <= 1
        # A step that was cut short says nothing against the longer one that was meant.
        cut_short = accepted & (duration >= attempt.longest)
        return TangentStep(
            accepted=accepted,
            duration=duration,
            u=u,
            rate=trial.rate,
            vectors=vectors,
            turning=turning,
            integral=integral,
            divergence=divergence,
            memory=TangentMemory(
                step_size=jnp.where(active & ~cut_short, duration * control.factor, now.memory.step_size),
                log_error=jnp.where(accepted, control.log_error, now.memory.log_error),
            ),
        )

    def _outset(self, lane: TangentLane, longest: Scalar) -> _Outset:
        now = lane.now
        meant = jnp.minimum(now.memory.step_size, self.solver.longest_step(now.rate))
        return _Outset(
            t=lane.leg.phase + now.elapsed,
            duration=jnp.minimum(meant, longest),
            longest=longest,
            bundle=jnp.concatenate([now.u[None], now.basis.T * lane.leg.unit[None]]),
        )

    def _written_out_step(self, outset: _Outset, lane: TangentLane) -> _Attempt:
        def rates(time: Scalar | float, bundle: Bundle, _: None) -> Bundle:
            rate, derivative = self.chart.linearised(outset.t + time, bundle[0], lane.constants, lane.leg.logged)
            return jnp.stack([rate, *map(derivative, bundle[1:])])

        bundle, estimate, _, (_, last_rates), _ = make_solver(self.solver.name).step(
            ode_term(rates),
            t0=0.0,
            t1=outset.duration,
            y0=outset.bundle,
            args=None,
            solver_state=(False, rates(0.0, outset.bundle, None)),
            made_jump=False,
        )
        return _Attempt(
            duration=outset.duration, longest=outset.longest, bundle=bundle, estimate=estimate, rate=last_rates[0]
        )

    def _looped_step(self, outsets: _Outset, lanes: TangentLane) -> _Attempt:
        """For all lanes, which run along the last axis of every array.

        Joining arrays inside a loop is slow on a CPU. So all that a stage needs is one column for each lane, laid out
        as `_rates_of_column` reads it, and treated as a state: time has the rate 1, and the constants have the rate 0.
        """
        tableau = make_solver(self.solver.name).tableau
        stage_count = len(tableau.b_sol)
        earlier_weights = _lower_triangle(tableau)
        rates = across_lanes(self, functools.partial(_rates_of_column, self.chart))
        bundles = outsets.bundle.reshape(-1, len(outsets.t))
        columns = jnp.concatenate([outsets.t[None], lanes.constants, 1.0 * lanes.leg.logged, bundles])
        first_of_bundle = len(columns) - len(bundles)

        def change(weights: Float[Array, " stages"], stages: Float[Array, "stages height lanes"]) -> Array:
            return outsets.duration[None] * sum(weights[stage] * stages[stage] for stage in range(stage_count))

        def add_stage(stage: Counter, stages: Float[Array, "stages height lanes"]) -> Array:
            new = jnp.asarray(rates(columns + change(earlier_weights[stage], stages)))
            return jax.lax.dynamic_update_slice(stages, new[None], (stage, jnp.int32(first_of_bundle), jnp.int32(0)))

        only_time_moves = jnp.zeros((stage_count, *columns.shape)).at[:, 0].set(1.0)
        stages = repeat(stage_count, add_stage, only_time_moves)[:, first_of_bundle:]
        return _Attempt(
            duration=outsets.duration,
            longest=outsets.longest,
            bundle=outsets.bundle + change(tableau.b_sol, stages).reshape(outsets.bundle.shape),
            estimate=change(tableau.b_error, stages).reshape(outsets.bundle.shape),
            rate=stages[-1, : self.chart.system.n],  # the last stage is taken at the solution
        )

    def _implicit_step(self, outset: _Outset, lane: TangentLane) -> _Attempt:
        leg = lane.leg
        u = outset.bundle[0]
        tangents = outset.bundle[1:].T

        def rates(t: Scalar, u: Vector) -> Vector:
            return self.chart.rates(t, u, lane.constants, leg.logged)

        allowed = self.solver.allowed_error(u, _tolerance(leg), leg.logged)
        allowed = jnp.where(u == 0, leg.rtol * leg.unit, allowed)  # an extinct population has no size of its own
        origin = Origin(t=outset.t, u=u, rate=rates(outset.t, u), theta=lane.constants, logged=leg.logged)
        trial = self.solver.attempt(origin, outset.duration, allowed)

        tableau = make_solver(self.solver.name).tableau
        earlier_weights = _lower_triangle(tableau)
        own_weight = jnp.asarray(tableau.a_diagonal)
        stage_times = outset.t + outset.duration * np.r_[0, tableau.c]
        stage_states = u[None] + (earlier_weights + jnp.diag(own_weight)) @ jnp.asarray(trial.stages)
        jacobians = outset.duration * jax.vmap(jax.jacfwd(rates, 1))(stage_times, stage_states)

        def solve_stage(stage: Counter, carry: tuple[Square, Array]) -> tuple[Square, Array]:
            _, changes = carry
            known = tangents + jnp.tensordot(earlier_weights[stage], changes, 1)
            solved = jnp.linalg.solve(jnp.eye(len(u)) - own_weight[stage] * jacobians[stage], known)
            return solved, changes.at[stage].set((solved - known) / own_weight[stage])

        # The first stage is explicit, and the last is the solution.
        changes = jnp.zeros((len(jacobians), *tangents.shape)).at[0].set(jacobians[0] @ tangents)
        solved, _ = jax.lax.fori_loop(1, len(own_weight), solve_stage, (tangents, changes))
        return _Attempt(
            duration=outset.duration,
            longest=outset.longest,
            bundle=jnp.concatenate([trial.u[None], solved.T]),
            estimate=trial.estimate[None],
            rate=trial.rate,
        )


def _tolerance(leg: TangentLeg) -> Tolerance:
    return Tolerance(rtol=leg.rtol, atol=_ATOL_SHARE * leg.rtol)


def _rates_of_column(chart: Chart, column: Float[Array, " height"]) -> Array | list[Scalar]:
    """The flattened rates of a bundle, from a column of the time, the parameters, the logged states and the bundle."""
    n = chart.system.n
    k = len(chart.system.theta)
    theta = column[1 : 1 + k]
    logged = column[1 + k : 1 + k + n] > 0
    bundle = column[1 + k + n :].reshape(-1, n)
    rate, derivative = chart.linearised(column[0], bundle[0], theta, logged)
    if n > SHORT:
        return jnp.concatenate([rate, jax.vmap(derivative)(bundle[1:]).ravel()])
    rows = [rate, *map(derivative, bundle[1:])]
    return [entry for row in rows for entry in row]  # apart, each stays a vector of lanes


def _lower_triangle(tableau: Any) -> Float[Array, "stages stages"]:
    """Row i has the weights of the earlier stages in stage i."""
    rows = ((), *tableau.a_lower)
    return jnp.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])
