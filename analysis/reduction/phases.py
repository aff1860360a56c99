"""Taking out the common phases that `shifts` finds.

For each shift one angle, its reference, is held at 0, and the others are measured from it. Oscillators that lock are
then an equilibrium, and attractors that differ only by a shift are one.

A lone phase is a shift of a single angle, on which nothing depends. Where all else rests and lone phases turn, the
model is a cycle or a torus in polar coordinates, and is called so.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Integers, Mask, States, Thetas
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.integration.traced import Parameters, Scalar
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.reduction.base import (
    SHARE_OF_RANGE,
    SPECTRA,
    Columns,
    ReducedStarts,
    ReducedVector,
    Reduction,
    inserted,
    is_equilibrium,
    narrowed,
    widened,
    without_states,
)
from basinscope.analysis.reduction.shifts import Shifts, typical_rates
from basinscope.models.system import System

_TURNS = 1e-7  # the share of its largest rate above which a phase turns; a multiple root is known no better


class PhaseShift(Reduction):
    """Attractors are given with each reference at 0, and a lone phase takes every value."""

    def __init__(self, full: System, thetas: Thetas, shifts: Shifts) -> None:
        super().__init__(_in_differences(full, shifts), thetas)
        self.full = full
        self.turns = np.array([shift.turns for shift in shifts])
        self.references = [shift.reference for shift in shifts]
        self.lone = [shift.reference for shift in shifts if shift.lone]

    def starts(self, point: Integers, y: States) -> ReducedStarts:
        shifted = y - y[:, self.references] @ self.turns
        differences = np.delete(shifted, self.references, axis=1)
        return ReducedStarts.at_phase_zero(self.system.wrap(differences))

    def lift(self, columns: Columns) -> Columns:
        columns = widened(columns, self.references)
        if self.lone:
            self._set_turning(columns)
        return columns

    def lower(self, columns: Columns) -> Columns:
        if self.lone:
            columns = self._stopped(columns)
        return narrowed(columns, self.references)

    def _set_turning(self, columns: Columns) -> None:
        """Let the lone phases take every value. An equilibrium at which they turn becomes a cycle or a torus."""
        low = self.full.low[self.lone]
        for name, share in SHARE_OF_RANGE.items():
            columns[name][:, self.lone] = low + 2 * np.pi * share

        speeds = self._speeds(columns, resting=is_equilibrium(columns))
        turning = np.count_nonzero(speeds, axis=1)
        fastest = np.abs(speeds).max(axis=1) + NONZERO

        # The orbit's samples span one turn of the fastest phase.
        samples = columns["orbit"].shape[1]
        one_turn = 2 * np.pi * np.arange(1, samples + 1) / samples
        relative_speeds = speeds / fastest[:, None]
        phases = one_turn[:, None] * relative_speeds[:, None]
        columns["orbit"][:, :, self.lone] = low + (phases - low) % (2 * np.pi)

        columns["kind"] = np.select([turning == 1, turning > 1], [Kind.CYCLE, Kind.TORUS], default=columns["kind"])
        columns["period"] = np.where(turning == 1, 2 * np.pi / fastest, columns["period"])
        for name in SPECTRA:  # each phase that turns puts a zero exponent first
            columns[name] = _moved_right(columns[name], places=turning, fill=0.0)

    def _stopped(self, columns: Columns) -> Columns:
        """The columns, in which each cycle or torus that `_set_turning` made is an equilibrium again."""
        others_rest = np.delete(columns["min"] == columns["max"], self.lone, axis=1).all(axis=1)
        moves = np.isin(columns["kind"], (Kind.CYCLE, Kind.TORUS))
        turning = np.count_nonzero(self._speeds(columns, resting=others_rest & moves), axis=1)

        stopped = dict(columns)
        stopped["kind"] = np.where(turning > 0, Kind.NODE, columns["kind"])
        stopped["period"] = np.where(turning > 0, np.nan, columns["period"])
        for name in SPECTRA:
            stopped[name] = _moved_right(columns[name], places=-turning, fill=np.nan)
        return stopped

    def _speeds(self, columns: Columns, *, resting: Mask) -> Float[np.ndarray, "rows lone"]:
        """The rates of the lone phases in the rows that rest and are not forced; 0 where they do not turn."""
        speeds = np.zeros((len(resting), len(self.lone)))
        if resting.any() and not self.full.uses_time:
            thetas = self.thetas[columns["point"][resting]]
            rates = rates_at(self.full, thetas, columns["state"][resting])
            turns = np.abs(rates) > _TURNS * typical_rates(self.full, thetas)
            speeds[resting] = np.where(turns, rates, 0.0)[:, self.lone]
        return speeds


@functools.lru_cache(maxsize=64)
def _in_differences(system: System, shifts: Shifts) -> System:
    """The system without the references. Each other state's rate loses theirs, as many times as it turns with them."""
    references = [shift.reference for shift in shifts]
    runs = _runs_that_turn_alike(shifts, system.n)

    def rhs(t: Scalar, y: ReducedVector, theta: Parameters) -> ReducedVector:
        rates = system.rhs(t, inserted(y, references, 0.0), theta)
        pieces = []
        for run in runs:
            piece = rates[run]
            for shift in shifts:
                turns = shift.turns[run.start]
                if turns:
                    piece = piece - turns * rates[shift.reference]
            pieces.append(piece)
        return jnp.concatenate(pieces)

    return without_states(system, references, rhs)


def _runs_that_turn_alike(shifts: Shifts, n: int) -> list[slice]:
    """The states that are no reference, in runs of neighbours that every shift moves alike. A run stays one array."""
    references = {shift.reference for shift in shifts}

    def turns_of(state: int) -> list[int] | None:
        return None if state in references else [shift.turns[state] for shift in shifts]

    runs = []
    for turns, neighbours in itertools.groupby(range(n), key=turns_of):
        if turns is not None:
            states = list(neighbours)
            runs.append(slice(states[0], states[-1] + 1))
    return runs


def _moved_right(
    rows: Float[np.ndarray, "rows width"], *, places: Integers, fill: float
) -> Float[np.ndarray, "rows width"]:
    """Each row moved by its number of places; to the left if that is negative."""
    width = rows.shape[1]
    source = np.arange(width) - places[:, None]
    inside = (source >= 0) & (source < width)
    return np.where(inside, np.take_along_axis(rows, source % width, axis=1), fill)
