"""A model as a notebook shows it. All of its text is escaped."""

import html
import inspect
from typing import TYPE_CHECKING

from basinscope.models import entries

if TYPE_CHECKING:
    from basinscope.models.model import Model

_MOST = 60  # equations, parameters or states that are shown


def as_html(model: "Model") -> str:
    params = [f"{name} = {entries.in_words(value, 6)}" for name, value in model.params.items()]
    box = [f"{state} in [{low:g}, {high:g}]" for state, (low, high) in model.box.items()]
    facts = {
        "parameters": params,
        "box": box,
        "populations": list(model.populations),
        "angles": list(model.angles),
        "source": [model.citation] if model.citation else [],
    }
    lines = [f"<b>{what}:</b> {_text(items, ', ')}" for what, items in facts.items() if items]
    equations = _text(_equations(model), "\n")
    return f"<div><b>{html.escape(model.name)}</b><pre>{equations}</pre>{'<br>'.join(lines)}</div>"


def _equations(model: "Model") -> list[str]:
    """The lines that it was given, or else the source of its function, if that is at hand."""
    try:
        return list(model.equations) or inspect.getsource(model.field).splitlines()
    except (OSError, TypeError):
        return []


def _text(items: list[str], separator: str) -> str:
    rest = [f"and {len(items) - _MOST} more"] * (len(items) > _MOST)
    return html.escape(separator.join(map(str, items[:_MOST] + rest)))
