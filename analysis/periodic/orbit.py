"""A closed orbit as a chain of polynomials, and the measure of a change in it.

The *mesh* cuts one lap into intervals. In each, the orbit is the polynomial through the interval's start and its DEGREE
*nodes*, which lie at the Radau points. The last node is the next interval's start, so the chain is closed by design.

Each interval has its own duration, which is an unknown like the states. So the mesh moves with a front or a spike as a
parameter changes, and a stiff cycle allows steps as long as any other.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from basinscope.analysis.arrays import Indices
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.shapes import (
    Change,
    Coordinates,
    IntervalMask,
    IntervalVectors,
    Mesh,
    Nodes,
    PerInterval,
    PerNode,
    Pieces,
    Pins,
    Shares,
    Times,
    Turns,
)

DEGREE = 7  # odd, so that a decay that is too fast for the mesh does not change the sign of a multiplier
OUTLINE_POINTS = 28  # in an interval: chords this short stay within 1e-4 of the orbit's size from it

UNPINNED = -1

STRETCH = 0.3  # a factor e in an interval's duration counts as this many units of a state
_LEAST_UNIT = 0.02  # in boxes: the unit of a state that hardly moves
_DEPTH = 0.3  # a logarithm's unit is 1, and this much more for each e-fold by which it lies below the box's top

Places = Float[np.ndarray, " places"]  # within an interval, from 0 to 1
Weights = Float[np.ndarray, "places degree+1"]


def _radau_points() -> Places:
    """The roots of the difference of two successive Legendre polynomials. The last is exactly 1."""
    difference = np.r_[np.zeros(DEGREE - 1), -1, 1]
    roots = np.sort(legendre.legroots(difference).real)
    return np.r_[(roots[:-1] + 1) / 2, 1]


def _gauss_points() -> Places:
    roots, _ = legendre.leggauss(DEGREE)
    return (roots + 1) / 2


RADAU = _radau_points()
GAUSS = _gauss_points()
_STORED = 2 * np.r_[0, RADAU] - 1  # where an interval's values are stored, from -1 to 1
# From those values to the polynomial's coefficients: of Legendre polynomials, and of powers.
COEFFICIENTS = np.linalg.inv(legendre.legvander(_STORED, DEGREE))
_POWERS = np.linalg.inv(np.vander(_STORED))


def value_weights(places: Places) -> Weights:
    """The matrix that takes an interval's stored values to its polynomial at `places`."""
    return np.asarray(np.vander(2 * places - 1, DEGREE + 1) @ _POWERS)


def slope_weights(places: Places) -> Weights:
    """The same for the polynomial's derivative by the place."""
    return np.asarray(2 * legendre.legvander(2 * places - 1, DEGREE - 1) @ legendre.legder(COEFFICIENTS))


_OUTLINE = value_weights(np.arange(OUTLINE_POINTS) / OUTLINE_POINTS)
_END_SLOPE = slope_weights(np.ones(1))[0]


class OrbitParts(NamedTuple):
    """An orbit's unknowns, or a change in them. `joined` and `Orbit.parts` take them to one vector and back."""

    nodes: Nodes
    log_durations: PerInterval
    shares: Shares

    def joined(self) -> Change:
        return np.concatenate([self.nodes.ravel(), self.log_durations, self.shares])


