"""What `cycles` and `bifurcation_curves` do for a map, or for a flow with resets."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from basinscope.analysis.arrays import Numbers, States
from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind, flags
from basinscope.analysis.continuation import arclength
from basinscope.analysis.continuation.arclength import Sample
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.continuation.walker import Ending
from basinscope.analysis.continuation.zeros import zeros
from basinscope.analysis.equilibria.roots import find_roots
from basinscope.analysis.orbits.averages import averages
from basinscope.analysis.orbits.tracing import Trajectory, trace
from basinscope.analysis.periodic.kinds import CycleBifurcation
from basinscope.analysis.shooting.branches import ShotBranch, ShotDiagram, ShotEvent, is_same
from basinscope.analysis.shooting.equations import NO_MEMORY, ShotCycles
from basinscope.analysis.shooting.laps import MOST_NODES
from basinscope.analysis.shooting.seeds import ShotSeed, from_attractor
from basinscope.analysis.structure.forcing import forcing_periods
from basinscope.models.model import Model
from basinscope.models.system import System
from basinscope.sweeps.api.branches.bifurcations import end_variables
from basinscope.sweeps.api.branches.cycle_search import starts_at, values_along
from basinscope.sweeps.api.branches.equilibria import face_words, numbered

# For each unit of effort.
_STARTS = 4  # at each value
_FINER_FOR_A_MAP = 16  # times as many values: its sweeps are cheap, and its windows narrow
_BUDGET = 400  # steps of continuation times laps
_CHEAPER_FOR_A_MAP = 8  # times that

_BRIEFLY = 4095  # steps of an orbit: too few for the costly checks of chaos
_PHASES = 257  # states that are kept of each orbit of a flow
_SHORT_OF_A_RESET = 1 - 1e-9  # of a lap


def shot_diagrams(
    model: Model,
    lines: Sequence[Family],
    stage_done: Callable[[], object],
    *,
    forced: bool,
    effort: int,
    doublings: int,
    most_laps: int = MOST_NODES,
) -> Iterator[ShotDiagram]:
    """The cycles along each line. The sweep is a stage, and so is each line."""
    system = lines[0].system
    values = [values_along(line, effort * (_FINER_FOR_A_MAP if system.discrete else 1)) for line in lines]
    points = [np.column_stack([np.zeros((len(own), system.n)), own]) for own in values]
    thetas = np.vstack([line.thetas(own) for line, own in zip(lines, points)])
    line_of = np.repeat(np.arange(len(lines)), [len(own) for own in values])
    table = _known_cycles(model, system, thetas, forced=forced, starts=_STARTS * effort)
    stage_done()
    for number, line in enumerate(lines):
        diagram = ShotDiagram(doublings=doublings, most_laps=most_laps, budget=budget_for(system, effort))
        with np.errstate(all="ignore"):
            diagram.explore(_seeds(diagram, line, thetas, table.take(line_of[table.point] == number), forced=forced))
        stage_done()
        yield diagram


def budget_for(system: System, effort: int) -> int:
    return _BUDGET * effort * (_CHEAPER_FOR_A_MAP if system.discrete else 1)


def _known_cycles(model: Model, system: System, thetas: np.ndarray, *, forced: bool, starts: int) -> Attractors:
    """Those that a brief sweep finds, also without each population, and a map's fixed points. The shortest first."""
    point, states = starts_at(model, thetas, np.full(len(thetas), starts))
    populations = np.flatnonzero(system.population)
    if len(populations):
        on_a_face = np.arange(0, len(point), _STARTS)
        states[on_a_face, np.resize(populations, len(on_a_face))] = 0
    table = Engine(model, Settings(max_steps=_BRIEFLY)).survey(thetas, point, states)

    periods = forcing_periods(system, thetas)
    if system.discrete and not forced:
        periods = np.ones(len(thetas))
        some = np.arange(0, len(thetas), _FINER_FOR_A_MAP)
        where, roots = find_roots(system, thetas[some])
        table = Attractors.concat([table, Attractors.at(some[where], roots, kind=Kind.NODE)])
    is_strobed = np.isfinite(periods[table.point])
    rests = np.isin(table.kind, [Kind.NODE, Kind.SPIRAL]) & is_strobed
    table.period[rests] = periods[table.point[rests]]
    table = table.take((rests | (table.kind == Kind.CYCLE)) & (is_strobed == (forced or system.discrete)))
    return table.take(np.argsort(table.period, kind="stable"))


