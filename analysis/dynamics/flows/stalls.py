"""Why an orbit of a flow gets nowhere: it failed, it waits or lingers, or it needs an implicit solver.

All of it is read from one round's end, and from the field's linearisation there. Sizes are shares of the box's side,
or units of a frame.
"""

import numpy as np

from basinscope.analysis.arrays import Integers, Mask, Matrices, Numbers, States, Thetas
from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.dynamics.flows.adaptive import LONGEST_STEP
from basinscope.analysis.dynamics.flows.local import Linearisation, linearised
from basinscope.analysis.dynamics.interface import Diagnosis, Mishaps
from basinscope.analysis.integration.chart import TINY, Chart
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.legs import OUTSIDE, RUNNING, STUCK, LegEnd, Position
from basinscope.analysis.integration.steppers import NEGLIGIBLE
from basinscope.analysis.integration.traced import SHORT
from basinscope.analysis.linalg import finite_part, inverse, length, times, without
from basinscope.analysis.rows import concatenate, take
from basinscope.analysis.structure.switches import has_switches
from basinscope.analysis.structure.walls import DEEPEST, STRAYED

# Failure.
_OFTEN_INVALID = 0.2  # the share of a round's steps, above which an orbit may be blocked
_FEW_INVALID = 64  # and their number
_BLOCKED = 1e-3  # it is, if it also moved less than this
_HEADWAY = 0.1  # step times the fastest rate, above which stability bounds the step, and no obstacle does
_BLOWING_UP = 1e20  # a speed that no model means
_VAST = 1e15  # a field that fails this far out has overflowed
_EMPTY = 1e-9  # a population below this is being driven negative
_DRAINED = 1e-12  # if it loses more than this

# Waiting for a crashed population.
_TRACE = 1e-10  # below this a population has no effect on the others
_CALM = 1e-2  # a round's movement, below which the other states may be resting
_AT_REST = 1e-3  # their distance from their equilibrium, up to which its linearisation corrects the traces' rates
_SETTLED = 10  # decay times that a wait must last, or there is little to gain from leaping over it
# A trace's rate must exceed what rounding could make, and the square of that distance times a safety factor.
_ROUNDED_RATE = 1e-9
_SAFETY = 100

# Lingering.
_STILL = 1e-4  # a round's movement, below which an orbit lingers; also the size at which a population has come back
_CHATTER = 300 * _STILL  # the way that its rates would cover, which mere errors around an equilibrium do not reach
_AMPLIFIED = 800  # e-folds that take the least float to order 1
_ENDLESS_STEP = 0.01 * LONGEST_STEP  # only an orbit that rests exactly, or grows steadily, takes such steps

# Stiffness.
_STABILITY_BOUND = 2.5  # step times the fastest rate. Stability alone bounds it near 3.5, accuracy below 2
_IMPLICIT_MOVE = 0.3  # what an implicit step covers
_SMOOTHING = 100  # steps, over which the noise of the fast modes is filtered from the rates


def mishaps(chart: Chart, thetas: Thetas, point: Integers, end: LegEnd) -> Mishaps:
    """The orbits that strayed from a wall, and those that the solver cannot advance."""
    strayed = (end.position.memory.depth == STRAYED).any(axis=1)
    lost = np.flatnonzero(strayed)
    found = [Mishaps(rows=lost, code=np.full(len(lost), Code.UNRESOLVED), reason=np.full(len(lost), Reason.TOO_CLOSE))]
    rows = np.flatnonzero(((end.outcome == STUCK) | _blocked(chart, end) | _is_past_all_time(end)) & ~strayed)
    if len(rows):
        own = take(end, rows)
        code, reason = _failure(chart, thetas[point[rows]], own)
        is_sound = (reason == Reason.NOT_FINITE) & _overshoots_zero(chart, thetas[point[rows]], own)
        found.append(take(Mishaps(rows=rows, code=code, reason=reason), ~is_sound))
    return concatenate(found)


def _blocked(chart: Chart, end: LegEnd) -> Mask:
    """Whether many steps were invalid and the orbit stayed put. Trial steps into a steep exponential overflow too."""
    blocked = (end.outcome == RUNNING) & (end.invalid_steps > np.maximum(_FEW_INVALID, _OFTEN_INVALID * end.steps))
    if blocked.any():
        unit = np.where(chart.logged, 1.0, chart.system.width)
        blocked &= (end.peak - end.trough < _BLOCKED * unit).all(axis=1)
    return blocked


