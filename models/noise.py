"""White noise: how a model declares it, and how the numerical code sees it.

The model is dy = field dt + G dW, where W has independent Wiener processes. Only products of G with a vector are ever
formed, so noise on each of many states needs no matrix.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.models.checks import finite
from basinscope.models.errors import InputError, in_brief, unknown_name
from basinscope.models.frozen import Frozen, frozen

_EXAMPLE = "as in noise={'x': lambda t, y, p: p['sigma'] * y[0]}"


@dataclass(frozen=True)
class Noise:
    strengths: Frozen  # of (t, y, p): the matrix G, or a vector if each process drives one state
    driven: tuple[int, ...] | None  # for a vector, the state of each entry
    processes: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Diffusion:
    """On flat arrays."""

    kick: Callable[..., jax.Array]  # kick(t, y, theta, w): G w
    processes: int
    stratonovich: bool

    def outputs(self, t: jax.Array, y: jax.Array, theta: jax.Array) -> list[jax.Array]:
        """All that tells one noise from another."""
        uneven = np.sqrt(np.arange(self.processes) + 2.5)
        return [self.kick(t, y, theta, uneven), jnp.asarray(float(self.stratonovich))]


def checked_noise(given: Any, states: Sequence[str], params: Mapping[str, Any]) -> Noise | None:
    """The argument of `Model`, frozen like a field."""
    if given is None or (isinstance(given, Mapping) and not given):
        return None
    if isinstance(given, Noise):
        return _traced(given.strengths, given.driven, len(states), params)
    if callable(given):
        return _traced(given, None, len(states), params)
    if not isinstance(given, Mapping):
        raise InputError(f"noise must be a dict of strengths by state, {_EXAMPLE}, not {type(given).__name__}.")
    for state, strength in given.items():
        if state not in states:
            raise InputError(f"In the noise: {unknown_name('state', state, states)}")
        if isinstance(strength, str):
            raise InputError(f"The noise on {state!r} must be a number or a function, {_EXAMPLE}. Formulas go in TOML.")
        if not callable(strength):
            finite(f"The noise on {state!r}", strength)
    driven = tuple(states.index(state) for state in given)
    return _traced(functools.partial(_each_strength, list(given.values())), driven, len(states), params)


def _each_strength(strengths: list[Any], *place: Any) -> jax.Array:
    values = [strength(*place) if callable(strength) else strength for strength in strengths]
    return jnp.stack([jnp.asarray(value, float).reshape(()) for value in values])


def _traced(function: Callable[..., Any], driven: tuple[int, ...] | None, n: int, params: Mapping[str, Any]) -> Noise:
    try:
        strengths = frozen(function, [(), (n,)], params)
        result = jax.eval_shape(strengths, 0.0, np.zeros(n), dict(params))
    except KeyError as error:
        raise InputError(f"In the noise: {unknown_name('parameter', error.args[0], params)}") from error
    except Exception as error:
        raise InputError(
            f"JAX cannot trace the noise ({in_brief(error)}). Each strength is called as f(t, y, p), like a field, and "
            "gives one number. Use jax.numpy in place of numpy or math."
        ) from error
    if driven is None and result.ndim < 2 and result.size == n:
        driven = tuple(range(n))
    is_matrix = result.ndim == 2 and result.shape[0] == n and result.size
    if not (driven or is_matrix) or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise InputError(
            f"The noise gives {result.dtype} of shape {result.shape}. Return a real strength for each of the {n} "
            f"states, or a matrix of shape ({n}, processes)."
        )
    return Noise(strengths=strengths, driven=driven, processes=len(driven) if driven else result.shape[1])


def diffusion_of(
    noise: Noise, *, stratonovich: bool, named: Callable[[Any], Mapping[str, Any]], clock: Callable[..., Any]
) -> Diffusion:
    """`named` gives the parameters by name, and `clock` the time that formulas see."""

    def kick(t: jax.Array, y: jax.Array, theta: jax.Array, w: jax.Array) -> jax.Array:
        strengths = noise.strengths(clock(t, theta), y, named(theta)).astype(float)
        if noise.driven is None:
            return strengths @ w
        own = dict(zip(noise.driven, jnp.ravel(strengths) * w))
        return jnp.stack([own.get(state, jnp.zeros(())) for state in range(len(y))])

    return Diffusion(kick=jax.jit(kick, inline=True), processes=noise.processes, stratonovich=stratonovich)
