"""Pseudo-arclength continuation of cycles, with the mesh adapted between the steps."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.periodic import ends
from basinscope.analysis.periodic.correction import Corrector, Cycle, Step, bounded
from basinscope.analysis.periodic.kinds import CycleEnd
from basinscope.analysis.periodic.matching import meeting, sampled

_MOST_STEPS = 1500  # in each direction
_LEAST_STEP = 1e-7
_AT_END, _DEGENERATE = 1e-7, 1e-5  # of a range: its end, and the stretch before it where a model often breaks down
_STILL = 1e-11  # a parameter's part in a tangent that is mere rounding
_LONGEST_SHARE, _LONGEST_CHANGE = 0.025, 0.25  # of a range and in units, in one step: short enough to draw a line
_MOST_TURN, _MOST_SKEW = 0.5, 0.1  # radians: between the tangents, and between their mean and the chord
_MOST_LOAD = 1.8  # of an interval after a step. Its error is then 30 times the tolerance
_MOST_SWING = 0.35  # in a multiplier m, measured by m / (1 + |m|), so that a step seldom holds two bifurcations
_SHORT = 0.005  # a step is not cut below this for those two, since a kink or a canard makes them jump


class Path(NamedTuple):
    """A branch or a curve. Each step starts where the last one ended, though perhaps on another mesh."""

    first: Cycle
    steps: list[Step]
    ends: tuple[CycleEnd, CycleEnd]

    @property
    def cycles(self) -> list[Cycle]:
        return [self.first, *(step.b for step in self.steps)]

    def reversed(self) -> "Path":
        return Path(self.cycles[-1].reversed(), [step.reversed() for step in self.steps[::-1]], self.ends[::-1])


def follow(corrector: Corrector, seed: Cycle, length: float, origin: CycleEnd | None = None) -> Path:
    """The whole path through `seed`, or, if it is born just behind the seed at `origin`, what lies ahead."""
    ahead, last = _walk(corrector, seed, length, may_close=origin is None)
    if origin is not None or last == CycleEnd.CLOSED:
        return Path(seed, ahead, (last if origin is None else origin, last))
    behind, first = _walk(corrector, seed.reversed(), length, may_close=False)
    back = Path(seed.reversed(), behind, (last, first)).reversed()
    path = Path(back.first, back.steps + ahead, (first, last))
    return path.reversed() if path.first.orbit.shares[0] > path.cycles[-1].orbit.shares[0] else path


def inside(cycle: Cycle) -> bool:
    return bool((np.abs(cycle.orbit.shares - 0.5) <= 0.5 + 1e-13).all())


def _walk(corrector: Corrector, seed: Cycle, length: float, may_close: bool) -> tuple[list[Step], CycleEnd]:
    field, here, steps = corrector.field, seed, list[Step]()
    home, axis = sampled(field, seed.orbit), int(np.abs(seed.heading).argmax())
    while len(steps) < _MOST_STEPS:
        if _margin(here) < _AT_END:
            return steps, CycleEnd.RANGE
        last = steps[-1] if steps and steps[-1].b is here else None
        taken = _advance(corrector, here, length, last)
        if taken is None:
            return steps, _given_up(corrector, here, steps, CycleEnd.STALLED)
        step, fading, length = taken
        if may_close and len(steps) > 3:
            again = meeting(corrector, step, home, axis)
            if again and again.heading[axis] * seed.heading[axis] > 0:
                return [*steps, Step(here, again)], CycleEnd.CLOSED
        if corrector.has_left(step.b):
            return steps + _up_to_the_edge(corrector, step), CycleEnd.JOINS
        steps.append(step)
        if (end := ends.reached(field, steps, fading)) is not None:
            return steps, _slowed(step.b) if end == CycleEnd.INFINITE_PERIOD else end
        length = min(length, ends.room(step, fading))
        adapted = corrector.adapt(step.b, length)
        if adapted is None and step.b.demand.load.max() > _MOST_LOAD:
            return steps, _given_up(corrector, step.b, steps, CycleEnd.STALLED)
        here = adapted or step.b
    return steps, _given_up(corrector, here, steps, CycleEnd.TOO_LONG)


def _advance(
    corrector: Corrector, here: Cycle, length: float, last: Step | None
) -> tuple[Step, list[ends.Fading], float] | None:
    """One step of at most this length, what fades along it, and the length to try next."""
    room, metric = _room(here), here.metric
    length = min(length, _LONGEST_CHANGE / metric.largest(here.tangent), _LONGEST_SHARE / np.abs(here.heading).max())
    bend = (here.tangent - last.a.tangent / metric.length(last.a.tangent)) / (2 * last.length) if last else 0.0
    while length > _LEAST_STEP:
        if room.min() < 1.1 * length:
            length, axis = room.min(), int(room.argmin())
            guess = here.orbit.moved(length * here.tangent)
            there = corrector.land(guess, here.directions, axis, float(here.heading[axis] > 0))
        else:
            there = corrector.correct(here.orbit.moved(length * (here.tangent + length * bend)), here.directions)
        if there and inside(there) and (strain := _strain(step := Step(here, there), length)) < 1:
            fading = ends.fadings(step)
            if not any(feature.after < 0 for feature in fading):
                return step, fading, length * min(2, 0.7 / (strain + 1e-9))
        length /= 2
    return None


def _room(cycle: Cycle) -> np.ndarray:
    """How far the tangent leads before each parameter leaves its range."""
    shares, heading = cycle.orbit.shares, cycle.heading
    return np.where(np.abs(heading) > _STILL, np.where(heading > 0, 1 - shares, shares) / np.abs(heading), np.inf)


def _strain(step: Step, length: float) -> float:
    """How near a step comes to being refused, which it is above 1."""
    metric = step.a.metric
    early, late, chord = map(metric.scaled, (step.a.tangent, step.b.tangent, step.b.orbit.x - step.a.orbit.x))
    late, chord = late / np.linalg.norm(late), chord / np.linalg.norm(chord)
    # On one smooth arc the chord is the mean of the tangents. A step that lands on a parallel branch breaks that.
    skew = np.linalg.norm(chord - (early + late) / 2)
    strain = max(np.linalg.norm(late - early) / _MOST_TURN, np.sqrt(skew / _MOST_SKEW))
    if length < _SHORT:
        return float(strain)
    before, after = (bounded(cycle.spectrum.own) for cycle in step)
    before, after = (np.sort([m.real, np.abs(m)] / (1 + np.abs(m)), axis=1) for m in (before, after))
    swing = np.abs(after - before).max(initial=0) / _MOST_SWING
    return float(max(strain, swing, (step.b.demand.load.max() - 1) / (_MOST_LOAD - 1)))


def _margin(cycle: Cycle) -> float:
    """The least share of a range that lies ahead of a parameter that moves."""
    shares, heading = cycle.orbit.shares, cycle.heading
    return float(np.where(heading > 0, 1 - shares, shares)[np.abs(heading) > _STILL].min(initial=np.inf))


def _slowed(cycle: Cycle) -> CycleEnd:
    """A period that is infinite at the very end of a range is a rate that vanishes there, and no bifurcation."""
    return CycleEnd.RANGE if _margin(cycle) < _DEGENERATE else CycleEnd.INFINITE_PERIOD


def _given_up(corrector: Corrector, here: Cycle, steps: list[Step], otherwise: CycleEnd) -> CycleEnd:
    if _margin(here) < _DEGENERATE:
        return CycleEnd.RANGE
    if ends.all_but_shrunk(steps):
        return CycleEnd.HOPF
    return CycleEnd.INFINITE_PERIOD if ends.slows_to_rest(corrector.field, steps, stuck=True) else otherwise


def _up_to_the_edge(corrector: Corrector, step: Step) -> list[Step]:
    """As much of a step as has not left what is being followed, by bisection."""
    kept, low, high = list[Step](), 0.0, 1.0
    for _ in range(12):
        middle = (low + high) / 2
        cycle = corrector.correct(*step.between(middle))
        if cycle and not corrector.has_left(cycle):
            kept, low = [Step(step.a, cycle)], middle
        else:
            high = middle
    return kept
