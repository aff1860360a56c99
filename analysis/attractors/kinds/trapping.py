"""What every kind needs to build a trap: its shape, points on its surface, and the search for its size."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from basinscope.analysis.linalg import combined, length, without

# On an ellipsoid's surface, the true flow is compared with the contraction of its linear part.
MARGIN = 0.3  # the share of that contraction which it must keep; less may hide a fold between two rungs
LINEAR = 0.25  # the share by which the two may differ, for the flow to be as good as linear
BETWEEN_SAMPLES = 0.8  # on the radius that passed, for the directions that were not tried
STEP_ERROR = 1e-2  # of an equilibrium's trap: with larger errors an orbit would hover outside it
_FEEDS = 1e-9  # a state's part in a unit left eigenvector; less is rounding
_SKEWED = 1e-3  # the ratio of axes below which an ellipsoid along the eigenvectors is too thin to take orbits
_DIED_OUT = 1e-3  # a power of the map that is smaller adds a millionth to the Lyapunov form


def invaders(matrices: np.ndarray, extinct: np.ndarray, grows: Any) -> np.ndarray:
    """The extinct states that feed a mode whose eigenvalue `grows`: while they are absent, nothing can invade."""
    values, left = np.linalg.eig(without(matrices, ~extinct).swapaxes(1, 2))
    return ((np.abs(left) > _FEEDS) & grows(values)[:, None, :]).any(axis=2) & extinct


@functools.cache
def directions(n: int, extra: int) -> np.ndarray:
    """Unit vectors: both ways along each axis, the diagonals between neighbouring axes, and `extra` random pairs."""
    axes = np.eye(n)
    half = np.concatenate([axes, axes[1:] + axes[:-1], axes[1:] - axes[:-1]])
    half = np.concatenate([half, np.random.default_rng(n).normal(size=(extra if n > 1 else 0, n))])
    return np.concatenate([half, -half]) / np.tile(length(half), 2)[:, None]


def contracting_shape(maps: np.ndarray) -> np.ndarray:
    """Shapes whose ellipsoids the stable linear `maps` send into themselves, with a longest half-axis of 1.

    Distances are measured along the eigenvectors, which treats slow and fast modes alike. Where those are nearly
    parallel, the discrete Lyapunov equation gives the shape instead.
    """
    values, vectors = np.linalg.eig(maps)
    basis = np.where(values.imag[:, None, :] < 0, vectors.imag, vectors.real)
    sizes = np.linalg.svd(basis, compute_uv=False)
    skewed = sizes[:, -1] < _SKEWED * sizes[:, 0]
    shape = np.linalg.inv(np.where(skewed[:, None, None], np.eye(maps.shape[1]), basis))
    if skewed.any():
        power, form = maps[skewed], shape[skewed]
        for _ in range(50):  # Smith's doubling, on a square root of the form so that it stays definite
            form = combined(form, form @ power)
            power = power @ power
            if np.abs(power).max() < _DIED_OUT:
                break
        shape[skewed] = form
    return shape / np.linalg.svd(shape, compute_uv=False)[:, -1, None, None]


def safe_radius(top: np.ndarray, rungs: np.ndarray, check: Callable[..., tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The largest of the radii top, top/2, ... such that it and all below it pass.

    `check(rows, radius)` says whether the flow contracts on that surface, and whether it is as good as linear there.
    The descent ends after two linear rungs in a row, or after `rungs`. An outer surface alone proves nothing: it may
    enclose a second attractor.
    """
    best, streak, rows = top.copy(), np.zeros(len(top), int), np.arange(len(top))
    for rung in range(int(rungs.max(initial=0))):
        radius = top[rows] * 0.5**rung
        passed, linear = check(rows, radius)
        best[rows[~passed]] = radius[~passed] / 2
        streak[rows] = np.where(passed & linear, streak[rows] + 1, 0)
        rows = rows[(streak[rows] < 2) & (rung + 1 < rungs[rows])]
        if not len(rows):
            break
    return best
