"""The folds, period doublings, torus points and branch points on one branch of cycles.

Each is a multiplier that crosses the unit circle, and has a test function that changes sign there.

1. A test is bracketed by a change of sign between two cycles, or by a dip towards zero that hides a pair of them.
2. The bracket moves to a mesh twice as fine, and Brent's method finds the zero. Each trial is a corrected cycle, except
   at a branch point, where Newton's method is singular and the cycles are interpolated.
3. The point is kept only if the located cycle has such a multiplier. So neither a neutral saddle nor a parameter that
   wavers in its last digits gives one.

On a canard that the mesh does not resolve, only folds and invasions are sought.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex
from scipy.optimize import brentq

from basinscope.analysis.arrays import Numbers
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.continuation.walker import Arc, Ending, Path
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.periodic.correction import EXACT, Corrector, Cycle, CycleArc, arc_length, between
from basinscope.analysis.periodic.ends import settled_steps
from basinscope.analysis.periodic.floquet import CRITICAL, NOISE
from basinscope.analysis.periodic.kinds import CycleBifurcation
from basinscope.analysis.periodic.route import CyclePath
from basinscope.analysis.periodic.shapes import Logs

_CLEAR = 10 * NOISE  # how far from the unit circle a multiplier must have been, for its crossing to count
_CLEAR_IN_A_DIP = 10 * _CLEAR
_DIP = 0.1  # a parabola comes close to zero if it turns within this share of its rise in one step
_REAL = 1e-4  # radians from the real axis
_VANISHED = 1e-3  # of a test's size at the ends of a bracket. A jump leaves more

_FLAT = 1e-5  # the parameter's part in a tangent, below which its sign is not trusted
_FLAT_PER_RANGE = 0.1  # a narrow range has fewer digits: this much more for each range by which it lies from zero,
_FLATTEST = 1e3  # up to this factor

# Shares of a step.
_BESIDE = 0.03  # how near to a branch point Newton's method is still used
_ROUGHLY = 1e-3
_EXACTLY = 1e-9
_OFF_THE_ENDS = 1e-9  # so that an event never has the position of one of the path's own cycles

_ITERATIONS = 60  # of Brent's method
_LINEAR_UP_TO = 100  # times a test's size at the nearer end. It may grow by many decades, so beyond this it is squashed

CycleTest = Callable[[Cycle], float]


class Event(NamedTuple):
    kind: CycleBifurcation
    position: float  # the number of its step, plus the share of the way
    cycle: Cycle
    group: int | None = None  # of the absent populations that start to invade
    beside: Cycle | None = None  # at a branch point that a multiplier crosses in the face: a regular cycle close by


class _Bracket(NamedTuple):
    """A step, or part of one, in which a test changes sign."""

    arc: CycleArc
    start: float  # positions along the path
    stop: float

    def position(self, share: float) -> float:
        return self.start + (self.stop - self.start) * float(np.clip(share, _OFF_THE_ENDS, 1 - _OFF_THE_ENDS))


class _Located(NamedTuple):
    """A zero of a test."""

    position: float
    cycle: Cycle
    beside: Cycle | None = None

    def event(self, kind: CycleBifurcation, group: int | None = None) -> Event:
        return Event(kind=kind, position=self.position, cycle=self.cycle, group=group, beside=self.beside)


def characteristic(cycle: Cycle, at: float) -> float:
    """Changes sign where a real multiplier passes `at`."""
    return float(np.prod(cycle.multipliers - at).real)


def invasion(cycle: Cycle, group: int) -> float:
    """The logarithm of the factor by which a group of absent populations would grow in one lap."""
    return float(cycle.spectrum.invaders[group][0].real)


def rotating(logs: Complex[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    """Which multipliers are not real."""
    return np.asarray(np.abs(np.sin(logs.imag)) > _REAL)


def events(corrector: Corrector, path: CyclePath) -> list[Event]:
    """Each bifurcation on the path, in order. None is sought where the parameter has settled at an infinite period."""
    skipped = _settled_at_end(corrector, path.reversed())
    arcs = path.arcs[skipped : len(path.arcs) - _settled_at_end(corrector, path)]
    if not arcs:
        return []
    searched = Path(first=arcs[0].start, arcs=arcs, ends=path.ends)
    found = [
        event._replace(position=event.position + skipped)
        for search in (_at_plus_one, _doublings, _tori, _invasions)
        for event in search(corrector, searched)
    ]
    return sorted(found, key=lambda event: event.position)


def _settled_at_end(corrector: Corrector, path: CyclePath) -> int:
    _, ending = path.ends
    return settled_steps(corrector.field, path.arcs, stuck=False) if ending == Ending.INFINITE_PERIOD else 0


# The kinds of event.


def _at_plus_one(corrector: Corrector, path: CyclePath) -> Iterator[Event]:
    """At a fold a multiplier crosses 1 and the branch turns back. At a branch point only one of the two happens."""
    test = functools.partial(characteristic, at=1)
    flat = _flat_heading(corrector.field.family)
    brackets = list(_brackets(corrector, path, test, margin=lambda cycle: cycle.distance(1)))
    upright = []
    for bracket in brackets:
        before = _heading(bracket.arc.start)
        after = _heading(bracket.arc.end)
        if max(abs(before), abs(after)) < flat:
            upright.append(bracket)
            continue
        goes_on = before * after > 0 and min(abs(before), abs(after)) > flat
        if goes_on and _resolved(bracket.arc):
            kind = CycleBifurcation.CYCLE_BRANCH
            located = _locate_singular(corrector, bracket, test)
        else:
            kind = CycleBifurcation.CYCLE_FOLD
            located = _locate(corrector, bracket, test)
        if located and located.cycle.distance(1) < CRITICAL:
            yield located.event(kind)
    yield from _canard_folds(corrector, sorted(upright, key=lambda bracket: bracket.start), test, flat)
    yield from _turns_without_crossing(corrector, path, {int(bracket.start) for bracket in brackets}, flat)


def _canard_folds(corrector: Corrector, brackets: list[_Bracket], test: CycleTest, flat: float) -> Iterator[Event]:
    """Where the parameter stands still, multipliers may be rough. An odd number of crossings there is one fold."""
    while brackets:
        shares = [bracket.arc.start.orbit.shares[0] for bracket in brackets]
        together = next((i for i, share in enumerate(shares) if abs(share - shares[0]) > flat), len(brackets))
        if together % 2:
            middle = brackets[together // 2]
            roughly = _Located(position=middle.position(0), cycle=middle.arc.start)
            yield (_locate(corrector, middle, test) or roughly).event(CycleBifurcation.CYCLE_FOLD)
        brackets = brackets[together:]


def _turns_without_crossing(corrector: Corrector, path: CyclePath, crossed: set[int], flat: float) -> Iterator[Event]:
    """The side of a pitchfork turns back at the branch point, where a multiplier only touches 1."""
    for i, arc in enumerate(path.arcs):
        before = _heading(arc.start)
        after = _heading(arc.end)
        turns = before * after < 0 and min(abs(before), abs(after)) > flat
        if not turns or i in crossed or not _CLEAR < max(arc.start.distance(1), arc.end.distance(1)) < 1:
            continue
        located = _locate_singular(corrector, _Bracket(arc, start=i, stop=i + 1), _heading)
        if located and located.cycle.distance(1) < CRITICAL:
            yield Event(kind=CycleBifurcation.CYCLE_BRANCH, position=located.position, cycle=located.cycle)


def _doublings(corrector: Corrector, path: CyclePath) -> Iterator[Event]:
    test = functools.partial(characteristic, at=-1)
    for bracket in _brackets(corrector, path, test, margin=lambda cycle: cycle.distance(-1)):
        located = _locate(corrector, bracket, test) if _resolved(bracket.arc) else None
        if located and located.cycle.distance(-1) < CRITICAL:
            yield located.event(CycleBifurcation.PERIOD_DOUBLING)


def _tori(corrector: Corrector, path: CyclePath) -> Iterator[Event]:
    """The moduli are watched in sorted order, where a complex pair takes two neighbouring places."""

    def pair(cycle: Cycle, rank: int) -> Logs:
        return cycle.spectrum.own[rank : rank + 2]

    def growth(cycle: Cycle, rank: int) -> float:
        return float(pair(cycle, rank).real.mean())

    for rank in range(len(path.first.spectrum.own) - 1):
        test = functools.partial(growth, rank=rank)
        for bracket in _brackets(corrector, path, test, margin=test):
            at_ends = np.array([pair(cycle, rank) for cycle in bracket.arc])
            saddle = not rotating(at_ends).any() and (at_ends.real.prod(axis=1) < 0).all()
            if saddle or not _resolved(bracket.arc):
                continue
            located = _locate(corrector, bracket, test)
            if located is None:
                continue
            critical = pair(located.cycle, rank)
            if rotating(critical).all() and np.abs(critical.real).max() < _CLEAR:
                yield located.event(CycleBifurcation.TORUS)


def _invasions(corrector: Corrector, path: CyclePath) -> Iterator[Event]:
    for group in range(len(corrector.field.groups)):
        test = functools.partial(invasion, group=group)
        for bracket in _brackets(corrector, path, test, margin=test):
            located = _locate(corrector, bracket, test)
            if located is not None:
                yield located.event(CycleBifurcation.CYCLE_BRANCH, group)


def _heading(cycle: Cycle) -> float:
    return float(cycle.heading[0])


def _flat_heading(family: Family) -> float:
    return _FLAT * min(_FLATTEST, 1 + _FLAT_PER_RANGE * abs(family.low[0]) / family.span[0])


def _resolved(arc: CycleArc) -> bool:
    return not any(cycle.orbit.gauss.any() for cycle in arc)


# Bracketing.


def _brackets(corrector: Corrector, path: CyclePath, test: CycleTest, margin: CycleTest) -> Iterator[_Bracket]:
    """Where `test` changes sign. The size of `margin` says how far a multiplier is from making it do so."""
    cycles = path.points
    values = np.array([test(cycle) for cycle in cycles])
    clear = np.abs([margin(cycle) for cycle in cycles]) > _CLEAR
    signed = np.flatnonzero(clear).tolist()
    for first, last in zip(signed, signed[1:]):
        if values[first] * values[last] < 0:
            i = next(i for i in range(first, last) if values[i + 1] * values[first] <= 0)
            yield _Bracket(path.arcs[i], start=i, stop=i + 1)
    for i, share in _dips(path, np.where(clear, values, np.nan)):
        arc = path.arcs[i]
        middle = corrector.correct_between(arc, share)
        if middle and test(middle) * values[i] < 0 and abs(margin(middle)) > _CLEAR_IN_A_DIP:
            yield _Bracket(Arc(arc.start, middle), start=i, stop=i + share)
            yield _Bracket(Arc(middle, arc.end), start=i + share, stop=i + 1)


def _dips(path: CyclePath, values: Numbers) -> Iterator[tuple[int, float]]:
    """The places that may lie between two zeros, each as a step and a share of it.

    A parabola through three values of one sign turns there, near zero.
    """
    sizes = np.abs(values)
    one_sign = (values[:-2] * values[1:-1] > 0) & (values[2:] * values[1:-1] > 0)
    least_in_middle = (sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:])
    for i in np.flatnonzero(one_sign & least_in_middle).tolist():
        before = arc_length(path.arcs[i])
        after = arc_length(path.arcs[i + 1])
        falling = (sizes[i + 1] - sizes[i]) / before
        rising = (sizes[i + 2] - sizes[i + 1]) / after
        bend = (rising - falling) / (before + after)
        vertex = -before / 2 - falling / (2 * bend)  # from the middle cycle
        if sizes[i + 1] - bend * vertex**2 < _DIP * bend * before * after:
            yield (i + 1, vertex / after) if vertex > 0 else (i, 1 + vertex / before)


# Locating.


def _locate(corrector: Corrector, bracket: _Bracket, test: CycleTest) -> _Located | None:
    arc = _sharpened(corrector, bracket.arc, test)
    if arc is None:
        return None
    share, cycle = _root(arc, test, lambda share: corrector.correct_between(arc, share, EXACT), within=_EXACTLY)
    if abs(test(cycle)) > _VANISHED * max(abs(test(arc.start)), abs(test(arc.end))):
        return None
    return _Located(position=bracket.position(share), cycle=cycle)


def _locate_singular(corrector: Corrector, bracket: _Bracket, test: CycleTest) -> _Located | None:
    """Close in from both sides, then interpolate: at a branch point itself Newton's method is singular."""

    def interpolated_root(arc: CycleArc, within: float) -> tuple[float, Cycle]:
        return _root(arc, test, lambda share: corrector.try_inspect(*between(arc, share)), within)

    arc = _sharpened(corrector, bracket.arc, test)
    if arc is None:
        return None
    share, _ = interpolated_root(arc, within=_ROUGHLY)
    for reach in (_BESIDE, 4 * _BESIDE):
        narrow = _bracket_between(corrector, arc, test, share - reach, share + reach)
        if narrow is not None:
            arc = narrow
            break
    _, cycle = interpolated_root(arc, within=_EXACTLY)
    return _Located(position=bracket.position(share), cycle=cycle, beside=arc.start)


