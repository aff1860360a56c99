"""Closing an orbit by single shooting: Newton's method on its return map, with the variational equations.

Each iteration follows a guess, with its tangents, for the guessed period:

1. The tangents give the monodromy matrix. Sliding the end along the flow, on to the section through the start, turns
   that into the derivative of the return map, and the miss into a gap within the section.
2. Newton's step closes the gap, and corrects the period. It leaves out any direction whose multiplier is 1, since along
   a neutral family no step would help.
3. The orbit is closed once the step is tiny, no gap is left, and the largest multiplier has stopped changing.

Iterations are rough until a guess is near, and then precise. A guess is dropped as soon as it cannot lead to an
attractor. Single shooting magnifies errors by the multipliers, so it cannot close a very unstable orbit, which is not
wanted here. It also fails where the period changes with the tolerance, as on an orbit that hugs an invariant surface.
(Kuznetsov, Elements of Applied Bifurcation Theory, 10.1, has the method.)
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Mask, Matrices, Numbers, States
from basinscope.analysis.attractors.kinds.cycle.returns import LONGEST_SHIFT, REPELS, Guess, next_return, on_section
from basinscope.analysis.attractors.kinds.tangents import Statistics, statistics, tangent_legs, triangular_basis
from basinscope.analysis.attractors.table import ORBIT_POINTS
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.legs import STRIDE, TangentEnd
from basinscope.analysis.linalg import NONZERO, descending, dot, length, outer, times, without
from basinscope.analysis.rows import concatenate, take

NEUTRAL = 1e-5  # a multiplier this close to the unit circle neither attracts nor repels
STILL = 1e-8  # the extent of an orbit that does not move
_ITERATIONS = 14  # enough for linear convergence beside a fold

# Tolerances. Costly steps get the last two looser by their cost, which keeps the work of a stiff lap within bounds.
_ROUGH = 1e-6  # far from the orbit
_PRECISE = 1e-9  # near it
_FINEST = 1e-12  # while its multipliers still move

# Errors are Newton's steps, in units of the frame or of a smaller orbit's extent.
_NEAR = 3e-3
_CONVERGED = 1e-4  # the step is still taken, which squares the error
_CERTAIN = 1e-6  # above this, a second lap must confirm it
_MEASURED = 1e-2  # of an orbit's extent
_DRIFT = 100  # times the precise tolerance: the gap that may remain along a neutral direction
_SETTLED = 0.2  # of its distance from 1, by which the largest multiplier may still change

# When to drop a guess.
_WILD = 1e3  # an error from which Newton's method does not recover
_OTHER_LAP = 0.5  # of the period: such a correction leads to another return
_MAY_STRAY = 3  # the rough iteration after which the error must fall
_TRUSTED = 1e-2  # the error below which a multiplier is that of the closed orbit
_UNSTABLE = 1.01  # such a multiplier, above which refining the orbit is of no use
_COLLAPSED = 0.05  # of its largest extent: an orbit that has shrunk to this is on its way to an equilibrium

_HUGE = 1e100  # entries are clipped to this, so that their products do not overflow
_RESOLVED = 1e-7  # of the largest singular value: a smaller one is lost in its error
_LOST = 1e-6  # of the volume of a basis that is no longer orthonormal
_SWAMPED = -14  # the logarithm of a multiplier that is lost in the errors of the largest

# The least period.
_EARLIER = 1e-4  # of its extent, within which an orbit that closes earlier comes back
_LEAST_EXTENT = 1e-2  # that counts there
_WHOLE = 5e-3  # how closely that return's time must be a whole fraction of the period
_EXACT = 0.02  # of that radius: a return this good is no near miss


class ClosedOrbits(NamedTuple):
    source: Indices  # the guess that led to each
    state: States
    period: Numbers
    normal: States  # of its section; zero if strobed
    return_map: Matrices  # the derivative of the return to the section
    exponents: States
    extent: Numbers  # its diameter, in units of its frame
    moved: Numbers  # how far from the guess it lies
    steps: Numbers  # in one period
    statistics: Statistics


class _Iterates(NamedTuple):
    """Where Newton's method stands with each guess."""

    state: States
    period: Numbers
    basis: Matrices  # as the last lap left it, so that the growth of its vectors tends to the exponents
    open: Mask  # neither closed nor dropped
    near: Mask  # its iterations are precise
    rtol: Numbers  # of those
    error: Numbers  # of the last iteration, like the next
    multiplier: Numbers  # the modulus of the largest
    largest_extent: Numbers
    collapsed: Mask


