"""Bringing a store to hold a whole sweep, from whatever it holds now: nothing, a part, damage, or another sweep."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

from basinscope.models.errors import InputError
from basinscope.sweeps.layout import FORMAT_VERSION
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.running import early
from basinscope.sweeps.running.mending import Mending
from basinscope.sweeps.running.run import Progress, Run
from basinscope.sweeps.running.spot_check import is_contradicted
from basinscope.sweeps.running.workers import Workers
from basinscope.sweeps.store.arrays import METADATA, members
from basinscope.sweeps.store.claim import claimed
from basinscope.sweeps.store.contents import Contents, contents_of, root_in
from basinscope.sweeps.store.description import attributes, differences
from basinscope.sweeps.store.files import CLAIM, WORK, Files
from basinscope.sweeps.store.metadata import Metadata
from basinscope.sweeps.store.names import refuse_twin_names
from basinscope.sweeps.store.records import remove_records
from basinscope.sweeps.store.store import erase, erase_results
from basinscope.sweeps.store.variables import Variables

_log = logging.getLogger("basinscope")
Report = Callable[[Progress], object] | None


def resumable(files: Files, plan: Plan, overwrite: bool) -> Contents | None:
    """The same sweep in the store; None to start afresh. What must not be replaced is refused."""
    contents = contents_of(files)
    if contents is None or overwrite:
        return None
    stored = contents.attrs
    if "erasing" in stored and "model" not in stored:  # a run died as it began to overwrite it
        return None
    try:
        if stored["format_version"] != FORMAT_VERSION:
            found = [f"format: {stored['format_version']} there, {FORMAT_VERSION} here"]
        else:
            found = differences(stored, plan)
    except (KeyError, TypeError, AttributeError):
        raise Contents(files, {}).damaged({METADATA: contents.root_fault or "altered"}) from None
    if not found and members(contents.root).get("basin", {}).get("shape") != [*plan.grid.shape, *plan.starts.shape]:
        found = ["it is only a selection from this sweep"]
    if found:
        raise _another_sweep(files, found)
    return contents


def refuse_if_contradicted(stored: Contents | None, plan: Plan) -> None:
    """Refuse a store that `resumable` gave, if it says too little of its model and its results are not this one's."""
    if stored and is_contradicted(stored, plan):
        raise _another_sweep(stored.files, ["its starts end elsewhere under this model"])


def _another_sweep(files: Files, found: list[str]) -> InputError:
    return InputError(
        f"{files.name!r} holds a different sweep ({'; '.join(found)}). Choose another store, or replace this one "
        "with overwrite=True (--overwrite on the command line)."
    )


def is_whole(contents: Contents | None) -> bool:
    """Whether a store is finished, and every file as it was written. This reads all of it."""
    return bool(contents and contents.finished and not contents.faults(thorough=True) and not contents.bookkeeping())


def fill(files: Files, plan: Plan, workers: Workers, overwrite: bool, progress: Report) -> None:
    names = list(Metadata(Variables(files, plan), {}).arrays)
    try:
        with claimed(files) as token:
            refuse_twin_names(files, names)
            stored = resumable(files, plan, overwrite)  # another run may have ended since the last look
            if stored and not stored.finished:
                _resume(stored, plan, token, workers, progress)
                stored = contents_of(files)
            if not stored or not _mend(stored, plan, token, workers, progress):
                kept = _clear(files, names, is_same_sweep=stored is not None)
                _run(Metadata(Variables(files, plan), attributes(plan), kept), token, workers, progress)
            remove_records(files)
    finally:
        _tidy(files)


def clear_leftovers(files: Files) -> None:
    """Remove what a run left in a finished store, by dying as it ended."""
    if files.names(WORK):
        with contextlib.suppress(InputError, OSError), claimed(files):
            if _is_finished(files):
                remove_records(files)
        _tidy(files)


def _clear(files: Files, names: list[str], is_same_sweep: bool) -> dict[str, Any]:
    """Make room for a run from the beginning, and give the root whose additions it should keep."""
    if (old := contents_of(files)) is None:
        return {}
    if not is_same_sweep:
        erase(old)
        return {}
    erase_results(old, names)
    return old.root


def _resume(stored: Contents, plan: Plan, token: str, workers: Workers, progress: Report) -> None:
    plan = plan.recut(**stored.attrs["chunks"])
    attrs = attributes(plan)
    if stored.is_early:
        early.set_aside(stored)
    else:
        attrs = {name: value for name, value in stored.attrs.items() if name in attrs}
    _run(Metadata(Variables(stored.files, plan), attrs, stored.root), token, workers, progress)


def _run(metadata: Metadata, token: str, workers: Workers, progress: Report) -> None:
    plan = metadata.variables.plan
    metadata.begin()
    run = Run(metadata, token, workers, progress)
    _log.info("Sweeping %s trajectories of %s: %s.", f"{plan.size:,}", plan.model.name, run.state.devices)
    with workers.working(metadata.variables, token):
        run.complete()


def _mend(stored: Contents, plan: Plan, token: str, workers: Workers, progress: Report) -> bool:
    """Whether a finished store is whole, or could be made so without recomputing all of it."""
    files, faults = stored.files, stored.faults(thorough=True)
    for key, data in stored.bookkeeping().items():
        files.write(key, data)
    if not (damaged := faults.keys() - {METADATA}):
        return True
    _log.warning("Mending %r, where %s is %s.", files.name, min(damaged), faults[min(damaged)])
    if stored.manifest is not None:
        variables = Variables(files, plan.recut(**stored.attrs["chunks"]))
        if Mending(variables, stored.manifest, damaged).complete(token, workers, progress):
            return True
    _log.warning("The damaged part of %r cannot be made again by itself, so all of it is recomputed.", files.name)
    return False


def _is_finished(files: Files) -> bool:
    root = root_in(files.read(METADATA))
    return root is not None and root["attributes"].get("progress") == 1


def _tidy(files: Files) -> None:
    """Remove the working folder of a finished store, unless another run has claimed it by now."""
    with contextlib.suppress(OSError):
        if _is_finished(files) and files.read(CLAIM) is None:
            files.remove(WORK)
