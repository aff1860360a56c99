"""The fold, Hopf and branch points on one branch of equilibria.

Three kinds of test are watched along the branch:

1. The determinant of the equations, bordered by the tangent, changes sign where another branch of the face crosses.
2. The parameter's part in the tangent changes sign at a fold.
3. The real part of an eigenvalue changes sign at a Hopf point, or where absent populations start to invade. Real parts
   are watched in sorted order, so the cost is that of one eigenvalue problem, and a neutral saddle is never taken for a
   Hopf point. The face's own states and each group of absent populations are watched apart.

Of two zeros at one place the first in this order stands: the side of a pitchfork turns like a fold, and a fold has a
zero eigenvalue. An eigenvalue that only touches the axis gives no point.
"""

import functools
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex
from scipy.sparse.csgraph import connected_components

from basinscope.analysis.arrays import Eigenvalues, Indices
from basinscope.analysis.continuation.arclength import Sample, SampledPath
from basinscope.analysis.continuation.faces import Face
from basinscope.analysis.continuation.zeros import Test, Zero, changes_sign, zeros
from basinscope.analysis.equilibria.scales import scaled_spectra
from basinscope.analysis.equilibria.stability import ROUNDING, spectrum

SAME_POINT = 1e-6  # in the unknowns of continuation
_ECHO_REACH = 1e-2  # in the same: a step or so
_SAME_FREQUENCY = 1e-4  # relative
_STILL = 1e-11  # a parameter's part in a tangent that is mere rounding
_REAL = 1e-6  # of an eigenvalue's size at the neighbouring samples: a smaller frequency is none
# At a bifurcation, a real part is not counted as positive below the sum of these.
_BLUR_OF_CRITICAL = 100  # times the real part that should be zero
_BLUR_OF_LARGEST = 1e-9  # times the largest eigenvalue


class Bifurcation(IntEnum):
    HOPF = 0
    FOLD = 1
    BRANCH = 2


class Crossing(NamedTuple):
    kind: Bifurcation
    position: float  # along the path
    sample: Sample
    block: Indices  # the states whose eigenvalue crosses: those present, or absent ones that start to invade
    frequency: float = np.nan

    @staticmethod
    def at(zero: Zero, kind: Bifurcation, block: Indices, frequency: float = np.nan) -> "Crossing":
        return Crossing(kind=kind, position=zero.position, sample=zero.sample, block=block, frequency=frequency)

    def is_within(self, face: Face) -> bool:
        """Whether the eigenvalue is one of the face's own, and not an invader's."""
        return bool(face.present[self.block[0]])

    @property
    def changes_stability(self) -> bool:
        return bool(affects_attractor(eigenvalues_at(self.sample)))


def crossings(face: Face, path: SampledPath) -> list[Crossing]:
    """Each bifurcation on the path, in order."""
    kept: list[Crossing] = []
    for new, test in _candidates(face, path):
        # Where the parameter stands still the face's own Jacobian is singular all along, and its tests are noise.
        step = int(new.position)
        if new.is_within(face) and not any(_fold_test(sample) for sample in path.samples[step : step + 2]):
            continue
        if not any(_same(new, old) or _is_echo(face, new, test, old) for old in kept):
            kept.append(new)
    return sorted(kept, key=lambda crossing: crossing.position)


def eigenvalues_at(sample: Sample) -> Complex[np.ndarray, " n"]:
    """Those of all the model's states, by falling real part."""
    derivatives = sample.at.derivatives
    return spectrum(derivatives[None, :, : len(derivatives)])[0]


def affects_attractor(eigenvalues: Complex[np.ndarray, "*rows n"]) -> Bool[np.ndarray, "*rows"]:
    """Whether no eigenvalue is unstable, at bifurcations: there the one nearest the axis is on it, but for rounding."""
    real = eigenvalues.real
    blur = _BLUR_OF_CRITICAL * np.abs(real).min(axis=-1) + _BLUR_OF_LARGEST * np.abs(eigenvalues).max(axis=-1)
    return np.asarray(real.max(axis=-1) <= blur)


def _candidates(face: Face, path: SampledPath) -> Iterator[tuple[Crossing, Test]]:
    """The zeros of every test, in the order of precedence, each with the test that found it."""
    own = np.flatnonzero(face.present)
    for zero in zeros(face, path, _branch_test):
        yield Crossing.at(zero, Bifurcation.BRANCH, own), _branch_test
    for zero in zeros(face, path, _fold_test):
        yield Crossing.at(zero, Bifurcation.FOLD, own), _fold_test
    if len(own):
        yield from _eigenvalue_crossings(face, path, own)
    for group in _invaders(face, path):
        yield from _eigenvalue_crossings(face, path, group)


