"""Bringing a store to hold a whole sweep, from whatever it holds now.

| the store holds       | what is done                                                            |
|-----------------------|-------------------------------------------------------------------------|
| nothing               | The sweep is run.                                                       |
| a part of this sweep  | It is resumed, in the pieces that it was begun in, and then checked.    |
| all of this sweep     | Every file is checked. Damage is mended, or else the sweep is run anew. |
| another sweep         | It is refused, or erased if the user asks to overwrite.                 |

Whatever writes does so under a claim on the store, which keeps other runs out.
"""

import contextlib
import dataclasses
import logging
from typing import Any

from basinscope.models.errors import InputError
from basinscope.sweeps.layout import FORMAT_VERSION
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.running import early
from basinscope.sweeps.running.mending import Mending
from basinscope.sweeps.running.progress import OnProgress
from basinscope.sweeps.running.run import Run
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
_Json = dict[str, Any]


def resumable(files: Files, plan: Plan, overwrite: bool) -> Contents | None:
    """The same sweep in the store; None to start afresh. What must not be replaced is refused."""
    contents = contents_of(files)
    if contents is None or overwrite:
        return None
    if "erasing" in contents.attrs and "model" not in contents.attrs:  # a run died as it began to overwrite it
        return None
    found = _differences(contents, plan)
    if found:
        raise _another_sweep(files, found)
    return contents


def refuse_if_contradicted(stored: Contents | None, plan: Plan) -> None:
    """Refuse a store that `resumable` gave, if it says too little of its model and its results are not this one's."""
    if stored and is_contradicted(stored, plan):
        raise _another_sweep(stored.files, ["its starts end elsewhere under this model"])


def is_whole(contents: Contents | None) -> bool:
    """Whether a store is finished, and every file as it was written. This reads all of it."""
    if not contents or not contents.finished:
        return False
    return not contents.faults(thorough=True) and not contents.bookkeeping()


def fill(files: Files, plan: Plan, workers: Workers, overwrite: bool, progress: OnProgress) -> None:
    names = list(Metadata(Variables(files, plan), {}).arrays)
    try:
        with claimed(files) as token:
            refuse_twin_names(files, names)
            filling = _Filling(files=files, plan=plan, token=token, workers=workers, on_progress=progress)
            stored = resumable(files, plan, overwrite)  # another run may have ended since the last look
            if stored and not stored.finished:
                filling.resume(stored)
                stored = contents_of(files)
            is_filled = stored is not None and filling.mend(stored)
            if not is_filled:
                filling.start_afresh(names, is_same_sweep=stored is not None)
            remove_records(files)
    finally:
        _tidy(files)


def clear_leftovers(files: Files) -> None:
    """Remove what a run left in a finished store, by dying as it ended."""
    if not files.names(WORK):
        return
    with contextlib.suppress(InputError, OSError), claimed(files):  # the store may be in use, or read-only
        if _is_finished(files):
            remove_records(files)
    _tidy(files)


@dataclasses.dataclass(frozen=True)
class _Filling:
    """The ways to fill a store, while `token` holds the claim on it."""

    files: Files
    plan: Plan
    token: str
    workers: Workers
    on_progress: OnProgress

    def start_afresh(self, names: list[str], is_same_sweep: bool) -> None:
        """Run from the beginning. `names` are the sweep's own arrays: what a user added to the same sweep is kept."""
        old = contents_of(self.files)
        old_root: _Json = {}
        if old is not None and is_same_sweep:
            erase_results(old, names)
            old_root = old.root
        elif old is not None:
            erase(old)
        self._run(self.plan, attrs=attributes(self.plan), old_root=old_root)

    def resume(self, stored: Contents) -> None:
        plan = self._cut_as(stored)
        attrs = attributes(plan)
        if stored.is_early:
            early.set_aside(stored)
        else:
            attrs = {name: value for name, value in stored.attrs.items() if name in attrs}
        self._run(plan, attrs=attrs, old_root=stored.root)

    def mend(self, stored: Contents) -> bool:
        """Whether a finished store is whole, or could be made so without recomputing all of it."""
        faults = stored.faults(thorough=True)
        for key, data in stored.bookkeeping().items():
            self.files.write(key, data)
        damaged = faults.keys() - {METADATA}  # the root is part of the bookkeeping
        if not damaged:
            return True

        name = self.files.name
        example = min(damaged)
        _log.warning("Mending %r, where %s is %s.", name, example, faults[example])
        if stored.manifest is not None:
            mending = Mending(Variables(self.files, self._cut_as(stored)), stored.manifest, damaged)
            if mending.complete(self.token, self.workers, self.on_progress):
                return True
        _log.warning("The damaged part of %r cannot be made again by itself, so all of it is recomputed.", name)
        return False

    def _cut_as(self, stored: Contents) -> Plan:
        """A store keeps the pieces that it was begun in, on whatever device it is taken up, and its list of reasons."""
        plan = self.plan.recut(**stored.attrs["chunks"])
        if stored.is_early:  # all its variables are written anew
            return plan
        (reasons,) = members(stored.root)["reason"]["shape"]
        return dataclasses.replace(plan, reasons=reasons)

    def _run(self, plan: Plan, attrs: _Json, old_root: _Json) -> None:
        variables = Variables(self.files, plan)
        metadata = Metadata(variables, attrs, old_root)
        metadata.begin()
        run = Run(metadata, token=self.token, workers=self.workers, on_progress=self.on_progress)
        _log.info("Sweeping %s trajectories of %s: %s.", f"{plan.size:,}", plan.model.name, run.devices)
        with self.workers.working(variables, self.token):
            run.complete()


def _differences(contents: Contents, plan: Plan) -> list[str]:
    """How the sweep in a store differs from this one, in words."""
    stored = contents.attrs
    try:
        if stored["format_version"] != FORMAT_VERSION:
            return [f"format: {stored['format_version']} there, {FORMAT_VERSION} here"]
        found = differences(stored, plan)
    except (KeyError, TypeError, AttributeError):
        raise Contents(contents.files, {}).damaged({METADATA: contents.root_fault or "altered"}) from None
    if found:
        return found
    stored_shape = members(contents.root).get("basin", {}).get("shape")
    if stored_shape != [*plan.grid.shape, *plan.starts.shape]:
        return ["it is only a selection from this sweep"]
    return []


def _another_sweep(files: Files, found: list[str]) -> InputError:
    return InputError(
        f"{files.name!r} holds a different sweep ({'; '.join(found)}). Choose another store, or replace this one "
        "with overwrite=True (--overwrite on the command line)."
    )


def _is_finished(files: Files) -> bool:
    root = root_in(files.read(METADATA))
    return root is not None and root["attributes"].get("progress") == 1


def _tidy(files: Files) -> None:
    """Remove the working folder of a finished store, unless another run has claimed it by now."""
    with contextlib.suppress(OSError):
        if _is_finished(files) and files.read(CLAIM) is None:
            files.remove(WORK)
