"""Closing an orbit by Newton's method, with the variational equations."""

from typing import Any, NamedTuple

import numpy as np

from basinscope.analysis.attractors.kinds.periodic.returns import LONGEST_SHIFT, REPELS, Guess
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.tangents import extent, statistics, tangent_problem, triangular_basis
from basinscope.analysis.integration.variational import ORBIT_POINTS
from basinscope.analysis.linalg import apply, length, without
from basinscope.analysis.rows import take

NEUTRAL = 1e-5  # a multiplier this close to the unit circle neither attracts nor repels
STILL = 1e-8  # the extent of an orbit that does not move
_ROUGH, _FINE, _FINEST = 1e-6, 1e-9, 1e-12  # tolerances: far from the orbit, near it, and while multipliers still move
_ITERATIONS = 14  # enough for linear convergence beside a fold
# Errors are Newton's steps, in units of the frame or of a smaller orbit's extent.
_NEAR, _CONVERGED = 3e-3, 1e-4  # the step is still taken, which squares the error
_TRUSTED = 1e-2  # the error below which a multiplier is that of the closed orbit
_UNSTABLE = 1.01  # such a multiplier, above which refining the orbit is of no use
_WILD = 1e3  # an error from which Newton's method does not recover
_COLLAPSED = 0.05  # of its largest extent: an orbit that has shrunk to this is on its way to an equilibrium
_SETTLED, _CLEAR = 0.2, 0.5  # a multiplier may change by this share of its distance from 1, unless that is this large
_DRIFT = 100  # times the tolerance: the gap that may remain along a neutral direction
_SWAMPED = -14  # the logarithm of a multiplier that is lost in the errors of the largest
_EARLIER = 1e-4  # of its extent, within which an orbit that closes earlier comes back
_WHOLE = 5e-3  # how closely that return's time must be a whole fraction of the duration
_EXACT = 0.02  # of that: a return this good is no near miss


class Shot(NamedTuple):
    """Closed orbits."""

    source: np.ndarray  # which orbit led to each
    state: np.ndarray
    duration: np.ndarray
    normal: np.ndarray  # of its section; zero under forcing
    return_map: np.ndarray  # the derivative of the return to the section
    exponents: np.ndarray
    size: np.ndarray
    moved: np.ndarray  # how far from the orbit's state it lies
    steps: np.ndarray
    orbit: np.ndarray
    mean: np.ndarray
    min: np.ndarray
    max: np.ndarray


def _joined(shots: list[Shot]) -> Shot | None:
    return Shot(*map(np.concatenate, zip(*shots))) if sum(len(shot.source) for shot in shots) else None


