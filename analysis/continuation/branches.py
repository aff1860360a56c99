"""Every feasible branch of equilibria along one parameter.

1. The equilibria are found at a grid of parameter values. Each that is on no known branch is the seed of a new one.
2. The branch is followed both ways, and its bifurcations are located.
3. Each branch point gives seeds on the branch that crosses there, within the face or on a higher one. Each end at
   which a population vanishes gives a seed on the lower face.

An isolated loop that fits between two values of the grid is missed.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Numbers
from basinscope.analysis.continuation.arclength import (
    Sample,
    SampledPath,
    correct,
    follow,
    inside,
    passes_through,
    start,
)
from basinscope.analysis.continuation.crossings import Bifurcation, Crossing, crossings, eigenvalues_at
from basinscope.analysis.continuation.derivatives import Family, Point, Points
from basinscope.analysis.continuation.faces import VANISHING, Face, face_of
from basinscope.analysis.continuation.walker import Ending
from basinscope.analysis.equilibria.census import counted_roots
from basinscope.analysis.equilibria.stability import stability
from basinscope.models.system import System

_FACES_PER_EFFORT = 8
_DECADES = 30  # the ratio of a range's ends, from which its small values matter as much as its large ones
_NOT_UNSTABLE = 1e-6  # a real part at the end of a branch, where one of them tends to zero
# At a branch point, the equations are flat along a singular value that is below either of these.
_FLAT_BESIDE_LEAST = 100
_FLAT_BESIDE_LARGEST = 1e-9
_DISTANCES = (1e-3, 1e-5)  # from a branch point, in the unknowns: tried in turn for a seed
_RARITIES = (10 * VANISHING, 1e-3 * VANISHING)  # of invaders, in boxes: likewise
_UNFED = 1e-10  # of the largest invader: a population that gets less stays absent

_NO_MEMORY = np.empty(0)


class Branch(NamedTuple):
    face: Face
    path: SampledPath
    crossings: list[Crossing]


class _BranchSeed(NamedTuple):
    face: Face
    sample: Sample


def follows_every_branch(system: System, effort: int) -> bool:
    """Whether there are few enough branches. If not, only those that are somewhere stable are sought.

    Each population doubles their number, by being absent, and so does each angle, by standing opposite.
    """
    return 2 ** int(system.population.sum() + system.angle.sum()) <= _FACES_PER_EFFORT * effort


def grid(count: int) -> Numbers:
    """Shares of a range, from end to end. They avoid round values, at which a model is often degenerate."""
    return np.linspace(np.sqrt(2) * 1e-4, 1 - np.sqrt(3) * 1e-4, count)


def find_branches(family: Family, effort: int, count: int) -> list[Branch]:
    """The branches that are reached from `count` values of the parameter, lowest faces first.

    Equilibria that cannot be followed at all, as on a continuum, give one branch of one point for each face.
    """
    every = follows_every_branch(family.system, effort)
    branches: list[Branch] = []
    lost: dict[bytes, list[Point]] = {}  # by face
    with np.errstate(all="ignore"):
        for point in _roots(family, effort, count):
            seed = _seed_at(family, point)
            if seed is not None:
                _grow(branches, seed, every)
            else:
                lost.setdefault(face_of(family, point).present.tobytes(), []).append(point)
        for points in lost.values():
            branches.append(_single_point(family, points[len(points) // 2]))
    return sorted(branches, key=lambda branch: (branch.face.m, *branch.face.present[::-1], branch.path.u[0, -1]))


def outer_samples(path: SampledPath) -> tuple[Sample, Sample]:
    """The first and last samples, each heading out of the path."""
    return path.samples[0].reversed(), path.samples[-1]


def _roots(family: Family, effort: int, count: int) -> Points:
    """The equilibria at a grid of values, from the middle of the range outwards."""
    system = family.system
    low = family.low[0]
    high = family.high[0]
    values = low + (high - low) * grid(count)
    if 0 < _DECADES * low < high:
        geometric = low * (high / low) ** grid(count // 4 + 2)[:-1]
        values = np.r_[values, geometric]
    thetas = family.thetas(np.column_stack([np.zeros((len(values), system.n)), values]))
    which, states = counted_roots(system, thetas, effort=max(1, effort // 2))
    roots = np.column_stack([states, values[which]])
    if not follows_every_branch(system, effort):
        roots = roots[stability(system, thetas[which], states).stable]
    return roots[np.argsort(np.abs(roots[:, -1] - (low + high) / 2), kind="stable")]


def _seed_at(family: Family, point: Point) -> _BranchSeed | None:
    face = face_of(family, point)
    sample = start(face, face.encode(point), _NO_MEMORY)
    return None if sample is None else _BranchSeed(face, sample)


def _single_point(family: Family, point: Point) -> Branch:
    face = face_of(family, point)
    u = face.encode(point)
    only = Sample(u=u, tangent=np.eye(len(u))[-1], at=face.equations(u, _NO_MEMORY))
    return Branch(face=face, path=SampledPath.stalled_at(only), crossings=[])


def _grow(branches: list[Branch], seed: _BranchSeed, every: bool) -> None:
    """Add the branch through a seed, and those that can be reached from it. Only a new branch gives further seeds."""
    waiting = deque([seed])
    while waiting:
        face, sample = waiting.popleft()
        if not inside(face, sample.u) or _is_known(branches, face, sample):
            continue
        path = follow(face, sample)
        if _is_known(branches, face, path.middle):
            continue  # the seed lay beyond the point at which this branch had been left
        branch = Branch(face=face, path=path, crossings=crossings(face, path))
        branches.append(branch)
        waiting += _seeds_at_branch_points(branch, every)
        waiting += _seeds_on_lower_faces(branch, every)


def _is_known(branches: list[Branch], face: Face, sample: Sample) -> bool:
    on_face = (branch for branch in branches if np.array_equal(branch.face.present, face.present))
    return any(passes_through(face, branch.path, sample) for branch in on_face)


def _seeds_at_branch_points(branch: Branch, every: bool) -> Iterator[_BranchSeed]:
    for crossing in branch.crossings:
        if crossing.kind != Bifurcation.BRANCH or not (every or crossing.changes_stability):
            continue
        if crossing.is_within(branch.face):
            yield from _crossers(branch.face, crossing.sample)
        else:
            yield from _invasion(branch.face, crossing)


def _seeds_on_lower_faces(branch: Branch, every: bool) -> Iterator[_BranchSeed]:
    for ending, sample in zip(branch.path.ends, outer_samples(branch.path)):
        if ending == Ending.BOUNDARY and (every or eigenvalues_at(sample)[0].real < _NOT_UNSTABLE):
            seed = _seed_at(branch.face.family, branch.face.limit(sample))
            if seed is not None:
                yield seed


def _crossers(face: Face, sample: Sample) -> Iterator[_BranchSeed]:
    """Seeds beside a branch point within a face, along each other direction in which the equations are flat."""
    _, sizes, directions = np.linalg.svd(np.vstack([sample.at.matrix, sample.tangent]))
    flat = directions[sizes <= max(_FLAT_BESIDE_LEAST * sizes[-1], _FLAT_BESIDE_LARGEST * sizes[0])]
    diagonals = [(a + side * b) / np.sqrt(2) for a, b in itertools.combinations(flat, 2) for side in (1, -1)]
    for direction, side in itertools.product([*flat, *diagonals], (1, -1)):
        for distance in _DISTANCES:
            found = correct(face, sample.u + side * distance * direction, direction, _NO_MEMORY)
            if found is not None:
                yield _BranchSeed(face, found)
                break


def _invasion(face: Face, crossing: Crossing) -> Iterator[_BranchSeed]:
    """A seed on the branch where the invading populations, and those that they feed, are present but rare."""
    system = face.family.system
    jacobian = crossing.sample.at.derivatives[:, : system.n]
    if not np.isfinite(jacobian).all():
        return
    invaders = crossing.block
    others = np.setdiff1d(np.flatnonzero(~face.present), invaders)

    # The proportions in which they arrive: the invaders' null vector, and what that sustains of the other absent ones.
    mix = np.zeros(system.n)
    _, _, directions = np.linalg.svd(jacobian[np.ix_(invaders, invaders)])
    mix[invaders] = np.abs(directions[-1])
    mix[others], *_ = np.linalg.lstsq(jacobian[np.ix_(others, others)], -jacobian[others] @ mix)
    mix = np.where(mix > _UNFED * mix.max(), mix, 0) / (mix / system.width).max()

    for rarity in _RARITIES:
        point = face.decode(crossing.sample.u) + np.r_[rarity * mix, 0]
        higher = face_of(face.family, point)
        growing = np.r_[mix > 0, False][higher.columns].astype(float)
        found = correct(higher, higher.encode(point), growing, _NO_MEMORY)
        if found is not None:
            yield _BranchSeed(higher, found)
            return
