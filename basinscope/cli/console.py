"""What the command prints: results on stdout, as tables or as JSON, and everything else on stderr."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

ROWS = 60
_NUMBERED = ("shock_outcome",)  # its flags name only its negative values


def printable(text: object) -> str:
    """Text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def remark(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def count(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def cell(value: Any, digits: int = 6) -> str:
    """A value as a table shows it. NaN is an empty cell."""
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value + 0.0:.{digits}g}" if isinstance(value, float) else str(value)


def table(rows: Sequence[Mapping[str, Any]], more: str = "--json lists them all", total: int = 0) -> None:
    """Print rows under their keys. Columns that are empty throughout are left out, and so are rows past `ROWS`.

    `total` is the number of rows, if only the first were made.
    """
    if not rows:
        return

    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    shown = [{key: printable(cell(value)) for key, value in row.items()} for row in rows[:ROWS]]
    headings = [key for key in dict.fromkeys(k for row in shown for k in row) if any(row.get(key) for row in shown)]
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True, padding=(0, 1, 0, 0))
    for heading in headings:
        grid.add_column(Text(printable(heading).strip()), overflow="fold")
    for row in shown:
        grid.add_row(*(Text(row.get(heading, "")) for heading in headings))
    say()
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as drawn:
        console.print(grid)
    print("\n".join(line.rstrip() for line in drawn.get().splitlines()), flush=True)
    if (rest := max(total, len(rows)) - ROWS) > 0:
        say(f"... and {count(rest, 'more row')}: {more}.")


def print_json(content: Mapping[str, Any]) -> None:
    json.dump(_strict(content), sys.stdout, indent=2, allow_nan=False)
    say()


def _strict(value: Any) -> Any:
    """`value` in what JSON has: null for NaN, "Infinity" as text, and a complex number as its two parts."""
    if isinstance(value, complex):
        value = {"real": value.real, "imag": value.imag}
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def records(
    ds: Any, dims: Sequence[str], keep: Any, names: Iterable[str], most: int | None = None
) -> list[dict[str, Any]]:
    """One dict for each cell of `dims` where `keep` holds, up to `most`, with categories in words.

    Swept parameters go under "params". A further dimension becomes a list, or a dict if it has names, as `state` does.
    """
    import numpy as np

    from basinscope.sweeps.layout import legend

    sizes = {dim: ds.sizes[dim] for dim in dims}
    kept = np.ones(tuple(sizes.values()), bool) if keep is None else keep.variable.set_dims(sizes).values
    if most is not None:
        kept = kept & (kept.cumsum().reshape(kept.shape) <= most)

    def column(variable: Any) -> list[Any]:
        inner = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        values = variable.variable.compute().set_dims(sizes | inner).values[kept].tolist()
        if "flag_values" in variable.attrs and variable.name not in _NUMBERED:
            meaning = legend(variable)
            return [[meaning.get(v) for v in value] if inner else meaning.get(value) for value in values]
        if len(inner) == 1 and (labels := ds[next(iter(inner))].values).dtype.kind in "OUT":
            return [dict(zip(labels.tolist(), value)) for value in values]
        return values

    axes = set(ds.attrs.get("parameter_dims", ())) & set(sizes)
    swept = {n: column(v) for n, v in ds.coords.items() if v.dims and set(v.dims) <= axes and n != "parameter_set"}
    columns = {name: column(ds[name]) for name in names}
    return [
        ({"params": {name: values[i] for name, values in swept.items()}} if swept else {})
        | {name: values[i] for name, values in columns.items()}
        for i in range(int(kept.sum()))
    ]