def _seeds(
    diagram: ShotDiagram, line: Family, thetas: np.ndarray, table: Attractors, *, forced: bool
) -> Iterator[ShotSeed]:
    lost = 0
    for theta, state, period in zip(thetas[table.point], table.state, table.period):
        if seed := from_attractor(line, state, theta[list(line.free)], period, forced=forced):
            yield seed
        else:
            diagram.complete = False
            lost += not line.system.discrete
    if lost:
        warnings.warn(
            f"{lost} of the cycles that were found are left out. A cycle is followed only if it meets from 1 to "
            f"{MOST_NODES} resets, or is forced, and is not stiff. Look at them with sweep.",
            RuntimeWarning,
            stacklevel=2,
        )


class _ShotRow(NamedTuple):
    """One point of the dataset."""

    branch: int
    cycles: ShotCycles
    sample: Sample
    event: ShotEvent | None = None

    @property
    def period(self) -> float:
        return float(self.sample.at.memory.sum())

    @property
    def value(self) -> float:
        family = self.cycles.family
        value = self.cycles.values(self.sample.u)[0]
        default = family.theta[family.free[0]]
        return float(default if abs(value - default) < 1e-14 * family.span[0] else value)


class _Portrait(NamedTuple):
    min: np.ndarray
    max: np.ndarray
    mean: np.ndarray
    times: Numbers
    states: States


def variables_of(model: Model, diagram: ShotDiagram) -> dict[str, Any]:
    """The variables of `cycles`."""
    n = len(model.states)
    branches = sorted(diagram.branches, key=lambda b: (b.cycles.present.sum(), *b.cycles.present[::-1], b.cycles.count))
    rows = [row for number, branch in enumerate(branches) for row in _rows(number, branch)]
    phases = max((row.cycles.count for row in rows), default=1) + 1 if model.discrete else _PHASES
    portraits = list(_of_maps(rows, phases) if model.discrete else _of_flows(rows))
    marked = sorted(_distinct_events(rows), key=lambda i: rows[i].value)

    def column(name: str, *shape: int) -> np.ndarray:
        return np.reshape([getattr(portrait, name) for portrait in portraits], (-1, *shape))

    kinds = [row.event.test.kind for row in map(rows.__getitem__, marked) if row.event]
    changes = [rows[i].cycles.spectrum(rows[i].sample).otherwise_stable for i in marked]
    stable = [row.cycles.spectrum(row.sample).stable and not row.event for row in rows]
    multipliers = np.array([row.cycles.multipliers(row.sample) for row in rows], complex).reshape(-1, n)
    return {
        "branch": ("point", np.array([row.branch for row in rows], int)),
        "value": ("point", np.array([row.value for row in rows], float)),
        "period": ("point", np.array([row.period for row in rows], float)),
        "stable": ("point", np.array(stable, bool)),
        "multipliers": (("point", "multiplier"), multipliers),
        **{f"state_{name}": (("point", "state"), column(name, n)) for name in ("min", "max", "mean")},
        "survives": (("point", "state"), np.array([row.cycles.present for row in rows], bool).reshape(-1, n)),
        "orbit": (("point", "phase", "state"), column("states", phases, n)),
        "orbit_time": (("point", "phase"), column("times", phases)),
        "branch_label": ("branch_index", numbered(words_for(model, branch.cycles) for branch in branches)),
        **end_variables("branch", [branch.path.ends for branch in branches], Ending),
        "bifurcation_kind": ("bifurcation", np.array(kinds, np.int8), flags(CycleBifurcation)),
        "bifurcation_value": ("bifurcation", np.array([rows[i].value for i in marked], float)),
        "bifurcation_period": ("bifurcation", np.array([rows[i].period for i in marked], float)),
        "bifurcation_state": (("bifurcation", "state"), column("states", phases, n)[marked, 0]),
        "bifurcation_branch": ("bifurcation", np.array([rows[i].branch for i in marked], int)),
        "bifurcation_point": ("bifurcation", np.array(marked, int)),
        "changes_stability": ("bifurcation", np.array(changes, bool)),
    }


