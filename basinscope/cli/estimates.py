"""Quantities, sensitivity indices and basin stability, as tables or as JSON."""

from typing import Any

import xarray as xr

from basinscope import words
from basinscope.analysis.categories import Kind
from basinscope.cli.console import ROWS, print_json, records, say, table
from basinscope.cli.findings import heading, place
from basinscope.sweeps.layout import parameter_dims

_OF_A_QUANTITY = {
    "quantity_mean": "mean",
    "quantity_mean_error": "its error",
    "quantity_min": "least",
    "quantity_max": "greatest",
    "crossings_per_period": "crossings a period",
    "crossing_rate": "crossing rate",
}
_INDICES = {"first_order": "first order", "total_order": "total", "prcc": "rank correlation"}
_OF_THE_SETS = ("fraction_sets_used", "fraction_unresolved", "fraction_diverged", "fraction_multistable")
_NO_RETURN = ("trapped", "settled", "diverged", "unresolved")
_MORE = "--json or -o gives them all"


def quantities(ds: xr.Dataset, json: bool) -> None:
    variables = [name for name in _OF_A_QUANTITY if name in ds]
    filled = ds["kind"] != Kind.NONE
    names = ["attractor", "kind", "identity", "fraction", *variables]
    rows = records(ds, [*parameter_dims(ds), "attractor"], filled, names, None if json else ROWS)
    if json:
        return print_json(heading(ds) | {"quantities": ds.attrs["quantities"], "attractors": rows})
    say("; ".join([f"Quantities in {words.model_name(ds)}", *words.conditions(ds)]))
    lines = [
        place(row)
        | {"#": row["attractor"], "attractor": row["identity"] or row["kind"], "quantity": quantity}
        | {_OF_A_QUANTITY[name]: row[name][quantity] for name in variables}
        | {"its error": f"{error:.2g}" if (error := row["quantity_mean_error"][quantity]) > 0 else ""}
        for row in rows
        for quantity in ds["quantity"].values.tolist()
    ]
    return table(lines, _MORE, int(filled.sum()) * ds.sizes["quantity"])


def indices(ds: xr.Dataset, json: bool) -> None:
    names = [f"{name}{end}" for name in _INDICES for end in ("", "_low", "_high")]
    rows = records(ds, ["parameter"], None, ["parameter", *names])
    shares = {name: float(ds[name]) for name in _OF_THE_SETS}
    if json:
        return print_json(
            heading(ds) | {key: ds.attrs[key] for key in ("of", "attractor")} | shares | {"indices": rows}
        )
    say("; ".join([f"Sensitivity of the {ds.attrs['of']} in {words.model_name(ds)}", *words.conditions(ds)]))
    table([{"parameter": row["parameter"]} | _index_cells(row) for row in rows])
    say(f"\nIn brackets, 95% intervals from {ds.attrs['sets']:,} base sets.")
    if shares["fraction_multistable"] and not ds.attrs["of"].startswith(("share", "extinction")):
        several = words.percent(shares["fraction_multistable"])
        say(f"{several} of the sets have several attractors. What counts there: the {ds.attrs['attractor']}.")
    if shares["fraction_unresolved"]:
        say(f"{words.percent(shares['fraction_unresolved'])} of the starts are unresolved or failed, and left out.")
    return None


def _index_cells(row: dict[str, Any]) -> dict[str, str]:
    def rounded(name: str) -> str:
        return f"{round(row[name], 3) + 0.0:.3f}"

    known = [name for name in _INDICES if row[name] == row[name]]
    return {_INDICES[n]: f"{rounded(n)} ({rounded(n + '_low')} to {rounded(n + '_high')})" for n in known}


def chances(ds: xr.Dataset, json: bool) -> None:
    names = ["shock", "probability", "probability_low", "probability_high", *(f"fraction_{n}" for n in _NO_RETURN)]
    rows = records(ds, [*parameter_dims(ds), "shock"], None, names, None if json else ROWS)
    checked = int(ds["checked_count"].sum())
    wrong = float(ds["fraction_wrong"].mean()) if checked else None
    if json:
        return print_json(heading(ds) | {"checked_count": checked, "fraction_wrong": wrong, "shocks": rows})
    size = f"{ds.sizes['sample']:,} shocks of each kind"
    say("; ".join([f"Basin stability of {words.model_name(ds)}: {size}", *words.conditions(ds)]))
    table([_chance_cells(row) for row in rows], _MORE, ds["probability"].size)
    if wrong is not None:
        say(f"\nEstimated share of wrong verdicts: {words.percent(wrong)}, from {checked:,} shocks that were audited.")
    return None


def _chance_cells(row: dict[str, Any]) -> dict[str, Any]:
    low, high = words.percent(row["probability_low"]), words.percent(row["probability_high"])
    cells = {
        "shock": row["shock"],
        "returned": words.percent(row["probability"]),
        "95% interval": low and f"{low} to {high}",
    }
    return place(row) | cells | {name: words.percent(row[f"fraction_{name}"] or float("nan")) for name in _NO_RETURN}
