"""Orbits that run off to infinity too slowly to get there: they stiffen, or turn ever faster, as they grow.

An orbit that stays outside the box is watched in *epochs*, each of which doubles its steps out there. At the end of
each, it has escaped if all of these hold:

1. It is far away. The longer it has been watched, the less far it need be.
2. Even its nearest approach has grown in each of the last epochs, with no sign of levelling off.
3. No other state is on its way to somewhere else, where it might end the growth.
4. Copies of it, put much further out, do not fall back.

An oscillation that keeps growing for over twice as long as it was watched, and only then levels off, passes too.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers, StateMasks, States, Vectors
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.integration.legs import ESCAPED, OUTSIDE, Leg, LegEnd, Position
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.rows import put, repeated, take
from basinscope.models.system import System

_EPOCHS = 4  # that are compared

# An orbit must be this many box sides away, divided by its steps outside. That makes 2,000 at the age when most
# attractors are known, and 30 at the last doubling of the default `max_steps`.
_FAR_BY_AGE = 2.0**23
_LEAST_FAR = 10.0

_LEAST_GROWTH = 0.15  # of the distance's logarithm in an epoch: the fifth root of time, or faster
_SUSTAINED = 0.8  # of the previous epoch's growth. An approach to a limit falls below that halfway there

_DRIFTS = 0.5  # of its own spread, by which the range of a drifting state moves in an epoch
_SPEEDS_UP = 1.2  # times its move in the epoch before
_LEAST_SPREAD = 1e-4  # of its size, for a state that barely varies

_FURTHER = (1e2, 1e5, 1e9)  # factors on the distance of the copies
_COPY_RTOL = 1e-7
_LOOKS = 6  # at each copy. The first is left out, as the copy may not yet move like the orbit
_LOOK_STEPS = 64
_SHRINKS = 1 - 1e-6  # from one look to the next: more than the solver's error

ByEpoch = Float[np.ndarray, "rows epochs n"]


class _History(NamedTuple):
    """The extremes of each epoch, with the present one last. NaN until there has been one."""

    trough: ByEpoch
    peak: ByEpoch
    nearest: Float[np.ndarray, "rows epochs"]

    @staticmethod
    def blank(count: int, n: int) -> "_History":
        return _History(
            trough=np.full((count, _EPOCHS, n), np.nan),
            peak=np.full((count, _EPOCHS, n), np.nan),
            nearest=np.full((count, _EPOCHS), np.nan),
        )


class EscapeWatch:
    """The history of each start's orbit since it was last near the box."""

    def __init__(self, dynamics: Dynamics, count: int) -> None:
        self.dynamics = dynamics
        self.steps_outside = np.zeros(count)
        self.at_last_epoch = np.zeros(count)  # those steps, when the last epoch ended
        self.history: _History | None = None  # large, and most models never need it

    def escaping(self, start: Indices, point: Integers, end: LegEnd, steps: int) -> Mask:
        """Take in a round of so many `steps` of the orbits of these starts, and say which of them escape."""
        verdict = np.zeros(len(start), bool)
        outside = end.stayed_outside
        if self.history is None:
            if not outside.any():
                return verdict
            self.history = _History.blank(len(self.steps_outside), self.dynamics.system.n)
        self._forget(self.history, start[~outside & (self.steps_outside[start] > 0)])
        self._note(self.history, start[outside], take(end, outside), steps)

        rows = np.flatnonzero(outside & (self.steps_outside[start] >= 2 * self.at_last_epoch[start]))
        history = self._end_epoch(self.history, start[rows])
        outward = _sustained(np.sqrt(history.nearest), self.steps_outside[start[rows]])
        if outward.any():
            rows = rows[outward]
            position = take(end.position, rows)
            verdict[rows] = _nothing_ends_it(self.dynamics, point[rows], position, take(history, outward))
        return verdict

    def _forget(self, history: _History, start: Indices) -> None:
        self.steps_outside[start] = 0
        self.at_last_epoch[start] = 0
        put(history, start, _History.blank(1, self.dynamics.system.n))

    def _note(self, history: _History, start: Indices, end: LegEnd, steps: int) -> None:
        self.steps_outside[start] += steps
        history.trough[start, -1] = np.fmin(history.trough[start, -1], end.trough)
        history.peak[start, -1] = np.fmax(history.peak[start, -1], end.peak)
        history.nearest[start, -1] = np.fmin(history.nearest[start, -1], end.nearest)

    def _end_epoch(self, history: _History, start: Indices) -> _History:
        """Begin a new epoch for these starts. Returns their history up to it."""
        so_far = take(history, start)
        self.at_last_epoch[start] = self.steps_outside[start]
        for extremes in history:
            extremes[start, :-1] = extremes[start, 1:]
            extremes[start, -1] = np.nan
        return so_far


