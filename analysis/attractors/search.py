"""The search: from the starts of a batch of parameter points to their labels and attractors.

Attractors are found first and given traps. A start is then followed only until a trap takes it, and the starts that no
trap takes are how further attractors get found:

1. Each kind lists the attractors that it can find with no start, such as stable equilibria.
2. A few *scouts* go ahead, so that the other starts find the traps of the large basins in place.
3. `rounds` labels every start, and `accuracy` checks that the tolerance was tight enough.
4. The attractors are put in an order that does not depend on which was found first.

An attractor that is no equilibrium, and that none of the starts reaches, is missed. All steps draw on one account of
work for each point (`integration/account.py`), so the search ends in bounded time.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Integers, Numbers
from basinscope.analysis.attractors.accuracy import checked_labels
from basinscope.analysis.attractors.kinds.catalogue import kinds_of
from basinscope.analysis.attractors.kinds.neutral import start_exponents
from basinscope.analysis.attractors.register import Register
from basinscope.analysis.attractors.rounds import InitialStates, Rounds
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.attractors.vanished import describe_vanishing
from basinscope.analysis.categories import Code, Kind, Reason
from basinscope.analysis.cores import cores
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.rows import rank_in_group, take

_SCOUT_EVERY = 64  # starts
_FIRST_SCOUT = 16  # a point with no more starts than this gains nothing from one
_SCOUT_STEPS = 512  # long enough to show a strong cycle
# The standard error sought in an exponent, as a share of it. Its cost is shared by the points of a sweep, so it grows
# from the first value, for one point, to the second, which is still far below what the evidence for chaos needs.
_FINEST = 0.0075
COARSEST = 0.04
_STEPS_OF_A_LAP = 9  # at least. One step of a map is worth a lap of a flow, so it can afford more precision
_FORESEEN_STATES = 8  # with more, the tangent loop takes too long to compile on a mere guess

# A point's account of work, in units of `max_steps`.
_FOR_A_POINT = 768  # twelve runs to the last step on a CPU's lanes, which take a small model about half a minute
_FOR_A_START = 2  # to be followed to the last step, and as far again at tighter tolerances
_LEAST_MAX_STEPS = 2**17  # below which the account shrinks no further, since each check has a least length


class Labels(NamedTuple):
    # For each start.
    basin: Integers  # its slot among the attractors of its point, or a negative `Code`
    reason: Integers
    exponent: Numbers  # its own largest Lyapunov exponent if it is in a neutral family, and else NaN
    # For each point.
    checked: Integers  # how many of its starts were followed again at a tighter tolerance
    differed: Integers  # and how many of those then got another label

    attractors: Attractors  # by point: those that were known, and then the new ones
    steps: int  # of the compiled loops, that orbits needed
    lane_steps: int  # that their lanes took, idle ones included

    @staticmethod
    def blank(*, starts: int, points: int, n: int) -> "Labels":
        return Labels(
            basin=np.full(starts, Code.NOT_COMPUTED, np.int32),
            reason=np.zeros(starts, np.int8),
            exponent=np.full(starts, np.nan),
            checked=np.zeros(points, int),
            differed=np.zeros(points, int),
            attractors=Attractors.empty(n),
            steps=0,
            lane_steps=0,
        )

    def including(self, part: "Labels", *, starts: Indices, points: Indices) -> "Labels":
        """These labels, whose arrays are changed, with what `part` says of some starts and points."""
        self.basin[starts] = part.basin
        self.reason[starts] = part.reason
        self.exponent[starts] = part.exponent
        self.checked[points] = part.checked
        self.differed[points] = part.differed
        return self._replace(steps=self.steps + part.steps, lane_steps=self.lane_steps + part.lane_steps)


@np.errstate(all="ignore")  # NaN and infinity run through the arrays, and are masked where something is decided
def label(
    dynamics: Dynamics,
    settings: Settings,
    starts: InitialStates,
    known: Attractors | None = None,
    *,
    refereed: bool = False,
) -> Labels:
    """If attractors are `known`, other starts have surveyed these points. A start that is NaN has failed.

    `refereed` asks for the costliest check of `accuracy`.
    """
    labels = Labels.blank(starts=len(starts.point), points=dynamics.points, n=dynamics.system.n)
    feasible = ~np.isnan(starts.state).any(axis=1)
    labels.basin[~feasible] = Code.FAILED
    labels.reason[~feasible] = Reason.NEGATIVE_POPULATION
    starts = take(starts, feasible)

    dynamics.account.allowed = allowance(settings, starts=np.bincount(starts.point, minlength=dynamics.points))
    precision = _precision(settings, dynamics)
    if known is None:
        register = Register(dynamics, _listed_directly(dynamics), precision=precision)
        is_scout = rank_in_group(starts.point) % _SCOUT_EVERY == _FIRST_SCOUT
        Rounds(register, settings, take(starts, is_scout)).scout(min(_SCOUT_STEPS, settings.max_steps))
    else:
        register = Register(dynamics, known, precision=precision)
    result = checked_labels(register, settings, starts, surveyed=known is not None, refereed=refereed)

    table = register.table
    table.accuracy = result.accuracy[table.point]
    given = 0 if known is None else len(known)
    describe_vanishing(dynamics.system, table, given=given, starts=starts.state, label=result.label)
    dynamics.account.lift_limit()  # these starts have their labels, and each exponent takes a bounded number of steps
    neutral = np.isin(result.label, np.flatnonzero(table.kind == Kind.NEUTRAL_ORBITS))
    members = take(starts, neutral)
    exponents = start_exponents(dynamics, members.point, members.state, members.phase)
    labels.exponent[np.flatnonzero(feasible)[neutral]] = exponents

    # A chaotic member may yet drift to an attractor that was found only after it had joined the family.
    has_attractor = register.has(~register.is_family(table) & ~table.face_only)
    may_drift = np.flatnonzero(neutral)[(exponents > 0) & has_attractor[members.point]]
    result.label[may_drift] = Code.UNRESOLVED
    result.reason[may_drift] = Reason.EXPONENTS_UNCLEAR
    labels.exponent[np.flatnonzero(feasible)[may_drift]] = np.nan

    reported = _reported(table, result.label, given, dynamics.system.width)
    attractors = table.take(reported)
    slot_of_row = np.zeros(len(table), int)
    slot_of_row[reported] = attractors.slots()
    basin = result.label.copy()
    basin[basin >= 0] = slot_of_row[basin[basin >= 0]]
    labels.basin[feasible] = basin
    labels.reason[feasible] = result.reason
    return labels._replace(
        checked=result.checked,
        differed=result.differed,
        attractors=attractors,
        steps=dynamics.runner.steps.needed,
        lane_steps=dynamics.runner.steps.executed,
    )


@np.errstate(all="ignore")
def merge(dynamics: Dynamics, known: Attractors, found: Attractors) -> tuple[Attractors, Integers]:
    """Each attractor of both tables once, by point with the known ones first, and the slot of each found row."""
    register = Register(dynamics, known)
    rows = register.add(found, limited=False)
    return register.table.by_point(), register.table.slots()[rows]


def allowance(settings: Settings, *, starts: Integers) -> Numbers:
    """The work that points with so many starts may do."""
    return max(settings.max_steps, _LEAST_MAX_STEPS) * (_FOR_A_POINT + _FOR_A_START * starts.astype(float))


def _precision(settings: Settings, dynamics: Dynamics) -> float:
    effort = min(settings.max_steps / Settings.max_steps, 1) / dynamics.runner.scale.points
    effort *= _STEPS_OF_A_LAP if dynamics.system.discrete else 1
    return min(_FINEST / np.sqrt(effort), COARSEST)


def _listed_directly(dynamics: Dynamics) -> Attractors:
    """The attractors that need no start. If they suggest an oscillation, its kernel is compiled meanwhile."""
    tables = [kind.list_directly(dynamics) for kind in kinds_of(dynamics) if kind.list_directly]
    table = Attractors.concat([Attractors.empty(dynamics.system.n), *tables])
    restless = len(np.unique(table.point)) < dynamics.points or (table.kind == Kind.SPIRAL).any()
    if restless and cores() > 1 and 2 <= dynamics.system.n + dynamics.strobed <= _FORESEEN_STATES:
        dynamics.prepare_tangents()
    return table


def _reported(table: Attractors, label: Integers, given: int, width: Numbers) -> Indices:
    """The rows to report, by point: the first `given` as they were, and then the rest by kind and place.

    An attractor of a face, which an absent population could invade, is reported only if a start reached it.
    """
    is_given = np.arange(len(table)) < given
    # Periods and places are rounded, so that their errors do not decide the order.
    keys = [
        table.point,
        np.minimum(np.arange(len(table)), given),
        table.face_only,
        table.kind,
        table.survives.sum(axis=1),
        np.nan_to_num(table.period).astype(np.float16),
        *np.round(table.mean / width, 4).T,
    ]
    order = np.lexsort(keys[::-1])
    reached = np.bincount(label[label >= 0], minlength=len(table)) > 0
    return order[(is_given | reached | ~table.face_only)[order]]
