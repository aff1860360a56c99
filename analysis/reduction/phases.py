"""Shifts of the angles that leave the field as it is, such as a common phase of all the oscillators in a network.

For each such shift one angle, its reference, is held at 0, and the others are measured from it. Candidates come from
the null space of the field's slopes in the angles, and each is then tried at finite size.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.reduction.base import SPECTRA, Columns, Reduction, inserted, narrowed, widened, without_states
from basinscope.analysis.reduction.probes import agree, generic_parameters, in_batches, probes, size_of
from basinscope.models.system import System

_SLOPE_PROBES, _SHIFT_PROBES = 4, 256
_STEP = 1e-5  # radians: central differences are then good to about 1e-10
_FLAT = 1e-7  # a slope below this share of the rates makes a candidate
_UNCHANGED = 1e-12  # the share of a rate by which a shift may change it: rounding, but no weak pinning
_WHOLE = 1e-3  # how near to whole numbers the entries of a candidate must be
_TURNS = 1e-7  # the share of its largest rate above which a phase turns; a multiple root is known no better


class Shift(NamedTuple):
    reference: int
    turns: tuple[int, ...]  # of each state, for one turn of the reference

    @property
    def lone(self) -> bool:
        """It is one phase, on which nothing depends."""
        return np.count_nonzero(self.turns) == 1


Shifts = tuple[Shift, ...]  # by reference; none of them moves another's


def shifts_at(system: System, thetas: np.ndarray) -> list[Shifts]:
    """The shifts to remove at each parameter point."""
    if not system.angle.any() or system.n == 1:
        return [()] * len(thetas)
    found = _symmetries(system, thetas)
    # Where a coupling is switched off, its phases are lone. That is not worth compiling another system for.
    odd = [i for i, own in enumerate(found) if any(shift.lone and shift not in _generic(system) for shift in own)]
    if odd:
        for i, shifts in zip(odd, _confirmed(system, thetas[odd], _generic(system))):
            found[i] = shifts
    return [shifts if len(shifts) < system.n else () for shifts in found]


@functools.lru_cache(maxsize=64)
def _generic(system: System) -> Shifts:
    return _symmetries(system, generic_parameters(system))[0]


def _symmetries(system: System, thetas: np.ndarray) -> list[Shifts]:
    numbers = 2 * _SLOPE_PROBES * int(system.angle.sum()) * system.n
    projectors = in_batches(functools.partial(_flat_directions, system), numbers, thetas)
    found: list[Shifts] = [()] * len(thetas)
    left = np.flatnonzero(projectors.any(axis=(1, 2)))
    while len(left):
        alike = np.abs(projectors[left] - projectors[left[0]]).max(axis=(1, 2)) < 0.1 * _WHOLE
        candidates = _whole_basis(system, projectors[left[0]])
        for i, shifts in zip(left[alike], _confirmed(system, thetas[left[alike]], candidates)):
            found[i] = shifts
        left = left[~alike]
    return found


def _rates(system: System, thetas: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The field at every point, at the states `y` (..., probes, n) and a generic time for each probe."""
    t = np.random.default_rng(1).uniform(0, 100, y.shape[-2])
    return rates_at(system, thetas, np.broadcast_to(y, (len(thetas), *y.shape)), t)


def _flat_directions(system: System, thetas: np.ndarray) -> np.ndarray:
    """For each point, the projector on the combinations of angles along which the field has no slope."""
    y, steps = probes(system, _SLOPE_PROBES), _STEP * np.eye(system.n)[system.angle, None]
    ahead, behind = np.moveaxis(_rates(system, thetas, np.stack([y + steps, y - steps])), 1, 0)
    slopes = np.nan_to_num((ahead - behind) / (2 * _STEP * size_of(ahead[:, :1]) + 1e-300), posinf=0, neginf=0)
    directions, sizes, _ = np.linalg.svd(slopes.reshape(len(thetas), len(steps), -1), full_matrices=False)
    flat = directions * (sizes < _FLAT)[:, None]
    return flat @ flat.swapaxes(1, 2)


def _whole_basis(system: System, projector: np.ndarray) -> Shifts:
    """The shifts that span a projector's range in whole turns. The reference is the last of the angles that turn least.

    A shift such as (2, 3), in which no angle turns just once, has no reference and is left out.
    """
    values, vectors = np.linalg.eigh(projector)
    rows = np.zeros((int((values > 0.5).sum()), system.n))
    rows[:, system.angle] = vectors[:, values > 0.5].T
    references = [0] * len(rows)

    def pivot(row: int, column: int) -> None:
        unit = rows[row] / rows[row, column]
        rows[:] -= np.outer(rows[:, column], unit)
        rows[row], references[row] = unit, column

    for row in range(len(rows)):  # the echelon form, in which independent groups stand in rows of their own
        column = int(np.flatnonzero(np.abs(rows[row:]).max(axis=0) > _WHOLE)[-1])
        best = row + int(np.abs(rows[row:, column]).argmax())
        rows[[row, best]] = rows[[best, row]]
        pivot(row, column)
    for row in range(len(rows)):
        sizes = np.where(np.abs(rows[row]) > _WHOLE, np.abs(rows[row]), np.inf)
        pivot(row, int(np.flatnonzero(sizes < sizes.min() + _WHOLE)[-1]))
    whole = np.abs(rows - np.round(rows)).max(axis=1) < _WHOLE
    turns = np.round(rows).astype(int).tolist()
    return tuple(sorted(Shift(references[row], tuple(turns[row])) for row in np.flatnonzero(whole)))


