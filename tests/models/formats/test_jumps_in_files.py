"""Maps and resets in TOML, XPPAUT and SBML. Expected values are worked out by hand."""

import numpy as np
import pytest
from networks import DECAY, document, mathml, parameter
from reading import refused, written

import basinscope as bs

DRAIN = '[equations]\nx = "-1"\n[box]\nx = [0, 1]\n'


def loaded(folder, name, text):
    return bs.load_model(written(folder, name, text))


def at(model, *times):
    return bs.simulate(model, duration=times).trajectory.values[0]


@pytest.mark.parametrize(
    "text", ["x(t+1)=r*x*(1-x)", "x'=r*x*(1-x)\n@ meth=discrete", "X( t + 1 ) = r*x*(1-x)\n@ method=d"]
)
def test_an_xppaut_map(tmp_path, text):
    model = loaded(tmp_path, "m.ode", f"par r=2\ninit x=0.25\n{text}\n")
    assert model.discrete and not model.populations
    np.testing.assert_allclose(at(model, 1, 2).ravel(), [0.375, 0.46875])


@pytest.mark.long
def test_each_assignment_of_a_global_sees_those_before_it(tmp_path):
    model = loaded(tmp_path, "m.ode", "x'=-1\ny'=0\ninit x=1\nglobal -1 {x} {x=2; y=y+x}\n")
    np.testing.assert_allclose(at(model, 0.5, 1.5, 3.5), [[0.5, 0], [1.5, 2], [1.5, 4]], atol=1e-8)


@pytest.mark.long
def test_the_assignments_of_a_toml_reset_are_simultaneous(tmp_path):
    text = '[equations]\nx = "0"\ny = "0"\n[[resets]]\nat = [1, "2*1.5"]\nset = { x = "y", y = "x" }\n'
    model = loaded(tmp_path, "m.toml", text + "[box]\nx = [0, 3]\ny = [0, 3]\n[start]\nx = 1\ny = 2\n")
    np.testing.assert_allclose(at(model, 0.5, 1, 2.9, 3), [[1, 2], [2, 1], [2, 1], [1, 2]])
    assert "at 1.0, 2*1.5: x -> y, y -> x" in model.equations


def test_the_box_of_a_neuron_is_derived_with_its_resets(tmp_path):
    model = loaded(tmp_path, "m.ode", "v'=v^2+1\nglobal 1 v-20 {v=-5}\n")
    assert model.box["v"] == (-50, 50) and not model.populations


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ('[[resets]]\nset = { x = "1" }', 5, "Say when"),
        ('[[resets]]\nevery = 1\nset = { x = "1" }\n[[resets]]\nwhen = "x"\nset = { x = "1" }', 9, "no condition"),
        ('[[resets]]\nwhen = "x < 0"\nset = { z = "1" }', 7, "'z' has no equation"),
        ('[[resets]]\nwhen = "x < 0"\n[resets.set]\nx = "k"', 8, "Unknown symbol 'k'"),
        ('[[resets]]\nwhen = "x < 0"', 5, "Say what the reset changes"),
        ('[[resets]]\nevery = "x"\nset = { x = "1" }', 6, "cannot depend on t or on a state"),
        ('[[resets]]\nat = -1\nset = { x = "1" }', 6, "must be positive"),
        ("[resets]\nevery = 1", 5, "[[resets]]"),
        ('[map]\nx = "x"', 5, "either [equations] or [map]"),
    ],
)
def test_a_bad_toml_reset_is_refused_by_line(tmp_path, text, line, words):
    path = written(tmp_path, "m.toml", DRAIN + text)
    with refused(path, line, words):
        bs.load_model(path)


def event(trigger, *, initially="true", **assignments):
    parts = "".join(
        f'<eventAssignment variable="{name}">{mathml(new)}</eventAssignment>' for name, new in assignments.items()
    )
    condition = f'<trigger initialValue="{initially}" persistent="true">{mathml(trigger)}</trigger>'
    changes = f"<listOfEventAssignments>{parts}</listOfEventAssignments>"
    return f'<event useValuesFromTriggerTime="true">{condition}{changes}</event>'


def with_events(folder, *parts):
    model = loaded(folder, "m.xml", document(*DECAY, *parts))
    return model, dict(zip(model.states, at(model, 0, 2).T))


@pytest.mark.long
def test_an_event_that_resizes_a_compartment_keeps_the_amounts(tmp_path):
    model, found = with_events(tmp_path, event("time >= 1", cell="4*cell"))
    np.testing.assert_allclose(found["cell"], [2, 8])
    np.testing.assert_allclose(found["A"], model.start["A"] * np.array([1, np.exp(-1) / 4]))


@pytest.mark.long
@pytest.mark.parametrize(("initially", "expected"), [("true", 1), ("false", 7)])
def test_a_trigger_that_holds_at_the_start_acts_only_if_it_did_not_before(tmp_path, initially, expected):
    _, found = with_events(tmp_path, parameter("p", 1), event("A > 0", initially=initially, p="7"))
    np.testing.assert_allclose(found["p"], expected)


@pytest.mark.long
def test_events_at_one_time_take_their_values_from_before_them_all(tmp_path):
    swap = [event("time >= 1", p="q"), event("time >= 1", q="p")]
    _, found = with_events(tmp_path, parameter("p", 1), parameter("q", 2), *swap)
    np.testing.assert_allclose([found["p"], found["q"]], [[1, 2], [2, 1]])
