"""What a field does at a few fixed places: its rates, their derivatives along one direction, and its forcing period.

This is the second test of whether two fields are one. It would notice a difference that a later release of JAX kept
out of the trace, unless the difference were tiny, or confined to a part of the box that holds none of the places.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from basinscope.models.identity.evaluation import evaluate
from basinscope.models.precision import in_float64

_PLACES = 3
_TOLERANCE = 1e-7  # of a rate's size. Processors round differently, and a rate's terms may nearly cancel
_NEGLIGIBLE = 1e-6  # of the largest rate, in box sides: a rate that is smaller may be nothing but rounding
_SWITCHED_ON = 0.5  # the value for a parameter whose default of 0 would hide a term


@dataclass(frozen=True, eq=False)
class Region:
    """The box and the parameter values from which the places follow."""

    low: np.ndarray
    high: np.ndarray
    theta: np.ndarray


@dataclass(frozen=True, eq=False)
class Behaviour:
    """Whatever is undefined or infinite is NaN."""

    region: Region
    rates: np.ndarray  # (places, states)
    slopes: np.ndarray  # (places, states)
    periods: np.ndarray  # (places,)

    def is_like(self, other: "Behaviour") -> bool:
        """Whether two behaviours in one region differ by no more than rounding."""
        if self.rates.shape != other.rates.shape:
            return False
        width = self.region.high - self.region.low
        own = np.vstack([self.rates, self.slopes]) / width
        others = np.vstack([other.rates, other.slopes]) / width
        size = np.nan_to_num(np.abs(own)).max(axis=0)
        allowed = _TOLERANCE * np.maximum(size, _NEGLIGIBLE * size.max())
        alike = (np.abs(own - others) <= allowed) | (np.isnan(own) & np.isnan(others))
        return bool(alike.all()) and np.allclose(self.periods, other.periods, _TOLERANCE, atol=0, equal_nan=True)


class Observer:
    """Finds the behaviour of `rhs(t, y, theta)` and `period(theta)`. `region` is that of their own model.

    A field that calls back may change with the user's variables, so it is observed anew each time.
    """

    def __init__(self, rhs: Callable[..., Any], period: Callable[..., Any], region: Region, calls_back: bool) -> None:
        self._rhs = rhs
        self._period = period
        self._region = region
        self._calls_back = calls_back
        self._seen: dict[bytes, Behaviour] = {}

    @property
    def own(self) -> Behaviour:
        return self._in(self._region)

    def shows(self, expected: Behaviour) -> bool:
        """Whether this field behaves as another did, at the other's places."""
        region = expected.region
        if region.low.shape != self._region.low.shape or region.theta.shape != self._region.theta.shape:
            return False
        return expected.is_like(self._in(region))

    def _in(self, region: Region) -> Behaviour:
        key = np.concatenate([region.low, region.high, region.theta]).tobytes()
        if self._calls_back or key not in self._seen:
            self._seen[key] = self._observe(region)
        return self._seen[key]

    @in_float64
    def _observe(self, region: Region) -> Behaviour:
        results = [evaluate(self._trace, _place(region, number)) for number in range(_PLACES)]
        rates, slopes, periods = (np.where(np.isfinite(column), column, np.nan) for column in zip(*results))
        return Behaviour(region=region, rates=rates, slopes=slopes, periods=periods)

    @functools.cached_property
    def _trace(self) -> Any:
        def with_slopes(t: Any, y: Any, theta: Any, direction: Any) -> tuple[Any, ...]:
            rates, slopes = jax.jvp(lambda y: self._rhs(t, y, theta), (y,), (direction,))
            return rates, slopes, self._period(theta)

        def without_slopes(t: Any, y: Any, theta: Any, direction: Any) -> tuple[Any, ...]:
            return self._rhs(t, y, theta), math.nan * direction, self._period(theta)

        example = _place(self._region, 0)
        try:
            return jax.make_jaxpr(with_slopes)(*example)
        except Exception:  # a field without a derivative can still be simulated, and a user's rule may raise anything
            return jax.make_jaxpr(without_slopes)(*example)


def _place(region: Region, number: int) -> list[np.ndarray]:
    """A time, a state, parameters and a direction. The first place has the region's own parameters.

    Stores record the behaviour at these places, so they can never change.
    """
    states = len(region.low)
    shares = generic_shares(1 + 2 * states + len(region.theta), seed=number)
    time, position, direction, factors = np.split(shares, [1, 1 + states, 1 + 2 * states])
    width = region.high - region.low
    nearby = np.where(region.theta == 0, _SWITCHED_ON, region.theta) * (0.9 + 0.1 * factors)
    return [
        np.asarray(10 * time[0]),
        region.low + width * (0.05 + 0.9 * position),
        nearby if number else region.theta,
        width * (direction - 0.5),
    ]


def generic_shares(count: int, seed: int) -> np.ndarray:
    """Numbers from 0 to 1 with no pattern that a model would share. NumPy's generators may change between releases."""
    roots = np.sqrt(np.arange(count) + (seed + 1) * math.pi)
    return (1000 * roots) % 1
