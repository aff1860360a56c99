"""The system whose equilibria and cycles are followed: the model's, in all its states, with its free directions held.

A conserved total or a common phase makes every solution one of a continuum. Each is therefore drawn back to one value,
at the system's `restoring_rate`. That adds one known exponent, which `own_exponents` drops again.

1. The model holds its totals itself, at a rate that suits the field throughout its box. At the equilibria of a stiff
   network, that rate can be so high that its rounding drowns the slow reactions. It is then replaced: see `_fitting`.
2. For each common phase, the reference angle is drawn to 0, and the other angles are measured from it, as in `phases`.
   Oscillators that lock are then an equilibrium, however fast they turn. A lone phase is left as it is: where it turns,
   the model has a cycle.

Only the phases that are common at all the parameter points of a call are held.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.arrays import Thetas
from basinscope.analysis.equilibria.roots import find_roots
from basinscope.analysis.integration.field import box_points, linearise
from basinscope.analysis.integration.traced import Parameters, Scalar, Vector
from basinscope.analysis.linalg import finite_part
from basinscope.analysis.reduction.shifts import Shifts, common_shifts
from basinscope.models.model import Model
from basinscope.models.system import System, free_system_of, system_of

_POINTS_TRIED = 9  # of a call's parameter points, at which the rates of a network are measured
_TOLERATED = 1e3  # a rate that is off by this factor costs three digits, which is not worth compiling another system
_UNROUND = (math.sqrt(5) - 1) / 2  # times a power of 2: the same on every machine, and no eigenvalue of the field's own


@dataclass(frozen=True, eq=False, kw_only=True)
class _PhasesHeld(System):
    phases: int
    rate: float

    @property
    def held(self) -> int:
        return super().held + self.phases

    @property
    def restoring_rate(self) -> float:
        return self.rate


def held_system(model: Model, thetas: Thetas) -> System:
    """The system to solve at these parameter points. It is the model's own if there is nothing to change."""
    system = system_of(model)
    if not system.is_plain_flow:
        return system
    with np.errstate(all="ignore"):
        if system.totals is not None:
            some = thetas[np.unique(np.linspace(0, len(thetas) - 1, _POINTS_TRIED).astype(int))]
            system = _fitting(system, free_system_of(model), some)
        shifts = tuple(shift for shift in common_shifts(system, thetas) if not shift.lone)
        return _with_phases_held(system, shifts) if shifts else system


def _fitting(system: System, free: System, thetas: Thetas) -> System:
    """The system with its totals held at a rate that suits its equilibria.

    A total's *turnover* is the sum of the fluxes through its states, as a share of it. Holding it more slowly magnifies
    the rounding of those fluxes, and holding it faster adds rounding of its own. So the rate is amid the turnovers.
    """
    assert system.totals is not None
    point, states = find_roots(system, thetas)
    _, jacobian = linearise(free, thetas[point], states)
    weights, _ = system.totals.at(thetas[point])
    fluxes = np.abs(finite_part(jacobian) * states[:, None]).sum(axis=2)
    turnovers = np.einsum("rji,ri->rj", np.abs(weights), fluxes) / np.abs(weights * states[:, None]).sum(axis=2)

    moving = [values[np.isfinite(values) & (values > 0)] for values in turnovers.T]
    typical = [float(np.median(values)) for values in moving if len(values)]
    if not typical or min(typical) / _TOLERATED < system.restoring_rate < max(typical) * _TOLERATED:
        return system
    return _with_totals_held(system, free, rate=_rate_near(math.sqrt(min(typical) * max(typical))))


@functools.lru_cache(maxsize=64)
def _with_totals_held(system: System, free: System, rate: float) -> System:
    assert system.totals is not None
    totals = dataclasses.replace(system.totals, rate=rate)

    def rhs(t: Scalar, y: Vector, theta: Parameters) -> Vector:
        return free.rhs(t, y, theta) + totals.restoring(y, theta)

    return dataclasses.replace(system, rhs=jax.jit(rhs, inline=True), totals=totals)


@functools.lru_cache(maxsize=64)
def _with_phases_held(system: System, shifts: Shifts) -> System:
    """A reference is no longer an angle, and no other rate depends on it. So it is exactly 0 at every solution."""
    is_reference = np.isin(np.arange(system.n), [shift.reference for shift in shifts])
    rate = system.restoring_rate or _typical_rate(system)

    def rhs(t: Scalar, y: Vector, theta: Parameters) -> Vector:
        rates = system.rhs(t, jnp.where(is_reference, 0.0, y), theta)
        turning = sum(rates[shift.reference] * np.array(shift.turns, float) for shift in shifts)
        return jnp.where(is_reference, -rate * y, rates - turning)

    fields = {field.name: getattr(system, field.name) for field in dataclasses.fields(system)}
    fields["rhs"] = jax.jit(rhs, inline=True)
    fields["angle"] = system.angle & ~is_reference
    return _PhasesHeld(**fields, phases=len(shifts), rate=rate)


def _typical_rate(system: System) -> float:
    """A rate amid the field's own, which makes it no stiffer: the mean size of its eigenvalues at one state."""
    _, jacobian = linearise(system, system.theta[None], box_points(system, 1))
    return _rate_near(float(np.abs(np.linalg.eigvals(finite_part(jacobian))).mean()) or 1.0)


def _rate_near(rate: float) -> float:
    return float(_UNROUND * 2.0 ** round(math.log2(rate)))
