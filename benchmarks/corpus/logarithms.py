"""Rewrite rates of populations in their logarithms, so that no trough, however deep, underflows.

A formula is multiplied out into terms, each an ordinary factor times powers of the populations. The powers of a term
become one exponential. A denominator that vanishes with its populations, such as x + y, is first divided by its largest
term. So x/(x + y) keeps its value when both are exp(-10000).
"""

import ast
import functools
from collections import Counter
from dataclasses import dataclass

from benchmarks.corpus.formulas import ON_ARRAYS, function_of

_ONE = ast.Constant(1.0)


@dataclass(frozen=True)
class Term:
    factor: ast.expr
    powers: dict[str, float]  # by the source of a logarithm: a state's name, or the largest of several logarithms

    def times(self, other: "Term") -> "Term":
        powers = Counter(self.powers)
        powers.update(other.powers)
        return Term(
            factor=ast.BinOp(self.factor, ast.Mult(), other.factor),
            powers={name: power for name, power in powers.items() if power != 0},
        )

    def raised(self, exponent: float) -> "Term":
        if exponent == -1:
            factor = ast.BinOp(_ONE, ast.Div(), self.factor)
        else:
            factor = ast.BinOp(self.factor, ast.Pow(), ast.Constant(exponent))
        return Term(factor=factor, powers={name: power * exponent for name, power in self.powers.items()})

    def logarithm(self) -> str:
        """Of the powers alone."""
        parts = [name if power == 1 else f"{power} * {name}" for name, power in sorted(self.powers.items())]
        return " + ".join(parts)

    def formula(self) -> ast.expr:
        if not self.powers:
            return self.factor
        return ast.BinOp(self.factor, ast.Mult(), ast.parse(f"exp({self.logarithm()})", mode="eval").body)


class Expansion:
    """In what it gives, a state's name stands for its logarithm. The `dead` states are exactly zero."""

    def __init__(self, states: list[str], dead: set[str]) -> None:
        self._states = set(states)
        self._dead = dead
        self.ratios: list[set[str]] = []  # the states of each denominator met so far that vanishes with them

    def per_head(self, rate: ast.expr, state: str) -> list[Term]:
        """The terms of the rate of the state's logarithm."""
        if state in self._dead:
            return []
        head = Term(factor=_ONE, powers={state: -1.0})
        return [term.times(head) for term in self._terms(rate)]

    def _terms(self, node: ast.expr) -> list[Term]:
        if not self._states_in(node):
            return [Term(factor=node, powers={})]
        match node:
            case ast.Name(id=name):
                return [] if name in self._dead else [Term(factor=_ONE, powers={name: 1.0})]
            case ast.UnaryOp(ast.USub(), operand):
                return self._terms(ast.BinOp(ast.Constant(-1.0), ast.Mult(), operand))
            case ast.BinOp(left, ast.Add(), right):
                return self._terms(left) + self._terms(right)
            case ast.BinOp(left, ast.Sub(), right):
                return self._terms(left) + self._terms(ast.UnaryOp(ast.USub(), right))
            case ast.BinOp(left, ast.Mult(), right):
                return _product(self._terms(left), self._terms(right))
            case ast.BinOp(left, ast.Div(), right):
                return _product(self._terms(left), self._power(right, -1.0))
            case ast.BinOp(base, ast.Pow(), exponent) if not self._states_in(exponent):
                return self._power(base, function_of([exponent], ["_"], ON_ARRAYS)(0.0, 0.0)[0])
            case ast.Call(ast.Name(id="sqrt"), [base]):
                return self._power(base, 0.5)
        raise ValueError(f"The corpus cannot take the logarithms of {ast.unparse(node)!r}.")

    def _power(self, base: ast.expr, exponent: float) -> list[Term]:
        terms = self._terms(base)
        if not terms:  # as a denominator it only meets a numerator that has died with it
            return []
        if len(terms) == 1:
            return [terms[0].raised(exponent)]
        if not all(term.powers for term in terms):
            return [Term(factor=total(terms), powers={}).raised(exponent)]
        self.ratios.append(self._states_in(base))
        largest = functools.reduce(lambda a, b: f"larger({a}, {b})", [term.logarithm() for term in terms])
        shares = _product(terms, [Term(factor=_ONE, powers={largest: -1.0})])
        return [Term(factor=total(shares), powers={largest: 1.0}).raised(exponent)]

    def _states_in(self, node: ast.expr) -> set[str]:
        return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)} & self._states


def total(terms: list[Term]) -> ast.expr:
    if not terms:
        return ast.Constant(0.0)
    return functools.reduce(lambda a, b: ast.BinOp(a, ast.Add(), b), [term.formula() for term in terms])


def _product(left: list[Term], right: list[Term]) -> list[Term]:
    return [a.times(b) for a in left for b in right]
