"""The collocation equations of a closed orbit, and one step of Newton's method on them.

In each interval, the polynomial's slope must equal the field at DEGREE collocation points. Radau points damp a fast
decay that the mesh does not resolve, as the true flow does. They would damp a fast growth as well, so an interval that
has one takes Gauss points.

1. `linearise` eliminates each interval's nodes in favour of its start, its duration and the parameters. This is the
   condensation of parameters that AUTO uses.
2. `solve` joins the intervals into a ring. In place of one phase condition there is one for each point of the mesh: no
   part of a change may be a mere slide of that point along the orbit. Each free parameter adds one equation, which
   keeps the change at right angles to a given normal. A point that is pinned to a corner of the field must lie on that
   instead.
3. The ring's solution gives the changes of all the nodes.

The ring is singular where two branches cross, and on a continuum of cycles.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.linalg import times
from basinscope.analysis.periodic.banded import solve_ring
from basinscope.analysis.periodic.field import CycleField, Levels, Rates
from basinscope.analysis.periodic.orbit import (
    DEGREE,
    GAUSS,
    RADAU,
    STRETCH,
    Metric,
    Orbit,
    slope_weights,
    value_weights,
)
from basinscope.analysis.periodic.shapes import Change, Directions, IntervalMatrices, NodeMatrices, Nodes, PerNode

# The field's derivative at a corner is taken this far before it, in shares of the interval.
_JUST_BEFORE = 1e-7  # far above rounding, and far below the error of a multiplier
_FURTHEST_BEFORE = 0.1  # an iterate that has overshot the corner needs more, but the next node lies here

# Each is indexed by an interval's scheme: 0 for Radau points, and 1 for Gauss points.
_VALUES = np.array([value_weights(points) for points in (RADAU, GAUSS)])
_SLOPES = np.array([slope_weights(points) for points in (RADAU, GAUSS)])
_INTEGRALS = np.linalg.inv(_SLOPES[..., 1:])
_RADAU_QUADRATURE = _INTEGRALS[0, -1]

Response = Float[np.ndarray, "intervals n degree causes"]  # how an interval's nodes answer each cause


class Causes(NamedTuple):
    """Where the last axis of a condensed system's response has each thing that moves the nodes."""

    start: slice
    log_duration: int
    shares: slice
    residual: int

    @staticmethod
    def of(n: int, free: int) -> "Causes":
        return Causes(start=slice(n), log_duration=n, shares=slice(n + 1, n + 1 + free), residual=n + 1 + free)


class Condensed(NamedTuple):
    """The equations beside one orbit, with each interval solved by itself."""

    orbit: Orbit
    field: Rates  # at the collocation points, with the leading axes (intervals, degree)
    response: Response
    causes: Causes
    pins: Levels | None = None  # each pinned point's own level

    @property
    def at_ends(self) -> Float[np.ndarray, "intervals n causes"]:
        """A view of the response of each interval's last node."""
        return self.response[:, :, -1]

    @property
    def transfers(self) -> IntervalMatrices:
        """A view of the matrices that carry a small offset across each interval."""
        return self.at_ends[..., self.causes.start]

    def shifted(self, shift: float) -> "Condensed":
        """A copy in which each interval magnifies offsets by this share more, so that no multiplier is exactly 1."""
        copy = self._replace(response=self.response.copy())
        copy.transfers[...] *= 1 + shift
        return copy


def linearise(field: CycleField, orbit: Orbit) -> Condensed:
    scheme = orbit.gauss.astype(int)
    durations = orbit.durations[:, None, None]
    points = orbit.pieces[:, :1] + _VALUES[scheme] @ orbit.rises
    slopes = _SLOPES[scheme] @ orbit.rises
    pins = _own_levels(field, orbit) if len(orbit.pinned) else None
    at = field.at(points, orbit.shares) if pins is None else _field_before_corners(field, orbit, points, pins)

    # The column of the duration is that of slope / duration = rate. Off a slow manifold the rate itself is wild.
    by_log_duration = slopes[..., None]
    by_shares = durations[..., None] * at.by_shares
    residual = (durations * at.rates - slopes)[..., None]
    drives = np.concatenate([by_log_duration, by_shares, residual], axis=-1)  # as `Causes` has them
    return Condensed(
        orbit=orbit,
        field=at,
        response=respond(orbit, at.jacobian, drives),
        causes=Causes.of(field.n, len(orbit.shares)),
        pins=pins,
    )


def _own_levels(field: CycleField, orbit: Orbit) -> Levels:
    pinned = orbit.pinned
    every = field.levels_at(orbit.mesh_points[pinned], orbit.shares)
    own = (np.arange(len(pinned)), orbit.pins[pinned])
    return Levels(values=every.values[own], gradients=every.gradients[own], by_shares=every.by_shares[own])


def _field_before_corners(field: CycleField, orbit: Orbit, points: Nodes, pins: Levels) -> Rates:
    """A pinned interval's last point lies on a corner. It gets the field of the side that it comes from, continued."""
    pinned = orbit.pinned
    slopes = orbit.velocity[pinned] * orbit.durations[pinned, None]
    overshoot = pins.values / (pins.gradients * slopes).sum(axis=1)
    back = np.clip(2 * overshoot, 0, _FURTHEST_BEFORE) + _JUST_BEFORE
    offsets = back[:, None] * slopes

    before = points.copy()
    before[pinned, -1] -= offsets
    at = field.at(before, orbit.shares)
    rates = at.rates.copy()
    rates[pinned, -1] += times(at.jacobian[pinned, -1], offsets)
    return at._replace(rates=rates)


