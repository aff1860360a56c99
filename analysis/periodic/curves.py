"""The curves of the bifurcations of cycles in two parameters.

With two parameters free the cycles form a surface, and a curve is where one test of their multipliers is zero on it.
Each bifurcation that was found along a line, and that is on no known curve, is the seed of a new one. So is a small
cycle beside each generalised Hopf point, since the folds that leave it may cross no line. A guess is corrected by two
moves in turn:

1. Collocation takes it to the surface, and gives two directions there: along the curve, and across it.
2. A Newton step on the test moves it across. The test's slopes come from differences, so no second derivative of the
   field is compiled.

A homoclinic curve is followed as the cycles of one very long period. A curve stalls where the test's slope is lost in
the errors of the multipliers.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from basinscope.analysis.continuation.arclength import Sample
from basinscope.analysis.continuation.curves import Curve
from basinscope.analysis.continuation.defining import Hopf, Special
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.continuation.walker import Ending, Path
from basinscope.analysis.periodic.branches import CycleBranch, Diagram
from basinscope.analysis.periodic.correction import SOLVED, Corrector, Cycle, CycleArc, cubic
from basinscope.analysis.periodic.events import Event, characteristic, invasion, rotating
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.kinds import CycleBifurcation
from basinscope.analysis.periodic.orbit import Metric, Orbit
from basinscope.analysis.periodic.route import CyclePath, follow
from basinscope.analysis.periodic.seeds import hopf_cycle
from basinscope.analysis.periodic.shapes import Change, Directions, Shares

# Lengths in units.
_FIRST_STEP = 0.02
_NUDGE = 1e-6  # for differences
_ON_SURFACE = 1e-4  # a last Newton step. It leaves an error of about its square
_LONGEST_SHIFT = 0.3  # across the curve: a longer one has left it
_ITERATIONS = 8
# Beside a generalised Hopf point, the sizes that are tried in turn. A larger cycle is guessed less well, and the test
# of a smaller one is nearer to rounding.
_SIZES = (0.1, 0.3, 0.03, 0.01)

_ASIDE = 1e-4  # where branches cross the equations are singular, so the multiplier 1 + this is followed, and corrected
_CRITICAL_MULTIPLIER = {
    CycleBifurcation.CYCLE_FOLD: 1,
    CycleBifurcation.PERIOD_DOUBLING: -1,
    CycleBifurcation.CYCLE_BRANCH: 1 + _ASIDE,
}
_ON_CIRCLE = 1e-3  # the logarithm of a modulus

# Whether a cycle is on a curve.
_SAME_PLACE = 1e-3  # in ranges
_SAME_PERIOD = 0.05  # relative
_STEP_REACH = 0.05  # in ranges: twice the longest step
_PLACES_IN_A_STEP = 64  # so many that they are closer together than _SAME_PLACE
# Whether a curve is part of another.
_TRIED_EVERY = 3  # of its cycles
_MOSTLY = 0.8  # the share of those that must be on the other


class Critical(Corrector):
    """Finds the cycles that are at a bifurcation of the same kind as `event`."""

    def __init__(self, field: CycleField, event: Event) -> None:
        super().__init__(field)
        self.kind = event.kind
        self.group = event.group
        self.period = event.cycle.orbit.period

    def is_like(self, other: "Critical") -> bool:
        return self.field.same_face(other.field) and self.kind == other.kind and self.group == other.group

    def test(self, cycle: Cycle) -> float:
        """Zero on the curve."""
        if self.kind == CycleBifurcation.INFINITE_PERIOD:
            return float(np.log(cycle.orbit.period / self.period))
        if self.group is not None:
            return invasion(cycle, self.group)
        if self.kind == CycleBifurcation.TORUS:
            return float(np.prod([a * b - 1 for a, b in itertools.combinations(cycle.multipliers, 2)]).real)
        return characteristic(cycle, at=_CRITICAL_MULTIPLIER[self.kind])

    def correct(self, guess: Orbit, normals: Directions, tolerance: float = SOLVED) -> Cycle | None:
        """The tolerance is always SOLVED."""
        try:
            return self._onto_curve(guess, normals)
        except (np.linalg.LinAlgError, ZeroDivisionError):
            return None

    def has_left(self, cycle: Cycle) -> bool:
        """A torus curve runs on into neutral saddles, where its multipliers have met on the real axis."""
        if self.kind != CycleBifurcation.TORUS:
            return False
        logs = cycle.spectrum.own
        return not (rotating(logs) & (np.abs(logs.real) < _ON_CIRCLE)).any()

    def shares(self, cycle: Cycle) -> Shares:
        """The parameters of the bifurcation itself, which for crossing branches lies just beside the cycle."""
        if self.kind != CycleBifurcation.CYCLE_BRANCH or self.group is not None:
            return cycle.orbit.shares
        cycle = self.inspect(cycle.orbit, cycle.directions)
        along, across = cycle.directions
        shares = cycle.orbit.shares
        at_end_of_range = (shares == 0) | (shares == 1)
        if at_end_of_range.any():  # the way there keeps that parameter where it is
            axis = at_end_of_range.argmax()
            across = across - along * cycle.orbit.parts(across).shares[axis] / cycle.heading[axis]
        shift = -characteristic(cycle, at=1) / self._slope(cycle, across)
        return np.clip(shares + shift * cycle.orbit.parts(across).shares, 0, 1)

    def _onto_curve(self, guess: Orbit, normals: Directions) -> Cycle | None:
        metric = Metric(self.field, guess)
        shift_before = np.inf
        for _ in range(_ITERATIONS):
            cycle = self._onto_surface(guess, normals, metric)
            if cycle is None:
                return None
            along, across = cycle.directions
            slope = self._slope(cycle, across)
            shift = -self.test(cycle) / slope
            guess = cycle.orbit.moved(shift * across)
            if abs(shift) < SOLVED:
                tangent = along - self._slope(cycle, along) / slope * across
                return _with_tangent(dataclasses.replace(cycle, orbit=guess), tangent)
            if not abs(shift) < min(shift_before, _LONGEST_SHIFT):
                return None
            shift_before = abs(shift)
        return None

    def _onto_surface(self, guess: Orbit, normals: Directions, metric: Metric) -> Cycle | None:
        for iterate in self.newton(guess, normals, metric):
            if iterate.size < _ON_SURFACE:
                return self.inspect(iterate.orbit, iterate.directions)
        return None

    def _slope(self, cycle: Cycle, direction: Change) -> float:
        orbit = cycle.orbit.moved(_NUDGE * direction)
        if self.kind == CycleBifurcation.INFINITE_PERIOD:
            return float(np.log(orbit.period / cycle.orbit.period)) / _NUDGE
        return (self.test(self.inspect(orbit, cycle.directions)) - self.test(cycle)) / _NUDGE


class CycleCurve(NamedTuple):
    critical: Critical
    path: CyclePath

    def holds(self, critical: Critical, orbit: Orbit) -> bool:
        """Whether the curve passes through these parameters with this period. Mirror images thus make one curve."""
        if not self.critical.is_like(critical):
            return False
        any_period = critical.kind == CycleBifurcation.INFINITE_PERIOD
        return any(
            (any_period or _spans_period(arc, orbit.period)) and _passes(arc, orbit.shares) for arc in self.path.arcs
        )

    def is_part_of(self, whole: "CycleCurve") -> bool:
        held = [whole.holds(self.critical, cycle.orbit) for cycle in self.path.points[::_TRIED_EVERY]]
        return bool(np.mean(held) > _MOSTLY)


class _CurveSource(NamedTuple):
    """A place that a curve is known to pass, or to end at."""

    critical: Critical
    place: Cycle
    guesses: list[Cycle]  # tried in turn; their directions lead along the curve and across it


def find_cycle_curves(family: Family, diagrams: Iterable[Diagram], steady: Iterable[Curve]) -> list[CycleCurve]:
    """The curves through the bifurcations of diagrams along lines, and those that leave the `steady` curves.

    One that cannot be followed has a single point.
    """
    branches = [branch for diagram in diagrams for branch in diagram.branches]
    curves: list[CycleCurve] = []
    lost: list[CycleCurve] = []
    with np.errstate(all="ignore"):
        on_lines = [source for branch in branches for source in _sources_on(family, branch)]
        # The longest period is tried first, as it comes closest to a homoclinic orbit.
        on_lines.sort(key=lambda source: -source.place.orbit.period)
        for critical, only, guesses in [*on_lines, *_generalised_hopf_points(family, steady)]:
            if any(curve.holds(critical, only.orbit) for curve in curves):
                continue
            seed = _seed(critical, guesses)
            if seed is not None:
                curves = _with_curve(curves, CycleCurve(critical, follow(critical, seed, _FIRST_STEP)))
            else:
                lost.append(CycleCurve(critical, Path(first=only, arcs=[], ends=(Ending.STALLED, Ending.STALLED))))
        curves += [one for one in lost if not any(curve.holds(one.critical, one.path.first.orbit) for curve in curves)]
    return sorted(curves, key=lambda curve: (curve.critical.kind, *curve.critical.field.present[::-1]))


def _seed(critical: Critical, guesses: list[Cycle]) -> Cycle | None:
    for guess in guesses:
        seed = critical.adapt(critical.correct(guess.orbit, guess.directions))
        if seed and seed.inside and not critical.has_left(seed):
            return seed
    return None


def _sources_on(family: Family, branch: CycleBranch) -> Iterator[_CurveSource]:
    """A branch's bifurcations. A branch point is taken from the branch on which its multiplier crosses 1."""
    found = [
        event
        for event in branch.events
        if event.kind != CycleBifurcation.CYCLE_BRANCH or event.group is not None or event.beside
    ]
    for side, ending in enumerate(branch.path.ends):
        if ending == Ending.INFINITE_PERIOD:
            found.append(Event(kind=CycleBifurcation.INFINITE_PERIOD, position=0, cycle=branch.outer(side)))
    line = branch.field
    plane = CycleField(family, line.forced, line.present)
    for event in found:
        regular = _in_plane(plane, line, event.beside or event.cycle)
        yield _CurveSource(
            critical=Critical(plane, event), place=_in_plane(plane, line, event.cycle), guesses=[regular]
        )


