"""What a call's `progress` may be: a function, or True for a bar on stderr, which a notebook shows too."""

import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from basinscope.models.errors import InputError

Counter = Callable[[int, int], object]  # of what is done, and its total
Shown = Counter | bool | None

_CELLS = 24
_REDRAW_SECONDS = 0.2  # unless a further cell is filled


class _Bar:
    """One line of plain text, which each carriage return draws anew."""

    def __init__(self, things: str) -> None:
        self._things = things
        self._began = time.monotonic()
        self._drawn_at = -_REDRAW_SECONDS
        self._filled = 0
        self._width = 0

    def draw(self, done: int, total: int) -> None:
        seconds = time.monotonic() - self._began
        filled = _CELLS * done // total if total else _CELLS
        if filled == self._filled and seconds < self._drawn_at + _REDRAW_SECONDS:
            return
        self._drawn_at = seconds
        self._filled = filled
        line = f"[{'#' * filled:-<{_CELLS}}] {done:,} of {total:,} {self._things}, {seconds:.0f} s"
        self._width = max(self._width, len(line))
        print(f"\r{line:<{self._width}}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._width:
            print(file=sys.stderr, flush=True)


@contextlib.contextmanager
def counting(progress: Shown, things: str) -> Iterator[Counter]:
    """The function to call with each count."""
    if progress is None or progress is False:
        yield lambda done, total: None
    elif progress is True:
        with contextlib.closing(_Bar(things)) as bar:
            yield bar.draw
    elif callable(progress):
        yield progress
    else:
        raise InputError(f"progress must be True or a function of two arguments, such as print, not {progress!r}.")


@contextlib.contextmanager
def in_stages(progress: Shown, *, total: int) -> Iterator[Callable[[], object]]:
    """The function to call after each stage."""
    done = itertools.count(1)
    with counting(progress, "stages") as count:
        count(0, total)
        yield lambda: count(next(done), total)


@contextlib.contextmanager
def reporting(progress: Any) -> Iterator[Callable[[Any], object] | None]:
    """`counting` for a sweep, whose function takes one named tuple."""
    if progress is True:
        with counting(True, "trajectories") as count:
            yield lambda state: count(state.done, state.total)
    elif progress is None or progress is False or callable(progress):
        yield progress if callable(progress) else None
    else:
        raise InputError(f"progress must be True or a function of one argument, such as print, not {progress!r}.")
