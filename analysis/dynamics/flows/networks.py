"""The rates of a network: a field that is too large for its whole step to be one kernel, but is written in scalars.

SBML and XPPAUT files give such fields. Their rates and their slopes each become a kernel of their own
(`compilation/columns.py`), which compiles several times as fast, and runs several times as fast too.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.compilation.columns import Column, in_one_kernel
from basinscope.analysis.compilation.scalars import operation_count
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.compiling import is_small
from basinscope.analysis.integration.field import box_points, rates_at
from basinscope.analysis.integration.traced import Parameters, Scalar, Vector
from basinscope.models.precision import host_device
from basinscope.models.system import System
from basinscope.models.walking import all_equations

_ON_ARRAYS = 2  # scalar operations for each of JAX's, beyond which a field is better left as it was written

Rates = Callable[[Scalar | float, Vector, Parameters], Vector]


@functools.lru_cache(maxsize=64)
def rates_for_steps(chart: Chart) -> Rates:
    """`chart.rates`, in the form that suits the hot loop. Only forward derivatives can be taken of it."""
    if not _is_a_network(chart.system):
        return chart.rates
    n = chart.system.n

    def of_column(column: Column) -> Vector:
        return chart.rates(column[0], column[1 : 1 + n], column[1 + n :])

    def slopes_of_column(column: Column) -> Vector:
        change, place = jnp.split(column, [1 + n])
        moving, theta = jnp.split(place, [1 + n])
        return jax.jvp(lambda moving: of_column(jnp.concatenate([moving, theta])), (moving,), (change,))[1]

    @jax.custom_jvp
    def rates(t: Scalar, u: Vector, theta: Parameters) -> Vector:
        return in_one_kernel(of_column, jnp.hstack([t, u, theta]), results=n)

    @rates.defjvp
    def _(place: tuple[Scalar, Vector, Parameters], change: tuple[Scalar, Vector, Parameters]) -> tuple[Vector, Vector]:
        """A step never varies the parameters."""
        column = jnp.hstack([*change[:2], *place])
        return rates(*place), in_one_kernel(slopes_of_column, column, results=n)

    return rates


def _is_a_network(system: System) -> bool:
    if is_small(system):
        return False
    trace = jax.make_jaxpr(system.rhs)(np.zeros(()), system.low, system.theta)
    is_in_scalars = operation_count(trace) <= _ON_ARRAYS * sum(1 for _ in all_equations(trace))
    return is_in_scalars and _varies(system)


def _varies(system: System) -> bool:
    """Whether the rates depend on the state, as `in_one_kernel` needs."""
    with jax.default_device(host_device()), np.errstate(all="ignore"):
        one, another = rates_at(system, system.theta[None], box_points(system, 2)[None])[0]
        return bool((np.abs(one - another) > 0).any())