class _Newton(NamedTuple):
    """What one lap of each guess gave, in units of its frame."""

    miss: States  # from its start to its end
    monodromy: Matrices
    return_map: Matrices
    gap: States  # the miss within the section
    shift: States  # the step in the state
    delay: Numbers  # and in the period


def shoot(dynamics: Dynamics, orbits: FreeOrbits, guess: Guess) -> tuple[ClosedOrbits | None, Mask]:
    """The orbits that closed, if any did, and which guesses shrank to a point instead."""
    count = len(orbits.point)
    period = guess.period.copy()
    if dynamics.periods is not None:
        strobe = dynamics.periods[orbits.point]
        period = np.round(period / strobe) * strobe
    iterates = _Iterates(
        state=guess.state.copy(),
        period=period,
        basis=triangular_basis(orbits.fading.astype(int)),
        open=np.ones(count, bool),
        near=np.isfinite(guess.multiplier),
        rtol=np.full(count, _PRECISE * dynamics.step_cost),
        error=np.full(count, np.inf),
        multiplier=guess.multiplier.copy(),
        largest_extent=np.zeros(count),
        collapsed=np.zeros(count, bool),
    )
    closed = []
    for iteration in range(_ITERATIONS):
        for precise in (False, True):
            rows = np.flatnonzero(iterates.open & (iterates.near == precise))
            if len(rows):
                must_improve = not precise and iteration > _MAY_STRAY
                closed += _iterate(dynamics, orbits, guess, iterates, rows, precise=precise, must_improve=must_improve)
    return _joined(closed), iterates.collapsed


