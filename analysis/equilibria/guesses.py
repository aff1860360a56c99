"""The guesses from which the search for roots begins. They are the same at every parameter point.

A face is a choice of which populations are absent. If there are few faces, each one gets guesses, and twice as many for
each further population that is present on it. Otherwise a sample is searched: the empty face, each population alone,
some random faces, and the interior.

On each face the guesses form a Latin hypercube, so that they spread evenly along every state.

A further search, at a point that is known to lack a root, has new guesses of that sort, and as many again that are
placed by the roots known there.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from basinscope.analysis.arrays import Integers, Mask, Numbers, States
from basinscope.analysis.rows import concatenate
from basinscope.models.system import System

# For each unit of effort.
_GUESSES = 54  # shared among the faces, where every one is searched
_RANDOM_FACES = 16  # in a sample; the interior then gets as many guesses
_CROWDED_STATES = 2**11  # in all the guesses of one sort that have most states present: each costs n^3
_FEWEST_CROWDED = 4  # such guesses, however many states there are

_FEW_FACES = 16  # times the square of the effort: up to so many faces are all searched
_FEWEST_ON_A_FACE = 4  # where every one is searched; enough for a wide guess and one that is not deflated
_ON_A_SAMPLED_FACE = 2
_SPARSEST = 0.2  # the least chance of a population to be present on a random face

# Every third guess is wide: populations range over several decades, and other states around the box.
_WIDE_EVERY = 3
_DECADES = 4
_DECADES_BELOW = 3.5  # the top of the box
# Most guesses are deflated, so that they stay on their face. The second of every four is free to leave it.
_UNDEFLATED_EVERY = 4

# A guess that is placed by two roots lies at a share of the way from one to the other, in each state.
_OVERSHOOT = 0.25  # the shares run this far beyond both
_SCATTER = 1.0  # the most that those of one guess differ by. Half the guesses stay on the line


class RootGuesses(NamedTuple):
    state: States
    deflate: Mask  # solve for the per-capita rates


class FurtherGuesses(NamedTuple):
    """What a further search begins from. It is the same at every parameter point, but for the roots known there."""

    fresh: RootGuesses
    first: Numbers  # which two of a point's roots place each guess, as shares of their number
    second: Numbers
    shares: States

    def at(self, system: System, roots: States) -> RootGuesses:
        """The guesses at a point that has these roots. A population that both have is placed by its logarithm."""
        if len(roots) < 2:
            return self.fresh
        first = (self.first * len(roots)).astype(int)
        second = (first + 1 + (self.second * (len(roots) - 1)).astype(int)) % len(roots)
        a = roots[first]
        b = roots[second]
        with np.errstate(all="ignore"):
            by_factors = a * (b / a) ** self.shares
        by_differences = a + self.shares * system.difference(b, a)
        state = np.where(system.population, np.where(a * b > 0, by_factors, np.abs(by_differences)), by_differences)
        return concatenate([self.fresh, RootGuesses(state=state, deflate=np.ones(len(state), bool))])


class _Faces(NamedTuple):
    """The faces to search. The first is the one without any population."""

    present: Bool[np.ndarray, "rows populations"]
    guesses: Integers  # how many each gets


def searches_every_face(system: System, effort: int) -> bool:
    return 2 ** int(system.population.sum()) <= _FEW_FACES * effort**2


def most_crowded_guesses(system: System, effort: int) -> int:
    """How many guesses of one sort a parameter point can afford, if most states are present in them."""
    return max(_CROWDED_STATES // system.n, _FEWEST_CROWDED) * effort


@functools.lru_cache(maxsize=64)
def first_guesses(system: System, effort: int) -> RootGuesses:
    return _over_faces(system, effort, np.random.default_rng(0))


@functools.lru_cache(maxsize=64)
def further_guesses(system: System, effort: int, attempt: int) -> FurtherGuesses:
    rng = np.random.default_rng(1 + attempt)
    fresh = _over_faces(system, max(1, effort // 2), rng)
    count = len(fresh.state)
    first, second, along = _latin_hypercube(count, 3, rng).T
    scatter = _SCATTER * (_latin_hypercube(count, system.n, rng) - 0.5) * (np.arange(count) % 2)[:, None]
    shares = (1 + 2 * _OVERSHOOT) * along[:, None] - _OVERSHOOT + scatter
    return FurtherGuesses(fresh=fresh, first=first, second=second, shares=shares)


def _over_faces(system: System, effort: int, rng: np.random.Generator) -> RootGuesses:
    faces = (
        _every_face(system, effort) if searches_every_face(system, effort) else _sample_of_faces(system, effort, rng)
    )
    if system.population.all():
        faces.guesses[0] = 1  # the empty face is then a single state
    return concatenate([_on_face(system, present, count, rng) for present, count in zip(faces.present, faces.guesses)])


def _every_face(system: System, effort: int) -> _Faces:
    populations = int(system.population.sum())
    choices = list(itertools.product([False, True], repeat=populations))
    present = np.array(choices, bool).reshape(len(choices), populations)
    weight = 2.0 ** present.sum(axis=1)
    total = min(_GUESSES * effort, 2 * most_crowded_guesses(system, effort))
    shares = np.round(total * weight / weight.sum())
    return _Faces(present=present, guesses=np.maximum(_FEWEST_ON_A_FACE, shares).astype(int))


def _sample_of_faces(system: System, effort: int, rng: np.random.Generator) -> _Faces:
    populations = int(system.population.sum())
    count = min(_RANDOM_FACES * effort, most_crowded_guesses(system, effort))
    draws = rng.random((count, populations))
    chance = rng.uniform(_SPARSEST, 1, (count, 1))

    empty = np.zeros(populations, bool)
    each_alone = np.eye(populations, dtype=bool)
    interior = np.ones(populations, bool)
    boundary = np.vstack([empty, each_alone, draws < chance])
    return _Faces(
        present=np.vstack([boundary, interior]),
        guesses=np.append(np.full(len(boundary), _ON_A_SAMPLED_FACE), count),
    )


def _on_face(
    system: System, present: Bool[np.ndarray, " populations"], count: int, rng: np.random.Generator
) -> RootGuesses:
    shares = _latin_hypercube(count, system.n, rng)
    inside = system.low + system.width * shares
    over_decades = system.high * 10 ** (_DECADES * shares - _DECADES_BELOW)
    around_box = inside + system.width * (2 * shares - 1)
    wide = np.where(system.population, over_decades, around_box)

    number = np.arange(count)
    is_wide = number % _WIDE_EVERY == _WIDE_EVERY - 1
    state = np.where(is_wide[:, None], wide, inside)
    state[0, ~system.population] = 0  # symmetric models have a root there, and it may be a multiple one
    state[:, system.population] *= present[None]
    return RootGuesses(state=state, deflate=number % _UNDEFLATED_EVERY != 1)


def _latin_hypercube(count: int, n: int, rng: np.random.Generator) -> States:
    """Points in the unit cube, one in each of `count` equal slices along every axis."""
    slices = np.argsort(rng.random((count, n)), axis=0)
    return (slices + rng.random((count, n))) / count
