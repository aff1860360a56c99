"""Each kind of point and end, in models whose cycles are known exactly or are checked by SciPy."""

from unittest import mock

import numpy as np
import pytest
from continued import listed, named, near, words, written
from cycling import ends, forced, from_hopf, lap, monodromy, no_sweep
from scipy.integrate import quad

import basinscope as bs
from basinscope.analysis.periodic import seeds

R2 = "(x^2 + y^2)"


def ring(growth, more="", **arguments):
    """r' = r * growth, turning at the rate 1."""
    growth = growth.replace("R2", R2)
    return written(f"x = x*({growth}) - y; y = y*({growth}) + x{more.replace('R2', R2)}", **arguments)


def test_a_fold_with_its_radii_and_multipliers():
    found = from_hopf(ring("m + b*R2 - R2^2", m=0.1, b=1), "m", (-0.5, 0.5))
    assert listed(found) == near(("cycle_fold", -0.25), ("hopf", 0)) and ends(found) == [["hopf", "range"]]
    squared = found.state_max.sel(state="x").values ** 2
    assert found.value.values == pytest.approx(squared**2 - squared, abs=1e-6)
    assert found.period.values == pytest.approx(2 * np.pi) and np.abs(found.state_mean).max() < 1e-8
    growth = 4 * np.pi * squared * (1 - 2 * squared)
    assert np.log(found.multipliers.prod("multiplier").values.real) == pytest.approx(growth, abs=1e-3)
    assert (found.stable.values == (squared > 0.5001)).all()


def test_the_curve_of_folds_starts_at_a_generalised_hopf_point():
    model, ranges = ring("m + b*R2 - R2^2", m=0.1, b=1), {"m": (-0.5, 0.5), "b": (-1, 1)}
    with no_sweep():
        curves = bs.bifurcation_curves(model, ranges, effort=2, cycles=True)
    assert curves.curve_label.values.tolist() == ["hopf", "cycle fold"] and ends(curves, "curve")[1] == [
        "hopf",
        "range",
    ]
    m, b = curves.value.values[curves.curve == 1].T
    assert m == pytest.approx(-(b**2) / 4, abs=1e-7) and b.min() < 1e-3 and b.max() == 1
    plain = bs.bifurcation_curves(model, ranges, effort=2)
    assert plain.kind.attrs["flag_meanings"] == "hopf fold branch" and "period" not in plain
    np.testing.assert_array_equal(plain.value, curves.value[curves.curve == 0])


@pytest.mark.parametrize(
    ("more", "populations", "kind"),
    [
        ("; z = z*(2*x^2 - c - z)", "z", "cycle_branch"),
        ("; z = z*(R2 - c - z^2)", "", "cycle_branch"),
        ("; u = (R2 - c)*u - 0.3*v; v = (R2 - c)*v + 0.3*u", "", "torus"),
    ],
    ids=["invasion", "pitchfork", "torus"],
)
def test_another_state_starts_to_grow_where_m_equals_c(more, populations, kind):
    box = [(-2, 2), (-2, 2), (0, 2)] if populations else (-2, 2)
    model = ring("m - R2", more, box=box, populations=populations, m=0.1, c=0.4)
    found = from_hopf(model, "m", (-0.2, 1))
    assert listed(found) == near(("hopf", 0), (kind, 0.4), within=1e-7) and found.branch_finished.all()
    if kind == "cycle_branch":
        new = found.isel(point=found.branch == 1)
        mean = new.state_mean.sel(state="z").values
        assert found.sizes["branch_index"] == 2 and new.stable.sum() >= new.sizes["point"] - 2
        assert (mean if populations else mean**2) == pytest.approx(new.value.values - 0.4, abs=1e-6)
    with no_sweep():
        curves = bs.bifurcation_curves(model, {"m": (-0.2, 1), "c": (0.2, 0.6)}, effort=1, cycles=True)
    m, c = curves.value.values[np.array(words(curves.kind)) == kind].T
    assert m == pytest.approx(c, abs=1e-6) and (c.min(), c.max()) == (0.2, 0.6) and (np.diff(c) != 0).all()


def test_of_two_branches_with_one_period_the_parent_comes_first():
    model = ring("m - R2", "; z = z*(R2 - c - z^2)", box=(-2, 2), m=0.1, c=0.4)
    for c in np.random.default_rng(0).uniform(0.2, 0.8, 6):
        assert ends(from_hopf(model, "m", (-0.2, 1), {"c": c})) == [["hopf", "range"], ["range", "range"]]


