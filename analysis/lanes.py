"""The hot loop: follow many orbits until each enters a trap, with finished lanes refilled from a queue.

Every shape is fixed, so a model compiles once, and nothing calls back to the host, so the loop suits a GPU.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.chart import select
from basinscope.analysis.stepping import Stepper, total
from basinscope.analysis.traps import Trap, trap_width

STRIDE = 16  # steps between visits to the traps and the queue
RUNNING, ESCAPED, STUCK = -1, -2, -3  # outcomes other than the index of a trap
_FAR = 1e15  # a state this many box sides away has escaped
_SHORTEST_STEP = 1e-60


class Job(NamedTuple):
    """An orbit to follow. On the host each field has one row per job, or is one number for all."""

    u: Any
    theta: Any
    period: Any  # of the forcing; infinite without
    rtol: Any
    atol: Any
    budget: Any  # steps
    first: Any  # its traps are rows first to first + count of the table, those on sections first
    count: Any = 1
    sections: Any = 1
    t: Any = 0.0  # phase of the forcing
    h: Any = 0.0  # 0 lets the loop choose
    after: Any = 0.0  # crossings before this time are ignored
    pause: Any = 0.0  # wait at each crossing until it has been tested, so that none is missed


class End(NamedTuple):
    """Where a job stopped."""

    u: Any
    crossing: Any  # the last one; NaN before the first
    peak: Any  # each coordinate's largest value at a visit
    t: Any
    h: Any
    elapsed: Any
    crossing_time: Any
    steps: Any
    invalid: Any  # steps refused because they gave NaN or a negative population
    outcome: Any


class Sizes(NamedTuple):
    lanes: int
    jobs: int
    traps: int


def sizes(stepper: Stepper) -> Sizes:
    """A CPU wants few lanes that stay in its cache; a GPU wants enough to fill its cores."""
    n = stepper.chart.system.n
    traps = int(np.clip(2**17 // trap_width(n), 1024, 2048))
    if stepper.platform == "cpu":
        return Sizes(8 if stepper.implicit else 32, 2048, traps)
    return Sizes(16384 if n <= 8 else 4096, 65536, 8 * traps)


def unpack(kind: Any, matrix: Any, widths: list[int]) -> Any:
    """A `Job` or `End` from a matrix with one column each. The first fields are vectors of these `widths`."""
    edges = np.cumsum([0, *widths])
    vectors = [matrix[a:b] for a, b in zip(edges, edges[1:])]
    return kind(*vectors, *(matrix[i] for i in range(edges[-1], len(matrix))))


class _Motion(NamedTuple):
    """What changes from step to step."""

    u: Any
    f: Any
    t: Any
    h: Any
    level: Any
    elapsed: Any
    crossing: Any
    crossing_time: Any
    invalid: Any


def _step(stepper: Stepper, m: _Motion, job: Job, centre: Any, normal: Any, seen: Any) -> _Motion:
    logged, forced = stepper.chart.logged, stepper.chart.system.uses_time
    h = jnp.minimum(m.h, stepper.longest(m.f, job.period))
    if forced:
        lands = h >= job.period - m.t
        h = jnp.where(lands, job.period - m.t, h)
    scale = stepper.error_scale(m.u, job.rtol, job.atol, logged)
    u, f, estimate = stepper.attempt(m.t, h, m.u, m.f, job.theta, logged, scale)
    error, u = stepper.judge(m.u, u, estimate, job.rtol, job.atol, logged)
    factor, level = stepper.control(error, m.level)
    active = (job.pause == 0) | (m.crossing_time == seen)
    accept = active & (error <= 1)
    crossed, point, share = stepper.crossing(m.u, m.f, u, f, h, centre, normal)
    t, next_h = m.t, h * factor
    if forced:
        strobed = job.period < jnp.inf
        crossed, point, share = (
            jnp.where(strobed, lands, crossed),
            jnp.where(strobed, u, point),
            jnp.where(strobed, 1, share),
        )
        t = jnp.where(accept & strobed, jnp.where(lands, 0.0, m.t + h), m.t)
        next_h = jnp.where(accept & lands, jnp.maximum(next_h, m.h), next_h)
    when = m.elapsed + share * h
    crossed &= accept & (when > job.after)
    return _Motion(
        u=jnp.where(accept, u, m.u),
        f=jnp.where(accept, f, m.f),
        t=t,
        h=jnp.where(active, next_h, m.h),
        level=jnp.where(accept, level, m.level),
        elapsed=jnp.where(accept, m.elapsed + h, m.elapsed),
        crossing=jnp.where(crossed, point, m.crossing),
        crossing_time=jnp.where(crossed, when, m.crossing_time),
        invalid=m.invalid + (active & ~(error < jnp.inf)),
    )


def _inside(stepper: Stepper, row: jax.Array, u: jax.Array, crossing: jax.Array) -> jax.Array:
    trap = Trap.unpack(row, len(u))
    point = jnp.where(trap.patience > 0, crossing, u)
    gap = stepper.offset(jnp.where(trap.linear, stepper.chart.state(point), point), trap.centre)
    scaled = total(trap.shape.T * gap[:, None])
    return (total(scaled * scaled) < 1) & (total(point) == total(point))


class _Lanes(NamedTuple):
    index: Any  # which job each lane holds
    end: End
    watched: Any  # which of its sections a lane watches, and since when
    since: Any


def _advance(stepper: Stepper, held: tuple[_Lanes, jax.Array], jobs: jax.Array, traps: jax.Array) -> tuple[_Lanes, Any]:
    """Load the `fresh` lanes, take `STRIDE` steps in all, and test the traps. Lanes are the last axis."""
    (lanes, fresh), chart, system = held, stepper.chart, stepper.chart.system
    across = functools.partial(jax.vmap, in_axes=-1, out_axes=-1)
    job = unpack(Job, jnp.take(jobs, lanes.index, axis=0, mode="clip").T, [system.n, len(system.theta)])
    start = End(job.u, jnp.nan, -jnp.inf, job.t, job.h, 0.0, 0.0, 0.0, 0.0, 0.0)
    end, watched, since = jax.tree.map(
        lambda new, old: jnp.where(jnp.broadcast_to(fresh, old.shape), new, old), (start, 0.0, 0.0), lanes[1:]
    )

    def rows(offset: Any) -> jax.Array:
        return jnp.take(traps, (job.first + offset).astype(jnp.int32), axis=0, mode="clip")

    plane = Trap.unpack(rows(watched), system.n)
    centre, normal = plane.centre.T, plane.normal.T * (job.sections > 0)[None]
    f = across(chart.rates)(end.t, end.u, job.theta)
    h = jnp.where(end.h > 0, end.h, across(lambda f: stepper.first_step(f, chart.logged))(f))
    level = jnp.full(h.shape, -2.0, jnp.float32)
    m = _Motion(end.u, f, end.t, h, level, end.elapsed, end.crossing, end.crossing_time, end.invalid)
    step = across(functools.partial(_step, stepper))
    m = jax.lax.fori_loop(0, STRIDE, lambda _, m: step(m, job, centre, normal, end.crossing_time), m)

    def test(j: Any, outcome: jax.Array) -> jax.Array:
        inside = jax.vmap(functools.partial(_inside, stepper), (0, -1, -1))(rows(j), m.u, m.crossing)
        return jnp.where(inside & (j < job.count) & (outcome < 0), job.first + j, outcome)

    far = select(chart.logged, np.log(_FAR * system.width), _FAR * system.width + np.abs(system.low))
    escaped = across(lambda u: total(1.0 * (select(chart.logged, u, jnp.abs(u)) > far)) > 0)(m.u)
    outcome = jnp.where(escaped, ESCAPED, jnp.where(m.h > _SHORTEST_STEP, RUNNING, STUCK)).astype(float)
    outcome = jax.lax.fori_loop(0, job.count.max().astype(jnp.int32), test, outcome)

    turn = m.elapsed - since > plane.patience
    watched = jnp.where(turn, jnp.where(watched + 1 < job.sections, watched + 1, 0), watched)
    u = across(lambda u: stepper.offset(u, jnp.zeros_like(u)))(m.u)
    end = End(
        u,
        m.crossing,
        jnp.maximum(end.peak, u),
        m.t,
        m.h,
        m.elapsed,
        m.crossing_time,
        end.steps + STRIDE,
        m.invalid,
        outcome,
    )
    done = (outcome != RUNNING) | (end.steps >= job.budget)
    return _Lanes(lanes.index, end, watched, jnp.where(turn, m.elapsed, since)), done


@functools.lru_cache(maxsize=128)
def hot_loop(stepper: Stepper) -> Any:
    """The compiled function (jobs, how many, traps) -> (one row of `End` per job, strides taken)."""
    n, size = stepper.chart.system.n, sizes(stepper)
    advance = stepper.fused(functools.partial(_advance, stepper))

    def run(jobs: jax.Array, count: jax.Array, traps: jax.Array) -> tuple[jax.Array, jax.Array]:
        def stride(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            lanes, fresh, queue, results, strides = carry
            lanes, done = advance((lanes, fresh), jobs, traps)
            done &= lanes.index < count
            results = results.at[jnp.where(done, lanes.index, size.jobs)].set(jnp.vstack(lanes.end).T, mode="drop")
            rank = jnp.cumsum(done, dtype=jnp.int32)
            lanes = lanes._replace(index=jnp.where(done, queue + rank - 1, lanes.index))
            return lanes, done, queue + rank[-1], results, strides + 1

        width, zero = 3 * n + len(End._fields) - 3, jnp.zeros(size.lanes)
        lanes = _Lanes(
            jnp.arange(size.lanes, dtype=jnp.int32), unpack(End, jnp.zeros((width, size.lanes)), [n] * 3), zero, zero
        )
        carry = (lanes, zero == 0, jnp.int32(size.lanes), jnp.zeros((size.jobs, width)), 0)
        return jax.lax.while_loop(lambda carry: carry[2] - size.lanes < count, stride, carry)[3:]

    return stepper.compile(run)
