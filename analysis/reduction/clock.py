"""Time written as a state: one that has a constant rate, and on which the other rates depend.

The clock becomes the time of a forced system. That needs its *lap*: the change in the clock after which the field
repeats. An angle's lap is a turn. For any other clock:
1. Each periodic operation in the field, such as a sine or a remainder, suggests its own period (see `waves`).
2. Multiples of those periods are tried, lowest multiple first. One passes if the field, at readings up to thousands of
   laps ahead, is what it is at the same phase of the first lap.
3. The lap that passed is divided by small primes, for as long as it still passes.

A clock without a lap is aperiodic if its drive stays bounded, and no attractor is defined then. If the drive grows, the
clock stays a state, and its orbits escape like any other.

The field is only compared at probes, so a pulse that falls between them goes unnoticed. A sum of waves that repeats
only after very many of their periods is taken for aperiodic.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers, States, Thetas
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.integration.traced import Parameters, Scalar
from basinscope.analysis.reduction.base import (
    SHARE_OF_RANGE,
    Columns,
    ReducedStarts,
    ReducedVector,
    Reduction,
    inserted,
    is_equilibrium,
    narrowed,
    widened,
    without_states,
)
from basinscope.analysis.reduction.probes import (
    ProbedRates,
    agree,
    generic_parameters,
    in_batches,
    probes,
    size_of,
)
from basinscope.analysis.reduction.waves import wave_periods
from basinscope.models.system import System

# Numbers of probes.
_RATE_PROBES = 32  # to see that a rate is constant
_SCREEN_PROBES = 4  # for every lap that is suggested
_CHECK_PROBES = 1024  # for a lap that passes those, and to see that the field reads a state
_TREND_PROBES = 256  # to see that a drive stays bounded

# How far ahead the field is probed: in laps, or in box sides where there is no lap.
_NEAR = 128  # half the probes of a lap lie evenly up to here
_FAR = 1e4  # and half thin out up to here

_CONSTANT = 1e-13  # the share by which rounding may vary a constant rate
_REPEATS = 1e-7  # the share by which a rate may differ from its image: at _FAR, rounding blurs a high harmonic so much
_MOST_MULTIPLES = 32  # of the slowest wave's period, within which a sum of waves must repeat
_DIVISORS = (2, 2, 2, 3, 3, 5, 7)  # powers and products of waves repeat sooner than each does
_BOUNDED = 10.0  # a drive has no trend if far ahead it is at most this many times as strong

# The forced system has two more parameters than the model. These are their places, as `_with_timing` appends them.
_RATE = -2
_PERIOD = -1


class Timing(NamedTuple):
    """A clock at some parameter points."""

    rate: Numbers  # NaN where the state is no clock
    lap: Numbers  # the change in the clock after which the field repeats; NaN if there is none
    aperiodic: Mask  # it has no lap, and no trend that would make it an escape like any other


class Clock(Reduction):
    """Attractors are given at the clock's origin. On one that moves, the clock ranges over a lap."""

    def __init__(self, full: System, thetas: Thetas, *, clock: int, timed: Timing) -> None:
        self.clock = clock
        self.origin = _origin(full, clock)
        self.lap_begins = full.low[clock] if full.angle[clock] else self.origin
        self.lap = timed.lap
        self.rate = timed.rate
        self.period = timed.lap / np.abs(timed.rate)
        super().__init__(_forced(full, clock), _with_timing(thetas, rate=self.rate, period=self.period))

    def starts(self, point: Integers, y: States) -> ReducedStarts:
        period = self.period[point]
        time = (y[:, self.clock] - self.origin) / self.rate[point]
        phase = time % period
        return ReducedStarts(
            y=np.delete(y, self.clock, axis=1),
            phase=np.where(phase < period, phase, 0.0),  # -1e-20 % 1 is 1
        )

    def lift(self, columns: Columns) -> Columns:
        columns = widened(columns, [self.clock], value=self.origin)
        point = columns["point"]
        moves = ~is_equilibrium(columns)
        for name, share in SHARE_OF_RANGE.items():
            columns[name][moves, self.clock] = self.lap_begins + share * self.lap[point[moves]]

        # The states of a cycle follow each other evenly in time, and those of other attractors by whole periods.
        samples = columns["orbit"].shape[1]
        travel = self.rate[point] * np.nan_to_num(columns["period"])
        readings = self.origin + np.outer(travel, np.arange(1, samples + 1) / samples)
        columns["orbit"][:, :, self.clock] = self.lap_begins + (readings - self.lap_begins) % self.lap[point, None]
        return columns

    def lower(self, columns: Columns) -> Columns:
        return narrowed(columns, [self.clock])


