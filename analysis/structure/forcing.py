"""How a field that mentions time is forced: whether at all, with what period, and where in it a step must end.

That can differ from point to point, as where an amplitude is 0. The field is compared at generic states, at times
spread over one period and at its `landmarks`. Forcing that acts only elsewhere in the box goes unnoticed.

A landmark becomes a *stop* if the field there is not what it would be if it were smooth on the scale of a step: at a
jump, a corner or a narrow pulse. A jump gets a stop just before it and one just after. The step between them is too
short to matter, and every other step sees one side only. Plain sines get no stops.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Integers, Mask, Numbers, SampleNumbers, Samples, States, Thetas
from basinscope.analysis.integration.field import box_points, declared_periods, rates_at
from basinscope.analysis.integration.jumps import ResetValues, reset_values
from basinscope.analysis.integration.landmarks import WITHOUT_A_PERIOD, Landmarks, landmarks
from basinscope.analysis.linalg import NONZERO, finite_part
from basinscope.analysis.rows import rank_in_group
from basinscope.models.errors import InputError
from basinscope.models.system import System

# Of a period: how far a stop lies from its landmark. That is more than a time is rounded by after 10,000 periods.
STOP_MARGIN = 2.0**-36
_MOST_STOPS = 256  # in a period, since every step looks at all. Beyond, the least sharp landmarks get none

_PROBES = 128
# Shares of a state's largest rate.
_CHANGES = 1e-13  # more than rounding
_REPEATS = 1e-3  # lets a period pass that was typed with a few digits

_WHOLE = 1e-12  # how nearly a reset's period must divide the system's

# At a landmark, the field is compared with the cubic through its values at four times around it.
_STATES_AT_A_LANDMARK = 4
_AROUND = np.array([-2, -1, 1, 2]) / 48  # of a period: about as far apart as the stages of the longest step
_CUBIC = np.array([-1, 4, 4, -1]) / 6
_SHARP = 1e-3  # of a rate's whole variation with time: twenty times what a sine misses the cubic by
_BEYOND = 1 + 2.0**-10  # of a period, so that a landmark at its very end is found

Stops = Float[np.ndarray, "points stops"]  # ascending, and then infinite


class Forcing(NamedTuple):
    periods: Numbers  # infinite where the field does not change with time
    stops: Stops  # within the period


def forcing_periods(system: System, thetas: Thetas) -> Numbers:
    return forcing_of(system, thetas).periods


def forcing_of(system: System, thetas: Thetas) -> Forcing:
    count = len(thetas)
    if not system.uses_time or not count:
        return Forcing(periods=np.full(count, np.inf), stops=np.zeros((count, 0)))
    periods = declared_periods(system, thetas)
    valid = np.isfinite(periods) & (periods > 0)
    span = np.where(valid, periods, WITHOUT_A_PERIOD)
    phases = (np.arange(_PROBES) + np.random.default_rng(0).random(_PROBES)) / _PROBES
    times = np.floor(span[:, None] * phases) if system.discrete else span[:, None] * phases
    y = np.broadcast_to(box_points(system, _PROBES), (count, _PROBES, system.n))
    rates = _motion_at(system, thetas, y, times)
    at_zero = _motion_at(system, thetas, y, 0 * times)
    a_period_later = _motion_at(system, thetas, y, times + np.where(valid, periods, 0.0)[:, None])
    variation = np.abs(finite_part(rates - at_zero)).max(axis=1)[:, : system.n]
    stops = np.zeros((count, 0)) if system.discrete else _stops(system, thetas, span, variation=variation)

    if system.is_pulsed:
        _check_pulses(system, thetas, periods)
    if system.discrete and (periods[valid] % 1).any():
        raise InputError("A map's time counts its steps, so its forcing_period must be a whole number.")
    forced = _differ(rates, at_zero, _CHANGES) | np.isfinite(stops).any(axis=1) | system.is_pulsed
    if (forced & ~valid).any():
        raise InputError(
            "The equations depend on t, but the model has no positive forcing period. Attractors are defined only "
            "if forcing repeats or ends: set forcing_period, such as '2*pi/omega', or forcing_end, such as '30/r'."
        )
    misdeclared = forced & _differ(rates, a_period_later, _REPEATS)
    if misdeclared.any():
        raise InputError(
            f"The equations do not repeat after the forcing period {periods[misdeclared][0]:g}. "
            "Set forcing_period to their true period in t; or if the forcing ends, set forcing_end in its place."
        )
    return Forcing(periods=np.where(forced, periods, np.inf), stops=stops)


def stops_up_to(system: System, thetas: Thetas, last: Numbers | float) -> Stops:
    """Stops at every landmark from time 0 to the `last`, for a field that need not repeat and steps of any length."""
    if not system.uses_time or system.discrete or not np.max(last) > 0:
        return np.zeros((len(thetas), 0))
    span = np.broadcast_to(last, len(thetas))
    resolution = 64 * np.finfo(float).eps
    marks = landmarks(system, thetas, span, resolution=resolution)
    point, time = _on_both_sides(marks, resolution * span)
    inside = (time > 0) & (time < span[point])
    return _by_point(len(thetas), point[inside], time[inside])


def changes_between(system: System, thetas: Thetas, *, since: Numbers, until: Numbers) -> Mask:
    """At which points the rates change with time within that span, however briefly."""
    shares = np.geomspace(1e-4, 1, _PROBES // 4)
    spread = since[:, None] + (until - since)[:, None] * shares
    times = np.hstack([np.clip(stops_up_to(system, thetas, until), since[:, None], until[:, None]), spread])
    states = box_points(system, _STATES_AT_A_LANDMARK)
    y = np.broadcast_to(states, (*times.shape, *states.shape))
    rates = rates_at(system, thetas, y, times[:, :, None]).reshape(*times.shape, -1)
    at_first = rates_at(system, thetas, y[:, 0], since[:, None]).reshape(len(thetas), 1, -1)
    # A map's pulse has no landmarks, and could lie between the times that were tried.
    return _differ(rates, at_first, _CHANGES) | (system.discrete & (since == 0))


def _motion_at(system: System, thetas: Thetas, y: Samples, times: SampleNumbers) -> Samples:
    """The rates, and after them the levels and the images of any resets that have a condition."""
    rates = rates_at(system, thetas, y, times)
    has_condition = [jump.level is not None for jump in system.resets]
    if not any(has_condition):
        return rates
    values = reset_values(system, np.repeat(thetas, y.shape[1], axis=0), y.reshape(-1, system.n), times.ravel())
    more = [part.reshape(*times.shape, -1) for part in (values.levels, values.images[:, has_condition])]
    return np.concatenate([rates, *more], axis=2)


def _check_pulses(system: System, thetas: Thetas, periods: Numbers) -> None:
    """Refuse resets that do not all repeat with the system's period."""
    values = reset_values(system, thetas, np.broadcast_to(system.centre, (len(thetas), system.n)))
    refuse_bad_periods(values)
    laps = periods[:, None] / values.periods
    misfits = ~(np.abs(laps - np.round(laps)) < _WHOLE * laps)
    if misfits.any():
        point, pulse = np.argwhere(misfits)[0]
        raise InputError(
            f"A reset acts every {values.periods[point, pulse]:.12g}, which does not divide the period "
            f"{periods[point]:.12g}. Attractors are defined only if everything repeats: set forcing_period to a common "
            "multiple."
        )
    y = box_points(system, len(thetas))
    pulsed = [jump.every is not None for jump in system.resets]
    early, late = (reset_values(system, thetas, y, laps * periods).images[:, pulsed] for laps in (1, 2))
    if _differ(early, late, _REPEATS).any():
        raise InputError("A reset's values change from period to period, so no attractor is defined. Use simulate.")


