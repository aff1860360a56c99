"""Thresholds, passage times and shares of time, as tables or as JSON."""

import math
from typing import Any

import xarray as xr

from basinscope import words
from basinscope.analysis.categories import Kind
from basinscope.cli.console import ROWS, print_json, records, say, table
from basinscope.cli.findings import heading, place
from basinscope.sweeps.layout import parameter_dims

_MORE = "--json or -o gives them all"
_ENDS = ("", "_low", "_high")
_COUNTS = {"n_arrived": "arrived", "n_not_arrived": "not arrived", "n_diverged": "diverged", "n_failed": "failed"}


def thresholds(ds: xr.Dataset, json: bool) -> None:
    names = ["n_thresholds", "threshold_value", "threshold_low", "threshold_high", "fate", "fraction_unresolved"]
    rows = _by_point(ds, names, json)
    for row in rows:
        row |= {name: row[name][: row["n_thresholds"] + (name == "fate")] for name in names[1:5]}
    if json:
        return print_json(heading(ds) | {key: ds.attrs[key] for key in ("parameter", "range")} | {"points": rows})
    parameter = ds.attrs["parameter"]
    _say_title(ds, "Thresholds of {} from {:g} to {:g}".format(parameter, *ds.attrs["range"]))
    lines = []
    for row in rows:
        unresolved = {"unresolved": words.percent(row["fraction_unresolved"] or math.nan)}
        for value, low, high, below, above in zip(*(row[name] for name in names[1:5]), row["fate"][1:]):
            cells = {parameter: f"{value:.9g}", "within": f"{(high - low) / 2:.1g}", "below": below, "above": above}
            lines.append(place(row) | cells | unresolved)
        if not row["n_thresholds"]:
            cells = {parameter: "none", "within": "", "below": row["fate"][0], "above": row["fate"][0]}
            lines.append(place(row) | cells | unresolved)
    return table(lines, _MORE, int(ds["n_thresholds"].clip(min=1).sum()))


def passages(ds: xr.Dataset, json: bool) -> None:
    rows = _by_point(ds, [*_with_ends("mean_time"), "time_quantile", *_COUNTS, "horizon", "step"], json)
    reached = _by_attractor(ds, "destination_share", json) if "destination" in ds else []
    if json:
        content = {"until": ds.attrs["until"], "quantiles": ds["quantile"].values.tolist(), "points": rows}
        return print_json(heading(ds) | content | {"destinations": reached})
    _say_title(ds, f"Time until {ds.attrs['until']}, from {ds.attrs['paths']:,} paths")
    median = ds["quantile"].values.tolist().index(0.5)
    lines = [
        place(row)
        | {"mean (95% interval)": _estimate(row, "mean_time"), "median": _rounded(row["time_quantile"][median])}
        | {word: row[name] or None for name, word in _COUNTS.items()}
        | {"step": _rounded(row["step"], 2)}
        for row in rows
    ]
    table(lines, _MORE, ds["mean_time"].size)
    shown = [row for row in reached if row["destination_share"]]
    table(
        [place(row) | {"settled in": row["label"], "share": _share(row, "destination_share")} for row in shown], _MORE
    )
    if "destination" in ds and ds["divergence_share"].any():
        say(f"\nOf all paths, {words.percent(float(ds['divergence_share'].mean()))} left for where the drift diverges.")
    return None


def shares(ds: xr.Dataset, json: bool) -> None:
    estimates = ["state_mean", "state_variance", "quantity_mean", "extinction_chance", "any_extinction_chance"]
    names = [name for estimate in estimates if estimate in ds for name in _with_ends(estimate)]
    rows = _by_point(ds, [*names, *words.LOST.values(), "stationary", "step"], json)
    basins = _by_attractor(ds, "share", json)
    if json:
        times = {key: ds.attrs[key] for key in ("duration", "warm_up", "viable")}
        return print_json(heading(ds) | times | {"points": rows, "basins": basins})
    _say_title(ds, f"{ds.attrs['paths']:,} paths from t = {ds.attrs['warm_up']:g} to {ds.attrs['duration']:g}")
    lines = [place(row) | {"basin": row["label"], "share of time": _share(row, "share")} for row in basins]
    for code, name in words.LOST.items():
        lost = {"basin": words.spoken(code.name)}
        lines += [place(row) | lost | {"share of time": words.percent(row[name])} for row in rows if row[name]]
    table(lines, _MORE)
    named = [*ds["state"].values.tolist(), *(ds["quantity"].values.tolist() if "quantity" in ds.dims else [])]
    table([_averages(ds, row, name) for row in rows for name in named], _MORE, ds["step"].size * len(named))
    say("\nIn brackets, 95% intervals.")
    return None


def _averages(ds: xr.Dataset, row: dict[str, Any], name: str) -> dict[str, Any]:
    """Of one state or quantity."""
    own = {key: values[name] for key, values in row.items() if key != "params" and name in _named(values)}
    return place(row) | {
        "of": name,
        "mean": _estimate(own, "state_mean" if "state_mean" in own else "quantity_mean"),
        "variance": _estimate(own, "state_variance"),
        f"extinct by t = {ds.attrs['duration']:g}": _share(own, "extinction_chance"),
    }


def _named(values: Any) -> dict[str, Any]:
    return values if isinstance(values, dict) else {}


def _say_title(ds: xr.Dataset, title: str) -> None:
    say("; ".join([f"{title} in {words.model_name(ds)}", *words.conditions(ds)]))


def _by_point(ds: xr.Dataset, names: list[str], json: bool) -> list[dict[str, Any]]:
    return records(ds, parameter_dims(ds), None, names, None if json else ROWS)


def _by_attractor(ds: xr.Dataset, name: str, json: bool) -> list[dict[str, Any]]:
    dims = [*parameter_dims(ds), "attractor"]
    return records(ds, dims, ds["kind"] != Kind.NONE, ["label", *_with_ends(name)], None if json else 4 * ROWS)


def _with_ends(name: str) -> list[str]:
    return [name + end for end in _ENDS]


def _estimate(row: dict[str, Any], name: str) -> str:
    return words.with_interval(*(row[key] for key in _with_ends(name))) if name in row else ""


def _share(row: dict[str, Any], name: str) -> str:
    return "{} ({} to {})".format(*(words.percent(row[key]) for key in _with_ends(name))) if name in row else ""


def _rounded(value: float, digits: int = 4) -> str:
    return f"{value:.{digits}g}" if math.isfinite(value) else ""
