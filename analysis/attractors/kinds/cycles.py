"""Periodic orbits: a near return gives a guess, shooting refines it, and the Floquet multipliers judge it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from basinscope.analysis.attractors.kinds.returns import Guess, anchored, approach
from basinscope.analysis.attractors.kinds.trapping import contracting_shape, directions, invaders, safe_radius
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.lanes import Problem
from basinscope.analysis.integration.tangents import extent, statistics, tangent_problem, triangular_basis
from basinscope.analysis.integration.variational import ORBIT_POINTS
from basinscope.analysis.linalg import apply, combined, inverse, length, without
from basinscope.analysis.rows import take

# How near a return must be, and how many make a guess. A doubled cycle comes back close to itself halfway.
_RETURNS = ((0.3, 1), (1e-2, 1), (1e-4, 1), (1e-4, 2))
_ROUGH, _FINE, _FINEST = 1e-6, 1e-9, 1e-12
_NEUTRAL = 1e-5  # a multiplier this close to the unit circle neither attracts nor repels
_ITERATIONS, _RUNGS = 14, 18
_STILL = 1e-8  # the extent of an orbit that does not move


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


Trapped = Callable[[Flow, Orbits, np.ndarray], np.ndarray]


def find_cycles(flow: Flow, orbits: Orbits, trapped: Trapped) -> tuple[Attractors, np.ndarray, np.ndarray]:
    """New stable cycles and members of neutral families, the orbit that each came from, and which are explained.

    `trapped(flow, orbits, steps)` says which orbits a known attractor takes within so many steps. An orbit is explained
    if shooting from it found any of those, or collapsed on an equilibrium.
    """
    tables, sources = [Attractors.at(orbits.point[:0], orbits.state[:0])], [np.zeros(0, int)]
    explained, tried = np.zeros(len(orbits.point), bool), np.zeros(len(orbits.point))
    rows = np.flatnonzero(orbits.forced | ((~orbits.fading).sum(axis=1) > 1) | flow.system.angle.any())
    lap = np.full(len(orbits.point), np.inf)
    part, reach = anchored(flow, take(orbits, rows))
    for radius, times in _RETURNS:
        if times > 1:
            left = ~explained[rows]
            rows, part, reach = rows[left], take(part, left), reach[left]
        if not len(rows):
            break
        frame, budget = part.limit(flow.chart), np.clip(part.age, 384, 2**16 // flow.step_cost)
        end = flow.returns(part, frame, radius, rtol=min(1e-5, radius * 1e-3), budget=budget)
        back, end = end.outcome >= 0, end._replace(crossing_time=times * end.crossing_time, steps=times * end.steps)
        new = np.flatnonzero(back & (np.abs(end.crossing_time - tried[rows]) > 0.1 * tried[rows]))
        tried[rows] = end.crossing_time
        lap[rows] = np.minimum(lap[rows], end.crossing_time)
        if len(new):
            guess = take(Guess(frame.state, end.crossing_time, end.steps, np.zeros(len(rows))), new)
            guess, worthy = approach(flow, take(part, new), guess, reach[new], lap[rows[new]], min(1, 30 * radius))
            new, guess = new[worthy], take(guess, worthy)
            known = trapped(flow, take(part, new)._replace(state=guess.state), 2 * guess.steps + 64)
            explained[rows[new[known]]] = True
            new, guess = new[~known], take(guess, ~known)
            shot, explained[rows[new]] = _shoot(flow, take(part, new), guess)
            if shot is not None and (shot := _least_period(flow, take(part, new), shot)) is not None:
                table, kept = _judge(flow, take(part, new[shot.source]), shot)
                tables.append(table)
                sources.append(rows[new[shot.source[kept]]])
                explained[sources[-1]] = True
        # Even where shooting found a cycle, the orbit may be on a longer one that passes close to itself.
        again = back & (part.age * flow.step_cost >= np.where(explained[rows] & ~part.forced, 8192, 512))
        rows, part, reach = rows[again], take(part, again), reach[again]
    return Attractors.concat(tables), np.concatenate(sources), explained


def _joined(shots: list[Shot]) -> Shot | None:
    return Shot(*map(np.concatenate, zip(*shots))) if sum(len(shot.source) for shot in shots) else None


def _shoot(flow: Flow, orbits: Orbits, guess: Guess) -> tuple[Shot | None, np.ndarray]:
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
            solution, states, _ = flow.vary(problem, segments)
            size = extent(here, solution)
            monodromy, return_map, gap, shift, delay = _newton(here, normal, problem.basis, solution)
            relative = np.where(part.forced, 1.0, np.minimum(1, size))
            error = np.maximum(np.maximum(length(shift), length(gap)) / relative, np.abs(delay) / duration[rows])
            growth = np.abs(np.linalg.eigvals(without(return_map, here.extinct))).max(axis=1)
            largest[rows] = np.maximum(largest[rows], size)
            collapsed[rows] = ~part.forced & ((size < 0.05 * largest[rows]) | (size < 10 * _STILL))
            lost = ~np.isfinite(solution.u).all(axis=1) | (here.extinct & (solution.u != 0)).any(axis=1)
            lost |= collapsed[rows] | ~(error < 1e3) | (np.abs(delay) > 0.5 * duration[rows])
            lost |= ((growth > 1.01) & (error < 1e-2)) | ((error > last[rows]) & (iteration > 3) & ~fine[rows])
            lost |= growth > 3
            last[rows] = error

            damping = np.minimum(1, 0.7 / np.maximum(length(shift), 1e-300)) * ~lost
            averaged_over = duration[rows]
            state[rows] = here.states((shift * damping[:, None])[:, None])[:, 0]
            duration[rows] += np.nan_to_num(delay) * damping
            same_block = here.extinct[:, :, None] == np.sort(here.extinct, axis=1)[:, None, :]
            basis[rows] = np.nan_to_num(solution.basis) * same_block
            # No shift mends a gap along a neutral direction: what is left is a drift, and the orbit is not closed.
            drift = length(gap + apply(return_map, shift[:, None])[:, 0] - shift) / relative
            # A long orbit's multipliers can be far less accurate than its states. Near 1, they must have settled too.
            margin = np.abs(1 - growth)
            settled = (margin > 0.5) | (np.abs(growth - last_growth[rows]) < 0.2 * margin + 0.5 * _NEUTRAL)
            converged, last_growth[rows] = precise & (error < 1e-4), growth
            closed = converged & settled & ~lost & (drift < 100 * _FINE * flow.step_cost)
            open_[rows] = ~lost & ~(converged & settled)
            strictness[rows[converged]] = np.maximum(0.1 * strictness[rows[converged]], _FINEST * flow.step_cost)
            fine[rows] |= error < 3e-3
            if closed.any():
                moved = length(frame.take(rows).offsets(state[rows][:, None])[:, 0]) / relative
                exponents = _exponents(flow, monodromy, solution) / duration[rows, None]
                found = (rows, state[rows], duration[rows], normal, return_map, exponents, size, moved, solution.steps)
                shots.append(take(Shot(*found, *statistics(here, solution, states, averaged_over)), closed))
    return _joined(shots), collapsed


def _newton(frame: Frame, normal: np.ndarray, basis: np.ndarray, solution: Any) -> tuple[np.ndarray, ...]:
    """The monodromy, the return map's derivative, its gap, and the Newton step in the state and in the duration."""
    system, identity = frame.chart.system, np.eye(normal.shape[1])[None]
    triangle = np.triu(np.clip(np.nan_to_num(solution.triangle, nan=1e100), -1e100, 1e100))
    monodromy = np.nan_to_num(solution.basis) @ triangle @ basis.swapaxes(1, 2)
    monodromy[frame.extinct[:, :, None] & ~frame.extinct[:, None, :]] = 0
    miss = np.nan_to_num(system.difference(solution.u, frame.centre) / frame.unit)
    velocity = np.nan_to_num(solution.f / frame.unit)
    speed = np.einsum("ri,ri->r", normal, velocity)
    lead = normal / np.where(speed == 0, 1.0, speed)[:, None]  # the time by which an offset is ahead of the section
    slide = identity - velocity[:, :, None] * lead[:, None, :]
    return_map = slide @ monodromy @ (identity - normal[:, :, None] * normal[:, None, :])
    return_map = np.clip(np.nan_to_num(return_map), -1e100, 1e100)
    gap = apply(slide, miss[:, None])[:, 0]
    left, sizes, right = np.linalg.svd(identity - without(return_map, frame.extinct))
    weights = np.where(sizes > np.maximum(_NEUTRAL, 1e-7 * sizes[:, :1]), 1 / np.maximum(sizes, _NEUTRAL), 0.0)
    shift = np.einsum("rki,rk,rjk,rj->ri", right, weights, left, gap) * ~frame.extinct
    delay = -np.einsum("ri,ri->r", lead, miss + apply(monodromy, shift[:, None])[:, 0])
    return monodromy, return_map, gap, shift, delay