def respond(
    orbit: Orbit, jacobian: NodeMatrices, drives: Float[np.ndarray, "intervals degree n drives"] | None = None
) -> Response:
    """The nodes of v' = J v + drive / duration in each interval: for each unit start, and then for each drive."""
    count = len(jacobian)
    n = jacobian.shape[-1]
    size = n * DEGREE
    scheme = orbit.gauss.astype(int) if orbit.gauss.any() else np.zeros(1, int)  # one scheme is broadcast to all

    # The axes: interval, equation's coordinate, collocation point, unknown's coordinate, stored value.
    growth = (jacobian * -orbit.durations[:, None, None, None]).transpose(0, 2, 1, 3)
    matrix = growth[..., None] * _VALUES[scheme][:, None, :, None, :]
    for i in range(n):
        matrix[:, i, :, i] += _SLOPES[scheme]
    by_start = matrix[..., 0]
    by_nodes = matrix[..., 1:]

    right = -by_start if drives is None else np.concatenate([-by_start, drives.swapaxes(1, 2)], axis=-1)
    nodes = np.linalg.solve(by_nodes.reshape(count, size, size), right.reshape(count, size, -1))
    return nodes.reshape(count, n, DEGREE, -1)


def integrals(orbit: Orbit, values: PerNode) -> PerNode:
    """The integral from each interval's start to each of its nodes, of a number given at the collocation points."""
    weights = _INTEGRALS[orbit.gauss.astype(int)]
    return np.asarray((weights @ values[..., None])[..., 0] * orbit.durations[:, None])


def average(orbit: Orbit, values: Float[np.ndarray, "intervals degree width"]) -> Float[np.ndarray, " width"]:
    """The mean over time of vectors that are given at the nodes."""
    return np.asarray(orbit.durations @ (_RADAU_QUADRATURE @ values) / orbit.period)


def solve(system: Condensed, metric: Metric, normals: Directions) -> tuple[Change, Directions]:
    """Newton's step at right angles to each of `normals`, and the solution's change for a unit move along each."""
    blocks, shares = _solve_mesh_points(system, metric, normals)
    count, n = metric.unit.shape
    sides = 1 + len(normals)
    causes = system.causes

    moved_ends = blocks[:, :n] * metric.unit[..., None]
    log_durations = blocks[:, n] / STRETCH
    amounts = np.zeros((count, system.response.shape[-1], sides))
    amounts[:, causes.start] = moved_ends[np.arange(-1, count - 1)]
    amounts[:, causes.log_duration] = log_durations
    amounts[:, causes.shares] = shares
    amounts[:, causes.residual, 0] = 1

    nodes = (system.response.reshape(count, n * DEGREE, -1) @ amounts).reshape(count, n, DEGREE, sides)
    changes = np.concatenate([nodes.swapaxes(1, 2).reshape(-1, sides), log_durations, shares]).T  # as `OrbitParts`
    return changes[0], changes[1:]


def _solve_mesh_points(
    system: Condensed, metric: Metric, normals: Directions
) -> tuple[Float[np.ndarray, "intervals n+1 sides"], Float[np.ndarray, "free sides"]]:
    """The changes in each interval's end and log duration, in units, and in the shares.

    The first right-hand side is the residual. Each further one is a unit move along a normal.
    """
    orbit = system.orbit
    causes = system.causes
    unit = metric.unit
    count, n = unit.shape
    free = len(normals)
    previous = np.arange(-1, count - 1)
    before, own = np.zeros((2, count, n + 1, n + 1))
    columns = np.zeros((count, n + 1, free))
    right = np.zeros((count, n + 1, 1 + free))

    # A block's first n equations: the interval's end moves as its causes make it.
    response = system.at_ends / unit[..., None]
    own[:, :n, :n] = np.eye(n)
    before[:, :n, :n] = -response[..., causes.start] * unit[previous, None]
    own[:, :n, n] = -response[..., causes.log_duration] / STRETCH
    columns[:, :n] = -response[..., causes.shares]
    right[:, :n, 0] = response[..., causes.residual]

    # Its last: the start does not slide. A slide moves it along the orbit, lengthens one interval, shortens the next.
    pace = STRETCH / orbit.durations[:, None]
    slide = np.concatenate([(orbit.velocity / unit)[previous], pace[previous], -pace], axis=1)
    slide /= np.abs(slide).max(axis=1, keepdims=True)
    before[:, n] = slide[:, :-1]
    own[:, n, n] = slide[:, -1]

    # Or else, if the start is pinned, it moves on to its level.
    if system.pins is not None:
        after = (orbit.pinned + 1) % count
        gradients = system.pins.gradients * unit[orbit.pinned]
        steepness = np.abs(gradients).max(axis=1, keepdims=True)
        before[after, n, :n] = gradients / steepness
        before[after, n, n] = 0
        own[after, n, n] = 0
        columns[after, n] = system.pins.by_shares / steepness
        right[after, n, 0] = -system.pins.values / steepness[:, 0]

    # The border: the metric's inner product with each normal.
    in_blocks = count * (n + 1)
    border = np.array([metric.scaled(normal) for normal in normals]).reshape(free, in_blocks + free)
    border[:, :in_blocks] /= np.sqrt(count)
    totals = np.eye(free, 1 + free, k=1)
    return solve_ring(before=before, own=own, columns=columns, border=border, right=right, totals=totals)
