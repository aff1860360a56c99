"""Closing a nearly periodic path into a cycle, at fixed parameters. The cycle may be as unstable as it likes.

1. The path's steps suggest a mesh, and the gap between its ends is spread over the lap.
2. Collocation corrects that guess, with no parameter free. Under forcing, the clock keeps the period a whole number of
   forcing periods.
3. The mesh is adapted and then halved, so that the orbit is accurate between the points of the mesh too.

A path that is near no cycle gives none, or one that has shrunk to an equilibrium.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from basinscope.analysis.arrays import StateMask, States, Theta
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.periodic import mesh
from basinscope.analysis.periodic.correction import Corrector, Cycle
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.orbit import OUTLINE_POINTS, Orbit, evenly_among
from basinscope.analysis.periodic.shapes import Times
from basinscope.models.system import System

# A conserved total gives a multiplier 1, and leaves a direction open. This shift of each interval's growth keeps the
# errors of the mesh from driving Newton's method along it, and slows the method only beside a multiplier 1.
_SHIFT = -1e-6
_MOST_FIRST_INTERVALS = 500  # a stiff path has far more steps than its shape needs


class ClosedPath(NamedTuple):
    field: CycleField
    cycle: Cycle

    @property
    def period(self) -> float:
        return self.cycle.orbit.period

    @property
    def growth(self) -> float:
        """The logarithm of the largest multiplier among the states that are present, that of the flow included."""
        return float(self.cycle.spectrum.own.real.max(initial=0.0))

    def at(self, times: Times) -> States:
        """The states at times from where the path began. Angles are not wrapped."""
        orbit = self.cycle.orbit
        if self.field.forced:
            # The correction has moved the start a little, and with it the clock.
            clock_at_start = orbit.pieces[0, 0, -1]
            times = times - clock_at_start * orbit.period / orbit.turns[-1]
        return self.field.decode(orbit.at(times))

    def outline(self) -> States:
        """One period, as states that are close enough together to be joined by straight lines."""
        orbit = self.cycle.orbit
        return self.at(evenly_among(orbit.mesh, OUTLINE_POINTS * orbit.intervals))


def close(
    system: System, theta: Theta, *, times: Times, states: States, present: StateMask, forcing: float
) -> ClosedPath | None:
    """The cycle of the `present` states beside one lap of a path, or None.

    `times` run from 0, and `states` have their angles unwrapped. `forcing` is its period, or infinite without.
    """
    if not present.any():
        return None
    nothing = np.empty(0)
    family = Family(system=system, theta=theta, free=(), low=nothing, high=nothing)
    field = CycleField(family, forced=bool(np.isfinite(forcing)), present=present)
    guess = _guess(field, times, states, forcing)
    corrector = Corrector(field, shift=_SHIFT)
    cycle = corrector.adapt(corrector.correct(guess, normals=np.empty((0, len(guess.unknowns)))))
    if cycle is None:
        return None
    return ClosedPath(field=field, cycle=corrector.sharpen(cycle) or cycle)


def _guess(field: CycleField, times: Times, states: States, forcing: float) -> Orbit:
    u = field.encode(states)
    if field.forced:
        u[:, -1] = times / forcing
    gained = u[-1] - u[0]
    turns = np.round(gained) * field.angle
    u -= np.outer(times / times[-1], gained - turns)
    intervals = int(np.clip(len(times) // mesh.SOLVER_STEPS, mesh.FEWEST, _MOST_FIRST_INTERVALS))
    # Unlike a spline, this does not ring where the path jumps a little.
    path = PchipInterpolator(times, u)
    return Orbit.through(path, mesh=evenly_among(times, intervals), shares=np.empty(0), turns=turns)
