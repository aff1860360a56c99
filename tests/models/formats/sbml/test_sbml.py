"""What SBML files mean. Expected values are worked out by hand from the specification."""

import math
import pickle
import subprocess
import sys

import libsbml
import numpy as np
import pytest
from networks import COMP, DECAY, body, compartment, document, function, parameter, reaction, rule, species
from reading import rates, written

import basinscope as bs
from basinscope.models.system import system_of


def loaded(folder, text, name="m.xml", **options):
    return bs.load_model(written(folder, name, text), **{"totals": False} | options)


def test_reactions_change_amounts_and_ids_mean_what_they_mean_in_formulas(tmp_path):
    text = document(
        compartment("cell", 2),
        compartment("nucleus", 0.5),
        species("A", 6, given="Amount"),
        species("B", 4, "nucleus", amount=True, more='conversionFactor="ten"'),
        species("E", 3),
        species("Food", 7, boundary=True),
        *(parameter(name, value) for name, value in {"k": 100, "ten": 10, "one": 1, "J_k": 9}.items()),
        function("mass", "lambda(k, x, k*x)"),
        reaction("J", {"A": 2, "E": 1}, {"B": 1, "E": 1}, "mass(k, A)*E", k=0.5),
        reaction("feed", {"Food": 1}, {"A": 1}, "Food + J - k*B/100"),
        reaction("loss", {"B": 1}, {}, "B"),
        model='conversionFactor="one" name="A cell"',
    )
    model = pickle.loads(pickle.dumps(loaded(tmp_path, text, "m.sbml")))
    assert (model.name, model.start) == ("A cell", {"A": 3, "B": 2})
    assert model.params == {
        "cell": 2,
        "nucleus": 0.5,
        "E": 3,
        "Food": 7,
        "k": 100,
        "ten": 10,
        "one": 1,
        "J_k": 9,
        "J_k_": 0.5,
    }
    assert rates(model, [2, 1], J_k_=1, Food=8) == pytest.approx([(-12 + 13) / 2, 10 * (6 - 1)])
    assert "A' = (one * (-2 * J + feed)) / cell" in model.equations and "J = mass(J_k_, A) * E" in model.equations


def test_initial_assignments_follow_their_parameters(tmp_path):
    rules = [rule("initial", "A", "3*twice"), rule("initial", "twice", "2*k + time"), rule("initial", "plain", "1/4")]
    rules += [rule("initial", "first", "J + rateOf(A)"), rule("rate", "x", "twice + plain + first - x")]
    model = loaded(tmp_path, document(*DECAY, *map(parameter, ("twice", "plain", "first")), parameter("x", 1), *rules))
    assert (model.params, model.start) == ({"cell": 2, "k": 0.5, "plain": 0.25}, {"A": 3, "x": 1})
    assert rates(model, [1, 0], t=5, k=2) == pytest.approx([-2, 4 + 0.25 + (48 - 24)])
    assert model._starts_at(np.array([[2.0, 2.0, 0.25]]))["A"] == 12 and "not parameters: twice, first" in model.notes


@pytest.mark.parametrize("growth", [rule("rate", "cell", "cell"), rule("assignment", "cell", "2*exp(time)")])
def test_a_growing_compartment_dilutes_its_species(tmp_path, growth):
    parts = [species("F", 5, boundary=True), parameter("x", 0), rule("rate", "x", "F + 10*rateOf(F)")]
    model = loaded(tmp_path, document(*DECAY, growth, *parts), box={"A": (0, 1), "x": (-1, 1)})
    at = {"cell": 2 * math.e, "A": 4, "x": 0}
    found = dict(zip(model.states, rates(model, [at[state] for state in model.states], t=1, F_initial=6)))
    assert (found["A"], found["x"]) == pytest.approx((-0.5 * 4 - 4, -9 * 6 / math.e))


def test_a_stoichiometry_may_vary(tmp_path):
    parts = [reaction("feed", {}, {"A": "n"}, "4"), rule("assignment", "n", "1 + A")]
    assert rates(loaded(tmp_path, document(*DECAY, *parts)), [2]) == pytest.approx([-1 + 3 * 4 / 2])


