"""SBML that cannot be read is refused with its line and the cause."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks import COMP, DECAY, body, document, function, mathml, parameter, reaction, rule, species
from reading import refused, seeded, written

import basinscope as bs

PLAIN = document(*DECAY)
TRIGGER = f'<trigger initialValue="true" persistent="true">{mathml("time > 1")}</trigger>'
EVENT = f'<event useValuesFromTriggerTime="true">{TRIGGER}<delay>{mathml("1")}</delay></event>'
QUAL = 'xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true"'


def with_definitions(*definitions):
    lines = "\n".join(["<comp:listOfModelDefinitions>", *definitions, "</comp:listOfModelDefinitions>"])
    return document('<comp:submodel comp:id="a" comp:modelRef="m0"/>', packages=COMP, after=lines)


def definition(number, *parts):
    return f'<comp:modelDefinition id="m{number}">{body(*parts)}</comp:modelDefinition>'


def submodels(number, *names):
    return [f'<comp:submodel comp:id="{name}" comp:modelRef="m{number}"/>' for name in names]


CASES = {  # the words of the error: the file, and text on the line to blame
    "An event with a delay (<delay>)": (document(*DECAY, EVENT), "<event"),
    "An event": (with_definitions(definition(0, *DECAY, EVENT)), "<event"),
    "<algebraicRule>": (document(*DECAY, f"<algebraicRule>{mathml('k - 1')}</algebraicRule>"), "<algebraicRule"),
    "A delay that depends on a state": (document(*DECAY, rule("rate", "k", "delay(A, A)")), "<rateRule"),
    "A fast reaction": (
        PLAIN.replace("version2", "version1")
        .replace('n="2" >', 'n="1">')
        .replace("reversible", 'fast="true" reversible'),
        "<reaction ",
    ),
    "package 'qual'": (document(*DECAY, packages=QUAL), "<sbml"),
    "package 'odd'": (document(*DECAY, packages=QUAL.replace("qual", "odd")), "<sbml"),
    "no <kineticLaw>": (document(*DECAY, reaction("flux", {"A": 1}, {}, None)), '"flux"'),
    "Did you mean 'k'?": (document(*DECAY, reaction("R", {"A": 1}, {}, "kk")), '"R"'),
    "Unknown species 'Z'": (document(*DECAY, reaction("R", {"Z": 1}, {}, "k")), '"R"'),
    "'k' has no value": (PLAIN.replace(' value="0.5"', ""), "<parameter"),
    "is NaN": (PLAIN.replace('"0.5"', '"NaN"'), "<species"),
    "not valid SBML": (PLAIN.replace('"0.5"', '"0,5"'), "<parameter"),
    "already a species": (document(*DECAY, parameter("A", 1)), '<parameter id="A"'),
    "in terms of itself": (document(*DECAY, rule("assignment", "k", "J")), "<reaction "),
    "boundaryCondition": (document(*DECAY, rule("rate", "A", "1")), "<rateRule"),
    "functions inside one another": (
        document(*DECAY, function("f", "lambda(x, f(x))"), rule("rate", "k", "f(k)")),
        "<functionD",
    ),
    "Nesting passes": (PLAIN.replace("<ci> k </ci>", "<ci> k </ci>" * 3000), "<reaction "),
    "<submodel> of itself": (with_definitions(definition(0, *submodels(0, "again"))), '<comp:modelDefinition id="m0"'),
    "500 submodels": (
        with_definitions(*(definition(i, *submodels(i + 1, "a", "b")) for i in range(40)), definition(40, *DECAY)),
        "<model ",
    ),
    "5,000 species": (document(*DECAY[:1], *(species(f"S{i}", 1) for i in range(5001))), '"S5000"'),
    "cut short": (PLAIN[: PLAIN.index("<kineticLaw") + 5], "<reaction "),
    "XML is damaged": (PLAIN.replace("</listOfSpecies>", "</listOf>"), "</listOf>"),
    "a web page": ("<!DOCTYPE html>\n<html>Not found</html>", "<!DOC"),
    "its first element is 'svg'": ("<svg/>", "<svg"),
    "holds no XML": ("x'=-x", None),
    "is empty": ("", None),
    "no differential equations": (document(parameter("k", 1)), None),
}


@pytest.mark.parametrize("words", CASES)
def test_refusal_names_the_line_and_the_cause(tmp_path, words):
    text, blamed = CASES[words]
    path = written(tmp_path, "m.xml", text)
    with refused(path, blamed and text[: text.index(blamed)].count("\n") + 1, words):
        bs.load_model(path)


def test_a_large_file_is_refused_unread(tmp_path):
    with refused(path := written(tmp_path, "m.xml", PLAIN + " " * 2**24), None, "limit of 16 MiB"):
        bs.load_model(path)


def test_nothing_that_a_file_points_to_is_read(tmp_path):
    other = written(tmp_path, "other.xml", PLAIN)
    for entity in ('"aaaa"', f'SYSTEM "{other.as_uri()}"'):
        text = document(*DECAY, model='name="&e;"').replace("<sbml", f"<!DOCTYPE sbml [<!ENTITY e {entity}>]><sbml")
        with refused(path := written(tmp_path, "m.xml", text), 2, "<!DOCTYPE> is not read"):
            bs.load_model(path)
    external = '<comp:externalModelDefinition comp:id="m0" comp:source="other.xml" comp:modelRef="m"/>'
    text = with_definitions(external).replace("listOfModelD", "listOfExternalModelD")
    with refused(path := written(tmp_path, "m.xml", text), 9, "points to another file"):
        bs.load_model(path)


PIECES = ["", "0", "-1", "NaN", "INF", "A", "J", "cell", "true", "plus", "piecewise", "lambda", "apply", "cn", "<", '"']


@seeded(150)
@given(edits=st.lists(st.tuples(st.integers(0, 9999), st.sampled_from(PIECES)), min_size=1, max_size=2))
def test_damage_never_escapes_as_another_error(tmp_path, edits):
    tokens = (
        document(*DECAY, function("f", "lambda(x, x^2)"), rule("initial", "A", "f(k)")).replace('"', ' " ').split(" ")
    )
    for place, piece in edits:
        choices = [i for i, token in enumerate(tokens) if token.replace(".", "").isalnum()]
        tokens[choices[place % len(choices)]] = piece
    try:
        assert bs.load_model(written(tmp_path, "m.xml", " ".join(tokens).replace(' " ', '"'))).states
    except bs.InputError as error:
        assert str(error).startswith(str(tmp_path))
