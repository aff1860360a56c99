"""One step of a noisy path, traced.

The step is that of diffrax's `SPaRK` (Foster, 2023), on the driven system. In averages over paths,
its error is of second order where the noise is additive in the chart, and at least of first order otherwise.

Every path has a *twin*, which takes one step for each two of the path's, on the same Wiener process. The difference
between the two ensembles shows the error of the step.

A path also *watches* levels, and notes when each first turns positive. That may happen unseen within a step. Between
two states at the distances a and b from a boundary, in standard deviations of the step's noise, a Brownian bridge
touches it with the chance exp(-2ab) (Mannella, 1999; Gobet, 2000). Each path draws one uniform number for each level,
and has arrived once its chance of never having touched falls below that.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from basinscope.analysis.compilation.elementary import exp
from basinscope.analysis.integration.chart import DEEP, VAST, Chart
from basinscope.analysis.integration.traced import Data, Parameters, Scalar, Vector, choose, select
from basinscope.analysis.linalg import NONZERO
from basinscope.models.identity.traces import makeup_of
from basinscope.models.system import System

_NEVER = 50.0  # the exponent of a chance that counts for nothing

Levels = Float[Array, " levels"]


@dataclass(frozen=True)
class Watchlist:
    """Levels of (t, y, theta). Those that compute the same are equal, and so share their compiled code."""

    levels: Callable[..., Levels] = field(compare=False)
    count: int
    key: object

    @staticmethod
    def of(system: System, levels: Callable[..., Levels]) -> "Watchlist":
        trace = jax.make_jaxpr(levels)(np.zeros(()), system.low, system.theta)
        return Watchlist(levels=levels, count=trace.out_avals[0].size, key=makeup_of(trace).new_key())


class Course(NamedTuple):
    """Where a path or its twin stands."""

    u: Float[Data, "*paths n"]
    lost: Float[Data, "*paths"]  # 1 once a step gave no finite state. `u` is then the last that was
    untouched: Float[Data, "*paths levels"]  # the chance of that, over the number that was drawn
    arrival: Float[Data, "*paths levels"]  # infinite until it arrives


class NoisyWalk(NamedTuple):
    """What changes in a step."""

    t: Float[Data, "*paths"]
    path: Course
    twin: Course


class _Increments(NamedTuple):
    """Of each Wiener process, over one step."""

    change: Vector
    area: Vector  # its mean height above the straight line: the space-time Levy area


class _Reading(NamedTuple):
    level: Levels
    spread: Levels  # its standard deviation after a unit of time


@dataclass(frozen=True)
class NoisyStepper:
    chart: Chart  # of the driven system
    processes: int
    watched: Watchlist | None = None
    implicit: bool = False
    cost: int = 3

    def two_steps(
        self, walk: NoisyWalk, theta: Parameters, step: Scalar, normals: Float[Array, "2 2 processes"]
    ) -> NoisyWalk:
        root = jnp.sqrt(step)
        first, second = (_Increments(change=root * own[0], area=root / 12**0.5 * own[1]) for own in normals)
        both = _Increments(
            change=first.change + second.change,
            area=(first.area + second.area) / 2 + (first.change - second.change) / 4,
        )
        halfway = self._step(walk.path, walk.t, step, theta, first)
        return NoisyWalk(
            t=walk.t + 2 * step,
            path=self._step(halfway, walk.t + step, step, theta, second),
            twin=self._step(walk.twin, walk.t, 2 * step, theta, both),
        )

    def _step(self, course: Course, t: Scalar, step: Scalar, theta: Parameters, noise: _Increments) -> Course:
        chart = self.chart

        def rates(t: Scalar, u: Vector, slopes: Vector) -> Vector:
            return chart.rates(t, u, jnp.concatenate([theta, slopes]))

        u = _runge_kutta(rates, t, course.u, step, noise)
        is_in_range = select(chart.logged, u < -DEEP, jnp.abs(u) < VAST) & (u > -jnp.inf)
        is_sound = jnp.all(is_in_range) & (course.lost == 0)
        moved = course._replace(u=jnp.where(chart.fed & (u < 0), 0.0, u))
        if self.watched:
            before = self._reading(t, course.u, theta)
            after = self._reading(t + step, u, theta)
            moved = _after_watching(moved, before, after, t=t, step=step)
        return choose(is_sound, moved, course._replace(lost=jnp.ones(())))

    def _reading(self, t: Scalar, u: Vector, theta: Parameters) -> _Reading:
        assert self.watched is not None
        levels = self.watched.levels
        y = self.chart.state(u)
        quiet = jnp.zeros(self.processes)

        def motion(slopes: Vector) -> Vector:
            return self.chart.system.rhs(t, y, jnp.concatenate([theta, slopes]))

        level, change = jax.linearize(lambda y: levels(t, y, jnp.concatenate([theta, quiet])), y)
        responses = jax.vmap(lambda only: change(jax.jvp(motion, (quiet,), (only,))[1]))(np.eye(self.processes))
        return _Reading(level=level, spread=jnp.sqrt((responses**2).sum(axis=0)))


def _after_watching(course: Course, before: _Reading, after: _Reading, *, t: Scalar, step: Scalar) -> Course:
    exponent = 2 * before.level * after.level / (before.spread * after.spread * step + NONZERO)
    touches = jnp.where(exponent < _NEVER, exp(-jnp.clip(exponent, 0, _NEVER)), 0.0)
    untouched = jnp.where(after.level > 0, 0.0, course.untouched * (1 - touches))
    share = jnp.abs(before.level) / (jnp.abs(before.level) + jnp.abs(after.level))
    moment = jnp.where(before.level > 0, t, t + step * jnp.where(share <= 1, share, 0.5))
    arrives = (untouched < 1) | (before.level > 0)
    return course._replace(
        untouched=untouched, arrival=jnp.minimum(course.arrival, jnp.where(arrives, moment, jnp.inf))
    )


def _runge_kutta(rates: Callable[..., Vector], t: Scalar, u: Vector, step: Scalar, noise: _Increments) -> Vector:
    """Written out from the tableau, since diffrax's own step is a loop over arrays. `rates` takes (t, u, slopes)."""
    tableau = _tableau()
    stages: list[tuple[Vector, Vector, Vector]] = []

    def advanced(*weights: np.ndarray) -> Vector:
        """With those of the drift, of the change and of the area."""
        terms = [
            float(weight) * part
            for row, parts in zip(weights, zip(*stages))
            for weight, part in zip(row, parts)
            if weight
        ]
        return sum(terms, u)

    def add_stage(t: Scalar, u: Vector) -> None:
        drift, kick = jax.linearize(lambda slopes: rates(t, u, slopes), jnp.zeros_like(noise.change))
        stages.append((step * drift, kick(noise.change), kick(noise.area)))

    add_stage(t, u)
    for share, *weights in zip(tableau.c, tableau.a, tableau.coeffs_w.a, tableau.coeffs_hh.a):
        add_stage(t + float(share) * step, advanced(*weights))
    return advanced(tableau.b_sol, tableau.coeffs_w.b_sol, tableau.coeffs_hh.b_sol)


@functools.cache
def _tableau() -> Data:
    import diffrax  # it takes a second, and code from the disk does not need it

    return diffrax.SPaRK.tableau
