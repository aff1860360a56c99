"""`Flow`: the `Dynamics` of an ordinary differential equation. Here its chart, walls and solvers are put together."""

import copy
import dataclasses
import functools

import numpy as np

from basinscope.analysis.arrays import Integers, Mask, Numbers, Samples, States, Thetas
from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.dynamics.flows import local, stalls, vanishing
from basinscope.analysis.dynamics.flows.adaptive import AdaptiveSolver
from basinscope.analysis.dynamics.flows.overload import overloaded
from basinscope.analysis.dynamics.flows.solvers import ROSENBROCK
from basinscope.analysis.dynamics.flows.stepper import FlowConstants, FlowMemory, FlowStepper
from basinscope.analysis.dynamics.flows.tangents import FlowTangents
from basinscope.analysis.dynamics.interface import Diagnosis, Dynamics, FreeOrbits, Mishaps
from basinscope.analysis.integration.chart import ABSENT, chart_of
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.legs import STRIDE, Leg, LegEnd, Position
from basinscope.analysis.integration.runner import Runner
from basinscope.analysis.linalg import inverse, length, times, without
from basinscope.analysis.rows import concatenate, repeated, take
from basinscope.analysis.structure.invariants import walls_of
from basinscope.analysis.structure.poles import poles_of
from basinscope.analysis.structure.singular import frozen_on
from basinscope.analysis.structure.sliding import LAYER, with_sliding
from basinscope.analysis.structure.walls import DEEPEST, PINNED, ZOOM, Levels, WallNumbers, Walls
from basinscope.models.system import Face, System

# Where the field jumps.
_STEPS_IN_A_LAYER = 2000  # a tolerance this far below the layer's width makes steps shorter than the layer is thick
_AT_REST_IN_A_LAYER = 100  # times that tolerance: an orbit at rest on a jump then keeps well inside its layer

# Where to put a section.
_ANCHORS = 8  # states along an orbit, among which one is chosen
_ANCHOR_RTOL = 1e-6
_CLEAR = 1e-2  # box sides from a wall. Nearer, a section would be blind to the distance that decides the next lap
_MISTIMED = 1e-5  # the share of an orbit's duration by which a return may be early or late
_OVERSHOOT = 0.7  # units that the orbit may cover in that time, for Newton's method to bring it back
_LEAST_REACH = 1e-2


