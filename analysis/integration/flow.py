"""The host's handle on the compiled loops: it cuts work into their fixed shapes and counts the steps."""

import dataclasses
import functools
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from basinscope.analysis.integration import helping
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.lanes import (
    NARROW,
    RUNNING,
    STRIDE,
    End,
    Problem,
    Work,
    hot_loop,
    lanes_for,
    places,
    row_width,
    sizes,
)
from basinscope.analysis.integration.stepping import SHORT, Stepper
from basinscope.analysis.integration.traps import trap_width
from basinscope.analysis.integration.variational import TangentProblem, TangentSolution, variational_loop_for
from basinscope.analysis.rows import aligned_zeros, padded, take
from basinscope.analysis.structure.walls import DEEPEST, Walls
from basinscope.models.system import System

_STEPS_PER_CALL = 2**18  # per lane: keeps each call short, so that a run can be stopped
_SHARES, _REFILLS = 2, 6  # calls, for an idle core to share, if each still fills its lanes so many times


class Stopped(Exception):
    """The run was asked to stop."""


class Points(NamedTuple):
    """A batch of parameter points."""

    thetas: np.ndarray
    periods: np.ndarray  # of the forcing; infinite without
    levels: np.ndarray  # of the walls' rows


class Orbits(NamedTuple):
    """Orbits that no trap has taken, to be examined for the attractor that they approach."""

    point: np.ndarray
    theta: np.ndarray
    period: np.ndarray
    state: np.ndarray  # at forcing phase 0
    fading: np.ndarray  # populations that are small and shrinking, or absent
    closeness: np.ndarray  # minus the logarithm of the distance from each population's zero face, then from each wall
    pace: np.ndarray  # time per step, lately
    age: np.ndarray  # steps so far: examining an orbit may take effort in proportion
    thorough: np.ndarray  # the costly checks are due
    explained: np.ndarray  # a cheaper check found something regular near it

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
    """A model's flow at a batch of parameter points, under one solver on one device."""

    chart: Chart
    walls: Walls
    points: Points
    solver: str
    device: Any
    stop: threading.Event | None = None
    loosest: float = 1.0  # the tolerance above which a step could pass over something that the tangents must feel
    tally: Counter[str] = field(default_factory=Counter)  # "steps" that were needed, and "lane_steps" executed

    @property
    def system(self) -> System:
        return self.chart.system

    @functools.cached_property
    def stepper(self) -> Stepper:
        return Stepper(self.chart, self.solver, self.device.platform, self.walls)

    @property
    def step_cost(self) -> int:
        """How many explicit steps one of this solver's counts as."""
        return 16 if self.stepper.implicit else 1

    def using(self, solver: str) -> "Flow":
        return dataclasses.replace(self, solver=solver)

    def _call(self, loop: Any, *args: Any) -> Any:
        if self.stop is not None and self.stop.is_set():
            raise Stopped
        with jax.default_device(self.device):
            return jax.tree.map(np.asarray, loop(*args))

    def problem(self, u: np.ndarray, point: np.ndarray, rtol: Any, budget: Any, *traps: Any, **more: Any) -> Problem:
        """Problems at these points. `traps` are a `Problem`'s `first`, `count` and `sections`; none without."""
        thetas, periods, levels = take(self.points, point)
        # An attractor that needs implicit steps would lose their benefit if its distance from a wall were kept.
        depth = np.full((len(u), len(self.walls)), DEEPEST * self.stepper.implicit)
        return Problem(u, thetas, levels, depth, periods, rtol, 0.1 * rtol, budget, *traps or (0, 0, 0))._replace(
            **more
        )

    def follow(self, problem: Problem, traps: np.ndarray | None = None, stride: int = STRIDE) -> End:
        """Solve problems, which come in the order of their `first` traps, to their ends.

        Every `stride` steps an orbit is visited: its traps are tested, and its extremes and budget looked at.
        """
        return self._finished(problem, np.zeros((0, trap_width(self.system.n))) if traps is None else traps, stride)

    def _finished(self, problem: Problem, traps: np.ndarray, stride: int) -> End:
        stepper, count = self.stepper, len(problem.u)
        table = np.empty((count, row_width(Problem, stepper)), order="F")  # the host reads and writes it by columns
        for place, values in zip(places(Problem, stepper), problem):
            table[:, place] = values
        problem = _fields(Problem, stepper, table)
        first = problem.first.astype(int)
        last = np.maximum.accumulate(first + np.maximum(problem.count, problem.sections).astype(int))
        parts = [(table[a:b], traps[first[a] : last[b - 1]]) for a, b in self._batches(first, last, problem.budget)]
        done = helping.each(lambda part: self._batch(stride, *part), parts)
        results = np.empty((count, row_width(End, stepper)), order="F")
        end = _fields(End, stepper, np.concatenate([results[:0], *(d[0] for d in done)], out=results))
        self.tally["lane_steps"] += sum(d[1] for d in done)
        self.tally["steps"] += int(end.steps.sum())
        end = end._replace(outcome=np.where(end.outcome >= 0, end.outcome + first, end.outcome).astype(int))
        left = np.flatnonzero((end.outcome == RUNNING) & (end.steps < problem.budget) & ~(end.elapsed > problem.until))
        if len(left):
            so_far = take(end, left)
            rest = self._finished(_remainder(take(problem, left), so_far), traps, stride)
            for column, values in zip(end, _joined(so_far, rest)):
                column[left] = values
        return end

    def _batches(self, first: np.ndarray, last: np.ndarray, budget: np.ndarray) -> Iterator[tuple[int, int]]:
        """The ranges of problems that each fit into one call, given the first and last trap that they need."""
        size, work, start = sizes(self.stepper), np.cumsum(budget), 0
        allowance = _STEPS_PER_CALL * size.lanes // self.step_cost**2
        shares = max(-(-len(first) // size.problems), min(len(first) // (_REFILLS * size.lanes), _SHARES), 1)
        most = -(-len(first) // shares)
        while start < len(first):
            fits = min(last.searchsorted(first[start] + size.traps, "right"), start + most)
            stop = min(fits, max(work.searchsorted(work[start] + allowance), start + size.lanes))
            yield start, stop
            start = stop

    def _batch(self, stride: int, table: np.ndarray, traps: np.ndarray) -> tuple[np.ndarray, int]:
        """One call of the hot loop: its ends and lane-steps. A few long problems may stay unfinished."""
        stepper, count = self.stepper, len(table)
        size, at = sizes(stepper), places(Problem, stepper)
        lanes, stragglers = lanes_for(stepper, count, len(self.points.thetas))
        # A large model's traps are large, and it has few: each height of their table is compiled on need.
        height = next(h for h in (16, 128, size.traps) if h >= len(traps)) if self.system.n > SHORT else size.traps
        length = NARROW if lanes == NARROW else size.problems
        rows, window = aligned_zeros(length, table.shape[1]), aligned_zeros(height, traps.shape[1])
        rows[:count], rows[count:lanes], window[: len(traps)] = table, table[0], traps
        rows[:count, at.first] -= table[0, at.first]
        work = Work(count, table[:, at.count].max(), stride, stragglers)
        ends, strides = self._call(hot_loop(stepper, lanes), rows, window, np.array(work, np.int32))
        return ends[:count], int(strides) * stride * lanes

    def returns(self, orbits: Orbits, frame: Frame, radius: Any, *, rtol: Any, budget: Any, after: Any = 0.0) -> End:
        """Follow orbits from the frame's centres until each is back within `radius`, on its section or its phase."""
        normal = frame.heading(orbits.theta, orbits.pace)
        ball = np.eye(self.system.n) / np.broadcast_to(radius, len(normal))[:, None, None]
        u, each = self.chart.encode(frame.state), np.arange(len(normal))
        problem = self.problem(u, orbits.point, rtol, budget, each, after=after, pause=1.0)
        return self.follow(problem, frame.trap(ball, np.inf, normal))

    def tangent_loop(self, count: int) -> tuple[Any, int]:
        """The compiled loop for so many problems with tangents, and its lanes."""
        return variational_loop_for(
            Stepper(self.chart, self.solver, self.device.platform), count, len(self.points.thetas)
        )

    def vary(self, problem: TangentProblem) -> tuple[TangentSolution, np.ndarray]:
        """Solve problems with their tangents: the solutions, and each segment's last state.

        A problem that ran out of steps before its segments ended has NaN for `u`.
        """
        (loop, lanes), count = self.tangent_loop(len(problem.u)), len(problem.u)
        problem = TangentProblem(*(a if np.ndim(a) else np.full(count, a, float) for a in problem))
        problem = problem._replace(budget=problem.budget.astype(float), rtol=np.minimum(problem.rtol, self.loosest))
        order = np.argsort(problem.budget, kind="stable")  # problems of like length share a call
        groups = [padded(order[first:][:lanes], lanes) for first in range(0, count, lanes)]
        parts = helping.each(lambda rows: self._call(loop, take(problem, rows)), groups)
        self.tally["lane_steps"] += lanes * sum(int(part[0].steps.max()) for part in parts)
        solution, states = jax.tree.map(lambda *a: np.concatenate(a)[np.argsort(order)], *parts)
        solution.u[(solution.segments < problem.segments) & np.isfinite(problem.segment)] = np.nan
        self.tally["steps"] += int(solution.steps.sum())
        return solution, states


def _fields(kind: Any, stepper: Stepper, table: np.ndarray) -> Any:
    return kind(*(table[:, place] for place in places(kind, stepper)))


def resumed(problem: Problem, end: End) -> Problem:
    """The same problems, from where they stopped."""
    return problem._replace(u=end.u, depth=end.depth, t=end.t, h=end.h)


def _remainder(problem: Problem, end: End) -> Problem:
    after, until = problem.after - end.elapsed, problem.until - end.elapsed
    return resumed(problem, end)._replace(budget=problem.budget - end.steps, after=after, until=until)


def _joined(first: End, second: End) -> End:
    """The ends of two stretches that follow each other, as that of one."""
    crossed = second.crossing_time > 0
    return second._replace(
        crossing=np.where(crossed[:, None], second.crossing, first.crossing),
        crossing_time=np.where(crossed, first.elapsed + second.crossing_time, first.crossing_time),
        peak=np.maximum(first.peak, second.peak),
        trough=np.minimum(first.trough, second.trough),
        nearest=np.minimum(first.nearest, second.nearest),
        elapsed=first.elapsed + second.elapsed,
        steps=first.steps + second.steps,
        invalid=first.invalid + second.invalid,
    )
