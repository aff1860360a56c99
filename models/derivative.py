"""Derivatives of a program's steps, as further steps."""

import math
from collections.abc import Callable

from basinscope.models.errors import InputError
from basinscope.models.operations import GIVE_TRUTH, OPERATIONS
from basinscope.models.program import Builder, Step, Value, needed

_STEPWISE = GIVE_TRUTH | {"number", "sign", "floor", "flr", "ceil", "heav", "heaviside"}
_PARTIALS = {  # with respect to each argument a, b
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "*": ("b", "a"),
    "/": ("1/b", "-a/b/b"),
    "^": ("b*a^(b - 1)", "a^b*log(a)"),
    "negative": ("-1",),
    "abs": ("sign(a)",),
    "min": ("a <= b", "a > b"),
    "max": ("a >= b", "a < b"),
    "mod": ("1", "-floor(a/b)"),
    "sqrt": ("0.5/sqrt(a)",),
    "exp": ("exp(a)",),
    "expm1": ("exp(a)",),
    "log": ("1/a",),
    "log1p": ("1/(1 + a)",),
    "log10": (f"{1 / math.log(10)}/a",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1/cos(a)^2",),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1 - tanh(a)^2",),
    "arcsin": ("1/sqrt(1 - a^2)",),
    "arccos": ("-1/sqrt(1 - a^2)",),
    "arctan": ("1/(1 + a^2)",),
    "arcsinh": ("1/sqrt(a^2 + 1)",),
    "arccosh": ("1/sqrt(a^2 - 1)",),
    "arctanh": ("1/(1 - a^2)",),
}
_PARTIALS |= {"pow": _PARTIALS["^"], "ln": _PARTIALS["log"]}


def derivative(builder: Builder, value: Value, of_input: Callable[[Step], Value]) -> Value:
    """The derivative of `value`, given that of each input. Where it is plainly 0, it is the constant 0."""
    slopes: dict[int, Value] = {}
    for index in needed(builder.steps, [value]):
        name, args = step = builder.steps[index]
        if name in OPERATIONS:
            inner = [0.0 if isinstance(arg, float) else slopes[arg] for arg in args]
            slopes[index] = _chained(builder, step, inner)
        else:
            slopes[index] = of_input(step)
    return 0.0 if isinstance(value, float) else slopes[value]


def is_zero(value: Value) -> bool:
    return isinstance(value, float) and value == 0


def _chained(builder: Builder, step: Step, inner: list[Value]) -> Value:
    name, args = step
    if name in _STEPWISE or all(map(is_zero, inner)):
        return 0.0
    if name == "if":
        return builder.apply("if", [args[0], *inner[1:]])
    if name not in _PARTIALS:
        raise InputError(f"The derivative of {name!r} is needed, but not known. Write the formula without it.")
    total: Value = 0.0
    for partial, slope in zip(_PARTIALS[name], inner):
        if not is_zero(slope):
            total = builder.fill("a + b*c", total, builder.fill(partial, *args), slope)
    return total
