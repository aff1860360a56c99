"""A sweep's dataset beside the model that made it: checking that they match, and taking up its attractors again."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from basinscope.analysis.categories import Kind
from basinscope.analysis.delays.histories import at_order, order_of
from basinscope.analysis.delays.unfolding import unfolded
from basinscope.analysis.orbits.lines import outlines
from basinscope.models import entries
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.precision import in_float64
from basinscope.models.system import System, system_of
from basinscope.sweeps.layout import HISTORY, model_info, parameter_coordinates, parameter_dims
from basinscope.sweeps.store.provenance import has_field_of
from basinscope.sweeps.store.reading import require

AT_REST = (Kind.NODE, Kind.SPIRAL, Kind.EQUILIBRIUM_LINE)
_DENSITY, _LONGEST = 200, 20_000  # of a figure's lines: states a few pixels apart, for some thirty turns of chaos


class Listed(NamedTuple):
    """The attractors of a dataset, one row each, by parameter point and then by slot."""

    filled: np.ndarray  # (P, attractor): the slots that the rows come from
    theta: np.ndarray
    kind: np.ndarray
    state: np.ndarray
    period: np.ndarray
    system: System  # that moves them. With delays it is a flow in more states, which `state` has too


def listed(model: Model, ds: xr.Dataset) -> Listed:
    """The attractors of `ds`, which must be a sweep of `model`."""
    check_model(model, ds)
    require(ds, "kind", "attractor_state", "period")
    order = (*parameter_dims(ds), "attractor", ...)
    kind, state, period = (ds[name].transpose(*order).values for name in ("kind", "attractor_state", "period"))
    filled = kind != Kind.NONE
    point = np.flatnonzero(filled) // kind.shape[-1]
    system = system_of(model)
    states = state[filled]
    if system.delays:
        require(ds, HISTORY)
        history = ds[HISTORY].transpose(*order).values[filled]
        resolution = order_of(history)
        states = at_order(system, np.hstack([states, history]), resolution)
        system = system_of(unfolded(model, resolution))
    theta = parameter_rows(model, ds)[point]
    return Listed(filled=filled, theta=theta, kind=kind[filled], state=states, period=period[filled], system=system)


@in_float64
def attractor_lines(model: Model, rows: Listed, density: float, most: int) -> list[np.ndarray]:
    """States along each attractor, spaced as `outlines` does. One at rest has a single state."""
    resting = np.isin(rows.kind, AT_REST)
    moving: Iterator[np.ndarray] = outlines(
        rows.system, rows.theta[~resting], rows.state[~resting], rows.period[~resting], density, most
    )
    lines = [state[None] if rests else next(moving) for state, rests in zip(rows.state, resting)]
    return [line[:, : len(model.states)] for line in lines]


def attractor_orbits(model: Model, ds: xr.Dataset) -> xr.Variable:
    """The attractors of one parameter point as lines for a figure, filled up with NaN."""
    rows = listed(model, ds)
    lines = attractor_lines(model, rows, _DENSITY, _LONGEST)
    table = np.full((len(rows.filled), max(map(len, lines), default=1), len(model.states)), np.nan)
    for slot, line in zip(np.flatnonzero(rows.filled), lines):
        table[slot, : len(line)] = line
    return xr.Variable(("attractor", "orbit_point", "state"), table, {"long_name": "states along the attractor"})


def one_point(ds: xr.Dataset, what: str) -> xr.Dataset:
    """`ds` without its parameter axes, each of which must have one value."""
    for dim in parameter_dims(ds):
        if ds.sizes[dim] > 1:
            raise InputError(
                f"{what} belongs to one parameter point, and this sweep varies along {dim!r}. Select one, as in "
                f"ds.sel({dim}={ds[dim].values[0]:g}, method='nearest'), or with --select on the command line."
            )
    return ds.squeeze(parameter_dims(ds))


def check_model(model: Model, ds: xr.Dataset) -> None:
    """Refuse a model other than the one that `ds` is a sweep of."""
    system_of(model)  # refuses what is not a model
    info = model_info(ds)
    require(ds)
    same = {
        "states": list(model.states) == list(info["states"]) == list(ds["state"].values),
        "parameters": entries.shapes_of(model.params) == entries.shapes_of(info["params"]),
        "populations or angles": (*model.populations, "", *model.angles) == (*info["populations"], "", *info["angles"]),
        "equations": has_field_of(model, info),
    }
    for what, matches in same.items():
        if not matches:
            raise InputError(
                f"The dataset is a sweep of {info['name']!r}, whose {what} differ from those of the model given "
                f"({model.name!r}). Pass the model that was swept, or sweep this one."
            )


def parameter_rows(model: Model, ds: xr.Dataset) -> np.ndarray:
    """The parameter values of each point, in row-major order."""
    sizes = {dim: ds.sizes[dim] for dim in parameter_dims(ds)}
    given = ds.attrs["fixed_params"] | {name: ds[name].variable for name in parameter_coordinates(ds)}
    if lost := [name for name in (*model.params, *_swept_names(ds)) if name not in given]:
        raise InputError(f"The dataset has lost the value of {lost[0]!r}. Select from it without drop=True.")
    thetas = np.empty((math.prod(sizes.values()), len(model._theta)))
    for name, span in entries.places(given, model.params).items():  # an entry comes after its array
        values = given[name]
        if isinstance(values, xr.Variable):
            own = {dim: side for dim, side in values.sizes.items() if dim not in sizes}
            thetas[:, span] = values.set_dims(sizes | own).values.reshape(len(thetas), -1)
        else:
            thetas[:, span] = np.ravel(values)
    return thetas


def _swept_names(ds: xr.Dataset) -> list[str]:
    return [name for name in ds.attrs.get("digests", ()) if entries.parameter_of(name, model_info(ds)["params"])]
