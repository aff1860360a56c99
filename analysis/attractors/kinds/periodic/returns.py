"""Cheap work on return maps, in the hot loop: where to put a section, and a first approach to a closed orbit."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.lanes import STRIDE
from basinscope.analysis.linalg import apply, length
from basinscope.analysis.rows import take

_ANCHORS = 8  # states along an orbit, among which one is chosen for its section
_CLEAR = 1e-2  # box sides from a wall. Nearer, a section would be blind to the distance that decides the next lap
_LATE = 1e-5  # the share of an orbit's duration by which a return may be mistimed
_RTOL, _NUDGE = 1e-7, 3e-3  # a difference over the nudge then has four digits
_BLUR = 0.02  # differences give a return map's derivative about this well
_ITERATIONS = 8  # a guess that needs more will be better at the next examination
LONGEST_SHIFT = 0.7  # of a Newton step, in units over which the flow is nearly straight
REPELS = 3.0  # a multiplier above this belongs to no attractor, however rough the guess
_HOPELESS = 100.0  # and one above this needs no second look
_CLOSE = 1e-2  # the error below which a multiplier is that of the closed orbit


class Guess(NamedTuple):
    """Orbits that nearly close."""

    state: np.ndarray
    duration: np.ndarray
    steps: np.ndarray
    growth: np.ndarray  # the size of the largest multiplier; infinite where it is not known well


def anchored(flow: Flow, orbits: Orbits) -> tuple[Orbits, np.ndarray]:
    """Unforced orbits moved on to where their velocity holds for the longest distance, and that distance, up to 1.

    At a sharp turn or beside a saddle one step can pass a section and come back, and laps would go uncounted. In a
    stiff orbit's jump, a slight error in the period would carry it far past the section.
    """
    rows, state, reach = np.flatnonzero(~orbits.forced), orbits.state.copy(), np.ones(len(orbits.point))
    if len(rows):
        part = take(orbits, np.repeat(rows, _ANCHORS))
        steps = STRIDE * np.sqrt(flow.step_cost) * np.tile(np.arange(1, _ANCHORS + 1), len(rows))
        u = flow.chart.encode(part.limit(flow.chart).state)
        end = flow.follow(flow.problem(u, part.point, 1e-6, steps))
        ahead = np.where(part.fading, part.state, flow.chart.decode(end.u))
        rates, jacobian = part._replace(state=ahead).limit(flow.chart).linearised(part.theta)
        holds = np.nan_to_num(length(rates) ** 2 / length(apply(jacobian, rates[:, None])[:, 0]))
        clearance = flow.walls.distances(flow.chart, ahead, flow.points.levels[part.point]).min(axis=1, initial=_CLEAR)
        lateness = _LATE * end.elapsed.reshape(-1, _ANCHORS).max(axis=1).repeat(_ANCHORS)
        merit = np.where(length(rates) * lateness < LONGEST_SHIFT, holds * clearance / _CLEAR, -length(rates))
        best = np.arange(len(rows)) * _ANCHORS + merit.reshape(-1, _ANCHORS).argmax(axis=1)
        state[rows], reach[rows] = ahead[best], np.clip(holds[best], 1e-2, 1)
    return orbits._replace(state=state), reach


def time_window(orbits: Orbits, lap: np.ndarray) -> np.ndarray:
    """How much earlier or later a return may come, and not be taken for that of another lap."""
    return np.where(orbits.forced, 0.5 * orbits.period, 0.3 * lap)


def approach(
    flow: Flow, orbits: Orbits, guess: Guess, reach: np.ndarray, lap: np.ndarray, radius: float
) -> tuple[Guess, np.ndarray]:
    """Newton's method on the return map, by differences: better guesses, and which of them are worth shooting from.

    A return must come within `radius`, and at the right one of the near returns that follow each other after a `lap`.
    """
    reach, window = reach * radius, time_window(orbits, lap)
    chart, n, identity = flow.chart, flow.system.n, np.eye(flow.system.n)[None]
    state, duration, steps, growth = (a.copy() for a in guess)
    normal = Frame(chart, state, orbits.fading).heading(orbits.theta, orbits.pace) * ~orbits.forced[:, None]
    across = (identity - normal[:, :, None] * normal[:, None, :]) * ~orbits.fading[:, None, :]
    axes, spans = np.linalg.svd(across)[:2]
    sides = n - int(not orbits.forced.any())
    # Rounding in the axes would bring a trace of an extinct population back.
    axes = (axes.swapaxes(1, 2) * (spans > 0.5)[:, :, None] * ~orbits.fading[:, None])[:, :sides]
    rows, worthy, last = np.arange(len(state)), np.zeros(len(state), bool), np.full(len(state), np.inf)
    for iteration in range(_ITERATIONS):
        if not len(rows):
            break
        part, here, nudge = take(orbits, rows), Frame(chart, state[rows], orbits.fading[rows]), _NUDGE * reach[rows]
        offsets = np.pad(axes[rows], ((0, 0), (1, 0), (0, 0))) * nudge[:, None, None]
        each = np.repeat(np.arange(len(rows)), sides + 1)
        u, rtol = chart.encode(here.states(offsets)).reshape(-1, n), np.maximum(_RTOL * reach[rows][each], 1e-11)
        problem = flow.problem(u, part.point[each], rtol, 8 * steps[rows][each] + 128, each)
        problem = problem._replace(
            after=(duration - window)[rows][each], until=(duration + 2 * window)[rows][each], pause=1.0
        )
        end = flow.follow(problem, here.trap(np.repeat(identity / radius, len(rows), axis=0), np.inf, normal[rows]))
        back = ((end.outcome >= 0) & (end.crossing_time < (duration + 2 * window)[rows][each])).reshape(len(rows), -1)
        images = np.nan_to_num(here.offsets(chart.decode(end.crossing).reshape(offsets.shape)))
        images = apply(axes[rows], images * back[:, :, None])
        gap, slopes = images[:, 0], (images[:, 1:] - images[:, :1]).swapaxes(1, 2) / nudge[:, None, None]
        left, sizes, right = np.linalg.svd(np.eye(sides)[None] - slopes)
        shift = np.einsum("rki,rk,rjk,rj->ri", right, 1 / np.maximum(sizes, _BLUR), left, gap)
        error, before = length(shift) / reach[rows], growth[rows]
        growth[rows] = np.abs(np.linalg.eigvals(slopes)).max(axis=1, initial=0)
        lost = ~back.all(axis=1) | (growth[rows] > _HOPELESS) | ((growth[rows] > 1 + 5 * _BLUR) & (error < _CLOSE))
        lost |= (iteration > 0) & (np.minimum(growth[rows], before) > REPELS) | ((iteration > 2) & (error > last[rows]))
        blurred = (sizes.min(axis=1, initial=1) < _BLUR) & (length(gap) < 0.1 * _BLUR * reach[rows])
        # A blurred step would carry a member of a neutral family away from itself.
        shift *= (np.minimum(1, LONGEST_SHIFT / np.maximum(error, 1e-300)) * ~blurred)[:, None]
        times = np.nan_to_num(end.crossing_time).reshape(len(rows), -1)
        duration[rows] = times[:, 0] + np.einsum("ri,ri->r", times[:, 1:] - times[:, :1], shift) / nudge
        state[rows] = here.states(shift[:, None] @ axes[rows])[:, 0]
        steps[rows], last[rows] = end.steps[:: sides + 1], error
        worthy[rows] = ~lost & ((error < _NUDGE) | blurred)
        growth[rows[blurred]] = np.inf
        rows = rows[~lost & ~worthy[rows]]
    return Guess(state, duration, steps, growth), worthy
