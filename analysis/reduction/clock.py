"""Time written as a state: one that has a constant rate, and on which the other rates depend.

The clock becomes the time of a forced system. If it is an angle, its period is a turn. Otherwise the periodic
operations in the field suggest periods, and the least one after which the field is seen to repeat is taken.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.reduction.base import Columns, Reduction, inserted, narrowed, widened, without_states
from basinscope.analysis.reduction.probes import agree, generic_parameters, in_batches, probes, size_of
from basinscope.analysis.reduction.waves import wave_periods
from basinscope.models.system import System

_PROBES = 32
_CONSTANT = 1e-13  # the share by which rounding may vary a constant rate
_SCREEN, _CHECK = 4, 1024  # probes for every suggested period, and for one that passes those
_NEAR, _FAR = 128, 1e4  # periods: half the probes lie evenly up to the first, and half thin out up to the second
_REPEATS = 1e-7  # the share by which a rate may differ from its image: at _FAR, rounding blurs a high harmonic so much
_MOST_LAPS = 32  # of the slowest wave, within which a sum of waves must repeat
_DIVISORS = (2, 2, 2, 3, 3, 5, 7)  # powers and products of waves repeat sooner than each does
_BOUNDED = 10.0  # a drive has no trend if far ahead it is at most this many times as strong


class Timing(NamedTuple):
    """A clock at some parameter points."""

    rate: np.ndarray  # NaN where the state is no clock
    lap: np.ndarray  # the change in the clock after which the field repeats; NaN if there is none
    aperiodic: np.ndarray  # it has no lap, and no trend that would make it an escape like any other


@functools.lru_cache(maxsize=64)
def clock_of(system: System) -> int | None:
    """The state that may be the system's clock. Several angles that turn steadily need none: they span a torus."""
    if system.uses_time:
        return None
    thetas, y = np.vstack([system.theta, generic_parameters(system)]), probes(system, _CHECK)
    at_defaults, generic = np.isfinite(_constant_rates(system, thetas))
    clocks = []
    for state in np.flatnonzero(generic | (at_defaults & ~system.angle)).tolist():
        later = y.copy()
        later[:, state] += system.width[state] * np.geomspace(0.01, _FAR, _CHECK) / np.e
        rates = rates_at(system, thetas, np.broadcast_to([y, later], (2, 2, *y.shape)))
        if not agree(rates[:, 0], rates[:, 1], _CONSTANT).all():
            clocks.append(state)
    unbounded = [state for state in clocks if not system.angle[state]]
    return unbounded[0] if unbounded else clocks[0] if len(clocks) == 1 else None


def timing(system: System, thetas: np.ndarray, clock: int) -> Timing:
    rate = _constant_rates(system, thetas)[:, clock]
    rate[system.population[clock] & (rate < 0)] = np.nan
    lap, aperiodic = np.where(np.isfinite(rate), 2 * np.pi, np.nan), np.zeros(len(rate), bool)
    if not system.angle[clock] and (ticks := np.isfinite(rate)).any():
        lap[ticks] = _least_lap(system, thetas[ticks], clock, np.sign(rate[ticks]))
        if (left := ticks & np.isnan(lap)).any():
            aperiodic[left] = _without_trend(system, thetas[left], clock, np.sign(rate[left]))
    return Timing(rate, lap, aperiodic)


def _constant_rates(system: System, thetas: np.ndarray) -> np.ndarray:
    """(points, n): each rate that is the same everywhere, and not zero; NaN for the others."""
    rates = rates_at(system, thetas, np.broadcast_to(probes(system, _PROBES), (len(thetas), _PROBES, system.n)))
    return np.where(np.ptp(rates, axis=1) < _CONSTANT * np.abs(rates[:, 0]), rates[:, 0], np.nan)


def _origin(system: System, clock: int) -> float:
    """The clock's reading at t = 0."""
    return float(np.clip(0.0, system.low[clock], system.high[clock]))


def _rates_when(system: System, thetas: np.ndarray, clock: int, readings: np.ndarray) -> np.ndarray:
    """The field at generic states, with the clock at `readings` (points, ..., probes)."""
    y = np.broadcast_to(probes(system, readings.shape[-1]), (*readings.shape, system.n)).copy()
    y[..., clock] = readings
    return rates_at(system, thetas, y)