def _exponents(flow: Flow, monodromy: np.ndarray, solution: Any) -> np.ndarray:
    """The logarithms of the multipliers. Those that rounding swamps come from the growth of the tangents instead."""
    logs = -np.sort(-np.log(np.abs(np.linalg.eigvals(monodromy)) + 1e-300), axis=1)
    swamped = logs < -14
    logs = np.where(swamped, -np.sort(-solution.growth, axis=1), logs)
    if flow.stepper.implicit:
        logs[:, -1] += (solution.divergence - logs.sum(axis=1)) * swamped[:, -1]
    else:
        logs += (
            swamped * ((solution.growth.sum(axis=1) - logs.sum(axis=1)) / np.maximum(swamped.sum(axis=1), 1))[:, None]
        )
    return logs


def _least_period(flow: Flow, orbits: Orbits, shot: Shot) -> Shot | None:
    """Shoot again, over a whole fraction of the duration, those orbits that close earlier."""
    part = take(orbits, shot.source)
    frame = Frame(flow.chart, shot.state, part.fading)
    radius = 1e-4 * np.clip(shot.size, 1e-2, 1)
    end = flow.returns(part, frame, radius, rtol=_FINE * flow.step_cost, budget=2 * shot.steps + 256)
    laps = np.where(end.outcome >= 0, np.round(shot.duration / np.maximum(end.crossing_time, 1e-300)), 1)
    rows = np.flatnonzero(laps > 1)
    guess = Guess(shot.state, shot.duration / laps, end.steps, np.full(len(laps), np.inf))
    again = _shoot(flow, take(part, rows), take(guess, rows))[0]
    # Just past a period doubling, the halves all but close, around a shorter cycle that is unstable.
    gap = length(frame.offsets(flow.chart.decode(end.crossing)[:, None])[:, 0])
    whole, shots = (laps <= 1) | (gap > 0.02 * radius), []
    if again is not None:
        origin = rows[again.source]
        whole[origin] = False
        shots.append(again._replace(source=shot.source[origin], moved=shot.moved[origin] + again.moved))
    return _joined([take(shot, whole), *shots])