def _is_past_all_time(end: LegEnd) -> Mask:
    """Whether orbits are vastly far out, and grow so steadily that only the longest step holds them back."""
    is_vast = end.nearest > _VAST**2
    return (end.outcome == RUNNING) & is_vast & (end.position.memory.step_size >= _ENDLESS_STEP)


def _overshoots_zero(chart: Chart, thetas: Thetas, end: LegEnd) -> Mask:
    """Whether orbits make headway, and their invalid steps may be those that took a spent population below zero."""
    is_spent = chart.fed & (end.position.u < _EMPTY * chart.system.width)
    fastest_rate = np.abs(np.linalg.eigvals(_linearised_at(chart, thetas, end).jacobian)).max(axis=1)
    return (end.outcome == RUNNING) & is_spent.any(axis=1) & (fastest_rate * end.pace > _HEADWAY)


def _failure(chart: Chart, thetas: Thetas, end: LegEnd) -> tuple[Integers, Integers]:
    """The code and the reason of orbits that the solver cannot advance."""
    system = chart.system
    y = chart.decode(end.position.u)
    rates = rates_at(system, thetas, y, end.position.phase) / system.width
    away = (y - system.centre) / system.width
    fleeing = (np.abs(away) > OUTSIDE) & (rates * np.sign(away) > _BLOWING_UP)
    blown_up = ((fleeing | (np.abs(away) > _VAST)) & ~system.angle).any(axis=1)
    negative = (chart.fed & (y < _EMPTY * system.width) & (rates < -_DRAINED)).any(axis=1)
    reason = np.select(
        [blown_up, negative, end.invalid_steps > 0],
        [Reason.NONE, Reason.NEGATIVE_POPULATION, Reason.NOT_FINITE],
        Reason.STEP_TOO_SMALL,
    )
    return np.where(blown_up, Code.DIVERGED, Code.FAILED), reason


def waited_out(chart: Chart, thetas: Thetas, before: States, now: States) -> States:
    """The coordinates of orbits that went from `before` to `now`, past any wait for a crashed population to come back.

    While the other states rest on a stable equilibrium, the logarithms of mere traces change at constant rates. So the
    orbit can leap to the moment at which the first of them stops being a trace.
    """
    system = chart.system
    threshold = np.log(_TRACE * system.width)
    trace = chart.logged & (now < threshold)
    calm = np.abs(now - before) < _CALM * np.where(chart.logged | system.angle, 1.0, system.width)
    rows = np.flatnonzero((trace | calm).all(axis=1) & (trace & (now > before)).any(axis=1))
    if not len(rows):
        return now

    trace = trace[rows]
    frame = Frame.at(chart, chart.decode(now[rows]))
    rates, jacobian = linearised(frame, thetas[rows]).without_nan()
    of_the_others = without(jacobian, trace | frame.extinct, fill=-1.0)
    to_rest = -times(inverse(of_the_others), rates * ~trace)
    growth = (rates + times(jacobian, to_rest)) * (trace & ~frame.extinct)
    wait = np.where(growth > 0, (threshold - now[rows]) / growth, np.inf).min(axis=1)
    decay = -np.linalg.eigvals(of_the_others).real.max(axis=1)

    distance = length(to_rest)
    doubt = (_ROUNDED_RATE + _SAFETY * distance**2) * np.abs(jacobian).max(axis=(1, 2))
    leaps = (growth.max(axis=1) > doubt) & (distance < _AT_REST) & (decay * wait > _SETTLED)
    later = now.copy()
    later[rows[leaps]] += (growth * wait[:, None])[leaps]
    return later


def stiffness(chart: Chart, thetas: Thetas, end: LegEnd) -> Numbers:
    """How many times longer implicit steps would be; 0 if no longer."""
    rates, jacobian = _linearised_at(chart, thetas, end)
    return _gain(_fastest_rate(jacobian), _smoothed(rates, jacobian, end.pace), end)


