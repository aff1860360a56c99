"""The loops on a GPU, which takes as long over a step of a thousand lanes as over one of sixteen.

So it gets only the calls that have many legs, and gives each leg a lane if it can. Stragglers go on to a narrower
loop, and the last few back to the CPU.

Every shape is a compilation of its own, so the loops have few, and their tables are mostly padding. That is added and
removed on the device: the rows that travel are those in use, rounded up to a power of two.
"""

import contextlib
import functools
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from basinscope.analysis.arrays import Matrix, Samples
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.hardware import Capacity, HotCall
from basinscope.analysis.integration.lanes import Orders, hot_loop
from basinscope.analysis.integration.legs import MOST_SEGMENTS, STRIDE, TangentEnd, TangentLeg
from basinscope.analysis.integration.steppers import Compilable, Constants, Stepper, TangentStepper
from basinscope.analysis.integration.tangent_loop import Fusion, tangent_loop
from basinscope.analysis.integration.traced import SHORT
from basinscope.analysis.integration.traps import PackedTraps, trap_width
from basinscope.analysis.rows import padded

_WIDER = 4  # each shape than the last
_REFILLS = 4  # legs for each lane, in the longest queue
_MOST_LANES = 2**16
_MOST_LANES_IF_LARGE = 2**12  # for a model of many states
_MOST_TANGENT_ENTRIES = 2**22  # in the bases of all lanes
_TRAP_ENTRIES = 2**22  # in the table, unless one point's traps need more
_LEAST_TRAP_ROWS = 1024
# A step on a GPU lasts about as long as one core takes for so many states of all lanes together.
_WORTHWHILE_STATES = 4096
_FEW_STATES = 4  # below which a core's step gets no faster
_LEAST_LEGS = 64

_calls: Counter[jax.Device] = Counter()  # that are under way on each device
_choosing = threading.Lock()


@dataclass(frozen=True)
class Gpu:
    devices: tuple[jax.Device, ...]  # each call goes to the least busy

    def least_legs(self, stepper: Compilable) -> int:
        """That are worth a call."""
        return max(_WORTHWHILE_STATES // max(stepper.chart.system.n, _FEW_STATES), _LEAST_LEGS)

    def capacity(self, stepper: Compilable) -> Capacity:
        n = stepper.chart.system.n
        lanes = most_lanes(n)
        return Capacity(lanes=lanes, legs=_REFILLS * lanes, traps=max(_TRAP_ENTRIES // trap_width(n), _LEAST_TRAP_ROWS))

    def follow(self, stepper: Stepper, jobs: Matrix, traps: PackedTraps, orders: Orders, idle_steps: int) -> HotCall:
        count = len(jobs)
        most = self.capacity(stepper)
        least = self.least_legs(stepper)
        lanes = min(_shape_for(max(count, _WIDER * least)), most.lanes)
        loop = hot_loop(stepper, lanes, gpu_traps=_shape_for(max(int(orders.most_traps), _WIDER)))
        packed = orders._replace(stragglers=max(lanes // _WIDER, least) - 1).pack()
        if not len(traps):
            traps = np.zeros((1, traps.shape[1]))
        with _on_the_least_busy(self.devices):
            queue = _sent(jobs, height=most.legs if lanes == most.lanes else lanes)
            ends, strides = loop(queue, _sent(traps, height=most.traps), packed)
            return HotCall(ends=_fetched(ends, count), executed=int(strides) * STRIDE * lanes)

    def tangent_lanes(self, stepper: Compilable, *, legs: int, vectors: int) -> int:
        n = stepper.chart.system.n
        fitting = _shape_for(_MOST_TANGENT_ENTRIES // (n * vectors)) // _WIDER
        return min(_shape_for(max(legs, _WIDER * self.least_legs(stepper))), most_lanes(n), max(fitting, 1))

    def carry_tangents(
        self, stepper: TangentStepper, legs: TangentLeg, constants: Constants, lanes: int
    ) -> tuple[TangentEnd, Samples]:
        count, n = legs.u.shape
        with _on_the_least_busy(self.devices):
            ends, segment_ends = tangent_loop(stepper, Fusion.GPU)(*_sent((legs, constants), height=lanes))
            if (legs.segments > 1).any():
                return _fetched((ends, segment_ends), count)
            end = _fetched(ends, count)
        segment_ends = np.zeros((count, MOST_SEGMENTS, n))
        segment_ends[:, 0] = end.u
        return end, segment_ends


def most_lanes(n: int) -> int:
    return _MOST_LANES if n <= SHORT else _MOST_LANES_IF_LARGE


@contextlib.contextmanager
def _on_the_least_busy(devices: tuple[jax.Device, ...]) -> Iterator[None]:
    with _choosing:
        device = min(devices, key=_calls.__getitem__)
        _calls[device] += 1
    try:
        with jax.default_device(device):
            yield
    finally:
        with _choosing:
            _calls[device] -= 1


def _shape_for(count: int) -> int:
    """The least of the few sizes that holds so many."""
    size = 1
    while size < count:
        size *= _WIDER
    return size


def _travelling(count: int, height: int) -> int:
    """The rows that are moved, of a table of this height in which so many are in use."""
    return min(1 << (count - 1).bit_length(), height)


def _sent(tables: PyTree, *, height: int) -> PyTree:
    """Tables with the same number of rows, on the default device and padded to a height."""
    rows = _travelling(len(jax.tree.leaves(tables)[0]), height)
    return _resizer(height)(jax.tree.map(lambda table: padded(np.ascontiguousarray(table), rows), tables))


def _fetched(tables: PyTree, count: int) -> PyTree:
    """Their first rows, on the host."""
    rows = _travelling(count, len(jax.tree.leaves(tables)[0]))
    return jax.tree.map(lambda table: np.asarray(table)[:count], _resizer(rows)(tables))


@functools.cache
def _resizer(height: int) -> Kernel:
    """It pads with the last row. Idle lanes step too, and zeros could make an implicit solver labour."""

    def resized(table: Array) -> Array:
        return table[jnp.minimum(jnp.arange(height), len(table) - 1)]

    return Kernel(lambda tables: jax.tree.map(resized, tables))
