"""One HTML file that explores a sweep offline. explorer.js draws the data that this module packs."""

import base64
import html
import json
import math
import os
import re
import zlib
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from plotly.offline import get_plotlyjs

from basinscope import slices, words
from basinscope.analysis.categories import Code, Kind
from basinscope.explorer import overlays
from basinscope.models import entries
from basinscope.models.model import Model
from basinscope.output import replacing
from basinscope.palette import COLOURS, GREYS, REGIMES, ambiguous, colours
from basinscope.sweeps.layout import legend, model_info, parameter_dims, start_dims
from basinscope.sweeps.store.reading import require
from basinscope.sweeps.store.regimes import kind_words

# The most that a page holds. A larger dataset is thinned.
MAX_POINTS = 160 * 160
MAX_NUMBERS = 2_000_000  # that describe attractors
MAX_LABELS = 8_000_000  # in all basin maps together
MAX_MAP = 512 * 512
MAX_SCATTER = 5000
_FAIR_MAP = 32 * 32  # parameter points give way before a map gets coarser than this

_KIND = "|".join(map(kind_words, Kind))
_SEVERAL_KINDS = re.compile(f"(?:{_KIND})(?: or (?:{_KIND}))+")
_SCRIPTS = ("drawing.js", "pointing.js", "explorer.js")
_SHOWN = (
    *("kind", "identity", "face_only", "survives", "state_mean", "state_min", "state_max", "period", "lyapunov"),
    *("return_time", "fraction", "fraction_low", "fraction_high", "regime", "reason_count"),
    *("fraction_diverged", "fraction_unresolved", "fraction_failed"),
)


def report(
    ds: xr.Dataset, path: str | os.PathLike[str], *, model: Model | None = None, curves: xr.Dataset | bool | str = True
) -> Path:
    """Write a sweep as one HTML file that needs no network, and return its path.

    The page shows the atlas, and for a chosen cell its attractors and basin map. docs/report.md describes it.

    Args:
        ds: What `sweep` or `open` gave, or a selection of it.
        path: The file to write.
        model: The model that was swept, for the orbits and curves. A store holds no code, so only a model of the
            catalogue is found without this.
        curves: What `bifurcation_curves` gave, to draw over the atlas. With True, and a model, the curves of
            equilibria are computed; with "cycles", those of cycles too.
    """
    require(ds, "basin", *_SHOWN)
    with replacing(path, (".html", ".htm")) as draft:
        files = resources.files("basinscope.explorer")
        parts = {
            "TITLE": html.escape(model_info(ds)["name"]),
            # With no "<" in it, no name can end the script element that holds the data.
            "DATA": json.dumps(_content(ds, overlays.model_of(ds, model), curves), allow_nan=False).replace(
                "<", "\\u003c"
            ),
            "STYLE": files.joinpath("explorer.css").read_text("utf-8"),
            "PLOTLY": get_plotlyjs(),
            "SCRIPT": "\n".join(files.joinpath(name).read_text("utf-8") for name in _SCRIPTS),
        }
        page = re.sub(r"@([A-Z]+)@", lambda found: parts[found[1]], files.joinpath("explorer.html").read_text("utf-8"))
        draft.write_text(page, "utf-8")
    return Path(path).expanduser()


