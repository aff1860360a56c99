"""The first cycle of a branch: from an attractor, or beside a point of another branch. Each gives None if it fails."""

import dataclasses
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import State
from basinscope.analysis.continuation import arclength
from basinscope.analysis.continuation.arclength import Sample, Unknowns
from basinscope.analysis.continuation.derivatives import Family, PerParameter
from basinscope.analysis.continuation.walker import Ending
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.shooting.equations import NEWBORN, NO_MEMORY, VANISHING, ShotCycles
from basinscope.analysis.shooting.laps import MOST_NODES, laps_from

_SIZES = NEWBORN * 0.2 ** np.arange(5)  # tried in turn for a newborn cycle
_RARITIES = (1e-4, 1e-6)  # box sides: likewise for an invader
_SAME_PERIOD = 1e-4  # relative
_FIRST_STEP = 1e-3


class ShotSeed(NamedTuple):
    cycles: ShotCycles
    sample: Sample
    length: float = _FIRST_STEP
    origin: Ending | None = None  # the end that lies just behind it, if the branch is born there


def from_attractor(
    family: Family, state: State, values: PerParameter, period: float, *, forced: bool
) -> ShotSeed | None:
    """From a state on a cycle; under forcing, that at a whole period."""
    system = family.system
    present = ~(system.population & (state == 0))
    cycles = ShotCycles(family=family, present=present, count=1, forced=forced, to_reset=False)
    node = np.append(cycles.chart.encode(state, cycles.logged), 0.0)[None]
    if system.resets and not system.is_pulsed:
        first = laps_from(family, node, values, logged=cycles.logged, to_reset=True)
        if first.duration[0] < period * (1 + _SAME_PERIOD):
            cycles = dataclasses.replace(cycles, to_reset=True)
            node = first.end
        elif not forced:
            return None

    nodes: list[np.ndarray] = []
    elapsed = 0.0
    while elapsed < period * (1 - _SAME_PERIOD) and len(nodes) < MOST_NODES:
        nodes.append(node[0])
        lap = laps_from(family, node, values, logged=cycles.logged, to_reset=cycles.to_reset)
        elapsed += lap.duration[0]
        node = lap.end * np.append(np.ones(system.n), cycles.to_reset)
    if not abs(elapsed - period) < _SAME_PERIOD * period:
        return None
    cycles = dataclasses.replace(cycles, count=len(nodes))
    return _beside(cycles, cycles.unknowns(np.array(nodes), values))


def from_doubling(cycles: ShotCycles, at: Sample) -> ShotSeed | None:
    """On the branch of twice the period. Its halves part along the mode whose multiplier is -1."""
    if 2 * cycles.count > MOST_NODES:
        return None
    doubled = dataclasses.replace(cycles, count=2 * cycles.count)
    own = at.at.derivatives[:, cycles.own][:, :, cycles.own]
    mode = _mode(own, multiplier=-1) / cycles.unit
    twice = np.append(np.tile(cycles.scaled(at.u), (2, 1)), at.u[cycles.bounded])
    return _born(doubled, twice, np.append(np.vstack([mode, -mode]), 0.0), origin=Ending.JOINS)


def from_crossing(cycles: ShotCycles, at: Sample) -> ShotSeed | None:
    """On the branch that crosses this one within its face."""
    *_, directions = np.linalg.svd(np.vstack([at.at.matrix, at.tangent]))
    return _born(cycles, at.u, directions[-1], origin=None)


def from_invasion(cycles: ShotCycles, at: Sample) -> ShotSeed | None:
    """On the branch where the populations that can just invade are present, but rare."""
    system = cycles.family.system
    absent = np.flatnonzero(~cycles.present)
    mode = np.zeros((cycles.count, system.n))
    mode[:, absent] = np.abs(_mode(at.at.derivatives[:, absent][:, :, absent], multiplier=1))
    mode /= (mode / system.width).max()
    arriving = (mode > 1e-9 * system.width).any(axis=0)
    higher = dataclasses.replace(cycles, present=cycles.present | arriving)
    growing = np.tile(np.append(arriving, False)[higher.own], (cycles.count, 1))
    direction = np.append(growing, 0.0) / np.sqrt(growing.sum())
    for rarity in _RARITIES:
        nodes = cycles.nodes(at.u)
        nodes[:, :-1] = np.where(arriving, higher.chart.encode(rarity * mode, higher.logged), nodes[:, :-1])
        found = arclength.correct(higher, higher.unknowns(nodes, cycles.values(at.u)), direction, NO_MEMORY)
        if found and arclength.inside(higher, found.u):
            return ShotSeed(cycles=higher, sample=found, length=rarity, origin=Ending.BOUNDARY)
    return None


def from_half(cycles: ShotCycles, last: Sample) -> ShotSeed | None:
    """On the branch of half the period, given a cycle whose halves nearly coincide."""
    early, late = np.split(cycles.scaled(last.u), 2)
    halved = dataclasses.replace(cycles, count=cycles.count // 2)
    return _beside(halved, np.append(early + cycles.difference(late, early) / 2, last.u[cycles.bounded]))


def from_boundary(cycles: ShotCycles, last: Sample) -> ShotSeed | None:
    """On the branch without the populations that are vanishing."""
    lower = dataclasses.replace(cycles, present=cycles.present & ~cycles.vanishing(last, VANISHING))
    return _beside(lower, lower.unknowns(cycles.nodes(last.u), cycles.values(last.u)))


def _beside(cycles: ShotCycles, guess: Unknowns) -> ShotSeed | None:
    found = arclength.start(cycles, guess, NO_MEMORY)
    return ShotSeed(cycles=cycles, sample=found) if found and arclength.inside(cycles, found.u) else None


def _born(cycles: ShotCycles, singular: Unknowns, direction: Unknowns, origin: Ending | None) -> ShotSeed | None:
    """A cycle that lies along `direction` from a singular one, so close to it that no bifurcation is between them."""
    direction = direction / np.abs(direction).max()
    norm = float(np.linalg.norm(direction))
    for size in _SIZES:
        found = arclength.correct(cycles, singular + size * direction, direction / norm, NO_MEMORY)
        if found and arclength.inside(cycles, found.u) and cycles.is_neutral(found):
            return ShotSeed(cycles=cycles, sample=found, length=size * norm / 2, origin=origin)
    return None


def _mode(derivatives: np.ndarray, *, multiplier: float) -> np.ndarray:
    """At each node, the eigenvector whose multiplier over all laps is nearest to this one."""
    monodromy = np.eye(derivatives.shape[1])
    for derivative in derivatives:
        monodromy = derivative @ monodromy
    values, vectors = np.linalg.eig(monodromy)
    mode = [vectors[:, np.abs(values - multiplier).argmin()].real]
    for derivative in derivatives[:-1]:
        mode.append(derivative @ mode[-1])
    return np.array(mode) / (np.abs(mode).max() + NONZERO)
