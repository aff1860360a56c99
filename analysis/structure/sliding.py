"""Fields that jump, made continuous in a way that keeps their sticking and sliding (Filippov 1988).

First the *surfaces* are found on which the field jumps. Switches whose levels are multiples of each other at generic
states share a surface. Bisection finds places on it, and the rates on its two sides tell a jump from a mere corner.

Within a thin layer around a surface, the two sides' fields are mixed so that the motion stays on the surface wherever
both point towards it. The mixture then gives way to each side's own field. The result has true derivatives: a stuck
mass lies on a line of equilibria, and a cycle's multipliers include the effect of each jump.

It is exact on one surface, and where several meet if their effects add up. A surface that has all the generic states on
one side is missed, and a field with too many surfaces is left as it is.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from basinscope.analysis.arrays import Numbers, States, Theta
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.field import generic_thetas, rates_at
from basinscope.analysis.integration.traced import Flag, Parameters, Scalar, Vector
from basinscope.analysis.linalg import NONZERO, finite_part, unit_vectors
from basinscope.analysis.rows import take
from basinscope.analysis.structure.switches import has_switches, switched
from basinscope.models.system import System

LAYER = 2e-6  # its half-width in box sides: about the default error of a step, so that a chattering orbit lands in it
_MOST_SURFACES = 12  # each costs an evaluation of the field. With more, the field is left as it is
_MOST_SWITCHES = 512  # likewise: each may cost a bisection

# Finding the surfaces.
_PROBES = 64  # generic states, between which a surface is sought
_REACHES = (1, 1, 3, 30)  # the boxes over which the probes are spread, in turn
_LATEST = 100  # of the probes' times
_SPREAD = 0.1  # of the generic parameter values, as a share of the defaults
_PARALLEL = 1 - 1e-14  # the cosine between the levels of two switches, above which they differ by a factor and rounding
_BISECTIONS = 56  # more than a float has binary digits
_JUMP = 1e-6  # the least change across a surface, as a share of the rates; a square root's corner leaves 1e-8

# Mixing the fields.
_ROUNDING = 1e-14  # of the terms of a sum, which is zero below that
_RELEASE = 0.1  # how far outside 0 to 1 the share for sliding may lie, before an orbit is taken to cross
_PASSES = 4  # of Gauss and Seidel's iteration for surfaces that act on each other

ProbeLevels = Float[np.ndarray, "switches probes"]


class _Surface(NamedTuple):
    """Its level is that of its leading switch, and its upper side is where that is positive."""

    leader: int
    same_sign: dict[int, bool]  # for each of its switches, whether that one's level has the sign of the leader's


@functools.lru_cache(maxsize=64)
def with_sliding(system: System) -> System:
    """The system with a continuous field; the same object if its field does not jump."""
    surfaces = _jumping_surfaces(system) if has_switches(system) else []
    if not 0 < len(surfaces) <= _MOST_SURFACES:
        return system
    rhs = jax.jit(functools.partial(_mixed, system, surfaces), inline=True)
    return dataclasses.replace(system, rhs=rhs)


# Finding the surfaces, on the host.


class _TimedStates(NamedTuple):
    t: Numbers
    y: States


def _jumping_surfaces(system: System) -> list[_Surface]:
    rng = np.random.default_rng(0)
    (theta,) = generic_thetas(system, rng, 1, spread=_SPREAD)
    probes = _probes(system, rng)
    levels = finite_part(_levels_at(system, theta, probes))
    if len(levels) > _MOST_SWITCHES:
        return []

    jumping = []
    for surface in _surfaces(levels):
        below = np.flatnonzero(levels[surface.leader] < 0)
        above = np.flatnonzero(levels[surface.leader] > 0)
        if not len(below) or not len(above):
            continue
        lower = take(probes, rng.choice(below, _PROBES))
        upper = take(probes, rng.choice(above, _PROBES))
        lower, upper = _bisected(system, theta, surface, lower=lower, upper=upper)
        if _jumps(system, theta, probes, lower=lower, upper=upper):
            jumping.append(surface)
    return jumping


def _probes(system: System, rng: np.random.Generator) -> _TimedStates:
    """Generic states in and far around the box. Each time serves two of them."""
    reach = np.resize(_REACHES, _PROBES)[:, None]
    y = system.low + system.width * (0.5 + reach * rng.uniform(-0.5, 0.5, (_PROBES, system.n)))
    times = rng.uniform(0, _LATEST, _PROBES // 2)
    return _TimedStates(t=np.tile(times, 2), y=np.where(system.population, np.abs(y), y))


def _surfaces(levels: ProbeLevels) -> list[_Surface]:
    """The switches in groups. Each is led by the first one whose levels are a multiple of its own."""
    cosines = unit_vectors(levels) @ unit_vectors(levels).T
    groups: dict[int, dict[int, bool]] = {}
    for switch, cosine in enumerate(cosines):
        always_zero = not cosine[switch]
        leader = switch if always_zero else int(np.argmax(np.abs(cosine) > _PARALLEL))
        groups.setdefault(leader, {})[switch] = bool(cosine[leader] > 0)
    return [_Surface(leader=leader, same_sign=same_sign) for leader, same_sign in groups.items()]


def _bisected(
    system: System, theta: Theta, surface: _Surface, *, lower: _TimedStates, upper: _TimedStates
) -> tuple[_TimedStates, _TimedStates]:
    """Pairs on the two sides of a surface, brought together until only rounding parts them."""
    for _ in range(_BISECTIONS):
        middle = _TimedStates(t=(lower.t + upper.t) / 2, y=(lower.y + upper.y) / 2)
        above = _levels_at(system, theta, middle)[surface.leader] > 0
        lower = _TimedStates(t=np.where(above, lower.t, middle.t), y=np.where(above[:, None], lower.y, middle.y))
        upper = _TimedStates(t=np.where(above, middle.t, upper.t), y=np.where(above[:, None], middle.y, upper.y))
    return lower, upper


def _jumps(system: System, theta: Theta, probes: _TimedStates, *, lower: _TimedStates, upper: _TimedStates) -> bool:
    """Whether the rates differ within any pair."""

    def rates(at: _TimedStates) -> States:
        return rates_at(system, theta[None], at.y[None], at.t[None])[0]

    below = rates(lower)
    above = rates(upper)
    # A rate may vanish on the surface, so its least size elsewhere is part of the scale.
    least_elsewhere = np.nanmin(np.abs(rates(probes)), axis=0, initial=np.inf)
    size = np.abs(below) + np.abs(above) + least_elsewhere
    return bool((np.abs(above - below) > _JUMP * size).any())


def _levels_at(system: System, theta: Theta, at: _TimedStates) -> ProbeLevels:
    return np.asarray(_levels_kernel(system)(at.t, at.y, theta)).T


@functools.lru_cache(maxsize=64)
def _levels_kernel(system: System) -> Kernel:
    def levels(
        times: Float[Array, " probes"], states: Float[Array, "probes n"], theta: Parameters
    ) -> Float[Array, "probes switches"]:
        return jax.vmap(lambda t, y: switched(system, t, y, theta, above={}).levels)(times, states)

    return Kernel(levels)


# Mixing the fields, traced.


class _Bearing(NamedTuple):
    """How a state lies to one surface."""

    above: Flag
    own_share: Scalar  # of the upper side's field in the field as written: 1 or 0
    distance: Scalar  # in box sides, with the sign of the level
    near: Flag  # within twice the layer, where the mixture ends
    in_time: Scalar  # the derivative of the level by time
    gradient: Vector  # and by the state


class _Mixture(NamedTuple):
    """What one surface makes of the field."""

    share: Scalar  # of the upper side's field
    pull: Vector  # draws an orbit from anywhere in the layer on to the surface, at a rate that is not stiff


def _mixed(system: System, surfaces: list[_Surface], t: Scalar, y: Vector, theta: Parameters) -> Vector:
    t = jnp.asarray(t, float)
    bearings = _bearings(system, surfaces, t, y, theta)

    def field(*, across: int | None) -> Vector:
        """The rates on the state's own side of every surface, except of the one that is named."""
        above = {}
        for number, (surface, bearing) in enumerate(zip(surfaces, bearings)):
            side = ~bearing.above if number == across else bearing.above
            for switch, same_sign in surface.same_sign.items():
                above[switch] = side if same_sign else ~side
        return switched(system, t, y, theta, above=above).rates

    rates = field(across=None)
    jumps = []  # for each surface that is near, the upper side's rates less the lower side's
    for number, bearing in enumerate(bearings):
        jump = (rates - field(across=number)) * (2 * bearing.own_share - 1)
        jumps.append(jnp.where(bearing.near, jump, 0.0))

    # Each surface in turn finds its share, given those of the others.
    mixtures = [_Mixture(share=bearing.own_share, pull=jnp.zeros_like(rates)) for bearing in bearings]
    for _ in range(_PASSES if len(surfaces) > 1 else 1):
        for number, (bearing, jump) in enumerate(zip(bearings, jumps)):
            old_share = mixtures[number].share
            mixtures[number] = _mixture(bearing, jump=jump, rates=rates, share=old_share)
            rates = rates + (mixtures[number].share - old_share) * jump

    # What rounding leaves of forces that cancel would let a stuck orbit creep.
    cancelled = jnp.abs(rates) < _ROUNDING * sum(jnp.abs(jump) for jump in jumps)
    rates = rates - jax.lax.stop_gradient(jnp.where(cancelled, rates, 0.0))
    return sum((mixture.pull for mixture in mixtures), rates)


