"""Bessel functions of a whole order and one real number, in plain JAX operations.

Near 0 they are integrals of periodic functions, for which the midpoint rule converges faster than any power. Far from 0
orders 0 and 1 come from Hankel's expansion, and the others from the recurrence, which is stable there.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

_FAR = 25.0  # from here on, _HANKEL_TERMS terms of the expansion reach rounding
_HANKEL_TERMS = 18
_NODES = 48  # enough for rounding error up to _FAR, at order 0
_SERIES_TERMS = 36  # of Neumann's series; up to _FAR, the J of order 72 is below rounding


def besselj(order: int, x: Any) -> Any:
    n = abs(order)
    edge, angles = max(_FAR, n), _angles(_NODES + n)
    near = jnp.cos(n * angles - x * np.sin(angles)).mean()
    size = jnp.maximum(jnp.abs(x), edge)
    far = _raised(n, size, _hankel(0, size)[0], _hankel(1, size)[0]) * jnp.sign(x) ** n
    return _reflection(order) * jnp.where(jnp.abs(x) <= edge, near, far)


def bessely(order: int, x: Any) -> Any:
    """Near 0, Y0 is Neumann's series in the J of even order, summed under their integrals. Y1 is minus its slope."""
    angles, k = _angles(_NODES + _SERIES_TERMS), np.arange(1, _SERIES_TERMS)[:, None]
    series = 2 * ((-1.0) ** k / k * np.cos(2 * k * angles)).sum(axis=0)
    phases = x * np.sin(angles)
    weights = jnp.log(x / 2) + np.euler_gamma - series
    y0 = 2 / np.pi * (weights * jnp.cos(phases)).mean()
    y1 = 2 / np.pi * ((weights * np.sin(angles) * jnp.sin(phases)).mean() - jnp.cos(phases).mean() / x)
    size = jnp.maximum(x, _FAR)
    first = (jnp.where(x <= _FAR, near, _hankel(n, size)[1]) for n, near in enumerate((y0, y1)))
    return _reflection(order) * _raised(abs(order), x, *first)


def besseli(order: int, x: Any) -> Any:
    """Poisson's integral, whose terms are all positive. The nodes suffice until the value overflows."""
    n = abs(order)
    angles = _angles(3 * _NODES + n)
    integral = np.pi * (jnp.exp(x * np.cos(angles)) * np.sin(angles) ** (2 * n)).mean()
    return (x / 2) ** n / (math.sqrt(math.pi) * math.gamma(n + 0.5)) * integral


def _angles(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) * np.pi / count


def _reflection(order: int) -> int:
    return -1 if order < 0 and order % 2 else 1


def _hankel(order: int, x: Any) -> tuple[Any, Any]:
    """J and Y for large x."""
    k = np.arange(1, _HANKEL_TERMS)
    terms = np.cumprod([1, *((4 * order**2 - (2 * k - 1) ** 2) / (8 * k))])
    even, odd = (sum(term * (-1 / x**2) ** i for i, term in enumerate(part)) for part in (terms[0::2], terms[1::2]))
    phase, size = x - (2 * order + 1) * np.pi / 4, jnp.sqrt(2 / (np.pi * x))
    cos, sin = jnp.cos(phase), jnp.sin(phase)
    return size * (even * cos - odd / x * sin), size * (even * sin + odd / x * cos)


def _raised(order: int, x: Any, zeroth: Any, first: Any) -> Any:
    for n in range(1, order):
        zeroth, first = first, 2 * n / x * first - zeroth
    return first if order else zeroth
