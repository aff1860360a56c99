"""The part of a dataset that a figure or a table shows, cut out before anything is read."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from basinscope import words
from basinscope.models import entries
from basinscope.models.errors import InputError, unknown_name
from basinscope.sweeps.layout import number_coordinates, parameter_dims, start_dims
from basinscope.sweeps.store.joins import refuse_joined

Selection = Mapping[str, float] | None

CELLS = 1024  # along one side of a map: more than the figure has pixels
SETS = "parameter_set"
FEW_SETS = 16  # so many can be told apart by their numbers. More are drawn over their parameters

# The variable in which `observe` puts quantities, for each that holds states.
_OF_QUANTITIES = {
    "state_mean": "quantity_mean",
    "state_min": "quantity_min",
    "state_max": "quantity_max",
    "bifurcation_state": "bifurcation_quantity",
} | dict.fromkeys(("trajectory", "point", "equilibrium"), "quantity_value")


def require(ds: Any, variable: str, source: str, dims: Sequence[str] = ()) -> None:
    """Refuse anything but a dataset from the function `source` that still has `dims` and is not empty."""
    if not isinstance(ds, xr.Dataset) or variable not in ds:
        what = f"a dataset without {variable!r}" if isinstance(ds, xr.Dataset) else type(ds).__name__
        raise InputError(f"This figure needs the dataset that {source} returns, not {what}.")
    for dim in dims:
        if dim not in ds.dims:
            raise InputError(f"This figure needs the dimension {dim!r}. Select along it with a list, such as [0].")
    refuse_joined(ds)


def resolve(name: str, dims: Sequence[str], what: str = "axis") -> str:
    """The dimension that `name` means: a state stands for its `initial_<state>`."""
    for dim in (name, f"initial_{name}"):
        if dim in dims:
            return dim
    raise InputError(unknown_name(what, name, dims))


def pick(candidates: Sequence[str], asked: Sequence[str | None], what: str = "axis") -> list[str]:
    """The names asked for, with the first free candidates in place of None, for as long as there are any."""
    named = [None if name is None else resolve(name, candidates, what) for name in asked]
    if repeated := [name for name in named if name is not None and named.count(name) > 1]:
        raise InputError(f"{repeated[0]!r} is asked for twice. Give each side of the figure its own {what}.")
    free = (c for c in candidates if c not in named)
    return [name for name in (n or next(free, None) for n in named) if name is not None]


def choose(ds: xr.Dataset, dims: Sequence[str], select: Selection) -> xr.Dataset:
    """`ds` at the grid values nearest to those of `select`."""
    if select is not None and not isinstance(select, Mapping):
        raise InputError(f"select must be a dict of axis names and values, not {type(select).__name__}.")
    for dim in dims:
        if not ds.sizes[dim]:
            raise InputError(f"The axis {dim!r} is empty, so there is nothing to show. Select a wider range.")
    for name, value in (select or {}).items():
        if name in (held := words.held_params(ds)):
            own = entries.in_words(held[name], 6)
            raise InputError(f"{name!r} is {own} throughout, so it cannot be selected. Leave it out.")
        dim = resolve(name, [d for d in dims if d in ds.dims])
        values = ds[dim].values
        low, high = values.min(), values.max()
        slack = 0.5 * (high - low) / max(len(values) - 1, 1) + 1e-6 * abs(high)
        if not isinstance(value, int | float | np.number) or not low - slack <= value <= high + slack:
            raise InputError(f"The axis {name!r} runs from {low:g} to {high:g}. Select a number there, not {value!r}.")
        ds = ds.isel({dim: int(np.abs(values - value).argmin())})
    return ds


def narrow(ds: xr.Dataset, dims: Sequence[str], drawn: Sequence[str]) -> tuple[xr.Dataset, list[str]]:
    """Thin and sort the `drawn` dimensions, and hold the rest of `dims` at their middle. Also gives notes on that."""
    ds = ds.isel({dim: ds.sizes[dim] // 2 for dim in dims if dim in ds.dims and dim not in drawn})
    notes = []
    for dim in drawn:
        stride = math.ceil(ds.sizes[dim] / (CELLS if len(drawn) > 1 else 4 * CELLS))
        if stride > 1:
            notes.append(f"1 in {stride} values of {label(ds, dim)} drawn")
        ds = ds.isel({dim: slice(None, None, stride)})
        if (np.diff(ds[dim].values) < 0).any():
            ds = ds.sortby(dim)
    return ds, notes


def along_one_axis(found: xr.Dataset, x: str | None, select: Selection) -> tuple[xr.Dataset, list[str], list[str]]:
    """The slice to draw, its axis if it has one, and notes."""
    ds = choose(found, parameter_dims(found), select)
    drawn = pick([dim for dim in parameter_dims(ds) if ds.sizes[dim] > 1], [x])
    ds, notes = narrow(ds, parameter_dims(ds), drawn)
    return ds, drawn, words.conditions(ds) + notes


def shows_who_tips(ds: xr.Dataset) -> bool:
    """Whether a sweep is about the fates of its few starts under a forcing that ends, and not about its attractors."""
    is_few = "start_attractors" in ds.attrs or not start_dims(ds)
    return is_few and "basin" in ds and SETS not in ds.dims and bool(ds.attrs["model"].get("forcing_ends"))


def varied(ds: xr.Dataset) -> list[str]:
    """The parameters in which listed sets differ."""
    return [name for name in number_coordinates(ds) if ds[name].dims == (SETS,) and np.ptp(ds[name].values) > 0]


def over_parameters(
    ds: xr.Dataset, asked: Sequence[str | None], preferred: Sequence[str] = ()
) -> tuple[xr.Dataset, list[str], list[str]]:
    """The slice to draw, the parameters along its sides, and notes. Those of listed sets are then no dimensions."""
    dims = parameter_dims(ds)
    listed = varied(ds) if dims == (SETS,) and SETS not in asked else []
    if not listed or (ds.sizes[SETS] <= FEW_SETS and not any(asked) and not preferred):
        drawn = pick(sorted(dims, key=lambda dim: (dim not in preferred, ds.sizes[dim] == 1)), asked)
        ds, notes = narrow(ds, dims, drawn)
        return ds, drawn, notes
    drawn = pick(sorted(listed, key=lambda name: name not in preferred), asked, "parameter")
    if len(listed) == 1:  # the sets are an axis
        ds = ds.swap_dims({SETS: drawn[0]}).drop_vars(SETS).assign_attrs(parameter_dims=drawn)
        ds, notes = narrow(ds.drop_duplicates(drawn[0]), drawn, drawn)
        return ds, drawn, notes
    hidden = [name for name in listed if name not in drawn]
    others = ", ".join(hidden) if len(hidden) < 5 else f"{len(hidden)} more parameters"
    return ds, drawn, [f"{ds.sizes[SETS]:,} parameter sets" + f", which also differ in {others}" * bool(hidden)]


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether they are positive, and spread far more evenly in their logarithms."""
    ordered = np.unique(values[np.isfinite(values)])
    if len(ordered) < 3 or ordered[0] <= 0 or ordered[-1] < 9 * ordered[0]:
        return False
    return _unevenness(np.log(ordered)) < 0.5 * _unevenness(ordered)


