"""How tangled the basins on a grid of starts are: basin entropy and the uncertainty exponent.

Both come from counts that add up over the tiles of a map, so no map is ever held whole. The arrays of labels here have
any leading axes (parameter points), then the grid's axes. Divergence counts as an outcome; a start that is unresolved,
failed or not computed takes no part, so it never passes for a boundary.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import entr

from basinscope.analysis.categories import Code

DISTANCES = (1, 2, 4, 8, 16)  # in cells
_SPAN = 8  # an axis must be this many times longer than a distance, or the map's edges would bend the fit
_FEWEST_DISTANCES = 3


def _decided(labels: np.ndarray) -> np.ndarray:
    return (labels >= 0) | (labels == Code.DIVERGED)


def corner(labels: np.ndarray, extent: Sequence[int]) -> np.ndarray:
    """The first `extent` cells along each of the grid's axes."""
    return labels[tuple(map(slice, (*labels.shape[: -len(extent)], *extent)))]


def box_counts(labels: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """Cut the grid into boxes of `sides` cells. The last axis holds: summed entropy, boxes, boxes on a boundary.

    Cells left over at the far edges, and boxes that hold an undecided start, are left out.
    """
    lead = labels.shape[: labels.ndim - len(sides)]
    boxes = [length // side for length, side in zip(labels.shape[len(lead) :], sides)]
    whole = corner(labels, [count * side for count, side in zip(boxes, sides)])
    split = whole.reshape(math.prod(lead), *(n for pair in zip(boxes, sides) for n in pair))
    cells = split.transpose(0, *range(1, split.ndim, 2), *range(2, split.ndim, 2))
    cells = cells.reshape(*lead, math.prod(boxes), math.prod(sides))
    usable = _decided(cells).all(-1)
    entropy = np.zeros(usable.shape)
    for label in np.unique(cells):
        entropy += entr((cells == label).mean(-1))
    entropy *= usable
    return np.stack([entropy.sum(-1), usable.sum(-1), (entropy > 0).sum(-1)], -1)


def entropies(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean entropy of all boxes, and of those on a boundary, in nats; NaN where there is no such box.

    These are the basin entropy and the boundary basin entropy of Daza and others (2016).

    Example:
        >>> halves = np.array([0, 0, 0, 1, 1, 1])
        >>> [round(float(s / np.log(2)), 3) for s in entropies(box_counts(halves, [2]))]
        [0.333, 1.0]
    """
    with np.errstate(invalid="ignore"):
        return counts[..., 0] / counts[..., 1], counts[..., 0] / counts[..., 2]


def pair_distances(grid: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The grid's axes that are long enough to measure the uncertainty exponent along, and the distances to use."""
    axes = tuple(axis for axis, length in enumerate(grid) if length >= _SPAN * DISTANCES[_FEWEST_DISTANCES - 1])
    shortest = min((grid[axis] for axis in axes), default=0)
    return axes, tuple(d for d in DISTANCES if d * _SPAN <= shortest)


def pair_counts(labels: np.ndarray, own: Sequence[int], axes: Sequence[int], distances: Sequence[int]) -> np.ndarray:
    """Compare starts a distance apart along each of `axes`. The last two axes hold, by distance: unlike pairs, pairs.

    A pair counts if its first start lies in the leading `own` cells of the tile. The rest is overlap with the next.
    """
    grid = tuple(range(-len(own), 0))
    counts = np.zeros((*labels.shape[: -len(own)], len(distances), 2))
    for axis in axes:
        for i, distance in enumerate(distances):
            second = corner(np.split(labels, [distance], grid[axis])[1], own)
            first = corner(labels, second.shape[-len(own) :])
            usable = _decided(first) & _decided(second)
            counts[..., i, 0] += (usable & (first != second)).sum(grid)
            counts[..., i, 1] += usable.sum(grid)
    return counts


def uncertainty_exponent(counts: np.ndarray, distances: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The slope of log(share of unlike pairs) on log(distance), and its standard error; NaN without a boundary.

    It is 1 for a smooth boundary and 0 for riddled basins (Grebogi, McDonald, Ott and Yorke, 1983). It describes the
    scales that the grid resolves: a smooth boundary that winds more tightly than the cells reads as fractal.
    """
    if len(distances) < _FEWEST_DISTANCES:
        return np.full(counts.shape[:-2], np.nan), np.full(counts.shape[:-2], np.nan)
    x = np.log(distances) - np.log(distances).mean()
    with np.errstate(invalid="ignore", divide="ignore"):
        y = np.log(counts[..., 0] / counts[..., 1])
        y = y - y.mean(-1, keepdims=True)
    slope = y @ x / (x @ x)
    residual = y - slope[..., None] * x
    return slope, np.sqrt((residual**2).sum(-1) / (len(x) - 2) / (x @ x))
