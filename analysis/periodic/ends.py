"""Where a branch ends of itself: its cycle shrinks to a point, halves its period, loses a population or slows down.

None of these ends can be reached: the equations are singular there, or an unknown is infinite. So a branch is followed
until it is very near, and what changes along its last steps tells which end it is.

- HOPF and JOINS: the cycle's size, or the gap between its halves, fades while a multiplier nears 1.
- BOUNDARY: a population's peak keeps falling, while the parameters and the period have settled.
- UNBOUNDED: the orbit is far outside the box.
- INFINITE_PERIOD: the period grows while the parameters stand still, and the orbit waits at one place.
"""

import functools
from typing import NamedTuple

import numpy as np

from basinscope.analysis.continuation.walker import Ending
from basinscope.analysis.periodic.correction import Cycle, CycleArc, arc_length
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.floquet import NOISE
from basinscope.analysis.periodic.orbit import Orbit, node_times
from basinscope.analysis.periodic.shapes import CoordinateMask, Coordinates, IntervalVectors

# A feature that fades. Sizes are in units.
NEWBORN = 0.01  # the size at which a cycle, or the gap between its halves, begins and ends
NEUTRAL = 0.02  # by then a multiplier is this close to 1; if not, the size is made smaller
CLOSE = 1e-3  # and the parameters and the period have drifted no more than this
_SHRUNK = 0.8  # and the last step has left no more than this share of it
_UNSEEN = 1e-5  # a size that is as good as none
_INDISTINCT = 0.05  # the size below which a fold of cycles may be lost in the errors of its multiplier
_APPROACH = 0.75  # of the way to where it vanishes: the most that one step may go

# A population that vanishes.
VANISHING = 1e-5  # in boxes, for its peak
_SOONER_ON_CURVES = 10  # a rare population has a multiplier near 1, which a curve of folds would mistake for its own

# An orbit that grows. Sizes are in boxes.
_FAR = 1e8
_OUTSIDE = 5.0  # a swing that is enough for a family of neutral orbits at one value of the parameter
_LEVEL = 1e-10  # the parameters' part in the tangent of such a family

# A period that grows.
_SLOWING = 1.5  # it is infinite if it has grown by this factor while
_SETTLED = 1e-6  # the parameters moved by this share of their range,
_DIGITS = 1e-7  # plus this share of their value,
_PLACE = 1e-3  # and one place, this wide in each state's swing,
_WAITING = 0.2  # takes this share of it, as on no canard
_STUCK = 30  # the parameters may have moved this many times as far, if the branch can be followed no further
_PLACES_TRIED = 100
_LEAST_SWING = 1e-6  # in boxes


class Fading(NamedTuple):
    """The size of a feature of the orbit that vanishes where the branch ends, before and after a step."""

    ending: Ending
    before: float
    after: float  # negative if the step went through zero

    @property
    def overshot(self) -> bool:
        """Whether the step went through the end, and so back along the same branch."""
        return self.after < 0


class Wait(NamedTuple):
    place: Coordinates
    share: float  # of the period


@functools.lru_cache(maxsize=1)  # each step is asked about several times in a row
def fadings(arc: CycleArc) -> tuple[Fading, ...]:
    """The cycle's size, unless it rotates, and the gap between its halves, if they can coincide."""
    turns = arc.start.orbit.turns
    found = []
    if not turns.any():
        found.append(fading_size(arc))
    if not (turns % 2).any():
        found.append(_fading(Ending.JOINS, arc, _half_gap(arc.start.orbit), _half_gap(arc.end.orbit)))
    return tuple(found)


def fading_size(arc: CycleArc) -> Fading:
    return _fading(Ending.HOPF, arc, _about_centre(arc.start.orbit), _about_centre(arc.end.orbit))


def longest_step_after(arc: CycleArc) -> float:
    """The longest next step that stops short of the end of each fading feature."""
    shrinking = [fading for fading in fadings(arc) if fading.after < fading.before]
    steps_left = (_APPROACH * fading.after / (fading.before - fading.after) for fading in shrinking)
    return arc_length(arc) * min(steps_left, default=np.inf)


def drift(a: Orbit, b: Orbit) -> float:
    """How much two orbits differ in a parameter, as a share of its range, or relatively in their period."""
    return float(max(np.abs(b.shares - a.shares).max(), abs(np.log(b.period / a.period))))


def vanishing(field: CycleField, arc: CycleArc) -> CoordinateMask:
    """The coordinates that are populations on their way to zero."""
    peak_before = arc.start.orbit.nodes.max(axis=(0, 1))
    peak = arc.end.orbit.nodes.max(axis=(0, 1))
    rare = peak < np.log(VANISHING) / 2
    falling = peak < peak_before - arc_length(arc)
    return np.asarray(field.logged & rare & falling)