def _content(full: xr.Dataset, swept: Model | None, curves: xr.Dataset | bool | str) -> dict[str, Any]:
    points, starts = parameter_dims(full), start_dims(full)
    ds, notices = _thinned(full, MAX_POINTS if swept is None else min(MAX_POINTS, overlays.most_points(full)))
    # An axis of one value is no axis to draw: its value is shown with the fixed ones.
    ds = ds.squeeze([dim for dim in (*points, *starts) if ds.sizes[dim] == 1 and dim != "start"])
    points, starts = parameter_dims(ds), start_dims(ds)
    if (progress := ds.attrs.get("progress", 1)) < 1:
        notices.append(f"This sweep is unfinished: {math.floor(100 * progress)}% is computed.")

    arrays = {name: ds[name].compute().transpose(*points, ...).values for name in _SHOWN}
    arrays["basin"] = ds["basin"].compute().transpose(*points, *starts).values
    if "start" in starts:
        arrays["initial"] = ds["initial"].transpose("start", "state").values
    if swept is not None:
        arrays |= overlays.orbits(swept, ds)
    # Until a sweep ends its attractors have no identities: they go by their slots.
    untracked = (arrays["kind"] != Kind.NONE) & (arrays["identity"] < 0)
    identities = legend(ds["identity"])
    if untracked.any():
        arrays["identity"] = np.where(untracked, np.arange(untracked.shape[-1]), -1)
        identities = {slot: f"attractor {slot}" for slot in range(untracked.shape[-1])}
    arrays["identity"], named = _by_kind(identities, arrays["identity"], arrays["kind"])
    regimes = legend(ds["regime"])
    no_attractor = {code.name.lower().replace("_", " "): GREYS[code] for code in Code}
    model = model_info(ds)
    values = {str(name): float(v) for name, v in ds.coords.items() if not v.ndim and v.dtype.kind == "f"}
    return {
        "model": {name: model[name] for name in ("name", "equations", "citation")},
        "starts": _starts(full),
        "scatter": _scatter(ds),
        "angles": [state in model.get("angles", ()) for state in ds["state"].values],
        "discrete": bool(model.get("discrete")),
        "curves": overlays.curves(swept, ds, curves),
        "states": [str(state) for state in ds["state"].values],
        "fixed": [(name, _shown(value)) for name, value in words.held_params(ds).items()],
        "fixedStart": [
            *ds.attrs["fixed_initial"].items(),
            *((s, values[f"initial_{s}"]) for s in model["states"] if f"initial_{s}" in values),
        ],
        "notices": notices,
        "axes": [_axis(ds, dim, dim) for dim in points],
        "startAxes": [_axis(ds, dim, f"initial {dim.removeprefix('initial_')}") for dim in starts if dim != "start"],
        "regimes": _categories(regimes, arrays["regime"], no_attractor, REGIMES),
        "identities": named,
        "codes": [{"value": int(c), "label": name, "colour": GREYS[c]} for c, name in zip(Code, no_attractor)],
        "kinds": legend(ds["kind"]),
        "reasons": [str(reason).replace("_", " ") for reason in ds["reason"].values],
        "arrays": {name: _packed(array) for name, array in arrays.items()},
    }


