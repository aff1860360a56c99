"""The hot loop: follow many orbits until each enters a trap, with finished lanes refilled from a queue.

Every shape is fixed, so a model compiles once, and nothing calls back to the host, so the loop suits a GPU.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.compiling import across_lanes
from basinscope.analysis.integration.stepping import Step, Stepper, repeat, total
from basinscope.analysis.integration.traps import Trap, trap_width

STRIDE = 16  # steps between visits to the traps and the queue
NARROW = 24  # lanes for a few orbits, at half the time of 64. LLVM unrolls a shorter loop, where it should vectorise it
RUNNING, ESCAPED, STUCK = -1, -2, -3  # outcomes other than a trap: in the loop, its rank among the problem's own
_MANY_POINTS = 64  # of a batch whose last few orbits take long enough to repay compiling a narrow loop
LONELY = 32  # strides of idle lanes, which cost about as much as a call of a narrower loop
_FAR = 1e60  # box sides, at which a state has escaped: as far as a quartic field can go without overflow
_SHORTEST_STEP = 1e-60  # below any model's time scale; only a pole or a NaN drives the step there
_STRETCHED = 1 + 1e-6  # times a step, to end a period: rounding could else leave one of length 0, which crosses nothing


class Problem(NamedTuple):
    """An orbit to follow. On the host each field has one row per problem, or is one number for all."""

    u: Any
    theta: Any
    levels: Any  # of the walls' rows
    depth: Any  # at each wall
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
    until: Any = np.inf  # it stops at the first visit after this time
    pause: Any = 0.0  # wait at each crossing until it has been tested, so that none is missed


class End(NamedTuple):
    """Where a problem stopped."""

    u: Any
    crossing: Any  # the last one; NaN before the first
    peak: Any  # each coordinate's largest value at a visit
    trough: Any  # and its least
    depth: Any
    nearest: Any  # the least squared distance from the box's centre at a visit, in box sides
    t: Any
    h: Any
    elapsed: Any
    crossing_time: Any
    steps: Any
    invalid: Any  # steps refused because they gave NaN or a negative population
    outcome: Any


class Sizes(NamedTuple):
    lanes: int
    problems: int
    traps: int


@functools.lru_cache(maxsize=128)
def sizes(stepper: Stepper) -> Sizes:
    """A CPU wants few lanes that stay in its cache; a GPU wants enough to fill its cores."""
    n = stepper.chart.system.n
    traps = int(np.clip(2**17 // trap_width(n), 1024, 2048))
    if stepper.platform == "cpu":
        return Sizes(8 if stepper.implicit else 64, 2048, traps)
    return Sizes(16384 if n <= 8 else 4096, 65536, 8 * traps)


def lanes_for(stepper: Stepper, count: int, points: int) -> tuple[int, int]:
    """The lanes for `count` problems of so many parameter points, and how many may be left over for narrower ones."""
    most = sizes(stepper).lanes
    if stepper.platform != "cpu":
        lanes = narrowed(most, count // 2)
        return lanes, lanes // 4 * (lanes > narrowed(most, 0))
    if points < _MANY_POINTS or most <= NARROW:
        return most, 0
    return (NARROW, 0) if count <= NARROW else (most, NARROW)


def narrowed(most: int, count: int) -> int:
    """The widest of a few numbers of lanes, each compiled only on need, that `count` fills."""
    return max(width for width in (16, 128, 1024, 4096, 16384) if width <= min(max(count, 16), most))


@functools.lru_cache(maxsize=256)
def places(kind: Any, stepper: Stepper) -> Any:
    """Where each field of a `Problem` or an `End` lies in a row. The first are vectors, and the rest are numbers."""
    system, walls = stepper.chart.system, stepper.walls
    widths = [system.n] * 4 if kind is End else [system.n, len(system.theta), len(walls.rows)]
    edges = np.cumsum([0, *widths, len(walls)]).tolist()
    numbers = range(edges[-1], edges[-1] + len(kind._fields) - len(edges) + 1)
    return kind(*map(slice, edges, edges[1:]), *numbers)


def row_width(kind: Any, stepper: Stepper) -> int:
    return places(kind, stepper)[-1] + 1


def unpack(kind: Any, stepper: Stepper, matrix: Any) -> Any:
    """A `Problem` or `End` from a matrix with one column each."""
    return kind(*(matrix[place] for place in places(kind, stepper)))


class _Motion(NamedTuple):
    """What changes from step to step."""

    u: Any
    f: Any
    t: Any
    h: Any
    level: Any
    elapsed: Any
    across: Step  # the last one of this stride that crossed the section; of length 0 before the first
    invalid: Any
    depth: Any


def _step(stepper: Stepper, m: _Motion, problem: Problem, centre: Any, normal: Any) -> _Motion:
    """Each condition is one comparison of a number, since a CPU works it out anew for every value that it selects."""
    logged, forced = stepper.chart.logged, stepper.chart.system.uses_time
    walls, depth = stepper.walls, m.depth
    h = jnp.minimum(m.h, stepper.longest(m.f, problem.period))
    if forced:
        lands = m.t + _STRETCHED * h >= problem.period
        h = jnp.where(lands, problem.period - m.t, h)
    scale = stepper.error_scale(m.u, problem.rtol, problem.atol, logged)
    u, f, estimate = stepper.attempt(m.t, h, m.u, m.f, problem.theta, logged, scale)
    error, u = stepper.judge(m.u, u, estimate, problem.rtol, problem.atol, logged)
    if walls:
        error += walls.error(stepper.chart, u, estimate, problem.levels, m.depth, problem.rtol)
        u, f, depth = walls.rescaled(stepper.chart, u, f, problem.levels, m.depth)
        if walls.curved(stepper.chart):
            f = stepper.chart.rates(m.t + h, u, problem.theta)
    factor, level = stepper.control(error, m.level)
    active = problem.pause * m.across.h == 0
    accept = jnp.where(active, error, 2.0) <= 1
    before, rise = stepper.heights(m.u, u, centre, normal)
    t, next_h, beyond = m.t, h * factor, jnp.where(before < 0, before + rise, -1.0)
    if forced:
        strobed = problem.period < jnp.inf
        beyond = jnp.where(strobed, lands - 0.5, beyond)
        t = jnp.where(accept & strobed, jnp.where(lands, 0.0, m.t + h), m.t)
        next_h = jnp.where(accept & lands, jnp.maximum(next_h, m.h), next_h)
    crossed = jnp.where(accept & (m.elapsed + h > problem.after), beyond, -1.0) >= 0
    return _Motion(
        u=jnp.where(accept, u, m.u),
        f=jnp.where(accept, f, m.f),
        t=t,
        h=jnp.where(active, next_h, m.h),
        level=jnp.where(accept, level, m.level),
        elapsed=jnp.where(accept, m.elapsed + h, m.elapsed),
        across=jax.tree.map(functools.partial(jnp.where, crossed), Step(m.u, m.f, u, f, m.elapsed, h), m.across),
        invalid=m.invalid + (active & ~(error < jnp.inf)),
        depth=jnp.where(accept, depth, m.depth),
    )


def _last_crossing(stepper: Stepper, step: Step, problem: Problem, plane: Trap, end: End) -> tuple[Any, Any]:
    """Where and when the `step` crossed the section, if it did so in time; or else the crossing before it."""
    point, share = stepper.crossing(step, plane.centre, plane.normal)
    if stepper.chart.system.uses_time:
        strobed = problem.period < jnp.inf
        point, share = jnp.where(strobed, step.u1, point), jnp.where(strobed, 1.0, share)
    when = step.t + share * step.h
    counts = (step.h > 0) & (when > problem.after)
    return jnp.where(counts, point, end.crossing), jnp.where(counts, when, end.crossing_time)


def _inside(stepper: Stepper, row: jax.Array, where: jax.Array) -> jax.Array:
    """Whether a trap holds the orbit. `where` are its coordinates and its state, now and at its last crossing."""
    trap = Trap.unpack(row, where.shape[1])
    u, y = jnp.where(trap.patience > 0, where[2:], where[:2])
    gap = stepper.offset(jnp.where(trap.linear, y, u), trap.centre)
    scaled = total(trap.shape.T * gap[:, None])
    return (total(scaled * scaled) < 1) & (total(u) == total(u))


class _Lane(NamedTuple):
    index: Any  # which problem it holds
    fresh: Any  # the problem is still to be loaded; after a stride, that it is done
    end: End
    watched: Any  # which of its sections it watches, and since when
    since: Any


def _advance(stepper: Stepper, lane: _Lane, problems: jax.Array, traps: jax.Array, most: Any, stride: Any) -> _Lane:
    """Load a fresh lane's problem, take `stride` steps, and test its traps, of which none has more than `most`."""
    chart, system = stepper.chart, stepper.chart.system
    problem = unpack(Problem, stepper, jnp.take(problems, lane.index, axis=0, mode="clip"))
    start = End(problem.u, jnp.nan, -jnp.inf, jnp.inf, problem.depth, jnp.inf, problem.t, problem.h, *[0.0] * 5)
    end, watched, since = jax.tree.map(functools.partial(jnp.where, lane.fresh), (start, 0.0, 0.0), lane[2:])

    def row(offset: Any) -> jax.Array:
        return jnp.take(traps, (problem.first + offset).astype(jnp.int32), axis=0, mode="clip")

    plane = Trap.unpack(row(watched), system.n)
    plane = plane._replace(normal=jnp.where(problem.sections > 0, plane.normal, 0.0))
    f = chart.rates(end.t, end.u, problem.theta)
    h = jnp.where(end.h > 0, end.h, stepper.first_step(f, chart.logged))
    none = Step(*[jnp.zeros_like(f)] * 4, *[jnp.zeros_like(h)] * 2)
    m = _Motion(end.u, f, end.t, h, jnp.float32(-2), end.elapsed, none, end.invalid, end.depth)
    m = repeat(stride, lambda _, m: _step(stepper, m, problem, plane.centre, plane.normal), m)
    crossing, when = _last_crossing(stepper, m.across, problem, plane, end)
    where = jnp.stack([m.u, chart.state(m.u), crossing, chart.state(crossing)])

    def test(j: jax.Array, outcome: jax.Array) -> jax.Array:
        return jnp.where(_inside(stepper, row(j), where) & (j < problem.count) & (outcome < 0), j, outcome)

    away = total(((where[1] - (system.low + system.high) / 2) * (~system.angle / system.width)) ** 2)
    outcome = jnp.where(away > _FAR**2, ESCAPED, jnp.where(m.h > _SHORTEST_STEP, RUNNING, STUCK)).astype(float)
    outcome = repeat(most, test, outcome)

    turn = m.elapsed - since > plane.patience
    watched = jnp.where(turn, jnp.where(watched + 1 < problem.sections, watched + 1, 0), watched)
    u, steps = stepper.offset(m.u, jnp.zeros_like(m.u)), end.steps + stride
    peak, trough, nearest = jnp.maximum(end.peak, u), jnp.minimum(end.trough, u), jnp.minimum(end.nearest, away)
    end = End(u, crossing, peak, trough, m.depth, nearest, m.t, m.h, m.elapsed, when, steps, m.invalid, outcome)
    done = (outcome != RUNNING) | (steps >= problem.budget) | (m.elapsed > problem.until)
    return _Lane(lane.index, done, end, watched, jnp.where(turn, m.elapsed, since))


