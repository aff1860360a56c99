"""The mean, the extremes and the crossings of quantities along a recorded orbit.

1. Each of the solver's steps is a panel with five samples, on which Simpson's rule is taken twice: over the whole, and
   over each half. A panel where the two differ is halved. So a jump or a kink of a quantity is found and closed in on.
2. The mean is Boole's rule over the panels.
3. Each extreme is closed in on from the best of all samples.
4. Crossings are counted between samples.

A spike of a quantity that lies between two samples, a quarter of a step apart, is missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Numbers

PerQuantity = Float[np.ndarray, " quantities"]
Readings = Float[np.ndarray, "times quantities"]
Reader = Callable[[Numbers], Readings]

_NODES = np.linspace(0, 1, 5)
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_SIMPSONS_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 12
_ALLOWED = 1e-9  # for that difference, as a share of the quantity's size times the whole duration
_MOST_HALVINGS = 30
_MOST_PANELS = 2**14  # that are halved at once
_ZOOMS = 5
_ZOOM = np.linspace(0, 1, 17)  # each brings the samples around an extreme 8 times closer
_BATCHES = 16  # stretches of an irregular orbit, from whose means the standard error is taken
_NOISE = 1e-7  # of a quantity's size: a lesser excursion past a level may be the solver's


class Averages(NamedTuple):
    mean: PerQuantity
    mean_error: PerQuantity  # 0 on a cycle
    least: PerQuantity
    greatest: PerQuantity
    crossings: PerQuantity  # upward, in the whole duration. NaN without a level


class _Panels(NamedTuple):
    times: Float[np.ndarray, "panels 5"]
    values: Float[np.ndarray, "panels 5 quantities"]

    def integrals(self, weights: Numbers) -> Float[np.ndarray, "panels quantities"]:
        return np.ptp(self.times, axis=1)[:, None] * (weights @ self.values)


def averages(read: Reader, steps: Numbers, levels: PerQuantity, *, closed: bool) -> Averages:
    """`steps` are the times at which the solver's steps end. An orbit that is `closed` ends where it began."""
    panels = _panels(read, steps, halvings=_MOST_HALVINGS if closed else 0)
    times = np.append(panels.times[:, :-1], steps[-1])
    values = np.vstack([*panels.values[:, :-1], panels.values[-1, -1]])
    integrals = panels.integrals(_BOOLE)
    mean = integrals.sum(axis=0) / np.ptp(steps)
    return Averages(
        mean=mean,
        mean_error=0 * mean if closed else _standard_error(integrals, np.ptp(panels.times, axis=1)),
        least=-_greatest(lambda t: -read(t), times, -values, closed=closed),
        greatest=_greatest(read, times, values, closed=closed),
        crossings=np.array([_crossings(column, level, closed=closed) for column, level in zip(values.T, levels)]),
    )


def plain_averages(values: Readings, levels: PerQuantity, *, closed: bool) -> Averages:
    """Over the steps of a map."""
    mean = values.mean(axis=0)
    return Averages(
        mean=mean,
        mean_error=0 * mean if closed else _standard_error(values, np.ones(len(values))),
        least=values.min(axis=0),
        greatest=values.max(axis=0),
        crossings=np.array([_crossings(column, level, closed=closed) for column, level in zip(values.T, levels)]),
    )


def _panels(read: Reader, steps: Numbers, *, halvings: int) -> _Panels:
    """In the order of time."""

    def sampled(begin: Numbers, end: Numbers) -> _Panels:
        times = begin[:, None] + (end - begin)[:, None] * _NODES
        return _Panels(times=times, values=read(times.ravel()).reshape(*times.shape, -1))

    latest = sampled(steps[:-1], steps[1:])
    allowed = _ALLOWED * np.abs(latest.values).max(axis=(0, 1)) * np.ptp(steps)
    kept = []
    for _ in range(halvings):
        is_rough = (np.abs(latest.integrals(_SIMPSONS_DIFFERENCE)) > allowed).any(axis=1)
        if not 0 < is_rough.sum() <= _MOST_PANELS:
            break
        kept.append(_Panels(times=latest.times[~is_rough], values=latest.values[~is_rough]))
        begin, middle, end = latest.times[is_rough][:, ::2].T
        latest = sampled(np.r_[begin, middle], np.r_[middle, end])
    times, values = (np.concatenate(part) for part in zip(*kept, latest))
    order = np.argsort(times[:, 0], kind="stable")
    return _Panels(times=times[order], values=values[order])


def _standard_error(integrals: Float[np.ndarray, "panels quantities"], durations: Numbers) -> PerQuantity:
    batches = np.array_split(np.arange(len(durations)), min(_BATCHES, len(durations)))
    means = [integrals[rows].sum(axis=0) / durations[rows].sum() for rows in batches]
    return np.std(means, axis=0) / np.sqrt(max(len(means) - 1, 1))


def _greatest(read: Reader, times: Numbers, values: Readings, *, closed: bool) -> PerQuantity:
    own = np.arange(values.shape[1])
    duration = np.ptp(times)
    best = values.argmax(axis=0)
    # On a cycle, an extreme beside the first sample may lie before it.
    around = np.r_[times[-2] - duration, times, times[1] + duration] if closed else np.r_[times[0], times, times[-1]]
    low = around[best]
    high = around[best + 2]
    greatest = values.max(axis=0)
    for _ in range(_ZOOMS):
        grid = low[:, None] + (high - low)[:, None] * _ZOOM
        within = times[0] + (grid - times[0]) % duration if closed else grid
        closer = read(within.ravel()).reshape(*grid.shape, -1)[own, :, own]
        greatest = np.maximum(greatest, closer.max(axis=1))
        best = np.clip(closer.argmax(axis=1), 1, len(_ZOOM) - 2)
        low = grid[own, best - 1]
        high = grid[own, best + 1]
    return greatest


def _crossings(values: Numbers, level: float, *, closed: bool) -> float:
    if np.isnan(level) or np.isnan(values).any():
        return np.nan
    is_clear = np.abs(values - level) > _NOISE * np.abs(values).max()
    above = values[is_clear] > level
    rises = above & ~np.roll(above, 1)
    return float(rises[0 if closed else 1 :].sum())