def shoot(flow: Flow, orbits: Orbits, guess: Guess) -> tuple[Shot | None, np.ndarray]:
    """Newton's method with the variational equations: the orbits that closed, and which shrank to a point instead."""
    frame, duration, steps = Frame(flow.chart, guess.state, orbits.fading), guess.duration, guess.steps
    count, forced = len(duration), orbits.forced
    period = np.where(forced, orbits.period, 1.0)
    duration = np.where(forced, np.round(duration / period) * period, duration)
    state, basis = frame.state.copy(), triangular_basis(frame.extinct.astype(int))
    open_, fine, collapsed = np.ones(count, bool), np.isfinite(guess.growth), np.zeros(count, bool)
    largest, last, shots = np.zeros(count), np.full(count, np.inf), []
    strictness, last_growth = np.full(count, _FINE * flow.step_cost), guess.growth.copy()
    for iteration in range(_ITERATIONS):
        for precise in (False, True):
            rows = np.flatnonzero(open_ & (fine == precise))
            if not len(rows):
                continue
            part, here = take(orbits, rows), Frame(flow.chart, state[rows], frame.extinct[rows])
            normal = here.heading(part.theta, part.pace) * ~part.forced[:, None]
            segments = ORBIT_POINTS if precise else 1
            rtol = strictness[rows] if precise else _ROUGH
            problem = tangent_problem(part, here, basis[rows], duration[rows] / segments, rtol, 32 * steps[rows] + 1024)
            solution, states = flow.vary(problem._replace(segments=segments))
            size = extent(here, solution)
            miss = np.nan_to_num(flow.system.difference(solution.u, here.centre) / here.unit)
            monodromy, return_map, gap, shift, delay = _newton(here, normal, problem.basis, solution, miss)
            relative = np.where(part.forced, 1.0, np.minimum(1, size))
            error = np.maximum(np.maximum(length(shift), length(gap)) / relative, np.abs(delay) / duration[rows])
            growth = np.abs(np.linalg.eigvals(without(return_map, here.extinct))).max(axis=1)
            largest[rows] = np.maximum(largest[rows], size)
            collapsed[rows] = ~part.forced & ((size < _COLLAPSED * largest[rows]) | (size < 10 * STILL))
            lost = ~np.isfinite(solution.u).all(axis=1) | (here.extinct & (solution.u != 0)).any(axis=1)
            lost |= collapsed[rows] | ~(error < _WILD) | (np.abs(delay) > 0.5 * duration[rows])
            lost |= ((growth > _UNSTABLE) & (error < _TRUSTED)) | ((error > last[rows]) & (iteration > 3) & ~fine[rows])
            lost |= growth > REPELS
            last[rows] = error

            damping = np.minimum(1, LONGEST_SHIFT / np.maximum(length(shift), 1e-300)) * ~lost
            averaged_over = duration[rows]
            state[rows] = here.states((shift * damping[:, None])[:, None])[:, 0]
            duration[rows] += np.nan_to_num(delay) * damping
            same_block = here.extinct[:, :, None] == np.sort(here.extinct, axis=1)[:, None, :]
            basis[rows] = np.nan_to_num(solution.basis) * same_block
            # No shift mends a gap along a neutral direction: what is left is a drift, and the orbit is not closed.
            drift = length(gap + apply(return_map, shift[:, None])[:, 0] - shift) / relative
            # A long orbit's multipliers can be far less accurate than its states. Near 1, they must have settled too.
            margin = np.abs(1 - growth)
            settled = (margin > _CLEAR) | (np.abs(growth - last_growth[rows]) < _SETTLED * margin + 0.5 * NEUTRAL)
            # In a fast jump, a delay that is nothing beside the period can end the orbit far from its start.
            converged, last_growth[rows] = precise & (error < _CONVERGED) & (length(miss) < LONGEST_SHIFT), growth
            closed = converged & settled & ~lost & (drift < _DRIFT * _FINE * flow.step_cost)
            open_[rows] = ~lost & ~(converged & settled)
            strictness[rows[converged]] = np.maximum(0.1 * strictness[rows[converged]], _FINEST * flow.step_cost)
            fine[rows] |= error < _NEAR
            if closed.any():
                moved = length(frame.take(rows).offsets(state[rows][:, None])[:, 0]) / relative
                exponents = _exponents(flow, monodromy, solution) / duration[rows, None]
                found = (rows, state[rows], duration[rows], normal, return_map, exponents, size, moved, solution.steps)
                shots.append(take(Shot(*found, *statistics(here, solution, states, averaged_over)), closed))
    return _joined(shots), collapsed


