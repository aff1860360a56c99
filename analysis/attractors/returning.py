"""Whether orbits return to one attractor, the *home*, without finding out where the others go.

An orbit has returned once the home's trap takes it. It has not if another trap takes it, if it escapes, or if it has
*settled elsewhere*, which needs all of these after a round:

1. The round lasted for the home's return time or longer, so that an approach to it would have shown.
2. The range that the orbit covered is that of the round before. No side of it moved by more than a small share of its
   extent. That rules out a slow passage, which moves by its whole extent, and a spiral that closes in.
3. No single state's range moved by much either, beside its own extent or the orbit's distance from home.
4. That range is not the home's.

An orbit that shows none of this is examined as in any sweep, though only at a late age.

Errors grow along a transient, so it is the slowest orbits whose verdicts they spoil. Once only those remain, they begin
again at a far tighter tolerance.

Two audits follow, which together give the estimated number of wrong verdicts.

- As in `accuracy`, a sample is followed again at a tighter tolerance. If too many verdicts change, all are.
- Settling is weaker evidence than a label has, since a long transient passes for it. So a sample of the settled orbits
  is followed for several times the usual time. If too many of those return after all, so are the others.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers, States
from basinscope.analysis.attractors.kinds.trapping import TRIAL_RTOL
from basinscope.analysis.attractors.register import Register
from basinscope.analysis.attractors.rounds import InitialStates, Rounds
from basinscope.analysis.attractors.search import COARSEST, allowance
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.integration.legs import Leg, LegEnd
from basinscope.analysis.intervals import wilson
from basinscope.analysis.rows import rank_in_group, take

# Settling. Ranges are in box sides, and are seen only at visits, which understate them by some per cent.
_OF_THE_EXTENT = 0.1
_OF_ITS_OWN_EXTENT = 0.3
_OF_THE_DISTANCE = 0.05
_STRICT_FOR = 2  # return times. A longer round gets slack, since chaos varies its range
_WATCHED_STEPS = 64
_MOST_SLACK = 5
_AS_EXTENT = 0.4  # box sides, that a whole turn counts as. More would dwarf what the other states do
_AWAY = 1e-3  # a range that differs less from the home's may be the home's
_OF_THE_HOME = 0.25  # and so may one that differs by less than this share of the home's extent
_TURNING = 0.25  # of a turn: an angle that covers more may go round, and the visits may see any part of that
_LONGEST_ROUND = 4096  # steps. With rounds that double, an orbit would be let go late
_FIRST_EXAMINATION = 2**16  # the age by which nearly every orbit has returned or settled

# The slowest orbits of a point.
_SLOWEST = 0.25  # their greatest share
_FOR_THE_SLOWEST = 1e-5  # times the tolerance

# The audits.
_ONE_IN = 32  # orbits
_FEWEST = 64  # of a point, if it has so many
_ACCEPTED = 5e-3  # of a point's verdicts may be wrong, for each cause
_MOST_TRIES = 4
_LONGER = 4  # times the usual time
_STRICTER = 30  # times the tolerance
_IMPROVED = 0.7  # what a tightening must leave of the changed share at most. After a chaotic transient none helps
_TIGHTEST = 1e-12


class Verdict(IntEnum):
    RETURNED = 0
    TRAPPED = 1  # by another attractor
    DIVERGED = 2
    SETTLED = 3  # elsewhere
    UNKNOWN = 4


_LEFT_OVER = -1  # in place of a verdict


class Returns(NamedTuple):
    verdict: Integers  # for each start
    # For each point.
    checked: Integers  # starts that were audited
    wrong: Numbers  # the estimated number of wrong verdicts that remain


class _Lookout:
    """Tells which orbits have settled elsewhere. Arrays have a row for each start."""

    def __init__(self, dynamics: Dynamics, table: Attractors, home: Indices) -> None:
        self._dynamics = dynamics
        self._table = table
        self._home = home
        self._low = np.full((len(home), dynamics.system.n), np.nan)
        self._high = np.full_like(self._low, np.nan)

    def has_settled(self, start: Indices, end: LegEnd) -> Mask:
        home = self._home[start]
        return_times = end.elapsed * self._table.return_rate[home]
        low, high = self._in_box_sides(*self._range(self._table.point[home], end, closely=return_times > _STRICT_FOR))
        shift = np.maximum(np.abs(low - self._low[start]), np.abs(high - self._high[start]))
        shift /= np.clip(return_times / _STRICT_FOR, 1, _MOST_SLACK)[:, None]
        self._low[start] = low
        self._high[start] = high

        home_low, home_high = self._in_box_sides(self._table.min[home], self._table.max[home])
        distance = np.maximum(np.abs(low - home_low), np.abs(high - home_high))
        is_away = distance.max(axis=1) > _AWAY + _OF_THE_HOME * (home_high - home_low).max(axis=1)

        turns = self._dynamics.system.angle & (high == 1)
        extent = np.where(turns, _AS_EXTENT, high - low)
        distance = np.where(turns, _AS_EXTENT, distance).max(axis=1, keepdims=True)
        recurs = shift.max(axis=1) <= _OF_THE_EXTENT * extent.max(axis=1)
        each_recurs = (shift <= _OF_ITS_OWN_EXTENT * extent + _OF_THE_DISTANCE * distance).all(axis=1)
        return (return_times >= 1) & recurs & each_recurs & is_away

    def _range(self, point: Integers, end: LegEnd, *, closely: Mask) -> tuple[States, States]:
        """Visits can fall into step with a cycle, and see one place on it. So some orbits are watched at each step."""
        trough = end.trough.copy()
        peak = end.peak.copy()
        if closely.any():
            legs = Leg(point=point[closely], start=take(end.position, closely), rtol=TRIAL_RTOL, budget=_WATCHED_STEPS)
            seen = self._dynamics.follow(legs, stride=1)
            trough[closely] = np.minimum(trough[closely], seen.trough)
            peak[closely] = np.maximum(peak[closely], seen.peak)
        return self._dynamics.states(trough), self._dynamics.states(peak)

    def _in_box_sides(self, low: States, high: States) -> tuple[States, States]:
        """Of an angle only the extent counts, since its place is ambiguous."""
        system = self._dynamics.system
        extent = np.where(high - low > _TURNING * system.width, system.width, high - low)
        return np.where(system.angle, 0.0, low) / system.width, np.where(system.angle, extent, high) / system.width


class _Inquiry:
    """The verdicts of some starts, as the audits improve them."""

    def __init__(self, register: Register, settings: Settings, starts: InitialStates, home: Integers) -> None:
        points = register.dynamics.points
        self._register = register
        self._settings = settings
        self._starts = starts
        self._home = home
        self._size = np.bincount(starts.point, minlength=points)
        self._accuracy = np.ones(len(starts.point))  # each start's factor on the tolerances
        self._least_time = np.zeros(points)  # for which an orbit must be followed before it may count as settled
        self._elapsed = np.zeros(len(starts.point))  # for which each was

        self.verdict = np.full(len(starts.point), Verdict.UNKNOWN)
        self.was_audited = np.zeros(len(starts.point), bool)
        feasible = np.flatnonzero(~np.isnan(starts.state).any(axis=1))
        self.verdict[feasible] = self._follow(feasible, left_over=_SLOWEST)
        slowest = feasible[self.verdict[feasible] == _LEFT_OVER]
        self._accuracy[slowest] = _FOR_THE_SLOWEST
        self.verdict[slowest] = self._follow(slowest)

    def audit_tolerance(self) -> Numbers:
        """Returns the estimated number of verdicts that it still spoils at each point."""
        wrong = np.zeros(len(self._size))
        share_before = np.full(len(self._size), np.inf)
        is_open = self._size > 0
        for attempt in range(_MOST_TRIES):
            rows = self._of_points(is_open, self.verdict != Verdict.UNKNOWN)
            sample, changed = self._audit(rows, seed=attempt, stricter=_STRICTER)
            share = self._share(changed, sample)
            wrong[is_open] = (share * (self.count(rows) - self.count(sample)))[is_open]

            is_open &= (self._least_share(changed, sample) > _ACCEPTED) & (share < _IMPROVED * share_before)
            is_open &= attempt + 1 < _MOST_TRIES
            share_before = share
            self._accuracy[is_open[self._starts.point]] /= _STRICTER
            self._follow_again(self._of_points(is_open, ~np.isin(np.arange(len(self.verdict)), sample)))
        return wrong

    def audit_patience(self) -> Numbers:
        """Returns the estimated number of settled orbits at each point that would yet return."""
        wrong = np.zeros(len(self._size))
        is_open = self._size > 0
        for attempt in range(_MOST_TRIES):
            settled = self._of_points(is_open, self.verdict == Verdict.SETTLED)
            for point in np.unique(self._starts.point[settled]):
                own = settled[self._starts.point[settled] == point]
                self._least_time[point] = _LONGER * np.median(self._elapsed[own])
            rows = settled[self._elapsed[settled] < self._least_time[self._starts.point[settled]]]
            sample, returned = self._audit(rows, seed=attempt)
            others = np.setdiff1d(rows, sample)
            wrong[is_open] = (self._share(returned, sample) * self.count(others))[is_open]

            is_open &= self._least_share(returned, sample) * self.count(others) > _ACCEPTED * self._size
            is_open &= attempt + 1 < _MOST_TRIES
            self._follow_again(others[is_open[self._starts.point[others]]])
        return wrong

    def count(self, rows: Indices | Mask) -> Integers:
        """At each point."""
        return np.bincount(self._starts.point[rows], minlength=len(self._size))

    def _share(self, rows: Indices, among: Indices) -> Numbers:
        return self.count(rows) / np.maximum(self.count(among), 1)

    def _least_share(self, rows: Indices, among: Indices) -> Numbers:
        """At 95% confidence. Following all orbits again costs too much to be done on a hint."""
        return wilson(self.count(rows), np.maximum(self.count(among), 1))[0]

    def _of_points(self, points: Mask, starts: Mask) -> Indices:
        return np.flatnonzero(points[self._starts.point] & starts)

    def _audit(self, rows: Indices, *, seed: int, stricter: float = 1) -> tuple[Indices, Indices]:
        """A sample of the rows, and those of it for which the answer changed, whether they return."""
        point = self._starts.point
        shuffled = np.random.default_rng(seed).permutation(rows)
        shuffled = shuffled[np.argsort(point[shuffled], kind="stable")]
        wanted = np.maximum(self.count(rows) // _ONE_IN, _FEWEST)
        sample = np.sort(shuffled[rank_in_group(point[shuffled]) < wanted[point[shuffled]]])

        before = self.verdict[sample]
        self._follow_again(sample, stricter=stricter)
        after = self.verdict[sample]
        self.was_audited[sample] = True
        return sample, sample[(after == Verdict.RETURNED) != (before == Verdict.RETURNED)]

    def _follow_again(self, rows: Indices, *, stricter: float = 1) -> None:
        """An orbit for which the steps now run out keeps its verdict."""
        verdict = self._follow(rows, stricter=stricter)
        self.verdict[rows] = np.where(verdict == Verdict.UNKNOWN, self.verdict[rows], verdict)

    def _follow(self, rows: Indices, *, stricter: float = 1, left_over: float = 0) -> Integers:
        """Their verdicts. A point is given up once no more than the share `left_over` of its orbits have none."""
        if not len(rows):
            return rows
        register = self._register
        starts = take(self._starts, rows)
        home = self._home[starts.point]
        lookout = _Lookout(register.dynamics, register.table, home)
        accuracy = np.maximum(self._accuracy[rows] / stricter, min(_TIGHTEST / self._settings.rtol, 1))
        rounds = Rounds(register, self._settings, starts, accuracy)
        is_left_over = np.zeros(len(rows), bool)

        def is_enough(start: Indices, end: LegEnd) -> Mask:
            has_settled = lookout.has_settled(start, end) & (
                rounds.elapsed[start] >= self._least_time[starts.point[start]]
            )
            remaining = start[~has_settled]
            are_few = self.count(rows[remaining]) <= left_over * self._size
            is_left_over[remaining] = are_few[starts.point[remaining]]
            return has_settled | is_left_over[start]

        was_let_go = rounds.run_until(is_enough, longest_round=_LONGEST_ROUND, first_examination=_FIRST_EXAMINATION)
        self._elapsed[rows] = rounds.elapsed
        verdicts: dict[int, Mask] = {
            Verdict.RETURNED: rounds.label == home,
            Verdict.TRAPPED: rounds.label >= 0,
            Verdict.DIVERGED: rounds.label == Code.DIVERGED,
            _LEFT_OVER: was_let_go & is_left_over,
            Verdict.SETTLED: was_let_go,
        }
        return np.select(list(verdicts.values()), list(verdicts), Verdict.UNKNOWN)


@np.errstate(all="ignore")
def returns(
    dynamics: Dynamics, settings: Settings, starts: InitialStates, known: Attractors, home: Integers
) -> Returns:
    """`home` is each point's row among the `known` attractors. A start that is NaN has no verdict."""
    dynamics.account.allowed = allowance(settings, starts=np.bincount(starts.point, minlength=dynamics.points))
    inquiry = _Inquiry(Register(dynamics, known, precision=COARSEST), settings, starts, home)
    wrong = inquiry.audit_tolerance() + inquiry.audit_patience()
    return Returns(verdict=inquiry.verdict, checked=inquiry.count(inquiry.was_audited), wrong=wrong)
