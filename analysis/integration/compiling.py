"""How a loop of steps is mapped over lanes."""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from basinscope.analysis.compilation.scalars import operation_count, scalarised
from basinscope.analysis.integration.stepping import SHORT, Stepper
from basinscope.models.system import System

_log = logging.getLogger("basinscope")
_SMALL = 600  # scalar operations in the field, up to which taking arrays apart is worth its compilation


def across_lanes(stepper: Stepper, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(lane, *tables)` under `vmap`, with the lanes along the last axis of every array in `lane`.

    On a CPU a small model is rewritten in scalars, and XLA is asked to make one kernel of it all, so that no
    operation is dispatched alone. XLA aborts on such a kernel if it finds an argument unused: so the lanes go in as
    one matrix, and `function` must read every table. Nor can it hold a large reduction or matrix product.
    """

    def mapped(lanes: Any, *tables: jax.Array) -> Any:
        return jax.vmap(lambda lane: function(lane, *tables), in_axes=-1, out_axes=-1)(lanes)

    def as_one_kernel(lanes: Any, *tables: jax.Array) -> Any:
        body, (matrix, restore) = scalarised(function), _stacked(lanes)
        results = jax.jit(lambda matrix, *tables: body(restore(matrix), *tables))(matrix, *tables)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    def run(lanes: Any, *tables: jax.Array) -> Any:
        try:
            if in_scalars(stepper):
                return as_one_kernel(lanes, *tables)
        except Exception:  # the rewriting is only a shortcut; a fault of the function's own comes up again below
            _log.debug("The field is compiled as it was written, since rewriting it in scalars failed.", exc_info=True)
        return mapped(lanes, *tables)

    return run


def in_scalars(stepper: Stepper) -> bool:
    return stepper.platform == "cpu" and not stepper.implicit and _is_small(stepper.chart.system)


@functools.lru_cache(maxsize=64)
def _is_small(system: System) -> bool:
    if system.n > SHORT:
        return False
    return operation_count(jax.make_jaxpr(system.rhs)(np.zeros(()), system.low, system.theta)) + 20 * system.n <= _SMALL


def _stacked(tree: Any) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
    """The arrays of `tree` as rows of one matrix, and the function that takes such a matrix apart again."""
    leaves, structure = jax.tree.flatten(tree)
    forms = [(leaf.shape, leaf.dtype) for leaf in leaves]
    edges = np.cumsum([0, *(math.prod(shape[:-1]) for shape, _ in forms)])

    def restore(matrix: jax.Array) -> Any:
        parts = (matrix[a:b].reshape(shape).astype(dtype) for a, b, (shape, dtype) in zip(edges, edges[1:], forms))
        return jax.tree.unflatten(structure, parts)

    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]).astype(float) for leaf in leaves if leaf.size]), restore
