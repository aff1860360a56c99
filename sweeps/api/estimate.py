"""A dry run: what a sweep would take."""

import math
import os
import time
from typing import Any, NamedTuple

from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.delays.engine import engine_of
from basinscope.models.model import Model
from basinscope.models.parameters import Params
from basinscope.models.precision import in_float64
from basinscope.sweeps.api.sweep import check_plan, resolved, workers_for
from basinscope.sweeps.planning.plan import Plan, plan_of
from basinscope.sweeps.planning.starts import spread
from basinscope.sweeps.running.filling import resumable
from basinscope.sweeps.running.labelling import label_starts
from basinscope.sweeps.running.machine import Machine
from basinscope.sweeps.running.workers import devices_for, on_the_chosen_host
from basinscope.sweeps.store.files import files_at
from basinscope.sweeps.store.size import in_words, refuse_too_large, store_bytes

_POINTS, _STARTS = 64, 2048  # of the trial


class Estimate(NamedTuple):
    """What a sweep would take. Time and size are rough."""

    trajectories: int
    points: int
    starts: int  # at each point
    store_bytes: int  # at its largest, just before the run ends
    seconds: float  # for the work that the store does not hold yet
    compile_seconds: float
    devices: str

    def __str__(self) -> str:
        return (
            f"Trajectories: {self.trajectories:,} ({self.points:,} x {self.starts:,}, parameter points x starts)\n"
            f"Store: about {in_words(self.store_bytes)}\n"
            f"Time: about {_duration(self.seconds)}, after {_duration(self.compile_seconds)} of compilation\n"
            f"Devices: {self.devices}"
        )


@on_the_chosen_host
@in_float64
def estimate(
    model: Model,
    params: Params = None,
    initial: Any = None,
    *,
    samples: int | None = None,
    seed: int = 0,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    device: Any = None,
    workers: int | None = None,
    client: Any = None,
    history: Any = None,
    **settings: Any,
) -> Estimate:
    """The trajectories, store size and time of a sweep, from a small trial on this machine. Nothing is written.

    Takes the arguments of `sweep`, except `progress`, and refuses what `sweep` would refuse.
    """
    initial = resolved(model, params, initial, samples, seed, Settings(**settings))
    plan = plan_of(model, params, initial, samples, seed, Settings(**settings), history)
    progress = 0.0
    if store is not None:
        files = files_at(store)
        stored = resumable(files, plan, overwrite)
        progress = stored.attrs["progress"] if stored else 0.0
        refuse_too_large(plan, files, progress)
    check_plan(plan)
    with workers_for(plan, device, workers, client) as pool:
        here = pool.devices[0] if isinstance(pool, Machine) else devices_for(None)[0]
        plan = pool.suited(plan)
        threads, devices = min(pool.threads, len(plan.blocks) * len(plan.tiles)), pool.words(plan)
    seconds, compiling = _trial(plan, engine_of(model, plan.settings, here, scale=plan.scale))
    sizes = (plan.size, plan.grid.size, plan.starts.size, store_bytes(plan))
    return Estimate(*sizes, seconds * (1 - progress) / threads, compiling, devices)


def _trial(plan: Plan, engine: Engine) -> tuple[float, float]:
    """The seconds that one thread would need, as a cost for each point plus one for each start; and to compile."""
    thetas = plan.grid.thetas(spread(plan.grid.shape, min(_POINTS, math.prod(plan.blocks.sides))))
    if len(thetas) == 1:
        thetas = plan.grid.thetas(spread(plan.grid.shape, 4))

    def timed(count: int, known: Any = None) -> tuple[float, int, Any]:
        starts = plan.starts.at(plan.starts.spread(count))
        began = time.perf_counter()
        found = label_starts(engine, plan, thetas, starts, known).attractors
        return time.perf_counter() - began, len(starts), found

    few = min(256, max(_STARTS // len(thetas), 32))
    cold = timed(few)[0]
    finding, count, known = timed(few)
    following, more, _ = timed(4 * _STARTS // len(thetas), known) if count < plan.starts.size else (0.0, 1, None)
    each = finding + following * (plan.starts.size - count) / more
    return each * plan.grid.size / len(thetas), max(cold - finding, 0.0)


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.{1 if seconds < 10 else 0}f} s"
