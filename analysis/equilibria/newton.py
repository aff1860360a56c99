"""Newton's method for equilibria, over many lanes at once. A lane holds the iterates from one guess.

One step:
1. Take the rates and their Jacobian. A population that is zero, and that nothing feeds, is absent and takes no part.
2. If the lane is *deflated*, divide each present population's rate by its size. That removes the root at zero.
3. Solve for the correction, and shorten it so that no state moves by much more than its own size and half the box.
4. Let a population that would turn negative shrink instead, and set to zero what has all but vanished.

An iterate's error is the lesser of two relative measures: its rates as a share of the terms that they are made of, and
the length of its correction. A lane stops when its error is down to rounding, or when its patience is used up and it
is not closing in.

There is no line search, so a lane may wander or leave for infinity; it is then not converged. A multiple root is
approached only linearly, and found less accurately.

Only the field and its Jacobian are compiled, once per model. The iteration is NumPy, with lanes along the last axis
and finished lanes dropped after each step; on small matrices that runs and compiles faster than a loop in JAX.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers, States, Thetas
from basinscope.analysis.equilibria.elimination import LaneMatrices, LaneVectors, solve_linear
from basinscope.analysis.integration.field import (
    COLUMNS,
    FEW_STATES,
    StateColumns,
    ThetaColumns,
    jacobian_among,
    rates_and_jacobian,
    rates_at,
)
from basinscope.analysis.linalg import NONZERO
from basinscope.models.system import System

# When a lane stops.
_SOLVED = 1e-13  # the error that is as good as none
_ACCEPTED = 3e-8  # what rounding leaves of the error at a multiple root
_ACCEPTED_DISTANCE = 3 * _ACCEPTED  # just past a fold the rates are tiny too, but the corrections stay long
_CLOSING_IN = 1e-2  # a lane is closing in if its error is below this,
_PROGRESS = 0.9  # and below this share of its last error
_DYING = 0.7  # a population that one step takes below this share of itself is on its way to zero
_MOST_STEPS = 110  # a triple root is approached by only a third a step
_FAR = 1e7  # box sides, beyond which a lane is lost

# How a correction is measured and limited, in box sides.
_LEAST_SIZE = 0.1  # added to the size of a state that is no population, as its zero is nothing special
_LEAST_UNIT = 1e-3  # added to the unit of each unknown, so that a tiny population keeps its column of the Jacobian
_LONGEST = 0.5  # added to a state's magnitude, for the furthest that one step may move it

# A solved iterate still takes its correction if that is short by both of these measures.
_SLIGHT_IN_UNITS = 1e-6
_SLIGHT_IN_SIZES = 0.1

# States near zero.
_RETREAT = 0.2  # the most of itself that a population keeps when its correction would take it below zero
_VANISHED = 1e-14  # a state that falls below this share of its box is set to zero,
_FALLING = 0.9  # if the step took it below this share of itself; so a root that lies down there is kept
_LIFT = 1e-140  # sqrt(x) has no derivative at zero, but has one here
_TRACE = 1e-60  # a slope below this is what the lift left in an entry that should be zero

_ENTRIES_AT_ONCE = 2**17  # of large Jacobians: a megabyte, which stays in the processor's cache

LaneMasks = Bool[np.ndarray, "m lanes"]
ChosenStates = Int[np.ndarray, "m #lanes"]


class Solution(NamedTuple):
    """Where the iteration from each guess ended."""

    state: States
    converged: Mask
    pivot: Numbers  # from 1 down to 0, where the Jacobian of the states that are present has lost rank


class _Subsystem(NamedTuple):
    """The states of each lane that take part in a step, with their rates and their Jacobian."""

    chosen: ChosenStates
    y: LaneVectors
    rates: LaneVectors
    jacobian: LaneMatrices


class _NewtonStep(NamedTuple):
    """The next iterate of each lane, and what the step showed about the one that it began from."""

    y: LaneVectors
    error: Numbers  # at most 1; infinite if the lane is lost
    distance: Numbers  # to a root, as the correction's relative length; infinite if the Jacobian is singular
    pivot: Numbers


def solve(system: System, thetas: Thetas, guesses: States, deflate: Mask, patience: int) -> Solution:
    """Iterate from each guess for `patience` steps, and for longer while it is closing in.

    Populations stay positive, or reach exactly zero; there they stay unless something feeds them. Where `deflate` is
    set, the per-capita rates are solved for, so that the roots on lower faces do not attract the iteration.
    """
    count = len(guesses)
    solution = Solution(state=np.array(guesses, float), converged=np.zeros(count, bool), pivot=np.ones(count))
    last_error = np.full(count, np.inf)

    rows = np.arange(count)  # for each lane that still runs, its row of the solution
    y = solution.state.T.copy()
    theta = thetas.T.copy()
    with np.errstate(all="ignore"):
        for steps in range(1, _MOST_STEPS + 1):
            if not len(rows):
                break
            step = _step(system, theta, y, deflate[rows])
            allowed = np.inf if steps < patience else np.minimum(_CLOSING_IN, _PROGRESS * last_error[rows])
            promising = (step.error < allowed) | _is_dying(system, y, step)
            goes_on = (step.error > _SOLVED) & promising & (steps < _MOST_STEPS)
            last_error[rows] = step.error
            y = step.y
            if goes_on.all():
                continue

            stops = ~goes_on
            finished = rows[stops]
            solution.state[finished] = y[:, stops].T
            solution.converged[finished] = _has_converged(step)[stops]
            solution.pivot[finished] = step.pivot[stops]
            rows = rows[goes_on]
            y = y.compress(goes_on, axis=1)
            theta = theta.compress(goes_on, axis=1)
    return solution


def _is_dying(system: System, before: StateColumns, step: _NewtonStep) -> Mask:
    """Beside a branch point a dying population barely declines, and would pass for a root on its way to zero."""
    shrank = step.y < _DYING * before
    return (step.error <= _ACCEPTED) & shrank[system.population].any(axis=0)


def _has_converged(step: _NewtonStep) -> Mask:
    at_multiple_root = (step.error <= _ACCEPTED) & (step.distance <= _ACCEPTED_DISTANCE)
    return (step.error <= _SOLVED) | at_multiple_root


def _step(system: System, theta: ThetaColumns, y: StateColumns, deflate: Mask) -> _NewtonStep:
    if system.n > FEW_STATES:
        return _step_of_many_states(system, theta, y, deflate)
    every_state = np.arange(system.n)[:, None]
    rates, jacobian = rates_and_jacobian(system, theta, y)
    _mend_jacobian(system, theta, y, every_state, jacobian)
    return _step_among(system, _Subsystem(chosen=every_state, y=y, rates=rates, jacobian=jacobian), deflate)


def _step_of_many_states(system: System, theta: ThetaColumns, y: StateColumns, deflate: Mask) -> _NewtonStep:
    """Only the states that are present take part, as most faces have few. Absent ones fill up a group of columns."""
    rates = rates_at(system, theta.T, y.T).T
    absent = system.population[:, None] & (y == 0) & (rates == 0)
    present_first = np.argsort(absent, axis=0, kind="stable")
    groups = np.ceil((~absent).sum(axis=0) / COLUMNS).astype(int)
    sizes = np.clip(groups * COLUMNS, COLUMNS, system.n)

    count = len(sizes)
    whole = _NewtonStep(y=y.copy(), error=np.empty(count), distance=np.empty(count), pivot=np.empty(count))
    for size, lanes in _batches_of_one_size(sizes):
        chosen = present_first[:size, lanes]
        own_theta = theta[:, lanes]
        own_y = y[:, lanes]
        jacobian = jacobian_among(system, own_theta, own_y, chosen)
        _mend_jacobian(system, own_theta, own_y, chosen, jacobian)
        subsystem = _Subsystem(
            chosen=chosen,
            y=np.take_along_axis(own_y, chosen, axis=0),
            rates=rates[chosen, lanes],
            jacobian=jacobian,
        )
        step = _step_among(system, subsystem, deflate[lanes])
        whole.y[chosen, lanes] = step.y
        whole.error[lanes] = step.error
        whole.distance[lanes] = step.distance
        whole.pivot[lanes] = step.pivot
    return whole


def _batches_of_one_size(sizes: Integers) -> Iterator[tuple[int, Indices]]:
    """Each size of Jacobian with the lanes that have it, few enough at a time to stay in the cache."""
    for size in np.unique(sizes):
        lanes = np.flatnonzero(sizes == size)
        batches = math.ceil(len(lanes) * size**2 / _ENTRIES_AT_ONCE)
        for batch in np.array_split(lanes, min(len(lanes), batches)):
            yield size, batch


def _mend_jacobian(
    system: System, theta: ThetaColumns, y: StateColumns, chosen: ChosenStates, jacobian: LaneMatrices
) -> None:
    """Overwrite each Jacobian that is not finite by the one with the lane's zero populations lifted a little."""
    rough = ~np.isfinite(jacobian.sum(axis=(0, 1)))
    if not rough.any():
        return
    lifted = np.where(system.population[:, None] & (y == 0), _LIFT, y)
    if system.n <= FEW_STATES:
        _, slopes = rates_and_jacobian(system, theta[:, rough], lifted[:, rough])
    else:
        slopes = jacobian_among(system, theta[:, rough], lifted[:, rough], chosen[:, rough])
    jacobian[..., rough] = np.where(np.abs(slopes) < _TRACE, 0, slopes)