def _judge(flow: Flow, orbits: Orbits, shot: Shot) -> tuple[Attractors, np.ndarray]:
    """The table of the closed orbits that attract or are neutral, and which they are."""
    frame = Frame(flow.chart, shot.state, orbits.fading)
    absent = invaders(shot.return_map, frame.extinct, lambda values: np.abs(values) > 1 - _NEUTRAL)
    return_map = without(shot.return_map, absent)
    multipliers = np.linalg.eigvals(return_map).astype(complex)
    growth = np.abs(multipliers).max(axis=1)
    allowed = ~(absent & ~orbits.absent).any(axis=1)
    stable = allowed & (growth < 1 - _NEUTRAL)
    neutral = allowed & ~stable & (growth < 1 + 100 * _NEUTRAL) & (shot.moved < 1e-3)
    neutral &= (np.abs(multipliers - 1) < 100 * _NEUTRAL).any(axis=1)
    still, spirals = shot.size < _STILL, (np.abs(multipliers.imag) > 1e-5 * np.abs(multipliers)).any(axis=1)
    resting = np.where(neutral, Kind.EQUILIBRIUM_LINE, np.where(spirals, Kind.SPIRAL, Kind.NODE))

    spectrum, each = shot.exponents.copy(), np.flatnonzero(~orbits.forced)
    spectrum[each, np.abs(spectrum[each]).argmin(axis=1)] = 0
    decaying = np.where(spectrum < 0, spectrum, -np.inf).max(axis=1)
    table = Attractors.at(
        orbits.point,
        flow.system.wrap(shot.state),
        kind=np.where(still, resting, np.where(neutral, Kind.NEUTRAL_ORBITS, Kind.CYCLE)),
        **{name: getattr(shot, name) for name in ("orbit", "mean", "min", "max")},
        survives=~frame.extinct,
        face_only=absent.any(axis=1),
        period=np.where(still | neutral, np.nan, shot.duration),
        spectrum=-np.sort(-spectrum, axis=1),
        return_rate=np.where(stable, -decaying, 0.0),
        lap=2 * shot.steps + 256,
        stiff=flow.stepper.implicit,
    )
    if (rows := np.flatnonzero(stable)).size:
        table.trap[rows], table.tolerance[rows] = _traps(
            flow, take(orbits, rows), take(shot, rows)._replace(return_map=return_map[rows]), absent[rows], growth[rows]
        )
    kept = neutral | ~np.isnan(table.trap[:, 0])
    return table.take(kept), kept


