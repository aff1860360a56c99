"""A field's switches, read from its trace: comparisons, signs and roundings that depend on the state.

Each has a *level*, a function of time and state whose sign says which way the switch stands. Every entry of an array
is a switch of its own, and they are numbered in the order of the trace.

The trace is walked with a mark on the state, which every operation hands on from its operands to its results. An
operation of `_SWITCHES` with a marked operand is a switch. Its level is noted, and its result may be overruled, which
gives the field of the other side. A switch inside a loop or a `cond` is not seen, nor is the jump of a remainder.

Another kind of switch needs only a row in `_SWITCHES`. Marking another input finds the switches that depend on that.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from basinscope.analysis.integration.traced import Data, Flag, Parameters, Scalar, Vector
from basinscope.models import primitives
from basinscope.models.primitives import Equation, Form, Trace
from basinscope.models.system import System
from basinscope.models.walking import all_equations, bind, walk

SwitchLevels = Float[Array, " switches"]


class Switched(NamedTuple):
    rates: Vector
    levels: SwitchLevels


class _SwitchKind(NamedTuple):
    level: Callable[..., Array]  # from the operands
    result: Callable[[Flag, Scalar], Array]  # from whether the level counts as above zero, and the first operand


def _from_a_whole_number(x: Array) -> Array:
    return x - jnp.round(x)


_GREATER = _SwitchKind(level=operator.sub, result=lambda above, x: above)
_LESS = _SwitchKind(level=operator.sub, result=lambda above, x: ~above)
_SWITCHES = {
    "gt": _GREATER,
    "ge": _GREATER,
    "lt": _LESS,
    "le": _LESS,
    "sign": _SwitchKind(level=lambda x: x, result=lambda above, x: jnp.where(above, 1.0, -1.0)),
    "floor": _SwitchKind(level=_from_a_whole_number, result=lambda above, x: jnp.round(x) - 1 + above),
    "ceil": _SwitchKind(level=_from_a_whole_number, result=lambda above, x: jnp.round(x) + above),
}
_KINKS = frozenset(("abs", "min", "max", "clamp", "rem", "reduce_min", "reduce_max", "sort", *_SWITCHES))


@functools.lru_cache(maxsize=64)
def has_switches(system: System) -> bool:
    """Whether the field has an operation that can be a switch, whatever it depends on."""
    return not _operations(system).isdisjoint(_SWITCHES)


@functools.lru_cache(maxsize=64)
def has_kinks(system: System) -> bool:
    """Whether the field has an operation with a corner or a jump, where a derivative says nothing."""
    return not _operations(system).isdisjoint(_KINKS)


def switched(system: System, t: Scalar, y: Vector, theta: Parameters, *, above: Mapping[int, Flag]) -> Switched:
    """The rates and the levels of all switches. Those in `above` stand as it says, whatever their levels are."""
    board = _Switchboard(above)
    inputs = [_Marked(t, marked=False), _Marked(y, marked=True), _Marked(theta, marked=False)]
    (rates,) = walk(_trace(system), inputs, board.rule, constant=_unmarked)
    return Switched(rates=rates.array, levels=board.levels())


@functools.lru_cache(maxsize=64)
def _trace(system: System) -> Trace:
    return jax.make_jaxpr(system.rhs)(0.0, system.low, system.theta)


def _operations(system: System) -> set[str]:
    return {equation.primitive.name for equation in all_equations(_trace(system))}


class _Marked(NamedTuple):
    array: Data
    marked: bool  # it depends on a marked input


def _unmarked(constant: Data, form: Form) -> _Marked:
    return _Marked(constant, marked=False)


class _Switchboard:
    """The switches that one walk has met."""

    def __init__(self, above: Mapping[int, Flag]) -> None:
        self._above = above
        self._levels: list[SwitchLevels] = []  # for each operation

    def levels(self) -> SwitchLevels:
        return jnp.concatenate([jnp.zeros(0), *self._levels])

    def rule(self, equation: Equation, operands: list[_Marked]) -> list[_Marked]:
        arrays = [operand.array for operand in operands]
        marked = any(operand.marked for operand in operands)
        results = bind(equation, arrays)
        if marked and _can_switch(equation):
            kind = _SWITCHES[equation.primitive.name]
            (result,) = results
            numbers = self._note(kind.level(*arrays))
            results = [self._overruled(kind, numbers, operand=arrays[0], result=result)]
        return [_Marked(result, marked=marked) for result in results]

    def _note(self, level: Array) -> range:
        """Keep the levels of an operation's switches, and give them their numbers."""
        first = sum(len(earlier) for earlier in self._levels)
        self._levels.append(jnp.ravel(level).astype(float))
        return range(first, first + jnp.size(level))

    def _overruled(self, kind: _SwitchKind, numbers: range, *, operand: Array, result: Array) -> Array:
        if not any(number in numbers for number in self._above):
            return result
        operand = jnp.broadcast_to(operand, result.shape).ravel()
        entries = []
        for entry, number in enumerate(numbers):
            if number in self._above:
                entries.append(kind.result(self._above[number], operand[entry]).astype(result.dtype))
            else:
                entries.append(result.ravel()[entry])
        return jnp.stack(entries).reshape(result.shape)


def _can_switch(equation: Equation) -> bool:
    """A comparison of whole numbers has no level that passes through zero."""
    if equation.primitive.name not in _SWITCHES:
        return False
    return jnp.issubdtype(primitives.operand_forms(equation)[0].dtype, jnp.floating)
