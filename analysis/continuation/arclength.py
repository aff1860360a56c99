"""Pseudo-arclength continuation of a curve F(u) = 0, whatever the equations stand for.

Each step predicts along the tangent and corrects by Newton's method in the plane normal to it. A step is taken again,
shorter, if the tangent turns much or the correction is large, since it may have reached another curve.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

_MOST_STEPS = 5000  # in each direction
_FIRST_STEP, _LEAST_STEP = 1e-3, 1e-9
_MOST_TURN = 0.2  # radians
_SOLVED, _ROUNDING = 1e-11, 1e-7  # Newton steps: small enough, and small enough once they stop shrinking
_SAME = 1e-6


class End(IntEnum):
    """Why a curve stops."""

    RANGE = 0
    JOINS = 1
    CLOSED = 2
    UNBOUNDED = 3
    STALLED = 4
    TOO_LONG = 5
    BOUNDARY = 6  # a population reaches zero


class Equations(NamedTuple):
    residual: np.ndarray  # there may be more equations than the curve needs, if they are consistent
    matrix: np.ndarray
    derivatives: np.ndarray  # of the model's field
    memory: np.ndarray  # what the next evaluation needs in order to follow the same eigenvalues


class Sample(NamedTuple):
    u: np.ndarray
    tangent: np.ndarray
    at: Equations

    def reversed(self) -> "Sample":
        return self._replace(tangent=-self.tangent)


class Problem(Protocol):
    bounded: np.ndarray  # the unknowns that stay within [0, 1]
    periodic: np.ndarray  # the unknowns that are taken modulo 1

    def equations(self, u: np.ndarray, memory: np.ndarray) -> Equations: ...

    def longest_step(self, sample: Sample) -> float: ...

    def end(self, sample: Sample, stuck: bool) -> End | None: ...


@dataclass(frozen=True, eq=False)
class Path:
    """Samples in order along a curve, with their tangents pointing forwards."""

    samples: list[Sample]
    ends: tuple[End, End]

    @cached_property
    def u(self) -> np.ndarray:
        return np.array([sample.u for sample in self.samples])


def correct(problem: Problem, guess: np.ndarray, normal: np.ndarray, memory: np.ndarray) -> Sample | None:
    """The curve's point in the plane through `guess`, with its tangent on the side of `normal`."""
    u, before = guess, np.inf
    for _ in range(12):
        try:
            at = problem.equations(u, memory)
            matrix = np.vstack([at.matrix, normal])
            if not (np.isfinite(matrix).all() and np.isfinite(at.residual).all()):
                return None
            right = np.zeros((len(matrix), 2))
            right[:-1, 0], right[-1, 1] = -at.residual, 1
            step, tangent = _solve(matrix, right).T
        except np.linalg.LinAlgError:
            return None
        size = np.abs(step).max()
        if size < _SOLVED or before / 2 < size < _ROUNDING:
            return Sample(u + step * (size < _SOLVED), tangent / np.linalg.norm(tangent), at)
        if not size < min(1.5 * before, 0.5):
            return None
        u, before = u + step, size
    return None


def start(problem: Problem, guess: np.ndarray, memory: np.ndarray) -> Sample | None:
    """The curve's point beside `guess`, if the equations define a single curve there."""
    try:
        matrix = problem.equations(guess, memory).matrix
        if len(matrix) < len(guess):
            matrix = matrix / (np.abs(matrix).max(axis=1, keepdims=True) + 1e-300)
        _, sizes, directions = np.linalg.svd(np.vstack([matrix, 0 * guess]))
    except np.linalg.LinAlgError:
        return None
    if len(guess) > 1 and not sizes[len(guess) - 2] > 1e-12 * sizes[0]:
        return None
    return correct(problem, guess, directions[-1], memory)


def follow(problem: Problem, seed: Sample) -> Path:
    """The whole curve through `seed`."""
    ahead, last = _walk(problem, seed)
    if last == End.CLOSED:
        return Path(ahead, (last, last))
    behind, first = _walk(problem, seed.reversed())
    samples = behind[:0:-1]
    if samples and samples[0].u[problem.bounded][0] > ahead[-1].u[problem.bounded][0]:
        return Path([sample.reversed() for sample in ahead[::-1]] + behind[1:], (last, first))
    return Path([sample.reversed() for sample in samples] + ahead, (first, last))


