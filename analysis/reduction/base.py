"""What every reduction does: it maps starts down to a smaller system, and tables of attractors both ways."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.models.system import System

Columns = dict[str, np.ndarray]  # of a table of attractors; its `point` counts the rows of the reduction's `thetas`
PLACES = ("state", "orbit", "mean", "min", "max")  # the columns that hold states
SPECTRA = ("spectrum", "spectrum_error")


class Reduction:
    """A reduction at some parameter points. `system` and `thetas` are what the search is given in place of the model's.

    This one changes nothing.
    """

    def __init__(self, system: System, thetas: np.ndarray) -> None:
        self.system, self.thetas = system, thetas

    def starts(self, point: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The reduced starts, and how far into the forcing's period each begins."""
        return y, 0.0

    def lower(self, columns: Columns) -> Columns:
        """Undo `lift`."""
        return columns

    def lift(self, columns: Columns) -> Columns:
        """Attractors of the reduced system, in all the states."""
        return columns


def without_states(system: System, removed: Sequence[int], rhs: Callable[..., Any], **changes: Any) -> System:
    """The system of the other states, whose field is `rhs`. Any totals stay held in that field."""
    changes |= {name: np.delete(getattr(system, name), removed) for name in ("low", "high", "population", "angle")}
    changes |= {"rhs": jax.jit(rhs, inline=True), "totals": None}
    return dataclasses.replace(system, **changes)


def inserted(y: jax.Array, removed: Sequence[int], value: Any) -> jax.Array:
    """A traced reduced state with `value` in each of the ascending places `removed`."""
    pieces, done = [], 0
    for count, place in enumerate(removed):
        pieces += [y[done : place - count], jnp.reshape(value, 1)]
        done = place - count
    return jnp.concatenate([piece for piece in (*pieces, y[done:]) if piece.size])


def narrowed(columns: Columns, removed: Sequence[int]) -> Columns:
    """The columns without some states."""
    states = {name: np.delete(columns[name], removed, axis=-1) for name in (*PLACES, "survives")}
    return columns | states | {name: columns[name][:, : -len(removed)] for name in SPECTRA}


def widened(columns: Columns, removed: Sequence[int], value: float = 0.0) -> Columns:
    """Undo `narrowed`: the states are put back at `value`, and the spectrum ends in a NaN for each."""
    places = np.array(removed) - np.arange(len(removed))
    states = {name: np.insert(columns[name], places, value, axis=-1) for name in PLACES}
    spectra = {name: np.pad(columns[name], ((0, 0), (0, len(removed))), constant_values=np.nan) for name in SPECTRA}
    return columns | states | spectra | {"survives": np.insert(columns["survives"], places, True, axis=-1)}
