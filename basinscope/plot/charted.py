"""What a chart shows: the numbers that a name stands for, and which of several attractors counts."""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from basinscope import slices, words
from basinscope.analysis.categories import Kind
from basinscope.models.errors import InputError, unknown_name
from basinscope.sweeps.layout import parameter_dims

QUANTITIES = {
    "lyapunov": "largest Lyapunov exponent",
    "transverse": "largest exponent across the orbit",
    "period": "period",
    "peaks": "peaks per period",
}
RULES = {
    "likeliest": "the one with the largest basin",
    "highest": "the highest value",
    "lowest": "the lowest value",
}
_STATISTICS = {"mean": "mean", "min": "least value", "max": "greatest value"}
_INDEXED = re.compile(r"(?P<variable>\w+)\[(?P<label>.+)\]")
_SHARES = ("fraction", "probability", "extinction_chance", "quasi_extinction_chance")


class Charted(NamedTuple):
    values: xr.DataArray  # NaN where there is none
    words: str
    interval: tuple[xr.DataArray, ...] = ()
    is_a_share: bool = False


class Picked(NamedTuple):
    """At each point."""

    slot: xr.DataArray
    exists: xr.DataArray
    words: str


def charted(ds: xr.Dataset, name: str) -> Charted:
    if not isinstance(name, str):
        raise InputError(f"Name what to chart, such as 'lyapunov' or a state, not {type(name).__name__}.")
    if name == "peaks":
        slices.require(ds, "peaks_per_period", "peaks")
        count = ds["peaks_per_period"]
        return Charted(count.where(count > 0), f"peaks of {ds.attrs['peak_state']} per period")
    if name in QUANTITIES:
        slices.require(ds, "period" if name == "period" else "lyapunov", "sweep")
        values = ds["period" if name == "period" else "lyapunov"].compute()
        if name == "transverse":
            values = values.where(~ds["kind"].isin([Kind.CYCLE, Kind.TORUS]), -1 / ds["return_time"])
        return Charted(values.compute(), QUANTITIES[name])
    subjects = [*ds["state"].values.tolist(), *slices.observed(ds)] if "state_mean" in ds else []
    statistic, _, subject = ("mean", "", name) if name in subjects else name.partition(" ")
    if statistic in _STATISTICS and (subject := subject.removeprefix("of ")) in subjects:
        values = slices.level(ds, f"state_{statistic}", subject).compute()
        return Charted(values, f"{_STATISTICS[statistic]} of {subject}")
    return _variable(ds, name, known=[*QUANTITIES, *subjects])


def _variable(ds: xr.Dataset, name: str, *, known: list[str]) -> Charted:
    """Any of the dataset's. A further dimension is chosen along as in `extinction_chance[x]`."""
    indexed = _INDEXED.fullmatch(name)
    variable, label = indexed.group("variable", "label") if indexed else (name, None)
    if variable not in ds.data_vars:
        raise InputError(unknown_name("quantity", name, [*known, *map(str, ds.data_vars)]))
    further = [dim for dim in ds[variable].dims if dim not in (*parameter_dims(ds), "attractor")]
    if "flag_values" in ds[variable].attrs or ds[variable].dtype.kind not in "fiub" or len(further) > 1:
        raise InputError(f"{variable!r} is not one number at each point, so it has no chart. Draw an atlas or basins.")
    labels = [str(value) for dim in further for value in ds[dim].values.tolist()]
    if label is None and len(labels) == 1:
        label = labels[0]
    if further and label not in labels:
        raise InputError(
            f"{variable!r} has a value for each {further[0]}. Choose one, as in '{variable}[{labels[0]}]'."
        )
    if label is not None and not further:
        raise InputError(f"{variable!r} has one value at each point. Leave out [{label}].")

    def column(name: str) -> xr.DataArray:
        values = ds[name].isel({dim: labels.index(str(label)) for dim in further}, drop=True).compute().astype(float)
        return values.where(ds["kind"] != Kind.NONE).compute() if "attractor" in values.dims else values

    ends = [f"{variable}_{end}" for end in ("low", "high")]
    meaning = "basin's share of the starts" if variable == "fraction" else words.spoken(variable)
    return Charted(
        values=column(variable),
        words=meaning + f" ({label})" * bool(further),
        interval=tuple(map(column, ends)) if set(ends) <= set(ds.data_vars) else (),
        is_a_share=variable.startswith(_SHARES),
    )


def stable(ds: xr.Dataset) -> xr.DataArray:
    return ((ds["kind"] != Kind.NONE) & ~ds["face_only"]).compute()


def picked(ds: xr.Dataset, values: xr.DataArray, attractor: str | int) -> Picked:
    if isinstance(attractor, str) and attractor in RULES:
        merit = {"likeliest": ds["fraction"].compute(), "highest": values, "lowest": -values}[attractor]
        eligible, text = stable(ds), RULES[attractor]
    else:
        identity, known = words.identities(ds)
        if not (asked := [number for number, name in known.items() if attractor in (number, name, str(number))]):
            raise InputError(unknown_name("attractor", str(attractor), dict.fromkeys([*RULES, *known.values()])))
        merit, eligible, text = ds["fraction"].compute(), identity.isin(asked), f"only the attractor {known[asked[0]]}"
    slot: Any = merit.fillna(-1e300).clip(min=-1e300).where(eligible, -np.inf).argmax("attractor")
    return Picked(slot=slot, exists=eligible.any("attractor"), words=text)
