"""The route of `continuation.walker` along a branch of cycles, or along a curve of their bifurcations.

A step predicts along a parabola, from the last two tangents, and is corrected on the mesh that it started on. It is
strained if the tangent turns much, if the correction is large, if a multiplier moves far, if the mesh no longer
fits, or if a curve bends visibly in the plane of its parameters. After each step, `ends` says whether the branch has
ended of itself. If not, the mesh is adapted.

The walk stalls where the field has no value, and where a cycle needs more intervals than `mesh` allows.
"""

import numpy as np
from jaxtyping import Float

from basinscope.analysis.continuation.walker import (
    Arc,
    Ending,
    Foothold,
    Path,
    Room,
    Route,
    StepControl,
    Walk,
    whole_path,
)
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.periodic import ends
from basinscope.analysis.periodic.correction import Corrector, Cycle, CycleArc, arc_length, chord
from basinscope.analysis.periodic.matching import meeting, sampled
from basinscope.analysis.periodic.shapes import Shares

_CONTROL = StepControl(most_steps=1500, least_length=1e-7, aim=0.7)
_STILL = 1e-11  # a parameter's part in a tangent that is mere rounding
_BISECTIONS = 12  # of a step that has left what is being followed

# Shares of a range.
_AT_END = 1e-7
_DEGENERATE = 1e-5  # the stretch before its end where a model often breaks down

# One step is short enough to draw a line.
_LONGEST_SHARE = 0.025  # of a range
_LONGEST_CHANGE = 0.25  # in units

# Each of these is a strain of 1.
_MOST_TURN = 0.5  # radians between the tangents
_MOST_SKEW = 0.1  # radians between their mean and the chord
_MOST_LOAD = 1.8  # of an interval after a step. Its error is then 30 times the tolerance
_MOST_SWING = 0.35  # in a multiplier m, measured by m / (1 + |m|), so that a step seldom holds two bifurcations
_MOST_SAG = 5e-4  # of the ranges, between a curve and its chord: under a pixel of a figure
_SHORT = 0.005  # a step is not cut below this for the last three, since a kink or a canard makes them jump

CyclePath = Path[Cycle]


def follow(corrector: Corrector, seed: Cycle, length: float, origin: Ending | None = None) -> CyclePath:
    """The whole path through `seed`, or, if it is born just behind the seed at `origin`, what lies ahead."""
    return whole_path(CycleRoute(corrector, seed), length, origin)


