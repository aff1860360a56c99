"""Singular faces: where some populations are all zero, and the field has no derivative.

There are two sorts. A loss such as sqrt(x) y takes one population to zero in finite time. A ratio such as x y / (x + y)
is 0/0 where several are gone. No eigenvalue says whether such a face attracts, and no trap can lie around it: orbits
that start arbitrarily near it may still leave. So each orbit must get there by itself, and is then labelled within it.

The faces are found by trial, at each parameter point. With a set of populations vanishingly small and the other states
generic, the set makes a singular face if:

1. its rates shrink with it, so that the face is invariant, and the other rates stay bounded;
2. the slope along some member blows up or depends on the members' ratios, and no smaller face explains that;
3. for a single population, it is a loss that blows up. A gain would carry it away from zero.

The field is then *frozen* on each face, and just beside it: the members' rates are zero. That gives it derivatives
there, in which the members neither grow nor decay. `dynamics/flows/vanishing.py` decides what becomes of an orbit that
freezes. With over seven populations, only the smallest sets and the set of all are tried.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from basinscope.analysis.arrays import Indices, Mask, SampleNumbers, Thetas
from basinscope.analysis.integration.field import box_points, derivatives_along, rates_at
from basinscope.analysis.integration.landmarks import telling_times
from basinscope.analysis.integration.traced import Parameters, Scalar, Vector
from basinscope.analysis.structure.switches import has_switches
from basinscope.models.system import Face, System

# Sizes, in box sides.
FROZEN = 1e-45  # a face's members freeze once all are below this
NEGLIGIBLE_BESIDE_A_FACE = 1e-65  # so a member must be followed accurately down to this, for their ratios to be right
_GHOST = 1e-70  # what the field sees of a frozen one: less than any that matters, and its fourth power is a float

# The trial.
_MOST_SETS = 128
_TRIALS = 4  # generic states, or one for each telling time
_SMALL = 1e-50
_SMALLER = 1e-60
_SHRINKS = 0.7  # the most that a member's rate keeps between those sizes, which admits any power above 0.02
BLOWS_UP = 1.1  # the least factor on a slope between them, which admits any power below 0.995
_DIFFERS = 1e-6  # the share by which a slope must change with the ratios
_FLAT = 1e-12  # a smaller slope is that of a higher power


class WithFaces(NamedTuple):
    """A system's singular faces, and the parameter points at which it has just those."""

    faces: tuple[Face, ...]
    points: Indices


class _Probe(NamedTuple):
    rates: Float[np.ndarray, "points trials n"]
    slopes: Float[np.ndarray, "points trials along members"]  # of the members' rates, along each member


@np.errstate(all="ignore")
def singular_faces(system: System, thetas: Thetas) -> list[WithFaces]:
    """Every point stands in one entry."""
    without_any = [WithFaces(faces=(), points=np.arange(len(thetas)))]
    if not system.population.any() or not system.is_plain_flow or _is_plainly_smooth(system, thetas):
        return without_any
    found: dict[Face, Mask] = {}
    times = telling_times(system, thetas)
    for face in _sets_to_try(system):
        singular = _singular_members(system, thetas, times, face)
        for smaller, holds in found.items():
            if set(smaller) < set(face):
                singular[np.ix_(holds, np.isin(face, smaller))] = False
        if singular.any():
            found[face] = np.asarray(singular.any(axis=1))
    if not found:
        return without_any

    patterns, pattern = np.unique(np.column_stack(list(found.values())), axis=0, return_inverse=True)
    return [
        WithFaces(faces=tuple(itertools.compress(found, holds)), points=np.flatnonzero(pattern.ravel() == number))
        for number, holds in enumerate(patterns)
    ]


@functools.lru_cache(maxsize=64)
def frozen_on(system: System, faces: tuple[Face, ...]) -> System:
    """The system with its field frozen on these faces; the same object if there are none."""
    if not faces:
        return system
    rhs = jax.jit(functools.partial(_frozen_field, system, faces), inline=True)
    return dataclasses.replace(system, rhs=rhs, singular_faces=faces)


def _frozen_field(system: System, faces: tuple[Face, ...], t: Scalar, y: Vector, theta: Parameters) -> Vector:
    frozen = jnp.zeros(system.n, bool)
    for face in faces:
        largest = functools.reduce(jnp.maximum, [y[member] / system.width[member] for member in face])
        frozen |= np.isin(np.arange(system.n), face) & (largest < FROZEN)
    rates = system.rhs(t, jnp.where(frozen, _GHOST * system.width, y), theta)
    return jnp.where(frozen, 0.0, rates)


def _is_plainly_smooth(system: System, thetas: Thetas) -> bool:
    """Whether the field has a derivative where all populations are zero, which spares most models the trial.

    Any singular term leaves NaN or infinity there, unless a switch or the time hides it.
    """
    if system.uses_time or has_switches(system):
        return False
    states = np.repeat(box_points(system, 1) * ~system.population, len(thetas), axis=0)
    return bool(np.isfinite(derivatives_along(system, thetas, states, np.ones((len(thetas), 1, system.n)))).all())


def _sets_to_try(system: System) -> Iterator[Face]:
    """The smallest first."""
    populations = tuple(np.flatnonzero(system.population).tolist())
    for size in range(1, len(populations) + 1):
        so_far = sum(math.comb(len(populations), smaller) for smaller in range(1, size + 1))
        if so_far > _MOST_SETS and size > 1:
            yield populations
            return
        yield from itertools.combinations(populations, size)


def _singular_members(
    system: System, thetas: Thetas, times: SampleNumbers, face: Face
) -> Bool[np.ndarray, "points members"]:
    """The members along which the field has no slope; none where the set fails another condition."""
    ratios = np.geomspace(0.3, 3, len(face))
    small = _probe(system, thetas, times, face, _SMALL * ratios)
    smaller = _probe(system, thetas, times, face, _SMALLER * ratios)
    reversed_ = _probe(system, thetas, times, face, _SMALLER * ratios[::-1])

    may_keep = np.where(np.isin(np.arange(system.n), face), _SHRINKS, 2.0)
    defined = np.isfinite(small.rates)
    invariant = ((np.abs(smaller.rates) <= may_keep * np.abs(small.rates)) | ~defined).all(axis=(1, 2))

    steepness = np.abs(smaller.slopes)
    blows_up = steepness > BLOWS_UP * np.abs(small.slopes)
    follows_ratios = np.abs(smaller.slopes - reversed_.slopes) > _DIFFERS * steepness
    singular = (blows_up | follows_ratios) & (steepness > _FLAT)
    if len(face) == 1:
        invariant &= ~(singular & (smaller.slopes > 0)).any(axis=(1, 2, 3))
    return singular.any(axis=(1, 3)) & invariant[:, None]


def _probe(
    system: System, thetas: Thetas, times: SampleNumbers, face: Face, sizes: Float[np.ndarray, " members"]
) -> _Probe:
    """The field where the members have these sizes. A slope is taken by doubling one of them."""
    members = list(face)
    sizes = sizes * system.width[members]
    trials = max(_TRIALS, times.shape[1])
    y = np.repeat(box_points(system, trials)[:, None], 1 + len(face), axis=1)
    y[:, :, members] = sizes * (1 + np.eye(1 + len(face), len(face), k=-1))
    rates = rates_at(system, thetas, np.broadcast_to(y, (len(thetas), *y.shape)), times[:, :, None])
    rise = rates[:, :, 1:, members] - rates[:, :, :1, members]
    return _Probe(rates=rates[:, :, 0], slopes=rise / sizes[:, None])
