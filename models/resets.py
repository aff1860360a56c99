"""Resets: sudden changes of the state, at whole periods, at given times, or when a condition turns true.

A user describes each as a dict, which becomes a `Reset`. The numerical code gets it as a `Jump`, on flat arrays.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.models.conditions import read_condition
from basinscope.models.entries import Values
from basinscope.models.errors import InputError, in_brief, unknown_name
from basinscope.models.frozen import frozen
from basinscope.models.identity.behaviour import Region, generic_shares

OfState = Callable[[Any, Any, Mapping[str, Any]], Any]
OfParameters = Callable[[Mapping[str, Any]], Any]

MOST_RESETS = 256  # every step looks at all
RESET_KEYS = ("when", "every", "at", "set")
_EXAMPLE = "{'when': lambda t, y, p: y[0] >= 1, 'set': {'x': 0}}"
_PROBES = 4  # generic states


@dataclass(frozen=True, kw_only=True)
class Reset:
    """With `every`, any times `at` are those within each period."""

    states: tuple[str, ...]  # that it changes
    values: OfState  # their new values, all from the old ones
    when: OfState | None = None
    every: OfParameters | None = None
    at: OfParameters | None = None
    # Whether it acts on a start at which its condition holds. By default it does if it makes the condition false.
    at_start: bool | None = None
    # Among resets that act together, it takes its values from the state before them all, and not from the last one's.
    simultaneous: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Jump:
    changes: np.ndarray  # a mask over the states
    image: Callable[..., jax.Array]  # image(t, y, theta): the state afterwards
    level: Callable[..., jax.Array] | None  # level(t, y, theta): positive where its condition holds
    every: Callable[..., jax.Array] | None  # every(theta)
    times: Callable[..., jax.Array] | None  # times(theta), a vector
    at_start: bool | None
    simultaneous: bool

    @property
    def ends(self) -> bool:
        """Whether it acts at given times only, and never after the last."""
        return self.times is not None and self.every is None

    def outputs(self, t: jax.Array, y: jax.Array, theta: jax.Array) -> list[Any]:
        """All that it computes and all its settings, by which it is told from another."""
        settings = [part is None for part in (self.level, self.every, self.times, self.at_start)]
        settings += [bool(self.at_start), self.simultaneous, *self.changes]
        levels = [self.level(t, y, theta)] if self.level else []
        times = [part(theta) for part in (self.every, self.times) if part]
        return [self.image(t, y, theta), *levels, *times, jnp.asarray(np.array(settings, float))]


def checked_resets(given: Any, states: Sequence[str], params: Values) -> tuple[Reset, ...]:
    """With their functions frozen, like a field."""
    listed = [given] if isinstance(given, Mapping) else given
    if not isinstance(listed, list | tuple):
        raise InputError(f"resets must be a list of dicts, such as [{_EXAMPLE}], not {type(given).__name__}.")
    if len(listed) > MOST_RESETS:
        raise InputError(f"The model passes the limit of {MOST_RESETS} resets. One reset may have many times.")
    resets = []
    for number, entry in enumerate(listed, 1):
        try:
            reset = entry if isinstance(entry, Reset) else _from_dict(entry, states)
            resets.append(_frozen(reset, len(states), params))
        except InputError as error:
            raise InputError(f"In reset {number}: {error}") from error
        except KeyError as error:
            raise InputError(f"In reset {number}: {unknown_name('parameter', error.args[0], params)}") from error
        except Exception as error:
            raise InputError(
                f"JAX cannot trace reset {number} ({in_brief(error)}). 'when' and 'set' are called with "
                "(t, y, p), and 'every' and 'at' with p. Use jax.numpy, and & and | in place of `and` and `or`."
            ) from error
    return tuple(resets)


def check_timing(*, when: bool, every: bool, at: bool) -> None:
    """Refuse a reset that has these keys, unless they say when it acts."""
    if not (when or every or at):
        raise InputError("Say when the reset acts: give it 'when' (a condition), 'every' (a period) or 'at' (times).")
    if when and (every or at):
        raise InputError("A reset has either a condition ('when') or times ('every', 'at'). Make it two resets.")


def _from_dict(entry: Any, states: Sequence[str]) -> Reset:
    if not isinstance(entry, Mapping):
        raise InputError(f"A reset is a dict, such as {_EXAMPLE}, not {type(entry).__name__}.")
    for key in entry.keys() - set(RESET_KEYS):
        raise InputError(unknown_name("key", key, RESET_KEYS))
    check_timing(when="when" in entry, every="every" in entry, at="at" in entry)
    if "when" in entry and not callable(entry["when"]):
        raise InputError(f"'when' must be a function of (t, y, p), as in {_EXAMPLE}. Formulas go in a TOML file.")
    changes = entry.get("set")
    if isinstance(changes, Mapping) and changes:
        for name in changes.keys() - set(states):
            raise InputError(unknown_name("state", name, states))
        changed = tuple(changes)
        values: OfState = _each_of("set", list(changes.values()))
    elif callable(changes):
        changed = tuple(states)
        values = changes
    else:
        raise InputError("'set' must be a dict of new values by state, or a function of (t, y, p) that gives them all.")
    times = entry.get("at", ())
    return Reset(
        states=changed,
        values=values,
        when=entry.get("when"),
        every=_each_of("every", [entry["every"]]) if "every" in entry else None,
        at=_each_of("at", list(times) if np.ndim(times) else [times]) if "at" in entry else None,
    )


def _each_of(key: str, parts: list[Any]) -> Callable[..., jax.Array]:
    """One function for a list of numbers and functions."""
    if not parts:
        raise InputError(f"{key!r} is empty. Give it a value, or remove the reset.")
    for part in parts:
        is_number = np.ndim(part) == 0 and np.asarray(part).dtype.kind in "iuf" and np.isfinite(part)
        if not (callable(part) or is_number):
            raise InputError(f"{key!r} takes finite numbers and functions, not {part!r}. Formulas go in a TOML file.")
    return functools.partial(_evaluated, parts)


def _evaluated(parts: list[Any], *arguments: Any) -> jax.Array:
    return jnp.hstack([jnp.asarray(part(*arguments) if callable(part) else part, float) for part in parts])


def _frozen(reset: Reset, n: int, params: Values) -> Reset:
    of_state = [(), (n,)]
    reset = dataclasses.replace(
        reset,
        values=frozen(reset.values, of_state, params),
        when=reset.when and frozen(reset.when, of_state, params),
        every=reset.every and frozen(reset.every, [], params),
        at=reset.at and frozen(reset.at, [], params),
    )
    place = (np.zeros(()), np.zeros(n), dict(params))
    if (count := jax.eval_shape(reset.values, *place).size) != len(reset.states):
        raise InputError(f"'set' gives {count} values. Give one for each of {', '.join(reset.states)}.")
    if reset.when and (count := jax.eval_shape(reset.when, *place).size) != 1:
        raise InputError(f"'when' gives {count} values. Give one truth, such as y[0] >= 1, and a reset for each.")
    if reset.every and not (np.size(period := reset.every(params)) == 1 and 0 < np.sum(period) < np.inf):
        raise InputError(f"'every' must be one positive number, not {np.ravel(period).tolist()}.")
    return reset


def jump_of(
    reset: Reset, states: Sequence[str], *, named: Callable[[Any], Mapping[str, Any]], clock: Callable[..., Any]
) -> Jump:
    """`named` gives the parameters by name, and `clock` the time that formulas see."""
    when = reset.when
    every = reset.every
    at = reset.at

    def image(t: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
        new = dict(zip(reset.states, jnp.ravel(reset.values(clock(t, theta), y, named(theta))).astype(float)))
        return jnp.stack([new.get(state, y[i]) for i, state in enumerate(states)])

    def level(t: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
        assert when is not None
        return read_condition(lambda t, y, theta: when(t, y, named(theta)), clock(t, theta), y, theta).level

    return Jump(
        changes=np.isin(states, reset.states),
        image=jax.jit(image, inline=True),
        level=jax.jit(level, inline=True) if when else None,
        every=(lambda theta: jnp.asarray(every(named(theta)), float).reshape(())) if every else None,
        times=(lambda theta: jnp.ravel(at(named(theta))).astype(float)) if at else None,
        at_start=reset.at_start,
        simultaneous=reset.simultaneous,
    )


def generic_states(region: Region) -> np.ndarray:
    shares = generic_shares(_PROBES * len(region.low), seed=0).reshape(_PROBES, -1)
    return np.asarray(region.low + (region.high - region.low) * shares)


def refuse_fleeting(resets: Sequence[Reset], field: OfState, params: Values, region: Region) -> None:
    """Refuse an equality between things that move: it holds for an instant, on which no step would land."""
    for number, reset in enumerate(resets, 1):
        if reset.when is None:
            continue
        differences = functools.partial(_equalities, reset.when, dict(params))
        states = generic_states(region)
        if not jax.eval_shape(differences, np.ones(()), states[0]):
            continue
        for y in states:
            rates = jnp.asarray(field(1.0, y, params), float).reshape(y.shape)
            _, slopes = jax.jvp(differences, (np.ones(()), y), (np.ones(()), rates))
            if np.nan_to_num(np.concatenate(slopes)).any():
                raise InputError(
                    f"The condition of reset {number} asks whether something that moves equals a value, which is so "
                    "only for an instant. Write >= or <=, or give the reset its times."
                )


def _equalities(when: OfState, params: Values, t: jax.Array, y: jax.Array) -> list[jax.Array]:
    return read_condition(lambda t, y: when(t, y, params), t, y).equalities
