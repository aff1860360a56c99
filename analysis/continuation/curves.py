"""The bifurcation curves in a rectangle of two parameters, and the special points on them.

Curves start from the bifurcations along a grid of lines across the rectangle, its sides included, and Hopf curves also
from each Bogdanov-Takens point. A closed curve that fits within one cell of the grid is missed.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from basinscope.analysis.continuation.arclength import End, Path, Sample, correct, follow, inside, passes_through, start
from basinscope.analysis.continuation.branches import Branch, follows_every_branch, grid
from basinscope.analysis.continuation.crossings import Bifurcation, Crossing, affects_attractor
from basinscope.analysis.continuation.defining import Crossroads, DefiningSystem, Fold, Hopf, Invasion, Special
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.continuation.faces import Face
from basinscope.analysis.continuation.zeros import Zero, zeros
from basinscope.analysis.equilibria.stability import spectrum


class Curve(NamedTuple):
    defining: DefiningSystem
    path: Path
    special: list[tuple[Special, Zero]]


def lines_across(family: Family, effort: int) -> list[Family]:
    """The grid of lines across the rectangle, from its middle outwards."""
    shares, lines = grid(effort // 2 + 2), []
    for share in shares[np.argsort(np.abs(shares - 0.5), kind="stable")]:
        for along, across in ((0, 1), (1, 0)):
            theta = family.theta.copy()
            theta[family.free[across]] = family.low[across] + share * (family.high - family.low)[across]
            lines.append(Family(family.system, theta, (family.free[along],), family.low[[along]], family.high[[along]]))
    return lines


def find_curves(family: Family, effort: int, lines: Iterable[tuple[Family, list[Branch]]]) -> list[Curve]:
    """The curves through the bifurcations along lines, by kind and face. One that cannot be followed has one point."""
    curves: list[Curve] = []
    lost = []
    with np.errstate(all="ignore"):
        for defining, guess in _seeds(family, effort, lines):
            if seed := start(defining, guess.u, guess.at.memory):
                _grow(curves, defining, seed)
            else:
                lost.append((defining, guess))
    for defining, only in lost:
        if not any(_alike(defining, curve.defining) and _touches(curve.path, only.u) for curve in curves):
            curves.append(Curve(defining, Path([only], (End.STALLED, End.STALLED)), []))
    return sorted(curves, key=lambda curve: (curve.defining.kind, curve.defining.m, *curve.defining.present[::-1]))


def _seeds(
    family: Family, effort: int, lines: Iterable[tuple[Family, list[Branch]]]
) -> Iterator[tuple[DefiningSystem, Sample]]:
    """The bifurcations along each line, as points of the curves that they should lie on."""
    every = follows_every_branch(family.system, effort)
    for line, branches in lines:
        across = 1 - family.free.index(line.free[0])
        share = (line.theta[family.free[across]] - family.low[across]) / (family.high - family.low)[across]
        for face, _, crossings in branches:
            for crossing in crossings:
                at = crossing.sample.at
                if every or affects_attractor(spectrum(at.derivatives[None, :, :-1]))[0]:
                    u = np.insert(crossing.sample.u, face.m + across, share)
                    memory = np.array([crossing.frequency**2] if crossing.kind == Bifurcation.HOPF else [])
                    yield _defining_system(family, face, crossing), Sample(u, 0 * u, at._replace(memory=memory))


def _defining_system(family: Family, face: Face, crossing: Crossing) -> DefiningSystem:
    branching = Crossroads if face.present[crossing.block[0]] else Invasion
    kinds: dict[Bifurcation, type[DefiningSystem]] = {Bifurcation.HOPF: Hopf, Bifurcation.FOLD: Fold}
    return kinds.get(crossing.kind, branching)(family, face.present, crossing.block)


def _grow(curves: list[Curve], defining: DefiningSystem, seed: Sample) -> None:
    """Add the curve through a seed, and the Hopf curves that are born on it."""
    known = [curve.path for curve in curves if _alike(defining, curve.defining)]
    if not inside(defining, seed.u) or any(passes_through(defining, path, seed) for path in known):
        return
    path = follow(defining, seed)
    if any(passes_through(defining, old, path.samples[len(path.samples) // 2]) for old in known):
        return
    special: list[tuple[Special, Zero]] = []
    if isinstance(defining, Hopf):
        path, special = _cut_at_zero_frequency(defining, path)
    for kind, test in defining.tests().items():
        special += [(kind, zero) for zero in zeros(defining, path, test) if not _at_limit(defining, zero.sample)]
    if isinstance(defining, Fold):
        # Where a fold curve touches a curve of branch points its quadratic term vanishes too, but that is no cusp.
        special = [(kind, zero) for kind, zero in special if kind != Special.CUSP or _generic(defining, path, zero)]
    curves.append(Curve(defining, path, special))
    for kind, zero in special:
        if isinstance(defining, Fold) and kind == Special.BOGDANOV_TAKENS:
            hopf = Hopf(defining.family, defining.present, defining.block)
            for born in _beside(hopf, zero.sample.u):
                _grow(curves, hopf, born)


def _at_limit(defining: DefiningSystem, sample: Sample) -> bool:
    """Whether the curve has all but reached a face, or infinity, where a test may fade into rounding."""
    return any(defining.end(heading, True) in (End.BOUNDARY, End.UNBOUNDED) for heading in (sample, sample.reversed()))


def _generic(fold: Fold, path: Path, zero: Zero) -> bool:
    around = path.samples[max(0, int(zero.position) - 1) : int(zero.position) + 3]
    return fold.unfolds(zero.sample) > 1e-4 * max(fold.unfolds(sample) for sample in around)


def _beside(hopf: Hopf, u: np.ndarray) -> Iterator[Sample]:
    """The Hopf point beside a Bogdanov-Takens point. On the other side is a neutral saddle."""
    if centre := start(hopf, u, np.zeros(1)):
        for direction in (centre.tangent, -centre.tangent):
            found = correct(hopf, centre.u + 1e-4 * direction, direction, np.zeros(1))
            if found and hopf.squared_frequency(found) > 0:
                yield found


def _cut_at_zero_frequency(hopf: Hopf, path: Path) -> tuple[Path, list[tuple[Special, Zero]]]:
    """Replace an end that has run on into neutral saddles by the Bogdanov-Takens point that it passed."""
    samples, special = list(path.samples), []
    for end, outer, step in zip(path.ends, (0, len(samples) - 1), (slice(2), slice(-2, None))):
        if end == End.JOINS:
            for zero in zeros(hopf, Path(path.samples[step], path.ends), hopf.squared_frequency):
                samples[outer] = zero.sample._replace(at=zero.sample.at._replace(memory=np.zeros(1)))
                special.append((Special.BOGDANOV_TAKENS, Zero(outer, samples[outer])))
    return Path(samples, path.ends), special


def _alike(a: DefiningSystem, b: DefiningSystem) -> bool:
    return type(a) is type(b) and np.array_equal(a.present, b.present) and np.array_equal(a.block, b.block)


def _touches(path: Path, u: np.ndarray) -> bool:
    return bool(np.abs(path.u - u).max(axis=1).min() < 0.02)
