"""A closed orbit as a chain of polynomials, and the measure of a change in it.

Each interval has its own duration, which is an unknown like the states. So the mesh moves with a front or a spike as a
parameter changes, and a stiff cycle allows steps as long as any other.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from basinscope.analysis.periodic.field import Field

DEGREE = 7  # odd, so that a decay that is too fast for the mesh does not change the sign of a multiplier
RADAU = np.r_[(np.sort(legendre.legroots([*[0] * (DEGREE - 1), -1, 1]).real)[:-1] + 1) / 2, 1]
GAUSS = (legendre.leggauss(DEGREE)[0] + 1) / 2
# Legendre coefficients, from an interval's values at its start and at the Radau points.
COEFFICIENTS = np.linalg.inv(legendre.legvander(2 * np.r_[0, RADAU] - 1, DEGREE))
_POWERS = np.linalg.inv(np.vander(2 * np.r_[0, RADAU] - 1))

STRETCH = 0.3  # a factor e in an interval's duration counts as this many units of a state
_LEAST_UNIT = 0.02  # in boxes: the unit of a state that hardly moves
_DEPTH = 0.3  # a logarithm's unit is 1, and this much more for each e-fold by which it lies below the box's top


def value_weights(places: np.ndarray) -> np.ndarray:
    """The matrix that takes an interval's stored values to its polynomial at `places` in [0, 1]."""
    return np.asarray(np.vander(2 * places - 1, DEGREE + 1) @ _POWERS)


def slope_weights(places: np.ndarray) -> np.ndarray:
    return np.asarray(2 * legendre.legvander(2 * places - 1, DEGREE - 1) @ legendre.legder(COEFFICIENTS))


_FINE = value_weights(np.arange(28) / 28)  # chords this short stay within 1e-4 of the orbit's size from it
_END_SLOPE = slope_weights(np.ones(1))[0]


@dataclass(frozen=True, eq=False)
class Orbit:
    """The unknowns of one cycle. A change in them, such as a tangent, is a vector laid out like `x`."""

    x: np.ndarray  # the nodes, the logarithm of each interval's duration, and the free parameters as shares
    turns: np.ndarray  # what each coordinate gains in one lap: zero, but for an angle that rotates
    gauss: np.ndarray  # the intervals that are collocated at Gauss points; the others are at Radau points

    @staticmethod
    def of(nodes: np.ndarray, durations: np.ndarray, shares: np.ndarray, turns: np.ndarray) -> "Orbit":
        return Orbit(np.concatenate([nodes.ravel(), np.log(durations), shares]), turns, np.zeros(len(nodes), bool))

    @staticmethod
    def through(
        path: Callable[[np.ndarray], np.ndarray], mesh: np.ndarray, shares: np.ndarray, turns: np.ndarray
    ) -> "Orbit":
        """The orbit that interpolates a function of time on a mesh of times."""
        nodes = path(node_times(mesh).ravel()).reshape(len(mesh) - 1, DEGREE, -1)
        return Orbit.of(nodes, np.diff(mesh), shares, turns)

    def parts(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of a vector's nodes (intervals, DEGREE, n), log durations and shares."""
        count = len(self.gauss)
        size = count * DEGREE * len(self.turns)
        return vector[:size].reshape(count, DEGREE, -1), vector[size : size + count], vector[size + count :]

    def moved(self, change: np.ndarray) -> "Orbit":
        return Orbit(self.x + change, self.turns, self.gauss)

    def with_shares(self, shares: np.ndarray) -> "Orbit":
        return dataclasses.replace(self, x=np.concatenate([self.x[: -len(self.shares)], shares]))

    def along(self, axis: int) -> np.ndarray:
        """The change in one free parameter alone."""
        vector = np.zeros(len(self.x))
        self.parts(vector)[2][axis] = 1
        return vector

    @cached_property
    def nodes(self) -> np.ndarray:
        return self.parts(self.x)[0]

    @cached_property
    def shares(self) -> np.ndarray:
        return self.parts(self.x)[2]

    @cached_property
    def durations(self) -> np.ndarray:
        return np.exp(self.parts(self.x)[1])

    @cached_property
    def mesh(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.durations)])

    @property
    def period(self) -> float:
        return float(self.mesh[-1])

    @cached_property
    def pieces(self) -> np.ndarray:
        """Each interval's start, followed by its nodes."""
        return with_starts(self.nodes, self.turns)

    @cached_property
    def velocity(self) -> np.ndarray:
        """At the end of each interval. Unlike the field there, it does not magnify an error in a stiff direction."""
        return np.asarray(_END_SLOPE @ (self.pieces - self.pieces[:, :1]) / self.durations[:, None])

    def at(self, times: np.ndarray) -> np.ndarray:
        """The coordinates at any times, in this lap or another."""
        laps, within = np.divmod(times, self.period)
        return self.interpolate(self.pieces, within) + laps[:, None] * self.turns

    def interpolate(self, pieces: np.ndarray, times: np.ndarray) -> np.ndarray:
        interval = np.minimum(np.searchsorted(self.mesh, times, side="right"), len(pieces)) - 1
        weights = value_weights((times - self.mesh[interval]) / self.durations[interval])
        return np.asarray((weights[:, None] @ pieces[interval])[:, 0])

    def outline(self) -> np.ndarray:
        """Points close enough together to be joined by straight lines, the first of them again at the end."""
        return np.concatenate([(_FINE @ self.pieces).reshape(-1, len(self.turns)), self.nodes[-1, -1:]])


def node_times(mesh: np.ndarray) -> np.ndarray:
    return np.asarray(mesh[:-1, None] + np.diff(mesh)[:, None] * RADAU)


def with_starts(nodes: np.ndarray, turns: np.ndarray | float = 0.0) -> np.ndarray:
    starts = np.concatenate([nodes[-1:, -1:] - turns, nodes[:-1, -1:]])
    return np.concatenate([starts, nodes], axis=1)


class Metric:
    """How large a change is, beside one orbit. Each interval counts alike, however short a time it takes."""

    def __init__(self, field: Field, orbit: Orbit) -> None:
        ends, nodes = orbit.nodes[:, -1], orbit.nodes.reshape(-1, field.n)
        swing = nodes.max(axis=0) - nodes.min(axis=0) + _LEAST_UNIT
        linear = np.where(field.angle, np.minimum(swing, 1), swing)
        self.unit = np.where(field.logged, 1 + _DEPTH * np.maximum(-ends, 0), linear)  # (intervals, n)
        self._parts = orbit.parts

    def scaled(self, change: np.ndarray) -> np.ndarray:
        """The entries of a change that count, such that their Euclidean length is its length."""
        nodes, stretches, shares = self._parts(change)
        blocks = np.concatenate([nodes[:, -1] / self.unit, STRETCH * stretches[:, None]], axis=1)
        return np.concatenate([blocks.ravel() / np.sqrt(len(blocks)), shares])

    def length(self, change: np.ndarray) -> float:
        return float(np.linalg.norm(self.scaled(change)))

    def largest(self, change: np.ndarray) -> float:
        """The largest single entry, in units."""
        nodes, stretches, shares = self._parts(change)
        sizes = np.abs(nodes / self.unit[:, None]).max(), STRETCH * np.abs(stretches).max(), np.abs(shares).max()
        return float(np.max(sizes))
