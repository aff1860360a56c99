"""The smallest shock that knocks the system out of each attractor's basin."""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np
import xarray as xr

from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code, Kind, flags
from basinscope.analysis.integration.field import linearise
from basinscope.analysis.resilience.shocks import Basin, nearest_exits
from basinscope.analysis.structure.forcing import forcing_periods
from basinscope.models.checks import finite
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.precision import in_float64
from basinscope.models.system import refuse_unless_flow, system_of
from basinscope.sweeps.api.drift import on_the_drift
from basinscope.sweeps.api.measures import carried, positive_by_name
from basinscope.sweeps.api.simulate import simulate
from basinscope.sweeps.api.swept import check_model, parameter_rows
from basinscope.sweeps.layout import parameter_dims
from basinscope.sweeps.store.reading import require

_POINTS_AT_ONCE = 32
_ORBIT_STATES = 2048
_CLEAR_MARGIN = 0.99  # starts right on the boundary may never resolve; only one well inside it casts doubt


class ShockStatus(IntEnum):
    """How the search for an attractor's smallest shock ended."""

    NONE = 0  # an empty slot
    FOUND = 1
    OUT_OF_REACH = 2  # every shock tried came back
    UNCERTAIN = 3  # the outcome of a smaller shock than any found is unknown
    FACE_ONLY = 4  # adding any amount of an absent population is enough


_VARIABLES = {  # whether it has the dimension `state`, the fill value, the meaning
    "shock_size": (False, np.nan, "size of the smallest shock seen to leave the basin"),
    "shock_direction": (True, np.nan, "the change of each state per unit of size"),
    "shock_origin": (True, np.nan, "the state on the attractor that the shock strikes"),
    "shock_outcome": (False, np.int32(-1), "slot of the attractor that the shock leads to"),
    "shock_status": (False, np.int8(ShockStatus.NONE), "how the search ended"),
    "unresolved_size": (False, np.nan, "size of the smallest shock tried whose outcome is unknown"),
}
_OUTCOME_FLAGS = {"flag_values": [-1, int(Code.DIVERGED)], "flag_meanings": "unlisted diverged"}


