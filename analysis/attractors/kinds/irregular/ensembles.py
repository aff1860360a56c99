"""Copies of irregular orbits, followed for long, with the points at which they cross a section."""

from typing import Any, NamedTuple

import numpy as np

from basinscope.analysis.attractors.kinds.interface import Known
from basinscope.analysis.attractors.kinds.irregular.clouds import covers, present
from basinscope.analysis.attractors.kinds.periodic.returns import anchored
from basinscope.analysis.integration.flow import Flow, Orbits, resumed
from basinscope.analysis.integration.lanes import RUNNING, STRIDE, End, Problem
from basinscope.analysis.integration.variational import ORBIT_POINTS
from basinscope.analysis.linalg import diagonal
from basinscope.analysis.rows import take

COPIES = 16  # enough for a standard error, and to show a set that falls into parts
RTOL = 1e-6  # tighter than any periodic window that an atlas could show is narrow
_NUDGE = 1e-6  # between copies: too little to leave a thin attractor's basin
_ENDURANCE = 2**15  # steps that each copy must last. A transient that outlasts them all passes for chaos
_BY_AGE = 4  # and so many times the orbit's age, or a transient would pass by luck at one of its later tries
_LAPS = 48  # and laps, so that its cloud has a shape
_LONG_STRIDE, _VISITS = 64, 8  # with no trap to test, an orbit need be visited only so often in a stretch
_TO_A_TRAP = 4096  # steps within which a copy that has left for a known attractor is in its trap
_LONGEST_LOOK = 2**17  # steps, in the first test of recurrence
_FEWEST_CROSSINGS = 8  # in that test: half of them must cover the other half
_SCATTERED = 100 * RTOL  # the least size of a cloud that is more than one point with its errors


class Sections(NamedTuple):
    """For each orbit, a plane that it keeps crossing."""

    state: np.ndarray  # on the plane
    normal: np.ndarray  # zero under forcing
    lap: np.ndarray  # steps between crossings, at most


class Ensemble(NamedTuple):
    """The copies of each orbit, after they have endured."""

    orbits: Orbits
    sections: Sections
    state: np.ndarray  # (orbits, copies, n)
    phase: np.ndarray
    cloud: (
        np.ndarray
    )  # (orbits, copies, stretches, n): each stretch's last crossing, as an offset from the orbit's limit
    samples: np.ndarray  # (orbits, stretches, n): one copy's states
    extent: np.ndarray  # (orbits, 2, n): the least and the greatest
    lap_time: np.ndarray  # the time between the crossings that were recorded

    def take(self, rows: Any) -> "Ensemble":
        return Ensemble(take(self.orbits, rows), take(self.sections, rows), *(column[rows] for column in self[2:]))


class _Record(NamedTuple):
    """Orbits followed in `ORBIT_POINTS` stretches."""

    end: End  # with the extremes, time and first bad outcome of all stretches
    states: np.ndarray
    crossings: np.ndarray


def _recorded(flow: Flow, problem: Problem, planes: np.ndarray, copy: Any = 0) -> _Record:
    """The stretches are uneven, and differ by `copy`: even ones could fall in step with a torus or banded chaos."""
    ends, uneven = [], np.linspace(0.5, 1.5, ORBIT_POINTS)
    stride = _LONG_STRIDE if np.min(problem.budget) >= _VISITS * _LONG_STRIDE else STRIDE
    for factors in np.random.default_rng(0).permuted(np.tile(uneven, (COPIES, 1)), axis=1).T:
        budget = stride * np.round(problem.budget * factors[copy] / stride)
        ends.append(flow.follow(problem._replace(budget=budget), planes, stride))
        problem = resumed(problem, ends[-1])
        problem = problem._replace(budget=np.where(ends[-1].outcome == RUNNING, problem.budget, 0))
    u, crossing, peak, trough, elapsed, outcome = (
        np.stack([getattr(end, name) for end in ends], axis=1)
        for name in ("u", "crossing", "peak", "trough", "elapsed", "outcome")
    )
    whole = ends[-1]._replace(peak=peak.max(axis=1), trough=trough.min(axis=1), elapsed=elapsed.sum(axis=1))
    crossings = np.where(np.isnan(crossing), np.nan, flow.chart.decode(crossing))
    return _Record(whole._replace(outcome=outcome.min(axis=1)), flow.chart.decode(u), crossings)


def _planes(flow: Flow, orbits: Orbits, sections: Sections) -> np.ndarray:
    frame = orbits._replace(state=sections.state).limit(flow.chart)
    return frame.trap(diagonal(np.ones(frame.state.shape)), np.inf, sections.normal)


def _offsets(flow: Flow, orbits: Orbits, states: np.ndarray) -> np.ndarray:
    flat = states.reshape(len(states), -1, states.shape[-1])
    return np.where(np.isnan(flat), np.nan, orbits.limit(flow.chart).offsets(flat)).reshape(states.shape)


