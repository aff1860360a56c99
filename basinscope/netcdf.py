"""A dataset as a NetCDF file that follows the CF conventions."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from basinscope.models.errors import InputError
from basinscope.sweeps.layout import COLUMNS, PER_START
from basinscope.sweeps.store.reading import tiles

CONVENTIONS = "CF-1.11"


def write_netcdf(ds: xr.Dataset, path: Path) -> None:
    for name in map(str, (*ds.variables, *ds.dims)):
        if "/" in name:
            raise InputError(f"NetCDF allows no '/' in a name. Rename {name!r} with the dataset's rename method.")
    streamed = [name for name in PER_START if name in ds.data_vars and ds[name].ndim]
    small = _fit_for_netcdf(ds.drop_vars(streamed))
    with _UnfailingFile(path) as stream:
        small.to_netcdf(stream, engine="h5netcdf")
        stream.raise_any_failure()
        with h5netcdf.File(stream, "r+") as file:
            for name in streamed:
                _write_in_tiles(ds[name], file, stream)
        stream.raise_any_failure()


def _fit_for_netcdf(ds: xr.Dataset) -> xr.Dataset:
    ds = ds.drop_encoding()
    # NetCDF lists coordinates in one attribute, parted by spaces. So one with a space becomes a plain variable.
    ds = ds.reset_coords([name for name in ds.coords if name not in ds.dims and " " in str(name)])
    for key, variable in ds.data_vars.items():
        if variable.dtype.kind == "c":  # NetCDF has no complex numbers
            ds = ds.drop_vars([key]).assign({f"{key}_real": variable.real, f"{key}_imag": variable.imag})
    # zarr gives text as NumPy's StringDType, which some releases of xarray cannot write.
    ds = ds.assign_coords({k: (v.dims, v.values.astype(object)) for k, v in ds.coords.items() if v.dtype.kind == "T"})
    ds.attrs = _attributes({"Conventions": CONVENTIONS} | ds.attrs)
    for name, part in ds.variables.items():
        attrs = _with_empty_slots(part.attrs) if str(name).startswith("identity") else part.attrs
        part.attrs = _attributes(attrs, part.dtype)
    return ds


def _with_empty_slots(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """CF wants every value declared. That of an empty slot comes last, so that an identity still indexes the lists."""
    empty = int(COLUMNS["identity"].fill)
    if not {"flag_values", "flag_meanings"} <= attrs.keys() or empty in attrs["flag_values"]:
        return attrs
    declared = {
        "flag_values": [*attrs["flag_values"], empty],
        "flag_meanings": f"{attrs['flag_meanings']} none".strip(),
    }
    if isinstance(attrs.get("legend"), list):
        declared["legend"] = [*attrs["legend"], "none"]
    return attrs | declared


def _write_in_tiles(source: xr.DataArray, file: Any, stream: "_UnfailingFile") -> None:
    for dim in set(source.dims) - set(file.dimensions):
        file.dimensions[dim] = source.sizes[dim]
    fill = np.nan if source.dtype.kind == "f" else None
    target = file.create_variable(source.name, source.dims, source.dtype, fillvalue=fill, compression="gzip")
    target.attrs.update(_attributes(source.attrs, source.dtype))
    for tile in tiles(source.shape):
        stream.raise_any_failure()
        values = source[tile].values
        if fill is None or not np.isnan(values).all():
            target[tile] = values


def _attributes(attrs: Mapping[Any, Any], dtype: Any = None) -> dict[str, Any]:
    """Attributes that NetCDF gives back unchanged: text and numbers as they are, and the rest as JSON text."""
    safe: dict[str, Any] = {}
    for name, value in attrs.items():
        if name == "flag_values":
            safe[name] = np.asarray(value, dtype)
        elif isinstance(value, str | float | np.number) or (type(value) is int and abs(value) < 2**63):
            safe[name] = value
        else:
            safe[name] = json.dumps(value, ensure_ascii=False, default=lambda array: array.tolist())
    return safe


class _UnfailingFile(io.FileIO):
    """A new file whose writes never fail in HDF5's sight: it cannot close a file after that, and crashes the process.

    Once a write has failed, that and all later ones are kept in memory, and reads see them.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []  # each with its place in the file

    def raise_any_failure(self) -> None:
        if self._failure:
            raise self._failure

    def write(self, data: Any) -> int:
        place, content = self.tell(), bytes(data)
        done = 0
        while done < len(content) and not self._failure:  # a disk that fills up takes a part, and then refuses
            try:
                done += super().write(content[done:])
            except OSError as error:
                self._failure = error
        if self._failure:
            self._unwritten.append((place, content))
            self.seek(place + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        place, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        if not self._failure:
            return count
        view[count:] = bytes(len(view) - count)
        for start, content in self._unwritten:
            first, last = max(start, place), min(start + len(content), place + len(view))
            if first < last:
                view[first - place : last - place] = content[first - start : last - start]
        self.seek(place + len(view))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0
