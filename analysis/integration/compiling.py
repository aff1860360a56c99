"""How a function of one lane is mapped over all the lanes.

`vmap` does that anywhere. But XLA would then dispatch each small array operation alone. So a small model is rewritten
in scalars (`compilation.scalars`). For a GPU, XLA fuses those by itself. For a CPU, it is asked to make one kernel of
them all.

XLA aborts on such a kernel if it finds an argument unused. So the lanes go in as one matrix, and the function must read
every table that it is given. Nor can the kernel hold a large reduction or matrix product.
"""

import logging
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from basinscope.analysis.compilation.scalars import scalarised
from basinscope.analysis.compilation.whole import kept_whole
from basinscope.analysis.integration.networks import is_small
from basinscope.analysis.integration.steppers import Compilable

_log = logging.getLogger("basinscope")

LaneMatrix = Float[Array, "numbers lanes"]


def each_lane(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`vmap`, with the lanes along the last axis of every argument and result."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def across_lanes(stepper: Compilable, function: Callable[..., PyTree], *, gpu: bool = False) -> Callable[..., PyTree]:
    """`function(lane, *tables)` for every lane, as fast as the device allows. All lanes share the tables."""

    def as_one_kernel(lanes: PyTree, *tables: Array) -> PyTree:
        body = scalarised(function)
        matrix, restore = stacked(lanes)
        return kept_whole(lambda matrix, *tables: body(restore(matrix), *tables), matrix, *tables)

    def run(lanes: PyTree, *tables: Array) -> PyTree:
        try:
            if in_scalars(stepper):
                return scalarised(function, storing=False)(lanes, *tables) if gpu else as_one_kernel(lanes, *tables)
        except Exception:  # the rewriting is only a shortcut; a fault of the function's own comes up again below
            _log.debug("The field is compiled as it was written, since rewriting it in scalars failed.", exc_info=True)
        return each_lane(lambda lane: function(lane, *tables))(lanes)

    return run


def in_scalars(stepper: Compilable) -> bool:
    return not stepper.implicit and is_small(stepper.chart.system)


def stacked(lanes: PyTree) -> tuple[LaneMatrix, Callable[[LaneMatrix], PyTree]]:
    """The arrays of `lanes` as rows of one matrix, and the function that takes such a matrix apart again."""
    leaves, structure = jax.tree.flatten(lanes)
    forms = [(leaf.shape, leaf.dtype) for leaf in leaves]

    def restore(matrix: LaneMatrix) -> PyTree:
        parts = []
        first = 0
        for shape, dtype in forms:
            height = math.prod(shape[:-1])
            parts.append(matrix[first : first + height].reshape(shape).astype(dtype))
            first += height
        return jax.tree.unflatten(structure, parts)

    blocks = [leaf.reshape(-1, leaf.shape[-1]).astype(float) for leaf in leaves if leaf.size]
    return jnp.concatenate(blocks), restore