def _sustained(distance: Float[np.ndarray, "rows epochs"], steps_outside: Numbers) -> Mask:
    """Conditions 1 and 2."""
    far = distance[:, -1] > np.maximum(_FAR_BY_AGE / steps_outside, _LEAST_FAR)
    growth = np.diff(np.log(distance), axis=1)
    return far & (growth > _LEAST_GROWTH).all(axis=1) & (growth[:, -1] > _SUSTAINED * growth[:, -2])


def _nothing_ends_it(dynamics: Dynamics, point: Integers, position: Position, history: _History) -> Mask:
    """Conditions 3 and 4."""
    low = dynamics.states(history.trough)
    high = dynamics.states(history.peak)
    power = _powers(dynamics.system, low, high)
    others_drift = (_drifting(low, high) & (power == 0)).any(axis=1)
    escapes = power.any(axis=1) & ~others_drift
    rows = np.flatnonzero(escapes)
    escapes[rows] = ~_fall_back(dynamics, point[rows], take(position, rows), power[rows])
    return escapes


def _reach(system: System, low: Vectors, high: Vectors) -> Vectors:
    """How far each state gets from the box's centre, in its sides."""
    return np.maximum(high - system.centre, system.centre - low) / system.width * ~system.angle


def _powers(system: System, low: ByEpoch, high: ByEpoch) -> States:
    """Each state that runs off grows as this power of the fastest. The others have 0."""
    reach = _reach(system, low, high)
    growth = np.log(reach[:, -1] / reach[:, 0])
    growth = np.where((reach[:, -1] > OUTSIDE) & (growth > _LEAST_GROWTH), growth, 0.0)
    return growth / np.maximum(growth.max(axis=1, keepdims=True), NONZERO)


def _drifting(low: ByEpoch, high: ByEpoch) -> StateMasks:
    moves = np.abs(np.diff(low + high, axis=1)) / 2
    spread = (high - low)[:, -1] + _LEAST_SPREAD * np.abs(high[:, -1])
    speeds_up = (moves[:, -1] > _SPEEDS_UP * moves[:, -2]) & (moves[:, -2] > moves[:, -3])
    return (moves[:, -1] > _DRIFTS * spread) & speeds_up


def _fall_back(dynamics: Dynamics, point: Integers, position: Position, power: States) -> Mask:
    """Whether, for some copy further out, every state that runs off shrinks from each look to the next."""
    original = repeated(len(point), len(_FURTHER))
    power = power[original]
    factor = np.tile(_FURTHER, len(point))[:, None]
    further = dynamics.states(position.u[original]) * factor**power
    start = dynamics.position(further, position.phase[original])
    legs = Leg(point=point[original], start=start, rtol=_COPY_RTOL, budget=_LOOK_STEPS)

    looks = []
    gone = np.zeros(len(original), bool)
    for _ in range(_LOOKS):
        end = dynamics.follow(legs)
        legs = legs._replace(start=end.position)
        gone |= end.outcome == ESCAPED
        looks.append(_reach(dynamics.system, dynamics.states(end.trough), dynamics.states(end.peak)))
    reach = np.array(looks[1:])
    shrinks = (reach[1:] < _SHRINKS * reach[:-1]).all(axis=0)
    falls_back = (shrinks | (power == 0)).all(axis=1) & ~gone
    return falls_back.reshape(-1, len(_FURTHER)).any(axis=1)
