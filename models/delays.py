"""Constant delays: how a model declares them, and how the numerical code sees them.

A *delayed term* is one state, some time ago. The field reads it from `p`, under a name of its own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.models.errors import InputError, in_brief, unknown_name
from basinscope.models.frozen import Frozen, frozen


class DelayedTerm(NamedTuple):
    state: str
    delay: Callable[[Mapping[str, Any]], Any]


@dataclass(frozen=True, eq=False)
class Delays:
    """On flat arrays. `past` has a value for each term."""

    names: tuple[str, ...]
    states: tuple[int, ...]
    lags: Callable[[jax.Array], jax.Array]  # lags(theta): how long ago each term lies
    rates: Callable[..., jax.Array]  # rates(t, y, past, theta)

    def outputs(self, t: jax.Array, y: jax.Array, theta: jax.Array) -> list[jax.Array]:
        """All that tells two models with delays apart: the lags, and the rates after an uneven past."""
        uneven = 1 + np.sqrt(np.arange(2, 2 + len(self.states)) + 0.5) % 1
        return [self.lags(theta), self.rates(t, y, uneven * y[np.array(self.states)], theta)]


class Lines(NamedTuple):
    """Of a flow that stands for a delay equation. Its last states are `order` coefficients for each delayed term."""

    order: int
    logged: tuple[bool, ...]  # for each term: they are those of a logarithm
    shortest: float  # the least length of a line

    @property
    def size(self) -> int:
        return self.order * len(self.logged)

    def apart(self, values: np.ndarray) -> np.ndarray:
        """From (rows, states) to (rows, terms, order)."""
        return values[:, -self.size :].reshape(len(values), len(self.logged), self.order)


def checked_delays(delays: Any, states: Sequence[str], params: Mapping[str, Any]) -> dict[str, DelayedTerm]:
    """The argument of `Model`, with each delay as a frozen function of `p`."""
    example = 'as in delays={"x_before": ("x", "tau")}'
    if not isinstance(delays, Mapping):
        raise InputError(f"delays must be a dict that gives each delayed term a name, {example}.")
    terms = {}
    for name, term in delays.items():
        if not isinstance(name, str) or not isinstance(term, tuple | list) or len(term) != 2:
            raise InputError(f"The delayed term {name!r} must have a name, and be a pair (state, delay), {example}.")
        if name in states or name in params:
            raise InputError(f"{name!r} names a delayed term, and also a state or a parameter. Rename the term.")
        state, delay = term
        if state not in states:
            raise InputError(f"In the delayed term {name!r}: {unknown_name('state', state, states)}")
        terms[name] = DelayedTerm(state=state, delay=_as_function(name, delay, params))
    return terms


def _as_function(name: str, delay: Any, params: Mapping[str, Any]) -> Callable[[Mapping[str, Any]], Any]:
    if isinstance(delay, str) and delay not in params:
        raise InputError(f"In the delay of {name!r}: {unknown_name('parameter', delay, params)}")
    if isinstance(delay, bool) or not (callable(delay) or isinstance(delay, str | Real)):
        raise InputError(f"The delay of {name!r} must be a number, a parameter's name or a function of p.")

    def given(p: Mapping[str, Any]) -> Any:
        return p[delay] if isinstance(delay, str) else delay

    try:
        function = frozen(delay if callable(delay) else given, [], params)
        value = np.asarray(function(params), float)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The delay of {name!r} cannot be worked out from p alone ({type(error).__name__}: {error}). "
            "A delay may depend on parameters, but not on a state or on time."
        ) from error
    if value.ndim or not 0 <= value < np.inf:
        raise InputError(f"The delay of {name!r} comes to {value}. It must be one finite number, and not negative.")
    return function


def delays_of(
    terms: Mapping[str, DelayedTerm],
    states: Sequence[str],
    *,
    named: Callable[[jax.Array], dict[str, Any]],
    rates: Callable[..., jax.Array],
) -> Delays | None:
    def lags(theta: jax.Array) -> jax.Array:
        return jnp.stack([jnp.asarray(term.delay(named(theta)), float) for term in terms.values()])

    if not terms:
        return None
    places = tuple(states.index(term.state) for term in terms.values())
    return Delays(names=tuple(terms), states=places, lags=lags, rates=rates)


def checked_history(history: Any, *, states: int, params: Mapping[str, Any], has_delays: bool) -> Frozen | None:
    """The argument of `sweep` and `simulate`."""
    if history is None:
        return None
    if not has_delays:
        raise InputError("This model has no delays, so its starts need no history. Leave it out.")
    remedy = "history(t, y, p) must give one value for each state, at a time t <= 0 before the start y."
    try:
        function = frozen(history, [(), (states,)], params)
        size = function(0.0, np.ones(states), params).size
    except Exception as error:
        raise InputError(f"{remedy} Write it with jax.numpy ({in_brief(error)}).") from error
    if size != states:
        raise InputError(f"{remedy} It gives {size} for {states} states.")
    return function