def test_a_branch_is_switched_to_where_the_equations_are_singular_to_the_last_digit(monkeypatch):
    """Rounding makes them so at about one value of c in twenty."""
    linearise = seeds.linearise

    def with_a_multiplier_of_exactly_one(field, orbit):
        linear = linearise(field, orbit)
        linear.transfers[:, 2, 2] = 1
        return linear

    monkeypatch.setattr(seeds, "linearise", with_a_multiplier_of_exactly_one)
    found = from_hopf(ring("m - R2", "; z = z*(R2 - c - z^2)", box=(-2, 2), m=0.1, c=0.4), "m", (-0.2, 1))
    assert ends(found) == [["hopf", "range"], ["range", "range"]]
    off_plane = found.isel(point=found.branch.values == 1)
    assert off_plane.state_mean.sel(state="z").values ** 2 == pytest.approx(off_plane.value.values - 0.4, abs=1e-6)


def test_a_branch_that_cannot_go_on_says_so_and_the_others_are_kept():
    model = ring("(m^2 - 1 - R2)*sqrt(1.5 - m - R2)", m=0.1)  # the field ends where the right branch has m = 1.158
    found = from_hopf(model, "m", (-1.4, 1.4))
    assert listed(found) == near(("hopf", -1), ("hopf", 1))
    assert sorted(ends(found)) == [["hopf", "range"], ["hopf", "stalled"]] and found.branch_finished.sum() == 1
    assert float(found.value.max()) == pytest.approx((11**0.5 - 1) / 2, abs=1e-3)


def test_a_family_of_neutral_orbits_has_no_folds():
    found = from_hopf(written("x = y; y = m*(1 - x^2)*y - x", m=1), "m", (-1, 1))
    assert listed(found) == near(("hopf", 0)) and ends(found) == [["hopf", "unbounded"]]


def test_a_stiff_cycle_is_followed_through_its_canard():
    e = 1e-4
    found = from_hopf(written("x = (x - x^3/3 - y)/e; y = x - a", (-3, 3), a=0.5, e=e), "a", (0, 1.2))
    assert listed(found) == near(("hopf", 1)) and ends(found) == [["hopf", "range"]]
    swing = (found.state_max - found.state_min).sel(state="x")
    assert found.value.values[(swing > 0.5) & (swing < 3.5)] == pytest.approx(1 - e / 8 - 3 * e**2 / 32, abs=1e-7)
    # Dorodnitsyn's expansion of the period of van der Pol's oscillator, to its second term.
    assert float(found.period[-1]) == pytest.approx(3 - 2 * np.log(2) + 7.014322 * e ** (2 / 3), rel=1e-3)


def test_a_very_deep_trough_keeps_its_digits():
    model = written("x = x*(1 - x/K) - x*y/(1 + x); y = x*y/(1 + x) - 0.4*y", (0, 10), "x y", K=4)
    last = from_hopf(model, "K", (1, 60)).isel(point=-1)

    def rates(t, u):
        x, y = np.exp(u)
        return 1 - x / 60 - y / (1 + x), x / (1 + x) - 0.4

    start = np.log(last.orbit.values[0])
    assert last.value == 60 and last.state_min[0] < 1e-60
    assert lap(rates, start, float(last.period)) == pytest.approx(start, abs=1e-4)


def test_a_rotation_ends_at_a_saddle_node():
    found = bs.cycles(written("th = w - sin(th)", angles="th", w=2), "w", (0, 3))
    assert listed(found) == near(("infinite_period", 1)) and ends(found) == [["infinite_period", "range"]]
    far = found.isel(point=found.value > 1.001)
    assert far.period.values == pytest.approx(2 * np.pi / np.sqrt(far.value.values**2 - 1), rel=1e-6)
    assert (far.orbit[:, -1] - far.orbit[:, 0]).values == pytest.approx(2 * np.pi) and far.stable.all()


