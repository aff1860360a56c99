"""The length of the step: a first guess, and the check that each estimate must pass.

The *fastest rate* at a state is the largest of four: the spectral radius of the drift's Jacobian, the drift and the
noise's variance against the size of the box, and the square of the noise's slope. The first step is a share of one
over the fastest rate that a few trial paths meet. It also resolves any forcing.

The check compares an average over the paths with that over their twins. The step passes if they differ by less than
the sampling error matters, or than chance explains. Otherwise it is cut, and all paths are run again. Half of the
difference that remains goes into the interval: the error is a third of it at second order, and all of it at first.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Indices, Mask, Numbers, SampleNumbers, Samples, States, Thetas
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.field import box_points, declared_periods
from basinscope.analysis.integration.legs import STRIDE
from basinscope.analysis.integration.traced import Parameters, Scalar, Vector
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.noise.driven import with_slopes
from basinscope.analysis.noise.ensemble import PathEnsemble
from basinscope.analysis.rows import padded, put, repeated
from basinscope.analysis.structure.forcing import stops_up_to

# The first guess.
_SHARE = 0.3  # of one over the fastest rate. The twin's step is then a quarter of the longest that is stable
_TRIAL_PATHS = 16
_TRIAL_STRIDES = 8
_TRIALS = 6
_MET = 0.9  # the quantile of the fastest rates that counts
_SLACK = 1.5  # a guess stands if its trial asks for a step within this factor of it
_LEAP = 16  # the most by which a trial changes it
_POWERS = 8  # of the Jacobian, whose growth gives its spectral radius
_UNIT = 1 / 4  # of the box's side. That of a logarithm is 1
_PER_VARIANCE = 8.0  # so that the twin's noise is about a quarter of a unit
_PER_PERIOD = 32  # steps
_PER_PULSE = 8
_INSTANT = 1e-6  # of a forcing's span: two stops that are closer mark one jump
_ROWS = 512

# The check.
_REFINEMENTS = 6
_HARMLESS = 0.75  # standard errors of the estimate
_BY_CHANCE = 3.0  # standard errors of the difference
_CLOSE_ENOUGH = 1e-4  # of the estimate, for noise that is next to none
_IN_THE_BOX = 64  # states, at all of which a step must be stable before a path counts as lost

Findings = TypeVar("Findings")


class PathAverages(NamedTuple):
    """Averages over paths, with the points along the first axis."""

    mean: Float[np.ndarray, "points ..."]
    error: Float[np.ndarray, "points ..."]  # standard, of sampling and of the step together
    step_error: Float[np.ndarray, "points ..."]
    excess: Numbers  # the most by which a point's averages fail the check; they pass up to 1


def compared(
    of_paths: Float[np.ndarray, "points paths ..."], of_twins: Float[np.ndarray, "points paths ..."]
) -> PathAverages:
    """NaN is left out."""
    with warnings.catch_warnings(action="ignore"):  # of averages over nothing
        mean, error = _mean_and_error(of_paths)
        gap, gap_error = _mean_and_error(of_paths - of_twins)
    allowed = np.fmax.reduce([_HARMLESS * error, _BY_CHANCE * gap_error, _CLOSE_ENOUGH * np.abs(mean)])
    excess = np.nan_to_num(np.abs(gap) / (allowed + NONZERO)).reshape(len(mean), -1).max(axis=1, initial=0)
    step_error = np.nan_to_num(np.abs(gap)) / 2
    return PathAverages(mean=mean, error=np.hypot(error, step_error), step_error=step_error, excess=excess)


def _mean_and_error(values: Float[np.ndarray, "points paths ..."]) -> tuple[np.ndarray, np.ndarray]:
    count = np.isfinite(values).sum(axis=1)
    return np.nanmean(values, axis=1), np.nanstd(values, axis=1, ddof=1) / np.sqrt(count)


class StepCheck(NamedTuple):
    """What the check needs of a run at each point."""

    step: Numbers
    excess: Numbers
    any_lost: Mask


def refined(
    ensemble: PathEnsemble,
    thetas: Thetas,
    steps: Numbers,
    run: Callable[[Indices, Numbers], tuple[Findings, StepCheck]],
    *,
    fixed: bool,
    again: Callable[[int], object],
) -> tuple[Findings, StepCheck]:
    """`run(points, their steps)`, and again with shorter steps for those points that fail, unless steps are `fixed`.

    `again` is told how many points are to be run once more.

    A step that is too long loses paths as if they diverged, and their twins too. So a loss is believed only with a step
    that is stable throughout the box.
    """
    findings, check = run(np.arange(len(thetas)), steps)
    for _ in range(0 if fixed else _REFINEMENTS):
        cut = np.where(check.excess > 1, np.clip(2 * np.sqrt(check.excess), 2, 8), 1.0)
        steps = check.step / cut
        if len(losing := np.flatnonzero(check.any_lost)):
            steps[losing] = np.minimum(steps[losing], _stable_in_the_box(ensemble.chart, thetas[losing]))
        failing = np.flatnonzero(steps < check.step)
        if not len(failing):
            break
        again(len(failing))
        found_again, checked_again = run(failing, steps[failing])
        put(findings, failing, found_again)
        put(check, failing, checked_again)
    return findings, check


def first_steps(
    ensemble: PathEnsemble, thetas: Thetas, starts: States, *, horizon: float, forced_for: Numbers
) -> Numbers:
    """For each start, with its own parameters. Paths will run to the `horizon` at most."""
    chart = ensemble.chart
    at_start = _fastest_rates(chart, thetas, starts[:, None], np.zeros((len(starts), 1)))[:, 0]
    typical = np.median(_fastest_in_the_box(chart, thetas), axis=1)
    with np.errstate(divide="ignore"):
        longest = np.minimum(_SHARE / at_start, _for_the_forcing(ensemble, thetas, forced_for))
        longest = np.minimum(longest, horizon / (2 * STRIDE))
        steps = np.minimum(longest, _LEAP * _SHARE / typical)  # the start may be where nothing moves
    steps[np.isinf(steps)] = 1.0
    rows = np.arange(len(starts))
    for _ in range(_TRIALS):
        tried = steps[rows]
        asked = np.minimum(_after_a_trial(ensemble, thetas[rows], starts[rows], tried, horizon), longest[rows])
        asked = np.where(np.isnan(asked), tried, asked)
        steps[rows] = np.clip(asked, tried / _LEAP, tried * _LEAP)
        longest[rows] = np.where(asked < tried, steps[rows], longest[rows])
        rows = rows[(tried > _SLACK * asked) | (asked > _SLACK * tried)]
        if not len(rows):
            break
    return steps


def _after_a_trial(ensemble: PathEnsemble, thetas: Thetas, starts: States, steps: Numbers, horizon: float) -> Numbers:
    paths = ensemble.begin(thetas, starts, steps, paths=_TRIAL_PATHS)
    states = []
    times = []
    for _ in range(_TRIAL_STRIDES):
        paths = ensemble.advanced(paths, 1)
        course = paths.walk.path
        is_over = (paths.walk.t > horizon) | (np.isfinite(course.arrival).all(axis=1) & bool(course.arrival.size))
        states.append(np.where(is_over[:, None], np.nan, ensemble.states(course)))
        times.append(paths.walk.t)
    count = len(starts)
    met = np.stack(states, axis=1).reshape(count, -1, starts.shape[1])
    asked = step_for(ensemble.chart, thetas, met, np.stack(times, axis=1).reshape(count, -1))
    losing = paths.walk.path.lost.reshape(count, -1).any(axis=1)
    asked[losing] = np.fmin(asked[losing], _stable_in_the_box(ensemble.chart, thetas[losing]))
    return asked


def step_for(chart: Chart, thetas: Thetas, states: Samples, times: SampleNumbers) -> Numbers:
    """The step that suits most of these states; NaN if all are NaN, or far outside the box."""
    system = chart.system
    is_near = ((np.abs(states - system.centre) < 2 * system.width) | system.angle).all(axis=2)
    rates = _fastest_rates(chart, thetas, np.nan_to_num(states), times)
    met = np.sort(np.where(is_near, rates, np.nan), axis=1)
    rank = (_MET * np.isfinite(met).sum(axis=1)).astype(int)
    return _SHARE / np.maximum(np.take_along_axis(met, rank[:, None], axis=1)[:, 0], NONZERO)


def _stable_in_the_box(chart: Chart, thetas: Thetas) -> Numbers:
    return 1 / np.fmax(_fastest_in_the_box(chart, thetas).max(axis=1), NONZERO)


def _fastest_in_the_box(chart: Chart, thetas: Thetas) -> SampleNumbers:
    states = np.broadcast_to(box_points(chart.system, _IN_THE_BOX), (len(thetas), _IN_THE_BOX, chart.system.n))
    return _fastest_rates(chart, thetas, states, np.zeros(states.shape[:2]))


def _for_the_forcing(ensemble: PathEnsemble, thetas: Thetas, forced_for: Numbers) -> Numbers:
    """A step that resolves each period, and the shortest time between two landmarks."""
    system = ensemble.system
    if not system.uses_time:
        return np.full(len(thetas), np.inf)
    driven = with_slopes(system, thetas)
    periods = declared_periods(system, driven)
    span = np.where(periods > 0, periods, forced_for)
    stops = np.minimum(stops_up_to(system, driven, span), span[:, None])
    gaps = np.diff(stops, axis=1, prepend=0)
    shortest = np.where(gaps > _INSTANT * span[:, None], gaps, np.inf).min(axis=1, initial=np.inf)
    return np.minimum(np.where(span > 0, span, np.inf) / _PER_PERIOD, shortest / _PER_PULSE)


def _fastest_rates(chart: Chart, thetas: Thetas, states: Samples, times: SampleNumbers) -> SampleNumbers:
    """At each of the states of each point."""
    u = chart.encode(states.reshape(-1, chart.system.n))
    point = repeated(len(thetas), times.shape[1])
    found = np.empty(len(u))
    for first in range(0, len(u), _ROWS):
        rows = slice(first, first + _ROWS)
        batch = (padded(column, _ROWS) for column in (times.ravel()[rows], u[rows], thetas[point[rows]]))
        found[rows] = np.asarray(_fastest_rate_kernel(chart)(*batch))[: len(u) - first]
    return found.reshape(times.shape)


@functools.lru_cache(maxsize=64)
def _fastest_rate_kernel(chart: Chart) -> Kernel:
    system = chart.system
    unit = np.where(chart.logged, 1.0, _UNIT * system.width)
    generic = np.random.default_rng(0).uniform(0.5, 1, system.n)

    def largest(values: Vector) -> Scalar:
        return jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0).max()

    def fastest_rate(t: Scalar, u: Vector, theta: Parameters) -> Scalar:
        quiet = jnp.zeros(len(system.theta) - len(theta))

        def rates(u: Vector, slopes: Vector) -> Vector:
            return chart.rates(t, u, jnp.concatenate([theta, slopes])) / unit

        def power(direction: Vector, _: None) -> tuple[Vector, Scalar]:
            _, image = jax.jvp(lambda u: rates(u, quiet), (u,), (unit * direction,))
            growth = largest(image) + NONZERO
            return jnp.nan_to_num(image / growth, posinf=0, neginf=0), jnp.log(growth)

        def noise(u: Vector) -> Vector:
            return rates(u, quiet + 1) - rates(u, quiet)

        _, growths = jax.lax.scan(power, jnp.asarray(generic), length=2 + _POWERS)
        variance = (jax.jacfwd(rates, argnums=1)(u, quiet) ** 2).sum(axis=1)
        _, slope = jax.jvp(noise, (u,), (unit * generic,))
        slope = jnp.where(chart.fed, 0.0, slope)  # that of a root has no bound
        of_drift = jnp.maximum(jnp.exp(growths[2:].mean()), largest(rates(u, quiet)) / 2)
        return jnp.maximum(of_drift, _PER_VARIANCE * largest(variance + slope**2))

    return Kernel(lambda *rows: jax.vmap(fastest_rate)(*rows))
