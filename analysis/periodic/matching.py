"""Whether a cycle is one that a branch already has. Orbits are compared as curves, whatever their phase and mesh."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basinscope.analysis.periodic.correction import Corrector, Cycle, Step
from basinscope.analysis.periodic.field import Field
from basinscope.analysis.periodic.orbit import Metric, Orbit

_PROBES = 8
_SAME_PERIOD, _SAME_PLACE = 1e-4, 1e-3  # relative, and in units: well above the error of a sweep's cycles
_DEEPEST = -200  # a sweep does not tell how far a logarithm falls below this
_ROUGH = 50  # an interpolated orbit may be this many times as far off


class SampledCycle(NamedTuple):
    """Enough of a cycle to know it again."""

    shares: np.ndarray
    period: float
    states: np.ndarray  # in order along it, in the model's own coordinates


def sampled(field: Field, orbit: Orbit) -> SampledCycle:
    return SampledCycle(orbit.shares, orbit.period, field.decode(orbit.nodes[:, -1]))


def resembles(field: Field, orbit: Orbit, other: SampledCycle, slack: float = 1.0) -> bool:
    """Whether the periods agree, and each of the other's states lies on the orbit. Parameters are not compared."""
    if not abs(np.log(orbit.period / other.period)) < slack * _SAME_PERIOD:
        return False
    outline, unit, states = orbit.outline(), Metric(field, orbit).unit.max(axis=0), slice(field.n - field.forced)
    probes = field.encode(other.states[np.arange(_PROBES) * len(other.states) // _PROBES])
    outline, probes = (np.where(field.logged, np.maximum(u, _DEEPEST), u) for u in (outline, probes))
    offsets = probes[:, None] - outline[:-1]
    offsets = ((offsets - np.round(offsets) * field.angle) / unit)[..., states]
    chords = (np.diff(outline, axis=0) / unit)[:, states]
    share = np.clip((offsets * chords).sum(axis=2) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
    return bool(np.linalg.norm(offsets - share[..., None] * chords, axis=2).min(axis=1).max() < slack * _SAME_PLACE)


def passages(step: Step, axis: int, share: float) -> Iterator[float]:
    """The shares of the way along a step at which one parameter has this share of its range."""
    first, last = step.a.orbit.shares[axis], step.b.orbit.shares[axis]
    turning = step.a.heading[axis] * step.b.heading[axis] < 0
    if (first - share) * (last - share) <= 0 or (turning and abs(first - share) < step.length):
        cubic = step.cubic()[::-1, axis - len(step.a.heading)]
        roots = np.roots([*cubic, first - share])
        yield from sorted(float(root.real) for root in roots if not root.imag and abs(root.real - 0.5) < 0.5 + 1e-9)


def meeting(corrector: Corrector, step: Step, other: SampledCycle, axis: int = 0) -> Cycle | None:
    """The cycle within a step that is the sampled one, if there is one. It is sought by the parameter `axis`."""
    for share in passages(step, axis, other.shares[axis]):
        guess, directions = step.between(share)
        if np.abs(guess.shares - other.shares).max() < 1e-3 and resembles(corrector.field, guess, other, _ROUGH):
            cycle = corrector.land(guess, directions, axis, other.shares[axis]) or corrector.glance(guess, directions)
            if cycle and resembles(corrector.field, cycle.orbit, other):
                return cycle
    return None
