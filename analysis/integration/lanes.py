"""The hot loop: follow many legs, each until a trap takes it or its steps are spent.

Orbits take very different numbers of steps, so under a plain `vmap` most would wait for the slowest. Here a fixed
number of *lanes* work off a queue of legs, and a lane that has finished takes the next. The loop repeats these steps:

1. A lane that is new to its leg loads it from the queue.
2. Every lane takes one *stride* of steps, and keeps the last step that crossed the section which it watches.
3. The *visit*: the lane locates that crossing, tests its traps, and notes its extremes.
4. Lanes that are done write their ends, and are dealt the next legs in order.

Testing traps and dealing legs cost more than a step, which is why they come only once in a stride. An orbit can
therefore pass through a small trap unseen, or cross a section twice with only the second crossing tested. That delays
its capture, and never makes a wrong one. The extremes are those of the visits, so they fall short of the true ones.

Towards the end of a queue, a few long legs keep all lanes running. The loop may then stop early and leave these
*stragglers* unfinished, for `runner` to hand to a narrower loop.

Every shape is fixed, so a model compiles once for each width. The loop calls no Python. On a GPU, XLA has the host read
the condition of each loop whose length it does not know. So there the stride and the number of traps are fixed too,
and the host reads once in a stride.
"""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.compilation.taping import Untapeable, repeated_on_tape
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.compiling import across_lanes
from basinscope.analysis.integration.layout import Layout
from basinscope.analysis.integration.legs import ESCAPED, FAR, RUNNING, STRIDE, STUCK, Leg, LegEnd, Position
from basinscope.analysis.integration.networks import is_network
from basinscope.analysis.integration.steppers import Constants, Motion, Plane, Stepper, Tolerance
from basinscope.analysis.integration.traced import SHORT, Counter, Data, Flag, Scalar, Vector, choose, repeat, total
from basinscope.analysis.integration.traps import Trap

SPARSE_STRIDES = 32  # that only stragglers may take: their idle lanes cost about as much as a call of a narrower loop

Queue = Float[Array, "legs job_width"]
TrapTable = Float[Array, "traps trap_width"]


class Job(NamedTuple):
    """A row of the queue: a leg, with the constants of its parameter point."""

    leg: Leg
    constants: Constants


class Orders(NamedTuple):
    """How a queue is to be worked off."""

    legs: Int[Data, ""]  # the rows of the queue that hold one
    most_traps: Int[Data, ""]  # that any of them has
    stride: Int[Data, ""]
    stragglers: Int[Data, ""]

    def pack(self) -> Int[np.ndarray, " 4"]:
        """As one array, since each argument of a kernel costs a transfer."""
        return np.array(self, np.int32)

    @staticmethod
    def unpack(packed: Int[Array, " 4"]) -> "Orders":
        return Orders._make(packed)


@functools.lru_cache(maxsize=128)
def job_layout(stepper: Stepper) -> Layout[Job]:
    leg = Leg(point=0, start=_blank_position(stepper), rtol=0.0, budget=0.0)
    return Layout.of(Job(leg=leg, constants=stepper.blank_constants()))


@functools.lru_cache(maxsize=128)
def end_layout(stepper: Stepper) -> Layout[LegEnd]:
    return Layout.of(_unbegun(_blank_position(stepper)))


def _blank_position(stepper: Stepper) -> Position:
    return Position(u=np.zeros(stepper.chart.system.n), phase=0.0, memory=stepper.blank_memory())


def _unbegun(start: Position) -> LegEnd:
    """The end of a leg that has taken no step."""
    n = len(start.u)
    return LegEnd(
        outcome=float(RUNNING),
        position=start,
        elapsed=0.0,
        steps=0.0,
        invalid_steps=0.0,
        crossing=np.full(n, np.nan),
        crossing_time=0.0,
        peak=np.full(n, -np.inf),
        trough=np.full(n, np.inf),
        nearest=np.inf,
    )


# One lane.


class _Watch(NamedTuple):
    """Which of its sections a lane watches, and since when."""

    section: Float[Data, ""]
    since: Float[Data, ""]


class _Lane(NamedTuple):
    row: Counter  # of its leg, in the queue
    is_new: Flag  # to its leg, which must be loaded
    end: LegEnd  # so far
    watch: _Watch


class _Visit(NamedTuple):
    """How a lane stands after a stride."""

    is_done: Flag
    end: LegEnd
    watch: _Watch


class _CrossingStep(NamedTuple):
    """The last step of this stride that crossed the section."""

    span: PyTree
    began: Scalar
    duration: Scalar  # 0 if there was none


class _Stepping(NamedTuple):
    """What changes from step to step."""

    motion: Motion
    elapsed: Scalar
    invalid_steps: Scalar
    crossing_step: _CrossingStep


