"""Attracting heteroclinic cycles, whose saddles lie on *boundaries*: the zero faces of populations, or walls.

An orbit's *closeness* to a boundary is minus the logarithm of its distance. Beside a saddle each closeness changes at a
constant rate, the saddle's eigenvalue across that boundary. So eigenvalues and connections give an orbit's whole
future, as in Hofbauer's characteristic matrix:

1. Find the saddle beside an orbit that is very close to some boundary.
2. The first boundary to be left decides the next saddle, which is found by following that connection, once.
3. Repeat that for many passages. The orbit ends on a cycle if its saddles repeat, and each lap takes it closer.

No trap can hold such orbits, so each is checked by itself. Cycles between saddles that lie on no boundary, or that are
not hyperbolic, are not recognised.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from basinscope.analysis.arrays import Indices, Integers, Mask, States
from basinscope.analysis.attractors.kinds.interface import Definition, Findings, Known
from basinscope.analysis.attractors.table import ORBIT_POINTS, Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.dynamics.flows.flow import Flow
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.equilibria.roots import coincide, polish
from basinscope.analysis.integration.field import linearise
from basinscope.analysis.integration.legs import Leg
from basinscope.analysis.linalg import finite_part, length
from basinscope.analysis.rows import concatenate, take
from basinscope.analysis.structure.walls import PINNED

_CLOSE = 12.0  # the closeness, 6e-6 box sides, from which on the flow across a boundary is as good as linear
# Each passage between saddles changes the closeness by a few units that the eigenvalues do not tell. What a lap gains
# must outweigh those, or the orbit might be on its way to a periodic orbit near the cycle.
_LEAST_GAIN = 20.0
_PASSAGES = 96  # that are predicted
_LONGEST = 16  # saddles in a cycle: it must repeat three times

# Saddles, with distances in box sides.
_AT_SADDLE = 1e-2
_ON_WALL = 1e-9  # for one that Newton's method has refined
_DIGITS = 6  # to which two are the same
_HYPERBOLIC = 1e-7  # the least real part of an eigenvalue, as a share of the largest

# Connections.
_PUSH = 1e-4  # box sides off a saddle, where one begins
_CONNECTION_STEPS = 2048
_CONNECTION_RTOL = 1e-7

# In place of a saddle's number.
_NOWHERE = -1
_UNKNOWN = -2

PerBoundary = Float[np.ndarray, "rows boundaries"]  # the states' zero faces, and then the walls


class _Saddles(NamedTuple):
    point: Integers
    state: States
    rates: PerBoundary  # across each boundary; NaN where the saddle is not on it
    # Its connections, by the boundary that is left and the side to which.
    successor: Int[np.ndarray, "rows boundaries 2"]
    extent: Float[np.ndarray, "rows boundaries 2 2 n"]  # the least and the greatest states along each


class _Itineraries(NamedTuple):
    saddles: Int[np.ndarray, "rows passages"]  # `_NOWHERE` from where they are in doubt
    waits: Float[np.ndarray, "rows passages"]  # the time spent at each


class _Network:
    """The saddles met so far, and the connections between them."""

    def __init__(self, flow: Flow) -> None:
        system = flow.system
        walls = flow.walls
        self.flow = flow
        # A wall that is an axis has no single way off it; a closeness to it never counts.
        self.wall_is_plane = walls.members.sum(axis=1) == 1
        self.row_of_wall = np.array([walls.owner.index(wall) for wall in range(len(walls))], int)
        self.normal = np.vstack([np.diag(1 / system.width), *(walls.matrix[[row]] for row in self.row_of_wall)])
        self.across = np.sign(self.normal) * system.width
        self.saddles = self._unconnected(np.zeros(0, int), np.zeros((0, system.n)), np.zeros((0, len(self.normal))))
        self._numbers: dict[bytes, int] = {}

    def sides(self, point: Integers, y: States) -> Int[np.ndarray, "rows boundaries"]:
        """1 where a state lies above a boundary, and 0 below."""
        offsets = self.flow.walls.offsets(self.flow.chart, y, self.flow.levels[point])[:, self.row_of_wall]
        return np.hstack([np.ones(y.shape, int), offsets > 0])

    def saddles_near(self, point: Integers, y: States) -> Integers:
        """The number of the saddle beside each state, or `_NOWHERE`."""
        system = self.flow.system
        roots, converged = polish(system, self.flow.thetas[point], y)
        near = np.flatnonzero(converged & (length(system.difference(roots, y) / system.width) < _AT_SADDLE))
        roots = system.wrap(roots)

        places = np.round(roots / system.width, _DIGITS) + 0.0  # which turns -0.0 into 0.0
        distinct_places, first, which = np.unique(
            np.column_stack([point, places])[near], axis=0, return_index=True, return_inverse=True
        )
        keys = [place.tobytes() for place in distinct_places]
        new = [i for i, key in enumerate(keys) if key not in self._numbers]
        examples = near[first[new]]
        for i, number in zip(new, self._add(point[examples], roots[examples]).tolist()):
            self._numbers[keys[i]] = number

        numbers = np.full(len(y), _NOWHERE)
        numbers[near] = np.array([self._numbers[key] for key in keys], int)[which.ravel()]
        return numbers

    def after(self, saddle: Indices, boundary: Integers, side: Integers) -> Integers:
        """The saddle at the end of the connection that leaves a boundary to one side."""
        unknown = self.saddles.successor[saddle, boundary, side] == _UNKNOWN
        if unknown.any():
            ways = np.unique(np.column_stack([saddle, boundary, side])[unknown], axis=0)
            self._connect(saddle=ways[:, 0], boundary=ways[:, 1], side=ways[:, 2])
        return self.saddles.successor[saddle, boundary, side]

    def _add(self, point: Integers, state: States) -> Integers:
        """Number equilibria. One counts as a saddle only if it is hyperbolic, and unstable across boundaries alone."""
        flow = self.flow
        _, jacobian = linearise(flow.system, flow.thetas[point], state)
        jacobian = finite_part(jacobian)
        on_face = flow.chart.logged & (state == 0)
        on_wall = (flow.wall_distances(point, state) < _ON_WALL) & self.wall_is_plane
        rates = np.einsum("bi,rij,bj->rb", self.normal, jacobian, self.across)
        rates = np.where(np.hstack([on_face, on_wall]), rates, np.nan)

        values = np.linalg.eigvals(jacobian)
        hyperbolic = (np.abs(values.real) > _HYPERBOLIC * np.abs(values).max(axis=1, keepdims=True)).all(axis=1)
        only_across = (values.real > 0).sum(axis=1) == (rates > 0).sum(axis=1)
        numbers = len(self.saddles.point) + np.arange(len(point))
        self.saddles = concatenate([self.saddles, self._unconnected(point, state, rates)])
        return np.where(hyperbolic & only_across, numbers, _NOWHERE)

    def _unconnected(self, point: Integers, state: States, rates: PerBoundary) -> _Saddles:
        successor = np.full((*rates.shape, 2), _UNKNOWN)
        extent = np.zeros((*successor.shape, 2, state.shape[1]))
        return _Saddles(point=point, state=state, rates=rates, successor=successor, extent=extent)

    def _connect(self, *, saddle: Indices, boundary: Integers, side: Integers) -> None:
        """Follow connections. Each stays on every other boundary that its saddle lies on."""
        flow = self.flow
        origin = take(self.saddles, saddle)
        start = origin.state + _PUSH * (2 * side[:, None] - 1) * self.across[boundary]
        stays_on = np.isfinite(origin.rates) & (np.arange(len(self.normal)) != boundary[:, None])
        legs = Leg(
            point=origin.point,
            start=flow.position_at_depth(start, np.where(stays_on[:, flow.system.n :], PINNED, 0.0)),
            rtol=_CONNECTION_RTOL,
            budget=_CONNECTION_STEPS / flow.step_cost,
        )
        end = flow.follow(legs)
        y = flow.states(end.position.u)
        died_out = flow.chart.logged & (y < _PUSH**2 * flow.system.width)
        reached = self.saddles_near(origin.point, np.where(died_out, 0.0, y))
        self.saddles.successor[saddle, boundary, side] = np.where(reached == saddle, _NOWHERE, reached)
        self.saddles.extent[saddle, boundary, side] = flow.states(np.stack([end.trough, end.peak], axis=1))


def _find(flow: Flow, orbits: FreeOrbits, known: Known) -> Findings:
    closeness = flow.closeness(orbits.point, orbits.position)
    very_close = finite_part(closeness).max(axis=1) > _LEAST_GAIN
    rows = np.flatnonzero(very_close & ((~orbits.absent).sum(axis=1) > 1))
    if not len(rows):
        return Findings.none(flow)
    orbits = take(orbits, rows)
    closeness = closeness[rows]
    network = _Network(flow)
    itineraries = _predict(network, orbits, closeness)

    findings = [Findings.none(flow)]
    left = np.flatnonzero(itineraries.saddles[:, -1] >= 0)
    for size in range(2, _LONGEST + 1):
        latest = itineraries.saddles[left, -2 * _LONGEST :]
        a_lap_earlier = itineraries.saddles[left, -2 * _LONGEST - size : -size]
        repeats = (latest == a_lap_earlier).all(axis=1)
        own = left[repeats]
        left = left[~repeats]
        if len(own):
            table, attracts = _judge(network, orbits.point[own], closeness[own], take(itineraries, own), size)
            findings.append(Findings(attractors=table.take(attracts), source=rows[own[attracts]]))
    return Findings(
        attractors=Attractors.concat([found.attractors for found in findings]),
        source=np.concatenate([found.source for found in findings]),
    )


def _predict(network: _Network, orbits: FreeOrbits, closeness: PerBoundary) -> _Itineraries:
    """The saddles that each orbit will pass."""
    count, n = orbits.state.shape
    itineraries = _Itineraries(saddles=np.full((count, _PASSAGES), _NOWHERE), waits=np.zeros((count, _PASSAGES)))
    side = network.sides(orbits.point, orbits.state)
    saddle = network.saddles_near(orbits.point, np.where(closeness[:, :n] > _CLOSE, 0.0, orbits.state))
    closeness = np.maximum(closeness, 0)
    rows = np.arange(count)
    for passage in range(_PASSAGES):
        goes_on = saddle >= 0
        rows = rows[goes_on]
        saddle = saddle[goes_on]
        closeness = closeness[goes_on]
        if not len(rows):
            break
        rates = network.saddles.rates[saddle]
        until_left = np.where(rates > 0, closeness / rates, np.inf)
        boundary = until_left.argmin(axis=1)
        wait = until_left.min(axis=1)
        itineraries.saddles[rows, passage] = saddle
        itineraries.waits[rows, passage] = wait

        closeness = np.where(np.isnan(rates), 0.0, closeness - rates * wait[:, None])
        closeness[np.arange(len(rows)), boundary] = 0
        # If a second boundary is about to be left too, the way on is in doubt.
        being_left = (rates > 0) & (closeness < _CLOSE)
        sure = np.isfinite(wait) & (being_left.sum(axis=1) == 1)
        following = np.full(len(rows), _NOWHERE)
        following[sure] = network.after(saddle[sure], boundary[sure], side[rows[sure], boundary[sure]])
        saddle = following
    return itineraries


def _judge(
    network: _Network, point: Integers, closeness: PerBoundary, itineraries: _Itineraries, size: int
) -> tuple[Attractors, Mask]:
    """A row for the last `size` saddles of each itinerary, and whether that cycle attracts the orbit."""
    n = network.flow.system.n
    lap = itineraries.saddles[:, -size:]
    waits = itineraries.waits[:, -size:]
    saddles = take(network.saddles, lap)
    closeness = finite_part(closeness)

    contains_cycle = np.isfinite(saddles.rates).all(axis=1)  # of the boundaries
    invades = contains_cycle & ((saddles.rates * waits[:, :, None]).sum(axis=1) >= 0)
    slowing = (waits / itineraries.waits[:, -2 * size : -size]).min(axis=1)
    gain = (slowing - 1) * (closeness * ~contains_cycle).max(axis=1)
    # An absent population cannot invade, but nothing keeps an orbit exactly on a wall.
    is_invaded = (invades & (closeness > 0)).any(axis=1) | invades[:, n:].any(axis=1)

    is_taken = saddles.successor == np.roll(lap, -1, axis=1)[:, :, None, None]
    connections = np.where(is_taken[..., None, None], saddles.extent, np.nan).reshape(len(lap), -1, n)
    states = np.concatenate([saddles.state, connections], axis=1)
    table = Attractors.at(
        point,
        network.saddles.state[lap.min(axis=1)],
        kind=Kind.HETEROCLINIC,
        orbit=saddles.state[:, np.arange(ORBIT_POINTS) * size // ORBIT_POINTS],
        mean=saddles.state.mean(axis=1),
        min=np.nanmin(states, axis=1),
        max=np.nanmax(states, axis=1),
        survives=~contains_cycle[:, :n],
        face_only=invades.any(axis=1),
    )
    return table, (gain > _LEAST_GAIN) & ~is_invaded


def _same(dynamics: Dynamics, found: Attractors, known: Attractors) -> Mask:
    """A cycle is known by the mean of its saddles."""
    return coincide(dynamics.system, found.mean, known.mean)


DEFINITION = Definition(
    labels=(Kind.HETEROCLINIC,), same=_same, find=_find, needs=Flow, despite_resets=False, family=True
)
