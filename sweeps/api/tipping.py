"""Tipping probabilities: how the basins at one parameter point overlap those at another."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.categories import Code, Kind
from basinscope.analysis.intervals import wilson
from basinscope.models import entries
from basinscope.models.checks import finite
from basinscope.models.errors import InputError, unknown_name
from basinscope.sweeps.api.measures import described
from basinscope.sweeps.layout import number_coordinates, parameter_dims, start_dims
from basinscope.sweeps.store.reading import require, tiles
from basinscope.sweeps.store.variables import LOST

_SAME = 1e-5  # the relative gap within which a typed value means a swept one: six digits are enough
_DESCRIBED = ("kind", "identity", "state_mean", "period", "fraction")


def tipping(ds: xr.Dataset, before: Mapping[str, float], after: Mapping[str, float]) -> xr.Dataset:
    """The share of each basin that ends on each attractor, once parameters have jumped from `before` to `after`.

    Every point of a sweep has the same starts, so this counts those that lie in one basin before and in another
    after. Nothing is integrated. docs/resilience.md says what the shares mean, and lists the variables.

    Args:
        ds: What `sweep` or `open` gave, or a selection of it. It must hold both parameter points.
        before, after: A swept value for each parameter axis. One that only `before` names stays as it is.

    Returns:
        `probability(attractor_before, attractor_after)`, with its 95% interval. Each dimension counts the slots of
        its own point.
    """
    require(ds, "basin", *_DESCRIBED)
    if not parameter_dims(ds):
        raise InputError("Tipping compares two parameter points, and this sweep has one. Sweep both values together.")
    for name, values in (("before", before), ("after", after)):
        if not isinstance(values, Mapping) or not values:
            raise InputError(
                f"{name} must be a dict of parameters and their values, such as {{'c': 2}}, not {values!r}."
            )
    first = _point(ds, before, "before", {})
    index = {"before": first, "after": _point(ds, after, "after", first)}
    points = {when: ds.isel(at) for when, at in index.items()}
    slots = {when: np.flatnonzero(point["kind"].values != Kind.NONE) for when, point in points.items()}
    numbers = {when: ds["attractor"].values[slots[when]] for when in points}
    counts = _overlaps(points["before"], points["after"], numbers["before"], [*numbers["after"], *LOST])

    starts, reached = counts.sum(axis=1), counts[:, : -len(LOST)]
    total: Any = np.where(starts > 0, starts, np.nan)[:, None]
    low, high = (np.where(np.isnan(total), np.nan, end) for end in wilson(reached, total))
    table = ("attractor_before", "attractor_after")
    variables: dict[str, Any] = {
        "probability": (table, reached / total, {"long_name": "share of the basin before that ends there after"}),
        "probability_low": (table, low, {"long_name": "low end of the 95% interval"}),
        "probability_high": (table, high, {"long_name": "high end of the 95% interval"}),
        "starts": (table[0], starts, {"long_name": "starts in the basin before"}),
    }
    for code, share in zip(LOST, (counts[:, -len(LOST) :] / total).T):
        variables[f"probability_{code.name.lower()}"] = (table[0], share)
    for when, point in points.items():
        labels = [described(point.isel(attractor=slot)) for slot in slots[when]]
        variables[f"label_{when}"] = (f"attractor_{when}", np.array(labels, object))
        for name in _DESCRIBED:
            column = point[name].isel(attractor=slots[when]).transpose("attractor", ...)
            variables[f"{name}_{when}"] = ((f"attractor_{when}", *column.dims[1:]), column.values, column.attrs)
    coords = {f"attractor_{when}": numbers[when] for when in points} | {"state": ds["state"].values}
    swept = number_coordinates(ds)
    values_at = {when: {name: float(point[name]) for name in swept} for when, point in points.items()}
    return xr.Dataset(variables, coords, {key: ds.attrs[key] for key in ("model", "fixed_params")} | values_at)


def _point(ds: xr.Dataset, asked: Mapping[str, float], what: str, otherwise: dict[str, int]) -> dict[str, int]:
    """The position of the point `asked` along each parameter axis. `otherwise` has those that it leaves open."""
    dims = parameter_dims(ds)
    fixed = entries.numbers(ds.attrs["fixed_params"])
    known = [*number_coordinates(ds), *ds.attrs["parameter_dims"], *fixed]
    fits = {dim: np.ones(ds.sizes[dim], bool) for dim in dims}
    for name, value in asked.items():
        if name not in known:
            raise InputError(f"In {what}: {unknown_name('parameter', name, dict.fromkeys(known))}")
        value = finite(f"{name!r} in {what}", value)
        axis = ds[name] if name in ds.coords else xr.DataArray(fixed.get(name, np.nan))
        gaps = np.abs(np.atleast_1d(axis.values) - value)
        nearest = np.atleast_1d(axis.values)[gaps.argmin()]
        if not math.isclose(nearest, value, rel_tol=_SAME, abs_tol=1e-14 * float(np.abs(axis).max())):
            raise InputError(
                f"The sweep has no {name} = {value:g}; its nearest value is {nearest:.6g}. Give that in {what}, "
                f"or sweep {name} over both values."
            )
        for dim in axis.dims:
            fits[str(dim)] &= gaps == gaps.min()
    index = {}
    for dim, fit in fits.items():
        if not fit.any():
            raise InputError(f"No parameter set of the sweep has all the values in {what}. Give those of one set.")
        index[dim] = int(fit.argmax()) if fit.sum() == 1 else otherwise.get(dim, -1) if fit.all() else -1
        if index[dim] < 0:
            raise InputError(f"{what} leaves {dim!r} open. Give it a value, as in {{{dim!r}: {ds[dim].values[0]:g}}}.")
    return index


def _overlaps(before: xr.Dataset, after: xr.Dataset, rows: Any, columns: Any) -> np.ndarray:
    """How many starts have each of the labels `rows` before and each of `columns` after."""
    dims, counts = start_dims(before), np.zeros((len(rows), len(columns)), np.int64)
    order = np.argsort(columns)
    for tile in tiles([before.sizes[dim] for dim in dims]):
        old, new = (point["basin"].isel(dict(zip(dims, tile))).values.ravel() for point in (before, after))
        if (old == Code.NOT_COMPUTED).any() or (new == Code.NOT_COMPUTED).any():
            raise InputError("The sweep has not finished these two parameter points. Run it again to complete it.")
        if not np.isin(new, columns).all():
            raise InputError("Tipping needs every attractor. Do not select along 'attractor'.")
        place = order[np.searchsorted(columns, new, sorter=order)]
        for row, label in zip(counts, rows):
            row += np.bincount(place[old == label], minlength=len(columns))
    return counts
