"""MathML as terms in postfix order, and what each of its operators means."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import libsbml

from basinscope.models.errors import InputError
from basinscope.models.expression import Term
from basinscope.models.program import Builder, Value
from basinscope.models.text import Place, quoted

_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # the value that SBML fixes
}
_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRY))
_UNARY = (
    {name: f"{name}(a)" for name in (*_TRIGONOMETRY, "abs", "exp", "floor", "factorial", "not")}
    | {f"arc{name}": f"arc{name}(a)" for name in _TRIGONOMETRY}
    | {name: f"1/{plain}(a)" for name, plain in _RECIPROCALS.items()}
    | {f"arc{name}": f"arc{plain}(1/a)" for name, plain in _RECIPROCALS.items()}
    | {"minus": "-a", "ln": "log(a)", "log": "log10(a)", "root": "sqrt(a)", "ceiling": "ceil(a)"}
)
_BINARY = {  # the base of a logarithm and the degree of a root come first
    "minus": "a - b",
    "divide": "a/b",
    "power": "a^b",
    "root": "b^(1/a)",
    "log": "log10(b)/log10(a)",
    "quotient": "sign(a/b)*floor(abs(a/b))",
    "rem": "a - b*(sign(a/b)*floor(abs(a/b)))",
    "implies": "not(a) | b",
}
_FOLDED = {  # of any number of arguments: how two are joined, and the value of none
    "plus": ("a + b", 0.0),
    "times": ("a*b", 1.0),
    "and": ("a & b", 1.0),
    "or": ("a | b", 0.0),
    "xor": ("not(a) != not(b)", 0.0),
    "min": ("min(a, b)", math.inf),
    "max": ("max(a, b)", -math.inf),
}
_RELATIONS = {"eq": "==", "neq": "!=", "gt": ">", "geq": ">=", "lt": "<", "leq": "<="}
_OPERATORS = {
    getattr(libsbml, constant): name
    for name in (*_UNARY, *_BINARY, *_FOLDED, *_RELATIONS, "piecewise")
    for family in ("", "FUNCTION_", "LOGICAL_", "RELATIONAL_")
    if hasattr(libsbml, constant := f"AST_{family}{name.upper()}")
}


@dataclass(frozen=True)
class Math:
    """A formula of the file. Its terms are of the kinds number, name, time, rate, delay, operator and call."""

    terms: tuple[Term, ...]
    text: str
    place: Place
    arguments: tuple[str, ...] = ()


def read_math(root: Any, place: Place) -> Math:
    """Copy a tree of libSBML's; for a <lambda>, its body and the names of its arguments."""
    arguments: tuple[str, ...] = ()
    while root.isLambda() and root.getNumChildren():
        *variables, root = _children(root)
        arguments = tuple(variable.getName() for variable in variables)
    terms, open_nodes = [], [root]
    while open_nodes:  # each node before its children, last child first: postfix order backwards
        node = open_nodes.pop()
        terms.append(_term(node, place))
        open_nodes += _children(node)
    return Math(tuple(reversed(terms)), libsbml.formulaToL3String(root) or "", place, arguments)


def _children(node: Any) -> list[Any]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def _term(node: Any, place: Place) -> Term:
    kind, count = node.getType(), node.getNumChildren()
    if kind in _OPERATORS:
        return Term("operator", _OPERATORS[kind], count)
    if kind == libsbml.AST_FUNCTION:
        return Term("call", node.getName() or "", count)
    if kind == libsbml.AST_FUNCTION_RATE_OF and count == 1:
        return Term("rate", "", 1)
    if kind == libsbml.AST_FUNCTION_DELAY and count == 2:
        return Term("delay", "", 2)
    if not count:
        if kind == libsbml.AST_NAME:
            return Term("name", (node.getName() or "").strip())
        if kind == libsbml.AST_NAME_TIME:
            return Term("time", "")
        if kind in _CONSTANTS or node.isNumber():
            return Term("number", repr(_CONSTANTS[kind] if kind in _CONSTANTS else _number(node)))
    raise place.error(f"Cannot read the MathML element {quoted(node.getName())} here. Write the formula without it.")


def _number(node: Any) -> float:
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):  # libSBML would round twice
        digits, _, exponent = f"{node.getMantissa():.16e}".partition("e")
        return float(f"{digits}e{int(exponent) + node.getExponent()}")
    return float(node.getValue())


def unsupported(what: str, place: Place) -> InputError:
    return place.error(
        f"{what} is not supported: basinscope reads differential equations and events that act at once, "
        "without priorities, algebraic rules or fast reactions."
    )


def operate(builder: Builder, name: str, args: list[Value]) -> Value:
    """Apply the MathML operator `name`."""
    if name in _FOLDED:
        template, empty = _FOLDED[name]
        return functools.reduce(functools.partial(builder.fill, template), args + [empty] * (2 - len(args)))
    if name in _RELATIONS:
        holds = [builder.apply(_RELATIONS[name], [a, b]) for a, b in itertools.pairwise(args)]
        return holds[0] if len(holds) == 1 else operate(builder, "and", holds)
    if name == "piecewise":
        value = args[-1] if len(args) % 2 else math.nan
        for piece, condition in reversed(list(zip(args[0::2], args[1::2]))):
            value = builder.apply("if", [condition, piece, value])
        return value
    templates = {1: _UNARY, 2: _BINARY}.get(len(args), {})
    if name not in templates:
        raise InputError(f"<{name}> cannot take {len(args)} argument{'s' * (len(args) != 1)}. Mend the formula.")
    return builder.fill(templates[name], *args)
