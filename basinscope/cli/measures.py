"""Resilience measures, as tables or as JSON."""

from typing import Any

import xarray as xr

from basinscope import words
from basinscope.analysis.categories import Kind
from basinscope.cli.console import ROWS, records, say, table
from basinscope.cli.findings import place
from basinscope.sweeps.layout import parameter_dims

_MORE = "--select narrows them, and --json or -o gives them all"


def content(ds: xr.Dataset, most: int | None = None) -> dict[str, Any]:
    dims = parameter_dims(ds)
    own = sorted(str(name) for name, variable in ds.data_vars.items() if "attractor" in variable.dims)
    shared = sorted(str(name) for name in ds.data_vars if name not in own)
    return {
        "model": words.model_name(ds),
        "fixed_params": words.held_params(ds),
        "attractors": records(ds, [*dims, "attractor"], ds["kind"] != Kind.NONE, ["attractor", *own], most),
        "points": records(ds, dims, None, shared, most),
    }


def show(ds: xr.Dataset) -> None:
    found = content(ds, ROWS)
    say("; ".join([f"Resilience of {found['model']}", *words.conditions(ds)]))
    table([_attractor(row) for row in found["attractors"]], _MORE, int((ds["kind"] != Kind.NONE).sum()))
    table([_point(row) for row in found["points"]], _MORE, ds["fraction_unknown"].size)


def _attractor(row: dict[str, Any]) -> dict[str, Any]:
    cells = place(row) | {
        "#": row["attractor"],
        "attractor": row["identity"] or row["kind"],
        "return time": row["return_time"],
        "quasi-extinct": ", ".join(state for state, low in row["quasi_extinct"].items() if low),
    }
    if "shock_size" not in row:
        return cells
    leaves, outcome = 0 < row["shock_size"] < float("inf"), row["shock_outcome"]
    return cells | {
        "smallest shock": row["shock_size"],
        "direction": words.vector(row["shock_direction"].values(), 3) if leaves else "",
        "leads to": f"#{outcome}" if outcome >= 0 else "divergence" if outcome == -2 else "",
        "search": row["shock_status"],
    }


def _point(row: dict[str, Any]) -> dict[str, Any]:
    def chances(name: str) -> str:
        known = {state: share for state, share in row[name].items() if share == share}
        likely = ", ".join(f"{state} {words.percent(share)}" for state, share in known.items() if share)
        return likely or ("none" if known and name == "extinction_chance" else "")

    exponent, error = row["uncertainty_exponent"], row["uncertainty_exponent_error"]
    return place(row) | {
        "extinction chance": chances("extinction_chance"),
        "quasi-extinction chance": chances("quasi_extinction_chance"),
        "outcome unknown": words.percent(row["fraction_unknown"]),
        "basin entropy": row["basin_entropy"],
        "boundary entropy": row["boundary_entropy"],
        "uncertainty exponent": f"{exponent:.3g} +- {error:.2g}" if exponent == exponent else "",
    }
