"""The parameter points of a call: a grid over named axes, or a list of parameter sets."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model, finite
from basinscope.models.system import system_of
from basinscope.models.table import is_label, read_table

SET_DIMENSION = "parameter_set"
Params = Mapping[str, Any] | Sequence[Mapping[str, float]] | str | os.PathLike[str] | None


@dataclass(frozen=True, eq=False)
class ParameterGrid:
    """Parameter points, numbered in C order over `shape`. With nothing swept there is one point and no dimension."""

    names: tuple[str, ...]  # all of the model's parameters, in order
    fixed: dict[str, float]  # each parameter that is not swept, defaults included
    swept: dict[str, np.ndarray]  # the axes; or, if `listed`, columns of equal length
    listed: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        return (SET_DIMENSION,) if self.listed else tuple(self.swept)

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(len(values) for values in self.swept.values())
        return lengths[:1] if self.listed else lengths

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coords(self) -> dict[str, tuple[str, np.ndarray]]:
        """Coordinates for xarray, each as (dimension, values)."""
        if not self.listed:
            return {name: (name, values) for name, values in self.swept.items()}
        columns = {SET_DIMENSION: np.arange(self.size), **self.swept}
        return {name: (SET_DIMENSION, values) for name, values in columns.items()}

    def thetas(self, flat_indices: Any = slice(None)) -> np.ndarray:
        """The chosen points as rows of values, in the model's parameter order."""
        whole = isinstance(flat_indices, slice)
        flat = np.arange(*flat_indices.indices(self.size)) if whole else np.asarray(flat_indices, int).ravel()
        along = np.unravel_index(flat, self.shape) if self.shape else ()
        rows = np.tile(np.array([self.fixed.get(name, 0.0) for name in self.names]), (len(flat), 1))
        for axis, (name, values) in enumerate(self.swept.items()):
            rows[:, self.names.index(name)] = values[along[0 if self.listed else axis]]
        return rows

    def refuse_names(self, taken: Iterable[str]) -> None:
        """Refuse a swept parameter that is named like one of the result's own variables or dimensions."""
        for name in sorted(set(self.swept) & set(taken)):
            raise InputError(
                f"The parameter {name!r} cannot be swept under that name, because the result has its own {name!r}. "
                f"Rename it in the model, such as to '{name}_value', or fix it to one number."
            )


def parameter_grid(model: Model, params: Params = None) -> ParameterGrid:
    """Check `params`: a dict, where a number fixes and a 1-D array is an axis; or a list of dicts or a CSV path."""
    system_of(model)
    if params is None or isinstance(params, Mapping):
        fixed, swept = fixed_and_axes("parameter", params or {}, model.params)
        listed = False
    else:
        fixed, swept = {}, read_columns("parameter", params, list(model.params), model.params)
        listed = True
    for name, values in (fixed | swept).items():
        model._refuse_held(name, values)
    fixed = {name: fixed.get(name, default) for name, default in model.params.items() if name not in swept}
    grid = ParameterGrid(tuple(model.params), fixed, swept, listed)
    if listed:
        grid.refuse_names([SET_DIMENSION])
    return grid


def fixed_and_axes(
    what: str, given: Mapping[str, Any], known: Iterable[str]
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """Split a dict keyed by `what` (a parameter, a state) into its numbers and its checked axes."""
    fixed, axes = {}, {}
    for name, value in given.items():
        if name not in known:
            raise InputError(unknown_name(what, name, known))
        values = real_array(f"The {what} {name!r}", value)
        if values.ndim == 0:
            fixed[name] = float(values)
            continue
        if values.ndim > 1:
            raise InputError(
                f"The {what} {name!r} has shape {values.shape}. Give one number, or a 1-D array to make an axis; "
                "axes are crossed for you, so no meshgrid is needed."
            )
        if not values.size:
            raise InputError(f"The axis of {what} {name!r} is empty. Give it at least one value.")
        ordered = np.sort(values)
        if (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
            raise InputError(f"The axis of {what} {name!r} holds {repeated[0]:g} twice. Give each value once.")
        axes[name] = values
    return fixed, axes


def read_columns(what: str, rows: Any, known: Sequence[str], defaults: Mapping[str, float]) -> dict[str, np.ndarray]:
    """The columns of a CSV file or of a list of dicts. A dict that leaves out a name takes its default."""
    if isinstance(rows, str | os.PathLike):
        columns: Mapping[str, Any] = read_table(rows, known)
    elif isinstance(rows, Sequence) and all(isinstance(row, Mapping) for row in rows):
        names = dict.fromkeys(name for row in rows for name in row if name in known or not is_label(name))
        for name in names:
            if name not in known:
                raise InputError(unknown_name(what, name, known))
        columns = {
            name: [
                finite(f"The {what} {name!r} in row {i}", row.get(name, defaults.get(name)))
                for i, row in enumerate(rows)
            ]
            for name in names
        }
    else:
        raise InputError(
            f"Give {what} values as a dict keyed by name, a list of such dicts or the path of a CSV file, "
            f"not as {type(rows).__name__}."
        )
    if not any(len(values) for values in columns.values()):
        raise InputError(f"The list of {what} values is empty. Give at least one row that names a {what}.")
    return {name: real_array(f"The {what} {name!r}", values) for name, values in columns.items()}


def real_array(what: str, value: Any) -> np.ndarray:
    """A float64 copy of `value`, or an error that says what it was meant to be."""
    try:
        values = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a number or a regular array of numbers: {error}") from error
    if values.ndim == 0:
        return np.array(finite(what, values.item()))
    if values.dtype.kind == "O":
        return np.array([finite(f"{what}: each value", v) for v in values.flat]).reshape(values.shape)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{what} must hold real numbers, not {values.dtype.name} values.")
    if not (good := np.isfinite(values)).all():
        where = np.argwhere(~good)[0]
        raise InputError(
            f"{what} holds {values[tuple(where)]} at position {', '.join(map(str, where))}. Give only finite numbers."
        )
    return values.astype(float)
