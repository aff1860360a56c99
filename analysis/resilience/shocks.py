"""The search for the point outside a basin that lies nearest to its attractor.

A state that was seen to leave the basin is an *exit*.
1. Scan. Walk out from the attractor along many rays, in rungs that grow geometrically, until some leave the basin. Keep
   the nearest few exits that lie well apart.
2. Slide each of those along the boundary towards the attractor. Probes around the exit, at its own distance, show which
   way the boundary leans. Rays turned that way are searched for a nearer exit, and bisection finds the boundary on the
   best of them. The less that gains, the closer together the next probes lie, until no turn is worth trying.

The answer is always a point that was seen to leave, so it bounds the smallest shock from above. A piece of another
basin that is thin enough to pass between the rays is missed.

Each scan or slide is a generator that yields states and is sent their labels, so that many share each call of the
engine.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from basinscope.analysis.arrays import Floats, Integers, State, States, Theta, Vectors
from basinscope.analysis.categories import Code
from basinscope.analysis.reduction.totals import on_totals
from basinscope.models.system import System

Result = TypeVar("Result")
Probing = Generator[States, Integers, Result]  # yields states, is sent their labels, and returns its result
Labeller = Callable[[Integers, States], Integers]  # from the number of each state's basin, and the states, their labels

REMNANT = 1e-6  # a shock spares this share of a population's lowest level, since wiping one out is trivially fatal
_SHORTEST_STEP = 1e-9  # as a share of the size that it is stretched to; a shorter step has no direction to speak of

# The scan.
_FIRST_RUNG = 1e-3  # of the box's shortest side
_RUNG = 1.35  # the ratio between successive probes on a ray
_RUNGS_AT_ONCE = 6
_MOST_CLIMBS = 1000  # of so many rungs each: enough to cross the range of floats
_ORIGINS = 4  # of each direction, on an attractor that is more than a point
_RIVAL = 2  # an exit up to this many times as far as the nearest may yet slide nearer than that
_APART = 0.7  # the share of its size by which an exit must differ from each nearer one, to be on another piece
_EXITS = 3  # how many slide

# The slide. A turn is an angle in radians, as seen from the attractor.
_MOST_SLIDES = 40
_FIRST_TURN = 0.5
_WIDEST_TURN = 1.0
_NARROWING = 2.5  # the most by which one slide narrows the turn
_FINEST_TURN = 2e-3  # the size is then right to about its square
_STRIDES = np.array([0.5, 1.5, 4.0, 12.0])  # trial moves along the boundary, in units of the probes' spread

# The search of a ray for a nearer exit.
_CROWDING = 0.43  # the ratio by which its probes close in on each of its ends
_NEARER = np.concatenate([_CROWDING ** np.arange(4, 0, -1), 1 - _CROWDING ** np.arange(1, 14)])  # shares, ascending
_BISECTIONS = 2  # calls of the engine
_SECTIONS = 8  # in each: three halvings at once


@dataclass(frozen=True)
class Exit:
    """A state outside the basin, its distance from the attractor, and its label."""

    size: float
    state: State
    label: int


class Shock(NamedTuple):
    """The way to some states from the attractor."""

    origin: Vectors  # the nearest state on it
    step: Vectors
    size: Floats


class _Probed(NamedTuple):
    leaves: Bool[np.ndarray, "..."]  # for each probe
    exits: list[Exit]  # nearest first


class _Rays(NamedTuple):
    origin: States
    direction: States  # of size 1


class Basin:
    """One attractor, given as states on it and its label, and the shocks tried on it. Sizes are in `unit`s.

    Where the system holds totals, a shock keeps those of the parameters `theta`.
    """

    def __init__(self, system: System, orbit: States, label: int, unit: State, theta: Theta | None = None) -> None:
        self.system = system
        self.orbit = orbit
        self.label = label
        self.unit = unit
        self.theta = system.theta if theta is None else theta
        self.unresolved_size = math.inf  # of the smallest shock whose outcome is unknown
        self._tree = KDTree(self._embedded(orbit))

        # A shock may go one box side beyond the attractor.
        lowest = orbit.min(axis=0)
        highest = orbit.max(axis=0)
        spared = np.where(system.population, REMNANT * lowest, -np.inf)
        self.low = np.where(system.angle, -np.inf, np.maximum(lowest - system.width, spared))
        self.high = np.where(system.angle, np.inf, highest + system.width)

    def shock(self, states: Vectors) -> Shock:
        _, nearest = self._tree.query(self._embedded(states))
        origin = self.orbit[nearest]
        step = self.system.difference(states, origin)
        return Shock(origin=origin, step=step, size=np.linalg.norm(step / self.unit, axis=-1))

    def scan(self, rays: int) -> Probing[list[Exit]]:
        """Walk out along rays until they leave the basin. Returns the nearest exits that lie well apart."""
        rng = np.random.default_rng(0)
        origin, direction = self._rays(rays, rng)
        # Staggered, so that a thin shell of another basin cannot lie between the rungs of every ray.
        stagger = rng.random(len(direction))
        rungs = _RUNG ** np.add.outer(np.arange(_RUNGS_AT_ONCE), stagger)

        sides = self.system.width / self.unit
        radius = _FIRST_RUNG * sides.min()
        reach = _RUNG * float(np.linalg.norm(sides))
        exits: list[Exit] = []
        for _ in range(_MOST_CLIMBS):
            if radius >= reach:
                break
            probed = yield from self._probe(origin + radius * rungs[..., None] * direction)
            exits += probed.exits
            if exits:
                reach = min(reach, _RIVAL * _nearest(exits).size)
            radius *= _RUNG**_RUNGS_AT_ONCE
        return self._well_apart([found for found in exits if found.size <= reach])

    def slide(self, best: Exit) -> Probing[Exit]:
        """Move an exit along the boundary until no turn of its direction brings it nearer."""
        rng = np.random.default_rng(0)
        turn = _FIRST_TURN
        for _ in range(_MOST_SLIDES):
            ends = yield from self._promising_rays(best, turn, rng)
            nearer = yield from self._pulled_in(best, ends)
            gain = 1 - nearer.size / best.size
            best = nearer
            # On a flat boundary, a turn towards its nearest point gains about half its square.
            turn = min(_WIDEST_TURN, max(turn / _NARROWING, 2 * math.sqrt(gain)))
            if turn < _FINEST_TURN:
                break
        return best

    def _embedded(self, states: Vectors) -> Float[np.ndarray, "... n+angles"]:
        """States in units of size, with each angle as a sine and a cosine, so that near states are near points."""
        angle = self.system.angle
        with_sines = np.where(angle, np.sin(states), states) / self.unit
        cosines = np.cos(states[..., angle]) / self.unit[angle]
        return np.concatenate([with_sines, cosines], axis=-1)

    def _at_size(self, states: States, size: float) -> States:
        """The states, moved within the limits and then along their shocks until those have this size."""
        shock = self.shock(np.clip(states, self.low, self.high))
        stretch = size / np.maximum(shock.size, _SHORTEST_STEP * size)
        return shock.origin + shock.step * stretch[..., None]

    def _allowed(self, states: States) -> States:
        """The states, moved within the limits and on to the totals. One that cannot be is put on the attractor."""
        states = np.clip(states, self.low, self.high)
        if not self.system.held:
            return states
        states = on_totals(self.system, np.tile(self.theta, (len(states), 1)), states)
        return np.where(np.isnan(states), self.orbit[0], states)

    def _probe(self, probes: Vectors) -> Probing[_Probed]:
        """Ask for the labels of some states, and see which leave the basin. An unknown outcome is no exit."""
        states = self._allowed(probes.reshape(-1, self.system.n))
        labels = yield states
        sizes = self.shock(states).size
        unknown = (labels < 0) & (labels != Code.DIVERGED)
        self.unresolved_size = float(sizes[unknown].min(initial=self.unresolved_size))

        leaves = (labels != self.label) & ~unknown & (sizes > 0)
        nearest_first = np.flatnonzero(leaves)[np.argsort(sizes[leaves], kind="stable")]
        return _Probed(
            leaves=leaves.reshape(probes.shape[:-1]),
            exits=[Exit(size=float(sizes[row]), state=states[row], label=int(labels[row])) for row in nearest_first],
        )

    def _rays(self, count: int, rng: np.random.Generator) -> _Rays:
        """Rays both ways along each axis, and in `count` random directions, from all over the attractor."""
        n = self.system.n
        drawn = rng.normal(size=(count if n > 1 else 2, n))
        drawn[::2] *= self.system.width / self.unit  # half are even in the units of size, half in those of the box
        directions = np.vstack([np.eye(n), -np.eye(n), drawn])
        if len(self.orbit) > 1:
            directions = np.tile(directions, (_ORIGINS, 1))
        directions *= self.unit / np.linalg.norm(directions, axis=1, keepdims=True)
        places = rng.permutation(len(directions)) * len(self.orbit) // len(directions)
        return _Rays(origin=self.orbit[places], direction=directions)

    def _well_apart(self, exits: list[Exit]) -> list[Exit]:
        """The nearest few exits, passing over any that lies close to a nearer one."""

        def far_from(new: Exit, other: Exit) -> bool:
            gap = np.linalg.norm(self.system.difference(new.state, other.state) / self.unit)
            return bool(gap / new.size > _APART)

        chosen: list[Exit] = []
        for new in sorted(exits, key=lambda found: found.size):
            if len(chosen) < _EXITS and all(far_from(new, other) for other in chosen):
                chosen.append(new)
        return chosen

    def _promising_rays(self, best: Exit, turn: float, rng: np.random.Generator) -> Probing[States]:
        """The ends of the rays that may hold a nearer exit than `best`. Its own ray is the last of them."""
        n = self.system.n
        own_ray = best.state[None]
        if n == 1:
            return own_ray
        one_way = rng.normal(size=(8 + 4 * n, n)) * self.unit * best.size * turn / n
        nudges = np.vstack([one_way, -one_way])
        probed = yield from self._probe(self._at_size(best.state + nudges, best.size))
        if not probed.exits:
            return own_ray

        # Probes leave on the side where the boundary comes nearer.
        lean = nudges[probed.leaves].mean(axis=0)
        moves = best.state + np.outer(_STRIDES * math.sqrt(n), lean)
        return np.vstack([self._at_size(moves, best.size), _nearest(probed.exits).state, own_ray])

    def _pulled_in(self, best: Exit, ends: States) -> Probing[Exit]:
        """The nearest exit on the rays that have these ends, or `best` if there is no nearer one."""
        rays = self.shock(ends)
        probed = yield from self._probe(rays.origin + _NEARER[:, None, None] * rays.step)
        if not probed.exits:
            return best
        exits = [best, *probed.exits]

        # The boundary lies between two shares of the ray that leaves soonest.
        rung, ray = np.argwhere(probed.leaves)[0]
        inside = _NEARER[rung - 1] if rung else 0.0
        outside = _NEARER[rung]
        for _ in range(_BISECTIONS):
            shares = np.linspace(inside, outside, _SECTIONS + 1)
            probed = yield from self._probe(rays.origin[ray] + shares[1:-1, None] * rays.step[ray])
            exits += probed.exits
            section = int(np.argmax(np.append(probed.leaves, True)))  # the first whose far end leaves
            inside = shares[section]
            outside = shares[section + 1]
        return _nearest(exits)


def nearest_exits(basins: Sequence[Basin], label: Labeller, rays: int) -> list[Exit | None]:
    """The nearest exit found from each basin; None where no shock within reach was seen to leave."""
    scans = [basin.scan(rays) for basin in basins]
    scanned = _side_by_side(scans, owners=range(len(basins)), label=label)

    slides = []
    owners = []
    for owner, exits in enumerate(scanned):
        for found in exits:
            slides.append(basins[owner].slide(found))
            owners.append(owner)

    nearest: dict[int, Exit] = {}
    for owner, found in zip(owners, _side_by_side(slides, owners=owners, label=label)):
        if owner not in nearest or found.size <= nearest[owner].size:
            nearest[owner] = found
    return [nearest.get(owner) for owner in range(len(basins))]


def _nearest(exits: Sequence[Exit]) -> Exit:
    return min(exits, key=lambda found: found.size)


def _side_by_side(searches: Sequence[Probing[Result]], *, owners: Sequence[int], label: Labeller) -> list[Result]:
    """Run searches to their results, with one call of `label` for a step of them all. `owners` numbers their basins."""
    results: dict[int, Result] = {}
    asked = {number: next(search) for number, search in enumerate(searches)}
    while asked:  # each search asks a bounded number of times
        numbers = list(asked)
        counts = [len(states) for states in asked.values()]
        owner = np.repeat([owners[number] for number in numbers], counts)
        labels = label(owner, np.vstack(list(asked.values())))
        for number, answer in zip(numbers, np.split(labels, np.cumsum(counts))):
            try:
                asked[number] = searches[number].send(answer)
            except StopIteration as finished:
                results[number] = finished.value
                del asked[number]
    return [results[number] for number in range(len(searches))]
