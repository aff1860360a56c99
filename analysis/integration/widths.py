"""How many lanes each loop gets. A CPU wants a few that stay in its cache; a GPU wants enough to fill its cores.

Every width is a compilation of its own. So there are few, and a CPU gets a second one only in a batch of parameter
points that is large enough to repay it, or once a large model's idle lanes have cost as much.
"""

import functools
from typing import NamedTuple

import numpy as np

from basinscope.analysis.integration.compiling import in_scalars
from basinscope.analysis.integration.steppers import Compilable
from basinscope.analysis.integration.traced import SHORT
from basinscope.analysis.integration.traps import trap_width

NARROW = 24  # lanes for a few orbits, at half the time of 64. LLVM unrolls a shorter loop, where it should vectorise it
_GPU_WIDTHS = (16, 128, 1024, 4096, 16384)
_REPAYS_NARROW = 64  # parameter points, whose last few orbits take long enough to repay compiling a narrow loop
_REPAYS_FUSED = 256  # and a fused tangent loop, which runs three times as fast and takes seconds longer to compile
LEAN = 8  # lanes for a few orbits of a large model, whose time is in proportion to the lanes
_REPAYS_LEAN = 2**18  # steps of idle lanes, which take such a model about as long as compiling does
_FUSED_LANES = 32
_FEW_STATES = 4  # up to which the tangents of many lanes stay in a CPU's cache


class Capacity(NamedTuple):
    """The most that one call of the hot loop holds."""

    lanes: int
    legs: int
    traps: int


class HotWidth(NamedTuple):
    lanes: int
    stragglers: int = 0  # so many legs may be left unfinished, for a narrower loop to take over


class TangentWidth(NamedTuple):
    lanes: int
    fused: bool = False  # a whole stride of steps is one kernel


def capacity(stepper: Compilable) -> Capacity:
    return capacity_for(stepper.chart.system.n, stepper.platform, implicit=stepper.implicit)


@functools.cache
def capacity_for(n: int, platform: str, *, implicit: bool) -> Capacity:
    traps = int(np.clip(2**17 // trap_width(n), 1024, 2048))
    if platform == "cpu":
        return Capacity(lanes=8 if implicit else 64, legs=2048, traps=traps)
    return Capacity(lanes=16384 if n <= SHORT else 4096, legs=65536, traps=8 * traps)


def trap_rows(stepper: Compilable, count: int) -> int:
    """The height of a table for so many traps. A large model's traps are large, and it has few."""
    most = capacity(stepper).traps
    if stepper.chart.system.n <= SHORT:
        return most
    return next(height for height in (16, 128, most) if height >= count)


def hot_width(stepper: Compilable, legs: int, *, points: int, idle_steps: int) -> HotWidth:
    """The width for so many legs, out of a batch of so many parameter points whose lanes have idled so much."""
    most = capacity(stepper).lanes
    if stepper.platform != "cpu":
        lanes = _gpu_width(most, legs // 2)
        return HotWidth(lanes=lanes, stragglers=lanes // 4 if lanes > _GPU_WIDTHS[0] else 0)
    if stepper.chart.system.n > SHORT and legs <= 2 * LEAN and idle_steps > _REPAYS_LEAN:
        return HotWidth(lanes=LEAN)
    if points < _REPAYS_NARROW or most <= NARROW:
        return HotWidth(lanes=most)
    if legs <= NARROW:
        return HotWidth(lanes=NARROW)
    return HotWidth(lanes=most, stragglers=NARROW)


def least_lanes(stepper: Compilable) -> int:
    """That a CPU runs, for however few legs of one point."""
    n = stepper.chart.system.n
    return LEAN if n > SHORT else capacity_for(n, "cpu", implicit=stepper.implicit).lanes


def tangent_width(stepper: Compilable, legs: int, *, points: int, vectors: int) -> TangentWidth:
    """The width for so many tangent legs with so many vectors each, out of a batch of so many parameter points."""
    n = stepper.chart.system.n
    if stepper.platform != "cpu":
        return TangentWidth(lanes=_gpu_width(4096 if n <= SHORT else 128, legs))
    is_light = n <= _FEW_STATES and not stepper.implicit
    if is_light and points >= _REPAYS_FUSED and in_scalars(stepper):
        return TangentWidth(lanes=_FUSED_LANES, fused=True)
    return TangentWidth(lanes=64 if is_light and legs > 48 else least_tangent_lanes(stepper, vectors))


def least_tangent_lanes(stepper: Compilable, vectors: int) -> int:
    return 4 if stepper.implicit or vectors > SHORT else 16


def _gpu_width(most: int, legs: int) -> int:
    """The widest that so many legs fill."""
    filled = [width for width in _GPU_WIDTHS if width <= min(legs, most)]
    return max(filled, default=_GPU_WIDTHS[0])
