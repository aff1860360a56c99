"""Frames: dimensionless coordinates around a state, in which distances and traps are measured.

One unit is a factor of e in a living population, a radian in an angle, and a side of the box in any other state. An
extinct population has no size of its own to compare with, so it is measured in box sides too.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Matrices, Numbers, Samples, StateMasks, States
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.traps import FORBIDDING, PackedTraps, Trap
from basinscope.analysis.linalg import apply, diagonal, inverse, length

_FURTHEST = 1e100  # the offset of an absent population from a living one: it can still be squared
_VANISHED = 1e-6  # the length below which a direction had nothing but absent populations in it
_TO_ZERO = 0.9  # of the way, as far as an ellipsoid may reach in a fed population


class Frame(NamedTuple):
    """A frame for each of some states."""

    chart: Chart
    state: States  # with exact zeros where populations are extinct
    extinct: StateMasks

    @staticmethod
    def at(chart: Chart, state: States) -> "Frame":
        """Frames in which the populations that are exactly zero are extinct."""
        return Frame(chart=chart, state=state, extinct=chart.system.population & (state == 0))

    @property
    def logged(self) -> StateMasks:
        return self.chart.logged & ~self.extinct

    @property
    def centre(self) -> States:
        """The states as a trap has them: in the chart's coordinates, but for extinct populations."""
        return self.chart.encode(self.state, self.logged)

    @property
    def unit(self) -> States:
        """What one unit is in the coordinates of `centre`."""
        system = self.chart.system
        living = system.population & ~self.extinct & (self.state > 0)
        return np.where(self.logged | system.angle, 1.0, np.where(living, self.state, system.width))

    def states(self, offsets: Samples) -> Samples:
        """The states at these offsets, with negative populations mirrored."""
        u = self.centre[:, None] + offsets * self.unit[:, None]
        y = self.chart.decode(u, self.logged[:, None])
        return np.where(self.chart.system.population, np.abs(y), y)

    def offsets(self, y: Samples) -> Samples:
        u = self.chart.encode(y, self.logged[:, None])
        gaps = self.chart.system.difference(u, self.centre[:, None])
        return np.maximum(gaps, -_FURTHEST) / self.unit[:, None]

    def shifted(self, offset: States) -> States:
        """`states`, for one offset in each frame."""
        return self.states(offset[:, None])[:, 0]

    def distance(self, y: States) -> Numbers:
        """How far one state lies from the centre of each frame."""
        return length(self.offsets(y[:, None])[:, 0])

    def on_surface(self, shape: Matrices, directions: Samples, absent: StateMasks) -> Samples:
        """The offsets at which `directions` meet each ellipsoid |shape x| = 1, once they have been made feasible.

        Extinct populations cannot fall, and `absent` ones cannot rise. A direction of which nothing is left gives zero.
        """
        feasible = np.where(self.extinct[:, None], np.abs(directions), directions) * ~absent[:, None]
        size = length(apply(shape, feasible))[..., None]
        return feasible / np.where(size > _VANISHED, size, np.inf)

    def largest_radius(self, shape: Matrices) -> Numbers:
        """The radius up to which each ellipsoid keeps clear of zero in the fed populations that are alive."""
        reach = length(inverse(shape)) * (self.chart.fed & ~self.extinct)
        return _TO_ZERO / np.maximum(reach.max(axis=1), 1e-9)

    def trap(
        self,
        shape: Matrices,
        *,
        patience: Numbers | float = 0.0,
        normal: States | float = 0.0,
        absent: StateMasks | bool = False,
    ) -> PackedTraps:
        """Traps from dimensionless shapes and normals. They take only orbits that lack the `absent` populations."""
        unit = self.unit
        forbidden = diagonal(np.broadcast_to(absent, unit.shape) * FORBIDDING)
        trap = Trap(
            patience=np.broadcast_to(patience, len(unit)),
            centre=self.centre,
            linear=self.extinct,
            normal=normal / unit,
            shape=shape / unit[:, None, :] + forbidden,
        )
        return trap.pack()
