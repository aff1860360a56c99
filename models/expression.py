"""The reader of expressions: from text to terms in postfix order. The text is never evaluated as Python."""

import math
import re
from typing import NamedTuple

from basinscope.models.errors import InputError
from basinscope.models.text import quoted, typed

MAX_NESTING = 100
NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_TOKEN = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^<>&|(),])|\S")
_SPELLINGS = {"**": "^", "&&": "&", "||": "|"}
_COMPARISON, _SIGN, _POWER = 3, 6, 7
_BINDING = {"|": 1, "&": 2, "+": 4, "-": 4, "*": 5, "/": 5, "^": _POWER}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON)
_XPPAUT_BINDING = {sign: _POWER if rank == _COMPARISON else rank for sign, rank in _BINDING.items()} | {"|": 4, "&": 5}
_HINTS = (
    dict.fromkeys("[]{}", "Group with round brackets.")
    | dict.fromkeys("=", "Give only the right-hand side; compare with ==.")
    | dict.fromkeys("'", "Give a derivative a state and an equation of its own.")
    | {"%": "Write mod(a, b).", "√": "Write sqrt(x).", ".": "Write functions bare, as in exp(x), and products as a*b."}
)


class Term(NamedTuple):
    """A number, a name, or an operator or call that takes the last `arity` values."""

    kind: str
    text: str
    arity: int = 0


def parse(text: str, xppaut: bool = False) -> list[Term]:
    """The terms of `text`. From an XPPAUT file, text that XPPAUT groups against custom is refused as ambiguous."""
    terms = _Parser(typed(text), False).whole()
    if xppaut and terms != _Parser(typed(text), True).whole():
        raise InputError(
            f"{quoted(text.strip())} is ambiguous: XPPAUT reads a^b^c as (a^b)^c, and x<a+b as (x<a)+b. "
            "Put brackets around the inner power, or around each side of the comparison."
        )
    return terms


class _Parser:
    """Precedence climbing. Only brackets, signs and powers recurse, so a sum may be of any length."""

    def __init__(self, text: str, xppaut: bool) -> None:
        self.text, self.xppaut = text, xppaut
        self.binding = _XPPAUT_BINDING if xppaut else _BINDING
        self.tokens = _TOKEN.finditer(text)
        self.terms: list[Term] = []
        self.token, self.kind, self.position = "", "", 0
        self.advance()

    def advance(self) -> None:
        self.previous = self.token
        match = next(self.tokens, None)
        if match is None:
            self.token, self.kind, self.position = "", "end", len(self.text)
            return
        self.token, self.kind, self.position = _SPELLINGS.get(match[0], match[0]), match.lastgroup or "", match.start()
        if not self.kind:
            hint = "Remove it." if self.token.isascii() else "Retype it, and save the file as UTF-8."
            raise self.error(f"The character {self.token!r} has no meaning", _HINTS.get(self.token, hint))

    def error(self, cause: str, remedy: str) -> InputError:
        low, high = max(0, self.position - 30), self.position + 30
        near = "..." * (low > 0) + " ".join(self.text[low:high].split()) + "..." * (high < len(self.text))
        return InputError(f"{cause} in {near!r}. {remedy}")

    def whole(self) -> list[Term]:
        if self.kind == "end":
            raise InputError("The expression is empty. Write a number or a formula.")
        self.expression(0, 0)
        self.close("")
        return self.terms

    def close(self, wanted: str) -> None:
        if self.token == wanted:
            self.advance()
        elif self.kind in ("name", "number") or self.token == "(":
            product = quoted(f"{self.previous}*{self.token}")
            raise self.error(f"An operator is missing before {quoted(self.token)}", f"For a product, write {product}.")
        elif self.token == ",":
            raise self.error("A comma is out of place", "Write decimals with a point, as in 0.5.")
        elif self.token == ")":
            raise self.error("A ')' has no '('", "Balance the brackets.")
        else:
            raise self.error("A '(' is never closed", "Add the ')'.")

    def expression(self, floor: int, depth: int) -> None:
        """Read an operand, and every following operator that binds more tightly than `floor`."""
        if depth > MAX_NESTING:
            raise self.error(f"Nesting passes the limit of {MAX_NESTING} levels", "Name some of the inner parts.")
        self.operand(depth)
        last = 0
        while (binding := self.binding.get(self.token, 0)) > floor:
            if binding == last == _COMPARISON:
                raise self.error("Comparisons are chained", "Write (a < x) & (x < b).")
            sign, last = self.token, binding
            self.advance()
            self.expression(_SIGN if sign == "^" and not self.xppaut else binding, depth + 1)
            self.terms.append(Term("operator", sign, 2))

    def operand(self, depth: int) -> None:
        token, kind = self.token, self.kind
        if kind not in ("number", "name") and token not in ("(", "+", "-"):
            where = f"before {token!r}" if token else "at the end"
            raise self.error(f"A value is missing {where}", "Add a number or a name.")
        if kind == "number" and not math.isfinite(float(token)):
            raise self.error("A number is too large", "Keep numbers below 1e308.")
        self.advance()
        if token == "(":
            self.expression(0, depth + 1)
            self.close(")")
        elif kind == "sign":
            self.expression(_SIGN, depth + 1)
            self.terms += [Term("operator", "negative", 1)] * (token == "-")
        elif kind == "name" and self.token == "(":
            self.call(token, depth + 1)
        else:
            self.terms.append(Term(kind, token))

    def call(self, name: str, depth: int) -> None:
        count = 0
        while not count or self.token == ",":
            self.advance()
            self.expression(0, depth)
            count += 1
        self.close(")")
        if name.lower() == "if" and count == 1:
            for word in ("then", "else"):
                said = self.token.lower()
                self.advance()
                if (said, self.token) != (word, "("):
                    raise self.error(f"'{word}(...)' is missing", "Write if(condition)then(a)else(b).")
                self.advance()
                self.expression(0, depth)
                self.close(")")
            count = 3
        self.terms.append(Term("call", name, count))
