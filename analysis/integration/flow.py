"""The host's handle on the compiled loops: it cuts work into their fixed shapes and counts the steps."""

import dataclasses
import threading
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.lanes import STRIDE, End, Problem, hot_loop, sizes, unpack
from basinscope.analysis.integration.stepping import Stepper
from basinscope.analysis.integration.traps import trap_width
from basinscope.analysis.integration.variational import (
    ORBIT_POINTS,
    TangentProblem,
    TangentSolution,
    lane_count,
    variational_loop,
)
from basinscope.analysis.rows import padded, take
from basinscope.models.system import System

_STEPS_PER_CALL = 2**18  # per lane: keeps each call short, so that a run can be stopped


class Stopped(Exception):
    """The run was asked to stop."""


class Orbits(NamedTuple):
    """Orbits that no trap has taken, to be examined for the attractor that they approach."""

    point: np.ndarray
    theta: np.ndarray
    period: np.ndarray  # of the forcing; infinite without
    state: np.ndarray  # at forcing phase 0
    fading: np.ndarray  # populations that are small and shrinking, or absent
    pace: np.ndarray  # time per step, lately
    age: np.ndarray  # steps so far: examining an orbit may take effort in proportion

    @property
    def absent(self) -> np.ndarray:
        return self.fading & (self.state == 0)

    @property
    def forced(self) -> np.ndarray:
        return np.isfinite(self.period)

    def limit(self, chart: Chart) -> Frame:
        """A frame at the state, supposing that the fading populations die out."""
        return Frame(chart, np.where(self.fading, 0.0, self.state), self.fading)


@dataclass(frozen=True)
class Flow:
    """A model's flow under one solver on one device."""

    chart: Chart
    solver: str
    device: Any
    stop: threading.Event | None = None
    tally: Counter[str] = field(default_factory=Counter)  # "steps" that were needed, and "lane_steps" executed

    @property
    def system(self) -> System:
        return self.chart.system

    @property
    def stepper(self) -> Stepper:
        return Stepper(self.chart, self.solver, self.device.platform)

    @property
    def step_cost(self) -> int:
        """How many explicit steps one of this solver's counts as."""
        return 16 if self.stepper.implicit else 1

    @property
    def no_traps(self) -> np.ndarray:
        return np.zeros((0, trap_width(self.system.n)))

    def using(self, solver: str) -> "Flow":
        return dataclasses.replace(self, solver=solver)

    def _call(self, loop: Any, *args: Any) -> Any:
        if self.stop is not None and self.stop.is_set():
            raise Stopped
        with jax.default_device(self.device):
            return jax.tree.map(np.asarray, loop(*args))

    def follow(self, problem: Problem, traps: np.ndarray) -> End:
        """Solve problems, which come in the order of their `first` traps, to their ends."""
        size, n, count = sizes(self.stepper), self.system.n, len(problem.u)
        problem = Problem(*problem[:2], *(np.broadcast_to(a, count) for a in problem[2:]))
        table, results = np.column_stack(problem), np.empty((count, 3 * n + len(End._fields) - 3))
        last, work = (
            np.maximum.accumulate(problem.first + np.maximum(problem.count, problem.sections)),
            np.cumsum(problem.budget),
        )
        allowance = _STEPS_PER_CALL * size.lanes // self.step_cost**2
        start = 0
        while start < count:
            base = problem.first[start]
            fits = min(np.searchsorted(last, base + size.traps, "right"), start + size.problems)
            stop = min(fits, max(np.searchsorted(work, work[start] + allowance), start + size.lanes))
            rows, window = np.zeros((size.problems, table.shape[1])), np.zeros((size.traps, traps.shape[1]))
            rows[: stop - start] = table[start:stop]
            rows[stop - start : size.lanes] = table[start]
            unpack(Problem, rows[: stop - start].T, [n, problem.theta.shape[1]]).first[...] -= base
            window[: last[stop - 1] - base] = traps[base : last[stop - 1]]
            most = np.int32(problem.count[start:stop].max())
            ends, strides = self._call(hot_loop(self.stepper), rows, np.int32(stop - start), window, most)
            results[start:stop] = ends[: stop - start]
            results[start:stop, -1] += base * (results[start:stop, -1] >= 0)
            self.tally["lane_steps"] += int(strides) * STRIDE * size.lanes
            start = stop
        end = End(*(a.T for a in unpack(End, results.T, [n] * 3)))
        self.tally["steps"] += int(end.steps.sum())
        return end._replace(outcome=end.outcome.astype(int))

    def returns(self, orbits: Orbits, frame: Frame, radius: Any, *, rtol: Any, budget: Any, after: Any = 0.0) -> End:
        """Follow orbits from the frame's centres until each is back within `radius`, on its section or its phase."""
        normal = frame.heading(orbits.theta, orbits.pace)
        ball = np.eye(self.system.n) / np.broadcast_to(radius, len(normal))[:, None, None]
        u, each = self.chart.encode(frame.state), np.arange(len(normal))
        problem = Problem(u, orbits.theta, orbits.period, rtol, 0.1 * rtol, budget, each, after=after, pause=1.0)
        return self.follow(problem, frame.trap(ball, np.inf, normal))

    def vary(
        self, problem: TangentProblem, segments: int = ORBIT_POINTS
    ) -> tuple[TangentSolution, np.ndarray, np.ndarray]:
        """Solve problems with their tangents: the solutions, and each segment's last state and last crossing.

        A problem that ran out of steps has NaN for `u`.
        """
        lanes, count = lane_count(self.stepper), len(problem.u)
        problem = TangentProblem(*(a if np.ndim(a) else np.full(count, a, float) for a in problem))
        problem = problem._replace(budget=problem.budget.astype(float))
        order = np.argsort(problem.budget, kind="stable")  # problems of like length share a call
        problem, back = take(problem, order), np.argsort(order)
        parts = [
            self._call(
                variational_loop(self.stepper),
                TangentProblem(*(padded(a[i : i + lanes], lanes) for a in problem)),
                segments,
            )
            for i in range(0, count, lanes)
        ]
        solution, states, crossings = jax.tree.map(lambda *a: np.concatenate(a)[back], *parts)
        solution.u[solution.t < segments * problem.segment[back]] = np.nan
        self.tally["tangent_steps"] += int(solution.steps.sum())
        return solution, states[:, :segments], crossings[:, :segments]
