"""One adaptive Runge-Kutta step in a chart's coordinates: every loop that integrates a flow is built from these parts.

diffrax takes the step. Its error estimate is compared with what each coordinate is allowed, the step is accepted if
the mean square of those ratios is at most 1, and the next length follows from the PI rule of Hairer and Wanner
(Solving Ordinary Differential Equations, II.4 and IV.2). diffrax's own controller is not used, as populations need a
purely relative tolerance, and its powers would cost a CPU as much as a small model's field.

The estimate sees the field only at the stages. Whatever lies between two of them, such as a narrow pulse, is missed
unless the caller ends a step on it. A step across one of the field's poles is refused, whatever its estimate says.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from basinscope.analysis.dynamics.flows.solvers import EXPLICIT, IMPLICIT, ROSENBROCK, make_solver, ode_term
from basinscope.analysis.integration.chart import TINY, Chart
from basinscope.analysis.integration.networks import is_network, sparse_solver_of
from basinscope.analysis.integration.steppers import COSTLY, NEGLIGIBLE, Tolerance
from basinscope.analysis.integration.traced import SHORT, Parameters, Scalar, Selection, Vector, select, total
from basinscope.analysis.structure.poles import Poles
from basinscope.analysis.structure.singular import NEGLIGIBLE_BESIDE_A_FACE

LONGEST_STEP = 1e30
_LONGEST_WITH_LINES = 1e3  # times their least length. At rest, a longer step would make their rounding overflow
UNCHECKED = 1e6  # a relative tolerance that any finite step meets
_LONGEST_TURN = 2.0  # radians in one step, so that none leaps over a turn of an angle
_FIRST_MOVE = 0.2  # box sides or e-folds that the first step may cover
_LONGEST_FIRST_STEP = 0.1
_WORST_ERROR = 1e3  # times the allowed one: what a failed Newton iteration, or a leap over a pole, counts as
_ACROSS_NO_POLE = 1e-12  # box sides
_FINEST_SCALE = 1e-10  # of a step's change: Newton's method cannot resolve less
_ROSENBROCK_COST = 3  # explicit steps, where its equations are solved in scalars or on a tape

# The controller works with base-2 logarithms of the mean squared error, and of the factor on the step.
_FIRST_ERROR = -2.0  # what it remembers before the first step
_LEAST_ERROR = -20.0  # that it remembers
_SAFETY = -0.12  # a factor of 0.92
_PRESENT_WEIGHT = 0.425  # of this step's error, over the order
_PREVIOUS_WEIGHT = 0.1
_MOST_CHANGE = 2.4  # a factor of about 5, either way
_AFTER_REFUSAL = 0.9  # the factor itself, at most

LogError = Float[Array, ""]  # in single precision


class Origin(NamedTuple):
    """Where a step begins."""

    t: Scalar
    u: Vector
    rate: Vector
    theta: Parameters
    logged: Selection


class Trial(NamedTuple):
    """A step that is still to be judged."""

    u: Vector
    rate: Vector
    estimate: Vector  # of its error
    stages: Float[Array, "stages n"] | None = None  # each one's rate times the step; of an implicit step only


class Judgement(NamedTuple):
    error: Scalar  # the mean squared share of that allowed; NaN for an impossible step
    u: Vector  # the step's end, with no population below zero


class Control(NamedTuple):
    factor: Scalar  # for the next step's length
    log_error: LogError  # to be remembered, if the step is accepted


@dataclass(frozen=True)
class AdaptiveSolver:
    """The solver called `name`, on a chart. Its methods are traced, for one orbit."""

    chart: Chart
    name: str
    poles: Poles | None = None

    @property
    def implicit(self) -> bool:
        return self.name in IMPLICIT

    @property
    def cost(self) -> int:
        if self.name == ROSENBROCK:
            system = self.chart.system
            return _ROSENBROCK_COST if system.n <= SHORT or is_network(system) else COSTLY
        return COSTLY if self.implicit else 1

    def first_step(self, rate: Vector, logged: Selection) -> Scalar:
        speed = rate / select(logged, 1.0, self.chart.system.width)
        return jnp.fmin(_FIRST_MOVE * jax.lax.rsqrt(total(speed * speed)), _LONGEST_FIRST_STEP)

    def first_error(self) -> LogError:
        return jnp.float32(_FIRST_ERROR)

    def longest_step(self, rate: Vector) -> Scalar:
        lines = self.chart.system.lines
        bound = jnp.asarray(_LONGEST_WITH_LINES * lines.shortest if lines else LONGEST_STEP)
        for angle in np.flatnonzero(self.chart.system.angle):
            bound = jnp.minimum(bound, _LONGEST_TURN / jnp.abs(rate[angle]))
        return bound

    def allowed_error(self, u: Vector, tolerance: Tolerance, logged: Selection) -> Vector:
        """In each coordinate. For populations it is purely relative: small is not zero."""
        system = self.chart.system
        may_freeze = system.vanished(np.zeros(system.n))
        negligible = np.where(may_freeze, NEGLIGIBLE_BESIDE_A_FACE, NEGLIGIBLE)
        absolute = select(system.population, negligible * system.width, tolerance.atol * system.width)
        mixed = absolute + tolerance.rtol * jnp.abs(u)
        return select(logged | system.angle, jnp.broadcast_to(tolerance.rtol, u.shape), mixed)

    def attempt(self, origin: Origin, duration: Scalar, allowed: Vector) -> Trial:
        """Try a step. An implicit one solves its equations to within the `allowed` error."""
        if self.implicit:
            trial = self._implicit_attempt(origin, duration, allowed)
        else:
            trial = self._direct_attempt(origin, duration)
        if self.poles is None:
            return trial
        y0 = self.chart.state(origin.u, origin.logged)
        y1 = self.chart.state(trial.u, origin.logged)
        # At some parameter values a pole may be gone. An orbit then gets across in the end, by a step too short to
        # have come near a true one.
        moved = total(jnp.abs(y1 - y0) / self.chart.system.width)
        leaps = self.poles.lie_between(origin.t, y0, y1, origin.theta) & (moved > _ACROSS_NO_POLE)
        return trial._replace(estimate=jnp.where(leaps, _WORST_ERROR * allowed, trial.estimate))

    def judge(self, before: Vector, trial: Trial, tolerance: Tolerance, logged: Selection) -> Judgement:
        u = trial.u
        allowed = self.allowed_error(jnp.maximum(jnp.abs(before), jnp.abs(u)), tolerance, logged)
        ratio = trial.estimate / allowed
        if self.name not in EXPLICIT:  # equations that could not be solved call for a shorter step; the field is sound
            ratio = jnp.clip(ratio, -_WORST_ERROR, _WORST_ERROR)
        fed = self.chart.fed
        if fed.any():
            ratio = jnp.where(fed & (u < -allowed), jnp.nan, ratio)
            present = fed & ((before != 0) | (u != 0))
            u = jnp.where(present, jnp.maximum(jnp.abs(u), TINY), u)
        return Judgement(error=total(ratio * ratio) * (1 / self.chart.system.n), u=u)

    def control(self, error: Scalar, previous: LogError) -> Control:
        order = make_solver(self.name).error_order(ode_term(lambda t, y, args: y))
        bounded = jnp.where(error < 1e30, jnp.maximum(error, 1e-30), 1e30)  # NaN too counts as large
        present = _rough_log2(bounded.astype(jnp.float32))
        power = _SAFETY - _PRESENT_WEIGHT / order * present + _PREVIOUS_WEIGHT / order * previous
        factor = _rough_exp2(jnp.clip(power, -_MOST_CHANGE, _MOST_CHANGE))
        factor = jnp.where(error <= 1, factor, jnp.minimum(factor, _AFTER_REFUSAL))
        return Control(factor=factor.astype(float), log_error=jnp.clip(present, _LEAST_ERROR, 0))

    def _direct_attempt(self, origin: Origin, duration: Scalar) -> Trial:
        """An explicit or a linearly implicit step."""
        chart = self.chart
        solver = make_solver(self.name)
        has_own_coordinates = origin.logged is not chart.logged
        if self.name == ROSENBROCK and not has_own_coordinates and sparse_solver_of(chart.system):
            factor = functools.partial(chart.sparse_solve, origin.t, origin.u, origin.theta, rate=origin.rate)
            solver = dataclasses.replace(solver, factor=factor)

        def rates(time: Scalar | float, u: Vector, _: None) -> Vector:
            # Where time does not count, leaving it out saves a derivative.
            t = origin.t + time if chart.system.uses_time else origin.t
            return chart.rates(t, u, origin.theta, origin.logged)

        u, estimate, _, (_, rate), _ = solver.step(
            ode_term(rates),
            t0=0.0,
            t1=duration,
            y0=origin.u,
            args=None,
            solver_state=(False, origin.rate),
            made_jump=False,
        )
        return Trial(u=u, rate=rate, estimate=estimate)

    def _implicit_attempt(self, origin: Origin, duration: Scalar, allowed: Vector) -> Trial:
        """The step is taken in units of its duration and of the allowed error, so one tolerance suits all lanes."""
        unit = jnp.maximum(allowed, _FINEST_SCALE * jnp.abs(duration * origin.rate))

        def scaled_rates(share: Scalar, change: Vector, args: tuple[Origin, Scalar, Vector]) -> Vector:
            origin, duration, unit = args
            t = origin.t + share * duration
            return duration * self.chart.rates(t, origin.u + unit * change, origin.theta, origin.logged) / unit

        change, estimate, dense, _, _ = make_solver(self.name).step(
            ode_term(scaled_rates),
            t0=jnp.zeros(()),
            t1=jnp.ones(()),
            y0=jnp.zeros_like(origin.u),
            args=(origin._replace(logged=jnp.asarray(origin.logged)), duration, unit),
            solver_state=(jnp.array(False), duration * origin.rate / unit),
            made_jump=False,
        )
        u = origin.u + unit * change
        return Trial(
            u=u,
            rate=self.chart.rates(origin.t + duration, u, origin.theta, origin.logged),
            estimate=unit * estimate,
            stages=unit[None] * dense["k"],
        )


# Read as an integer, the bits of a float32 are a piecewise linear log2 of it: 23 bits of fraction, and an exponent that
# is offset by 127. That is close enough for choosing a step, and far cheaper than a power.


def _rough_log2(x: Scalar) -> Scalar:
    return jax.lax.bitcast_convert_type(x, jnp.int32).astype(jnp.float32) * 2.0**-23 - 127


def _rough_exp2(power: Scalar) -> Scalar:
    return jax.lax.bitcast_convert_type(((power + 127) * 2.0**23).astype(jnp.int32), jnp.float32)
