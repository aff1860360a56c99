"""The recording integrator: it follows orbits as the field is written, and keeps where they were.

It takes the adaptive steps of `dynamics.flows`, in calls that each fill a table of fixed height. A row is written
either at given times, on which steps land so that no interpolation adds to the error, or after every step. Between
calls the host may look at what there is, and stop.

diffrax's `diffeqsolve` does not serve here. It fixes the length of a record beforehand, has no relative tolerance for
populations alone, and does not tell why an orbit failed.

An orbit that makes no headway for many attempts is given up, with the last obstacle that an attempt met. There are no
walls and no sliding, so an orbit chatters where the field jumps. A population that reaches zero in finite time stays
there (`structure/singular.py`).
"""

import functools
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from basinscope.analysis.arrays import Integers, Numbers, SampleNumbers, Samples, StateMasks, States, Thetas
from basinscope.analysis.categories import Reason
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.dynamics.flows.adaptive import UNCHECKED, AdaptiveSolver, Origin, Trial
from basinscope.analysis.dynamics.resets.watching import RESUMED, STARTED, Watch, Watcher
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.steppers import Tolerance
from basinscope.analysis.integration.traced import Counter, Data, Flag, Scalar, Vector, choose
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.rows import padded, take
from basinscope.analysis.structure.poles import poles_of
from basinscope.analysis.structure.singular import FROZEN, frozen_on, singular_faces
from basinscope.models.system import Face, System

ROWS = 256  # that one call adds to a record
_STEPS_PER_PERIOD = 16  # of the forcing, at least
_BRIEF = 1e-7  # of the time so far
_AN_INSTANT_BEFORE = 1 - 2.0**-51  # times a time
_PATIENCE = 2000  # attempts in a row that do not advance the time
# An orbit that is stuck has diverged if it is this many times further out than the box, or moves outward this fast.
_FAR = 1e6
_FLEEING = 1e100


class Status(IntEnum):
    """How a trajectory ended. One that is still under way counts as complete."""

    COMPLETE = 0
    DIVERGED = 1
    OUT_OF_STEPS = 2
    NOT_FINITE = 3
    STEP_TOO_SMALL = 4
    NEGATIVE_POPULATION = 5
    ENDLESS_RESETS = 6


def status_of_fault(fault: Scalar) -> Scalar:
    """Traced: from the `Reason` why a map or a reset has stopped an orbit."""
    names = ("NOT_FINITE", "NEGATIVE_POPULATION", "ENDLESS_RESETS")
    return jnp.select([fault == Reason[name].value for name in names], [float(Status[name]) for name in names], 0.0)


class Limits(NamedTuple):
    """The same for all orbits of a recorder."""

    rtol: Float[Data, ""]
    atol: Float[Data, ""]  # in box sides
    max_steps: Float[Data, ""]
    vast: Float[Data, " n"]  # the size of each state at which an orbit has diverged
    direction: Float[Data, ""] = 1.0  # -1 follows a field that does not change with time backward
    nudge: Float[Data, ""] = 0.0  # a share that is added at each given time to the linear states that have moved


class Recording(NamedTuple):
    """For each orbit, where it stood before a call and after each of its rows."""

    t: Float[Data, "*orbits rows"]
    u: Float[Data, "*orbits rows n"]
    slope: Float[Data, "*orbits rows n"]  # du/dt


class _RecorderLane(NamedTuple):
    theta: Float[Data, "*orbits k"]
    logged: Bool[Data, "*orbits n"]
    t: Float[Data, "*orbits"]
    u: Float[Data, "*orbits n"]
    rate: Float[Data, "*orbits n"]
    step_size: Float[Data, "*orbits"]  # 0 before the first
    log_error: Float[Data, "*orbits"]
    steps: Float[Data, "*orbits"]  # attempts, apart from those cut short to land on a time
    stuck_for: Float[Data, "*orbits"]  # attempts
    obstacle: Float[Data, "*orbits"]  # the status that it will have if it stays stuck
    status: Float[Data, "*orbits"]
    watch: Watch | None  # if there are resets
    before_reset: Recording | None  # the last step's end, if one acted there; or else its row again

    @property
    def origin(self) -> Origin:
        return Origin(t=self.t, u=self.u, rate=self.rate, theta=self.theta, logged=self.logged)


