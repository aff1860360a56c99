"""Whether the tolerance is tight enough for the labels: some starts are followed again at a much tighter one.

Where labels differ, the point's tolerance is tightened, its starts are labelled anew, and a fresh sample is checked.
"""

import numpy as np

from basinscope.analysis.attractors.register import FAMILIES, Register
from basinscope.analysis.attractors.rounds import Rounds, Starts
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import Code
from basinscope.analysis.rows import take

_STRICTER = 30  # the check's tolerance below the labels': its own errors are then few beside those that it counts
_TIGHTER = 10  # one tightening
_MOST_TIGHTENINGS = 3
_TIGHTEST = 1e-12  # for the check: rounding allows no less
_ACCEPTED = 1e-3  # the share of differing labels that needs no tightening
_IMPROVED = 0.7  # what a tightening must leave of that share at most. After chaos no tolerance settles a label
_ONE_IN = 64  # starts, of which one is checked; that adds about 3% to a sweep
_FEW, _CHEAP = 256, 2**20  # but so many of a small sweep are, as long as their labels took no more steps than this
_AGAIN = 16  # the least of a point, after it was tightened
_LONGEST = 2**14  # steps. The few starts that took more would keep the lanes empty for long, and are not checked
_SLOWER = 4  # times the steps that its label took, which a start gets at the check's tolerance


class Checked:
    """Labels of starts, at the tolerance that each point proved to need."""

    def __init__(self, register: Register, settings: Settings, starts: Starts) -> None:
        self.register, self.settings, self.starts = register, settings, starts
        count = len(starts.point)
        self.label, self.reason, self.ages = np.zeros(count, int), np.zeros(count, np.int8), np.zeros(count, int)
        self.checked, self.differed = np.zeros((2, register.points), int)
        self.accuracy = np.ones(register.points)
        self.accuracy[starts.point] = starts.accuracy
        rows, before = np.arange(count), np.full(register.points, np.inf)
        for tightenings in range(_MOST_TIGHTENINGS + 1):
            self._label(rows)
            self._check(self._sample(rows, tightenings))
            share = self.differed / np.maximum(self.checked, 1)
            loose = (
                (share > _ACCEPTED)
                & (share < _IMPROVED * before)
                & (settings.rtol * self.accuracy > _TIGHTEST * _STRICTER)
            )
            rows, before = rows[loose[starts.point[rows]]], share
            if not len(rows) or tightenings == _MOST_TIGHTENINGS:
                break
            again = np.unique(starts.point[rows])
            self.accuracy[again] /= _TIGHTER
            self.checked[again] = self.differed[again] = 0

    def _at(self, rows: np.ndarray, factor: float = 1.0) -> Rounds:
        accuracy = np.maximum(factor * self.accuracy[self.starts.point[rows]], min(_TIGHTEST / self.settings.rtol, 1))
        return Rounds(self.register, self.settings, take(self.starts, rows)._replace(accuracy=accuracy))

    def _label(self, rows: np.ndarray) -> None:
        rounds = self._at(rows)
        rounds.run()
        self.label[rows], self.reason[rows], self.ages[rows] = rounds.label, rounds.reason, rounds.ages

    def _sample(self, rows: np.ndarray, tightenings: int) -> np.ndarray:
        """Some of the `rows` that a trap took or that diverged. A family's members were each checked as they came."""
        trapped = np.append(~np.isin(self.register.table.kind, FAMILIES), False)[np.maximum(self.label[rows], -1)]
        rows = rows[(trapped | (self.label[rows] == Code.DIVERGED)) & (self.ages[rows] <= _LONGEST)]
        if not len(rows):
            return rows
        count = max(len(rows) // _ONE_IN, min(_FEW // self.register.points, int(_CHEAP / self.ages[rows].mean())), 1)
        if tightenings:
            count = max(count, _AGAIN * len(np.unique(self.starts.point[rows])))
        return np.sort(np.random.default_rng(tightenings).permutation(rows)[:count])

    def _check(self, rows: np.ndarray) -> None:
        if not len(rows):
            return
        rounds = self._at(rows, 1 / _STRICTER)
        rounds.repeat(_SLOWER * int(np.quantile(self.ages[rows], 0.9, method="higher")))
        settled, point = (rounds.label >= 0) | (rounds.label == Code.DIVERGED), self.starts.point[rows]
        np.add.at(self.checked, point, settled)
        np.add.at(self.differed, point, settled & (rounds.label != self.label[rows]))
