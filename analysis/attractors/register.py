"""The attractors known so far at a batch of parameter points, each listed once."""

from typing import Any, NamedTuple

import numpy as np

from basinscope.analysis.attractors.kinds.lines import connected
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.equilibria.roots import coincide
from basinscope.analysis.integration.flow import Flow
from basinscope.analysis.integration.traps import Trap
from basinscope.analysis.rows import pairs, take

MOST_ATTRACTORS = 1024  # at one point: as many traps as the hot loop holds
FAMILIES = (Kind.NEUTRAL_ORBITS, Kind.EQUILIBRIUM_LINE, Kind.HETEROCLINIC)  # no trap holds them
_RTOL = 1e-6  # for an orbit that is tried on a trap: tighter than for a start, as a miss would list an attractor twice
_SHARING = 32  # orbits of a chaotic attractor that wait for a trap together, each for its share of the time
_WHOLE = 1e-3  # how closely one period must be a multiple of another, for the two cycles to be worth a test

# Kinds between which two examinations of one attractor could waver share a class.
_CLASS = np.array([{Kind.SPIRAL: Kind.NODE, Kind.TORUS: Kind.CHAOS}.get(kind, kind) for kind in Kind])


class TrapTable(NamedTuple):
    """Traps in the order that the hot loop wants. The last three fields have one entry per point."""

    traps: np.ndarray
    owner: np.ndarray  # each trap's row among the attractors
    first: np.ndarray
    number: np.ndarray
    sections: np.ndarray

    def at(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.first[point], self.number[point], self.sections[point]


class Register:
    """A table of attractors that only grows, so that a row's number lasts."""

    def __init__(self, flows: tuple[Flow, Flow], known: Attractors, precision: float) -> None:
        self.flows, self.precision, (self.thetas, self.periods, _) = flows, precision, flows[0].points
        self.points = len(self.thetas)
        self.table = known.take(np.arange(len(known)))

    def per_point(self, rows: np.ndarray) -> np.ndarray:
        """How many of the chosen rows each point has."""
        return np.bincount(self.table.point[rows], minlength=self.points)

    @property
    def full(self) -> np.ndarray:
        return self.per_point(np.arange(len(self.table))) >= MOST_ATTRACTORS

    def trap_table(self) -> TrapTable:
        patience = Trap.unpack(self.table.trap, self.table.state.shape[1]).patience
        rows = np.flatnonzero(~np.isnan(patience))
        rows = rows[np.lexsort((patience[rows] == 0, self.table.point[rows]))]
        count = self.per_point(rows)
        return TrapTable(self.table.trap[rows], rows, np.cumsum(count) - count, count, self.per_point(patience > 0))

    def captures(self, flow: Flow, point: np.ndarray, u: np.ndarray, steps: Any, **more: np.ndarray) -> np.ndarray:
        """Which orbits from `u` a trap takes within `steps`. `more` are further fields of their `Problem`."""
        table, taken = self.trap_table(), np.zeros(len(point), bool)
        if (rows := np.flatnonzero(table.number[point] > 0)).size:
            problem = flow.problem(u, point, _RTOL, steps, *table.at(point), pause=1.0, **more)
            taken[rows] = flow.follow(take(problem, rows), table.traps).outcome >= 0
        return taken

    def has_equilibrium(self, point: np.ndarray, state: np.ndarray) -> np.ndarray:
        i, j = pairs(point, np.where(_CLASS[self.table.kind] == Kind.NODE, self.table.point, -1))
        return np.bincount(i, coincide(self.flows[0].system, state[i], self.table.state[j]), len(point)) > 0

    def add(self, found: Attractors, limited: bool = True) -> np.ndarray:
        """List those of `found` that are new, and give each one's row; -1 where its point has no room left."""
        rows, left, compared = np.full(len(found), -1), np.arange(len(found)), 0
        while len(left):
            i, j = pairs(found.point[left], self.table.point[compared:])
            i, j = left[i], j + compared
            same = self._same(found, i, j)
            rows[i[same][::-1]] = j[same][::-1]
            left = left[(rows[left] < 0) & ~(limited & self.full[found.point[left]])]
            first = left[np.unique(found.point[left], return_index=True)[1]]
            compared = len(self.table)
            rows[first] = compared + np.arange(len(first))
            left = left[rows[left] < 0]
            if len(first):
                self.table = Attractors.concat([self.table, found.take(first)])
        members = (rows >= 0) & np.isin(found.kind, FAMILIES)
        np.minimum.at(self.table.min, rows[members], found.min[members])
        np.maximum.at(self.table.max, rows[members], found.max[members])
        return rows

    def _same(self, found: Attractors, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Whether row i of `found` is the attractor in row j. Like statistics only select the pairs worth testing."""
        known, system = self.table, self.flows[0].system
        kind, point = _CLASS[found.kind[i]], found.point[i]
        same = (kind == _CLASS[known.kind[j]]) & (found.survives[i] == known.survives[j]).all(axis=1)
        laps = found.period[i] / known.period[j]
        same &= ~(np.abs(laps - np.round(laps)) > _WHOLE * laps)
        forced = np.isfinite(self.periods[point])
        resting = (kind == Kind.NODE) & ~forced
        same &= ~resting | coincide(system, found.state[i], known.state[j])
        same &= (kind != Kind.HETEROCLINIC) | coincide(system, found.mean[i], known.mean[j])
        if (lines := np.flatnonzero(same & (kind == Kind.EQUILIBRIUM_LINE) & ~forced)).size:
            same[lines] = connected(system, self.thetas[point[lines]], found.state[i[lines]], known.state[j[lines]])
        moving = same & ~resting & ~np.isin(kind, FAMILIES)
        for stiff, flow in enumerate(self.flows):
            if (tested := np.flatnonzero(moving & (known.stiff[j] == stiff))).size:
                same[tested] = self._enters(flow, found.take(i[tested]), known.take(j[tested]))
        return same

    def _enters(self, flow: Flow, found: Attractors, known: Attractors) -> np.ndarray:
        """Whether an orbit from each attractor enters the other's trap. In chaos, several share the long wait."""
        shared = (found.kind == Kind.CHAOS) & np.isinf(self.periods[found.point])
        orbits = np.where(shared, _SHARING, 1)
        each = np.repeat(np.arange(len(found)), orbits)
        y = np.where(
            shared[each, None], found.orbit[each, np.arange(len(each)) % found.orbit.shape[1]], found.state[each]
        )
        rtol, steps = np.clip(known.tolerance, 1e-11, _RTOL), 4 * known.lap / orbits
        problem = flow.problem(flow.chart.encode(y), found.point[each], rtol[each], steps[each], each, pause=1.0)
        return np.bincount(each, flow.follow(problem, known.trap).outcome >= 0) > 0
