"""What the report adds to a sweep with the help of its model: the attractors' orbits, and bifurcation curves."""

from typing import Any

import numpy as np
import xarray as xr

from basinscope import slices, words
from basinscope.analysis.categories import Kind
from basinscope.models import catalogue
from basinscope.models.errors import InputError
from basinscope.models.formats.load import load_model
from basinscope.models.model import Model
from basinscope.models.system import system_of
from basinscope.palette import SUBCRITICAL
from basinscope.sweeps.api import swept
from basinscope.sweeps.api.branches.curves import bifurcation_curves
from basinscope.sweeps.layout import legend, model_info, parameter_dims

ORBIT_NUMBERS = 10_000_000  # in all orbits together; each takes about a byte of the page
_LEVELS = 1023  # of a state along an orbit: finer than a pixel
_DENSITY, _CYCLE, _IRREGULAR = 20, 80, 320  # at the least: states to a crossing, to a usual cycle and to chaos
_RICHEST = 12  # times as many states go to chaos on a page with room to spare
_DASHES = {
    "hopf": [],
    "subcritical hopf": [],
    "fold": [8, 4],
    "branch": [10, 3, 2, 3],
    "cycle fold": [2, 3],
    "period doubling": [14, 4],
    "torus": [8, 3, 2, 3, 2, 3],
}
_OTHER_DASHES = [4, 6]
_NAMES = {
    "hopf": "Hopf",
    "subcritical hopf": "Hopf, subcritical",
    "branch": "branch point",
    "cycle fold": "fold of cycles",
}
_SPECIAL = {
    "cusp": ("CP", "cusp"),
    "bogdanov takens": ("BT", "Bogdanov-Takens"),
    "generalised hopf": ("GH", "generalised Hopf"),
}


def model_of(ds: xr.Dataset, given: Model | None) -> Model | None:
    """The model that was swept: the one given, or else the catalogue's, if that has the same name and equations."""
    if given is not None:
        swept.check_model(given, ds)
        return given
    info = model_info(ds)
    if info["name"] not in catalogue.names():
        return None
    try:
        model = load_model(info["name"], **{key: info[key] for key in ("box", "populations", "angles")})
        swept.check_model(model, ds)
    except InputError:
        return None
    return model


def _numbers(ds: xr.Dataset) -> int:
    """About how many numbers the orbits of `ds` take, at their coarsest."""
    kind = ds["kind"].values
    moving = (kind != Kind.NONE) & ~np.isin(kind, swept.AT_REST)
    return max(int(np.where(kind == Kind.CYCLE, _CYCLE, _IRREGULAR)[moving].sum()) * ds.sizes["state"], 1)


def most_points(ds: xr.Dataset) -> int:
    """For how many of its parameter points a page has room for the orbits."""
    return ds["regime"].size * ORBIT_NUMBERS // _numbers(ds)


def orbits(model: Model, ds: xr.Dataset) -> dict[str, np.ndarray]:
    """Each slot's orbit, with every state as whole steps between `_LEVELS` levels, which compress well."""
    rows, system = swept.listed(model, ds), system_of(model)
    room = float(np.clip(ORBIT_NUMBERS / _numbers(ds), 1, _RICHEST))
    lines = swept.attractor_lines(model, rows, _DENSITY * min(room, 3), int(_IRREGULAR * room))
    counts, (low, span) = np.zeros(rows.filled.size, int), np.zeros((2, rows.filled.size, system.n))
    steps = [np.empty((0, system.n), np.int16)]
    for slot, line in zip(np.flatnonzero(rows.filled), map(system.wrap, lines)):
        if len(line) > 1:
            counts[slot], low[slot], span[slot] = len(line), line.min(axis=0), np.ptp(line, axis=0)
            levels = np.rint(_LEVELS * (line - low[slot]) / np.where(span[slot] > 0, span[slot], 1))
            steps.append(np.diff(levels, axis=0, prepend=0).astype(np.int16))
    first = np.append(0, counts.cumsum())
    return {"orbit_first": first, "orbit_low": low, "orbit_span": span, "orbit_steps": np.vstack(steps).T}


def curves(model: Model | None, ds: xr.Dataset, given: xr.Dataset | bool | str) -> dict[str, Any] | None:
    """The lines and special points over the first two axes, and the place on the other axes that they belong to."""
    dims = parameter_dims(ds)
    if isinstance(given, bool | str):
        if given not in (True, False, "cycles"):
            raise InputError(f"curves takes True, False, 'cycles' or what bifurcation_curves gave, not {given!r}.")
        has_only_cycles = model is not None and bool(system_of(model).uses_time or model.discrete or model._resets)
        if not given or model is None or len(dims) < 2 or (has_only_cycles and given != "cycles"):
            if given == "cycles":
                raise InputError("Curves of cycles need two parameter axes, and the model that was swept.")
            return None
        ranges = {dim: (float(ds[dim].min()), float(ds[dim].max())) for dim in dims[:2]}
        held = words.held_params(ds.isel(dict.fromkeys(dims[2:], 0)))
        given = bifurcation_curves(model, ranges, held, cycles=given == "cycles")
    slices.require(given, "curve", "bifurcation_curves", ["point", "parameter"])
    if set(named := given["parameter"].values.tolist()) != set(dims[:2]):
        raise InputError(
            f"The curves run over {' and '.join(named)}, but the report's atlas over "
            f"{' and '.join(dims[:2]) if len(dims) > 1 else 'no two parameters'}. Compute both over the same two."
        )
    place = {dim: int(np.abs(ds[dim].values - words.held_params(given)[dim]).argmin()) for dim in dims[2:]}
    slices.require_alike(ds.isel(place), given, "curves")
    given = given.sel(parameter=list(dims[:2])).transpose(..., "parameter")
    return {"slice": list(place.values()), "lines": _lines(given), "points": _special_points(given)}


def _lines(found: xr.Dataset) -> list[dict[str, Any]]:
    """For each kind of curve, a line where it changes an attractor and one where it does not. None is a gap."""
    curve, acts = (found[name].values for name in ("curve", "changes_stability"))
    kinds = words.stretches(found)
    lines = []
    for name in dict.fromkeys(kinds):
        for bold in (False, True):
            drawn = (curve[1:] == curve[:-1]) & (kinds == name) & ((acts[1:] | acts[:-1]) == bold)
            if drawn.any():
                rows = np.flatnonzero(np.append(drawn, False) | np.append(False, drawn))
                ends = np.flatnonzero(~np.append(drawn, False)[rows]) + 1
                x, y = np.insert(found["value"].values[rows].astype(object), ends, np.array(None), axis=0).T.tolist()
                style = {"label": _NAMES.get(name, name), "dashes": _DASHES.get(name, _OTHER_DASHES), "bold": bold}
                colour = SUBCRITICAL if name == "subcritical hopf" else "#000"
                lines.append({"x": x, "y": y, "colour": colour, **style})
    return lines


def _special_points(found: xr.Dataset) -> list[dict[str, Any]]:
    points = []
    for flag, name in legend(found["special_kind"]).items():
        x, y = found["special_value"].values[found["special_kind"].values == flag].T.tolist()
        short, label = _SPECIAL.get(name, ("".join(word[0] for word in name.split()).upper(), name))
        points += [{"x": x, "y": y, "short": short, "label": label}] * bool(x)
    return points