def _iterate(
    dynamics: Dynamics,
    all_orbits: FreeOrbits,
    guess: Guess,
    iterates: _Iterates,
    rows: Indices,
    *,
    precise: bool,
    must_improve: bool,
) -> list[ClosedOrbits]:
    """One iteration for some rows of `iterates`, which it brings up to date. Returns the orbits that closed."""
    orbits = take(all_orbits, rows)
    before = take(iterates, rows)
    frame = dynamics.frame(before.state, orbits.fading)
    normal = dynamics.section_normal(frame, orbits.theta, orbits.pace)
    segments = ORBIT_POINTS if precise else 1
    legs = tangent_legs(orbits.point, frame, before.basis, rtol=before.rtol if precise else _ROUGH)
    legs = legs._replace(budget=32 * guess.steps[rows] + 1024, segments=segments, segment_time=before.period / segments)
    end, samples = dynamics.carry_tangents(legs)

    newton = _newton(frame, normal, before.basis, end)
    extent = length((end.high - end.low) / frame.unit)
    scale = 1.0 if dynamics.strobed else np.minimum(1, extent)
    in_state = np.maximum(length(newton.shift), length(newton.gap)) / scale
    error = np.maximum(in_state, np.abs(newton.delay) / before.period)
    multiplier = np.abs(np.linalg.eigvals(without(newton.return_map, frame.extinct))).max(axis=1)
    largest_extent = np.maximum(before.largest_extent, extent)

    # The four ways in which a guess comes to nothing. A strobed orbit that shrinks to a point is still closed.
    lost = ~np.isfinite(end.u).all(axis=1) | (frame.extinct & (end.u != 0)).any(axis=1)
    collapsed = ((extent < _COLLAPSED * largest_extent) | (extent < 10 * STILL)) & (not dynamics.strobed)
    diverges = ~(error < _WILD) | (np.abs(newton.delay) > _OTHER_LAP * before.period)
    diverges |= (error > before.error) & must_improve
    unstable = (multiplier > REPELS) | ((multiplier > _UNSTABLE) & (error < _TRUSTED))
    dropped = lost | collapsed | diverges | unstable

    # In a fast jump, a delay that is nothing beside the period can end the orbit far from its start.
    converged = (error < _CONVERGED) & (length(newton.miss) < LONGEST_SHIFT) & precise
    # A long orbit's multipliers can be far less accurate than its states, so they must have settled too.
    margin = np.abs(1 - multiplier)
    settled = np.abs(multiplier - before.multiplier) < _SETTLED * margin + 0.5 * NEUTRAL
    # Deep in a cascade of doublings the return map bends on a tiny scale, and one small step may lead nowhere.
    confirmed = (error < _CERTAIN) | (before.error < _CONVERGED)
    # The extent is that before the step, and a point that has yet to take it seems to be a small cycle.
    is_measured = (extent < STILL) | (in_state * scale < _MEASURED * extent)
    finished = converged & settled & confirmed & is_measured
    # No shift mends a gap along a neutral direction: what is left is a drift, and the orbit is not closed.
    drift = length(newton.gap + times(newton.return_map, newton.shift) - newton.shift) / scale
    is_closed = finished & ~dropped & (drift < _DRIFT * _PRECISE * dynamics.step_cost)

    damping = np.minimum(1, LONGEST_SHIFT / np.maximum(length(newton.shift), NONZERO)) * ~dropped
    state = frame.shifted(newton.shift * damping[:, None])
    period = before.period + np.nan_to_num(newton.delay) * damping
    # The vectors of the living states, and those of the extinct, each keep to their own states.
    own_block = frame.extinct[:, :, None] == np.sort(frame.extinct, axis=1)[:, None, :]
    iterates.state[rows] = state
    iterates.period[rows] = period
    basis = np.nan_to_num(end.basis) * own_block
    # A map or a reset can lose a direction altogether.
    is_whole = np.abs(np.abs(np.linalg.det(basis)) - 1) < _LOST if not dynamics.invertible else np.ones(len(rows), bool)
    iterates.basis[rows] = np.where(is_whole[:, None, None], basis, before.basis)
    iterates.open[rows] = ~dropped & ~finished
    iterates.near[rows] = before.near | (error < _NEAR)
    iterates.rtol[rows[converged]] = np.maximum(0.1 * before.rtol[converged], _FINEST * dynamics.step_cost)
    iterates.error[rows] = error
    iterates.multiplier[rows] = multiplier
    iterates.largest_extent[rows] = largest_extent
    iterates.collapsed[rows] = collapsed

    if not is_closed.any():
        return []
    closed = ClosedOrbits(
        source=rows,
        state=state,
        period=period,
        normal=normal,
        return_map=newton.return_map,
        exponents=_log_multipliers(dynamics, newton.monodromy, end) / period[:, None],
        extent=extent,
        moved=dynamics.frame(guess.state[rows], orbits.fading).distance(state) / scale,
        steps=STRIDE * period if dynamics.system.discrete else end.steps,  # a leg that pauses takes a stride for each
        statistics=statistics(frame, end, samples, before.period),
    )
    return [take(closed, is_closed)]


