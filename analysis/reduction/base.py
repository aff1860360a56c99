"""What every reduction does: it maps starts down to a smaller system, and tables of attractors both ways."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from basinscope.analysis.arrays import Integers, Mask, Numbers, States, Thetas
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.traced import Parameters, Scalar, Vector
from basinscope.models.system import System

# A table of attractors, by column. Its `point` counts the rows of the reduction's `thetas`.
Columns = dict[str, Shaped[np.ndarray, "rows ..."]]
PLACES = ("state", "orbit", "mean", "min", "max")  # the columns that hold states
SPECTRA = ("spectrum", "spectrum_error")
SHARE_OF_RANGE = {"min": 0.0, "mean": 0.5, "max": 1.0}  # for a state that runs evenly through a range

ReducedVector = Float[Array, " reduced"]


class ReducedStarts(NamedTuple):
    y: States  # NaN where a start is infeasible
    phase: Numbers  # how far into the forcing's period each begins

    @classmethod
    def at_phase_zero(cls, y: States) -> "ReducedStarts":
        return cls(y=y, phase=np.zeros(len(y)))


class Reduction:
    """A reduction at some parameter points. `system` and `thetas` are what the search is given in place of the model's.

    This one changes nothing.
    """

    def __init__(self, system: System, thetas: Thetas) -> None:
        self.system = system
        self.thetas = thetas

    def starts(self, point: Integers, y: States) -> ReducedStarts:
        """Starts of the full system, as starts of the reduced one."""
        return ReducedStarts.at_phase_zero(y)

    def lift(self, columns: Columns) -> Columns:
        """Attractors of the reduced system, in all the states."""
        return columns

    def lower(self, columns: Columns) -> Columns:
        """Undo `lift`."""
        return columns


def without_states(
    system: System, removed: Sequence[int], rhs: Callable[[Scalar, ReducedVector, Parameters], ReducedVector]
) -> System:
    """The system of the other states, whose field is `rhs`. Any totals stay held in that field."""
    return dataclasses.replace(
        system,
        rhs=jax.jit(rhs, inline=True),
        low=np.delete(system.low, removed),
        high=np.delete(system.high, removed),
        population=np.delete(system.population, removed),
        angle=np.delete(system.angle, removed),
        totals=None,
    )


def inserted(y: ReducedVector, removed: Sequence[int], value: Scalar | float) -> Vector:
    """A traced reduced state with `value` in each of the ascending places `removed`."""
    pieces = []
    begin = 0
    for end in _gaps(removed):
        pieces.append(y[begin:end])
        pieces.append(jnp.reshape(value, 1))
        begin = end
    pieces.append(y[begin:])
    return jnp.concatenate([piece for piece in pieces if piece.size])


def narrowed(columns: Columns, removed: Sequence[int]) -> Columns:
    """The columns without some states, and without as many exponents at the end of the spectrum."""
    narrow = dict(columns)
    for name in (*PLACES, "survives"):
        narrow[name] = np.delete(columns[name], removed, axis=-1)
    for name in SPECTRA:
        narrow[name] = columns[name][:, : -len(removed)]
    return narrow


def widened(columns: Columns, removed: Sequence[int], *, value: float = 0.0) -> Columns:
    """Undo `narrowed`: the states are put back at `value`, and the spectrum ends in a NaN for each."""
    gaps = _gaps(removed)
    wide = dict(columns)
    for name in PLACES:
        wide[name] = np.insert(columns[name], gaps, values=value, axis=-1)
    wide["survives"] = np.insert(columns["survives"], gaps, values=True, axis=-1)
    for name in SPECTRA:
        wide[name] = np.pad(columns[name], ((0, 0), (0, len(removed))), constant_values=np.nan)
    return wide


def is_equilibrium(columns: Columns) -> Mask:
    return np.isin(columns["kind"], (Kind.NODE, Kind.SPIRAL))


def _gaps(removed: Sequence[int]) -> list[int]:
    """For each removed state, how many of the remaining ones stand before it."""
    return [place - earlier for earlier, place in enumerate(removed)]
