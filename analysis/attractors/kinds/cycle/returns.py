"""Cheap work on return maps, in the hot loop: an orbit's next return, and a first approach to a closed orbit.

The approach is Newton's method on the return map, with its derivative from nudged orbits. That costs far less than
carrying tangents, and most guesses are bad. Differences blur a multiplier near 1, so such guesses are left to shooting.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Mask, Matrices, Numbers, StateMasks, States
from basinscope.analysis.attractors.kinds.trapping import own_trap
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.legs import Leg, LegEnd
from basinscope.analysis.linalg import NONZERO, apply, dot, length, outer
from basinscope.analysis.rows import repeated, take

# Lengths are in units over which the motion is nearly straight.
LONGEST_SHIFT = 0.7  # of a Newton step
_NUDGE = 3e-3  # also the error below which a guess is handed on
_RTOL = 1e-7  # a difference over the nudge then has four digits
_TIGHTEST = 1e-11
_BLUR = 0.02  # differences give a return map's derivative about this well
_ITERATIONS = 8  # a guess that needs more will be better at the next examination

# When to drop a guess.
REPELS = 3.0  # a multiplier above this belongs to no attractor, however rough the guess
_HOPELESS = 100.0  # and one above this needs no second look
_CLOSE = 1e-2  # the error below which a multiplier is that of the closed orbit
_UNSTABLE = 1 + 5 * _BLUR  # such a multiplier, beyond doubt
_MAY_STRAY = 2  # the iteration after which the error must fall

# How much earlier or later a return may come, and not be taken for that of another lap.
_OF_A_PERIOD = 0.5
_OF_A_LAP = 0.3

InSection = Float[np.ndarray, "rows sides"]
SectionAxes = Float[np.ndarray, "rows sides n"]


class Guess(NamedTuple):
    """Orbits that nearly close."""

    state: States
    period: Numbers
    steps: Numbers  # in one period
    multiplier: Numbers  # the modulus of the largest; infinite where it is not known well


class _ReturnMap(NamedTuple):
    """The return map at each guess, in the axes of its section."""

    returned: Mask  # the guess and all its nudged copies did
    gap: InSection  # from the guess to its image
    derivative: Float[np.ndarray, "rows sides sides"]
    time: Numbers
    delay: InSection  # how much later each nudged copy came
    steps: Numbers


def next_return(
    dynamics: Dynamics,
    orbits: FreeOrbits,
    frame: Frame,
    *,
    radius: Numbers | float,
    rtol: float,
    budget: Numbers,
    after: Numbers | float = 0.0,
) -> LegEnd:
    """Follow orbits from the frame's centres until each crosses its section within `radius` of where it began."""
    count = len(orbits.point)
    normal = dynamics.section_normal(frame, orbits.theta, orbits.pace)
    ball = np.eye(dynamics.system.n) / np.broadcast_to(radius, count)[:, None, None]
    legs = Leg(
        point=orbits.point,
        start=dynamics.position(frame.state),
        rtol=rtol,
        budget=budget,
        traps=own_trap(np.arange(count)),
        after=after,
        pauses=True,
    )
    return dynamics.follow(legs, frame.trap(ball, patience=np.inf, normal=normal))


def time_window(dynamics: Dynamics, orbits: FreeOrbits, lap_time: Numbers) -> Numbers:
    """How much earlier or later a return may come, and not be taken for that of another lap."""
    return _OF_A_LAP * lap_time if dynamics.periods is None else _OF_A_PERIOD * dynamics.periods[orbits.point]


def on_section(normal: States) -> Matrices:
    """The projectors on to the sections."""
    return np.eye(normal.shape[1])[None] - outer(normal, normal)


class _Approach(NamedTuple):
    """What stays the same for a guess throughout its iterations."""

    orbits: FreeOrbits
    normal: States
    axes: SectionAxes
    reach: Numbers
    window: Numbers


