"""A delay line: the recent past of one quantity v, as a polynomial that is carried along in time.

Over a line of length L, v(t - s L) - v(t) is the sum of z_k P_k(s), with Legendre's polynomials on [0, 1] and k below
the line's *order*. The coefficients follow the upwind Galerkin equations of transport (the tau method of Ito and
Teglas, 1986). That has four merits:

- The value at the far end is that of Padé's approximant of the delay, whose error falls as (frequency L)^(2 order).
- It damps what it cannot resolve, so a line adds no oscillation of its own.
- Its fastest rate is about 2 order / L. With Chebyshev's nodes that grows with the square of the order.
- A constant past has all coefficients zero, and a line of a higher order begins with the same ones.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from basinscope.analysis.arrays import Floats, Numbers
from basinscope.analysis.integration.traced import Scalar, Vector


def transport(z: Sequence[Any]) -> list[Any]:
    """The rates of the coefficients on a line of length 1. The first must also lose the rate of v."""
    far_end = sum(z[1:], z[0])
    by_parity = [-far_end / 2, -far_end / 2]
    rates = []
    for k, coefficient in enumerate(z):
        rates.append((4 * k + 2) * by_parity[(k + 1) % 2])
        by_parity[k % 2] = by_parity[k % 2] + coefficient
    return rates


def weights(share: Any, order: int) -> list[Any]:
    """Of the coefficients in v(t - share L) - v(t). A Radau polynomial is added, which makes that 0 at the near end."""
    x = 2 * share - 1
    values = [1.0 + 0 * x, x]
    for k in range(1, order):
        values.append((2 * k + 1) / (k + 1) * x * values[k] - k / (k + 1) * values[k - 1])
    radau = (values[order] - values[order - 1]) * ((-1) ** order / 2)
    return [values[k] + radau if k % 2 else values[k] - radau for k in range(order)]


def transport_matrix(order: int) -> Floats:
    return np.array(transport(list(np.eye(order))))


def weights_on_arrays(share: Scalar, order: int) -> Vector:
    """Traced: `weights` through Chebyshev's polynomials, whose number doubles in each of a few operations."""
    polynomials = jnp.stack([jnp.ones(()), 2 * share - 1])
    while len(polynomials) <= order:
        polynomials = jnp.concatenate([polynomials, 2 * polynomials[-1] * polynomials[1:] - polynomials[-2::-1]])
    nodes = chebyshev.chebpts2(order + 1)
    by_degree = np.linalg.solve(chebyshev.chebvander(nodes, order), np.transpose(weights((nodes + 1) / 2, order)))
    return polynomials[: order + 1] @ by_degree


def quadrature(order: int) -> tuple[Numbers, Floats]:
    """Shares of a line, and the matrix that turns the values there into coefficients."""
    nodes, node_weights = legendre.leggauss(4 * order)
    polynomials = legendre.legvander(nodes, order - 1)
    return (nodes + 1) / 2, (polynomials * node_weights[:, None] * (np.arange(order) + 0.5)).T
