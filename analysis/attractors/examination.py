"""Looking at orbits that no trap has taken, for the attractors that they approach.

Each kind's finder is shown the orbits in turn, and what it finds joins the register at once. An orbit that one finder
shows to be a member of a family is not shown to the next.

The finders of irregular attractors come last, since they cost far more. They see an orbit only if the costly checks
are due and it is mature. If an earlier finder *explained* it, by seeing something regular that it may be approaching,
it must be much older still.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Integers, Mask, States
from basinscope.analysis.attractors.kinds.interface import MATURE
from basinscope.analysis.attractors.register import Register
from basinscope.analysis.attractors.timetable import LONGEST_ROUND
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.integration.legs import LegEnd
from basinscope.analysis.integration.steppers import NEGLIGIBLE
from basinscope.analysis.rows import take

_DESPITE_EXPLANATION = 2**15  # the age from which an orbit is suspected of being irregular all the same

# A fading population, in box sides.
_SMALL = 1e-2  # above this it is not taken to be dying out
_HALVED = 0.5  # the most that it keeps of its peak from round to round, in the short early rounds
_SHRINKING = 0.98  # and once its age has reached the length of the longest
_GONE = 1e5 * NEGLIGIBLE  # this close to where it is no longer followed, it may have stopped shrinking


class Examination(NamedTuple):
    """For each orbit."""

    family: Integers  # the register's row of the family that it belongs to, or -1
    recurred: Mask  # it comes back without closing


def examine(dynamics: Dynamics, register: Register, orbits: FreeOrbits) -> Examination:
    """Add what the orbits approach to the register."""
    count = len(orbits.point)
    family = np.full(count, -1)
    explained = np.zeros(count, bool)
    recurred = np.zeros(count, bool)
    for kind in sorted(register.kinds, key=lambda kind: kind.irregular):
        eligible = family < 0
        if kind.irregular:
            old_enough = orbits.steps * dynamics.step_cost >= np.where(explained, _DESPITE_EXPLANATION, MATURE)
            eligible &= orbits.thorough & old_enough
        shown = np.flatnonzero(eligible)
        if kind.find is None or not len(shown):
            continue
        with dynamics.runner.oversight.while_checking(kind.words):
            found = kind.find(dynamics, take(orbits, shown), register)
            rows = register.add(found.attractors)
        members = register.is_family(found.attractors)
        family[shown[found.source[members]]] = rows[members]
        explained[shown[found.explained]] = True
        recurred[shown[found.recurred]] = True
    return Examination(family=family, recurred=recurred)


def free_orbits(
    dynamics: Dynamics, point: Integers, end: LegEnd, *, earlier_peak: States, age: int, thorough: Mask
) -> tuple[Mask, FreeOrbits]:
    """Which of the legs that end a round can be examined, and their orbits. `earlier_peak` is the round's before."""
    system = dynamics.system
    u = end.crossing if dynamics.strobed else end.position.u
    usable = np.isfinite(u).all(axis=1) & (end.elapsed > 0)
    state = dynamics.states(u)

    peak = dynamics.states(end.peak) / system.width
    earlier = dynamics.states(earlier_peak) / system.width
    shrinking = (peak < _SMALL) & (peak < (_HALVED if age < LONGEST_ROUND else _SHRINKING) * earlier)
    fading = system.population & (shrinking | (peak < _GONE) | (state == 0))
    # Nothing can be shown of an orbit on its way to a singular face, and the frozen field there would pass for neutral.
    in_the_limit = np.where(fading | (system.population & (state < _GONE * system.width)), 0.0, state)
    usable &= ~(system.vanished(in_the_limit) & (state > 0)).any(axis=1)
    orbits = FreeOrbits(
        point=point,
        theta=dynamics.thetas[point],
        state=state,
        position=end.position,
        fading=fading,
        pace=end.pace,
        steps=np.full(len(point), age // dynamics.step_cost),
        thorough=thorough,
    )
    return usable, take(orbits, usable)
