"""Where a test function changes sign along a path of continuation.

A test function gives exactly zero where rounding hides its sign, and NaN where it has no value.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from basinscope.analysis.continuation.arclength import Path, Problem, Sample, between, correct

Test = Callable[[Sample], float]


class Zero(NamedTuple):
    position: float  # the number of the sample before it, plus the share of the way to the next
    sample: Sample


def zeros(problem: Problem, path: Path, test: Test, values: np.ndarray | None = None) -> Iterator[Zero]:
    """Each zero of `test`, given its `values` at the samples if they are known. A jump or a pole is not a zero."""
    samples = path.samples
    values = np.array([test(sample) for sample in samples]) if values is None else values
    signed = np.flatnonzero(np.abs(values) > 0).tolist()
    brackets = []
    for i, j in zip(signed, signed[1:]):
        if (values[i] > 0) != (values[j] > 0):
            if j == i + 1:
                brackets.append((i, samples[i], samples[j]))
            elif j <= i + 3 and values[i + 1] == 0:
                yield Zero(i + 1, samples[i + 1])
    for i in _dips(path, values):
        if middle := _other_side(problem, samples[i], samples[i + 1], test, np.sign(values[i])):
            brackets += [(i, samples[i], middle), (i, middle, samples[i + 1])]
    for i, a, b in brackets:
        if found := _locate(problem, a, b, test):
            chord = samples[i + 1].u - samples[i].u
            yield Zero(i + float(np.clip((found.u - samples[i].u) @ chord / (chord @ chord), 0, 1)), found)


def changes_sign(problem: Problem, zero: Sample, test: Test, reach: float) -> bool:
    """Whether `test` has opposite signs at the curve's points that lie this far before and after `zero`."""
    guesses = (zero.u + side * reach * zero.tangent for side in (-1, 1))
    before, after = (correct(problem, guess, zero.tangent, zero.at.memory) for guess in guesses)
    return before is not None and after is not None and test(before) * test(after) < 0


def _dips(path: Path, values: np.ndarray) -> list[int]:
    """The steps that may hide two zeros: a parabola through three samples of one sign turns in them, close to zero."""
    arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(path.u, axis=0), axis=1))]
    slopes = np.diff(values) / np.diff(arc)
    bend = np.diff(slopes) / (arc[2:] - arc[:-2])
    vertex = (arc[:-2] + arc[1:-1]) / 2 - slopes[:-1] / (2 * bend)
    depth = values[1:-1] - bend * (arc[1:-1] - vertex) ** 2
    side = np.sign(values[1:-1])
    close = side * depth < 0.25 * side * bend * (arc[2:] - arc[:-2]) ** 2
    dips = (side * bend > 0) & (arc[:-2] < vertex) & (vertex < arc[2:]) & close
    steps = {step for i in np.flatnonzero(dips) for step in (int(i), int(i) + 1)}
    return [i for i in sorted(steps) if values[i] * values[i + 1] > 0]


def _other_side(problem: Problem, a: Sample, b: Sample, test: Test, sign: float) -> Sample | None:
    """A sample between two at which the test has the opposite sign, if there is one."""

    def height(share: float) -> float:
        sample = _corrected(problem, a, b, share)
        return sign * test(sample) if sample else np.inf

    least = minimize_scalar(height, bounds=(0, 1), method="bounded", options={"xatol": 1e-4})
    return _corrected(problem, a, b, least.x) if least.fun < 0 else None


def _locate(problem: Problem, a: Sample, b: Sample, test: Test) -> Sample | None:
    """Close in from both sides, then interpolate: at a branch point itself Newton's method is singular."""
    size = max(abs(test(a)), abs(test(b)))
    try:
        share = _root(problem, a, b, test)
        for _ in range(3):
            if np.linalg.norm(b.u - a.u) < 2e-4:
                break
            near_a = _corrected(problem, a, b, share - 0.03) if share > 0.03 else a
            near_b = _corrected(problem, a, b, share + 0.03) if share < 0.97 else b
            if near_a is None or near_b is None:
                break
            ordered = [a, near_a, near_b, b]
            changed = next(i for i in (1, 2, 3) if i == 3 or not test(ordered[i]) * test(a) > 0)
            a, b = ordered[changed - 1], ordered[changed]
            share = _root(problem, a, b, test)
        found = _interpolated(problem, a, b, share)
    except (ValueError, np.linalg.LinAlgError):  # the test has no value somewhere between
        return None
    return found if abs(test(found)) <= 1e-4 * size else None


def _root(problem: Problem, a: Sample, b: Sample, test: Test) -> float:
    def value(share: float) -> float:
        return test(a if share == 0 else b if share == 1 else _interpolated(problem, a, b, share))

    return float(brentq(value, 0, 1, xtol=1e-11, disp=False))


def _interpolated(problem: Problem, a: Sample, b: Sample, share: float) -> Sample:
    u, direction = between(a, b, share)
    return Sample(u, direction, problem.equations(u, a.at.memory))


def _corrected(problem: Problem, a: Sample, b: Sample, share: float) -> Sample | None:
    u, direction = between(a, b, share)
    found = correct(problem, u, direction, a.at.memory)
    return found if found and found.tangent @ direction > 0.99 else None
