"""Taking up a partial store of an early release, whose records hold traps that today's engine cannot read.

`set_aside` keeps only its labels, and the records that explain them. Then each task here stands in for its namesake in
`labelling`, where the early release has done that work.

1. Check that the stored labels are whole, and add up to what the old record counted.
2. Find the old attractors again, each from its own state.
3. Where that gives the same attractors and no others, the labels are *kept*, and their starts are not followed again.

Any other piece is recomputed, and so are the later stages.
"""

import numpy as np

from basinscope.analysis.arrays import Integers
from basinscope.analysis.attractors.kinds.catalogue import FAMILIES
from basinscope.analysis.attractors.table import Attractors
from basinscope.models.errors import InputError
from basinscope.sweeps.running import labelling, record_names
from basinscope.sweeps.running.blocks import Arrays, arrays_of, save_block, write_block
from basinscope.sweeps.running.tasks import Context
from basinscope.sweeps.store import records
from basinscope.sweeps.store.contents import Contents, members
from basinscope.sweeps.store.files import Files
from basinscope.sweeps.store.records import EARLY, RECORDS, Summary
from basinscope.sweeps.store.variables import LOST, Tally

_KEPT = "kept"  # a key in the summary of a task that has followed no start again
_ABOVE_ANY_SLOT = 2**31


def set_aside(contents: Contents) -> None:
    """Keep only the labels, and the records that explain them. If this is cut short, it can be done again."""
    files = contents.files
    for name in files.names(RECORDS):
        if record_names.explains_labels(name):
            files.write(f"{EARLY}/{name}", files.read(f"{RECORDS}/{name}") or b"")
    files.remove(RECORDS)

    arrays = members(contents.root)
    for name in arrays.keys() & set(files.names()):
        is_axis = name in arrays[name].get("dimension_names", ())  # it stays, for readers
        if name != "basin" and not is_axis:
            files.remove(name)


def records_to_expect(files: Files) -> set[str]:
    """The records of the tasks whose work was set aside, and may be kept."""
    return {record_names.of_task_that_wrote(name) for name in files.names(EARLY)}


def was_kept(summary: Summary) -> bool:
    return _KEPT in summary


def label_block(context: Context, block: int) -> Summary:
    old = _old_arrays(context, record_names.of_table(block, version=0))
    if old is None:
        return labelling.label_block(context, block)
    basin = _stored_labels(context, block, tile=0, old=old)
    table = None if basin is None else _found_again(context, block, old)
    if basin is None or table is None:
        return labelling.label_block(context, block)

    tally = _tally(context, old)
    labelling.store_starts(context, block, tile=0)
    write_block(context, block, table, tally)
    context.variables.write_basin(block, tile=0, basin=basin)  # again, so that its checksum is noted
    return save_block(context, block, table, tally) | {_KEPT: True}


def survey(context: Context, block: int) -> Summary:
    record = record_names.of_survey(block)
    old = _old_arrays(context, record)
    table = None if old is None else _found_again(context, block, old)
    if table is None:
        return labelling.survey(context, block)

    context.variables.write_attractors(block, table)
    return records.save(context.files, record, summary={"slots": len(table), _KEPT: True}, arrays=table.arrays())


def label_tile(context: Context, block: int, tile: int) -> Summary:
    record = record_names.of_tile(block, tile)
    old = _old_arrays(context, record)
    surveyed = records.load(context.files, record_names.of_survey(block))
    if old is None or not was_kept(surveyed.summary):
        return labelling.label_tile(context, block, tile)
    basin = _stored_labels(context, block, tile, old)
    has_news = len(old["point"]) > 0  # attractors of its own, which its record holds, traps and all
    if basin is None or has_news:
        return labelling.label_tile(context, block, tile)

    context.check()
    labelling.store_starts(context, block, tile)
    context.variables.write_basin(block, tile, basin)  # again, so that its checksum is noted
    no_news = Attractors(**surveyed.arrays).take(slice(0))
    return records.save(context.files, record, summary={_KEPT: True}, arrays=arrays_of(no_news, _tally(context, old)))


def _old_arrays(context: Context, record: str) -> Arrays | None:
    try:
        return records.load(context.files, record, folder=EARLY).arrays
    except InputError:
        return None


def _stored_labels(context: Context, block: int, tile: int, old: Arrays) -> Integers | None:
    """A piece's labels as they are stored, if they are whole and add up to what its record counted."""
    basin = context.variables.read_basin(block, tile)
    if basin is None:
        return None
    points = len(old["lost"])
    by_point = basin.reshape(points, -1)
    lost = np.column_stack([(by_point == code).sum(axis=1) for code in LOST])

    point_and_slot = np.arange(points)[:, None] * _ABOVE_ANY_SLOT + by_point
    _, reached = np.unique(point_and_slot[by_point >= 0], return_counts=True)
    old_reached = old["reached"][old["reached"] > 0]
    adds_up = np.array_equal(lost, old["lost"]) and np.array_equal(reached, old_reached)
    return basin if adds_up else None


def _found_again(context: Context, block: int, old: Arrays) -> Attractors | None:
    """Today's rows for the old ones, in their order. Starts in a family have exponents now, so none is kept."""
    point = old["point"]
    if not len(point) or np.isin(old["kind"], FAMILIES).any():
        return None
    labels = context.engine.label(context.thetas(block), point, old["state"])
    context.check()
    if (labels.basin < 0).any():
        return None

    found = labels.attractors
    rows = found.rows_of(point, labels.basin)
    is_one_to_one = np.array_equal(np.sort(rows), np.arange(len(found)))
    if not is_one_to_one:
        return None
    table = found.take(rows)
    are_alike = np.array_equal(table.kind, old["kind"]) and np.array_equal(table.survives, old["survives"])
    return table if are_alike else None


def _tally(context: Context, old: Arrays) -> Tally:
    """An early release knew only the first of today's reasons, and checked no start at a tighter tolerance."""
    points, old_reasons = old["reasons"].shape
    newer_reasons = context.variables.inner["reason"] - old_reasons
    return Tally(
        reached=old["reached"],
        lost=old["lost"],
        reasons=np.pad(old["reasons"], [(0, 0), (0, newer_reasons)]),
        checked=np.zeros(points, int),
        differed=np.zeros(points, int),
    )
