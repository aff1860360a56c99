"""The branches of equilibria along one parameter, with their bifurcations, as a dataset."""

import dataclasses
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from basinscope.analysis.categories import flags
from basinscope.analysis.continuation.arclength import EquilibriumEnding
from basinscope.analysis.continuation.branches import Branch, find_branches, follows_every_branch, outer_samples
from basinscope.analysis.continuation.crossings import SAME_POINT, Bifurcation, Crossing, affects_attractor
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.continuation.hopf import Criticality, criticality, first_lyapunov
from basinscope.analysis.continuation.walker import Ending
from basinscope.analysis.delays.linear import refuse_bad_delays
from basinscope.analysis.equilibria.stability import Type, spectrum, stability
from basinscope.analysis.reduction.holding import held_system
from basinscope.models import entries
from basinscope.models.checks import finite
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.parameters import parameter_grid
from basinscope.models.precision import in_float64
from basinscope.models.system import refuse_given_times, refuse_unless_flow, system_of
from basinscope.sweeps.api.branches.delayed import at_rising_orders
from basinscope.sweeps.api.branches.equilibria import EFFORT, attributes, check_search, face_words, numbered
from basinscope.sweeps.api.drift import on_the_drift
from basinscope.sweeps.planning.placement import check_totals


class _Special(NamedTuple):
    point: np.ndarray
    branch: int
    crossing: Crossing


@on_the_drift
@in_float64
def bifurcations(
    model: Model, name: str, limits: Sequence[float], params: Mapping[str, float] | None = None, *, effort: int = EFFORT
) -> xr.Dataset:
    """Every feasible branch of equilibria along one parameter, with its fold, Hopf and branch points.

    Branches are followed by pseudo-arclength continuation, from the equilibria at a grid of values and from each
    branch point. A small isolated loop can be missed. `cycles` follows the cycles.

    Args:
        model: The model.
        name: The parameter to vary.
        limits: Its range, `(low, high)`.
        params: Values for the other parameters.
        effort: The number of values at which equilibria are sought, and of starts at each, is proportional to it.

    Example:
        >>> fished = Model(lambda t, y, p: y * (1 - y) - p["h"], ["n"], {"h": 0.1}, {"n": (0, 1)}, populations=["n"])
        >>> bifurcations(fished, "h", (0.1, 0.5)).bifurcation_value.values.round(9).tolist()
        [0.25]
    """
    if not isinstance(name, str):
        raise InputError(f"Name one parameter, as in bifurcations(model, 'r', (0, 1)), not {name!r}.")
    family, attrs = checked_family(model, {name: limits}, params, effort)
    if family.system.delays:
        return at_rising_orders(model, family, lambda flow: bifurcations(flow, name, limits, params, effort=effort))
    branches = find_branches(family, effort, 4 * effort + 1)
    with np.errstate(all="ignore"):
        special = _distinct(family, branches)
        found = xr.Dataset(
            _branch_variables(model, family, branches, special) | _bifurcation_variables(family, branches, special),
            coords={"state": list(model.states)},
        )
    return found.assign_attrs(attrs, parameter=name, range=[float(family.low[0]), float(family.high[0])])


def checked_family(
    model: Model,
    ranges: Mapping[str, Sequence[float]],
    params: Mapping[str, float] | None,
    effort: int,
    steady: bool = True,
) -> tuple[Family, dict[str, Any]]:
    """Refuse bad arguments, and forcing if the model must be `steady`. Also gives the dataset's attributes."""
    if steady and not system_of(model).delays:
        call = "bifurcations" if len(ranges) == 1 else "bifurcation_curves without cycles=True"
        refuse_unless_flow(model, call, "Use cycles, or bifurcation_curves with cycles=True.")
    refuse_given_times(model, "Continuation")
    system, sides = system_of(model), []
    if params is not None and not isinstance(params, Mapping):
        raise InputError(f"params must be a dict that fixes the other parameters, not {type(params).__name__}.")
    grid = parameter_grid(model, params)
    for name in grid.swept:
        raise InputError(f"The parameter {name!r} has several values in params. Fix it to one number.")
    places = entries.places(ranges, model.params)
    for name, limits in ranges.items():
        if np.ndim(model.params.get(name, 0.0)):
            example = entries.first_entry(name, model.params)
            raise InputError(f"The parameter {name!r} is an array. Give the range to one entry, such as '{example}'.")
        if name in (params or {}):
            raise InputError(f"The parameter {name!r} is given a range and is fixed in params. Remove it from params.")
        sides.append(_checked_range(name, limits))
        model._refuse_held(name, sides[-1])
    low, high = np.array(sides).T
    family = Family(system, grid.thetas()[0], tuple(span.start for span in places.values()), low, high)
    values = low + (high - low) * np.array([[0.0], [0.37], [1.0]])
    thetas = family.thetas(np.column_stack([np.zeros((3, system.n)), values]))
    refuse_bad_delays(system, thetas)
    check_totals(model, grid, thetas)
    check_search(system, thetas if steady else thetas[:0], effort)
    family = dataclasses.replace(family, system=held_system(model, thetas))
    attrs = attributes(model, {name: value for name, value in grid.fixed.items() if name not in ranges})
    return family, attrs | {"branches_followed": "all" if follows_every_branch(family.system, effort) else "stable"}


def end_variables(what: str, ends: Sequence[Sequence[int]], names: type[IntEnum] = EquilibriumEnding) -> dict[str, Any]:
    """Why each branch or curve stops."""
    table = np.array(ends, np.int8).reshape(-1, 2)
    return {
        f"{what}_end": ((f"{what}_index", "end"), table, flags(names)),
        f"{what}_finished": (f"{what}_index", ~np.isin(table, [Ending.STALLED, Ending.TOO_LONG]).any(axis=1)),
    }


