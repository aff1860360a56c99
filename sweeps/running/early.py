"""Taking up a partial store of an early release, whose records hold traps that today's engine cannot read.

Its attractors are found again, each from its own state. Where that gives the same attractors and no others, the labels
stand, and their starts are not followed again. Any other piece is recomputed, and so are the later stages.
"""

import re

import numpy as np

from basinscope.analysis.attractors.kinds.catalogue import FAMILIES
from basinscope.analysis.attractors.table import Attractors
from basinscope.models.errors import InputError
from basinscope.sweeps.running import labelling
from basinscope.sweeps.running.blocks import Context, record_of, save_block
from basinscope.sweeps.store import records
from basinscope.sweeps.store.contents import Contents, members
from basinscope.sweeps.store.files import Files
from basinscope.sweeps.store.records import EARLY, RECORDS, Summary
from basinscope.sweeps.store.variables import LOST, Tally

_OF_LABELLING = re.compile(r"table\.\d+\.0|survey\.\d+|tile\.\d+\.\d+")
Columns = dict[str, np.ndarray]


def set_aside(contents: Contents) -> None:
    """Keep only the labels, and the records that explain them. If this is cut short, it can be done again."""
    files = contents.files
    for name in filter(_OF_LABELLING.fullmatch, files.names(RECORDS)):
        files.write(f"{EARLY}/{name}", files.read(f"{RECORDS}/{name}") or b"")
    files.remove(RECORDS)
    for name in members(contents.root).keys() & set(files.names()) - {"basin"}:
        if name not in members(contents.root)[name].get("dimension_names", ()):  # an axis stays, for readers
            files.remove(name)


def pieces(files: Files) -> set[str]:
    """The records that the work which was set aside may give."""
    names = files.names(EARLY)
    return {record_of(int(name.split(".")[1]), 0) if name.startswith("table.") else name for name in names}


def label_block(context: Context, block: int) -> Summary:
    old = _columns(context, f"table.{block}.0")
    basin = _labels(context, block, 0, old)
    if old is None or basin is None or (table := _found_again(context, block, old)) is None:
        return labelling.label_block(context, block)
    tally = _tally(context, old)
    labelling.starts_of_tile(context, block, 0)
    context.variables.write_attractors(block, table)
    context.variables.write_shares(block, table, tally)
    context.variables.write_basin(block, 0, basin)
    return save_block(context, block, table, tally, np.zeros(len(table), int)) | {"kept": True}


def survey(context: Context, block: int) -> Summary:
    old = _columns(context, f"survey.{block}")
    if old is None or (table := _found_again(context, block, old)) is None:
        return labelling.survey(context, block)
    context.variables.write_attractors(block, table)
    return records.save(context.files, f"survey.{block}", {"slots": len(table), "kept": True}, table.arrays())


def label_tile(context: Context, block: int, tile: int) -> Summary:
    old, surveyed = _columns(context, f"tile.{block}.{tile}"), records.load(context.files, f"survey.{block}")
    basin = _labels(context, block, tile, old)
    # A tile that found attractors of its own has them in its record, traps and all.
    if old is None or basin is None or len(old["point"]) or "kept" not in surveyed.summary:
        return labelling.label_tile(context, block, tile)
    context.check()
    labelling.starts_of_tile(context, block, tile)
    context.variables.write_basin(block, tile, basin)
    no_news = Attractors(**surveyed.arrays).take(slice(0))
    arrays = no_news.arrays() | _tally(context, old)._asdict()
    return records.save(context.files, f"tile.{block}.{tile}", {"kept": True}, arrays)


def _columns(context: Context, name: str) -> Columns | None:
    try:
        return records.load(context.files, name, EARLY).arrays
    except InputError:
        return None


def _labels(context: Context, block: int, tile: int, old: Columns | None) -> np.ndarray | None:
    """A piece's labels as they are stored, if they are whole and add up to what its record counted."""
    basin = context.variables.read_basin(block, tile)
    if old is None or basin is None:
        return None
    rows = basin.reshape(len(old["lost"]), -1)
    lost = np.column_stack([(rows == code).sum(axis=1) for code in LOST])
    reached = np.unique((np.arange(len(rows))[:, None] * 2**31 + rows)[rows >= 0], return_counts=True)[1]
    agree = np.array_equal(lost, old["lost"]) and np.array_equal(reached, old["reached"][old["reached"] > 0])
    return basin if agree else None


def _found_again(context: Context, block: int, old: Columns) -> Attractors | None:
    """Today's rows for the old ones, in their order. Starts in a family have exponents now, so none is kept."""
    point = old["point"]
    if not len(point) or np.isin(old["kind"], FAMILIES).any():
        return None
    labels = context.engine.label(labelling.thetas_of(context, block), point, old["state"])
    context.check()
    rows = np.searchsorted(labels.attractors.point, point) + labels.basin
    if (labels.basin < 0).any() or not np.array_equal(np.sort(rows), np.arange(len(labels.attractors))):
        return None
    table = labels.attractors.take(rows)
    return table if all(np.array_equal(getattr(table, name), old[name]) for name in ("kind", "survives")) else None


def _tally(context: Context, old: Columns) -> Tally:
    reasons = np.pad(old["reasons"], [(0, 0), (0, context.variables.inner["reason"] - old["reasons"].shape[1])])
    none = np.zeros(len(reasons), int)
    return Tally(old["reached"], old["lost"], reasons, none, none)
