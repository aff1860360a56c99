"""A digest of a function that JAX has traced, made from the trace itself.

The text to which JAX lowers a trace is no name for it. That text leaves out the rules for derivatives, the functions
that are called back and, from JAX 0.12 on, the values of large constants.
"""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from basinscope.models import primitives
from basinscope.models.identity.python_code import code_digest

_RUNTIME_ERRORS = "equinox._errors"  # its callbacks raise the errors of diffrax, optimistix and lineax
_ADDRESS = re.compile(r"0x[0-9a-f]+")


@dataclass(frozen=True)
class Makeup:
    """What a traced function is made of."""

    digest: str
    calls_back: bool  # it calls Python as it runs, and so reads the user's variables as they are then
    complete: bool  # false if a function that it calls back could not be read
    plain: bool  # it has no callback, no rule for a derivative and no array among its constants


def makeup_of(trace: Any) -> Makeup:
    """The digest is the same in every process with the same release of JAX."""
    reader = _Reader()
    digest = reader.digest(trace, order=0)
    return Makeup(digest=digest, calls_back=reader.calls_back, complete=reader.complete, plain=reader.plain)


def constants_digest(trace: Any) -> str:
    """A digest of every constant of a trace and of the traces within it, in order."""
    digest = hashlib.sha256()
    for constant in _constants(trace):
        digest.update(_described_constant(constant).encode())
    return digest.hexdigest()


def _constants(trace: Any) -> Iterator[Any]:
    jaxpr = _open(trace)
    yield from getattr(trace, "consts", ())
    for equation in jaxpr.eqns:
        yield from (operand.val for operand in equation.invars if isinstance(operand, Literal))
        for inner in _traces_in(list(equation.params.values())):
            yield from _constants(inner)
    yield from (result.val for result in jaxpr.outvars if isinstance(result, Literal))


def _traces_in(value: Any) -> Iterator[Any]:
    if hasattr(value, "eqns"):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _traces_in(item)


def _open(trace: Any) -> Any:
    """The operations of a trace. Before JAX 0.12 they are wrapped, with their constants, in a second object."""
    return getattr(trace, "jaxpr", trace)


def _described_constant(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):  # left over where a library has turned what it closed over into operands
        return str(value.aval)
    if hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


class _Reader:
    """Walks a trace, and notes what it meets. `order` counts the rules for derivatives that led to a trace."""

    def __init__(self) -> None:
        self.calls_back = False
        self.complete = True
        self.plain = True
        self._digests: dict[tuple[int, int], tuple[Any, str]] = {}  # the trace is kept, or its id could be reused

    def digest(self, trace: Any, order: int) -> str:
        key = id(trace), order
        if key not in self._digests:
            lines = "\n".join(self._lines(trace, order))
            self._digests[key] = trace, hashlib.sha256(lines.encode()).hexdigest()
        return self._digests[key][1]

    def _lines(self, trace: Any, order: int) -> Iterator[str]:
        jaxpr = _open(trace)
        numbers: dict[Any, int] = {}

        def name_of(variable: Any) -> str:
            if isinstance(variable, Literal):
                return self._constant(variable.val)
            number = numbers.setdefault(variable, len(numbers))  # in the order in which they are met
            return f"{number} {variable.aval}"

        def named(variables: Any) -> list[str]:
            return [name_of(variable) for variable in variables]

        yield f"{named(jaxpr.constvars)} = {[self._constant(value) for value in getattr(trace, 'consts', ())]}"
        yield f"given {named(jaxpr.invars)}"
        for equation in jaxpr.eqns:
            settings = [(name, self._setting(equation, name, order)) for name in sorted(equation.params)]
            yield f"{named(equation.outvars)} = {equation.primitive.name} {settings} {named(equation.invars)}"
        yield f"returns {named(jaxpr.outvars)}"

    def _setting(self, equation: Any, name: str, order: int) -> Any:
        if name == primitives.RULE:
            return self._rule(equation, order)
        if name == "callback":
            return self._callback(equation)
        return self._value(equation.params[name], order)

    def _value(self, value: Any, order: int) -> Any:
        if hasattr(value, "eqns"):
            return self.digest(value, order)
        if isinstance(value, list | tuple):
            return [self._value(item, order) for item in value]
        if isinstance(value, np.ndarray | jax.Array):
            return self._constant(value)
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        return _ADDRESS.sub("", repr(value))

    def _constant(self, value: Any) -> str:
        self.plain &= np.size(value) <= 1
        return _described_constant(value)

    def _rule(self, equation: Any, order: int) -> Any:
        self.plain = False
        if order >= primitives.HIGHEST_ORDER:
            return None
        if (traced := primitives.traced_rule(equation)) is None:
            return "it raises"  # as a library's rule does on purpose, for what has no derivative
        rule, constants, _ = traced
        return self.digest(rule, order + 1), [self._constant(value) for value in constants]

    def _callback(self, equation: Any) -> str | None:
        """One that only reports cannot change a rate, and may hold what differs between runs, such as a stack."""
        self.calls_back = True
        self.plain = False
        callback = equation.params["callback"]
        function = getattr(callback, "callback_func", callback)
        if not equation.outvars or getattr(function, "__module__", None) == _RUNTIME_ERRORS:
            return "it only reports"
        digest = code_digest(function)
        self.complete &= digest is not None
        return digest
