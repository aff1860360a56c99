"""Continuation for a model with delays: in the flows of rising orders, until two in a row agree.

The first order is the least that resolves every frequency at which an equilibrium in the ranges could lose stability.
The result is that of the last order, without the states of its lines.
"""

import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

from basinscope.analysis.arrays import Floats, Thetas
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.delays.histories import orders_of
from basinscope.analysis.delays.roots import critical_phases, leading_roots
from basinscope.analysis.delays.unfolding import unfolded
from basinscope.analysis.equilibria.roots import find_roots
from basinscope.analysis.equilibria.stability import Type
from basinscope.models.model import Model
from basinscope.models.system import System

_FURTHER_ROOTS = 4  # that are given, beyond one for each state
_SAME = 1e-4  # of a range, between two orders. The higher is then far better
_SAME_PERIOD = 1e-3
_SAME_CURVE = 1e-2  # of a range: curves are compared as polygons
_SHARES = np.linspace(0, 1, 9)  # of each range, at which the first order is chosen
_EFFORT = 4
_REACH = 1.25  # times the order: frequency x delay, up to which a line is roughly right


def root_count(system: System) -> int:
    return system.n + _FURTHER_ROOTS


def at_rising_orders(model: Model, family: Family, compute: Callable[[Model], xr.Dataset]) -> xr.Dataset:
    orders = orders_of(family.system)
    needed = _highest_phase(family) / _REACH
    first = min(int(np.searchsorted(orders, needed)), len(orders) - 2)
    found = compute(unfolded(model, orders[first]))
    for order in orders[first + 1 :]:
        before = found
        found = compute(unfolded(model, order))
        if agree := _agree(family, before, found):
            break
    if not agree or needed > order:
        warnings.warn(
            f"The history is not resolved over all of these ranges, even at the highest order ({order}). Some "
            "bifurcations may be missed or misplaced. Choose ranges with shorter delays or milder oscillations.",
            RuntimeWarning,
            stacklevel=4,
        )
    return _in_own_states(family, found).assign_attrs(
        history_order=order, history_resolved=int(agree and needed <= order)
    )


def _highest_phase(family: Family) -> float:
    system = family.system
    shares = np.stack(np.meshgrid(*[_SHARES] * len(family.free)), axis=-1).reshape(-1, len(family.free))
    thetas = _thetas(family, family.low + shares * (family.high - family.low))
    point, states = find_roots(system, thetas, effort=_EFFORT)
    return float(critical_phases(system, thetas[point], states).max(initial=0))


def _thetas(family: Family, values: Floats) -> Thetas:
    return family.thetas(np.column_stack([np.zeros((len(values), family.system.n)), values]))


def _agree(family: Family, a: xr.Dataset, b: xr.Dataset) -> bool:
    compare = _curves_lie_on if "curve" in a else _branches_lie_on
    return compare(family, a, b) and compare(family, b, a)


def _branches_lie_on(family: Family, a: xr.Dataset, b: xr.Dataset) -> bool:
    """Whether `b` has each bifurcation of `a`, and the periods of its stable cycles at the ends of the range."""
    gap = np.abs(a["bifurcation_value"].values[:, None] - b["bifurcation_value"].values) / (family.high - family.low)
    is_same = (gap < _SAME) & (a["bifurcation_kind"].values[:, None] == b["bifurcation_kind"].values)
    if not is_same.any(axis=1).all():
        return False
    for end in (family.low[0], family.high[0]) if "period" in a else ():
        own, others = (ds["period"].values[np.isclose(ds["value"], end) & ds["stable"].values] for ds in (a, b))
        if not np.isclose(own[:, None], others, rtol=_SAME_PERIOD).any(axis=1).all():
            return False
    return True


def _curves_lie_on(family: Family, a: xr.Dataset, b: xr.Dataset) -> bool:
    """Whether each point of `a` lies on a side of a curve of the same kind in `b`."""
    own, others = ((ds["value"].values - family.low) / (family.high - family.low) for ds in (a, b))
    is_side = np.append(np.diff(b["curve"].values) == 0, False)[: len(others)]
    sides = (np.roll(others, -1, axis=0) - others) * is_side[:, None]
    for place, kind in zip(own, a["kind"].values):
        along = np.clip(((place - others) * sides).sum(axis=1) / ((sides**2).sum(axis=1) + 1e-300), 0, 1)
        distance = np.linalg.norm(others + along[:, None] * sides - place, axis=1)
        if not ((distance < _SAME_CURVE) & (b["kind"].values == kind)).any():
            return False
    return True


def _in_own_states(family: Family, found: xr.Dataset) -> xr.Dataset:
    """With the true leading roots in place of the flow's eigenvalues, and only its leading multipliers."""
    system = family.system
    count = root_count(system)
    found = found.isel(state=slice(system.n), multiplier=slice(count), missing_dims="ignore")
    if "eigenvalues" not in found:
        return found
    along = leading_roots(system, _thetas(family, found["value"].values), found["equilibrium"].values, count=count)
    at_bifurcations = _thetas(family, found["bifurcation_value"].values)
    critical = leading_roots(system, at_bifurcations, found["bifurcation_state"].values, count=count)
    is_marked = found["kind"].values == Type.NON_HYPERBOLIC
    return found.drop_dims("eigenvalue").assign(
        eigenvalues=(("point", "eigenvalue"), along.values),
        bifurcation_eigenvalues=(("bifurcation", "eigenvalue"), critical.values),
        kind=found["kind"].copy(data=np.where(is_marked, Type.NON_HYPERBOLIC, along.kind).astype(np.int8)),
        stable=("point", along.stable & ~is_marked),
    )
