"""Elementary functions as plain arithmetic that vectorises. On a CPU, XLA's own divide or call the C library.

Each function splits its argument into a whole number and a small rest. A polynomial deals with the rest, and the whole
number goes straight into the bits of a float: its exponent for `exp` and `log`, and its sign for `sin` and `cos`. All
are for float64, and none checks its argument: outside the range that it states, a result is wrong without a warning.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped
from numpy.polynomial import Chebyshev, Polynomial

Reals = Float[Array, "*shape"]
Bits = Int[Array, "*shape"]

# The layout of a float64.
_MANTISSA_BITS = 52
_SIGN_BIT = 63
_BIAS = 1023  # the exponent's bits hold the power of two, plus this
_WHOLE = 2.0**_MANTISSA_BITS  # from here to twice this, the mantissa's last bit counts 1
_ROUNDER = 1.5 * _WHOLE  # added to a whole number of either sign, it leaves that number in the low bits


def _economised(taylor: list[float], *, reach: float, terms: int) -> list[float]:
    """The best few terms on [-reach, reach], by Chebyshev economisation. The value at 0 stays exact."""
    at_zero, *others = taylor
    series = Polynomial(others).convert(kind=Chebyshev, domain=(-reach, reach))
    shortened = series.truncate(terms - 1).convert(kind=Polynomial)
    return [at_zero, *shortened.coef]


# Coefficients, the constant term first.
_EXP2_TAYLOR = [math.log(2) ** k / math.factorial(k) for k in range(20)]
_EXP2 = _economised(_EXP2_TAYLOR, reach=0.5, terms=10)  # of 2^x
_LOG = [2 / (2 * k + 1) for k in range(10)]  # of log((1 + s) / (1 - s)) / s, in powers of s^2
_SINC_TAYLOR = [0 if k % 2 else (-1) ** (k // 2) / math.factorial(k + 1) for k in range(30)]
_SINC = _economised(_SINC_TAYLOR, reach=math.pi / 2, terms=15)[::2]  # of sin(x) / x, in powers of x^2


@jax.custom_jvp
def exp(u: Reals) -> Reals:
    """For |u| < 700, to 1e-13, on processors that do not fuse a product and a sum too."""
    doublings = u * (1 / math.log(2))
    power = jnp.round(doublings)
    two_to_the_power = _bits(power + (_ROUNDER + _BIAS)) << _MANTISSA_BITS
    return _polynomial(doublings - power, _EXP2) * _float(two_to_the_power)


@exp.defjvp
def _exp_jvp(primals: tuple[Reals], tangents: tuple[Reals]) -> tuple[Reals, Reals]:
    (u,) = primals
    (change,) = tangents
    value = exp(u)
    return value, value * change


def log(x: Reals) -> Reals:
    """For positive x, to 1e-15. It is NaN for what is not finite."""
    # x is 2^power times a mantissa between 1 / sqrt(2) and sqrt(2).
    biased_power = _bits(x * math.sqrt(2)) >> _MANTISSA_BITS
    mantissa = x * _float((2 * _BIAS - biased_power) << _MANTISSA_BITS)
    bits_of_whole = (_BIAS + _MANTISSA_BITS) << _MANTISSA_BITS
    power = _float(biased_power | bits_of_whole) - (_WHOLE + _BIAS)
    s = (mantissa - 1) / (mantissa + 1)
    return power * math.log(2) + s * _polynomial(s * s, _LOG)


def sin(x: Reals) -> Reals:
    """To 1e-14, plus the rounding of `x`."""
    return _sine(x, shift=0.0)


def cos(x: Reals) -> Reals:
    return _sine(x, shift=0.5)


def stored(x: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """`x`, computed once. Only floats can be stored.

    XLA repeats cheap work in each loop that needs it, but never a division. So this divides by a 1 that only LLVM
    recognises, and then drops.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    bits_of_one = np.ones((), x.dtype).view(f"i{x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, bits_of_one.dtype)
    disguised_one = lax.bitwise_and(lax.bitwise_or(bits, bits_of_one), bits_of_one)
    return lax.div(x, lax.bitcast_convert_type(disguised_one, x.dtype))


def _sine(x: Reals, *, shift: float) -> Reals:
    """sin(x + shift * pi)."""
    half_turns = lax.round(x * (1 / math.pi) + shift, lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - (half_turns - shift) * math.pi
    sign = _bits(half_turns + _ROUNDER) << _SIGN_BIT  # an odd number of half turns changes it
    value = rest * _polynomial(rest * rest, _SINC)
    return _float(_bits(value) ^ sign)


def _polynomial(x: Reals, coefficients: Sequence[float]) -> Reals:
    """By Horner's rule, for two or more coefficients."""
    highest, next_highest, *others = map(float, reversed(coefficients))
    value = highest * x + next_highest
    for coefficient in others:
        value = value * x + coefficient
    return value


def _bits(x: Reals) -> Bits:
    return lax.bitcast_convert_type(x, jnp.int64)


def _float(bits: Bits) -> Reals:
    return lax.bitcast_convert_type(bits, jnp.float64)
