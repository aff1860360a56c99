"""Noticing a dataset that was joined from several sweeps, as by `xarray.concat`.

Each sweep numbers its own regimes and identities, and a join keeps the first one's legends. So the other points would
be shown under wrong names.
"""

import numpy as np
import xarray as xr

from basinscope.analysis.categories import Code, Kind
from basinscope.models.errors import InputError
from basinscope.sweeps.layout import COLUMNS, start_dims
from basinscope.sweeps.store.regimes import flag_word, regimes_of

_MOST_POINTS = 2**16  # that are read for the check. A figure of a larger store reads only what it shows
_COMPARED = ("regime", "kind", "survives", "face_only", "n_attractors")


def refuse_joined(ds: xr.Dataset) -> None:
    """Selections from one sweep may be joined again. A dataset without a sweep's numbers passes."""
    is_a_sweep = {"format_version", "parameter_dims"} <= ds.attrs.keys()
    if not is_a_sweep or not {"regime", "identity"} & ds.data_vars.keys():
        return
    if _has_more_points(ds) or _has_foreign_axes(ds) or _has_foreign_regimes(ds):
        raise InputError(
            "This dataset seems to be joined from several sweeps, as by xarray.concat. Each numbers its own regimes "
            "and attractors, so they would be shown under wrong names. Sweep all the values in one call, or pass "
            "each sweep by itself. To export the rest, drop the variables 'regime' and 'identity'."
        )


def _has_more_points(ds: xr.Dataset) -> bool:
    """A selection may repeat a value, so only distinct ones count."""
    swept = zip(ds.attrs["parameter_dims"], ds.attrs.get("parameter_shape", ()))
    longer = [(dim, length) for dim, length in swept if ds.sizes.get(dim, 1) > length]
    return any(len(np.unique(ds[dim])) > length for dim, length in longer)


def _has_foreign_axes(ds: xr.Dataset) -> bool:
    """A join along an axis of starts, or along a new one, repeats the attractors along it. An axis may be renamed."""
    if "kind" not in ds.data_vars:
        return False
    axes = [dim for dim in ds["kind"].dims if dim != "attractor" and ds.sizes[dim] > 1]
    return len(axes) > len(ds.attrs["parameter_dims"]) or bool(set(axes) & set(start_dims(ds)))


def _has_foreign_regimes(ds: xr.Dataset) -> bool:
    """Whether the regime of some point is not the set of its attractors."""
    if not _can_be_compared(ds):
        return False
    dims = ds["regime"].dims
    count = ds["regime"].size
    # A join fills the slots that one sweep lacks with NaN.
    regime = ds["regime"].fillna(Code.NOT_COMPUTED).values.ravel()
    kind = ds["kind"].transpose(*dims, "attractor").fillna(Kind.NONE).values
    face_only = ds["face_only"].transpose(*dims, "attractor").fillna(0).values.astype(bool)
    survives = ds["survives"].transpose(*dims, "attractor", "state").fillna(0).values.astype(bool)
    counted = (kind != Kind.NONE) & ~face_only
    point = np.flatnonzero(counted) // kind.shape[-1]
    regimes, found = regimes_of(
        ds["state"].values.tolist(),
        point=point,
        kind=kind[counted].astype(int),
        survives=survives[counted],
        lost=np.full(count, Code.UNRESOLVED),
    )
    # The flags are read, and not the legend, which a user may have reworded for a figure.
    flags = dict(zip(ds["regime"].attrs["flag_values"], ds["regime"].attrs["flag_meanings"].split()))
    # A selection of attractors no longer tells the regime of a point that had more.
    listed = np.bincount(point, minlength=count)
    is_whole = listed == ds["n_attractors"].transpose(*dims).values.ravel()
    tells = is_whole & (listed > 0) & (regime >= 0)
    for value, index in set(zip(regime[tells].tolist(), found[tells].tolist())):
        _, words = regimes[index]
        meaning = flags.get(value, "").partition(".")[0]  # meanings that would be alike end in a number
        if meaning != flag_word(words):
            return True
    return False


def _can_be_compared(ds: xr.Dataset) -> bool:
    """A selection of variables or states no longer tells the regimes, nor does a sweep that runs or is renamed."""
    if ds.attrs.get("progress") != 1 or "attractor_names" in ds.attrs or not set(_COMPARED) <= set(ds.data_vars):
        return False
    regime = ds["regime"]
    if "flag_meanings" not in regime.attrs or not 0 < regime.size <= _MOST_POINTS:
        return False
    if any(set(ds[name].dims) != {*regime.dims, *COLUMNS[name].dims} for name in _COMPARED):
        return False
    if (regime % 1 > 0).any() or (ds["kind"] % 1 > 0).any():  # as in a mean over an axis
        return False
    return bool(ds["state"].values.tolist() == list(ds.attrs["model"]["states"]))