def _least_lap(system: System, thetas: np.ndarray, clock: int, sense: np.ndarray) -> np.ndarray:
    """The first multiple of a wave's period after which the field repeats, divided for as long as it still does."""
    waves = wave_periods(system, thetas, probes(system, 1)[0], clock)
    waves = np.sort(np.unique(waves[:, np.isfinite(waves).any(axis=0)], axis=1), axis=1)
    # The box's side is tried too, for a wave inside a loop, and for a drive that is switched off.
    bases = np.column_stack([waves, np.full(len(thetas), system.width[clock])])
    least = np.full(len(thetas), np.nan)

    def take_if_repeating(laps: np.ndarray, rows: np.ndarray) -> None:
        for count in (_SCREEN, _CHECK):
            if len(rows):
                rows = rows[_repeats(system, thetas[rows], clock, (sense * laps)[rows], count)]
        least[rows] = laps[rows]

    for multiple, base in itertools.product(range(1, _MOST_LAPS + 1), bases.T):
        take_if_repeating(multiple * base, np.flatnonzero(np.isnan(least) & np.isfinite(base)))
    for divisor in _DIVISORS:
        take_if_repeating(least / divisor, np.flatnonzero(np.isfinite(least)))
    return least


def _repeats(system: System, thetas: np.ndarray, clock: int, laps: np.ndarray, count: int) -> np.ndarray:
    """Whether the field, from the box onwards, is what it is within the first lap. A lap has the clock's sign."""
    share = (np.arange(count // 2) + np.random.default_rng(0).random(count // 2)) / (count // 2)
    ahead, origin = np.r_[_NEAR * share, _FAR**share], _origin(system, clock)

    def alike(thetas: np.ndarray, laps: np.ndarray) -> np.ndarray:
        readings = np.where(laps > 0, system.low[clock], system.high[clock])[..., None] + laps[..., None] * ahead
        images = origin + (readings - origin) % laps[..., None]
        first, later = (_rates_when(system, thetas, clock, s) for s in (images, readings))
        return agree(first, later, _REPEATS)

    return in_batches(alike, count * system.n, thetas, laps)


def _without_trend(system: System, thetas: np.ndarray, clock: int, sense: np.ndarray) -> np.ndarray:
    ahead = system.width[clock] * np.outer([1, _FAR], np.geomspace(0.1, _NEAR, 8 * _PROBES))
    rates = _rates_when(system, thetas, clock, _origin(system, clock) + sense[:, None, None] * ahead)
    near, far = rates[:, 0], rates[:, 1]
    return (size_of(far) <= _BOUNDED * size_of(near)).all(axis=(1, 2)) & ~np.isinf(far).any(axis=(1, 2))


@functools.lru_cache(maxsize=64)
def _forced(system: System, clock: int) -> System:
    """The clock's rate and the forcing period follow the model's parameters."""
    origin = _origin(system, clock)

    def rhs(t: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
        rates = system.rhs(t, inserted(y, [clock], origin + theta[-2] * t), theta[:-2])
        return jnp.concatenate([piece for piece in (rates[:clock], rates[clock + 1 :]) if piece.size])

    changes = {"period": lambda theta: theta[-1], "uses_time": True, "theta": np.r_[system.theta, 1.0, 1.0]}
    return without_states(system, [clock], rhs, **changes)


class Clock(Reduction):
    """Attractors are given at the clock's origin. On one that moves, the clock ranges over a lap."""

    def __init__(self, full: System, thetas: np.ndarray, clock: int, timed: Timing) -> None:
        self.clock, self.origin, self.rate, self.lap = clock, _origin(full, clock), timed.rate, timed.lap
        self.period = timed.lap / np.abs(timed.rate)
        self.low = full.low[clock] if full.angle[clock] else self.origin
        super().__init__(_forced(full, clock), np.column_stack([thetas, self.rate, self.period]))

    def starts(self, point: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        phase = (y[:, self.clock] - self.origin) / self.rate[point] % self.period[point]
        return np.delete(y, self.clock, axis=1), np.where(phase < self.period[point], phase, 0.0)  # -1e-20 % 1 is 1

    def lower(self, columns: Columns) -> Columns:
        return narrowed(columns, [self.clock])

    def lift(self, columns: Columns) -> Columns:
        columns, point = widened(columns, [self.clock], self.origin), columns["point"]
        moves = ~np.isin(columns["kind"], (Kind.NODE, Kind.SPIRAL))
        for name, share in (("min", 0.0), ("mean", 0.5), ("max", 1.0)):
            columns[name][moves, self.clock] = self.low + share * self.lap[point[moves]]
        # The states of a cycle follow each other evenly in time, and those of other attractors by whole periods.
        count = columns["orbit"].shape[1]
        travel = np.outer(self.rate[point] * np.nan_to_num(columns["period"]), np.arange(1, count + 1) / count)
        columns["orbit"][:, :, self.clock] = self.low + (self.origin + travel - self.low) % self.lap[point, None]
        return columns