def _same(a: Crossing, b: Crossing) -> bool:
    return bool(
        np.array_equal(a.block, b.block)
        and np.isclose(a.frequency, b.frequency, rtol=_SAME_FREQUENCY, equal_nan=True)
        and np.abs(a.sample.u - b.sample.u).max() < 10 * SAME_POINT
    )


def _is_echo(face: Face, new: Crossing, test: Test, old: Crossing) -> bool:
    """Whether a crossing is only the branch point `old` again, found by another test and less exactly.

    A sample that falls on a branch point has no true tangent, so what is interpolated beside it has false zeros. A true
    one is told by a change of sign between two points of the curve that are both clear of the branch point.
    """
    distance = float(np.linalg.norm(new.sample.u - old.sample.u))
    if old.kind != Bifurcation.BRANCH or new.kind == Bifurcation.HOPF or distance > _ECHO_REACH:
        return False
    return np.array_equal(new.block, old.block) and not changes_sign(face, new.sample, test, reach=distance / 2)


def _fold_test(sample: Sample) -> float:
    """Changes sign where the branch turns back."""
    advance = float(sample.tangent[-1])
    return advance if abs(advance) > _STILL else 0.0


def _branch_test(sample: Sample) -> float:
    """Changes sign where another branch on the same face crosses. Its size is the least singular value."""
    matrix = sample.at.matrix
    if not np.isfinite(matrix).all():
        return np.nan
    if not len(matrix):
        return 1.0
    sign, _ = np.linalg.slogdet(np.vstack([matrix, sample.tangent]))
    return float(sign * np.linalg.svd(matrix, compute_uv=False)[-1])


def _invaders(face: Face, path: SampledPath) -> list[Indices]:
    """The absent populations, in groups that feed each other, such as the stages of one species."""
    absent = np.flatnonzero(~face.present)
    derivatives = np.array([sample.at.derivatives for sample in path.samples])
    feeds = (derivatives[:, absent][..., absent] != 0).any(axis=0)
    count, group = connected_components(feeds, connection="strong")
    return [absent[group == i] for i in range(count)]


def _eigenvalue_crossings(face: Face, path: SampledPath, block: Indices) -> Iterator[tuple[Crossing, Test]]:
    everywhere = _block_eigenvalues(path.samples, block)
    neutral = int((everywhere.real == 0).sum(axis=1).min())  # on the axis all along, as at a centre

    def eigenvalue(sample: Sample, rank: int) -> complex:
        return complex(_moving(_block_eigenvalues([sample], block), neutral)[0, rank])

    def real_part(sample: Sample, rank: int) -> float:
        return eigenvalue(sample, rank).real

    moving = _moving(everywhere, neutral)
    for rank, values in enumerate(moving.T):
        if rank and (values.real == moving[:, rank - 1].real).all():
            continue  # the second of a complex pair
        test = functools.partial(real_part, rank=rank)
        for zero in zeros(face, path, test, values.real):
            step = int(zero.position)
            frequency = abs(eigenvalue(zero.sample, rank).imag)
            if frequency > _REAL * np.abs(values[step : step + 2]).max():
                yield Crossing.at(zero, Bifurcation.HOPF, block, frequency), test
            else:
                yield Crossing.at(zero, Bifurcation.BRANCH, block), test


def _block_eigenvalues(samples: list[Sample], block: Indices) -> Eigenvalues:
    """The block's eigenvalues. A real part that is mere rounding, beside the face's own rates, is set to zero."""
    derivatives = np.array([sample.at.derivatives for sample in samples])
    values, scales = scaled_spectra(derivatives[:, block][..., block])
    row_sizes = np.abs([sample.at.matrix for sample in samples]).max(axis=2, initial=0)
    slowest_own = np.nan_to_num(row_sizes.min(axis=1, initial=np.inf), posinf=0)
    rounding = ROUNDING * np.maximum(scales, slowest_own[:, None])
    return np.where(np.abs(values.real) <= rounding, 1j * values.imag, values)


def _moving(values: Eigenvalues, neutral: int) -> Eigenvalues:
    """Each row without the `neutral` eigenvalues that are nearest the axis."""
    by_distance = np.argsort(np.abs(values.real), axis=1)
    kept = np.sort(by_distance[:, neutral:], axis=1)
    return np.take_along_axis(values, kept, axis=1)