class OrbitsInLanes:
    """What the recorders of flows and of maps share."""

    _lanes: PyTree  # with each orbit's `t` and `status`, and padded to the width

    def __init__(self, *, count: int, lanes: int, limits: Limits) -> None:
        self._limits = Limits._make(np.asarray(limit, float) for limit in limits)
        self._count = count
        self._width = lanes

    @property
    def time(self) -> Numbers:
        """That each orbit has reached."""
        return np.asarray(self._lanes.t)[: self._count]

    @property
    def status(self) -> Integers:
        return np.asarray(self._lanes.status)[: self._count].astype(int)


class Recorder(OrbitsInLanes):
    """Follows as many orbits as one call has lanes, or fewer. A population that is absent stays linear, at zero."""

    def __init__(
        self,
        system: System,
        thetas: Thetas,
        starts: States,
        *,
        solver: str,
        lanes: int,
        limits: Limits,
        since: Numbers | float = 0.0,
        are_starts: bool = False,
    ) -> None:
        """Unless they `are_starts` of the user's, the states are taken to lie on orbits that are under way."""
        self.chart = chart_of(frozen_on(system, _faces_to_freeze(system, thetas, starts)))
        self.logged: StateMasks = self.chart.logged & (starts > 0)
        self._solver = AdaptiveSolver(chart=self.chart, name=solver, poles=poles_of(system))
        super().__init__(count=len(starts), lanes=lanes, limits=limits)
        zeros = np.zeros(self._count)
        watch = Watcher(self.chart).blank(self._count, aim=STARTED if are_starts else RESUMED)
        first = _RecorderLane(
            theta=thetas,
            logged=self.logged,
            t=zeros + since,
            u=self.chart.encode(starts, self.logged),
            rate=np.zeros(starts.shape),
            step_size=zeros,
            log_error=zeros.astype(np.float32),
            steps=zeros,
            stuck_for=zeros,
            obstacle=zeros + Status.STEP_TOO_SMALL,
            status=zeros + Status.COMPLETE,
            watch=watch if system.resets else None,
            before_reset=Recording(t=zeros, u=starts, slope=starts) if system.resets else None,
        )
        self._lanes = jax.tree.map(lambda column: padded(column, lanes), first)

    def at_times(self, times: SampleNumbers) -> Samples:
        """Each orbit's states at up to `ROWS` further times of its own; NaN at those that it does not reach."""
        recording = self._record(padded(times.T, ROWS).T, every_step=False)
        rows = slice(1, 1 + times.shape[1])
        states = self.chart.decode(recording.u[:, rows], self.logged[:, None])
        system = self.chart.system
        states[system.vanished(np.where(states < FROZEN * system.width, 0.0, states))] = 0
        return np.where((recording.t[:, rows] >= times)[:, :, None], states, np.nan)

    def step_by_step(self, stops: SampleNumbers) -> Recording:
        """`ROWS` further attempts, which land on each orbit's `stops` in turn, and end at its last.

        An attempt that does not advance repeats the row before it. With resets each has two rows, and the first of
        them is the state an instant before any reset.
        """
        return self._record(padded(stops.T, ROWS).T, every_step=True)

    def _record(self, stops: SampleNumbers, *, every_step: bool) -> Recording:
        kernel = _kernel(self._solver, every_step)
        self._lanes, recording = kernel(self._lanes, padded(stops, self._width), self._limits)
        return take(jax.tree.map(np.asarray, recording), slice(self._count))


