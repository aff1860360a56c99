"""Recognising an attractor again at a nearby parameter point.

Two attractors can be one if the same populations survive on both, and both rest or both move. They clearly are one if
their extents nearly agree, and no other attractor of either point comes near to being as good a match. This can fail
where a row of like attractors shifts by a whole spacing between two points, or where one jumps by only a few per cent.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.rows import distinct, pairs
from basinscope.models.system import System

IRREGULAR = (Kind.TORUS, Kind.CHAOS)
_NEAR = 0.1  # the change in a state, relative to its size, that still counts as a small step
_NEAR_IRREGULAR = 0.3  # the extents of chaos are noisy, and those of its periodic windows are smaller
_FLOOR = 0.05  # of the box's side: added to a state's size, so that small values need not agree relatively
_MARGIN = 3.0  # how many times further off every rival must be
_AT_ONCE = 2**17  # pairs of attractors

_FAMILY = np.array(
    [{Kind.SPIRAL: Kind.NODE, Kind.TORUS: Kind.CYCLE, Kind.CHAOS: Kind.CYCLE}.get(kind, kind) for kind in Kind]
)


class Features(NamedTuple):
    """The little of each attractor that is needed to recognise it, and to try it elsewhere."""

    point: np.ndarray
    kind: np.ndarray
    survives: np.ndarray
    face_only: np.ndarray
    extent: np.ndarray  # (rows, 3, n): the least, mean and greatest states
    seed: np.ndarray  # a start near it

    @staticmethod
    def of(table: Attractors, points: np.ndarray, seeds: np.ndarray) -> "Features":
        """A table's rows, with its point i renamed to `points[i]`."""
        extent = np.stack([table.min, table.mean, table.max], axis=1)
        return Features(points[table.point], table.kind, table.survives, table.face_only, extent, seeds)

    @staticmethod
    def concat(parts: Sequence["Features"]) -> "Features":
        return Features(*map(np.concatenate, zip(*parts)))

    def take(self, rows: Any) -> "Features":
        return Features(*(column[rows] for column in self))


class Matches(NamedTuple):
    """Pairs of rows that are clearly one attractor, and pairs that may be, as neither has a clear match."""

    step: np.ndarray  # which pair of points
    a: np.ndarray
    b: np.ndarray
    distance: np.ndarray  # below 1 is near
    clear: np.ndarray

    def take(self, rows: Any) -> "Matches":
        return Matches(*(column[rows] for column in self))


def match(system: System, features: Features, here: np.ndarray, there: np.ndarray) -> Matches:
    """Match the attractors at each point of `here` with those at the same place in `there`."""
    step, a = pairs(here, features.point)
    most = np.unique(features.point, return_counts=True)[1].max(initial=1)
    if len(a) * most > _AT_ONCE and len(here) > 1:
        half = len(here) // 2
        low, high = (
            match(system, features, here[:half], there[:half]),
            match(system, features, here[half:], there[half:]),
        )
        return Matches(*map(np.concatenate, zip(low, high._replace(step=high.step + half))))
    left, b = pairs(there[step], features.point)
    traits = distinct(np.column_stack([_FAMILY[features.kind], features.face_only, features.survives]))[1]
    alike = traits[a[left]] == traits[b]
    left, b = left[alike], b[alike]
    step, a = step[left], a[left]
    right = np.unique(step * len(features.point) + b, return_inverse=True)[1]
    distance = _distance(system, features, a, b)
    clear = (distance < 1) & _unrivalled(left, distance) & _unrivalled(right, distance)
    free = ~np.isin(left, left[clear]) & ~np.isin(right, right[clear])
    return Matches(step, a, b, distance, clear).take(clear | free)


def _distance(system: System, features: Features, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    extent = features.extent
    size = np.minimum(np.abs(extent).max(axis=1), np.abs(extent - system.low).max(axis=1)) + _FLOOR * system.width
    gap = np.abs(system.difference(extent[a], extent[b])).max(axis=1)
    if system.angle.any():
        size = np.where(system.angle, np.pi, size)
        swing = extent[:, 2] - extent[:, 0]
        turns = system.angle & (swing > 2 * np.pi - 1e-3)
        gap = np.where(turns[a] | turns[b], np.abs(swing[a] - swing[b]), gap)
    near = np.where(np.isin(features.kind, IRREGULAR), _NEAR_IRREGULAR, _NEAR)
    distance = (gap / np.maximum(size[a], size[b])).max(axis=1) / np.maximum(near[a], near[b])
    # A family's extent shows only which of its members the starts happened to reach.
    family = np.isin(features.kind[a], (Kind.NEUTRAL_ORBITS, Kind.EQUILIBRIUM_LINE))
    return np.where(family, distance / (1 + distance), distance)


def _unrivalled(group: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Whether each entry is the nearest of its group by a margin."""
    best = np.full(group.max(initial=-1) + 1, np.inf)
    np.minimum.at(best, group, distance)
    close = distance <= _MARGIN * best[group]
    return close & (np.bincount(group[close], minlength=len(best))[group] == 1)


def join(
    count: int, a: np.ndarray, b: np.ndarray, distance: np.ndarray, site: np.ndarray, member: np.ndarray
) -> np.ndarray:
    """Group `count` nodes along the edges (a, b), numbering the groups by their first nodes.

    Each `member` stands at a `site`, and two members of one site never share a group: round a cusp, a chain of small
    steps leads from an attractor to another that coexists with it. Such a chain is cut at its longest step.
    """
    group = components(count, a, b)
    keys, repeats = np.unique(site * count + group[member], return_counts=True)
    torn = np.isin(group, keys[repeats > 1] % max(count, 1))
    if torn.any():
        edges = np.flatnonzero(torn[a])
        edges = edges[np.argsort(distance[edges], kind="stable")]
        roots = forest(count, a[edges], b[edges], site[torn[member]], member[torn[member]])[0]
        group = np.where(torn, count + roots, group)
    _, first, number = np.unique(group, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[number]


def components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if not len(a):
        return np.arange(count)
    from scipy.sparse import coo_array, csgraph  # slow to import, and one parameter point does without it

    return csgraph.connected_components(coo_array((np.ones(len(a), bool), (a, b)), (count, count)), directed=False)[1]


def forest(
    count: int, a: np.ndarray, b: np.ndarray, site: np.ndarray, member: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Kruskal's algorithm over the edges in order, keeping a site's members apart: each node's root, the edges used."""
    parent = list(range(count))
    sites: dict[int, set[int]] = {}
    for place, node in zip(site.tolist(), member.tolist()):
        sites.setdefault(node, set()).add(place)

    def root(node: int) -> int:
        while parent[node] != node:
            parent[node] = node = parent[parent[node]]
        return node

    used = []
    for edge, ends in enumerate(zip(a.tolist(), b.tolist())):
        small, large = sorted(map(root, ends), key=lambda node: len(sites.setdefault(node, set())))
        if small != large and sites[small].isdisjoint(sites[large]):
            parent[small] = large
            sites[large] |= sites.pop(small)
            used.append(edge)
    return np.array([root(node) for node in range(count)], int), used