@on_the_drift
@in_float64
def smallest_shock(
    model: Model, ds: xr.Dataset, *, scale: float | Mapping[str, float] = 1.0, rays: int = 64
) -> xr.Dataset:
    """For each attractor of a sweep, the smallest sudden change of state after which the system ends elsewhere.

    Shocks reach up to one side of the model's box beyond the attractor, and never wipe a population out. Each
    attractor costs some thousands of trajectories. docs/resilience.md gives the method, its limits and the variables.

    Args:
        model: The model that was swept.
        ds: What `sweep` or `open` gave, or a selection of its parameter points.
        scale: What counts as one unit of size in each state named; 1 in the others. Size is Euclidean in these units.
        rays: How many random directions to search before refining. More find thinner pieces of other basins.
    """
    refuse_unless_flow(model, "smallest_shock", "basin_stability tells how often a shock is survived.")
    system = system_of(model)
    require(ds, "kind", "attractor_state", "face_only")
    check_model(model, ds)
    units = positive_by_name("scale", "state", scale, list(model.states))
    unit = np.array([units.get(state, 1.0) for state in model.states])
    if not 1 <= finite("rays", rays) <= 100_000 or rays != int(rays):
        raise InputError(f"rays must be a whole number from 1 to 100000, such as 64, not {rays}.")

    dims = parameter_dims(ds)
    out = carried(ds).transpose(*dims, ...).assign_coords(state=ds["state"]).assign_attrs(scale=units)
    shape = out["kind"].shape
    kind = out["kind"].values.reshape(-1, shape[-1])
    states = ds["attractor_state"].transpose(*dims, "attractor", "state").values.reshape(*kind.shape, system.n)
    face_only = ds["face_only"].transpose(*dims, ...).values.reshape(kind.shape)
    thetas = parameter_rows(model, ds)
    columns = {k: np.full(states.shape if wide else kind.shape, fill) for k, (wide, fill, _) in _VARIABLES.items()}

    engine = Engine(model, Settings(**ds.attrs["settings"]))
    step = max(1, _POINTS_AT_ONCE * 64 // max(64, int(rays)))
    for first in range(0, len(kind), step):
        part = slice(first, first + step)
        if (listed := kind[part] != Kind.NONE).any():
            batch = _Batch(model, engine, thetas[part], states[part], listed)
            batch.search(~face_only[part], unit, int(rays), {name: column[part] for name, column in columns.items()})
    columns["shock_size"][face_only] = 0.0
    columns["shock_status"][face_only] = ShockStatus.FACE_ONLY

    for name, (wide, _, meaning) in _VARIABLES.items():
        values = columns[name].reshape(shape + columns[name].shape[2:])
        out[name] = ((*dims, "attractor", *["state"] * wide), values, {"long_name": meaning})
    out["shock_status"].attrs.update(flags(ShockStatus))
    out["shock_outcome"].attrs.update(_OUTCOME_FLAGS)
    return out


class _Batch:
    """The listed attractors of some parameter points, found again by the engine so that it can label shocks."""

    def __init__(
        self, model: Model, engine: Engine, thetas: np.ndarray, states: np.ndarray, listed: np.ndarray
    ) -> None:
        self.model, self.engine, self.thetas = model, engine, thetas
        self.system = system_of(model)
        self.known: Attractors | None = None
        self.labels = np.full(listed.shape, int(Code.NOT_COMPUTED))  # the engine's name for each slot of the dataset
        self.labels[listed] = self._label(np.nonzero(listed)[0], states[listed])
        self.listed = listed

    def _label(self, point: np.ndarray, starts: np.ndarray) -> np.ndarray:
        labels = self.engine.label(self.thetas, point, self.system.wrap(starts), self.known)
        self.known = labels.attractors
        return labels.basin

    def _orbit(self, point: int, label: int) -> np.ndarray:
        """States that lie densely on an attractor; under forcing, only those it has when the forcing is at t = 0."""
        assert self.known is not None
        found = self.known.take(np.flatnonzero(self.known.point == point)[label])
        theta = self.thetas[point]
        if found.kind in (Kind.NODE, Kind.SPIRAL):
            return found.state[None]
        if np.isfinite(forcing := float(forcing_periods(self.system, theta[None])[0])):
            turns = round(float(found.period) / forcing) if np.isfinite(found.period) else _ORBIT_STATES // 4
            starts, duration, count = found.state, turns * forcing, turns + 1
        elif found.kind == Kind.CYCLE:
            starts, duration, count = found.state, float(found.period), _ORBIT_STATES
        elif found.kind in (Kind.TORUS, Kind.CHAOS):
            rates = linearise(self.system, np.tile(theta, (len(found.orbit), 1)), found.orbit)[0]
            crossing = np.linalg.norm(found.max - found.min) / np.median(np.linalg.norm(rates, axis=1))
            starts, duration, count = found.orbit, 4 * float(crossing), 4 * _ORBIT_STATES // len(found.orbit)
        else:
            return found.orbit
        run = simulate(self.model, starts, duration, params=self.model._named(theta), points=count)
        states = run["trajectory"].transpose(..., "state").values.reshape(-1, self.system.n)
        return np.vstack([found.state, states[np.isfinite(states).all(1)]])

    def search(self, wanted: np.ndarray, unit: np.ndarray, rays: int, columns: dict[str, np.ndarray]) -> None:
        """Fill the columns for the `wanted` slots."""
        columns["shock_status"][self.listed] = ShockStatus.UNCERTAIN
        point, slot = np.nonzero(wanted & (self.labels >= 0))
        labels = self.labels[point, slot].tolist()
        basins = [
            Basin(self.system, self._orbit(p, k), k, unit, self.thetas[p]) for p, k in zip(point.tolist(), labels)
        ]
        exits = nearest_exits(basins, lambda which, starts: self._label(point[which], starts), rays)
        for at, basin, found in zip(zip(point, slot), basins, exits):
            size = found.size if found else np.inf
            if np.isfinite(basin.unresolved_size):
                columns["unresolved_size"][at] = basin.unresolved_size
            if clear := basin.unresolved_size >= _CLEAR_MARGIN * size:
                columns["shock_status"][at] = ShockStatus.FOUND if found else ShockStatus.OUT_OF_REACH
            if clear or found:
                columns["shock_size"][at] = size
            if found:
                origin, step, _ = basin.shock(found.state)
                columns["shock_origin"][at], columns["shock_direction"][at] = origin, step / size
                slots = np.flatnonzero(self.labels[at[0]] == found.label)
                columns["shock_outcome"][at] = found.label if found.label < 0 else (*slots, -1)[0]