def _thinned(ds: xr.Dataset, most_points: int) -> tuple[xr.Dataset, list[str]]:
    """Every k-th value of each axis, in ascending order, so that the page keeps to its limits; and what was dropped."""
    points = {dim: ds.sizes[dim] for dim in parameter_dims(ds)}
    starts = {dim: ds.sizes[dim] for dim in start_dims(ds)}
    per_point = ds.sizes["attractor"] * (4 * ds.sizes["state"] + 9)
    fair_map = min(_FAIR_MAP, math.prod(starts.values()))
    strides = _strides(points, min(most_points, MAX_NUMBERS // per_point, MAX_LABELS // fair_map))
    shown = math.prod(-(-points[dim] // stride) for dim, stride in strides.items())
    strides |= _strides(starts, min(MAX_SCATTER if "start" in starts else MAX_MAP, MAX_LABELS // shown))
    kept = {
        dim: slice(None, None, stride) if dim == "start" else np.argsort(ds[dim].values, kind="stable")[::stride]
        for dim, stride in strides.items()
    }
    thin = ds.isel(kept)
    cuts = [f"{thin.sizes[d]:,} of {ds.sizes[d]:,} values of {d}" for d in strides if thin.sizes[d] < ds.sizes[d]]
    notice = (
        f"Thinned to keep this page small: it shows {', '.join(cuts)}. Narrow features may be missing. "
        "Fractions still count every start."
    )
    return thin, [notice] if cuts else []


def _strides(sizes: dict[str, int], limit: int) -> dict[str, int]:
    """Steps along the axes that leave at most `limit` cells, taking from the longest axis first."""
    counts = dict(sizes)
    while math.prod(counts.values()) > max(limit, 1):
        longest = max(counts, key=lambda dim: counts[dim])
        counts[longest] = -(-sizes[longest] // -(-sizes[longest] // (counts[longest] * 63 // 64)))
    return {dim: -(-sizes[dim] // counts[dim]) for dim in sizes}


def _shown(value: Any) -> float | str:
    return entries.in_words(value, 7) if np.ndim(value) else value


def _axis(ds: xr.Dataset, dim: str, title: str) -> dict[str, Any]:
    """An axis, its scale, and the parameters listed along it."""
    values = ds[dim].values.astype(float)
    log = len(values) > 2 and values[0] > 0 and _unevenness(np.log(values)) < _unevenness(values) - 1e-6
    listed = [(str(k), v.values.tolist()) for k, v in ds.coords.items() if v.dims == (dim,) and k != dim]
    return {"title": title, "values": values.tolist(), "log": bool(log), "listed": listed}


def _unevenness(values: np.ndarray) -> float:
    return float(np.diff(values).std() / (np.ptp(values) or 1.0))


def _categories(
    words: dict[int, str], used: np.ndarray, greys: dict[str, str], choice: tuple[str, ...]
) -> list[dict[str, Any]]:
    """The categories that occur, with words and colours; numbered if the colours run out."""
    values = np.unique(used).tolist()
    chosen = colours((value for value in values if words[value] not in greys), choice)
    return [
        {
            "value": value,
            "label": f"{value}: {words[value]}" if ambiguous(chosen) and value in chosen else words[value],
            "colour": chosen.get(value) or greys[words[value]],
        }
        for value in values
    ]


def _by_kind(names: dict[int, str], identity: np.ndarray, kind: np.ndarray) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """Each slot's category, and the categories.

    A "node or spiral" is called what it is at each point, as in the regime there. It keeps one colour throughout.
    """
    is_filled = identity >= 0
    whole = {category["value"]: category for category in _categories(names, identity[is_filled], {}, COLOURS)}
    pairs, pair = np.unique(np.column_stack([identity[is_filled], kind[is_filled]]), axis=0, return_inverse=True)
    keys = [(own, _SEVERAL_KINDS.sub(kind_words(its_kind), whole[own]["label"], 1)) for own, its_kind in pairs.tolist()]
    values = {key: value for value, key in enumerate(dict.fromkeys(keys))}
    category = np.full(identity.shape, -1)
    category[is_filled] = np.array([values[key] for key in keys], int)[pair.ravel()]
    return category, [whole[own] | {"value": value, "label": label} for (own, label), value in values.items()]


def _starts(ds: xr.Dataset) -> dict[str, Any]:
    """How many starts the shares count, and where they come from. A selection of starts changes no share."""
    dims = ds.attrs["start_dims"]
    count = ds.attrs.get("samples") or math.prod(ds.sizes.get(dim, 1) for dim in dims)
    if ds.attrs.get("samples"):
        return {"count": count, "source": "drawn evenly from the box or ranges of the states"}
    return {"count": count, "source": "on a grid" if dims and "start" not in dims else "as given"}


def _scatter(ds: xr.Dataset) -> list[dict[str, Any]]:
    """The parameters over which listed sets are drawn, if they are many."""
    names = slices.varied(ds)
    if len(names) < 2 or ds.sizes[slices.SETS] <= slices.FEW_SETS:
        return []
    return [
        {"title": name, "values": ds[name].values.tolist(), "log": slices.is_logarithmic(ds[name].values)}
        for name in names
    ]


def _packed(array: np.ndarray) -> dict[str, Any]:
    real = array.dtype.kind == "f"
    data = zlib.compress(np.ascontiguousarray(array, "<f8" if real else "<i4").tobytes())
    return {"real": real, "data": base64.b64encode(data).decode()}
