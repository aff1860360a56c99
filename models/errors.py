"""The error that bad input raises, and help with its wording."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Input that basinscope refuses. The message names the cause and the remedy."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `what` (a parameter, a state), and offer the nearest valid name."""
    names = list(known)
    if not names:
        return f"Unknown {what} {name!r}: there are none."
    text = str(name)
    nearest = max(names, key=lambda n: difflib.SequenceMatcher(None, text.casefold(), n.casefold()).ratio())
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return f"Unknown {what} {text!r}. Did you mean {nearest!r}? Valid names: {listed}."


def in_brief(error: Exception) -> str:
    """An exception's type and first line, to quote in a message. JAX's go on for pages."""
    first_line = str(error).strip().split("\n")[0]
    return f"{type(error).__name__}: {first_line}"
