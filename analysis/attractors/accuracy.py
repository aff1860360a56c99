"""Whether the tolerance is tight enough for the labels: some starts are followed again at a much tighter one.

A share of 0.1% would hardly show in a sample. So the sample is also followed at a looser tolerance, which spoils
several times as many labels. Where that is too many, the point's tolerance is tightened and its starts labelled anew.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.attractors.register import FAMILIES, Register
from basinscope.analysis.attractors.rounds import Rounds, Starts
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import Code, Kind
from basinscope.analysis.rows import take

_STRICTER = 30  # the check's tolerance below the labels': its own errors are then few beside those that it counts
_STEP = 10  # the factor of one tightening, and of the looser tolerance
_MOST_TIGHTENINGS = 3
_TIGHTEST, _LOOSEST = 1e-12, 1e-2  # rounding allows no less, and the step's error estimate no more
_ACCEPTED = 3e-3  # the share spoilt at the looser tolerance, of which a third to a fifth are at the labels' own
_BY_CHANCE = 1  # spoilt labels that prove nothing: one start may lie beside a smooth boundary
_IMPROVED = 0.7  # what a tightening must leave of that share at most. After chaos no tolerance settles a label
_CONSERVING = 1e-9  # a tolerance that keeps an energy to 1e-5 over the steps that recognising a family takes
_ONE_IN = 64  # starts, of which one is checked; that adds about 3% to a sweep
_FEW, _CHEAP = 2048, 2**21  # but so many are that choose one point's tolerance, if their labels took no more steps
_AGAIN = 16  # the least of a point, after it was tightened
_LONGEST = 2**14  # steps. A minority of starts that took more would keep the lanes empty, and is not checked
_SLOWER = 4  # times the steps that most labels took, which a start gets in the check


class Checked(NamedTuple):
    """Labels at the tolerance that each point proved to need. The last three fields have an entry for each point."""

    label: np.ndarray
    reason: np.ndarray
    accuracy: np.ndarray
    checked: np.ndarray
    differed: np.ndarray


def checked_labels(register: Register, settings: Settings, starts: Starts, surveyed: bool) -> Checked:
    """If other starts of these points were `surveyed` and chose the tolerance, only its failure changes it."""
    count, points = len(starts.point), register.points
    done = Checked(np.zeros(count, int), np.zeros(count, np.int8), np.ones(points), *np.zeros((2, points), int))
    done.accuracy[starts.point] = starts.accuracy
    rows, before = np.arange(count), np.full(points, np.inf)
    for tightenings in range(_MOST_TIGHTENINGS + 1):
        part = take(starts, rows)._replace(accuracy=done.accuracy[starts.point[rows]])
        rounds = Rounds(register, settings, part)
        rounds.run()
        done.label[rows], done.reason[rows] = rounds.label, rounds.reason
        # Where there is but one outcome, no tolerance could change a label.
        choosing = not surveyed and (
            register.per_point(np.arange(len(register.table))).max() > 1 or Code.DIVERGED in rounds.label
        )
        sample = _sample(rounds, part.point, _FEW // points if choosing else 0, tightenings)
        done.label[rows[sample]], checked, differed, spoilt = _check(rounds, take(part, sample), sample, choosing)
        done.checked[part.point], done.differed[part.point] = checked[part.point], differed[part.point]
        share, room = spoilt / np.maximum(checked, 1), settings.rtol * done.accuracy > _TIGHTEST * _STRICTER
        may_help = (
            share - 2 * np.sqrt(spoilt) / np.maximum(checked, 1) < _IMPROVED * before
        )  # within two standard errors
        loose = (spoilt > _BY_CHANCE) & (share > _ACCEPTED) & may_help & room
        if not loose.any() or tightenings == _MOST_TIGHTENINGS:
            break
        done.accuracy[loose] /= _STEP
        rows, before = rows[loose[part.point]], share
    _confirm_escapes(register, settings, starts, done)
    return done


def _confirm_escapes(register: Register, settings: Settings, starts: Starts, done: Checked) -> None:
    """Beside a neutral family nothing undoes an error, and one in the energy may be all that let an orbit go."""
    neutral = register.per_point(register.table.kind == Kind.NEUTRAL_ORBITS) > 0
    if (rows := np.flatnonzero(neutral[starts.point] & (done.label == Code.DIVERGED))).size:
        accuracy = np.full(len(rows), min(_CONSERVING / settings.rtol, done.accuracy.min()))
        rounds = Rounds(register, settings, take(starts, rows)._replace(accuracy=accuracy))
        rounds.run()
        done.label[rows], done.reason[rows] = rounds.label, rounds.reason


def _sample(rounds: Rounds, point: np.ndarray, few: int, tightenings: int) -> np.ndarray:
    """Some starts that a trap took or that diverged. A family's members were each checked as they came."""
    register = rounds.register
    trapped = np.append(~np.isin(register.table.kind, FAMILIES), False)[np.maximum(rounds.label, -1)]
    if not len(rows := np.flatnonzero(trapped | (rounds.label == Code.DIVERGED))):
        return rows
    rows = rows[rounds.ages[rows] <= max(_LONGEST, np.median(rounds.ages[rows]))]
    count = max(len(rows) // _ONE_IN, min(few, int(_CHEAP / rounds.ages[rows].mean())), 1)
    if tightenings:
        count = max(count, _AGAIN * len(np.unique(point[rows])))
    return np.sort(np.random.default_rng(tightenings).permutation(rows)[:count])


def _check(rounds: Rounds, sample: Starts, rows: np.ndarray, also_looser: bool) -> tuple[np.ndarray, ...]:
    """The sample's best labels, and for each point the starts that were settled, changed, and spoilt in either run."""
    register, settings = rounds.register, rounds.settings
    factors = np.array([1 / _STRICTER, _STEP][: 1 + also_looser])
    runs = take(sample, np.repeat(np.arange(len(rows)), len(factors)))
    rtol = np.clip(settings.rtol * runs.accuracy * np.tile(factors, len(rows)), _TIGHTEST, _LOOSEST)
    again = Rounds(register, settings, runs._replace(accuracy=rtol / settings.rtol))
    if len(rows):
        again.repeat(_SLOWER * int(np.quantile(rounds.ages[rows], 0.9, method="higher")))
    labels = np.column_stack([again.label.reshape(-1, len(factors)), rounds.label[rows]])
    settled = (labels >= 0) | (labels == Code.DIVERGED)
    differs = settled & settled[:, :1] & (labels != labels[:, :1])
    counted = settled[:, 0], differs[:, -1], differs.any(axis=1)
    best = np.where(differs[:, -1], labels[:, 0], labels[:, -1])
    return best, *(np.bincount(sample.point[which], minlength=register.points) for which in counted)