def _generalised_hopf_points(family: Family, steady: Iterable[Curve]) -> Iterator[_CurveSource]:
    """An oscillation among absent populations is no cycle of the face."""
    for hopf, _, special in steady:
        for kind, zero in special:
            if kind == Special.GENERALISED_HOPF and isinstance(hopf, Hopf) and hopf.present[hopf.block].all():
                yield _folds_from(CycleField(family, forced=False, present=hopf.present), hopf, zero.sample)


def _folds_from(plane: CycleField, hopf: Hopf, sample: Sample) -> _CurveSource:
    """Near the Hopf curve, a cycle is told by its size and its place along that. The folds leave by growing."""

    def at_rest(step: float) -> Cycle:
        state, values = np.split(hopf.decode(sample.u + step * sample.tangent), [plane.family.system.n])
        return hopf_cycle(plane, state, plane.shares(values), frequency=np.sqrt(hopf.squared_frequency(sample)))

    point = at_rest(0.0)
    along_hopf = at_rest(_NUDGE).orbit.unknowns - point.orbit.unknowns
    directions = np.array([point.tangent, along_hopf / point.metric.length(along_hopf)])
    return _CurveSource(
        critical=Critical(plane, Event(kind=CycleBifurcation.CYCLE_FOLD, position=0, cycle=point)),
        place=point,
        guesses=[
            dataclasses.replace(point, orbit=point.orbit.moved(size * point.tangent), directions=directions)
            for size in _SIZES
        ],
    )


