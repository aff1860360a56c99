"""A sweep's result, as tables or as JSON."""

import math
from typing import Any

import numpy as np
import xarray as xr

from basinscope import words
from basinscope.analysis.categories import Kind, Reason
from basinscope.analysis.intervals import wilson
from basinscope.cli.console import count, records, say, table
from basinscope.sweeps.layout import COLUMNS, HISTORY, PER_START, legend, parameter_dims, start_dims
from basinscope.sweeps.store.reading import tiles

LISTED_POINTS = 10_000  # beyond so many, JSON has only the totals
_STATE_COLUMNS = 5
_REMEDIES = {
    Reason.TOO_CLOSE.name.lower(): "the orbit came closer to an invariant set than float64 can tell, and was later "
    "repelled. Write the model in the logarithm of that distance, or start nearer to where the set repels.",
    Reason.APERIODIC.name.lower(): "a clock drives the other states without a period. Make its frequencies "
    "commensurate, or declare each phase as an angle.",
    Reason.SWITCHING.name.lower(): "the orbit is caught where the field jumps. Smooth the switch, such as with tanh.",
    Reason.OUT_OF_BUDGET.name.lower(): "the point's checks used up its account of work. Raise --max-steps.",
    Reason.NUMERICAL_ERROR.name.lower(): "a computation at that point broke down. Move the point slightly.",
    Reason.ENDLESS_RESETS.name.lower(): "resets come ever faster, as when a ball stops bouncing. simulate tells when.",
    Reason.HISTORY_UNRESOLVED.name.lower(): "no resolution of the history settles it. Shorten the delay.",
    Reason.PRELUDE_UNRESOLVED.name.lower(): "no tolerance settles its way through the forcing. Shorten that.",
}


def content(ds: xr.Dataset) -> dict[str, Any]:
    """What --json prints."""
    dims, (points, starts) = parameter_dims(ds), _sizes(ds)
    per_attractor = [name for name, column in COLUMNS.items() if "attractor" in column.dims and name != HISTORY]
    listed, lost = points <= LISTED_POINTS, _lost(ds)
    return {
        "model": words.model_name(ds),
        "fixed_params": words.held_params(ds),
        "progress": ds.attrs["progress"],
        "points": points,
        "starts": starts,
        **lost,
        "remedies": _remedies(lost["reasons"]),
        **_checked(ds),
        "neutral_starts": _neutral_starts(ds),
        "regimes": _regimes(ds),
        "identities": _identities(ds),
        "attractors": records(ds, [*dims, "attractor"], ds["kind"] != Kind.NONE, per_attractor) if listed else None,
    }


def show(ds: xr.Dataset) -> None:
    points, starts = _sizes(ds)
    size = count(starts, "start") + (f" at each of {count(points, 'parameter point')}" if parameter_dims(ds) else "")
    say("; ".join([f"{words.model_name(ds)}: {size}", *words.conditions(ds)]))
    if not parameter_dims(ds):
        table(_attractors(ds.drop_vars(set(PER_START) & set(ds.data_vars)).compute()))
    else:
        for heading, rows in (("regime", _regimes(ds)), ("attractor", _identities(ds))):
            table([_extent_row(heading, row) for row in sorted(rows, key=lambda row: -row["points"])])
    say()
    lost = _lost(ds)
    shares = [
        f"{words.percent(lost[name])} {words.spoken(code.name)}" for code, name in words.LOST.items() if lost[name]
    ]
    if shares:
        say(f"Starts without an attractor: {', '.join(shares)}.")
    elif ds.attrs["progress"] == 1:
        say("Every start reached an attractor.")
    if reasons := lost["reasons"]:
        say(f"Why unresolved or failed: {', '.join(f'{n:,} {words.spoken(why)}' for why, n in reasons.items())}.")
    for why, remedy in _remedies(reasons).items():
        say(f"{words.spoken(why).capitalize()}: {remedy}")
    if (checked := _checked(ds))["checked_count"]:
        say(_on_wrong_labels(checked["fraction_wrong"], checked["checked_count"], starts=ds["basin"].size))
    if any((neutral := _neutral_starts(ds)).values()):
        say(f"Of the starts on neutral orbits, {neutral['regular']:,} look regular and {neutral['chaotic']:,} chaotic.")
    if ds["kind"].isin([Kind.EQUILIBRIUM_LINE, Kind.NEUTRAL_ORBITS]).any() and not ds.attrs["model"].get("totals"):
        say(
            "If the model conserves a sum of states, --totals (totals=True) holds it fixed. "
            "`basinscope models MODEL` shows such sums."
        )
    if ds["face_only"].any():
        say("An attractor with absent populations is stable only while they stay absent.")
    if ds.attrs["progress"] < 1:
        say("Run the same sweep again to finish it.")


def _sizes(ds: xr.Dataset) -> tuple[int, int]:
    points, starts = (math.prod(ds.sizes[dim] for dim in dims) for dims in (parameter_dims(ds), start_dims(ds)))
    return points, starts


def _lost(ds: xr.Dataset) -> dict[str, Any]:
    """The shares of starts without an attractor, over the points that are finished, and the reasons."""
    finished = max(int(ds["fraction_unresolved"].count()), 1)
    totals = ds["reason_count"].sum(parameter_dims(ds))
    reasons = {why: n for why, n in zip(ds["reason"].values.tolist(), totals.values.tolist()) if n}
    return {name: float(ds[name].sum()) / finished for name in words.LOST.values()} | {"reasons": reasons}


