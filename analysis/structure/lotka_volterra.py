"""Recognising a Lotka-Volterra community, x' = x (r - B x), however it is written, and reading r and B from it.

1. The trace must show that the field is a polynomial of the second degree in the states. So no term can hide in a
   corner of the box.
2. r and B are read from the rates and the Jacobian at one state.
3. They must give the rates at a second, generic state. Two polynomials that agree there are one.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from basinscope.analysis.arrays import Mask, Matrices, States, Thetas
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.field import box_points, linearise, rates_at
from basinscope.analysis.linalg import diagonal, times
from basinscope.models import primitives
from basinscope.models.precision import in_float64
from basinscope.models.primitives import Equation
from basinscope.models.system import System
from basinscope.models.walking import walk

_ROUNDING = 1e-12  # of the terms of a per-capita rate
_LINEAR = primitives.REARRANGING | {"add", "add_any", "sub", "neg", "reduce_sum", "copy"}


class Communities(NamedTuple):
    """At each parameter point."""

    growth: States  # r
    competition: Matrices  # B, in which a gain from another species is negative
    is_exact: Mask  # the field has this form there


def may_be_community(chart: Chart) -> bool:
    system = chart.system
    is_eligible = system.is_plain_flow and not system.uses_time and not system.makeup.calls_back
    return bool(chart.logged.all()) and is_eligible and _degree(system) <= 2


def communities_of(system: System, thetas: Thetas) -> Communities:
    """For a system that `may_be_community`."""
    here, elsewhere = (np.tile(state, (len(thetas), 1)) for state in box_points(system, 2))
    rates, jacobian = linearise(system, thetas, here)
    per_capita = rates / here
    competition = (diagonal(per_capita) - jacobian) / here[:, :, None]
    growth = per_capita + times(competition, here)

    miss = rates_at(system, thetas, elsewhere) / elsewhere - (growth - times(competition, elsewhere))
    terms = np.abs(growth) + times(np.abs(competition), here + elsewhere)
    return Communities(growth=growth, competition=competition, is_exact=(np.abs(miss) <= _ROUNDING * terms).all(axis=1))


@functools.lru_cache(maxsize=64)
@in_float64
def _degree(system: System) -> float:
    """A bound on the field's degree in the states; infinite unless the trace shows it to be a polynomial."""
    trace = jax.make_jaxpr(system.rhs)(np.zeros(()), system.low, system.theta)

    def rule(equation: Equation, degrees: list[float]) -> list[float]:
        return [_degree_after(equation, degrees)] * len(equation.outvars)

    (degree,) = walk(trace, [0.0, 1.0, 0.0], rule, constant=lambda value, form: 0.0)
    return degree


def _degree_after(equation: Equation, degrees: list[float]) -> float:
    """An array's degree is the highest of its entries."""
    name = equation.primitive.name
    if not any(degrees) or name in _LINEAR:
        return max(degrees, default=0.0)
    if name in primitives.INDEXING:
        indices = [degree for place, degree in enumerate(degrees) if place not in primitives.INDEXING[name]]
        return math.inf if any(indices) else max(degrees)
    match name:
        case "mul" | "dot_general":
            return sum(degrees)
        case "square":
            return 2 * degrees[0]
        case "integer_pow" if equation.params["y"] > 0:
            return equation.params["y"] * degrees[0]
        case "div" if degrees[1] == 0:
            return degrees[0]
        case "select_n" if degrees[0] == 0:
            return max(degrees)
        case "convert_element_type" if equation.params["new_dtype"] == np.float64:
            return degrees[0]
    return math.inf