def _sharpened(corrector: Corrector, arc: CycleArc, test: CycleTest) -> CycleArc | None:
    """The arc on a finer mesh where that can be done, if the test still changes sign in it or just beyond."""
    start = corrector.sharpen(arc.start)
    end = corrector.sharpen(arc.end)
    if start and end:
        arc = Arc(start, end)
    if test(arc.start) * test(arc.end) <= 0:
        return arc
    return _bracket_between(corrector, arc, test, -_BESIDE, 1 + _BESIDE)


def _bracket_between(corrector: Corrector, arc: CycleArc, test: CycleTest, low: float, high: float) -> CycleArc | None:
    """The arc between two shares of another, if the test changes sign in it."""
    start = corrector.correct_between(arc, low, EXACT)
    end = corrector.correct_between(arc, high, EXACT)
    return Arc(start, end) if start and end and test(start) * test(end) < 0 else None


def _root(
    arc: CycleArc, test: CycleTest, cycle_at: Callable[[float], Cycle | None], within: float
) -> tuple[float, Cycle]:
    """The share of an arc at which the test is zero, and the cycle there. It stops early where there is no cycle."""
    known = {0.0: arc.start, 1.0: arc.end}
    scale = min(abs(test(arc.start)), abs(test(arc.end))) + NONZERO

    def value(share: float) -> float:
        cycle = known.get(share) or cycle_at(share)
        if cycle is None:
            return 0.0
        known[share] = cycle
        return float(np.arcsinh(test(cycle) / (_LINEAR_UP_TO * scale)))

    share = brentq(value, 0, 1, xtol=within, maxiter=_ITERATIONS, disp=False)
    nearest = min(known, key=lambda other: abs(other - share))
    return share, known[nearest]
