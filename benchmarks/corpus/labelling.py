"""What basinscope says of a system's starts, on its defaults."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

import basinscope as bs
from benchmarks.corpus.fates import Label

_COLUMNS = {
    "state": "attractor_state",
    "low": "state_min",
    "high": "state_max",
    "mean": "state_mean",
    "survives": "survives",
    "period": "period",
    "exponent": "lyapunov",
    "exponent_error": "lyapunov_error",
}


def label_starts(model_file: Path, starts: np.ndarray) -> tuple[list[Label], list[Label], dict[str, int]]:
    return labels_of(bs.sweep(bs.load_model(model_file), initial=starts, workers=1))


def labels_of(ds: xr.Dataset) -> tuple[list[Label], list[Label], dict[str, int]]:
    """Each start's label, the attractors that are listed, and the reasons for starts without one."""
    kinds, codes = _meanings(ds["kind"].attrs), _meanings(ds["basin"].attrs)
    listed = {
        slot: Label(kinds[kind], slot, **{key: ds[name].values[slot].tolist() for key, name in _COLUMNS.items()})
        for slot, kind in enumerate(ds["kind"].values.tolist())
        if kinds[kind] != "none"
    }
    labels = [listed[slot] if slot >= 0 else Label(codes[slot]) for slot in ds["basin"].values.tolist()]
    labels = [
        replace(label, exponent=own) if label.kind == "neutral_orbits" else label
        for label, own in zip(labels, ds["start_lyapunov"].values.tolist())
    ]
    reasons = {reason: n for reason, n in zip(ds["reason"].values.tolist(), ds["reason_count"].values.tolist()) if n}
    return labels, list(listed.values()), reasons


def _meanings(attributes: dict) -> dict[int, str]:
    return dict(zip(map(int, attributes["flag_values"]), attributes["flag_meanings"].split()))