def _traps(
    flow: Flow, orbits: Orbits, shot: Shot, absent: np.ndarray, growth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each cycle a patch of its section that the true return map sends into itself, and the tolerance it needs."""
    frame, n, slack = Frame(flow.chart, shot.state, orbits.fading), flow.system.n, 1 - growth
    along = shot.normal[:, :, None] * shot.normal[:, None, :]
    across = np.eye(n)[None] - along
    modal = contracting_shape(shot.return_map)
    shape = combined(modal @ across, 2 * length(modal).max(axis=1)[:, None, None] * along)
    # The last axis of this basis is the normal, along which a section has no room.
    axes = np.linalg.svd(inverse(shape).swapaxes(1, 2) @ across)[0]
    spread = (
        directions(n, n - 1)
        if orbits.forced.any()
        else np.pad(directions(max(n - 1, 1), max(n - 3, 0)), ((0, 0), (0, 1)))
    )
    surface = frame.shell(shape, apply(across @ inverse(shape) @ axes, spread[None, :, :n]), absent)
    samples, window = surface.shape[1], np.where(orbits.forced, 0.5 * orbits.period, 0.3 * shot.duration)

    def check(rows: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here, offsets = frame.take(rows), surface[rows] * radius[:, None, None]
        rtol = np.clip(1e-3 * slack[rows] * radius, 1e-12, 1e-5)
        each = np.repeat(np.arange(len(rows)), samples)
        source = rows[each]
        u = flow.chart.encode(here.states(offsets)).reshape(-1, n)
        problem = Problem(
            u, orbits.theta[source], orbits.period[source], rtol[each], 0.1 * rtol[each], 0, each, pause=1.0
        )
        problem = problem._replace(budget=4 * shot.steps[source] + 256, after=(shot.duration - window)[source])
        end = flow.follow(problem, here.trap(shape[rows] / (3 * radius[:, None, None]), np.inf, shot.normal[rows]))
        back = ((end.outcome >= 0) & (end.crossing_time < (shot.duration + window)[source])).reshape(-1, samples)
        image = here.offsets(flow.chart.decode(np.nan_to_num(end.crossing)).reshape(offsets.shape))
        metric = shape[rows] @ across[rows] / radius[:, None, None]
        reach = length(apply(metric, image))
        linear = length(apply(metric, apply(shot.return_map[rows], offsets)))
        allowed = 1 - 0.3 * (1 - linear)
        return (back & (reach < allowed)).all(axis=1), (np.abs(reach - linear) < 0.25 * (1 - linear)).all(axis=1)

    top = np.minimum(np.where(orbits.forced, 0.5, np.minimum(0.25 * shot.size, 0.7)), frame.room(shape))
    radius = 0.8 * safe_radius(top, np.full(len(top), _RUNGS), check)
    patience = np.where(orbits.forced, np.inf, 1.5 * shot.duration)
    patience[radius < top * 0.5**_RUNGS] = np.nan  # no patch passed
    return frame.trap(shape / radius[:, None, None], patience, shot.normal, absent), 1e-3 * slack * radius
