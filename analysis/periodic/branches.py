"""Every branch of cycles along one parameter that can be reached from a Hopf point or from a known attractor.

A *junction* is a bifurcation at which another branch may be born: a Hopf point, a period doubling or a branch point.

1. The Hopf points of the equilibria are the first junctions.
2. At a junction that no known branch ends at, the branch that is born there is followed. Its own bifurcations become
   junctions, and where it ends on an unknown branch, that one is followed too.
3. Each cycle that a sweep has found, shortest period first, starts a branch unless a known one holds it.

A chaotic model may have no end of branches. So the cheapest junctions go first, and those that involve no attractor
last, until a budget is spent. An isolated branch that is nowhere stable is missed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import StateMask
from basinscope.analysis.continuation.branches import Branch
from basinscope.analysis.continuation.crossings import Bifurcation
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.continuation.walker import Ending, Path
from basinscope.analysis.periodic import ends, seeds
from basinscope.analysis.periodic.correction import Corrector, Cycle
from basinscope.analysis.periodic.events import Event, events
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.kinds import CycleBifurcation
from basinscope.analysis.periodic.matching import SampledCycle, meeting, resembles, sampled
from basinscope.analysis.periodic.orbit import Orbit
from basinscope.analysis.periodic.route import CyclePath, follow

_BORN_AT = {
    Ending.HOPF: CycleBifurcation.HOPF,
    Ending.JOINS: CycleBifurcation.PERIOD_DOUBLING,
    Ending.BOUNDARY: CycleBifurcation.CYCLE_BRANCH,
}
_UNFINISHED = (Ending.STALLED, Ending.TOO_LONG)
_SIDES = (0, 1)  # of a path: its first end, and its last
_CHEAP = 80  # intervals, on the fine mesh that a bifurcation is located on

# How far a branch's last cycle is from the point that it ends at.
_NEARBY_SHARE = 5 * ends.CLOSE  # of the range
_NEARBY_SLACK = 100  # times the tolerance for equal orbits
# How far apart two branches may locate one point, likewise.
_SAME_SHARE = 1e-5
_SAME_SLACK = 10


class SweptCycle(NamedTuple):
    """A cycle that a sweep has found."""

    present: StateMask
    cycle: SampledCycle


@dataclass(frozen=True, eq=False)
class CycleBranch:
    field: CycleField
    path: CyclePath
    events: list[Event]

    @property
    def finished(self) -> bool:
        return not any(ending in _UNFINISHED for ending in self.path.ends)

    @property
    def least_period(self) -> float:
        return min(cycle.orbit.period for cycle in self.path.points)

    def outer(self, side: int) -> Cycle:
        return self.path.last if side else self.path.first

    def holds(self, field: CycleField, found: SampledCycle) -> bool:
        """Whether a cycle of this field's face lies on the branch."""
        if not self.field.same_face(field):
            return False
        corrector = Corrector(field)
        return any(meeting(corrector, arc, found) for arc in self.path.arcs)


@dataclass(frozen=True, eq=False)
class Junction:
    """A bifurcation at which another branch may be born."""

    field: CycleField
    event: Event
    branch: CycleBranch | None = None  # that it lies on, unless it is a Hopf point

    @staticmethod
    def at_hopf(field: CycleField, hopf: Cycle) -> "Junction":
        return Junction(field=field, event=Event(kind=CycleBifurcation.HOPF, position=0, cycle=hopf))

    @property
    def orbit(self) -> Orbit:
        return self.event.cycle.orbit

    @property
    def matters(self) -> bool:
        """Whether it comes first: a Hopf point, or one at which an attractor changes."""
        return self.event.kind == CycleBifurcation.HOPF or self.event.cycle.spectrum.otherwise_stable

    def seed(self) -> seeds.Seed | None:
        """On the branch that is born here."""
        event = self.event
        try:
            if event.kind == CycleBifurcation.HOPF:
                return seeds.from_hopf(self.field, event.cycle)
            if event.kind == CycleBifurcation.PERIOD_DOUBLING:
                return seeds.from_doubling(self.field, event.cycle)
            if event.group is None:
                return seeds.from_crossing(self.field, event.cycle)
            return seeds.from_invasion(self.field, event.cycle, event.group)
        except np.linalg.LinAlgError:
            return None

    def is_end_of(self, branch: CycleBranch, side: int) -> bool:
        ending = branch.path.ends[side]
        last = branch.outer(side).orbit
        if _BORN_AT.get(ending) != self.event.kind or abs(last.shares[0] - self.orbit.shares[0]) > _NEARBY_SHARE:
            return False
        if not branch.field.present[self.field.present].all():
            return False
        arrived = branch.field.present[~self.field.present]
        if ending == Ending.BOUNDARY:
            if self.event.group is None or not arrived[self.field.groups[self.event.group]].all():
                return False
        elif arrived.any():
            return False
        laps = 2 if ending == Ending.JOINS else 1
        one_lap = sampled(branch.field, last)._replace(period=last.period / laps)
        return resembles(self.field, self.orbit, one_lap, slack=_NEARBY_SLACK)


