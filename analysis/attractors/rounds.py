"""Labelling a batch of starts: rounds of the hot loop, with the orbits that remain examined in between."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.attractors.agenda import Agenda
from basinscope.analysis.attractors.escape import OUTSIDE, EscapeWatch
from basinscope.analysis.attractors.examination import examine
from basinscope.analysis.attractors.kinds.interface import MATURE
from basinscope.analysis.attractors.register import FAMILIES, Register
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.stalls import failure, stalled, waited_out
from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.integration.chart import ABSENT
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.lanes import ESCAPED, RUNNING, STUCK, End
from basinscope.analysis.integration.stepping import NEGLIGIBLE
from basinscope.analysis.rows import take
from basinscope.analysis.structure.walls import DEEPEST, PINNED, STRAYED, ZOOM

# All in steps, an implicit one counting as several.
_FIRST_ROUND, _LONGEST_ROUND = 128, 2**14  # between them a round lasts as long as all before it
_FIRST_LOOK = 1024  # before it, the traps that are known take orbits faster than examining would find more
_TIGHTEN = 2048  # from this age on, an orbit is followed as accurately as the smallest trap needs
_LAST_EXPLICIT = 2**18  # from this age on, any gain from implicit steps is taken: the steps will soon run out
_IMPLICIT_PAYS = 1000  # where an implicit solver's steps would be this many times longer, it repays its compilation

_TIGHTEST = 1e-11  # a tolerance below this asks for more than the chart's exponential gives
_IN_A_LAYER = 100  # times the tangents' tolerance: an orbit at rest on a jump then keeps well inside its layer
_OFTEN_INVALID, _FEW_INVALID = 0.2, 64  # the share of a round's steps, and the number, above which an orbit has failed
_BLOCKED = 1e-3  # box sides: it has failed only if it moved less than this
_SMALL = 1e-2  # of its box: a population above this is not taken to be dying out
_HALVED, _SHRINKING = 0.5, 0.98  # what a dying population keeps of its peak in a round: at first, and in the longest
_GONE = 1e5 * NEGLIGIBLE  # of its box: this close to where it is no longer followed, it may have stopped shrinking
_FAMILY_BATCH = 4096  # orbits that are examined at once, which bounds the memory


class Starts(NamedTuple):
    """Starts in the order of their points."""

    point: np.ndarray
    state: np.ndarray
    phase: np.ndarray  # of the forcing
    accuracy: np.ndarray  # the factor on the tolerances of the settings


class _Pending(NamedTuple):
    """The starts that have no label yet."""

    start: np.ndarray
    point: np.ndarray
    u: np.ndarray
    depth: np.ndarray
    t: np.ndarray
    h: np.ndarray
    peak: np.ndarray  # during the last round
    stiff: np.ndarray
    gains: np.ndarray  # how many times longer implicit steps would have been, after each of the last three rounds


class Rounds:
    """Follows starts until each has a row of the register or a negative code in `label`."""

    def __init__(self, register: Register, settings: Settings, starts: Starts) -> None:
        flow, point, count = register.flows[0], starts.point, len(starts.point)
        self.register, self.settings, self.chart, self.accuracy = register, settings, flow.chart, starts.accuracy
        self.label, self.reason = np.full(count, int(Code.UNRESOLVED)), np.zeros(count, np.int8)
        self.ages = np.zeros(count, int)  # at which each start was last followed
        u, zero = self.chart.encode(starts.state), np.zeros(count)
        depth = flow.walls.first_depth(self.chart, starts.state, flow.points.levels[point])
        stiff = register.per_point(register.table.stiff)[point] > 0
        self.pending = _Pending(np.arange(count), point, u, depth, starts.phase, zero, u, stiff, np.zeros((count, 3)))
        self.age, self.turn = 0, 0
        self.agenda, self.watch = Agenda(register.points, settings.max_steps), EscapeWatch(flow, count)

    def run(self) -> None:
        """Label every start, or give the reason why not."""
        limit = self.settings.max_steps
        while (done := self._round(limit)) is not None:
            earlier, end, due = done
            self._review(earlier, end, (due & (self.age >= _FIRST_LOOK)) | (self.age >= limit))
        if self.agenda.found.any():  # the last examination made new traps
            self._round(limit + min(_LONGEST_ROUND, limit), pause=True)
        pending = self.pending
        reasons = {
            Reason.TOO_MANY: self.register.full[pending.point],
            Reason.NEAR_SADDLE: (pending.depth == PINNED).any(axis=1),
            Reason.EXPONENTS_UNCLEAR: self.agenda.irregular[pending.point],
            Reason.TOO_CLOSE: (pending.depth == DEEPEST).any(axis=1),
        }
        self.reason[pending.start] = np.select(list(reasons.values()), list(reasons), Reason.STILL_MOVING)

    def scout(self, limit: int) -> None:
        """Go on up to the age `limit`, and examine each point after every round until it has a moving attractor."""
        while (done := self._round(limit)) is not None:
            earlier, end, due = done
            self._review(earlier, end, due | (self.register.trap_table().sections == 0))

    def repeat(self, limit: int) -> None:
        """Go on up to the age `limit` with the traps that there are."""
        while (done := self._round(limit, shortest=_FIRST_LOOK)) is not None:
            self._leap(done[0])

    def _round(
        self, limit: int, pause: bool = False, shortest: int = _FIRST_ROUND
    ) -> tuple[_Pending, End, np.ndarray] | None:
        """One round: for the orbits that remain, how they began and ended it, and which points are due. Else None."""
        if not len(self.pending.start) or self.age >= limit:
            return None
        before, steps = self.pending, min(max(self.age, shortest), _LONGEST_ROUND, limit - self.age)
        self.age, self.turn = self.age + steps, self.turn + 1
        self.ages[before.start] = self.age
        # A lane tests only its last crossing at each visit, and could miss the same one for ever.
        end = self._follow(steps, pause or (self.turn > 4 and self.turn % 2 == 1))
        going = np.flatnonzero(self._retire(end))
        earlier, end = take(before, going), take(end, going)
        if (escaped := self.watch.escaping(earlier.start, earlier.point, end, steps)).any():
            self.label[earlier.start[escaped]] = Code.DIVERGED
            earlier, end = take(earlier, ~escaped), take(end, ~escaped)
        self.pending = earlier._replace(u=end.u, depth=end.depth, t=end.t, h=end.h, peak=end.peak)
        began, left = (np.bincount(p.point, minlength=self.register.points) for p in (before, earlier))
        return (earlier, end, self.agenda.due(self.age, steps, began, left)) if len(earlier.start) else None

    def _review(self, earlier: _Pending, end: End, due: np.ndarray) -> None:
        going = self._examine(due, end, earlier.peak)
        if self.age >= MATURE:
            going &= self._triage(end, earlier.u, due)
        self._leap(earlier)
        self.pending = take(self.pending, going)

    def _leap(self, earlier: _Pending) -> None:
        if not self.chart.system.uses_time:
            thetas = self.register.thetas[self.pending.point]
            self.pending = self.pending._replace(u=waited_out(self.chart, thetas, earlier.u, self.pending.u))

    def _by_solver(self, chosen: np.ndarray) -> list[tuple[Flow, np.ndarray]]:
        groups = [np.flatnonzero(chosen & (self.pending.stiff == stiff)) for stiff in (False, True)]
        return [(flow, rows) for flow, rows in zip(self.register.flows, groups) if len(rows)]

    def _follow(self, steps: int, pause: bool) -> End:
        """One round of the hot loop. A captured orbit's outcome is its attractor's row."""
        register, settings, table = self.register, self.settings, self.register.trap_table()
        needed = np.ones(register.points)
        if self.age > _TIGHTEN:
            needed[:] = _IN_A_LAYER * register.flows[0].loosest
            np.minimum.at(needed, register.table.point, np.maximum(register.table.tolerance, _TIGHTEST))
        ends, order = [], []
        for flow, rows in self._by_solver(np.ones(len(self.pending.start), bool)):
            part = self.pending if len(rows) == len(self.pending.start) else take(self.pending, rows)
            rtol = np.minimum(settings.rtol * self.accuracy[part.start], needed[part.point])
            problem = flow.problem(part.u, part.point, rtol, steps / flow.step_cost, *table.at(part.point))
            atol = rtol * (settings.atol / settings.rtol)
            problem = problem._replace(atol=atol, depth=part.depth, t=part.t, h=part.h, pause=float(pause))
            ends.append(flow.follow(problem, table.traps))
            order.append(rows)
        end = ends[0]
        if len(ends) > 1:
            end = take(End(*map(np.concatenate, zip(*ends))), np.argsort(np.concatenate(order)))
        captured = end.outcome >= 0
        end.outcome[captured] = table.owner[end.outcome[captured]]
        return end

    def _retire(self, end: End) -> np.ndarray:
        """Label the orbits that were captured, escaped or failed. Returns those that go on."""
        index, strayed = self.pending.start, (end.depth == STRAYED).any(axis=1)
        outcome = np.where(strayed, RUNNING, end.outcome)
        self.reason[index[strayed]] = Reason.TOO_CLOSE
        self.label[index[outcome >= 0]] = outcome[outcome >= 0]
        self.label[index[outcome == ESCAPED]] = Code.DIVERGED
        running = (outcome == RUNNING) & ~strayed
        refused = running & (end.invalid > np.maximum(_FEW_INVALID, _OFTEN_INVALID * end.steps))
        if refused.any():  # trial steps into a steep exponential overflow too, but there the orbit moves on
            unit = np.where(self.chart.logged, 1.0, self.chart.system.width)
            refused &= (end.peak - end.trough < _BLOCKED * unit).all(axis=1)
        failed = (outcome == STUCK) | refused
        if failed.any():
            thetas = self.register.thetas[self.pending.point[failed]]
            self.label[index[failed]], self.reason[index[failed]] = failure(self.chart, thetas, take(end, failed))
        return running & ~failed

    def _examine(self, due: np.ndarray, end: End, earlier_peak: np.ndarray) -> np.ndarray:
        """Examine a few orbits of each point that is due, and all where there is a family. Returns those that go on."""
        register, point, listed = self.register, self.pending.point, len(self.register.table)
        candidates = np.flatnonzero((due & ~register.full)[point] & ~self._crowding(end))
        chosen = np.zeros(len(point), bool)
        chosen[candidates[self.agenda.choose(self.age, point[candidates])]] = True
        irregular = self._look_at(chosen, self.agenda.thorough(self.age), end, earlier_peak)
        if (has_family := register.per_point(np.isin(register.table.kind, FAMILIES)) > 0).any():
            self._look_at(~chosen & has_family[point], np.zeros_like(due), end, earlier_peak)
        self.agenda.record(self.age, due, irregular, register.table.take(slice(listed, None)))
        return self.label[self.pending.start] < 0

    def _crowding(self, end: End) -> np.ndarray:
        """The orbits that are not to take an examination from others, since they may never settle.

        They are pinned to a wall or far outside the box. Every other doubling they get their turn all the same.
        """
        unlikely, point = (end.nearest > OUTSIDE**2) | (end.depth == PINNED).any(axis=1), self.pending.point
        others = np.bincount(point[~unlikely], minlength=self.register.points) > 0
        return unlikely & others[point] & (self.age.bit_length() % 2 == 1 or self.age <= MATURE)

    def _look_at(self, chosen: np.ndarray, thorough: np.ndarray, end: End, earlier_peak: np.ndarray) -> np.ndarray:
        """Examine the chosen orbits, and label the members of families. Returns where one looked irregular."""
        irregular = np.zeros(len(thorough), bool)
        for flow, group in self._by_solver(chosen):
            for rows in np.array_split(group, -(-len(group) // _FAMILY_BATCH)):
                rows, orbits = self._orbits(flow, rows, thorough, end, earlier_peak)
                family, unclosed = examine(flow, self.register, orbits)
                irregular[orbits.point[unclosed]] = True
                self.label[self.pending.start[rows[family >= 0]]] = family[family >= 0]
        return irregular

    def _orbits(
        self, flow: Flow, rows: np.ndarray, thorough: np.ndarray, end: End, earlier_peak: np.ndarray
    ) -> tuple[np.ndarray, Orbits]:
        """Those of `rows` that can be examined, and their orbits."""
        chart, system = self.chart, self.chart.system
        forced = np.isfinite(flow.points.periods[self.pending.point[rows]])
        u = np.where(forced[:, None], end.crossing[rows], end.u[rows])
        usable = np.isfinite(u).all(axis=1) & (end.elapsed[rows] > 0)
        rows, u, state = rows[usable], u[usable], chart.decode(u[usable])
        point, end = self.pending.point[rows], take(end, rows)
        thetas, periods, levels = take(flow.points, point)

        peak, earlier = chart.decode(end.peak) / system.width, chart.decode(earlier_peak[rows]) / system.width
        shrinking = (peak < _SMALL) & (peak < (_HALVED if self.age < _LONGEST_ROUND else _SHRINKING) * earlier)
        fading = system.population & (shrinking | (peak < _GONE) | (state == 0))
        to_faces = np.where(u > ABSENT / 2, np.log(system.width) - u, np.inf)
        to_walls = end.depth * np.log(ZOOM) - np.log(flow.walls.distances(chart, state, levels))
        closeness = np.hstack([np.where(chart.logged, to_faces, 0.0), to_walls])
        age, pace = np.full(len(rows), self.age // flow.step_cost), end.elapsed / end.steps
        explained = np.zeros(len(rows), bool)
        return rows, Orbits(point, thetas, periods, state, fading, closeness, pace, age, thorough[point], explained)

    def _triage(self, end: End, before: np.ndarray, examined: np.ndarray) -> np.ndarray:
        """Give up on orbits that will never get a label, and hand stiff ones to the implicit solver."""
        pending, (explicit, implicit) = self.pending, self.register.flows
        steps_left = (self.settings.max_steps - self.age) / np.where(pending.stiff, implicit.step_cost, 1)
        reason, gain = stalled(self.chart, self.register.thetas[pending.point], before, end, steps_left)
        reason[(reason == Reason.NEAR_SADDLE) & (end.depth == DEEPEST).any(axis=1)] = Reason.TOO_CLOSE
        # An orbit may be resting on an attractor that is only now being found.
        nothing_new = (self.agenda.found == 0)[pending.point]
        looked_at = examined[pending.point] & nothing_new & (self.age >= 2 * MATURE)
        hopeless = (reason != Reason.NONE) & looked_at & (self.label[pending.start] < 0)
        unclear = self.agenda.hopeless[pending.point] & (end.nearest < OUTSIDE**2) & (self.label[pending.start] < 0)
        reason[unclear], hopeless = Reason.EXPONENTS_UNCLEAR, hopeless | unclear
        self.reason[pending.start[hopeless]] = reason[hopeless]
        # One look could catch any orbit on a slow stretch.
        pending.gains[:] = np.column_stack([gain, pending.gains[:, :-1]])
        pays = pending.gains[:, :2].min(axis=1) > _IMPLICIT_PAYS
        pays |= (self.age >= _LAST_EXPLICIT) & (pending.gains.min(axis=1) > implicit.step_cost)
        pending.stiff[pays & nothing_new & (implicit.solver != explicit.solver)] = True
        return ~hopeless