def _unevenness(ordered: np.ndarray) -> float:
    return float(np.abs((ordered - ordered[0]) / np.ptp(ordered) - np.linspace(0, 1, len(ordered))).mean())


def observed(ds: xr.Dataset) -> list[str]:
    """The quantities that `observe` added, apart from any that are states."""
    names = ds["quantity"].values.tolist() if "quantity" in ds.dims and "quantities" in ds.attrs else []
    return [name for name in names if name not in ds["state"].values]


def levels(ds: xr.Dataset, variable: str, names: Sequence[str]) -> xr.DataArray:
    """A variable that holds states, for these states or quantities. They lie along `state`, which comes last."""
    columns = []
    for name in names:
        if name in ds["state"].values:
            columns.append(ds[variable].sel(state=name, drop=True))
        elif name in observed(ds) and _OF_QUANTITIES[variable] in ds:
            columns.append(ds[_OF_QUANTITIES[variable]].sel(quantity=name, drop=True))
        else:
            raise InputError(f"One of the figure's datasets has no quantity {name!r}. Pass each through observe.")
    return xr.concat(columns, "state", coords="minimal", compat="override").transpose(..., "state")


def level(ds: xr.Dataset, variable: str, name: str) -> xr.DataArray:
    return levels(ds, variable, [name]).isel(state=0)


def label(ds: xr.Dataset, dim: str) -> str:
    """A dimension in words."""
    made_here = dim == SETS or dim in ds.attrs.get("start_dims", ())
    return dim.replace("_", " ", 1) if made_here else dim


def states(ds: xr.Dataset, asked: Any, log: Any, most: int) -> tuple[list[str], set[str]]:
    """The states or quantities to draw, by default the first `most` states, and those that get a logarithmic scale."""
    known = [*ds["state"].values.tolist(), *observed(ds)]

    def checked(what: str, names: Any) -> list[str]:
        listed = [names] if isinstance(names, str) else list(names) if isinstance(names, Iterable) else [None]
        if not all(isinstance(name, str) for name in listed):
            raise InputError(f"{what} takes a list of names, such as {known[:2]}, not {names!r}.")
        return pick(known, listed, "state")

    drawn = known[: min(most, ds.sizes["state"])] if asked is None else checked("states", asked)
    if not drawn:
        raise InputError(f"No state is left to draw. Name some, such as {known[:2]}.")
    return drawn, set(drawn if log is True else checked("log", log or ()))


def require_alike(ds: xr.Dataset, other: xr.Dataset, argument: str) -> None:
    """Refuse to lay `other` over `ds` if it comes from another model or other parameter values."""
    here, there = ({"the model": words.model_name(d), "the states": d["state"].values.tolist()} for d in (ds, other))
    found = [f"{key} {there[key]!r}, not {here[key]!r}" for key in here if here[key] != there[key]]
    mine, theirs = (entries.numbers(words.held_params(given)) for given in (ds, other))
    found += [
        f"{name} = {theirs[name]:.10g}, not {value:.10g}"
        for name, value in mine.items()
        if not math.isclose(theirs.get(name, value), value, rel_tol=1e-9, abs_tol=1e-15)
    ]
    if found:
        raise InputError(f"{argument} was computed for {found[0]}. Compute both with the same model and parameters.")
