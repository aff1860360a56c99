"""Counters that are hung into basinscope. Each probe gives what was counted since it was last asked."""

import dataclasses
import heapq
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration import widths
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.lanes import SPARSE_STRIDES
from basinscope.analysis.integration.legs import STRIDE, TangentLeg
from basinscope.analysis.integration.runner import Runner
from basinscope.analysis.integration.steppers import Compilable
from basinscope.sweeps.api import sweep
from basinscope.sweeps.running import labelling

Probe = Callable[[], dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class _OnGpu:
    """Stands for a stepper where only its widths are asked for."""

    chart: Chart
    implicit: bool
    platform: str = "gpu"


def work_done() -> Probe:
    """The steps that orbits needed, those that the lanes took, and the seconds inside compiled code."""
    counts: list[dict[str, float]] = []

    def timed(call: Callable[..., Any], kernel: Kernel, *args: Any) -> Any:
        began = time.perf_counter()
        result = jax.block_until_ready(call(kernel, *args))
        counts.append({"in_kernels": time.perf_counter() - began})
        return result

    def tallied(method: Callable[..., Any], runner: Runner, *args: Any) -> Any:
        before = dataclasses.replace(runner.steps)
        result = method(runner, *args)
        counts.append(
            {"steps": runner.steps.needed - before.needed, "lane_steps": runner.steps.executed - before.executed}
        )
        return result

    _wrap(Kernel, "__call__", timed)
    _wrap(Runner, "follow", tallied)
    _wrap(Runner, "carry_tangents", tallied)
    return lambda: _drained(counts)


def gpu_lanes() -> Probe:
    """The steps that orbits needed, and those that a GPU's lanes would have taken.

    The sweep runs on the CPU, cut as for a GPU. Each batch of legs is then replayed on as many lanes as a GPU has.
    """
    counts: list[dict[str, float]] = []

    def followed(follow: Callable[..., Any], runner: Runner, stepper: Compilable, *args: Any) -> Any:
        end = follow(runner, stepper, *args)
        on_gpu = _OnGpu(stepper.chart, stepper.implicit)
        most = widths.capacity(on_gpu).legs
        for steps in np.split(end.steps, range(most, len(end.steps), most)):
            counts.append({"steps": steps.sum(), "lane_steps": _queued(on_gpu, steps)})
        return end

    def carried(
        carry: Callable[..., Any], runner: Runner, stepper: Compilable, constants: Any, legs: TangentLeg
    ) -> Any:
        end, segment_ends = carry(runner, stepper, constants, legs)
        steps = end.steps[np.argsort(np.broadcast_to(legs.budget, len(legs.u)), kind="stable")]
        width = widths.tangent_width(
            _OnGpu(stepper.chart, stepper.implicit), len(steps), points=1, vectors=stepper.chart.system.n
        ).lanes
        longest = np.maximum.reduceat(steps, np.arange(0, len(steps), width))
        counts.append({"steps": steps.sum(), "lane_steps": longest.sum() * width})
        return end, segment_ends

    _wrap(Runner, "follow", followed)
    _wrap(Runner, "carry_tangents", carried)
    _wrap(sweep, "plan_of", lambda plan_of, *args: plan_of(*args).for_gpu())
    _wrap(labelling, "label_block", lambda label, *a, **k: counts.append({"blocks": 1}) or label(*a, **k))
    return lambda: _drained(counts)


def _queued(stepper: Compilable, steps: np.ndarray) -> float:
    """The lane-steps in which legs of these lengths are worked off, each lane taking the next in its turn."""
    if not len(steps):
        return 0.0
    width, stragglers = widths.hot_width(stepper, len(steps), points=1, idle_steps=0)
    free_at = [0.0] * width
    for length in steps.tolist():
        heapq.heapreplace(free_at, free_at[0] + length)
    ends = np.sort(free_at)
    stop = min(ends[-1], ends[-1 - stragglers] + SPARSE_STRIDES * STRIDE)
    return stop * width + _queued(stepper, ends[ends > stop] - stop)


def _wrap(owner: Any, name: str, around: Callable[..., Any]) -> None:
    inner = getattr(owner, name)
    setattr(owner, name, lambda *args, **kwargs: around(inner, *args, **kwargs))


def _drained(counts: list[dict[str, float]]) -> dict[str, float]:
    total: Counter[str] = Counter()
    while counts:
        total.update(counts.pop())
    return dict(total)
