"""Elementary functions as plain arithmetic that vectorises. On a CPU, XLA's own divide or call the C library."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_ROUNDER = 1.5 * 2.0**52  # added to a whole number, it leaves that number in the low bits


def _polynomial(x: jax.Array, coefficients: Any) -> jax.Array:
    value: Any = float(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + float(coefficient)
    return value


def _economised(taylor: list[float], reach: float, terms: int) -> np.ndarray:
    """The best few terms on [-reach, reach], by Chebyshev economisation. The value at 0 stays exact."""
    series = np.polynomial.Polynomial(taylor[1:]).convert(kind=np.polynomial.Chebyshev, domain=(-reach, reach))
    return np.r_[taylor[0], series.truncate(terms - 1).convert(kind=np.polynomial.Polynomial).coef]


_EXP2 = _economised([math.log(2) ** k / math.factorial(k) for k in range(20)], 0.5, 10)
_LOG = [2 / (2 * k + 1) for k in range(10)]
_SIN = _economised([0 if k % 2 else (-1) ** (k // 2) / math.factorial(k + 1) for k in range(30)], math.pi / 2, 15)[::2]


@jax.custom_jvp
def exp(u: jax.Array) -> jax.Array:
    """For |u| < 700, to 1e-13, on processors that do not fuse a product and a sum too."""
    doublings = u * (1 / math.log(2))
    power = jnp.round(doublings)
    bits = lax.bitcast_convert_type(power + (_ROUNDER + 1023), jnp.int64) << 52
    return _polynomial(doublings - power, _EXP2) * lax.bitcast_convert_type(bits, jnp.float64)


@exp.defjvp
def _exp_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    value = exp(primals[0])
    return value, value * tangents[0]


def log(x: jax.Array) -> jax.Array:
    """For positive x, to 1e-15. It is NaN for what is not finite."""
    bits = lax.bitcast_convert_type(x * math.sqrt(2), jnp.int64) >> 52
    mantissa = x * lax.bitcast_convert_type((2046 - bits) << 52, jnp.float64)
    power = lax.bitcast_convert_type(bits | (1075 << 52), jnp.float64) - (2.0**52 + 1023)
    s = (mantissa - 1) / (mantissa + 1)
    return power * math.log(2) + s * _polynomial(s * s, _LOG)


def _sine(x: jax.Array, shift: float) -> jax.Array:
    turns = lax.round(x * (1 / math.pi) + shift, lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - (turns - shift) * math.pi
    sign = lax.bitcast_convert_type(turns + _ROUNDER, jnp.int64) << 63
    value = rest * _polynomial(rest * rest, _SIN)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(value, jnp.int64) ^ sign, jnp.float64)


def sin(x: jax.Array) -> jax.Array:
    """To 1e-14, plus the rounding of `x`."""
    return _sine(x, 0.0)


def cos(x: jax.Array) -> jax.Array:
    return _sine(x, 0.5)


def stored(x: jax.Array) -> jax.Array:
    """`x`, computed once. XLA repeats cheap work in each loop that needs it, but never a division: so this divides by
    a 1 that only LLVM recognises, and then drops."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    one = np.ones((), x.dtype).view(f"i{x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, one.dtype)
    return lax.div(x, lax.bitcast_convert_type(lax.bitwise_and(lax.bitwise_or(bits, one), one), x.dtype))
