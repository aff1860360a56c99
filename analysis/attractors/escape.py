"""Orbits that run off to infinity too slowly to get there: they stiffen, or turn ever faster, as they grow.

The evidence is taken each time an orbit's steps outside the box have doubled. It is far away. Even its nearest
approach has grown at each of the last doublings, with no sign of levelling off. No other state is on its way to
somewhere else, where it might end the growth. And copies of it, put much further out, do not fall back.
"""

import numpy as np

from basinscope.analysis.integration.flow import Flow, resumed
from basinscope.analysis.integration.lanes import ESCAPED, End
from basinscope.analysis.rows import take

OUTSIDE = 3.0  # box sides from its centre, beyond which an orbit is watched
_EPOCHS = 4  # doublings that are compared
# An orbit must be this many box sides away, divided by its steps outside: the less far, the longer it is watched. That
# makes 2,000 at the age when most attractors are known, and 30 at the last doubling of the default `max_steps`.
_FAR_BY_AGE, _LEAST_FAR = 2.0**23, 10.0
_LEAST_GROWTH = 0.15  # of the distance's logarithm in a doubling: the fifth root of time, or faster
_SUSTAINED = 0.8  # of the previous doubling's growth. An approach to a limit falls below that halfway there
_DRIFTS, _SPEEDS_UP = 0.5, 1.2  # a state's range moves by this share of itself, and by more than in the epoch before
_FURTHER = (1e2, 1e5, 1e9)  # factors on the distance of the copies
_LOOKS, _LOOK_STEPS = 6, 64  # at each copy. The first is left out, as the copy may not yet move like the orbit


class EscapeWatch:
    """The history of each start's orbit since it was last near the box, in epochs that each double that time."""

    def __init__(self, flow: Flow, count: int) -> None:
        self.flow = flow
        self.outside, self.closed = np.zeros(
            (2, count)
        )  # steps since then: in all, and up to the end of the last epoch
        self.extremes = np.zeros(0)  # (starts, epochs, 2n + 1): minus trough, peak, minus nearest. Made on need

    def escaping(self, start: np.ndarray, point: np.ndarray, end: End, steps: int) -> np.ndarray:
        """Take in a round of so many `steps` of the orbits of these starts, and say which of them escape."""
        verdict, far = np.zeros(len(start), bool), end.nearest > OUTSIDE**2
        if not self.extremes.size:
            if not far.any():
                return verdict
            self.extremes = np.full((len(self.outside), _EPOCHS, 2 * end.u.shape[1] + 1), np.nan)
        back = start[~far & (self.outside[start] > 0)]
        self.outside[back], self.closed[back], self.extremes[back] = 0, 0, np.nan
        own, latest = start[far], np.column_stack([-end.trough, end.peak, -end.nearest])[far]
        self.outside[own] += steps
        self.extremes[own, -1] = np.fmax(self.extremes[own, -1], latest)
        rows = np.flatnonzero(far & (self.outside[start] >= 2 * self.closed[start]))
        own, history = start[rows], self.extremes[start[rows]]
        self.closed[own] = self.outside[own]
        self.extremes[own] = np.pad(history[:, 1:], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        outward = _sustained(np.sqrt(-history[:, :, -1]), self.outside[own])
        if outward.any():
            rows = rows[outward]
            verdict[rows] = _nothing_ends_it(self.flow, point[rows], take(end, rows), history[outward, :, :-1])
        return verdict


def _sustained(distance: np.ndarray, steps: np.ndarray) -> np.ndarray:
    growth, far = np.diff(np.log(distance), axis=1), distance[:, -1] > np.maximum(_FAR_BY_AGE / steps, _LEAST_FAR)
    return far & (growth > _LEAST_GROWTH).all(axis=1) & (growth[:, -1] > _SUSTAINED * growth[:, -2])


def _nothing_ends_it(flow: Flow, point: np.ndarray, end: End, extremes: np.ndarray) -> np.ndarray:
    troughs, peaks = np.split(extremes, 2, axis=2)
    low, high = flow.chart.decode(-troughs), flow.chart.decode(peaks)
    pace = _pace_of_growth(flow, low, high)
    goes_on = pace.any(axis=1) & ~(_drifting(low, high) & (pace == 0)).any(axis=1)
    rows = np.flatnonzero(goes_on)
    goes_on[rows] = ~_fall_back(flow, point[rows], flow.chart.decode(end.u[rows]), end.t[rows], pace[rows])
    return goes_on


def _sizes(flow: Flow, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How far each state gets from the box's centre, in its sides."""
    system = flow.system
    centre = (system.low + system.high) / 2
    return np.maximum(high - centre, centre - low) / system.width * ~system.angle


def _pace_of_growth(flow: Flow, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each state that runs off, the growth of its logarithm as a share of the fastest; 0 for the others."""
    sizes = _sizes(flow, low, high)
    growth = np.log(sizes[:, -1] / sizes[:, 0])
    growth = np.where((sizes[:, -1] > OUTSIDE) & (growth > _LEAST_GROWTH), growth, 0.0)
    return growth / np.maximum(growth.max(axis=1, keepdims=True), 1e-300)


def _drifting(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    moves = np.abs(np.diff(low + high, axis=1)) / 2
    spread = (high - low)[:, -1] + 1e-4 * np.abs(high[:, -1])
    return (
        (moves[:, -1] > _DRIFTS * spread) & (moves[:, -1] > _SPEEDS_UP * moves[:, -2]) & (moves[:, -2] > moves[:, -3])
    )


def _fall_back(flow: Flow, point: np.ndarray, y: np.ndarray, phase: np.ndarray, pace: np.ndarray) -> np.ndarray:
    """Whether, for some copy further out, every state that runs off shrinks from each look to the next."""
    each, factor = np.repeat(np.arange(len(y)), len(_FURTHER)), np.tile(_FURTHER, len(y))[:, None]
    u = flow.chart.encode(y[each] * factor ** pace[each])
    problem, sizes, gone = flow.problem(u, point[each], 1e-7, _LOOK_STEPS, t=phase[each]), [], np.zeros(len(u), bool)
    for _ in range(_LOOKS):
        end = flow.follow(problem)
        problem, gone = resumed(problem, end), gone | (end.outcome == ESCAPED)
        sizes.append(_sizes(flow, flow.chart.decode(end.trough), flow.chart.decode(end.peak)))
    shrinks = (np.array(sizes[2:]) < (1 - 1e-6) * np.array(sizes[1:-1])).all(axis=0)
    return ((shrinks | (pace[each] == 0)).all(axis=1) & ~gone).reshape(-1, len(_FURTHER)).any(axis=1)
