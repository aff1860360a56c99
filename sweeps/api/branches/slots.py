"""Places for the equilibria of a parameter grid, such that one equilibrium keeps its place from point to point."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from basinscope.models.parameters import ParameterGrid
from basinscope.models.system import System


def assign_slots(
    system: System, grid: ParameterGrid, point: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each root's slot, and which populations are absent in each slot. A face has as many slots as it ever needs."""
    faces, face = np.unique(system.population & (states == 0), axis=0, return_inverse=True)
    slot, absent = np.zeros(len(point), int), np.zeros((0, system.n), bool)
    for index in np.lexsort((*~faces.T, -faces.sum(axis=1))):
        rows = np.flatnonzero(face.ravel() == index)
        count = int(np.bincount(point[rows]).max())
        slot[rows] = len(absent) + (_follow(system, grid, point[rows], states[rows], count) if count > 1 else 0)
        absent = np.vstack([absent, np.tile(faces[index], (count, 1))])
    return slot, absent


def _follow(system: System, grid: ParameterGrid, point: np.ndarray, states: np.ndarray, count: int) -> np.ndarray:
    """Walk the grid, giving each root the slot that held the nearest state at the neighbours already visited."""
    order = np.arange(grid.size).reshape(grid.shape)
    if not grid.listed:
        order = np.asarray(order[np.ix_(*(np.argsort(axis) for axis in grid.swept.values()))])
    first = np.searchsorted(point, np.arange(grid.size + 1))
    held = np.full((*grid.shape, count, system.n), np.nan)
    slot = np.zeros(len(point), int)
    for at in np.ndindex(grid.shape):
        rows = slice(first[order[at]], first[order[at] + 1])
        if rows.start == rows.stop:
            continue
        before = [held[(*at[:axis], i - 1, *at[axis + 1 :])] for axis, i in enumerate(at) if i]
        here, there = states[rows, None, None], np.reshape(before, (1, -1, count, system.n))
        gap = np.abs(system.difference(here, there))
        distance = (gap / (gap + np.minimum(system.width, np.abs(here) + 0.1 * system.width))).mean(axis=3)
        # An empty slot costs more than any move, and a later one a little more than an earlier one.
        cost = np.nan_to_num(distance**2, nan=1.0).sum(axis=1)
        cost += 1e-12 * (np.arange(count)[None] - np.arange(len(cost))[:, None]) ** 2
        slot[rows] = linear_sum_assignment(cost)[1]
        held[at][slot[rows]] = states[rows]
    return slot if grid.shape else np.arange(len(point))
