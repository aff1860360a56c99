"""What becomes of an orbit that has frozen beside a singular face (`structure/singular.py`).

It has come within 1e-45 box sides of the face, with every population followed to a relative accuracy all the way.

An orbit *halts* when a single population freezes, so that the end of the round shows what took it there. If its loss
per head is blowing up, it reaches zero in a finite time that is too short to tell from none, and is set to zero. If
the loss is an ordinary one, it is *sunk* to a depth that marks it, and the other states go on without it for a round.

A sunk population only decays exponentially, and might come back. So do several that make a 0/0. But their per-capita
rates depend on their ratios and no longer on their size. So they are *lifted*, all by one factor, once the other states
have gone on without them. They are set to zero only if the next round shows that they will fall for ever:

1. They fell all the way again, without coming back first.
2. Their ratios stayed as they were, but for any population that was negligible beside the others and became more so.
3. Every other population that is a mere trace is falling too, and none that is small is rising. One that came back
   might feed them.

Otherwise they are lifted again whenever they freeze. So an orbit that does come back from such a depth does it at the
wrong time, and a cycle that dips so far stays unresolved.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Mask, Numbers, StateMasks, States, Thetas
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.integration.traced import Flag, Vector
from basinscope.analysis.structure.singular import BLOWS_UP, FROZEN, NEGLIGIBLE_BESIDE_A_FACE
from basinscope.models.system import Face

_SUNK = 1e-50  # box sides
_ON_THE_WAY = (1e10 * FROZEN, 2 * FROZEN)  # two sizes at which a loss per head is compared

# Natural logarithms of sizes in box sides, and of their ratios.
_FROZEN = np.log(FROZEN)
_LIFTED = np.log(1e-25)  # still far below anything that a model's constants could tell from zero
_LIFTED_IF_SLOW = _FROZEN + 8  # for a fall that takes more than a round from there
_ROUNDING = 1e-9
_NEGLIGIBLE = 10.0  # below the largest member
_SAME_RATIO = 1.0  # the change that a larger one may show, as it swings with the other states
_CATCHES_UP = 0.01  # of the fall, which a negligible one must not gain
_UNFOLLOWED = np.log(NEGLIGIBLE_BESIDE_A_FACE)  # a fed population below this has no accurate size
_TRACE = np.log(1e-10)
_SMALL = np.log(1e-2)
_FALLS = 1e-3  # in a round. Under a weak Allee effect a trace comes back too slowly to be seen rising
_NEAR = np.log(1e-4)  # below which a fall looks like rest


def has_halted(chart: Chart, u: Vector) -> Flag:
    """Traced: whether a single population of one orbit is frozen, and not yet judged."""
    width = chart.system.width
    absent = chart.encode(0 * width)
    frozen = chart.encode(FROZEN * width)
    sunk = chart.encode(_SUNK * width)
    halted = jnp.array(False)
    for i in _singles(chart):
        halted |= (u[i] > absent[i]) & (u[i] < frozen[i]) & (u[i] != sunk[i])
    return halted


def is_frozen(chart: Chart, u: States) -> Mask:
    """Whether each orbit is frozen beside some face, and not yet in it."""
    sizes = _log_sizes(chart, u)
    frozen = [_frozen_beside(face, sizes) for face in chart.system.singular_faces]
    return np.any([np.zeros(len(u), bool), *frozen], axis=0)


def is_falling(chart: Chart, before: States, now: States) -> Mask:
    """Whether a round took each orbit towards some face, from very near it, or left it frozen there."""
    earlier_sizes = _log_sizes(chart, before)
    sizes = _log_sizes(chart, now)
    falling = is_frozen(chart, now)
    for face in map(list, chart.system.singular_faces):
        largest = sizes[:, face].max(axis=1)
        falling |= (largest < _NEAR) & (largest > -np.inf) & (largest < earlier_sizes[:, face].max(axis=1) - 1)
    return falling


def thawed(chart: Chart, thetas: Thetas, before: States, now: States, *, phase: Numbers, peak: States) -> States:
    """The coordinates after a round from `before` to `now`, with frozen populations sunk, lifted or gone."""
    width = chart.system.width
    earlier_sizes = _log_sizes(chart, before)
    sizes = _log_sizes(chart, now)
    alone = np.zeros(now.shape, bool)
    together = np.zeros(now.shape, bool)
    for face in chart.system.singular_faces:
        frozen = alone if len(face) == 1 else together
        frozen[np.ix_(_frozen_beside(face, sizes), np.array(face))] = True
    halted = alone & (now != chart.encode(_SUNK * width))
    gone = _dying(chart, thetas, now, phase, halted)

    # Faces that share a population freeze each other's members, so all of an orbit's are lifted and judged as one.
    members = (together | alone) & ~gone
    came_back = _largest(_log_sizes(chart, peak), members) > _TRACE
    gone |= members & ~came_back & _fall_for_ever(chart, members, earlier_sizes, sizes)[:, None]

    is_slow = _largest(earlier_sizes, members) < _LIFTED - _ROUNDING
    is_slow &= ~(alone & ~halted).any(axis=1, keepdims=True)  # one that was sunk has had no chance to fall
    lift = np.where(is_slow, _LIFTED_IF_SLOW, _LIFTED) - _largest(sizes, members)
    lift = np.where(members, lift, 0.0)
    lifted = np.where(chart.logged, now + lift, now * np.exp(lift))
    return np.select([gone, halted & ~together], [chart.encode(0 * width), chart.encode(_SUNK * width)], lifted)


def _singles(chart: Chart) -> list[int]:
    """The populations that are a singular face by themselves."""
    return [face[0] for face in chart.system.singular_faces if len(face) == 1]


def _dying(chart: Chart, thetas: Thetas, u: States, phase: Numbers, halted: StateMasks) -> StateMasks:
    """Of the `halted` populations, those whose loss per head was growing as they shrank."""
    row, population = np.nonzero(halted)
    each = np.arange(len(row))
    losses = []
    for share in _ON_THE_WAY:
        y = chart.decode(u[row])
        y[each, population] = share * chart.system.width[population]
        losses.append(-rates_at(chart.system, thetas[row], y, phase[row])[each, population] / share)
    earlier, later = losses
    dying = np.zeros(halted.shape, bool)
    dying[row, population] = later > BLOWS_UP * np.maximum(earlier, 0)
    return dying


def _largest(sizes: States, members: StateMasks) -> Float[np.ndarray, "rows 1"]:
    return np.where(members, sizes, -np.inf).max(axis=1, keepdims=True)


def _log_sizes(chart: Chart, u: States) -> States:
    """Minus infinity for an absent population. They mean nothing for a state that is none."""
    is_absent = chart.decode(u) == 0
    logarithms = np.where(chart.logged, u, np.log(np.where(is_absent, 1.0, np.abs(u))))
    return np.where(is_absent, -np.inf, logarithms - np.log(chart.system.width))


def _frozen_beside(face: Face, sizes: States) -> Mask:
    largest = sizes[:, list(face)].max(axis=1)
    return (largest < _FROZEN) & (largest > -np.inf)


def _fall_for_ever(chart: Chart, members: StateMasks, before: States, now: States) -> Mask:
    """The three conditions, from the logarithms of the sizes at both ends of a round."""
    largest_before = _largest(before, members)
    fell_again = (np.abs(largest_before - [_LIFTED, _LIFTED_IF_SLOW]) < _ROUNDING).any(axis=1)

    gap_before = largest_before - before
    widening = _largest(now, members) - now - gap_before
    stays_behind = widening > -_CATCHES_UP * (largest_before - _FROZEN)
    holds = np.where(gap_before > _NEGLIGIBLE, stays_behind, np.abs(widening) < _SAME_RATIO)
    without_a_size = (now == -np.inf) | (chart.fed & (now < _UNFOLLOWED))
    ratios_hold = (holds | without_a_size | ~members).all(axis=1)

    is_gone = (now == -np.inf) | (chart.fed & (now < _LIFTED))
    is_trace = chart.system.population & ~members & (before < _TRACE) & ~is_gone
    is_small = chart.system.population & ~members & (before < _SMALL) & ~is_gone
    may_return = (is_trace & ~(now < before - _FALLS)) | (is_small & (now > before + _ROUNDING))
    return fell_again & ratios_hold & ~may_return.any(axis=1)
