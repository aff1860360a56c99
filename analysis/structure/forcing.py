"""Whether a field that mentions time really changes with it, and whether it repeats as its model says.

That can differ from point to point, as where an amplitude is 0. The field is compared at generic states, at times
spread over one period. Forcing that acts only between those times, or only elsewhere in the box, goes unnoticed.
"""

import numpy as np

from basinscope.analysis.arrays import Mask, Numbers, Samples, Thetas
from basinscope.analysis.integration.field import box_points, declared_periods, rates_at
from basinscope.models.errors import InputError
from basinscope.models.system import System

_PROBES = 128
_WITHOUT_A_PERIOD = 100.0  # the span of time that is probed then
# Shares of a state's largest rate.
_CHANGES = 1e-13  # more than rounding
_REPEATS = 1e-3  # lets a period pass that was typed with a few digits


def forcing_periods(system: System, thetas: Thetas) -> Numbers:
    """The forcing period at each parameter point; infinite where the field does not change with time."""
    if not system.uses_time:
        return np.full(len(thetas), np.inf)
    periods = declared_periods(system, thetas)
    valid = np.isfinite(periods) & (periods > 0)
    phases = (np.arange(_PROBES) + np.random.default_rng(0).random(_PROBES)) / _PROBES
    times = np.where(valid, periods, _WITHOUT_A_PERIOD)[:, None] * phases
    y = np.broadcast_to(box_points(system, _PROBES), (len(thetas), _PROBES, system.n))
    rates = rates_at(system, thetas, y, times)
    at_zero = rates_at(system, thetas, y)
    a_period_later = rates_at(system, thetas, y, times + np.where(valid, periods, 0.0)[:, None])

    forced = _differ(rates, at_zero, _CHANGES)
    if (forced & ~valid).any():
        raise InputError(
            "The equations depend on t, but the model has no positive forcing period. Attractors are defined only "
            "for periodic forcing: set forcing_period, such as '2*pi/omega'."
        )
    misdeclared = forced & _differ(rates, a_period_later, _REPEATS)
    if misdeclared.any():
        raise InputError(
            f"The equations do not repeat after the forcing period {periods[misdeclared][0]:g}. "
            "Set forcing_period to their true period in t."
        )
    return np.where(forced, periods, np.inf)


def _differ(rates: Samples, others: Samples, share: float) -> Mask:
    with np.errstate(invalid="ignore"):
        size = np.nanmax(np.abs(rates), axis=1, keepdims=True, initial=0.0)
        return (np.abs(rates - others) > share * size).any(axis=(1, 2))
