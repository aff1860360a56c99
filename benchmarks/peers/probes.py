"""Counters that are hung into basinscope. Each probe gives what was counted since it was last asked."""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax

from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.runner import Runner
from basinscope.sweeps.running.processes import WorkerProcess

Probe = Callable[[], dict[str, Any]]


def work_done() -> Probe:
    """The steps that orbits needed, those that the lanes took, and the seconds inside compiled code.

    Nothing is given if worker processes took part, since theirs cannot be counted from here.
    """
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
    _wrap(WorkerProcess, "do", lambda do, *args: counts.append({"elsewhere": 1}) or do(*args))

    def probe() -> dict[str, float]:
        total = _drained(counts)
        return {} if "elsewhere" in total else total

    return probe


def _wrap(owner: Any, name: str, around: Callable[..., Any]) -> None:
    inner = getattr(owner, name)
    setattr(owner, name, lambda *args, **kwargs: around(inner, *args, **kwargs))


def _drained(counts: list[dict[str, float]]) -> dict[str, float]:
    total: Counter[str] = Counter()
    while counts:
        total.update(counts.pop())
    return dict(total)
