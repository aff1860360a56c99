"""What a task works with, and a finished block of parameter points as its records hold it.

A block has versions: 0 once its own starts are labelled, and one for each round of seeding that added to it.
"""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.matching import Features, join, match
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.integration.runner import Stopped
from basinscope.models.errors import InputError
from basinscope.models.precision import in_float64
from basinscope.sweeps.store import records
from basinscope.sweeps.store.manifest import Noting
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.regimes import regimes_of
from basinscope.sweeps.store.variables import LOST, Tally, Variables

_SEED_STEPS = 2**15  # a start that begins beside its attractor needs less patience than any other


class Context:
    """A sweep on one device, for one task at a time."""

    def __init__(self, variables: Variables, device: Any, stop: threading.Event) -> None:
        self.files, self.plan = Noting(variables.files), variables.plan
        self.variables = Variables(self.files, self.plan)
        model, settings = self.plan.model, self.plan.settings
        self.engine = Engine(model, settings, device, stop)
        brief = dataclasses.replace(settings, max_steps=min(settings.max_steps, _SEED_STEPS))
        self.seed_engine = Engine(model, brief, device, stop)
        self.stop = stop

    def check(self) -> None:
        """Call between long work and writing: once its run has stopped, the store may belong to another sweep."""
        if self.stop.wait(0):
            raise Stopped

    def features(self, table: Attractors, points: np.ndarray) -> Features:
        return Features.of(table, points, np.where(table.face_only[:, None], table.state, self.engine.seeds(table)))


class Task(NamedTuple):
    """`work(context, *arguments)` gives a summary, and ends by saving it in `record`. Doing it twice does no harm."""

    record: str | None
    work: Callable[..., Summary]
    arguments: tuple[Any, ...]

    @in_float64
    def run(self, context: Context) -> Summary:
        """Its summary, with the checksums of the chunks that it wrote."""
        context.files.written.clear()
        return context.files.added_to(self.work(context, *self.arguments))


class Rows(NamedTuple):
    """The attractors of some blocks. Points are numbered as in the whole sweep."""

    features: Features
    block: np.ndarray
    group: np.ndarray  # rows of one block that are one attractor share a group
    version: np.ndarray  # the one that added it


def record_of(block: int, version: int) -> str:
    return f"block.{block}.{version}"


def save_block(context: Context, block: int, table: Attractors, tally: Tally, added_in: np.ndarray) -> Summary:
    """Record a new version of a block. `added_in` is the version of each row of `table`."""
    plan, version = context.plan, int(added_in.max(initial=0))
    points = plan.blocks.cells(block)
    features = context.features(table, points)
    here, there = plan.neighbours.of(points, diagonal=True)
    others = plan.blocks.box_of(there)
    inside = (others == block) & (here < there)
    found = match(context.engine.system, features, here[inside], there[inside])
    found = found.take(found.clear)
    group = join(len(table), found.a, found.b, found.distance, table.point, np.arange(len(table)))
    counted = ~table.face_only
    regimes, regime = regimes_of(
        plan.model.states,
        point=table.point[counted],
        kind=table.kind[counted],
        survives=table.survives[counted],
        lost=np.array(LOST)[tally.lost.argmax(axis=1)],
    )
    summary = {
        "slots": int(np.bincount(table.point).max(initial=0)),
        "regimes": regimes,
        "around": sorted(set(np.unique(others).tolist()) - {block}),
    }
    records.save(context.files, f"table.{block}.{version}", {}, table.arrays() | tally._asdict())
    arrays = features._asdict() | {"group": group, "version": added_in, "regime": regime}
    return records.save(context.files, record_of(block, version), summary, arrays)


def table_in(arrays: dict[str, np.ndarray]) -> tuple[Attractors, Tally]:
    table = Attractors(**{name: column for name, column in arrays.items() if name not in Tally._fields})
    return table, Tally(*(arrays[name] for name in Tally._fields))


def load_table(context: Context, block: int, version: int) -> tuple[Attractors, Tally]:
    return table_in(records.load(context.files, f"table.{block}.{version}").arrays)


def restore_block(context: Context, block: int, version: int) -> None:
    """Write a block's attractors and shares again from its record. Release 0.1.0 kept none of a lone point."""
    with contextlib.suppress(InputError):
        table, tally = load_table(context, block, version)
        context.variables.write_attractors(block, table)
        context.variables.write_shares(block, table, tally)


def load_rows(context: Context, versions: Iterable[tuple[int, int]], points: np.ndarray) -> Rows:
    """The attractors at `points`, from these versions of the blocks that hold them."""
    parts = []
    for block, version in versions:
        arrays = records.load(context.files, record_of(block, version)).arrays
        kept = np.flatnonzero(np.isin(arrays["point"], points))
        features = Features(*(arrays[name][kept] for name in Features._fields))
        parts.append((features, np.full(len(kept), block), arrays["group"][kept], arrays["version"][kept]))
    tables, *columns = zip(*parts)
    return Rows(Features.concat(tables), *map(np.concatenate, columns))
