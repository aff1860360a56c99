"""Where a test function changes sign along a path of continuation.

A test function gives exactly zero where rounding hides its sign, and NaN where it has no value. Its zeros are
bracketed in two ways: by a change of sign between two samples, or by a dip towards zero that may hide a pair of them.
Each bracket is narrowed from both sides, and the zero is then found on the cubic through its ends, by Brent's method.
The curve is not solved for at the zero itself, since Newton's method is singular at a branch point.

Two zeros within one step are missed if the neighbouring samples show no dip.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from basinscope.analysis.arrays import Numbers
from basinscope.analysis.continuation.arclength import ImplicitCurve, Sample, SampledPath, between, correct
from basinscope.analysis.continuation.walker import Arc

_MOST_UNSIGNED = 2  # samples in a row without a sign that are one zero. More are a stretch on which the test is noise
_DIP = 0.25  # a parabola comes close to zero if it turns within this share of its rise across two steps
_NARROWINGS = 3
_NARROW = 2e-4  # in the unknowns: the cubic across so short a bracket is exact but for rounding
_BESIDE = 0.03  # of a bracket: how near to the zero Newton's method is still used
_VANISHED = 1e-4  # of the test's size at the ends of a bracket. A jump or a pole leaves more
_SAME_CURVE = 0.99  # the least cosine between a corrected sample's tangent and the cubic's direction
# Shares of a step.
_DIP_TOLERANCE = 1e-4
_ROOT_TOLERANCE = 1e-11

Test = Callable[[Sample], float]


class Zero(NamedTuple):
    position: float  # the number of the sample before it, plus the share of the way to the next
    sample: Sample


def zeros(curve: ImplicitCurve, path: SampledPath, test: Test, values: Numbers | None = None) -> Iterator[Zero]:
    """Each zero of `test`, given its `values` at the samples if they are known. A jump or a pole is not a zero."""
    samples = path.samples
    if values is None:
        values = np.array([test(sample) for sample in samples])

    brackets: list[tuple[int, Arc[Sample]]] = []  # each with the number of its step
    signed = np.flatnonzero(np.abs(values) > 0).tolist()
    for i, j in zip(signed, signed[1:]):
        if (values[i] > 0) == (values[j] > 0):
            continue
        unsigned = j - i - 1
        if not unsigned:
            brackets.append((i, Arc(samples[i], samples[j])))
        elif unsigned <= _MOST_UNSIGNED and values[i + 1] == 0:
            yield Zero(position=i + 1, sample=samples[i + 1])
    for i in _dips(path, values):
        middle = _other_side(curve, Arc(samples[i], samples[i + 1]), test, np.sign(values[i]))
        if middle is not None:
            brackets.append((i, Arc(samples[i], middle)))
            brackets.append((i, Arc(middle, samples[i + 1])))

    for i, bracket in brackets:
        found = _locate(curve, bracket, test)
        if found is not None:
            chord = samples[i + 1].u - samples[i].u
            share = (found.u - samples[i].u) @ chord / (chord @ chord)
            yield Zero(position=i + float(np.clip(share, 0, 1)), sample=found)


def changes_sign(curve: ImplicitCurve, zero: Sample, test: Test, reach: float) -> bool:
    """Whether `test` has opposite signs at the curve's points that lie this far before and after `zero`."""
    before = correct(curve, zero.u - reach * zero.tangent, zero.tangent, zero.at.memory)
    after = correct(curve, zero.u + reach * zero.tangent, zero.tangent, zero.at.memory)
    return before is not None and after is not None and test(before) * test(after) < 0


def _dips(path: SampledPath, values: Numbers) -> list[int]:
    """The steps that may hide two zeros: a parabola through three samples of one sign turns in them, close to zero."""
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(path.u, axis=0), axis=1))]
    first = along[:-2]
    middle = along[1:-1]
    last = along[2:]
    slopes = np.diff(values) / np.diff(along)
    bend = np.diff(slopes) / (last - first)
    vertex = (first + middle) / 2 - slopes[:-1] / (2 * bend)
    at_vertex = values[1:-1] - bend * (middle - vertex) ** 2

    side = np.sign(values[1:-1])
    turns_back = (side * bend > 0) & (first < vertex) & (vertex < last)
    close = side * at_vertex < _DIP * side * bend * (last - first) ** 2
    steps = {step for i in np.flatnonzero(turns_back & close).tolist() for step in (i, i + 1)}
    return [i for i in sorted(steps) if values[i] * values[i + 1] > 0]


def _other_side(curve: ImplicitCurve, arc: Arc[Sample], test: Test, sign: float) -> Sample | None:
    """A sample within an arc at which the test has the opposite sign, if there is one."""

    def height(share: float) -> float:
        sample = _corrected(curve, arc, share)
        return sign * test(sample) if sample else np.inf

    least = minimize_scalar(height, bounds=(0, 1), method="bounded", options={"xatol": _DIP_TOLERANCE})
    return _corrected(curve, arc, least.x) if least.fun < 0 else None


def _locate(curve: ImplicitCurve, bracket: Arc[Sample], test: Test) -> Sample | None:
    size = max(abs(test(bracket.start)), abs(test(bracket.end)))
    try:
        share = _root(curve, bracket, test)
        for _ in range(_NARROWINGS):
            narrower = _narrowed(curve, bracket, test, share)
            if narrower is None:
                break
            bracket = narrower
            share = _root(curve, bracket, test)
        found = _interpolated(curve, bracket, share)
    except (ValueError, np.linalg.LinAlgError):  # the test has no value somewhere between
        return None
    return found if abs(test(found)) <= _VANISHED * size else None


def _narrowed(curve: ImplicitCurve, bracket: Arc[Sample], test: Test, share: float) -> Arc[Sample] | None:
    """Cut a bracket on both sides of a share, and keep the part in which the sign changes."""
    start, end = bracket
    if np.linalg.norm(end.u - start.u) < _NARROW:
        return None
    before = _corrected(curve, bracket, share - _BESIDE) if share > _BESIDE else start
    after = _corrected(curve, bracket, share + _BESIDE) if share < 1 - _BESIDE else end
    if before is None or after is None:
        return None
    at_start = test(start)
    if not test(before) * at_start > 0:
        return Arc(start, before)
    if not test(after) * at_start > 0:
        return Arc(before, after)
    return Arc(after, end)


def _root(curve: ImplicitCurve, bracket: Arc[Sample], test: Test) -> float:
    def value(share: float) -> float:
        if share == 0:
            return test(bracket.start)
        if share == 1:
            return test(bracket.end)
        return test(_interpolated(curve, bracket, share))

    return float(brentq(value, 0, 1, xtol=_ROOT_TOLERANCE, disp=False))


def _interpolated(curve: ImplicitCurve, arc: Arc[Sample], share: float) -> Sample:
    u, direction = between(arc.start, arc.end, share)
    return Sample(u=u, tangent=direction, at=curve.equations(u, arc.start.at.memory))


def _corrected(curve: ImplicitCurve, arc: Arc[Sample], share: float) -> Sample | None:
    u, direction = between(arc.start, arc.end, share)
    found = correct(curve, u, direction, arc.start.at.memory)
    return found if found and found.tangent @ direction > _SAME_CURVE else None
