"""Trying an attractor at the neighbouring points that lack it, so that a small basin is not missed here and there.

Seeding goes in rounds. In each, a block reads only what earlier rounds left, so the order of the work does not matter.
"""

import numpy as np

from basinscope.analysis.attractors.kinds.catalogue import FAMILIES
from basinscope.analysis.attractors.matching import Features, match
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.rows import pairs
from basinscope.sweeps.running.blocks import Context, load_rows, load_table, record_of, save_block
from basinscope.sweeps.store import records
from basinscope.sweeps.store.records import Summary


def seed_block(context: Context, block: int, version: int, versions: dict[int, int]) -> Summary:
    """Try what the last round added in and around a block, and pass what takes hold on through the block.

    `versions` holds the latest version of this block and of those around it. The summary is empty if nothing took hold.
    """
    points = context.plan.blocks.cells(block)
    here, there = context.plan.neighbours.of(points)
    rows = load_rows(context, versions.items(), np.union1d(points, there))
    own = rows.block == block
    # A block has already passed on, within itself, whatever took hold in it.
    fresh = (rows.version == version - 1) & (~own | (version == 1))
    point, seeds = _wanted(context, rows.features, fresh, here, there)
    if not len(point):
        return records.save(context.files, record_of(block, version), {}, {})

    thetas, (table, tally) = context.plan.grid.thetas(points), load_table(context, block, versions[block])
    reached, added_in = tally.reached, rows.version[own]
    while len(point):
        new = _taking_hold(context, thetas, table, np.searchsorted(points, point), seeds)
        if not len(new):
            break
        order = np.argsort(np.concatenate([table.point, new.point]), kind="stable")
        fresh = order >= len(table)
        table = Attractors.concat([table, new]).take(order)
        reached = np.append(reached, np.zeros(len(new), int))[order]
        added_in = np.append(added_in, np.full(len(new), version))[order]
        point, seeds = _wanted(context, context.features(table, points), fresh, here, there)
    context.check()
    if len(table) == len(tally.reached):
        return records.save(context.files, record_of(block, version), {}, {})
    tally = tally._replace(reached=reached)
    context.variables.write_attractors(block, table)
    context.variables.write_shares(block, table, tally)
    return save_block(context, block, table, tally, added_in)


def _wanted(
    context: Context, features: Features, fresh: np.ndarray, here: np.ndarray, there: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each fresh attractor `there` without a clear match `here`: that point, ascending, and the start to try."""
    offered = fresh & ~features.face_only & ~np.isin(features.kind, FAMILIES)
    beside = np.isin(there, features.point[offered])
    here, there = here[beside], there[beside]
    found = match(context.engine.system, features, here, there)
    step, row = pairs(there, np.where(offered, features.point, -1))
    lacking = ~np.isin(step * len(offered) + row, (found.step * len(offered) + found.b)[found.clear])
    point, row = here[step[lacking]], row[lacking]
    order = np.argsort(point, kind="stable")
    return point[order], features.seed[row[order]]


def _taking_hold(
    context: Context, thetas: np.ndarray, table: Attractors, point: np.ndarray, seeds: np.ndarray
) -> Attractors:
    """The attractors that the seeds lead to, and that `table` does not list."""
    tried, local = np.unique(point, return_inverse=True)
    known = table.take(np.isin(table.point, tried))
    known.point = np.searchsorted(tried, known.point)
    found = context.seed_engine.label(thetas[tried], local, seeds, known).attractors
    listed = np.bincount(known.point, minlength=len(tried))
    new = found.take((found.slots() >= listed[found.point]) & ~found.face_only)
    new.point = tried[new.point]
    return new
