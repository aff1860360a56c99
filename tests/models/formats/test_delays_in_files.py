"""Delays in TOML, Python, XPPAUT and SBML. Each model is x' = -x(t - 1), or its roots are worked out by hand."""

import pickle

import numpy as np
import pytest
from networks import document, parameter, rule
from reading import written
from scipy.special import lambertw

import basinscope as bs

TOML = (
    '[parameters]\ntau = 1\n[definitions]\nu = "2*x"\n"f(a)" = "x(t - a)"\n[equations]\nx = "{}"\n[box]\nx = [-1, 1]\n'
)


def leading_root(model, params=None):
    return bs.equilibria(model, params).eigenvalues.values.ravel()[0]


@pytest.mark.parametrize(
    "rate",
    [
        "-x(t - tau)",
        "-x(t-1)",
        "-x(-tau/2 + t - 0.5)",
        "-delay(x, tau)",
        "-u(t - tau)/2",
        "-f(tau)",
        "-delay(x(t - 0.25), 0.75)",
        "x(t) - x - x(t - tau)",
    ],
)
def test_the_ways_to_write_a_delay(tmp_path, rate):
    model = bs.load_model(written(tmp_path, "m.toml", TOML.format(rate)))
    np.testing.assert_allclose(leading_root(model), lambertw(-1), rtol=1e-9)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("x(t + tau)", "cannot be negative"),
        ("x(t - x)", "depends on a state"),
        ("x(t/2)", "depends on time"),
        ("delay(x, 1 + sin(t))", "depends on time"),
        ("x(1 - x)", "For a product"),
        ("tau(t - 1)", "For a product"),
    ],
)
def test_other_delays_are_refused_by_line(tmp_path, rate, words):
    with pytest.raises(bs.InputError, match=f"(?s)line 7.*{words}"):
        bs.load_model(written(tmp_path, "m.toml", TOML.format(rate)))


def test_xppauts_delay(tmp_path):
    model = bs.load_model(written(tmp_path, "m.ode", "par tau=1\nx'=-delay(x,tau)\nx(0)=cos(t)\n@ delay=10\n"))
    assert not model.populations and model.start == {"x": 1} and "constant history" in model.notes
    np.testing.assert_allclose(leading_root(model, {"tau": 2}), lambertw(-2) / 2, rtol=1e-9)


def test_a_population_is_recognised_under_a_delay(tmp_path):
    assert bs.load_model(written(tmp_path, "m.ode", "x'=2*delay(x,1)/(1+x^2)-x\ninit x=.5\n")).populations == ("x",)


def test_sbmls_delay_of_a_formula(tmp_path):
    text = document(parameter("x", 1), parameter("k", 0.5), rule("rate", "x", "-delay(2*k*x, 2*k)"))
    np.testing.assert_allclose(leading_root(bs.load_model(written(tmp_path, "m.xml", text))), lambertw(-1), rtol=1e-9)


def python_model(delay, **options):
    delays = {"before": ("x", delay)}
    return bs.Model(lambda t, y, p: -p["before"], ["x"], {"tau": 1.0}, {"x": (-1, 1)}, delays=delays, **options)


@pytest.mark.parametrize("delay", [1, "tau", lambda p: p["tau"] ** 2])
def test_a_delay_in_python(delay):
    np.testing.assert_allclose(leading_root(python_model(delay)), lambertw(-1), rtol=1e-9)


def test_models_differ_by_their_delays():
    assert python_model(1) == python_model(1) != python_model(2)


@pytest.mark.parametrize(
    ("delay", "options", "words"),
    [
        (-1, {}, "not negative"),
        ("tua", {}, "'tau'"),
        (lambda p: p["x"], {}, "not on a state"),
        (1, {"discrete": True}, "a map"),
        (1, {"resets": [{"every": 1, "set": {"x": 0}}]}, "resets"),
        (1, {"totals": True}, "with delays"),
    ],
)
def test_bad_delays_in_python(delay, options, words):
    with pytest.raises(bs.InputError, match=words):
        python_model(delay, **options)


def test_a_model_with_delays_can_be_sent(tmp_path):
    for model in (python_model("tau"), bs.load_model(written(tmp_path, "m.toml", TOML.format("-x(t - 2*tau)")))):
        assert pickle.loads(pickle.dumps(model)) == model
