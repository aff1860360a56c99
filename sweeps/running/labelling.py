"""The tasks that label starts.

Where a block's starts make one tile, one task does it all. Otherwise the block is one point: a survey of a few starts
finds its attractors, each tile is labelled with those, and what the tiles found besides is gathered in their order.
"""

from typing import Any

import numpy as np

from basinscope.analysis.attractors.kinds.catalogue import FAMILIES
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code
from basinscope.sweeps.running.blocks import Context, save_block, table_in
from basinscope.sweeps.store import records
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.variables import Tally

# The survey also chooses the tolerance, and needs enough starts to see one wrong label in a thousand.
_SURVEY_ONE_IN, _SURVEY_LEAST, _SURVEY_MOST = 64, 256, 2**13


def label_block(context: Context, block: int) -> Summary:
    thetas, starts = thetas_of(context, block), starts_of_tile(context, block, 0)
    point = np.repeat(np.arange(len(thetas)), len(starts))
    labels = context.engine.label(thetas, point, context.plan.starts.placed(starts, thetas))
    context.check()
    table = labels.attractors
    tally = Tally.of(labels, len(thetas))
    context.variables.write_attractors(block, table)
    context.variables.write_shares(block, table, tally)
    context.variables.write_exponents(block, 0, labels.exponent)
    context.variables.write_basin(block, 0, labels.basin)
    return save_block(context, block, table, tally, np.zeros(len(table), int))


def survey(context: Context, block: int) -> Summary:
    starts = context.plan.starts
    probes = starts.at(starts.spread(min(max(starts.size // _SURVEY_ONE_IN, _SURVEY_LEAST), _SURVEY_MOST)))
    thetas = thetas_of(context, block)
    table = context.engine.survey(thetas, np.zeros(len(probes), int), starts.placed(probes, thetas))
    context.check()
    context.variables.write_attractors(block, table)
    return records.save(context.files, f"survey.{block}", {"slots": len(table)}, table.arrays())


def label_tile(context: Context, block: int, tile: int) -> Summary:
    known, starts = _surveyed(context, block), starts_of_tile(context, block, tile)
    thetas = thetas_of(context, block)
    labels = context.engine.label(thetas, np.zeros(len(starts), int), context.plan.starts.placed(starts, thetas), known)
    context.check()
    table = labels.attractors
    tally = Tally.of(labels, 1)
    context.variables.write_exponents(block, tile, labels.exponent)
    # What the survey missed has no slot yet. Its starts wait in the record, so that a label in the store is final.
    waiting = labels.basin >= len(known)
    context.variables.write_basin(block, tile, np.where(waiting, Code.NOT_COMPUTED, labels.basin))
    news = (np.arange(len(table)) >= len(known)) | np.isin(table.kind, FAMILIES)  # a family may have widened
    arrays = table.take(news).arrays() | tally._asdict() | ({"basin": labels.basin} if waiting.any() else {})
    return records.save(context.files, f"tile.{block}.{tile}", {}, arrays)


def gather(context: Context, block: int) -> Summary:
    thetas, table = thetas_of(context, block), _surveyed(context, block)
    surveyed, reached = len(table), np.zeros(len(table), int)
    counts: list[Any] = [0] * (len(Tally._fields) - 1)  # the rest of the tally, summed over the tiles
    for tile in range(len(context.plan.tiles)):
        arrays = records.load(context.files, f"tile.{block}.{tile}").arrays
        basin = arrays.pop("basin", None)
        news, tally = table_in(arrays)
        slots = np.arange(len(tally.reached))
        if len(news):
            table, merged = context.engine.merge(thetas, table, news)
            slots[surveyed:] = merged[len(news) - (len(slots) - surveyed) :]
        context.check()
        if basin is not None:
            context.variables.write_basin(block, tile, np.where(basin < 0, basin, slots[np.maximum(basin, 0)]))
        reached = np.append(reached, np.zeros(len(table) - len(reached), int))
        np.add.at(reached, slots, tally.reached)
        counts = [total + count for total, count in zip(counts, tally[1:])]
    tally = Tally(reached, *counts)
    if len(table) > surveyed or np.isin(table.kind, FAMILIES).any():
        context.variables.write_attractors(block, table)
    context.variables.write_shares(block, table, tally)
    return save_block(context, block, table, tally, np.zeros(len(table), int))


def thetas_of(context: Context, block: int) -> np.ndarray:
    return context.plan.grid.thetas(context.plan.blocks.cells(block))


def starts_of_tile(context: Context, block: int, tile: int) -> np.ndarray:
    """A tile's starts. They are the same in every block, and the first one stores them."""
    starts = context.plan.starts.at(context.plan.tiles.cells(tile))
    if block == 0:
        context.variables.write_initial(tile, starts)
    return starts


def _surveyed(context: Context, block: int) -> Attractors:
    return Attractors(**records.load(context.files, f"survey.{block}").arrays)
