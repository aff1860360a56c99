"""Quantities that a user asks of a model, such as a yield: formulas, the model's definitions, or functions.

A formula is read as those of a model file are, and is never run as Python.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from basinscope.models.checks import checked_names
from basinscope.models.compiler import Compiler, Formula
from basinscope.models.conditions import read_condition
from basinscope.models.errors import InputError, in_brief, unknown_name
from basinscope.models.formats.removable import mended
from basinscope.models.frozen import frozen
from basinscope.models.model import Field, Model, depends_on_time
from basinscope.models.operations import OPERATIONS
from basinscope.models.program import Glossary, Value, needed
from basinscope.models.system import system_of
from basinscope.models.text import Place, quoted

Wanted = str | Field | Mapping[str, str | Field] | Sequence[str | Field] | None
_Rows = Float[np.ndarray, "rows ..."]

_ROWS = 1024  # of each call, so that one compilation serves any number
_NUMBERS = 2**22  # parameters in one call, which has fewer rows if they are large arrays


@dataclass(frozen=True, eq=False)
class Quantities:
    """Named functions of time, state and parameters. Methods take rows of those, and give a column for each name."""

    formulas: dict[str, str]  # by name; empty for a function
    function: Callable[..., jax.Array]  # (t, y, theta) -> one number for each name
    uses_time: bool

    @property
    def names(self) -> list[str]:
        return list(self.formulas)

    def at(self, t: _Rows | float, y: _Rows, theta: _Rows) -> _Rows:
        """One time, or one row of parameters, may stand for all."""
        return self._in_calls(self._values, *self._rows(t, y, theta))

    def slopes(self, t: _Rows, y: _Rows, theta: _Rows, *, of_time: float, of_state: _Rows) -> _Rows:
        """The derivatives along such a change."""
        return self._in_calls(self._slopes, *self._rows(t, y, theta), np.full(len(y), of_time), of_state)

    @functools.cached_property
    def _values(self) -> Callable[..., jax.Array]:
        return jax.jit(jax.vmap(self.function))

    @functools.cached_property
    def _slopes(self) -> Callable[..., jax.Array]:
        def slope(t: jax.Array, y: jax.Array, theta: jax.Array, *change: jax.Array) -> jax.Array:
            return jax.jvp(lambda t, y: self.function(t, y, theta), (t, y), change)[1]

        return jax.jit(jax.vmap(slope))

    @staticmethod
    def _rows(t: _Rows | float, y: _Rows, theta: _Rows) -> tuple[_Rows, _Rows, _Rows]:
        return np.broadcast_to(np.asarray(t, float), len(y)), y, np.broadcast_to(theta, (len(y), theta.shape[-1]))

    def _in_calls(self, call: Callable[..., jax.Array], *columns: _Rows) -> _Rows:
        count = len(columns[0])
        height = int(np.clip(_NUMBERS // (columns[2].shape[1] + 1), 1, _ROWS))
        results = np.empty((count, len(self.formulas)))
        for first in range(0, count, height):
            rows = np.minimum(np.arange(first, first + height), count - 1)
            results[first : first + height] = np.asarray(call(*(column[rows] for column in columns)))[: count - first]
        return results


def quantities_of(model: Model, wanted: Wanted, *, also: Sequence[str] = (), lasting: bool = True) -> Quantities:
    """Check and compile what is wanted, and those of `also` that are states or definitions.

    None stands for all the definitions of the model's file. If `lasting`, any forcing that ends is over.
    """
    system = system_of(model)
    given = _by_name(model, wanted)
    given |= {name: name for name in also if name not in given and name in (*model.states, *definitions_of(model))}
    parts = [_compiled(model, name, source) for name, source in given.items()]

    def function(t: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
        p = model._named(theta)
        t = model._final_time(theta) if lasting and model._end and not system.is_pulsed else model._clock(t, theta)
        y = y[: system.n]  # with delays, its history may follow
        return jnp.stack([jnp.asarray(part(t, y, p), float).reshape(()) for part in parts])

    trace = jax.make_jaxpr(function)(np.zeros(()), system.low, system.theta)
    formulas = {name: source if isinstance(source, str) else "" for name, source in given.items()}
    return Quantities(formulas=formulas, function=function, uses_time=depends_on_time(trace))


def condition_of(model: Model, condition: Any, *, what: str) -> Callable[..., jax.Array]:
    """The level of a formula or a function that gives a truth, as a function of (t, y, theta): see `conditions`."""
    if isinstance(condition, str):
        numbers = [name for name, value in model.params.items() if not np.ndim(value)]
        holds: Field = _QuantityCompiler(model, numbers).condition(Formula(condition, Place(what)))
    elif callable(condition):
        holds = _traced(model, what, condition)
    else:
        raise InputError(
            f"{what} must be a comparison, such as 'x > 1', or a function of (t, y, p), not {condition!r}."
        )

    def truth(t: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.asarray(holds(t, y, model._named(theta))).reshape(())

    return lambda t, y, theta: read_condition(truth, t, y, theta).level


def definitions_of(model: Model) -> list[str]:
    """The names that the model's file gives to quantities."""
    return list(_glossary(model).quantities)


