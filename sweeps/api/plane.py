"""The phase plane of a model with two states, laid over its basin map."""

import contourpy
import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

from basinscope.analysis.equilibria.stability import Type
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.orbits.lines import joined, stable_manifolds
from basinscope.analysis.structure.forcing import forcing_periods
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.precision import in_float64
from basinscope.models.system import System, refuse_unless_flow, system_of
from basinscope.sweeps.api.branches.equilibria import equilibria
from basinscope.sweeps.api.drift import on_the_drift
from basinscope.sweeps.api.swept import attractor_orbits, check_model, one_point, parameter_rows
from basinscope.sweeps.layout import start_dims

_MESH = 384  # values a side at which the field is taken: about one to two pixels of a figure
_TRACE = 1e-9  # of its box: stands in for a population of zero, whose own nullcline is the figure's edge
_JUMP = 0.25  # of the rates around it: a change of sign at which the rate is larger is a pole or a jump


@on_the_drift
@in_float64
def phase_plane(model: Model, ds: xr.Dataset) -> xr.Dataset:
    """A basin map of two states, with the flow, nullclines, equilibria and the saddles' stable manifolds over it.

    `plot.phase_plane` draws it, and docs/plots.md lists the variables.

    Args:
        model: The model that was swept. It has two states and no forcing.
        ds: What `sweep` or `open` gave for a grid of starts in both states, at one parameter point.
    """
    _refuse_jumps(model)
    check_model(model, ds)
    ds, system = one_point(ds, "A phase plane"), system_of(model)
    theta = parameter_rows(model, ds)
    check_planar(model, theta)
    dims = [f"initial_{state}" for state in model.states]
    if any(dim not in start_dims(ds) or ds.sizes[dim] < 2 for dim in dims):
        axes = ", ".join(f"{state!r}: np.linspace({low:g}, {high:g}, 200)" for state, (low, high) in model.box.items())
        raise InputError(f"A phase plane needs a grid of starts in both states. Sweep with initial={{{axes}}}.")
    places = np.linspace(0, 1, _MESH)
    mesh = [np.interp(places, np.linspace(0, 1, ds.sizes[dim]), np.sort(ds[dim].values)) for dim in dims]
    lifted = [np.where(p & (m == 0), _TRACE * w, m) for m, p, w in zip(mesh, system.population, system.width)]
    rates = rates_at(system, theta, np.stack(np.meshgrid(*lifted, indexing="ij"), axis=-1)[None])[0]

    found = equilibria(model, model._named(theta[0]))
    found = found.isel(equilibrium=found["exists"].values)
    points, kinds = found["point"].values, found["kind"]
    saddle, (low, high) = kinds.values == Type.SADDLE, np.array(mesh)[:, [0, -1]].T
    manifolds = stable_manifolds(system, theta, points[saddle], found["jacobian"].values[saddle], low, high)
    lines = {f"nullcline_{state}": _nullcline(system, theta, lifted, rates, i) for i, state in enumerate(model.states)}
    lines["stable_manifold"] = joined(manifolds, 2)
    sides = [f"mesh_{state}" for state in model.states]
    overlay = {name: ((f"{name}_point", "state"), line) for name, line in lines.items()} | {
        "rate": xr.DataArray(rates, dims=(*sides, "state"), coords=dict(zip(sides, mesh))),
        "equilibrium_state": (("equilibrium", "state"), points),
        "equilibrium_kind": ("equilibrium", kinds.values, kinds.attrs),
        "attractor_orbit": attractor_orbits(model, ds),
    }
    return ds.compute().assign(overlay)


def _refuse_jumps(model: Model) -> None:
    refuse_unless_flow(model, "phase_plane", "Draw its basin map, or a phase portrait of what simulate gives.")


def check_planar(model: Model, thetas: np.ndarray) -> None:
    """Refuse a model that has no phase plane."""
    _refuse_jumps(model)
    if len(model.states) != 2:
        raise InputError(
            f"A phase plane needs two states, and {model.name!r} has {len(model.states)}. "
            "For the boundary between two of its basins, find the edge state."
        )
    if np.isfinite(forcing_periods(system_of(model), thetas)).any():
        raise InputError("A forced model has no fixed nullclines or flow. Draw its basin map, or find the edge state.")


def _nullcline(system: System, theta: np.ndarray, mesh: list[np.ndarray], rates: np.ndarray, which: int) -> np.ndarray:
    """The lines on which one state's rate passes through zero, parted by NaN."""

    def per_capita(rate: np.ndarray, own: np.ndarray) -> np.ndarray:
        return rate / own if system.population[which] else rate

    rate = per_capita(rates[..., which], np.meshgrid(*mesh, indexing="ij")[which])
    cells = joined(contourpy.contour_generator(z=np.ma.masked_invalid(rate.T)).lines(0.0), 2)  # type: ignore
    line = np.column_stack([np.interp(index, np.arange(_MESH), values) for index, values in zip(cells.T, mesh)])
    around = map_coordinates(np.nan_to_num(np.abs(rate)), np.nan_to_num(cells).T, order=1, mode="nearest")
    there = np.abs(per_capita(rates_at(system, theta, line[None])[0, :, which], line[:, which]))
    line[there > _JUMP * around + 1e-9 * np.nanmedian(np.abs(rate))] = np.nan
    return line
