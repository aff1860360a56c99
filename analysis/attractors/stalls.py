"""Why an orbit gets nowhere: it failed, it lingers for ever, or it needs an implicit solver."""

import numpy as np

from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.integration.chart import TINY, Chart
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.lanes import End
from basinscope.analysis.integration.stepping import LONGEST_STEP, NEGLIGIBLE
from basinscope.analysis.linalg import apply, inverse, length, without

_TRACE = 1e-10  # the share of its box below which a population has no effect on the others


def waited_out(chart: Chart, thetas: np.ndarray, before: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Unforced orbits that went from `before` to `u`, moved on past any wait for a crashed population to come back.

    While the other states rest on a stable equilibrium, the logarithms of mere traces change at constant rates.
    """
    system = chart.system
    level = np.log(_TRACE * system.width)
    trace = chart.logged & (u < level)
    still = np.abs(u - before) < 1e-2 * np.where(chart.logged | system.angle, 1.0, system.width)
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
    leaps = sure & (length(shift[:, 0]) < 1e-3) & (decay * wait > 10)
    u = u.copy()
    u[rows[leaps]] += (rates * wait[:, None])[leaps]
    return u


def failure(chart: Chart, thetas: np.ndarray, end: End) -> tuple[np.ndarray, np.ndarray]:
    """The code and reason of orbits that the solver cannot advance."""
    system, y = chart.system, chart.decode(end.u)
    rates = rates_at(system, thetas, y, end.t)
    away = (y - system.low) / system.width - 0.5
    blown = ((np.abs(away) > 3) & (rates * np.sign(away) > 1e20 * system.width) & ~system.angle).any(axis=1)
    negative = (system.population & ~chart.logged & (y < 1e-9 * system.width) & (rates < -1e-12 * system.width)).any(
        axis=1
    )
    reason = np.select(
        [blown, negative, end.invalid > 0], [0, Reason.NEGATIVE_POPULATION, Reason.NOT_FINITE], Reason.STEP_TOO_SMALL
    )
    return np.where(blown, Code.DIVERGED, Code.FAILED), reason


def stalled(
    chart: Chart, thetas: np.ndarray, before: np.ndarray, end: End, steps_left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For orbits that went from `before` to `end`: any reason to give up, and the gain from implicit steps."""
    system, y = chart.system, chart.decode(end.u)
    frame = Frame(chart, y, system.population & (y == 0))
    rates, jacobian = frame.linearised(thetas)
    jacobian = without(np.nan_to_num(jacobian, posinf=0, neginf=0), frame.extinct)
    values = np.linalg.eigvals(jacobian)
    pace = end.elapsed / end.steps
    stiff = np.abs(values).max(axis=1) * np.maximum(pace, end.h) > 1.5
    # An implicit step covers about a third of a unit. Noise in the fast modes is filtered from the rates.
    damping = inverse(np.eye(system.n) - 100 * pace[:, None, None] * jacobian)
    gain = stiff * 0.3 / np.maximum(pace * length(apply(damping, np.nan_to_num(rates)[:, None])[:, 0]), 1e-30)

    moved = np.maximum(np.abs(chart.decode(before) - y), np.abs(chart.decode(end.peak) - y))
    resting = (moved < 1e-4 * system.width).all(axis=1)
    returning = frame.logged & (y < 1e-4 * system.width) & (rates > 0)
    waits = np.where(returning, (np.log(1e-4 * system.width) - end.u) / np.maximum(rates, TINY), np.inf)
    hopeless = resting & (waits.min(axis=1) > steps_left * pace)
    crashed = returning.any(axis=1) & (frame.logged & (y < NEGLIGIBLE * system.width)).any(axis=1)
    # Had the least offset along an unstable mode been there, it would have grown by now.
    balanced = (values.real.max(axis=1) * end.elapsed > 800) | (end.h >= 0.01 * LONGEST_STEP)
    reason = np.select([hopeless & crashed, hopeless & balanced], [Reason.CRASHED, Reason.NEAR_SADDLE], Reason.NONE)
    return reason, gain
