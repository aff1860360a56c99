"""Finding the shifts of the angles that leave the field as it is, such as a common phase of a network's oscillators.

At each parameter point:
1. Take the field's slopes in the angles at a few probes. Their null space holds the directions that may be shifts.
2. Find a basis of it in whole numbers of turns, in which each shift has one angle, its *reference*, that turns once and
   that no other shift moves.
3. Try each of those candidates at finite size, at many probes. A switch couples angles without a slope, so the
   candidates that fail alone are tried again together.

A shift such as (2, 3), in which no angle turns just once, has no reference and is left out. A coupling that is lost in
rounding, or that acts only between the probes, goes unnoticed.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Mask, Thetas
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.linalg import NONZERO, finite_part
from basinscope.analysis.reduction.probes import ProbedRates, agree, generic_parameters, in_batches, probes, size_of
from basinscope.models.system import System

_SLOPE_PROBES = 4
_SHIFT_PROBES = 256
_TIME_SPAN = 100  # over which the probes of a forced field are spread
_STEP = 1e-5  # radians: central differences are then good to about 1e-10
_FLAT = 1e-7  # a slope below this share of the rates makes a candidate
_UNCHANGED = 1e-12  # the share of a rate by which a shift may change it: rounding, but no weak pinning
_WHOLE = 1e-3  # how near to whole numbers the entries of a candidate must be
_SAME_PROJECTOR = 0.1 * _WHOLE  # points whose projectors differ by less have the same candidates

Basis = Float[np.ndarray, "shifts n"]


class Shift(NamedTuple):
    reference: int
    turns: tuple[int, ...]  # of each state, for one turn of the reference

    @property
    def lone(self) -> bool:
        """It is one phase, on which nothing depends."""
        return np.count_nonzero(self.turns) == 1


Shifts = tuple[Shift, ...]  # by reference; none of them moves another's


def shifts_at(system: System, thetas: Thetas) -> list[Shifts]:
    """The shifts to remove at each parameter point. There are none where they would leave no state."""
    if not system.angle.any() or system.n == 1:
        return [()] * len(thetas)
    found = _symmetries(system, thetas)

    # Where a coupling is switched off, its phases are lone. That is not worth compiling another system for.
    uncoupled = [point for point, shifts in enumerate(found) if _has_unusual_lone_phase(system, shifts)]
    if uncoupled:
        usual = _confirmed(system, thetas[uncoupled], _generic_shifts(system))
        for point, shifts in zip(uncoupled, usual):
            found[point] = shifts
    return [shifts if len(shifts) < system.n else () for shifts in found]


def common_shifts(system: System, thetas: Thetas) -> Shifts:
    """The shifts that hold at all of these points. They are among those of the point that has the fewest."""
    candidates = min(shifts_at(system, thetas), key=len, default=())
    return tuple(shift for shift in candidates if _holds(system, thetas, shift).all())


def typical_rates(system: System, thetas: Thetas) -> Float[np.ndarray, "rows n"]:
    """The size of each rate at each parameter point: its largest at a few probes."""
    return size_of(_rates_at_probes(system, thetas, probes(system, _SLOPE_PROBES)))[:, 0]


def _has_unusual_lone_phase(system: System, shifts: Shifts) -> bool:
    return any(shift.lone and shift not in _generic_shifts(system) for shift in shifts)


@functools.lru_cache(maxsize=64)
def _generic_shifts(system: System) -> Shifts:
    """The shifts that hold where no term is switched off."""
    (shifts,) = _symmetries(system, generic_parameters(system))
    return shifts


def _symmetries(system: System, thetas: Thetas) -> list[Shifts]:
    """All the shifts at each point. Points with the same flat directions share the search for a basis."""
    numbers = 2 * _SLOPE_PROBES * int(system.angle.sum()) * system.n
    projectors = in_batches(functools.partial(_flat_directions, system), thetas, numbers_per_row=numbers)
    found: list[Shifts] = [()] * len(thetas)
    waiting = np.flatnonzero(projectors.any(axis=(1, 2)))
    for _ in range(len(waiting)):
        if not len(waiting):
            break
        projector = projectors[waiting[0]]
        alike = np.abs(projectors[waiting] - projector).max(axis=(1, 2)) < _SAME_PROJECTOR
        points = waiting[alike]
        candidates = _whole_basis(system, projector)
        for point, shifts in zip(points, _confirmed(system, thetas[points], candidates)):
            found[point] = shifts
        waiting = waiting[~alike]
    return found


def _rates_at_probes(system: System, thetas: Thetas, y: Float[np.ndarray, "... probes n"]) -> ProbedRates:
    """The field at the states `y`, with a generic time for each probe. A first axis is added, for the points."""
    t = np.random.default_rng(1).uniform(0, _TIME_SPAN, y.shape[-2])
    return rates_at(system, thetas, np.broadcast_to(y, (len(thetas), *y.shape)), t)


def _flat_directions(system: System, thetas: Thetas) -> Float[np.ndarray, "rows angles angles"]:
    """For each point, the projector on the combinations of angles along which the field has no slope."""
    y = probes(system, _SLOPE_PROBES)
    steps = _STEP * np.eye(system.n)[system.angle, None]
    rates = _rates_at_probes(system, thetas, np.stack([y + steps, y - steps]))
    ahead, behind = rates.swapaxes(0, 1)  # each (points, angles, probes, n)
    size = size_of(ahead[:, :1])
    slopes = finite_part((ahead - behind) / (2 * _STEP * size + NONZERO))

    by_angle = slopes.reshape(len(thetas), len(steps), -1)
    directions, steepness, _ = np.linalg.svd(by_angle, full_matrices=False)
    flat = directions * (steepness < _FLAT)[:, None]
    return flat @ flat.swapaxes(1, 2)


def _whole_basis(system: System, projector: Float[np.ndarray, "angles angles"]) -> Shifts:
    """The shifts that span a projector's range in whole turns."""
    values, vectors = np.linalg.eigh(projector)
    in_range = values > 0.5  # they are 0 or 1
    basis = np.zeros((int(in_range.sum()), system.n))
    basis[:, system.angle] = vectors[:, in_range].T
    _to_echelon_form(basis)

    references = []
    for row in range(len(basis)):
        reference = _last_that_turns_least(basis[row])
        _pivot(basis, row=row, column=reference)
        references.append(reference)

    whole = np.abs(basis - np.round(basis)).max(axis=1) < _WHOLE
    turns = np.round(basis).astype(int).tolist()
    return _by_reference(Shift(reference=references[row], turns=tuple(turns[row])) for row in np.flatnonzero(whole))


