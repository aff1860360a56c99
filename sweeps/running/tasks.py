"""A task, and what it works with.

Every task keeps to three rules. They are what lets a run be interrupted at any moment, and a task be given to anyone.

- It reads only the plan, and what tasks that ended before it was made have left.
- Its record is the last thing that it writes. So a task that has a record is done, and one that has none can be done
  again without harm.
- It calls `Context.check` between long work and writing.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

from basinscope.analysis.arrays import Integers, Thetas
from basinscope.analysis.attractors.matching import Features
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.delays.engine import engine_of
from basinscope.analysis.integration.oversight import Oversight, Stopped
from basinscope.models.precision import in_float64
from basinscope.sweeps.store.manifest import Noting
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.variables import Variables

_SEED_STEPS = 2**15  # a start that begins beside its attractor needs less patience than any other
_SMALL_SWEEP = 256  # trajectories, up to which every label is checked


class Context:
    """A sweep on one CPU, or on GPUs. It serves one task at a time, since `files` notes what that task writes."""

    def __init__(self, variables: Variables, device: jax.Device | Sequence[jax.Device], stop: threading.Event) -> None:
        self.plan = variables.plan
        self.files = Noting(variables.files)
        self.variables = Variables(self.files, self.plan)
        self.stop = stop
        self.oversight = Oversight(stop)
        settings = self.plan.settings
        seed_settings = dataclasses.replace(settings, max_steps=min(settings.max_steps, _SEED_STEPS))
        is_small = self.plan.size <= _SMALL_SWEEP
        engine = functools.partial(engine_of, device=device, oversight=self.oversight, scale=self.plan.scale)
        self.engine = engine(self.plan.model, settings, refereed=is_small)
        self.seed_engine = engine(self.plan.model, seed_settings)

    def check(self) -> None:
        """End the task if its run has stopped: by now the store may belong to another sweep."""
        if self.stop.wait(0):  # on a cluster, `is_set` may give an answer that is some seconds old
            raise Stopped

    def thetas(self, block: int) -> Thetas:
        return self.plan.grid.thetas(self.plan.blocks.cells(block))

    def features(self, table: Attractors, points: Integers) -> Features:
        """The features of a table's rows, with its point i renamed to `points[i]`."""
        return Features.of(table, points, self.engine.seeds(table))


class Task(NamedTuple):
    """`work` gives a summary. It is pickled for a cluster, so it is a `functools.partial` of a module's function."""

    work: Callable[[Context], Summary]
    record: str | None = None  # where `work` ends by saving its summary; None if no later run may skip it

    @in_float64
    def run(self, context: Context) -> Summary:
        """Its summary, with the checksums of the chunks that it wrote."""
        context.files.written.clear()
        with jax.default_device(context.engine.devices.host):
            summary = self.work(context)
        return context.files.added_to(summary)