def approach(
    dynamics: Dynamics, orbits: FreeOrbits, guess: Guess, *, reach: Numbers, lap_time: Numbers, radius: float
) -> tuple[Guess, Mask]:
    """Better guesses, and which of them are worth shooting from.

    A return must come within `radius`, and at the right one of the near returns that come every `lap_time`.
    """
    count = len(orbits.point)
    if dynamics.system.discrete:  # its tangents cost no more than nudged orbits, and see the narrowest window
        return guess._replace(multiplier=np.zeros(count)), np.ones(count, bool)
    normal = dynamics.section_normal(dynamics.frame(guess.state, orbits.fading), orbits.theta, orbits.pace)
    setups = _Approach(
        orbits=orbits,
        normal=normal,
        axes=_section_axes(dynamics, normal, orbits.fading),
        reach=reach * radius,
        window=time_window(dynamics, orbits, lap_time),
    )
    rows = np.arange(count)
    guess = take(guess, rows)  # a copy
    promising = np.zeros(count, bool)
    last_error = np.full(count, np.inf)
    for iteration in range(_ITERATIONS):
        if not len(rows):
            break
        setup = take(setups, rows)
        frame = dynamics.frame(guess.state[rows], setup.orbits.fading)
        return_map = _return_map(dynamics, setup, frame, take(guess, rows), radius)
        shift, least_singular = _newton_step(return_map)
        error = length(shift) / setup.reach
        multiplier = np.abs(np.linalg.eigvals(return_map.derivative)).max(axis=1, initial=0)

        repels_twice = (np.minimum(multiplier, guess.multiplier[rows]) > REPELS) & (iteration > 0)
        unstable = (multiplier > _HOPELESS) | repels_twice | ((multiplier > _UNSTABLE) & (error < _CLOSE))
        diverges = (error > last_error[rows]) & (iteration > _MAY_STRAY)
        dropped = ~return_map.returned | unstable | diverges
        # With a multiplier near 1, a step would carry a member of a neutral family away from itself.
        blurred = (least_singular < _BLUR) & (length(return_map.gap) < 0.1 * _BLUR * setup.reach)
        shift *= (np.minimum(1, LONGEST_SHIFT / np.maximum(error, NONZERO)) * ~blurred)[:, None]

        guess.state[rows] = frame.states(shift[:, None] @ setup.axes)[:, 0]
        guess.period[rows] = return_map.time + dot(return_map.delay, shift) / (_NUDGE * setup.reach)
        guess.steps[rows] = return_map.steps
        guess.multiplier[rows] = np.where(blurred, np.inf, multiplier)
        last_error[rows] = error
        promising[rows] = ~dropped & ((error < _NUDGE) | blurred)
        rows = rows[~dropped & ~promising[rows]]
    return guess, promising


def _section_axes(dynamics: Dynamics, normal: States, fading: StateMasks) -> SectionAxes:
    """Orthonormal vectors that span each section within its face, and then zeros."""
    decomposition = np.linalg.svd(on_section(normal) * ~fading[:, None, :])
    spans = decomposition.S > 0.5  # a projector's singular values are 0 or 1
    # Rounding in the axes would bring a trace of an extinct population back.
    axes = decomposition.U.swapaxes(1, 2) * spans[:, :, None] * ~fading[:, None]
    return axes if dynamics.strobed else axes[:, :-1]


def _return_map(dynamics: Dynamics, setup: _Approach, frame: Frame, guess: Guess, radius: float) -> _ReturnMap:
    """From the returns of each guess, and of a copy that is nudged along each axis."""
    count, sides, n = setup.axes.shape
    nudge = _NUDGE * setup.reach
    offsets = np.pad(setup.axes, ((0, 0), (1, 0), (0, 0))) * nudge[:, None, None]
    owner = repeated(count, 1 + sides)
    legs = Leg(
        point=setup.orbits.point[owner],
        start=dynamics.position(frame.states(offsets).reshape(-1, n)),
        rtol=np.maximum(_RTOL * setup.reach, _TIGHTEST)[owner],
        budget=8 * guess.steps[owner] + 128,
        traps=own_trap(owner),
        after=(guess.period - setup.window)[owner],
        until=(guess.period + 2 * setup.window)[owner],
        pauses=True,
    )
    balls = np.repeat(np.eye(n)[None] / radius, count, axis=0)
    end = dynamics.follow(legs, frame.trap(balls, patience=np.inf, normal=setup.normal))

    returned = (end.captured & (end.crossing_time < legs.until)).reshape(count, -1)
    images = np.nan_to_num(frame.offsets(dynamics.states(end.crossing).reshape(offsets.shape)))
    images = apply(setup.axes, images * returned[:, :, None])
    times = np.nan_to_num(end.crossing_time).reshape(count, -1)
    return _ReturnMap(
        returned=returned.all(axis=1),
        gap=images[:, 0],
        derivative=(images[:, 1:] - images[:, :1]).swapaxes(1, 2) / nudge[:, None, None],
        time=times[:, 0],
        delay=times[:, 1:] - times[:, :1],
        steps=end.steps.reshape(count, -1)[:, 0],
    )


def _newton_step(return_map: _ReturnMap) -> tuple[InSection, Numbers]:
    """The step to the fixed point, with no singular value taken below the blur; and the least of those values."""
    left, singular, right = np.linalg.svd(np.eye(return_map.gap.shape[1])[None] - return_map.derivative)
    shift = np.einsum("rki,rk,rjk,rj->ri", right, 1 / np.maximum(singular, _BLUR), left, return_map.gap)
    return shift, singular.min(axis=1, initial=1)
