"""From a guess to a cycle, by Newton's method, and between two cycles that are neighbours on a branch."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from basinscope.analysis.periodic import mesh
from basinscope.analysis.periodic.collocation import Linearised, linearise, solve
from basinscope.analysis.periodic.field import Field
from basinscope.analysis.periodic.floquet import Spectrum, spectrum
from basinscope.analysis.periodic.orbit import DEGREE, Metric, Orbit

# Newton steps, in units. The last one is applied, so the orbit is far more accurate; the multipliers are not.
SOLVED, EXACT = 2e-6, 1e-9
_SENSITIVE = 1e5  # a multiplier within this many last steps of the unit circle asks for another step
_ROUNDING = 1e-5  # small enough, once the steps stop shrinking
# A mesh breaks the symmetry of an orbit, and turns a branch point into a fold as large as the cube root of its error.
# A short step beside a multiplier 1 would run into that, and therefore gets a finer mesh.
_DELICATE, _FINER = 0.04, 1.7
_ITERATIONS, _REMESHINGS = 10, 8


@dataclass(frozen=True, eq=False)
class Cycle:
    """One solution, with what is known about its neighbourhood."""

    orbit: Orbit
    directions: np.ndarray  # the tangent; with two free parameters, also a way to cycles off the curve
    metric: Metric
    spectrum: Spectrum
    jacobian: np.ndarray  # from the middle of each interval

    @property
    def tangent(self) -> np.ndarray:
        return np.asarray(self.directions[0])

    @property
    def heading(self) -> np.ndarray:
        """The tangent's part in the free parameters."""
        return self.orbit.parts(self.tangent)[2]

    @cached_property
    def demand(self) -> mesh.Demand:
        return mesh.demand_of(self.orbit, self.metric, self.jacobian)

    def reversed(self) -> "Cycle":
        return dataclasses.replace(self, directions=-self.directions)

    def distance(self, multiplier: float) -> float:
        """How far the nearest multiplier within the face is from this one."""
        return float(np.abs(bounded(self.spectrum.own) - multiplier).min(initial=np.inf))


def bounded(logs: np.ndarray) -> np.ndarray:
    """Multipliers from their logarithms, none so large that a product of them overflows."""
    return np.asarray(np.exp(np.minimum(logs.real, 30) + 1j * logs.imag))


class Step(NamedTuple):
    """Two neighbours on one mesh, with their tangents pointing from the first to the second."""

    a: Cycle
    b: Cycle

    @property
    def length(self) -> float:
        return self.a.metric.length(self.b.orbit.x - self.a.orbit.x)

    def reversed(self) -> "Step":
        return Step(self.b.reversed(), self.a.reversed())

    def cubic(self) -> np.ndarray:
        """The change from the first along the cubic through both, by powers 1 to 3 of the share of the way."""
        chord, length = self.b.orbit.x - self.a.orbit.x, self.length
        early, late = length * self.a.tangent, length * self.b.tangent / self.a.metric.length(self.b.tangent)
        return np.array([early, 3 * chord - 2 * early - late, early + late - 2 * chord])

    def between(self, share: float) -> tuple[Orbit, np.ndarray]:
        """The orbit on that cubic, and the directions there."""
        cubic, directions = self.cubic(), self.a.directions.copy()
        directions[0] = np.array([1, 2 * share, 3 * share**2]) @ cubic
        return self.a.orbit.moved(share ** np.arange(1, 4) @ cubic), directions


class Corrector:
    """Finds the cycles of one face, with one parameter free."""

    def __init__(self, field: Field) -> None:
        self.field = field

    def correct(self, guess: Orbit, normals: np.ndarray, tolerance: float = SOLVED) -> Cycle | None:
        """The cycle that differs from `guess` at right angles to `normals`, with its directions on their side."""
        metric = Metric(self.field, guess)
        try:
            for size, orbit, directions, linear in self.newton(guess, normals, metric):
                if size < tolerance:
                    cycle = self._cycle(orbit, directions, metric, linear)
                    if size < EXACT or np.abs(cycle.spectrum.logs.real).min(initial=np.inf) > _SENSITIVE * size:
                        return cycle
        except np.linalg.LinAlgError:
            pass
        return None

    def newton(
        self, orbit: Orbit, normals: np.ndarray, metric: Metric
    ) -> Iterator[tuple[float, Orbit, np.ndarray, Linearised]]:
        """While the steps shrink: each one's size, where it leads, and the directions and equations that it came from.

        A step that is mere rounding has the size zero.
        """
        before = np.inf
        for _ in range(_ITERATIONS):
            linear = linearise(self.field, orbit)
            step, directions = solve(linear, metric, normals)
            size, orbit = metric.largest(step), orbit.moved(step)
            rounding = before / 2 < size < _ROUNDING
            if not (rounding or size < min(1.2 * before, 1)):
                return
            yield 0.0 if rounding else size, orbit, directions, linear
            before = size

    def land(self, guess: Orbit, directions: np.ndarray, axis: int, share: float) -> Cycle | None:
        """The cycle beside `guess` at which one parameter has exactly this share."""
        normals, shares = directions.copy(), guess.shares.copy()
        normals[0], shares[axis] = guess.along(axis) * np.copysign(1, guess.parts(directions[0])[2][axis]), share
        if cycle := self.correct(guess.with_shares(shares), normals, EXACT):
            cycle.orbit.shares[axis] = share
        return cycle

    def inspect(self, orbit: Orbit, directions: np.ndarray) -> Cycle:
        """An orbit taken as it is."""
        return self._cycle(orbit, directions, Metric(self.field, orbit), linearise(self.field, orbit))

    def glance(self, orbit: Orbit, directions: np.ndarray) -> Cycle | None:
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
            delicate = length < _DELICATE and cycle.distance(1) < 0.1
            demand = cycle.demand._replace(load=cycle.demand.load * (_FINER if delicate else 1))
            if mesh.suits(cycle.orbit, demand):
                break
            if not demand.load.sum() < mesh.MOST:
                return None
            cycle = self.correct(*mesh.remeshed(cycle.orbit, demand, cycle.directions))
        return cycle

    def sharpen(self, step: Step) -> Step:
        """A step with each interval halved, if that can be done. It cuts the error a thousandfold."""
        a, b = (self.correct(*mesh.halved(cycle.orbit, cycle.directions), EXACT) for cycle in step)
        return Step(a, b) if a and b else step

    def has_left(self, cycle: Cycle) -> bool:
        """Whether the equations still hold here, but no longer mean what is being followed."""
        return False

    def _cycle(self, orbit: Orbit, directions: np.ndarray, metric: Metric, linear: Linearised) -> Cycle:
        directions = np.array([direction / metric.length(direction) for direction in directions])
        jacobian = linear.field.jacobian[:, DEGREE // 2].copy()
        if not np.isfinite(jacobian).all():
            raise np.linalg.LinAlgError("The field has no derivative here.")
        return Cycle(orbit, directions, metric, spectrum(self.field, linear, metric), jacobian)