def _on_wrong_labels(share: float, checked: int, *, starts: int) -> str:
    """A sample in which no label changed only bounds the share."""
    sample = f"{count(checked, 'start')} followed again at a tighter tolerance"
    if share or checked == starts:
        return f"Estimated share of wrong labels: {words.percent(share)}, from {sample}."
    bound = 1 - 0.05 ** (1 / checked)
    return f"Estimated share of wrong labels: below {words.percent(bound)} at 95% confidence, from {sample}."


def _remedies(reasons: dict[str, int]) -> dict[str, str]:
    return {why: _REMEDIES[why] for why in reasons if why in _REMEDIES}


def _checked(ds: xr.Dataset) -> dict[str, Any]:
    """How many starts were followed again, at all points together, and the share of them that got another label."""
    total = int(ds["checked_count"].sum()) if {"checked_count", "fraction_wrong"} <= set(ds.data_vars) else 0
    share = float((ds["fraction_wrong"] * ds["checked_count"]).sum()) / total if total else None
    return {"checked_count": total, "fraction_wrong": share}


def _neutral_starts(ds: xr.Dataset) -> dict[str, int]:
    """How many starts in neutral families have an exponent of exactly 0, and how many a positive one."""
    counts = {"regular": 0, "chaotic": 0}
    if "start_lyapunov" in ds.data_vars and (ds["kind"] == Kind.NEUTRAL_ORBITS).any():
        for tile in tiles(ds["start_lyapunov"].shape):
            exponent = ds["start_lyapunov"][tile].values
            counts["regular"] += int((exponent == 0).sum())
            counts["chaotic"] += int((exponent > 0).sum())
    return counts


def _attractors(point: xr.Dataset) -> list[dict[str, Any]]:
    identity, names = words.identities(point)
    rows = []
    for slot in np.flatnonzero(identity.values >= 0):
        one = point.isel(attractor=slot)
        low, high = float(one["fraction_low"]), float(one["fraction_high"])
        resting = int(one["kind"]) in (Kind.NODE, Kind.SPIRAL)
        places = {
            state: f"{least + 0.0:.6g}" if resting or least == most else f"{least + 0.0:.3g} to {most + 0.0:.3g}"
            for state, least, most in zip(one["state"].values, one["state_min"].values, one["state_max"].values)
        }
        row = {
            "#": int(slot),
            "attractor": names[int(identity[slot])],
            "share": words.percent(float(one["fraction"])),
            "95% interval": f"{words.percent(low)} to {words.percent(high)}" if np.isfinite(low) else "",
            "period": f"{float(one['period']):.7g}" if np.isfinite(one["period"]) else "",
            "exponent": f"{float(one['lyapunov']):.3g}" if int(one["kind"]) in (Kind.CHAOS, Kind.TORUS) else "",
        }
        rows.append(row | state_columns(places))
    return rows


def state_columns(texts: dict[str, str]) -> dict[str, str]:
    """A column for each state, or one for all if they are many. A trailing space keeps names apart from headings."""
    if len(texts) <= _STATE_COLUMNS:
        return {f"{state} ": text for state, text in texts.items()}
    return {"state": ", ".join(f"{state}={text}" for state, text in texts.items())}


def _extent(ds: xr.Dataset, name: str, where: np.ndarray) -> dict[str, Any]:
    """How many points a mask over the parameter axes holds, and each parameter's range among them."""
    dims, ranges = parameter_dims(ds), {}
    for axis, dim in enumerate(dims):
        along = where.any(axis=tuple(other for other in range(len(dims)) if other != axis))
        names = [key for key, coord in ds.coords.items() if coord.dims == (dim,) and key != "parameter_set"]
        for key in names or [dim]:
            ranges[key] = [ds[key].values[along].min().item(), ds[key].values[along].max().item()]
    extent = {"name": name, "points": int(where.sum()), "ranges": ranges}
    if dims != ("parameter_set",):
        return extent
    low, high = wilson(where.sum(), where.size)
    return extent | {"share": float(where.mean()), "share_low": float(low), "share_high": float(high)}


def _regimes(ds: xr.Dataset) -> list[dict[str, Any]]:
    regime, names = ds["regime"].transpose(*parameter_dims(ds)).values, legend(ds["regime"])
    return [
        {"regime": value} | _extent(ds, names.get(value, "not computed"), regime == value)
        for value in np.unique(regime).tolist()
    ]


def _identities(ds: xr.Dataset) -> list[dict[str, Any]]:
    identity, names = words.identities(ds)
    fraction, rows = ds["fraction"].transpose(*identity.dims).values, []
    for value in np.unique(identity.values[identity.values >= 0]).tolist():
        own = identity.values == value
        shares = [float(np.fmin.reduce(fraction[own])), float(np.fmax.reduce(fraction[own]))]
        rows.append({"identity": value} | _extent(ds, names[value], own.any(axis=-1)) | {"fraction_range": shares})
    return rows


def _extent_row(heading: str, row: dict[str, Any]) -> dict[str, Any]:
    def span(texts: Any) -> str:
        return " to ".join(dict.fromkeys(texts))

    ranges = {f"{dim} ": span(f"{end:.4g}" for end in ends) for dim, ends in row["ranges"].items()}
    shares = span(map(words.percent, row.get("fraction_range", ())))
    cells = {heading: row["name"], "points": f"{row['points']:,}"}
    if "share" in row:
        cells["share of sets"] = words.percent(row["share"])
        cells["95% interval"] = span(words.percent(row[f"share_{end}"]) for end in ("low", "high"))
    return cells | {"share of starts": shares} | ranges