def _faces_to_freeze(system: System, thetas: Thetas, starts: States) -> tuple[Face, ...]:
    """The singular faces that an orbit can be in: those of one population, and those in which one starts."""
    faces = {face for found in singular_faces(system, np.unique(thetas, axis=0)) for face in found.faces}
    return tuple(sorted(face for face in faces if len(face) == 1 or (starts[:, face] == 0).all(axis=1).any()))


@functools.lru_cache(maxsize=64)
def _kernel(solver: AdaptiveSolver, every_step: bool) -> Kernel:
    """The compiled function from (lanes, their stops, limits) to (the lanes afterwards, their recording)."""

    def record(lane: _RecorderLane, stops: Float[Array, " rows"], limits: Limits) -> tuple[_RecorderLane, Recording]:
        first = lane.u

        def row_of(lane: _RecorderLane) -> Recording:
            row = Recording(t=lane.t, u=lane.u, slope=limits.direction * lane.rate)
            rows = [lane.before_reset, row] if every_step and lane.before_reset else [row]
            return jax.tree.map(lambda *values: jnp.stack(values), *rows)

        def under_way(until: Scalar, lane: _RecorderLane) -> Flag:
            has_more = lane.t < until
            if lane.watch is not None:
                has_more |= Watcher(solver.chart).is_overdue(lane.watch, lane.origin)
            return has_more & (lane.status == Status.COMPLETE.value)

        def add_time(lane: _RecorderLane, until: Scalar) -> tuple[_RecorderLane, Recording]:
            is_nudged = (lane.t < until) & (lane.u != first) & ~lane.logged
            lane = lane._replace(u=jnp.where(is_nudged, lane.u * (1 + limits.nudge), lane.u))
            step = functools.partial(_step, solver, limits, until)
            lane = jax.lax.while_loop(functools.partial(under_way, until), step, lane)
            return lane, row_of(lane)

        def add_step(carry: tuple[_RecorderLane, Counter], _: None) -> tuple[tuple[_RecorderLane, Counter], Recording]:
            lane, next_stop = carry
            until = stops[next_stop]
            lane = choose(under_way(until, lane), _step(solver, limits, until, lane), lane)
            return (lane, next_stop + (lane.t >= until)), row_of(lane)

        rate = solver.chart.rates(lane.t, lane.u, lane.theta, lane.logged)
        begun = lane.step_size > 0
        lane = lane._replace(
            rate=jnp.where(begun, lane.rate, rate),
            step_size=jnp.where(begun, lane.step_size, solver.first_step(rate, lane.logged)),
            log_error=jnp.where(begun, lane.log_error, solver.first_error()),
        )
        if lane.watch is not None:
            lane = lane._replace(
                watch=Watcher(solver.chart).begin(lane.watch, lane.origin, lane.step_size),
                before_reset=Recording(t=lane.t, u=lane.u, slope=lane.rate),
            )
        if every_step:
            (last, _), rows = jax.lax.scan(add_step, (lane, jnp.int32(0)), length=ROWS)
        else:
            last, rows = jax.lax.scan(add_time, lane, stops)
        return last, jax.tree.map(
            lambda head, rest: jnp.concatenate([head[-1:], rest.reshape(-1, *rest.shape[2:])]), row_of(lane), rows
        )

    return Kernel(lambda *arguments: jax.vmap(record, in_axes=(0, 0, None))(*arguments))


