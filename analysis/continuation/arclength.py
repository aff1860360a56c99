"""The route of `walker` along a curve F(u) = 0 with a few unknowns: equilibria, or their bifurcations.

A step predicts along the tangent, and corrects by Newton's method in the plane normal to it. The last linear system
also gives the new tangent. A step is strained if the tangent turns much, or if the correction is large. Where a kink
in the field stops all steps, the curve is sought afresh just beyond it.

Newton's method is singular where two curves cross, and on a continuum of solutions no curve is defined at all.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from basinscope.analysis.arrays import Floats, Matrix
from basinscope.analysis.continuation.derivatives import FirstDerivatives
from basinscope.analysis.continuation.walker import (
    Arc,
    Ending,
    Ends,
    Foothold,
    Room,
    Route,
    StepControl,
    whole_path,
    within_ranges,
)
from basinscope.analysis.linalg import NONZERO

# Lengths are in the unknowns, in which a parameter's whole range is 1.
_CONTROL = StepControl(most_steps=5000, least_length=1e-9, aim=0.6)
_FIRST_STEP = 1e-3
_MOST_TURN = 0.2  # radians between the tangents of a step
_MOST_SKEW = 0.03  # between their mean and the chord
_STILL = 1e-12  # a parameter's part in a tangent that is mere rounding
_DEGENERATE = 1e-5  # the stretch before the end of a range where a model often breaks down

# Newton's method.
_ITERATIONS = 12
_SOLVED = 1e-11  # a step that is small enough
_ROUNDING = 1e-7  # small enough, once the steps stop shrinking
_MOST_GROWTH = 1.5  # from one step to the next
_LONGEST_CORRECTION = 0.5  # a longer step has left the curve
_RANK_LOST = 1e-12  # of the largest singular value
_UNEXPLAINED = 0.5  # the share of the residual that least squares may leave, if the equations are consistent
_NO_RESIDUAL = 1e-12

# Whether a sample is on a path.
_SAME_PLACE = 1e-6
_SAME_DIRECTION = 0.999  # a cosine
_BULGE = 0.1  # of a chord: the curve is no further from it, since its tangent turns so little

# Kinks.
_PAST_KINK = 1e-7  # where the other side is sought: far beyond the shortest step
_KINK_REACH = 1e-5  # what is found further away belongs to another curve
_NO_KINK = 0.99  # the cosine of a turn that is too slight to have stopped the walk
_LEAP = 1e-6  # the step along the other side
_STRAIGHT = 0.9999  # a cosine: the leap has stayed on that side

Unknowns = Float[np.ndarray, " unknowns"]
UnknownMask = Bool[np.ndarray, " unknowns"]
Memory = Floats  # what an evaluation needs from the last one, in order to follow the same eigenvalues

# The flags of a dataset that holds no cycles.
EquilibriumEnding = IntEnum("EquilibriumEnding", {e.name: int(e) for e in Ending if e <= Ending.BOUNDARY})  # type: ignore[misc]


class CurveEquations(NamedTuple):
    """F and its derivative at one value of the unknowns."""

    residual: Float[np.ndarray, " equations"]  # there may be more than the curve needs, if they are consistent
    matrix: Float[np.ndarray, "equations unknowns"]
    derivatives: FirstDerivatives  # of the model's field
    memory: Memory


class Sample(NamedTuple):
    """A point of a curve."""

    u: Unknowns
    tangent: Unknowns
    at: CurveEquations

    def reversed(self) -> "Sample":
        return Sample(u=self.u, tangent=-self.tangent, at=self.at)


class ImplicitCurve(Protocol):
    """The equations that define a curve, and what they say about steps and endings."""

    @property
    def bounded(self) -> UnknownMask:
        """The unknowns that stay within [0, 1]."""

    @property
    def periodic(self) -> UnknownMask:
        """The unknowns that are taken modulo 1."""

    def equations(self, u: Unknowns, memory: Memory) -> CurveEquations: ...

    def longest_step(self, sample: Sample) -> float: ...

    def ending(self, sample: Sample, *, stuck: bool) -> Ending | None: ...


@dataclass(frozen=True, eq=False)
class SampledPath:
    """Samples in order along a curve, with their tangents pointing forwards."""

    samples: list[Sample]
    ends: Ends

    @staticmethod
    def stalled_at(only: Sample) -> "SampledPath":
        return SampledPath(samples=[only], ends=(Ending.STALLED, Ending.STALLED))

    @cached_property
    def u(self) -> Float[np.ndarray, "samples unknowns"]:
        return np.array([sample.u for sample in self.samples])

    @property
    def middle(self) -> Sample:
        return self.samples[len(self.samples) // 2]


def follow(curve: ImplicitCurve, seed: Sample) -> SampledPath:
    """The whole curve through `seed`."""
    path = whole_path(EquilibriumRoute(curve, seed), _FIRST_STEP)
    return SampledPath(samples=path.points, ends=path.ends)


class EquilibriumRoute(Route[Sample]):
    control = _CONTROL

    def __init__(self, curve: ImplicitCurve, seed: Sample) -> None:
        self.curve = curve
        self.seed = seed

    def first_parameter(self, point: Sample) -> float:
        return float(point.u[self.curve.bounded][0])

    def ending_at(self, here: Sample) -> Ending | None:
        ending = self.curve.ending(here, stuck=False)
        if ending is None and self.room(here).min() < _CONTROL.least_length:
            return Ending.RANGE
        return ending

    def longest_step(self, here: Sample) -> float:
        return self.curve.longest_step(here)

    def room(self, here: Sample) -> Room:
        speed = np.abs(here.tangent)
        room = np.where(here.tangent > 0, 1 - here.u, here.u) / speed
        room[~self.curve.bounded | (speed < _STILL)] = np.inf
        return room

    def step(self, here: Sample, length: float, behind: Arc[Sample] | None) -> Sample | None:
        return correct(self.curve, here.u + length * here.tangent, here.tangent, here.at.memory)

    def land(self, here: Sample, length: float, axis: int) -> Sample | None:
        guess = here.u + length * here.tangent
        guess[axis] = 1.0 if here.tangent[axis] > 0 else 0.0
        normal = np.zeros(len(here.u))
        normal[axis] = np.sign(here.tangent[axis])
        there = correct(self.curve, guess, normal, here.at.memory)
        if there is not None:
            there.u[axis] = guess[axis]
        return there

    def strain(self, arc: Arc[Sample], length: float) -> float:
        here, there = arc
        if not inside(self.curve, there.u):
            return np.inf
        turn = np.linalg.norm(there.tangent - here.tangent)
        # On one smooth arc the chord is the mean of the tangents. A step that lands on a parallel curve breaks that.
        skew = np.linalg.norm((there.u - here.u) / length - (here.tangent + there.tangent) / 2)
        return float(max(turn / _MOST_TURN, np.sqrt(skew / _MOST_SKEW)))

    def seed_within(self, arc: Arc[Sample]) -> Sample | None:
        here, there = arc
        offset = _wrapped(self.curve, self.seed.u - here.u)
        chord = there.u - here.u
        near = 0 < offset @ chord <= chord @ chord and offset @ offset < 2 * chord @ chord
        if not near:
            return None
        step = SampledPath(samples=[here, there], ends=(Ending.CLOSED, Ending.CLOSED))
        if not passes_through(self.curve, step, self.seed):
            return None
        return correct(self.curve, here.u + offset, here.tangent, here.at.memory)

    def explain(self, here: Sample, arcs: list[Arc[Sample]], failure: Ending) -> Ending:
        if failure == Ending.TOO_LONG:
            return failure
        if self.room(here).min() < _DEGENERATE:
            return Ending.RANGE
        ending = self.curve.ending(here, stuck=True)
        return failure if ending is None else ending

    def leap(self, here: Sample) -> Foothold[Sample] | None:
        """The sample just past a kink, such as `min` and `max` make."""
        beyond = start(self.curve, here.u + _PAST_KINK * here.tangent, here.at.memory)
        if beyond is None:
            return None
        if abs(beyond.tangent @ here.tangent) > _NO_KINK or np.abs(beyond.u - here.u).max() > _KINK_REACH:
            return None
        for direction in (beyond.tangent, -beyond.tangent):
            there = correct(self.curve, here.u + _LEAP * direction, direction, here.at.memory)
            if there and inside(self.curve, there.u) and there.tangent @ direction > _STRAIGHT:
                return Foothold(point=there, length=2 * _LEAP)
        return None


def correct(curve: ImplicitCurve, guess: Unknowns, normal: Unknowns, memory: Memory) -> Sample | None:
    """The curve's point in the plane through `guess`, with its tangent on the side of `normal`."""
    u = guess
    size_before = np.inf
    for _ in range(_ITERATIONS):
        try:
            at = curve.equations(u, memory)
            step, tangent = _step_and_tangent(at, normal)
        except np.linalg.LinAlgError:
            return None
        size = np.abs(step).max()
        solved = size < _SOLVED
        if solved or size_before / 2 < size < _ROUNDING:
            return Sample(u=u + step if solved else u.copy(), tangent=tangent / np.linalg.norm(tangent), at=at)
        if not size < min(_MOST_GROWTH * size_before, _LONGEST_CORRECTION):
            return None
        u = u + step
        size_before = size
    return None


