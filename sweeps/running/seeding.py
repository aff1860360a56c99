"""Trying an attractor at the neighbouring points that lack it, so that a small basin is not missed here and there.

Lending goes in rounds. In each, a block reads only what earlier rounds left, so the order of the work does not matter.
"""

import numpy as np

from basinscope.analysis.attractors import Attractors
from basinscope.analysis.matching import Sketch, match
from basinscope.analysis.register import FAMILIES
from basinscope.analysis.steady import pairs
from basinscope.sweeps import records
from basinscope.sweeps.blocks import Job, load_rows, load_table, record_of, save_block
from basinscope.sweeps.records import Note


def lend(job: Job, block: int, version: int, versions: dict[int, int]) -> Note:
    """Try what the last round added in and around a block, and pass what takes hold on through the block.

    `versions` holds the latest version of this block and of those around it. The note is empty if nothing took hold.
    """
    points = job.plan.blocks.cells(block)
    here, there = job.plan.neighbours.of(points)
    rows = load_rows(job, versions.items(), np.union1d(points, there))
    own = rows.block == block
    # A block has already passed on, within itself, whatever it was lent.
    fresh = (rows.version == version - 1) & (~own | (version == 1))
    point, seeds = _wanted(job, rows.sketch, fresh, here, there)
    if not len(point):
        return records.save(job.files, record_of(block, version), {}, {})

    thetas, (table, tally) = job.plan.grid.thetas(points), load_table(job, block, versions[block])
    reached, added_in = tally.reached, rows.version[own]
    while len(point):
        new = _taking_hold(job, thetas, table, np.searchsorted(points, point), seeds)
        if not len(new):
            break
        order = np.argsort(np.concatenate([table.point, new.point]), kind="stable")
        fresh = order >= len(table)
        table = Attractors.concat([table, new]).take(order)
        reached = np.append(reached, np.zeros(len(new), int))[order]
        added_in = np.append(added_in, np.full(len(new), version))[order]
        point, seeds = _wanted(job, job.sketch(table, points), fresh, here, there)
    job.check()
    if len(table) == len(tally.reached):
        return records.save(job.files, record_of(block, version), {}, {})
    tally = tally._replace(reached=reached)
    job.variables.write_attractors(block, table)
    job.variables.write_shares(block, table, tally)
    return save_block(job, block, table, tally, added_in)


def _wanted(
    job: Job, sketch: Sketch, fresh: np.ndarray, here: np.ndarray, there: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each fresh attractor `there` without a clear match `here`: that point, ascending, and the start to try."""
    offered = fresh & ~sketch.face_only & ~np.isin(sketch.kind, FAMILIES)
    beside = np.isin(there, sketch.point[offered])
    here, there = here[beside], there[beside]
    found = match(job.engine.system, sketch, here, there)
    step, row = pairs(there, np.where(offered, sketch.point, -1))
    lacking = ~np.isin(step * len(offered) + row, (found.step * len(offered) + found.b)[found.clear])
    point, row = here[step[lacking]], row[lacking]
    order = np.argsort(point, kind="stable")
    return point[order], sketch.seed[row[order]]


def _taking_hold(job: Job, thetas: np.ndarray, table: Attractors, point: np.ndarray, seeds: np.ndarray) -> Attractors:
    """The attractors that the seeds lead to, and that `table` does not list."""
    tried, local = np.unique(point, return_inverse=True)
    known = table.take(np.isin(table.point, tried))
    known.point = np.searchsorted(tried, known.point)
    found = job.seed_engine.label(thetas[tried], local, seeds, known).attractors
    listed = np.bincount(known.point, minlength=len(tried))
    new = found.take((found.slots() >= listed[found.point]) & ~found.face_only)
    new.point = tried[new.point]
    return new
