"""Branches and curves of maps and resets, against closed forms and 30-digit Newton."""

import numpy as np
import pytest
from jumping import CHAOTIC_NEURON, ball, delayed_logistic, example, logistic, map_of
from outcomes import words

import basinscope as bs

pytestmark = pytest.mark.long


def assert_found(found, kind, expected, atol=1e-8):
    values = found.bifurcation_value.values[words(found.bifurcation_kind) == kind]
    np.testing.assert_allclose([values[np.abs(values - one).argmin()] for one in expected], expected, rtol=0, atol=atol)


def test_the_logistic_cascade_and_its_widest_window():
    found = bs.cycles(logistic(), "r", (0.5, 4))
    doublings = [3, 1 + np.sqrt(6), 3.544090359552, 3.564407266095, 3.568759419544, 3.841499007544]
    assert_found(found, "period_doubling", doublings)
    assert_found(found, "cycle_fold", [1 + np.sqrt(8)])
    assert_found(found, "cycle_branch", [1])
    two = found.isel(point=(found.period == 2).values)
    np.testing.assert_allclose(two.multipliers[:, 0], 4 + 2 * two.value - two.value**2, atol=1e-7)


def test_henons_doublings():
    found = bs.cycles(example("henon"), "a", (0, 1.06))
    assert_found(found, "period_doubling", [0.3675, 0.9125, 1.02585540507, 1.05112566204])
    assert found.branch_finished.all()


def test_a_population_invades_then_a_circle_is_born_and_locks():
    found = bs.cycles(delayed_logistic(), "r", (0.5, 2.205))
    assert_found(found, "cycle_branch", [1])
    assert_found(found, "torus", [2])
    assert_found(found, "cycle_fold", [2.17639811, 2.20066093])


def points_of(curves, kind, period):
    return curves.value.values[(words(curves.kind) == kind) & np.isclose(curves.period, period)].T


def test_henons_curves():
    curves = bs.bifurcation_curves(example("henon"), {"a": (-0.6, 0.9), "b": (-0.4, 0.4)}, cycles=True, effort=2)
    for kind, period, formula in (
        ("cycle_fold", 1, lambda b: -((1 - b) ** 2) / 4),
        ("period_doubling", 1, lambda b: 3 * (1 - b) ** 2 / 4),
        ("period_doubling", 2, lambda b: (5 - 6 * b + 5 * b**2) / 4),
    ):
        a, b = points_of(curves, kind, period)
        assert len(a) > 3
        np.testing.assert_allclose(a, formula(b), atol=1e-8)


def test_a_torus_curve_ends_at_its_resonances_and_a_pitchfork_curve_is_exact():
    """The origin's multipliers solve m^2 - a m + b = 0."""
    model = map_of(lambda x, y, a, b: [a * x - b * y - x**3, x], {"x": (-1, 1), "y": (-1, 1)}, {"a": 0.0, "b": 0.5})
    curves = bs.bifurcation_curves(model, {"a": (0.5, 2.2), "b": (0.3, 1.2)}, cycles=True, effort=2)
    a, b = points_of(curves, "torus", 1)
    np.testing.assert_allclose(b, 1, atol=1e-8)
    assert np.abs(a - 2).min() < 1e-3
    a, b = points_of(curves, "cycle_branch", 1)
    assert len(a) > 3
    np.testing.assert_allclose(a, 1 + b, atol=1e-6)


def test_a_cycle_under_impulses_is_invaded():
    found = bs.cycles(example("pests"), "T", (1, 5), effort=2)
    assert_found(found, "cycle_branch", [3.3766712832])
    own = found.isel(point=(found.value == 2).values).squeeze()
    assert np.abs(own.multipliers - 0.3027068108).min() < 1e-9 and own.stable
    assert own.state_max[1] == pytest.approx(1 / (1 - 0.9 * np.exp(-0.6)))
    assert found.survives.all("state").any()


def test_a_bounce_is_born_at_the_very_beginning_of_a_period_and_doubles():
    found = bs.cycles(ball(), "G", (0.9, 1.55), effort=4)
    assert_found(found, "cycle_fold", [np.pi / 3])
    assert_found(found, "period_doubling", [1.5268237005])
    multipliers = found.multipliers.values[(found.value == 1.3) & found.stable][0]
    np.testing.assert_allclose(np.sort_complex(multipliers), -0.241599 + np.array([-1j, 1j]) * 0.437756, atol=1e-6)


def test_a_neurons_period_doubles():
    found = bs.cycles(example("izhikevich", box={"u": (-120, -80)}), "d", (-12, -11), CHAOTIC_NEURON, effort=2)
    assert_found(found, "period_doubling", [-11.7939], atol=1e-4)
    assert found.period.values[found.value == -11].min() == pytest.approx(8.849001, rel=1e-7)
