"""A digest of a function that JAX has traced, made from the trace itself.

The text to which JAX lowers a trace is no name for it. That text leaves out the rules for derivatives, the functions
that are called back and, from JAX 0.12 on, the values of large constants.

So the trace is written out as a listing, one line for each equation, and the listing is hashed. Variables are numbered
in the order in which they are met. A constant stands for its bytes, an inner trace or a rule for a derivative for its
own digest, and a callback for the digest of its Python code. Stores record the result, so the listing can never change.
"""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from basinscope.models import primitives, walking
from basinscope.models.identity.python_code import code_digest
from basinscope.models.primitives import Equation, Trace

_RUNTIME_ERRORS = "equinox._errors"  # its callbacks raise the errors of diffrax, optimistix and lineax
_ADDRESS = re.compile(r"0x[0-9a-f]+")


@dataclass(frozen=True)
class Makeup:
    """What a traced function is made of."""

    digest: str
    calls_back: bool  # it calls Python as it runs, and so reads the user's variables as they are then
    complete: bool  # false if a function that it calls back could not be read
    plain: bool  # it has no callback, no rule for a derivative and no array among its constants

    def new_key(self) -> object:
        """Equal keys mean equal computations. Where the digest cannot vouch for that, the key equals no other."""
        return self.digest if self.complete and not self.calls_back else object()


def makeup_of(trace: Trace) -> Makeup:
    """The digest is the same in every process with the same release of JAX."""
    reader = _Reader()
    digest = reader.digest(trace, order=0)
    return Makeup(digest=digest, calls_back=reader.calls_back, complete=reader.complete, plain=reader.plain)


def constants_digest(trace: Trace) -> str:
    """A digest of every constant of a trace and of the traces within it, in order."""
    digest = hashlib.sha256()
    for constant in walking.all_constants(trace):
        digest.update(_described_constant(constant).encode())
    return digest.hexdigest()


def _described_constant(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):  # left over where a library has turned what it closed over into operands
        return str(value.aval)
    if hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


class _Digested(NamedTuple):
    trace: Trace  # it is kept, or its id could be reused
    digest: str


class _Reader:
    """Lists a trace, and notes what it meets. `order` counts the rules for derivatives that led to a trace."""

    def __init__(self) -> None:
        self.calls_back = False
        self.complete = True
        self.plain = True
        self._done: dict[tuple[int, int], _Digested] = {}  # by the trace's id and the order

    def digest(self, trace: Trace, order: int) -> str:
        key = id(trace), order
        if key not in self._done:
            listing = "\n".join(self._lines(trace, order))
            self._done[key] = _Digested(trace=trace, digest=hashlib.sha256(listing.encode()).hexdigest())
        return self._done[key].digest

    def _lines(self, trace: Trace, order: int) -> Iterator[str]:
        jaxpr = walking.opened(trace)
        numbers: dict[Any, int] = {}

        def name_of(variable: Any) -> str:
            if isinstance(variable, Literal):
                return self._constant(variable.val)
            number = numbers.setdefault(variable, len(numbers))
            return f"{number} {variable.aval}"

        def named(variables: Sequence[Any]) -> list[str]:
            return [name_of(variable) for variable in variables]

        constants = [self._constant(value) for value in walking.constants_of(trace)]
        yield f"{named(jaxpr.constvars)} = {constants}"
        yield f"given {named(jaxpr.invars)}"
        for equation in jaxpr.eqns:
            settings = [(name, self._setting(equation, name, order)) for name in sorted(equation.params)]
            yield f"{named(equation.outvars)} = {equation.primitive.name} {settings} {named(equation.invars)}"
        yield f"returns {named(jaxpr.outvars)}"

    def _setting(self, equation: Equation, name: str, order: int) -> object:
        if name == primitives.RULE:
            return self._derivative_rule(equation, order)
        if name == "callback":
            return self._callback(equation)
        return self._value(equation.params[name], order)

    def _value(self, value: Any, order: int) -> object:
        if walking.is_trace(value):
            return self.digest(value, order)
        if isinstance(value, list | tuple):
            return [self._value(item, order) for item in value]
        if isinstance(value, np.ndarray | jax.Array):
            return self._constant(value)
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        return _ADDRESS.sub("", repr(value))

    def _constant(self, value: Any) -> str:
        if np.size(value) > 1:
            self.plain = False
        return _described_constant(value)

    def _derivative_rule(self, equation: Equation, order: int) -> object:
        self.plain = False
        if order >= primitives.HIGHEST_ORDER:  # a rule may call its own function, and so lead on for ever
            return None
        traced = primitives.traced_rule(equation)
        if traced is None:
            return "it raises"  # as a library's rule does on purpose, for what has no derivative
        rule, constants, _ = traced
        return self.digest(rule, order + 1), [self._constant(value) for value in constants]

    def _callback(self, equation: Equation) -> str | None:
        """One that only reports cannot change a rate, and may hold what differs between runs, such as a stack."""
        self.calls_back = True
        self.plain = False
        callback = equation.params["callback"]
        function = getattr(callback, "callback_func", callback)
        if not equation.outvars or getattr(function, "__module__", None) == _RUNTIME_ERRORS:
            return "it only reports"
        digest = code_digest(function)
        if digest is None:
            self.complete = False
        return digest