def start(curve: ImplicitCurve, guess: Unknowns, memory: Memory) -> Sample | None:
    """The curve's point beside `guess`, if the equations define a single curve there."""
    count = len(guess)
    try:
        matrix = curve.equations(guess, memory).matrix
        if len(matrix) < count:
            matrix = matrix / _row_sizes(matrix)
        _, sizes, directions = np.linalg.svd(np.vstack([matrix, 0 * guess]))
    except np.linalg.LinAlgError:
        return None
    # The least singular value belongs to the tangent. If the next one vanishes too, the solutions form a surface.
    if count > 1 and not sizes[count - 2] > _RANK_LOST * sizes[0]:
        return None
    return correct(curve, guess, directions[-1], memory)


def between(a: Sample, b: Sample, share: float) -> tuple[Unknowns, Unknowns]:
    """The cubic through two neighbouring samples, and its direction, at a share of the way."""
    chord = b.u - a.u
    length = np.linalg.norm(chord)
    early = length * a.tangent - chord
    late = length * b.tangent - chord
    rest = 1 - share
    u = a.u + share * (chord + rest * (rest * early - share * late))
    direction = chord + rest * (1 - 3 * share) * early + share * (3 * share - 2) * late
    return u, direction / np.linalg.norm(direction)


def passes_through(curve: ImplicitCurve, path: SampledPath, sample: Sample) -> bool:
    """Whether `sample` lies on the path, and runs along it."""
    offsets = _wrapped(curve, sample.u - path.u)
    if len(offsets) == 1:
        return bool(np.abs(offsets).max() < _SAME_PLACE)
    chords = np.diff(path.u, axis=0)
    lengths = np.linalg.norm(chords, axis=1) + NONZERO
    shares = np.clip((offsets[:-1] * chords).sum(axis=1) / lengths**2, 0, 1)
    distances = np.linalg.norm(offsets[:-1] - shares[:, None] * chords, axis=1)
    for i in np.flatnonzero(distances < _BULGE * lengths + _SAME_PLACE):
        target = path.u[i] + offsets[i]
        u, direction = between(path.samples[i], path.samples[i + 1], shares[i])
        abreast = u + direction * (direction @ (target - u))
        found = correct(curve, abreast, direction, path.samples[i].at.memory)
        if found is None:
            continue
        if np.abs(found.u - target).max() < _SAME_PLACE and abs(found.tangent @ sample.tangent) > _SAME_DIRECTION:
            return True
    return False