def _step_among(system: System, subsystem: _Subsystem, deflate: Mask) -> _NewtonStep:
    """One step of the chosen states. It overwrites the subsystem's Jacobian."""
    y = subsystem.y
    rates = subsystem.rates
    matrix = subsystem.jacobian
    population = system.population[subsystem.chosen]
    width = system.width[subsystem.chosen]
    magnitude = np.abs(y)

    zero = population & (y == 0)
    absent = zero & (rates == 0)
    matrix *= ~(absent[:, None] | absent[None])
    residual = _relative_residual(rates, matrix, magnitude)

    # An absent population gets a 1 on the diagonal, and so no correction. To solve for f/y in place of f takes the
    # per-capita rate off the diagonal. The divisor is padded where that rate is not used, and might be 0/0.
    deflated = population & ~zero & deflate
    per_capita = rates / (magnitude + zero + ~population)
    diagonal = np.einsum("iil->il", matrix)  # a view
    diagonal += absent - per_capita * deflated

    size = magnitude + np.where(population, NONZERO, _LEAST_SIZE * width)
    unit = size + _LEAST_UNIT * width
    in_units = solve_linear(matrix * unit, -rates)
    correction = in_units.x * unit
    relative_length = (np.abs(correction) / size).max(axis=0)
    distance = np.where(in_units.regular, relative_length, np.inf)
    error = np.minimum(residual, distance)

    # Beside a fold the residual can be tiny and the correction large: the state is then best left as it is.
    slight = (np.abs(in_units.x).max(axis=0) < _SLIGHT_IN_UNITS) & (relative_length < _SLIGHT_IN_SIZES)
    taken = (error > _SOLVED) | slight
    overreach = (np.abs(correction) / (magnitude + _LONGEST * width)).max(axis=0)
    corrected = y + correction * (taken / np.maximum(1, overreach))
    following = _eased_to_zero(corrected, before=y, population=population, width=width)

    near = (np.abs(following - system.low[subsystem.chosen]) < _FAR * width).all(axis=0)
    return _NewtonStep(
        y=following,
        error=np.where(near, np.minimum(error, 1), np.inf),
        distance=distance,
        pivot=in_units.least_pivot,
    )


def _relative_residual(rates: LaneVectors, jacobian: LaneMatrices, magnitude: LaneVectors) -> Numbers:
    """The largest rate, as a share of the terms |J| |y| that cancel in it."""
    terms = np.abs(jacobian).swapaxes(0, 1) * magnitude[:, None]
    return (np.abs(rates) / (_total(terms) + NONZERO)).max(axis=0)


def _eased_to_zero(y: LaneVectors, *, before: LaneVectors, population: LaneMasks, width: LaneVectors) -> LaneVectors:
    """`y`, with no population negative, and an exact zero for each state that has all but vanished."""
    magnitude = np.abs(before)
    # The smaller a population is the less it keeps, so that one which is bound for zero gets there in a few steps.
    shrunk = before * np.minimum(_RETREAT, np.sqrt(magnitude / width))
    y = np.where(population & (y < 0), shrunk, y)
    vanished = np.abs(y) < np.minimum(_VANISHED * width, _FALLING * magnitude)
    return np.where(vanished, 0, y)


def _total(terms: Float[np.ndarray, "terms m lanes"]) -> LaneVectors:
    """A sum over the first axis, in an order that does not depend on the number of lanes."""
    return functools.reduce(np.add, terms)