def _confirmed(system: System, thetas: np.ndarray, candidates: Shifts) -> list[Shifts]:
    """The candidates that hold at each point. Those that fail are tried together: a switch couples without a slope."""
    holds = np.array([_holds(system, thetas, shift) for shift in candidates], bool).reshape(-1, len(thetas)).T
    found = [tuple(itertools.compress(candidates, row)) for row in holds]
    for row in np.unique(holds[(~holds).sum(axis=1) > 1], axis=0):
        failed, points = list(itertools.compress(candidates, ~row)), np.flatnonzero((holds == row).all(axis=1))
        joint = Shift(failed[-1].reference, tuple(np.sum([shift.turns for shift in failed], axis=0).tolist()))
        for i in points[_holds(system, thetas[points], joint)]:
            found[i] = tuple(sorted((*found[i], joint)))
    return found


def _holds(system: System, thetas: np.ndarray, shift: Shift) -> np.ndarray:
    y = probes(system, _SHIFT_PROBES)
    both = np.stack([y, y + np.outer(np.random.default_rng(2).uniform(-np.pi, np.pi, len(y)), shift.turns)])

    def unchanged(thetas: np.ndarray) -> np.ndarray:
        rates = _rates(system, thetas, both)
        return agree(rates[:, 0], rates[:, 1], _UNCHANGED)

    return in_batches(unchanged, both.size, thetas)


@functools.lru_cache(maxsize=64)
def _in_differences(system: System, shifts: Shifts) -> System:
    references = [shift.reference for shift in shifts]
    turns = list(zip(*(shift.turns for shift in shifts)))

    def rhs(t: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
        rates, pieces = system.rhs(t, inserted(y, references, 0.0), theta), []
        # Neighbouring states that turn alike stay one array.
        for weights, run in itertools.groupby(range(system.n), lambda i: () if i in references else turns[i]):
            if weights:
                states = list(run)
                piece = rates[states[0] : states[-1] + 1]
                for weight, reference in zip(weights, references):
                    piece = piece - weight * rates[reference] if weight else piece
                pieces.append(piece)
        return jnp.concatenate(pieces)

    return without_states(system, references, rhs)


class PhaseShift(Reduction):
    """Attractors are given with each reference at 0, and a lone phase takes every value.

    Where all else rests and lone phases turn, the model is a cycle or a torus in polar coordinates, and is called so.
    """

    def __init__(self, full: System, thetas: np.ndarray, shifts: Shifts) -> None:
        super().__init__(_in_differences(full, shifts), thetas)
        self.full, self.turns = full, np.array([shift.turns for shift in shifts])
        self.references = [shift.reference for shift in shifts]
        self.lone = [shift.reference for shift in shifts if shift.lone]

    def starts(self, point: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
        return self.system.wrap(np.delete(y - y[:, self.references] @ self.turns, self.references, axis=1)), 0.0

    def lift(self, columns: Columns) -> Columns:
        columns = widened(columns, self.references)
        if not self.lone:
            return columns
        low, orbit = self.full.low[self.lone], columns["orbit"]
        for name, share in (("min", 0.0), ("mean", 0.5), ("max", 1.0)):
            columns[name][:, self.lone] = low + 2 * np.pi * share
        speeds = self._speeds(columns, np.isin(columns["kind"], (Kind.NODE, Kind.SPIRAL)))
        count, fastest = np.count_nonzero(speeds, axis=1), np.abs(speeds).max(axis=1, keepdims=True)
        lap = 2 * np.pi * np.arange(1, orbit.shape[1] + 1) / orbit.shape[1]
        orbit[:, :, self.lone] = low + (lap[:, None] * (speeds / (fastest + 1e-300))[:, None] - low) % (2 * np.pi)
        columns["kind"] = np.select([count == 1, count > 1], [Kind.CYCLE, Kind.TORUS], columns["kind"])
        columns["period"] = np.where(count == 1, 2 * np.pi / (fastest[:, 0] + 1e-300), columns["period"])
        return columns | {name: _moved(columns[name], count, 0.0) for name in SPECTRA}

    def lower(self, columns: Columns) -> Columns:
        if self.lone:
            resting = np.delete(columns["min"] == columns["max"], self.lone, axis=1).all(axis=1)
            speeds = self._speeds(columns, resting & np.isin(columns["kind"], (Kind.CYCLE, Kind.TORUS)))
            count = np.count_nonzero(speeds, axis=1)
            columns = columns | {name: _moved(columns[name], -count, np.nan) for name in SPECTRA}
            columns["kind"] = np.where(count, Kind.NODE, columns["kind"])
            columns["period"] = np.where(count, np.nan, columns["period"])
        return narrowed(columns, self.references)

    def _speeds(self, columns: Columns, resting: np.ndarray) -> np.ndarray:
        """The rates of the lone phases in the rows that rest and are not forced; 0 where they do not turn."""
        speeds = np.zeros((len(resting), len(self.lone)))
        if resting.any() and not self.full.uses_time:
            thetas = self.thetas[columns["point"][resting]]
            rates = rates_at(self.full, thetas, columns["state"][resting])
            size = size_of(_rates(self.full, thetas, probes(self.full, _SLOPE_PROBES)))[:, 0]
            speeds[resting] = np.where(np.abs(rates) > _TURNS * size, rates, 0.0)[:, self.lone]
        return speeds


def _moved(rows: np.ndarray, places: np.ndarray, fill: float) -> np.ndarray:
    """Each row moved to the right by its number of places."""
    source = np.arange(rows.shape[1]) - places[:, None]
    inside = (source >= 0) & (source < rows.shape[1])
    return np.where(inside, np.take_along_axis(rows, source % rows.shape[1], axis=1), fill)