def reached(field: CycleField, arcs: list[CycleArc]) -> Ending | None:
    """The end that the last step has come to, if any."""
    arc = arcs[-1]
    moved = drift(arc.start.orbit, arc.end.orbit)
    at_bifurcation = arc.end.distance(1) < NEUTRAL and moved < CLOSE
    for fading in fadings(arc):
        small = fading.after < min(_SHRUNK * fading.before, NEWBORN)
        if small and (at_bifurcation or fading.after < _UNSEEN):
            return fading.ending
    if _loses_population(field, arc, moved):
        return Ending.BOUNDARY
    if _runs_away(field, arc.end):
        return Ending.UNBOUNDED
    if slows_to_rest(field, arcs, stuck=False):
        return Ending.INFINITE_PERIOD
    return None


def all_but_shrunk(arcs: list[CycleArc]) -> bool:
    """Whether a curve that can be followed no further has come to a Hopf curve.

    Towards a generalised Hopf point, a fold's multiplier leaves 1 only with the fourth power of the cycle's size.
    """
    if not arcs:
        return False
    orbit = arcs[-1].end.orbit
    if len(orbit.shares) == 1 or orbit.turns.any():
        return False
    size = fading_size(arcs[-1])
    return size.after < min(size.before, _INDISTINCT)


def slows_to_rest(field: CycleField, arcs: list[CycleArc], *, stuck: bool) -> bool:
    """Whether the period grows while the parameters stand still, because the orbit waits at one place."""
    if field.forced or not arcs:
        return False
    last = arcs[-1].end.orbit
    settled = arcs[len(arcs) - settled_steps(field, arcs, stuck=stuck) :]
    slowed = any(_SLOWING * arc.start.orbit.period < last.period for arc in settled)
    return slowed and longest_wait(field, last).share > _WAITING


def longest_wait(field: CycleField, orbit: Orbit) -> Wait:
    """The place at which an orbit spends most time."""
    nodes = orbit.nodes.reshape(-1, field.n)
    states = field.in_boxes(nodes)
    tried = np.linspace(0, len(nodes) - 1, _PLACES_TRIED).astype(int)
    offsets = states - states[tried, None]
    offsets = offsets - np.round(offsets) * field.angle
    distances = np.abs(offsets / (np.ptp(states, axis=0) + _LEAST_SWING)).max(axis=2)
    time_shares = np.diff(node_times(orbit.mesh).ravel(), prepend=0) / orbit.period
    waits = np.maximum(1 - distances / _PLACE, 0) @ time_shares
    return Wait(place=nodes[tried[waits.argmax()]], share=float(waits.max()))


def settled_steps(field: CycleField, arcs: list[CycleArc], *, stuck: bool) -> int:
    """For how many steps the parameters have had their last values."""
    shares = arcs[-1].end.orbit.shares
    slack = _SETTLED + _DIGITS * np.abs(field.values(shares)) / field.family.span
    if stuck:
        slack = slack * _STUCK
    for count, arc in enumerate(reversed(arcs)):
        if (np.abs(arc.start.orbit.shares - shares) > slack).any():
            return count
    return len(arcs)


def _about_centre(orbit: Orbit) -> IntervalVectors:
    return orbit.mesh_points - orbit.mesh_points.mean(axis=0)


def _half_gap(orbit: Orbit) -> IntervalVectors:
    half_a_lap_later = orbit.at(orbit.mesh[1:] + orbit.period / 2)
    return (half_a_lap_later - orbit.mesh_points - orbit.turns / 2) / 2


def _fading(ending: Ending, arc: CycleArc, before: IntervalVectors, after: IntervalVectors) -> Fading:
    unit = arc.end.metric.unit
    early = (before / unit).ravel() / np.sqrt(len(unit))
    late = (after / unit).ravel() / np.sqrt(len(unit))
    return Fading(
        ending=ending, before=float(np.linalg.norm(early)), after=np.copysign(np.linalg.norm(late), early @ late)
    )


def _loses_population(field: CycleField, arc: CycleArc, moved: float) -> bool:
    gone = vanishing(field, arc)
    if not gone.any():
        return False
    orbit = arc.end.orbit
    slack = 1 if len(orbit.shares) == 1 else _SOONER_ON_CURVES
    return bool(orbit.nodes[..., gone].max() < np.log(slack * VANISHING) and moved < slack * CLOSE * arc_length(arc))


def _runs_away(field: CycleField, cycle: Cycle) -> bool:
    states = field.in_boxes(cycle.orbit.nodes) * ~field.angle
    if np.abs(states).max() > _FAR:
        return True
    # A family of neutral orbits at one value of the parameter has nothing more to show, and rounding grows with it.
    neutral = cycle.distance(1) < NOISE and np.abs(cycle.heading).max() < _LEVEL
    return bool(neutral and np.ptp(states, axis=(0, 1)).max() > _OUTSIDE)
