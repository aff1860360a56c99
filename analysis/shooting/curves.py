"""The curves of the bifurcations of shot cycles in two parameters.

A curve's equations are those of its cycles, and that one test of their multipliers is zero. The test's slopes come from
differences of the laps' derivatives. Each bifurcation that was found along a line seeds a curve, unless one holds it.
"""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from basinscope.analysis.continuation import arclength
from basinscope.analysis.continuation.arclength import CurveEquations, Memory, Sample, SampledPath, Unknowns
from basinscope.analysis.continuation.derivatives import Family, PerParameter
from basinscope.analysis.continuation.walker import Ending
from basinscope.analysis.periodic.kinds import CycleBifurcation
from basinscope.analysis.shooting.branches import ShotBranch, ShotEvent, follow
from basinscope.analysis.shooting.equations import NO_MEMORY, ShotCycles, Test, spectrum_of
from basinscope.analysis.shooting.seeds import ShotSeed

_NUDGE = 1e-7
_ASIDE = 1e-4  # where branches cross the equations are singular, so the multiplier 1 + this is followed, and corrected
_TO_A_RESONANCE = 0.25  # of the squared imaginary part of a torus's multiplier
_LEAST_BOUND = 1e-5


@dataclass(frozen=True, eq=False)
class CriticalCycles(ShotCycles):
    test: Test

    def equations(self, u: Unknowns, memory: Memory) -> CurveEquations:
        at = super().equations(u, memory)
        value = self._tested(at.derivatives)
        slopes = np.zeros(len(u))
        size = len(self.own)
        # Each lap depends on its own node alone, so one nudge of all nodes serves them all.
        for coordinate in range(size):
            nudged = self.laps(u + _NUDGE * (~self.bounded & (np.arange(len(u)) % size == coordinate))).derivative
            for node in range(self.count):
                mixed = at.derivatives.copy()
                mixed[node] = nudged[node]
                slopes[node * size + coordinate] = (self._tested(mixed) - value) / _NUDGE
        for parameter in np.flatnonzero(self.bounded):
            nudged = self.laps(u + _NUDGE * (np.arange(len(u)) == parameter)).derivative
            slopes[parameter] = (self._tested(nudged) - value) / _NUDGE
        return at._replace(residual=np.append(at.residual, value), matrix=np.vstack([at.matrix, slopes]))

    def _tested(self, derivatives: np.ndarray) -> float:
        return self.test(spectrum_of(*self.monodromies(derivatives)))

    def longest_step(self, sample: Sample) -> float:
        longest = super().longest_step(sample)
        if self.test.kind == CycleBifurcation.TORUS:
            return min(longest, max(_TO_A_RESONANCE * self.spectrum(sample).turning ** 2, _LEAST_BOUND))
        return longest

    def ending(self, sample: Sample, *, stuck: bool) -> Ending | None:
        return Ending.JOINS if self.has_left(sample) else super().ending(sample, stuck=stuck)

    def has_left(self, sample: Sample) -> bool:
        """A torus curve runs on into neutral saddles, where its multipliers have met on the real axis."""
        return self.test.kind == CycleBifurcation.TORUS and not self.spectrum(sample).turning

    def bifurcation_values(self, sample: Sample) -> PerParameter:
        """The parameters of the bifurcation itself, which for crossing branches lies just beside the cycle."""
        if self.test.critical != 1 + _ASIDE:
            return self.values(sample.u)
        right = np.zeros(len(sample.u))
        right[-2] = -self.test._replace(critical=1.0)(self.spectrum(sample))
        shift = np.linalg.lstsq(np.vstack([sample.at.matrix, sample.tangent]), right)[0]
        return np.clip(self.values(sample.u + shift), self.family.low, self.family.high)


class ShotCurve(NamedTuple):
    critical: CriticalCycles
    path: SampledPath


def find_shot_curves(plane: Family, branches: Iterable[ShotBranch], *, budget: int) -> tuple[list[ShotCurve], bool]:
    """The curves, and whether a `budget` of steps times laps sufficed. One that cannot be followed is a point."""
    curves: list[ShotCurve] = []
    is_complete = True
    for branch in sorted(branches, key=lambda branch: branch.cycles.count):
        for event in branch.events:
            if budget <= 0:
                is_complete = False
                break
            critical, guess = _in_plane(plane, branch.cycles, event)
            sample = arclength.start(critical, guess, NO_MEMORY)
            if sample is None or not arclength.inside(critical, sample.u):
                only = Sample(u=guess, tangent=0 * guess, at=critical.equations(guess, NO_MEMORY))
                curves.append(ShotCurve(critical=critical, path=SampledPath.stalled_at(only)))
            elif not any(_holds(curve, critical, sample) for curve in curves):
                path = follow(ShotSeed(cycles=critical, sample=sample))
                budget -= len(path.samples) * critical.count
                kept = [sample for sample in path.samples if not critical.has_left(sample)] or [sample]
                curves.append(ShotCurve(critical=critical, path=dataclasses.replace(path, samples=kept)))
    return sorted(curves, key=lambda curve: (curve.critical.test.kind, curve.critical.count)), is_complete


def _holds(curve: ShotCurve, critical: CriticalCycles, sample: Sample) -> bool:
    return (
        critical.test == curve.critical.test
        and critical.is_like(curve.critical)
        and critical.lies_on(curve.path, sample)
    )


def _in_plane(plane: Family, line: ShotCycles, event: ShotEvent) -> tuple[CriticalCycles, Unknowns]:
    test = event.test
    u = event.sample.u
    if test.kind == CycleBifurcation.CYCLE_BRANCH and not test.of_invaders:
        test = test._replace(critical=1 + _ASIDE)
        u = _aside(line, event.sample)
    critical = CriticalCycles(
        family=plane, present=line.present, count=line.count, forced=line.forced, to_reset=line.to_reset, test=test
    )
    return critical, critical.unknowns(line.nodes(u), line.theta(u)[list(plane.free)])


def _aside(line: ShotCycles, crossing: Sample) -> Unknowns:
    """The place along a branch at which the multiplier that is 1 at a crossing has grown by `_ASIDE`."""
    ahead = crossing.u + _ASIDE * crossing.tangent
    own = line.spectrum(crossing._replace(at=line.equations(ahead, NO_MEMORY))).own
    growth = own[np.abs(own - 1).argmin()].real - 1
    return crossing.u + _ASIDE**2 / growth * crossing.tangent
