"""Edge tracking: the state that orbits tend to if they begin on the boundary between two basins.

The method is that of Skufca, Yorke and Eckhardt (2006).

1. Bisection finds a *tight* pair: two close starts that end in different basins.
2. Both are followed until the pair is *loose*, and it is bisected again. The pair so moves along the boundary, towards
   what attracts within it: a saddle, or a cycle that repels in one direction.
3. After each such stretch, the path's end is tried as an equilibrium, by Newton's method. If it has come back to where
   it was before, its last lap is tried as a cycle, by `closing`.

The edge state is unresolved if the path settles on neither, as on a chaotic saddle, or if a third basin comes between
the two of a pair.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Floats, Integers, Numbers, State, StateMask, States, Theta, Vectors
from basinscope.analysis.categories import has_fate
from basinscope.analysis.equilibria import newton
from basinscope.analysis.equilibria.stability import ROUNDING, stability
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.orbits.tracing import trace
from basinscope.analysis.resilience.closing import ClosedPath, close
from basinscope.models.system import System

# Distances are shares of the box; between the two of a pair, a population's is a share of itself.
_TIGHT = 1e-6  # bisection ends here, a thousand times above the error of a step
_LOOSE = 1e-3  # a pair that is further apart no longer marks the boundary
_NEAR = 3 * _LOOSE  # so near to a saddle or to its own past, the path is tried as an edge state
_ALONGSIDE = 3 * _NEAR  # a cycle that is anywhere further from the lap is another one
_CLOSED = 10 * _TIGHT  # a cycle that comes back so near to its start has ended a lap

# Bisection.
_PROBES = 64  # labelled at once: two cuts lead from loose to tight
_OFF_CENTRE = 0.382  # of the space between two probes, since in a symmetric model the middle is on the boundary itself
_CUTS = 24  # enough to reach a boundary that lies at a population of 1e-30
_WIDENING = 0.25  # of a pair's gap, at either end

# Stretches.
_STRETCHES = 100  # each magnifies the gap a thousandfold
_LONGEST_STRETCH = 2**15  # steps
_LONGER = 4  # the factor in time, when a pair has not parted yet
_LENGTHENINGS = 512  # by then the time has overflowed

# Edge states.
_NEWTON_STEPS = 20
_UNSTABLE = 1.001  # the least multiplier that counts as repelling
_DYING = 0.9  # a rare population that a lap leaves less than this share of is absent from the cycle
_COMPARED = 16  # times in a lap, at which a cycle is compared with the path
_LAPS = 8  # the most laps of a cycle that a path may take to seem closed

Pair = Float[np.ndarray, "2 n"]  # a state of either side


class EdgeKind(IntEnum):
    """What an edge state is."""

    UNRESOLVED = 0  # the path settled on nothing, as on a chaotic saddle
    EQUILIBRIUM = 1
    CYCLE = 2


class Edge(NamedTuple):
    kind: EdgeKind
    line: States  # the equilibrium, one lap of the cycle, or the later half of the path
    period: float = np.nan
    growth_rate: float = np.nan  # at which orbits leave it


class _EdgePath(NamedTuple):
    """The states of a pair's first member, at times from 0."""

    times: Numbers
    states: States

    def continued(self, stretch: "_EdgePath", end: State) -> "_EdgePath":
        """The path followed by a stretch, whose last state is replaced by `end`."""
        return _EdgePath(
            times=np.append(self.times, self.times[-1] + stretch.times[1:]),
            states=np.vstack([self.states, stretch.states[1:-1], end]),
        )

    def at(self, system: System, times: Numbers) -> States:
        """Interpolated, with angles unwrapped."""
        unwrapped = np.where(system.angle, np.unwrap(self.states, axis=0), self.states)
        return np.column_stack([np.interp(times, self.times, column) for column in unwrapped.T])

    def since(self, system: System, time: float) -> "_EdgePath":
        """What follows a time, with angles unwrapped."""
        times = np.unique(np.append(0.0, self.times[self.times > time] - time))
        return _EdgePath(times=times, states=self.at(system, time + times))


