"""The loops on a GPU, which takes about as long over a step of thirty thousand lanes as over one of sixteen.

So it gets only the calls that have many legs, and their stragglers go back to the CPU. And each loop has one width,
since a narrower one would be no faster, and would take seconds to compile.

The tables are therefore mostly padding. That is added and removed on the device: the rows that travel are those in
use, rounded up to a power of two. They travel column by column, as the host keeps them.
"""

import contextlib
import functools
import threading
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from basinscope.analysis.arrays import Matrix, Samples
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.hardware import Capacity, HotCall
from basinscope.analysis.integration.lanes import Orders, hot_loop
from basinscope.analysis.integration.legs import MOST_SEGMENTS, STRIDE, TangentEnd, TangentLeg
from basinscope.analysis.integration.steppers import Compilable, Constants, Stepper, TangentStepper
from basinscope.analysis.integration.tangent_loop import Fusion, tangent_loop
from basinscope.analysis.integration.traced import SHORT, Counter
from basinscope.analysis.integration.traps import PackedTraps, trap_width

_LANES = 2**15  # beyond so many, the traffic to an H100's memory takes longer than the launches
_LANES_IF_LARGE = 2**12  # for a model of many states
_REFILLS = 8  # legs for each lane, in the longest queue
_TANGENT_SHARE = 2  # a lane with tangents holds more, so there are so many times fewer
_MOST_TANGENT_ENTRIES = 2**21  # in the bases of all lanes
_TRAP_ENTRIES = 2**22  # in the table, unless one point's traps need more
_LEAST_TRAP_ROWS = 1024
_MORE_TRAPS = 4  # times as many that each loop tests as the last, since that number too is compiled in
# A step on a GPU lasts about as long as one core takes for so many states of all lanes together.
_WORTHWHILE_STATES = 4096
_FEW_STATES = 4  # below which a core's step gets no faster
_LEAST_LEGS = 64

_calls: defaultdict[jax.Device, int] = defaultdict(int)  # that are under way on each device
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
        loop = hot_loop(stepper, most.lanes, gpu_traps=_traps_to_test(int(orders.most_traps)))
        packed = orders._replace(stragglers=self.least_legs(stepper) - 1).pack()
        if not len(traps):
            traps = np.zeros((1, traps.shape[1]))
        with _on_the_least_busy(self.devices):
            ends, strides = loop(_sent(jobs, height=most.legs), _sent(traps, height=most.traps), packed)
            return HotCall(ends=_fetched(ends, count), executed=int(strides) * STRIDE * most.lanes)

    def tangent_lanes(self, stepper: Compilable, *, legs: int, vectors: int) -> int:
        n = stepper.chart.system.n
        fitting = _MOST_TANGENT_ENTRIES // (n * vectors)
        return max(min(most_lanes(n) // _TANGENT_SHARE, fitting), 1)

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

    def prepare_tangents(self, stepper: TangentStepper, legs: TangentLeg, constants: Constants) -> None:
        with jax.default_device(self.devices[0]):
            tangent_loop(stepper, Fusion.GPU).prepare(legs, constants)


def most_lanes(n: int) -> int:
    return _LANES if n <= SHORT else _LANES_IF_LARGE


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


def _traps_to_test(count: int) -> int:
    """The least of the few numbers that covers so many."""
    tested = _MORE_TRAPS
    while tested < count:
        tested *= _MORE_TRAPS
    return tested


def _travelling(count: int, height: int) -> int:
    """The rows that are moved, of a table of this height in which so many are in use."""
    return min(1 << (count - 1).bit_length(), height)


def _sent(tables: PyTree, *, height: int) -> PyTree:
    """Tables with the same number of rows, on the default device and padded to a height."""
    count = len(jax.tree.leaves(tables)[0])

    def as_columns(table: np.ndarray) -> np.ndarray:
        columns = np.zeros((*table.shape[1:], _travelling(count, height)), table.dtype)
        columns[..., :count] = np.moveaxis(table, 0, -1)
        return columns

    return _padder(height)(jax.tree.map(as_columns, tables), np.int32(count))


def _fetched(tables: PyTree, count: int) -> PyTree:
    """Their first rows, on the host."""
    rows = _travelling(count, len(jax.tree.leaves(tables)[0]))
    arrived = jax.device_get(_cropper(rows)(tables))
    return jax.tree.map(lambda columns: np.moveaxis(columns, -1, 0)[:count], arrived)


@functools.cache
def _padder(height: int) -> Kernel:
    """It repeats the last row in use. Idle lanes step too, and zeros could make an implicit solver labour."""

    def padded(tables: PyTree, count: Counter) -> PyTree:
        rows = jnp.minimum(jnp.arange(height), count - 1)
        return jax.tree.map(lambda columns: jnp.moveaxis(columns, -1, 0)[rows], tables)

    return Kernel(padded)


@functools.cache
def _cropper(rows: int) -> Kernel:
    return Kernel(lambda tables: jax.tree.map(lambda table: jnp.moveaxis(table[:rows], 0, -1), tables))