def refuse_bad_periods(values: ResetValues) -> None:
    if not (is_good := np.isfinite(values.periods) & (values.periods > 0)).all():
        raise InputError(f"The period of a reset must be positive, and comes to {values.periods[~is_good][0]:g}.")
    if (is_late := values.last_offsets > values.periods).any():
        raise InputError(
            f"A reset that acts every {values.periods[is_late][0]:g} has the time {values.last_offsets[is_late][0]:g}. "
            "With 'every', 'at' gives times within one period."
        )


def _differ(rates: Samples, others: Samples, share: float) -> Mask:
    with np.errstate(invalid="ignore"):
        size = np.nanmax(np.abs(rates), axis=1, keepdims=True, initial=0.0)
        return (np.abs(rates - others) > share * size).any(axis=(1, 2))


def _stops(system: System, thetas: Thetas, period: Numbers, *, variation: States) -> Stops:
    """Their number is a power of two, or 0, since each number is a compilation of its own."""
    marks = landmarks(system, thetas, _BEYOND * period, resolution=STOP_MARGIN)
    sharpness = _sharpness(system, thetas, period, marks, variation)
    sharpest_first = np.lexsort((-sharpness, marks.point))
    chosen = (sharpness[sharpest_first] > _SHARP) & (rank_in_group(marks.point) < _MOST_STOPS // 2)
    rows = sharpest_first[chosen]
    sharp = Landmarks(point=marks.point[rows], before=marks.before[rows], after=marks.after[rows])

    point, time = _on_both_sides(sharp, STOP_MARGIN * period)
    stops = _by_point(len(thetas), point, time % period[point])
    width = stops.shape[1] and 2 ** int(np.ceil(np.log2(stops.shape[1])))
    return np.pad(stops, ((0, 0), (0, width - stops.shape[1])), constant_values=np.inf)


def _sharpness(system: System, thetas: Thetas, period: Numbers, marks: Landmarks, variation: States) -> Numbers:
    """By how much the field misses a smooth curve, on either side of each landmark."""
    if not len(marks.point):
        return np.zeros(0)
    own_period = period[marks.point, None]
    times: SampleNumbers = np.column_stack([marks.before, marks.after, marks.before[:, None] + own_period * _AROUND])
    states = box_points(system, _STATES_AT_A_LANDMARK)
    y = np.broadcast_to(states, (*times.shape, *states.shape))
    rates = finite_part(rates_at(system, thetas[marks.point], y, (times % own_period)[:, :, None]))
    smooth = np.einsum("t,rtsn->rsn", _CUBIC, rates[:, 2:])
    miss = np.abs(rates[:, :2] - smooth[:, None]).max(axis=(1, 2))
    beyond_rounding = miss > _CHANGES * np.abs(rates).max(axis=(1, 2))
    return (beyond_rounding * miss / np.maximum(np.maximum(variation[marks.point], miss), NONZERO)).max(axis=1)


def _on_both_sides(marks: Landmarks, margin: Numbers) -> tuple[Integers, Numbers]:
    """The point and the time of two stops for each landmark."""
    own = margin[marks.point]
    return np.tile(marks.point, 2), np.concatenate([marks.before - own, marks.after + own])


def _by_point(points: int, point: Integers, time: Numbers) -> Stops:
    order = np.lexsort((time, point))
    rank = rank_in_group(point[order])
    stops = np.full((points, rank.max(initial=-1) + 1), np.inf)
    stops[point[order], rank] = time[order]
    return stops
