"""Whether a cycle is one that a branch already has. Orbits are compared as curves, whatever their phase and mesh.

Two cycles are the same if their periods agree, and a few states of one lie on the outline of the other. To find a cycle
on a branch, each step that passes its parameter is interpolated there, compared roughly, and then solved for and
compared in earnest. Two cycles that differ by less than the tolerances, as just after a doubling, are taken for one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import States
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.periodic.correction import Corrector, Cycle, CycleArc, arc_length, between, cubic
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.orbit import Metric, Orbit
from basinscope.analysis.periodic.shapes import Coordinates, Shares

_PROBES = 8
# These two are well above the error of a sweep's cycles.
_SAME_PERIOD = 1e-4  # relative
_SAME_PLACE = 1e-3  # in units
_ROUGH = 50  # an interpolated orbit may be this many times as far off
_SAME_SHARE = 1e-3  # of a range: and this far off in the other parameter
_DEEPEST = -200  # a sweep does not tell how far a logarithm falls below this
_STEP_ROUNDING = 1e-9  # of a step: a root this far outside it is at its end


class SampledCycle(NamedTuple):
    """Enough of a cycle to know it again."""

    shares: Shares
    period: float
    states: States  # in order along it, in the model's own coordinates


def sampled(field: CycleField, orbit: Orbit) -> SampledCycle:
    return SampledCycle(shares=orbit.shares, period=orbit.period, states=field.decode(orbit.mesh_points))


def resembles(field: CycleField, orbit: Orbit, other: SampledCycle, slack: float = 1.0) -> bool:
    """Whether the periods agree, and each of the other's states lies on the orbit. Parameters are not compared."""
    if not abs(np.log(orbit.period / other.period)) < slack * _SAME_PERIOD:
        return False
    unit = Metric(field, orbit).unit.max(axis=0)
    outline = _floored(field, orbit.outline())
    chosen = np.arange(_PROBES) * len(other.states) // _PROBES
    probes = _floored(field, field.encode(other.states[chosen]))

    # The distance from each probe to each chord of the outline. A sampled cycle has no clock.
    offsets = probes[:, None] - outline[:-1]
    offsets = ((offsets - np.round(offsets) * field.angle) / unit)[..., field.states]
    chords = (np.diff(outline, axis=0) / unit)[:, field.states]
    nearest = np.clip((offsets * chords).sum(axis=2) / ((chords**2).sum(axis=1) + NONZERO), 0, 1)
    distances = np.linalg.norm(offsets - nearest[..., None] * chords, axis=2)
    return bool(distances.min(axis=1).max() < slack * _SAME_PLACE)


def passages(arc: CycleArc, axis: int, share: float) -> Iterator[float]:
    """The shares of the way along an arc at which one parameter has this share of its range."""
    before = arc.start.orbit.shares[axis] - share
    after = arc.end.orbit.shares[axis] - share
    turning = arc.start.heading[axis] * arc.end.heading[axis] < 0
    if not (before * after <= 0 or (turning and abs(before) < arc_length(arc))):
        return
    coefficients = [arc.start.orbit.parts(term).shares[axis] for term in cubic(arc)]
    roots = np.roots([*coefficients[::-1], before])
    real = [float(root.real) for root in roots if not root.imag]
    yield from sorted(root for root in real if abs(root - 0.5) < 0.5 + _STEP_ROUNDING)


def meeting(corrector: Corrector, arc: CycleArc, other: SampledCycle, axis: int = 0) -> Cycle | None:
    """The cycle within an arc that is the sampled one, if there is one. It is sought by the parameter `axis`."""
    for share in passages(arc, axis, other.shares[axis]):
        guess, directions = between(arc, share)
        near = np.abs(guess.shares - other.shares).max() < _SAME_SHARE
        if not (near and resembles(corrector.field, guess, other, slack=_ROUGH)):
            continue
        landed = corrector.land(guess, directions, axis=axis, share=other.shares[axis])
        cycle = landed or corrector.try_inspect(guess, directions)
        if cycle and resembles(corrector.field, cycle.orbit, other):
            return cycle
    return None


def _floored(field: CycleField, u: Coordinates) -> Coordinates:
    return np.where(field.logged, np.maximum(u, _DEEPEST), u)
