"""The field that cycles are computed in: one extinction face, in scaled coordinates, without explicit time.

A population that is present is the logarithm of its share of the box, an angle is in turns, and any other state is in
boxes. Under forcing, time in forcing periods is one more angle, the *clock*, which comes last. One small kernel is
compiled for each model, and a second if it has `levels`. On a face that is not invariant the rates are NaN, so no
cycle is found there.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.sparse.csgraph import connected_components

from basinscope.analysis.arrays import Floats, Indices, State, StateMask, Vectors
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.continuation.derivatives import LIFT, MOST_FREE, TRACE, Family, PerParameter, theta_from
from basinscope.analysis.integration.chart import DEEP, chart_of
from basinscope.analysis.integration.field import box_points
from basinscope.analysis.integration.traced import Parameters, Scalar, Vector
from basinscope.analysis.linalg import finite_part
from basinscope.analysis.periodic.levels import has_levels, levels
from basinscope.analysis.periodic.shapes import Coordinates, Shares
from basinscope.models.system import System

_BATCH = 256  # states in one call of the kernel: enough for most orbits
_NUDGE = 1e-6  # of a range, for differences
# Which population feeds which is tried at this many states, and at this share of each range.
_PROBES = 16
_GENERIC_SHARE = 0.37


class Rates(NamedTuple):
    """The field at several states, which run along the leading axes."""

    rates: Coordinates
    jacobian: Float[np.ndarray, "... n n"]
    by_shares: Float[np.ndarray, "... n free"]  # derivatives by the free parameters, each as a share of its range
    invasion: Float[np.ndarray, "... absent absent"]  # the Jacobian of the absent populations


class Levels(NamedTuple):
    """The levels of the field's corners, likewise."""

    values: Float[np.ndarray, "... levels"]
    gradients: Float[np.ndarray, "... levels n"]
    by_shares: Float[np.ndarray, "... levels free"]


class _KernelOutput(NamedTuple):
    """The field in all of the model's states and the clock, absent populations included."""

    jacobian: Float[np.ndarray, "... all all"]
    rates: Float[np.ndarray, "... all"]
    by_values: Float[np.ndarray, "... all free"]


class CycleField:
    """The motion of the `present` states, as the free parameters of `family` vary."""

    def __init__(self, family: Family, forced: bool, present: StateMask) -> None:
        system = family.system
        clock = np.ones(int(forced), bool)
        self.family = family
        self.forced = forced
        self.present = present
        self.has_levels = has_levels(system)
        self._own = np.flatnonzero(np.r_[present, clock])
        self._absent = np.flatnonzero(~present)
        self._scale = _scale(system)[present]

        self.n = len(self._own)
        self.states = slice(len(self._scale))  # the coordinates other than the clock
        self.logged = np.r_[system.population[present], ~clock]
        self.angle = np.r_[system.angle[present], clock]

        chart = chart_of(system)
        floor = np.where(chart.logged, chart.floor, DEEP) - np.log(system.width)
        self._constants = np.concatenate([system.population & present, floor, family.theta_terms])

    def on_face(self, present: StateMask) -> "CycleField":
        return CycleField(self.family, self.forced, present)

    def same_face(self, other: "CycleField") -> bool:
        return np.array_equal(self.present, other.present)

    def values(self, shares: Shares) -> PerParameter:
        """The free parameters, from their shares of the ranges."""
        family = self.family
        return np.where(shares == 1, family.high, family.low + shares * family.span)

    def shares(self, values: PerParameter) -> Shares:
        return np.asarray((values - self.family.low) / self.family.span)

    def encode(self, states: Vectors) -> Coordinates:
        """The coordinates of the model's states, at time zero."""
        u = np.zeros((*states.shape[:-1], self.n))
        u[..., self.states] = states[..., self.present] / self._scale
        u[..., self.logged] = np.log(np.maximum(u[..., self.logged], np.finfo(float).tiny))
        return u

    def decode(self, u: Coordinates) -> Vectors:
        """The model's states. Angles are not wrapped."""
        states = np.zeros((*u.shape[:-1], len(self.present)))
        states[..., self.present] = self.in_boxes(u)[..., self.states] * self._scale
        return states

    def in_boxes(self, u: Coordinates) -> Coordinates:
        return np.where(self.logged, np.exp(u * self.logged), u)

    def at(self, u: Coordinates, shares: Shares) -> Rates:
        jacobian, rates, by_values = self._evaluate(u, shares)
        by_shares = by_values * self.family.span
        if not np.isfinite(by_shares).all():
            # A fixed parameter without a derivative, such as k in x^k for x < 0, spoils those of the free ones.
            by_shares = self._differences(u, shares)
        own = self._own
        absent = self._absent
        if not len(absent):
            return Rates(rates=rates, jacobian=jacobian, by_shares=by_shares, invasion=jacobian[..., :0, :0])

        own_rates = rates[..., own]
        own_jacobian = jacobian[..., own, :][..., own]
        if np.abs(rates[..., absent]).max() > TRACE:  # something feeds an absent population
            own_rates = own_rates * np.nan
            own_jacobian = own_jacobian * np.nan
        return Rates(
            rates=own_rates,
            jacobian=own_jacobian,
            by_shares=by_shares[..., own, :],
            invasion=jacobian[..., absent, :][..., absent],
        )

    def levels_at(self, u: Coordinates, shares: Shares) -> Levels:
        table = self._tables(_level_kernel(self.family.system, self.forced), u, shares)
        size = len(self.present) + self.forced
        # A parameter without a derivative spoils these too. Newton's method does without them, more slowly.
        by_values = finite_part(table[..., size + 1 : size + 1 + len(shares)])
        return Levels(values=table[..., size], gradients=table[..., self._own], by_shares=by_values * self.family.span)

    @functools.cached_property
    def feeds(self) -> Bool[np.ndarray, "absent absent"]:
        """Whether an absent population, by row, is fed by another, by column."""
        u = self.encode(box_points(self.family.system, _PROBES))
        if self.forced:
            u[:, -1] = np.linspace(0, 1, len(u))
        invasion = self.at(u, np.full(len(self.family.free), _GENERIC_SHARE)).invasion
        return np.asarray((np.abs(invasion) > TRACE).any(axis=0))

    @functools.cached_property
    def groups(self) -> list[Indices]:
        """The absent populations, in groups that feed each other, such as the stages of one species."""
        if not len(self._absent):
            return []
        count, group = connected_components(self.feeds, connection="strong")
        return [np.flatnonzero(group == i) for i in range(count)]

    def _differences(self, u: Coordinates, shares: Shares) -> Float[np.ndarray, "... all free"]:
        columns = []
        for nudge in _NUDGE * np.eye(len(shares)):
            before = self._evaluate(u, shares - nudge).rates
            after = self._evaluate(u, shares + nudge).rates
            columns.append((after - before) / (2 * _NUDGE))
        return np.stack(columns, axis=-1)

    def _evaluate(self, u: Coordinates, shares: Shares) -> _KernelOutput:
        table = self._tables(_rate_kernel(self.family.system, self.forced), u, shares)
        size = len(self.present) + self.forced
        return _KernelOutput(
            jacobian=table[..., :size],
            rates=table[..., size],
            by_values=table[..., size + 1 : size + 1 + len(shares)],
        )

    def _tables(self, kernel: Kernel, u: Coordinates, shares: Shares) -> Floats:
        constants = np.concatenate([self.values(shares), self.family.spare, self._constants])
        size = len(self.present) + self.forced
        flat = u.reshape(-1, self.n)
        padded = np.full((math.ceil(len(flat) / _BATCH) * _BATCH, size), LIFT)
        padded[: len(flat), self._own] = flat

        tables = np.concatenate([np.asarray(kernel(batch, constants)) for batch in padded.reshape(-1, _BATCH, size)])
        return tables[: len(flat)].reshape(*u.shape[:-1], *tables.shape[1:])


