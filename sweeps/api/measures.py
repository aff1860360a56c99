"""Measures of resilience that follow from a sweep's dataset alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.categories import Kind
from basinscope.analysis.resilience import boundaries
from basinscope.models.checks import finite
from basinscope.models.errors import InputError, unknown_name
from basinscope.sweeps.layout import legend, model_info, parameter_dims, start_dims
from basinscope.sweeps.store.reading import require, tiles

_LONG_NAMES = {
    "extinction_chance": "share of starts that end with the population extinct",
    "quasi_extinct": "survives, but dips below the viable density",
    "quasi_extinction_chance": "share of starts that end with the population alive but dipping below viable",
    "fraction_unknown": "share of starts without an attractor",
    "basin_entropy": "mean entropy of the labels in a box of starts, in nats",
    "boundary_entropy": "basin entropy of the boxes on a boundary, in nats",
    "uncertainty_exponent": "1 for a smooth boundary, below 1 for a fractal one",
    "uncertainty_exponent_error": "standard error of the uncertainty exponent's fit",
}


def resilience(ds: xr.Dataset, *, viable: float | Mapping[str, float] = 0.0, box_cells: int = 5) -> xr.Dataset:
    """Return times, chances of extinction, basin entropy and the uncertainty exponent, at each parameter point.

    The last two need a grid of starts, and are NaN without one. docs/resilience.md defines every variable.

    Args:
        ds: What `sweep` or `open` gave, or a selection of it.
        viable: The least viable density: one number, or one for each population named. A population that survives
            but dips below it is quasi-extinct, which is never counted as extinct.
        box_cells: The side, in grid cells, of the boxes that the basin entropy averages over.
    """
    require(ds, "basin", "kind", "survives", "state_min", "fraction", "fraction_unresolved", "return_time")
    populations = model_info(ds)["populations"]
    levels = positive_by_name("viable", "population", viable, populations, zero=True)
    if finite("box_cells", box_cells) < 2 or box_cells != int(box_cells):
        raise InputError(f"box_cells must be a whole number of at least 2, such as 5, not {box_cells}.")

    present = ds["kind"] != Kind.NONE
    counted = ds["state"].isin(populations) & ds["fraction_unresolved"].notnull()
    threshold = ds["state"].copy(data=[levels.get(str(state), 0.0) for state in ds["state"].values])
    quasi_extinct = ds["survives"] & (ds["state_min"] < threshold) & (threshold > 0)
    measures = {
        "extinction_chance": ds["fraction"].where(present & ~ds["survives"]).sum("attractor").where(counted),
        "quasi_extinct": quasi_extinct,
        "quasi_extinction_chance": ds["fraction"].where(quasi_extinct).sum("attractor").where(counted),
        "fraction_unknown": ds["fraction_diverged"] + ds["fraction_unresolved"] + ds["fraction_failed"],
        **_boundary_measures(ds, int(box_cells)),
    }
    out = carried(ds, "return_time")
    for name, values in measures.items():
        out[name] = values.variable.transpose(*parameter_dims(ds), ...)
        out[name].attrs = {"long_name": _LONG_NAMES[name]}
    return out.assign_coords(state=ds["state"]).assign_attrs(viable=levels, box_cells=int(box_cells))


def carried(ds: xr.Dataset, *names: str) -> xr.Dataset:
    """The start of a dataset of measures: what tells a sweep's attractors apart, and any further variables."""
    return ds[["kind", "identity", *names]].compute()


def described(one: xr.Dataset) -> str:
    """One attractor's name in its sweep, with what tells it from others of its kind."""
    naming = one["identity" if one["identity"] >= 0 else "kind"]  # a partial store has no identities yet
    name = legend(naming)[int(naming)]
    if np.isfinite(period := float(one["period"])):
        return f"{name}, period {period:.4g}"
    if one["kind"] in (Kind.NODE, Kind.SPIRAL) and one.sizes["state"] <= 4:
        return f"{name} at ({', '.join(f'{value + 0.0:.3g}' for value in one['state_mean'].values)})"
    return name


def positive_by_name(option: str, what: str, given: Any, known: list[str], *, zero: bool = False) -> dict[str, float]:
    """An option that is one number for all of the `known` names, or a dict of some of them."""
    if not isinstance(given, Mapping):
        if finite(option, given) and not known:
            raise InputError(f"{option} applies to each {what}, and the model declares none. Declare them in it.")
        given = dict.fromkeys(known, given)
    for name, value in given.items():
        if name not in known:
            raise InputError(f"In {option}: {unknown_name(what, name, known)}")
        if finite(f"{option} for {name!r}", value) < 0 or (value == 0 and not zero):
            raise InputError(f"{option} for {name!r} must be {'0 or more' if zero else 'positive'}, not {value}.")
    return {name: float(value) for name, value in given.items()}


def _boundary_measures(ds: xr.Dataset, side: int) -> dict[str, xr.DataArray]:
    points = parameter_dims(ds)
    grid = [dim for dim in start_dims(ds) if dim != "start" and ds.sizes[dim] > 1]
    shape = tuple(ds.sizes[dim] for dim in points)
    lengths = [ds.sizes[dim] for dim in grid]
    axes, distances = boundaries.pair_distances(lengths)
    boxes, pairs = np.zeros((*shape, 3)), np.zeros((*shape, len(distances), 2))
    if grid:
        basin = ds["basin"].isel({dim: 0 for dim in start_dims(ds) if dim not in grid})
        # Neighbours in the array must be neighbours in space, whatever order the axes were given in.
        order = [np.argsort(ds[dim].values, kind="stable") for dim in grid]
        overlap = [max(distances) if axis in axes else 0 for axis in range(len(grid))]
        sides = [side] * len(grid)
        for tile in tiles((*shape, *lengths), [1] * len(points) + sides):
            at, own = tile[: len(points)], tile[len(points) :]
            cells = [ranked[cut.start : cut.stop + extra] for ranked, cut, extra in zip(order, own, overlap)]
            labels = basin.isel(dict(zip((*points, *grid), (*at, *cells)))).compute().transpose(*points, *grid).values
            extent = [cut.stop - cut.start for cut in own]
            boxes[at] += boundaries.box_counts(boundaries.corner(labels, extent), sides)
            pairs[at] += boundaries.pair_counts(labels, extent, axes, distances)
    names = ("basin_entropy", "boundary_entropy", "uncertainty_exponent", "uncertainty_exponent_error")
    values = (*boundaries.entropies(boxes), *boundaries.uncertainty_exponent(pairs, distances))
    return {name: xr.DataArray(value, dims=points) for name, value in zip(names, values)}
