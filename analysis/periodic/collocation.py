"""The collocation equations of a closed orbit, linearised.

Radau points damp a fast decay that the mesh does not resolve, as the true flow does. They would damp a fast growth as
well, so an interval that has one takes Gauss points. Each interval's nodes are eliminated in favour of its start, its
duration and the parameters. In place of one phase condition there is one for each point of the mesh: no part of a
change may be a mere slide of that point along the orbit.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.periodic.banded import solve_ring
from basinscope.analysis.periodic.field import Field, Rates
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

_VALUES = np.array([value_weights(points) for points in (RADAU, GAUSS)])
_SLOPES = np.array([slope_weights(points) for points in (RADAU, GAUSS)])
_INTEGRALS = np.linalg.inv(_SLOPES[..., 1:])


class Linearised(NamedTuple):
    """The equations beside one orbit."""

    orbit: Orbit
    field: Rates  # at the collocation points, (intervals, DEGREE, ...)
    # (intervals, n, DEGREE, n + k + 2): how the nodes answer the start, the log duration, the shares and the residual
    response: np.ndarray

    @property
    def transfers(self) -> np.ndarray:
        """The matrices that carry a small offset across each interval."""
        return self.response[:, :, -1, : self.response.shape[1]]


def linearise(field: Field, orbit: Orbit) -> Linearised:
    scheme, starts = orbit.gauss.astype(int), orbit.pieces[:, :1]
    rises, durations = orbit.pieces - starts, orbit.durations[:, None, None]
    at, slopes = field.at(starts + _VALUES[scheme] @ rises, orbit.shares), _SLOPES[scheme] @ rises
    # The column of the duration is that of slope / duration = rate. Off a slow manifold the rate itself is wild.
    drives = [slopes[..., None], durations[..., None] * at.by_shares, (durations * at.rates - slopes)[..., None]]
    return Linearised(orbit, at, respond(orbit, at.jacobian, np.concatenate(drives, axis=-1)))


def respond(orbit: Orbit, jacobian: np.ndarray, drives: np.ndarray | None = None) -> np.ndarray:
    """The nodes of v' = J v + drive / duration in each interval: for each unit start, and then for each drive."""
    count, n = len(jacobian), jacobian.shape[-1]
    scheme = orbit.gauss.astype(int) if orbit.gauss.any() else np.zeros(1, int)
    growth = (jacobian * -orbit.durations[:, None, None, None]).transpose(0, 2, 1, 3)
    matrix = growth[..., None] * _VALUES[scheme][:, None, :, None, :]
    for i in range(n):
        matrix[:, i, :, i] += _SLOPES[scheme]
    right = -matrix[..., 0] if drives is None else np.concatenate([-matrix[..., 0], drives.swapaxes(1, 2)], axis=-1)
    size = n * DEGREE
    nodes = np.linalg.solve(matrix[..., 1:].reshape(count, size, size), right.reshape(count, size, -1))
    return nodes.reshape(count, n, DEGREE, -1)


def integrals(orbit: Orbit, values: np.ndarray) -> np.ndarray:
    """The integral from each interval's start to each of its nodes, of a number given at the collocation points."""
    return np.asarray((_INTEGRALS[orbit.gauss.astype(int)] @ values[..., None])[..., 0] * orbit.durations[:, None])


def average(orbit: Orbit, values: np.ndarray) -> np.ndarray:
    """The mean over time of vectors that are given at the nodes."""
    return np.asarray(orbit.durations @ (_INTEGRALS[0, -1] @ values) / orbit.period)


def solve(linear: Linearised, metric: Metric, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's step at right angles to each of `normals`, and the solution's change for a unit move along each."""
    orbit, unit = linear.orbit, metric.unit
    (count, n), k = unit.shape, len(normals)
    previous = np.arange(-1, count - 1)
    ends = linear.response[:, :, -1] / unit[..., None]
    before, own = np.zeros((2, count, n + 1, n + 1))
    before[:, :n, :n], own[:, :n, :n] = -ends[..., :n] * unit[previous, None], np.eye(n)
    own[:, :n, n] = -ends[..., n] / STRETCH
    # Sliding a point of the mesh moves it along the orbit, lengthens one interval and shortens the next.
    pace = STRETCH / orbit.durations[:, None]
    slide = np.concatenate([(orbit.velocity / unit)[previous], pace[previous], -pace], axis=1)
    slide /= np.abs(slide).max(axis=1, keepdims=True)
    before[:, n], own[:, n, n] = slide[:, :-1], slide[:, -1]
    columns, right = np.zeros((count, n + 1, k)), np.zeros((count, n + 1, 1 + k))
    columns[:, :n], right[:, :n, 0] = -ends[..., n + 1 : -1], ends[..., -1]
    border = np.array([metric.scaled(normal) for normal in normals])
    border[:, :-k] /= np.sqrt(count)
    blocks, shares = solve_ring(before, own, columns, border, right, np.eye(k, 1 + k, 1))

    causes = np.zeros((count, n + k + 2, 1 + k))
    causes[:, :n], causes[:, n] = (blocks[:, :n] * unit[..., None])[previous], blocks[:, n] / STRETCH
    causes[:, n + 1 : -1], causes[:, -1, 0] = shares, 1
    nodes = (linear.response.reshape(count, n * DEGREE, -1) @ causes).reshape(count, n, DEGREE, -1)
    changes = np.concatenate([nodes.swapaxes(1, 2).reshape(-1, 1 + k), causes[:, n], shares]).T
    return changes[0], changes[1:]