class CycleRoute(Route[Cycle]):
    control = _CONTROL

    def __init__(self, corrector: Corrector, seed: Cycle) -> None:
        self.corrector = corrector
        self.seed = seed
        self._sampled_seed = sampled(corrector.field, seed.orbit)
        self._seed_axis = int(np.abs(seed.heading).argmax())  # the parameter by which the seed is sought again

    def first_parameter(self, point: Cycle) -> float:
        return float(point.orbit.shares[0])

    def ending_at(self, here: Cycle) -> Ending | None:
        return Ending.RANGE if _margin(here) < _AT_END else None

    def longest_step(self, here: Cycle) -> float:
        for_orbit = _LONGEST_CHANGE / here.metric.largest(here.tangent)
        for_parameters = _LONGEST_SHARE / np.abs(here.heading).max()
        return min(for_orbit, for_parameters)

    def room(self, here: Cycle) -> Room:
        speed = np.abs(here.heading)
        return np.where(speed > _STILL, _ranges_ahead(here) / speed, np.inf)

    def step(self, here: Cycle, length: float, behind: CycleArc | None) -> Cycle | None:
        direction = here.tangent
        if behind is not None:
            earlier = behind.start.tangent / here.metric.length(behind.start.tangent)
            bend = (here.tangent - earlier) / (2 * arc_length(behind))
            direction = direction + length * bend
        return self.corrector.correct(here.orbit.moved(length * direction), here.directions)

    def land(self, here: Cycle, length: float, axis: int) -> Cycle | None:
        guess = here.orbit.moved(length * here.tangent)
        return self.corrector.land(guess, here.directions, axis=axis, share=1.0 if here.heading[axis] > 0 else 0.0)

    def strain(self, arc: CycleArc, length: float) -> float:
        if not arc.end.inside:
            return np.inf
        strain = _bending(arc)
        if length >= _SHORT:
            swing = np.abs(_squashed(arc.end) - _squashed(arc.start)).max(initial=0)
            overload = arc.end.demand.load.max() - 1
            strain = max(strain, swing / _MOST_SWING, overload / (_MOST_LOAD - 1), np.sqrt(_sag(arc) / _MOST_SAG))
        if strain < 1 and any(fading.overshot for fading in ends.fadings(arc)):
            return np.inf
        return float(strain)

    def seed_within(self, arc: CycleArc) -> Cycle | None:
        axis = self._seed_axis
        again = meeting(self.corrector, arc, self._sampled_seed, axis)
        return again if again and again.heading[axis] * self.seed.heading[axis] > 0 else None

    def settle(self, arcs: list[CycleArc], length: float) -> Foothold[Cycle] | Walk[Cycle]:
        arc = arcs[-1]
        here = arc.end
        if self.corrector.has_left(here):
            return Walk(arcs[:-1] + self._before_leaving(arc), Ending.JOINS)
        ending = ends.reached(self.corrector.field, arcs)
        if ending == Ending.INFINITE_PERIOD and _margin(here) < _DEGENERATE:
            ending = Ending.RANGE  # a rate that vanishes at the very end of a range is no bifurcation
        if ending is not None:
            return Walk(arcs, ending)

        length = min(length, ends.longest_step_after(arc))
        adapted = self.corrector.adapt(here, length)
        if adapted is None and here.demand.load.max() > _MOST_LOAD:
            return Walk(arcs, self.explain(here, arcs, Ending.STALLED))
        return Foothold(point=adapted or here, length=length)

    def explain(self, here: Cycle, arcs: list[CycleArc], failure: Ending) -> Ending:
        if _margin(here) < _DEGENERATE:
            return Ending.RANGE
        if ends.all_but_shrunk(arcs):
            return Ending.HOPF
        if ends.slows_to_rest(self.corrector.field, arcs, stuck=True):
            return Ending.INFINITE_PERIOD
        return failure

    def _before_leaving(self, arc: CycleArc) -> list[CycleArc]:
        """As much of an arc as has not left what is being followed, if any, by bisection."""
        kept = []
        low = 0.0
        high = 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            cycle = self.corrector.correct_between(arc, middle)
            if cycle and not self.corrector.has_left(cycle):
                kept = [Arc(start=arc.start, end=cycle)]
                low = middle
            else:
                high = middle
        return kept


def _bending(arc: CycleArc) -> float:
    """The strain of an arc's shape."""
    metric = arc.start.metric
    early = metric.scaled(arc.start.tangent)
    late = metric.scaled(arc.end.tangent)
    late = late / np.linalg.norm(late)
    straight = metric.scaled(chord(arc))
    straight = straight / np.linalg.norm(straight)
    turn = np.linalg.norm(late - early)
    # On one smooth arc the chord is the mean of the tangents. A step that lands on a parallel branch breaks that.
    skew = np.linalg.norm(straight - (early + late) / 2)
    return float(max(turn / _MOST_TURN, np.sqrt(skew / _MOST_SKEW)))


def _sag(arc: CycleArc) -> float:
    """How far the middle of an arc lies beside its chord, in the plane of two parameters."""
    if len(arc.start.heading) < 2:
        return 0.0
    along = arc.end.orbit.shares - arc.start.orbit.shares
    offset = (arc.start.heading - arc.end.heading) * arc_length(arc) / 8
    return float(abs(np.linalg.det([along, offset])) / (np.linalg.norm(along) + NONZERO))


def _squashed(cycle: Cycle) -> Float[np.ndarray, "2 multipliers"]:
    """The real parts and the moduli of m / (1 + |m|), each sorted, so that two cycles' can be compared."""
    moduli = np.abs(cycle.multipliers)
    return np.sort([cycle.multipliers.real, moduli] / (1 + moduli), axis=1)


def _ranges_ahead(cycle: Cycle) -> Shares:
    shares = cycle.orbit.shares
    return np.where(cycle.heading > 0, 1 - shares, shares)


def _margin(cycle: Cycle) -> float:
    """The least share of a range that lies ahead of a parameter that moves."""
    moving = np.abs(cycle.heading) > _STILL
    return float(_ranges_ahead(cycle)[moving].min(initial=np.inf))
