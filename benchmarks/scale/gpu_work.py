"""What a sweep would ask of a GPU, counted on the CPU.

The sweep takes a GPU's path: its blocks, its choice of the calls that go to the device, and the tables that it sends
and fetches. Only the two loops have stand-ins, since a CPU would take hours over their idle lanes. These follow the
legs on the CPU, and then work out how the GPU's lanes would have taken them, and which they would have handed back.
"""

import contextlib
import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import basinscope as bs
from basinscope.analysis.attractors import rounds
from basinscope.analysis.attractors.kinds.irregular import finder
from basinscope.analysis.integration import devices, on_gpu
from basinscope.analysis.integration.lanes import SPARSE_STRIDES, Orders, end_layout, job_layout
from basinscope.analysis.integration.legs import STRIDE
from basinscope.analysis.integration.on_cpu import Cpu
from basinscope.analysis.integration.runner import Runner
from basinscope.analysis.integration.scale import Scale
from basinscope.analysis.rows import concatenate, take
from basinscope.sweeps.planning import plan
from basinscope.sweeps.running import machine, run

BUSY = 4096  # lanes, on average over a call


class Call(NamedTuple):
    serial_steps: float
    steps: float  # that its legs needed


@dataclass
class Work:
    calls: list[Call] = field(default_factory=list)  # on the device
    all_steps: float = 0  # the CPU's included
    bytes_moved: int = 0
    useful_bytes: int = 0  # of the legs and their ends. Traps count as moved, and not as useful

    @property
    def serial_steps(self) -> float:
        return sum(call.serial_steps for call in self.calls)

    @property
    def bytes_ratio(self) -> float:
        return self.bytes_moved / self.useful_bytes

    def share_in_calls_with(self, busy_lanes: float) -> float:
        return sum(call.steps for call in self.calls if call.steps >= busy_lanes * call.serial_steps) / self.all_steps


def counted(model: bs.Model, *, shrunk: int = 1, cores: int = 1, **arguments: Any) -> Work:
    """Of `sweep(model, **arguments)`. It is cut as for a GPU that so many `cores` feed.

    The GPU's pieces and lanes can be `shrunk`, as in a model of a larger sweep.
    """
    work = Work()
    with _as_on_a_gpu(work), shrunk_gpu(shrunk), mock.patch.object(machine, "cores", return_value=cores):
        bs.sweep(model, **arguments, device="cpu", workers=1)
    return work


