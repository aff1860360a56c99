"""The loops on a CPU, which wants a few lanes that stay in its cache.

Every width is a compilation of its own. So there are few, and a further one comes only in a sweep that is large enough
to repay it, or once idle lanes have cost as much.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax

from basinscope.analysis.arrays import Matrix, Samples
from basinscope.analysis.integration.compiling import in_scalars
from basinscope.analysis.integration.hardware import Capacity, HotCall, run_on
from basinscope.analysis.integration.lanes import Orders, hot_loop
from basinscope.analysis.integration.legs import TangentEnd, TangentLeg
from basinscope.analysis.integration.networks import is_network
from basinscope.analysis.integration.scale import Scale
from basinscope.analysis.integration.steppers import COSTLY, Compilable, Constants, Stepper, TangentStepper
from basinscope.analysis.integration.tangent_loop import Fusion, tangent_loop
from basinscope.analysis.integration.traced import SHORT
from basinscope.analysis.integration.traps import PackedTraps, trap_width
from basinscope.analysis.rows import aligned_zeros, padded

_WIDE = 64  # lanes
_NARROW = 24  # for a few orbits, at half the time of 64. LLVM unrolls a shorter loop, where it should vectorise it
_LEAN = 8  # for steps whose time is in proportion to the lanes: costly ones, and those of a large model
_ALONE = 3  # legs, which one lane takes in turn as quickly as the narrow loop takes them together
_FUSED_LANES = 32
_TANGENTS_ALONE = 4  # likewise
_QUEUE = 2048  # legs
_PARAMETERS_IN_A_QUEUE = 2**21  # which is shorter where each leg carries large arrays
_SHARES = 2

_REPAYS_WIDE = 256  # trajectories of a large model. With fewer, the lean loop is the only one
_REPAYS_NARROW = 64  # parameter points, whose last few orbits take long enough to repay compiling a narrow loop
_REPAYS_FUSED = 256  # and a fused tangent loop, which runs three times as fast and takes seconds longer to compile
_REPAYS_ONE_LANE = 4096  # and loops of one lane, for the long checks of a single orbit beside a bifurcation
_IDLE_FOR_ONE_LANE = 2**26  # steps of idle lanes, which take a small model about as long as compiling does
_REPAYS_LEAN = 2**18  # and a large one
_WIDE_ON_A_TAPE = 64  # states, up to which the registers of many lanes stay in the cache
_FEW_STATES = 4  # up to which the tangents of many lanes stay in the cache


class _Width(NamedTuple):
    lanes: int
    queue: int
    stragglers: int = 0  # so many legs may be left unfinished, for a narrower loop to take over


@dataclass(frozen=True)
class Cpu:
    device: jax.Device
    scale: Scale

    def capacity(self, stepper: Compilable) -> Capacity:
        lanes = least_lanes(stepper) if _is_on_a_tape(stepper) else most_lanes(stepper.cost)
        return Capacity(lanes=lanes, legs=_queue_length(stepper), traps=_most_traps(stepper), shares=_SHARES)

    def follow(self, stepper: Stepper, jobs: Matrix, traps: PackedTraps, orders: Orders, idle_steps: int) -> HotCall:
        count = len(jobs)
        width = self._width(stepper, count, idle_steps)
        queue = aligned_zeros(width.queue, jobs.shape[1])
        queue[:count] = jobs
        queue[count : width.lanes] = jobs[0]  # idle lanes step too, and zeros could make an implicit solver labour
        table = aligned_zeros(_trap_rows(stepper, len(traps)), traps.shape[1])
        table[: len(traps)] = traps

        packed = orders._replace(stragglers=width.stragglers).pack()
        ends, strides = run_on(self.device, hot_loop(stepper, width.lanes), queue, table, packed)
        return HotCall(ends=ends[:count], executed=int(strides) * orders.stride * width.lanes)

    def tangent_lanes(self, stepper: Compilable, *, legs: int, vectors: int) -> int:
        if self._fusion(stepper) is Fusion.STRIDE:
            return 1 if legs <= _TANGENTS_ALONE and self.scale.points >= _REPAYS_ONE_LANE else _FUSED_LANES
        fills_wide_lanes = _is_light(stepper) and legs > 3 * _WIDE // 4
        return _WIDE if fills_wide_lanes else least_tangent_lanes(stepper, vectors)

    def carry_tangents(
        self, stepper: TangentStepper, legs: TangentLeg, constants: Constants, lanes: int
    ) -> tuple[TangentEnd, Samples]:
        count = len(legs.u)
        arguments = jax.tree.map(lambda rows: padded(rows, lanes), (legs, constants))
        results = run_on(self.device, tangent_loop(stepper, self._fusion(stepper)), *arguments)
        return jax.tree.map(lambda rows: rows[:count], results)

    def prepare_tangents(self, stepper: TangentStepper, legs: TangentLeg, constants: Constants) -> None:
        with jax.default_device(self.device):
            tangent_loop(stepper, self._fusion(stepper)).prepare(legs, constants)

    def _width(self, stepper: Compilable, legs: int, idle_steps: int) -> _Width:
        queue = _queue_length(stepper)
        if _is_on_a_tape(stepper):
            return _Width(lanes=least_lanes(stepper), queue=queue)
        most = most_lanes(stepper.cost)
        is_large = stepper.chart.system.n > SHORT
        if most == _LEAN or (is_large and self.scale.trajectories < _REPAYS_WIDE):
            return _Width(lanes=_LEAN, queue=queue)
        if is_large and legs <= 2 * _LEAN and idle_steps > _REPAYS_LEAN:
            return _Width(lanes=_LEAN, queue=_NARROW)
        repays_one_lane = self.scale.points >= _REPAYS_ONE_LANE or idle_steps > _IDLE_FOR_ONE_LANE
        alone = _ALONE if repays_one_lane and stepper.cost == 1 and in_scalars(stepper) else 0
        if legs <= alone:
            return _Width(lanes=1, queue=_NARROW)
        if self.scale.points < _REPAYS_NARROW or stepper.cost > 1:
            return _Width(lanes=most, queue=queue, stragglers=alone)
        if legs <= _NARROW:
            return _Width(lanes=_NARROW, queue=_NARROW, stragglers=alone)
        return _Width(lanes=most, queue=queue, stragglers=_NARROW)

    def _fusion(self, stepper: Compilable) -> Fusion:
        repays = _is_light(stepper) and self.scale.points >= _REPAYS_FUSED and in_scalars(stepper)
        return Fusion.STRIDE if repays else Fusion.NONE


def most_lanes(cost: int) -> int:
    """For steps of this cost. Those that are neither explicit nor costly serve few orbits, and get one width."""
    if cost >= COSTLY:
        return _LEAN
    return _WIDE if cost == 1 else _NARROW


def least_lanes(stepper: Compilable) -> int:
    """That run, for however few legs of one point."""
    n = stepper.chart.system.n
    if _is_on_a_tape(stepper):
        return _WIDE if n <= _WIDE_ON_A_TAPE else _LEAN
    return _LEAN if n > SHORT else most_lanes(stepper.cost)


def least_tangent_lanes(stepper: Compilable, vectors: int) -> int:
    if stepper.implicit and stepper.chart.system.n > SHORT:  # LAPACK takes the lanes one by one
        return 1
    return 4 if stepper.implicit or vectors > SHORT else 16


def _is_on_a_tape(stepper: Compilable) -> bool:
    """A tape is played for 64 lanes in less than twice the time of 8, so it gets one width."""
    return is_network(stepper.chart.system) and not stepper.implicit


def _queue_length(stepper: Compilable) -> int:
    return min(max(_PARAMETERS_IN_A_QUEUE // (len(stepper.chart.system.theta) + 1), _WIDE), _QUEUE)


def _is_light(stepper: Compilable) -> bool:
    return stepper.chart.system.n <= _FEW_STATES and not stepper.implicit


def _most_traps(stepper: Compilable) -> int:
    return min(max(2**17 // trap_width(stepper.chart.system.n), 1024), 2048)


def _trap_rows(stepper: Compilable, count: int) -> int:
    """The height of a table for so many traps. A large model's traps are large, and it has few."""
    most = _most_traps(stepper)
    if stepper.chart.system.n <= SHORT:
        return most
    return next(height for height in (16, 128, most) if height >= count)
