"""The `basinscope` command. Numerical libraries are imported only inside its subcommands, so that help is instant.

May import everything. Start with `app`, which lists the modules that hold the commands.
"""

import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from basinscope.models.errors import InputError

INTERRUPTED = 130
_UNCOLLECTED_SECONDS = 5


def main() -> NoReturn:
    """Run the command as this process's only job."""
    _postpone_garbage_collection()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"  # type: ignore[assignment]
    sys.unraisablehook = _keep_interrupt
    status = run(sys.argv[1:])
    if status == INTERRUPTED:  # An orderly exit would wait for any kernel that is still running.
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # spares the exit a search of every object
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run one subcommand, and give its exit status: 2 for bad input, 1 if the machine failed it, 130 after Ctrl-C."""
    status: Any = 0
    try:
        from basinscope.cli.app import app

        app(list(arguments), prog_name="basinscope")
    except SystemExit as end:
        status = end.code or 0
    except BaseException as error:
        status = _explain(error)
    if status == INTERRUPTED:
        print("Interrupted.", file=sys.stderr)
    return status


def _explain(error: BaseException) -> int:
    """Say what went wrong in one message. A fault of basinscope's own keeps its traceback."""
    cause: BaseException | None = error
    while cause is not None:  # Ctrl-C during an import can surface as another error.
        if isinstance(cause, KeyboardInterrupt):
            return INTERRUPTED
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, MemoryError):
        message = f"Out of memory. Ask for fewer points or starts. {error}"
    elif isinstance(error, OSError) and error.strerror:
        message = error.strerror + (f": {error.filename}" if error.filename else "")
    elif isinstance(error, InputError | OSError):
        message = str(error)
    else:
        raise error
    from basinscope.cli.console import printable

    print(f"Error: {printable(message)}", file=sys.stderr)
    return 2 if isinstance(error, InputError) else 1


def _postpone_garbage_collection() -> None:
    """Importing and tracing make many objects and little garbage. Searching them is a fifth of a short run."""
    gc.disable()
    timer = threading.Timer(_UNCOLLECTED_SECONDS, gc.enable)
    timer.daemon = True
    timer.start()


def _keep_interrupt(unraisable: Any) -> None:
    """Send a Ctrl-C again if it landed in JAX's garbage-collection hook, where Python would print and drop it."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(unraisable)