@dataclass(frozen=True)
class Boundary:
    """The boundary between the basins that `label` calls `sides`, at one parameter point."""

    system: System
    theta: Theta
    forcing: float  # its period; infinite without
    label: Callable[[States], Integers]
    sides: tuple[int, int]

    @property
    def _forced(self) -> bool:
        return bool(np.isfinite(self.forcing))

    def edge(self, pairs: Iterable[Pair]) -> Edge | None:
        """The edge state from the first of the `pairs` between which the basins meet."""
        for pair in pairs:
            tight = self._bisect(pair)
            if tight is not None:
                return self._track(tight)
        return None

    def _track(self, pair: Pair) -> Edge:
        path = _EdgePath(times=np.zeros(1), states=pair[:1])
        duration = self.forcing if self._forced else 1.0
        for _ in range(_STRETCHES):
            followed = self._stretch(pair, duration)
            if followed is None:
                break
            stretch, loose = followed
            tight = self._bisect(self._widened(loose))
            if tight is None:
                break
            pair = tight
            path = path.continued(stretch, end=pair[0])
            duration = 2 * stretch.times[-1]
            found = self._equilibrium(pair[0]) or self._cycle(path)
            if found is not None:
                return found
        return Edge(kind=EdgeKind.UNRESOLVED, line=path.states[len(path.states) // 2 :])

    def _gap(self, a: Vectors, b: Vectors) -> Floats:
        """Between the two of a pair."""
        unit = np.where(self.system.population, np.maximum(a, b) + NONZERO, self.system.width)
        return (np.abs(self.system.difference(a, b)) / unit).max(axis=-1)

    def _distance(self, a: Vectors, b: Vectors) -> Floats:
        return (np.abs(self.system.difference(a, b)) / self.system.width).max(axis=-1)

    # Moving along the boundary.

    def _widened(self, pair: Pair) -> Pair:
        """A pair with room at both ends, in case the errors of a stretch carried one of them across the boundary."""
        one, other = pair
        room = _WIDENING * self.system.difference(other, one)
        return pair + np.array([-room, room]) if self._gap(one, other) < 1 else pair

    def _bisect(self, pair: Pair) -> Pair | None:
        """A tight pair between these two; None if other basins, or starts without a verdict, lie between."""
        first_side, second_side = self.sides
        shares = (np.arange(_PROBES)[:, None] + _OFF_CENTRE) / _PROBES
        for _ in range(_CUTS):
            one, other = pair
            if self._gap(one, other) <= _TIGHT:
                return pair
            probes = one + shares * self.system.difference(other, one)
            labels = np.array([first_side, *self.label(probes), second_side])
            decided = has_fate(labels)
            states = np.vstack([one, probes, other])[decided]
            labels = labels[decided]
            meetings = np.flatnonzero((labels[:-1] == first_side) & (labels[1:] == second_side))
            no_probe_decided = len(labels) == 2
            if no_probe_decided or not len(meetings):
                return None
            pair = states[meetings[0] : meetings[0] + 2]
        return None

    def _stretch(self, pair: Pair, duration: float) -> tuple[_EdgePath, Pair] | None:
        """Follow a pair until it is loose, trying this duration first. Gives its path, and the pair at the end."""
        for _ in range(_LENGTHENINGS):
            if not np.isfinite(duration):
                break
            one, other = trace(self.system, self.theta, pair, duration)
            times = one.t[one.t <= other.t[-1]]
            loose = times[self._gap(one.at(times), other.at(times)) > _LOOSE]
            if len(loose):
                end = loose[0]
                if self._forced:  # starts are labelled at the forcing's phase of t = 0
                    end = max(end // self.forcing, 1) * self.forcing
                if end > other.t[-1]:
                    return None
                times = np.append(times[times < end], end)
                return _EdgePath(times=times, states=one.at(times)), np.array([one.at(end), other.at(end)])
            if min(one.t[-1], other.t[-1]) < duration or len(times) > _LONGEST_STRETCH:
                break
            duration *= _LONGER
        return None

    # Solving for the edge state.

    def _equilibrium(self, state: State) -> Edge | None:
        """The equilibrium beside `state`, if it repels in exactly one direction."""
        if self._forced:
            return None
        root = newton.solve(self.system, self.theta[None], state[None], np.array([False]), _NEWTON_STEPS)
        if not root.converged[0] or self._distance(root.state[0], state) > _NEAR:
            return None
        values = stability(self.system, self.theta[None], root.state).eigenvalues[0]
        repelling = values.real > ROUNDING * np.abs(values).max()
        if repelling.sum() != 1:
            return None
        return Edge(kind=EdgeKind.EQUILIBRIUM, line=self.system.wrap(root.state), growth_rate=float(values[0].real))

    def _cycle(self, path: _EdgePath) -> Edge | None:
        """The unstable cycle that the path's last lap runs along."""
        system = self.system
        began = self._last_visit(path)
        if began is None:
            return None
        lap = path.since(system, began)
        present = self._surviving(lap.states)
        cycle = close(system, self.theta, times=lap.times, states=lap.states, present=present, forcing=self.forcing)
        if cycle is None or not cycle.growth >= np.log(_UNSTABLE):
            return None

        shares = np.arange(_COMPARED) / _COMPARED
        on_cycle = cycle.at(shares * cycle.period)
        on_lap = lap.at(system, shares * lap.times[-1]) * present
        if self._distance(on_cycle, on_lap).max() > _ALONGSIDE:
            return None
        if not self._forced and self._distance(on_cycle, on_cycle[0]).max() < _TIGHT:
            return None  # it shrank to an equilibrium
        return Edge(
            kind=EdgeKind.CYCLE,
            line=system.wrap(cycle.at(cycle.outline_times)),
            period=cycle.period / self._laps(cycle),
            growth_rate=cycle.growth / cycle.period,
        )

    def _surviving(self, lap: States) -> StateMask:
        """All states but the populations that are absent from a lap, or rare in it and dying out."""
        rare = lap.max(axis=0) < _NEAR * self.system.width
        dying = rare & (lap[-1] < _DYING * lap[0])
        absent = (lap <= 0).any(axis=0)
        return ~(self.system.population & (dying | absent))

    def _laps(self, cycle: ClosedPath) -> int:
        """How many laps of a shorter cycle this one is."""
        for laps in range(_LAPS, 1, -1):
            if self._forced and round(cycle.period / self.forcing) % laps:
                continue
            start, after_one = cycle.at(np.array([0, cycle.period / laps]))
            if self._distance(after_one, start) < _CLOSED:
                return laps
        return 1

    def _last_visit(self, path: _EdgePath) -> float | None:
        """When the path was last near its end, a lap or more ago."""
        if self._forced:
            passes = np.arange(round(path.times[-1] / self.forcing)) * self.forcing
        else:
            passes = self._section_times(path)
        near = passes[self._distance(path.at(self.system, passes), path.states[-1]) < _NEAR]
        return float(near[-1]) if len(near) else None

    def _section_times(self, path: _EdgePath) -> Numbers:
        """When the path crossed the plane through its end, at right angles to the flow there, in the same direction."""
        times, states = path
        normal = rates_at(self.system, self.theta[None], states[-1:])[0] / self.system.width**2
        ahead = self.system.difference(states[:-2], states[-1]) @ normal
        i = np.flatnonzero((ahead[:-1] < 0) & (ahead[1:] >= 0))
        return times[i] + (times[i + 1] - times[i]) * ahead[i] / (ahead[i] - ahead[i + 1])