def _newton(frame: Frame, normal: States, first_basis: Matrices, end: TangentEnd) -> _Newton:
    """Steps 1 and 2."""
    identity = np.eye(normal.shape[1])[None]
    miss = np.nan_to_num(frame.chart.system.difference(end.u, frame.centre) / frame.unit)
    triangle = np.triu(np.clip(np.nan_to_num(end.triangle, nan=_HUGE), -_HUGE, _HUGE))
    monodromy = np.nan_to_num(end.basis) @ triangle @ first_basis.swapaxes(1, 2)
    monodromy[frame.extinct[:, :, None] & ~frame.extinct[:, None, :]] = 0  # no living state brings an extinct one back

    velocity = np.nan_to_num(end.rate / frame.unit)
    speed = dot(normal, velocity)
    lead = normal / np.where(speed == 0, 1.0, speed)[:, None]  # times an offset: how long ago it passed the section
    slide = identity - outer(velocity, lead)
    return_map = np.clip(np.nan_to_num(slide @ monodromy @ on_section(normal)), -_HUGE, _HUGE)
    gap = times(slide, miss)

    left, singular, right = np.linalg.svd(identity - without(return_map, frame.extinct))
    usable = singular > np.maximum(NEUTRAL, _RESOLVED * singular[:, :1])
    weights = np.where(usable, 1 / np.maximum(singular, NEUTRAL), 0.0)
    shift = np.einsum("rki,rk,rjk,rj->ri", right, weights, left, gap) * ~frame.extinct
    delay = -dot(lead, miss + times(monodromy, shift))
    return _Newton(miss=miss, monodromy=monodromy, return_map=return_map, gap=gap, shift=shift, delay=delay)


def _log_multipliers(dynamics: Dynamics, monodromy: Matrices, end: TangentEnd) -> States:
    """Largest first. Those that rounding swamps come from the growth of the tangents, and make up the volume's."""
    logs = descending(np.log(np.abs(np.linalg.eigvals(monodromy)) + NONZERO))
    swamped = logs < _SWAMPED
    logs = np.where(swamped, descending(end.growth), logs)
    if dynamics.stiff:
        logs[:, -1] += (end.divergence - logs.sum(axis=1)) * swamped[:, -1]
    else:
        missing = end.growth.sum(axis=1) - logs.sum(axis=1)
        logs += swamped * (missing / np.maximum(swamped.sum(axis=1), 1))[:, None]
    return logs


def least_period(dynamics: Dynamics, orbits: FreeOrbits, closed: ClosedOrbits) -> ClosedOrbits | None:
    """Shoot again, over a whole fraction of the period, those orbits that close earlier.

    A near miss may come before the return that closes the orbit, so each near return is tried in its turn. Every turn
    looks later than the last, and an orbit is done once it finds none within half its period.
    """
    done = []
    after = np.zeros(len(closed.source))
    while len(after):
        own = take(orbits, closed.source)
        frame = dynamics.frame(closed.state, own.fading)
        radius = _EARLIER * np.clip(closed.extent, _LEAST_EXTENT, 1)
        rtol = _PRECISE * dynamics.step_cost
        end = next_return(dynamics, own, frame, radius=radius, rtol=rtol, budget=2 * closed.steps + 256, after=after)
        laps = np.where(end.captured, closed.period / np.maximum(end.crossing_time, NONZERO), 1)
        whole = np.round(laps)
        early = laps > 2 * (1 - _WHOLE)
        divides = early & (np.abs(laps - whole) < _WHOLE * whole)

        unknown = np.full(len(laps), np.inf)
        guess = Guess(state=closed.state, period=closed.period / whole, steps=end.steps, multiplier=unknown)
        shorter, _ = shoot(dynamics, take(own, divides), take(guess, divides))
        # Just past a period doubling, the halves all but close, around a shorter cycle that is unstable.
        exact = frame.distance(dynamics.states(end.crossing)) <= _EXACT * radius
        near_miss = early & ~(divides & exact)
        if shorter is not None:
            longer = np.flatnonzero(divides)[shorter.source]
            near_miss[longer] = False
            done.append(shorter._replace(source=closed.source[longer], moved=closed.moved[longer] + shorter.moved))
        done.append(take(closed, ~early))

        closed = take(closed, near_miss)
        fewer_laps = np.where(divides, whole - 1, np.floor(laps))[near_miss]
        after = np.maximum((1 - 2 * _WHOLE) * closed.period / fewer_laps, (1 + _WHOLE) * end.crossing_time[near_miss])
    return _joined(done)


def _joined(parts: list[ClosedOrbits]) -> ClosedOrbits | None:
    return concatenate(parts) if any(len(part.source) for part in parts) else None
