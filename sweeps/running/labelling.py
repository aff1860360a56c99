"""The tasks that label starts.

Where a block's starts make one tile, one task does it all. Otherwise the block is one point: a survey of a few starts
finds its attractors, each tile is labelled with those, and what the tiles found besides is gathered in their order.
"""

import numpy as np

from basinscope.analysis.attractors import Attractors
from basinscope.analysis.categories import Code
from basinscope.analysis.register import FAMILIES
from basinscope.sweeps import records
from basinscope.sweeps.blocks import Job, save_block, table_in
from basinscope.sweeps.records import Note
from basinscope.sweeps.variables import Tally

_SURVEY_ONE_IN, _SURVEY_LEAST, _SURVEY_MOST = 256, 256, 2**13


def label_block(job: Job, block: int) -> Note:
    thetas, starts = _thetas(job, block), _starts(job, block, 0)
    point = np.repeat(np.arange(len(thetas)), len(starts))
    labels = job.engine.label(thetas, point, np.tile(starts, (len(thetas), 1)))
    job.check()
    table = labels.attractors
    tally = Tally.of(table, len(thetas), labels.basin, labels.reason)
    job.variables.write_attractors(block, table)
    job.variables.write_shares(block, table, tally)
    job.variables.write_basin(block, 0, labels.basin)
    return save_block(job, block, table, tally, np.zeros(len(table), int))


def survey(job: Job, block: int) -> Note:
    starts = job.plan.starts
    probes = starts.at(starts.spread(min(max(starts.size // _SURVEY_ONE_IN, _SURVEY_LEAST), _SURVEY_MOST)))
    table = job.engine.survey(_thetas(job, block), np.zeros(len(probes), int), probes)
    job.check()
    job.variables.write_attractors(block, table)
    return records.save(job.files, f"survey.{block}", {"slots": len(table)}, table.arrays())


def label_tile(job: Job, block: int, tile: int) -> Note:
    known, starts = _surveyed(job, block), _starts(job, block, tile)
    labels = job.engine.label(_thetas(job, block), np.zeros(len(starts), int), starts, known)
    job.check()
    table = labels.attractors
    tally = Tally.of(table, 1, labels.basin, labels.reason)
    # What the survey missed has no slot yet. Its starts wait in the record, so that a label in the store is final.
    waiting = labels.basin >= len(known)
    job.variables.write_basin(block, tile, np.where(waiting, Code.NOT_COMPUTED, labels.basin))
    news = (np.arange(len(table)) >= len(known)) | np.isin(table.kind, FAMILIES)  # a family may have widened
    arrays = table.take(news).arrays() | tally._asdict() | ({"basin": labels.basin} if waiting.any() else {})
    return records.save(job.files, f"tile.{block}.{tile}", {}, arrays)


def gather(job: Job, block: int) -> Note:
    thetas, table = _thetas(job, block), _surveyed(job, block)
    surveyed, reached = len(table), np.zeros(len(table), int)
    lost = reasons = np.zeros((1, 1), int)
    for tile in range(len(job.plan.tiles)):
        arrays = records.load(job.files, f"tile.{block}.{tile}").arrays
        basin = arrays.pop("basin", None)
        news, tally = table_in(arrays)
        slots = np.arange(len(tally.reached))
        if len(news):
            table, merged = job.engine.merge(thetas, table, news)
            slots[surveyed:] = merged[len(news) - (len(slots) - surveyed) :]
        job.check()
        if basin is not None:
            job.variables.write_basin(block, tile, np.where(basin < 0, basin, slots[np.maximum(basin, 0)]))
        reached = np.append(reached, np.zeros(len(table) - len(reached), int))
        np.add.at(reached, slots, tally.reached)
        lost, reasons = lost + tally.lost, reasons + tally.reasons
    tally = Tally(reached, lost, reasons)
    if len(table) > surveyed or np.isin(table.kind, FAMILIES).any():
        job.variables.write_attractors(block, table)
    job.variables.write_shares(block, table, tally)
    return save_block(job, block, table, tally, np.zeros(len(table), int))


def _thetas(job: Job, block: int) -> np.ndarray:
    return job.plan.grid.thetas(job.plan.blocks.cells(block))


def _starts(job: Job, block: int, tile: int) -> np.ndarray:
    """A tile's starts. They are the same in every block, and the first one stores them."""
    starts = job.plan.starts.at(job.plan.tiles.cells(tile))
    if block == 0:
        job.variables.write_initial(tile, starts)
    return starts


def _surveyed(job: Job, block: int) -> Attractors:
    return Attractors(**records.load(job.files, f"survey.{block}").arrays)
