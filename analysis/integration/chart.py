"""The coordinates that orbits are integrated in.

A population of the form x' = x g(...) is followed by its logarithm, so it never turns negative and a dip to 1e-80 is
as accurate as a peak. Other states, such as a stage that another stage feeds, stay as they are.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.compilation.elementary import exp
from basinscope.analysis.integration.field import box_points, rates_at
from basinscope.models.system import System

ABSENT = -1e300  # the logarithm of an exact zero: finite, so that 0 * ABSENT is 0
DEEP = -230.0  # a logarithm below this is followed, but the field sees exp(DEEP)
TINY = math.exp(DEEP)
_SMALL, _SMALLER = 1e-7, 1e-9  # box sides: below any half-saturation in use, and above rounding in 1 - exp(-x)
_LEVELLED = 1e-2  # the change of a per-capita rate between the two, below which it has a limit
_BLOWN_UP = 1e6  # times that rate: at TINY, a population that another one feeds has far more


def select(mask: Any, a: Any, b: Any) -> Any:
    """`where`, leaving nothing to compute if a mask that is known while tracing is uniform."""
    if isinstance(mask, np.ndarray) and (mask.all() or not mask.any()):
        return a if mask.all() else b
    return jnp.where(mask, a, b)


@dataclass(frozen=True, eq=False)
class Chart:
    """Maps between a model's states `y` and the integrator's coordinates `u`.

    The methods take an optional mask `logged` to keep further states linear, such as those that are exactly zero.
    """

    system: System
    logged: np.ndarray
    floor: np.ndarray  # the least logarithm at which a per-capita rate can be evaluated

    def encode(self, y: np.ndarray, logged: np.ndarray | None = None) -> np.ndarray:
        logs = np.log(y, out=np.full(y.shape, ABSENT), where=y > 0)
        return np.where(self.logged if logged is None else logged, logs, y)

    def decode(self, u: np.ndarray, logged: np.ndarray | None = None) -> np.ndarray:
        """States from coordinates. Only an absent population becomes exactly zero."""
        values = np.where(u > ABSENT / 2, np.exp(np.clip(u, -700, 700)), 0.0)
        return np.where(self.logged if logged is None else logged, values, u)

    def state(self, u: jax.Array, logged: Any = None, floor: Any = DEEP) -> jax.Array:
        """`decode` for one traced vector."""
        if not self.logged.any():
            return u
        values = jnp.where(u > ABSENT / 2, exp(jnp.clip(u, floor, 700.0)), 0.0)
        return select(self.logged if logged is None else logged, values, u)

    def rates(self, t: jax.Array, u: jax.Array, theta: jax.Array, logged: Any = None) -> jax.Array:
        """du/dt for one traced vector."""
        rates = self.system.rhs(t, self._feasible(self.state(u, logged, self.floor)), theta)
        if not self.logged.any():
            return rates
        return rates / select(self.logged if logged is None else logged, exp(jnp.clip(u, self.floor, 700.0)), 1.0)

    def linearised(self, t: jax.Array, u: jax.Array, theta: jax.Array, logged: Any) -> tuple[jax.Array, Any]:
        """`rates`, and its derivative as a function of a tangent vector: a third of the work of differentiating it."""
        y = self._feasible(self.state(u, logged, self.floor))
        rates, linear = jax.linearize(lambda y: self.system.rhs(t, y, theta), y)
        if not self.logged.any():
            return rates, linear
        stretch = jnp.where(logged, y, 1.0)
        f, shrink = rates / stretch, 1 / stretch
        dilution = jnp.where(logged, f, 0.0)
        return f, lambda v: linear(stretch * v) * shrink - dilution * v

    def _feasible(self, y: jax.Array) -> jax.Array:
        """A solver's trial values may take a population that is not logged below zero."""
        fed = self.system.population & ~self.logged
        return jnp.where(fed & (y < 0), 0.0, y) if fed.any() else y


@functools.lru_cache(maxsize=64)
def chart_of(system: System) -> Chart:
    """Take logarithms of the populations whose per-capita rate has a limit at zero, for generic parameters."""
    rng, n, trials = np.random.default_rng(0), system.n, 16
    thetas = np.where(system.theta == 0, 0.5, system.theta) * rng.uniform(0.7, 1.3, (trials, len(system.theta)))
    levels = np.array([_SMALL, _SMALLER, TINY])[:, None] * system.width
    y = np.where(np.eye(n, dtype=bool), levels[:, None, :], box_points(system, trials)[:, None, None, :])
    t = rng.uniform(0, 100, (trials, 1, 1))
    with np.errstate(all="ignore"):
        small, smaller, deep = np.moveaxis(np.einsum("abii->abi", rates_at(system, thetas, y, t)) / levels, 1, 0)
        defined = np.isfinite(small)
        size = np.abs(np.where(defined, small, 0.0)).max(axis=0) + 1e-3
        has_limit = (~defined | (np.abs(small - smaller) < _LEVELLED * size)).all(axis=0) & defined.any(axis=0)
        # A term such as 1 - exp(-x) rounds to zero long before x does.
        exact = (~defined | (np.abs(deep - smaller) <= np.abs(small - smaller) + 1e-6 * size)).all(axis=0)
        vanishes = (~defined | (np.abs(deep) < _BLOWN_UP * size)).all(axis=0)
    floor = np.where(exact, DEEP, np.log(_SMALLER * system.width))
    return Chart(system, system.population & has_limit & vanishes, floor)
