"""Curves in two parameters: through the papers' values, along the atlas's borders, and on normal forms."""

import functools

import numpy as np
import pytest
from continued import named, words, written
from scipy.interpolate import CubicSpline

import basinscope as bs

pytestmark = pytest.mark.long

SQUARE = {"a": (-1, 1), "b": (-1, 1)}
RANGES = {
    "kleptoparasitism": {"mu1": (0.01, 0.8), "mu2": (0.05, 0.4)},
    "anti_predator": {"A": (0.1, 3), "eta": (0.05, 0.6)},
    "stage_structure": {"eta": (0.1, 2), "alpha": (0.5, 2)},
    "holling_tanner": {"beta": (1, 5), "A": (0.1, 1)},
}


@functools.cache
def curves(name):
    return bs.bifurcation_curves(named(name), RANGES[name])


def cuts(found, parameter, level):
    """The kind and the other parameter wherever a spline through a curve's points meets a line."""
    axis, kinds = found.parameter.values.tolist().index(parameter), np.array(words(found.kind))
    for index in found.curve_index.values:
        on = found.curve.values == index
        values, states = found.value.values[on], found.equilibrium.values[on]
        arc = np.r_[0, np.linalg.norm(np.diff(np.c_[values, states], axis=0), axis=1).cumsum()]
        for at in CubicSpline(arc, values[:, axis]).solve(level, extrapolate=False):
            yield kinds[on][0], CubicSpline(arc, values[:, 1 - axis])(at)


def of_kind(found, kind):
    return found.value.values[np.array(words(found.kind)) == kind].T


def special(found):
    return sorted(zip(words(found.special_kind), found.special_value.values.tolist()))


@pytest.mark.parametrize(
    ("name", "fixed", "expected"),
    [
        (
            "kleptoparasitism",
            "mu2",
            [("branch", 0.03), ("branch", 0.030052), ("branch", 0.26521521), ("hopf", 0.34942087), ("fold", 0.6728544)],
        ),
        ("kleptoparasitism", "mu1", [("branch", 0.13), ("branch", 0.15177521), ("hopf", 0.15888889), ("branch", 0.31)]),
        ("anti_predator", "eta", [("hopf", 1.00162434), ("branch", 2.41666667), ("fold", 2.43530269)]),
        ("stage_structure", "alpha", [("hopf", 0.30951134)]),
        ("holling_tanner", "A", [("hopf", 2.1014232), ("branch", 3.19755211)]),
    ],
)
def test_curves_pass_through_the_one_parameter_values(name, fixed, expected):
    met = list(cuts(curves(name), fixed, named(name).params[fixed]))
    for kind, value in expected:
        assert met.count((kind, pytest.approx(value, abs=2e-6))) == 1
    assert curves(name).curve_finished.all()


def test_a_curve_passes_wherever_stability_changes_in_the_kleptoparasitism_atlas():
    model, ranges = named("kleptoparasitism"), {"mu1": (0.02, 0.7), "mu2": (0.1, 0.3)}
    grid = bs.equilibria(model, {name: np.linspace(*sides, 64) for name, sides in ranges.items()}, effort=2)
    found = bs.bifurcation_curves(model, ranges)
    low, high = np.transpose(list(ranges.values()))
    cells = 63 * (found.value.values - low) / (high - low)
    drawn = cells[found.changes_stability]
    faces = grid.survives.values @ [1, 2, 4]
    stable = np.stack([(grid.stable.values & (faces == face)).sum(axis=2) for face in range(8)], axis=-1)
    borders = np.vstack([np.argwhere(np.diff(stable, axis=i).any(axis=2)) + np.eye(2)[i] / 2 for i in (0, 1)])
    assert len(borders) > 128
    assert np.abs(borders[:, None] - drawn[None]).max(axis=2).min(axis=1).max() <= 1


def test_cusp():
    found = bs.bifurcation_curves(written("x = a + b*x - x^3", a=0, b=0), SQUARE)
    a, b = of_kind(found, "fold")
    assert found.curve_label.values.tolist() == ["fold"]
    assert 27 * a**2 == pytest.approx(4 * b**3, abs=1e-8)
    assert sorted(a[[0, -1]]) == pytest.approx([-2 / 27**0.5, 2 / 27**0.5])
    assert special(found) == [("cusp", pytest.approx([0, 0], abs=1e-8))]


@pytest.mark.parametrize("sign", [-1, 1])
def test_bogdanov_takens(sign):
    model = written("x = y; y = a + b*x + x^2 + s*x*y", a=0, b=0, s=1)
    found = bs.bifurcation_curves(model, SQUARE, {"s": sign}, effort=4)
    assert found.curve_label.values.tolist() == ["hopf", "fold"]
    a, b = of_kind(found, "fold")
    assert 4 * a == pytest.approx(b**2, abs=1e-8)
    a, b = of_kind(found, "hopf")
    assert [abs(a).max(), b.min(), b.max()] == pytest.approx([0, -1, 0], abs=1e-8)  # and no neutral saddles
    hopf = found.isel(point=found.frequency.values > 1e-3)
    assert hopf.frequency.values**2 == pytest.approx(-hopf.value.values[:, 1])
    assert (np.sign(hopf.first_lyapunov) == sign).all()
    assert special(found) == [("bogdanov_takens", pytest.approx([0, 0], abs=1e-8))]


def test_generalised_hopf():
    growth = "(a - b^2/2 + (b - 0.2)*(x^2 + y^2) - (x^2 + y^2)^2)"
    found = bs.bifurcation_curves(written(f"x = {growth}*x - y; y = {growth}*y + x", a=0, b=0), SQUARE, effort=4)
    a, b = of_kind(found, "hopf")
    assert a == pytest.approx(b**2 / 2, abs=1e-8)
    assert found.first_lyapunov.values == pytest.approx(2 * (b - 0.2), abs=1e-8)
    assert special(found) == [("generalised_hopf", pytest.approx([0.02, 0.2]))]


def test_a_closed_curve_of_pitchforks():
    found = bs.bifurcation_curves(written("x = (0.25 - a^2 - b^2)*x - x^3", a=0, b=0), SQUARE, effort=4)
    assert words(found.curve_end) == [["closed", "closed"]]
    assert np.hypot(*of_kind(found, "branch")) == pytest.approx(0.5)
    assert special(found) == []


def test_a_fold_that_meets_a_branch_point_is_no_cusp():
    model = written("x = x*(a + b*x - x^2)", (0, 2), "x", a=0, b=0)
    found = bs.bifurcation_curves(model, SQUARE, effort=4)
    a, b = of_kind(found, "fold")
    assert 4 * a == pytest.approx(-(b**2), abs=1e-8)
    assert [b.min(), b.max()] == pytest.approx([0, 1], abs=1e-4)
    assert special(found) == []


def test_a_curve_that_cannot_be_followed_is_reported():
    found = bs.bifurcation_curves(written("x = a - x^2 + heav(b)/2", a=0, b=0), SQUARE, effort=2)
    assert [sorted(pair) for pair in words(found.curve_end)] == [["range", "stalled"]] * 2
    assert not found.curve_finished.any()


def test_no_curves():
    found = bs.bifurcation_curves(written("x = a + b - x", a=0, b=0), SQUARE, effort=1)
    assert (found.value.shape, found.special_value.shape) == ((0, 2), (0, 2))