def _bearings(system: System, surfaces: list[_Surface], t: Scalar, y: Vector, theta: Parameters) -> list[_Bearing]:
    def levels_at(t: Scalar, y: Vector) -> Float[Array, " surfaces"]:
        of_switches = switched(system, t, y, theta, above={}).levels
        return jnp.stack([of_switches[surface.leader] for surface in surfaces])

    levels = levels_at(t, y)
    in_time, gradients = jax.jacfwd(levels_at, argnums=(0, 1))(t, y)
    above = levels >= 0
    per_box_side = jnp.sqrt(((gradients * system.width[None]) ** 2).sum(axis=1))
    distances = levels / jnp.maximum(jax.lax.stop_gradient(per_box_side), NONZERO)
    own_shares = 1.0 * above
    return [
        _Bearing(
            above=above[number],
            own_share=own_shares[number],
            distance=distances[number],
            near=jnp.abs(distances[number]) < 2 * LAYER,
            in_time=in_time[number],
            gradient=gradients[number],
        )
        for number in range(len(surfaces))
    ]


def _mixture(bearing: _Bearing, *, jump: Vector, rates: Vector, share: Scalar) -> _Mixture:
    """One surface's next mixture, from the `rates` that its present `share` gives."""
    effect = (bearing.gradient * jump).sum()  # of the share on the drift
    drift = bearing.in_time + (bearing.gradient * rates).sum()  # of the level
    holds = effect < -_ROUNDING * jnp.abs(bearing.gradient * jump).sum()  # the jump acts towards the surface
    sliding_share = share - drift / jnp.where(holds, effect, 1.0)  # it would keep the distance as it is

    # `slides` is 1 where that share is a true mixture, and falls to 0 where the orbit crosses.
    excess = jnp.abs(sliding_share - 0.5) - 0.5
    slides = jnp.where(holds, jnp.clip(1 - excess / _RELEASE, 0, 1), 0.0)
    # An orbit that only crosses meets an even ramp, whose errors on the two sides all but cancel.
    ramp = 0.5 + bearing.distance / (4 * LAYER)
    inner_share = slides * jnp.clip(sliding_share, 0, 1) + (1 - slides) * ramp

    weight = jnp.clip(2 - jnp.abs(bearing.distance) / LAYER, 0, 1)  # 1 in the layer, and 0 at twice its width
    return _Mixture(
        share=bearing.own_share + jnp.where(bearing.near, weight * (inner_share - bearing.own_share), 0.0),
        pull=jnp.where(bearing.near, slides * weight * bearing.distance, 0.0) * jump,
    )
