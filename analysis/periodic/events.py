"""The folds, period doublings, torus points and branch points on one branch of cycles.

Each is a multiplier that crosses the unit circle, and is kept only if the located cycle has such a multiplier. So
neither a neutral saddle nor a parameter that wavers in its last digits gives a point.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from basinscope.analysis.periodic.correction import EXACT, Corrector, Cycle, Step, bounded
from basinscope.analysis.periodic.ends import settled_steps
from basinscope.analysis.periodic.floquet import CRITICAL, NOISE
from basinscope.analysis.periodic.kinds import CycleBifurcation, CycleEnd
from basinscope.analysis.periodic.walk import Path

_CLEAR = 10 * NOISE  # how far from the unit circle a multiplier must have been, for its crossing to count
_REAL = 1e-4  # radians from the real axis
_FLAT = 1e-5  # the parameter's part in a tangent, below which its sign is not trusted; more in a narrow range
_BESIDE = 0.03  # of a step: how near to a branch point Newton's method is still used

Test = Callable[[Cycle], float]


class Event(NamedTuple):
    kind: CycleBifurcation
    position: float  # the number of its step, plus the share of the way
    cycle: Cycle
    group: int | None = None  # of the absent populations that start to invade
    beside: Cycle | None = None  # at a branch point that a multiplier crosses in the face: a regular cycle close by


def characteristic(cycle: Cycle, at: float) -> float:
    """Changes sign where a real multiplier passes `at`."""
    return float(np.prod(bounded(cycle.spectrum.own) - at).real)


def invasion(cycle: Cycle, group: int) -> float:
    """The logarithm of the factor by which a group of absent populations would grow in one lap."""
    return float(cycle.spectrum.invaders[group][0].real)


def rotating(logs: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(np.sin(logs.imag)) > _REAL)


def events(corrector: Corrector, path: Path) -> list[Event]:
    """Each bifurcation on the path, in order. None is sought where the parameter has settled at an infinite period."""
    first, last = (
        settled_steps(corrector.field, side.steps, stuck=False) if side.ends[1] == CycleEnd.INFINITE_PERIOD else 0
        for side in (path.reversed(), path)
    )
    if not (steps := path.steps[first : len(path.steps) - last]):
        return []
    path = Path(steps[0].a, steps, path.ends)
    found = [*_at_plus_one(corrector, path), *_doublings(corrector, path), *_tori(corrector, path)]
    for group in range(len(corrector.field.groups)):
        test = functools.partial(invasion, group=group)
        for bracket in _brackets(corrector, path, test, test):
            if located := _locate(corrector, bracket, test):
                found.append(Event(CycleBifurcation.CYCLE_BRANCH, *located, group))
    return sorted((e._replace(position=e.position + first) for e in found), key=lambda event: event.position)


class _Bracket(NamedTuple):
    """A step, or part of one, in which a test changes sign."""

    step: Step
    start: float  # positions along the path
    stop: float

    def position(self, share: float) -> float:
        return self.start + (self.stop - self.start) * float(np.clip(share, 1e-9, 1 - 1e-9))


def _at_plus_one(corrector: Corrector, path: Path) -> Iterator[Event]:
    """At a fold a multiplier crosses 1 and the branch turns back. At a branch point only one of the two happens."""
    test, family = functools.partial(characteristic, at=1), corrector.field.family
    flat = _FLAT * min(1e3, 1 + 0.1 * abs(family.low[0]) / (family.high[0] - family.low[0]))
    brackets, upright = list(_brackets(corrector, path, test, lambda cycle: cycle.distance(1))), []
    for bracket in brackets:
        before, after = (cycle.heading[0] for cycle in bracket.step)
        if max(abs(before), abs(after)) < flat:
            upright.append(bracket)
        elif before * after > 0 and min(abs(before), abs(after)) > flat and _resolved(bracket.step):
            if (close := _close_in(corrector, bracket, test)) and close[1].distance(1) < CRITICAL:
                yield Event(CycleBifurcation.CYCLE_BRANCH, close[0], close[1], beside=close[2])
        elif (located := _locate(corrector, bracket, test)) and located[1].distance(1) < CRITICAL:
            yield Event(CycleBifurcation.CYCLE_FOLD, *located)
    yield from _canard_folds(corrector, sorted(upright, key=lambda bracket: bracket.start), test, flat)
    crossed = {int(bracket.start) for bracket in brackets}
    for i, step in enumerate(path.steps):
        before, after = (cycle.heading[0] for cycle in step)
        turns = before * after < 0 and min(abs(before), abs(after)) > flat
        if turns and i not in crossed and _CLEAR < max(cycle.distance(1) for cycle in step) < 1:
            close = _close_in(corrector, _Bracket(step, i, i + 1), lambda cycle: float(cycle.heading[0]))
            if close and close[1].distance(1) < CRITICAL:
                yield Event(CycleBifurcation.CYCLE_BRANCH, close[0], close[1])


def _canard_folds(corrector: Corrector, brackets: list[_Bracket], test: Test, flat: float) -> Iterator[Event]:
    """Where the parameter stands still, multipliers may be rough. An odd number of crossings there is one fold."""
    while brackets:
        share = brackets[0].step.a.orbit.shares[0]
        apart = (i for i, bracket in enumerate(brackets) if abs(bracket.step.a.orbit.shares[0] - share) > flat)
        count = next(apart, len(brackets))
        brackets, middle = brackets[count:], brackets[count // 2]
        if count % 2:
            located = _locate(corrector, middle, test) or (middle.position(0), middle.step.a)
            yield Event(CycleBifurcation.CYCLE_FOLD, *located)


def _doublings(corrector: Corrector, path: Path) -> Iterator[Event]:
    test = functools.partial(characteristic, at=-1)
    for bracket in _brackets(corrector, path, test, lambda cycle: cycle.distance(-1)):
        located = _resolved(bracket.step) and _locate(corrector, bracket, test)
        if located and located[1].distance(-1) < CRITICAL:
            yield Event(CycleBifurcation.PERIOD_DOUBLING, *located)


def _tori(corrector: Corrector, path: Path) -> Iterator[Event]:
    """The moduli are watched in sorted order, where a complex pair takes two neighbouring places."""

    def growth(cycle: Cycle, rank: int) -> float:
        return float(cycle.spectrum.own[rank : rank + 2].real.mean())

    for rank in range(len(path.first.spectrum.own) - 1):
        test = functools.partial(growth, rank=rank)
        for bracket in _brackets(corrector, path, test, test):
            pairs = np.array([cycle.spectrum.own[rank : rank + 2] for cycle in bracket.step])
            saddle = not rotating(pairs).any() and (pairs.real.prod(axis=1) < 0).all()
            if not saddle and _resolved(bracket.step) and (located := _locate(corrector, bracket, test)):
                pair = located[1].spectrum.own[rank : rank + 2]
                if rotating(pair).all() and np.abs(pair.real).max() < _CLEAR:
                    yield Event(CycleBifurcation.TORUS, *located)


def _resolved(step: Step) -> bool:
    return not any(cycle.orbit.gauss.any() for cycle in step)


def _brackets(corrector: Corrector, path: Path, test: Test, margin: Test) -> Iterator[_Bracket]:
    """Where `test` changes sign. The size of `margin` says how far a multiplier is from making it do so."""
    cycles = path.cycles
    values, clear = np.array([test(cycle) for cycle in cycles]), np.abs([margin(cycle) for cycle in cycles]) > _CLEAR
    signed = np.flatnonzero(clear).tolist()
    for first, last in zip(signed, signed[1:]):
        if values[first] * values[last] < 0:
            i = next(i for i in range(first, last) if values[i + 1] * values[first] <= 0)
            yield _Bracket(path.steps[i], i, i + 1)
    for i, share in _dips(path, np.where(clear, values, np.nan)):
        step = path.steps[i]
        middle = corrector.correct(*step.between(share))
        if middle and test(middle) * values[i] < 0 and abs(margin(middle)) > 10 * _CLEAR:
            yield _Bracket(Step(step.a, middle), i, i + share)
            yield _Bracket(Step(middle, step.b), i + share, i + 1)


def _dips(path: Path, values: np.ndarray) -> Iterator[tuple[int, float]]:
    """The places that may lie between two zeros: a parabola through three values of one sign turns there, near zero."""
    sizes = np.abs(values)
    same = (values[:-2] * values[1:-1] > 0) & (values[2:] * values[1:-1] > 0)
    for i in np.flatnonzero(same & (sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:])).tolist():
        before, after = path.steps[i].length, path.steps[i + 1].length
        falling, rising = (sizes[i + 1] - sizes[i]) / before, (sizes[i + 2] - sizes[i + 1]) / after
        bend = (rising - falling) / (before + after)
        vertex = -before / 2 - falling / (2 * bend)
        if sizes[i + 1] - bend * vertex**2 < 0.1 * bend * before * after:
            yield (i + 1, vertex / after) if vertex > 0 else (i, 1 + vertex / before)


def _root(step: Step, test: Test, cycle_at: Callable[[float], Cycle | None], within: float) -> tuple[float, Cycle]:
    """The share of a step at which the test is zero, and the cycle there. It stops early where there is no cycle."""
    known = {0.0: step.a, 1.0: step.b}
    scale = min(abs(test(step.a)), abs(test(step.b))) + 1e-300

    def value(share: float) -> float:
        if cycle := known.get(share) or cycle_at(share):
            known[share] = cycle
            return float(np.arcsinh(test(cycle) / (100 * scale)))  # a multiplier may grow by many decades in a step
        return 0.0

    share = brentq(value, 0, 1, xtol=within, maxiter=60, disp=False)
    return share, known[min(known, key=lambda other: abs(other - share))]


def _sharpened(corrector: Corrector, step: Step, test: Test) -> Step | None:
    """The step on a finer mesh, if the test still changes sign in it or just beyond."""
    sharp = corrector.sharpen(step)
    if test(sharp.a) * test(sharp.b) <= 0:
        return sharp
    a, b = (corrector.correct(*sharp.between(share), EXACT) for share in (-_BESIDE, 1 + _BESIDE))
    return Step(a, b) if a and b and test(a) * test(b) < 0 else None


def _locate(corrector: Corrector, bracket: _Bracket, test: Test) -> tuple[float, Cycle] | None:
    if (step := _sharpened(corrector, bracket.step, test)) is None:
        return None
    share, cycle = _root(step, test, lambda share: corrector.correct(*step.between(share), EXACT), 1e-9)
    if abs(test(cycle)) > 1e-3 * max(abs(test(step.a)), abs(test(step.b))):
        return None
    return bracket.position(share), cycle


def _close_in(corrector: Corrector, bracket: _Bracket, test: Test) -> tuple[float, Cycle, Cycle] | None:
    """Close in from both sides, then interpolate: at a branch point itself Newton's method is singular."""

    def interpolated(step: Step, within: float) -> tuple[float, Cycle]:
        return _root(step, test, lambda share: corrector.glance(*step.between(share)), within)

    if (step := _sharpened(corrector, bracket.step, test)) is None:
        return None
    share, _ = interpolated(step, 1e-3)
    for reach in (_BESIDE, 4 * _BESIDE):
        a, b = (corrector.correct(*step.between(share + side * reach), EXACT) for side in (-1, 1))
        if a and b and test(a) * test(b) < 0:
            step = Step(a, b)
            break
    return bracket.position(share), interpolated(step, 1e-9)[1], step.a