def _scale(system: System) -> State:
    return np.where(system.angle, 2 * np.pi, system.width)


# The kernels. Their constants are the padded free parameters, the mask of logarithms, their floors, and the family's
# `theta_terms`. The face is thus data, so that all branches and curves share them.

_Point = Float[Array, " all"]
_Constants = Float[Array, " constants"]


class _Arguments(NamedTuple):
    """What the model's field is given."""

    t: Scalar
    y: Vector
    theta: Parameters
    slope: Vector  # of each state by its coordinate


def _arguments(system: System, forced: bool, u: _Point, constants: _Constants) -> _Arguments:
    n = system.n
    free, logged, floor, terms = jnp.split(constants, [MOST_FREE, MOST_FREE + n, MOST_FREE + 2 * n])
    theta = theta_from(free, terms)
    in_boxes = u[:n]
    size = jnp.ones(n)
    if system.population.any():
        size = jnp.exp(jnp.where(logged > 0, jnp.maximum(in_boxes, floor), 0.0))
        in_boxes = jnp.where(logged > 0, size, in_boxes)
    t = u[n] * system.period(theta) if forced else jnp.zeros(())
    return _Arguments(t=t, y=in_boxes * _scale(system), theta=theta, slope=size * _scale(system))


@functools.lru_cache(maxsize=64)
def _rate_kernel(system: System, forced: bool) -> Kernel:
    def rates(u: _Point, constants: _Constants) -> _Point:
        t, y, theta, slope = _arguments(system, forced, u, constants)
        of_states = system.rhs(t, y, theta) / slope
        return jnp.append(of_states, 1 / system.period(theta)) if forced else of_states

    return _tabulated(rates)


@functools.lru_cache(maxsize=64)
def _level_kernel(system: System, forced: bool) -> Kernel:
    def values(u: _Point, constants: _Constants) -> Float[Array, " levels"]:
        t, y, theta, _ = _arguments(system, forced, u, constants)
        return levels(system, t, y, theta)

    return _tabulated(values)


def _tabulated(function: Callable[[_Point, _Constants], Float[Array, " values"]]) -> Kernel:
    """From a batch of coordinates to a table for each, whose columns are as the fields of `_KernelOutput` in turn."""

    def table(u: _Point, constants: _Constants) -> Float[Array, "values all+3"]:
        free, fixed = jnp.split(constants, [MOST_FREE])

        def values(u: _Point, free: Float[Array, " 2"]) -> Float[Array, " values"]:
            return function(u, jnp.concatenate([free, fixed]))

        return jnp.column_stack([jax.jacfwd(values, 0)(u, free), values(u, free), jax.jacfwd(values, 1)(u, free)])

    def tables(batch: Float[Array, "batch all"], constants: _Constants) -> Float[Array, "batch values all+3"]:
        return jax.vmap(table, in_axes=(0, None))(batch, constants)

    return Kernel(tables)