def inside(curve: ImplicitCurve, u: Unknowns) -> bool:
    return within_ranges(u[curve.bounded])


def _wrapped(curve: ImplicitCurve, offset: Floats) -> Floats:
    return offset - np.round(offset) * curve.periodic


def _step_and_tangent(at: CurveEquations, normal: Unknowns) -> Float[np.ndarray, "2 unknowns"]:
    """Newton's step at right angles to `normal`, and the move along the curve that gains 1 in that direction."""
    matrix = np.vstack([at.matrix, normal])
    if not (np.isfinite(matrix).all() and np.isfinite(at.residual).all()):
        raise np.linalg.LinAlgError("The equations have no value here.")
    right = np.zeros((len(matrix), 2))
    right[:-1, 0] = -at.residual
    right[-1, 1] = 1
    if len(matrix) == len(normal):
        scale = _row_sizes(matrix)
        return np.linalg.solve(matrix / scale, right / scale).T

    solution, _, rank, _ = np.linalg.lstsq(matrix, right)
    unexplained = np.abs(matrix @ solution - right)[:, 0].max()
    if rank < len(normal) or unexplained > _UNEXPLAINED * np.abs(right[:, 0]).max() + _NO_RESIDUAL:
        raise np.linalg.LinAlgError("The equations have no single solution.")
    return solution.T


def _row_sizes(matrix: Matrix) -> Float[np.ndarray, "height 1"]:
    return np.abs(matrix).max(axis=1, keepdims=True) + NONZERO
