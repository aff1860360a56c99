"""From a guess to a cycle, by Newton's method, and between two cycles that are neighbours on a branch.

A `Corrector` takes the steps of `collocation.solve` on a fixed mesh, for as long as they shrink. It stops once a step
is small, and too small to have moved a multiplier across the unit circle. `adapt` then moves the cycle to a mesh that
suits it, and corrects it again. A guess whose steps grow gives no cycle, and neither does one at a branch point.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from basinscope.analysis.continuation.walker import Arc, within_ranges
from basinscope.analysis.periodic import mesh
from basinscope.analysis.periodic.collocation import Condensed, linearise, solve
from basinscope.analysis.periodic.corners import corners_of
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.floquet import Spectrum, spectrum
from basinscope.analysis.periodic.orbit import DEGREE, Metric, Orbit
from basinscope.analysis.periodic.shapes import Change, Directions, IntervalMatrices, Shares

# Newton steps, in units. The last one is applied, so the orbit is far more accurate; the multipliers are not.
SOLVED = 2e-6  # along a branch
EXACT = 1e-9  # where a point is located
_ROUNDING = 1e-5  # small enough, once the steps stop shrinking
_LONGEST_CORRECTION = 1  # a longer step has left the cycle
_MOST_GROWTH = 1.2  # from one step to the next
_SENSITIVE = 1e5  # a multiplier within this many last steps of the unit circle asks for another step
_ITERATIONS = 10
_REMESHINGS = 8

# A mesh breaks the symmetry of an orbit, and turns a branch point into a fold as large as the cube root of its error.
# A short step beside a multiplier 1 would run into that, and therefore gets a finer mesh.
_DELICATE_LENGTH = 0.04
_DELICATE_DISTANCE = 0.1  # of the multiplier from 1
_FINER = 1.7

_LARGEST_LOG = 30  # of a multiplier in a product, which then cannot overflow


@dataclass(frozen=True, eq=False)
class Cycle:
    """One solution, with what is known about its neighbourhood."""

    orbit: Orbit
    directions: Directions  # the tangent; with two free parameters, also a way to cycles off the curve
    metric: Metric
    spectrum: Spectrum
    jacobian: IntervalMatrices  # from the middle of each interval

    @property
    def tangent(self) -> Change:
        return self.directions[0]

    @property
    def heading(self) -> Shares:
        """The tangent's part in the free parameters."""
        return self.orbit.parts(self.tangent).shares

    @property
    def inside(self) -> bool:
        return within_ranges(self.orbit.shares)

    @cached_property
    def multipliers(self) -> Complex[np.ndarray, " multipliers"]:
        """Those within the face, with any that is huge cut down."""
        logs = self.spectrum.own
        return np.exp(np.minimum(logs.real, _LARGEST_LOG) + 1j * logs.imag)

    @cached_property
    def demand(self) -> mesh.Demand:
        return mesh.demand_of(self.orbit, self.metric, self.jacobian)

    def reversed(self) -> "Cycle":
        return dataclasses.replace(self, directions=-self.directions)

    def distance(self, multiplier: float) -> float:
        """How far the nearest multiplier within the face is from this one."""
        return float(np.abs(self.multipliers - multiplier).min(initial=np.inf))


CycleArc = Arc[Cycle]  # both ends are on one mesh


def chord(arc: CycleArc) -> Change:
    return arc.end.orbit.unknowns - arc.start.orbit.unknowns


def arc_length(arc: CycleArc) -> float:
    return arc.start.metric.length(chord(arc))


def cubic(arc: CycleArc) -> Float[np.ndarray, "3 unknowns"]:
    """The change from the start along the cubic through both ends, by powers 1 to 3 of the share of the way."""
    whole = chord(arc)
    length = arc_length(arc)
    early = length * arc.start.tangent
    late = length * arc.end.tangent / arc.start.metric.length(arc.end.tangent)
    return np.array([early, 3 * whole - 2 * early - late, early + late - 2 * whole])


def between(arc: CycleArc, share: float) -> tuple[Orbit, Directions]:
    """The orbit on that cubic, and the directions there."""
    coefficients = cubic(arc)
    directions = arc.start.directions.copy()
    directions[0] = np.array([1, 2 * share, 3 * share**2]) @ coefficients
    return arc.start.orbit.moved(share ** np.arange(1, 4) @ coefficients), directions


class NewtonIterate(NamedTuple):
    size: float  # of the step that led here; zero if it was mere rounding
    orbit: Orbit
    directions: Directions  # these two are from before that step
    system: Condensed


