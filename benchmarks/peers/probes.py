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
from basinscope.analysis.integration import lanes, variational
from basinscope.analysis.integration.flow import Flow
from basinscope.sweeps.api import sweep
from basinscope.sweeps.running import labelling

Probe = Callable[[], dict[str, Any]]


def work_done() -> Probe:
    """The steps that orbits needed, those that the lanes took, and the seconds inside compiled code."""
    counts: list[dict[str, float]] = []

    def timed(call: Callable[..., Any], kernel: Kernel, *args: Any) -> Any:
        began = time.perf_counter()
        result = jax.block_until_ready(call(kernel, *args))
        counts.append({"in_kernels": time.perf_counter() - began})
        return result

    def tallied(method: Callable[..., Any], flow: Flow, *args: Any, **kwargs: Any) -> Any:
        before = flow.tally.copy()
        result = method(flow, *args, **kwargs)
        counts.append(flow.tally - before)
        return result

    _wrap(Kernel, "__call__", timed)
    _wrap(Flow, "follow", tallied)
    _wrap(Flow, "vary", tallied)
    return lambda: _drained(counts)


def gpu_lanes() -> Probe:
    """The steps that orbits needed, and those that a GPU's lanes would have taken.

    The sweep runs on the CPU, cut as for a GPU. Each batch of problems is then replayed on as many lanes as a GPU has.
    """
    counts: list[dict[str, float]] = []

    def on_gpu(flow: Flow) -> Any:
        return dataclasses.replace(flow.stepper, platform="gpu")

    def followed(follow: Callable[..., Any], flow: Flow, *args: Any, **kwargs: Any) -> Any:
        end, most = follow(flow, *args, **kwargs), lanes.sizes(on_gpu(flow)).problems
        for steps in np.split(end.steps, range(most, len(end.steps), most)):
            counts.append({"steps": steps.sum(), "lane_steps": _queued(on_gpu(flow), steps)})
        return end

    def varied(vary: Callable[..., Any], flow: Flow, problem: Any) -> Any:
        result = vary(flow, problem)
        steps = result[0].steps[np.argsort(np.broadcast_to(problem.budget, len(problem.u)), kind="stable")]
        width = variational.lane_count(on_gpu(flow), len(steps))
        longest = np.maximum.reduceat(steps, np.arange(0, len(steps), width))
        counts.append({"steps": steps.sum(), "lane_steps": longest.sum() * width})
        return result

    _wrap(Flow, "follow", followed)
    _wrap(Flow, "vary", varied)
    _wrap(sweep, "plan_of", lambda plan_of, *args: plan_of(*args).for_gpu())
    _wrap(labelling, "label_block", lambda label, *args: counts.append({"blocks": 1}) or label(*args))
    return lambda: _drained(counts)


def _queued(stepper: Any, steps: np.ndarray) -> float:
    """The lane-steps in which problems of these lengths are worked off, each lane taking the next in its turn."""
    if not len(steps):
        return 0.0
    width, stragglers = lanes.lanes_for(stepper, len(steps), 1)
    free_at = [0.0] * width
    for length in steps.tolist():
        heapq.heapreplace(free_at, free_at[0] + length)
    ends = np.sort(free_at)
    stop = min(ends[-1], ends[-1 - stragglers] + lanes.LONELY * lanes.STRIDE)
    return stop * width + _queued(stepper, ends[ends > stop] - stop)


def _wrap(owner: Any, name: str, around: Callable[..., Any]) -> None:
    inner = getattr(owner, name)
    setattr(owner, name, lambda *args, **kwargs: around(inner, *args, **kwargs))


def _drained(counts: list[dict[str, float]]) -> dict[str, float]:
    total: Counter[str] = Counter()
    while counts:
        total.update(counts.pop())
    return dict(total)
