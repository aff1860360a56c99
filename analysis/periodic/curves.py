"""The curves of the bifurcations of cycles in two parameters.

With two parameters free the cycles form a surface, and a curve is where one test of their multipliers is zero on it.
Newton's method runs within the surface, with the test's slopes from differences, so no second derivative of the field
is compiled. A homoclinic curve is followed as the cycles of one very long period.
"""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.periodic.branches import Branch, Diagram
from basinscope.analysis.periodic.correction import SOLVED, Corrector, Cycle, bounded
from basinscope.analysis.periodic.events import Event, characteristic, invasion, rotating
from basinscope.analysis.periodic.field import Field
from basinscope.analysis.periodic.kinds import CycleBifurcation, CycleEnd
from basinscope.analysis.periodic.orbit import Metric, Orbit
from basinscope.analysis.periodic.walk import Path, follow, inside

_NUDGE = 1e-6  # in units, for differences
_ITERATIONS = 8
_ON_SURFACE = 1e-4  # a last Newton step, in units. It leaves an error of about its square
_ASIDE = 1e-4  # where branches cross the equations are singular, so the multiplier 1 + this is followed, and corrected
_SAME_PLACE, _SAME_PERIOD = 1e-3, 0.05  # in ranges, and relative: a seed this close to a curve is on it
_FIRST_STEP = 0.02


class Critical(Corrector):
    """Finds the cycles that are at a bifurcation of the same kind as `event`."""

    def __init__(self, field: Field, event: Event) -> None:
        super().__init__(field)
        self.kind, self.group, self.period = event.kind, event.group, event.cycle.orbit.period

    def test(self, cycle: Cycle) -> float:
        if self.kind == CycleBifurcation.INFINITE_PERIOD:
            return float(np.log(cycle.orbit.period / self.period))
        if self.group is not None:
            return invasion(cycle, self.group)
        if self.kind == CycleBifurcation.TORUS:
            return float(np.prod([a * b - 1 for a, b in itertools.combinations(bounded(cycle.spectrum.own), 2)]).real)
        at = {CycleBifurcation.CYCLE_FOLD: 1, CycleBifurcation.PERIOD_DOUBLING: -1}.get(self.kind, 1 + _ASIDE)
        return characteristic(cycle, at)

    def correct(self, guess: Orbit, normals: np.ndarray, tolerance: float = SOLVED) -> Cycle | None:
        metric, before = Metric(self.field, guess), np.inf
        try:
            for _ in range(_ITERATIONS):
                steps = self.newton(guess, normals, metric)
                if not (met := next(((orbit, ways) for size, orbit, ways, _ in steps if size < _ON_SURFACE), None)):
                    return None
                cycle = self.inspect(*met)
                along, across = cycle.directions
                slope = self._slope(cycle, across)
                shift = -self.test(cycle) / slope
                if abs(shift) < SOLVED:
                    tangent = along - self._slope(cycle, along) / slope * across
                    return _heading(dataclasses.replace(cycle, orbit=cycle.orbit.moved(shift * across)), tangent)
                if not abs(shift) < min(before, 0.3):
                    return None
                guess, before = cycle.orbit.moved(shift * across), abs(shift)
        except (np.linalg.LinAlgError, ZeroDivisionError):
            pass
        return None

    def has_left(self, cycle: Cycle) -> bool:
        """A torus curve runs on into neutral saddles, where its multipliers have met on the real axis."""
        logs = cycle.spectrum.own
        return self.kind == CycleBifurcation.TORUS and not (rotating(logs) & (np.abs(logs.real) < 1e-3)).any()

    def shares(self, cycle: Cycle) -> np.ndarray:
        """The parameters of the bifurcation itself."""
        if self.kind != CycleBifurcation.CYCLE_BRANCH or self.group is not None:
            return cycle.orbit.shares
        # The way there keeps a parameter that is at the end of its range where it is.
        cycle = self.inspect(cycle.orbit, cycle.directions)
        (along, across), shares = cycle.directions, cycle.orbit.shares
        for axis in np.flatnonzero((shares == 0) | (shares == 1))[:1]:
            across = across - along * cycle.orbit.parts(across)[2][axis] / cycle.heading[axis]
        shift = -characteristic(cycle, 1) / self._slope(cycle, across)
        return np.clip(shares + shift * cycle.orbit.parts(across)[2], 0, 1)

    def _slope(self, cycle: Cycle, direction: np.ndarray) -> float:
        orbit = cycle.orbit.moved(_NUDGE * direction)
        if self.kind == CycleBifurcation.INFINITE_PERIOD:
            return float(np.log(orbit.period / cycle.orbit.period)) / _NUDGE
        return (self.test(self.inspect(orbit, cycle.directions)) - self.test(cycle)) / _NUDGE


