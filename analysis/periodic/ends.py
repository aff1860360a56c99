"""Where a branch ends of itself: its cycle shrinks to a point, halves its period, loses a population or slows down."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basinscope.analysis.periodic.correction import Step
from basinscope.analysis.periodic.field import Field
from basinscope.analysis.periodic.floquet import NOISE
from basinscope.analysis.periodic.kinds import CycleEnd
from basinscope.analysis.periodic.orbit import Orbit, node_times

VANISHING = 1e-5  # in boxes, for a population's peak
NEWBORN = 0.01  # in units: the size at which a cycle, or the gap between its halves, begins and ends
NEUTRAL = 0.02  # by then a multiplier is this close to 1; if not, the size is made smaller
CLOSE = 1e-3  # and the parameters and the period have drifted no more than this
_INDISTINCT = 0.05  # in units: the size below which a fold of cycles may be lost in the errors of its multiplier
_UNSEEN = 1e-5  # in units: a size that is as good as none
_OUTSIDE, _FAR = 5.0, 1e8  # in boxes
_SLOWING = 1.5  # the period is infinite if it has grown by this factor while
_SETTLED, _DIGITS = 1e-6, 1e-7  # the parameters moved by this share of their range, plus this of their value,
_PLACE, _WAITING = 1e-3, 0.2  # and one place, this wide in each state's swing, takes this share of it, as on no canard
_STUCK = 30  # the parameters may have moved this many times as far, if the branch can be followed no further


class Fading(NamedTuple):
    """A feature of the orbit that vanishes where the branch ends, before and after a step."""

    end: CycleEnd
    before: float
    after: float  # negative if the step went through zero, and so back along the same branch


def fadings(step: Step) -> list[Fading]:
    """The cycle's size, unless it rotates, and the gap between its halves, if they can coincide."""
    found = []
    for end, before, after in _features(step.a.orbit, step.b.orbit):
        before, after = ((feature / step.b.metric.unit).ravel() / np.sqrt(len(feature)) for feature in (before, after))
        found.append(Fading(end, float(np.linalg.norm(before)), np.copysign(np.linalg.norm(after), before @ after)))
    return found


def _features(*orbits: Orbit) -> Iterator[tuple[CycleEnd, np.ndarray, np.ndarray]]:
    turns = orbits[0].turns
    if not turns.any():
        before, after = (orbit.nodes[:, -1] - orbit.nodes[:, -1].mean(axis=0) for orbit in orbits)
        yield CycleEnd.HOPF, before, after
    if not (turns % 2).any():
        before, after = (o.at(o.mesh[1:] + o.period / 2) - o.nodes[:, -1] - turns / 2 for o in orbits)
        yield CycleEnd.JOINS, before / 2, after / 2


def room(step: Step, fading: list[Fading]) -> float:
    """The longest next step that stops short of the end of each fading feature."""
    shrinking = (0.75 * f.after / (f.before - f.after) for f in fading if f.after < f.before)
    return step.length * min(shrinking, default=np.inf)


def drift(a: Orbit, b: Orbit) -> float:
    """How much two orbits differ in a parameter, as a share of its range, or relatively in their period."""
    return float(max(np.abs(b.shares - a.shares).max(), abs(np.log(b.period / a.period))))


def vanishing(field: Field, step: Step) -> np.ndarray:
    """The coordinates that are populations on their way to zero."""
    before, after = (cycle.orbit.nodes.max(axis=(0, 1)) for cycle in step)
    return np.asarray(field.logged & (after < np.log(VANISHING) / 2) & (after < before - step.length))


def reached(field: Field, steps: list[Step], fading: list[Fading]) -> CycleEnd | None:
    """The end that the last step has come to, if any."""
    step, orbit = steps[-1], steps[-1].b.orbit
    moved = drift(step.a.orbit, orbit)
    for end, before, after in fading:
        near = (step.b.distance(1) < NEUTRAL and moved < CLOSE) or after < _UNSEEN
        if near and after < min(0.8 * before, NEWBORN):
            return end
    # A rare population has a multiplier near 1, which a curve of folds would soon mistake for its own.
    gone, slack = vanishing(field, step), 1 if len(orbit.shares) == 1 else 10
    if gone.any() and orbit.nodes[..., gone].max() < np.log(slack * VANISHING) and moved < slack * CLOSE * step.length:
        return CycleEnd.BOUNDARY
    # A family of neutral orbits at one value of the parameter has nothing more to show, and rounding grows with it.
    neutral = step.b.distance(1) < NOISE and np.abs(step.b.heading).max() < 1e-10
    states = field.in_boxes(orbit.nodes) * ~field.angle
    if np.abs(states).max() > _FAR or (neutral and np.ptp(states, axis=(0, 1)).max() > _OUTSIDE):
        return CycleEnd.UNBOUNDED
    return CycleEnd.INFINITE_PERIOD if slows_to_rest(field, steps, stuck=False) else None


def all_but_shrunk(steps: list[Step]) -> bool:
    """Whether a curve that can be followed no further has come to a Hopf curve.

    Towards a generalised Hopf point, a fold's multiplier leaves 1 only with the fourth power of the cycle's size.
    """
    if not steps or len(steps[-1].b.orbit.shares) == 1:
        return False
    return any(f.end == CycleEnd.HOPF and f.after < min(f.before, _INDISTINCT) for f in fadings(steps[-1]))


def slows_to_rest(field: Field, steps: list[Step], stuck: bool) -> bool:
    """Whether the period grows while the parameters stand still, because the orbit waits at one place."""
    if field.forced or not steps:
        return False
    last, settled = steps[-1].b.orbit, steps[len(steps) - settled_steps(field, steps, stuck) :]
    return any(_SLOWING * step.a.orbit.period < last.period for step in settled) and waiting(field, last)[1] > _WAITING


def waiting(field: Field, orbit: Orbit) -> tuple[np.ndarray, float]:
    """The coordinates at which an orbit spends most time, and the share of its period that it spends there."""
    nodes = orbit.nodes.reshape(-1, field.n)
    states, tried = field.in_boxes(nodes), np.linspace(0, len(nodes) - 1, 100).astype(int)
    offsets = states - states[tried, None]
    distances = np.abs((offsets - np.round(offsets) * field.angle) / (np.ptp(states, axis=0) + 1e-6)).max(axis=2)
    shares = np.diff(node_times(orbit.mesh).ravel(), prepend=0) / orbit.period
    waits = np.maximum(1 - distances / _PLACE, 0) @ shares
    return nodes[tried[waits.argmax()]], float(waits.max())


def settled_steps(field: Field, steps: list[Step], stuck: bool) -> int:
    """For how many steps the parameters have had their last values."""
    shares, family = steps[-1].b.orbit.shares, field.family
    slack = (_SETTLED + _DIGITS * np.abs(field.values(shares)) / (family.high - family.low)) * (_STUCK if stuck else 1)
    moved = (i for i, step in enumerate(reversed(steps)) if (np.abs(step.a.orbit.shares - shares) > slack).any())
    return next(moved, len(steps))