def gap(family: Family, a: np.ndarray, b: np.ndarray) -> float:
    """The distance between two points, in boxes and ranges."""
    n, system = family.system.n, family.system
    states = system.difference(a[:n], b[:n]) / (system.width + np.abs(a[:n]))
    return float(np.abs(np.r_[states, (a[n:] - b[n:]) / (family.high - family.low)]).max())


def _checked_range(name: str, limits: Any) -> tuple[float, float]:
    try:
        low, high = [] if isinstance(limits, str | Mapping) else limits
    except (TypeError, ValueError):
        raise InputError(f"The range of {name!r} must be two numbers, (low, high), such as (0, 1).") from None
    low, high = finite(f"The low end of {name!r}", low), finite(f"The high end of {name!r}", high)
    if not 1e-9 * abs(low) < high - low < np.inf:
        raise InputError(f"The range of {name!r} is empty or too narrow: low ({low:g}) must be below high ({high:g}).")
    return low, high


def _distinct(family: Family, branches: list[Branch]) -> list[_Special]:
    """Each bifurcation once, though a branch point is found on every branch through it."""
    kept: list[_Special] = []
    for index, branch in enumerate(branches):
        for crossing in branch.crossings:
            point = branch.face.decode(crossing.sample.u)
            alike = (
                old.point
                for old in kept
                if old.crossing.kind == crossing.kind
                and np.isclose(old.crossing.frequency, crossing.frequency, equal_nan=True)
                and np.array_equal(branches[old.branch].face.present, branch.face.present)
            )
            if all(gap(family, point, other) > SAME_POINT for other in alike):
                kept.append(_Special(point, index, crossing))
    return sorted(kept, key=lambda special: special.point[-1])


def _drawn(branch: Branch, special: list[_Special]) -> tuple[np.ndarray, np.ndarray, list[Ending]]:
    """A branch's points with its bifurcations among them, which of them are bifurcations, and its ends."""
    face, path, ends = branch.face, branch.path, list(branch.path.ends)
    rows = {float(i): (face.decode(u), False) for i, u in enumerate(path.u)}
    rows |= {crossing.position: (face.decode(crossing.sample.u), True) for crossing in branch.crossings}
    for side, sample in enumerate(outer_samples(path)):
        if ends[side] == Ending.BOUNDARY:
            limit = face.limit(sample)
            meetings = (s.point for s in special if s.crossing.kind == Bifurcation.BRANCH)
            meeting = min(meetings, key=lambda point: gap(face.family, limit, point), default=None)
            if meeting is not None and gap(face.family, limit, meeting) < 10 * SAME_POINT:
                rows[side * (len(path.u) + 1) - 1], ends[side] = (meeting, True), Ending.JOINS
    points, marked = zip(*(rows[position] for position in sorted(rows)))
    return np.array(points), np.array(marked), ends


def _branch_variables(model: Model, family: Family, branches: list[Branch], special: list[_Special]) -> dict[str, Any]:
    system = family.system
    drawn = [_drawn(branch, special) for branch in branches]
    points = np.concatenate([np.empty((0, system.n + 1)), *(points for points, _, _ in drawn)])
    marked = np.concatenate([np.empty(0, bool), *(marked for _, marked, _ in drawn)])
    states = points[:, :-1]
    linear = stability(system, family.thetas(points), states)
    return {
        "branch": ("point", np.repeat(np.arange(len(drawn)), [len(points) for points, _, _ in drawn])),
        "value": ("point", points[:, -1]),
        "equilibrium": (("point", "state"), states),
        "survives": (("point", "state"), ~(system.population & (states == 0))),
        "kind": ("point", np.where(marked, Type.NON_HYPERBOLIC, linear.kind).astype(np.int8), flags(Type)),
        "stable": ("point", linear.stable & ~marked),
        "eigenvalues": (("point", "eigenvalue"), linear.eigenvalues),
        "branch_label": ("branch_index", numbered(face_words(model, ~branch.face.present) for branch in branches)),
        **end_variables("branch", [ends for _, _, ends in drawn]),
    }


def _bifurcation_variables(family: Family, branches: list[Branch], special: list[_Special]) -> dict[str, Any]:
    n = family.system.n
    points = np.reshape([s.point for s in special], (-1, n + 1))
    jacobians = np.reshape([s.crossing.sample.at.derivatives[:, :n] for s in special], (-1, n, n))
    eigenvalues = family.system.own_exponents(spectrum(jacobians))
    coefficients, sides = np.full(len(special), np.nan), np.zeros(len(special), np.int8)
    for i, (point, branch, crossing) in enumerate(special):
        if crossing.kind == Bifurcation.HOPF:
            block = np.union1d(crossing.block, np.flatnonzero(branches[branch].face.present))
            coefficients[i] = first_lyapunov(family, point, block, crossing.frequency)
            sides[i] = criticality(coefficients[i])
    return {
        "bifurcation_kind": ("bifurcation", np.array([s.crossing.kind for s in special], np.int8), flags(Bifurcation)),
        "bifurcation_value": ("bifurcation", points[:, -1]),
        "bifurcation_state": (("bifurcation", "state"), points[:, :-1]),
        "bifurcation_branch": ("bifurcation", np.array([s.branch for s in special], int)),
        "bifurcation_eigenvalues": (("bifurcation", "eigenvalue"), eigenvalues),
        "changes_stability": ("bifurcation", affects_attractor(eigenvalues)),
        "frequency": ("bifurcation", np.array([s.crossing.frequency for s in special], float)),
        "first_lyapunov": ("bifurcation", coefficients),
        "criticality": ("bifurcation", sides, flags(Criticality)),
    }
