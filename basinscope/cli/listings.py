"""Trajectories, equilibria, cycles and bifurcations, as tables or as JSON."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from basinscope import words
from basinscope.cli.console import ROWS, cell, count, print_json, records, say, table
from basinscope.cli.summary import state_columns
from basinscope.exports import _as_text as as_text
from basinscope.output import replacing
from basinscope.sweeps.layout import number_coordinates, parameter_dims

_EIGENVALUES = 4  # in a table's cell


def trajectories(run: xr.Dataset, json: bool) -> None:
    dims = [*parameter_dims(run), "start"]
    recorded = run["trajectory"].notnull().all("state").sum("time")
    run = run.assign(final=run["trajectory"].isel(time=np.maximum(recorded - 1, 0), drop=True))
    names = ["initial", "final", "status", "time_reached"]
    if json:
        rows = records(run.transpose(..., "time", "state"), dims, None, [*names, "trajectory"])
        times = {"states": run["state"].values.tolist(), "time": run["time"].values.tolist()}
        print_json(_head(run) | times | {"trajectories": rows})
        return
    _title(run, f"{count(recorded.size, 'trajectory', 'trajectories')} to t = {float(run['time'][-1]):g}")
    rows = [
        _place(row)
        | {"start": words.vector(row["initial"].values(), 6), "last state": words.vector(row["final"].values(), 6)}
        | {"ended early": "" if row["status"] == "complete" else f"{row['status']} at t = {row['time_reached']:.6g}"}
        for row in records(run, dims, None, names, ROWS)
    ]
    table(rows, total=recorded.size)


def write_trajectories(run: xr.Dataset, path: Path) -> None:
    """A CSV row for each trajectory and time."""
    swept = number_coordinates(run)
    headings = [*swept, "start", "time", *run["state"].values.tolist()]
    encoding = "utf-8" if "".join(headings).isascii() else "utf-8-sig"
    sizes = dict(run["status"].sizes)
    with replacing(path, (".csv",)) as draft, draft.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, headings))
        for index in np.ndindex(*sizes.values()):
            one = run.isel(dict(zip(sizes, index)))
            rows = np.column_stack([one["time"], one["trajectory"]])
            leading = [*(float(one[name]) for name in swept), index[-1]]
            writer.writerows([*leading, *row] for row in rows[~np.isnan(rows).any(axis=1)].tolist())


def equilibria(found: xr.Dataset, json: bool, details: bool) -> None:
    dims, total = parameter_dims(found), int(found["exists"].sum())
    names = [
        "label",
        *(str(name) for name in found.data_vars if "equilibrium" in found[name].dims and name != "exists"),
    ]
    rows = records(found, [*dims, "equilibrium"], found["exists"], names, None if json else ROWS)
    if json:
        print_json(_head(found) | {"equilibria": rows})
        return
    points = f" at {count(found['n_stable'].size, 'parameter point')}" if dims else ""
    _title(found, f"{count(total, 'equilibrium', 'equilibria')}{points}, {int(found['stable'].sum()):,} stable")
    if dims and total > ROWS:
        tallies = zip(found["label"].values, found["exists"].sum(dims).values, found["stable"].sum(dims).values)
        table([{"equilibrium": label, "points where it exists": a, "is stable": b} for label, a, b in tallies])
        say("\n--json lists each one, and --figure maps where they are stable.")
    else:
        table([_equilibrium(row) for row in rows], total=total)
    for row in rows if details else ():
        where = ", ".join(f"{name} = {value:.6g}" for name, value in row.get("params", {}).items())
        say(f"\n{row['label']}{f' ({where})' if where else ''}: {words.vector(row['point'].values(), 9)}\n  Jacobian:")
        for line in row["jacobian"]:
            say("".join(f"{cell(entry):>14}" for entry in line))
        say(f"  {_spectrum_name(row)}: {_spectrum(row['eigenvalues'], len(row['eigenvalues']))}")
        say(f"  characteristic polynomial, highest power first: {words.vector(row['characteristic_polynomial'], 6)}")
        if "routh_hurwitz" not in row:
            continue
        verdict = "all positive, so stable" if row["routh_hurwitz"] else "not all positive"
        say(f"  Hurwitz determinants: {words.vector(row['hurwitz_determinants'], 6)}, {verdict}")


def _equilibrium(row: dict[str, Any]) -> dict[str, Any]:
    kind = f"stable {row['kind']}" if row["stable"] else row["kind"].replace(" ", "-")
    cells = _place(row) | {"equilibrium": row["label"], "type": kind} | _state(row["point"], 8)
    return cells | {_spectrum_name(row): _spectrum(row["eigenvalues"], _EIGENVALUES)}


def _spectrum_name(row: dict[str, Any]) -> str:
    return "multipliers" if "multipliers" in row else "eigenvalues"


def _spectrum(values: list[complex], most: int) -> str:
    values = [value for value in values if value == value] or values  # roots under delays are filled up with NaN
    texts = [f"{v.real + 0.0:.6g}" + (f" +- {v.imag:.6g}i" if v.imag else "") for v in values if v.imag >= 0]
    return ", ".join(texts[:most] + ["..."] * (len(texts) > most))


def bifurcations(found: xr.Dataset, json: bool) -> None:
    name, (low, high) = found.attrs["parameter"], found.attrs["range"]
    special, branches = _along(found, "bifurcation"), _pieces(found, "branch")
    if json:
        print_json(
            _head(found) | {"parameter": name, "range": [low, high], "bifurcations": special, "branches": branches}
        )
        return
    tally = f"{count(len(special), 'bifurcation')} on {count(len(branches), 'branch', 'branches')}"
    _title(found, f"{tally}, for {name} from {low:g} to {high:g}")
    table(
        [
            {"kind": row["kind"], f"{name} ": cell(row["value"], 9)}
            | _state(row["state"], 6)
            | {"changes stability": row["changes_stability"], "frequency": row["frequency"]}
            | {"first Lyapunov": cell(row["first_lyapunov"], 4)}
            | {"criticality": row["criticality"] if row["kind"] == "hopf" else ""}
            for row in special
        ]
    )
    table(
        [
            {"branch": b["label"], f"{name} ": _span(b["points"]), "stable for": _stable(b["points"])} | _ends(b)
            for b in branches
        ]
    )
    _unfinished(branches, "branch", "branches")


def cycles(found: xr.Dataset, json: bool) -> None:
    name, (low, high) = found.attrs["parameter"], found.attrs["range"]
    special, branches = _along(found, "bifurcation"), _pieces(found.drop_dims("phase"), "branch")
    if json:
        print_json(
            _head(found) | {"parameter": name, "range": [low, high], "bifurcations": special, "branches": branches}
        )
        return
    tally = f"{count(len(special), 'bifurcation')} on {count(len(branches), 'branch', 'branches')} of cycles"
    _title(found, f"{tally}, for {name} from {low:g} to {high:g}")
    table(
        [
            {"kind": row["kind"], f"{name} ": cell(row["value"], 8), "period": cell(row["period"], 7)}
            | {"branch": branches[row["branch"]]["label"], "changes stability": row["changes_stability"]}
            for row in special
        ]
    )
    table(
        [
            {"branch": b["label"], f"{name} ": _span(b["points"]), "period": _span(b["points"], "period")}
            | {"stable for": _stable(b["points"])}
            | _ends(b)
            for b in branches
        ]
    )
    _unfinished(branches, "branch", "branches")


def curves(found: xr.Dataset, json: bool) -> None:
    names, special, lines = found["parameter"].values.tolist(), _along(found, "special"), _pieces(found, "curve")
    if json:
        print_json(_head(found) | {"ranges": found.attrs["ranges"], "special_points": special, "curves": lines})
        return
    _title(
        found, f"{count(len(lines), 'curve')} and {count(len(special), 'codimension-2 point')} in {' and '.join(names)}"
    )
    table(
        [
            {"curve": line["label"]}
            | {f"{name} ": _span([{"value": point["value"][name]} for point in line["points"]]) for name in names}
            | {"changes stability": any(point["changes_stability"] for point in line["points"])}
            | _ends(line)
            for line in lines
        ]
    )
    table(
        [
            {"point": row["kind"]} | {f"{k} ": cell(v, 9) for k, v in row["value"].items()} | _state(row["state"], 6)
            for row in special
        ]
    )
    _unfinished(lines, "curve", "curves")


def _along(found: xr.Dataset, dim: str, prefix: str | None = None) -> list[dict[str, Any]]:
    """The variables along `dim` as records, without the prefix that the dataset needs to tell them apart."""
    names = [str(name) for name, variable in found.variables.items() if dim in variable.dims and name != dim]
    rows = records(found, [dim], None, names)
    return [{key.removeprefix(f"{prefix or dim}_"): value for key, value in row.items()} for row in rows]


def _pieces(found: xr.Dataset, what: str) -> list[dict[str, Any]]:
    """Each branch or curve, with its points."""
    pieces: list[dict[str, Any]] = [row | {"points": []} for row in _along(found, f"{what}_index", what)]
    for point in _along(found, "point"):
        pieces[point.pop(what)]["points"].append(point)
    return pieces


def _span(points: list[dict[str, Any]], key: str = "value") -> str:
    values = [point[key] for point in points]
    return " to ".join(dict.fromkeys(cell(end(values)) for end in (min, max))) if values else ""


def _stable(points: list[dict[str, Any]]) -> str:
    """The stretches of a branch that are stable, up to the bifurcations that end them."""
    stable = np.array([False, *(point["stable"] for point in points), False])
    edges = np.flatnonzero(np.diff(stable)).reshape(-1, 2)
    return ", ".join(_span(points[max(first - 1, 0) : last + 1]) for first, last in edges) or "nowhere"


def _ends(piece: dict[str, Any]) -> dict[str, str]:
    return {"ends": ", ".join(piece["end"])}


def _unfinished(pieces: list[dict[str, Any]], noun: str, plural: str) -> None:
    if labels := [piece["label"] for piece in pieces if not piece["finished"]]:
        say(f"\n{count(len(labels), noun, plural)} could not be followed to the end: {'; '.join(labels)}.")


def _head(ds: xr.Dataset) -> dict[str, Any]:
    return {"model": words.model_name(ds), "fixed_params": words.held_params(ds)}


def _title(ds: xr.Dataset, text: str) -> None:
    say("; ".join([f"{words.model_name(ds)}: {text}", *words.conditions(ds)]))


def _place(row: dict[str, Any]) -> dict[str, Any]:
    return {f"{name} ": value for name, value in row.get("params", {}).items()}


def _state(state: dict[str, float], digits: int) -> dict[str, str]:
    return state_columns({name: cell(value, digits) for name, value in state.items()})
