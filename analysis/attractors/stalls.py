"""Why an orbit gets nowhere: it failed, it lingers for ever, or it needs an implicit solver."""

import numpy as np

from basinscope.analysis.attractors.escape import OUTSIDE
from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.integration.chart import TINY, Chart
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.lanes import End
from basinscope.analysis.integration.stepping import LONGEST_STEP, NEGLIGIBLE
from basinscope.analysis.linalg import apply, inverse, length, without
from basinscope.analysis.structure.switches import has_switches
from basinscope.analysis.structure.walls import DEEPEST

# Sizes are shares of the box's side, or units of a frame.
_TRACE = 1e-10  # below this a population has no effect on the others
_CALM = 1e-2  # a round's movement, below which the other states may be resting
_AT_REST = 1e-3  # their distance from their equilibrium, up to which its linearisation corrects the traces' rates
_SETTLED = 10  # decay times that a wait must last, or there is little to gain from leaping over it
_BLOWING_UP = 1e20  # a speed that no model means
_VAST = 1e15  # a field that fails this far out has overflowed
_EMPTY, _DRAINED = 1e-9, 1e-12  # a population below the first, with a loss above the second, is being driven negative
_STILL = 1e-4  # a round's movement, below which an orbit lingers; also the size at which a population has come back
_AMPLIFIED = 800  # e-folds that take the least float to order 1
_STABILITY_BOUND = 2.5  # step times the fastest rate. Stability alone bounds it near 3.5, accuracy below 2
_IMPLICIT_STRIDE = 0.3  # what an implicit step covers
_SMOOTHING = 100  # steps, over which the noise of the fast modes is filtered from the rates


def waited_out(chart: Chart, thetas: np.ndarray, before: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Unforced orbits that went from `before` to `u`, moved on past any wait for a crashed population to come back.

    While the other states rest on a stable equilibrium, the logarithms of mere traces change at constant rates.
    """
    system = chart.system
    level = np.log(_TRACE * system.width)
    trace = chart.logged & (u < level)
    still = np.abs(u - before) < _CALM * np.where(chart.logged | system.angle, 1.0, system.width)
    rows = np.flatnonzero((trace | still).all(axis=1) & (trace & (u > before)).any(axis=1))
    if not len(rows):
        return u
    y, trace = chart.decode(u[rows]), trace[rows]
    frame = Frame(chart, y, system.population & (y == 0))
    rates, jacobian = map(np.nan_to_num, frame.linearised(thetas[rows]))
    face = without(jacobian, trace | frame.extinct, -1.0)
    shift = -apply(inverse(face), (rates * ~trace)[:, None])
    rates = (rates + apply(jacobian, shift)[:, 0]) * (trace & ~frame.extinct)
    wait = np.where(rates > 0, (level - u[rows]) / rates, np.inf).min(axis=1)
    decay = -np.linalg.eigvals(face).real.max(axis=1)
    # A rate that rounding or the shift's own error could have made is no ground for a leap.
    sure = rates.max(axis=1) > (1e-9 + 100 * length(shift[:, 0]) ** 2) * np.abs(jacobian).max(axis=(1, 2))
    leaps = sure & (length(shift[:, 0]) < _AT_REST) & (decay * wait > _SETTLED)
    u = u.copy()
    u[rows[leaps]] += (rates * wait[:, None])[leaps]
    return u


def failure(chart: Chart, thetas: np.ndarray, end: End) -> tuple[np.ndarray, np.ndarray]:
    """The code and reason of orbits that the solver cannot advance."""
    system, y = chart.system, chart.decode(end.u)
    rates, away = rates_at(system, thetas, y, end.t) / system.width, (y - system.low) / system.width - 0.5
    fleeing = (np.abs(away) > OUTSIDE) & (rates * np.sign(away) > _BLOWING_UP)
    blown = ((fleeing | (np.abs(away) > _VAST)) & ~system.angle).any(axis=1)
    negative = (system.population & ~chart.logged & (y < _EMPTY * system.width) & (rates < -_DRAINED)).any(axis=1)
    reasons = [Reason.NONE, Reason.NEGATIVE_POPULATION, Reason.NOT_FINITE]
    reason = np.select([blown, negative, end.invalid > 0], reasons, Reason.STEP_TOO_SMALL)
    return np.where(blown, Code.DIVERGED, Code.FAILED), reason


def stalled(
    chart: Chart, thetas: np.ndarray, before: np.ndarray, end: End, steps_left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For orbits that went from `before` to `end`: any reason to give up, and the gain from implicit steps."""
    system, y = chart.system, chart.decode(end.u)
    frame = Frame(chart, y, system.population & (y == 0))
    rates, jacobian = frame.linearised(thetas)
    jacobian = without(np.nan_to_num(jacobian, posinf=0, neginf=0), frame.extinct)
    values, pace = np.linalg.eigvals(jacobian), end.elapsed / end.steps
    stiff = np.abs(values).max(axis=1) * np.maximum(pace, end.h) > _STABILITY_BOUND
    damping = inverse(np.eye(system.n) - _SMOOTHING * pace[:, None, None] * jacobian)
    smoothed = apply(damping, np.nan_to_num(rates)[:, None])[:, 0]
    stride = pace * length(smoothed)
    gain = stiff * _IMPLICIT_STRIDE / np.maximum(stride, 1e-30)

    moved = np.maximum(np.abs(chart.decode(before) - y), np.abs(chart.decode(end.peak) - y))
    resting = (moved < _STILL * system.width).all(axis=1)
    returning = frame.logged & (y < _STILL * system.width) & (rates > 0)
    waits = np.where(returning, (np.log(_STILL * system.width) - end.u) / np.maximum(rates, TINY), np.inf)
    hopeless = resting & (waits.min(axis=1) > steps_left * pace)
    crashed = returning.any(axis=1) & (frame.logged & (y < NEGLIGIBLE * system.width)).any(axis=1)
    # Had the least offset along an unstable mode been there, it would have grown by now, unless it is deep at a wall.
    balanced = (values.real.max(axis=1) * end.elapsed > _AMPLIFIED) | (end.h >= 0.01 * LONGEST_STEP)
    balanced &= ~((end.depth > 0) & (end.depth < DEEPEST)).any(axis=1)
    # It stays put though its rates would have taken it across the box: they change sign from step to step.
    chatters = resting & (length(smoothed * np.where(frame.logged, y / system.width, 1)) * end.elapsed > 1)
    cases = [chatters & has_switches(system), hopeless & crashed, hopeless & balanced]
    return np.select(cases, [Reason.SWITCHING, Reason.CRASHED, Reason.NEAR_SADDLE], Reason.NONE), gain
