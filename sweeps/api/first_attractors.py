"""Starts on each attractor of the field as it is at t = 0, for `initial="attractors"`.

That field is swept first, over those parameter axes on which it depends, which a rate's usually is not. Each identity
that is found gives one start, and one that oscillates gives several, since tipping can depend on the phase. At every
point, the start lies on that attractor. Where the attractor does not exist, it lies on the one that takes it over.
"""

import dataclasses
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.arrays import Samples, States
from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.kinds.catalogue import IRREGULAR
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.field import box_points, rates_at
from basinscope.analysis.rows import first_of_each, repeated
from basinscope.models import entries
from basinscope.models.errors import InputError
from basinscope.models.model import Field, Model
from basinscope.models.parameters import ParameterGrid, Params, parameter_grid
from basinscope.models.system import free_system_of, has_prelude, refuse_delays
from basinscope.sweeps.layout import legend, parameter_dims
from basinscope.sweeps.planning.starts import OwnStates, Starts, spread

KEYWORD = "attractors"
_PHASES = 8
_MOST_STARTS = 1024
_POINTS_TRIED = 64  # along each axis, and of the others
_STATES_TRIED = 4
_SAME = 1e-9  # of a rate's largest size: a ramp that has long to go is not quite at its beginning


@dataclass(frozen=True)
class _AtTimeZero:
    field: Field

    def __call__(self, t: Any, y: Any, p: Mapping[str, Any]) -> Any:
        return self.field(0.0, y, p)


def asks_for_attractors(initial: Any) -> bool:
    """A file of that name is still a list of starts."""
    return isinstance(initial, str | os.PathLike) and os.fspath(initial) == KEYWORD and not os.path.isfile(KEYWORD)


def starts_on_attractors(
    model: Model, params: Params, settings: Settings, sweep: Callable[..., xr.Dataset], *, samples: Any, seed: Any
) -> Starts:
    """`sweep` is handed in, since it calls this."""
    refuse_delays(
        model, f"initial={KEYWORD!r}", "Give it starts, and begin the forcing late enough for them to settle."
    )
    if not has_prelude(model):
        raise InputError(f"initial={KEYWORD!r} is for a forcing that ends, and this model has none. Set forcing_end.")
    arguments = model._arguments()
    resets = [reset for reset, jump in zip(model._resets, model._jumps) if not jump.ends]
    arguments |= {"field": _AtTimeZero(model._field), "forcing_end": None, "resets": resets, "noise": None}
    first = Model(**arguments)
    grid, columns = _axes_that_matter(first, parameter_grid(model, params))
    given = _as_params(grid)
    ds = sweep(first, given, samples=samples, seed=seed, **dataclasses.asdict(settings))

    def column(name: str) -> np.ndarray:
        values = ds[name].transpose(*parameter_dims(ds), "attractor", ...).values
        return values.reshape(grid.size, *values.shape[len(grid.shape) :])

    point, slot = np.nonzero((column("kind") != Kind.NONE) & ~column("face_only"))
    identities, which = np.unique(column("identity")[point, slot], return_inverse=True)
    if not 0 < len(identities) * _PHASES <= _MOST_STARTS:
        raise InputError(f"The field at t = 0 has {len(identities)} attractors in the box. Give the starts yourself.")
    own = column("attractor_state")[point, slot]
    states = np.tile(own[first_of_each(which)], (grid.size, 1, 1))
    states[point, which] = own

    orbits = _orbits_reached(first, settings, parameter_grid(first, given), states)
    oscillates = np.bincount(which, np.isin(column("kind")[point, slot], [Kind.CYCLE, *IRREGULAR])) > 0
    attractor, phase = np.nonzero(oscillates[:, None] | (np.arange(_PHASES) == 0))
    by_point = orbits[:, attractor, phase]
    name_of = legend(ds["identity"])
    names = [
        f"{name_of[identity]}, phase {k + 1} of {_PHASES}" if has_phases else name_of[identity]
        for identity, has_phases, k in zip(identities[attractor], oscillates[attractor], phase)
    ]
    first_point = point[first_of_each(which)]  # at which each attractor exists
    listed = by_point[first_point[attractor], np.arange(len(attractor))]
    return Starts(
        box=dict(model.box),
        fixed={},
        axes={},
        listed=_tidy(listed),
        own=OwnStates(names=names, columns=columns, values=grid.thetas()[:, columns], states=by_point),
    )


def _axes_that_matter(first: Model, grid: ParameterGrid) -> tuple[ParameterGrid, np.ndarray]:
    """The grid without the parameters that the field at t = 0 does not depend on, and the others' places in `theta`."""
    system = free_system_of(first)
    places = entries.places(grid.swept, grid.defaults)
    some = grid.thetas(spread(grid.shape, _POINTS_TRIED))[:, : len(system.theta)]
    kept = {}
    for name, values in grid.swept.items():
        tried = values[spread(values.shape[:1], _POINTS_TRIED)].reshape(-1, places[name].stop - places[name].start)
        if name in first.totals or first._resets:  # these act outside the rates
            kept[name] = values
            continue
        thetas = np.repeat(some, len(tried), axis=0)
        thetas[:, places[name]] = np.tile(tried, (len(some), 1))
        y = np.broadcast_to(box_points(system, _STATES_TRIED), (len(thetas), _STATES_TRIED, system.n))
        rates = rates_at(system, thetas, y).reshape(len(some), len(tried), _STATES_TRIED, system.n)
        if not (np.ptp(rates, axis=1) <= _SAME * np.abs(rates).max(axis=(1, 2))[:, None]).all():
            kept[name] = values
    fixed = grid.fixed | {name: values[0] for name, values in grid.swept.items() if name not in kept}
    columns = [column for name in kept for column in range(places[name].start, places[name].stop)]
    return dataclasses.replace(grid, fixed=fixed, swept=kept, listed=grid.listed and bool(kept)), np.array(columns, int)


def _as_params(grid: ParameterGrid) -> Params:
    if not grid.listed:
        return grid.fixed | grid.swept
    changed = {
        name: value for name, value in grid.fixed.items() if not np.array_equal(value, grid.defaults.get(name, np.nan))
    }
    return [changed | {name: values[row] for name, values in grid.swept.items()} for row in range(grid.size)]


def _orbits_reached(first: Model, settings: Settings, grid: ParameterGrid, states: Samples) -> np.ndarray:
    """(point, attractor, phase, state). A state that reaches no attractor stays as it is."""
    starts = states.reshape(-1, states.shape[2])
    point = repeated(grid.size, states.shape[1])
    labels = Engine(first, settings).label(grid.thetas(), point, starts)
    table = labels.attractors
    reached = labels.basin >= 0
    orbits = np.repeat(starts[:, None], _PHASES, axis=1)
    phases = np.arange(_PHASES) * table.orbit.shape[1] // _PHASES
    rows = table.rows_of(point, labels.basin)[reached]
    orbits[reached] = table.orbit[rows][:, phases]
    return orbits.reshape(*states.shape[:2], _PHASES, -1)


def _tidy(states: States) -> States:
    """To the digits that do not hang on rounding, since a store knows its starts by them."""
    return np.array([[float(f"{round(value, 12) + 0.0:.5g}") for value in state] for state in states])