def _in_plane(plane: CycleField, line: CycleField, cycle: Cycle) -> Cycle:
    """A cycle of a line, with both parameters free. It heads off the line, and its old tangent leads off the curve."""
    along = plane.family.free.index(line.family.free[0])
    shares = plane.shares(line.family.theta[list(plane.family.free)])
    shares[along] = cycle.orbit.shares[0]
    orbit = cycle.orbit.with_shares(shares)
    heading = np.zeros(2)
    heading[along] = cycle.heading[0]
    old_tangent = cycle.orbit.parts(cycle.tangent)._replace(shares=heading).joined()
    return Corrector(plane).inspect(orbit, np.array([orbit.along(1 - along), old_tangent]))


def _with_tangent(cycle: Cycle, tangent: Change) -> Cycle:
    """The cycle with this tangent, and with its other direction at right angles to it."""
    metric = cycle.metric
    _, across = cycle.directions
    tangent = tangent / metric.length(tangent)
    across = across - (metric.scaled(across) @ metric.scaled(tangent)) * tangent
    return dataclasses.replace(cycle, directions=np.array([tangent, across / metric.length(across)]))


def _with_curve(curves: list[CycleCurve], new: CycleCurve) -> list[CycleCurve]:
    """The curves with a new one, unless it is part of a known one, and without those that are part of it."""
    if any(new.is_part_of(old) for old in curves):
        return curves
    return [*(old for old in curves if not old.is_part_of(new)), new]


def _spans_period(arc: CycleArc, period: float) -> bool:
    logs = np.log([cycle.orbit.period / period for cycle in arc])
    return bool(logs.min() - _SAME_PERIOD < 0 < logs.max() + _SAME_PERIOD)


def _passes(arc: CycleArc, shares: Shares) -> bool:
    start = arc.start.orbit
    if not np.abs(start.shares - shares).max() < _STEP_REACH:
        return False
    powers = np.linspace(0, 1, _PLACES_IN_A_STEP)[:, None] ** np.arange(1, 4)
    places = start.shares + powers @ np.array([start.parts(term).shares for term in cubic(arc)])
    return bool(np.abs(places - shares).max(axis=1).min() < _SAME_PLACE)
