"""A sudden change of the state, by a map or by a reset, in a chart's coordinates. All of it is traced.

A population's new logarithm is taken without forming the population. In x exp(r (1 - x)) the exponential may underflow,
which would make it extinct. So the trace is walked with each value as a *mantissa* times the exponential of an
*exponent*, for as long as it is only multiplied, divided or moved about.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from basinscope.analysis.categories import Reason
from basinscope.analysis.integration.chart import ABSENT, TINY, WIDEST, Chart
from basinscope.analysis.integration.traced import Scalar, Selection, Vector, select
from basinscope.models import primitives
from basinscope.models.primitives import Equation, Form
from basinscope.models.walking import bind, walk

_VAST = 1e150  # stands for an overflow: it can still be squared


class Image(NamedTuple):
    u: Vector
    fault: Scalar  # a `Reason`, if the state is impossible


def image_of(chart: Chart, function: Callable[[Vector], Vector], u: Vector, logged: Selection) -> Image:
    """Where a function of the state takes coordinates. Below its floor, a population changes by the factor there."""
    if chart.logged.any():
        is_present = u > ABSENT / 2
        sizes = jnp.where(is_present, jnp.exp(jnp.clip(u, chart.floor, WIDEST)), 0.0)
        new = _factored(function, select(logged, sizes, u))
        logarithm = jnp.log(new.mantissa) + jnp.where(u < chart.floor, u - chart.floor, 0.0)
        logarithm = logarithm if new.exponent is None else logarithm + new.exponent
        logarithm = jnp.where(is_present & (new.mantissa != 0), logarithm, ABSENT)
        signed = new.mantissa
        after = select(logged, logarithm, new.value)
    else:
        after = signed = function(u)

    after = select(logged, jnp.minimum(after, WIDEST), jnp.clip(after, -_VAST, _VAST))
    if chart.fed.any():  # rounding must not make one extinct
        after = jnp.where(chart.fed & (after > 0) & (after < TINY), TINY, after)
    fault = jnp.where((after == after).all(), 0.0, float(Reason.NOT_FINITE))
    if chart.system.population.any():
        fault = jnp.where((chart.system.population & (signed < 0)).any(), float(Reason.NEGATIVE_POPULATION), fault)
    return Image(u=after, fault=fault)


class _Factored(NamedTuple):
    mantissa: Any
    exponent: Any = None  # for zero

    @property
    def value(self) -> Any:
        return self.mantissa if self.exponent is None else self.mantissa * jnp.exp(self.exponent)

    @property
    def full_exponent(self) -> Any:
        return jnp.zeros(jnp.shape(self.mantissa)) if self.exponent is None else self.exponent


def _factored(function: Callable[[Vector], Vector], y: Vector) -> _Factored:
    def constant(value: Any, form: Form) -> _Factored:
        return _Factored(mantissa=value)

    (result,) = walk(jax.make_jaxpr(function)(y), [_Factored(mantissa=y)], _rule, constant=constant)
    return result


def _rule(equation: Equation, operands: list[_Factored]) -> list[_Factored]:
    name = equation.primitive.name
    if name == "exp" and jnp.result_type(operands[0].mantissa) == jnp.float64:
        exponent = operands[0].value
        return [_Factored(mantissa=jnp.ones_like(exponent), exponent=exponent)]
    keeps_factors = name in ("mul", "div", "neg", "integer_pow") or name in primitives.REARRANGING
    if not keeps_factors or all(operand.exponent is None for operand in operands):
        return [_Factored(mantissa=result) for result in bind(equation, [operand.value for operand in operands])]

    mantissas = bind(equation, [operand.mantissa for operand in operands])
    exponents = [operand.full_exponent for operand in operands]
    if name in ("mul", "div"):
        first, second = exponents
        exponents = [first + second if name == "mul" else first - second]
    elif name == "integer_pow":
        exponents = [equation.params["y"] * exponents[0]]
    elif name != "neg":
        exponents = bind(equation, exponents)
    return [_Factored(mantissa=mantissa, exponent=exponent) for mantissa, exponent in zip(mantissas, exponents)]
