"""Traps: ellipsoids that lie inside one attractor's basin, so that an orbit can stop once it is in one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from basinscope.analysis.chart import TINY, Chart
from basinscope.analysis.field import rates_at
from basinscope.analysis.roots import linearise

_FORBIDDING = 1e120  # a weight that only an exact zero passes


class Trap(NamedTuple):
    """The set |shape (z - centre)| < 1, where z is the state where `linear` and the chart's coordinate elsewhere.

    With `patience` 0 it is tested against an orbit's present state. Otherwise it is a patch of a section, tested where
    the orbit crosses the plane through `centre` with this `normal` (or, under forcing, at whole periods), and
    `patience` is how long to wait for that before watching another attractor's plane.
    """

    patience: Any
    centre: Any
    linear: Any
    normal: Any
    shape: Any

    def pack(self) -> np.ndarray:
        """One row of numbers per trap."""
        rows, n = self.centre.shape
        return np.column_stack([self.patience, self.centre, self.linear, self.normal, self.shape.reshape(rows, n * n)])

    @staticmethod
    def unpack(row: Any, n: int) -> "Trap":
        centre, linear, normal = (row[..., 1 + i * n : 1 + (i + 1) * n] for i in range(3))
        return Trap(row[..., 0], centre, linear > 0, normal, row[..., 1 + 3 * n :].reshape(*row.shape[:-1], n, n))


def trap_width(n: int) -> int:
    return 1 + 3 * n + n * n


class Frame(NamedTuple):
    """Dimensionless coordinates around states on attractors: relative for living populations, else per box side."""

    chart: Chart
    state: np.ndarray  # (rows, n), with exact zeros where populations are extinct
    extinct: np.ndarray

    @property
    def logged(self) -> np.ndarray:
        return self.chart.logged & ~self.extinct

    @property
    def centre(self) -> np.ndarray:
        return self.chart.encode(self.state, self.logged)

    @property
    def unit(self) -> np.ndarray:
        """What one dimensionless unit is in a trap's coordinates."""
        system = self.chart.system
        relative = system.population & ~self.extinct & (self.state > 0)
        return np.where(self.logged | system.angle, 1.0, np.where(relative, self.state, system.width))

    def take(self, rows: Any) -> "Frame":
        return Frame(self.chart, self.state[rows], self.extinct[rows])

    def states(self, offsets: np.ndarray) -> np.ndarray:
        """The states at `offsets` (rows, samples, n), with negative populations mirrored."""
        y = self.chart.decode(self.centre[:, None] + offsets * self.unit[:, None], self.logged[:, None])
        return np.where(self.chart.system.population, np.abs(y), y)

    def offsets(self, y: np.ndarray) -> np.ndarray:
        z = self.chart.encode(y, self.logged[:, None])
        return np.maximum(self.chart.system.difference(z, self.centre[:, None]), -1e100) / self.unit[:, None]

    def velocities(self, thetas: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The dimensionless rates at `offsets` (rows, samples, n)."""
        logged = self.logged[:, None]
        y = np.maximum(self.states(offsets), np.where(logged, TINY, -np.inf))
        return rates_at(self.chart.system, thetas, y) / np.where(logged, y, self.unit[:, None])

    def linearised(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The dimensionless rates and their Jacobian at the centre."""
        y = np.where(self.logged, np.maximum(self.state, TINY), self.state)
        unit = np.where(self.logged, y, self.unit)
        rates, jacobian = linearise(self.chart.system, thetas, y)
        rates = rates / unit
        return rates, jacobian * unit[:, None, :] / unit[:, :, None] - diagonal(np.where(self.logged, rates, 0.0))

    def heading(self, thetas: np.ndarray, pace: np.ndarray) -> np.ndarray:
        """The unit vector along the flow. Modes far faster than `pace`, which only amplify noise, are filtered out."""
        rates, jacobian = self.linearised(thetas)
        jacobian = without(np.nan_to_num(jacobian, posinf=0, neginf=0), self.extinct)
        filtered = apply(inverse(np.eye(rates.shape[1]) - 0.1 * pace[:, None, None] * jacobian), rates[:, None])[:, 0]
        return unit_vectors(np.where(self.extinct, 0.0, np.nan_to_num(filtered)))

    def shell(self, shape: np.ndarray, offsets: np.ndarray, absent: np.ndarray) -> np.ndarray:
        """`offsets` made feasible and scaled to the surface of each ellipsoid; zero where nothing of one is left."""
        offsets = np.where(self.extinct[:, None], np.abs(offsets), offsets) * ~absent[:, None]
        size = length(apply(shape, offsets))[..., None]
        return offsets / np.where(size > 1e-6, size, np.inf)

    def room(self, shape: np.ndarray) -> np.ndarray:
        """The largest radius at which an ellipsoid keeps clear of zero in the living populations that are linear."""
        relative = self.chart.system.population & ~self.chart.logged & ~self.extinct
        return 0.9 / np.maximum((length(inverse(shape)) * relative).max(axis=1), 1e-9)

    def trap(self, shape: np.ndarray, patience: Any = 0.0, normal: Any = 0.0, absent: Any = False) -> np.ndarray:
        """Packed traps from dimensionless shapes and normals. They take only orbits that lack the `absent` states."""
        unit = self.unit
        forbidden = diagonal(np.broadcast_to(absent, unit.shape) * _FORBIDDING)
        patience = np.broadcast_to(patience, len(unit))
        return Trap(patience, self.centre, self.extinct, normal / unit, shape / unit[:, None, :] + forbidden).pack()


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each row's matrix (rows, n, n) times its vectors (rows, samples, n)."""
    return vectors @ matrices.swapaxes(1, 2)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(length(vectors), 1e-300)[..., None]


def diagonal(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, :, None] * np.eye(vectors.shape[1])[None]


def inverse(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices)


def combined(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The shapes whose squared distance is the sum of those of `a` and `b`."""
    return np.asarray(np.linalg.qr(np.concatenate([a, b], axis=1), mode="r"))


def without(matrices: np.ndarray, states: np.ndarray, fill: Any = 0.0) -> np.ndarray:
    """The matrices with the rows and columns of `states` cut out, and `fill` left on their diagonal."""
    filler = np.eye(matrices.shape[-1]) * np.asarray(fill)[..., None, None]
    return np.where(states[:, :, None] | states[:, None, :], filler, matrices)


def invaders(matrices: np.ndarray, extinct: np.ndarray, grows: Any) -> np.ndarray:
    """The extinct states that feed a mode whose eigenvalue `grows`: while they are absent, nothing can invade."""
    values, left = np.linalg.eig(without(matrices, ~extinct).swapaxes(1, 2))
    return ((np.abs(left) > 1e-9) & grows(values)[:, None, :]).any(axis=2) & extinct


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
    skewed = sizes[:, -1] < 1e-3 * sizes[:, 0]
    shape = np.linalg.inv(np.where(skewed[:, None, None], np.eye(maps.shape[1]), basis))
    if skewed.any():
        power, form = maps[skewed], shape[skewed]
        for _ in range(50):  # Smith's doubling, on a square root of the form so that it stays definite
            form = combined(form, form @ power)
            power = power @ power
            if np.abs(power).max() < 1e-3:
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
