"""The corpus's own reading of its equations, by Python's parser, for floats, arrays or heyoka's expressions.

The text is compiled as code, so this is only for the corpus's files and for what is traced from dysts.
"""

import ast
import functools
import math
import operator
import re
from collections.abc import Callable

import numpy as np

from benchmarks.corpus.systems import System

ELEMENTARY = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")


def parse(text: str, system: System) -> ast.expr:
    """A formula in the states and t alone: parameters and definitions are written out."""
    known = {"pi": math.pi, **system.file.get("parameters", {}), **system.file.get("definitions", {})}

    class Inline(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return parse(str(known[node.id]), system) if node.id in known else node

    python = re.sub(r"\bif\(", "where(", text.replace("^", "**"))
    return Inline().visit(ast.parse(python, mode="eval").body)


def rates_of(system: System) -> list[ast.expr]:
    return [parse(text, system) for text in system.file["equations"].values()]


def divided(node: ast.expr, state: str) -> ast.expr | None:
    """The formula with one factor `state` taken out of every term, or None if some term has none."""
    match node:
        case ast.Name(id=name) if name == state:
            return ast.Constant(1.0)
        case ast.UnaryOp(op, operand) if inner := divided(operand, state):
            return ast.UnaryOp(op, inner)
        case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
            terms = divided(left, state), divided(right, state)
            return ast.BinOp(terms[0], op, terms[1]) if all(terms) else None
        case ast.BinOp(left, ast.Mult() | ast.Div() as op, right) if inner := divided(left, state):
            return ast.BinOp(inner, op, right)
        case ast.BinOp(left, ast.Mult() as op, right) if inner := divided(right, state):
            return ast.BinOp(left, op, inner)
        case ast.BinOp(ast.Name(id=name) as base, ast.Pow() as op, ast.Constant(n)) if name == state and n >= 2:
            return ast.BinOp(base, op, ast.Constant(n - 1))
    return None


def function_of(formulas: list[ast.expr], states: list[str], functions: dict[str, Callable]) -> Callable:
    """A function of (t, *states) that gives the list of the formulas' values."""
    body = ", ".join(_source(formula) for formula in formulas)
    return eval(f"lambda t, {', '.join(states)}: [{body}]", {"__builtins__": {}, "_power": _power, **functions})


def switches(step: Callable, jump: Callable | None = None) -> dict[str, Callable]:
    """Kinks in terms of a unit step, and jumps in terms of `jump`, which is the same step unless given."""
    jump = jump or step

    def choose(test, above, below):
        side = step(test)
        return side * above + (1.0 - side) * below

    return {
        "abs": lambda a: a * (2.0 * step(a) - 1.0),
        "max": lambda a, b: choose(a - b, a, b),
        "min": lambda a, b: choose(a - b, b, a),
        "heav": jump,
        "sign": lambda a: 2.0 * jump(a) - 1.0,
    }


# These take complex arguments too, for derivatives by the complex step.
ON_ARRAYS = {name: getattr(np, name) for name in ELEMENTARY} | switches(lambda a: 1.0 * (np.real(a) > 0))
ON_ARRAYS |= {"mod": np.mod, "holds": ON_ARRAYS["heav"]}


def _power(base, exponent):
    """Whole powers are products, since the Taylor series of a general power divides by its base."""
    if isinstance(exponent, float) and exponent.is_integer() and 1 <= exponent <= 8:
        return functools.reduce(operator.mul, [base] * int(exponent))
    return base**exponent


def _source(node: ast.expr) -> str:
    match node:
        case ast.Constant(value):
            return f"({float(value)!r})"
        case ast.Name(id=name):
            return name
        case ast.UnaryOp(op, operand):
            return f"(-{_source(operand)})" if isinstance(op, ast.USub) else _source(operand)
        case ast.BinOp(left, ast.Pow(), right):
            return f"_power({_source(left)}, {_source(right)})"
        case ast.BinOp(left, op, right):
            sign = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}[type(op)]
            return f"({_source(left)} {sign} {_source(right)})"
        case ast.Compare(left, [ast.Gt() | ast.GtE()], [right]):
            return f"holds({_source(left)} - {_source(right)})"
        case ast.Compare(left, [ast.Lt() | ast.LtE()], [right]):
            return f"holds({_source(right)} - {_source(left)})"
        case ast.Call(ast.Name(id="where"), [test, yes, no]):
            return f"({_source(test)} * {_source(yes)} + (1.0 - {_source(test)}) * {_source(no)})"
        case ast.Call(ast.Name(id=name), arguments):
            return f"{name}({', '.join(map(_source, arguments))})"
    raise ValueError(f"The corpus cannot read {ast.unparse(node)!r}.")
