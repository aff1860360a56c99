"""The reader of expressions: from text to terms in postfix order. The text is never evaluated as Python."""

import functools
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from basinscope.models.errors import InputError
from basinscope.models.text import quoted, typed

MAX_NESTING = 100
NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

SUM_INDEX = "i'"

_TOKEN = rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^<>&|(),])|\S"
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
    """A number, a name, or an operator, call or sum that takes the last `arity` values."""

    kind: str
    text: str
    arity: int = 0
    body: tuple["Term", ...] = ()  # of a sum, what is summed; of a call, its first argument if that is a bare name


def parse(text: str, xppaut: bool = False, odd_names: tuple[str, ...] = ()) -> list[Term]:
    """The terms of `text`. From an XPPAUT file, text that XPPAUT groups against custom is refused as ambiguous.

    `odd_names` are read as names although they look like something else, as 2F does.
    """
    tokens = _tokens((SUM_INDEX, *odd_names) if xppaut else odd_names)
    terms = _Parser(typed(text), tokens, False).whole()
    if xppaut and terms != _Parser(typed(text), tokens, True).whole():
        raise InputError(
            f"{quoted(text.strip())} is ambiguous: XPPAUT reads a^b^c as (a^b)^c, and x<a+b as (x<a)+b. "
            "Put brackets around the inner power, or around each side of the comparison."
        )
    return terms


def flattened(terms: Iterable[Term]) -> Iterator[Term]:
    """The terms, and those inside their sums."""
    for term in terms:
        yield term
        yield from flattened(term.body)


@functools.lru_cache(maxsize=8)
def _tokens(odd_names: tuple[str, ...]) -> re.Pattern[str]:
    names = "|".join(map(re.escape, sorted(odd_names, key=len, reverse=True)))
    return re.compile(rf"(?P<odd>(?i:{names})(?!\w))|{_TOKEN}" if names else _TOKEN)


class _Parser:
    """Precedence climbing. Only brackets, signs and powers recurse, so a sum may be of any length."""

    def __init__(self, text: str, tokens: re.Pattern[str], xppaut: bool) -> None:
        self.text, self.xppaut = text, xppaut
        self.binding = _XPPAUT_BINDING if xppaut else _BINDING
        self.tokens = tokens.finditer(text)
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
        self.kind = "name" if self.kind == "odd" else self.kind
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
        count, begin = 0, len(self.terms)
        bare: list[Term] = []
        while not count or self.token == ",":
            self.advance()
            self.expression(0, depth)
            if not count and len(self.terms) == begin + 1 and self.terms[-1].kind == "name":
                bare = self.terms[-1:]
            count += 1
        self.close(")")
        if name.lower() == "if" and count == 1:
            for word in ("then", "else"):
                self.clause(word, "if(condition)then(a)else(b)", depth)
            count = 3
        if (name.lower(), count, self.token.lower()) == ("sum", 2, "of"):
            begin = len(self.terms)
            self.clause("of", "sum(low,high)of(a)", depth)
            self.terms[begin:] = [Term("sum", name, count, tuple(self.terms[begin:]))]
        else:
            self.terms.append(Term("call", name, count, tuple(bare)))

    def clause(self, word: str, form: str, depth: int) -> None:
        said = self.token.lower()
        self.advance()
        if (said, self.token) != (word, "("):
            raise self.error(f"'{word}(...)' is missing", f"Write {form}.")
        self.advance()
        self.expression(0, depth)
        self.close(")")
