"""Attracting heteroclinic cycles, whose saddles lie on the zero faces of populations or on walls.

Beside a saddle, an orbit's closeness to each such boundary (minus the logarithm of its distance) changes at a constant
rate: the saddle's eigenvalue across that boundary. The first boundary to be left decides the next saddle, which is
found by following that connection. So eigenvalues and connections give an orbit's whole future, as in Hofbauer's
characteristic matrix. It ends on a cycle if its saddles repeat, and each lap takes it closer to every boundary.
No trap can hold such orbits, so each is checked by itself.
"""

import numpy as np

from basinscope.analysis.attractors.kinds.interface import Findings, Known
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.equilibria.roots import polish
from basinscope.analysis.integration.field import linearise
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.variational import ORBIT_POINTS
from basinscope.analysis.linalg import length
from basinscope.analysis.rows import take
from basinscope.analysis.structure.walls import PINNED

_CLOSE = 12.0  # the closeness, 6e-6 box sides, from which on the flow across a boundary is as good as linear
_AT_SADDLE = 1e-2  # box sides
_ON_WALL = 1e-9  # box sides, for a saddle that Newton's method has refined
_PUSH = 1e-4  # box sides off a saddle, where a connection begins
_CONNECTION_STEPS = 2048
_PASSAGES, _LONGEST = 96, 16  # saddles that are predicted, and the most in a cycle: it must repeat three times
_HYPERBOLIC = 1e-7  # the least real part of an eigenvalue, as a share of the largest
# Each passage between saddles changes the closeness by a few units that the eigenvalues do not tell. What a lap gains
# must outweigh those, or the orbit might be on its way to a periodic orbit near the cycle.
_LEAST_GAIN = 20.0
_UNKNOWN, _NOWHERE = -2, -1


def find_heteroclinic(flow: Flow, orbits: Orbits, known: Known) -> Findings:
    closest = np.where(np.isfinite(orbits.closeness), orbits.closeness, 0).max(axis=1)
    rows = np.flatnonzero(~orbits.forced & (closest > _LEAST_GAIN) & ((~orbits.absent).sum(axis=1) > 1))
    if not len(rows):
        return Findings.none(orbits)
    network, part = _Network(flow), take(orbits, rows)
    face = np.where(part.closeness[:, : flow.system.n] > _CLOSE, 0.0, part.state)
    visited, waits = _itineraries(network, part, network.saddles_near(part.point, face))
    tables, sources = [Findings.none(orbits).attractors], [rows[:0]]
    left = np.flatnonzero(visited[:, -1] >= 0)
    for size in range(2, _LONGEST + 1):
        repeats = (visited[left, -2 * _LONGEST :] == visited[left, -2 * _LONGEST - size : -size]).all(axis=1)
        own, left = left[repeats], left[~repeats]
        if len(own):
            table, attracts = _judge(network, take(part, own), visited[own, -size:], waits[own, -2 * size :])
            tables.append(table.take(attracts))
            sources.append(rows[own[attracts]])
    return Findings(Attractors.concat(tables), np.concatenate(sources))


