"""How another thread follows a search that runs for long: it can see what is being checked, and stop it."""

import contextlib
import threading
from collections.abc import Iterator


class Stopped(Exception):
    """The run was asked to stop."""


class Oversight:
    """Serves one search at a time."""

    def __init__(self, stop: threading.Event | None = None) -> None:
        self._stop = stop
        self.checking = ""  # in words; empty while starts are merely followed

    def raise_if_stopped(self) -> None:
        if self._stop is not None and self._stop.is_set():
            raise Stopped

    @contextlib.contextmanager
    def while_checking(self, what: str) -> Iterator[None]:
        outer = self.checking
        self.checking = what
        try:
            yield
        finally:
            self.checking = outer