def test_a_long_chain_of_rules_in_any_order(tmp_path):
    chain = [part for i in range(300) for part in (parameter(f"p{i}"), rule("assignment", f"p{i}", f"p{i + 1} + 1"))]
    model = loaded(tmp_path, document(*chain, parameter("p300", 1), rule("rate", "p300", "301 - p0")))
    assert rates(model, [3]) == pytest.approx([-2])


MATHML = {  # at x = 0.5
    "sec(x) + csc(x) + cot(x)": 1 / math.cos(0.5) + 1 / math.sin(0.5) + 1 / math.tan(0.5),
    "sech(x) + csch(x) + coth(x)": 1 / math.cosh(0.5) + 1 / math.sinh(0.5) + 1 / math.tanh(0.5),
    "arcsec(1/x) + arccot(-x) + arcsech(x)": math.acos(0.5) + math.atan(-2) + math.acosh(2),
    "log(2, x) + log10(20*x) + ln(exponentiale) + root(3, 16*x) + sqrt(8*x)": 5,
    "factorial(8*x) + ceil(x) + floor(-x) + abs(-x)": 24.5,
    "quotient(-14*x, 2) + 10*rem(-14*x, 2) + max(x, 3, 2) + min(x)": -3 - 10 + 3.5,
    "piecewise(1, x > 1, 2, lt(0, x, 1), 3) + piecewise(10, x < 1)": 12,
    "xor(x > 0, true, true) + 2*implies(x > 1, false) + 4*and() + 8*or(x) + 16*not(x) + plus() + 32*times()": 47,
    "avogadro/6.02214179e23 + pi*time + x/INF": 1 + 2 * math.pi,
}


def test_every_family_of_mathml(tmp_path):
    parts = [parameter("x", 0.5), rule("rate", "x", "0")]
    for i, formula in enumerate(MATHML):
        parts += [parameter(f"y{i}", 0), rule("rate", f"y{i}", formula)]
    model = loaded(
        tmp_path, document(*parts), box=dict.fromkeys(["x", *(f"y{i}" for i in range(len(MATHML)))], (-1, 1))
    )
    assert rates(model, [0.5] * len(model.states), t=2)[1:] == pytest.approx(list(MATHML.values()))


def test_ids_that_other_formats_reserve_and_a_forcing_period(tmp_path):
    text = document(parameter("t", 1), parameter("a", 2), parameter("w", 4), rule("rate", "t", "a*sin(w*time) - t"))
    model = loaded(tmp_path, text)
    assert rates(model, [3], t=math.pi / 8) == pytest.approx([-1])
    assert float(system_of(model).period(np.array([2.0, 4.0]))) == pytest.approx(math.pi / 2)


@pytest.mark.parametrize("level", [(1, 2), (2, 1), (2, 4), (3, 1)])
def test_every_level_gives_the_same_rates(tmp_path, level):
    text = document(*DECAY, reaction("feed", {}, {"A": 2}, "v*exp(-A)", v=3))
    converted = libsbml.readSBMLFromString(
        text.replace('size="2" constant="false"', 'size="2" spatialDimensions="3" constant="true"')
    )
    assert converted.setLevelAndVersion(*level, False)
    model = loaded(tmp_path, libsbml.writeSBMLToString(converted))
    assert model.start == {"A": 3} and rates(model, [1], feed_v=5) == pytest.approx([5 / math.e - 0.5])


def test_submodels_are_flattened(tmp_path):
    inner = f'<comp:modelDefinition id="inner">\n{body(*DECAY)}</comp:modelDefinition>'
    replacing = '<comp:listOfReplacedElements><comp:replacedElement comp:submodelRef="b" comp:idRef="k"/>'
    text = document(
        f'<parameter id="shared" value="3" constant="true">{replacing}</comp:listOfReplacedElements></parameter>',
        '<parameter id="slow" value="10" constant="true"/>',
        '<comp:submodel comp:id="a" comp:modelRef="inner" comp:timeConversionFactor="slow"/>',
        '<comp:submodel comp:id="b" comp:modelRef="inner"/>',
        packages=COMP,
        after=f"<comp:listOfModelDefinitions>{inner}</comp:listOfModelDefinitions>",
    )
    model = loaded(tmp_path, text)
    assert model.states == ("a__A", "b__A") and rates(model, [1, 2]) == pytest.approx([-0.05, -6])


