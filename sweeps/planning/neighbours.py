"""Which parameter points lie next to each other."""

import itertools

import numpy as np

from basinscope.analysis.rows import pairs
from basinscope.models.parameters import ParameterGrid

_WINDOW, _OVERLAP = 4096, 256  # a long list is searched a window at a time, so that a block has few blocks beside it
_SUMS = 8


class Neighbours:
    """On a grid, the next value up or down along an axis, sorted or not. In a list, the nearest sets."""

    def __init__(self, grid: ParameterGrid) -> None:
        self.shape = grid.shape
        self.orders = [] if grid.listed else [np.argsort(axis) for axis in grid.swept.values()]
        self.ranks = [np.argsort(order) for order in self.orders]
        columns = [column for values in grid.swept.values() for column in _columns_of(values)]
        self.edges = _nearest(columns) if grid.listed else None

    def of(self, points: np.ndarray, diagonal: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of one of `points`, which ascend, and a neighbour. A diagonal step changes two axes at once."""
        if self.edges is not None:
            low, high = np.searchsorted(self.edges[0], [points[0], points[-1] + 1])
            here, there = self.edges[:, low:high]
            chosen = pairs(points, here)[1]
            return here[chosen], there[chosen]
        found = [np.zeros((2, 0), int)]
        axes = [axis for axis, length in enumerate(self.shape) if length > 1]
        for moved in [(axis,) for axis in axes] + list(itertools.combinations(axes, 2) if diagonal else ()):
            for steps in itertools.product((-1, 1), repeat=len(moved)):
                index, inside = list(np.unravel_index(points, self.shape)), np.ones(len(points), bool)
                for axis, step in zip(moved, steps):
                    rank = self.ranks[axis][index[axis]] + step
                    inside &= (rank >= 0) & (rank < self.shape[axis])
                    index[axis] = self.orders[axis].take(rank, mode="clip")
                found.append(np.array([points, np.ravel_multi_index(tuple(index), self.shape)])[:, inside])
        here, there = np.concatenate(found, axis=1)
        return here, there


def _columns_of(values: np.ndarray) -> list[np.ndarray]:
    """For whole arrays, a few generic sums of their entries stand for all. Arrays that are close have close sums."""
    if values.ndim == 1:
        return [values]
    flat = values.reshape(len(values), -1)
    if flat.shape[1] <= _SUMS:
        return list(flat.T)
    return list(np.random.default_rng(0).standard_normal((_SUMS, flat.shape[1])) @ flat.T)


def _nearest(columns: list[np.ndarray]) -> np.ndarray:
    """Both directions of each edge from a row to its nearest rows, sorted. Distance is in ranks, not values."""
    from scipy.spatial import KDTree  # slow to import, and a grid does without it

    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in columns])
    wanted = int(np.clip(2 * np.count_nonzero(ranks.max(axis=0)), 2, 8))
    places = ranks / np.maximum(ranks.max(axis=0), 1)
    edges = []
    for start in range(0, len(places), _WINDOW):
        rows = np.arange(max(start - _OVERLAP, 0), min(start + _WINDOW, len(places)))
        near = KDTree(places[rows]).query(places[rows], list(range(1, min(wanted + 1, len(rows)) + 1)))[1]
        edges.append(np.array([np.repeat(rows, near.shape[1]), rows[near.ravel()]]))
    found = np.concatenate(edges, axis=1)
    found = found[:, found[0] != found[1]]
    return np.unique(np.concatenate([found, found[::-1]], axis=1), axis=1)
