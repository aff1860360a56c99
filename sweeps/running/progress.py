"""Showing how far a run is: to its caller, and in the store's metadata, to those who read the partial store."""

import time
from collections.abc import Callable
from typing import NamedTuple

from basinscope.models.errors import InputError
from basinscope.sweeps.store.claim import holds
from basinscope.sweeps.store.metadata import Metadata

_ALMOST = 0.999  # the most that a store's progress can be before it is complete
_PUBLISH_ONE_IN = 10  # of the time at most goes to publishing mere progress: a slow store must not hold up the work


class _Counts(NamedTuple):
    done: int
    total: int
    resumed: int  # done by earlier runs
    stage: str  # "labelling", "lending" (points are seeded from their neighbours) or "tracking"
    devices: str  # in words


class Progress(_Counts):
    """How far a sweep is, in trajectories. `checking` is no part of the tuple, which programs unpack into five."""

    checking = ""  # such as "for chaos or torus", or "the tolerance"; empty while starts are merely followed

    def while_checking(self, what: str) -> "Progress":
        state = Progress._make(self)
        state.checking = what
        return state

    def __repr__(self) -> str:
        return f"{super().__repr__()}, checking {self.checking}" if self.checking else super().__repr__()


OnProgress = Callable[[Progress], object] | None


class Reporter:
    """Passes on `state`, which the run keeps up to date. `token` is the run's claim on the store."""

    def __init__(self, metadata: Metadata, token: str, state: Progress, on_progress: OnProgress) -> None:
        self.state = state
        self._metadata = metadata
        self._token = token
        self._on_progress = on_progress
        self._publish_after = 0.0

    def report(self, checking: str = "") -> None:
        """Tell the caller, and the store too if it lags and its turn has come."""
        lags = self._metadata.attrs["progress"] < self._share_done()
        if lags and time.monotonic() >= self._publish_after:
            self.publish()
        if self._on_progress:
            self._on_progress(self.state.while_checking(checking))

    def publish(self) -> None:
        """Write the store's metadata now."""
        began = time.monotonic()
        self.check_claim()
        self._metadata.attrs["progress"] = self._share_done()
        self._metadata.publish()
        self._publish_after = began + _PUBLISH_ONE_IN * (time.monotonic() - began)

    def check_claim(self) -> None:
        files = self._metadata.files
        if not holds(files, self._token):
            raise InputError(f"{files.name!r} was removed, or taken by another run, while this one was writing to it.")

    def _share_done(self) -> float:
        return min(self.state.done / self.state.total, _ALMOST)