@contextlib.contextmanager
def shrunk_gpu(factor: int) -> Iterator[None]:
    sizes = [(on_gpu, "_LANES"), (on_gpu, "_WORTHWHILE_STATES"), (on_gpu, "_LEAST_LEGS"), (run, "_GPU_POINTS")]
    with contextlib.ExitStack() as stack:
        for module, name in [*sizes, (finder, "_AT_ONCE"), (rounds, "_AT_ONCE")]:
            stack.enter_context(mock.patch.object(module, name, max(getattr(module, name) // factor, 1)))
        for name in ("_FOR_A_GPU", "_LEAST_FOR_A_GPU"):
            piece = plan._Piece._make(size // factor for size in getattr(plan, name))
            stack.enter_context(mock.patch.object(plan, name, piece))
        yield


@contextlib.contextmanager
def _as_on_a_gpu(work: Work) -> Iterator[None]:
    def tallied(method: Callable[..., Any], runner: Runner, *arguments: Any) -> Any:
        before = runner.steps.needed
        result = method(runner, *arguments)
        work.all_steps += runner.steps.needed - before
        return result

    def sent(send: Callable[..., Any], tables: Any, height: int) -> Any:
        rows = len(jax.tree.leaves(tables)[0])
        work.bytes_moved += _bytes_in_a_row(tables) * on_gpu._travelling(rows, height)
        return tables

    def fetched(fetch: Callable[..., Any], tables: Any, count: int) -> Any:
        work.bytes_moved += _bytes_in_a_row(tables) * on_gpu._travelling(count, 2 * count)
        work.useful_bytes += _bytes_in_a_row(tables) * count
        return tables

    def hot_loop(stepper: Any, lanes: int, gpu_traps: int) -> Callable[..., Any]:
        return lambda queue, traps, orders: _hot_call(work, stepper, lanes, queue, traps, Orders._make(orders))

    def tangent_loop(stepper: Any, fusion: Any) -> Callable[..., Any]:
        return lambda legs, constants: _tangent_call(work, stepper, legs, constants)

    with (
        mock.patch.object(devices, "_CPU_PLATFORMS", ()),
        mock.patch.object(on_gpu, "hot_loop", hot_loop),
        mock.patch.object(on_gpu, "tangent_loop", tangent_loop),
        mock.patch.object(on_gpu.Gpu, "prepare_tangents"),
        _wrapped(on_gpu, "_sent", sent),
        _wrapped(on_gpu, "_fetched", fetched),
        _wrapped(Runner, "follow", tallied),
        _wrapped(Runner, "carry_tangents", tallied),
    ):
        yield


def _wrapped(owner: Any, name: str, around: Callable[..., Any]) -> Any:
    inner = getattr(owner, name)
    return mock.patch.object(owner, name, lambda *arguments, **options: around(inner, *arguments, **options))


def _bytes_in_a_row(tables: Any) -> int:
    return sum(table[0].nbytes for table in jax.tree.leaves(tables))


def _hot_call(work: Work, stepper: Any, lanes: int, queue: np.ndarray, traps: np.ndarray, orders: Orders) -> Any:
    ends = _followed(stepper, queue, traps)
    steps = end_layout(stepper).columns(ends).steps
    begins = _beginnings(steps, lanes)
    finishes = np.sort(np.append(begins + steps, np.zeros(orders.stragglers)))
    stop = min(finishes[-1], finishes[-1 - orders.stragglers] + SPARSE_STRIDES * STRIDE)

    cut = np.flatnonzero(begins + steps > stop)
    if len(cut):
        shortened = queue[cut]
        job_layout(stepper).columns(shortened).leg.budget[:] = stop - begins[cut]
        ends[cut] = _followed(stepper, shortened, traps)
    work.calls.append(Call(serial_steps=stop, steps=steps.sum()))
    work.useful_bytes += queue.nbytes
    return ends, stop // STRIDE


def _beginnings(steps: np.ndarray, lanes: int) -> np.ndarray:
    """When each leg of these lengths gets a lane."""
    free_at = steps[:lanes].tolist()
    heapq.heapify(free_at)
    later = [heapq.heapreplace(free_at, free_at[0] + length) for length in steps[lanes:].tolist()]
    return np.concatenate([np.zeros(len(free_at)), later])


def _followed(stepper: Any, queue: np.ndarray, traps: np.ndarray) -> np.ndarray:
    """The packed ends of packed jobs, from a CPU."""
    runner = Runner(devices.Devices(host=jax.local_devices(backend="cpu")[0]), points=1, scale=Scale(points=2**20))
    jobs = job_layout(stepper).columns(queue)
    end = runner._work_off(stepper, jobs, traps, STRIDE)
    own_trap = np.where(end.captured, end.outcome - jobs.leg.traps.first, end.outcome)
    return end_layout(stepper).pack(end._replace(outcome=own_trap), len(queue))


def _tangent_call(work: Work, stepper: Any, legs: Any, constants: Any) -> Any:
    cpu = Cpu(jax.local_devices(backend="cpu")[0], Scale(points=2**20))
    count = len(legs.u)
    lanes = cpu.tangent_lanes(stepper, legs=count, vectors=legs.basis.shape[2])
    parts = [slice(first, first + lanes) for first in range(0, count, lanes)]
    results = [cpu.carry_tangents(stepper, take(legs, part), take(constants, part), lanes) for part in parts]
    ends = concatenate([end for end, _ in results])
    work.calls.append(Call(serial_steps=-(-ends.steps.max() // STRIDE) * STRIDE, steps=ends.steps.sum()))
    work.useful_bytes += _bytes_in_a_row((legs, constants)) * count
    return ends, np.concatenate([segment_ends for _, segment_ends in results])
