"""A user's own quantities, added to the dataset of a sweep, of trajectories, or of equilibria and cycles."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.arrays import Thetas
from basinscope.analysis.attractors.kinds.catalogue import IRREGULAR
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.orbits.averages import PerQuantity
from basinscope.analysis.orbits.observing import Observation, along, at_rest, over_long_runs, over_periods
from basinscope.analysis.orbits.tracing import Trajectory
from basinscope.models import entries
from basinscope.models.checks import checked_mapping, finite
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model
from basinscope.models.parameters import parameter_grid
from basinscope.models.precision import in_float64
from basinscope.models.quantities import Quantities, Wanted, quantities_of
from basinscope.models.system import refuse_unless_flow, system_of
from basinscope.sweeps.api.bars import Counter, Shown, counting
from basinscope.sweeps.api.swept import Listed, listed
from basinscope.sweeps.layout import parameter_dims

_EQUILIBRIA = (Kind.NODE, Kind.SPIRAL)
_LONG_NAMES = {
    "quantity_mean": "time average",
    "quantity_mean_error": "standard error of the time average",
    "quantity_min": "least value",
    "quantity_max": "greatest value",
    "crossing_rate": "upward crossings of the level in unit time",
    "crossings_per_period": "upward crossings of the level in one period",
    "quantity_value": "value",
    "bifurcation_quantity": "value at the bifurcation",
}


@in_float64
def observe(
    model: Model,
    ds: xr.Dataset,
    quantities: Wanted = None,
    *,
    levels: Mapping[str, float] | None = None,
    progress: Shown = None,
) -> xr.Dataset:
    """Add quantities of your own to a dataset: on each attractor, their mean, least and greatest value.

    Figures then take their names wherever they take a state. docs/quantities.md has the details.

    Args:
        model: The model that the dataset was made with.
        ds: What `sweep`, `open`, `simulate`, `equilibria`, `bifurcations` or `cycles` gave, or a selection of it.
        quantities: A dict of names and formulas, or of functions `f(t, y, p)`. Or a list of such, or of the names that
            the model's file defines. By default, all those names.
        levels: For some quantities or states, a level whose upward crossings are counted, such as `{"v": 0}`.
        progress: True for a bar. A function is called with the number of oscillations that are done, and their total.

    Returns:
        `ds` with the dimension `quantity`, in place of any that it had. A sweep gains `quantity_mean`, `quantity_min`
        and `quantity_max` (P, attractor, quantity); with `levels`, also `crossing_rate` and `crossings_per_period`.

    Example:
        >>> from basinscope import sweep
        >>> fished = Model(lambda t, y, p: y * (1 - y - p["h"]), ["n"], {"h": 0.5}, {"n": (0, 1)}, populations=["n"])
        >>> observe(fished, sweep(fished, samples=4), {"yield": "h*n"})["quantity_mean"].values.round(9).tolist()
        [[0.25]]
    """
    levels = checked_mapping("levels", levels)
    asked = list(levels) if quantities is None and levels else quantities
    wanted = quantities_of(model, asked, also=list(levels), lasting="trajectory" not in getattr(ds, "data_vars", ()))
    for name in levels.keys() - set(wanted.names):
        raise InputError(f"In levels: {unknown_name('quantity', name, [*wanted.names, *model.states])}")
    heights = np.array([finite(f"The level of {n!r}", levels[n]) if n in levels else np.nan for n in wanted.names])
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"observe takes a model and then a dataset, not {type(ds).__name__}. Pass what sweep gave.")
    if "quantity" in model.params and "quantity" in ds.coords:
        raise InputError("The swept parameter 'quantity' is named like the result's dimension. Rename it in the model.")
    ds = ds.drop_dims("quantity", errors="ignore")

    with counting(progress, "oscillations") as count:
        if "format_version" in ds.attrs or "attractor" in ds.dims:
            variables = _on_a_sweep(model, ds, wanted, heights, count)
        elif "orbit" in ds:
            variables = _on_cycles(model, ds, wanted, heights, count)
        elif levels:
            raise InputError("Crossings are counted on oscillations. Leave out levels, or pass a sweep or cycles.")
        else:
            variables = _at_states(model, ds, wanted)
    for name, variable in variables.items():
        variable.attrs = {"long_name": _LONG_NAMES[name]}
    found = ds.assign_coords(quantity=wanted.names).assign(variables)
    return found.assign_attrs(quantities=wanted.formulas, levels={name: float(level) for name, level in levels.items()})


def on_attractors(rows: Listed, wanted: Quantities, levels: PerQuantity, count: Counter) -> Observation:
    """With a row for each attractor. A family and a heteroclinic loop have no one value, and are NaN."""
    system = rows.system
    table = np.full((len(Observation._fields), len(rows.kind), len(levels)), np.nan)
    resting = np.flatnonzero(np.isin(rows.kind, _EQUILIBRIA))
    value = at_rest(system, wanted, rows.theta[resting], rows.state[resting])
    table[:, resting] = Observation(
        mean=value, mean_error=0 * value, least=value, greatest=value, crossing_rate=np.abs(0 * value * levels)
    )

    cycles = np.flatnonzero(rows.kind == Kind.CYCLE)
    cycles = cycles[np.argsort(rows.period[cycles])]  # orbits of like length share a call
    irregular = np.flatnonzero(np.isin(rows.kind, IRREGULAR))
    observations = itertools.chain(
        over_periods(system, wanted, rows.theta[cycles], rows.state[cycles], rows.period[cycles], levels),
        over_long_runs(system, wanted, rows.theta[irregular], rows.state[irregular], levels),
    )
    for done, (row, observation) in enumerate(zip([*cycles, *irregular], observations), 1):
        table[:, row] = observation
        count(done, len(cycles) + len(irregular))
    return Observation._make(table)


def _on_a_sweep(
    model: Model, ds: xr.Dataset, wanted: Quantities, levels: PerQuantity, count: Counter
) -> dict[str, xr.Variable]:
    rows = listed(model, ds)
    found = on_attractors(rows, wanted, levels, count)
    has_one_value = np.isin(rows.kind, [*_EQUILIBRIA, Kind.CYCLE, *IRREGULAR])
    for name, missing in zip(wanted.names, np.isnan(found.mean[has_one_value]).sum(axis=0)):
        if missing:
            warnings.warn(
                f"{name!r} is NaN on {missing} of {len(rows.kind)} attractors. It is undefined there, or changes with "
                "time or an angle in a way that the attractor does not, or the orbit could not be followed.",
                RuntimeWarning,
                stacklevel=4,
            )
    dims = (*parameter_dims(ds), "attractor", "quantity")
    variables = {}
    for name, values in _columns(found, rows.period, levels).items():
        slots = np.full((*rows.filled.shape, len(levels)), np.nan)
        slots[rows.filled] = values
        variables[name] = xr.Variable(dims, slots)
    return variables


def _columns(found: Observation, period: np.ndarray, levels: PerQuantity) -> dict[str, np.ndarray]:
    columns = {
        "quantity_mean": found.mean,
        "quantity_mean_error": found.mean_error,
        "quantity_min": found.least,
        "quantity_max": found.greatest,
    }
    if np.isnan(levels).all():
        return columns
    per_period = np.where(found.crossing_rate == 0, 0.0, np.round(found.crossing_rate * period[:, None]))
    return columns | {"crossing_rate": found.crossing_rate, "crossings_per_period": per_period}


def _on_cycles(
    model: Model, ds: xr.Dataset, wanted: Quantities, levels: PerQuantity, count: Counter
) -> dict[str, xr.Variable]:
    """An unstable cycle cannot be followed in time, so the states that the dataset holds are joined by their slopes."""
    refuse_unless_flow(model, "observe on the result of cycles", "Observe a sweep instead.")
    system = system_of(model)
    if "point" not in ds.dims:
        raise InputError("This dataset has lost its dimension 'point'. Select along it with a list, such as [0].")
    thetas = _thetas(model, ds, ds["period"].variable, "value")
    orbits = ds["orbit"].transpose("point", "phase", "state").values
    times = ds["orbit_time"].transpose("point", "phase").values
    table = np.empty((len(Observation._fields), len(thetas), len(levels)))
    for row, (theta, t, states) in enumerate(zip(thetas, times, orbits)):
        slope = rates_at(system, np.tile(theta, (len(t), 1)), states, t)
        orbit = Trajectory(
            theta=theta, t=t, u=states, slope=slope, logged=np.zeros(system.n, bool), error=0 * states[0]
        )
        table[:, row] = along(system, wanted, orbit, levels, closed=True)
        count(row + 1, len(thetas))
    columns = _columns(Observation._make(table), ds["period"].values, levels)
    return {name: xr.Variable(("point", "quantity"), values) for name, values in columns.items()}


def _at_states(model: Model, ds: xr.Dataset, wanted: Quantities) -> dict[str, xr.Variable]:
    """For trajectories and equilibria."""

    def at(name: str, t: Any = 0.0, value: str | None = None) -> xr.Variable:
        states = ds[name].variable.transpose(..., "state")
        cells = states[..., 0]
        thetas = _thetas(model, ds, cells, value)
        times = xr.as_variable(t).set_dims(cells.sizes).values.ravel()
        values = wanted.at(times, states.values.reshape(-1, len(model.states)), thetas)
        values[np.isnan(cells.values.ravel())] = np.nan
        return xr.Variable((*cells.dims, "quantity"), values.reshape(*cells.shape, len(wanted.names)))

    if "state" in ds.dims and "trajectory" in ds:
        return {"quantity_value": at("trajectory", t=ds["time"].variable)}
    if "state" in ds.dims and "exists" in ds:
        return {"quantity_value": at("point")}
    if "state" in ds.dims and "branch" in ds:
        return {
            "quantity_value": at("equilibrium", value="value"),
            "bifurcation_quantity": at("bifurcation_state", value="bifurcation_value"),
        }
    raise InputError(
        "observe takes what sweep, simulate, equilibria, bifurcations or cycles gave, with all its states."
    )


def _thetas(model: Model, ds: xr.Dataset, cells: xr.Variable, value: str | None) -> Thetas:
    """A row of parameters for each cell. On a branch, the variable `value` holds the one that was varied."""
    name = ds.attrs.get("model", {}).get("name", ds.attrs.get("model_name"))
    if name != model.name or ds["state"].values.tolist() != list(model.states):
        raise InputError(f"The dataset was made with {name!r}, not with {model.name!r}. Pass the model that made it.")
    fixed = ds.attrs["fixed_params"]
    varied = {str(key): ds[key].variable for key in ds.coords if key not in fixed}
    if value is not None:
        varied = {ds.attrs["parameter"]: ds[value].variable}
    varied = {key: values for key, values in varied.items() if entries.parameter_of(key, model.params)}
    if lost := [key for key in model.params if key not in fixed and key not in varied]:
        raise InputError(f"The dataset has no value of {lost[0]!r}. Pass the model that made it, and drop nothing.")
    theta = parameter_grid(model, fixed).thetas()
    if not varied:
        return np.broadcast_to(theta, (cells.size, theta.shape[1]))
    thetas = theta.repeat(cells.size, axis=0)
    for key, span in entries.places(varied, model.params).items():
        own = {dim: side for dim, side in varied[key].sizes.items() if dim not in cells.dims}
        thetas[:, span] = varied[key].set_dims({**cells.sizes, **own}).values.reshape(thetas[:, span].shape)
    return thetas