def _newton(frame: Frame, normal: np.ndarray, basis: np.ndarray, solution: Any, miss: np.ndarray) -> tuple[Any, ...]:
    """The monodromy, the return map's derivative, its gap, and the Newton step in the state and in the duration."""
    identity = np.eye(normal.shape[1])[None]
    triangle = np.triu(np.clip(np.nan_to_num(solution.triangle, nan=1e100), -1e100, 1e100))
    monodromy = np.nan_to_num(solution.basis) @ triangle @ basis.swapaxes(1, 2)
    monodromy[frame.extinct[:, :, None] & ~frame.extinct[:, None, :]] = 0
    velocity = np.nan_to_num(solution.f / frame.unit)
    speed = np.einsum("ri,ri->r", normal, velocity)
    lead = normal / np.where(speed == 0, 1.0, speed)[:, None]  # the time by which an offset is ahead of the section
    slide = identity - velocity[:, :, None] * lead[:, None, :]
    return_map = slide @ monodromy @ (identity - normal[:, :, None] * normal[:, None, :])
    return_map = np.clip(np.nan_to_num(return_map), -1e100, 1e100)
    gap = apply(slide, miss[:, None])[:, 0]
    left, sizes, right = np.linalg.svd(identity - without(return_map, frame.extinct))
    weights = np.where(sizes > np.maximum(NEUTRAL, 1e-7 * sizes[:, :1]), 1 / np.maximum(sizes, NEUTRAL), 0.0)
    shift = np.einsum("rki,rk,rjk,rj->ri", right, weights, left, gap) * ~frame.extinct
    delay = -np.einsum("ri,ri->r", lead, miss + apply(monodromy, shift[:, None])[:, 0])
    return monodromy, return_map, gap, shift, delay


def _exponents(flow: Flow, monodromy: np.ndarray, solution: Any) -> np.ndarray:
    """The logarithms of the multipliers. Those that rounding swamps come from the growth of the tangents instead."""
    logs = -np.sort(-np.log(np.abs(np.linalg.eigvals(monodromy)) + 1e-300), axis=1)
    swamped = logs < _SWAMPED
    logs = np.where(swamped, -np.sort(-solution.growth, axis=1), logs)
    if flow.stepper.implicit:
        logs[:, -1] += (solution.divergence - logs.sum(axis=1)) * swamped[:, -1]
    else:
        logs += (
            swamped * ((solution.growth.sum(axis=1) - logs.sum(axis=1)) / np.maximum(swamped.sum(axis=1), 1))[:, None]
        )
    return logs


def least_period(flow: Flow, orbits: Orbits, shot: Shot) -> Shot | None:
    """Shoot again, over a whole fraction of the duration, those orbits that close earlier.

    Each near return is tried in its turn: a near miss may come before the one that closes the orbit.
    """
    shots, after = [], np.zeros(len(shot.source))
    while len(after):
        part, radius = take(orbits, shot.source), _EARLIER * np.clip(shot.size, 1e-2, 1)
        frame, rtol = Frame(flow.chart, shot.state, part.fading), _FINE * flow.step_cost
        end = flow.returns(part, frame, radius, rtol=rtol, budget=2 * shot.steps + 256, after=after)
        laps = np.where(end.outcome >= 0, shot.duration / np.maximum(end.crossing_time, 1e-300), 1)
        early, whole = laps > 2 * (1 - _WHOLE), np.round(laps)
        divides = early & (np.abs(laps - whole) < _WHOLE * whole)
        rows = np.flatnonzero(divides)
        guess = Guess(shot.state, shot.duration / whole, end.steps, np.full(len(laps), np.inf))
        again = shoot(flow, take(part, rows), take(guess, rows))[0]
        # Just past a period doubling, the halves all but close, around a shorter cycle that is unstable.
        gap = length(frame.offsets(flow.chart.decode(end.crossing)[:, None])[:, 0])
        missed = early & ~(divides & (gap <= _EXACT * radius))
        if again is not None:
            origin = rows[again.source]
            missed[origin] = False
            shots.append(again._replace(source=shot.source[origin], moved=shot.moved[origin] + again.moved))
        shots.append(take(shot, ~early))
        fewer = np.where(divides, whole - 1, np.floor(laps))[missed]
        shot, after = take(shot, missed), (1 - 2 * _WHOLE) * shot.duration[missed] / fewer
        after = np.maximum(after, (1 + _WHOLE) * end.crossing_time[missed])
    return _joined(shots)