class Corrector:
    """Finds the cycles of one face, with one parameter free or none.

    A `shift` is added to the growth of one lap. It changes Newton's steps, but not the cycle that they lead to.
    """

    def __init__(self, field: CycleField, shift: float = 0.0) -> None:
        self.field = field
        self._shift = shift

    def correct(self, guess: Orbit, normals: Directions, tolerance: float = SOLVED) -> Cycle | None:
        """The cycle that differs from `guess` at right angles to `normals`, with its directions on their side."""
        metric = Metric(self.field, guess)
        try:
            for iterate in self.newton(guess, normals, metric):
                if iterate.size >= tolerance:
                    continue
                cycle = self._cycle(iterate.orbit, iterate.directions, metric, iterate.system)
                if iterate.size < EXACT or cycle.spectrum.margin > _SENSITIVE * iterate.size:
                    return cycle
        except np.linalg.LinAlgError:
            pass
        return None

    def correct_between(self, arc: CycleArc, share: float, tolerance: float = SOLVED) -> Cycle | None:
        """The cycle at a share of the way along an arc."""
        guess, directions = between(arc, share)
        return self.correct(guess, directions, tolerance)

    def condensed(self, orbit: Orbit) -> Condensed:
        return linearise(self.field, orbit)

    def newton(self, orbit: Orbit, normals: Directions, metric: Metric) -> Iterator[NewtonIterate]:
        """The iterates, while the steps shrink."""
        size_before = np.inf
        for _ in range(_ITERATIONS):
            system = self.condensed(orbit)
            shifted = system.shifted(self._shift / orbit.intervals) if self._shift else system
            step, directions = solve(shifted, metric, normals)
            size = metric.largest(step)
            orbit = orbit.moved(step)
            rounding = size_before / 2 < size < _ROUNDING
            if not (rounding or size < min(_MOST_GROWTH * size_before, _LONGEST_CORRECTION)):
                return
            yield NewtonIterate(size=0.0 if rounding else size, orbit=orbit, directions=directions, system=system)
            size_before = size

    def land(self, guess: Orbit, directions: Directions, *, axis: int, share: float) -> Cycle | None:
        """The cycle beside `guess` at which one parameter has exactly this share."""
        heading = guess.parts(directions[0]).shares[axis]
        normals = directions.copy()
        normals[0] = guess.along(axis) * np.copysign(1, heading)
        shares = guess.shares.copy()
        shares[axis] = share
        cycle = self.correct(guess.with_shares(shares), normals, EXACT)
        if cycle is not None:
            cycle.orbit.shares[axis] = share  # without rounding
        return cycle

    def inspect(self, orbit: Orbit, directions: Directions) -> Cycle:
        """An orbit taken as it is."""
        return self._cycle(orbit, directions, Metric(self.field, orbit), self.condensed(orbit))

    def try_inspect(self, orbit: Orbit, directions: Directions) -> Cycle | None:
        """As `inspect`, for an orbit at which the equations may have no value."""
        try:
            return self.inspect(orbit, directions)
        except np.linalg.LinAlgError:
            return None

    def adapt(self, cycle: Cycle | None, length: float = np.inf) -> Cycle | None:
        """The same cycle on a mesh that suits it, or nearly so, and a next step of this length."""
        for _ in range(_REMESHINGS):
            if cycle is None:
                break
            demand = cycle.demand
            if length < _DELICATE_LENGTH and cycle.distance(1) < _DELICATE_DISTANCE:
                demand = demand._replace(load=demand.load * _FINER)
            corners = corners_of(self.field, cycle.orbit, cycle.metric)
            if mesh.suits(cycle.orbit, demand, corners):
                break
            if not demand.load.sum() < mesh.MOST:
                return None
            guess, directions = mesh.remeshed(cycle.orbit, demand, corners, cycle.directions)
            cycle = self.correct(guess, directions)
        return cycle

    def sharpen(self, cycle: Cycle) -> Cycle | None:
        """The same cycle with each interval halved, which cuts the error a thousandfold."""
        guess, directions = mesh.halved(cycle.orbit, cycle.directions)
        return self.correct(guess, directions, EXACT)

    def has_left(self, cycle: Cycle) -> bool:
        """Whether the equations still hold here, but no longer mean what is being followed."""
        return False

    def _cycle(self, orbit: Orbit, directions: Directions, metric: Metric, system: Condensed) -> Cycle:
        jacobian = system.field.jacobian[:, DEGREE // 2].copy()
        if not np.isfinite(jacobian).all():
            raise np.linalg.LinAlgError("The field has no derivative here.")
        return Cycle(
            orbit=orbit,
            directions=np.array([direction / metric.length(direction) for direction in directions]),
            metric=metric,
            spectrum=spectrum(self.field, system, metric),
            jacobian=jacobian,
        )
