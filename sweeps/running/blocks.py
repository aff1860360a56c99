"""A finished block of parameter points, as its records hold it.

A block has versions: 0 once its own starts are labelled, and v if the v-th pass of seeding added to it. Each version
has two records, whose rows are the block's attractors in one order, by point.

- That of its table has the `Attractors` and the `Tally`. Only the block's own tasks read it.
- That of the block is small, and its neighbours read it too. It has the `Features`, each row's `group` and `version`,
  and each point's `regime`.

A *group* is a set of rows of one block that are clearly one attractor, at different points.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from basinscope.analysis.arrays import Integers
from basinscope.analysis.attractors.matching import Features, match
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.rows import concatenate, take
from basinscope.models.errors import InputError
from basinscope.sweeps.running import record_names
from basinscope.sweeps.running.graph import join
from basinscope.sweeps.running.tasks import Context
from basinscope.sweeps.store import records
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.regimes import Regime, regimes_of
from basinscope.sweeps.store.variables import LOST, Tally

Arrays = dict[str, Shaped[np.ndarray, "rows ..."]]  # as a record holds them
Versions = dict[int, int]  # some blocks, each with the version to read


class Rows(NamedTuple):
    """The attractors of some blocks. Points are numbered as in the whole sweep."""

    features: Features
    block: Integers
    group: Integers  # numbered within its block
    version: Integers  # the one that added it


def save_block(
    context: Context, block: int, table: Attractors, tally: Tally, added_in: Integers | None = None
) -> Summary:
    """Record a new version of a block. `added_in` is the version that added each row; without it, this is version 0.

    The summary has the most attractors at any point (`slots`), the block's `regimes`, and the blocks `around` it.
    """
    if added_in is None:
        added_in = np.zeros(len(table), int)
    version = int(added_in.max(initial=0))
    points = context.plan.blocks.cells(block)
    features = context.features(table, points)

    here, there = context.plan.neighbours.of(points, diagonal=True)
    block_there = context.plan.blocks.box_of(there)
    inside = (block_there == block) & (here < there)  # each step once
    group = _groups(context, features, here[inside], there[inside])

    regimes, regime = _regimes(context, table, tally)
    summary = {
        "slots": int(np.bincount(table.point).max(initial=0)),
        "regimes": regimes,
        "around": np.setdiff1d(block_there, [block]).tolist(),
    }
    records.save(context.files, record_names.of_table(block, version), summary={}, arrays=arrays_of(table, tally))
    arrays = features._asdict() | {"group": group, "version": added_in, "regime": regime}
    return records.save(context.files, record_names.of_block(block, version), summary=summary, arrays=arrays)


def load_block(context: Context, block: int, version: int) -> Arrays:
    return records.load(context.files, record_names.of_block(block, version)).arrays


def load_table(context: Context, block: int, version: int) -> tuple[Attractors, Tally]:
    return table_in(records.load(context.files, record_names.of_table(block, version)).arrays)


def load_rows(context: Context, versions: Versions, points: Integers) -> Rows:
    """The attractors at `points`, block by block, and within a block in the order of its table."""
    parts = []
    for block, version in versions.items():
        arrays = load_block(context, block, version)
        rows = Rows(
            features=Features(**{name: arrays[name] for name in Features._fields}),
            block=np.full(len(arrays["point"]), block),
            group=arrays["group"],
            version=arrays["version"],
        )
        parts.append(take(rows, np.flatnonzero(np.isin(rows.features.point, points))))
    return concatenate(parts)


def arrays_of(table: Attractors, tally: Tally) -> Arrays:
    """A table and its tally, for one record. The two have no field's name in common."""
    return table.arrays() | tally._asdict()


def table_in(arrays: Arrays) -> tuple[Attractors, Tally]:
    """The inverse of `arrays_of`."""
    table = Attractors(**{name: column for name, column in arrays.items() if name not in Tally._fields})
    tally = Tally(**{name: arrays[name] for name in Tally._fields})
    return table, tally


def write_block(context: Context, block: int, table: Attractors, tally: Tally) -> None:
    """Write a block's attractors, and their shares of the starts, into the store's variables."""
    context.variables.write_attractors(block, table)
    context.variables.write_shares(block, table, tally)


def restore_block(context: Context, block: int, version: int) -> None:
    """Write a block again from the record of its table, if there is one. Release 0.1.0 kept none of a lone point."""
    with contextlib.suppress(InputError):
        table, tally = load_table(context, block, version)
        write_block(context, block, table, tally)


def _groups(context: Context, features: Features, here: Integers, there: Integers) -> Integers:
    """Each row's group, from the clear matches along these steps."""
    found = match(context.engine.system, features, here, there)
    clear = take(found, found.clear)
    count = len(features.point)
    return join(count, a=clear.a, b=clear.b, distance=clear.distance, site=features.point, member=np.arange(count))


def _regimes(context: Context, table: Attractors, tally: Tally) -> tuple[list[Regime], Integers]:
    """The regimes of a block, and each point's index into them."""
    counted = ~table.face_only
    commonest_loss = np.array(LOST)[tally.lost.argmax(axis=1)]
    return regimes_of(
        context.plan.model.states,
        point=table.point[counted],
        kind=table.kind[counted],
        survives=table.survives[counted],
        lost=commonest_loss,
    )
