"""Averages over noisy paths and over time: of states, of quantities, of the basin and of extinction.

Each path is first averaged over its looks. Paths are independent, so the spread of those averages gives the error,
however slowly a single path forgets its past. Each has looks at times of its own, so that this holds under forcing too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from basinscope.analysis.arrays import Mask, Numbers, SampleNumbers, States, Thetas
from basinscope.analysis.categories import Code
from basinscope.analysis.noise.basins import DriftBasins
from basinscope.analysis.noise.densities import Densities, densities
from basinscope.analysis.noise.ensemble import PathEnsemble, Paths
from basinscope.analysis.noise.sampling import sampled
from basinscope.analysis.noise.stepping import Course
from basinscope.analysis.noise.steps import PathAverages, StepCheck, compared
from basinscope.analysis.rows import repeated
from basinscope.models.quantities import Quantities

LOST = (Code.DIVERGED, Code.UNRESOLVED, Code.FAILED)
_DRIFTING = 4.0  # standard errors between the two halves of the looks
_NEGLIGIBLE = 1e-6  # of an average

AtLooks = Float[np.ndarray, "points paths looks columns"]


class Occupation(NamedTuple):
    """For each point."""

    averages: PathAverages  # of the states, of their squared distances from the mean, and of any quantities
    extinct: Float[np.ndarray, "points populations+1"]  # the paths on which each dies out, and on which any does
    is_stationary: Mask


class Visits(NamedTuple):
    """For each point."""

    states: AtLooks
    diverged: Bool[np.ndarray, "points paths"]
    occupation: Occupation


class BasinShares(NamedTuple):
    """Of the time."""

    mean: Numbers  # for each attractor
    error: Numbers
    lost: Float[np.ndarray, "points codes"]


def look_times(begin: float, end: float, *, paths: int, looks: int, seed: int) -> SampleNumbers:
    """For each path, one at random in each of so many equal parts."""
    shares = np.arange(looks) + np.random.default_rng([seed, looks]).random((paths, looks))
    return begin + (end - begin) * shares / looks


@dataclass(frozen=True, kw_only=True)
class OccupancyStudy:
    ensemble: PathEnsemble  # that watches each population's extinction
    times: SampleNumbers  # (path, look)
    duration: float
    max_steps: int
    quantities: Quantities | None

    def run(
        self, thetas: Thetas, starts: States, steps: Numbers, count: Callable[[float], object]
    ) -> tuple[Visits, StepCheck]:
        """`count` is told how many more paths' worth of time is done."""
        shape = (len(thetas), len(self.times))
        done = 0.0

        def report(paths: Paths) -> None:
            nonlocal done
            now = paths.walk.t.sum() / self.duration
            count(now - done)
            done = now

        def extinctions(course: Course) -> np.ndarray:
            each = np.isfinite(course.arrival).reshape(*shape, course.arrival.shape[1])
            return np.dstack([each, each.any(axis=2)]).astype(float)

        paths = self.ensemble.begin(thetas, starts, steps, paths=len(self.times))
        times = np.pad(np.tile(self.times, (len(thetas), 1)), ((0, 0), (0, 1)), constant_values=self.duration)
        found = sampled(self.ensemble, paths, times, max_steps=self.max_steps, report=report)
        states, of_twins = (own.reshape(*shape, *own.shape[1:])[:, :, :-1] for own in (found.of_paths, found.of_twins))
        path_means = states.mean(axis=2)
        centre = compared(path_means, path_means).mean
        values = self._values(thetas, states, centre)
        averages = compared(values.mean(axis=2), self._values(thetas, of_twins, centre).mean(axis=2))

        walk = found.last.walk
        extinct = extinctions(walk.path)
        check = StepCheck(
            step=steps.copy(),
            excess=np.maximum(averages.excess, compared(extinct, extinctions(walk.twin)).excess),
            any_lost=walk.path.lost.reshape(shape).any(axis=1),
        )
        visits = Visits(
            states=states,
            diverged=self.ensemble.has_diverged(walk.path).reshape(shape),
            occupation=Occupation(
                averages=averages, extinct=extinct.sum(axis=1), is_stationary=_is_stationary(values, averages)
            ),
        )
        return visits, check

    def shares(self, visits: Visits, basins: DriftBasins) -> BasinShares:
        """This may add attractors to the `basins`."""
        points, paths, looks, n = visits.states.shape
        states = visits.states.reshape(-1, n)
        basin = basins.of(repeated(points, paths * looks), states, np.resize(self.times, len(states)))
        basin = basin.reshape(points, paths, looks)
        basin[visits.diverged[:, :, None] & np.isnan(visits.states).any(axis=3)] = Code.DIVERGED
        table = basins.attractors
        of_paths = [(basin[point] == slot).mean(axis=1) for point, slot in zip(table.point, table.slots())]
        by_attractor = np.reshape(of_paths, (len(table), paths))
        return BasinShares(
            mean=by_attractor.mean(axis=1),
            error=by_attractor.std(axis=1, ddof=1) / np.sqrt(paths),
            lost=np.column_stack([(basin == code).mean(axis=(1, 2)) for code in LOST]),
        )

    def densities(self, visits: Visits, plane: list[int]) -> Densities:
        states = self.ensemble.system.wrap(visits.states)
        return densities(states.reshape(len(states), -1, states.shape[3]), plane)

    def _values(self, thetas: Thetas, states: AtLooks, centre: States) -> AtLooks:
        """The states, their squared distances from the centre, and any quantities."""
        columns = [states, (states - centre[:, None, None]) ** 2]
        if self.quantities:
            rows = states.reshape(len(thetas), -1, states.shape[3])
            times = np.resize(self.times, rows.shape[1])
            found = np.array([self.quantities.at(times, own, theta) for own, theta in zip(rows, thetas)])
            columns.append(np.where(np.isnan(states[..., :1]), np.nan, found.reshape(*states.shape[:3], -1)))
        return np.concatenate(columns, axis=3)


def _is_stationary(values: AtLooks, averages: PathAverages) -> Mask:
    half = values.shape[2] // 2
    change = values[:, :, half:].mean(axis=2) - values[:, :, :half].mean(axis=2)
    trend = compared(change, change)
    return np.asarray(~(np.abs(trend.mean) > _DRIFTING * trend.error + _NEGLIGIBLE * np.abs(averages.mean)).any(axis=1))
