"""Bad arguments are refused with their cause."""

import numpy as np
import pytest
from continued import named, written

import basinscope as bs

BOTH = {"mu1": (0.1, 0.2), "mu2": (0.1, 0.2)}


@pytest.mark.parametrize(
    ("function", "arguments", "cause"),
    [
        (bs.equilibria, [{"mu11": 1}], "mu1'"),
        (bs.equilibria, [{"mu1": np.nan}], "mu1"),
        (bs.equilibria, [{"mu1": []}], "mu1"),
        (bs.equilibria, [dict.fromkeys(BOTH, np.arange(2000))], "too many"),
        (bs.bifurcations, ["mu11", (0, 1)], "mu1'"),
        (bs.bifurcations, [["mu1"], (0, 1)], "Name one parameter"),
        (bs.bifurcations, ["mu1", (1, 0)], "must be below"),
        (bs.bifurcations, ["mu1", (1, 1)], "empty"),
        (bs.bifurcations, ["mu1", (0, np.inf)], "high end"),
        (bs.bifurcations, ["mu1", (np.nan, 1)], "low end"),
        (bs.bifurcations, ["mu1", 1], "two numbers"),
        (bs.bifurcations, ["mu1", "01"], "two numbers"),
        (bs.bifurcations, ["mu1", np.linspace(0, 1, 9)], "two numbers"),
        (bs.bifurcations, ["mu1", (0, 1), {"mu1": 0.3}], "Remove it from params"),
        (bs.bifurcations, ["mu1", (0, 1), {"mu2": [0.1, 0.2]}], "Fix it to one number"),
        (bs.bifurcations, ["mu1", (0, 1), [0.1]], "must be a dict"),
        (bs.bifurcation_curves, [{"mu1": (0, 1)}], "exactly two"),
        (bs.bifurcation_curves, [BOTH | {"b": (0, 1)}], "exactly two"),
        (bs.bifurcation_curves, [["mu1", "mu2"]], "exactly two"),
        (bs.bifurcation_curves, [BOTH | {"mu2": (1, 0)}], "'mu2' is empty"),
    ],
)
def test_bad_arguments(function, arguments, cause):
    with pytest.raises(bs.InputError, match=cause):
        function(named("kleptoparasitism"), *arguments)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [(bs.equilibria, []), (bs.bifurcations, ["mu1", (0, 1)]), (bs.bifurcation_curves, [BOTH])],
)
def test_a_bad_effort_or_a_name_in_place_of_a_model(function, arguments):
    for effort in (0, 1.5, True, "8", 10**6):
        with pytest.raises(bs.InputError, match="effort must be a whole number"):
            function(named("kleptoparasitism"), *arguments, effort=effort)
    with pytest.raises(bs.InputError, match="load_model"):
        function("kleptoparasitism", *arguments)


def test_a_forced_model_is_refused_unless_the_forcing_is_off():
    model = written("x = a*cos(t) + 1 - x", a=1)
    with pytest.raises(bs.InputError, match="depend on t"):
        bs.equilibria(model)
    with pytest.raises(bs.InputError, match="depend on t"):
        bs.bifurcations(model, "a", (0, 1))
    assert bs.equilibria(model, {"a": 0}).point.item() == pytest.approx(1)


def test_an_axis_may_not_hide_a_variable():
    with pytest.raises(bs.InputError, match="power"):
        bs.equilibria(written("x = power - x", power=1), {"power": [1, 2]})