class _Network:
    """The saddles met so far, and the connections between them. Boundaries are the states, then the walls."""

    def __init__(self, flow: Flow) -> None:
        system, walls = flow.system, flow.walls
        self.flow, self.numbers = flow, dict[bytes, int]()
        # A wall that is an axis has no single way off it; a closeness to it never counts.
        self.plane = walls.members.sum(axis=1) == 1
        self.row = np.array([walls.owner.index(wall) for wall in range(len(walls))], int)
        self.normal = np.vstack([np.diag(1 / system.width), *(walls.matrix[[r]] for r in self.row)])
        self.across = np.sign(self.normal) * system.width
        self.point, self.state = np.zeros(0, int), np.zeros((0, system.n))
        self.rates = np.zeros((0, len(self.normal)))  # across each boundary; NaN where the saddle is not on it
        self.next = np.zeros((0, len(self.normal), 2), int)  # by the boundary that is left, and the side
        self.extent = np.zeros((*self.next.shape, 2, system.n))  # the least and greatest states of each connection

    def sides(self, point: np.ndarray, y: np.ndarray) -> np.ndarray:
        """1 where a state lies above a boundary, and 0 below."""
        offsets = self.flow.walls.offsets(self.flow.chart, y, self.flow.points.levels[point])[:, self.row]
        return np.hstack([np.ones(y.shape, int), offsets > 0])

    def saddles_near(self, point: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The number of the saddle beside each state, or `_NOWHERE`."""
        system = self.flow.system
        roots, converged = polish(system, self.flow.points.thetas[point], y)
        near = np.flatnonzero(converged & (length(system.difference(roots, y) / system.width) < _AT_SADDLE))
        roots, numbers = system.wrap(roots), np.full(len(y), _NOWHERE)
        keys = np.column_stack([point, np.round(roots / system.width, 6) + 0.0])[near]
        keys, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        new = [i for i, key in enumerate(keys) if key.tobytes() not in self.numbers]
        self.numbers.update(
            zip((keys[i].tobytes() for i in new), self._add(point[near[first[new]]], roots[near[first[new]]]))
        )
        numbers[near] = np.array([self.numbers[key.tobytes()] for key in keys], int)[which.ravel()]
        return numbers

    def _add(self, point: np.ndarray, state: np.ndarray) -> list[int]:
        """Number equilibria. One counts as a saddle only if it is hyperbolic, and unstable across boundaries alone."""
        flow = self.flow
        jacobian = np.nan_to_num(linearise(flow.system, flow.points.thetas[point], state)[1], posinf=0, neginf=0)
        on_wall = (flow.walls.distances(flow.chart, state, flow.points.levels[point]) < _ON_WALL) & self.plane
        on = np.hstack([flow.chart.logged & (state == 0), on_wall])
        rates = np.where(on, np.einsum("bi,rij,bj->rb", self.normal, jacobian, self.across), np.nan)
        values = np.linalg.eigvals(jacobian)
        usable = (np.abs(values.real) > _HYPERBOLIC * np.abs(values).max(axis=1, keepdims=True)).all(axis=1)
        usable &= (values.real > 0).sum(axis=1) == (rates > 0).sum(axis=1)
        numbers = np.where(usable, len(self.point) + np.arange(len(point)), _NOWHERE)
        self.point, self.state = np.append(self.point, point), np.vstack([self.state, state])
        self.rates = np.vstack([self.rates, rates])
        self.next = np.vstack([self.next, np.full((*rates.shape, 2), _UNKNOWN)])
        self.extent = np.vstack([self.extent, np.zeros((len(point), *self.extent.shape[1:]))])
        return numbers.tolist()

    def after(self, saddle: np.ndarray, boundary: np.ndarray, side: np.ndarray) -> np.ndarray:
        """The saddle at the end of the connection that leaves a boundary to one side."""
        ways = np.column_stack([saddle, boundary, side])[self.next[saddle, boundary, side] == _UNKNOWN]
        if len(ways):
            self._connect(*np.unique(ways, axis=0).T)
        return self.next[saddle, boundary, side]

    def _connect(self, saddle: np.ndarray, boundary: np.ndarray, side: np.ndarray) -> None:
        flow, n, point = self.flow, self.flow.system.n, self.point[saddle]
        start = self.state[saddle] + _PUSH * (2 * side[:, None] - 1) * self.across[boundary]
        stays = np.isfinite(self.rates[saddle]) & (np.arange(len(self.normal)) != boundary[:, None])
        depth, steps = np.where(stays[:, n:], PINNED, 0.0), _CONNECTION_STEPS / flow.step_cost
        end = flow.follow(flow.problem(flow.chart.encode(start), point, 1e-7, steps, depth=depth))
        y = flow.chart.decode(end.u)
        reached = self.saddles_near(point, np.where(flow.chart.logged & (y < _PUSH**2 * flow.system.width), 0.0, y))
        self.next[saddle, boundary, side] = np.where(reached == saddle, _NOWHERE, reached)
        self.extent[saddle, boundary, side] = flow.chart.decode(np.stack([end.trough, end.peak], axis=1))


def _itineraries(network: _Network, orbits: Orbits, saddle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The saddles that each orbit will pass, until `_NOWHERE` where that is in doubt, and the time spent at each."""
    visited, waits = np.full((len(saddle), _PASSAGES), _NOWHERE), np.zeros((len(saddle), _PASSAGES))
    rows, side = np.flatnonzero(saddle >= 0), network.sides(orbits.point, orbits.state)
    saddle, closeness = saddle[rows], np.maximum(orbits.closeness[rows], 0)
    for passage in range(_PASSAGES):
        rates, each = network.rates[saddle], np.arange(len(rows))
        until = np.where(rates > 0, closeness / rates, np.inf)
        boundary, wait = until.argmin(axis=1), until.min(axis=1)
        visited[rows, passage], waits[rows, passage] = saddle, wait
        closeness = np.where(np.isnan(rates), 0.0, closeness - rates * wait[:, None])
        closeness[each, boundary] = 0
        rivals = (rates > 0) & (closeness < _CLOSE)
        sure = np.flatnonzero(np.isfinite(wait) & (rivals.sum(axis=1) == 1))
        saddle = network.after(saddle[sure], boundary[sure], side[rows[sure], boundary[sure]])
        rows, closeness, saddle = rows[sure[saddle >= 0]], closeness[sure[saddle >= 0]], saddle[saddle >= 0]
        if not len(rows):
            break
    return visited, waits


def _judge(network: _Network, orbits: Orbits, lap: np.ndarray, waits: np.ndarray) -> tuple[Attractors, np.ndarray]:
    """A row for each orbit's last `lap` of saddles, and whether it attracts. `waits` are those of the last two laps."""
    n, size = network.flow.system.n, lap.shape[1]
    factor = (waits[:, size:] / waits[:, :size]).min(axis=1)
    now = np.where(np.isfinite(orbits.closeness), orbits.closeness, 0)
    always = np.isfinite(network.rates[lap]).all(axis=1)  # boundaries in which the whole cycle lies
    invades = always & ((network.rates[lap] * waits[:, size:, None]).sum(axis=1) >= 0)
    attracts = ((factor - 1) * (now * ~always).max(axis=1) > _LEAST_GAIN) & ~(invades & (now > 0)).any(axis=1)
    attracts &= ~invades[:, n:].any(axis=1)
    saddles, taken = network.state[lap], network.next[lap] == np.roll(lap, -1, axis=1)[:, :, None, None]
    connections = np.where(taken[..., None, None], network.extent[lap], np.nan).reshape(len(lap), -1, n)
    states = np.concatenate([saddles, connections], axis=1)
    table = Attractors.at(
        orbits.point,
        network.state[lap.min(axis=1)],
        kind=Kind.HETEROCLINIC,
        orbit=saddles[:, np.arange(ORBIT_POINTS) * size // ORBIT_POINTS],
        mean=saddles.mean(axis=1),
        min=np.nanmin(states, axis=1),
        max=np.nanmax(states, axis=1),
        survives=~always[:, :n],
        face_only=invades.any(axis=1),
    )
    return table, attracts
