"""Every branch of cycles along one parameter that can be reached from some known ones.

1. Each known cycle, shortest first, starts a branch unless one holds it already.
2. A branch's bifurcations are the zeros of tests of its multipliers.
3. At a doubling or a branch point, the branch that is born there is followed too: at once if an attractor changes
   there, and else last. Where a branch ends on an unknown one, so is that.

A chaotic system has no end of branches, so all this stops once a budget of steps is spent. An isolated branch that is
nowhere stable is missed, unless it is one of fixed points.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from basinscope.analysis.continuation.arclength import EquilibriumRoute, Sample, SampledPath
from basinscope.analysis.continuation.walker import Ending, whole_path
from basinscope.analysis.continuation.zeros import zeros
from basinscope.analysis.periodic.kinds import CycleBifurcation
from basinscope.analysis.shooting import seeds
from basinscope.analysis.shooting.equations import ShotCycles, Test
from basinscope.analysis.shooting.seeds import ShotSeed

_TESTS = (
    Test(kind=CycleBifurcation.CYCLE_FOLD),
    Test(kind=CycleBifurcation.PERIOD_DOUBLING, critical=-1.0),
    Test(kind=CycleBifurcation.TORUS),
    Test(kind=CycleBifurcation.CYCLE_BRANCH, of_invaders=True),
)
_SWAMPS = 1e7  # a multiplier beside which those near 1 are lost in rounding
_SAME = 1e-6  # in the unknowns, for two bifurcations
_MOST_STEPS = 1000  # of a branch, each way


class ShotEvent(NamedTuple):
    """A bifurcation."""

    test: Test
    position: float  # along its path
    sample: Sample


class ShotBranch(NamedTuple):
    cycles: ShotCycles
    path: SampledPath
    events: list[ShotEvent]


class _Junction(NamedTuple):
    cycles: ShotCycles
    event: ShotEvent
    generation: int  # the doublings that have led here


class _Route(EquilibriumRoute):
    control = EquilibriumRoute.control._replace(most_steps=_MOST_STEPS)


def follow(seed: ShotSeed) -> SampledPath:
    path = whole_path(_Route(seed.cycles, seed.sample), seed.length, seed.origin)
    return SampledPath(samples=path.points, ends=path.ends)


class ShotDiagram:
    """It switches at no more than `doublings` in a row, and has a `budget` of steps times laps.

    `complete` says whether that, or the limit on a cycle's laps, left out any that was known.
    """

    def __init__(self, *, doublings: int, most_laps: int, budget: int) -> None:
        self.most_laps = most_laps
        self.doublings = doublings
        self.budget = budget
        self.branches: list[ShotBranch] = []
        self.complete = True
        self._later: list[_Junction] = []

    def explore(self, known: Iterable[ShotSeed]) -> None:
        for seed in known:
            self._grow(seed, generation=0)
        while self._later:  # each turn takes one away, and adds others only while the budget lasts
            self._switch(self._later.pop(0))

    def _holds(self, cycles: ShotCycles, sample: Sample) -> bool:
        return any(cycles.is_like(known.cycles) and cycles.lies_on(known.path, sample) for known in self.branches)

    def _grow(self, seed: ShotSeed | None, generation: int) -> None:
        if seed is None or self._holds(seed.cycles, seed.sample):
            return
        if self.budget <= 0 or seed.cycles.count > self.most_laps:
            self.complete = False
            return
        cycles = seed.cycles
        path = follow(seed)
        self.budget -= len(path.samples) * cycles.count
        if self._holds(cycles, path.middle):
            return
        branch = ShotBranch(cycles=cycles, path=path, events=_events(cycles, path))
        self.branches.append(branch)

        for event in branch.events:
            junction = _Junction(cycles=cycles, event=event, generation=generation)
            if cycles.spectrum(event.sample).otherwise_stable:
                self._switch(junction)
            else:
                self._later.append(junction)
        for ending, last in zip(path.ends, (path.samples[0].reversed(), path.samples[-1])):
            if ending in (Ending.JOINS, Ending.BOUNDARY):
                parent = seeds.from_half if ending == Ending.JOINS else seeds.from_boundary
                self._grow(parent(cycles, last), max(generation - 1, 0))

    def _switch(self, junction: _Junction) -> None:
        cycles, (test, _, sample), generation = junction
        if test.kind == CycleBifurcation.PERIOD_DOUBLING and generation < self.doublings:
            self._grow(seeds.from_doubling(cycles, sample), generation + 1)
        elif test.kind == CycleBifurcation.CYCLE_BRANCH:
            self._grow((seeds.from_invasion if test.of_invaders else seeds.from_crossing)(cycles, sample), generation)


def _events(cycles: ShotCycles, path: SampledPath) -> list[ShotEvent]:
    spectra = [cycles.spectrum(sample) for sample in path.samples]
    events: list[ShotEvent] = []
    for test in _TESTS:
        values = np.array([test(spectrum) for spectrum in spectra])
        for position, sample in zeros(cycles, path, lambda sample, test=test: test(cycles.spectrum(sample)), values):  # type: ignore[misc]
            spectrum = cycles.spectrum(sample)
            is_swamped = not test.of_invaders and np.abs(spectrum.own).max() > _SWAMPS
            is_neutral_saddle = test.kind == CycleBifurcation.TORUS and not spectrum.turning
            event = ShotEvent(test=_told_apart(test, path, position), position=position, sample=sample)
            # A closed branch may come round once for each of its nodes.
            if not (is_swamped or is_neutral_saddle or any(is_same(cycles, event, other) for other in events)):
                events.append(event)
    return sorted(events, key=lambda event: event.position)


def _told_apart(test: Test, path: SampledPath, position: float) -> Test:
    """A multiplier passes 1 at a fold and at a branch point, but only at a fold does the parameter turn back."""
    if test.kind != CycleBifurcation.CYCLE_FOLD:
        return test
    before = path.samples[max(int(np.ceil(position)) - 1, 0)]
    after = path.samples[min(int(position) + 1, len(path.samples) - 1)]
    return test if before.tangent[-1] * after.tangent[-1] < 0 else test._replace(kind=CycleBifurcation.CYCLE_BRANCH)


def is_same(cycles: ShotCycles, event: ShotEvent, other: ShotEvent) -> bool:
    """Of two bifurcations of cycles that are alike."""
    gaps = np.array(list(cycles.rotations(event.sample.u))) - other.sample.u
    gaps -= np.round(gaps) * cycles.periodic
    return event.test == other.test and bool(np.abs(gaps).max(axis=1).min() < _SAME)
