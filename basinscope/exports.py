"""A dataset as a file that other programs read: the attractor table as CSV, or all of it as NetCDF."""

import csv
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from basinscope.analysis.categories import Kind
from basinscope.models.errors import InputError
from basinscope.netcdf import write_netcdf
from basinscope.output import replacing
from basinscope.sweeps.layout import PER_START, legend, parameter_dims
from basinscope.sweeps.store.joins import refuse_joined
from basinscope.sweeps.store.reading import require, tiles

# Where a spreadsheet would begin a formula: at the start of a cell, or after a separator that it may split on.
_FORMULA = re.compile(r"""(^|[,;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def export(ds: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    """Write a dataset to `path`, whose ending picks the format, and return the path.

    `.csv` takes what `sweep`, `resilience`, `smallest_shock`, `observe` or `peaks` gave: a row per attractor and
    parameter point. `.nc` takes any dataset of basinscope's, and holds all of it. docs/report.md describes both.
    """
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"export takes a dataset, not {type(ds).__name__}. Open a store with basinscope.open first.")
    refuse_joined(ds)
    with replacing(path, (".csv", ".nc")) as draft:
        (_write_table if draft.suffix == ".csv" else write_netcdf)(ds, draft)
    return Path(path).expanduser()


def write_sets(sets: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Parameter sets as a CSV file that `sweep` reads back, with every digit."""
    with replacing(path, (".csv",)) as draft:
        sets.rename(columns=_as_text).to_csv(draft, index=False)


def _write_table(ds: xr.Dataset, path: Path) -> None:
    if "attractor" not in ds.variables:
        raise InputError("A .csv holds the attractors of a sweep, and this dataset has none. Export it as .nc.")
    require(ds, "kind")
    points = parameter_dims(ds)
    within = {*points, "attractor", "state", "exponent", "reason", "quantity", "n", "n_"}
    names = [name for name in ds.coords if set(ds[name].dims) <= set(points)]
    # Sorted, because a store lists its variables in no fixed order.
    rest = sorted(str(name) for name, v in ds.data_vars.items() if set(v.dims) <= within and name not in PER_START)
    leading = [name for name in ("kind", "identity", "fraction") if name in rest]
    names += ["attractor", *leading, *(name for name in rest if name not in leading)]
    table = ds[names].reset_coords()
    per_point = sum(math.prod(n for dim, n in ds[name].sizes.items() if dim not in points) for name in names)
    # Excel reads UTF-8 only after a byte-order mark, which other readers need not meet in a file of plain ASCII.
    plain = all(str(name).isascii() for name in (*names, *np.atleast_1d(ds["state"].values)))
    with path.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        for i, tile in enumerate(tiles([ds.sizes[dim] for dim in points], weight=8 * per_point)):
            headings, columns = zip(*_columns(table.isel(dict(zip(points, tile))).compute(), names, points))
            if i == 0:
                writer.writerow(map(_as_text, headings))
            writer.writerows(zip(*columns))


def _columns(table: xr.Dataset, names: list[Any], points: tuple[str, ...]) -> Iterator[tuple[str, list[Any]]]:
    """Each column's heading and cells. A point without an attractor keeps one row, so that it is not lost."""
    rows = {dim: table.sizes[dim] for dim in (*points, "attractor")}
    filled = table["kind"].transpose(*rows).values != Kind.NONE
    kept = filled.copy()
    kept[..., 0] |= ~filled.any(-1)
    for name in names:
        variable = table[name]
        words = {k: _as_text(v) for k, v in legend(variable).items()} if "flag_values" in variable.attrs else {}
        shown = filled[kept] | ("attractor" not in variable.dims or name == "kind")
        parts = {str(name): variable}
        for dim in set(variable.dims) - set(rows):
            parts = {f"{name}[{label}]": variable.isel({dim: i}) for i, label in enumerate(table[dim].values)}
        for heading, part in parts.items():
            values = part.variable.set_dims(rows).values[kept]
            blank = ~shown | (values != values)
            cells: list[Any] = ["" if gap else value for gap, value in zip(blank, values.tolist())]
            if name == "identity":  # two identities may read alike, so the number stays
                yield heading, ["" if cell == -1 else cell for cell in cells]
                yield "description", [words.get(cell, "") for cell in cells]
            else:
                yield heading, [words.get(cell, _as_text(cell)) for cell in cells]


def _as_text(cell: Any) -> Any:
    """A cell that no spreadsheet takes for a formula."""
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell
