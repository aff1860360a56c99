"""A delay equation's own rates, lags and derivatives, for many states at once from the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Floats, Matrices, Numbers, States, Thetas
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.traced import Parameters, Scalar, Vector
from basinscope.analysis.rows import padded
from basinscope.models.errors import InputError
from basinscope.models.system import System

_ROWS = 256  # of one call

PerTerm = Float[np.ndarray, "rows terms"]


class LinearParts(NamedTuple):
    """The derivatives of the rates after a constant past."""

    present: Matrices
    past: Float[np.ndarray, "rows n terms"]
    lags: PerTerm


def lags_at(system: System, thetas: Thetas) -> PerTerm:
    return linear_parts(system, thetas, np.broadcast_to(system.centre, (len(thetas), system.n))).lags


def refuse_bad_delays(system: System, thetas: Thetas) -> None:
    if system.delays is not None:
        lags = lags_at(system, thetas)
        for row, term in np.argwhere(~((lags >= 0) & np.isfinite(lags)))[:1]:
            raise InputError(
                f"The delay of {system.delays.names[term]!r} comes to {lags[row, term]:g} at some of these parameters. "
                "A delay must be finite, and cannot be negative: change their range."
            )


def rates_after(system: System, thetas: Thetas, y: States, past: PerTerm, t: Numbers) -> States:
    return _in_batches(system, t, y, past, thetas)[0]


def linear_parts(system: System, thetas: Thetas, y: States) -> LinearParts:
    assert system.delays is not None
    _, present, past, lags = _in_batches(system, np.zeros(len(y)), y, y[:, list(system.delays.states)], thetas)
    return LinearParts(present=present, past=past, lags=lags)


def _in_batches(system: System, *rows: Floats) -> list[Floats]:
    count = len(rows[0])
    batches = []
    for first in range(0, max(count, 1), _ROWS):
        parts = [part[first : first + _ROWS] if count else np.ones((1, *part.shape[1:])) for part in rows]
        batches.append(_kernel(system)(*(padded(part, _ROWS) for part in parts)))
    return [np.concatenate(parts)[:count] for parts in zip(*batches)]


@functools.lru_cache(maxsize=64)
def _kernel(system: System) -> Callable[..., Any]:
    def lane(t: Scalar, y: Vector, past: Vector, theta: Parameters) -> tuple[jax.Array, ...]:
        delays = system.delays
        assert delays is not None
        slopes = jax.jacfwd(delays.rates, argnums=(1, 2))(t, y, past, theta)
        return delays.rates(t, y, past, theta), *slopes, delays.lags(theta)

    return Kernel(lambda *rows: jax.vmap(lane)(*rows))
