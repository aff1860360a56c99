"""`ResetFlow`: the `Dynamics` of a flow with resets. If they act at whole periods, `ForcedFlow` wraps it.

It has no walls, and leaps over no wait: a reset could come in between.
"""

import dataclasses

import numpy as np

from basinscope.analysis.arrays import Integers, Mask, Numbers, States, Thetas
from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.dynamics.flows import local
from basinscope.analysis.dynamics.flows.adaptive import AdaptiveSolver
from basinscope.analysis.dynamics.flows.flow import Flow
from basinscope.analysis.dynamics.interface import FreeOrbits, Mishaps
from basinscope.analysis.dynamics.resets.steppers import ResetMemory, ResetStepper, ResetTangents
from basinscope.analysis.dynamics.resets.watching import RESUMED, STARTED, Watcher
from basinscope.analysis.integration.jumps import reset_values
from basinscope.analysis.integration.legs import Leg, LegEnd, Position
from basinscope.analysis.linalg import NONZERO, length, times
from basinscope.analysis.rows import concatenate, take
from basinscope.analysis.structure.walls import Levels, WallNumbers, Walls

_ONWARD = 0.05  # of the distance over which the motion is straight, up to 1
_LANDING_RTOL = 1e-10


class ResetFlow(Flow):
    invertible = False

    def _walls_of(self, thetas: Thetas) -> tuple[Walls, Levels]:
        return Walls(), np.zeros((len(thetas), 0))

    def _use(self, *, for_orbits: str, for_tangents: str) -> None:
        solver = AdaptiveSolver(chart=self.chart, name=for_orbits, poles=self.poles)
        self.stepper = ResetStepper(solver=solver)
        self.tangent_stepper = ResetTangents(solver=dataclasses.replace(solver, name=for_tangents))

    def position_at_depth(self, state: States, depth: WallNumbers, phase: Numbers | float = 0.0) -> Position:
        return self._position(state, phase, aim=RESUMED)

    def start(self, point: Integers, state: States, phase: Numbers) -> Position:
        return self._position(state, phase, aim=STARTED)

    def _position(self, state: States, phase: Numbers | float, *, aim: float) -> Position:
        memory = ResetMemory(
            step_size=0.0,
            depth=np.zeros((len(state), 0)),
            watch=Watcher(self.chart).blank(len(state), aim=aim),
            landing=np.full(state.shape, np.nan),
        )
        return Position(u=self.chart.encode(state), phase=phase, memory=memory)

    def mishaps(self, point: Integers, end: LegEnd) -> Mishaps:
        fault = end.position.memory.watch.fault.astype(int)
        rows = np.flatnonzero(fault)
        code = np.where(fault[rows] == Reason.ENDLESS_RESETS, Code.UNRESOLVED, Code.FAILED)
        of_flow = super().mishaps(point, end)
        return concatenate([Mishaps(rows=rows, code=code, reason=fault[rows]), take(of_flow, fault[of_flow.rows] == 0)])

    def leap(self, point: Integers, before: Position, end: LegEnd) -> Position:
        return end.position

    def may_oscillate(self, living: Integers) -> Mask:
        return living > 0

    def may_wander(self, living: Integers) -> Mask:
        return living > 1

    def clearance(self, point: Integers, state: States) -> Numbers:
        """From the nearest border of a condition."""
        values = reset_values(self.system, self.thetas[point], state)
        distances = np.abs(values.levels) / (length(values.gradients * self.system.width) + NONZERO)
        return np.asarray(distances.min(axis=1, initial=np.inf))

    def _anchors(self, orbits: FreeOrbits, position: Position) -> States:
        """An orbit jumps on to a section that lies where it lands, and never crosses it. So such anchors move on."""
        state = super()._anchors(orbits, position)
        frame = self.limit(orbits._replace(state=state))
        rates, jacobian = local.linearised(frame, orbits.theta).without_nan()
        speed = length(rates) + NONZERO
        time = _ONWARD * np.minimum(1 / speed, speed / (length(times(jacobian, rates)) + NONZERO))
        time = np.minimum(time, orbits.pace)
        onward = frame.shifted(time[:, None] * rates * ~frame.extinct)
        has_just_landed = (position.memory.watch.since < time[:, None]).any(axis=1)
        return np.where(has_just_landed[:, None] & ~orbits.fading, onward, state)

    def state_to_report(self, point: Integers, state: States, lap_steps: Numbers) -> States:
        """Just after a reset, if the orbit meets one."""
        legs = Leg(point=point, start=self.position(state), rtol=_LANDING_RTOL, budget=2 * lap_steps)
        landing = self.follow(legs).position.memory.landing
        return np.where(np.isnan(landing), state, self.system.wrap(self.states(landing)))
