"""The operators and functions that an expression may use. Each takes `numpy` or `jax.numpy`, then its arguments."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from jax.scipy import special

from basinscope.models import bessel


class Operation(NamedTuple):
    arguments: int
    apply: Callable[..., Any]


def _plain(function: Callable[..., Any], arguments: int = 2) -> Operation:
    return Operation(arguments, lambda xp, *args: function(*args))


def _named(name: str, arguments: int = 1) -> Operation:
    return Operation(arguments, lambda xp, *args: getattr(xp, name)(*args))


def _special(name: str) -> Operation:
    return Operation(1, lambda xp, x: (np.vectorize(getattr(math, name)) if xp is np else getattr(special, name))(x))


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    """A whole exponent becomes products, which are quick and hold for a negative base."""
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 1024:
        return base ** int(exponent)
    return xp.sqrt(base) if isinstance(exponent, float) and exponent == 0.5 else xp.power(base, exponent)


def _factorial(xp: Any, x: Any) -> Any:
    return scipy.special.gamma(x + 1) if xp is np else xp.exp(special.gammaln(x + 1))


def _lgamma(xp: Any, x: Any) -> Any:
    return (scipy.special if xp is np else special).gammaln(x)


def _bessel(name: str, in_scipy: str) -> Operation:
    def apply(xp: Any, order: float, x: Any) -> Any:
        return getattr(scipy.special, in_scipy)(order, x) if xp is np else getattr(bessel, name)(int(order), x)

    return Operation(2, apply)


def _xppaut_mod(xp: Any, a: Any, b: Any) -> Any:
    """The remainder with the sign of a, plus b if it is negative. For b > 0 that is the usual mod."""
    remainder = xp.fmod(a, b)
    return xp.where(remainder < 0, remainder + b, remainder)


def _entry(xp: Any, table: np.ndarray, index: Any) -> Any:
    return xp.take(table, xp.asarray(index).astype(int), mode="clip")


MAX_BESSEL_ORDER = 100  # each order is another step of a recurrence
CONSTANTS = {"pi": math.pi, "π": math.pi}

_SAME = "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh exp expm1 log log2 log10 log1p sqrt"
FUNCTIONS = (
    {name: _named(name) for name in [*_SAME.split(), "cbrt", "abs", "sign", "floor", "ceil"]}
    | {f"a{name}": _named(f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
    | {name: _special(name) for name in ("erf", "erfc")}
    | dict.fromkeys(("heav", "heaviside"), Operation(1, lambda xp, x: xp.where(x < 0, 0.0, 1.0)))
    | dict.fromkeys(("atan2", "arctan2"), _named("arctan2", 2))
    | {
        "ln": _named("log"),
        "flr": _named("floor"),
        "min": _named("minimum", 2),
        "max": _named("maximum", 2),
        "mod": _named("mod", 2),
        "hypot": _named("hypot", 2),
        "pow": Operation(2, _power),
        "not": _named("logical_not"),
        "if": _named("where", 3),
    }
)
OPERATIONS = FUNCTIONS | {
    "+": _plain(operator.add),
    "-": _plain(operator.sub),
    "*": _plain(operator.mul),
    "/": _plain(operator.truediv),
    "^": Operation(2, _power),
    "<": _plain(operator.lt),
    "<=": _plain(operator.le),
    ">": _plain(operator.gt),
    ">=": _plain(operator.ge),
    "==": _plain(operator.eq),
    "!=": _plain(operator.ne),
    "&": _named("logical_and", 2),
    "|": _named("logical_or", 2),
    "negative": _plain(operator.neg, 1),
    "factorial": Operation(1, _factorial),
    "lgamma": Operation(1, _lgamma),
    "besselj": _bessel("besselj", "jv"),
    "bessely": _bessel("bessely", "yv"),
    "besseli": _bessel("besseli", "iv"),
    "xppaut_mod": Operation(2, _xppaut_mod),
    "entry": Operation(2, _entry),
    "number": Operation(1, lambda xp, x: xp.asarray(x, float)),
}
GIVE_TRUTH = frozenset(("<", "<=", ">", ">=", "==", "!=", "&", "|", "not"))
