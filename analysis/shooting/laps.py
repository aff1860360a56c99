"""A *lap*: the map whose cycles are those of a system, with its exact derivative.

A map's lap is its step. A flow's lasts for a period of its forcing, or else from one reset to the next. The latter
needs no section, and does not break where an impact drifts across the beginning of a period. Under forcing it has the
forcing's phase as one more coordinate.

JAX differentiates the whole integration, and so the times of the resets too. No error estimate watches that
derivative, so steps are kept short beside the Jacobian's rates. A stiff lap runs out of steps, and is NaN.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from basinscope.analysis.arrays import Numbers, StateMask
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.continuation.derivatives import MOST_FREE, Family, PerParameter, theta_from
from basinscope.analysis.dynamics.flows.adaptive import LONGEST_STEP, AdaptiveSolver, LogError, Origin
from basinscope.analysis.dynamics.maps import iterated
from basinscope.analysis.dynamics.resets.watching import Watch, Watcher
from basinscope.analysis.integration.chart import Chart, chart_of
from basinscope.analysis.integration.steppers import Tolerance
from basinscope.analysis.integration.traced import Counter, Flag, Parameters, Scalar, Selection, Vector

MOST_NODES = 64  # laps of one cycle
_TOLERANCE = Tolerance(rtol=1e-12, atol=1e-14)  # type: ignore[arg-type]
_MOST_STEPS = 2**13
_LONGEST = 0.5  # step times the Jacobian's norm: the derivative is then as accurate as the orbit
_STEPS_PER_PERIOD = 8  # at least

Nodes = Float[np.ndarray, "nodes n+1"]  # coordinates in the chart, and then the phase as a share of the period


class Laps(NamedTuple):
    """From each of some nodes. NaN where there is none."""

    end: Nodes
    derivative: Float[np.ndarray, "nodes n+1 n+1+free"]  # by the node, and by the free parameters
    duration: Numbers


def laps_from(family: Family, nodes: Nodes, values: PerParameter, *, logged: StateMask, to_reset: bool) -> Laps:
    count, width = nodes.shape
    table = np.zeros((MOST_NODES, width + MOST_FREE))
    table[:count, :width] = nodes
    table[:count, width : width + len(values)] = values
    settings = np.concatenate([[count, to_reset], logged, family.theta_terms])
    results = np.asarray(_kernel(chart_of(family.system))(table, settings))[:count]
    return Laps(
        end=results[:, :width, -1], derivative=results[:, :width, : width + len(values)], duration=results[:, -1, -1]
    )


@functools.lru_cache(maxsize=64)
def _kernel(chart: Chart) -> Kernel:
    """For each row of a table, the end and the duration of its lap as a last column beside their derivative."""
    n = chart.system.n

    def run(table: Float[Array, "nodes n+3"], settings: Float[Array, " settings"]) -> Array:
        count = settings[0].astype(jnp.int32)
        to_reset = settings[1] > 0
        logged = settings[2 : 2 + n] > 0

        def lap(row: Float[Array, " n+3"]) -> tuple[Array, Array]:
            theta = theta_from(row[n + 1 :], settings[2 + n :])
            if chart.system.discrete:
                result = _of_a_map(chart, row[:n], theta, logged)
            else:
                result = _of_a_flow(chart, row[:n], row[n], theta, logged, to_reset)
            return result, result

        def add_row(i: Counter, results: Array) -> Array:
            derivative, value = jax.jacfwd(lap, has_aux=True)(table[i])
            return results.at[i].set(jnp.concatenate([derivative, value[:, None]], axis=1))

        return jax.lax.fori_loop(0, count, add_row, jnp.zeros((MOST_NODES, n + 2, n + 2 + MOST_FREE)))

    return Kernel(run)


def _of_a_map(chart: Chart, u: Vector, theta: Parameters, logged: Selection) -> Array:
    period = jnp.nan_to_num(chart.system.period(theta), nan=1.0) if chart.system.uses_time else jnp.ones(())

    def step(carry: tuple[Scalar, Vector]) -> tuple[Scalar, Vector]:
        t, u = carry
        after = iterated(chart, t, u, theta, logged, None)
        return t + 1, jnp.where(after.fault > 0, jnp.nan, after.u)

    t, u = jax.lax.while_loop(lambda carry: carry[0] < period, step, (jnp.zeros(()), u))
    return jnp.concatenate([u, jnp.stack([jnp.zeros(()), t])])


class _LapProgress(NamedTuple):
    t: Scalar
    u: Vector
    rate: Vector
    step_size: Scalar
    log_error: LogError
    watch: Watch
    steps: Counter
    is_over: Flag


def _of_a_flow(chart: Chart, u: Vector, phase: Scalar, theta: Parameters, logged: Selection, to_reset: Flag) -> Array:
    system = chart.system
    solver = AdaptiveSolver(chart=chart, name="dopri8")
    watcher = Watcher(chart)
    declared = system.period(theta) if system.uses_time else jnp.asarray(jnp.nan)
    period = jnp.where(declared > 0, declared, LONGEST_STEP)
    began = jnp.where(declared > 0, phase * period, 0.0)
    until = jnp.where(to_reset, LONGEST_STEP, period)
    unit = jnp.where(logged | system.angle, 1.0, system.width)

    def advance(now: _LapProgress) -> _LapProgress:
        origin = Origin(t=now.t, u=now.u, rate=now.rate, theta=theta, logged=logged)
        fixed = jax.lax.stop_gradient((now.t, now.u, theta))
        jacobian = jax.jacfwd(lambda u: chart.rates(fixed[0], u, fixed[2], logged))(fixed[1])
        fastest = jnp.sqrt(jnp.abs(jacobian * jacobian.T).sum())  # whatever the units
        meant = jnp.fmin(jnp.minimum(now.step_size, period / _STEPS_PER_PERIOD), _LONGEST / fastest)
        meant = jax.lax.stop_gradient(meant)
        bound = jnp.minimum(meant, watcher.longest(now.watch, origin, _TOLERANCE.rtol))
        lands = bound >= until - now.t
        duration = jnp.where(lands, until - now.t, bound)

        trial = solver.attempt(origin, duration, unit * _TOLERANCE.rtol)
        error, u = solver.judge(now.u, trial, _TOLERANCE, logged)
        control = solver.control(jax.lax.stop_gradient(error), now.log_error)
        end = origin._replace(t=now.t + duration, u=u, rate=trial.rate)
        done = watcher.conclude(
            now.watch, origin, end, duration=duration, meant=meant, sound=error <= 1, rtol=_TOLERANCE.rtol
        )
        step_size = jnp.maximum(duration * control.factor, jnp.where((error <= 1) & (duration < meant), meant, 0.0))
        return _LapProgress(
            t=jnp.where(done.accepted, end.t - done.overshoot, now.t),
            u=jnp.where(done.accepted, done.u, now.u),
            rate=jnp.where(done.accepted, done.rate, now.rate),
            step_size=jnp.where(done.jumped, solver.first_step(done.rate, logged), step_size),
            log_error=jnp.where(done.accepted, control.log_error, now.log_error),
            watch=done.watch,
            steps=now.steps + 1,
            is_over=jnp.where(to_reset, done.was_hit, done.accepted & lands & (done.overshoot == 0)),
        )

    def goes_on(now: _LapProgress) -> Flag:
        return ~now.is_over & (now.steps < _MOST_STEPS) & (now.watch.fault == 0) & (now.t < LONGEST_STEP / 2)

    rate = chart.rates(began, u, theta, logged)
    first_step = solver.first_step(rate, logged)
    first = _LapProgress(
        t=began,
        u=u,
        rate=rate,
        step_size=first_step,
        log_error=solver.first_error(),
        watch=watcher.begin(watcher.blank(), Origin(t=began, u=u, rate=rate, theta=theta, logged=logged), first_step),
        steps=jnp.int32(0),
        is_over=jnp.array(False),
    )
    last = jax.lax.while_loop(goes_on, advance, first)
    result = jnp.concatenate([last.u, jnp.stack([last.t / period, last.t - began])])
    return jnp.where(last.is_over, result, jnp.nan)
