"""Trajectories: the states over time, from one start or many."""

import functools
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import flags
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.chart import ABSENT, chart_of
from basinscope.analysis.integration.stepping import Stepper
from basinscope.analysis.rows import padded
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.parameters import Params, parameter_grid, real_array
from basinscope.models.precision import in_float64
from basinscope.models.system import free_system_of, system_of
from basinscope.sweeps.planning.placement import conserved_states
from basinscope.sweeps.planning.starts import starts_of, whole

_MOST_VALUES = 2**27  # one gigabyte
_LANES, _TIMES = 16, 128  # of one compiled call
_PATIENCE = 2000  # attempts in a row that do not advance the time
_VAST = 1e100


class Status(IntEnum):
    """How a trajectory ended."""

    COMPLETE = 0
    DIVERGED = 1
    OUT_OF_STEPS = 2
    NOT_FINITE = 3
    STEP_TOO_SMALL = 4
    NEGATIVE_POPULATION = 5


class _Lane(NamedTuple):
    t: Any
    u: Any
    f: Any
    h: Any
    level: Any  # the step-size controller's memory
    steps: Any  # attempts, apart from those cut short to land on a time
    stuck: Any
    obstacle: Any  # the status that it will have if it stays stuck
    status: Any


@in_float64
def simulate(
    model: Model,
    initial: Any = None,
    duration: Any = 100.0,
    params: Params = None,
    *,
    points: int = 2001,
    samples: int | None = None,
    seed: int = 0,
    solver: str = Settings.solver,
    rtol: float = 1e-9,
    atol: float = 1e-11,
    max_steps: int = Settings.max_steps,
) -> xr.Dataset:
    """Follow starts from t = 0. Populations never turn negative, and angles are not wrapped.

    A trajectory that cannot be followed to the end holds NaN from there on. Its `status` says why, and so does a
    warning. It does not affect the others. A start keeps its own conserved totals, unless `params` sets one.

    Args:
        model: From `load_model` or `Model`.
        initial: One start, as a dict or in state order; or many, as for `sweep`. By default the model's own start,
            with the middle of the box for states that it leaves out.
        duration: The last time, or an ascending array of the times to record.
        points: How many evenly spaced times to record, if `duration` is a number.
        params, samples, seed, solver, rtol, atol, max_steps: As for `sweep`.

    Returns:
        `trajectory(P, start, time, state)` and `initial(start, state)`; and along (P, start), `status` and
        `time_reached`. P stands for the swept parameters.

    Example:
        >>> decay = Model(lambda t, y, p: -y, states=["x"], box={"x": (0, 1)})
        >>> simulate(decay, {"x": 1.0}, 1.0, points=3)["trajectory"].values.ravel().round(6)
        array([1.      , 0.606531, 0.367879])
    """
    system, settings = system_of(model), Settings(solver, rtol, atol, max_steps)
    grid = parameter_grid(model, params)
    grid.refuse_names(["trajectory", "initial", "status", "time_reached", "start", "time", "state"])
    startless = [state for state in conserved_states(model) if state not in model.start]
    if initial is None and samples is None:
        initial = {s: sum(sides) / 2 for s, sides in model.box.items() if s not in (*model.start, *startless)}
    sets_total = any(grid.fixed.get(name) != model.params[name] for name in model.totals)
    starts = starts_of(model, initial, samples, seed, grid, holds=bool(sets_total or samples or startless))
    times = _times(duration, points, grid.size * starts.size * system.n)
    rows = starts.at(np.arange(starts.size))
    thetas, y0 = np.repeat(grid.thetas(), len(rows), axis=0), starts.placed(rows, grid.thetas())

    def follow(name: str, which: Any) -> tuple[np.ndarray, ...]:
        stepper = Stepper(chart_of(free_system_of(model)), name, jax.default_backend())
        return _follow(stepper, settings, thetas[which], y0[which], times)

    states, status, reached = follow("tsit5" if solver == "auto" else solver, slice(None))
    if solver == "auto" and len(slow := np.flatnonzero(status == Status.OUT_OF_STEPS)):
        again = follow("kvaerno5", slow)
        further = again[2] > reached[slow]
        states[slow[further]], status[slow[further]], reached[slow[further]] = (a[further] for a in again)
    status[np.isnan(y0).any(axis=1)] = Status.NEGATIVE_POPULATION  # it cannot meet the totals
    _warn_of(status, reached)

    dims, shape = (*grid.dims, "start"), (*grid.shape, len(rows))
    variables = {
        "trajectory": ((*dims, "time", "state"), states.reshape(*shape, len(times), system.n)),
        "initial": (("start", "state"), rows),
        "status": (dims, status.reshape(shape).astype("int8"), flags(Status)),
        "time_reached": (dims, reached.reshape(shape)),
    }
    attrs: Mapping[str, Any] = {
        "model": {"name": model.name, "params": dict(model.params), "angles": list(model.angles)},
        "fixed_params": grid.fixed,
        "parameter_dims": list(grid.dims),
        "settings": vars(settings).copy(),
    }
    return xr.Dataset(variables, grid.coords | {"time": times, "state": list(model.states)}, attrs)


