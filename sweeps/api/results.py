"""What the datasets of `threshold`, `first_passage` and `occupancy` share."""

from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.arrays import Integers
from basinscope.analysis.attractors.kinds.catalogue import IRREGULAR
from basinscope.analysis.attractors.matching import Features, match
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind, flags
from basinscope.analysis.rows import rank_in_group
from basinscope.models import entries
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.parameters import ParameterGrid
from basinscope.models.system import system_of
from basinscope.sweeps.planning.neighbours import Neighbours
from basinscope.sweeps.planning.starts import Starts, starts_of
from basinscope.sweeps.running.graph import join
from basinscope.sweeps.store.regimes import describe, kind_words

_SPELT_OUT = 4  # states


def one_start(model: Model, initial: Any, grid: ParameterGrid) -> Starts:
    """By default the model's own."""
    start = starts_of(model, {} if initial is None else initial, None, 0, grid)
    if start.size > 1:
        raise InputError("initial must be one start. Give each state one number.")
    return start


def placed(start: Starts, thetas: np.ndarray) -> np.ndarray:
    return start.placed(start.at(np.arange(1)), thetas)


def over(grid: ParameterGrid, values: np.ndarray, *dims: str, **attrs: Any) -> xr.Variable:
    """A variable from one row for each point."""
    return xr.Variable((*grid.dims, *dims), values.reshape(grid.shape + values.shape[1:]), attrs)


def in_slots(grid: ParameterGrid, point: Integers, rows: np.ndarray, fill: Any) -> np.ndarray:
    """From any number of rows for each point to (point, slot, ...). `point` ascends."""
    slots = rank_in_group(point)
    values = np.full((grid.size, slots.max(initial=-1) + 1, *rows.shape[1:]), fill, rows.dtype)
    values[point, slots] = rows
    return values


def attributes(model: Model, grid: ParameterGrid, start: Starts) -> dict[str, Any]:
    return {
        "model": {"name": model.name, "params": entries.plain(model.params)},
        "fixed_params": entries.plain(grid.fixed),
        "fixed_initial": dict(zip(model.states, start.at(np.arange(1))[0].tolist())),
        "parameter_dims": list(grid.dims),
    }


def names_of(model: Model, table: Attractors) -> list[str]:
    """Each attractor's kind, and who is extinct on it."""
    rows = zip(table.kind, table.survives, table.face_only)
    return [describe(kind_words(kind), model.states, survives, face_only) for kind, survives, face_only in rows]


def labels_of(model: Model, table: Attractors) -> list[str]:
    """Their names, with what tells them from others of their kind."""

    def landmark(row: int) -> str:
        if table.kind[row] == Kind.CYCLE:
            return f", period {table.period[row]:.4g}"
        if table.kind[row] in IRREGULAR or len(model.states) > _SPELT_OUT:
            return ""
        return f" at ({', '.join(f'{value + 0.0:.3g}' for value in table.mean[row])})"

    return [name + landmark(row) for row, name in enumerate(names_of(model, table))]


def attractor_variables(model: Model, grid: ParameterGrid, table: Attractors) -> dict[str, xr.Variable]:
    """What tells the attractors of the drift apart. The table's points are those of the grid."""

    def variable(rows: np.ndarray, fill: Any, *dims: str, **attrs: Any) -> xr.Variable:
        return over(grid, in_slots(grid, table.point, rows, fill), "attractor", *dims, **attrs)

    identity = _identities(model, grid, table)
    return {
        "kind": variable(table.kind.astype(np.int8), Kind.NONE, **flags(Kind)),
        "label": variable(np.array(labels_of(model, table), object), ""),
        "identity": variable(identity, -1, long_name="the same where neighbouring points clearly match"),
        "attractor_mean": variable(table.mean, np.nan, "state", long_name="time average on the attractor"),
    }


def _identities(model: Model, grid: ParameterGrid, table: Attractors) -> np.ndarray:
    rows = np.arange(len(table))
    if grid.size == 1 or not len(table):
        return rows
    here, there = Neighbours(grid).of(np.arange(grid.size))
    found = match(system_of(model), Features.of(table, np.arange(grid.size), table.state), here, there)
    clear = found.clear
    return join(len(table), found.a[clear], found.b[clear], found.distance[clear], site=table.point, member=rows)
