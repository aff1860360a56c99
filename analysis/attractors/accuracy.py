"""Whether the tolerance is tight enough for the labels: some starts are followed again at a much tighter one.

A start beside a basin's boundary can land on the wrong side, and no error estimate of a single step shows it. So:

1. All starts are labelled.
2. A sample is followed again at a much tighter tolerance, whose label it keeps. A share of 0.1% would hardly show in a
   sample. So it is also followed at a looser tolerance, which spoils several times as many labels.
3. Where too many are spoilt, the point's tolerance is tightened, and its starts go back to step 1. That is done a few
   times at most, and only while it helps: after a chaotic transient no tolerance settles a label.

A small sweep can afford more. All its starts are then *refereed*: followed at a tolerance near the best that float64
allows, since after a chaotic transient two ordinary tolerances may agree by chance. One that this takes past the time
of its capture, and into no trap, may be on its way to an unknown attractor. It goes on from there as a new start.

Both leave out the members of families, and the sample also the few starts that took very long.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers
from basinscope.analysis.attractors.register import Register
from basinscope.analysis.attractors.rounds import InitialStates, Rounds
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import Code, Kind, has_fate
from basinscope.analysis.rows import put, repeated, take

# Tolerances.
_STRICTER = 30  # the check's below the labels': its own errors are then few beside those that it counts
_STEP = 10  # the factor of one tightening, and of the looser tolerance
_MOST_TIGHTENINGS = 3
_TIGHTEST = 1e-12  # rounding allows no less
_LOOSEST = 1e-2  # and the step's error estimate no more
_REFEREEING = 1e-10  # tighter than any tightening of the default, and still clear of rounding
_ORDER = 5  # of the solver: steps shorten as this root of the tolerance
_CONSERVING = 1e-9  # keeps an energy to 1e-5 over the steps that recognising a family takes

# When to tighten.
_ACCEPTED = 3e-3  # the share spoilt at the looser tolerance, of which a third to a fifth are at the labels' own
_BY_CHANCE = 1  # spoilt labels that prove nothing: one start may lie beside a smooth boundary
_IMPROVED = 0.7  # what the last tightening must have left of that share at most, within two standard errors

# The sample.
_ONE_IN = 64  # starts; that adds about 3% to a sweep
_TO_CHOOSE = 2048  # starts of a batch, where they choose its tolerances
_CHEAP = 2**21  # but only so many as took this number of steps together
_AGAIN = 16  # the least of a point, after it was tightened
_LONGEST = 2**14  # steps. A minority of starts that took more would keep the lanes empty
_MOST = 0.9  # the share of the sample whose steps set the check's budget
_SLOWER = 4  # times those steps
_LONGEST_REFEREED = 2**19  # steps, which take a few seconds


class CheckedLabels(NamedTuple):
    """Labels at the tolerance that each point proved to need."""

    # For each start.
    label: Integers
    reason: Integers
    # For each point.
    accuracy: Numbers  # the factor on the tolerances of the settings
    checked: Integers
    differed: Integers


class _Effort(NamedTuple):
    """What it took to label each start."""

    age: Integers
    elapsed: Numbers
    stiff: Mask


class _Check(NamedTuple):
    label: Integers  # the best for each start of the sample
    # For each point, numbers of starts.
    settled: Integers  # at the tighter tolerance
    differed: Integers  # from their first label
    spoilt: Integers  # at the labels' tolerance or at the looser one


def checked_labels(
    register: Register, settings: Settings, starts: InitialStates, *, surveyed: bool, refereed: bool = False
) -> CheckedLabels:
    """If other starts of these points were `surveyed` and chose the tolerance, only its failure changes it."""
    count = len(starts.point)
    points = register.dynamics.points
    result = CheckedLabels(
        label=np.zeros(count, int),
        reason=np.zeros(count, np.int8),
        accuracy=np.ones(points),
        checked=np.zeros(points, int),
        differed=np.zeros(points, int),
    )
    np.minimum.at(result.accuracy, register.table.point, register.table.accuracy)

    oversight = register.dynamics.runner.oversight
    effort = _Effort(age=np.zeros(count, int), elapsed=np.zeros(count), stiff=np.zeros(count, bool))
    rows = np.arange(count)
    share_before = np.full(points, np.inf)
    for tightenings in range(_MOST_TIGHTENINGS + 1):
        part = take(starts, rows)
        accuracy = result.accuracy[part.point]
        rounds = Rounds(register, settings, part, accuracy)
        rounds.run()
        result.label[rows] = rounds.label
        result.reason[rows] = rounds.reason
        put(effort, rows, _Effort(age=rounds.ages, elapsed=rounds.elapsed, stiff=rounds.was_stiff))

        # Where there is but one outcome, no tolerance could change a label.
        several_outcomes = register.count().max() > 1 or Code.DIVERGED in rounds.label
        choosing = several_outcomes and not surveyed
        sample = _sample(rounds, part.point, _TO_CHOOSE // points if choosing else 0, tightenings)
        with oversight.while_checking("the tolerance"):
            check = _check(rounds, take(part, sample), sample, accuracy[sample], also_looser=choosing)
        result.label[rows[sample]] = check.label
        result.checked[part.point] = check.settled[part.point]
        result.differed[part.point] = check.differed[part.point]

        has_room = (settings.rtol * result.accuracy > _TIGHTEST * _STRICTER) & (not register.dynamics.system.discrete)
        too_loose = _too_loose(check, share_before) & has_room & ~register.dynamics.account.is_spent
        if not too_loose.any() or tightenings == _MOST_TIGHTENINGS:
            break
        result.accuracy[too_loose] /= _STEP
        rows = rows[too_loose[part.point]]
        share_before = check.spoilt / np.maximum(check.settled, 1)
    if refereed:
        with oversight.while_checking("the tolerance"):
            _referee(register, settings, starts, effort, result)
    _confirm_escapes(register, settings, starts, result)
    return result


def _too_loose(check: _Check, share_before: Numbers) -> Mask:
    size = np.maximum(check.settled, 1)
    share = check.spoilt / size
    standard_error = np.sqrt(check.spoilt) / size
    may_help = share - 2 * standard_error < _IMPROVED * share_before
    return (check.spoilt > _BY_CHANCE) & (share > _ACCEPTED) & may_help


def _checkable(register: Register, label: Integers) -> Indices:
    """The starts that a trap took or that diverged. A family's members were each checked as they came."""
    trapped = np.isin(label, np.flatnonzero(~register.is_family(register.table)))
    return np.flatnonzero(trapped | (label == Code.DIVERGED))


