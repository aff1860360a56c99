"""The tasks that follow attractors from point to point, for `identity` to number them.

`link` matches a block's attractors with those at the neighbouring points. That settles all but the doubtful steps,
where an attractor has no clear match. Only parameter values in between can tell one that moves fast from one that
vanishes as another appears. So `bridge` looks there:

1. Cut each doubtful step into parts, and find the attractors at the cuts from seeds on both sides.
2. Match along the parts. Clear matches make *chains* of attractors. The search can miss an attractor at one cut, so a
   chain that breaks off there goes on if it clearly matches one that begins just beyond.
3. Cut again the parts that are still in doubt, unless their chain is broken elsewhere anyway.
4. Two attractors at the ends of a step are one if a chain connects them.

The number of cuts is limited. An attractor that moves too fast even for the finest parts gets a new identity, as does
a torus or chaos that is still in doubt after two cuts.

Those two are costly to find, and their extents jump at every crisis and periodic window. So where one has a single
doubtful match, with no rival on either side, no bridge is built. Seeding has then led from each of the pair to nothing
but what is listed at the other's point, and they are taken for one.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Integers, Mask, Thetas
from basinscope.analysis.attractors.kinds.catalogue import IRREGULAR
from basinscope.analysis.attractors.matching import Features, Matches, match
from basinscope.analysis.categories import Code
from basinscope.analysis.rows import concatenate, distinct, first_of_each, pairs, take
from basinscope.models.errors import InputError
from basinscope.sweeps.running import record_names
from basinscope.sweeps.running.blocks import Rows, Versions, load_rows
from basinscope.sweeps.running.graph import components, join
from basinscope.sweeps.running.links import Bridged, Coexistence, Links, Traits
from basinscope.sweeps.running.tasks import Context
from basinscope.sweeps.store import records
from basinscope.sweeps.store.records import Summary

_DOUBTS_PER_GROUP = 16  # a summary keeps only the nearest doubtful links, so that it stays small
_PARTS = 4  # into which a doubtful step is cut
_DEPTH = 6  # how often it may be cut, which makes the finest part 1/4096 of it
_DEPTH_IRREGULAR = 2  # the same for tori and chaos, which are costly to find
_MOST_PARTS = 64  # still in doubt at once, for each step given: an attractor that moves smoothly needs fewer


class _PointPairs(NamedTuple):
    """Steps between points."""

    here: Integers
    there: Integers
    leaps: Mask  # it passes over a point that has no attractor


def link(context: Context, block: int, versions: Versions) -> Summary:
    """A block's groups, which of them coexist, and the clear and the doubtful links from them to other groups.

    `versions` has this block and those around it.
    """
    points = context.plan.blocks.cells(block)
    rows, steps = _surroundings(context, points, versions)
    own = take(rows, rows.block == block)
    traits = _traits_of_groups(own)

    found = match(context.engine.system, rows.features, steps.here, steps.there)
    found = found._replace(clear=found.clear | (_needs_no_bridge(rows.features, found) & ~steps.leaps[found.step]))
    leaves_group = (rows.block[found.b] != block) | (rows.group[found.a] != rows.group[found.b])
    # A doubtful leap cannot be bridged, as the point in its middle is known to have no attractor.
    usable = found.clear | ~steps.leaps[found.step]
    found = take(found, leaves_group & usable)
    found = take(found, np.argsort(found.distance, kind="stable"))
    clear = _nearest_links(rows, steps, take(found, found.clear))
    doubtful = _nearest_links(rows, steps, take(found, ~found.clear))

    summary = {
        "traits": [group.listed() for group in traits],
        "sites": _coexistence(own, points, groups=len(traits)).listed(),
        "clear": clear.listed(),
        "doubtful": take(doubtful, slice(_DOUBTS_PER_GROUP * len(traits))).listed(),
    }
    return records.save(context.files, record_names.of_link(block), summary=summary, arrays={})


def _needs_no_bridge(features: Features, found: Matches) -> Mask:
    def is_only_match_of(row: Indices) -> Mask:
        _, number, matches = np.unique(found.step * len(features.point) + row, return_inverse=True, return_counts=True)
        return matches[number] == 1

    is_irregular = np.isin(features.kind, IRREGULAR)
    return (is_irregular[found.a] | is_irregular[found.b]) & is_only_match_of(found.a) & is_only_match_of(found.b)


def _surroundings(context: Context, points: Integers, versions: Versions) -> tuple[Rows, _PointPairs]:
    """The attractors within two steps of `points`, and the steps along which to match them."""
    neighbours = context.plan.neighbours
    here, there = neighbours.of(points, diagonal=True)
    middle, beyond = neighbours.of(np.union1d(points, there))
    rows = load_rows(context, versions, np.concatenate([points, there, beyond]))
    direct = _PointPairs(here=here, there=there, leaps=np.zeros(len(here), bool))

    # A point without an attractor, as where all starts are unresolved, is stepped over.
    empty = ~np.isin(middle, rows.features.point)
    first_half, second_half = pairs(there, middle[empty])
    leaping = _PointPairs(here=here[first_half], there=beyond[empty][second_half], leaps=np.ones(len(first_half), bool))

    steps = concatenate([direct, leaping])
    return rows, take(steps, steps.here < steps.there)  # each step belongs to the block of its lower point


def _traits_of_groups(own: Rows) -> list[Traits]:
    """The rows of a group may differ in their kinds, but in no other trait."""
    features = own.features
    first = first_of_each(own.group)
    kinds = np.zeros(len(first), int)
    np.bitwise_or.at(kinds, own.group, 1 << features.kind.astype(int))
    return [
        Traits(kinds=int(bits), face_only=bool(features.face_only[row]), survives=tuple(features.survives[row]))
        for bits, row in zip(kinds, first)
    ]


def _coexistence(own: Rows, points: Integers, groups: int) -> Coexistence:
    present = np.zeros((len(points), groups + 1), bool)  # `distinct` needs a column even where there is no group
    present[np.searchsorted(points, own.features.point), own.group] = True
    point_of_site, _ = distinct(present)
    site, group = np.nonzero(present[point_of_site])
    return Coexistence(site=site, group=group)


def _nearest_links(rows: Rows, steps: _PointPairs, found: Matches) -> Links:
    """One link for each pair of groups: the first of its matches, which must come nearest first. So do the links."""
    links = Links(
        group=rows.group[found.a],
        other_block=rows.block[found.b],
        other_group=rows.group[found.b],
        distance=found.distance,
        point=steps.here[found.step],
        other_point=steps.there[found.step],
    )
    first, _ = distinct(np.column_stack([links.group, links.other_block, links.other_group]))
    return take(links, np.sort(first))


def bridge(context: Context, record: str, steps: list[list[int]], versions: Versions) -> Summary:
    """Which groups at the two ends of each step turn into each other. `versions` has the blocks of those points."""
    # From here on the points are numbered anew: step i leads from point 2i to point 2i + 1.
    ends = np.ravel(steps)
    rows = load_rows(context, versions, ends)
    end, row = pairs(ends, rows.features.point)
    rows = take(rows, row)
    chain = _chains(context, context.plan.grid.thetas(ends), rows.features._replace(point=end))

    context.check()
    at_start, at_finish = _by_side(end)
    i, j = pairs(chain[at_start], chain[at_finish])
    a = at_start[i]
    b = at_finish[j]
    joined = Bridged(block=rows.block[a], group=rows.group[a], other_block=rows.block[b], other_group=rows.group[b])
    return records.save(context.files, record, summary={"joined": joined.listed()}, arrays={})


def _by_side(end: Integers) -> tuple[Indices, Indices]:
    """The rows at the first points of their steps, and those at the second."""
    return np.flatnonzero(end % 2 == 0), np.flatnonzero(end % 2 == 1)


def _chains(context: Context, thetas: Thetas, features: Features) -> Integers:
    """A number for each row, shared by those that small steps connect on the way from point 2i to point 2i + 1.

    The points at the cuts, and their attractors, are appended to those given.
    """
    end = features.point
    most_parts = _MOST_PARTS * len(thetas) // 2
    here = np.arange(0, len(thetas), 2)
    there = here + 1
    clear: list[Matches] = []
    for depth in range(_DEPTH + 1):
        found = match(context.engine.system, features, here, there)
        found = found._replace(clear=found.clear | _needs_no_bridge(features, found))
        clear.append(take(found, found.clear))
        clear.append(_over_one_cut(context, features, found, here=here, there=there))
        if depth == _DEPTH:
            break
        doubts = _open_doubts(features, found, depth)
        hopeful = _may_connect(len(features.point), end, concatenate([*clear, doubts]))
        to_cut = np.unique(doubts.step[hopeful[doubts.a]])
        if not 0 < len(to_cut) <= most_parts:
            break

        here = here[to_cut]
        there = there[to_cut]
        between = _between(thetas[here], thetas[there])
        cuts = len(thetas) + np.arange(len(between))
        at_cuts = _found_at_cuts(context, features, here=here, there=there, between=between, cuts=cuts)
        if at_cuts is None:
            break
        thetas = np.vstack([thetas, between])
        features = concatenate([features, at_cuts])
        path = np.column_stack([here, cuts.reshape(len(here), _PARTS - 1), there])
        here = path[:, :-1].ravel()
        there = path[:, 1:].ravel()

    edges = concatenate(clear)
    count = len(features.point)
    chain = join(count, a=edges.a, b=edges.b, distance=edges.distance, site=features.point, member=np.arange(count))
    return chain[: len(end)]


def _over_one_cut(context: Context, features: Features, found: Matches, here: Integers, there: Integers) -> Matches:
    """The clear matches across two parts in a row, between chains that break off because the cut lacks their attractor.

    `found` has the matches along the parts. An attractor that only moves fast has a doubtful one on either side.
    """
    first_part, second_part = pairs(there, here)
    leaps = match(context.engine.system, features, here[first_part], there[second_part])
    breaks_off = ~np.isin(leaps.a, found.a[found.clear]) & ~np.isin(leaps.b, found.b[found.clear])
    lacking = ~np.isin(leaps.a, found.a) | ~np.isin(leaps.b, found.b)
    return take(leaps, leaps.clear & breaks_off & lacking)


def _open_doubts(features: Features, found: Matches, depth: int) -> Matches:
    """The doubtful matches that may be looked into further, after so many cuts."""
    given_up = np.isin(features.kind, IRREGULAR) & (depth >= _DEPTH_IRREGULAR)
    return take(found, ~found.clear & ~given_up[found.a] & ~given_up[found.b])


def _may_connect(count: int, end: Integers, possible: Matches) -> Mask:
    """The rows that `possible` matches connect with both ends of a step. Any other chain is broken, however it is cut.

    Of the `count` rows, the first stand at the ends of the steps, at the points `end`.
    """
    chain = components(count, possible.a, possible.b)
    at_start, at_finish = _by_side(end)
    return np.isin(chain, np.intersect1d(chain[at_start], chain[at_finish]))


def _found_at_cuts(
    context: Context, features: Features, here: Integers, there: Integers, between: Thetas, cuts: Integers
) -> Features | None:
    """The attractors at the cuts of some steps, from the seeds at both ends. `cuts` numbers the points `between`.

    None if the model is valid only at the values given, as with a whole number of harmonics.
    """
    sources = np.repeat(np.column_stack([here, there]), _PARTS - 1, axis=0)  # for each cut, the two ends of its step
    source, row = pairs(sources.ravel(), features.point)
    cut = source // 2
    seeds = features.seed[row]
    try:
        labels = context.seed_engine.label(between, cut, seeds)
    except InputError:
        return None
    table = labels.attractors
    # A costly attractor at a cut can take all the examinations there. Once it is known, the other seeds get their turn.
    passed_over = (labels.basin == Code.UNRESOLVED) & np.isin(cut, table.point)
    again = passed_over & ~np.isin(features.kind[row], IRREGULAR)
    if again.any():
        table = context.seed_engine.label(between, cut[again], seeds[again], known=table).attractors
    return context.features(table, cuts)


def _between(first: Thetas, last: Thetas) -> Thetas:
    """The points that cut each step into parts, step by step: by equal factors where a parameter keeps its sign."""
    share = (np.arange(1, _PARTS) / _PARTS)[None, :, None]
    first = first[:, None]
    last = last[:, None]
    with np.errstate(all="ignore"):
        by_factors = first * (last / first) ** share
        by_differences = first + (last - first) * share
        points = np.where(first * last > 0, by_factors, by_differences)
    return points.reshape(-1, first.shape[-1])