class Diagram:
    """The branches found so far.

    It switches at no more than `doublings` period doublings in a row, and until it has spent its `budget` of steps
    times intervals; `complete` says whether the budget left any out. Each Hopf point, and the first doubling of each
    generation, is followed in any case.
    """

    def __init__(self, family: Family, forced: bool, doublings: int, budget: int) -> None:
        self.family = family
        self.forced = forced
        self.doublings = doublings
        self.budget = budget
        self.branches: list[CycleBranch] = []
        self.junctions: list[Junction] = []
        self.folds: list[float] = []  # of equilibria
        self.complete = True
        self._waiting: list[Junction] = []
        self._generations = 0  # the most doublings in a row that have been switched at

    def explore(self, steady: Sequence[Branch], attractors: Sequence[SweptCycle]) -> None:
        """Add what can be reached from the branches of equilibria, and from a sweep's cycles."""
        with np.errstate(all="ignore"):
            for branch in steady:
                self._note_equilibria(branch)
            self._switch_waiting(only_cheap=True)
            for attractor in sorted(attractors, key=lambda attractor: attractor.cycle.period):
                self._start_from(attractor)
            self._switch_waiting(only_cheap=False)

    def junction_at(self, branch: CycleBranch, side: int) -> Junction | None:
        """The bifurcation that one end of a branch runs into."""
        near = [junction for junction in self.junctions if junction.is_end_of(branch, side)]
        share = branch.outer(side).orbit.shares[0]
        return min(near, key=lambda junction: abs(junction.orbit.shares[0] - share), default=None)

    def _note_equilibria(self, branch: Branch) -> None:
        field = CycleField(self.family, self.forced, branch.face.present)
        for crossing in branch.crossings:
            state, value = np.split(branch.face.decode(crossing.sample.u), [self.family.system.n])
            if crossing.kind == Bifurcation.FOLD:
                self.folds.append(value.item())
            elif crossing.kind == Bifurcation.HOPF and crossing.is_within(branch.face):
                hopf = seeds.hopf_cycle(field, state, field.shares(value), crossing.frequency)
                self._enqueue(Junction.at_hopf(field, hopf))

    def _start_from(self, attractor: SweptCycle) -> None:
        field = CycleField(self.family, self.forced, attractor.present)
        if self._holds(field, attractor.cycle):
            return
        seed = seeds.from_attractor(field, attractor.cycle)
        if seed is not None:
            self._grow(seed)
        else:
            self._give_up(field, seeds.as_found(field, attractor.cycle), origin=Ending.STALLED)
        self._switch_waiting(only_cheap=True)

    def _holds(self, field: CycleField, found: SampledCycle) -> bool:
        return any(branch.holds(field, found) for branch in self.branches)

    # Switching at junctions.

    def _enqueue(self, junction: Junction) -> None:
        self.junctions.append(junction)
        self._waiting.append(junction)

    def _switch_waiting(self, only_cheap: bool) -> None:
        """At first only cheap switches are made, so that every attractor's branch gets its turn.

        Each turn of the loop removes a junction, and the budget limits how many are added.
        """
        while self._waiting:
            ready = self._waiting
            if only_cheap:
                ready = [junction for junction in ready if junction.matters and junction.orbit.intervals < _CHEAP]
            if not ready:
                return
            junction = min(ready, key=lambda junction: (not junction.matters, junction.orbit.intervals))
            self._waiting.remove(junction)
            if self._leads_to_unknown(junction) and self._admit(junction):
                self._switch(junction)

    def _leads_to_unknown(self, junction: Junction) -> bool:
        if junction not in self.junctions:  # its branch has given way to a longer one
            return False
        if any(junction.is_end_of(branch, side) for branch in self.branches for side in _SIDES):
            return False
        if junction.event.kind != CycleBifurcation.CYCLE_BRANCH or junction.event.group is not None:
            return True
        # Within a face, the crossing branch does not end here. If it is known, it has found this point too.
        others = (other for other in self.junctions if other is not junction and other.event.group is None)
        return not any(same_point(junction.field, junction.event, other.field, other.event) for other in others)

    def _admit(self, junction: Junction) -> bool:
        """Decide whether the limits allow a switch, and note what that decision means for them."""
        kind = junction.event.kind
        if kind == CycleBifurcation.PERIOD_DOUBLING:
            generation = self._generation(junction.branch) + 1
            if generation > self.doublings:
                return False
            if generation > self._generations:
                self._generations = generation
                return True
        if self.budget > 0 or kind == CycleBifurcation.HOPF:
            return True
        self.complete = False
        return False

    def _generation(self, branch: CycleBranch | None) -> int:
        """How many period doublings lie behind a branch."""
        if branch is None or Ending.JOINS not in branch.path.ends:
            return 0
        junctions = [self.junction_at(branch, side) for side in _SIDES if branch.path.ends[side] == Ending.JOINS]
        parents = [junction.branch for junction in junctions if junction and junction.branch]
        # A branch can double one of its own cycles, so only a parent with a shorter least period counts.
        older = [parent for parent in parents if parent.least_period < branch.least_period]
        return 1 + min(map(self._generation, older), default=0)

    def _switch(self, junction: Junction) -> None:
        seed = junction.seed()
        if seed is not None:
            self._grow(seed)
        else:
            origin = Ending.HOPF if junction.event.kind == CycleBifurcation.HOPF else Ending.STALLED
            self._give_up(junction.field, junction.event.cycle, origin)

    # Adding branches.

    def _give_up(self, field: CycleField, cycle: Cycle, origin: Ending) -> None:
        """Add a branch of one cycle, which says that it could not be followed."""
        path = Path(first=cycle, arcs=[], ends=(origin, Ending.STALLED))
        self.branches.append(CycleBranch(field=field, path=path, events=[]))

    def _grow(self, seed: seeds.Seed) -> None:
        """Add the branch through a seed, and those that it runs into."""
        field = seed.field
        if seed.origin is None and self._holds(field, sampled(field, seed.cycle.orbit)):
            return
        corrector = Corrector(field)
        path = follow(corrector, seed.cycle, seed.length, seed.origin)
        self.budget -= sum(arc.end.orbit.intervals for arc in path.arcs)
        new = CycleBranch(field=field, path=path, events=[])
        self._drop_unfinished_parts_of(new)
        if any(old.finished and self._covers(old, new) for old in self.branches):
            return

        self.branches.append(new)
        new.events.extend(events(corrector, path))
        for event in new.events:
            if event.kind in _BORN_AT.values():
                self._enqueue(Junction(field=field, event=event, branch=new))
        for side, outward in zip(_SIDES, (path.reversed(), path)):
            if path.arcs and path.ends[side] in _BORN_AT and not self.junction_at(new, side):
                self._add_parent(field, outward)

    def _drop_unfinished_parts_of(self, new: CycleBranch) -> None:
        parts = [old for old in self.branches if not old.finished and self._covers(new, old)]
        self.branches = [branch for branch in self.branches if branch not in parts]
        self.junctions = [junction for junction in self.junctions if junction.branch not in parts]

    def _add_parent(self, field: CycleField, path: CyclePath) -> None:
        """Add what a path's last end runs into."""
        _, ending = path.ends
        last = path.arcs[-1]
        if ending == Ending.HOPF:
            self.junctions.append(Junction.at_hopf(field, seeds.hopf_ahead(field, last)))
            return
        seed = seeds.from_half(field, last.end) if ending == Ending.JOINS else seeds.from_boundary(field, last)
        if seed is not None:
            self._grow(seed)

    def _covers(self, branch: CycleBranch, other: CycleBranch) -> bool:
        """Whether `other` is part of `branch`, as far as a shared birth or one of its cycles can tell."""
        if not branch.field.same_face(other.field):
            return False
        if self._births(branch) & self._births(other):
            return branch.finished or len(branch.path.arcs) >= len(other.path.arcs)
        # A cycle is sought by its parameter, which tells most where it moves fastest.
        cycles = other.path.points
        middle_half = cycles[len(cycles) // 4 : 3 * len(cycles) // 4 + 1]
        probe = max(middle_half, key=lambda cycle: abs(cycle.heading[0]))
        return branch.holds(other.field, sampled(other.field, probe.orbit))

    def _births(self, branch: CycleBranch) -> set[Junction]:
        junctions = (self.junction_at(branch, side) for side in _SIDES)
        return {junction for junction in junctions if junction is not None}


def same_point(field: CycleField, event: Event, other_field: CycleField, other: Event) -> bool:
    """Whether two branches have found one bifurcation. Its mirror image under a symmetry is another."""
    if event.kind != other.kind or not field.same_face(other_field):
        return False
    a = event.cycle.orbit
    b = other.cycle.orbit
    near = abs(a.shares[0] - b.shares[0]) < _SAME_SHARE
    return near and resembles(field, a, sampled(other_field, b), slack=_SAME_SLACK)
