import math
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import seeded

from basinscope import InputError
from basinscope.models.compiler import Compiler, Formula
from basinscope.models.expression import MAX_NESTING
from basinscope.models.operations import FUNCTIONS
from basinscope.models.text import Place

HERE = Place("test")


def program(text, **definitions):
    definitions = {name: Formula(body, HERE, tuple(args)) for name, (body, *args) in definitions.items()}
    return Compiler(["x", "y"], ["a"], definitions).program([Formula(text, HERE)])


def value(text, x=2.0, y=3.0, **definitions):
    with np.errstate(all="ignore"):
        return float(program(text, **definitions).run(np, 0.5, np.array([x, y]), {"a": np.float64(5)})[0])


def primitives(text):
    jaxpr = jax.make_jaxpr(lambda x, y, a: program(text)(0.0, (x, y), {"a": a}))(1.0, 1.0, 1.0)
    return [equation.primitive.name for equation in jaxpr.eqns]


CASES = {
    "-x^2": -4,
    "-x**2": -4,
    "x^y^2": 512,
    "x^-1*y": 1.5,
    "(-x)^3": -8,
    "a - x - y": 0,
    "12/x/y": 2,
    "a*-x + +y": -7,
    "1. + .5 + 1e1 + 2E-1": 11.7,
    "t*pi": math.pi / 2,
    "min(a, y, x) + max(x, y)": 5,
    "heav(x - 2) + heav(-y)": 1,
    "mod(-x, y)": 1,
    "(x < y) + (x < a)": 2,
    "(x > y) - (x < y)": -1,
    "x < y & y < 1 | a == 5": 1,
    "not(x < y)": 0,
    "if(x > y)then(1)else(if(x, a, 0))*2": 10,
    "if(1 < 2, x, 1/0)": 2,
    "log(exp(x)) + ln(1) + log10(100)": 4,
    "a − x × y·x ÷ 4": 2,
    "x² + y⁻¹\u00a0– 1": 3 + 1 / 3,
    "a/½": 10,
}


def test_expressions_have_their_usual_values_in_numpy_and_in_jax():
    assert [value(text) for text in CASES] == pytest.approx(list(CASES.values()))
    traced = jax.jit(lambda y: [program(text)(0.5, y, {"a": y[2]})[0] for text in CASES])
    assert [float(v) for v in traced(np.array([2.0, 3.0, 5.0]))] == pytest.approx(list(CASES.values()))


def test_every_function_agrees_with_the_math_module():
    aliases = {"ln": "log", "flr": "floor", "abs": "fabs", "mod": "fmod"}
    texts, expected = [], []
    for name, function in FUNCTIONS.items():
        if reference := getattr(math, aliases.get(name, name.replace("arc", "a")), None):
            shift = float(name.endswith("cosh"))
            texts.append(f"{name}({', '.join([f'x + {shift}', 'y'][: function.arguments])})")
            expected.append(reference(*[0.7 + shift, 0.3][: function.arguments]))
    assert len(texts) > 35
    assert [value(text, 0.7, 0.3) for text in texts] == pytest.approx(expected, rel=1e-13)
    traced = jax.jit(lambda y: [program(text)(0.0, y, {})[0] for text in texts])(np.array([0.7, 0.3]))
    assert [float(v) for v in traced] == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^3", ["integer_pow"]),
        ("x**(4/2)", ["integer_pow"]),
        ("x^-2", ["integer_pow"]),
        ("x^0.5", ["sqrt"]),
        ("sqrt(2)*pi/3*x", ["mul"]),
        ("1*x^1/1 + 0", []),
        ("exp(x*y) - exp(x*y)", ["mul", "exp", "sub"]),
    ],
)
def test_the_traced_code_is_lean(text, expected):
    assert primitives(text) == expected


def test_a_constant_is_not_taken_for_the_step_of_the_same_number():
    assert value("y*x + y*1.0 + (y + x) + (y + 1)") == 18


