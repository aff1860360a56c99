"""A function of many scalar operations as one kernel, inside a computation that otherwise stays on arrays.

Left to itself, XLA copies such a function into every operation that reads its results, and vectorises none of the
copies. Here it is an operation of JAX's, on a matrix with one column of numbers for each lane. `vmap` only adds
columns. On a CPU it is then rewritten in scalars, once for each width, and XLA is asked to keep it whole.
"""

import logging
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float

from basinscope.analysis.compilation.scalars import scalarised

_log = logging.getLogger("basinscope")

Column = Float[Array, " numbers"]
Columns = Float[Array, "numbers lanes"]
OfColumn = Callable[[Column], Column]

_by_columns = Primitive("basinscope_by_columns")


def in_one_kernel(function: OfColumn, column: Column, *, results: int) -> Column:
    """`function(column)`, which gives so many results. It cannot be differentiated.

    The results must depend on the column, since XLA aborts on such a kernel if it finds its argument unused.
    """
    return _by_columns.bind(column[:, None], function=function, results=results)[:, 0]


def _as_written(columns: Columns, *, function: OfColumn, results: int) -> Columns:
    return jax.vmap(function, in_axes=-1, out_axes=-1)(columns)


def _rewritten(columns: Columns, *, function: OfColumn, results: int) -> Columns:
    try:
        whole = jax.jit(scalarised(function))(columns)
    except Exception:  # the rewriting is only a shortcut; a fault of the function's own comes up again below
        _log.debug("The field is compiled as it was written, since rewriting it in scalars failed.", exc_info=True)
        return _as_written(columns, function=function, results=results)
    return set_xla_metadata(whole, xla_cpu_small_call="true", inlineable="false")


def _form_of_results(columns: Any, *, function: OfColumn, results: int) -> Any:
    return columns.update(shape=(results, columns.shape[1]), weak_type=False)


def _with_more_columns(operands: tuple[Array], axes: tuple[int], **settings: Any) -> tuple[Array, int]:
    stacked = jnp.moveaxis(operands[0], axes[0], -1)
    numbers, *lanes = stacked.shape
    wide = _by_columns.bind(stacked.reshape(numbers, -1), **settings)
    return wide.reshape(-1, *lanes), 2


_by_columns.def_impl(_as_written)
_by_columns.def_abstract_eval(_form_of_results)
batching.primitive_batchers[_by_columns] = _with_more_columns
mlir.register_lowering(_by_columns, mlir.lower_fun(_as_written, multiple_results=False))
mlir.register_lowering(_by_columns, mlir.lower_fun(_rewritten, multiple_results=False), platform="cpu")
