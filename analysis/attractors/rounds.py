"""Labelling a batch of starts: rounds of the hot loop, with the orbits that remain examined in between."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.attractors.examination import MATURE, examine
from basinscope.analysis.attractors.register import FAMILIES, Register
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.stalls import failure, stalled, waited_out
from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.lanes import ESCAPED, RUNNING, STUCK, End, Problem
from basinscope.analysis.integration.stepping import NEGLIGIBLE
from basinscope.analysis.rows import take

# All in steps, an implicit one counting as several.
_FIRST_ROUND, _LONGEST_ROUND = 128, 2**14
_FIRST_LOOK, _LOOK = 2**13, 2**18  # spent on a point's orbits between examinations: at first, and after vain ones
_TIGHTEN = 2048  # from this age on, an orbit is followed as accurately as the smallest trap needs
_TURN_IMPLICIT, _LAST_EXPLICIT = 2**13, 2**18
_IMPLICIT_PAYS = 1000  # where an implicit solver's steps would be this many times longer
_FAMILY_BATCH = 4096


class _Pending(NamedTuple):
    """The starts that have no label yet, in the order of their points."""

    start: np.ndarray
    point: np.ndarray
    u: np.ndarray
    t: np.ndarray
    h: np.ndarray
    peak: np.ndarray  # during the last round
    stiff: np.ndarray
    strained: np.ndarray  # rounds in a row after which it looked stiff


class Rounds:
    """Follows starts until each has a row of the register or a negative code in `label`."""

    def __init__(
        self, register: Register, settings: Settings, point: np.ndarray, starts: np.ndarray, phase: np.ndarray
    ) -> None:
        self.register, self.settings, self.chart = register, settings, register.flows[0].chart
        self.label, self.reason = np.full(len(point), int(Code.UNRESOLVED)), np.zeros(len(point), np.int8)
        u, zero = self.chart.encode(starts), np.zeros(len(point))
        stiff = register.per_point(register.table.stiff)[point] > 0
        self.pending = _Pending(np.arange(len(point)), point, u, phase, zero, u, stiff, zero.copy())
        self.age = 0
        points = len(register.thetas)
        self.unexamined = np.zeros(points)  # steps spent on each point's remaining orbits since it was last examined
        self.interval = np.full(points, _FIRST_LOOK)
        self.found = np.zeros(points, int)  # attractors that its last examination found
        self.deep_age = np.full(points, MATURE)  # when chaos and tori are next sought
        self.irregular = np.zeros(points, bool)

    def run(self, limit: int, *, first_look: int = 0, eager: bool = False) -> None:
        """Go on until all are labelled or `limit` steps old.

        An `eager` run examines each point after every round, until it has a moving attractor.
        """
        turn = 0
        while len(self.pending.start) and self.age < limit:
            budget = min(max(self.age, _FIRST_ROUND), _LONGEST_ROUND, limit - self.age)
            before = self.pending
            self.age, turn = self.age + budget, turn + 1
            # A lane tests only its last crossing at each visit, and could miss the same one for ever.
            end = self._follow(budget, pause=turn > 4 and turn % 2 == 1)
            going = self._retire(end)
            self.pending = take(before._replace(u=end.u, t=end.t, h=end.h, peak=end.peak), going)
            end, earlier = take(end, going), take(before, going)
            if not going.any():
                break
            left, began = (np.bincount(p.point, minlength=len(self.found)) for p in (self.pending, before))
            self.unexamined += left * budget
            # Examining costs in proportion to the age, so it waits for the age to double.
            due = ((self.unexamined >= self.interval) & (self.age.bit_count() == 1)) | (self.found > 0)
            due &= ((left > 0.6 * began) | (self.age >= MATURE)) & (self.age >= first_look)
            due |= (eager & (self.register.trap_table().sections == 0)) | (self.age >= self.settings.max_steps)
            going = self._examine(due, left, end, earlier.peak)
            if self.age >= MATURE:
                going &= self._triage(end, earlier.u, due)
            if not self.chart.system.uses_time:
                thetas = self.register.thetas[self.pending.point]
                self.pending = self.pending._replace(u=waited_out(self.chart, thetas, earlier.u, self.pending.u))
            self.pending = take(self.pending, going)
        if len(self.pending.start) and self.found.any() and not eager:  # the last examination made new traps
            self.pending = take(self.pending, self._retire(self._follow(min(_LONGEST_ROUND, limit), pause=True)))
        reasons = [Reason.TOO_MANY, Reason.EXPONENTS_UNCLEAR]
        cases = [self.register.full[self.pending.point], self.irregular[self.pending.point]]
        self.reason[self.pending.start] = np.select(cases, reasons, Reason.STILL_MOVING)

    def _by_solver(self, chosen: np.ndarray) -> list[tuple[Flow, np.ndarray]]:
        groups = [np.flatnonzero(chosen & (self.pending.stiff == stiff)) for stiff in (False, True)]
        return [(flow, rows) for flow, rows in zip(self.register.flows, groups) if len(rows)]

    def _follow(self, budget: int, pause: bool) -> End:
        """One round of the hot loop. A captured orbit's outcome is its attractor's row."""
        register, settings, table = self.register, self.settings, self.register.trap_table()
        rtol = np.full(len(register.thetas), settings.rtol)
        if self.age > _TIGHTEN:
            np.minimum.at(rtol, register.table.point, np.maximum(register.table.tolerance, 1e-11))
        ends, order = [], []
        for flow, rows in self._by_solver(np.ones(len(self.pending.start), bool)):
            part = self.pending if len(rows) == len(self.pending.start) else take(self.pending, rows)
            at = part.point
            tolerances = rtol[at], rtol[at] * (settings.atol / settings.rtol)
            traps = table.first[at], table.number[at], table.sections[at]
            problem = Problem(
                part.u, register.thetas[at], register.periods[at], *tolerances, budget / flow.step_cost, *traps
            )
            ends.append(flow.follow(problem._replace(t=part.t, h=part.h, pause=float(pause)), table.traps))
            order.append(rows)
        end = ends[0]
        if len(ends) > 1:
            end = take(End(*map(np.concatenate, zip(*ends))), np.argsort(np.concatenate(order)))
        captured = end.outcome >= 0
        end.outcome[captured] = table.owner[end.outcome[captured]]
        return end

    def _retire(self, end: End) -> np.ndarray:
        """Label the orbits that were captured, escaped or failed. Returns those that go on."""
        index, running = self.pending.start, end.outcome == RUNNING
        self.label[index[end.outcome >= 0]] = end.outcome[end.outcome >= 0]
        self.label[index[end.outcome == ESCAPED]] = Code.DIVERGED
        failed = (end.outcome == STUCK) | (running & (end.invalid > np.maximum(64, end.steps / 5)))
        if failed.any():
            thetas = self.register.thetas[self.pending.point[failed]]
            self.label[index[failed]], self.reason[index[failed]] = failure(self.chart, thetas, take(end, failed))
        return running & ~failed

    def _examine(self, due: np.ndarray, left: np.ndarray, end: End, earlier_peak: np.ndarray) -> np.ndarray:
        """Examine a few orbits of each point that is due, and all where there is a family. Returns those that go on."""
        register, pending = self.register, self.pending
        listed, going = len(register.table), np.ones(len(pending.start), bool)
        quota = np.maximum(np.clip(self.unexamined // _LOOK, 1, 16), np.minimum(4 * self.found, 256))
        stride = np.maximum(left // quota, 1).astype(int)[pending.point]
        rank = np.arange(len(going)) - (np.cumsum(left) - left)[pending.point]
        # The choice moves from round to round, so that no orbit is passed over for ever.
        chosen = (due & ~register.full)[pending.point] & ((rank + self.age // 16 * 7919 // 13) % stride == 0)
        deep = due & ((self.age >= self.deep_age) | (self.found > 0))
        for _ in range(2):
            for flow, group in self._by_solver(chosen):
                for rows in np.array_split(group, -(-len(group) // _FAMILY_BATCH)):
                    rows, orbits = self._orbits(flow, rows, end, earlier_peak)
                    family, irregular = examine(flow, register, orbits, deep[orbits.point])
                    self.irregular[orbits.point[irregular]] = True
                    self.label[pending.start[rows[family >= 0]]] = family[family >= 0]
                    going[rows[family >= 0]] = False
            chosen = ~chosen & (register.per_point(np.isin(register.table.kind, FAMILIES)) > 0)[pending.point]
            self.deep_age[deep], deep = max(2 * self.age, MATURE), np.zeros_like(deep)
        self.unexamined[due] = 0
        self.found = register.per_point(np.arange(listed, len(register.table)))
        self.interval[due] = np.where(self.found > 0, _FIRST_LOOK, np.minimum(8 * self.interval, _LOOK))[due]
        return going

    def _orbits(self, flow: Flow, rows: np.ndarray, end: End, earlier_peak: np.ndarray) -> tuple[np.ndarray, Orbits]:
        """Those of `rows` that can be examined, and their orbits."""
        system, point = self.chart.system, self.pending.point
        forced = np.isfinite(self.register.periods[point[rows]])
        u = np.where(forced[:, None], end.crossing[rows], end.u[rows])
        usable = np.isfinite(u).all(axis=1) & (end.elapsed[rows] > 0)
        rows, state = rows[usable], self.chart.decode(u[usable])
        peak, earlier = self.chart.decode(end.peak[rows]), self.chart.decode(earlier_peak[rows])
        shrinking = (peak < 1e-2 * system.width) & (peak < (0.5 if self.age < _LONGEST_ROUND else 0.98) * earlier)
        fading = system.population & (shrinking | (peak < 1e5 * NEGLIGIBLE * system.width) | (state == 0))
        at, age = point[rows], np.full(len(rows), self.age // flow.step_cost)
        pace = end.elapsed[rows] / end.steps[rows]
        return rows, Orbits(at, self.register.thetas[at], self.register.periods[at], state, fading, pace, age)

    def _triage(self, end: End, before: np.ndarray, examined: np.ndarray) -> np.ndarray:
        """Give up on orbits that will never leave a saddle, and hand stiff ones to the implicit solver."""
        pending, register = self.pending, self.register
        steps_left = (self.settings.max_steps - self.age) / np.where(pending.stiff, register.flows[1].step_cost, 1)
        reason, gain = stalled(self.chart, register.thetas[pending.point], before, end, steps_left)
        # An orbit may be resting on an attractor that is only now being found.
        hopeless = (reason != Reason.NONE) & (examined & (self.found == 0))[pending.point]
        hopeless &= (self.label[pending.start] < 0) & (self.age >= 2 * MATURE)
        self.reason[pending.start[hopeless]] = reason[hopeless]
        if self.age >= _TURN_IMPLICIT and register.flows[1].solver != register.flows[0].solver:
            pending.strained[:] = (pending.strained + 1) * (gain > register.flows[1].step_cost)
            pays = (gain > _IMPLICIT_PAYS) | ((self.age >= _LAST_EXPLICIT) & (pending.strained >= 3))
            pending.stiff[pays & (self.found == 0)[pending.point]] = True
        return ~hopeless
