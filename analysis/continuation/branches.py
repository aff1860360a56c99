"""Every feasible branch of equilibria along one parameter.

Branches start from the equilibria at a grid of parameter values, from each branch point, and from wherever another
branch runs into a face. An isolated loop that fits between two values of the grid is missed.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basinscope.analysis.continuation.arclength import End, Path, Sample, correct, follow, inside, passes_through, start
from basinscope.analysis.continuation.crossings import Bifurcation, Crossing, affects_attractor, crossings
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.continuation.faces import VANISHING, Face, face_of
from basinscope.analysis.equilibria.roots import find_roots
from basinscope.analysis.equilibria.stability import spectrum, stability
from basinscope.models.system import System

_NO_MEMORY = np.empty(0)


class Branch(NamedTuple):
    face: Face
    path: Path
    crossings: list[Crossing]


def follows_every_branch(system: System, effort: int) -> bool:
    """With many populations there are too many faces, and only the branches that are somewhere stable are sought."""
    return 2 ** int(system.population.sum()) <= 8 * effort


def grid(count: int) -> np.ndarray:
    """Shares of a range, from end to end. They avoid round values, at which a model is often degenerate."""
    return np.linspace(np.sqrt(2) * 1e-4, 1 - np.sqrt(3) * 1e-4, count)


def find_branches(family: Family, effort: int, count: int) -> list[Branch]:
    """The branches that are reached from `count` values of the parameter, lowest faces first.

    Equilibria that cannot be followed at all, as on a continuum, give one branch of one point for each face.
    """
    system = family.system
    every = follows_every_branch(system, effort)
    branches: list[Branch] = []
    lost: dict[bytes, list[tuple[Face, np.ndarray]]] = {}
    with np.errstate(all="ignore"):
        for point in _roots(family, effort, count):
            face = face_of(family, point)
            if seed := start(face, face.encode(point), _NO_MEMORY):
                _grow(branches, face, seed, every)
            else:
                lost.setdefault(face.present.tobytes(), []).append((face, face.encode(point)))
        for points in lost.values():
            face, u = points[len(points) // 2]
            only = Sample(u, np.eye(len(u))[-1], face.equations(u, _NO_MEMORY))
            branches.append(Branch(face, Path([only], (End.STALLED, End.STALLED)), []))
    return sorted(branches, key=lambda branch: (branch.face.m, *branch.face.present[::-1], branch.path.u[0, -1]))


def _is_new(known: list[tuple[Face, Path]], face: Face, sample: Sample) -> bool:
    same_face = (path for other, path in known if np.array_equal(other.present, face.present))
    return not any(passes_through(face, path, sample) for path in same_face)


def outer_samples(path: Path) -> tuple[Sample, Sample]:
    """The first and last samples, each heading out of the path."""
    return path.samples[0].reversed(), path.samples[-1]


def _roots(family: Family, effort: int, count: int) -> np.ndarray:
    system, low, high = family.system, family.low[0], family.high[0]
    values = low + (high - low) * grid(count)
    if 0 < 30 * low < high:  # over several decades, the small values matter as much as the large
        values = np.r_[values, low * (high / low) ** grid(count // 4 + 2)[:-1]]
    points = np.column_stack([np.zeros((len(values), system.n)), values])
    thetas = family.thetas(points)
    which, states = find_roots(system, thetas, effort=max(1, effort // 2))
    roots = np.column_stack([states, values[which]])
    if not follows_every_branch(system, effort):
        roots = roots[stability(system, thetas[which], states).stable]
    return roots[np.argsort(np.abs(roots[:, -1] - (low + high) / 2), kind="stable")]


def _grow(branches: list[Branch], face: Face, seed: Sample, every: bool) -> None:
    """Add the branch through a seed, and those that can be reached from it."""
    waiting = deque([(face, seed)])
    while waiting:
        face, seed = waiting.popleft()
        known = [(branch.face, branch.path) for branch in branches]
        if not inside(face, seed.u) or not _is_new(known, face, seed):
            continue
        path = follow(face, seed)
        if not _is_new(known, face, path.samples[len(path.samples) // 2]):
            continue  # the seed lay beyond the point at which this branch had been left
        branches.append(Branch(face, path, crossings(face, path)))
        for crossing in branches[-1].crossings:
            jacobian = crossing.sample.at.derivatives[:, :-1]
            if crossing.kind == Bifurcation.BRANCH and (every or affects_attractor(spectrum(jacobian[None]))[0]):
                waiting += _crossers(face, crossing) if face.present[crossing.block[0]] else _invasion(face, crossing)
        for end, sample in zip(path.ends, outer_samples(path)):
            if end == End.BOUNDARY and (every or spectrum(sample.at.derivatives[None, :, :-1])[0, 0].real < 1e-6):
                point = face.limit(sample)
                lower = face_of(face.family, point)
                if found := start(lower, lower.encode(point), _NO_MEMORY):
                    waiting.append((lower, found))


def _crossers(face: Face, crossing: Crossing) -> Iterator[tuple[Face, Sample]]:
    """Seeds beside a branch point within a face, along each other direction in which the equations are flat."""
    sample = crossing.sample
    _, sizes, directions = np.linalg.svd(np.vstack([sample.at.matrix, sample.tangent]))
    flat = directions[sizes <= max(100 * sizes[-1], 1e-9 * sizes[0])]
    mixed = [(a + side * b) / np.sqrt(2) for a, b in itertools.combinations(flat, 2) for side in (1, -1)]
    for direction, side in itertools.product([*flat, *mixed], (1, -1)):
        for distance in (1e-3, 1e-5):
            if found := correct(face, sample.u + side * distance * direction, direction, _NO_MEMORY):
                yield face, found
                break


def _invasion(face: Face, crossing: Crossing) -> Iterator[tuple[Face, Sample]]:
    """A seed on the branch where the invading populations, and those that they feed, are present but rare."""
    system, block = face.family.system, crossing.block
    jacobian = crossing.sample.at.derivatives[:, :-1]
    fed = np.setdiff1d(np.flatnonzero(~face.present), block)
    if not np.isfinite(jacobian).all():
        return
    shape = np.zeros(system.n)
    shape[block] = np.abs(np.linalg.svd(jacobian[np.ix_(block, block)])[2][-1])
    shape[fed] = np.linalg.lstsq(jacobian[np.ix_(fed, fed)], -jacobian[fed] @ shape)[0]
    shape = np.where(shape > 1e-10 * shape.max(), shape, 0) / (shape / system.width).max()
    for rarity in (10 * VANISHING, 1e-3 * VANISHING):
        point = face.decode(crossing.sample.u) + np.r_[rarity * shape, 0]
        higher = face_of(face.family, point)
        normal = np.r_[shape > 0, False][higher.columns].astype(float)
        if found := correct(higher, higher.encode(point), normal, _NO_MEMORY):
            yield higher, found
            return
