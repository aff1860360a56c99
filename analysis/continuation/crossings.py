"""The fold, Hopf and branch points on one branch of equilibria.

Real parts are watched in sorted order, so the cost is that of one eigenvalue problem, and a neutral saddle is never
taken for a Hopf point. The face's own states and each group of absent populations are watched apart.
"""

import functools
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from basinscope.analysis.continuation.arclength import Path, Sample
from basinscope.analysis.continuation.faces import Face
from basinscope.analysis.continuation.zeros import Test, changes_sign, zeros
from basinscope.analysis.equilibria.stability import ROUNDING, spectrum

SAME_POINT = 1e-6  # in the unknowns of continuation
_ECHO_REACH = 1e-2  # in the same: a step or so


class Bifurcation(IntEnum):
    HOPF = 0
    FOLD = 1
    BRANCH = 2


class Crossing(NamedTuple):
    kind: Bifurcation
    position: float  # along the path
    sample: Sample
    block: np.ndarray  # the states whose eigenvalue crosses: those present, or absent ones that start to invade
    frequency: float = np.nan


def crossings(face: Face, path: Path) -> list[Crossing]:
    """Each bifurcation on the path, in order."""
    own = np.flatnonzero(face.present)
    # Of two at one place the first stands: the side of a pitchfork turns like a fold, and a fold has a zero eigenvalue.
    candidates: list[tuple[Crossing, Test]] = []
    candidates += [(Crossing(Bifurcation.BRANCH, *zero, own), _rank) for zero in zeros(face, path, _rank)]
    candidates += [(Crossing(Bifurcation.FOLD, *zero, own), _advance) for zero in zeros(face, path, _advance)]
    for block in [own] * bool(face.m) + _invaders(face, path):
        candidates += _eigenvalue_crossings(face, path, block)
    kept: list[Crossing] = []
    for new, test in candidates:
        # Where the parameter stands still the face's own Jacobian is singular all along, and its tests are noise.
        noise = face.present[new.block[0]] and not any(map(_advance, path.samples[int(new.position) :][:2]))
        if not noise and not any(_same(new, old) or _is_echo(face, new, test, old) for old in kept):
            kept.append(new)
    return sorted(kept, key=lambda crossing: crossing.position)


def affects_attractor(eigenvalues: np.ndarray) -> np.ndarray:
    """Whether no eigenvalue is unstable, at bifurcations: there the one nearest the axis is on it, but for rounding."""
    real = eigenvalues.real
    blur = 100 * np.abs(real).min(axis=-1) + 1e-9 * np.abs(eigenvalues).max(axis=-1)
    return np.asarray(real.max(axis=-1) <= blur)


def _same(a: Crossing, b: Crossing) -> bool:
    alike = np.array_equal(a.block, b.block) and np.isclose(a.frequency, b.frequency, rtol=1e-4, equal_nan=True)
    return bool(alike and np.abs(a.sample.u - b.sample.u).max() < 10 * SAME_POINT)


def _is_echo(face: Face, new: Crossing, test: Test, old: Crossing) -> bool:
    """Whether a crossing is only the branch point `old` again, found by another test and less exactly.

    A sample that falls on a branch point has no true tangent, so what is interpolated beside it has false zeros. A true
    one is told by a change of sign between two points of the curve that are both clear of the branch point.
    """
    distance = float(np.linalg.norm(new.sample.u - old.sample.u))
    if old.kind != Bifurcation.BRANCH or new.kind == Bifurcation.HOPF or distance > _ECHO_REACH:
        return False
    return np.array_equal(new.block, old.block) and not changes_sign(face, new.sample, test, distance / 2)


def _advance(sample: Sample) -> float:
    """Changes sign where the branch turns back."""
    return float(sample.tangent[-1]) if abs(sample.tangent[-1]) > 1e-11 else 0.0


def _rank(sample: Sample) -> float:
    """Changes sign where another branch on the same face crosses."""
    matrix = sample.at.matrix
    if not np.isfinite(matrix).all():
        return np.nan
    if not len(matrix):
        return 1.0
    sign = np.linalg.slogdet(np.vstack([matrix, sample.tangent]))[0]
    return float(sign * np.linalg.svd(matrix, compute_uv=False)[-1])


def _invaders(face: Face, path: Path) -> list[np.ndarray]:
    """The absent populations, in groups that feed each other, such as the stages of one species."""
    absent = np.flatnonzero(~face.present)
    derivatives = np.array([sample.at.derivatives for sample in path.samples])
    count, group = connected_components((derivatives[:, absent][..., absent] != 0).any(axis=0), connection="strong")
    return [absent[group == i] for i in range(count)]


def _eigenvalue_crossings(face: Face, path: Path, block: np.ndarray) -> Iterator[tuple[Crossing, Test]]:
    everywhere = _eigenvalues(path.samples, block)
    neutral = int((everywhere.real == 0).sum(axis=1).min())  # on the axis all along, as at a centre

    def eigenvalue(sample: Sample, rank: int) -> complex:
        return complex(_moving(_eigenvalues([sample], block), neutral)[0, rank])

    def real_part(sample: Sample, rank: int) -> float:
        return eigenvalue(sample, rank).real

    moving = _moving(everywhere, neutral)
    for rank, values in enumerate(moving.T):
        if rank and (values.real == moving[:, rank - 1].real).all():
            continue
        test = functools.partial(real_part, rank=rank)
        for zero in zeros(face, path, test, values.real):
            frequency = abs(eigenvalue(zero.sample, rank).imag)
            if frequency > 1e-6 * np.abs(values[int(zero.position) :][:2]).max():
                yield Crossing(Bifurcation.HOPF, *zero, block, frequency), test
            else:
                yield Crossing(Bifurcation.BRANCH, *zero, block), test


def _eigenvalues(samples: list[Sample], block: np.ndarray) -> np.ndarray:
    """The block's eigenvalues. A real part that is mere rounding, beside the face's own rates, is set to zero."""
    values = spectrum(np.array([sample.at.derivatives for sample in samples])[:, block][..., block])
    own = np.abs([sample.at.matrix for sample in samples]).max(axis=2, initial=0).min(axis=1, initial=np.inf)
    rounding = ROUNDING * np.maximum(np.abs(values).max(axis=1), np.nan_to_num(own, posinf=0))[:, None]
    return np.where(np.abs(values.real) <= rounding, 1j * values.imag, values)


def _moving(values: np.ndarray, neutral: int) -> np.ndarray:
    """Each row without the `neutral` eigenvalues that are nearest the axis."""
    kept = np.sort(np.argsort(np.abs(values.real), axis=1)[:, neutral:], axis=1)
    return np.take_along_axis(values, kept, axis=1)