def test_definitions_come_in_any_order_and_arguments_shadow_only_in_their_own_body():
    assert value("f(10, 1) + q", f=("x - a + g(0)", "x", "a"), g=("u + x", "u"), q=("r + 1",), r=("a*y",)) == 27


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2x", "write '2*x'"),
        ("2(x + 1)", "write '2*('"),
        ("(x)(y)", "write ')*('"),
        ("a x", "write 'a*x'"),
        ("ax", "write 'a*x'"),
        ("a(1 - x)", "write 'a*(...)'"),
        ("X", "Did you mean 'x'?"),
        ("sine(x)", "Did you mean 'sin'?"),
        ("e^x", "exp(1)"),
        ("0,5*x", "decimals with a point"),
        ("1½", "operator is missing"),
        ("(x", "never closed"),
        ("x)", "has no '('"),
        ("x +", "missing at the end"),
        ("", "empty"),
        ("[x + 1]*y", "round brackets"),
        ("0 < x < 1", "chained"),
        ("sin(x, y)", "takes 1 argument, but is given 2"),
        ("if(x)then(1)", "'else(...)' is missing"),
        ("1e999", "too large"),
        ("1/0", "comes to inf"),
        ("np.exp(x)", "functions bare"),
        ("print(x)", "Unknown function 'print'"),
        ("(" * 5000 + "x" + ")" * 5000, f"limit of {MAX_NESTING} levels"),
        ("-" * 5000 + "x", f"limit of {MAX_NESTING} levels"),
        ("x^" * 5000 + "x", f"limit of {MAX_NESTING} levels"),
    ],
    ids=lambda text: text[:20],
)
def test_a_slip_is_explained(text, words):
    with pytest.raises(InputError, match=re.escape(words)):
        program(text)


def test_long_and_deep_formulas_within_the_limits_are_read():
    assert value(" + ".join(["x"] * 5000)) == 10_000
    assert value("abs(" * MAX_NESTING + "x" + ")" * MAX_NESTING) == 2
    assert value("q2000", q0=("x",), **{f"q{i + 1}": (f"q{i} + 1",) for i in range(2000)}) == 2002


def test_definitions_that_never_end_are_refused():
    with pytest.raises(InputError, match="in terms of itself"):
        program("x", q=("f(1)",), f=("q + u", "u"))
    with pytest.raises(InputError, match="limit of 100,000 terms"):
        program("f30(x)", f0=("u", "u"), **{f"f{i + 1}": (f"f{i}(f{i}(u))", "u") for i in range(30)})


# A tree is its text with the fewest brackets, how tightly that binds, and its value at x = 2, y = 3.
def joined(left, sign, right):
    rank = 1 if sign in "+-" else 2
    text = (left[0] if left[1] >= rank else f"({left[0]})") + sign + (right[0] if right[1] > rank else f"({right[0]})")
    with np.errstate(all="ignore"):
        return text, rank, {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}[sign](left[2], right[2])


TREES = st.recursive(
    st.sampled_from([("x", 5, 2.0), ("y", 5, 3.0), ("1", 5, 1.0), ("0", 5, 0.0), (".25", 5, 0.25)]),
    lambda trees: (
        st.builds(joined, trees, st.sampled_from("+-*/"), trees).filter(lambda tree: abs(tree[2]) < 1e9)
        | trees.map(lambda a: ("-" + (a[0] if a[1] >= 3 else f"({a[0]})"), 3, -a[2]))
        | trees.map(lambda a: ((a[0] if a[1] == 5 else f"({a[0]})") + "^2", 4, a[2] ** 2))
    ),
    max_leaves=10,
)


@seeded(200)
@given(TREES)
def test_a_printed_tree_reads_back_to_its_value(tree):
    assert value(tree[0]) == pytest.approx(tree[2], rel=1e-12)


PIECES = [*"xya()(),+-*/^<&|. 012e", "**", "if", "then", "else", "min(", "erf(", "not(", "pow(", "²", "−", "٣", "\0"]


@seeded(500)
@given(st.lists(st.sampled_from(PIECES), max_size=10).map("".join) | st.text(max_size=8))
def test_any_text_gives_a_number_or_a_located_error(text):
    try:
        assert isinstance(value(text), float)
    except InputError as error:
        assert str(error).startswith("test: ")
