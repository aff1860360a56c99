"""The tangent loop: follow orbits together with a basis of tangent vectors, for multipliers and Lyapunov exponents.

Tangent vectors all turn towards the direction of fastest growth, and their lengths soon overflow. So after every step
they are made orthonormal again by Gram-Schmidt (the method of Benettin and others, 1980). What that takes out is an
upper triangle. The product of the triangles gives the flow's derivative, from which shooting takes the monodromy
matrix. The logarithms of their diagonals, summed and divided by the time, tend to the Lyapunov exponents. Fewer vectors
than states give the largest of them.

Each lane holds one leg from start to end, and repeats these steps:

1. The stepper attempts a step that ends no later than the present segment, and accepts or refuses it.
2. The images of the basis are orthonormalised, and the sums and extremes are brought up to date.
3. The coordinates are written to the present segment's row, which so comes to hold its last state.

Lanes are not refilled, so a call lasts as long as its longest leg. On a long chaotic leg the product of triangles
overflows, and only the logarithms mean anything. A direction that shrinks by over 1e16 in one step is lost in rounding.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from basinscope.analysis.compilation.elementary import log
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.compiling import LaneMatrix, across_lanes, each_lane, in_scalars, stacked
from basinscope.analysis.integration.legs import MOST_SEGMENTS, STRIDE, TangentEnd, TangentLeg
from basinscope.analysis.integration.steppers import Constants, TangentLane, TangentStepper
from basinscope.analysis.integration.traced import SHORT, Counter, Flag, Scalar, Square, Vector, choose, repeat, total
from basinscope.analysis.linalg import NONZERO

SegmentEnds = Float[Array, "lanes segments n"]


class Fusion(enum.Enum):
    """How much of the loop is one kernel."""

    NONE = enum.auto()  # each half of a step is. That is quick to compile
    STRIDE = enum.auto()  # a stride of steps is, on a CPU
    GPU = enum.auto()  # a step is, as far as XLA can make it so, and the host reads only once in a stride


# One lane.


class _Factors(NamedTuple):
    """Tangent vectors as rows, and what Gram-Schmidt has taken out of them so far."""

    vectors: Square
    triangle: Square
    growth: Vector


def _orthonormalised(factors: _Factors, passes: int, *, written_out: bool) -> _Factors:
    """Gram-Schmidt, with its triangle multiplied on to the earlier ones.

    Each turn of the loop works on the first row of every array, and puts it back as the last. After n turns the order
    is as before. So no index varies, and the code does not grow with n unless it is `written_out`.
    """
    n = len(factors.vectors)

    def next_vector(turn: Counter | int, factors: _Factors) -> _Factors:
        vector = factors.vectors[0]
        others = factors.vectors[1:]
        finished = np.arange(1, n) + turn >= n  # the rows that earlier turns put back
        overlap = jnp.zeros(n - 1)
        for _ in range(passes if n > 1 else 0):
            parts = jnp.where(finished, total(others.T * vector[:, None]), 0.0)
            vector = vector - total(others * parts[:, None])
            overlap = overlap + parts
        norm = jnp.sqrt(total(vector**2) + NONZERO)
        own_row = factors.triangle[:1]
        return _Factors(
            vectors=jnp.concatenate([others, vector[None] / norm]),
            triangle=jnp.concatenate([factors.triangle[1:] + overlap[:, None] * own_row, norm * own_row]),
            growth=jnp.concatenate([factors.growth[1:], factors.growth[:1] + log(norm)]),
        )

    return repeat(n, next_vector, factors, written_out=written_out)


def _unbegun(stepper: TangentStepper, leg: TangentLeg, constants: Constants) -> TangentEnd:
    rate, memory = stepper.init(leg, constants)
    zero = jnp.zeros(())
    vectors = leg.basis.shape[1]
    return TangentEnd(
        u=leg.u,
        rate=rate,
        basis=leg.basis,
        triangle=jnp.eye(vectors),
        growth=jnp.zeros(vectors),
        divergence=zero,
        integral=jnp.zeros_like(leg.u),
        low=leg.u,
        high=leg.u,
        elapsed=zero,
        segments=zero,
        steps=zero,
        memory=memory,
    )


def _is_running(lane: TangentLane) -> Flag:
    return (lane.now.segments < lane.leg.segments) & (lane.now.steps < lane.leg.budget)


def _time_left(lane: TangentLane) -> Scalar:
    """In the present segment."""
    return lane.segment_end - lane.now.elapsed


def _after(stepper: TangentStepper, lane: TangentLane, attempt: PyTree, *, written_out: bool = False) -> TangentEnd:
    """Where a lane stands once an attempt has been accepted or refused."""
    now = lane.now
    active = _is_running(lane)
    step = stepper.conclude(lane, attempt, active)
    # One implicit step can make the vectors all but parallel, and a single pass would not part them.
    passes = 2 if stepper.implicit else 1
    factors = _Factors(vectors=step.vectors, triangle=now.triangle, growth=now.growth)
    factors = _orthonormalised(factors, passes, written_out=written_out)
    ends_segment = step.duration >= _time_left(lane)
    moved = now._replace(
        u=step.u,
        rate=step.rate,
        basis=factors.vectors.T,
        triangle=factors.triangle,
        growth=factors.growth,
        divergence=now.divergence + step.divergence,
        integral=now.integral + step.integral,
        low=jnp.minimum(now.low, jnp.minimum(step.u, step.turning)),
        high=jnp.maximum(now.high, jnp.maximum(step.u, step.turning)),
        elapsed=jnp.where(ends_segment, lane.segment_end, now.elapsed + step.duration),
        segments=now.segments + ends_segment,
    )
    return choose(step.accepted, moved, now)._replace(steps=now.steps + active, memory=step.memory)


def _entries(end: TangentEnd) -> list[list[Scalar]]:
    return [list(leaf.ravel()) for leaf in jax.tree.leaves(end)]


def _whole_step(stepper: TangentStepper, lane: TangentLane) -> TangentEnd:
    return _after(stepper, lane, stepper.attempt(lane, _time_left(lane)), written_out=True)


# All lanes, along the last axis of every array.


class _Progress(NamedTuple):
    now: PyTree  # a `TangentEnd`, or on a GPU its matrix
    segment_ends: SegmentEnds


def _one_step(stepper: TangentStepper, lanes: TangentLane) -> TangentEnd:
    """One step, whose two halves are kernels of their own. That is quick to compile."""
    attempts = stepper.attempt_all(lanes, _time_left(lanes))

    def after(pair: tuple[TangentLane, PyTree]) -> TangentEnd:
        return _after(stepper, *pair)

    if stepper.chart.system.n > SHORT:
        return across_lanes(stepper, after)((lanes, attempts))

    # A CPU's kernel is fastest if every entry leaves it as a vector of lanes, to be put together outside.
    entries = across_lanes(stepper, lambda pair: _entries(after(pair)))((lanes, attempts))
    leaves, structure = jax.tree.flatten(lanes.now)
    joined = [jnp.stack(own).reshape(leaf.shape) if own else leaf for own, leaf in zip(entries, leaves)]
    return jax.tree.unflatten(structure, joined)


def _fused_steps(stepper: TangentStepper, lanes: TangentLane) -> TangentEnd:
    """A stride of steps in one kernel; a single step if there are segments, whose ends are written between kernels."""

    def stride(lane: TangentLane, steps: Counter) -> TangentEnd:
        def step(_: Counter, now: TangentEnd) -> TangentEnd:
            return _whole_step(stepper, lane._replace(now=now))

        return repeat(steps, step, lane.now)

    steps = jnp.where((lanes.leg.segments == 1).all(), STRIDE, 1)
    return across_lanes(stepper, stride)(lanes, steps)


def _written(segment_ends: SegmentEnds, *, before: TangentEnd, now: TangentEnd) -> SegmentEnds:
    """Step 3."""
    own_rows = segment_ends.at[jnp.arange(len(segment_ends)), before.segments.astype(jnp.int32)]
    return own_rows.set(now.u.T, mode="drop", unique_indices=True)


def _on_a_cpu(stepper: TangentStepper, fusion: Fusion, lanes: TangentLane, segment_ends: SegmentEnds) -> _Progress:
    def advance(progress: _Progress) -> _Progress:
        steps = _fused_steps if fusion is Fusion.STRIDE else _one_step
        now = steps(stepper, lanes._replace(now=progress.now))
        return _Progress(now=now, segment_ends=_written(progress.segment_ends, before=progress.now, now=now))

    def any_running(progress: _Progress) -> Flag:
        return _is_running(lanes._replace(now=progress.now)).any()

    return jax.lax.while_loop(any_running, advance, _Progress(now=lanes.now, segment_ends=segment_ends))


def _on_a_gpu(stepper: TangentStepper, lanes: TangentLane, segment_ends: SegmentEnds) -> _Progress:
    """The lanes are carried as one matrix. XLA would copy many small arrays, with a launch for each."""
    first, restore = stacked(lanes.now)

    def step(now: TangentEnd) -> LaneMatrix:
        here = lanes._replace(now=now)
        if not in_scalars(stepper):
            return stacked(_one_step(stepper, here))[0]
        entries = across_lanes(stepper, lambda lane: _entries(_whole_step(stepper, lane)), gpu=True)(here)
        # Without the barrier, XLA would compute the whole step anew for each row of the matrix.
        return stacked(jax.lax.optimization_barrier(entries))[0]

    def advance(_: Counter, progress: _Progress) -> _Progress:
        before = restore(progress.now)
        now = step(before)
        return _Progress(now=now, segment_ends=_written(progress.segment_ends, before=before, now=restore(now)))

    def any_running(progress: _Progress) -> Flag:
        return _is_running(lanes._replace(now=restore(progress.now))).any()

    start = _Progress(now=first, segment_ends=segment_ends)
    progress = jax.lax.while_loop(any_running, functools.partial(repeat, STRIDE, advance), start)
    return progress._replace(now=restore(progress.now))


@functools.lru_cache(maxsize=128)
def tangent_loop(stepper: TangentStepper, fusion: Fusion) -> Kernel:
    """The compiled function from a leg and its constants for each lane to (their ends, each segment's last `u`)."""

    def run(legs: TangentLeg, constants: Constants) -> tuple[TangentEnd, SegmentEnds]:
        width, n = legs.u.shape
        legs, constants = jax.tree.map(lambda rows: jnp.moveaxis(rows, 0, -1), (legs, constants))
        first = each_lane(functools.partial(_unbegun, stepper))(legs, constants)
        lanes = TangentLane(leg=legs, constants=constants, now=first)
        blank = jnp.zeros((width, MOST_SEGMENTS, n))
        last = _on_a_gpu(stepper, lanes, blank) if fusion is Fusion.GPU else _on_a_cpu(stepper, fusion, lanes, blank)
        return jax.tree.map(lambda lanes: jnp.moveaxis(lanes, -1, 0), last.now), last.segment_ends

    return Kernel(run)
