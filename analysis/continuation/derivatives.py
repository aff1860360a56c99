"""Derivatives of the field at one point, for continuation. Two small kernels are compiled for each model.

A point is a vector of the n states followed by the one or two parameters that are free.
"""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.compilation.kernel import Kernel
from basinscope.models.system import System

_LIFT, _TRACE = 1e-140, 1e-60  # sqrt(x) has a derivative just above zero; what that leaves elsewhere is removed


@dataclass(frozen=True, eq=False)
class Family:
    """A model with one or two parameters free within a range, and the others fixed."""

    system: System
    theta: np.ndarray
    free: tuple[int, ...]
    low: np.ndarray
    high: np.ndarray

    def thetas(self, points: np.ndarray) -> np.ndarray:
        """All of the model's parameters at each point."""
        thetas = np.tile(self.theta, (len(points), 1))
        thetas[:, self.free] = points[:, self.system.n :]
        return thetas

    def first(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates, and their derivatives by each entry of the point."""
        n = self.system.n
        table = self._table(point)
        rates, matrix = table[:, 0], table[:, 1:]
        if not np.isfinite(matrix[:, :n]).all():
            lifted = point.copy()
            lifted[:n][self.system.population & (point[:n] == 0)] = _LIFT
            matrix = self._table(lifted)[:, 1:]
            matrix = np.where(np.abs(matrix) < _TRACE, 0, matrix)
        if not np.isfinite(matrix[:, n:]).all():
            # A fixed parameter without a derivative, such as k in (-1)^k, spoils those of the free ones.
            steps = np.diag(1e-6 * self._sizes(point))[n:]
            columns = [(self._table(point + h)[:, 0] - self._table(point - h)[:, 0]) / (2 * h.sum()) for h in steps]
            matrix = np.column_stack([matrix[:, :n], *columns])
        return rates, matrix

    def higher(self, point: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivatives of `first`'s matrix along a direction: B(v, .) and C(v, v, .)."""
        spare = self._spare
        both = np.asarray(_higher(self.system)(np.concatenate([point, spare, direction, spare, self._constants])))
        both = both[..., : len(point)]
        if np.isfinite(both).all():
            return both[0], both[1]
        h = 1e-4 / (np.abs(direction / self._sizes(point)).max() or 1.0)
        before, here, after = (self.first(point + side * h * direction)[1] for side in (-1, 0, 1))
        return (after - before) / (2 * h), (after - 2 * here + before) / h**2

    def _table(self, point: np.ndarray) -> np.ndarray:
        packed = np.concatenate([point, self._spare, self._constants])
        return np.asarray(_first(self.system)(packed))[:, : len(point) + 1]

    def _sizes(self, point: np.ndarray) -> np.ndarray:
        return np.abs(point) + 1e-2 * np.concatenate([self.system.width, self.high - self.low])

    @functools.cached_property
    def _spare(self) -> np.ndarray:
        """The kernels always take two free parameters, so that branches and curves share them."""
        return np.zeros(2 - len(self.free))

    @functools.cached_property
    def _constants(self) -> np.ndarray:
        chosen = np.zeros((2, len(self.theta)))
        chosen[range(len(self.free)), self.free] = 1
        return np.concatenate([self.theta * (1 - chosen.sum(axis=0)), chosen.ravel()])


def _rates(system: System, y: jax.Array, free: jax.Array, constants: jax.Array) -> jax.Array:
    fixed, first, second = constants.reshape(3, -1)
    return system.rhs(np.zeros(()), y, fixed + free[0] * first + free[1] * second)


@functools.lru_cache(maxsize=64)
def _first(system: System) -> Kernel:
    def table(packed: jax.Array) -> jax.Array:
        arguments = jnp.split(packed, [system.n, system.n + 2])
        rates = functools.partial(_rates, system)
        return jnp.column_stack([rates(*arguments), *(jax.jacfwd(rates, i)(*arguments) for i in (0, 1))])

    return Kernel(table)


@functools.lru_cache(maxsize=64)
def _higher(system: System) -> Kernel:
    def both(packed: jax.Array) -> jax.Array:
        point, direction, constants = jnp.split(packed, [system.n + 2, 2 * system.n + 4])
        matrix = jax.jacfwd(lambda at: _rates(system, at[: system.n], at[system.n :], constants))

        def slope(at: jax.Array) -> jax.Array:
            return jax.jvp(matrix, (at,), (direction,))[1]

        return jnp.stack(jax.jvp(slope, (point,), (direction,)))

    return Kernel(both)
