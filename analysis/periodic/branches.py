"""Every branch of cycles along one parameter that can be reached from a Hopf point or from a known attractor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from basinscope.analysis.continuation import branches as equilibria
from basinscope.analysis.continuation.crossings import Bifurcation
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.periodic import ends, seeds
from basinscope.analysis.periodic.correction import Corrector, Cycle
from basinscope.analysis.periodic.events import Event, events
from basinscope.analysis.periodic.field import Field
from basinscope.analysis.periodic.kinds import CycleBifurcation, CycleEnd
from basinscope.analysis.periodic.matching import SampledCycle, meeting, resembles, sampled
from basinscope.analysis.periodic.walk import Path, follow

_BORN_AT = {
    CycleEnd.HOPF: CycleBifurcation.HOPF,
    CycleEnd.JOINS: CycleBifurcation.PERIOD_DOUBLING,
    CycleEnd.BOUNDARY: CycleBifurcation.CYCLE_BRANCH,
}
_NEARBY = 100  # times the tolerance for equal orbits: how far a branch's last cycle is from the point that it ends at
_CHEAP = 80  # intervals, on the fine mesh that a bifurcation is located on
_UNFINISHED = (CycleEnd.STALLED, CycleEnd.TOO_LONG)


class Attractor(NamedTuple):
    """A cycle that a sweep has found."""

    present: np.ndarray
    cycle: SampledCycle


@dataclass(frozen=True, eq=False)
class Branch:
    field: Field
    path: Path
    events: list[Event]

    @property
    def finished(self) -> bool:
        return not set(self.path.ends) & set(_UNFINISHED)

    def outer(self, side: int) -> Cycle:
        return self.path.steps[-1].b if side and self.path.steps else self.path.first


@dataclass(frozen=True, eq=False)
class Junction:
    """A bifurcation at which another branch may be born."""

    field: Field
    event: Event
    branch: Branch | None = None  # that it lies on, unless it is a Hopf point

    @property
    def intervals(self) -> int:
        return len(self.event.cycle.orbit.durations)

    @property
    def matters(self) -> bool:
        """Whether it comes first: a Hopf point, or one at which an attractor changes."""
        return self.event.kind == CycleBifurcation.HOPF or self.event.cycle.spectrum.otherwise_stable


class Diagram:
    """The branches found so far. It switches at no more than `doublings` period doublings in a row.

    A chaotic model may have no end of branches. So it switches to the cheapest first, and at points that involve no
    attractor last, until it has spent its `budget` of steps times intervals; `complete` says whether that left any out.
    The first doubling of each generation is followed in any case.
    """

    def __init__(self, family: Family, forced: bool, doublings: int, budget: int) -> None:
        self.family, self.forced, self.doublings, self.budget = family, forced, doublings, budget
        self.branches: list[Branch] = []
        self.junctions: list[Junction] = []
        self.folds: list[float] = []  # of equilibria
        self.complete = True
        self._waiting: list[Junction] = []
        self._generations = 0

    def explore(self, steady: Sequence[equilibria.Branch], attractors: Sequence[Attractor]) -> None:
        with np.errstate(all="ignore"):
            for face, _, crossings in steady:
                field = Field(self.family, self.forced, face.present)
                for crossing in crossings:
                    point = face.decode(crossing.sample.u)
                    if crossing.kind == Bifurcation.FOLD:
                        self.folds.append(float(point[-1]))
                    elif crossing.kind == Bifurcation.HOPF and face.present[crossing.block[0]]:
                        hopf = seeds.hopf_cycle(field, point[:-1], field.shares(point[-1:]), crossing.frequency)
                        self._list(Junction(field, Event(CycleBifurcation.HOPF, 0, hopf)))
            self._switch_waiting(last=False)
            for present, found in sorted(attractors, key=lambda attractor: attractor.cycle.period):
                field = Field(self.family, self.forced, present)
                if not any(_holds(branch, field, found) for branch in self.branches):
                    if seed := seeds.from_attractor(field, found):
                        self._grow(seed)
                    else:
                        self._give_up(field, seeds.as_found(field, found))
                    self._switch_waiting(last=False)
            self._switch_waiting(last=True)

    def junction_at(self, branch: Branch, side: int) -> Junction | None:
        """The bifurcation that one end of a branch runs into."""
        near = [junction for junction in self.junctions if _ends_at(branch, side, junction)]
        share = branch.outer(side).orbit.shares[0]
        return min(near, key=lambda junction: abs(junction.event.cycle.orbit.shares[0] - share), default=None)

    def _list(self, junction: Junction) -> None:
        self.junctions.append(junction)
        self._waiting.append(junction)

    def _switch_waiting(self, last: bool) -> None:
        """Until the `last` time only cheap switches are made, so that every attractor's branch gets its turn."""
        while ready := [j for j in self._waiting if last or (j.matters and j.intervals < _CHEAP)]:
            junction = min(ready, key=lambda junction: (not junction.matters, junction.intervals))
            self._waiting.remove(junction)
            if self._is_open(junction):
                self._switch(junction)

    def _is_open(self, junction: Junction) -> bool:
        """Whether the branch that is born at a junction is unknown, and is to be followed."""
        kind = junction.event.kind
        if junction not in self.junctions or any(_ends_at(b, side, junction) for b in self.branches for side in (0, 1)):
            return False
        if kind == CycleBifurcation.CYCLE_BRANCH and junction.event.group is None and self._crossed_already(junction):
            return False
        if kind == CycleBifurcation.PERIOD_DOUBLING:
            generation = self._generation(junction.branch) + 1
            if generation > self.doublings:
                return False
            if generation > self._generations:
                self._generations = generation
                return True
        affordable = self.budget > 0 or kind == CycleBifurcation.HOPF
        self.complete &= affordable
        return affordable

    def _switch(self, junction: Junction) -> None:
        field, (kind, _, cycle, group, _) = junction.field, junction.event
        try:
            if kind == CycleBifurcation.HOPF:
                seed = seeds.from_hopf(field, cycle)
            elif kind == CycleBifurcation.PERIOD_DOUBLING:
                seed = seeds.from_doubling(field, cycle)
            else:
                seed = seeds.from_crossing(field, cycle) if group is None else seeds.from_invasion(field, cycle, group)
        except np.linalg.LinAlgError:
            seed = None
        if seed:
            self._grow(seed)
        else:
            self._give_up(field, cycle, CycleEnd.HOPF if kind == CycleBifurcation.HOPF else CycleEnd.STALLED)

    def _give_up(self, field: Field, cycle: Cycle, origin: CycleEnd = CycleEnd.STALLED) -> None:
        self.branches.append(Branch(field, Path(cycle, [], (origin, CycleEnd.STALLED)), []))

    def _grow(self, seed: seeds.Seed | None) -> None:
        """Add the branch through a seed, and those that it runs into."""
        if seed is None:
            return
        field, corrector = seed.field, Corrector(seed.field)
        if seed.origin is None and any(_holds(b, field, sampled(field, seed.cycle.orbit)) for b in self.branches):
            return
        new = Branch(field, follow(corrector, seed.cycle, seed.length, seed.origin), [])
        self.budget -= sum(len(step.b.orbit.durations) for step in new.path.steps)
        for old in [old for old in self.branches if not old.finished and self._covers(new, old)]:
            self.branches.remove(old)
            self.junctions = [junction for junction in self.junctions if junction.branch is not old]
        if any(old.finished and self._covers(old, new) for old in self.branches):
            return
        self.branches.append(new)
        new.events.extend(events(corrector, new.path))
        for event in new.events:
            if event.kind in _BORN_AT.values():
                self._list(Junction(field, event, new))
        for side, outward in enumerate((new.path.reversed(), new.path)):
            if outward.steps and outward.ends[1] in _BORN_AT and not self.junction_at(new, side):
                self._find_parent(field, outward)

    def _find_parent(self, field: Field, path: Path) -> None:
        """Add what a path's last end runs into."""
        last, end = path.steps[-1], path.ends[1]
        if end == CycleEnd.HOPF:
            self.junctions.append(Junction(field, Event(CycleBifurcation.HOPF, 0, seeds.hopf_ahead(field, last))))
        else:
            self._grow(seeds.from_half(field, last.b) if end == CycleEnd.JOINS else seeds.from_boundary(field, last))

    def _covers(self, branch: Branch, other: Branch) -> bool:
        """Whether `other` is part of `branch`, as far as a shared birth or one of its cycles can tell."""
        if not np.array_equal(branch.field.present, other.field.present):
            return False
        ours, theirs = ({self.junction_at(b, side) for side in (0, 1)} - {None} for b in (branch, other))
        cycles = other.path.cycles
        probe = max(cycles[len(cycles) // 4 : 3 * len(cycles) // 4 + 1], key=lambda cycle: abs(cycle.heading[0]))
        if ours & theirs:
            return branch.finished or len(branch.path.steps) >= len(other.path.steps)
        return _holds(branch, other.field, sampled(other.field, probe.orbit))

    def _crossed_already(self, junction: Junction) -> bool:
        others = (other for other in self.junctions if other is not junction and other.event.group is None)
        return any(same_point(junction.field, junction.event, other.field, other.event) for other in others)

    def _generation(self, branch: Branch | None) -> int:
        """How many period doublings lie behind a branch."""
        sides = [side for side in (0, 1) if branch and branch.path.ends[side] == CycleEnd.JOINS]
        parents = [self.junction_at(branch, side) for side in sides if branch]
        # A branch can double one of its own cycles, so only a parent with a shorter least period counts.
        older = [p.branch for p in parents if p and p.branch and branch and _shortest(p.branch) < _shortest(branch)]
        return 1 + min(map(self._generation, older), default=0) if sides else 0


def same_point(field: Field, event: Event, other_field: Field, other: Event) -> bool:
    """Whether two branches have found one bifurcation. Its mirror image under a symmetry is another."""
    a, b = event.cycle.orbit, other.cycle.orbit
    alike = event.kind == other.kind and np.array_equal(field.present, other_field.present)
    return alike and abs(a.shares[0] - b.shares[0]) < 1e-5 and resembles(field, a, sampled(other_field, b), 10)


def _shortest(branch: Branch) -> float:
    return min(cycle.orbit.period for cycle in branch.path.cycles)


def _holds(branch: Branch, field: Field, found: SampledCycle) -> bool:
    if not np.array_equal(branch.field.present, field.present):
        return False
    return any(meeting(Corrector(field), step, found) for step in branch.path.steps)


def _ends_at(branch: Branch, side: int, junction: Junction) -> bool:
    end, last, event = branch.path.ends[side], branch.outer(side).orbit, junction.event
    if _BORN_AT.get(end) != event.kind or abs(last.shares[0] - event.cycle.orbit.shares[0]) > 5 * ends.CLOSE:
        return False
    arrived = branch.field.present[~junction.field.present]
    if end == CycleEnd.BOUNDARY:
        fits = event.group is not None and arrived[junction.field.groups[event.group]].all()
    else:
        fits = not arrived.any()
    outer = sampled(branch.field, last)._replace(period=last.period / (2 if end == CycleEnd.JOINS else 1))
    fits = fits and branch.field.present[junction.field.present].all()
    return bool(fits) and resembles(junction.field, event.cycle.orbit, outer, _NEARBY)
