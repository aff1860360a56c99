"""Recognising an attractor again at a nearby parameter point.

A *step* is a pair of points. For each step, the attractors at one end are compared with those at the other.

1. Two attractors can be one if the same populations survive on both, and their kinds are tracked alike: both rest, say,
   or both move.
2. Their *distance* is the largest change in any state's least, mean or greatest value, relative to that state's size.
   It is scaled so that below 1 is near.
3. They *clearly* are one if they are near, and no other attractor of either point comes close to being as good a match.
4. If neither has a clear match, the pair is *doubtful*: only parameter values in between can tell.

This can fail where a row of like attractors shifts by a whole spacing between two points, or where one jumps by only a
few per cent.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers, StateMasks, States
from basinscope.analysis.attractors.kinds.catalogue import CONTINUA, IRREGULAR, TRACKED_AS
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.rows import concatenate, distinct, pairs, take
from basinscope.models.system import System

_NEAR = 0.1  # the change in a state, relative to its size, that still counts as a small step
_NEAR_IRREGULAR = 0.3  # the extents of chaos are noisy, and those of its periodic windows are smaller
_FLOOR = 0.05  # of the box's side: added to a state's size, so that small values need not agree relatively
_MARGIN = 3.0  # how many times further off every rival must be
_FULL_TURN = 2 * np.pi - 1e-3  # an angle that swings by more than this rotates
_PAIRS_AT_ONCE = 2**17  # of attractors, which bounds the memory

# Places along the second axis of `Features.extent`. The mean lies between them.
_LEAST = 0
_GREATEST = 2


class Features(NamedTuple):
    """The little of each attractor that is needed to recognise it, and to try it elsewhere.

    An unfinished store holds these fields by their names.
    """

    point: Integers
    kind: Integers
    survives: StateMasks
    face_only: Mask
    extent: Float[np.ndarray, "rows 3 n"]  # the least, mean and greatest states
    seed: States  # a start near it

    @staticmethod
    def of(table: Attractors, points: Integers, seeds: States) -> "Features":
        """A table's rows, with its point i renamed to `points[i]`."""
        return Features(
            point=points[table.point],
            kind=table.kind,
            survives=table.survives,
            face_only=table.face_only,
            extent=np.stack([table.min, table.mean, table.max], axis=1),
            seed=seeds,
        )


class Matches(NamedTuple):
    """Pairs of rows of `Features` that are clearly one attractor, and doubtful pairs."""

    step: Indices  # which pair of points
    a: Indices  # the row at the step's first point
    b: Indices  # the row at its second
    distance: Numbers  # below 1 is near
    clear: Mask


def match(system: System, features: Features, here: Integers, there: Integers) -> Matches:
    """Match the attractors at the two ends of each step. Step i leads from point `here[i]` to point `there[i]`."""
    # A `left` is an attractor at the first point of one step, and a `right` one at its second point.
    step_of_left, row_of_left = pairs(here, features.point)
    _, rows_at_point = np.unique(features.point, return_counts=True)
    if len(row_of_left) * rows_at_point.max(initial=1) > _PAIRS_AT_ONCE and len(here) > 1:
        return _match_by_halves(system, features, here, there)

    left, b = pairs(there[step_of_left], features.point)
    alike = _can_be_one(features, row_of_left[left], b)
    left = left[alike]
    b = b[alike]
    a = row_of_left[left]
    step = step_of_left[left]
    _, right = np.unique(step * len(features.point) + b, return_inverse=True)

    distance = _distance(system, features, a, b)
    clear = (distance < 1) & _unrivalled(left, distance) & _unrivalled(right, distance)
    doubtful = ~np.isin(left, left[clear]) & ~np.isin(right, right[clear])
    return take(Matches(step=step, a=a, b=b, distance=distance, clear=clear), clear | doubtful)


def _match_by_halves(system: System, features: Features, here: Integers, there: Integers) -> Matches:
    half = len(here) // 2
    first = match(system, features, here[:half], there[:half])
    second = match(system, features, here[half:], there[half:])
    return concatenate([first, second._replace(step=second.step + half)])


def _can_be_one(features: Features, a: Indices, b: Indices) -> Mask:
    _, traits = distinct(np.column_stack([TRACKED_AS[features.kind], features.face_only, features.survives]))
    return traits[a] == traits[b]


def _distance(system: System, features: Features, a: Indices, b: Indices) -> Numbers:
    size = _sizes(system, features)
    change = _gaps(system, features, a, b) / np.maximum(size[a], size[b])
    near = np.where(np.isin(features.kind, IRREGULAR), _NEAR_IRREGULAR, _NEAR)
    distance = change.max(axis=1) / np.maximum(near[a], near[b])
    # The extent of a continuum can rank its matches, but not rule one out. So its distance stays below 1.
    return np.where(np.isin(features.kind[a], CONTINUA), distance / (1 + distance), distance)


def _sizes(system: System, features: Features) -> States:
    """What a change in each state is measured against: its reach from zero, or from the box's low side if less."""
    from_zero = np.abs(features.extent).max(axis=1)
    from_side = np.abs(features.extent - system.low).max(axis=1)
    size = np.minimum(from_zero, from_side) + _FLOOR * system.width
    return np.where(system.angle, np.pi, size)


def _gaps(system: System, features: Features, a: Indices, b: Indices) -> States:
    """The largest change in each state's least, mean and greatest values."""
    extent = features.extent
    gap = np.abs(system.difference(extent[a], extent[b])).max(axis=1)
    if not system.angle.any():
        return gap
    # An angle that rotates has no place on the circle, so only the swings are compared.
    swing = extent[:, _GREATEST] - extent[:, _LEAST]
    rotates = system.angle & (swing > _FULL_TURN)
    return np.where(rotates[a] | rotates[b], np.abs(swing[a] - swing[b]), gap)


def _unrivalled(group: Integers, distance: Numbers) -> Mask:
    """Whether each entry is the nearest of its group by a margin."""
    best = np.full(group.max(initial=-1) + 1, np.inf)
    np.minimum.at(best, group, distance)
    close = distance <= _MARGIN * best[group]
    close_in_group = np.bincount(group[close], minlength=len(best))
    return close & (close_in_group[group] == 1)