@functools.lru_cache(maxsize=64)
def clock_of(system: System) -> int | None:
    """The state that may be the system's clock. Several angles that turn steadily need none: they span a torus."""
    if system.uses_time:
        return None
    thetas = np.vstack([system.theta, generic_parameters(system)])
    steady_at_defaults, steady_in_general = np.isfinite(_constant_rates(system, thetas))
    steady = steady_in_general | (steady_at_defaults & ~system.angle)
    clocks = [state for state in np.flatnonzero(steady).tolist() if _field_reads(system, thetas, state)]
    unbounded = [state for state in clocks if not system.angle[state]]
    if unbounded:
        return unbounded[0]
    return clocks[0] if len(clocks) == 1 else None


def timing(system: System, thetas: Thetas, clock: int) -> Timing:
    """How the state `clock` runs at each parameter point."""
    rate = _constant_rates(system, thetas)[:, clock]
    if system.population[clock]:
        rate[rate < 0] = np.nan  # it cannot run down for ever
    ticks = np.isfinite(rate)
    lap = np.full(len(rate), np.nan)
    aperiodic = np.zeros(len(rate), bool)

    if system.angle[clock]:
        lap[ticks] = 2 * np.pi
    elif ticks.any():
        lap[ticks] = _least_lap(system, thetas[ticks], clock, sense=np.sign(rate[ticks]))
    without_lap = ticks & np.isnan(lap)
    if without_lap.any():
        aperiodic[without_lap] = _stays_bounded(system, thetas[without_lap], clock, sense=np.sign(rate[without_lap]))
    return Timing(rate=rate, lap=lap, aperiodic=aperiodic)


def _constant_rates(system: System, thetas: Thetas) -> States:
    """At each point, each rate that is the same everywhere and not zero; NaN for the others."""
    y = np.broadcast_to(probes(system, _RATE_PROBES), (len(thetas), _RATE_PROBES, system.n))
    rates = rates_at(system, thetas, y)
    at_first_probe = rates[:, 0]
    constant = np.ptp(rates, axis=1) < _CONSTANT * np.abs(at_first_probe)
    return np.where(constant, at_first_probe, np.nan)


def _field_reads(system: System, thetas: Thetas, state: int) -> bool:
    """Whether the field changes with a state, at any of these points."""
    y = probes(system, _CHECK_PROBES)
    later = y.copy()
    # Divided by e, no advance is a round number of box sides, which might be a whole number of laps.
    later[:, state] += system.width[state] * np.geomspace(0.01, _FAR, _CHECK_PROBES) / np.e
    both = np.stack([y, later])
    rates = rates_at(system, thetas, np.broadcast_to(both, (len(thetas), *both.shape)))
    rates_now, rates_later = rates.swapaxes(0, 1)
    return not agree(rates_now, rates_later, tolerance=_CONSTANT).all()


def _origin(system: System, clock: int) -> float:
    """The clock's reading at t = 0."""
    return float(np.clip(0.0, system.low[clock], system.high[clock]))


def _rates_when(
    system: System, thetas: Thetas, clock: int, readings: Float[np.ndarray, "rows ... probes"]
) -> ProbedRates:
    """The field at the probes, with the clock set to `readings`."""
    y = np.broadcast_to(probes(system, readings.shape[-1]), (*readings.shape, system.n)).copy()
    y[..., clock] = readings
    return rates_at(system, thetas, y)


