"""Labelling a batch of starts: rounds of the hot loop, with the orbits that remain examined in between.

`timetable` says how long each round lasts, and `agenda` which orbits to examine after it. A round has these steps:

1. Follow every orbit that has no label yet, with the traps of its point.
2. Retire those that a trap took, that escaped, that the dynamics says cannot go on, or whose point has
   spent its account of work. Decide which of the others to `hurry`.
3. Examine a few of the others. A new attractor's trap joins the register, and takes orbits from the next round on. A
   family has no trap, so wherever one is known, every orbit is examined.
4. Once orbits are mature, give up on those that will never get a label, and move stiff ones to steps that suit them.
5. Let the dynamics move orbits on over any stretch that needs no stepping.

An orbit that remains at `max_steps` is examined once more, and gets one further round if that made a trap. Otherwise it
is unresolved. That is usual very near a bifurcation, where it settles too slowly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers, States
from basinscope.analysis.attractors.agenda import FIRST_LOOK, Agenda
from basinscope.analysis.attractors.escape import EscapeWatch
from basinscope.analysis.attractors.examination import examine, free_orbits
from basinscope.analysis.attractors.hurry import Hurry
from basinscope.analysis.attractors.kinds.interface import MATURE
from basinscope.analysis.attractors.register import Register
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.timetable import Round, round_of_grace, timetable
from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.integration.legs import ESCAPED, RUNNING, Leg, LegEnd, Position
from basinscope.analysis.rows import concatenate, put, take

# Ages.
_TIGHTEN = 2048  # beyond it, an orbit is followed as accurately as the smallest trap of its point needs
_FIRST_GIVING_UP = 2 * MATURE  # by then the costly checks have had a second try
_LAST_EXPLICIT = 2**18  # from then on, any gain from the steps for stiff orbits is taken: the steps will soon run out

_TIGHTEST = 1e-11  # a tolerance below this asks for more than the coordinates give
_REPAYS_COMPILING = 1000  # times longer steps, for which a second loop is worth compiling
_STIFFNESS_LOOKS = 3  # rounds that are remembered: one look could catch any orbit on a slow stretch
_AT_ONCE = 4096  # orbits in one examination, which bounds the memory. More are taken if a GPU's lanes want them


class InitialStates(NamedTuple):
    """Starts in the order of their points."""

    point: Integers
    state: States
    phase: Numbers  # the time since the period began, if the system is strobed


class _Pending(NamedTuple):
    """The orbits that have no label yet."""

    start: Indices
    point: Integers
    position: Position
    peak: States  # of the coordinates, in the last round
    stiff: Mask
    stiffness: Float[np.ndarray, "rows looks"]  # as diagnosed after each of the last rounds, the latest first


class _Survivors(NamedTuple):
    """What a round showed of the orbits that outlasted it, which are those now pending."""

    before: _Pending
    end: LegEnd
    void: Indices  # those that are back where they began it, and of which it shows nothing

    def among(self, kept: Mask) -> "_Survivors":
        void = np.flatnonzero(np.isin(np.flatnonzero(kept), self.void))
        return _Survivors(before=take(self.before, kept), end=take(self.end, kept), void=void)


class Rounds:
    """Follows starts until each has, in `label`, a row of the register or a negative `Code`."""

    def __init__(
        self,
        register: Register,
        settings: Settings,
        starts: InitialStates,
        accuracy: Numbers | float = 1.0,
        *,
        stiff: Mask | bool = False,
    ) -> None:
        """`accuracy` is each start's factor on the tolerances of the settings. Some may be known to be `stiff`."""
        count = len(starts.point)
        self.register = register
        self.dynamics = register.dynamics
        self.settings = settings
        self.rtol = np.broadcast_to(settings.rtol * accuracy, count)
        self.agenda = Agenda(self.dynamics.points, settings.max_steps)
        self.escapes = EscapeWatch(self.dynamics, count)
        self.hurry = Hurry(self.dynamics, count)

        self.label = np.full(count, int(Code.UNRESOLVED))
        self.reason = np.zeros(count, np.int8)
        self.ages = np.zeros(count, int)  # at which each start was last followed
        self.elapsed = np.zeros(count)  # and the time that it had been followed for
        self.was_stiff = np.zeros(count, bool)  # by then
        position = self.dynamics.start(starts.point, starts.state, starts.phase)
        self.pending = _Pending(
            start=np.arange(count),
            point=starts.point,
            position=position,
            peak=position.u,
            stiff=register.has(register.table.stiff)[starts.point] | stiff,
            stiffness=np.zeros((count, _STIFFNESS_LOOKS)),
        )

    def run(self) -> None:
        """Label every start, or give the reason why not."""
        last_age = self.settings.max_steps
        for round_ in timetable(last_age):
            survivors = self._follow(round_)
            if survivors is None:
                return
            self._review(round_, survivors, self.agenda.due(round_))
        if self.agenda.found.any():
            self._follow(round_of_grace(last_age))
        self._explain_the_rest()

    def run_until(
        self, is_enough: Callable[[Indices, LegEnd], Mask], *, longest_round: int, first_examination: int
    ) -> Mask:
        """`run`, but let orbits go without a label once `is_enough(starts, ends)`. Returns a mask of those."""
        was_let_go = np.zeros(len(self.label), bool)
        for round_ in timetable(self.settings.max_steps, longest=longest_round):
            survivors = self._follow(round_)
            if survivors is None:
                break
            enough = is_enough(self.pending.start, survivors.end)
            enough[survivors.void] = False
            was_let_go[self.pending.start[enough]] = True
            if enough.all():
                break
            self.pending = take(self.pending, ~enough)
            survivors = survivors.among(~enough)
            self._review(round_, survivors, self.agenda.due(round_) & (round_.age >= first_examination))
        return was_let_go

    def scout(self, last_age: int) -> None:
        """Go on up to an age, to make traps for the starts that follow."""
        for round_ in timetable(last_age):
            survivors = self._follow(round_)
            if survivors is None:
                return
            has_section = self.register.trap_table().ranges.sections > 0
            self._review(round_, survivors, self.agenda.due_for_scouts(round_, has_moving_attractor=has_section))

    def follow_only(self, last_age: int) -> None:
        """Go on up to an age with the traps that there are."""
        # It takes a leap after each of two rounds to reach a singular face, and a third to be captured there.
        first = min(FIRST_LOOK, max(last_age // 4, 1)) if self.dynamics.system.singular_faces else FIRST_LOOK
        for round_ in timetable(last_age, first=first):
            survivors = self._follow(round_)
            if survivors is None:
                return
            self._leap(survivors)

    def go_on_with(self, chosen: Mask, *, rtol: Numbers) -> None:
        """Drop the pending orbits whose starts are not `chosen`, and give each start another tolerance."""
        self.pending = take(self.pending, chosen[self.pending.start])
        self.rtol = rtol

    # Steps 1 and 2.

    def _follow(self, round_: Round) -> _Survivors | None:
        """One round of the hot loop; None if no orbit remains after it."""
        before = self.pending
        if not len(before.start):
            return None
        self.ages[before.start] = round_.age
        self.was_stiff[before.start] = before.stiff
        began = self._per_point(before.point)
        end = self._legs_of(round_)
        self.elapsed[before.start] += end.elapsed

        goes_on = np.flatnonzero(self._retire(end))
        before = take(before, goes_on)
        end = take(end, goes_on)
        escaping = self.escapes.escaping(before.start, before.point, end, round_.steps)
        if escaping.any():
            self.label[before.start[escaping]] = Code.DIVERGED
            before = take(before, ~escaping)
            end = take(end, ~escaping)

        void = self.hurry.take_in(round_.age, before.start, before.point, end)
        if len(void):
            put(end.position, void, take(before.position, void))
        self.pending = before._replace(position=end.position, peak=end.peak)
        self.agenda.take_in(round_, began=began, remaining=self._per_point(before.point))
        return _Survivors(before=before, end=end, void=void) if len(before.start) else None

    def _legs_of(self, round_: Round) -> LegEnd:
        """The end of each pending orbit's leg. A captured orbit's outcome is its attractor's row."""
        table = self.register.trap_table()
        loosest = self._loosest_rtol(round_.age)
        ends = []
        order = []
        for dynamics, rows in self.dynamics.by_stiffness(self._takes_stiff_steps()):
            orbits = self.pending if len(rows) == len(self.pending.start) else take(self.pending, rows)
            legs = Leg(
                point=orbits.point,
                start=orbits.position,
                rtol=np.minimum(self.rtol[orbits.start], loosest[orbits.point]),
                atol_share=self.settings.atol / self.settings.rtol,
                budget=round_.steps / dynamics.following_cost,
                traps=take(table.ranges, orbits.point),
                pauses=round_.pauses,
            )
            ends.append(dynamics.follow(legs, table.traps))
            order.append(rows)
        end = ends[0] if len(ends) == 1 else take(concatenate(ends), np.argsort(np.concatenate(order)))
        captured = end.captured
        end.outcome[captured] = table.owner[end.outcome[captured]]
        return end

    def _loosest_rtol(self, age: int) -> Numbers:
        """For each point. Most orbits find a trap at any tolerance, so only the others pay for a tight one."""
        if age <= _TIGHTEN:
            return np.ones(self.dynamics.points)
        table = self.register.table
        loosest = np.full(self.dynamics.points, self.dynamics.settling_rtol)
        np.minimum.at(loosest, table.point, np.maximum(table.tolerance, _TIGHTEST))
        return loosest

    def _retire(self, end: LegEnd) -> Mask:
        """Label the orbits that were captured, escaped, had a mishap or ran out of budget. Returns those that go on."""
        start = self.pending.start
        self.label[start[end.captured]] = end.outcome[end.captured]
        self.label[start[end.outcome == ESCAPED]] = Code.DIVERGED
        mishaps = self.dynamics.mishaps(self.pending.point, end)
        self.label[start[mishaps.rows]] = mishaps.code
        self.reason[start[mishaps.rows]] = mishaps.reason
        goes_on = end.outcome == RUNNING
        goes_on[mishaps.rows] = False
        is_spent = self.dynamics.account.is_spent[self.pending.point]
        self.reason[start[goes_on & is_spent]] = Reason.OUT_OF_BUDGET
        return goes_on & ~is_spent

    # Steps 3 to 5.

    def _review(self, round_: Round, survivors: _Survivors, due: Mask) -> None:
        self._examine(round_, survivors, due)
        goes_on = self.label[self.pending.start] < 0
        if round_.age >= MATURE:
            steps_left = (self.settings.max_steps - round_.age) / self._step_costs()
            diagnosis = self.dynamics.diagnose(self.pending.point, survivors.before.position, survivors.end, steps_left)
            diagnosis.reason[survivors.void] = Reason.NONE
            diagnosis.stiffness[survivors.void] = 0
            reason = self._why_give_up(round_, survivors, due, diagnosis.reason)
            given_up = goes_on & (reason != Reason.NONE)
            self.reason[self.pending.start[given_up]] = reason[given_up]
            goes_on &= ~given_up
            self._note_stiffness(round_, diagnosis.stiffness * self.hurry.gain[self.pending.start])
        self._leap(survivors)
        self.pending = take(self.pending, goes_on)

    def _examine(self, round_: Round, survivors: _Survivors, due: Mask) -> None:
        """Examine a few orbits of each point that is due, and all where there is a family."""
        register = self.register
        point = self.pending.point
        listed_before = len(register.table)
        candidates = np.flatnonzero((due & ~register.full)[point] & ~self._held_back(round_, survivors.end))
        chosen = np.zeros(len(point), bool)
        chosen[candidates[self.agenda.choose(point[candidates])]] = True
        recurred = self._look_at(np.flatnonzero(chosen), round_, survivors, thorough=self.agenda.thorough(round_.age))

        may_be_members = np.flatnonzero(~chosen & register.has_family[point])
        self._look_at(may_be_members, round_, survivors, thorough=np.zeros_like(due))
        new = register.table.take(slice(listed_before, None))
        self.agenda.record(round_.age, examined=due, recurred=recurred, new=new)

    def _held_back(self, round_: Round, end: LegEnd) -> Mask:
        """The orbits that are not to take an examination from others: pinned to a wall, or far outside the box."""
        unlikely = end.stayed_outside | (self.dynamics.hindrance(end.position) == Reason.NEAR_SADDLE)
        has_others = self._per_point(self.pending.point[~unlikely]) > 0
        return unlikely & has_others[self.pending.point] & (not round_.open_to_all)

    def _look_at(self, rows: Indices, round_: Round, survivors: _Survivors, *, thorough: Mask) -> Mask:
        """Examine pending orbits, and label the members of families. Returns the points at which one recurred."""
        pending = self.pending
        recurred = np.zeros(self.dynamics.points, bool)
        for dynamics, group in self.dynamics.by_stiffness(pending.stiff[rows]):
            at_once = max(_AT_ONCE, dynamics.lanes)
            for part in np.array_split(rows[group], -(-len(group) // at_once)):
                usable, orbits = free_orbits(
                    dynamics,
                    pending.point[part],
                    take(survivors.end, part),
                    earlier_peak=survivors.before.peak[part],
                    age=round_.age,
                    thorough=thorough[pending.point[part]],
                )
                if not dynamics.stiff:
                    gain = self.hurry.gain[pending.start[part[usable]]]
                    orbits = orbits._replace(pace=orbits.pace / gain)  # a hurried orbit's, in ordinary steps
                result = examine(dynamics, self.register, orbits)
                is_member = result.family >= 0
                self.label[pending.start[part[usable][is_member]]] = result.family[is_member]
                recurred[orbits.point[result.recurred]] = True
        return recurred

    def _why_give_up(self, round_: Round, survivors: _Survivors, examined: Mask, diagnosed: Integers) -> Integers:
        """For each pending orbit a reason, or `Reason.NONE` to go on."""
        point = self.pending.point
        # An orbit may be resting on an attractor that is only now being found.
        examined_in_vain = (examined & (self.agenda.found == 0))[point] & (round_.age >= _FIRST_GIVING_UP)
        reason = np.where(examined_in_vain, diagnosed, Reason.NONE)
        reason = np.where((reason != Reason.NONE) & self.register.full[point], Reason.TOO_MANY, reason)
        # One that is far outside may yet be seen to escape.
        unclear = self.agenda.given_up[point] & ~survivors.end.stayed_outside
        reason = np.where(unclear, Reason.EXPONENTS_UNCLEAR, reason)
        return np.where(self.dynamics.account.is_spent[point], Reason.OUT_OF_BUDGET, reason)

    def _note_stiffness(self, round_: Round, latest: Numbers) -> None:
        """Move an orbit to the steps for stiff ones once they repay their cost, unless a new trap may take it first."""
        costly = self.dynamics.for_stiff_orbits
        if costly is self.dynamics:
            return
        pending = self.pending
        stiffness = np.column_stack([latest, pending.stiffness[:, :-1]])
        repays = (stiffness[:, :2] > _REPAYS_COMPILING).all(axis=1)
        if round_.age >= _LAST_EXPLICIT:
            repays |= (stiffness > costly.step_cost).all(axis=1)
        nothing_new = (self.agenda.found == 0)[pending.point]
        self.pending = pending._replace(stiffness=stiffness, stiff=pending.stiff | (repays & nothing_new))

    def _leap(self, survivors: _Survivors) -> None:
        position = self.dynamics.leap(self.pending.point, survivors.before.position, survivors.end)
        self.pending = self.pending._replace(position=position)

    def _explain_the_rest(self) -> None:
        """Give each orbit that is left the first of these reasons that holds."""
        pending = self.pending
        hindrance = self.dynamics.hindrance(pending.position)
        reasons = {
            Reason.OUT_OF_BUDGET: self.dynamics.account.is_spent[pending.point],
            Reason.TOO_MANY: self.register.full[pending.point],
            Reason.NEAR_SADDLE: hindrance == Reason.NEAR_SADDLE,
            Reason.EXPONENTS_UNCLEAR: self.agenda.unexplained[pending.point],
            Reason.TOO_CLOSE: hindrance == Reason.TOO_CLOSE,
        }
        self.reason[pending.start] = np.select(list(reasons.values()), list(reasons), Reason.STILL_MOVING)

    def _step_costs(self) -> Integers:
        """Of each pending orbit."""
        costly = self.dynamics.for_stiff_orbits
        return np.where(self._takes_stiff_steps(), costly.following_cost, self.dynamics.following_cost)

    def _takes_stiff_steps(self) -> Mask:
        return self.pending.stiff | self.hurry.hurried[self.pending.start]

    def _per_point(self, point: Integers) -> Integers:
        return np.bincount(point, minlength=self.dynamics.points)