def between(a: Sample, b: Sample, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The cubic through two neighbouring samples, and its direction, at a share of the way."""
    chord = b.u - a.u
    length = np.linalg.norm(chord)
    early, late = length * a.tangent - chord, length * b.tangent - chord
    rest = 1 - share
    u = a.u + share * (chord + rest * (rest * early - share * late))
    direction = chord + rest * (1 - 3 * share) * early + share * (3 * share - 2) * late
    return u, direction / np.linalg.norm(direction)


def passes_through(problem: Problem, path: Path, sample: Sample) -> bool:
    """Whether `sample` lies on the path, and runs along it."""
    offset = _wrapped(problem, sample.u - path.u)
    if len(offset) == 1:
        return bool(np.abs(offset).max() < _SAME)
    chord = np.diff(path.u, axis=0)
    length = np.linalg.norm(chord, axis=1) + 1e-300
    share = np.clip((offset[:-1] * chord).sum(axis=1) / length**2, 0, 1)
    distance = np.linalg.norm(offset[:-1] - share[:, None] * chord, axis=1)
    for i in np.flatnonzero(distance < 0.1 * length + _SAME):
        target = path.u[i] + offset[i]
        u, direction = between(path.samples[i], path.samples[i + 1], share[i])
        found = correct(problem, u + direction * (direction @ (target - u)), direction, path.samples[i].at.memory)
        if found and np.abs(found.u - target).max() < _SAME and abs(found.tangent @ sample.tangent) > 0.999:
            return True
    return False


def inside(problem: Problem, u: np.ndarray) -> bool:
    return bool((np.abs(u[problem.bounded] - 0.5) <= 0.5 + 1e-13).all())


def _walk(problem: Problem, seed: Sample) -> tuple[list[Sample], End]:
    samples, length = [seed], _FIRST_STEP
    while len(samples) < _MOST_STEPS:
        here = samples[-1]
        if (end := problem.end(here, False)) is not None:
            return samples, end
        room = np.where(here.tangent > 0, 1 - here.u, here.u) / np.abs(here.tangent)
        room[~problem.bounded | (np.abs(here.tangent) < 1e-12)] = np.inf
        if room.min() < _LEAST_STEP:
            return samples, End.RANGE
        length = min(length, problem.longest_step(here))
        while True:
            if room.min() < 1.1 * length:
                length = room.min()
                there = _land(problem, here, length, int(room.argmin()))
            else:
                there = correct(problem, here.u + length * here.tangent, here.tangent, here.at.memory)
            if there and inside(problem, there.u) and (strain := _strain(here, there, length)) < 1:
                break
            if (length := length / 2) < _LEAST_STEP:
                there, length, strain = _round_corner(problem, here), 1e-6, 0.0
                break
        if there is None:
            end = End.RANGE if room.min() < 1e-5 else problem.end(here, True)
            return samples, End.STALLED if end is None else end
        if len(samples) > 3 and (home := _home(problem, here, there, seed)):
            return [*samples, home], End.CLOSED
        samples.append(there)
        length *= min(2, 0.6 / (strain + 1e-9))
    return samples, End.TOO_LONG


def _strain(here: Sample, there: Sample, length: float) -> float:
    """How near a step comes to being refused, which it is above 1."""
    turn = np.linalg.norm(there.tangent - here.tangent)
    # On one smooth arc the chord is the mean of the tangents. A step that lands on a parallel curve breaks that.
    skew = np.linalg.norm((there.u - here.u) / length - (here.tangent + there.tangent) / 2)
    return float(max(turn / _MOST_TURN, np.sqrt(skew / 0.03)))


def _land(problem: Problem, here: Sample, length: float, axis: int) -> Sample | None:
    """The sample at the very end of a parameter's range."""
    guess, normal = here.u + length * here.tangent, np.zeros(len(here.u))
    guess[axis], normal[axis] = here.tangent[axis] > 0, np.sign(here.tangent[axis])
    if there := correct(problem, guess, normal, here.at.memory):
        there.u[axis] = guess[axis]
    return there


def _round_corner(problem: Problem, here: Sample) -> Sample | None:
    """The sample just past a kink, such as `min` and `max` make."""
    guess = here.u + 1e-7 * here.tangent
    beyond = start(problem, guess, here.at.memory)
    if beyond is None or abs(beyond.tangent @ here.tangent) > 0.99 or np.abs(beyond.u - here.u).max() > 1e-5:
        return None
    for direction in (beyond.tangent, -beyond.tangent):
        there = correct(problem, here.u + 1e-6 * direction, direction, here.at.memory)
        if there and inside(problem, there.u) and there.tangent @ direction > 0.9999:
            return there
    return None


def _home(problem: Problem, here: Sample, there: Sample, seed: Sample) -> Sample | None:
    """The seed again, if this step passes it."""
    offset, chord = _wrapped(problem, seed.u - here.u), there.u - here.u
    near = 0 < offset @ chord <= chord @ chord and offset @ offset < 2 * chord @ chord
    if near and passes_through(problem, Path([here, there], (End.CLOSED, End.CLOSED)), seed):
        return correct(problem, here.u + offset, here.tangent, here.at.memory)
    return None


def _wrapped(problem: Problem, offset: np.ndarray) -> np.ndarray:
    return offset - np.round(offset) * problem.periodic


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    if len(matrix) == matrix.shape[1]:
        scale = np.abs(matrix).max(axis=1, keepdims=True) + 1e-300
        return np.linalg.solve(matrix / scale, right / scale)
    solution, _, rank, _ = np.linalg.lstsq(matrix, right)
    if (
        rank < matrix.shape[1]
        or np.abs(matrix @ solution - right)[:, 0].max() > 0.5 * np.abs(right[:, 0]).max() + 1e-12
    ):
        raise np.linalg.LinAlgError("The equations have no single solution.")
    return solution
