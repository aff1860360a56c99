"""Trying an attractor at the neighbouring points that lack it, so that a small basin is not missed here and there.

Seeding goes over the blocks in *passes*. In each, a block reads only what earlier passes left, so the order of the work
does not matter. A block's task does this:

1. Take the attractors in and around the block that the last pass added. In the first pass, that is all of them.
2. Where one has no clear match at a neighbouring point of the block, follow a *seed* there: a start beside it.
3. Add the attractors that the seeds lead to, if they are new at their points. No start of the sweep reached them, so
   their share is zero.
4. Go back to 2 with those, until nothing more takes hold.

The next pass is for the blocks around those that changed. An attractor that no start reached at any point stays
unknown, and so may one that moves out of its own basin in a single step.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Integers, Mask, States, Thetas
from basinscope.analysis.attractors.kinds.catalogue import FAMILIES
from basinscope.analysis.attractors.matching import Features, match
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.rows import pairs
from basinscope.sweeps.running import record_names
from basinscope.sweeps.running.blocks import Versions, load_rows, load_table, save_block, write_block
from basinscope.sweeps.running.tasks import Context
from basinscope.sweeps.store import records
from basinscope.sweeps.store.records import Summary

# Seeding goes on only while attractors are added, so it ends by itself unless a point has no end of them. For that
# case, it is given as many repeats as it takes to add this many at every point, one at a time.
MOST_ADDED_PER_POINT = 1024

_NO_POINT = -1


class _Seeds(NamedTuple):
    point: Integers  # where to try it, numbered as in the whole sweep; ascending
    start: States


def seed_block(context: Context, block: int, version: int, versions: Versions) -> Summary:
    """A block's part in pass number `version`. The summary is empty if nothing took hold.

    `versions` has this block and those around it, as they were before this pass.
    """
    points = context.plan.blocks.cells(block)
    here, there = context.plan.neighbours.of(points)
    rows = load_rows(context, versions, np.union1d(points, there))
    own = rows.block == block  # all the rows of the block's table, in its order
    fresh = rows.version == version - 1
    if version > 1:
        fresh &= ~own  # a block has already passed on, within itself, whatever took hold in it
    seeds = _wanted(context, rows.features, fresh=fresh, here=here, there=there)
    if not len(seeds.point):
        return _save_unchanged(context, block, version)

    thetas = context.thetas(block)
    table, tally = load_table(context, block, versions[block])
    listed = len(table)
    reached = tally.reached
    added_in = rows.version[own]
    for _ in range(MOST_ADDED_PER_POINT * len(points)):
        new = _taking_hold(context, thetas, table, point=np.searchsorted(points, seeds.point), starts=seeds.start)
        if not len(new):
            break
        # The sort is stable, so the rows of a point keep their slots, and its labels their meaning.
        order = np.argsort(np.concatenate([table.point, new.point]), kind="stable")
        fresh = order >= len(table)
        table = Attractors.concat([table, new]).take(order)
        reached = np.append(reached, np.zeros(len(new), int))[order]
        added_in = np.append(added_in, np.full(len(new), version))[order]
        seeds = _wanted(context, context.features(table, points), fresh=fresh, here=here, there=there)
        if not len(seeds.point):
            break

    context.check()
    if len(table) == listed:
        return _save_unchanged(context, block, version)
    tally = tally._replace(reached=reached)
    write_block(context, block, table, tally)
    return save_block(context, block, table, tally, added_in=added_in)


def _save_unchanged(context: Context, block: int, version: int) -> Summary:
    """An empty record, which tells a later run that the task is done."""
    return records.save(context.files, record_names.of_block(block, version), summary={}, arrays={})


def _wanted(context: Context, features: Features, fresh: Mask, here: Integers, there: Integers) -> _Seeds:
    """A seed for each fresh attractor `there` that has no clear match `here`."""
    offered = fresh & ~features.face_only & ~np.isin(features.kind, FAMILIES)
    has_offer = np.isin(there, features.point[offered])
    here = here[has_offer]
    there = there[has_offer]
    step, row = pairs(there, np.where(offered, features.point, _NO_POINT))

    found = match(context.engine.system, features, here, there)
    count = len(features.point)
    matched = found.step * count + found.b  # a step and a row in one number
    lacking = ~np.isin(step * count + row, matched[found.clear])

    point = here[step[lacking]]
    start = features.seed[row[lacking]]
    order = np.argsort(point, kind="stable")
    return _Seeds(point=point[order], start=start[order])


def _taking_hold(context: Context, thetas: Thetas, table: Attractors, point: Integers, starts: States) -> Attractors:
    """The attractors that these starts lead to, and that `table` does not list. Points count within the block."""
    # The engine gets only the points that have a seed, and numbers them among themselves.
    tried, point_among_tried = np.unique(point, return_inverse=True)
    known = table.take(np.isin(table.point, tried))
    known.point = np.searchsorted(tried, known.point)
    found = context.seed_engine.label(thetas[tried], point_among_tried, starts, known=known).attractors

    known_at_point = np.bincount(known.point, minlength=len(tried))
    is_new = found.slots() >= known_at_point[found.point]  # the known ones come first
    new = found.take(is_new & ~found.face_only)
    new.point = tried[new.point]
    return new