def _to_echelon_form(basis: Basis) -> None:
    """Eliminate in place, from the last column back. Independent groups of angles then stand in rows of their own."""
    for row in range(len(basis)):
        in_use = np.abs(basis[row:]).max(axis=0) > _WHOLE
        column = int(np.flatnonzero(in_use)[-1])
        largest = row + int(np.abs(basis[row:, column]).argmax())
        basis[[row, largest]] = basis[[largest, row]]
        _pivot(basis, row=row, column=column)


def _pivot(basis: Basis, *, row: int, column: int) -> None:
    """Scale a row in place so that it has a 1 in `column`, and clear that column in the other rows."""
    scaled = basis[row] / basis[row, column]
    basis -= np.outer(basis[:, column], scaled)
    basis[row] = scaled


def _last_that_turns_least(turns: Float[np.ndarray, " n"]) -> int:
    sizes = np.where(np.abs(turns) > _WHOLE, np.abs(turns), np.inf)
    return int(np.flatnonzero(sizes < sizes.min() + _WHOLE)[-1])


def _by_reference(shifts: Iterable[Shift]) -> Shifts:
    return tuple(sorted(shifts, key=lambda shift: shift.reference))


def _confirmed(system: System, thetas: Thetas, candidates: Shifts) -> list[Shifts]:
    """The candidates that hold at each point, and the sum of those that fail if it holds."""
    holds = np.empty((len(thetas), len(candidates)), bool)
    for column, shift in enumerate(candidates):
        holds[:, column] = _holds(system, thetas, shift)
    found = [tuple(itertools.compress(candidates, verdicts)) for verdicts in holds]

    several_fail = (~holds).sum(axis=1) > 1
    for verdicts in np.unique(holds[several_fail], axis=0):
        points = np.flatnonzero((holds == verdicts).all(axis=1))
        failed = list(itertools.compress(candidates, ~verdicts))
        turns = np.sum([shift.turns for shift in failed], axis=0)
        joint = Shift(reference=failed[-1].reference, turns=tuple(turns.tolist()))
        for point in points[_holds(system, thetas[points], joint)]:
            found[point] = _by_reference([*found[point], joint])
    return found


def _holds(system: System, thetas: Thetas, shift: Shift) -> Mask:
    """Whether the field stays as it is, when each probe is shifted by a random part of a turn."""
    y = probes(system, _SHIFT_PROBES)
    amounts = np.random.default_rng(2).uniform(-np.pi, np.pi, len(y))
    both = np.stack([y, y + np.outer(amounts, shift.turns)])

    def unchanged(thetas: Thetas) -> Mask:
        before, after = _rates_at_probes(system, thetas, both).swapaxes(0, 1)
        return agree(before, after, tolerance=_UNCHANGED)

    return in_batches(unchanged, thetas, numbers_per_row=both.size)
