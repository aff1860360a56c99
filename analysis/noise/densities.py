"""Histograms of the states that noisy paths were seen at."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Numbers, Samples

BINS = 64
_TAIL = 1e-4  # the share of the states on either side that the bins need not cover
_NARROWEST = 1e-9  # of a state's size, or of 1


class Densities(NamedTuple):
    """For each point. Each integrates to the share of all states that its bins hold."""

    level: Float[np.ndarray, "points n bins"]  # the middle of each bin
    single: Float[np.ndarray, "points n bins"]
    joint: Float[np.ndarray, "points rows columns"]  # of two states, over the same bins; empty without them

    @staticmethod
    def size(n: int) -> int:
        """How many numbers one point has."""
        return BINS * (2 * n + BINS * (n > 1))


def densities(states: Samples, plane: list[int]) -> Densities:
    """Each point gets bins of its own, over the range that its states cover. Those that are NaN count as elsewhere."""
    points, count, n = states.shape
    side = BINS if plane else 0
    found = Densities(
        level=np.empty((points, n, BINS)), single=np.empty((points, n, BINS)), joint=np.empty((points, side, side))
    )
    for point, own in enumerate(states):
        own = own[np.isfinite(own).all(axis=1)]
        edges = np.array([_edges(column) for column in own.T])
        widths = edges[:, 1] - edges[:, 0]
        found.level[point] = edges[:, :-1] + widths[:, None] / 2
        found.single[point] = [np.histogram(*pair)[0] for pair in zip(own.T, edges)] / (count * widths[:, None])
        if plane:
            found.joint[point] = np.histogramdd(own[:, plane], list(edges[plane]))[0] / (count * widths[plane].prod())
    return found


def _edges(values: Numbers) -> Numbers:
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL]) if len(values) else (0.0, 1.0)
    return np.linspace(low, max(high, low + _NARROWEST * max(abs(low), 1)), BINS + 1)
