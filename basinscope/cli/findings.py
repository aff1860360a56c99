"""Peaks, edge states and tipping probabilities, as tables or as JSON."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

import basinscope as bs
from basinscope import words
from basinscope.analysis.categories import Kind
from basinscope.cli.console import ROWS, print_json, records, remark, say, table
from basinscope.cli.progress import LINE_SECONDS, clock
from basinscope.sweeps.layout import legend, parameter_dims

_LISTED = 4  # maxima in a row of the table
_TRIAL = 64  # parameter points that a dry run times


@contextlib.contextmanager
def counted(things: str, quiet: bool) -> Iterator[Callable[[int, int], None] | None]:
    """A callback of what is done and its total: a bar in a terminal, and otherwise a line now and then."""
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, disable=quiet or not sys.stderr.isatty())
    task, began, last_line = bar.add_task(f"Following {things}", total=None), 0.0, 0.0
    first = 0

    def update(done: int, total: int) -> None:
        nonlocal began, last_line, first
        bar.update(task, completed=done, total=total)
        if not 0 < first < done:  # compilation is over with the first that is done
            began = last_line = time.monotonic()
            first = done
        elif bar.disable and time.monotonic() - last_line >= LINE_SECONDS:
            last_line = time.monotonic()
            remark(
                f"{done:,} of {total:,} {things}, {clock((total - done) * (last_line - began) / (done - first))} left"
            )

    with contextlib.nullcontext() if bar.disable else bar:
        yield None if quiet else update


def peaks_time(model: "bs.Model", ds: xr.Dataset, state: Any, options: dict[str, Any], json: bool) -> None:
    """Print how long `peaks` would take, from a trial on every k-th value of each axis."""
    dims, points = parameter_dims(ds), ds["regime"].size
    stride = math.ceil((points / _TRIAL) ** (1 / max(len(dims), 1)))
    trial = ds.drop_vars("basin").isel({dim: slice(min(stride, ds.sizes[dim]) // 2, None, stride) for dim in dims})
    times = []
    for _ in range(2):  # the first compiles
        began = time.perf_counter()
        bs.peaks(model, trial, state, **options)
        times.append(time.perf_counter() - began)
    found = {"points": points, "seconds": times[1] * points / trial["regime"].size}
    print_json(found) if json else say(f"Parameter points: {points:,}\nTime: about {clock(max(found['seconds'], 1))}")


def peaks(ds: xr.Dataset, json: bool) -> None:
    names = ["attractor", "kind", "identity", "period", "peak_count", "peaks_per_period", "peak"]
    filled, state = ds["kind"] != Kind.NONE, ds.attrs["peak_state"]
    rows = records(ds, [*parameter_dims(ds), "attractor"], filled, names, None if json else ROWS)
    for row in rows:
        row["peak"] = row["peak"][: row["peak_count"]]
    if json:
        return print_json(heading(ds) | {"state": state, "attractors": rows})
    say("; ".join([f"Maxima of {state} in {words.model_name(ds)}", *words.conditions(ds)]))
    return table([_peak_cells(row) for row in rows], "--json or -o gives them all", int(filled.sum()))


def _peak_cells(row: dict[str, Any]) -> dict[str, Any]:
    heights = row["peak"]
    listed = ", ".join(f"{height:.6g}" for height in heights[:_LISTED])
    return place(row) | {
        "#": row["attractor"],
        "kind": row["kind"],
        "period": row["period"],
        "count": row["peak_count"],
        "maxima": listed if len(heights) <= _LISTED else f"from {heights[-1]:.6g} to {heights[0]:.6g}",
    }


def edge(ds: xr.Dataset, json: bool) -> None:
    identity, known = words.identities(ds)
    sides = ["divergence" if s < 0 else f"#{s} {known[int(identity.sel(attractor=s))]}" for s in ds.attrs["between"]]
    found = {
        "edge_kind": legend(ds["edge_kind"])[int(ds["edge_kind"])],
        "edge_state": dict(zip(ds["state"].values.tolist(), ds["edge_state"].values.tolist())),
    } | {name: ds[name].item() for name in ("edge_label", "edge_period", "edge_growth_rate", "edge_multiplier")}
    if json:
        return print_json(heading(ds) | {"between": ds.attrs["between"]} | found)
    say("; ".join([f"Edge state of {words.model_name(ds)} between {' and '.join(sides)}", *words.conditions(ds)]))
    cells = {"edge state": found["edge_label"], "growth rate": found["edge_growth_rate"]}
    cells["multiplier"] = found["edge_multiplier"]
    if ds.sizes["edge_point"] > 1:
        for state, line in zip(ds["state"].values, ds["edge_orbit"].values.T):
            cells[f"{state} "] = f"{line.min():.4g} to {line.max():.4g}"
    return table([cells])


def tipping(ds: xr.Dataset, json: bool) -> None:
    rows = []
    for old in (ds.isel(attractor_before=i) for i in range(ds.sizes["attractor_before"])):
        basin = {name: old[name].item() for name in ("attractor_before", "label_before", "starts")}
        names = ("attractor_after", "label_after", "probability", "probability_low", "probability_high")
        rows += [basin | dict(zip(names, values)) for values in zip(*(old[name].values.tolist() for name in names))]
        for name in (code.name.lower() for code in words.LOST):
            if (share := old[f"probability_{name}"].item()) > 0:
                rows.append(basin | dict(zip(names, (None, name, share, np.nan, np.nan))))
    if json:
        return print_json(heading(ds) | {key: ds.attrs[key] for key in ("before", "after")} | {"tipping": rows})
    before, after = (", ".join(f"{k} = {v:.6g}" for k, v in ds.attrs[when].items()) for when in ("before", "after"))
    say("; ".join([f"Tipping in {words.model_name(ds)} from {before} to {after}", *words.conditions(ds)]))
    return table([_tipping_cells(row) for row in rows]) if rows else say("There is no attractor before the jump.")


def _tipping_cells(row: dict[str, Any]) -> dict[str, Any]:
    low, high = words.percent(row["probability_low"]), words.percent(row["probability_high"])
    return {
        "basin before": row["label_before"],
        "starts": row["starts"],
        "outcome after": row["label_after"],
        "share": words.percent(row["probability"]),
        "95% interval": low and f"{low} to {high}",
    }


def heading(ds: xr.Dataset) -> dict[str, Any]:
    return {"model": words.model_name(ds), "fixed_params": words.held_params(ds)}


def place(row: dict[str, Any]) -> dict[str, Any]:
    """A record's parameters as cells. A trailing space keeps their names apart from other headings."""
    return {f"{name} ": value for name, value in row.get("params", {}).items()}
