"""A user's function as it was at one moment, whatever happens later to the variables that it reads.

JAX traces a function again whenever its cache misses, and keeps NumPy constants as views. So the function is traced
once here, its constants are copied, and every later call replays that trace.
"""

import pickle
from collections.abc import Callable, Iterable
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import linear_util
from jax.extend.core import Literal, jaxpr_as_fun

from basinscope.models import primitives
from basinscope.models.entries import Values
from basinscope.models.packing import snapshot


class Frozen:
    """`function(*arrays, p)`, for float64 arrays of the given shapes and a dict `p` that is shaped like `params`."""

    def __init__(self, function: Callable[..., Any], shapes: Iterable[tuple[int, ...]], params: Values) -> None:
        self.function = function
        self.names = tuple(params)

        def flat(arrays: list[Any], values: list[Any]) -> jax.Array:
            return jnp.asarray(function(*arrays, dict(zip(self.names, values))))

        examples = [np.zeros(shape) for shape in shapes], [np.zeros(np.shape(value)) for value in params.values()]
        self._replay = jaxpr_as_fun(_Detach(order=0)(jax.make_jaxpr(flat)(*examples)))
        self._snapshot = snapshot(function)

    def __call__(self, *arguments: Any) -> jax.Array:
        *arrays, p = arguments
        return self._replay(*(jnp.asarray(x, float) for x in (*arrays, *(p[name] for name in self.names))))[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so the function goes as it was then, and arrives as a plain one."""
        return pickle.loads, (self._snapshot or snapshot(self.function) or cloudpickle.dumps(self.function),)


def frozen(function: Callable[..., Any], shapes: Iterable[tuple[int, ...]], params: Values) -> Frozen:
    return function if isinstance(function, Frozen) else Frozen(function, shapes, params)


def as_given(function: Any) -> Any:
    return function.function if isinstance(function, Frozen) else function


class _Detach:
    """Copies the NumPy arrays in a trace. A part that has none stays the same object, and so shares JAX's caches.

    `order` counts the rules for derivatives that led to the trace.
    """

    def __init__(self, order: int) -> None:
        self._order = order
        self._done: dict[int, tuple[Any, Any]] = {}  # the original is kept too, or its id could be given out again

    def __call__(self, part: Any) -> Any:
        if id(part) not in self._done:
            self._done[id(part)] = part, self._copy(part)
        return self._done[id(part)][1]

    def _copy(self, part: Any) -> Any:
        if isinstance(part, np.ndarray):
            return part.copy()
        if isinstance(part, Literal):
            return part if (value := self(part.val)) is part.val else Literal(value, part.aval)
        if type(part) in (list, tuple):
            items = [self(item) for item in part]
            return part if all(new is old for new, old in zip(items, part)) else type(part)(items)
        if type(part) is dict:
            values = list(part.values())
            return part if (copies := self(values)) is values else dict(zip(part, copies))
        if hasattr(part, "primitive") and hasattr(part, "invars"):
            return self._with_own_rule(self._replaced(part, "invars", "params"))
        if not hasattr(part, "eqns"):
            return part
        if getattr(part, "jaxpr", part) is not part:
            return self._replaced(part, "jaxpr", "consts")
        return self._replaced(part, "eqns", "outvars", *["consts"] * hasattr(part, "consts"))

    def _with_own_rule(self, equation: Any) -> Any:
        """JAX would trace a `custom_jvp` rule only when it is first needed, and keep views of its arrays."""
        if primitives.RULE not in equation.params or self._order >= primitives.HIGHEST_ORDER:
            return equation
        traced = primitives.traced_rule(equation)
        if (copied := _Detach(self._order + 1)(traced)) is traced:
            return equation
        trace_rule = equation.params[primitives.RULE]

        def replay(*is_zero: bool) -> Any:
            return trace_rule.call_wrapped(*is_zero) if any(is_zero) else copied

        own = linear_util.wrap_init(replay, debug_info=trace_rule.debug_info)
        return equation.replace(params=equation.params | {primitives.RULE: own})

    def _replaced(self, part: Any, *fields: str) -> Any:
        old = {name: getattr(part, name) for name in fields}
        changes = {name: new for name, value in old.items() if (new := self(value)) is not value}
        return part.replace(**changes) if changes else part
