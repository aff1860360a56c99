"""The bifurcation curves in a rectangle of two parameters, and the special points on them.

1. The branches of equilibria are followed along a grid of lines across the rectangle, its sides included.
2. Each bifurcation on a line that is on no known curve is the seed of a new one, with the equations of `defining`.
3. The curve is followed both ways, and its special points are located.
4. Each Bogdanov-Takens point on a fold curve gives the seed of a Hopf curve.

A closed curve that fits within one cell of the grid is missed.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from basinscope.analysis.continuation.arclength import (
    Sample,
    SampledPath,
    Unknowns,
    correct,
    follow,
    inside,
    passes_through,
    start,
)
from basinscope.analysis.continuation.branches import Branch, follows_every_branch, grid
from basinscope.analysis.continuation.crossings import Bifurcation, Crossing
from basinscope.analysis.continuation.defining import Crossroads, DefiningSystem, Fold, Hopf, Invasion, Special
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.continuation.faces import Face
from basinscope.analysis.continuation.walker import Ending
from basinscope.analysis.continuation.zeros import Zero, zeros

_UNFOLDED = 1e-4  # of the parameters' effect at the neighbouring samples: less than this is none
_BESIDE = 1e-4  # in the unknowns: from a Bogdanov-Takens point to the seed of its Hopf curve
_TOUCHING = 0.02  # in the same: a step or two


class SpecialPoint(NamedTuple):
    kind: Special
    zero: Zero


class Curve(NamedTuple):
    defining: DefiningSystem
    path: SampledPath
    special: list[SpecialPoint]


def lines_across(family: Family, effort: int) -> list[Family]:
    """The grid of lines across the rectangle, from its middle outwards."""
    shares = grid(effort // 2 + 2)
    lines = []
    for share in shares[np.argsort(np.abs(shares - 0.5), kind="stable")]:
        for along, across in ((0, 1), (1, 0)):
            theta = family.theta.copy()
            theta[family.free[across]] = family.low[across] + share * family.span[across]
            line = Family(
                system=family.system,
                theta=theta,
                free=(family.free[along],),
                low=family.low[[along]],
                high=family.high[[along]],
            )
            lines.append(line)
    return lines


def find_curves(family: Family, effort: int, lines: Iterable[tuple[Family, list[Branch]]]) -> list[Curve]:
    """The curves through the bifurcations along lines, by kind and face. One that cannot be followed has one point."""
    curves: list[Curve] = []
    lost = []
    with np.errstate(all="ignore"):
        for defining, guess in _guesses(family, effort, lines):
            seed = start(defining, guess.u, guess.at.memory)
            if seed is not None:
                _grow(curves, defining, seed)
            else:
                lost.append((defining, guess))
    for defining, only in lost:
        if not any(_touches(path, only.u) for path in _paths_like(defining, curves)):
            curves.append(Curve(defining=defining, path=SampledPath.stalled_at(only), special=[]))
    return sorted(curves, key=lambda curve: (curve.defining.kind, curve.defining.m, *curve.defining.present[::-1]))


def _guesses(
    family: Family, effort: int, lines: Iterable[tuple[Family, list[Branch]]]
) -> Iterator[tuple[DefiningSystem, Sample]]:
    """The bifurcations along each line, as points of the curves that they should lie on."""
    every = follows_every_branch(family.system, effort)
    for line, branches in lines:
        across = 1 - family.free.index(line.free[0])
        share = (line.theta[family.free[across]] - family.low[across]) / family.span[across]
        for branch in branches:
            for crossing in branch.crossings:
                if not (every or crossing.changes_stability):
                    continue
                u = np.insert(crossing.sample.u, branch.face.m + across, share)
                memory = Hopf.memory_of(crossing.frequency) if crossing.kind == Bifurcation.HOPF else np.empty(0)
                guess = Sample(u=u, tangent=0 * u, at=crossing.sample.at._replace(memory=memory))
                yield _defining_system(family, branch.face, crossing), guess


def _defining_system(family: Family, face: Face, crossing: Crossing) -> DefiningSystem:
    kinds: dict[Bifurcation, type[DefiningSystem]] = {
        Bifurcation.HOPF: Hopf,
        Bifurcation.FOLD: Fold,
        Bifurcation.BRANCH: Crossroads if crossing.is_within(face) else Invasion,
    }
    return kinds[crossing.kind](family, face.present, crossing.block)


def _grow(curves: list[Curve], defining: DefiningSystem, seed: Sample) -> None:
    """Add the curve through a seed, and the Hopf curves that are born on it."""
    known = _paths_like(defining, curves)
    if not inside(defining, seed.u) or any(passes_through(defining, old, seed) for old in known):
        return
    path = follow(defining, seed)
    if any(passes_through(defining, old, path.middle) for old in known):
        return
    curve = _with_special_points(defining, path)
    curves.append(curve)
    for kind, zero in curve.special:
        if isinstance(defining, Fold) and kind == Special.BOGDANOV_TAKENS:
            hopf = Hopf(defining.family, defining.present, defining.block)
            for born in _hopf_beside(hopf, zero.sample.u):
                _grow(curves, hopf, born)


def _with_special_points(defining: DefiningSystem, path: SampledPath) -> Curve:
    special: list[SpecialPoint] = []
    if isinstance(defining, Hopf):
        path, special = _cut_at_zero_frequency(defining, path)
    for kind, test in defining.tests().items():
        for zero in zeros(defining, path, test):
            if _at_limit(defining, zero.sample):
                continue
            if isinstance(defining, Fold) and kind == Special.CUSP and not _is_cusp(defining, path, zero):
                continue
            special.append(SpecialPoint(kind, zero))
    return Curve(defining=defining, path=path, special=special)


def _at_limit(defining: DefiningSystem, sample: Sample) -> bool:
    """Whether the curve has all but reached a face, or infinity, where a test may fade into rounding."""
    endings = (defining.ending(heading, stuck=True) for heading in (sample, sample.reversed()))
    return any(ending in (Ending.BOUNDARY, Ending.UNBOUNDED) for ending in endings)


def _is_cusp(fold: Fold, path: SampledPath, zero: Zero) -> bool:
    """Where a fold curve touches a curve of branch points its quadratic term vanishes too, but that is no cusp."""
    step = int(zero.position)
    around = path.samples[max(0, step - 1) : step + 3]
    return fold.unfolds(zero.sample) > _UNFOLDED * max(fold.unfolds(sample) for sample in around)


def _hopf_beside(hopf: Hopf, u: Unknowns) -> Iterator[Sample]:
    """The Hopf point beside a Bogdanov-Takens point. On the other side is a neutral saddle."""
    memory = Hopf.memory_of(frequency=0.0)
    centre = start(hopf, u, memory)
    if centre is None:
        return
    for direction in (centre.tangent, -centre.tangent):
        found = correct(hopf, centre.u + _BESIDE * direction, direction, memory)
        if found and hopf.squared_frequency(found) > 0:
            yield found


def _cut_at_zero_frequency(hopf: Hopf, path: SampledPath) -> tuple[SampledPath, list[SpecialPoint]]:
    """Replace an end that has run on into neutral saddles by the Bogdanov-Takens point that it passed."""
    samples = list(path.samples)
    special = []
    for ending, outer in zip(path.ends, (0, len(samples) - 1)):
        if ending != Ending.JOINS:
            continue
        outer_step = SampledPath(samples=path.samples[-2:] if outer else path.samples[:2], ends=path.ends)
        for zero in zeros(hopf, outer_step, hopf.squared_frequency):
            at = zero.sample.at._replace(memory=Hopf.memory_of(frequency=0.0))
            samples[outer] = zero.sample._replace(at=at)
            special.append(SpecialPoint(Special.BOGDANOV_TAKENS, Zero(position=outer, sample=samples[outer])))
    return SampledPath(samples=samples, ends=path.ends), special


def _paths_like(defining: DefiningSystem, curves: list[Curve]) -> list[SampledPath]:
    """The paths of the curves that have the same equations."""
    return [
        curve.path
        for curve in curves
        if type(curve.defining) is type(defining)
        and np.array_equal(curve.defining.present, defining.present)
        and np.array_equal(curve.defining.block, defining.block)
    ]


def _touches(path: SampledPath, u: Unknowns) -> bool:
    return bool(np.abs(path.u - u).max(axis=1).min() < _TOUCHING)
