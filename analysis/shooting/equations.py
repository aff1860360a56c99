"""The equations of a cycle by multiple shooting: the lap from each *node* ends on the next, and the last on the first.

Each lap is short, so a cycle may be as unstable as it likes. The unknowns are the nodes, on one face, and then the free
parameters as shares of their ranges. They make an `ImplicitCurve`, which `continuation.arclength` follows.

Where a cycle gains or loses a reset, by grazing, the equations jump, and its branch stalls.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from basinscope.analysis.arrays import Floats, Indices, Matrix, StateMask, States, Theta
from basinscope.analysis.continuation import arclength
from basinscope.analysis.continuation.arclength import CurveEquations, Memory, Sample, SampledPath, Unknowns
from basinscope.analysis.continuation.derivatives import Family, PerParameter
from basinscope.analysis.continuation.walker import Ending
from basinscope.analysis.integration.chart import Chart, chart_of
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.periodic.kinds import CycleBifurcation
from basinscope.analysis.shooting.laps import Laps, Nodes, laps_from

E_FOLDS = 5.0  # of a population, that make one unit of its unknown
NO_MEMORY = np.zeros(0)

# One step is short enough to draw a line.
_LONGEST_SHARE = 0.025  # of a range
_LONGEST_CHANGE = 0.05  # of a node

# Endings.
_UNBOUNDED = 1e3  # box sides
_VANISHED = 1e-7  # box sides
VANISHING = 1e-3  # where the walk is stuck
NEWBORN = 3e-3  # the distance between the halves of a doubled cycle, within which it may have joined its parent
NEUTRAL = 0.05  # if it also has a multiplier this near to 1
_COINCIDE = 1e-7
_TO_THE_HALVES = 0.6  # of that distance, which one step may close

_OFF_THE_CIRCLE = 1e-3
_ROTATES = 1e-6  # the least imaginary part of a complex multiplier

Multipliers = Complex[np.ndarray, " multipliers"]
Scaled = Float[np.ndarray, "nodes own"]  # nodes as unknowns


class ShotSpectrum(NamedTuple):
    own: Multipliers  # within the face
    invaders: Multipliers  # of the absent populations

    @property
    def moduli(self) -> Floats:
        return np.abs(np.concatenate(self))

    @property
    def stable(self) -> bool:
        return bool((self.moduli < 1).all())

    @property
    def otherwise_stable(self) -> bool:
        return bool((self.moduli < 1 + _OFF_THE_CIRCLE).all())

    @property
    def turning(self) -> float:
        """The imaginary part of a complex pair on the unit circle; 0 if there is none."""
        parts = np.abs(self.own.imag[np.abs(np.abs(self.own) - 1) < _OFF_THE_CIRCLE])
        return float(parts[parts > _ROTATES].max(initial=0))


class Test(NamedTuple):
    """A function of the multipliers that changes its sign at one kind of bifurcation."""

    kind: CycleBifurcation
    of_invaders: bool = False
    critical: float = 1.0

    def __call__(self, spectrum: ShotSpectrum) -> float:
        values = spectrum.invaders if self.of_invaders else spectrum.own
        if self.kind == CycleBifurcation.TORUS:
            values = np.array([a * b for a, b in itertools.combinations(values, 2)])
        return float(np.prod((values - self.critical) / np.hypot(1, np.abs(values))).real)


@dataclass(frozen=True, eq=False)
class ShotCycles:
    """The cycles of so many laps on one face."""

    family: Family
    present: StateMask
    count: int
    forced: bool
    to_reset: bool  # its laps end at resets, and not at whole periods

    # Between unknowns and states.

    @functools.cached_property
    def chart(self) -> Chart:
        return chart_of(self.family.system)

    @functools.cached_property
    def logged(self) -> StateMask:
        return self.chart.logged & self.present

    @functools.cached_property
    def own(self) -> Indices:
        """The coordinates of a node that are unknown."""
        return np.flatnonzero(np.append(self.present, self.forced and self.to_reset))

    @functools.cached_property
    def unit(self) -> Floats:
        system = self.family.system
        return np.append(np.select([self.logged, system.angle], [E_FOLDS, 2 * np.pi], system.width), 1.0)[self.own]

    @functools.cached_property
    def turns(self) -> np.ndarray:
        return np.append(self.family.system.angle, True)[self.own]

    @functools.cached_property
    def periodic(self) -> np.ndarray:
        return np.append(np.tile(self.turns, self.count), np.zeros(len(self.family.free), bool))

    @functools.cached_property
    def bounded(self) -> np.ndarray:
        return np.arange(len(self.periodic)) >= self.count * len(self.own)

    def scaled(self, u: Unknowns) -> Scaled:
        return u[~self.bounded].reshape(self.count, len(self.own))

    def nodes(self, u: Unknowns) -> Nodes:
        nodes = np.zeros((self.count, len(self.present) + 1))
        nodes[:, self.own] = self.scaled(u) * self.unit
        return nodes

    def states(self, u: Unknowns) -> States:
        return self.chart.decode(self.nodes(u)[:, :-1], self.logged)

    def values(self, u: Unknowns) -> PerParameter:
        shares = u[self.bounded]
        return np.where(shares == 1, self.family.high, self.family.low + self.family.span * shares)

    def theta(self, u: Unknowns) -> Theta:
        theta = self.family.theta.copy()
        theta[list(self.family.free)] = self.values(u)
        return theta

    def unknowns(self, nodes: Nodes, values: PerParameter) -> Unknowns:
        return np.append(nodes[:, self.own] / self.unit, (values - self.family.low) / self.family.span)

    def difference(self, a: Scaled, b: Scaled) -> Scaled:
        gap = a - b
        return gap - np.round(gap) * self.turns

    # The curve.

    def laps(self, u: Unknowns) -> Laps:
        return laps_from(self.family, self.nodes(u), self.values(u), logged=self.logged, to_reset=self.to_reset)

    def equations(self, u: Unknowns, memory: Memory) -> CurveEquations:
        """Its `derivatives` are those of the laps, and its `memory` their durations."""
        laps = self.laps(u)
        size = len(self.own)
        width = len(self.present) + 1
        of_own = laps.derivative[:, self.own] / self.unit[:, None]
        blocks = np.zeros((self.count, size, self.count, size))
        each = np.arange(self.count)
        blocks[each, :, each] = of_own[:, :, self.own] * self.unit
        blocks[each, :, (each + 1) % self.count] -= np.eye(size)
        rows = self.count * size
        by_parameters = (of_own[:, :, width:] * self.family.span).reshape(rows, len(self.family.free))
        residual = self.difference(laps.end[:, self.own] / self.unit, np.roll(self.scaled(u), -1, axis=0))
        return CurveEquations(
            residual=residual.ravel() + 0 * laps.duration.sum(),
            matrix=np.hstack([blocks.reshape(rows, rows), by_parameters]),
            derivatives=laps.derivative,
            memory=laps.duration,
        )

    def longest_step(self, sample: Sample) -> float:
        speeds = np.abs(sample.tangent) + NONZERO
        size = np.where(self.periodic, 1.0, np.maximum(np.abs(sample.u), 1.0))
        longest = (np.where(self.bounded, _LONGEST_SHARE, _LONGEST_CHANGE * size) / speeds).min()
        gap, closing = self._between_halves(sample)
        return float(min(longest, _TO_THE_HALVES * gap / closing) if closing > 0 else longest)

    def ending(self, sample: Sample, *, stuck: bool) -> Ending | None:
        system = self.family.system
        states = self.states(sample.u)
        if (np.abs(states - system.centre) > _UNBOUNDED * system.width)[:, ~system.angle].any():
            return Ending.UNBOUNDED
        if self.vanishing(sample, VANISHING if stuck else _VANISHED).any():
            return Ending.BOUNDARY
        gap, closing = self._between_halves(sample)
        if closing > 0 and gap < NEWBORN and (gap < _COINCIDE or stuck or self.is_neutral(sample)):
            return Ending.JOINS
        return None

    def vanishing(self, sample: Sample, share: float) -> StateMask:
        """The populations that are below this share of their box at every node, and falling."""
        system = self.family.system
        change = self.nodes(sample.tangent)[:, :-1].sum(axis=0)
        is_rare = self.states(sample.u).max(axis=0) < share * system.width
        # One that is rare at every node, but has a say, flares up between them.
        return system.population & self.present & is_rare & (change < 0) & self.is_neutral(sample)

    def _between_halves(self, sample: Sample) -> tuple[float, float]:
        """How far the two halves of the cycle are apart, and how fast that shrinks along the tangent."""
        if self.count % 2 or not len(self.own):
            return np.inf, 0.0
        gaps = self.difference(*np.split(self.scaled(sample.u), 2)).ravel()
        widest = np.abs(gaps).argmax()
        early, late = np.split(self.scaled(sample.tangent), 2)
        return float(abs(gaps[widest])), float(-np.sign(gaps[widest]) * (early - late).ravel()[widest])

    # Multipliers.

    def monodromies(self, derivatives: Floats) -> tuple[Matrix, Matrix]:
        """Within the face, and of the absent populations."""
        own, absent = (derivatives[:, chosen][:, :, chosen] for chosen in (self.own, np.flatnonzero(~self.present)))
        return _product(own), _product(absent)

    def spectrum(self, sample: Sample) -> ShotSpectrum:
        return spectrum_of(*self.monodromies(sample.at.derivatives))

    def is_neutral(self, sample: Sample) -> bool:
        return bool((np.abs(self.spectrum(sample).own - 1) < NEUTRAL).any())

    def multipliers(self, sample: Sample) -> Multipliers:
        """One for each state, largest first. A lap that ends at a reset has a zero where the flow's 1 would be."""
        own, invaders = self.spectrum(sample)
        if self.to_reset:
            own = np.append(np.delete(own, np.abs(own).argmin()), [] if self.forced else [1.0])
        values = np.concatenate([own, invaders]).astype(complex)
        return values[np.argsort(-np.abs(values), kind="stable")]

    # Comparing.

    def is_like(self, other: "ShotCycles") -> bool:
        is_same_shape = (self.count, self.to_reset) == (other.count, other.to_reset)
        return is_same_shape and np.array_equal(self.present, other.present)

    def rotations(self, u: Unknowns) -> Iterator[Unknowns]:
        """The same cycle, or a tangent, from each of its nodes."""
        for first in range(self.count):
            yield np.append(np.roll(self.scaled(u), -first, axis=0), u[self.bounded])

    def lies_on(self, path: SampledPath, sample: Sample) -> bool:
        rotated = zip(self.rotations(sample.u), self.rotations(sample.tangent))
        return any(
            arclength.passes_through(self, path, sample._replace(u=u, tangent=tangent)) for u, tangent in rotated
        )


def spectrum_of(own: Matrix, absent: Matrix) -> ShotSpectrum:
    return ShotSpectrum(own=_eigenvalues(own), invaders=_eigenvalues(absent))


def _product(matrices: Floats) -> Matrix:
    return functools.reduce(lambda so_far, matrix: matrix @ so_far, matrices)


def _eigenvalues(matrix: Matrix) -> Multipliers:
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan + 0j)
    return np.linalg.eigvals(matrix).astype(complex)
