"""The search for the point outside a basin that lies nearest to its attractor.

Rays from the attractor find where the basin ends. The best few exits then slide along the boundary towards the
attractor: probes around an exit show which way the boundary leans, and bisection finds it again that way.
The answer is always a point that was seen to leave, so it bounds the smallest shock from above. A piece of another
basin that is thin enough to pass between the rays is missed.

Each search is a generator that yields states and is sent their labels, so that many share each call of the engine.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from basinscope.analysis.categories import Code
from basinscope.analysis.reduction.totals import on_totals
from basinscope.models.system import System

T = TypeVar("T")
Search = Generator[np.ndarray, np.ndarray, T]
Labeller = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (which basin's search, states) -> labels

REMNANT = 1e-6  # a shock spares this share of a population's lowest level, since wiping one out is trivially fatal
_RUNG = 1.35  # the ratio between successive probes on a ray
_RUNGS_AT_ONCE = 6
_EXITS = 3  # how many are refined
_ROUNDS = 40
_FINEST_TURN = 2e-3  # radians; the size is then right to about its square
_STRIDES = np.array([0.5, 1.5, 4.0, 12.0])  # trial moves along the boundary, in units of the probes' spread
_SHRINK = np.concatenate([0.43 ** np.arange(4, 0, -1), 1 - 0.43 ** np.arange(1, 14)])  # probes closer in, ascending


@dataclass(frozen=True)
class Exit:
    """A state outside the basin, its distance from the attractor, and its label."""

    size: float
    state: np.ndarray
    label: int


class Basin:
    """One attractor, given as states on it and its label, and the shocks tried on it. Sizes are in `unit`s.

    Where the system holds totals, a shock keeps those of the parameters `theta`.
    """

    def __init__(
        self, system: System, orbit: np.ndarray, label: int, unit: np.ndarray, theta: np.ndarray | None = None
    ) -> None:
        self.system, self.orbit, self.label, self.unit = system, orbit, label, unit
        self.theta = system.theta if theta is None else theta
        lowest, highest = orbit.min(0), orbit.max(0)
        self.low = np.maximum(lowest - system.width, np.where(system.population, REMNANT * lowest, -np.inf))
        self.low = np.where(system.angle, -np.inf, self.low)
        self.high = np.where(system.angle, np.inf, highest + system.width)
        self.unresolved_size = math.inf  # of the smallest shock whose outcome is unknown
        self._tree = KDTree(self._embed(orbit))

    def _embed(self, states: np.ndarray) -> np.ndarray:
        angle = self.system.angle
        flat = np.where(angle, np.sin(states), states) / self.unit
        return np.concatenate([flat, np.cos(states[..., angle]) / self.unit[angle]], -1)

    def shock(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each state: the nearest state on the attractor, the step from there, and the step's size."""
        origin = self.orbit[self._tree.query(self._embed(states))[1]]
        step = self.system.difference(states, origin)
        return origin, step, np.linalg.norm(step / self.unit, axis=-1)

    def _at_size(self, states: np.ndarray, size: float) -> np.ndarray:
        origin, step, length = self.shock(np.clip(states, self.low, self.high))
        return origin + step * (size / np.maximum(length, 1e-9 * size))[..., None]

    def _try(self, states: np.ndarray) -> Search[tuple[np.ndarray, list[Exit]]]:
        """Which of the states, moved within the limits, leave the basin; and those as exits, nearest first."""
        flat = np.clip(states, self.low, self.high).reshape(-1, self.system.n)
        if self.system.held:
            flat = on_totals(self.system, np.tile(self.theta, (len(flat), 1)), flat)
            flat = np.where(np.isnan(flat), self.orbit[0], flat)
        labels = yield flat
        sizes = self.shock(flat)[2]
        unknown = (labels < 0) & (labels != Code.DIVERGED)
        self.unresolved_size = float(sizes[unknown].min(initial=self.unresolved_size))
        left = (labels != self.label) & ~unknown & (sizes > 0)
        order = np.flatnonzero(left)[np.argsort(sizes[left], kind="stable")]
        return left.reshape(states.shape[:-1]), [Exit(float(sizes[i]), flat[i], int(labels[i])) for i in order]

    def scan(self, rays: int) -> Search[list[Exit]]:
        """Walk out along rays until they leave the basin. Returns the nearest exits that lie well apart."""
        rng = np.random.default_rng(0)
        n, sides = self.system.n, self.system.width / self.unit
        drawn = rng.normal(size=(rays if n > 1 else 2, n))
        drawn[::2] *= sides  # half are even in the units of size, half in those of the box
        directions = np.tile(np.vstack([np.eye(n), -np.eye(n), drawn]), (1 if len(self.orbit) == 1 else 4, 1))
        directions *= self.unit / np.linalg.norm(directions, axis=1, keepdims=True)
        origins = self.orbit[rng.permutation(len(directions)) * len(self.orbit) // len(directions)]
        # Staggered, so that a thin shell of another basin cannot lie between the rungs of every ray.
        radii = _RUNG ** np.add.outer(np.arange(_RUNGS_AT_ONCE), rng.random(len(directions)))
        radius, reach = 1e-3 * sides.min(), _RUNG * np.linalg.norm(sides)
        found: list[Exit] = []
        while radius < reach:
            found += (yield from self._try(origins + radius * radii[..., None] * directions))[1]
            reach = min([reach, *(2 * e.size for e in found)])
            radius *= _RUNG**_RUNGS_AT_ONCE
        apart: list[Exit] = []
        for new in sorted(found, key=lambda e: e.size):
            gaps = (np.linalg.norm(self.system.difference(new.state, e.state) / self.unit) / new.size for e in apart)
            if len(apart) < _EXITS and new.size <= reach and all(gap > 0.7 for gap in gaps):
                apart.append(new)
        return apart

    def _pull_in(self, best: Exit, through: np.ndarray) -> Search[Exit]:
        """The nearest exit on the rays that end at the states `through`, or `best` if there is no nearer one."""
        origin, step, _ = self.shock(through)
        left, exits = yield from self._try(origin + _SHRINK[:, None, None] * step)
        if not exits:
            return best
        rung, ray = np.argwhere(left)[0]
        inside, outside = _SHRINK[rung - 1] if rung else 0.0, _SHRINK[rung]
        for _ in range(2):  # bisection, three halvings to a call
            shares = np.linspace(inside, outside, 9)
            left, nearer = yield from self._try(origin[ray] + shares[1:-1, None] * step[ray])
            first = int(np.argmax(np.append(left, True)))
            inside, outside = shares[first], shares[first + 1]
            exits += nearer
        return min([best, *exits], key=lambda e: e.size)

    def refine(self, best: Exit) -> Search[Exit]:
        """Slide an exit along the boundary until no turn of its direction brings it nearer."""
        rng = np.random.default_rng(0)
        n = self.system.n
        turn = 0.5
        for _ in range(_ROUNDS):
            before = best
            through = best.state[None]
            if n > 1:
                nudges = rng.normal(size=(8 + 4 * n, n)) * self.unit * best.size * turn / n
                nudges = np.vstack([nudges, -nudges])
                left, exits = yield from self._try(self._at_size(best.state + nudges, best.size))
                if exits:
                    moves = best.state + np.outer(_STRIDES * math.sqrt(n), nudges[left].mean(0))
                    through = np.vstack([self._at_size(moves, best.size), exits[0].state, through])
            best = yield from self._pull_in(best, through)
            gain = 1 - best.size / before.size
            turn = min(1.0, max(turn / 2.5, 2 * math.sqrt(gain)))
            if turn < _FINEST_TURN:
                break
        return best


def _run(searches: Sequence[tuple[int, Search[T]]], label: Labeller) -> list[T]:
    """Drive the searches side by side, with one call of `label` for a step of them all."""
    results: dict[int, T] = {}
    asked = {i: next(search) for i, (_, search) in enumerate(searches)}
    while asked:
        counts = [len(states) for states in asked.values()]
        labels = label(np.repeat([searches[i][0] for i in asked], counts), np.vstack(list(asked.values())))
        for i, answer in zip(list(asked), np.split(labels, np.cumsum(counts))):
            try:
                asked[i] = searches[i][1].send(answer)
            except StopIteration as finished:
                results[i] = finished.value
                del asked[i]
    return [results[i] for i in range(len(searches))]


def nearest_exits(basins: Sequence[Basin], label: Labeller, rays: int) -> list[Exit | None]:
    """The nearest exit found from each basin; None where no shock within reach was seen to leave."""
    scanned = _run([(i, basin.scan(rays)) for i, basin in enumerate(basins)], label)
    searches = [(i, basins[i].refine(found)) for i, exits in enumerate(scanned) for found in exits]
    refined = sorted(zip((i for i, _ in searches), _run(searches, label)), key=lambda pair: -pair[1].size)
    nearest = dict(refined)
    return [nearest.get(i) for i in range(len(basins))]