def _stride_and_visit(
    stepper: Stepper, lane: _Lane, queue: Queue, traps: TrapTable, most_traps: Counter | int, stride: Counter | int
) -> _Visit:
    """Steps 1 to 3 of the loop."""
    chart = stepper.chart
    job = job_layout(stepper).unpack(jnp.take(queue, lane.row, axis=0, mode="clip"))
    leg = job.leg
    before = choose(lane.is_new, _unbegun(leg.start), lane.end)
    watch = choose(lane.is_new, _Watch(section=0.0, since=0.0), lane.watch)

    def own_trap(number: Data) -> Trap:
        row = (leg.traps.first + number).astype(jnp.int32)
        return Trap.unpack(jnp.take(traps, row, axis=0, mode="clip"), chart.system.n)

    watched = own_trap(watch.section)
    plane = Plane(centre=watched.centre, normal=jnp.where(leg.traps.sections > 0, watched.normal, 0.0))
    progress = _stride(stepper, job, before, plane, stride)

    position = stepper.position(progress.motion)
    crossing, crossing_time = _last_crossing(stepper, progress.crossing_step, plane, leg, before)
    now = _Place(u=position.u, y=chart.state(position.u))
    on_section = _Place(u=crossing, y=chart.state(crossing))
    distance = _squared_distance_from_the_box(chart, now.y)

    def test_trap(number: Counter, outcome: Scalar) -> Scalar:
        takes = _holds(chart, own_trap(number), now, on_section) & (number < leg.traps.count) & (outcome < 0)
        return jnp.where(takes, number, outcome)

    outcome = jnp.where(stepper.can_advance(progress.motion), RUNNING, STUCK)
    outcome = jnp.where(distance > FAR**2, ESCAPED, outcome).astype(float)
    outcome = repeat(most_traps, test_trap, outcome, written_out=isinstance(most_traps, int) and most_traps <= SHORT)

    u = chart.offset(position.u, jnp.zeros_like(position.u))  # angles return to the turn around 0
    end = LegEnd(
        outcome=outcome,  # a trap's number among the leg's own, which `runner` turns into its row
        position=position._replace(u=u),
        elapsed=progress.elapsed,
        steps=before.steps + stride,
        invalid_steps=progress.invalid_steps,
        crossing=crossing,
        crossing_time=crossing_time,
        peak=jnp.maximum(before.peak, u),
        trough=jnp.minimum(before.trough, u),
        nearest=jnp.minimum(before.nearest, distance),
    )
    return _Visit(
        is_done=(outcome != RUNNING) | (end.steps >= leg.budget) | (end.elapsed > leg.until),
        end=end,
        watch=_next_watch(watch, watched.patience, leg, end.elapsed),
    )


def _stride(stepper: Stepper, job: Job, before: LegEnd, plane: Plane, steps: Counter | int) -> _Stepping:
    """On a GPU the number of steps is known while tracing."""
    no_crossing = _CrossingStep(span=stepper.blank_span(), began=jnp.zeros(()), duration=jnp.zeros(()))
    if isinstance(steps, int):
        no_crossing = no_crossing._replace(span=_unlike(no_crossing.span, job.leg.rtol))
    start = _Stepping(
        motion=stepper.init(before.position, job.constants),
        elapsed=before.elapsed,
        invalid_steps=before.invalid_steps,
        crossing_step=no_crossing,
    )
    advance = functools.partial(_advance, stepper)
    if not isinstance(steps, int) and is_network(stepper.chart.system) and not stepper.implicit:
        with contextlib.suppress(Untapeable):
            return repeated_on_tape(advance, start, (job, plane), turns=steps)
    return repeat(steps, lambda _, progress: advance(progress, (job, plane)), start)


def _advance(stepper: Stepper, progress: _Stepping, fixed: tuple[Job, Plane]) -> _Stepping:
    """Each condition is one comparison of a number, since a CPU works it out anew for every value that it selects."""
    job, plane = fixed
    leg = job.leg
    tolerance = Tolerance(rtol=leg.rtol, atol=leg.atol_share * leg.rtol)
    active = leg.pauses * progress.crossing_step.duration == 0
    step = stepper.step(progress.motion, job.constants, tolerance, plane, active)
    ends_at = progress.elapsed + step.duration
    crossed = jnp.where(step.accepted & (ends_at > leg.after), step.beyond, -1.0) >= 0
    this_step = _CrossingStep(span=step.span, began=progress.elapsed, duration=step.duration)
    return _Stepping(
        motion=step.motion,
        elapsed=jnp.where(step.accepted, ends_at, progress.elapsed),
        invalid_steps=progress.invalid_steps + step.invalid,
        crossing_step=choose(crossed, this_step, progress.crossing_step),
    )


def _unlike(blank: PyTree, number: Scalar) -> PyTree:
    """Values that are never read, and all differ. A GPU would copy equal ones into a loop, with a launch for each."""
    flat, restore = ravel_pytree(blank)
    return restore(number * np.arange(2.0, 2 + len(flat)))