def _unwrapped(flow: Flow, y: np.ndarray, around: np.ndarray) -> np.ndarray:
    """States (orbits, ..., n), with each angle within half a turn of its mean direction among the states `around`."""
    middle = np.angle(np.exp(1j * around * flow.system.angle).mean(axis=1))[:, None]
    return np.where(flow.system.angle, middle + flow.system.difference(y, middle), y)


def recurrent(flow: Flow, orbits: Orbits) -> tuple[np.ndarray, Sections]:
    """Whether each orbit's early and late crossings of a plane are scattered over the same set, and a better plane."""
    orbits = anchored(flow, orbits)[0]
    frame, steps = orbits.limit(flow.chart), np.minimum(orbits.age, _LONGEST_LOOK // flow.step_cost)
    first = Sections(frame.state, frame.heading(orbits.theta, orbits.pace), steps)
    problem = flow.problem(
        flow.chart.encode(frame.state), orbits.point, RTOL, steps / ORBIT_POINTS, np.arange(len(steps)), 0
    )
    record = _recorded(flow, problem, _planes(flow, orbits, first))
    cloud = _offsets(flow, orbits, record.crossings)
    count = present(cloud).sum(axis=1)
    late = (np.cumsum(present(cloud), axis=1) > (count[:, None] + 1) // 2)[:, :, None]
    halves = np.where(late, np.nan, cloud), np.where(late, cloud, np.nan)
    size = (np.fmax.reduce(cloud, axis=1) - np.fmin.reduce(cloud, axis=1)).max(axis=1)
    recurs = (count >= _FEWEST_CROSSINGS) & (record.end.outcome == RUNNING) & (size > _SCATTERED)
    recurs &= covers(*halves) & covers(*halves[::-1])
    return recurs, _across_the_middle(flow, orbits, record.states, steps / np.maximum(count, 1))


def _across_the_middle(flow: Flow, orbits: Orbits, states: np.ndarray, lap: np.ndarray) -> Sections:
    """The plane at the median of the most varied coordinate, which an orbit crosses however it wanders."""
    states = _unwrapped(flow, states, states)
    axis = np.eye(flow.system.n)[np.nan_to_num(_offsets(flow, orbits, states).std(axis=1)).argmax(axis=1)]
    turning = flow.system.difference(states[:, 1:], states[:, :-1]).sum(axis=1)
    rates = orbits.limit(flow.chart).linearised(orbits.theta)[0]
    backwards = flow.system.angle & (np.where(np.abs(turning) > 0, rates, 0) < 0)
    return Sections(np.median(states, axis=1), np.where(backwards, -axis, axis) * ~orbits.forced[:, None], lap)


def endured(flow: Flow, orbits: Orbits, sections: Sections, known: Known) -> Ensemble:
    """The ensembles in which no copy escapes or reaches a known attractor."""
    chart, n, brief = flow.chart, flow.system.n, _TO_A_TRAP / flow.step_cost
    nudges = _NUDGE * np.random.default_rng(0).normal(size=(1, COPIES, n)) * ~orbits.fading[:, None]
    u = chart.encode(orbits.limit(chart).states(nudges))
    free = ~known.captures(flow, np.repeat(orbits.point, 4), u[:, :4].reshape(-1, n), brief).reshape(-1, 4).any(axis=1)
    orbits, sections, u = take(orbits, free), take(sections, free), u[free].reshape(-1, n)
    if not free.any():
        return Ensemble(orbits, sections, *[u] * 6)
    each, shape = np.repeat(np.arange(len(orbits.point)), COPIES), (len(orbits.point), COPIES)
    steps = np.maximum(np.maximum(_ENDURANCE // flow.step_cost, _BY_AGE * orbits.age), _LAPS * sections.lap)
    problem = flow.problem(u, orbits.point[each], RTOL, steps[each] / ORBIT_POINTS, each, 0)
    end, states, crossings = _recorded(flow, problem, _planes(flow, orbits, sections), np.arange(len(u)) % COPIES)
    left = (end.outcome != RUNNING) | known.captures(flow, orbits.point[each], end.u, brief, t=end.t, depth=end.depth)
    cloud = _offsets(flow, orbits, crossings.reshape(*shape, ORBIT_POINTS, n))
    low, high = (chart.decode(a).reshape(*shape, n) for a in (end.trough, end.peak))
    samples = states[::COPIES]
    ensemble = Ensemble(
        orbits,
        sections._replace(lap=steps * COPIES / np.maximum(present(cloud).sum(axis=(1, 2)), 1)),
        _unwrapped(flow, states[:, -1].reshape(*shape, n), samples),
        end.t.reshape(shape),
        cloud,
        _unwrapped(flow, samples, samples),
        np.stack([low.min(axis=1), high.max(axis=1)], axis=1),
        end.elapsed.reshape(shape).sum(axis=1) / np.maximum(present(cloud).sum(axis=(1, 2)), 1),
    )
    return ensemble.take(~left.reshape(shape).any(axis=1))
