"""Passage to another basin.

A path that has only just crossed a boundary is as likely as not to fall back. So it has *settled* once it has stayed in
one other basin for that attractor's *dwell*: a few of its return times. Its passage time is the beginning of that stay.
Divergence counts as a basin.

Paths are looked at in equal intervals, `_LOOKS` of them in the shortest dwell. If the mean time proves to be fewer
looks than that, the point is run again with shorter intervals.

Labelling a state costs more than the steps between two looks. So at first only the last look of each block of `_LOOKS`
is labelled. Any stay that is long enough holds one of those, and the blocks on either side are then labelled in full.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers, SampleNumbers, Samples, States, Thetas
from basinscope.analysis.categories import Code, has_fate
from basinscope.analysis.integration.legs import STRIDE
from basinscope.analysis.noise.basins import DriftBasins
from basinscope.analysis.noise.ensemble import PathEnsemble, Paths, strides_over
from basinscope.analysis.noise.passage import Allowance, Arrivals, Passages, PathStatus, estimated
from basinscope.analysis.noise.steps import StepCheck
from basinscope.analysis.rows import put, repeated, take

RETURN_TIMES = 5  # in a dwell
_LOOKS = 8
_MOST_LOOKS = 64 * _LOOKS  # in a dwell, and between two calls of the engine
_LABELS = 2**14  # that a call of the engine is to have, since each has a cost of its own
_VALUES = 2**23  # of the states that are kept between two calls
_OVERRUN = 1 / 4  # of its age: how far a path may run on after it has settled
_JUST_FAILS = 1.01  # the check of the step, so that the point is run again

Looks = Int[np.ndarray, "courses looks"]  # a slot or a `Code` at each


class _Schedule(NamedTuple):
    """For each path."""

    point: Integers
    strides: Numbers  # between two looks
    horizon: Numbers


class _Stays(NamedTuple):
    """For each path, and after it its twin."""

    point: Integers
    horizon: Numbers
    basin: Integers  # at its last look
    looks: Integers  # in a row, there
    arrivals: Arrivals


class Settling:
    """The search for other basins at some parameter points."""

    def __init__(
        self, ensemble: PathEnsemble, basins: DriftBasins, thetas: Thetas, starts: States, dwell: float | None
    ) -> None:
        self._ensemble = ensemble
        self.basins = basins
        self._thetas = thetas
        self._starts = starts
        self._dwell = dwell
        self.home = basins.of(np.arange(len(thetas)), starts, np.zeros(len(thetas)))
        self._labelled_looks = np.zeros(len(thetas))
        self._unresolved_looks = np.zeros(len(thetas))
        self._asked_interval = np.full(len(thetas), np.inf)
        self._interval = np.full(len(thetas), np.nan)  # between two looks

    @property
    def can_leave(self) -> Mask:
        """Whether the drift offers anywhere else to go. A population that can reach zero may open a basin."""
        table = self.basins.attractors
        attractors = np.bincount(table.point[~table.face_only], minlength=len(self.home))
        return (self.home >= 0) & ((attractors > 1) | self.basins.any_diverge | self._ensemble.chart.fed.any())

    @property
    def unresolved(self) -> Numbers:
        """The share of the looks that were labelled."""
        return self._unresolved_looks / np.maximum(self._labelled_looks, 1)

    def dwells(self) -> Numbers:
        """For each attractor, as it is applied: in whole looks, and within their limits."""
        return self._looks_needed() * self._interval[self.basins.attractors.point]

    def run(
        self, points: Indices, steps: Numbers, allowance: Allowance, count: Callable[[int], object]
    ) -> tuple[Passages, StepCheck]:
        """`count` is told how many more paths are done."""
        dwells = self._shortest_dwells()[points]
        dwells = np.where(np.isfinite(dwells), dwells, _LOOKS * STRIDE * steps)
        intervals = np.clip(self._asked_interval[points], dwells / _MOST_LOOKS, dwells / _LOOKS)
        self._interval[points] = intervals
        strides = strides_over(intervals, steps)
        steps = intervals / (STRIDE * strides)
        horizons = np.where(self.can_leave[points], allowance.horizons(steps), 0.0)

        paths = self._ensemble.begin(self._thetas[points], self._starts[points], steps, paths=allowance.paths)
        own = repeated(len(points), allowance.paths)
        schedule = _Schedule(point=points[own], strides=strides[own], horizon=horizons[own])
        of_paths, of_twins = self._arrivals(paths, schedule, count)
        passages, check = estimated(of_paths, of_twins, steps=steps, horizons=horizons)

        so_far = np.minimum(passages.arrivals.time, horizons[:, None]).mean(axis=1)
        is_coarse = (so_far > 0) & (so_far < _LOOKS * intervals) & (intervals > dwells / _MOST_LOOKS)
        self._asked_interval[points[is_coarse]] = so_far[is_coarse] / (2 * _LOOKS)
        check.excess[is_coarse] = np.maximum(check.excess[is_coarse], _JUST_FAILS)
        return passages, check

    def _arrivals(self, paths: Paths, schedule: _Schedule, count: Callable[[int], object]) -> tuple[Arrivals, Arrivals]:
        """Of the paths, and of their twins. Together they are *courses*, each path followed by its twin."""
        point = np.repeat(schedule.point, 2)
        stays = _Stays(
            point=point,
            horizon=np.repeat(schedule.horizon, 2),
            basin=self.home[point],
            looks=np.zeros(len(point), int),
            arrivals=Arrivals.none(len(point), Code.UNRESOLVED),
        )
        stays.arrivals.status[self.home[point] < 0] = PathStatus.FAILED
        rows = np.flatnonzero(schedule.horizon > 0)
        paths = take(paths, rows)
        count(len(schedule.point) - len(rows))
        age = 0  # looks
        while len(rows):  # each turn brings all nearer to their horizons
            courses = np.ravel([2 * rows, 2 * rows + 1], order="F")
            now = take(stays, courses)
            length = self._batch_length(len(courses), age)
            paths, states = self._looked_at(paths, schedule.strides[rows], length)
            times = self._interval[now.point, None] * (age + 1 + np.arange(length))
            self._follow(now, self._labelled(paths, now, states, times), times)
            put(stays, courses, now)
            age += length

            goes_on = self._is_open(now, times[:, -1]).reshape(-1, 2).any(axis=1)
            count(int((~goes_on).sum()))
            paths = take(paths, goes_on)
            rows = rows[goes_on]
        return take(stays.arrivals, slice(0, None, 2)), take(stays.arrivals, slice(1, None, 2))

    def _is_open(self, stays: _Stays, time: Numbers) -> Mask:
        """A stay that began before the horizon is followed to its end."""
        is_away = (stays.basin != self.home[stays.point]) & has_fate(stays.basin)
        began = time - np.where(is_away, stays.looks, 0) * self._interval[stays.point]
        return (stays.arrivals.status == PathStatus.NOT_ARRIVED) & (began < stays.horizon)

    def _wanted_dwells(self) -> Numbers:
        """For each attractor. It is infinite for one that has no return time."""
        table = self.basins.attractors
        with np.errstate(divide="ignore"):
            return np.full(len(table), self._dwell) if self._dwell else RETURN_TIMES / np.abs(table.return_rate)

    def _shortest_dwells(self) -> Numbers:
        """For each point, among the attractors other than its home, if there are any."""
        table = self.basins.attractors
        is_home = table.slots() == self.home[table.point]
        shortest = np.full((2, len(self.home)), np.inf)
        np.fmin.at(shortest, (is_home.astype(int), table.point), self._wanted_dwells())
        elsewhere, at_home = shortest
        return np.where(np.isfinite(elsewhere), np.asarray(elsewhere), np.asarray(at_home))

    def _looks_needed(self) -> Integers:
        looks = self._wanted_dwells() / self._interval[self.basins.attractors.point]
        return np.rint(np.fmax(np.fmin(looks, _MOST_LOOKS), _LOOKS)).astype(int)

    def _batch_length(self, courses: int, age: int) -> int:
        wanted = min(_LOOKS * _LABELS / courses, max(_OVERRUN * age, 4 * _LOOKS))
        fitting = min(wanted, _VALUES / (courses * self._ensemble.system.n), _MOST_LOOKS)
        return max(int(fitting) // _LOOKS, 1) * _LOOKS

    def _looked_at(self, paths: Paths, strides: Numbers, length: int) -> tuple[Paths, Samples]:
        n = self._ensemble.system.n
        states = np.empty((len(strides), 2, length, n))
        for look in range(length):
            paths = self._ensemble.advanced(paths, strides)
            states[:, 0, look] = self._ensemble.states(paths.walk.path)
            states[:, 1, look] = self._ensemble.states(paths.walk.twin)
        return paths, states.reshape(-1, length, n)

    def _labelled(self, paths: Paths, stays: _Stays, states: Samples, times: SampleNumbers) -> Looks:
        """A look that need not be labelled counts as one at home."""
        point = stays.point
        home = self.home[point, None]
        looks = np.broadcast_to(home, times.shape).copy()
        diverged = [self._ensemble.has_diverged(course) for course in (paths.walk.path, paths.walk.twin)]
        has_diverged = np.ravel(diverged, order="F")[:, None] & np.isnan(states).any(axis=2)

        def label(chosen: Mask) -> None:
            row, look = np.nonzero(chosen & (stays.arrivals.status == PathStatus.NOT_ARRIVED)[:, None])
            found = self.basins.of(point[row], states[row, look], times[row, look])
            looks[row, look] = np.where(has_diverged[row, look], Code.DIVERGED, found)
            np.add.at(self._labelled_looks, point[row], 1)
            np.add.at(self._unresolved_looks, point[row], found == Code.UNRESOLVED)

        ends_a_block = np.arange(times.shape[1]) % _LOOKS == _LOOKS - 1
        label(np.broadcast_to(ends_a_block, times.shape))
        is_away = np.column_stack([stays.basin, looks[:, ends_a_block]]) != home
        label(np.repeat(is_away[:, :-1] | is_away[:, 1:], _LOOKS, axis=1) & ~ends_a_block)
        return looks

    def _follow(self, stays: _Stays, looks: Looks, times: SampleNumbers) -> None:
        """Bring the stays up to the last of these looks."""
        point = stays.point
        rows = self.basins.attractors.rows_of(point[:, None], looks)
        needed = np.full(looks.shape, _LOOKS)
        needed[rows >= 0] = self._looks_needed()[rows[rows >= 0]]
        arrivals = stays.arrivals
        for basin, enough, time in zip(looks.T, needed.T, times.T):
            stays.looks[:] = np.where(basin == stays.basin, stays.looks + 1, 1)
            stays.basin[:] = basin
            began = time - (stays.looks - 0.5) * self._interval[point]
            has_stayed = (
                (arrivals.status == PathStatus.NOT_ARRIVED) & (stays.looks >= enough) & (began <= stays.horizon)
            )
            settles = has_stayed & has_fate(basin) & (basin != self.home[point])
            arrivals.time[settles] = began[settles]
            arrivals.destination[settles] = basin[settles]
            arrivals.status[settles] = PathStatus.ARRIVED
            arrivals.status[has_stayed & (basin == Code.FAILED)] = PathStatus.FAILED