@pytest.mark.parametrize(
    ("declared", "encoding", "end"),
    [
        ("UTF-8", "utf-8-sig", "\r\n"),
        ("UTF-16", "utf-16", "\r"),
        ("UTF-8", "utf-16-be", "\n"),
        ("UTF-8", "cp1252", "\n"),
    ]
    + [("ISO-8859-2", "iso-8859-2", "\n"), ("UTF-16", "utf-8", "\n")],
)
def test_encodings_and_line_ends_change_nothing(tmp_path, declared, encoding, end):
    name = "Łódź" if "8859" in encoding else "Größe"
    text = document(*DECAY, model=f'name="{name}"')
    model = loaded(tmp_path, ("\n" + text).replace("UTF-8", declared).replace("\n", end).encode(encoding))
    assert model == loaded(tmp_path, text) and model.name == name


def test_the_box_holds_a_total_and_the_upper_state_and_stops_at_a_pole(tmp_path):
    parts = [compartment("cell", 1), species("A", 4e-8), species("B", 0), species("X", 1), species("m", 0.1)]
    parts += [
        reaction("swap", {"A": 1}, {"B": 1}, "A - 99*B"),
        reaction("on", {}, {"m": 1}, "(1 - m)/(1.01 - m) - 1.3*m"),
    ]
    parts += [reaction("switch", {}, {"X": 1}, "X*(X - 1.5)*(7 - X)")]
    model = loaded(tmp_path, document(*parts))
    assert model.box == {"A": (0, 5e-8), "B": (0, 5e-8), "X": (0, 20), "m": (0, 1)}
    assert model.populations == model.states and "X [0, 20]" in model.notes


def test_the_box_stops_at_a_pole_that_a_total_or_a_corner_would_pass(tmp_path):
    parts = [compartment("cell", 1), species("A", 0.1), species("B", 2.9), species("x", 0.1), species("y", 0.1)]
    parts += [
        reaction("swap", {"B": 1}, {"A": 1}, "B*(1 - A)/(1.001 - A) - A"),
        reaction("x_on", {}, {"x": 1}, "(1 - x - y)/(1.001 - x - y) - 2.2*x"),
        reaction("y_on", {}, {"y": 1}, "(1 - x - y)/(1.001 - x - y) - 2.2*y"),
    ]
    highs = {state: high for state, (_, high) in loaded(tmp_path, document(*parts)).box.items()}
    assert 1 <= highs["A"] < 1.001 and highs["B"] >= 3
    assert 1 <= highs["x"] + highs["y"] < 1.001


def test_totals_are_held_by_default(tmp_path):
    text = document(*DECAY[:3], species("B", 1), reaction("J", {"A": 1}, {"B": 1}, "k*A - B"))
    model = bs.load_model(written(tmp_path, "m.xml", text))
    assert [model.params[name] for name in model.totals] == [4]


def test_missing_values_are_filled_in_aloud(tmp_path, caplog):
    text = (
        document(*DECAY)
        .replace(' size="2"', "")
        .replace(' stoichiometry="1"', "")
        .replace('initialConcentration="3"', "")
    )
    model = loaded(tmp_path, text)
    assert (model.params["cell"], model.start, caplog.text.count("is not given")) == (1, {"A": 0}, 3)


def test_libsbml_is_imported_only_for_sbml():
    code = "import sys, basinscope.models.formats.load; sys.exit('libsbml' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_package_attribute_on_a_file_of_level_two_is_let_pass_with_a_note(tmp_path):
    text = """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4" layout:required="false"
        xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"><model>
        <listOfParameters><parameter id="x" value="2" constant="false"/></listOfParameters>
        <listOfRules><rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML">
        <apply><minus/><ci>x</ci></apply></math></rateRule></listOfRules></model></sbml>"""
    model = loaded(tmp_path, text)
    assert rates(model, [3]) == pytest.approx([-3]) and "not quite valid SBML" in model.notes
    assert "not quite valid" not in loaded(tmp_path, document(*DECAY)).notes
    with pytest.raises(bs.InputError, match="not valid SBML"):
        loaded(tmp_path, text.replace("<listOfRules>", "<listOfLaws/><listOfRules>"))
