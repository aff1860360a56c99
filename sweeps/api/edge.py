"""The edge state between two basins of a sweep, as a dataset."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import Code, Kind, flags
from basinscope.analysis.orbits.tracing import RTOL
from basinscope.analysis.resilience.edges import Boundary, Edge, EdgeKind
from basinscope.analysis.structure.forcing import forcing_periods
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.precision import in_float64
from basinscope.models.system import refuse_unless_flow, system_of
from basinscope.sweeps.api.drift import on_the_drift
from basinscope.sweeps.api.measures import carried, described
from basinscope.sweeps.api.swept import attractor_orbits, listed, one_point
from basinscope.sweeps.layout import start_dims
from basinscope.sweeps.store.reading import require

_STARTS = 3  # of the sweep's, from each basin: tried if a third basin lies between the attractors themselves


@on_the_drift
@in_float64
def edge_state(model: Model, ds: xr.Dataset, between: Sequence[int | str] | None = None) -> xr.Dataset:
    """The unstable state whose stable manifold parts two basins: a saddle or a cycle, found by edge tracking.

    A boundary may hold several. This is the one that rules where the straight line between the two attractors crosses
    it. docs/resilience.md gives the method and the variables.

    Args:
        model: The model that was swept.
        ds: What `sweep` or `open` gave, at one parameter point.
        between: Two slots along `attractor`, or one and "diverged". It may be left out if there are just two outcomes.
    """
    refuse_unless_flow(model, "edge_state", "cycles follows the unstable cycles that may lie between its basins.")
    require(ds, "basin", "face_only", "survives", "fraction_diverged")
    ds = one_point(ds, "An edge state")
    rows, system = listed(model, ds), system_of(model)
    sides, slots = _sides(ds, between), ds["attractor"].values[rows.filled].tolist()
    # Labels must be as exact as the orbits that are tracked.
    engine = Engine(model, Settings(ds.attrs["settings"]["solver"], RTOL, RTOL / 10, ds.attrs["settings"]["max_steps"]))
    theta, known = rows.theta[:1], None

    def label(starts: np.ndarray) -> np.ndarray:
        nonlocal known
        labels = engine.label(theta, np.zeros(len(starts), int), system.wrap(starts), known)
        known = labels.attractors
        return labels.basin

    names = dict(zip(slots, label(rows.state).tolist())) | {int(Code.DIVERGED): int(Code.DIVERGED)}
    one, other = (names[side] for side in sides)
    if one == other or any(names[side] < 0 <= side for side in sides):
        raise InputError(f"The attractors {sides} were not found again. Sweep with a larger max_steps.")
    within = [[*rows.state[np.equal(slots, side)], *_starts_in(ds, side)] for side in sides]
    boundary = Boundary(system, theta[0], float(forcing_periods(system, theta)[0]), label, (one, other))
    with np.errstate(all="ignore"):
        edge = boundary.edge(map(np.array, itertools.product(*within)))
    if edge is None:
        raise InputError(
            f"The basins {sides} were not seen to touch: another basin, or starts without a verdict, lie between "
            "them. Choose two that are neighbours on the basin map."
        )
    found = carried(ds, "face_only", "survives").assign(_variables(model, edge))
    return found.assign(attractor_orbit=attractor_orbits(model, ds)).assign_attrs(between=list(sides), fixed_initial={})


def _sides(ds: xr.Dataset, between: Any) -> tuple[int, int]:
    """The two outcomes, as they stand in `basin`."""
    usable = (ds["kind"] != Kind.NONE) & ~ds["face_only"]
    outcomes: list[Any] = ds["attractor"].values[usable.values].tolist() + ["diverged"] * bool(
        ds["fraction_diverged"] > 0
    )
    if len(outcomes) < 2:
        raise InputError("An edge state lies between two basins, and this sweep found fewer. Sweep a larger box.")
    chosen = outcomes if between is None else list(between) if isinstance(between, Sequence | np.ndarray) else []
    if len(chosen) != 2 or chosen[0] == chosen[1] or any(side not in outcomes for side in chosen):
        names = (side if side == "diverged" else f"{side} ({described(ds.sel(attractor=side))})" for side in outcomes)
        raise InputError(f"Say which two the edge lies between, such as {tuple(outcomes[:2])}, of: {', '.join(names)}.")
    one, other = (int(Code.DIVERGED if side == "diverged" else side) for side in chosen)
    return one, other


def _starts_in(ds: xr.Dataset, side: int) -> np.ndarray:
    """A few of the sweep's starts that have this outcome; none if a grid leaves a state to a total or a rule."""
    states, fixed = ds["state"].values, ds.attrs["fixed_initial"]
    if "initial" not in ds and any(s not in fixed and f"initial_{s}" not in ds.coords for s in states):
        return np.empty((0, len(states)))
    basin = ds["basin"].transpose(*start_dims(ds)).values
    places = np.argwhere(basin == side)
    places = places[np.unique(np.arange(_STARTS) * len(places) // _STARTS)] if len(places) else places
    starts: list[Any] = []
    for place in places:
        at = ds.isel(dict(zip(start_dims(ds), place)))
        gridded = (fixed[s] if s in fixed else float(at[f"initial_{s}"]) for s in states)
        starts.append(at["initial"].values if "initial" in at else list(gridded))
    return np.reshape(starts, (-1, ds.sizes["state"]))


def _variables(model: Model, edge: Edge) -> dict[str, Any]:
    place = "(" + ", ".join(f"{value + 0.0:.6g}" for value in edge.line[0]) + ")"
    names = {
        EdgeKind.UNRESOLVED: "unresolved path along the boundary",
        EdgeKind.EQUILIBRIUM: ("saddle" if len(model.states) > 1 else "source") + f" at {place}",
        EdgeKind.CYCLE: ("saddle" if len(model.states) > 2 or system_of(model).uses_time else "unstable")
        + f" cycle of period {edge.period:.6g}",
    }
    return {
        "edge_kind": ((), np.int8(edge.kind), flags(EdgeKind)),
        "edge_label": ((), names[edge.kind]),
        "edge_state": ("state", edge.line[0], {"long_name": "a state on it; under forcing, at t = 0"}),
        "edge_orbit": (("edge_point", "state"), edge.line),
        "edge_period": ((), edge.period),
        "edge_growth_rate": ((), edge.growth_rate, {"long_name": "rate at which orbits leave it"}),
        "edge_multiplier": ((), np.exp(edge.growth_rate * edge.period), {"long_name": "its growth in one period"}),
    }
