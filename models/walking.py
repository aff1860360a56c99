"""Walking through a trace: the one interpreter into which every reader of a traced function plugs its rule.

A trace (JAX says jaxpr) is a list of equations, each of which applies one operation to variables or literals. `walk`
goes through them in order, and keeps a value for each variable. What a value is, is up to the reader: a NumPy array, an
array of scalar operations, an array with a mark. The reader's rule gives an equation's results from its operands.

Calls are entered, so a rule never sees one; the rule for a derivative that a call may carry is dropped. Loops and
branches are not entered: they reach the rule as one equation, and a rule that wants to look inside walks them itself.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from jax.extend.core import Jaxpr, Literal

from basinscope.models import primitives
from basinscope.models.primitives import Equation, Form, Trace

Value = TypeVar("Value")


def _as_it_is(constant: Any, form: Form) -> Any:
    return constant


def walk(
    trace: Trace,
    inputs: Sequence[Value],
    rule: Callable[[Equation, list[Value]], Sequence[Value]],
    *,
    constant: Callable[[Any, Form], Value] = _as_it_is,
    enter_calls: bool = True,
) -> list[Value]:
    """The values of a trace's results. `constant` makes a value of each literal and each constant of the trace."""
    jaxpr = opened(trace)
    values = dict(zip(jaxpr.invars, inputs))
    for variable, array in zip(jaxpr.constvars, constants_of(trace)):
        values[variable] = constant(array, primitives.form_of(variable))

    def read(variable: Any) -> Value:
        if isinstance(variable, Literal):
            return constant(variable.val, primitives.form_of(variable))
        return values[variable]

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        results: Sequence[Value]
        if enter_calls and equation.primitive.name in primitives.CALLS:
            results = walk(primitives.called(equation), operands, rule, constant=constant)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results))
    return [read(variable) for variable in jaxpr.outvars]


def bind(equation: Equation, operands: Sequence[Any]) -> list[Any]:
    """JAX's own rule: the results of an equation's operation on arrays, which may be traced."""
    results = equation.primitive.bind(*operands, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


# For readers that need no values.


def all_equations(trace: Trace) -> Iterator[Equation]:
    """The equations of a trace, each followed by those of the calls, loops and branches within it."""
    for equation in opened(trace).eqns:
        yield equation
        for inner in inner_traces(equation):
            yield from all_equations(inner)


def all_constants(trace: Trace) -> Iterator[Any]:
    """The constants and literals of a trace and of the traces within it, in order."""
    jaxpr = opened(trace)
    yield from constants_of(trace)
    for equation in jaxpr.eqns:
        yield from _literals(equation.invars)
        for inner in inner_traces(equation):
            yield from all_constants(inner)
    yield from _literals(jaxpr.outvars)


def inner_traces(equation: Equation) -> Iterator[Trace]:
    """The traces among an equation's settings: a call's function, a loop's test and body, a choice's branches."""
    for setting in equation.params.values():
        yield from _traces_in(setting)


def is_trace(value: object) -> bool:
    return hasattr(value, "eqns")


def opened(trace: Trace) -> Jaxpr:
    """The equations of a trace. Before JAX 0.12 they are wrapped, with their constants, in a second object."""
    jaxpr: Any = getattr(trace, "jaxpr", trace)
    return jaxpr


def constants_of(trace: Trace) -> Sequence[Any]:
    """The arrays that a traced function closed over. Before JAX 0.12, an inner trace may come without any."""
    return getattr(trace, "consts", ())


def _traces_in(setting: Any) -> Iterator[Trace]:
    if is_trace(setting):
        yield setting
    elif isinstance(setting, list | tuple):
        for item in setting:
            yield from _traces_in(item)


def _literals(variables: Sequence[Any]) -> list[Any]:
    return [variable.val for variable in variables if isinstance(variable, Literal)]
