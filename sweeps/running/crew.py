"""Who on this machine is free to do a task: contexts, with which a thread does it itself, and worker processes."""

import contextlib
import logging
import threading
from collections import deque
from collections.abc import Iterator

from basinscope.analysis.integration.oversight import Stopped
from basinscope.sweeps.running import processes
from basinscope.sweeps.running.processes import Environment, Invitation, Lost, WorkerProcess
from basinscope.sweeps.running.tasks import Context

_log = logging.getLogger("basinscope")


class Crew:
    """Any thread may call its methods."""

    def __init__(self, contexts: list[Context], *, at_first: int) -> None:
        """Only so many of the contexts are used `at_first`. The others stand in for processes that cannot be had."""
        self.busy = 0
        self._contexts = contexts
        self._idle_contexts = deque(contexts[:at_first])
        self._spare_contexts = contexts[at_first:]
        self._processes: list[WorkerProcess] = []
        self._idle_processes: list[WorkerProcess] = []
        self._is_disbanded = False
        self._changed = threading.Condition()

    @property
    def checks(self) -> set[str]:
        """What each member is checking."""
        with self._changed:
            own = {context.oversight.checking for context in self._contexts}
            return own | {process.checking for process in self._processes}

    def call_in(self, invitation: Invitation | None, environments: list[Environment]) -> None:
        """Have a process join for each environment, once it is ready. Without an invitation, threads do all work."""
        joining = 0 if invitation is None else len(environments)
        _log.debug("%d worker processes are called in.", joining)
        with self._changed:
            while len(self._spare_contexts) > joining:
                self._stand_in()
        for environment in environments[:joining]:
            own = (invitation, environment)
            threading.Thread(target=self._recruit, args=own, name="basinscope-recruit", daemon=True).start()

    @contextlib.contextmanager
    def member(self, *, prefer_thread: bool = False, only_thread: bool = False) -> Iterator[Context | WorkerProcess]:
        """Wait for one that is free, and have it meanwhile. A process in which anything is raised is ended."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._is_disbanded or self._idle_contexts or (self._idle_processes and not only_thread)
            )
            if self._is_disbanded:
                raise Stopped
            by_thread = self._idle_contexts and (prefer_thread or only_thread or not self._idle_processes)
            member = self._idle_contexts.popleft() if by_thread else self._idle_processes.pop()
            self.busy += 1
        is_sound = False
        try:
            yield member
            is_sound = True
        finally:
            with self._changed:
                self.busy -= 1
                if isinstance(member, Context):
                    self._idle_contexts.append(member)
                elif is_sound:
                    self._idle_processes.append(member)
                else:
                    self._lose(member)
                self._changed.notify_all()

    def disband(self) -> None:
        """Keep the idle processes for a later sweep, and end the others."""
        with self._changed:
            self._is_disbanded = True
            for process in self._processes:
                if process in self._idle_processes:
                    processes.keep(process)
                else:
                    process.end()
            self._changed.notify_all()

    def _recruit(self, invitation: Invitation, environment: Environment) -> None:
        process = None
        try:
            process = processes.kept_or_new(environment)
            with self._changed:
                if self._is_disbanded:
                    raise Lost
                self._processes.append(process)
            process.accept(invitation)
        except Lost:
            self._lose(process)
            return
        with self._changed:
            self._idle_processes.append(process)
            self._changed.notify_all()

    def _lose(self, process: WorkerProcess | None) -> None:
        _log.debug("A worker process is lost, and a thread takes its place.")
        if process is not None:
            process.end()
        with self._changed:
            if self._spare_contexts:
                self._stand_in()

    def _stand_in(self) -> None:
        self._idle_contexts.append(self._spare_contexts.pop())
        self._changed.notify_all()