def _last_crossing(
    stepper: Stepper, step: _CrossingStep, plane: Plane, leg: Leg, before: LegEnd
) -> tuple[Vector, Scalar]:
    """Where and when this stride crossed the section, if it did so late enough; or else the crossing before."""
    u, share = stepper.locate(step.span, plane)
    time = step.began + share * step.duration
    counts = (step.duration > 0) & (time > leg.after)
    return jnp.where(counts, u, before.crossing), jnp.where(counts, time, before.crossing_time)


class _Place(NamedTuple):
    u: Vector
    y: Vector


def _holds(chart: Chart, trap: Trap, now: _Place, on_section: _Place) -> Flag:
    """Whether the orbit is in a trap: at present, or at its last crossing if the trap lies on a section."""
    place = choose(trap.patience > 0, on_section, now)
    gap = chart.offset(jnp.where(trap.linear, place.y, place.u), trap.centre)
    scaled = total(trap.shape.T * gap[:, None])
    known = total(place.u) == total(place.u)  # there may have been no crossing yet, and NaN differs from itself
    return (total(scaled * scaled) < 1) & known


def _squared_distance_from_the_box(chart: Chart, y: Vector) -> Scalar:
    system = chart.system
    return total(((y - system.centre) * (~system.angle / system.width)) ** 2)


def _next_watch(watch: _Watch, patience: Scalar, leg: Leg, now: Scalar) -> _Watch:
    """A lane whose patience with one section is over turns to its next."""
    following = jnp.where(watch.section + 1 < leg.traps.sections, watch.section + 1, 0)
    return choose(now - watch.since > patience, _Watch(section=following, since=now), watch)


# All lanes.


class _Loop(NamedTuple):
    lanes: _Lane  # along the last axis of every array
    finished: Counter  # legs
    ends: Float[Array, "legs end_width"]
    strides: Counter
    sparse_strides: Counter  # those that only stragglers took


@functools.lru_cache(maxsize=128)
def hot_loop(stepper: Stepper, width: int, gpu_traps: int | None = None) -> Kernel:
    """The compiled function from (queue, traps, packed `Orders`) to (a packed `LegEnd` for each leg, the strides).

    With `gpu_traps` it is for a GPU. It then tests so many traps, in strides of the usual length, whatever its orders.
    """

    def stride_and_visit(lanes: _Lane, queue: Queue, traps: TrapTable, orders: Orders) -> _Visit:
        one_lane = functools.partial(_stride_and_visit, stepper)
        if gpu_traps is None:
            return across_lanes(stepper, one_lane)(lanes, queue, traps, orders.most_traps, orders.stride)
        fixed = functools.partial(one_lane, most_traps=gpu_traps, stride=STRIDE)
        return across_lanes(stepper, fixed, gpu=True)(lanes, queue, traps)

    def run(queue: Queue, traps: TrapTable, packed: Int[Array, " 4"]) -> tuple[Array, Counter]:
        orders = Orders.unpack(packed)
        layout = end_layout(stepper)

        def advance(loop: _Loop) -> _Loop:
            row = loop.lanes.row
            visit = stride_and_visit(loop.lanes, queue, traps, orders)
            sparse_strides = loop.sparse_strides + (orders.legs - loop.finished <= orders.stragglers)
            has_leg: Bool[Array, " lanes"] = row < orders.legs
            done = (visit.is_done | (sparse_strides == SPARSE_STRIDES)) & has_leg
            # The lanes that go on write beyond the table, where it is dropped.
            ends = loop.ends.at[jnp.where(done, row, len(queue))].set(layout.stack(visit.end), mode="drop")
            rank = jnp.cumsum(done, dtype=jnp.int32)
            dealt = width + loop.finished  # each lane had one leg at first, and one more for each that it finished
            return _Loop(
                lanes=_Lane(row=jnp.where(done, dealt + rank - 1, row), is_new=done, end=visit.end, watch=visit.watch),
                finished=loop.finished + rank[-1],
                ends=ends,
                strides=loop.strides + 1,
                sparse_strides=sparse_strides,
            )

        lanes = _Lane(
            row=jnp.arange(width, dtype=jnp.int32),
            is_new=jnp.ones(width, bool),
            end=layout.unpack(jnp.zeros((layout.width, width))),
            watch=_Watch(section=jnp.zeros(width), since=jnp.zeros(width)),
        )
        zero = jnp.int32(0)
        ends = jnp.zeros((len(queue), layout.width))
        loop = _Loop(lanes=lanes, finished=zero, ends=ends, strides=zero, sparse_strides=zero)
        loop = jax.lax.while_loop(lambda loop: loop.finished < orders.legs, advance, loop)
        return loop.ends, loop.strides

    return Kernel(run)
