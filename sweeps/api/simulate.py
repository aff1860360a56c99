"""Trajectories: the states over time, from one start or many."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import flags
from basinscope.analysis.delays.histories import with_history
from basinscope.analysis.delays.runs import delayed_runs
from basinscope.analysis.integration.jumps import reset_values
from basinscope.analysis.noise.driven import is_noisy
from basinscope.analysis.noise.ensemble import PathEnsemble
from basinscope.analysis.noise.sampling import noisy_runs
from basinscope.analysis.orbits.recording import Status
from basinscope.analysis.orbits.runs import Runs, runs_of
from basinscope.analysis.rows import concatenate, take
from basinscope.analysis.structure.forcing import refuse_bad_periods
from basinscope.models import entries
from basinscope.models.delays import checked_history
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.parameters import Params, parameter_grid, real_array
from basinscope.models.precision import host_device, in_float64
from basinscope.models.system import free_system_of, system_of
from basinscope.sweeps.api.noisy import positive, refuse_without_noise, sense_of
from basinscope.sweeps.api.sweep import resolved
from basinscope.sweeps.planning.placement import conserved_states
from basinscope.sweeps.planning.starts import starts_of, whole

_POINTS = 2001
_NOISY_STEPS = 10**8  # in place of the default, since their steps are short and cheap
_MOST_VALUES = 2**27  # one gigabyte


@in_float64
def simulate(
    model: Model,
    initial: Any = None,
    duration: Any = 100.0,
    params: Params = None,
    *,
    points: int = _POINTS,
    samples: int | None = None,
    seed: int = 0,
    paths: int = 1,
    step: float | None = None,
    history: Callable[..., Any] | None = None,
    solver: str = Settings.solver,
    rtol: float = 1e-9,
    atol: float = 1e-11,
    max_steps: int = Settings.max_steps,
) -> xr.Dataset:
    """Follow starts from t = 0. Populations never turn negative, and angles are not wrapped.

    A trajectory that cannot be followed to the end holds NaN from there on. Its `status` says why, and so does a
    warning. It does not affect the others. A start keeps its own conserved totals, unless `params` sets one. At the
    time of a reset, the state is that just after it. With noise, each trajectory is a path that the seed chooses.

    Args:
        model: From `load_model` or `Model`.
        initial: One start, as a dict or in state order; or many, as for `sweep`. By default the model's own start,
            with the middle of the box for states that it leaves out.
        duration: The last time, or an ascending array of the times to record.
        points: How many evenly spaced times to record, if `duration` is a number. By default, a map's every step.
        paths: With noise, how many to draw from each start. They follow each other along `start`.
        step: With noise, the longest step. By default it follows from the rates that a path meets.
        params, samples, seed, history, solver, rtol, atol, max_steps: As for `sweep`.

    Returns:
        `trajectory(P, start, time, state)` and `initial(start, state)`; and along (P, start), `status` and
        `time_reached`. P stands for the swept parameters.

    Example:
        >>> decay = Model(lambda t, y, p: -y, states=["x"], box={"x": (0, 1)})
        >>> simulate(decay, {"x": 1.0}, 1.0, points=3)["trajectory"].values.ravel().round(6)
        array([1.      , 0.606531, 0.367879])
    """
    system = system_of(model)
    settings = Settings(solver=solver, rtol=rtol, atol=atol, max_steps=max_steps)
    grid = parameter_grid(model, params)
    grid.refuse_names(["trajectory", "initial", "status", "time_reached", "start", "time", "state"])
    startless = [state for state in conserved_states(model) if state not in model.start]
    if initial is None and samples is None:
        initial = {s: sum(sides) / 2 for s, sides in model.box.items() if s not in (*model.start, *startless)}
    sets_total = any(grid.fixed.get(name) != model.params[name] for name in model.totals)
    initial = resolved(model, params, initial, samples, seed, Settings())
    paths = whole("paths", paths, 1)
    step = positive("step", step)
    if paths > 1 or step:
        refuse_without_noise(model, "simulate with paths or a step")
    starts = starts_of(model, initial, samples, seed, grid, holds=bool(sets_total or samples or startless))
    times = _times(duration, points, grid.size * starts.size * paths * system.n, discrete=model.discrete)
    rows = starts.at(np.repeat(np.arange(starts.size), paths))
    thetas = np.repeat(grid.thetas(), len(rows), axis=0)
    y0 = starts.placed(rows, grid.thetas())

    as_written = free_system_of(model)
    if as_written.is_pulsed:
        refuse_bad_periods(reset_values(as_written, thetas, y0))
    history = checked_history(history, states=system.n, params=model.params, has_delays=bool(system.delays))
    if system.delays:
        whole_starts = with_history(model, history, thetas, y0) if history else y0
        states, status, reached = delayed_runs(model, settings, thetas, whole_starts, times)
    elif model._noise:
        number = np.resize(np.arange(len(rows)), len(y0))
        ensemble = PathEnsemble(model, seed=whole("seed", seed, 0), size=len(y0), devices=[host_device()])
        states, status, reached = _drawn(model, ensemble, settings, thetas, y0, times, number=number, step=step)
    else:
        states, status, reached = runs_of(as_written, settings, thetas, y0, times)
    status[np.isnan(y0).any(axis=1)] = Status.NEGATIVE_POPULATION  # it cannot meet the totals
    _warn_of(status, reached)

    dims = (*grid.dims, "start")
    shape = (*grid.shape, len(rows))
    variables = {
        "trajectory": ((*dims, "time", "state"), states.reshape(*shape, len(times), system.n)),
        "initial": (("start", "state"), rows),
        "status": (dims, status.reshape(shape).astype("int8"), flags(Status)),
        "time_reached": (dims, reached.reshape(shape)),
    }
    attrs: Mapping[str, Any] = {
        "model": {"name": model.name, "params": entries.plain(model.params), "angles": list(model.angles)},
        **({"discrete": 1} if model.discrete else {}),
        **({"noise": sense_of(model), "seed": int(seed)} if model._noise else {}),
        "fixed_params": entries.plain(grid.fixed),
        "parameter_dims": list(grid.dims),
        "settings": vars(settings).copy(),
    }
    return xr.Dataset(variables, grid.coords | {"time": times, "state": list(model.states)}, attrs)


def _drawn(
    model: Model,
    ensemble: PathEnsemble,
    settings: Settings,
    thetas: np.ndarray,
    starts: np.ndarray,
    times: np.ndarray,
    *,
    number: np.ndarray,
    step: float | None,
) -> Runs:
    """Where the noise is switched off, an orbit is followed as accurately as any other."""
    points, point = np.unique(thetas, axis=0, return_inverse=True)
    has_noise = is_noisy(model, points)[point.ravel()]
    noisy = np.flatnonzero(has_noise)
    quiet = np.flatnonzero(~has_noise)
    most = _NOISY_STEPS if settings.max_steps == Settings.max_steps else settings.max_steps
    parts = []
    if len(noisy):
        options: dict[str, Any] = {"number": number[noisy], "step": step, "max_steps": most}
        parts.append(noisy_runs(ensemble, thetas[noisy], starts[noisy], times, **options))
    if len(quiet):
        parts.append(runs_of(free_system_of(model), settings, thetas[quiet], starts[quiet], times))
    return take(concatenate(parts), np.argsort(np.concatenate([noisy, quiet])))


def _times(duration: Any, points: Any, values_per_time: int, *, discrete: bool) -> np.ndarray:
    times = real_array("duration", duration)
    count = times.size if times.ndim else whole("points", points, 2)
    if discrete and (times % 1).any():
        raise InputError("A map's time counts its steps, so duration must hold whole numbers.")
    if discrete and not times.ndim:
        count = min(count, int(times) + 1) if points != _POINTS else int(times) + 1
    if count * values_per_time > _MOST_VALUES:
        raise InputError(
            f"These trajectories would hold {count * values_per_time:,} values, and the limit is {_MOST_VALUES:,}. "
            "Ask for fewer times or starts, or use sweep if only the outcomes matter."
        )
    if not times.ndim:
        if times <= 0:
            raise InputError(f"duration must be positive, not {times:g}.")
        return np.linspace(0, times, count).round() if discrete else np.linspace(0, times, count)
    if times.ndim > 1 or not count or times[0] < 0 or (np.diff(times) <= 0).any():
        raise InputError("The times to record must be a 1-D array that ascends from 0 or later.")
    return times


def _warn_of(status: np.ndarray, reached: np.ndarray) -> None:
    if not (short := status != Status.COMPLETE).any():
        return
    causes = ", ".join(f"{n} {Status(s).name.lower().replace('_', ' ')}" for s, n in Counter(status[short]).items())
    remedy = " Raise max_steps to go further." if Status.OUT_OF_STEPS in status else ""
    warnings.warn(
        f"{short.sum()} of {len(status)} trajectories ended early ({causes}), the first at t = "
        f"{reached[short].min():.6g}.{remedy}",
        RuntimeWarning,
        stacklevel=3,
    )