def _glossary(model: Model) -> Glossary:
    return getattr(model.field, "glossary", Glossary())


def _by_name(model: Model, wanted: Wanted) -> dict[str, Any]:
    if wanted is None:
        wanted = definitions_of(model)
        if not wanted:
            raise InputError(f"{model.name!r} defines no quantities. Give formulas, as in {{'total': 'x + y'}}.")
    if isinstance(wanted, str) or callable(wanted):
        wanted = [wanted]
    if isinstance(wanted, Mapping):
        names, sources = list(wanted), list(wanted.values())
    elif isinstance(wanted, Sequence):
        sources = list(wanted)
        names = [source if isinstance(source, str) else _function_name(source, i) for i, source in enumerate(sources)]
    else:
        raise InputError(f"Give quantities as a dict of names and formulas, or a list, not as {type(wanted).__name__}.")
    if not names:
        raise InputError("No quantity is named. Give one, as in {'total': 'x + y'}.")
    for name, source in zip(checked_names("quantity", names), sources):
        if name in model.states and source != name:
            raise InputError(f"{name!r} is a state of the model. Give the quantity another name.")
    return dict(zip(names, sources))


def _function_name(function: Any, place: int) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else f"quantity_{place}"


def _compiled(model: Model, name: str, source: Any) -> Field:
    if isinstance(source, str) and source in model.states:  # whose name need not be fit for a formula
        return lambda t, y, p: y[model.states.index(source)]
    if isinstance(source, str):
        numbers = {key: value for key, value in model.params.items() if not np.ndim(value)}
        formula = Formula(source, Place(f"The quantity {quoted(name)}"))
        return mended(_QuantityCompiler(model, list(numbers)).program([formula]), numbers)
    if not callable(source):
        raise InputError(f"The quantity {name!r} must be a formula or a function of (t, y, p), not {source!r}.")
    return _traced(model, name, source)


def _traced(model: Model, name: str, function: Field) -> Field:
    try:
        replay = frozen(function, [(), (len(model.states),)], model.params)
        result = jax.eval_shape(replay, 0.0, np.zeros(len(model.states)), dict(model.params))
    except KeyError as error:
        raise InputError(f"The quantity {name!r}: {unknown_name('parameter', error.args[0], model.params)}") from error
    except Exception as error:
        raise InputError(
            f"JAX cannot trace the quantity {name!r} ({in_brief(error)}). It is called as f(t, y, p), "
            "like a field. Use jax.numpy in place of numpy or math."
        ) from error
    if result.size != 1 or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise InputError(f"The quantity {name!r} gives {result.dtype} of shape {result.shape}. Return one real number.")
    return replay


class _QuantityCompiler(Compiler):
    """Knows the model's glossary too, and copies from it only what a formula uses."""

    def __init__(self, model: Model, numbers: list[str]) -> None:
        self._glossary = _glossary(model)
        super().__init__(model.states, numbers, xppaut=self._glossary.xppaut)
        self._arrays = {self.key(name) for name in model.params if name not in numbers}
        self._defined = {self.key(name): value for name, value in self._glossary.quantities.items()}
        self.functions = dict(self._glossary.functions)

    def lookup(self, name: str, local: Mapping[str, Value]) -> Value:
        if name in local:
            return local[name]
        if name in self._arrays:
            raise InputError(f"{name!r} is an array. Give this quantity as a function of (t, y, p).")
        if name in self._defined and name not in self.spelled:
            return self._copy_of(name)
        # The definitions are listed as known, so that a slip in the name of one is told.
        return super().lookup(name, local if name in self.values else self._defined)

    def _copy_of(self, name: str) -> Value:
        steps = self._glossary.steps
        value = self._defined[name]
        copies: dict[Value, Value] = {}
        for index in needed(steps, [value]):
            kind, args = steps[index]
            if kind == "noise":
                raise InputError(f"{name!r} is random, and so has no value on an attractor.")
            if kind in OPERATIONS:
                args = tuple(arg if isinstance(arg, float) else copies[arg] for arg in args)
            copies[index] = self.step(kind, *args)
        return value if isinstance(value, float) else copies[value]
