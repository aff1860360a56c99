"""Derivatives of the field at one point, for continuation. Two small kernels are compiled for each model.

A point is a vector of the n states followed by the one or two parameters that are free. Derivatives come from automatic
differentiation. Where that gives no finite number, differences take its place, with fewer digits.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from basinscope.analysis.arrays import State, Theta, Thetas
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.models.system import System

MOST_FREE = 2  # kernels always take this many free parameters, so that branches and curves share them
LIFT = 1e-140  # an absent population is lifted to here, where sqrt(x) has a derivative
TRACE = 1e-60  # what the lift leaves in other entries is below this, and counts as zero

# Differences, as shares of an entry's size.
_FIRST_NUDGE = 1e-6
_HIGHER_NUDGE = 1e-4
_LEAST_SIZE = 1e-2  # of its box or range

Point = Float[np.ndarray, " n+free"]
Points = Float[np.ndarray, "rows n+free"]
PerParameter = Float[np.ndarray, " free"]
FirstDerivatives = Float[np.ndarray, "n n+free"]  # of every rate by every entry of a point


class HigherDerivatives(NamedTuple):
    """The field's second and third derivatives B and C, along one direction v."""

    second: FirstDerivatives  # B(v, .)
    third: FirstDerivatives  # C(v, v, .)


@dataclass(frozen=True, eq=False)
class Family:
    """A model with up to two parameters free within a range, and the others fixed."""

    system: System
    theta: Theta
    free: tuple[int, ...]
    low: PerParameter
    high: PerParameter

    @functools.cached_property
    def span(self) -> PerParameter:
        return self.high - self.low

    @functools.cached_property
    def theta_terms(self) -> Float[np.ndarray, " 3*k"]:
        """What `theta_from` needs: the fixed values, and then a mask for each free parameter."""
        chosen = np.zeros((MOST_FREE, len(self.theta)))
        for axis, parameter in enumerate(self.free):
            chosen[axis, parameter] = 1
        fixed = self.theta * (1 - chosen.sum(axis=0))
        return np.concatenate([fixed, chosen.ravel()])

    @functools.cached_property
    def spare(self) -> Float[np.ndarray, " unused"]:
        """The padding that takes the free parameters to MOST_FREE."""
        return np.zeros(MOST_FREE - len(self.free))

    def thetas(self, points: Points) -> Thetas:
        """All of the model's parameters at each point."""
        thetas = np.tile(self.theta, (len(points), 1))
        thetas[:, self.free] = points[:, self.system.n :]
        return thetas

    def first(self, point: Point) -> tuple[State, FirstDerivatives]:
        """The rates, and their derivatives by each entry of the point."""
        n = self.system.n
        rates, matrix = self._evaluate(point)
        if not np.isfinite(matrix[:, :n]).all():
            lifted = point.copy()
            lifted[:n][self.system.population & (point[:n] == 0)] = LIFT
            _, matrix = self._evaluate(lifted)
            matrix = np.where(np.abs(matrix) < TRACE, 0, matrix)
        if not np.isfinite(matrix[:, n:]).all():
            # A fixed parameter without a derivative, such as k in (-1)^k, spoils those of the free ones.
            nudges = np.diag(_FIRST_NUDGE * self._sizes(point))[n:]
            matrix = np.column_stack([matrix[:, :n], *(self._difference(point, nudge) for nudge in nudges)])
        return rates, matrix

    def higher(self, point: Point, direction: Point) -> HigherDerivatives:
        """The first and second derivatives of `first`'s matrix along a direction."""
        packed = np.concatenate([point, self.spare, direction, self.spare, self.theta_terms])
        both = np.asarray(_higher_kernel(self.system)(packed))[..., : len(point)]
        if np.isfinite(both).all():
            second, third = both
            return HigherDerivatives(second=second, third=third)
        h = _HIGHER_NUDGE / (np.abs(direction / self._sizes(point)).max() or 1.0)
        _, before = self.first(point - h * direction)
        _, here = self.first(point)
        _, after = self.first(point + h * direction)
        return HigherDerivatives(second=(after - before) / (2 * h), third=(after - 2 * here + before) / h**2)

    def _evaluate(self, point: Point) -> tuple[State, FirstDerivatives]:
        packed = np.concatenate([point, self.spare, self.theta_terms])
        table = np.asarray(_first_kernel(self.system)(packed))
        return table[:, 0], table[:, 1 : len(point) + 1]

    def _difference(self, point: Point, nudge: Point) -> State:
        """The derivative of the rates by the one entry that is nudged."""
        after, _ = self._evaluate(point + nudge)
        before, _ = self._evaluate(point - nudge)
        return (after - before) / (2 * nudge.sum())

    def _sizes(self, point: Point) -> Point:
        return np.abs(point) + _LEAST_SIZE * np.concatenate([self.system.width, self.span])


def theta_from(free: Float[Array, " 2"], terms: Float[Array, " 3*k"]) -> Float[Array, " k"]:
    """Traced: all of the model's parameters, from the free ones and a family's `theta_terms`."""
    fixed, first, second = jnp.split(terms, 1 + MOST_FREE)
    return fixed + free[0] * first + free[1] * second


# Each kernel takes one array and returns one, since a call costs more for every further array.


@functools.lru_cache(maxsize=64)
def _first_kernel(system: System) -> Kernel:
    """From a padded point and `theta_terms` to a row for each rate: its value, and then its derivatives."""

    def table(packed: Float[Array, " packed"]) -> Float[Array, "n n+3"]:
        y, free, terms = jnp.split(packed, [system.n, system.n + MOST_FREE])

        def rates(y: Float[Array, " n"], free: Float[Array, " 2"]) -> Float[Array, " n"]:
            return system.rhs(np.zeros(()), y, theta_from(free, terms))

        return jnp.column_stack([rates(y, free), jax.jacfwd(rates, 0)(y, free), jax.jacfwd(rates, 1)(y, free)])

    return Kernel(table)


@functools.lru_cache(maxsize=64)
def _higher_kernel(system: System) -> Kernel:
    """From a padded point, a padded direction and `theta_terms` to the second and the third derivatives."""
    size = system.n + MOST_FREE

    def both(packed: Float[Array, " packed"]) -> Float[Array, "2 n n+2"]:
        point, direction, terms = jnp.split(packed, [size, 2 * size])

        def rates(at: Float[Array, " n+2"]) -> Float[Array, " n"]:
            return system.rhs(np.zeros(()), at[: system.n], theta_from(at[system.n :], terms))

        def second(at: Float[Array, " n+2"]) -> Float[Array, "n n+2"]:
            _, slope = jax.jvp(jax.jacfwd(rates), (at,), (direction,))
            return slope

        return jnp.stack(jax.jvp(second, (point,), (direction,)))

    return Kernel(both)
