"""Every feasible equilibrium over a grid of parameters, as a dataset."""

from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.categories import flags
from basinscope.analysis.delays.linear import refuse_bad_delays
from basinscope.analysis.delays.roots import leading_roots
from basinscope.analysis.equilibria.census import counted_roots
from basinscope.analysis.equilibria.multipliers import stability_of_fixed_points
from basinscope.analysis.equilibria.roots import searches_every_face
from basinscope.analysis.equilibria.stability import Type, characteristic_polynomial, hurwitz_minors, stability
from basinscope.analysis.integration.field import linearise
from basinscope.analysis.integration.jumps import reset_values
from basinscope.analysis.reduction.holding import held_system
from basinscope.analysis.structure.forcing import forcing_periods
from basinscope.models import entries
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.parameters import Params, parameter_grid
from basinscope.models.precision import in_float64
from basinscope.models.system import System, free_system_of, system_of
from basinscope.sweeps.api.branches.delayed import root_count
from basinscope.sweeps.api.branches.slots import assign_slots
from basinscope.sweeps.api.drift import on_the_drift
from basinscope.sweeps.planning.placement import check_totals
from basinscope.sweeps.planning.starts import some_points

EFFORT = 8
_MOST_EFFORT = 256
_MOST_ENTRIES = 2 * 10**7  # parameter points times the entries of one Jacobian
_DIMS = {
    "exists": (),
    "point": ("state",),
    "survives": ("state",),
    "kind": (),
    "stable": (),
    "jacobian": ("rate", "state"),
    "eigenvalues": ("eigenvalue",),
    "characteristic_polynomial": ("power",),
    "hurwitz_determinants": ("minor",),
    "routh_hurwitz": (),
    "multipliers": ("eigenvalue",),
}


@on_the_drift
@in_float64
def equilibria(model: Model, params: Params = None, *, effort: int = EFFORT) -> xr.Dataset:
    """Every feasible equilibrium, stable or not, with its Jacobian, eigenvalues, type and Routh-Hurwitz test.

    Newton's method runs from many starts on each extinction face, in and around the model's box. It can miss an
    equilibrium far outside the box, or one among dozens. Each total that is held takes one eigenvalue away, and so
    does each common phase: a locked state is given with its last angle at 0.

    A map's are its fixed points, with `multipliers` in place of the Routh-Hurwitz test. With resets, an equilibrium is
    left out if a reset would at once take the state away from it. With delays, `eigenvalues` are the leading
    characteristic roots, and there is no Jacobian, polynomial or test.

    Args:
        model: The model.
        params: A number fixes a parameter and a 1-D array makes an axis, as in `sweep`.
        effort: The number of starts is proportional to it.

    Example:
        >>> logistic = Model(lambda t, y, p: y * (p["K"] - y), ["n"], {"K": 2.0}, {"n": (0, 3)}, populations=["n"])
        >>> found = equilibria(logistic)
        >>> found.point.values.round(6).tolist(), found.stable.values.tolist()
        ([[0.0], [2.0]], [False, True])
    """
    grid, system = parameter_grid(model, params), system_of(model)
    grid.refuse_names({*_DIMS, *sum(_DIMS.values(), ()), "equilibrium", "label", "n_equilibria", "n_stable"})
    if grid.size * system.n**2 > _MOST_ENTRIES:
        raise InputError(
            f"{grid.size:,} parameter points are too many to hold in memory: this model allows "
            f"{_MOST_ENTRIES // system.n**2:,}. Use shorter axes, or several calls."
        )
    thetas = grid.thetas()
    check_search(system, thetas, effort)
    check_totals(model, grid, some_points(grid))
    system = held_system(model, thetas)
    point, states = counted_roots(system, thetas, effort=effort)
    if system.resets:
        can_rest = ~reset_values(system, thetas[point], states).forbidden
        point = point[can_rest]
        states = states[can_rest]
    slot, absent = assign_slots(system, grid, point, states)
    refuse_bad_delays(system, thetas)
    linear = (stability_of_fixed_points if system.discrete else stability)(system, thetas[point], states)
    polynomial = characteristic_polynomial(linear.eigenvalues)
    columns = {
        "exists": np.ones(len(point), bool),
        "point": states,
        "survives": ~absent[slot],
        "kind": linear.kind,
        "stable": linear.stable,
        "jacobian": linearise(free_system_of(model), thetas[point], states)[1] if system.held else linear.jacobian,
        "eigenvalues": linear.eigenvalues,
        "characteristic_polynomial": polynomial,
    }
    if system.delays:
        roots = leading_roots(system, thetas[point], states, count=root_count(system))
        columns |= {"kind": roots.kind.astype(np.int8), "stable": roots.stable, "eigenvalues": roots.values}
        del columns["jacobian"], columns["characteristic_polynomial"]
    elif system.discrete:
        columns["multipliers"] = linear.eigenvalues
    else:
        columns["hurwitz_determinants"], positive = hurwitz_minors(polynomial)
        # At a non-hyperbolic equilibrium a minor is zero but for rounding.
        columns["routh_hurwitz"] = positive & (linear.kind != Type.NON_HYPERBOLIC)
    found = xr.Dataset(
        coords={
            **grid.coords,
            "label": ("equilibrium", numbered(face_words(model, row) for row in absent)),
            "state": list(model.states),
            "rate": list(model.states),
            "power": np.arange(system.n - system.held, -1, -1),
            **({} if system.discrete else {"minor": np.arange(1, system.n - system.held + 1)}),
        },
        attrs=attributes(model, grid.fixed),
    ).assign_attrs(
        parameter_dims=list(grid.dims), faces_searched="all" if searches_every_face(system, effort) else "sample"
    )
    for name, column in columns.items():
        shape = (len(absent), *column.shape[1:])
        table = np.full((grid.size, *shape), np.nan if column.dtype.kind in "fc" else 0, column.dtype)
        table[point, slot] = column
        found[name] = (*grid.dims, "equilibrium", *_DIMS[name]), table.reshape(grid.shape + shape)
    if system.delays:
        found = found.drop_vars(["rate", "power", "minor"])
    found["kind"].attrs.update(flags(Type))
    return found.assign(n_equilibria=found["exists"].sum("equilibrium"), n_stable=found["stable"].sum("equilibrium"))


