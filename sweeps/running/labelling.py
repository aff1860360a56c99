"""The tasks that label starts.

Where a block's starts make one tile, `label_block` does it all. Otherwise the block is one point, and its tiles must
agree on the slot of each attractor, although they are labelled at the same time. That takes three kinds of task.

1. `survey` follows a few starts. The attractors that they find get the first slots.
2. `label_tile` labels one tile with those. What it finds besides is its *news*. News has no slot yet, so the starts
   that reach it wait in the tile's record, and a label in the store is always final.
3. `gather` merges the news in the order of the tiles, whichever ended first, and writes the labels that waited.
"""

import numpy as np

from basinscope.analysis.arrays import Integers, States, Thetas
from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.kinds.catalogue import FAMILIES
from basinscope.analysis.attractors.search import Labels
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code
from basinscope.analysis.delays.histories import with_history
from basinscope.analysis.rows import repeated
from basinscope.analysis.tipping.prelude import label_from
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.running import record_names
from basinscope.sweeps.running.blocks import arrays_of, save_block, table_in, write_block
from basinscope.sweeps.running.tasks import Context
from basinscope.sweeps.store import records
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.variables import Tally

# The survey also chooses the tolerance, and needs enough starts to see one wrong label in a thousand.
_SURVEY_ONE_IN = 64  # of the starts
_SURVEY_LEAST = 256
_SURVEY_MOST = 2**13  # the tiles wait for it


def label_starts(engine: Engine, plan: Plan, thetas: Thetas, starts: States, known: Attractors | None = None) -> Labels:
    """Each of some starts of a plan, at each of some of its points."""
    point = repeated(len(thetas), times=len(starts))
    states = plan.starts.placed(starts, thetas)
    if plan.history is not None:
        states = with_history(plan.model, plan.history, thetas[point], states)
    return label_from(engine, plan.model, thetas, point, states, known)


def label_block(context: Context, block: int) -> Summary:
    thetas = context.thetas(block)
    starts = _starts(context, tile=0)
    store_starts(context, block, tile=0, starts=starts)
    labels = label_starts(context.engine, context.plan, thetas, starts)

    context.check()
    tally = Tally.of(labels, points=len(thetas), reasons=context.plan.reasons)
    write_block(context, block, labels.attractors, tally)
    context.variables.write_exponents(block, tile=0, exponent=labels.exponent)
    context.variables.write_basin(block, tile=0, basin=labels.basin)
    return save_block(context, block, labels.attractors, tally)


def survey(context: Context, block: int) -> Summary:
    starts = context.plan.starts
    count = min(max(starts.size // _SURVEY_ONE_IN, _SURVEY_LEAST), _SURVEY_MOST)
    probes = starts.at(starts.spread(count))
    thetas = context.thetas(block)
    table = label_starts(context.engine, context.plan, thetas, probes).attractors

    context.check()
    context.variables.write_attractors(block, table)
    summary = {"slots": len(table)}
    return records.save(context.files, record_names.of_survey(block), summary=summary, arrays=table.arrays())


def label_tile(context: Context, block: int, tile: int) -> Summary:
    """Its record has the news, a tally over the surveyed and the new attractors, and all its labels if any wait."""
    surveyed = _surveyed(context, block)
    thetas = context.thetas(block)
    starts = _starts(context, tile)
    store_starts(context, block, tile, starts)
    labels = label_starts(context.engine, context.plan, thetas, starts, surveyed)

    context.check()
    waiting = labels.basin >= len(surveyed)
    context.variables.write_exponents(block, tile, labels.exponent)
    context.variables.write_basin(block, tile, np.where(waiting, Code.NOT_COMPUTED, labels.basin))

    table = labels.attractors  # the surveyed ones, and then the new ones
    is_new = np.arange(len(table)) >= len(surveyed)
    may_have_widened = np.isin(table.kind, FAMILIES)
    arrays = arrays_of(table.take(is_new | may_have_widened), Tally.of(labels, points=1, reasons=context.plan.reasons))
    if waiting.any():
        arrays["basin"] = labels.basin
    return records.save(context.files, record_names.of_tile(block, tile), summary={}, arrays=arrays)


def gather(context: Context, block: int) -> Summary:
    thetas = context.thetas(block)
    table = _surveyed(context, block)
    surveyed = len(table)
    total = None
    for tile in range(len(context.plan.tiles)):
        arrays = records.load(context.files, record_names.of_tile(block, tile)).arrays
        basin = arrays.pop("basin", None)
        news, tally = table_in(arrays)
        new = len(tally.reached) - surveyed
        table, new_slots = _merged(context, thetas, table, news, new=new)
        slots = np.concatenate([np.arange(surveyed), new_slots])  # the block's slot for each of the tile's

        context.check()
        if basin is not None:
            context.variables.write_basin(block, tile, np.where(basin < 0, basin, slots[np.maximum(basin, 0)]))
        reached = np.zeros(len(table), int)
        np.add.at(reached, slots, tally.reached)
        total = _added(total, tally._replace(reached=reached))

    assert total is not None  # a block has at least one tile
    if len(table) > surveyed or np.isin(table.kind, FAMILIES).any():
        context.variables.write_attractors(block, table)
    context.variables.write_shares(block, table, total)
    return save_block(context, block, table, total)


def store_starts(context: Context, block: int, tile: int, starts: States | None = None) -> None:
    """A tile's starts are the same in every block, so only the first block stores them."""
    if block == 0:
        context.variables.write_initial(tile, _starts(context, tile) if starts is None else starts)


def _starts(context: Context, tile: int) -> States:
    return context.plan.starts.at(context.plan.tiles.cells(tile))


def _surveyed(context: Context, block: int) -> Attractors:
    return Attractors(**records.load(context.files, record_names.of_survey(block)).arrays)


def _merged(
    context: Context, thetas: Thetas, table: Attractors, news: Attractors, new: int
) -> tuple[Attractors, Integers]:
    """`table` with a tile's news, and the slots of the last `new` rows of that. Those before are surveyed families."""
    if not len(news):
        return table, np.zeros(0, int)
    merged, slots = context.engine.merge(thetas, table, news)
    return merged, slots[len(news) - new :]


def _added(total: Tally | None, tally: Tally) -> Tally:
    """The sum of two tallies of one point. The second may count attractors that the first did not know."""
    if total is None:
        return tally
    unknown = len(tally.reached) - len(total.reached)
    return Tally(
        reached=np.pad(total.reached, (0, unknown)) + tally.reached,
        lost=total.lost + tally.lost,
        reasons=total.reasons + tally.reasons,
        checked=total.checked + tally.checked,
        differed=total.differed + tally.differed,
    )
