"""Fields that jump, made continuous in a way that keeps their sticking and sliding (Filippov 1988).

Within a thin layer around a switching surface, the two sides' fields are mixed so that the motion stays on the surface
wherever both point towards it. The mixture then gives way to each side's own field. The result has true derivatives: a
stuck mass lies on a line of equilibria, and a cycle's multipliers include the effect of each jump. It is exact on one
surface, and where several meet if their effects add up.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.linalg import unit_vectors
from basinscope.analysis.structure.switches import has_switches, switched
from basinscope.models.system import System

LAYER = 2e-6  # its half-width in box sides: about the default error of a step, so that a chattering orbit lands in it
_MOST_SURFACES = 12  # each costs an evaluation of the field. With more, the field is left as it is
_MOST_SWITCHES = 512
_PAIRS = 32  # of states, between which a surface is sought
_BISECTIONS = 56
_JUMP = 1e-6  # the least change across a surface, as a share of the rates; a square root's corner leaves 1e-8
_ROUNDING = 1e-14  # of the terms of a sum, which is zero below that
_RELEASE = 0.1  # how far outside 0 to 1 the share for sliding may lie, before an orbit is taken to cross
_PASSES = 4  # of Gauss and Seidel's iteration for surfaces that act on each other

Surface = list[tuple[int, bool]]  # its switches, and whether each one's level has the sign of the first


@functools.lru_cache(maxsize=64)
def with_sliding(system: System) -> System:
    """The system with a continuous field; the same object if its field does not jump."""
    surfaces = _jumping_surfaces(system) if has_switches(system) else []
    if not 0 < len(surfaces) <= _MOST_SURFACES:
        return system
    rhs = jax.jit(functools.partial(_mixed, system, surfaces), inline=True)
    return dataclasses.replace(system, rhs=rhs)


def _jumping_surfaces(system: System) -> list[Surface]:
    rng, count = np.random.default_rng(0), 2 * _PAIRS
    thetas = np.where(system.theta == 0, 0.5, system.theta) * rng.uniform(0.9, 1.1, (1, len(system.theta)))
    reach = np.tile([1, 1, 3, 30], count // 4)[:, None]
    y = system.low + system.width * (0.5 + reach * rng.uniform(-0.5, 0.5, (count, system.n)))
    y, t = np.where(system.population, np.abs(y), y), np.tile(rng.uniform(0, 100, _PAIRS), 2)
    kernel = _levels_kernel(system)
    levels = np.nan_to_num(kernel(t, y, thetas[0]), posinf=0, neginf=0).T
    if len(levels) > _MOST_SWITCHES:
        return []

    def jumps(switch: int) -> bool:
        sides = np.flatnonzero(levels[switch] < 0), np.flatnonzero(levels[switch] > 0)
        if not all(map(len, sides)):
            return False
        low, high = (np.column_stack([t, y])[rng.choice(side, count)] for side in sides)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            above = np.asarray(kernel(middle[:, 0], middle[:, 1:], thetas[0]))[:, switch, None] > 0
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        ends = np.stack([low, high, np.column_stack([t, y])])
        rates = rates_at(system, thetas, ends[None, ..., 1:], ends[None, ..., 0])[0]
        size = np.abs(rates[0]) + np.abs(rates[1]) + np.nanmin(np.abs(rates[2]), axis=0, initial=np.inf)
        return bool((np.abs(rates[1] - rates[0]) > _JUMP * size).any())

    alike = unit_vectors(levels) @ unit_vectors(levels).T
    surfaces: dict[int, Surface] = {}
    for switch, row in enumerate(alike):
        first = int(np.argmax(np.abs(row) > 1 - 1e-14)) if row[switch] else switch
        surfaces.setdefault(first, []).append((switch, bool(row[first] > 0)))
    return [surface for first, surface in surfaces.items() if jumps(first)]


@functools.lru_cache(maxsize=64)
def _levels_kernel(system: System) -> Kernel:
    def levels(times: jax.Array, states: jax.Array, theta: jax.Array) -> jax.Array:
        """(rows, switches): each switch's level, which is zero on its surface."""
        return jax.vmap(lambda t, y: switched(system, t, y, theta, {})[1])(times, states)

    return Kernel(levels)


def _mixed(system: System, surfaces: list[Surface], t: Any, y: Any, theta: Any) -> jax.Array:
    def levels(t: Any, y: Any) -> jax.Array:
        every = switched(system, t, y, theta, {})[1]
        return jnp.stack([every[surface[0][0]] for surface in surfaces])

    def field(flipped: int | None) -> jax.Array:
        sides = [~above[i] if i == flipped else above[i] for i in range(len(surfaces))]
        set_to = {k: side if alike else ~side for side, surface in zip(sides, surfaces) for k, alike in surface}
        return switched(system, t, y, theta, set_to)[0]

    t = jnp.asarray(t, float)
    level, (in_time, gradient) = levels(t, y), jax.jacfwd(levels, (0, 1))(t, y)
    above, side = level >= 0, jnp.sqrt(((gradient * system.width[None]) ** 2).sum(axis=1))
    distance = level / jnp.maximum(jax.lax.stop_gradient(side), 1e-300)
    rates, own = field(None), 1.0 * above
    near = [jnp.abs(distance[i]) < 2 * LAYER for i in range(len(surfaces))]
    jumps = [jnp.where(near[i], (rates - field(i)) * (2 * own[i] - 1), 0.0) for i in range(len(surfaces))]
    shares = [own[i] for i in range(len(surfaces))]  # of the upper side's field in the mixture
    pulls = [jnp.zeros_like(rates)] * len(surfaces)
    for i in [*range(len(surfaces))] * (_PASSES if len(surfaces) > 1 else 1):
        effect, drift = (gradient[i] * jumps[i]).sum(), in_time[i] + (gradient[i] * rates).sum()
        holds = effect < -_ROUNDING * jnp.abs(gradient[i] * jumps[i]).sum()
        sliding = shares[i] - drift / jnp.where(holds, effect, 1.0)  # the share that would keep the distance as it is
        slides = jnp.where(holds, jnp.clip(1 - (jnp.abs(sliding - 0.5) - 0.5) / _RELEASE, 0, 1), 0.0)
        # An orbit that only crosses meets an even ramp, whose errors on the two sides all but cancel.
        inner = slides * jnp.clip(sliding, 0, 1) + (1 - slides) * (0.5 + distance[i] / (4 * LAYER))
        weight = jnp.clip(2 - jnp.abs(distance[i]) / LAYER, 0, 1)
        share = own[i] + jnp.where(near[i], weight * (inner - own[i]), 0.0)
        rates, shares[i] = rates + (share - shares[i]) * jumps[i], share
        # This draws an orbit from anywhere in the layer on to the surface, at a rate that is not stiff.
        pulls[i] = jnp.where(near[i], slides * weight * distance[i], 0.0) * jumps[i]
    # What rounding leaves of forces that cancel would let a stuck orbit creep.
    cancelled = jnp.abs(rates) < _ROUNDING * sum(map(jnp.abs, jumps))
    return sum(pulls, rates - jax.lax.stop_gradient(jnp.where(cancelled, rates, 0.0)))
