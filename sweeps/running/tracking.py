"""The tasks that follow attractors from point to point, for `identity.py` to number them."""

import numpy as np

from basinscope.analysis.attractors.matching import IRREGULAR, Features, Matches, components, join, match
from basinscope.analysis.rows import distinct, pairs
from basinscope.models.errors import InputError
from basinscope.sweeps.running.blocks import Context, load_rows, record_of, restore_block
from basinscope.sweeps.store import records
from basinscope.sweeps.store.manifest import Checksums, checksum, parity, parity_of
from basinscope.sweeps.store.records import Summary

_DOUBTS_PER_GROUP = 16
_PARTS, _DEPTH, _DEPTH_IRREGULAR = 4, 6, 2  # a doubtful step is cut into parts, again and again
_MOST_PARTS = 64  # still in doubt at once, for each step given: an attractor that moves smoothly needs fewer


def link(context: Context, block: int, versions: dict[int, int]) -> Summary:
    """A block's groups, which of them coexist, and the matches that lead from them to other groups.

    A match is [group, other block, its group, distance, point, other point].
    """
    points = context.plan.blocks.cells(block)
    here, there = context.plan.neighbours.of(points, diagonal=True)
    between, beyond = context.plan.neighbours.of(np.union1d(points, there))
    rows = load_rows(context, versions.items(), np.concatenate([points, there, beyond]))
    # A point without an attractor, as where all starts are unresolved, is stepped over.
    empty = ~np.isin(between, rows.features.point)
    step, further = pairs(there, between[empty])
    direct, here, there = len(here), np.append(here, here[step]), np.append(there, beyond[empty][further])
    leaps, here, there = (a[here < there] for a in (np.arange(len(here)) >= direct, here, there))
    own = rows.block == block
    features, group = rows.features.take(own), rows.group[own]
    first = np.unique(group, return_index=True)[1]
    kinds = np.zeros(len(first), int)
    np.bitwise_or.at(kinds, group, 1 << features.kind.astype(int))
    present = np.zeros((len(points), len(first) + 1), bool)
    present[np.searchsorted(points, features.point), group] = True
    summary: Summary = {
        "traits": np.column_stack([kinds, features.face_only[first], features.survives[first]]).tolist(),
        "sites": np.argwhere(present[distinct(present)[0]]).tolist(),
    }
    found = match(context.engine.system, rows.features, here, there)
    found = found.take(~own[found.b] | (rows.group[found.a] != rows.group[found.b]))
    found = found.take(found.clear | ~leaps[found.step])
    found = found.take(np.argsort(found.distance, kind="stable"))
    for key, part in (("clear", found.take(found.clear)), ("doubtful", found.take(~found.clear))):
        ends = np.column_stack([rows.group[part.a], rows.block[part.b], rows.group[part.b]])
        nearest = np.sort(distinct(ends)[0])[: None if key == "clear" else _DOUBTS_PER_GROUP * len(first)]
        summary[key] = np.column_stack([ends, part.distance, here[part.step], there[part.step]])[nearest].tolist()
    return records.save(context.files, f"link.{block}", summary, {})


def bridge(context: Context, record: str, steps: list[list[int]], versions: dict[int, int]) -> Summary:
    """Which attractors at the two ends of each step turn into each other, as [block, group, other block, its group].

    Only parameter values in between can tell an attractor that moves fast from one that vanishes as another appears.
    """
    ends = np.ravel(steps)
    rows = load_rows(context, versions.items(), ends)
    end, row = pairs(ends, rows.features.point)
    chain = _chains(context, context.plan.grid.thetas(ends), rows.features.take(row)._replace(point=end))
    context.check()
    a, b = (row[i] for i in pairs(np.where(end % 2 == 0, chain, -1), np.where(end % 2 == 1, chain, -2)))
    joined = np.column_stack([rows.block[a], rows.group[a], rows.block[b], rows.group[b]])
    return records.save(context.files, record, {"joined": joined.tolist()}, {})