def check_search(system: System, thetas: np.ndarray, effort: int) -> None:
    """Refuse a bad effort, and a field that changes with time at any of these parameter points."""
    if isinstance(effort, bool) or not isinstance(effort, Integral) or not 1 <= effort <= _MOST_EFFORT:
        raise InputError(f"effort must be a whole number from 1 to {_MOST_EFFORT}, not {effort!r}.")
    if system.is_pulsed and len(thetas):
        raise InputError("A model with a reset at whole periods has no equilibria. Use sweep or cycles.")
    try:
        forced = bool(np.isfinite(forcing_periods(system, thetas)).any())
    except InputError:
        forced = True
    if forced:
        raise InputError(
            "The equations depend on t, so the model has no equilibria. Use sweep to find its attractors, "
            "or set the forcing's amplitude to 0."
        )


def attributes(model: Model, fixed: dict[str, Any]) -> dict[str, Any]:
    """The attributes that every dataset of equilibria has."""
    attrs = {"model_name": model.name, "fixed_params": entries.plain(fixed), "populations": list(model.populations)}
    return attrs | ({"discrete": 1} if model.discrete else {})


def face_words(model: Model, absent: Sequence[bool] | np.ndarray) -> str:
    gone = [state for state, missing in zip(model.states, absent) if missing]
    if not gone:
        return "coexistence" if len(model.populations) > 1 else "equilibrium"
    return "all extinct" if len(gone) == len(model.populations) > 1 else f"{', '.join(gone)} extinct"


def numbered(labels: Iterable[str]) -> np.ndarray:
    """The labels, with a number after each that is repeated."""
    listed = list(labels)
    total, seen, result = Counter(listed), Counter[str](), []
    for label in listed:
        seen[label] += 1
        result.append(f"{label} {seen[label]}" if total[label] > 1 else label)
    return np.array(result, object)
