"""The sweep: where every start ends up at every parameter point."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.tipping.prelude import check_forcing
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.parameters import Params
from basinscope.models.precision import in_float64
from basinscope.sweeps.api.bars import reporting
from basinscope.sweeps.api.drift import on_the_drift
from basinscope.sweeps.api.first_attractors import asks_for_attractors, starts_on_attractors
from basinscope.sweeps.planning.plan import Plan, plan_of
from basinscope.sweeps.planning.starts import some_points, spread
from basinscope.sweeps.running.cluster import cluster_at
from basinscope.sweeps.running.filling import clear_leftovers, fill, is_whole, refuse_if_contradicted, resumable
from basinscope.sweeps.running.machine import Machine
from basinscope.sweeps.running.progress import Progress
from basinscope.sweeps.running.workers import Workers, on_the_chosen_host, worthwhile_device
from basinscope.sweeps.store.files import DISK_FULL, Files, Folder, Memory, files_at
from basinscope.sweeps.store.names import refuse_unfit_names
from basinscope.sweeps.store.size import refuse_too_large
from basinscope.sweeps.store.store import dataset_in


@on_the_drift
@on_the_chosen_host
@in_float64
def sweep(
    model: Model,
    params: Params = None,
    initial: Any = None,
    *,
    samples: int | None = None,
    seed: int = 0,
    history: Callable[..., Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    solver: str = Settings.solver,
    rtol: float = Settings.rtol,
    atol: float = Settings.atol,
    max_steps: int = Settings.max_steps,
    device: Any = None,
    workers: int | None = None,
    client: Any = None,
    progress: Callable[[Progress], object] | bool | None = None,
) -> xr.Dataset:
    """Find the attractors at each parameter point, and which of them each start ends on.

    docs/sweeps.md describes the dataset, and docs/large-runs.md stores, devices and clusters.

    Args:
        model: From `load_model` or `Model`.
        params: A dict, in which a number fixes a parameter and a 1-D array makes an axis. Or parameter sets, as a
            DataFrame, a list of dicts or the path of a CSV file. A parameter that is an array is set whole, or by
            entries, such as "A[0,1]".
        initial: A dict of states, likewise, for a grid of starts. Or a list of starts: an array (starts, states), a
            list of dicts or the path of a CSV file. With samples, a state may have a range to be drawn from:
            `(low, high)` or `(low, high, "log")`. With a forcing that ends, "attractors" starts on each attractor
            of the field at t = 0.
        samples: How many starts to draw evenly from the model's box; 256 if there is no `initial` either.
        seed: Chooses the samples.
        history: With delays, `history(t, y, p)` gives the state at each t <= 0 before a start `y`; by default `y`.
        store: A path or an fsspec URL to write to. The same sweep on the same store resumes or mends it.
        overwrite: Start afresh in a store that exists. A folder that is not a store is never overwritten.
        solver: "auto", "tsit5", "dopri5", "dopri8", "kvaerno3" or "kvaerno5".
        rtol, atol: The error allowed in a step: relative, and as a share of the box's side.
        max_steps: The steps spent on a start before it is called unresolved. A point's checks get work in proportion.
        device: "cpu", "gpu" or JAX devices. By default, all local devices, but no GPU for a small sweep.
        workers: How many pieces are worked on at once. By default, one for each core.
        client: A Dask client, or a scheduler's address, to do the work.
        progress: True for a bar. A function is called with `done`, `total`, `resumed`, `stage` and `devices`, as one
            named tuple, as work finishes. Also during a long check, which its attribute `checking` names.

    Returns:
        A dataset that reads lazily from the store, or that is in memory if there is none.
    """
    settings = Settings(solver=solver, rtol=rtol, atol=atol, max_steps=max_steps)
    plan = plan_of(
        model, params, resolved(model, params, initial, samples, seed, settings), samples, seed, settings, history
    )
    if not isinstance(overwrite, bool):
        raise InputError(f"overwrite must be True or False, not {overwrite!r}.")
    files = Memory() if store is None else files_at(store)
    with contextlib.ExitStack() as stack:
        report = stack.enter_context(reporting(progress))
        stack.enter_context(_disk_errors(files))
        stored = resumable(files, plan, overwrite)
        refuse_if_contradicted(stored, plan)
        if is_whole(stored):
            clear_leftovers(files)
        else:
            refuse_too_large(plan, files, stored.attrs["progress"] if stored else 0.0)
            check_plan(plan)
            if store is not None:
                refuse_unfit_names([*plan.grid.coords, *plan.starts.dims])
            pool = stack.enter_context(workers_for(plan, device, workers, client))
            if store is None and client is not None:
                files = Folder(stack.enter_context(tempfile.TemporaryDirectory(prefix="basinscope-")))
            fill(files, pool.suited(plan), pool, overwrite, report)
        dataset = dataset_in(files)
        return _in_memory(dataset) if store is None else dataset


def resolved(model: Model, params: Params, initial: Any, samples: Any, seed: Any, settings: Settings) -> Any:
    """`initial` as `starts_of` takes it. Finding the attractors at t = 0 takes a sweep of its own."""
    if not asks_for_attractors(initial):
        return initial
    return starts_on_attractors(model, params, settings, sweep, samples=samples, seed=seed)


def _in_memory(dataset: xr.Dataset) -> xr.Dataset:
    """Read it all, and forget how it was stored. In some releases of xarray, `drop_encoding` copies every array."""
    dataset.load().encoding = {}
    for variable in dataset.variables.values():
        variable.encoding = {}
    return dataset


def workers_for(plan: Plan, device: Any, workers: Any, client: Any) -> contextlib.AbstractContextManager[Workers]:
    if client is None:
        device = worthwhile_device(device, trajectories=plan.size, states=len(plan.model.states))
        return contextlib.nullcontext(Machine(device, workers))
    if workers is not None:
        raise InputError("Give either workers or client, not both: a cluster has its own number of workers.")
    return cluster_at(client, device)


def check_plan(plan: Plan) -> None:
    """Refuse now what the engine would refuse later."""
    check_forcing(plan.model, np.vstack([some_points(plan.grid), plan.grid.thetas(spread(plan.grid.shape, 64))]))


@contextlib.contextmanager
def _disk_errors(files: Files) -> Iterator[None]:
    try:
        yield
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write {files.name!r}: {error.strerror or error}. Choose another store.") from error
    except OSError as error:
        if error.errno not in DISK_FULL:
            raise
        raise OSError(
            error.errno,
            f"The disk of {files.name!r} is full. What was finished is kept: free some space, "
            "and run the same sweep again to resume it.",
        ) from error
