"""Dimensionless coordinates around a state, in which distances and traps are measured."""

from typing import Any, NamedTuple

import numpy as np

from basinscope.analysis.integration.chart import TINY, Chart
from basinscope.analysis.integration.field import linearise, rates_at
from basinscope.analysis.integration.traps import Trap
from basinscope.analysis.linalg import apply, diagonal, inverse, length, unit_vectors, without

_FORBIDDING = 1e120  # a weight that only an exact zero passes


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
