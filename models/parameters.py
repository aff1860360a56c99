"""The parameter points of a call: a grid over named axes, or a list of parameter sets."""

import functools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from basinscope.models import entries
from basinscope.models.checks import finite, real_array
from basinscope.models.entries import Values
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model
from basinscope.models.system import system_of
from basinscope.models.table import is_label, read_table

SET_DIMENSION = "parameter_set"
Params: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]] | pd.DataFrame | str | os.PathLike[str] | None


@dataclass(frozen=True, eq=False)
class ParameterGrid:
    """Parameter points, numbered in C order over `shape`. With nothing swept there is one point and no dimension."""

    defaults: Mapping[str, Any]  # of all the model's parameters, in order
    fixed: dict[str, Any]  # each parameter that is not swept as a whole, defaults included; and the entries given
    swept: dict[str, np.ndarray]  # the axes; or, if `listed`, columns of equal length, whose rows may be arrays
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
    def coords(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Coordinates for xarray, each as (dimensions, values)."""
        if not self.listed:
            return {name: ((name,), values) for name, values in self.swept.items()}
        columns = {SET_DIMENSION: np.arange(self.size), **self.swept}
        return {
            name: ((SET_DIMENSION, *entries.array_dims(name, values.ndim - 1)), values)
            for name, values in columns.items()
        }

    def thetas(self, flat_indices: Any = slice(None)) -> np.ndarray:
        """The chosen points as rows of values, in the model's parameter order."""
        whole = isinstance(flat_indices, slice)
        flat = np.arange(*flat_indices.indices(self.size)) if whole else np.asarray(flat_indices, int).ravel()
        along = np.unravel_index(flat, self.shape) if self.shape else ()
        rows = np.tile(self._fixed_theta, (len(flat), 1))
        for axis, (name, span) in enumerate(self._places.items()):
            values = self.swept[name][along[0 if self.listed else axis]]
            rows[:, span] = values.reshape(rows[:, span].shape)
        return rows

    @functools.cached_property
    def _fixed_theta(self) -> np.ndarray:
        theta = entries.flat(self.defaults)
        for name, span in entries.places(self.fixed, self.defaults).items():  # an entry comes after its array
            theta[span] = np.ravel(self.fixed[name])
        return theta

    @functools.cached_property
    def _places(self) -> dict[str, slice]:
        return entries.places(self.swept, self.defaults)

    def refuse_names(self, taken: Iterable[str]) -> None:
        """Refuse a swept parameter that is named like one of the result's own variables or dimensions."""
        for name in sorted(set(self.swept) & set(taken)):
            raise InputError(
                f"The parameter {name!r} cannot be swept under that name, because the result has its own {name!r}. "
                f"Rename it in the model, such as to '{name}_value', or fix it to one number."
            )


def parameter_grid(model: Model, params: Params = None) -> ParameterGrid:
    """Check `params`: a dict, where a number fixes and a 1-D array is an axis; or a table of parameter sets.

    A parameter that is an array is given whole, or by its entries, which override the whole.
    """
    system_of(model)
    defaults = dict(model.params)
    if params is None or isinstance(params, Mapping):
        fixed, swept = _fixed_and_swept(params or {}, defaults)
        listed = False
    else:
        fixed, swept = {}, _parameter_columns(params, defaults)
        listed = True
    for name, values in (fixed | swept).items():
        model._refuse_held(name, values)
    fixed = {name: default for name, default in defaults.items() if name not in swept} | fixed
    grid = ParameterGrid(defaults=defaults, fixed=fixed, swept=swept, listed=listed)
    if listed:
        grid.refuse_names([SET_DIMENSION, *(dim for dims, _ in grid.coords.values() for dim in dims[1:])])
    return grid


def _fixed_and_swept(given: Values, defaults: Values) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    entries.places(given, defaults)  # refuses what names nothing
    arrays = entries.arrays_among(defaults)
    numbers = {name: value for name, value in given.items() if name not in arrays}
    fixed, swept = fixed_and_axes("parameter", numbers, numbers)
    wholes = {name: _whole_array(f"The parameter {name!r}", name, given, defaults) for name in arrays}
    return wholes | fixed, swept


def _parameter_columns(rows: Any, defaults: Values) -> dict[str, np.ndarray]:
    arrays = entries.arrays_among(defaults)
    if isinstance(rows, pd.DataFrame) and set(arrays) & set(rows.columns):
        rows = rows.to_dict("records")
    if not arrays or not _is_list_of_dicts(rows):
        numbers = entries.numbers(defaults)
        return read_columns("parameter", rows, list(numbers), numbers)

    names = dict.fromkeys(name for row in rows for name in row if name in defaults or not is_label(name))
    places = entries.places(names, defaults)
    wholes = {
        name: np.array([_whole_array(f"{name!r} in row {i}", name, row, defaults) for i, row in enumerate(rows)])
        for name in arrays
        if name in names
    }
    for name in names:
        if (entry := entries.entry_of(name, defaults)) and entry.array in wholes:
            raise InputError(f"The list gives {entry.array!r} whole, and {name!r} too. Put the entry into the array.")
    theta = entries.flat(defaults)
    others = {name: theta[span.start] for name, span in places.items() if name not in wholes}
    if wholes and not others:
        return wholes
    rest = [{name: row[name] for name in others if name in row} for row in rows]
    return wholes | read_columns("parameter", rest, list(others), others)


def _whole_array(what: str, name: str, given: Values, defaults: Values) -> np.ndarray:
    """A copy of what is given under this name, or else of the default."""
    array = real_array(what, given.get(name, defaults[name]))
    shape = defaults[name].shape
    if array.shape != shape:
        raise InputError(
            f"{what} has shape {array.shape}, but the model's has {shape}. Give one such array; or sweep an entry, "
            f"such as '{entries.first_entry(name, defaults)}'; or give a list of sets, as in "
            f"[{{{name!r}: one}} for one in arrays]."
        )
    return array


def _is_list_of_dicts(rows: Any) -> bool:
    is_list = isinstance(rows, Sequence) and not isinstance(rows, str)
    return is_list and all(isinstance(row, Mapping) for row in rows)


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
    """The columns of a CSV file, a DataFrame or a list of dicts. A dict that leaves out a name takes its default."""
    if isinstance(rows, str | os.PathLike):
        columns: Mapping[str, Any] = read_table(rows, known)
    elif isinstance(rows, pd.DataFrame):
        columns = _frame_columns(what, rows, known)
    elif _is_list_of_dicts(rows):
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
            f"Give {what} values as a dict keyed by name, a list of such dicts, a DataFrame or the path of a "
            f"CSV file, not as {type(rows).__name__}."
        )
    if not any(len(values) for values in columns.values()):
        raise InputError(f"The list of {what} values is empty. Give at least one row that names a {what}.")
    return {name: real_array(f"The {what} {name!r}", values) for name, values in columns.items()}


def _frame_columns(what: str, frame: pd.DataFrame, known: Sequence[str]) -> dict[str, np.ndarray]:
    """As in a CSV file, a column of text, or one headed like `id`, only labels the rows."""
    if frame.columns.has_duplicates:
        raise InputError(f"The table has the column {frame.columns[frame.columns.duplicated()][0]!r} twice. Keep one.")
    for name, column in frame.items():
        if name not in known and pd.api.types.is_numeric_dtype(column) and not is_label(name):
            raise InputError(unknown_name(what, name, known))
    return {str(name): column.to_numpy() for name, column in frame.items() if name in known}
