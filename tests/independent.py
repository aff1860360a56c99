"""The five papers' equations written out again, and integrated tightly by SciPy's LSODA."""

from math import exp

import numpy as np
from scipy.integrate import odeint


# Each gives per-capita rates.
def kleptoparasitism(x, y, z, mu1=0.3, mu2=0.12):
    return (
        15 * (1 - x / 10) - 1.5 * y - 0.9 * z / (1 + 0.55 * x),
        mu1 * x / (1 + 0.12 * z) - 0.3,
        mu2 * x / (1 + 0.55 * x) - 0.2 + 0.1 * x * y - 0.1 * y,
    )


def anti_predator(x, y1, y2, A=2.41665):
    eaten = y2 / (1.3 + x + 1.2 * A)
    return 6.6 * (1 - x / 3.5) - 1.6 * eaten, 1.1 * x * eaten / y1 - 0.7 - 0.3 * x, 0.7 * y1 / y2 - 0.2


def stage_structure(x, y, z, eta=0.6):
    return (
        1.32 * (1 - x / 2.8) - 0.87 - 1.16 * z,
        0.87 * x / y - eta * z / (y + 0.23) - 0.11,
        0.72 * x + 0.78 * z - 0.41 * z / (y + 0.23),
    )


def allee_refuge(x, y, z, a1=2, m=0.2, theta=0.6, A=0.03):
    attack = a1 * (1 - m) / (1 + 3 * (1 - m) * x)
    return (
        (1 - x) * x / (x + theta) - attack * y,
        attack * x + 0.92 * A - z / (1 + 5 * y) - 0.4,
        y / (1 + 5 * y) + 0.08 * A - 0.1,
    )


def holling_tanner(x, y, z, beta=2.8):
    return (
        0.6 * (1 - x / 10) - 5 * y / (0.5 + x),
        4.6 * x / (0.5 + x) - 0.4 - beta * z / (0.64 + y),
        0.5321998 * (2.12 + (0.5 - z) / (0.14 + y)),
    )


def logarithms(field, start, times, **params):
    """The logarithms of the populations at `times`."""

    def rates(u, t):
        return field(*[exp(min(v, 200)) for v in u.tolist()], **params)

    return odeint(rates, np.log(start), np.append(0, times), rtol=1e-10, atol=1e-10, mxstep=10**7)[1:]


def extremes(field, start, horizon, window, **params):
    """Each population's least and greatest value in a window after the horizon."""
    y = np.exp(logarithms(field, start, horizon + np.linspace(0, window, 20_001), **params))
    return y.min(axis=0), y.max(axis=0)