def _sample(rounds: Rounds, point: Integers, wanted: int, tightenings: int) -> Indices:
    rows = _checkable(rounds.register, rounds.label)
    if not len(rows):
        return rows
    rows = rows[rounds.ages[rows] <= max(_LONGEST, np.median(rounds.ages[rows]))]
    affordable = int(_CHEAP / rounds.ages[rows].mean())
    size = max(len(rows) // _ONE_IN, min(wanted, affordable), 1)
    if tightenings:
        size = max(size, _AGAIN * len(np.unique(point[rows])))
    return np.sort(np.random.default_rng(tightenings).permutation(rows)[:size])


def _check(rounds: Rounds, sample: InitialStates, rows: Indices, accuracy: Numbers, *, also_looser: bool) -> _Check:
    """Follow the `sample` again, which are these `rows` of the starts that `rounds` has labelled."""
    settings = rounds.settings
    factors = np.array([1 / _STRICTER, _STEP] if also_looser else [1 / _STRICTER])
    rtol = np.clip(settings.rtol * accuracy[:, None] * factors, _TIGHTEST, _LOOSEST)
    runs = take(sample, repeated(len(rows), len(factors)))
    again = Rounds(rounds.register, settings, runs, rtol.ravel() / settings.rtol)
    if len(rows):
        again.follow_only(_SLOWER * int(np.quantile(rounds.ages[rows], _MOST, method="higher")))

    first = rounds.label[rows]
    repeats = again.label.reshape(-1, len(factors))
    tighter = repeats[:, 0]

    def contradicted(label: Integers) -> Mask:
        return has_fate(label) & has_fate(tighter) & (label != tighter)

    def per_point(chosen: Mask) -> Integers:
        return np.bincount(sample.point[chosen], minlength=rounds.dynamics.points)

    return _Check(
        label=np.where(contradicted(first), tighter, first),
        settled=per_point(has_fate(tighter)),
        differed=per_point(contradicted(first)),
        spoilt=per_point(contradicted(first) | contradicted(repeats[:, -1])),
    )


def _referee(
    register: Register, settings: Settings, starts: InitialStates, effort: _Effort, result: CheckedLabels
) -> None:
    rows = _checkable(register, result.label)
    if not len(rows):
        return
    accuracy = min(_REFEREEING / settings.rtol, result.accuracy.min())
    # Explicit steps would take a stiff orbit nowhere. But steps that iterate cost too much at this tolerance.
    stiff = effort.stiff[rows] & (not register.dynamics.for_stiff_orbits.stepper.implicit)
    again = Rounds(register, settings, take(starts, rows), accuracy, stiff=stiff)
    shorter_steps = accuracy ** (-1 / _ORDER)
    enough_steps = _SLOWER * shorter_steps * effort.age[rows].max()
    again.follow_only(int(min(enough_steps, _LONGEST_REFEREED)))

    in_doubt = ~has_fate(again.label) & (again.elapsed > effort.elapsed[rows])
    again.go_on_with(in_doubt, rtol=settings.rtol * result.accuracy[starts.point[rows]])
    again.run()
    verdict = again.label
    result.reason[rows[in_doubt]] = again.reason[in_doubt]

    has_verdict = has_fate(verdict) | in_doubt
    rows = rows[has_verdict]
    point = starts.point[rows]
    differs = verdict[has_verdict] != result.label[rows]
    result.label[rows] = verdict[has_verdict]
    result.checked[point] = np.bincount(point)[point]
    result.differed[point] = np.bincount(point, differs)[point]


def _confirm_escapes(register: Register, settings: Settings, starts: InitialStates, result: CheckedLabels) -> None:
    """Beside a neutral family nothing undoes an error, and one in the energy may be all that let an orbit go."""
    neutral = register.has(register.table.kind == Kind.NEUTRAL_ORBITS)
    rows = np.flatnonzero(neutral[starts.point] & (result.label == Code.DIVERGED))
    if len(rows):
        accuracy = min(_CONSERVING / settings.rtol, result.accuracy.min())
        rounds = Rounds(register, settings, take(starts, rows), accuracy)
        rounds.run()
        result.label[rows] = rounds.label
        result.reason[rows] = rounds.reason
