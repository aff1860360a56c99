"""The starts of a sweep: a grid, a list or samples. They are made when they are needed, a few at a time."""

import dataclasses
import functools
import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from basinscope.analysis.compilation import cache
from basinscope.models.checks import finite
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model
from basinscope.models.parameters import ParameterGrid, fixed_and_axes, parameter_grid, read_columns, real_array
from basinscope.models.ranges import Range, names_a_scale, range_of
from basinscope.sweeps.planning.placement import Placement, check_totals, conserved_states

DEFAULT_SAMPLES = 256
_POINTS_CHECKED, _STARTS_CHECKED = 16, 4096  # against the totals, before any work
_BATCH_BITS = 14  # samples come in independently scrambled batches, so that any of them is quick to make


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnStates:
    """Where listed starts begin at each parameter point, if they stand for attractors."""

    names: list[str]
    columns: np.ndarray  # of `theta`, on which the attractors depend
    values: np.ndarray  # (point, column)
    states: np.ndarray  # (point, start, state)

    def at(self, thetas: np.ndarray) -> np.ndarray:
        return self.states[[self._points[theta.tobytes()] for theta in thetas[:, self.columns]]]

    @functools.cached_property
    def _points(self) -> dict[bytes, int]:
        return {values.tobytes(): point for point, values in enumerate(self.values)}


