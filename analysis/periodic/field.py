"""The field that cycles are computed in: one extinction face, in scaled coordinates, without explicit time.

A population that is present is the logarithm of its share of the box, an angle is in turns, and any other state is in
boxes. Under forcing, time in forcing periods is one more angle. One small kernel is compiled for each model.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components

from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.integration.chart import DEEP, chart_of
from basinscope.analysis.integration.field import box_points
from basinscope.models.system import System

_BATCH = 256  # states in one call of the kernel: enough for most orbits
_LIFT, _TRACE = 1e-140, 1e-60  # an absent population is lifted to where sqrt(x) has a slope; what that leaves is nil
_NUDGE = 1e-6  # of a range, for differences


class Rates(NamedTuple):
    """The field at several states, which run along the leading axes."""

    rates: np.ndarray
    jacobian: np.ndarray
    by_shares: np.ndarray  # derivatives by the free parameters, each as a share of its range
    invasion: np.ndarray  # the Jacobian of the absent populations


class Field:
    """The motion of the `present` states, as the free parameters of `family` vary."""

    def __init__(self, family: Family, forced: bool, present: np.ndarray) -> None:
        system, clock = family.system, np.ones(int(forced), bool)
        self.family, self.forced, self.present = family, forced, present
        self._own, self._absent = np.flatnonzero(np.r_[present, clock]), np.flatnonzero(~present)
        self.n = len(self._own)
        self.logged = np.r_[system.population[present], ~clock]
        self.angle = np.r_[system.angle[present], clock]
        self._scale = _scale(system)[present]
        chart, chosen = chart_of(system), np.zeros((2, len(family.theta)))
        chosen[range(len(family.free)), family.free] = 1
        floor = np.where(chart.logged, chart.floor, DEEP) - np.log(system.width)
        fixed = family.theta * (1 - chosen.sum(axis=0))
        self._constants = np.concatenate([system.population & present, floor, fixed, *chosen])

    def on_face(self, present: np.ndarray) -> "Field":
        return Field(self.family, self.forced, present)

    def values(self, shares: np.ndarray) -> np.ndarray:
        """The free parameters, from their shares of the ranges."""
        low, high = self.family.low, self.family.high
        return np.where(shares == 1, high, low + shares * (high - low))

    def shares(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((values - self.family.low) / (self.family.high - self.family.low))

    def encode(self, states: np.ndarray) -> np.ndarray:
        """The coordinates of the model's states, at time zero."""
        u = np.zeros((*states.shape[:-1], self.n))
        u[..., : len(self._scale)] = states[..., self.present] / self._scale
        u[..., self.logged] = np.log(np.maximum(u[..., self.logged], np.finfo(float).tiny))
        return u

    def decode(self, u: np.ndarray) -> np.ndarray:
        """The model's states. Angles are not wrapped."""
        states = np.zeros((*u.shape[:-1], len(self.present)))
        states[..., self.present] = self.in_boxes(u)[..., : len(self._scale)] * self._scale
        return states

    def in_boxes(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.logged, np.exp(u * self.logged), u)

    def at(self, u: np.ndarray, shares: np.ndarray) -> Rates:
        table, own, absent = self._table(u, shares), self._own, self._absent
        n = table.shape[-2]
        by_shares = table[..., n + 1 : n + 1 + len(shares)] * (self.family.high - self.family.low)
        if not np.isfinite(by_shares).all():
            # A fixed parameter without a derivative, such as k in x^k for x < 0, spoils those of the free ones.
            ends = [[self._table(u, shares + h)[..., n] for h in (-h, h)] for h in _NUDGE * np.eye(len(shares))]
            by_shares = np.stack([(after - before) / (2 * _NUDGE) for before, after in ends], axis=-1)
        if not len(absent):
            return Rates(table[..., n], table[..., :n], by_shares, table[..., :0, :0])
        inner = table[..., own, :]
        if np.abs(table[..., absent, n]).max() > _TRACE:  # something feeds an absent population
            inner = inner * np.nan
        return Rates(inner[..., n], inner[..., own], by_shares[..., own, :], table[..., absent, :][..., absent])

    @functools.cached_property
    def feeds(self) -> np.ndarray:
        """Whether an absent population, by row, is fed by another, by column."""
        u = self.encode(box_points(self.family.system, 16))
        u[:, len(self._scale) :] = np.linspace(0, 1, len(u))[:, None]
        return np.asarray((np.abs(self.at(u, np.full(len(self.family.free), 0.37)).invasion) > _TRACE).any(axis=0))

    @functools.cached_property
    def groups(self) -> list[np.ndarray]:
        """The absent populations, in groups that feed each other, such as the stages of one species."""
        if not len(self._absent):
            return []
        count, group = connected_components(self.feeds, connection="strong")
        return [np.flatnonzero(group == i) for i in range(count)]

    def _table(self, u: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """For each state a row per rate: the Jacobian, the rate, and its derivatives by two parameters."""
        flat, kernel = u.reshape(-1, self.n), _kernel(self.family.system, self.forced)
        n = len(self.present) + self.forced
        block = np.full((-(-len(flat) // _BATCH) * _BATCH, n), _LIFT)
        block[: len(flat), self._own] = flat
        constants = np.concatenate([self.values(shares), np.zeros(2 - len(shares)), self._constants])
        parts = [np.asarray(kernel(part, constants)) for part in block.reshape(-1, _BATCH, n)]
        return np.concatenate(parts)[: len(flat)].reshape(*u.shape[:-1], n, n + 3)


def _scale(system: System) -> np.ndarray:
    return np.where(system.angle, 2 * np.pi, system.width)


@functools.lru_cache(maxsize=64)
def _kernel(system: System, forced: bool) -> Kernel:
    """It always takes two free parameters, and the face as data, so that all branches and curves share it."""
    n, scale = system.n, _scale(system)

    def table(u: jax.Array, constants: jax.Array) -> jax.Array:
        free, logged, floor, thetas = jnp.split(constants, [2, 2 + n, 2 + 2 * n])
        fixed, first, second = thetas.reshape(3, -1)

        def rates(u: jax.Array, free: jax.Array) -> jax.Array:
            theta, size, y = fixed + free[0] * first + free[1] * second, jnp.ones(n), u[:n]
            if system.population.any():
                size = jnp.exp(jnp.where(logged > 0, jnp.maximum(y, floor), 0.0))
                y = jnp.where(logged > 0, size, y)
            if not forced:
                return system.rhs(np.zeros(()), y * scale, theta) / (size * scale)
            period = system.period(theta)
            return jnp.append(system.rhs(u[n] * period, y * scale, theta) / (size * scale), 1 / period)

        return jnp.column_stack([jax.jacfwd(rates, 0)(u, free), rates(u, free), jax.jacfwd(rates, 1)(u, free)])

    def tables(block: jax.Array, constants: jax.Array) -> jax.Array:
        return jax.vmap(table, in_axes=(0, None))(block, constants)

    return Kernel(tables)
