"""Where an orbit passes a corner of the field: the rates are continuous there, but their derivative jumps.

A corner within an interval costs collocation its order, and makes the multipliers jump as it passes a collocation
point. So the mesh has a point *pinned* to each, which `collocation` keeps there. To find them:

1. Take each step from one node to the next over which a level of `levels` changes sign.
2. Narrow it by cutting it into parts, a few times. If the rates still differ across it, it is a jump and no corner.
3. Leave out two corners of one level that are close together. The orbit all but grazes the level there, and the pins
   would have no place once it does. Of close corners of different levels, keep the first.

What is left out is resolved by short intervals, with fewer digits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from basinscope.analysis.arrays import Integers, Mask, Numbers
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.orbit import DEGREE, Metric, Orbit, node_times
from basinscope.analysis.rows import take

_PARTS = 16
_NARROWINGS = 3
_CONTINUOUS = 0.01  # of the rates' change in a step on either side: across a corner, they change by under 0.001 of it
_ROUNDING = 1e-9  # of the rates: a smaller change is none

# Distances along the orbit, in units.
_GRAZING = 0.02
_TOGETHER = 1e-3


class Corners(NamedTuple):
    time: Numbers  # ascending, within the lap
    level: Integers


NO_CORNERS = Corners(time=np.empty(0), level=np.empty(0, int))


class _Passages(NamedTuple):
    """Spans of time, in each of which one level changes sign."""

    start: Numbers
    stop: Numbers
    level: Integers
    was_above: Mask


def corners_of(field: CycleField, orbit: Orbit, metric: Metric) -> Corners:
    """The corners that the mesh should be pinned to."""
    if not field.has_levels:
        return NO_CORNERS
    times = np.append(0, node_times(orbit.mesh))
    above = field.levels_at(orbit.nodes.reshape(-1, field.n), orbit.shares).values > 0
    above_before = np.roll(above, 1, axis=0)
    step, level = np.nonzero(above != above_before)
    if not len(step):
        return NO_CORNERS

    wide = _Passages(start=times[step], stop=times[step + 1], level=level, was_above=above_before[step, level])
    narrow = wide
    for _ in range(_NARROWINGS):
        narrow = _narrowed(field, orbit, narrow)
    found = Corners(time=(narrow.start + narrow.stop) / 2, level=level)
    found = take(found, _is_continuous(field, orbit, wide=wide, narrow=narrow))
    found = take(found, np.argsort(found.time, kind="stable"))

    travelled = _travelled(orbit, metric)
    found = take(found, ~_grazing(np.interp(found.time, times, travelled), found.level, lap=travelled[-1]))
    places = np.interp(found.time, times, travelled)
    return take(found, np.diff(places, prepend=places[-1:] - travelled[-1]) > _TOGETHER)


def _narrowed(field: CycleField, orbit: Orbit, passages: _Passages) -> _Passages:
    """The first part of each passage in which its level changes sign."""
    rows = np.arange(len(passages.level))
    times = np.linspace(passages.start, passages.stop, _PARTS + 1, axis=1)
    points = orbit.at(times[:, 1:].ravel()).reshape(len(rows), _PARTS, field.n)
    above = field.levels_at(points, orbit.shares).values[rows, :, passages.level] > 0
    passed = above != passages.was_above[:, None]
    passed[:, -1] = True  # at a pinned point, rounding decides the sign
    part = passed.argmax(axis=1)
    return passages._replace(start=times[rows, part], stop=times[rows, part + 1])


def _is_continuous(field: CycleField, orbit: Orbit, *, wide: _Passages, narrow: _Passages) -> Mask:
    """Both sides count, since on a slow manifold the rates hardly change. The narrow span may end on the level."""
    step = wide.stop - wide.start
    margin = narrow.stop - narrow.start
    times = np.concatenate([narrow.start - step, narrow.start - margin, narrow.stop + margin, narrow.stop + step])
    rates = field.at(orbit.at(times), orbit.shares).rates.reshape(4, len(margin), field.n)
    before, across, after = np.abs(np.diff(rates, axis=0)).max(axis=2)
    return np.asarray(across <= _CONTINUOUS * (before + after) + _ROUNDING * np.abs(rates).max(axis=(0, 2)))


def _travelled(orbit: Orbit, metric: Metric) -> Numbers:
    """The distance along the orbit to its start, and to each node."""
    steps = np.diff(orbit.pieces, axis=1) / metric.unit[:, None]
    lengths = np.linalg.norm(steps, axis=2).reshape(orbit.intervals * DEGREE)
    return np.append(0, np.cumsum(lengths))


def _grazing(places: Numbers, level: Integers, lap: float) -> Bool[np.ndarray, " corners"]:
    apart = np.abs(places[:, None] - places)
    close = np.minimum(apart, lap - apart) < _GRAZING
    return np.asarray((close & (level[:, None] == level)).sum(axis=1) > 1)
