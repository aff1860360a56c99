"""The tasks that follow attractors from point to point, for `identity.py` to number them."""

import numpy as np

from basinscope.analysis.matching import IRREGULAR, Matches, Sketch, distinct, join, match
from basinscope.analysis.steady import pairs
from basinscope.models.errors import InputError
from basinscope.sweeps import records
from basinscope.sweeps.blocks import Job, load_rows, record_of
from basinscope.sweeps.records import Note

_DOUBTS_PER_GROUP = 16
_PARTS, _DEPTH, _DEPTH_IRREGULAR = 4, 6, 2  # a doubtful step is cut into parts, again and again
_MOST_PARTS = 64  # still in doubt at once, for each step given: an attractor that moves smoothly needs fewer


def link(job: Job, block: int, versions: dict[int, int]) -> Note:
    """A block's groups, which of them coexist, and the matches that lead from them to other groups.

    A match is [group, other block, its group, distance, point, other point].
    """
    points = job.plan.blocks.cells(block)
    here, there = job.plan.neighbours.of(points, diagonal=True)
    here, there = here[here < there], there[here < there]
    holders = np.unique(np.append(job.plan.blocks.box_of(there), block)).tolist()
    rows = load_rows(job, [(b, versions[b]) for b in holders], np.union1d(points, there))
    own = rows.block == block
    sketch, group = rows.sketch.take(own), rows.group[own]
    first = np.unique(group, return_index=True)[1]
    kinds = np.zeros(len(first), int)
    np.bitwise_or.at(kinds, group, 1 << sketch.kind.astype(int))
    present = np.zeros((len(points), len(first) + 1), bool)
    present[np.searchsorted(points, sketch.point), group] = True
    note: Note = {
        "traits": np.column_stack([kinds, sketch.face_only[first], sketch.survives[first]]).tolist(),
        "sites": np.argwhere(present[distinct(present)[0]]).tolist(),
    }
    found = match(job.engine.system, rows.sketch, here, there)
    found = found.take(~own[found.b] | (rows.group[found.a] != rows.group[found.b]))
    found = found.take(np.argsort(found.distance, kind="stable"))
    for key, part in (("clear", found.take(found.clear)), ("doubtful", found.take(~found.clear))):
        ends = np.column_stack([rows.group[part.a], rows.block[part.b], rows.group[part.b]])
        nearest = np.sort(distinct(ends)[0])[: None if key == "clear" else _DOUBTS_PER_GROUP * len(first)]
        note[key] = np.column_stack([ends, part.distance, here[part.step], there[part.step]])[nearest].tolist()
    return records.save(job.files, f"link.{block}", note, {})


def bridge(job: Job, record: str, steps: list[list[int]], versions: dict[int, int]) -> Note:
    """Which attractors at the two ends of each step turn into each other, as [block, group, other block, its group].

    Only parameter values in between can tell an attractor that moves fast from one that vanishes as another appears.
    """
    ends = np.ravel(steps)
    rows = load_rows(job, versions.items(), ends)
    end, row = pairs(ends, rows.sketch.point)
    chain = _chains(job, job.plan.grid.thetas(ends), rows.sketch.take(row)._replace(point=end))
    job.check()
    a, b = (row[i] for i in pairs(np.where(end % 2 == 0, chain, -1), np.where(end % 2 == 1, chain, -2)))
    joined = np.column_stack([rows.block[a], rows.group[a], rows.block[b], rows.group[b]])
    return records.save(job.files, record, {"joined": joined.tolist()}, {})


def _chains(job: Job, thetas: np.ndarray, sketch: Sketch) -> np.ndarray:
    """A number for each row, shared by those that small steps connect on the way from point 2i to point 2i + 1."""
    given, links, most = len(sketch.point), [], _MOST_PARTS * len(thetas) // 2
    here, there = np.arange(len(thetas)).reshape(-1, 2).T
    for depth in range(_DEPTH + 1):
        found = match(job.engine.system, sketch, here, there)
        links.append(found.take(found.clear))
        costly = np.isin(sketch.kind, IRREGULAR) & (depth >= _DEPTH_IRREGULAR)
        doubtful = np.unique(found.step[~found.clear & ~costly[found.a] & ~costly[found.b]])
        if depth == _DEPTH or not 0 < len(doubtful) <= most:
            break
        here, there = here[doubtful], there[doubtful]
        between = _between(thetas[here], thetas[there])
        point, row = pairs(np.repeat(np.column_stack([here, there]), _PARTS - 1, axis=0).ravel(), sketch.point)
        try:
            table = job.seed_engine.label(between, point // 2, sketch.seed[row]).attractors
        except InputError:  # the model is valid only at the values given, as with a whole number of harmonics
            break
        added = len(thetas) + np.arange(len(between))
        thetas, sketch = np.vstack([thetas, between]), Sketch.concat([sketch, job.sketch(table, added)])
        path = np.column_stack([here, added.reshape(len(here), -1), there])
        here, there = path[:, :-1].ravel(), path[:, 1:].ravel()
    found, count = Matches(*map(np.concatenate, zip(*links))), len(sketch.point)
    return join(count, found.a, found.b, found.distance, sketch.point, np.arange(count))[:given]


def _between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The points that cut each step into parts: by equal factors where a parameter keeps its sign."""
    low, high, share = low[:, None], high[:, None], (np.arange(1, _PARTS) / _PARTS)[None, :, None]
    with np.errstate(all="ignore"):
        points = np.where(low * high > 0, low * (high / low) ** share, low + (high - low) * share)
    return points.reshape(-1, low.shape[-1])


def number(job: Job, block: int, version: int, regimes: list[int], identities: list[int] | None) -> Note:
    """Write a block's regimes and identities, given the store's numbers for its own."""
    arrays = records.load(job.files, record_of(block, version)).arrays
    job.variables.write_points("regime", block, np.array(regimes)[arrays["regime"]])
    if identities:
        point = np.searchsorted(job.plan.blocks.cells(block), arrays["point"])
        job.variables.write_slots(block, point, {"identity": np.array(identities)[arrays["group"]]})
    return {}