class Flow(Dynamics):
    """A flow, whose field is made to slide where it jumps. If the field changes with time, `ForcedFlow` wraps it."""

    stepper: FlowStepper
    constants: FlowConstants
    tangent_stepper: FlowTangents

    def __init__(
        self,
        system: System,
        thetas: Thetas,
        runner: Runner,
        *,
        solver: str = "auto",
        long_steps: bool = False,
        singular_faces: tuple[Face, ...] = (),
    ) -> None:
        """`long_steps` tells that no section will lie within a step, and that little else will cut one short."""
        continuous = with_sliding(system)
        jumps = continuous is not system
        self.chart = chart_of(frozen_on(continuous, singular_faces))
        self.thetas = thetas
        self.runner = runner
        self.walls, self.levels = self._walls_of(thetas)
        self.poles = poles_of(system)
        self.constants = FlowConstants(theta=thetas, levels=self.levels)
        self.tangent_constants = thetas
        if jumps:
            self.tangent_rtol = LAYER / _STEPS_IN_A_LAYER
            self.settling_rtol = _AT_REST_IN_A_LAYER * self.tangent_rtol

        # A high order takes steps too long to interpolate a crossing in, and gains nothing on a field that jumps.
        explicit = "dopri8" if long_steps and not jumps and not singular_faces else "tsit5"
        self._solver = solver
        self._is_smooth = not jumps and not singular_faces
        name = explicit if solver == "auto" else solver
        self._use(for_orbits=name, for_tangents=name)

    def _walls_of(self, thetas: Thetas) -> tuple[Walls, Levels]:
        return walls_of(self.system, thetas)

    def _use(self, *, for_orbits: str, for_tangents: str) -> None:
        solver = AdaptiveSolver(chart=self.chart, name=for_orbits, poles=self.poles)
        self.stepper = FlowStepper(solver=solver, walls=self.walls)
        self.tangent_stepper = FlowTangents(solver=dataclasses.replace(solver, name=for_tangents))

    @functools.cached_property
    def for_stiff_orbits(self) -> "Flow":
        if self._solver != "auto" or self.stiff:
            return self
        twin = copy.copy(self)
        twin._use(for_orbits=ROSENBROCK if self._is_smooth else "kvaerno5", for_tangents="kvaerno5")
        return twin

    # Positions and walls.

    def position(self, state: States, phase: Numbers | float = 0.0) -> Position:
        # An attractor that needs implicit steps would lose their benefit if its distance from a wall were kept.
        depth = np.full((len(state), len(self.walls)), DEEPEST if self.stiff else 0.0)
        return self.position_at_depth(state, depth, phase)

    def start(self, point: Integers, state: States, phase: Numbers) -> Position:
        return self.position_at_depth(state, self.walls.first_depth(self.chart, state, self.levels[point]), phase)

    def position_at_depth(self, state: States, depth: WallNumbers, phase: Numbers | float = 0.0) -> Position:
        return Position(u=self.chart.encode(state), phase=phase, memory=FlowMemory(step_size=0.0, depth=depth))

    def wall_distances(self, point: Integers, state: States) -> WallNumbers:
        return self.walls.distances(self.chart, state, self.levels[point])

    def clearance(self, point: Integers, state: States) -> Numbers:
        return self.wall_distances(point, state).min(axis=1, initial=np.inf)

    def closeness(self, point: Integers, position: Position) -> WallNumbers:
        """Minus the logarithm of the distance from each state's zero face (0 unless logged), then from each wall."""
        to_faces = np.where(position.u > ABSENT / 2, np.log(self.system.width) - position.u, np.inf)
        magnified = self.wall_distances(point, self.states(position.u))
        to_walls = position.memory.depth * np.log(ZOOM) - np.log(magnified)
        return np.hstack([np.where(self.chart.logged, to_faces, 0.0), to_walls])

    # Why an orbit gets nowhere.

    def mishaps(self, point: Integers, end: LegEnd) -> Mishaps:
        found = stalls.mishaps(self.chart, self.thetas, point, end)
        if self.system.lines is None:
            return found
        rows = np.flatnonzero(overloaded(self.system, end))
        code = np.full(len(rows), Code.UNRESOLVED)
        of_lines = Mishaps(rows=rows, code=code, reason=np.full(len(rows), Reason.HISTORY_UNRESOLVED))
        return concatenate([take(found, ~np.isin(found.rows, rows)), of_lines])

    def hindrance(self, position: Position) -> Integers:
        pinned = (position.memory.depth == PINNED).any(axis=1)
        too_deep = (position.memory.depth == DEEPEST).any(axis=1)
        return np.select([pinned, too_deep], [Reason.NEAR_SADDLE, Reason.TOO_CLOSE], Reason.NONE)

    def diagnose(self, point: Integers, before: Position, end: LegEnd, steps_left: Numbers) -> Diagnosis:
        diagnosis = stalls.diagnose(self.chart, self.thetas[point], before, end, steps_left)
        on_its_way = vanishing.is_falling(self.chart, before.u, end.position.u)
        return diagnosis._replace(reason=np.where(on_its_way, Reason.NONE, diagnosis.reason))

    def stiffness(self, point: Integers, end: LegEnd) -> Numbers:
        return stalls.stiffness(self.chart, self.thetas[point], end)

    def outruns_growth(self, point: Integers, end: LegEnd) -> Mask:
        return stalls.outruns_growth(self.chart, self.thetas[point], end)

    def leap(self, point: Integers, before: Position, end: LegEnd) -> Position:
        now = self.thawed(point, before, end)
        return now._replace(u=stalls.waited_out(self.chart, self.thetas[point], before.u, now.u))

    def thawed(self, point: Integers, before: Position, end: LegEnd) -> Position:
        """The part of `leap` that holds under forcing too."""
        now = end.position
        if not self.system.singular_faces:
            return now
        step_size = np.where(vanishing.is_frozen(self.chart, now.u), 0.0, now.memory.step_size)
        u = vanishing.thawed(self.chart, self.thetas[point], before.u, now.u, phase=now.phase, peak=end.peak)
        return now._replace(u=u, memory=now.memory._replace(step_size=step_size))

    # What the finders of cycles and chaos ask.

    def section_normal(self, frame: Frame, thetas: Thetas, pace: Numbers) -> States:
        return local.heading(frame, thetas, pace)

    def anchored(self, orbits: FreeOrbits) -> tuple[FreeOrbits, Numbers]:
        """Of a few states further along each orbit, the one at which its velocity holds for the longest distance.

        At a sharp turn or beside a saddle one step can pass a section and come back, and laps would go uncounted. In a
        stiff orbit's jump, a slight error in the period would carry it far past the section.
        """
        count = len(orbits.point)
        copies = take(orbits, repeated(count, _ANCHORS))
        position, elapsed = self._further_along(orbits)
        ahead = copies._replace(state=self._anchors(copies, position))

        rates, jacobian = local.linearised(self.limit(ahead), ahead.theta)
        speed = length(rates)
        reach = np.nan_to_num(speed**2 / length(times(jacobian, rates)))
        clear = np.minimum(self.clearance(ahead.point, ahead.state), _CLEAR)
        lateness = _MISTIMED * elapsed.repeat(_ANCHORS)
        merit = np.where(speed * lateness < _OVERSHOOT, reach * clear / _CLEAR, -speed)
        best = np.arange(count) * _ANCHORS + merit.reshape(count, _ANCHORS).argmax(axis=1)
        return orbits._replace(state=ahead.state[best]), np.clip(reach[best], _LEAST_REACH, 1)

    def _anchors(self, orbits: FreeOrbits, position: Position) -> States:
        return np.where(orbits.fading, orbits.state, self.states(position.u))

    def _further_along(self, orbits: FreeOrbits) -> tuple[Position, Numbers]:
        """The positions of each orbit's anchors, and the time to its last.

        Many orbits fill the lanes, and go from one anchor to the next. A few get a leg to each, in one call.
        """
        count = len(orbits.point)
        # Costly steps crowd into a stiff orbit's jumps, so it takes more of them to get past one.
        apart = STRIDE * np.sqrt(self.step_cost)
        legs = Leg(point=orbits.point, start=self.position(self.limit(orbits).state), rtol=_ANCHOR_RTOL, budget=apart)
        if 2 * count < self.lanes:
            budget = apart * np.tile(np.arange(1, _ANCHORS + 1), count)
            end = self.follow(take(legs, repeated(count, _ANCHORS))._replace(budget=budget))
            return end.position, end.elapsed.reshape(count, _ANCHORS).max(axis=1)

        ends = []
        for _ in range(_ANCHORS):
            ends.append(self.follow(legs))
            legs = legs._replace(start=ends[-1].position)
        by_orbit = np.arange(count * _ANCHORS).reshape(_ANCHORS, count).T.ravel()
        positions = concatenate([end.position for end in ends])
        elapsed = np.sum([end.elapsed for end in ends], axis=0)
        return take(positions, by_orbit), elapsed

    def distance_from_rest(
        self, frame: Frame, thetas: Thetas, samples: Samples, share: float, lap_time: Numbers
    ) -> Numbers:
        """One implicit step as long as a lap gives it: speed would not tell an equilibrium from a slow manifold."""
        offsets = frame.offsets(samples) * ~frame.extinct[:, None]
        by_speed = np.argsort(length(local.velocities(frame, thetas, offsets)), axis=1)
        slow = frame.states(offsets)[np.arange(len(offsets)), by_speed[:, int(share * offsets.shape[1])]]
        rates, jacobian = local.linearised(frame._replace(state=slow), thetas).without_nan()
        implicit_step = inverse(np.eye(self.system.n) / lap_time[:, None, None] - without(jacobian, frame.extinct))
        return length(times(implicit_step, rates))