def _times(duration: Any, points: Any, values_per_time: int) -> np.ndarray:
    times = real_array("duration", duration)
    count = times.size if times.ndim else whole("points", points, 2)
    if count * values_per_time > _MOST_VALUES:
        raise InputError(
            f"These trajectories would hold {count * values_per_time:,} values, and the limit is {_MOST_VALUES:,}. "
            "Ask for fewer times or starts, or use sweep if only the outcomes matter."
        )
    if not times.ndim:
        if times <= 0:
            raise InputError(f"duration must be positive, not {times:g}.")
        return np.linspace(0, times, count)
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


def _follow(
    stepper: Stepper, settings: Settings, thetas: np.ndarray, y0: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each trajectory's states, status and last time."""
    chart, count = stepper.chart, len(y0)
    lanes = 1 if count == 1 else _LANES
    states, status, reached = np.full((count, len(times), y0.shape[1]), np.nan), np.empty(count, int), np.empty(count)
    for first in range(0, count, lanes):
        part, used = slice(first, first + lanes), min(lanes, count - first)
        u, theta, zero = padded(chart.encode(y0[part]), lanes), padded(thetas[part], lanes), np.zeros(lanes)
        lane = _Lane(zero, u, np.zeros_like(u), *[zero] * 6)
        for i in range(0, len(times), _TIMES):
            limits = np.array([settings.rtol, settings.atol, settings.max_steps])
            lane, recorded = _advance(stepper)(lane, theta, padded(times[i : i + _TIMES], _TIMES), limits)
            recorded = np.asarray(recorded)[:used, : len(times) - i]
            states[part, i : i + _TIMES] = np.where(np.isnan(recorded), np.nan, chart.decode(recorded))
        status[part], reached[part] = np.asarray(lane.status)[:used], np.asarray(lane.t)[:used]
    states[:, times == 0] = y0[:, None]
    return states, status, reached


@functools.lru_cache(maxsize=64)
def _advance(stepper: Stepper) -> Callable[..., Any]:
    """Compiled: take lanes through some times, landing a step on each, so that no interpolation adds to the error."""
    chart, system = stepper.chart, stepper.chart.system
    far = 1e6 * (np.abs(system.low) + np.abs(system.high))

    def through(lane: _Lane, theta: jax.Array, times: jax.Array, limits: jax.Array) -> tuple[_Lane, jax.Array]:
        rtol, atol, max_steps = limits
        absent = chart.logged & (lane.u < ABSENT / 2)
        period = system.period(theta)

        def step(until: jax.Array, lane: _Lane) -> _Lane:
            wanted = jnp.fmin(lane.h, stepper.longest(lane.f, period))
            lands = wanted >= until - lane.t
            h = jnp.where(lands, until - lane.t, wanted)
            scale = stepper.error_scale(lane.u, rtol, atol, chart.logged)
            trial, f, error = stepper.attempt(lane.t, h, lane.u, lane.f, theta, chart.logged, scale)
            error, u = stepper.judge(lane.u, trial, jnp.where(absent, 0.0, error), rtol, atol, chart.logged)
            factor, level = stepper.control(error, lane.level.astype(jnp.float32))
            good = error <= 1
            t = jnp.where(good, jnp.where(lands, until, lane.t + h), lane.t)
            u, f = jnp.where(good, u, lane.u), jnp.where(good, f, lane.f)
            obstacle = jnp.select(
                [t > lane.t, (system.population & ~chart.logged & (trial < 0)).any(), ~jnp.isfinite(trial + f).all()],
                [Status.STEP_TOO_SMALL.value, Status.NEGATIVE_POPULATION.value, Status.NOT_FINITE.value],
                lane.obstacle,
            )
            stuck, steps = jnp.where(t > lane.t, 0.0, lane.stuck + 1), lane.steps + ~(good & lands)
            size = jnp.where(system.angle, 0.0, jnp.abs(chart.state(u)))
            fleeing = ((size > far) | (~chart.logged & (f * jnp.sign(u) > _VAST))).any()
            status = jnp.select(
                [(size > _VAST).any() | (stuck >= _PATIENCE) & fleeing, stuck >= _PATIENCE, steps >= max_steps],
                [Status.DIVERGED.value, obstacle, Status.OUT_OF_STEPS.value],
                0.0,
            )
            h = jnp.where(good & lands, jnp.maximum(wanted, h * factor), jnp.maximum(h * factor, 1e-300))
            return _Lane(t, u, f, h, jnp.where(good, level, lane.level), steps, stuck, obstacle, status)

        def record(lane: _Lane, until: jax.Array) -> tuple[_Lane, jax.Array]:
            lane = jax.lax.while_loop(lambda a: (a.t < until) & (a.status == 0), functools.partial(step, until), lane)
            return lane, jnp.where(lane.t >= until, lane.u, jnp.nan)

        f = chart.rates(lane.t, lane.u, theta)
        h = jnp.where(lane.h > 0, lane.h, stepper.first_step(f, chart.logged))
        obstacle = jnp.where(lane.obstacle > 0, lane.obstacle, Status.STEP_TOO_SMALL.value)
        return jax.lax.scan(record, lane._replace(f=f, h=h, obstacle=obstacle), times)

    return Kernel(lambda *args: jax.vmap(through, in_axes=(0, 0, None, None))(*args))
