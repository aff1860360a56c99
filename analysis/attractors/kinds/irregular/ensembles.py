"""Copies of irregular orbits, followed for long, with the cloud of points at which they cross a section."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Integers, Mask, Numbers, SampleNumbers, Samples, States, Vectors
from basinscope.analysis.attractors.kinds.interface import Known
from basinscope.analysis.attractors.kinds.irregular.clouds import covers, present, spread
from basinscope.analysis.attractors.kinds.trapping import own_plane
from basinscope.analysis.attractors.table import ORBIT_POINTS
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.integration.legs import RUNNING, STRIDE, Leg, Position
from basinscope.analysis.integration.traps import PackedTraps
from basinscope.analysis.linalg import apply, diagonal
from basinscope.analysis.rows import repeated, take
from basinscope.models.system import System

COPIES = 16  # enough for a standard error, and to show a set that falls into parts
RTOL = 1e-6  # tighter than any periodic window that an atlas could show is narrow

_STRETCHES = ORBIT_POINTS  # of a run. Each gives one state and one crossing
_LONG_STRIDE = 64  # with no trap to test, an orbit need be visited only seldom
_LEAST_VISITS = 8  # in a stretch

# The first test of recurrence.
_LONGEST_LOOK = 2**17  # steps
_FEWEST_CROSSINGS = 8  # half of them must cover the other half
_SCATTERED = 100 * RTOL  # the least size of a cloud that is more than one point with its errors

# The run of the copies. A transient that outlasts them all passes for chaos.
_NUDGE = 1e-6  # between copies: too little to leave a thin attractor's basin
_LEAST_STEPS = 2**15
_BY_AGE = 4  # times the orbit's steps, or a transient would pass by luck at one of its later tries
_LAPS = 48  # so that its cloud has a shape
_TO_A_TRAP = 4096  # steps within which a copy that has left for a known attractor is in its trap
_TRIED_FIRST = 4  # copies, on the known traps, before the long run


class Sections(NamedTuple):
    """For each orbit, a plane that it keeps crossing."""

    state: States  # on the plane
    normal: States  # zero if strobed
    lap_steps: Numbers  # between crossings, at most


class Ensemble(NamedTuple):
    """The copies of each orbit, after their run."""

    orbits: FreeOrbits
    sections: Sections
    state: Samples  # of each copy, late in its run
    phase: SampleNumbers
    cloud: Float[np.ndarray, "rows copies stretches n"]  # each stretch's last crossing, in the frame of the orbit
    samples: Samples  # one copy's states
    low: States  # the extremes of all
    high: States
    lap_time: Numbers  # between the crossings that were recorded
    true_lap_time: Numbers  # between all crossings, roughly


class _Run(NamedTuple):
    """Orbits that were followed in stretches."""

    lasted: Mask  # no stretch ended early
    position: Position
    elapsed: Numbers
    since_crossing: Numbers  # the mean time from a stretch's last crossing to its end
    low: States
    high: States
    states: Samples  # at the end of each stretch
    phases: SampleNumbers
    crossings: Samples  # the last of each; NaN if it had none


def recurrent(dynamics: Dynamics, orbits: FreeOrbits) -> tuple[Mask, Sections]:
    """Whether each orbit's early and late crossings of a plane are scattered over the same set, and a better plane."""
    orbits, _ = dynamics.anchored(orbits)
    frame = dynamics.limit(orbits)
    heading = dynamics.section_normal(frame, orbits.theta, orbits.pace)
    steps = np.minimum(orbits.steps, _LONGEST_LOOK // dynamics.step_cost)
    legs = Leg(
        point=orbits.point,
        start=dynamics.position(frame.state),
        rtol=RTOL,
        budget=steps,
        traps=own_plane(np.arange(len(steps))),
    )
    run = _in_stretches(dynamics, legs, _planes(dynamics, orbits, frame.state, heading))

    cloud = _offsets(dynamics, orbits, run.crossings)
    count = present(cloud).sum(axis=1)
    is_late = (np.cumsum(present(cloud), axis=1) > (count[:, None] + 1) // 2)[:, :, None]
    early = np.where(is_late, np.nan, cloud)
    late = np.where(is_late, cloud, np.nan)
    scattered = (count >= _FEWEST_CROSSINGS) & (spread(cloud).max(axis=1) > _SCATTERED)
    recurs = run.lasted & scattered & covers(early, late) & covers(late, early)
    return recurs, _across_the_middle(dynamics, orbits, run.states, heading, lap_steps=steps / np.maximum(count, 1))


def lasting_ensembles(dynamics: Dynamics, orbits: FreeOrbits, sections: Sections, known: Known) -> Ensemble | None:
    """The ensembles in which no copy escapes or reaches a known attractor."""
    n = dynamics.system.n
    to_a_trap = _TO_A_TRAP / dynamics.step_cost
    nudges = _NUDGE * np.random.default_rng(0).normal(size=(1, COPIES, n)) * ~orbits.fading[:, None]
    copies = dynamics.limit(orbits).states(nudges)
    tried = dynamics.position(copies[:, :_TRIED_FIRST].reshape(-1, n))
    captured = known.captures(dynamics, np.repeat(orbits.point, _TRIED_FIRST), tried, to_a_trap)
    free = ~captured.reshape(-1, _TRIED_FIRST).any(axis=1)
    if not free.any():
        return None
    orbits = take(orbits, free)
    sections = take(sections, free)

    count = len(orbits.point)
    owner = repeated(count, COPIES)
    steps = np.maximum(_LEAST_STEPS // dynamics.step_cost, _BY_AGE * orbits.steps)
    steps = np.maximum(steps, _LAPS * sections.lap_steps)
    legs = Leg(
        point=orbits.point[owner],
        start=dynamics.position(copies[free].reshape(-1, n)),
        rtol=RTOL,
        budget=steps[owner],
        traps=own_plane(owner),
    )
    planes = _planes(dynamics, orbits, sections.state, sections.normal)
    copy = np.tile(np.arange(COPIES), count)
    run = _in_stretches(dynamics, legs, planes, copy=copy)
    left = ~run.lasted | known.captures(dynamics, legs.point, run.position, to_a_trap)

    def by_orbit(array: Vectors) -> Vectors:
        return array.reshape(count, COPIES, *array.shape[1:])

    cloud = _offsets(dynamics, orbits, by_orbit(run.crossings))
    crossings = np.maximum(present(cloud).sum(axis=(1, 2)), 1)
    samples = by_orbit(run.states)[:, 0]
    lap_time = by_orbit(run.elapsed).sum(axis=1) / crossings
    # On a regular orbit the copies keep in step, and would all take the same swing of a tangent's length for growth.
    # So each goes on from another stretch.
    late = np.arange(len(owner)), _STRETCHES - 1 - copy
    ensemble = Ensemble(
        orbits=orbits,
        sections=sections._replace(lap_steps=steps * COPIES / crossings),
        state=_unwrapped(dynamics.system, by_orbit(run.states[late]), around=samples),
        phase=by_orbit(run.phases[late]),
        cloud=cloud,
        samples=_unwrapped(dynamics.system, samples, around=samples),
        low=by_orbit(run.low).min(axis=1),
        high=by_orbit(run.high).max(axis=1),
        lap_time=lap_time,
        true_lap_time=np.where(
            present(cloud).all(axis=(1, 2)), 2 * by_orbit(run.since_crossing).mean(axis=1), lap_time
        ),
    )
    lasting = ~by_orbit(left).any(axis=1)
    return take(ensemble, lasting) if lasting.any() else None


def _in_stretches(dynamics: Dynamics, legs: Leg, planes: PackedTraps, copy: Integers | int = 0) -> _Run:
    """The stretches are uneven, and differ by `copy`: even ones could fall in step with a torus or banded chaos."""
    mean_steps = legs.budget / _STRETCHES
    stride = _LONG_STRIDE if mean_steps.min() >= _LEAST_VISITS * _LONG_STRIDE else STRIDE
    uneven = np.tile(np.linspace(0.5, 1.5, _STRETCHES), (COPIES, 1))
    lasted = np.ones(len(legs.point), bool)
    ends = []
    for factors in np.random.default_rng(0).permuted(uneven, axis=1).T:
        budget = stride * np.round(lasted * mean_steps * factors[copy] / stride)
        end = dynamics.follow(legs._replace(budget=budget), planes, stride=stride)
        legs = legs._replace(start=end.position)
        lasted &= end.outcome == RUNNING
        ends.append(end)

    crossings = np.stack([end.crossing for end in ends], axis=1)
    return _Run(
        lasted=lasted,
        position=legs.start,
        elapsed=np.stack([end.elapsed for end in ends], axis=1).sum(axis=1),
        since_crossing=np.mean([end.elapsed - end.crossing_time for end in ends], axis=0),
        low=dynamics.states(np.min([end.trough for end in ends], axis=0)),
        high=dynamics.states(np.max([end.peak for end in ends], axis=0)),
        states=dynamics.states(np.stack([end.position.u for end in ends], axis=1)),
        phases=np.stack([end.position.phase for end in ends], axis=1),
        crossings=np.where(np.isnan(crossings), np.nan, dynamics.states(crossings)),
    )


def _planes(dynamics: Dynamics, orbits: FreeOrbits, state: States, normal: States) -> PackedTraps:
    frame = dynamics.limit(orbits._replace(state=state))
    return frame.trap(diagonal(np.ones(state.shape)), patience=np.inf, normal=normal)


def _offsets(dynamics: Dynamics, orbits: FreeOrbits, states: Vectors) -> Vectors:
    """States (orbits, ..., n) in the frames of their orbits. NaN stays."""
    flat = states.reshape(len(states), -1, states.shape[-1])
    return np.where(np.isnan(flat), np.nan, dynamics.limit(orbits).offsets(flat)).reshape(states.shape)


def _unwrapped(system: System, y: Samples, *, around: Samples) -> Samples:
    """States with each angle within half a turn of its mean direction among the states `around`."""
    middle = np.angle(np.exp(1j * around * system.angle).mean(axis=1))[:, None]
    return np.where(system.angle, middle + system.difference(y, middle), y)


def _across_the_middle(
    dynamics: Dynamics, orbits: FreeOrbits, states: Samples, heading: States, *, lap_steps: Numbers
) -> Sections:
    """The plane at the median of the most varied coordinate, which an orbit crosses however it wanders."""
    system = dynamics.system
    states = _unwrapped(system, states, around=states)
    variation = np.nan_to_num(_offsets(dynamics, orbits, states).std(axis=1))
    axis = np.eye(system.n)[variation.argmax(axis=1)]
    middle = np.median(states, axis=1)
    turns_backwards = system.angle & (heading < 0)  # such an angle may never cross the other way
    if system.resets and not dynamics.strobed:  # nor may a state that jumps back, and it may jump over the median
        nearest = np.nan_to_num(np.abs(apply(axis[:, None], states - middle[:, None])), nan=np.inf).argmin(axis=1)
        middle = states[np.arange(len(states)), nearest[:, 0]]
        frame = dynamics.limit(orbits._replace(state=middle))
        turns_backwards = dynamics.section_normal(frame, orbits.theta, orbits.pace) < 0
    normal = np.zeros(axis.shape) if dynamics.strobed else np.where(turns_backwards, -axis, axis)
    return Sections(state=middle, normal=normal, lap_steps=lap_steps)