def test_a_forced_oscillator_has_folds_and_doublings_that_scipy_confirms():
    found = bs.cycles(named("duffing"), "A", (0.15, 0.22))
    laps = found.period.values / (2 * np.pi)
    assert laps == pytest.approx(laps.round()) and found.branch_finished.all()
    assert sorted(laps[(found.value == 0.2) & found.stable].round()) == [1, 1, 2, 2, 3]  # bSTAB's five attractors
    critical = {"cycle_fold": 1, "cycle_branch": 1, "period_doubling": -1}
    for (kind, value), state, period in zip(listed(found), found.bifurcation_state.values, found.bifurcation_period):

        def rates(t, y, amplitude=value):
            return y[1], -0.08 * y[1] - y[0] ** 3 + amplitude * np.cos(t)

        if period < 20:
            assert lap(rates, state, float(period)) == pytest.approx(state, abs=1e-5)
            assert np.abs(np.linalg.eigvals(monodromy(rates, state, float(period))) - critical[kind]).min() < 1e-3


@pytest.mark.slow
def test_an_isolated_branch_is_found_by_the_sweep_and_listed_once():
    found = bs.cycles(ring("0.25 - m^2 - (R2 - 1)^2", m=0.1), "m", (-1, 1))
    assert listed(found) == near(("cycle_fold", -0.5), ("cycle_fold", 0.5)) and ends(found) == [["closed", "closed"]]


@pytest.mark.slow
def test_a_linear_resonance_along_the_frequency():
    found = bs.cycles(forced("x = v; v = cos(w*t) - x - 0.2*v", "2*pi/w", (-4, 4), w=1), "w", (0.3, 2))
    w = found.value.values
    assert (
        not listed(found)
        and ends(found) == [["range", "range"]]
        and found.period.values == pytest.approx(2 * np.pi / w)
    )
    assert found.state_max.values[:, 0] == pytest.approx(1 / np.hypot(1 - w**2, 0.2 * w), rel=1e-5)
    assert np.abs(found.multipliers.values.T) == pytest.approx(np.tile(np.exp(-0.2 * np.pi / w), (2, 1)), rel=1e-4)


@pytest.mark.slow
def test_the_homoclinic_curve_of_a_pendulum_follows_melnikov():
    curves = bs.bifurcation_curves(named("pendulum"), {"alpha": (0.01, 0.1), "torque": (0, 0.5)}, effort=2, cycles=True)
    alpha, torque = curves.value.values[np.array(words(curves.kind)) == "infinite_period"].T
    loss = quad(lambda th: 2 * np.cos(th / 2), -np.pi, np.pi)[0]
    assert torque == pytest.approx(alpha * loss / (2 * np.pi), rel=5e-3) and np.ptp(alpha) == pytest.approx(0.09)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([["mu1"], (0, 1)], "Name one parameter"),
        (["mu11", (0, 1)], "mu1'"),
        (["mu1", (1, 0)], "must be below"),
        (["mu1", (0, 1), {"mu1": 0.3}], "Remove it from params"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(bs.InputError, match=cause):
        bs.cycles(named("kleptoparasitism"), *arguments)


def test_a_total_that_is_held_adds_no_multiplier(tmp_path):
    (tmp_path / "model.toml").write_text(
        f"""
        parameters = {{ m = 0.1 }}
        equations = {{ x = "x*(m - {R2}) - y", y = "y*(m - {R2}) + x", a = "(b - a)/10", b = "(a - b)/10" }}
        box = {{ x = [-2, 2], y = [-2, 2], a = [0, 1], b = [0, 1] }}
        """
    )
    found = from_hopf(bs.load_model(tmp_path / "model.toml", totals=True), "m", (-0.2, 0.3))
    assert listed(found) == near(("hopf", 0)) and found.branch_finished.all()
    assert found.multipliers.values[-1] == pytest.approx(np.exp(-4 * np.pi * np.array([0, 0.1, 0.3])), rel=1e-5)


def test_the_folds_from_a_generalised_hopf_point_are_found_though_they_cross_no_line():
    """Bautin's normal form has them on a = -b^2/4. The lines are not searched here, as if they had missed them."""
    growth = f"(a + b*{R2} - {R2}^2)"
    model = written(f"x = x*{growth} - y; y = y*{growth} + x", a=0.1, b=0.1)
    with mock.patch("basinscope.sweeps.api.branches.curves.diagrams", return_value=[]):
        found = bs.bifurcation_curves(model, {"a": (-1, 1), "b": (-1, 0.5)}, effort=2, cycles=True)
    assert ends(found, "curve") == [["range", "range"], ["hopf", "range"]]
    a, b = found.value.values[found.curve == 1].T
    assert a == pytest.approx(-(b**2) / 4, abs=1e-7)
    assert [b.min(), b.max()] == pytest.approx([0, 0.5], abs=0.01)
