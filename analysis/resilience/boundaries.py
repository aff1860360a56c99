"""How tangled the basins on a grid of starts are: basin entropy and the uncertainty exponent.

The basin entropy (Daza and others, 2016) cuts the grid into boxes, and averages the entropy of the labels in a box. The
boundary basin entropy averages it over only the boxes that hold more than one label.

The uncertainty exponent (Grebogi, McDonald, Ott and Yorke, 1983) takes the share of the pairs of starts, a distance
apart, that end differently. It is the slope of that share on the distance, both in logarithms: 1 for a smooth boundary,
and 0 for riddled basins. It describes the scales that the grid resolves: a smooth boundary that winds more tightly than
the cells reads as fractal.

Both come from counts that add up over the tiles of a map, so no map is ever held whole. The arrays of labels here have
any leading axes (parameter points), then the grid's axes. Divergence counts as an outcome; a start that is unresolved,
failed or not computed takes no part, so it never passes for a boundary.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import entr

from basinscope.analysis.arrays import Floats
from basinscope.analysis.categories import has_fate

DISTANCES = (1, 2, 4, 8, 16)  # in cells
_SPAN = 8  # an axis must be this many times longer than a distance, or the map's edges would bend the fit
_FEWEST_DISTANCES = 3  # a line through fewer has no standard error

LabelGrids = Int[np.ndarray, "..."]

# Counts are plain arrays, so that those of two tiles can be added. These are the places along their last axis.
BoxCounts = Float[np.ndarray, "*points 3"]
_SUMMED_ENTROPY = 0
_BOXES = 1
_BOUNDARY_BOXES = 2

PairCounts = Float[np.ndarray, "*points distances 2"]
_UNLIKE_PAIRS = 0
_PAIRS = 1


class Entropies(NamedTuple):
    """Mean entropies in nats; NaN where there is no such box."""

    basin: Floats  # of all boxes
    boundary: Floats  # of those on a boundary


class Pairing(NamedTuple):
    """Which starts are compared for the uncertainty exponent."""

    axes: tuple[int, ...]  # of the grid
    distances: tuple[int, ...]


class FittedSlope(NamedTuple):
    slope: Floats
    standard_error: Floats


def corner(labels: LabelGrids, extent: Sequence[int]) -> LabelGrids:
    """The first `extent` cells along each of the grid's axes."""
    every_point = [slice(None)] * (labels.ndim - len(extent))
    first_cells = [slice(length) for length in extent]
    return labels[(*every_point, *first_cells)]


def box_counts(labels: LabelGrids, sides: Sequence[int]) -> BoxCounts:
    """Cut the grid into boxes of `sides` cells, and count them and their entropy.

    Cells left over at the far edges, and boxes that hold an undecided start, are left out.
    """
    cells = _by_box(labels, sides)
    usable = has_fate(cells).all(axis=-1)
    entropy = np.zeros(usable.shape)
    for label in np.unique(cells):
        share = (cells == label).mean(axis=-1)
        entropy += entr(share)
    entropy *= usable

    counts = np.empty((*usable.shape[:-1], 3))
    counts[..., _SUMMED_ENTROPY] = entropy.sum(axis=-1)
    counts[..., _BOXES] = usable.sum(axis=-1)
    counts[..., _BOUNDARY_BOXES] = (entropy > 0).sum(axis=-1)
    return counts


def entropies(counts: BoxCounts) -> Entropies:
    """The basin entropy and the boundary basin entropy.

    Example:
        >>> halves = np.array([0, 0, 0, 1, 1, 1])
        >>> [round(float(s / np.log(2)), 3) for s in entropies(box_counts(halves, [2]))]
        [0.333, 1.0]
    """
    summed = counts[..., _SUMMED_ENTROPY]
    with np.errstate(invalid="ignore"):
        return Entropies(basin=summed / counts[..., _BOXES], boundary=summed / counts[..., _BOUNDARY_BOXES])


def pair_distances(grid: Sequence[int]) -> Pairing:
    """The grid's axes that are long enough to measure the uncertainty exponent along, and the distances to use."""
    long_enough = _SPAN * DISTANCES[_FEWEST_DISTANCES - 1]
    axes = tuple(axis for axis, length in enumerate(grid) if length >= long_enough)
    shortest = min((grid[axis] for axis in axes), default=0)
    return Pairing(axes=axes, distances=tuple(distance for distance in DISTANCES if distance * _SPAN <= shortest))


def pair_counts(labels: LabelGrids, own: Sequence[int], axes: Sequence[int], distances: Sequence[int]) -> PairCounts:
    """Count the pairs of starts that lie each distance apart along one of `axes`, and those that end differently.

    A pair counts if its first start lies in the leading `own` cells of the tile. The rest is overlap with the next.
    """
    point_axes = labels.ndim - len(own)
    grid_axes = tuple(range(point_axes, labels.ndim))
    counts = np.zeros((*labels.shape[:point_axes], len(distances), 2))
    for axis in axes:
        for place, distance in enumerate(distances):
            _, further_on = np.split(labels, [distance], axis=grid_axes[axis])
            second = corner(further_on, own)
            first = corner(labels, second.shape[point_axes:])
            usable = has_fate(first) & has_fate(second)
            counts[..., place, _UNLIKE_PAIRS] += (usable & (first != second)).sum(axis=grid_axes)
            counts[..., place, _PAIRS] += usable.sum(axis=grid_axes)
    return counts


def uncertainty_exponent(counts: PairCounts, distances: Sequence[int]) -> FittedSlope:
    """The least-squares slope of log(share of unlike pairs) on log(distance); NaN without a boundary."""
    if len(distances) < _FEWEST_DISTANCES:
        points = counts.shape[:-2]
        return FittedSlope(slope=np.full(points, np.nan), standard_error=np.full(points, np.nan))
    x = np.log(distances) - np.log(distances).mean()
    with np.errstate(invalid="ignore", divide="ignore"):
        y = np.log(counts[..., _UNLIKE_PAIRS] / counts[..., _PAIRS])
        y = y - y.mean(axis=-1, keepdims=True)
    spread = x @ x
    slope = y @ x / spread
    residual = y - slope[..., None] * x
    variance = (residual**2).sum(axis=-1) / (len(x) - 2)
    return FittedSlope(slope=slope, standard_error=np.sqrt(variance / spread))


def _by_box(labels: LabelGrids, sides: Sequence[int]) -> Int[np.ndarray, "*points boxes cells"]:
    """The labels in each whole box."""
    point_axes = labels.ndim - len(sides)
    points = labels.shape[:point_axes]
    boxes = [length // side for length, side in zip(labels.shape[point_axes:], sides)]
    whole = corner(labels, [count * side for count, side in zip(boxes, sides)])

    # Each of the grid's axes becomes two: which box, and which cell of it.
    shape = [math.prod(points)]
    for count, side in zip(boxes, sides):
        shape += [count, side]
    box_axes = range(1, len(shape), 2)
    cell_axes = range(2, len(shape), 2)
    grouped = whole.reshape(shape).transpose(0, *box_axes, *cell_axes)
    return grouped.reshape(*points, math.prod(boxes), math.prod(sides))