@dataclass(frozen=True, eq=False)
class Orbit:
    """The unknowns of one cycle, whether or not they solve its equations."""

    unknowns: Change
    turns: Turns
    gauss: IntervalMask  # the intervals that are collocated at Gauss points; the others are at Radau points
    pins: Pins

    @staticmethod
    def of(*, nodes: Nodes, durations: PerInterval, shares: Shares, turns: Turns, pins: Pins | None = None) -> "Orbit":
        pins = np.full(len(nodes), UNPINNED) if pins is None else pins
        parts = OrbitParts(nodes=nodes, log_durations=np.log(durations), shares=shares)
        return Orbit(unknowns=parts.joined(), turns=turns, gauss=np.zeros(len(nodes), bool), pins=pins)

    @staticmethod
    def through(path: Callable[[Times], Coordinates], *, mesh: Mesh, shares: Shares, turns: Turns) -> "Orbit":
        """The orbit that interpolates a function of time."""
        nodes = path(node_times(mesh).ravel()).reshape(len(mesh) - 1, DEGREE, -1)
        return Orbit.of(nodes=nodes, durations=np.diff(mesh), shares=shares, turns=turns)

    @property
    def intervals(self) -> int:
        return len(self.gauss)

    @cached_property
    def pinned(self) -> Indices:
        """The intervals that end on a corner of the field."""
        return np.flatnonzero(self.pins != UNPINNED)

    def parts(self, change: Change) -> OrbitParts:
        """Views of a vector that is laid out like `unknowns`."""
        count = len(self.gauss)
        size = count * DEGREE * len(self.turns)
        return OrbitParts(
            nodes=change[:size].reshape(count, DEGREE, -1),
            log_durations=change[size : size + count],
            shares=change[size + count :],
        )

    def moved(self, change: Change) -> "Orbit":
        return Orbit(unknowns=self.unknowns + change, turns=self.turns, gauss=self.gauss, pins=self.pins)

    def with_shares(self, shares: Shares) -> "Orbit":
        """The same curve at other parameters, of which there may be another number."""
        return dataclasses.replace(self, unknowns=self.parts(self.unknowns)._replace(shares=shares).joined())

    def along(self, axis: int) -> Change:
        """The change in one free parameter alone."""
        change = np.zeros(len(self.unknowns))
        self.parts(change).shares[axis] = 1
        return change

    @cached_property
    def nodes(self) -> Nodes:
        return self.parts(self.unknowns).nodes

    @property
    def mesh_points(self) -> IntervalVectors:
        """The coordinates at the end of each interval."""
        return self.nodes[:, -1]

    @cached_property
    def shares(self) -> Shares:
        return self.parts(self.unknowns).shares

    @cached_property
    def durations(self) -> PerInterval:
        return np.exp(self.parts(self.unknowns).log_durations)

    @cached_property
    def mesh(self) -> Mesh:
        return np.concatenate([[0], np.cumsum(self.durations)])

    @property
    def period(self) -> float:
        return float(self.mesh[-1])

    @cached_property
    def pieces(self) -> Pieces:
        return with_starts(self.nodes, self.turns)

    @cached_property
    def rises(self) -> Pieces:
        """The pieces less their starts, so that an orbit that hardly moves keeps its digits."""
        return self.pieces - self.pieces[:, :1]

    @cached_property
    def velocity(self) -> IntervalVectors:
        """At the end of each interval. Unlike the field there, it does not magnify an error in a stiff direction."""
        return np.asarray(_END_SLOPE @ self.rises / self.durations[:, None])

    def at(self, times: Times) -> Coordinates:
        """The coordinates at any times, in this lap or another."""
        laps, within = np.divmod(times, self.period)
        return self.interpolate(self.pieces, within) + laps[:, None] * self.turns

    def interpolate(self, pieces: Pieces, times: Times) -> Coordinates:
        """Any polynomials on this mesh, at times within the lap."""
        interval = np.minimum(np.searchsorted(self.mesh, times, side="right"), len(pieces)) - 1
        weights = value_weights((times - self.mesh[interval]) / self.durations[interval])
        return np.asarray((weights[:, None] @ pieces[interval])[:, 0])

    def outline(self) -> Coordinates:
        """Points close enough together to be joined by straight lines, the first of them again at the end."""
        points = (_OUTLINE @ self.pieces).reshape(-1, len(self.turns))
        return np.concatenate([points, self.mesh_points[-1:]])


def node_times(mesh: Mesh) -> PerNode:
    return np.asarray(mesh[:-1, None] + np.diff(mesh)[:, None] * RADAU)


def with_starts(nodes: Nodes, turns: Turns | float = 0.0) -> Pieces:
    starts = np.concatenate([nodes[-1:, -1:] - turns, nodes[:-1, -1:]])
    return np.concatenate([starts, nodes], axis=1)


def evenly_among(times: Times, intervals: int) -> Mesh:
    """A mesh from the first of `times` to the last, with equally many of them in each interval."""
    return np.interp(np.linspace(0, len(times) - 1, intervals + 1), np.arange(len(times)), times)


class Metric:
    """How large a change is, beside one orbit. Each interval counts alike, however short a time it takes.

    Sizes are in *units*: the swing of a state along the orbit, about one e-fold of a population, a parameter's range.
    """

    def __init__(self, field: CycleField, orbit: Orbit) -> None:
        nodes = orbit.nodes.reshape(-1, field.n)
        swing = nodes.max(axis=0) - nodes.min(axis=0) + _LEAST_UNIT
        linear = np.where(field.angle, np.minimum(swing, 1), swing)
        logarithmic = 1 + _DEPTH * np.maximum(-orbit.mesh_points, 0)
        self.unit: IntervalVectors = np.where(field.logged, logarithmic, linear)
        self._parts = orbit.parts

    def scaled(self, change: Change) -> Float[np.ndarray, " intervals*(n+1)+free"]:
        """The entries of a change that count, such that their Euclidean length is its length.

        They are each interval's end and log duration, and then the shares: the unknowns of `collocation.solve`'s ring.
        """
        nodes, log_durations, shares = self._parts(change)
        blocks = np.concatenate([nodes[:, -1] / self.unit, STRETCH * log_durations[:, None]], axis=1)
        return np.concatenate([blocks.ravel() / np.sqrt(len(blocks)), shares])

    def length(self, change: Change) -> float:
        return float(np.linalg.norm(self.scaled(change)))

    def largest(self, change: Change) -> float:
        """The largest single entry, in units."""
        nodes, log_durations, shares = self._parts(change)
        in_nodes = np.abs(nodes / self.unit[:, None]).max()
        in_durations = STRETCH * np.abs(log_durations).max()
        return float(np.max([in_nodes, in_durations, np.abs(shares).max(initial=0)]))
