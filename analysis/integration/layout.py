"""How a record of numbers and vectors lies in one row of a matrix.

A lane loads a leg with a single gather, and stores its end with a single scatter, so each must be one row. Both sides
derive the places from the same example record, and no other code knows them.
"""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from basinscope.analysis.arrays import Matrix

Record = TypeVar("Record")


@dataclass(frozen=True)
class Layout(Generic[Record]):
    structure: Any  # JAX's description of the record's nesting
    places: tuple[int | slice, ...]  # of each leaf: a number has a column, and a vector a range of them
    width: int

    @staticmethod
    def of(example: Record) -> "Layout[Record]":
        """The layout of records whose rows are shaped like `example`."""
        leaves, structure = jax.tree.flatten(example)
        places: list[int | slice] = []
        width = 0
        for leaf in leaves:
            places.append(slice(width, width + len(leaf)) if np.ndim(leaf) else width)
            width += np.size(leaf)
        return Layout(structure=structure, places=tuple(places), width=width)

    # On the host.

    def empty(self, rows: int) -> Matrix:
        return np.empty((rows, self.width), order="F")  # the host reads and writes it by columns

    def pack(self, record: Record, rows: int) -> Matrix:
        matrix = self.empty(rows)
        for place, values in zip(self.places, self.structure.flatten_up_to(record)):
            matrix[:, place] = values
        return matrix

    def columns(self, matrix: Matrix) -> Record:
        """The record whose leaves are views of the matrix. They are all floats."""
        return self.structure.unflatten([matrix[:, place] for place in self.places])

    # Traced.

    def unpack(self, row: Float[Array, "width ..."]) -> Record:
        """The record in one row, or in a matrix that has a column for each lane."""
        return self.structure.unflatten([row[place] for place in self.places])

    def stack(self, lanes: Record) -> Float[Array, "lanes width"]:
        """A row for each lane of a record whose leaves have the lanes along their last axis."""
        return jnp.vstack(self.structure.flatten_up_to(lanes)).T
