"""The branches of cycles along one parameter, with their bifurcations, as a dataset."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from basinscope.analysis.categories import flags
from basinscope.analysis.continuation.branches import find_branches
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.continuation.walker import Ending
from basinscope.analysis.periodic import portrait
from basinscope.analysis.periodic.branches import CycleBranch, Diagram, same_point
from basinscope.analysis.periodic.correction import Corrector, Cycle, between
from basinscope.analysis.periodic.events import Event
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.kinds import CycleBifurcation
from basinscope.analysis.periodic.matching import passages
from basinscope.analysis.periodic.mesh import halved
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.precision import in_float64
from basinscope.sweeps.api.bars import Shown, in_stages
from basinscope.sweeps.api.branches.bifurcations import checked_family, end_variables
from basinscope.sweeps.api.branches.cycle_search import diagrams, is_forced
from basinscope.sweeps.api.branches.delayed import at_rising_orders
from basinscope.sweeps.api.branches.equilibria import EFFORT, face_words, numbered
from basinscope.sweeps.api.branches.shot_cycles import shot_diagrams, variables_of
from basinscope.sweeps.api.drift import on_the_drift

_STAGES = 4  # the equilibria, the sweep, the branches and their description
_DOUBLINGS = 4  # in a row, at which the doubled branch is followed. Each costs twice the last
_PHASES = 128, 512  # the fewest and the most states that are kept of each orbit
_PHASES_PER_INTERVAL = 8  # of its mesh, so that they come within 2% of a sharp extreme
_AT_FOLD = 1e-5  # of the range: an infinite period this close to a fold of equilibria is at that fold


class _Row(NamedTuple):
    """One point of the dataset."""

    branch: int
    field: CycleField
    cycle: Cycle
    event: Event | None = None
    laps: int = 1  # a doubled branch begins with two laps of its parent
    own: bool = True  # false where the event belongs to another branch, which this one ends at


@on_the_drift
@in_float64
def cycles(
    model: Model,
    name: str,
    limits: Sequence[float],
    params: Mapping[str, float] | None = None,
    *,
    effort: int = EFFORT,
    progress: Shown = None,
) -> xr.Dataset:
    """The branches of cycles along one parameter, stable or not, with their periods, multipliers and bifurcations.

    Branches start from every Hopf point and from the cycles that a coarse sweep finds. They are followed through
    folds, and on to the doubled or crossing branch. An isolated branch that is nowhere stable is missed. A map's
    fixed points count as cycles of period 1.

    Args:
        model: The model, which may be periodically forced, have resets, or be a map.
        name: The parameter to vary.
        limits: Its range, `(low, high)`.
        params: Values for the other parameters.
        effort: The number of values that are swept, and of starts at each, is proportional to it.
        progress: True for a bar. A function is called with the number of stages that are done, and their total.

    Example:
        >>> def rates(t, y, p):
        ...     growth = p["m"] + y @ y - (y @ y) ** 2
        ...     return [growth * y[0] - y[1], growth * y[1] + y[0]]
        >>> ring = Model(rates, ["x", "y"], {"m": 0.1}, {"x": (-2, 2), "y": (-2, 2)})
        >>> (cycles(ring, "m", (-0.5, 0.5)).bifurcation_value.values.round(6) + 0).tolist()  # a fold, a Hopf point
        [-0.25, 0.0]
    """
    if not isinstance(name, str):
        raise InputError(f"Name one parameter, as in cycles(model, 'r', (0, 1)), not {name!r}.")
    family, attrs = checked_family(model, {name: limits}, params, effort, steady=False)
    if family.system.delays:
        options: dict[str, Any] = {"effort": effort, "progress": progress}
        return at_rising_orders(model, family, lambda flow: cycles(flow, name, limits, params, **options))
    forced = is_forced(family)
    with in_stages(progress, total=_STAGES) as stage_done:
        method = _by_collocation if family.system.is_plain_flow else _by_shooting
        variables, is_complete = method(model, family, stage_done, forced=forced, effort=effort)
        stage_done()
    attrs["forced"] = int(forced)
    if not is_complete:
        attrs["branches_followed"] = "some"
    found = xr.Dataset(variables, coords={"state": list(model.states)})
    return found.assign_attrs(attrs, parameter=name, range=[float(family.low[0]), float(family.high[0])])


def _by_collocation(
    model: Model, family: Family, stage_done: Callable[[], object], *, forced: bool, effort: int
) -> tuple[dict[str, Any], bool]:
    """The variables, and whether every branch that was met was followed."""
    steady = [] if forced else find_branches(family, effort, 4 * effort + 1)
    stage_done()
    (diagram,) = diagrams(model, [family], [steady], stage_done, forced=forced, effort=effort, doublings=_DOUBLINGS)
    diagram.branches.sort(key=_order)
    with np.errstate(all="ignore"):
        rows = [row for index in range(len(diagram.branches)) for row in _rows(diagram, index)]
        return _branch_variables(model, diagram, rows) | _bifurcation_variables(diagram, rows), diagram.complete


def _by_shooting(
    model: Model, family: Family, stage_done: Callable[[], object], *, forced: bool, effort: int
) -> tuple[dict[str, Any], bool]:
    stage_done()
    (diagram,) = shot_diagrams(model, [family], stage_done, forced=forced, effort=effort, doublings=_DOUBLINGS)
    with np.errstate(all="ignore"):
        return variables_of(model, diagram), diagram.complete


def _order(branch: CycleBranch) -> tuple[float, ...]:
    """By face, then by least period. Branches whose periods all but agree stay in the order in which they are found."""
    present, period = branch.field.present, branch.least_period
    return present.sum(), *present[::-1], float(f"{period:.4g}")


def _rows(diagram: Diagram, index: int) -> list[_Row]:
    """A branch's cycles, with its bifurcations and the cycles at the model's own value of the parameter among them."""
    branch = diagram.branches[index]
    field, path, last = branch.field, branch.path, len(branch.path.arcs)
    rows = {float(i): _Row(index, field, cycle) for i, cycle in enumerate(path.points)}
    default = float(field.shares(field.family.theta[list(field.family.free)])[0])
    for i, arc in enumerate(path.arcs):
        for share in passages(arc, 0, default):
            if cycle := Corrector(field).land(*halved(*between(arc, share)), axis=0, share=default):
                rows[round(i + share, 4)] = _Row(index, field, cycle)  # in place of a cycle that is all but the same
    rows |= {event.position: _Row(index, field, event.cycle, event) for event in branch.events}
    for side, end in enumerate(path.ends):
        if end == Ending.INFINITE_PERIOD:
            cycle = branch.outer(side)
            rows[side * last] = _Row(index, field, cycle, Event(CycleBifurcation.INFINITE_PERIOD, side * last, cycle))
        elif junction := diagram.junction_at(branch, side):
            event, laps = junction.event, 2 if end == Ending.JOINS else 1
            place = side * (last + 2) - 1 if event.cycle is not path.first else 0
            rows[place] = _Row(index, junction.field, event.cycle, event, laps, own=junction.branch is None)
    return [rows[position] for position in sorted(rows)]


def _ends(diagram: Diagram, branch: CycleBranch) -> list[Ending]:
    """As for equilibria, a population that vanishes at a listed branch point makes the branch join another."""
    ends = enumerate(branch.path.ends)
    return [Ending.JOINS if end == Ending.BOUNDARY and diagram.junction_at(branch, i) else end for i, end in ends]


def _value(diagram: Diagram, row: _Row) -> float:
    family, value = diagram.family, float(row.field.values(row.cycle.orbit.shares)[0])
    default, span = family.theta[family.free[0]], family.high[0] - family.low[0]
    if row.event and row.event.kind == CycleBifurcation.INFINITE_PERIOD:
        return next((fold for fold in diagram.folds if abs(fold - value) < _AT_FOLD * span), value)
    return float(default) if abs(value - default) < 1e-14 * span else value


def _branch_variables(model: Model, diagram: Diagram, rows: list[_Row]) -> dict[str, Any]:
    system = diagram.family.system
    phases = (
        int(np.clip(_PHASES_PER_INTERVAL * max((row.cycle.orbit.intervals for row in rows), default=0), *_PHASES)) + 1
    )
    extents = np.reshape([portrait.extent(row.field, row.cycle.orbit) for row in rows], (-1, 3, system.n))
    courses = [portrait.course(row.field, row.cycle.orbit, phases, row.laps) for row in rows]
    multipliers = np.array([portrait.multipliers(row.field, row.cycle, row.laps) for row in rows], complex)
    return {
        "branch": ("point", np.array([row.branch for row in rows], int)),
        "value": ("point", np.array([_value(diagram, row) for row in rows], float)),
        "period": ("point", np.array([row.laps * row.cycle.orbit.period for row in rows], float)),
        "stable": ("point", np.array([row.cycle.spectrum.stable and not row.event for row in rows], bool)),
        "multipliers": (("point", "multiplier"), multipliers.reshape(-1, system.n - system.held)),
        **{f"state_{name}": (("point", "state"), extents[:, i]) for i, name in enumerate(portrait.Extent._fields)},
        "survives": (("point", "state"), np.array([row.field.present for row in rows], bool).reshape(-1, system.n)),
        "orbit": (("point", "phase", "state"), np.reshape([states for _, states in courses], (-1, phases, system.n))),
        "orbit_time": (("point", "phase"), np.reshape([times for times, _ in courses], (-1, phases))),
        "branch_label": ("branch_index", numbered(_words(model, branch) for branch in diagram.branches)),
        **end_variables("branch", [_ends(diagram, branch) for branch in diagram.branches], Ending),
    }


def _words(model: Model, branch: CycleBranch) -> str:
    absent = ~branch.field.present
    return f"cycle ({face_words(model, absent)})" if absent.any() else "cycle"


def _bifurcation_variables(diagram: Diagram, rows: list[_Row]) -> dict[str, Any]:
    """Each bifurcation once, though a branch point is found on both branches."""
    kept: list[tuple[int, _Row, Event]] = []
    marked = [(i, row, row.event) for i, row in enumerate(rows) if row.event and row.own]
    # A branch point is best located where its multiplier crosses 1, not on the branch that turns there.
    for i, row, event in sorted(marked, key=lambda marked: marked[2].beside is None):
        if not any(
            same_point(row.field, event, old.field, known) and event.group == known.group for _, old, known in kept
        ):
            kept.append((i, row, event))
    kept.sort(key=lambda marked: _value(diagram, marked[1]))
    infinite = np.array([event.kind == CycleBifurcation.INFINITE_PERIOD for _, _, event in kept], bool)
    states = [
        (portrait.slowest_state if slow else portrait.first_state)(row.field, row.cycle.orbit)
        for slow, (_, row, _) in zip(infinite, kept)
    ]
    periods = [row.cycle.orbit.period for _, row, _ in kept]
    return {
        "bifurcation_kind": ("bifurcation", np.array([e.kind for _, _, e in kept], np.int8), flags(CycleBifurcation)),
        "bifurcation_value": ("bifurcation", np.array([_value(diagram, row) for _, row, _ in kept], float)),
        "bifurcation_period": ("bifurcation", np.where(infinite, np.inf, periods)),
        "bifurcation_state": (("bifurcation", "state"), np.reshape(states, (-1, diagram.family.system.n))),
        "bifurcation_branch": ("bifurcation", np.array([row.branch for _, row, _ in kept], int)),
        "bifurcation_point": ("bifurcation", np.array([i for i, _, _ in kept], int)),
        "changes_stability": ("bifurcation", np.array([e.cycle.spectrum.otherwise_stable for *_, e in kept], bool)),
    }
