"""Passage times: each path is run until it arrives, and their mean is estimated with those that did not.

If all arrive, the interval is Student's for the logarithm of the mean, since passage times are skewed. If some have
not by the horizon, the mean of the times so far is a lower bound, and nothing bounds it from above. The estimate then
takes the rest to go on arriving at the rate of the horizon's second half, as paths do that escape from an attractor.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from basinscope.analysis.arrays import Indices, Mask, Numbers, States, Thetas
from basinscope.analysis.categories import Code
from basinscope.analysis.integration.legs import STRIDE
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.noise.ensemble import PathEnsemble
from basinscope.analysis.noise.stepping import Course
from basinscope.analysis.noise.steps import StepCheck, compared
from basinscope.analysis.rows import put, take

_FEWEST_STRIDES = 8  # in a call
_MOST_STRIDES = 256
_OVERRUN = 1 / 8  # of its age: how far a path may run on after it has arrived
_FOR_A_RATE = 8  # arrivals


class PathStatus(IntEnum):
    ARRIVED = 0
    NOT_ARRIVED = 1
    DIVERGED = 2
    FAILED = 3  # its rates were not finite, or its start is in no basin


class Arrivals(NamedTuple):
    """For each path, or each twin."""

    time: Float[np.ndarray, "*points paths"]  # infinite unless it arrived
    status: Int[np.ndarray, "*points paths"]
    destination: Int[np.ndarray, "*points paths"]  # where one is asked for: a slot, or a `Code`

    @staticmethod
    def none(count: int, destination: int = 0) -> "Arrivals":
        return Arrivals(
            time=np.full(count, np.inf),
            status=np.full(count, PathStatus.NOT_ARRIVED, np.int8),
            destination=np.full(count, destination, np.int32),
        )


class Passages(NamedTuple):
    """For each point."""

    arrivals: Arrivals
    horizon: Numbers
    mean: Numbers
    low: Numbers
    high: Numbers
    step_error: Numbers


class Allowance(NamedTuple):
    paths: int  # at each point
    horizon: float
    max_steps: int

    def horizons(self, steps: Numbers) -> Numbers:
        return np.minimum(self.horizon, self.max_steps * steps)


def until_it_holds(
    ensemble: PathEnsemble,
    thetas: Thetas,
    starts: States,
    steps: Numbers,
    allowance: Allowance,
    count: Callable[[int], object],
) -> tuple[Passages, StepCheck]:
    """To the one level that the ensemble watches. `count` is told how many more paths are done."""
    paths = ensemble.begin(thetas, starts, steps, paths=allowance.paths)
    horizons = allowance.horizons(steps)
    horizon = np.repeat(horizons, allowance.paths)
    of_paths = Arrivals.none(len(horizon))
    of_twins = Arrivals.none(len(horizon))
    rows: Indices = np.arange(len(horizon))
    while len(rows):  # each turn brings all nearer to their horizons
        strides = np.clip(_OVERRUN * paths.strides.max(), _FEWEST_STRIDES, _MOST_STRIDES) // 1
        to_the_horizon = np.ceil((horizon[rows] - paths.walk.t) / (STRIDE * paths.step))
        paths = ensemble.advanced(paths, np.minimum(strides, to_the_horizon))
        walk = paths.walk
        is_done = (_is_over(walk.path) & _is_over(walk.twin)) | (walk.t >= horizon[rows])
        done = rows[is_done]
        put(of_paths, done, _arrivals(ensemble, take(walk.path, is_done), horizon[done]))
        put(of_twins, done, _arrivals(ensemble, take(walk.twin, is_done), horizon[done]))
        paths = take(paths, ~is_done)
        rows = rows[~is_done]
        count(len(done))
    return estimated(of_paths, of_twins, steps=steps, horizons=horizons)


def _is_over(course: Course) -> Mask:
    return np.isfinite(course.arrival[:, 0]) | (course.lost > 0)


def _arrivals(ensemble: PathEnsemble, course: Course, horizon: Numbers) -> Arrivals:
    arrived = course.arrival[:, 0] <= horizon
    is_lost = (course.lost > 0) & np.isinf(course.arrival[:, 0])
    status = np.select(
        [arrived, is_lost & ensemble.has_diverged(course), is_lost],
        [PathStatus.ARRIVED, PathStatus.DIVERGED, PathStatus.FAILED],
        PathStatus.NOT_ARRIVED,
    )
    return Arrivals(time=np.where(arrived, course.arrival[:, 0], np.inf), status=status, destination=0 * status)


def estimated(
    of_paths: Arrivals, of_twins: Arrivals, *, steps: Numbers, horizons: Numbers
) -> tuple[Passages, StepCheck]:
    """From arrivals that are listed point by point."""
    of_paths, of_twins = (
        Arrivals._make(column.reshape(len(steps), -1) for column in own) for own in (of_paths, of_twins)
    )
    horizon = horizons[:, None]
    so_far = np.minimum(of_paths.time, horizon)
    averages = compared(so_far, np.minimum(of_twins.time, horizon))
    factor = np.exp(stdtrit(so_far.shape[1] - 1, 0.975) * averages.error / (averages.mean + NONZERO))

    waiting = (of_paths.status == PathStatus.NOT_ARRIVED).mean(axis=1)
    is_lost = np.isin(of_paths.status, [PathStatus.DIVERGED, PathStatus.FAILED]).any(axis=1)
    late = (np.isfinite(of_paths.time) & (of_paths.time > horizon / 2)).sum(axis=1)
    further = np.maximum(so_far - horizon / 2, 0).sum(axis=1) / np.where(late >= _FOR_A_RATE, late, np.nan)
    mean = averages.mean + np.where(waiting > 0, waiting * further, 0.0)

    has_failed = (of_paths.status == PathStatus.FAILED).any(axis=1)
    passages = Passages(
        arrivals=of_paths,
        horizon=horizons.copy(),
        mean=np.where(is_lost, np.nan, mean),
        low=np.where(has_failed, np.nan, averages.mean / factor),
        high=np.where(is_lost | (waiting > 0), np.inf, averages.mean * factor),
        step_error=averages.step_error,
    )
    any_lost = np.asarray(is_lost | (of_paths.destination == Code.DIVERGED).any(axis=1))
    return passages, StepCheck(step=steps.copy(), excess=averages.excess, any_lost=any_lost)
