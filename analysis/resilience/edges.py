"""Edge tracking: the state that orbits tend to if they begin on the boundary between two basins.

Bisection finds two close starts that end in different basins. Both are followed until they part, and bisected again.
The pair so moves along the boundary, towards what attracts within it: a saddle, or a cycle that repels in one
direction. That is then solved for.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from basinscope.analysis.categories import Code
from basinscope.analysis.equilibria import newton
from basinscope.analysis.equilibria.stability import ROUNDING, stability
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.orbits import shooting
from basinscope.analysis.orbits.tracing import trace
from basinscope.models.system import System

# Distances are shares of the box; between the two of a pair, a population's is a share of itself.
_TIGHT = 1e-6  # bisection ends here, a thousand times above the error of a step
_LOOSE = 1e-3  # a pair that is further apart no longer marks the boundary
_NEAR = 3 * _LOOSE  # so near to a saddle or to its own past, the path is tried as an edge state
_PROBES = 64  # labelled at once: two cuts lead from loose to tight
_CUTS = 24  # enough to reach a boundary that lies at a population of 1e-30
_STRETCHES = 100  # each magnifies the gap a thousandfold
_LONGEST_STRETCH = 2**15  # steps
_UNSTABLE = 1.001  # the least multiplier that differences can tell from 1
_LAPS = 8  # the most laps of a cycle that a path may take to seem closed


class EdgeKind(IntEnum):
    """What an edge state is."""

    UNRESOLVED = 0  # the path settled on nothing, as on a chaotic saddle
    EQUILIBRIUM = 1
    CYCLE = 2


class Edge(NamedTuple):
    kind: EdgeKind
    line: np.ndarray  # states: the equilibrium, one lap of the cycle, or the later half of the path
    period: float = np.nan
    growth_rate: float = np.nan  # at which orbits leave it


@dataclass(frozen=True)
class Boundary:
    """The boundary between the basins that `label` calls `sides`, at one parameter point."""

    system: System
    theta: np.ndarray
    forcing: float  # its period; infinite without
    label: Callable[[np.ndarray], np.ndarray]
    sides: tuple[int, int]

    def edge(self, pairs: Iterable[np.ndarray]) -> Edge | None:
        """The edge state from the first of the `pairs`, each a state of either side, between which the basins meet."""
        pair = next((found for found in map(self._bisect, pairs) if found is not None), None)
        if pair is None:
            return None
        times, path, duration = np.zeros(1), pair[:1], self.forcing if np.isfinite(self.forcing) else 1.0
        for _ in range(_STRETCHES):
            if (stretch := self._stretch(pair, duration)) is None:
                break
            elapsed, states, parted = stretch
            if (pair := self._bisect(self._widened(parted))) is None:
                break
            duration = 2 * elapsed[-1]
            times, path = np.append(times, times[-1] + elapsed[1:]), np.vstack([path, states[1:-1], pair[0]])
            if found := self._equilibrium(pair[0]) or self._cycle(times, path):
                return found
        return Edge(EdgeKind.UNRESOLVED, path[len(path) // 2 :])

    def _gap(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        unit = np.where(self.system.population, np.maximum(a, b) + 1e-300, self.system.width)
        return (np.abs(self.system.difference(a, b)) / unit).max(axis=-1)

    def _distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (np.abs(self.system.difference(a, b)) / self.system.width).max(axis=-1)

    def _widened(self, pair: np.ndarray) -> np.ndarray:
        """A pair with room at both ends, in case the errors of a stretch carried one of them across the boundary."""
        room = self.system.difference(pair[1], pair[0]) / 4
        return pair + np.array([-room, room]) if self._gap(*pair) < 1 else pair

    def _bisect(self, pair: np.ndarray) -> np.ndarray | None:
        """A tight pair between these two; None if other basins, or starts without a verdict, lie between."""
        for _ in range(_CUTS):
            if self._gap(*pair) <= _TIGHT:
                return pair
            # Off centre, since in a symmetric model the middle lies on the boundary itself.
            shares = (np.arange(_PROBES)[:, None] + 0.382) / _PROBES
            probes = pair[0] + shares * self.system.difference(pair[1], pair[0])
            labels = np.array([self.sides[0], *self.label(probes), self.sides[1]])
            decided = (labels >= 0) | (labels == Code.DIVERGED)
            states, labels = np.vstack([pair[0], probes, pair[1]])[decided], labels[decided]
            meet = np.flatnonzero((labels[:-1] == self.sides[0]) & (labels[1:] == self.sides[1]))
            if not len(meet) or len(labels) == 2:
                return None
            pair = states[meet[0] : meet[0] + 2]
        return None

    def _stretch(self, pair: np.ndarray, duration: float) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Follow a pair until it is loose: the times and states of one of them, and the pair at the end."""
        while np.isfinite(duration):
            one, other = trace(self.system, self.theta, pair, duration)
            times = one.t[one.t <= other.t[-1]]
            if len(loose := times[self._gap(one.at(times), other.at(times)) > _LOOSE]):
                end = loose[0]
                if np.isfinite(self.forcing):  # starts are labelled at the forcing's phase of t = 0
                    end = max(end // self.forcing, 1) * self.forcing
                times = np.append(times[times < end], end)
                return (times, one.at(times), np.array([one.at(end), other.at(end)])) if end <= other.t[-1] else None
            if min(one.t[-1], other.t[-1]) < duration or len(times) > _LONGEST_STRETCH:
                break
            duration *= 4
        return None

    def _equilibrium(self, state: np.ndarray) -> Edge | None:
        """The equilibrium beside `state`, if it repels in exactly one direction."""
        if np.isfinite(self.forcing):
            return None
        root = newton.solve(self.system, self.theta[None], state[None], np.array([False]), 20)
        if not root.converged[0] or self._distance(root.state[0], state) > _NEAR:
            return None
        values = stability(self.system, self.theta[None], root.state).eigenvalues[0]
        if (values.real > ROUNDING * np.abs(values).max()).sum() != 1:
            return None
        return Edge(EdgeKind.EQUILIBRIUM, self.system.wrap(root.state), growth_rate=float(values[0].real))

    def _cycle(self, times: np.ndarray, path: np.ndarray) -> Edge | None:
        """The unstable cycle that the path's last lap runs along."""
        system, forced = self.system, bool(np.isfinite(self.forcing))
        if (began := self._last_visit(times, path)) is None:
            return None
        lap, period = path[times >= began], times[-1] - began
        nodes = _between(system, times, path, began + period * np.arange(shooting.SEGMENTS) / shooting.SEGMENTS)
        nodes[:, system.population & (lap.max(axis=0) < _NEAR * system.width) & (lap[-1] < 0.9 * lap[0])] = 0.0
        cycle = shooting.close(system, self.theta, nodes, period, forced)
        if cycle is None or cycle.multiplier < _UNSTABLE or self._distance(cycle.nodes, nodes).max() > 3 * _NEAR:
            return None
        if not forced and self._distance(cycle.nodes, cycle.nodes[0]).max() < _TIGHT:
            return None  # it shrank to an equilibrium
        ends = np.linspace(0, cycle.period, shooting.SEGMENTS + 1)
        arcs = list(trace(system, self.theta, cycle.nodes, ends[1:], since=ends[:-1]))

        def closes_in(laps: int) -> bool:
            state = arcs[min(shooting.SEGMENTS // laps, len(arcs) - 1)].at(cycle.period / laps)
            in_phase = not forced or round(cycle.period / self.forcing) % laps == 0
            return in_phase and bool(self._distance(state, cycle.nodes[0]) < 10 * _TIGHT)

        laps = next((laps for laps in range(_LAPS, 1, -1) if closes_in(laps)), 1)
        line = system.wrap(np.vstack([arc.smooth() for arc in arcs]))
        return Edge(EdgeKind.CYCLE, line, cycle.period / laps, float(np.log(cycle.multiplier) / cycle.period))

    def _last_visit(self, times: np.ndarray, path: np.ndarray) -> float | None:
        """When the path was last near its end, a lap or more ago."""
        system = self.system
        if np.isfinite(self.forcing):
            passes = np.arange(round(times[-1] / self.forcing)) * self.forcing
        else:
            heading = rates_at(system, self.theta[None], path[-1:])[0] / system.width**2
            ahead = system.difference(path[:-2], path[-1]) @ heading
            i = np.flatnonzero((ahead[:-1] < 0) & (ahead[1:] >= 0))
            passes = times[i] + (times[i + 1] - times[i]) * ahead[i] / (ahead[i] - ahead[i + 1])
        near = passes[self._distance(_between(system, times, path, passes), path[-1]) < _NEAR]
        return float(near[-1]) if len(near) else None


def _between(system: System, times: np.ndarray, path: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The path at other times."""
    unwrapped = np.where(system.angle, np.unwrap(path, axis=0), path)
    return np.column_stack([np.interp(at, times, column) for column in unwrapped.T])