class Work(NamedTuple):
    """How a table of problems is to be worked off."""

    problems: int  # the rows that hold one
    traps: int  # the most that any has
    stride: int = STRIDE
    stragglers: int = 0  # so many problems may be left unfinished, once they have had the lanes to themselves for long


@functools.lru_cache(maxsize=128)
def hot_loop(stepper: Stepper, width: int) -> Any:
    """The compiled function (problems, traps, `Work` as an array) -> (a row of `End` for each problem, strides)."""
    advance = across_lanes(stepper, functools.partial(_advance, stepper))

    def run(problems: jax.Array, traps: jax.Array, numbers: Any) -> tuple[Any, ...]:
        work = Work(*numbers)

        def stride(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            lanes, queue, results, strides, lonely = carry
            lanes = advance(lanes, problems, traps, work.traps, work.stride)
            lonely += work.problems - (queue - width) <= work.stragglers
            done = (lanes.fresh | (lonely == LONELY)) & (lanes.index < work.problems)
            results = results.at[jnp.where(done, lanes.index, len(problems))].set(jnp.vstack(lanes.end).T, mode="drop")
            rank = jnp.cumsum(done, dtype=jnp.int32)
            lanes = lanes._replace(index=jnp.where(done, queue + rank - 1, lanes.index), fresh=done)
            return lanes, queue + rank[-1], results, strides + 1, lonely

        columns, zero = row_width(End, stepper), jnp.zeros(width)
        blank = unpack(End, stepper, jnp.zeros((columns, width)))
        lanes = _Lane(jnp.arange(width, dtype=jnp.int32), zero == 0, blank, zero, zero)
        carry = (lanes, jnp.int32(width), jnp.zeros((len(problems), columns)), 0, 0)
        return jax.lax.while_loop(lambda carry: carry[1] - width < work.problems, stride, carry)[2:4]

    return Kernel(run)