def _step(solver: AdaptiveSolver, limits: Limits, until: Scalar, lane: _RecorderLane) -> _RecorderLane:
    """One attempt, which ends no later than `until`."""
    system = solver.chart.system
    meant = jnp.fmin(lane.step_size, solver.longest_step(lane.rate))
    if system.uses_time:
        meant = jnp.fmin(meant, system.period(lane.theta) / _STEPS_PER_PERIOD)
    origin = lane.origin
    watcher = Watcher(solver.chart)
    bound = meant if lane.watch is None else jnp.minimum(meant, watcher.longest(lane.watch, origin, limits.rtol))
    lands = (bound >= until - lane.t) & (lane.t < until)
    duration = jnp.where(lands, until - lane.t, bound)

    # The step between the stops around a jump must pass. Beside a state that is all but zero, no error would.
    is_brief = lands & (duration < _BRIEF * until) & system.uses_time
    tolerance = Tolerance(rtol=jnp.where(is_brief, UNCHECKED, limits.rtol), atol=limits.atol)
    trial = solver.attempt(origin, limits.direction * duration, solver.allowed_error(lane.u, tolerance, lane.logged))
    error, u = solver.judge(lane.u, trial, tolerance, lane.logged)
    control = solver.control(error, lane.log_error)
    accepted = error <= 1
    end = origin._replace(t=jnp.where(lands, until, lane.t + duration), u=u, rate=trial.rate)
    # A step that was cut short says nothing against the longer one that was meant.
    step_size = jnp.maximum(duration * control.factor, jnp.where(accepted & (duration < meant), meant, NONZERO))

    if lane.watch is not None:
        done = watcher.conclude(
            lane.watch, origin, end, duration=duration, meant=meant, sound=accepted, rtol=limits.rtol
        )
        accepted = done.accepted
        end = end._replace(t=end.t - done.overshoot, u=done.u, rate=done.rate)
        step_size = jnp.where(done.jumped, solver.first_step(done.rate, lane.logged), step_size)
        before = Recording(t=end.t * jnp.where(done.jumped, _AN_INSTANT_BEFORE, 1.0), u=done.before, slope=trial.rate)
        again = Recording(t=lane.t, u=lane.u, slope=lane.rate)
        lane = lane._replace(watch=done.watch, before_reset=choose(accepted, before, again))

    advanced = accepted & (end.t > lane.t)
    cut_short = accepted & lands
    lane = lane._replace(
        t=jnp.where(accepted, end.t, lane.t),
        u=jnp.where(accepted, end.u, lane.u),
        rate=jnp.where(accepted, end.rate, lane.rate),
        step_size=step_size,
        log_error=jnp.where(accepted, control.log_error, lane.log_error),
        steps=lane.steps + ~cut_short,
        stuck_for=jnp.where(advanced, 0.0, lane.stuck_for + 1),
        obstacle=jnp.where(advanced, Status.STEP_TOO_SMALL.value, _obstacle(solver, trial, lane.obstacle)),
    )
    return lane._replace(status=_status(solver, limits, lane))


def _obstacle(solver: AdaptiveSolver, trial: Trial, earlier: Scalar) -> Scalar:
    negative = (solver.chart.fed & (trial.u < 0)).any()
    not_finite = ~jnp.isfinite(trial.u + trial.rate).all()
    return jnp.select([negative, not_finite], [Status.NEGATIVE_POPULATION.value, Status.NOT_FINITE.value], earlier)


def _status(solver: AdaptiveSolver, limits: Limits, lane: _RecorderLane) -> Scalar:
    system = solver.chart.system
    size: Vector = jnp.where(system.angle, 0.0, jnp.abs(solver.chart.state(lane.u, lane.logged)))
    far = size > _FAR * (np.abs(system.low) + np.abs(system.high))
    fleeing = ~lane.logged & (limits.direction * lane.rate * jnp.sign(lane.u) > _FLEEING)
    stuck = lane.stuck_for >= _PATIENCE
    diverged = (size > limits.vast).any() | (stuck & (far | fleeing).any())
    fault = jnp.zeros(()) if lane.watch is None else lane.watch.fault
    return jnp.select(
        [diverged, fault > 0, stuck, lane.steps >= limits.max_steps],
        [Status.DIVERGED.value, status_of_fault(fault), lane.obstacle, Status.OUT_OF_STEPS.value],
        float(Status.COMPLETE),
    )
