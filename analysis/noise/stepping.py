"""One step of a noisy path, traced.

The step is that of diffrax's `Bosh3`, on the driven system. Its error is of third order in the drift; in averages over
paths it is of second order where the noise is additive in the chart, and of first order otherwise.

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
from basinscope.analysis.integration.chart import DEEP, Chart
from basinscope.analysis.integration.traced import Data, Parameters, Scalar, Vector, choose, select
from basinscope.analysis.linalg import NONZERO
from basinscope.models.identity.traces import makeup_of
from basinscope.models.system import System

VAST = 1e100  # the size at which a state has diverged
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
        makeup = makeup_of(trace)
        key = makeup.digest if makeup.complete and not makeup.calls_back else object()
        return Watchlist(levels=levels, count=trace.out_avals[0].size, key=key)


class Course(NamedTuple):
    """Where a path or its twin stands."""

    u: Float[Data, "*paths n"]
    lost: Float[Data, "*paths"]  # 1 once a step gave no finite state. `u` is then the last that was
    untouched: Float[Data, "*paths levels"]  # the chance of that, over the number that was drawn
    arrival: Float[Data, "*paths levels"]  # infinite until it arrives


class Walk(NamedTuple):
    """What changes in a step."""

    t: Float[Data, "*paths"]
    path: Course
    twin: Course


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

    def two_steps(self, walk: Walk, theta: Parameters, step: Scalar, normals: Float[Array, "2 processes"]) -> Walk:
        first, second = normals / jnp.sqrt(step)
        path = self._step(walk.path, walk.t, step, theta, first)
        return Walk(
            t=walk.t + 2 * step,
            path=self._step(path, walk.t + step, step, theta, second),
            twin=self._step(walk.twin, walk.t, 2 * step, theta, (first + second) / 2),
        )

    def _step(self, course: Course, t: Scalar, step: Scalar, theta: Parameters, slopes: Vector) -> Course:
        chart = self.chart
        driven = jnp.concatenate([theta, slopes])
        u = _runge_kutta(lambda t, u: chart.rates(t, u, driven), t, course.u, step)
        is_sound = jnp.all(select(chart.logged, u < -DEEP, jnp.abs(u) < VAST) & (u > -jnp.inf)) & (course.lost == 0)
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


def _runge_kutta(rates: Callable[[Scalar, Vector], Vector], t: Scalar, u: Vector, step: Scalar) -> Vector:
    """Written out from the tableau. Its last stage serves only the error estimate and the next step."""
    tableau = _tableau()
    stages = [rates(t, u)]

    def advanced(weights: np.ndarray) -> Vector:
        terms = [float(weight) * stage for weight, stage in zip(weights, stages) if weight]
        return u + step * sum(terms[1:], terms[0])

    for share, weights in zip(tableau.c[:-1], tableau.a_lower):
        stages.append(rates(t + float(share) * step, advanced(weights)))
    return advanced(tableau.b_sol)


@functools.cache
def _tableau() -> Data:
    import diffrax  # it takes a second, and code from the disk does not need it

    return diffrax.Bosh3.tableau
