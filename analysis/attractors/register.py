"""The register: the attractors known so far at a batch of parameter points, each listed once.

Several orbits often find the same attractor. Two findings can be one only if they are of one kind, the same populations
survive on both, and any period of one is a multiple of the other's. Their kind's own test then decides, mostly by
whether an orbit from one enters the other's trap. Like statistics alone never merge them. If that test fails by
mischance, one attractor is listed twice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers
from basinscope.analysis.attractors.kinds.catalogue import KINDS, kinds_of
from basinscope.analysis.attractors.kinds.interface import Definition
from basinscope.analysis.attractors.kinds.trapping import TRIAL_RTOL
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.integration.legs import Leg, Position, TrapRange
from basinscope.analysis.integration.traps import PackedTraps, Trap, is_trap
from basinscope.analysis.rows import first_of_each, pairs, take

MOST_ATTRACTORS = 1024  # at one point: as many traps as the hot loop holds
_WHOLE = 1e-3  # how closely one period must be a multiple of another, for the two cycles to be worth a test


class TrapTable(NamedTuple):
    """The traps in the order that the hot loop wants: by point, with those on sections first."""

    traps: PackedTraps
    owner: Indices  # each trap's row among the attractors
    ranges: TrapRange  # for each point


class Register:
    """A table of attractors that only grows, so that a row's number lasts."""

    def __init__(
        self, dynamics: Dynamics, known: Attractors, *, precision: float = 0.0, kinds: Sequence[Definition] = KINDS
    ) -> None:
        """`precision` is the standard error that finders are to seek in a Lyapunov exponent, as a share of it."""
        self.dynamics = dynamics
        self.precision = precision
        self.kinds = kinds_of(dynamics, kinds)  # those that are sought
        self._definitions = kinds
        self._families = [label for kind in kinds if kind.family for label in kind.labels]
        self.table = known.take(np.arange(len(known)))  # a copy, since a family's extent grows in place

    def count(self, rows: Indices | Mask | slice = slice(None)) -> Integers:
        """How many of these rows each point has."""
        return np.bincount(self.table.point[rows], minlength=self.dynamics.points)

    def has(self, rows: Mask) -> Mask:
        return self.count(rows) > 0

    def is_family(self, table: Attractors) -> Mask:
        return np.isin(table.kind, self._families)

    @property
    def has_family(self) -> Mask:
        return self.has(self.is_family(self.table))

    @property
    def full(self) -> Mask:
        return self.count() >= MOST_ATTRACTORS

    def trap_table(self) -> TrapTable:
        on_section = Trap.unpack(self.table.trap, self.dynamics.system.n).patience > 0
        owner = np.flatnonzero(is_trap(self.table.trap))
        owner = owner[np.lexsort((~on_section[owner], self.table.point[owner]))]
        count = self.count(owner)
        ranges = TrapRange(first=np.cumsum(count) - count, count=count, sections=self.count(on_section))
        return TrapTable(traps=self.table.trap[owner], owner=owner, ranges=ranges)

    def captures(self, dynamics: Dynamics, point: Integers, start: Position, budget: Numbers | float) -> Mask:
        """Which of these orbits a trap takes within so many steps."""
        table = self.trap_table()
        legs = Leg(
            point=point, start=start, rtol=TRIAL_RTOL, budget=budget, traps=take(table.ranges, point), pauses=True
        )
        captured = np.zeros(len(point), bool)
        rows = np.flatnonzero(legs.traps.count > 0)
        if len(rows):
            captured[rows] = dynamics.follow(take(legs, rows), table.traps).captured
        return captured

    def add(self, found: Attractors, *, limited: bool = True) -> Integers:
        """List those of `found` that are new, and give each one's row; -1 where its point can take no more.

        Each pass lists one finding of every point, and the next compares the others with that.
        """
        rows = np.full(len(found), -1)
        is_spent = self.dynamics.account.is_spent  # which comparing can change
        unplaced = np.flatnonzero(~is_spent[found.point])
        compared = 0  # rows of the table
        while len(unplaced):
            i, j = pairs(found.point[unplaced], self.table.point[compared:])
            finding = unplaced[i]
            row = compared + j
            compared = len(self.table)
            same = self._same(found, finding, row)
            rows[finding[same][::-1]] = row[same][::-1]  # the first match is written last, and stays

            unplaced = unplaced[(rows[unplaced] < 0) & ~is_spent[found.point[unplaced]]]
            if limited:
                unplaced = unplaced[~self.full[found.point[unplaced]]]
            if len(unplaced):
                new = unplaced[first_of_each(found.point[unplaced])]
                rows[new] = len(self.table) + np.arange(len(new))
                self.table = Attractors.concat([self.table, found.take(new)])
                unplaced = unplaced[rows[unplaced] < 0]

        members = (rows >= 0) & self.is_family(found)
        np.minimum.at(self.table.min, rows[members], found.min[members])
        np.maximum.at(self.table.max, rows[members], found.max[members])
        return rows

    def _same(self, found: Attractors, finding: Indices, row: Indices) -> Mask:
        """For pairs of a finding and a row of the table, whether they are one attractor."""
        known = self.table
        same = np.zeros(len(finding), bool)
        if not len(finding):
            return same
        laps = found.period[finding] / known.period[row]
        other_period = np.abs(laps - np.round(laps)) > _WHOLE * laps
        alike = (found.survives[finding] == known.survives[row]).all(axis=1) & ~other_period
        for kind in self._definitions:
            both = np.isin(found.kind[finding], kind.labels) & np.isin(known.kind[row], kind.labels)
            tested = np.flatnonzero(alike & both)
            if len(tested):
                same[tested] = kind.same(self.dynamics, found.take(finding[tested]), known.take(row[tested]))
        return same