class CycleCurve(NamedTuple):
    critical: Critical
    path: Path


def find_cycle_curves(family: Family, diagrams: Iterable[Diagram]) -> list[CycleCurve]:
    """The curves through the bifurcations of diagrams along lines. One that cannot be followed has a single point."""
    found = [(branch, event) for diagram in diagrams for branch in diagram.branches for event in _seeds(branch)]
    curves, lost = list[CycleCurve](), []
    with np.errstate(all="ignore"):
        # The longest period is tried first, as it comes closest to a homoclinic orbit.
        for branch, event in sorted(found, key=lambda pair: -pair[1].cycle.orbit.period):
            critical = Critical(Field(family, branch.field.forced, branch.field.present), event)
            only = _in_plane(critical.field, branch.field, event.cycle)
            if any(_holds(curve, critical, only.orbit) for curve in curves):
                continue
            beside = _in_plane(critical.field, branch.field, event.beside or event.cycle)
            seed = critical.adapt(critical.correct(beside.orbit, beside.directions))
            if seed and inside(seed) and not critical.has_left(seed):
                _add(curves, CycleCurve(critical, follow(critical, seed, _FIRST_STEP)))
            else:
                lost.append(CycleCurve(critical, Path(only, [], (CycleEnd.STALLED, CycleEnd.STALLED))))
        curves += [one for one in lost if not any(_holds(c, one.critical, one.path.first.orbit) for c in curves)]
    return sorted(curves, key=lambda curve: (curve.critical.kind, *curve.critical.field.present[::-1]))


def _seeds(branch: Branch) -> list[Event]:
    """A branch's bifurcations. A branch point is taken from the branch on which its multiplier crosses 1."""
    kept = [e for e in branch.events if e.kind != CycleBifurcation.CYCLE_BRANCH or e.group is not None or e.beside]
    endless = [side for side, end in enumerate(branch.path.ends) if end == CycleEnd.INFINITE_PERIOD]
    return kept + [Event(CycleBifurcation.INFINITE_PERIOD, 0, branch.outer(side)) for side in endless]


def _in_plane(plane: Field, line: Field, cycle: Cycle) -> Cycle:
    """A cycle of a line, with both parameters free. It heads off the line, and its old tangent leads off the curve."""
    along = plane.family.free.index(line.family.free[0])
    shares, heading = plane.shares(line.family.theta[list(plane.family.free)]), np.zeros(2)
    shares[along], heading[along] = cycle.orbit.shares[0], cycle.heading[0]
    orbit = cycle.orbit.with_shares(shares)
    directions = np.array([orbit.along(1 - along), np.concatenate([cycle.tangent[:-1], heading])])
    return Corrector(plane).inspect(orbit, directions)


def _heading(cycle: Cycle, tangent: np.ndarray) -> Cycle:
    """The cycle with this tangent, and with its other direction at right angles to it."""
    metric, across = cycle.metric, cycle.directions[1]
    tangent = tangent / metric.length(tangent)
    across = across - (metric.scaled(across) @ metric.scaled(tangent)) * tangent
    return dataclasses.replace(cycle, directions=np.array([tangent, across / metric.length(across)]))


def _add(curves: list[CycleCurve], new: CycleCurve) -> None:
    """Add a curve, unless it is part of a known one, and drop those that are part of it."""

    def part_of(part: CycleCurve, whole: CycleCurve) -> bool:
        return bool(np.mean([_holds(whole, part.critical, cycle.orbit) for cycle in part.path.cycles[::3]]) > 0.8)

    if not any(part_of(new, old) for old in curves):
        curves[:] = [*(old for old in curves if not part_of(old, new)), new]


def _holds(curve: CycleCurve, critical: Critical, orbit: Orbit) -> bool:
    """Whether a curve passes through these parameters with this period. Mirror images thus make one curve."""
    own, path = curve
    same_face = np.array_equal(own.field.present, critical.field.present)
    if not (same_face and own.kind == critical.kind and own.group == critical.group):
        return False
    for step in path.steps:
        a, b = step.a.orbit, step.b.orbit
        periods = np.log([a.period / orbit.period, b.period / orbit.period])
        timed = (
            own.kind == CycleBifurcation.INFINITE_PERIOD
            or periods.min() - _SAME_PERIOD < 0 < periods.max() + _SAME_PERIOD
        )
        if timed and np.abs(a.shares - orbit.shares).max() < 0.05:
            places = a.shares + np.linspace(0, 1, 64)[:, None] ** np.arange(1, 4) @ step.cubic()[:, -2:]
            if np.abs(places - orbit.shares).max(axis=1).min() < _SAME_PLACE:
                return True
    return False