def words_for(model: Model, cycles: ShotCycles) -> str:
    words = "cycle"
    if model.discrete and not cycles.forced:
        words = "fixed point" if cycles.count == 1 else f"period-{cycles.count} cycle"
    return words if cycles.present.all() else f"{words} ({face_words(model, ~cycles.present)})"


def _rows(number: int, branch: ShotBranch) -> list[_ShotRow]:
    """A branch's cycles, with its bifurcations and the cycles at the model's own value of the parameter among them."""
    cycles, path, events = branch
    family = cycles.family
    rows = {float(i): _ShotRow(number, cycles, sample) for i, sample in enumerate(path.samples)}
    default = (family.theta[family.free[0]] - family.low[0]) / family.span[0]
    for position, near in zeros(cycles, path, lambda sample: sample.u[-1] - default):
        if exact := arclength.correct(cycles, np.append(near.u[:-1], default), 1.0 * cycles.bounded, NO_MEMORY):
            rows[round(position, 4)] = _ShotRow(number, cycles, exact)  # in place of a cycle that is all but the same
    rows |= {event.position: _ShotRow(number, cycles, event.sample, event) for event in events}
    return [rows[position] for position in sorted(rows)]


def _distinct_events(rows: list[_ShotRow]) -> list[int]:
    """The rows of the bifurcations. Each stands once, though a branch point is found on both branches."""
    kept: dict[int, ShotEvent] = {}
    for i, row in enumerate(rows):
        alike = (event for other, event in kept.items() if row.cycles.is_like(rows[other].cycles))
        if row.event and not any(is_same(row.cycles, row.event, event) for event in alike):
            kept[i] = row.event
    return list(kept)


def _of_maps(rows: list[_ShotRow], phases: int) -> Iterator[_Portrait]:
    """A short cycle stays on its last state, which is its first again, so that all have one length."""
    for row in rows:
        states = row.cycles.family.system.wrap(row.cycles.states(row.sample.u))
        laps = np.minimum(np.arange(phases), len(states))
        yield _Portrait(
            min=states.min(axis=0),
            max=states.max(axis=0),
            mean=states.mean(axis=0),
            times=laps * row.period / len(states),
            states=states[laps % len(states)],
        )


def _of_flows(rows: list[_ShotRow]) -> Iterator[_Portrait]:
    """Each lap is followed from its own node, so an unstable cycle is drawn as well as a stable one."""
    if not rows:
        return
    system = rows[0].cycles.family.system
    counts = [row.cycles.count for row in rows]
    thetas = np.repeat([row.cycles.theta(row.sample.u) for row in rows], counts, axis=0)
    phases = np.concatenate([row.cycles.nodes(row.sample.u)[:, -1] % 1 for row in rows])
    since = phases * np.nan_to_num(forcing_periods(system, thetas), posinf=0)
    until = since + _SHORT_OF_A_RESET * np.concatenate([row.sample.at.memory for row in rows])
    orbits = trace(system, thetas, np.vstack([row.cycles.states(row.sample.u) for row in rows]), until, since=since)
    for row in rows:
        yield _joined([next(orbits) for _ in range(row.cycles.count)], row.sample.at.memory)


def _joined(laps: list[Trajectory], durations: Numbers) -> _Portrait:
    """Under forcing it begins at a whole period, and else just after a reset."""
    n = len(laps[0].logged)
    courses = [lap.interpolant() for lap in laps]
    found = [averages(course, lap.t, np.full(n, np.nan), closed=False) for course, lap in zip(courses, laps)]
    begins = np.append(0, np.cumsum(durations))
    times = np.linspace(0, begins[-1], _PHASES)
    since_first_node = (times - laps[0].t[0]) % begins[-1]
    own_lap = np.minimum(np.searchsorted(begins, since_first_node, "right") - 1, len(laps) - 1)
    states = np.empty((_PHASES, n))
    for i, (course, lap) in enumerate(zip(courses, laps)):
        states[own_lap == i] = course(lap.t[0] + since_first_node[own_lap == i] - begins[i])
    return _Portrait(
        min=np.min([lap.least for lap in found], axis=0),
        max=np.max([lap.greatest for lap in found], axis=0),
        mean=np.average([lap.mean for lap in found], axis=0, weights=durations),
        times=times,
        states=states,
    )