def _chains(context: Context, thetas: np.ndarray, features: Features) -> np.ndarray:
    """A number for each row, shared by those that small steps connect on the way from point 2i to point 2i + 1."""
    given, links, most = len(features.point), [], _MOST_PARTS * len(thetas) // 2
    here, there = np.arange(len(thetas)).reshape(-1, 2).T
    for depth in range(_DEPTH + 1):
        found = match(context.engine.system, features, here, there)
        links.append(found.take(found.clear))
        costly = np.isin(features.kind, IRREGULAR) & (depth >= _DEPTH_IRREGULAR)
        doubts = found.take(~found.clear & ~costly[found.a] & ~costly[found.b])
        doubtful = np.unique(doubts.step[_may_connect(features, given, [*links, doubts])[doubts.a]])
        if depth == _DEPTH or not 0 < len(doubtful) <= most:
            break
        here, there = here[doubtful], there[doubtful]
        between = _between(thetas[here], thetas[there])
        point, row = pairs(np.repeat(np.column_stack([here, there]), _PARTS - 1, axis=0).ravel(), features.point)
        try:
            table = context.seed_engine.label(between, point // 2, features.seed[row]).attractors
        except InputError:  # the model is valid only at the values given, as with a whole number of harmonics
            break
        added = len(thetas) + np.arange(len(between))
        thetas, features = np.vstack([thetas, between]), Features.concat([features, context.features(table, added)])
        path = np.column_stack([here, added.reshape(len(here), -1), there])
        here, there = path[:, :-1].ravel(), path[:, 1:].ravel()
    found, count = Matches(*map(np.concatenate, zip(*links))), len(features.point)
    return join(count, found.a, found.b, found.distance, features.point, np.arange(count))[:given]


def _may_connect(features: Features, given: int, links: list[Matches]) -> np.ndarray:
    """The rows that `links` connect with both ends of their step. Any other chain is broken, however it is refined."""
    found, side = Matches(*map(np.concatenate, zip(*links))), features.point[:given] % 2
    chain = components(len(features.point), found.a, found.b)
    return np.isin(chain, np.intersect1d(chain[:given][side == 0], chain[:given][side == 1]))


def _between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The points that cut each step into parts: by equal factors where a parameter keeps its sign."""
    low, high, share = low[:, None], high[:, None], (np.arange(1, _PARTS) / _PARTS)[None, :, None]
    with np.errstate(all="ignore"):
        points = np.where(low * high > 0, low * (high / low) ** share, low + (high - low) * share)
    return points.reshape(-1, low.shape[-1])


def show_regimes(context: Context, block: int, version: int, regimes: list[int]) -> Summary:
    """Write a block's regimes, given the store's numbers for its own."""
    arrays = records.load(context.files, record_of(block, version)).arrays
    _write_regimes(context, block, arrays, regimes)
    return {}


def finish(
    context: Context, block: int, version: int, regimes: list[int], identities: list[int], written: Checksums
) -> Summary:
    """Write a block's final regimes and identities, and its parity. `written` is what earlier tasks left of it."""
    arrays = records.load(context.files, record_of(block, version)).arrays
    _write_regimes(context, block, arrays, regimes)
    if identities:
        point = np.searchsorted(context.plan.blocks.cells(block), arrays["point"])
        context.variables.write_slots(block, point, {"identity": np.array(identities)[arrays["group"]]})
    slots = int(np.unique(arrays["point"], return_counts=True)[1].max(initial=0))
    chunks = context.variables.read_points(block, slots)
    expected = written | context.files.written
    # The parity of damaged chunks could never give one back.
    if any(checksum(data) != expected[key] for key, data in chunks.items() if key in expected):
        restore_block(context, block, version)
        chunks = context.variables.read_points(block, slots)
    context.files.write(parity_of(block), parity(chunks.values()))
    return {}


def _write_regimes(context: Context, block: int, record: dict[str, np.ndarray], regimes: list[int]) -> None:
    context.variables.write_points("regime", block, np.array(regimes)[record["regime"]])