def _least_lap(system: System, thetas: Thetas, clock: int, *, sense: Numbers) -> Numbers:
    """The first multiple of a wave's period after which the field repeats, divided for as long as it still does.

    `sense` is the sign of the clock's rate.
    """
    least = np.full(len(thetas), np.nan)

    def adopt_where_repeating(laps: Numbers, rows: Indices) -> None:
        signed_laps = sense * laps
        for count in (_SCREEN_PROBES, _CHECK_PROBES):
            if len(rows):
                rows = rows[_repeats(system, thetas[rows], clock, signed_laps[rows], probe_count=count)]
        least[rows] = laps[rows]

    suggestions = _suggested_laps(system, thetas, clock)
    for multiple, suggested in itertools.product(range(1, _MOST_MULTIPLES + 1), suggestions.T):
        undecided = np.isnan(least) & np.isfinite(suggested)
        adopt_where_repeating(multiple * suggested, np.flatnonzero(undecided))
    for divisor in _DIVISORS:
        adopt_where_repeating(least / divisor, np.flatnonzero(np.isfinite(least)))
    return least


def _suggested_laps(system: System, thetas: Thetas, clock: int) -> Float[np.ndarray, "rows suggestions"]:
    """At each point the periods of the waves that read the clock, shortest first, and then the box's side.

    The side is there for a wave inside a loop, and for a drive that is switched off.
    """
    (probe,) = probes(system, 1)
    periods = wave_periods(system, thetas, probe, clock)
    reads_clock = np.isfinite(periods).any(axis=0)
    different = np.unique(periods[:, reads_clock], axis=1)
    side = np.full(len(thetas), system.width[clock])
    return np.column_stack([np.sort(different, axis=1), side])


def _repeats(system: System, thetas: Thetas, clock: int, laps: Numbers, *, probe_count: int) -> Mask:
    """Whether the field, from the box onwards, is what it is within the first lap. A lap has the clock's sign."""
    half = probe_count // 2
    shares = (np.arange(half) + np.random.default_rng(0).random(half)) / half
    laps_ahead = np.concatenate([_NEAR * shares, _FAR**shares])
    origin = _origin(system, clock)

    def as_in_first_lap(thetas: Thetas, laps: Numbers) -> Mask:
        lap = laps[:, None]
        entry = np.where(lap > 0, system.low[clock], system.high[clock])  # where the clock runs into the box
        readings = entry + lap * laps_ahead
        images = origin + (readings - origin) % lap
        first = _rates_when(system, thetas, clock, images)
        later = _rates_when(system, thetas, clock, readings)
        return agree(first, later, tolerance=_REPEATS)

    return in_batches(as_in_first_lap, thetas, laps, numbers_per_row=probe_count * system.n)


def _stays_bounded(system: System, thetas: Thetas, clock: int, *, sense: Numbers) -> Mask:
    """Whether the rates far ahead are of the size that they have near the box."""
    near_and_far = np.outer([1, _FAR], np.geomspace(0.1, _NEAR, _TREND_PROBES))
    ahead = system.width[clock] * near_and_far
    readings = _origin(system, clock) + sense[:, None, None] * ahead
    near, far = _rates_when(system, thetas, clock, readings).swapaxes(0, 1)
    bounded = (size_of(far) <= _BOUNDED * size_of(near)).all(axis=(1, 2))
    overflows = np.isinf(far).any(axis=(1, 2))
    return bounded & ~overflows


def _with_timing(thetas: Thetas, *, rate: Numbers, period: Numbers) -> Thetas:
    """The parameters of the forced system: the model's, and then those at `_RATE` and `_PERIOD`."""
    return np.column_stack([thetas, rate, period])


@functools.lru_cache(maxsize=64)
def _forced(system: System, clock: int) -> System:
    """The system of the other states, in which time stands for the clock."""
    origin = _origin(system, clock)
    own_parameters = len(system.theta)

    def rhs(t: Scalar, y: ReducedVector, theta: Parameters) -> ReducedVector:
        reading = origin + theta[_RATE] * t
        rates = system.rhs(t, inserted(y, [clock], reading), theta[:own_parameters])
        others = (rates[:clock], rates[clock + 1 :])
        return jnp.concatenate([piece for piece in others if piece.size])

    (defaults,) = _with_timing(system.theta[None], rate=np.ones(1), period=np.ones(1))
    return dataclasses.replace(
        without_states(system, [clock], rhs),
        period=lambda theta: theta[_PERIOD],
        uses_time=True,
        theta=defaults,
    )