def _fastest_rate(jacobian: Matrices) -> Numbers:
    """It dominates the sum of a power of all the rates, which is a trace. Many rates need a higher power."""
    squarings = 0 if jacobian.shape[1] <= SHORT else 2
    size = np.abs(jacobian).max(axis=(1, 2), initial=TINY)
    power = np.linalg.matrix_power(jacobian / size[:, None, None], 2**squarings)
    return size * np.abs(np.einsum("rij,rji->r", power, power)) ** (0.5 ** (squarings + 1))


def outruns_growth(chart: Chart, thetas: Thetas, end: LegEnd) -> Mask:
    eigenvalues = np.linalg.eigvals(_linearised_at(chart, thetas, end).jacobian)
    is_outrun = np.abs(eigenvalues) * end.position.memory.step_size[:, None] > _STABILITY_BOUND
    grows = eigenvalues.real > _ROUNDED_RATE * np.abs(eigenvalues).max(axis=1, keepdims=True)
    return (is_outrun & grows).any(axis=1)


def _linearised_at(chart: Chart, thetas: Thetas, end: LegEnd) -> Linearisation:
    """With a finite Jacobian, among the states that are present."""
    frame = Frame.at(chart, chart.decode(end.position.u))
    rates, jacobian = linearised(frame, thetas)
    return Linearisation(rates=rates, jacobian=without(finite_part(jacobian), frame.extinct))


def _smoothed(rates: States, jacobian: Matrices, pace: Numbers) -> States:
    smoothing = inverse(np.eye(rates.shape[1]) - _SMOOTHING * pace[:, None, None] * jacobian)
    return times(smoothing, np.nan_to_num(rates))


def _gain(fastest_rate: Numbers, smooth_rates: States, end: LegEnd) -> Numbers:
    """An orbit is stiff if stability bounds its steps. It then gains as much as its smooth motion falls short."""
    stiff = fastest_rate * np.maximum(end.pace, end.position.memory.step_size) > _STABILITY_BOUND
    explicit_move = end.pace * length(smooth_rates)
    return stiff * _IMPLICIT_MOVE / np.maximum(explicit_move, 1e-30)


def diagnose(chart: Chart, thetas: Thetas, before: Position, end: LegEnd, steps_left: Numbers) -> Diagnosis:
    """For orbits that went from `before` to `end`: any reason to give up, and the gain from implicit steps."""
    system = chart.system
    u = end.position.u
    step_size = end.position.memory.step_size
    depth = end.position.memory.depth
    y = chart.decode(u)
    frame = Frame.at(chart, y)
    rates, jacobian = _linearised_at(chart, thetas, end)
    eigenvalues = np.linalg.eigvals(jacobian)
    smooth_rates = _smoothed(rates, jacobian, end.pace)
    gain = _gain(np.abs(eigenvalues).max(axis=1), smooth_rates, end)

    # An orbit that rests will do so to the end, unless a small population comes back in time.
    moved = np.maximum(np.abs(chart.decode(before.u) - y), np.abs(chart.decode(end.peak) - y))
    resting = (moved < _STILL * system.width).all(axis=1)
    returning = frame.logged & (y < _STILL * system.width) & (rates > 0)
    waits = np.where(returning, (np.log(_STILL * system.width) - u) / np.maximum(rates, TINY), np.inf)
    stays = resting & (waits.min(axis=1) > steps_left * end.pace)
    crashed = returning.any(axis=1) & (frame.logged & (y < NEGLIGIBLE * system.width)).any(axis=1)

    # Had the least offset along an unstable mode been there, it would have grown by now, unless it is deep at a wall.
    balanced = (eigenvalues.real.max(axis=1) * end.elapsed > _AMPLIFIED) | (step_size >= _ENDLESS_STEP)
    balanced &= ~((depth > 0) & (depth < DEEPEST)).any(axis=1)
    too_deep = (depth == DEEPEST).any(axis=1)

    # It stays put though its rates would have taken it far: they change sign from step to step.
    box_speed = length(smooth_rates * np.where(frame.logged, y, frame.unit) / system.width)
    chatters = resting & (box_speed * end.elapsed > _CHATTER) & has_switches(system)

    reason = np.select(
        [chatters, stays & crashed, stays & balanced & too_deep, stays & balanced],
        [Reason.SWITCHING, Reason.CRASHED, Reason.TOO_CLOSE, Reason.NEAR_SADDLE],
        Reason.NONE,
    )
    return Diagnosis(reason=reason, stiffness=gain)