@dataclass(frozen=True, eq=False)
class Starts:
    """Starts, numbered in C order over `shape`. They vary by `axes`, by `listed` or by `samples`, or not at all."""

    box: dict[str, tuple[float, float]]  # every state, in order
    fixed: dict[str, float]
    axes: dict[str, np.ndarray]
    listed: np.ndarray | None = None
    samples: int = 0
    seed: int = 0
    ranges: dict[str, Range] = dataclasses.field(default_factory=dict)  # that are sampled in place of the box's sides
    placement: Placement | None = None  # where they need not be the same at every parameter point
    own: OwnStates | None = None

    @property
    def is_grid(self) -> bool:
        return self.listed is None and not self.samples

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(f"initial_{state}" for state in self.axes) if self.is_grid else ("start",)

    @property
    def shape(self) -> tuple[int, ...]:
        if self.listed is not None:
            return (len(self.listed),)
        return (self.samples,) if self.samples else tuple(len(axis) for axis in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, flat: np.ndarray) -> np.ndarray:
        """The chosen starts, as rows of states."""
        rows = self.as_given(flat)
        return self.placement.shown(rows) if self.placement else rows

    def as_given(self, flat: np.ndarray) -> np.ndarray:
        """The same, before any totals are imposed."""
        if self.listed is not None:
            return self.listed[flat]
        states = list(self.box)
        rows = np.tile(np.array([self.fixed.get(state, 0.0) for state in states]), (len(flat), 1))
        if self.samples:
            free = [i for i, state in enumerate(states) if state not in self.fixed]
            sides = [self.ranges.get(states[i]) or Range(*self.box[states[i]]) for i in free]
            batch, place = np.divmod(flat, 2**_BATCH_BITS)
            bits = min(_BATCH_BITS, (self.samples - 1).bit_length())
            for number in np.unique(batch).tolist():
                chosen = np.flatnonzero(batch == number)
                shares = _sobol(len(free), self.seed, number, bits)[place[chosen]]
                for column, side, own in zip(free, sides, shares.T):
                    rows[chosen, column] = side.at(own)
        elif self.axes:
            for (state, axis), index in zip(self.axes.items(), np.unravel_index(flat, self.shape)):
                rows[:, states.index(state)] = axis[index]
        return rows

    def placed(self, rows: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Rows of `at` as they begin at each parameter point: (points * rows, states), point by point."""
        if self.own:
            start = (rows[:, None] == self.listed).all(axis=2).argmax(axis=1)
            return self.own.at(thetas)[:, start].reshape(-1, rows.shape[1])
        return self.placement.placed(rows, thetas) if self.placement else np.tile(rows, (len(thetas), 1))

    def spread(self, count: int) -> np.ndarray:
        """The numbers of at most `count` starts that are spread over all of them."""
        return np.arange(min(count, self.size)) if self.samples else spread(self.shape, count)


def spread(shape: tuple[int, ...], count: int) -> np.ndarray:
    """At most `count` flat indices that cover a grid evenly: a Kronecker sequence, on roots of x^(d+1) = x + 1."""
    if count >= math.prod(shape):
        return np.arange(math.prod(shape))
    ratio = np.roots([1, *[0] * (len(shape) - 1), -1, -1]).real.max()
    steps = ratio ** -np.arange(1.0, len(shape) + 1)
    cells = ((0.5 + np.outer(np.arange(count), steps)) % 1 * shape).astype(int)
    return np.unique(np.ravel_multi_index(tuple(cells.T), shape))


@functools.lru_cache(maxsize=4)
def _sobol(dimension: int, seed: int, batch: int, bits: int) -> np.ndarray:
    def drawn() -> bytes:
        from scipy.stats import qmc

        return qmc.Sobol(dimension, bits=30, rng=np.random.default_rng([seed, batch])).random_base2(bits).tobytes()

    # Importing scipy.stats takes longer than a small sweep, so the first batch is kept on disk.
    name = f"Sobol {dimension} {seed} {bits}, SciPy {scipy.__version__}, NumPy {np.__version__}"
    points = np.frombuffer(drawn() if batch else cache.remembered(name, drawn)).reshape(2**bits, dimension)
    # Half a cell is added, because an exact zero would stay in its face for ever.
    return points + 2.0**-31


def some_points(grid: ParameterGrid) -> np.ndarray:
    """The parameters of the first and last points, and of a few that are spread between them."""
    return grid.thetas(np.unique(np.r_[0, spread(grid.shape, _POINTS_CHECKED), grid.size - 1]))


def starts_of(
    model: Model, initial: Any, samples: Any, seed: Any, grid: ParameterGrid | None = None, holds: bool = True
) -> Starts:
    """Check the arguments of `sweep` that describe its starts. Unless `holds`, each keeps its own totals."""
    if isinstance(initial, Starts):
        return initial
    starts, given = _described(model, initial, samples, seed)
    if not model.totals and not model._start_rules:
        return starts
    grid = grid or parameter_grid(model)
    thetas = some_points(grid)
    check_totals(model, grid, thetas)
    placement = Placement.of(model, thetas, given, bool(starts.samples), holds)
    fixed = {state: value for state, value in starts.fixed.items() if state not in placement.moved}
    starts = dataclasses.replace(starts, fixed=fixed, placement=placement)
    placement.check(starts.as_given(starts.spread(_STARTS_CHECKED if starts.listed is None else starts.size)), thetas)
    return starts


def _described(model: Model, initial: Any, samples: Any, seed: Any) -> tuple[Starts, Collection[str]]:
    """The starts as the arguments give them, and the states to which they give values."""
    box, seed = dict(model.box), whole("seed", seed, 0)
    if callable(initial):
        raise InputError("initial holds numbers. For a start whose past is a function of time, pass that as history.")
    ranges = _ranges(model, initial, is_sampled=samples is not None)
    if ranges:
        initial = {state: value for state, value in initial.items() if state not in ranges}
    if samples is not None or initial is None or ranges:
        samples = DEFAULT_SAMPLES if samples is None else whole("samples", samples, 1)
    if initial is None or isinstance(initial, Mapping):
        fixed, axes = fixed_and_axes("state", initial or {}, model.states)
        refuse_negative(model, fixed | axes)
        if not samples:
            return Starts(box, _others(model, fixed, axes), axes), [*fixed, *axes]
        if not axes and len(fixed) < len(box):
            return Starts(box, fixed, {}, samples=samples, seed=seed, ranges=ranges), [*fixed, *ranges]
    if samples:
        raise InputError(
            "Give either initial or samples, not both. With samples, initial may only fix some of the states to one "
            "number each, or give them a range, as a tuple (low, high). The others are drawn from the box."
        )
    named = isinstance(initial, Sequence) and len(initial) and isinstance(initial[0], Mapping)
    is_headed = isinstance(initial, pd.DataFrame) and bool(set(initial.columns) & set(model.states))
    if named or is_headed or isinstance(initial, str | os.PathLike):
        columns = read_columns("state", initial, model.states, model.start)
        fixed, given = _others(model, {}, columns), tuple(columns)
        rows = np.column_stack(np.broadcast_arrays(*(columns.get(s, fixed.get(s, 0.0)) for s in model.states)))
    else:
        fixed, given, rows = {}, model.states, _rows(model, real_array("initial", initial))
    refuse_negative(model, dict(zip(model.states, rows.T)))
    return Starts(box, fixed, {}, rows), given


def _ranges(model: Model, initial: Any, *, is_sampled: bool) -> dict[str, Range]:
    """The states that have a range to be drawn from. Without samples, a pair of numbers is an axis."""
    ranges = {}
    for state, value in initial.items() if isinstance(initial, Mapping) else ():
        if names_a_scale(value) or (is_sampled and isinstance(value, tuple) and len(value) == 2):
            if state not in model.states:
                raise InputError(unknown_name("state", state, model.states))
            ranges[state] = range_of(state, value)
    refuse_negative(model, {state: own.low for state, own in ranges.items()})
    return ranges


def whole(what: str, value: Any, least: int) -> int:
    """`value` as an int, or an error that says what it was meant to be."""
    number = finite(what, value)
    if number < least or not number.is_integer():
        raise InputError(f"{what} must be a whole number of at least {least}, not {value}.")
    return int(value)


def _rows(model: Model, values: np.ndarray) -> np.ndarray:
    n = len(model.states)
    rows = values.reshape(-1, n) if values.ndim < 2 and (n == 1 or values.size == n) else values
    if not rows.size:
        raise InputError("The list of starts is empty. Give at least one start.")
    if rows.ndim != 2 or rows.shape[1] != n:
        remedy = "Transpose it" if rows.ndim == 2 and len(rows) == n else "Give one row for each start"
        raise InputError(
            f"initial has shape {values.shape}, but a list of starts has shape (starts, {n}), with the columns "
            f"{', '.join(model.states)}. {remedy}, or give a dict of axes."
        )
    return rows


def _others(model: Model, fixed: dict[str, float], varied: Mapping[str, Any]) -> dict[str, float]:
    """The value of each state that is not varied."""
    values = {state: sum(model.box[state]) / 2 for state in conserved_states(model)} | dict(model.start) | fixed
    if missing := [state for state in model.states if state not in varied and state not in values]:
        raise InputError(
            f"initial gives no value for {', '.join(map(repr, missing))}. Give every state a value, "
            "or pass samples to draw starts from the box."
        )
    others = {state: values[state] for state in model.states if state not in varied}
    refuse_negative(model, others)
    return others


def refuse_negative(model: Model, values: Mapping[str, Any]) -> None:
    for state in model.populations:
        if (least := np.min(values.get(state, 0.0))) < 0:
            raise InputError(
                f"The population {state!r} starts at {least:g}. Populations are never negative: use 0 or more."
            )
