"""Thresholds: the values of one parameter at which a start changes its fate, such as a critical rate."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from basinscope.analysis.arrays import Integers, Numbers
from basinscope.analysis.attractors.search import Labels
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import Code, has_fate
from basinscope.analysis.cores import cores
from basinscope.analysis.delays.engine import engine_of
from basinscope.analysis.rows import concatenate, first_of_each, take
from basinscope.analysis.tipping.prelude import label_from
from basinscope.analysis.tipping.thresholds import Scan, scan
from basinscope.models import entries
from basinscope.models.checks import finite
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.parameters import ParameterGrid, Params, parameter_grid
from basinscope.models.precision import in_float64
from basinscope.models.ranges import Range, range_of
from basinscope.sweeps.api import results
from basinscope.sweeps.api.bars import Shown, counting
from basinscope.sweeps.api.drift import on_the_drift
from basinscope.sweeps.planning.starts import whole

POINTS = 129
TOLERANCE = 1e-8
RTOL = 1e-9  # a threshold is no more accurate than the orbits beside it
_WIDE = 10  # the ratio of its ends, above which a range is searched in logarithms
_LINES_AT_ONCE = 4
_MANY_UNRESOLVED = 0.1  # the share of the first values, above which it warns
_NAMES = ("threshold", "stretch", "state", "fate", "fate_kind", "fate_state", "n_thresholds", "fraction_unresolved")


class _Thresholds(NamedTuple):
    line: Integers
    low: Numbers
    high: Numbers
    is_unfinished: np.ndarray


class _Fates(NamedTuple):
    """Of each stretch between thresholds, as they are in its middle."""

    line: Integers
    name: np.ndarray
    label: np.ndarray
    state: np.ndarray


class _Lines(NamedTuple):
    thresholds: _Thresholds
    fates: _Fates
    unresolved: Numbers


@on_the_drift
@in_float64
def threshold(
    model: Model,
    parameter: str,
    interval: Any,
    initial: Any = None,
    params: Params = None,
    *,
    points: int = POINTS,
    tolerance: float = TOLERANCE,
    solver: str = Settings.solver,
    rtol: float = RTOL,
    atol: float = RTOL / 10,
    max_steps: int = Settings.max_steps,
    progress: Shown = None,
) -> xr.Dataset:
    """Every value of one parameter at which a start changes its fate. docs/tipping.md has the method and variables.

    Args:
        model: The model.
        parameter: The parameter to vary, such as a rate.
        interval: `(low, high)`, or with "linear" or "log" as a third entry. One that spans more than a factor of 10
            is searched in logarithms by default.
        initial: One start. By default the model's own.
        params: As for `sweep`. Over the axis of a second parameter, the thresholds make curves.
        points: How many values are tried first. A window that is narrower than their spacing can be missed.
        tolerance: The relative width to which each threshold is narrowed.
        solver, rtol, atol, max_steps: As for `sweep`.
        progress: True for a bar. A function is called with the number of parameter points that are done, and their
            total.

    Returns:
        `threshold_value(P, threshold)`, ascending and filled up with NaN, between `threshold_low` and
        `threshold_high`; and `fate(P, stretch)`, in words, before, between and after them.

    Example:
        >>> wells = Model(lambda t, y, p: y - y**3 + p["c"], ["x"], {"c": 0.0}, {"x": (-2, 2)})
        >>> threshold(wells, "c", (0, 0.38), {"x": -0.5})["threshold_value"].values.round(6).tolist()
        [0.375]
    """
    settings = Settings(solver=solver, rtol=rtol, atol=atol, max_steps=max_steps)
    grid = parameter_grid(model, params)
    grid.refuse_names([*_NAMES, "threshold_value", "threshold_low", "threshold_high"])
    searched = _checked_range(model, parameter, interval, grid, params)
    column = entries.places([parameter], model.params)[parameter].start
    values = np.clip(searched.at(np.linspace(0, 1, whole("points", points, 2))), searched.low, searched.high)
    if not 1e-14 <= finite("tolerance", tolerance) < 1:
        raise InputError(f"tolerance must lie between 1e-14 and 1, such as {TOLERANCE:g}, not {tolerance}.")
    start = results.one_start(model, initial, grid)
    engine = engine_of(model, settings, refereed=True)

    @in_float64
    def along_lines(first: int) -> _Lines:
        others = grid.thetas(slice(first, first + _LINES_AT_ONCE))

        def label(line: Integers, value: Numbers) -> Labels:
            thetas = others[line]
            thetas[:, column] = value
            return label_from(engine, model, thetas, np.arange(len(line)), results.placed(start, thetas))

        found = scan(engine.system, label, lines=len(others), values=values, tolerance=tolerance)
        return _summary(model, found, first=first, values=values)

    parts = []
    pool = ThreadPoolExecutor(cores())
    try:
        with counting(progress, "parameter points") as count:
            count(0, grid.size)
            for part in pool.map(along_lines, range(0, grid.size, _LINES_AT_ONCE)):
                parts.append(part)
                count(min(len(parts) * _LINES_AT_ONCE, grid.size), grid.size)
    finally:
        pool.shutdown(cancel_futures=True)
    found = concatenate(parts)
    _warn_of(found, parameter)
    attrs = results.attributes(model, grid, start)
    attrs["fixed_params"].pop(parameter, None)
    attrs |= {"parameter": parameter, "range": [searched.low, searched.high], "scale": searched.scale}
    return xr.Dataset(_variables(grid, found), grid.coords | {"state": list(model.states)}, attrs)


def _checked_range(model: Model, parameter: Any, interval: Any, grid: ParameterGrid, params: Params) -> Range:
    if not isinstance(parameter, str):
        raise InputError(f"Name the parameter to vary, as in threshold(model, 'r', (0.1, 10)), not {parameter!r}.")
    searched = range_of(parameter, interval)
    parameter_grid(model, {parameter: [searched.low, searched.high]})  # refuses one that is unknown, or is held
    if parameter in grid.swept or (isinstance(params, dict) and parameter in params):
        raise InputError(f"{parameter!r} is the parameter whose thresholds are sought. Leave it out of params.")
    is_wide = len(interval) == 2 and searched.high > _WIDE * searched.low > 0
    return searched._replace(scale="log") if is_wide else searched


def _summary(model: Model, found: Scan, *, first: int, values: Numbers) -> _Lines:
    trials = found.trials
    below, above, is_unfinished = found.brackets
    lines = trials.line.max() + 1
    is_first_try = trials.number < lines * len(values)
    unresolved = np.bincount(trials.line, is_first_try & ~has_fate(trials.fate)) / len(values)

    # A stretch is told by the trial that lies nearest to its middle.
    begins = (np.diff(trials.line, prepend=-1) > 0) | np.isin(trials.number, above.number)
    stretch = np.cumsum(begins) - 1
    middle = (trials.value[begins] + trials.value[np.roll(begins, -1)]) / 2
    ranked = np.lexsort((np.abs(trials.value - middle[stretch]), ~has_fate(trials.fate), stretch))
    told = take(trials, ranked[first_of_each(stretch[ranked])])

    reached = found.table.take(told.fate[told.fate >= 0])
    name = np.array([Code(fate).name.lower() if fate < 0 else "" for fate in told.fate], object)
    fates = _Fates(
        line=first + told.line, name=name, label=name.copy(), state=np.full((len(name), len(model.states)), np.nan)
    )
    fates.name[told.fate >= 0] = results.names_of(model, reached)
    fates.label[told.fate >= 0] = results.labels_of(model, reached)
    fates.state[told.fate >= 0] = reached.mean
    thresholds = _Thresholds(line=first + below.line, low=below.value, high=above.value, is_unfinished=is_unfinished)
    return _Lines(thresholds=thresholds, fates=fates, unresolved=unresolved)


def _warn_of(found: _Lines, parameter: str) -> None:
    if found.thresholds.is_unfinished.any():
        warnings.warn(
            f"The fate changes too often with {parameter!r} to narrow every threshold, as across a fractal boundary. "
            "threshold_low and threshold_high hold each one, and there may be more. Search a shorter range.",
            RuntimeWarning,
            stacklevel=5,
        )
    if (share := found.unresolved.max()) > _MANY_UNRESOLVED:
        warnings.warn(
            f"The start is unresolved or failed at up to {share:.0%} of the values of {parameter!r}, where thresholds "
            "may be missed. A sweep over that range gives the reasons.",
            RuntimeWarning,
            stacklevel=5,
        )


def _variables(grid: ParameterGrid, found: _Lines) -> dict[str, xr.Variable]:
    thresholds, fates, unresolved = found
    counts = np.bincount(thresholds.line, minlength=grid.size)

    def by_line(line: Integers, rows: np.ndarray, fill: Any, *dims: str, **attrs: Any) -> xr.Variable:
        return results.over(grid, results.in_slots(grid, line, rows, fill), *dims, **attrs)

    def of_thresholds(rows: Numbers, meaning: str) -> xr.Variable:
        return by_line(thresholds.line, rows, np.nan, "threshold", long_name=meaning)

    return {
        "threshold_value": of_thresholds((thresholds.low + thresholds.high) / 2, "where the fate changes"),
        "threshold_low": of_thresholds(thresholds.low, "last value with the fate before"),
        "threshold_high": of_thresholds(thresholds.high, "first value with the fate after"),
        "n_thresholds": results.over(grid, counts),
        "fate": by_line(fates.line, fates.label, "", "stretch", long_name="where the start ends, in mid stretch"),
        "fate_kind": by_line(fates.line, fates.name, "", "stretch"),
        "fate_state": by_line(fates.line, fates.state, np.nan, "stretch", "state", long_name="time average there"),
        "fraction_unresolved": results.over(grid, unresolved, long_name="share of the first values without a fate"),
    }
