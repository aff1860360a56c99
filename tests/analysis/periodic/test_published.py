"""Branches of cycles, against the values of AUTO-07p, the MatCont manual and papers. No other point may be listed."""

import numpy as np
import pytest
from continued import digits, hard_case, listed, named, near, words, written
from cycling import ends, from_hopf, lap, monodromy, no_sweep
from independent import kleptoparasitism

import basinscope as bs

pytestmark = pytest.mark.long


def doublings(found):
    return [value for kind, value in listed(found) if kind == "period_doubling"]


@pytest.fixture(params=[from_hopf, pytest.param(bs.cycles, marks=pytest.mark.slow, id="on_defaults")])
def follow(request):
    return request.param


@pytest.fixture(scope="module")
def thieves():
    return bs.cycles(named("kleptoparasitism"), "mu1", (0.01, 0.8))


def test_the_cycle_of_kleptoparasitism_ends_in_two_folds(thieves):
    assert words(thieves.bifurcation_kind) == ["cycle_fold", "hopf", "hopf", "cycle_fold"]
    assert thieves.bifurcation_value.values[[0, 3]].tolist() == [digits("0.14847133"), digits("0.52018071")]
    assert thieves.bifurcation_period.values[[0, 3]].tolist() == [digits("22.8147"), digits("3.015304")]
    assert ends(thieves) == [["hopf", "hopf"]]
    first, last = sorted(thieves.bifurcation_point.values[[0, 3]])
    assert np.flatnonzero(thieves.stable).tolist() == list(range(first + 1, last))


def test_the_saddle_cycle_at_the_defaults_is_a_point_of_its_branch(thieves):
    saddle = thieves.isel(point=(thieves.value == 0.3) & ~thieves.stable).squeeze("point")
    assert float(saddle.period) == digits("12.069184") and saddle.multipliers.values[0] == digits("976.1")


def test_orbits_extremes_and_multipliers_agree_with_scipy(thieves):
    for i in range(5, thieves.sizes["point"], 12):
        cycle = thieves.isel(point=i)
        orbit, period = np.log(cycle.orbit.values), float(cycle.period)

        def rates(t, u, mu1=float(cycle.value)):
            return kleptoparasitism(*np.exp(u), mu1=mu1)

        assert lap(rates, orbit[0], float(cycle.orbit_time[20])) == pytest.approx(orbit[20], abs=1e-5)
        assert orbit[-1] == pytest.approx(orbit[0]) and float(cycle.orbit_time[-1]) == pytest.approx(period)
        assert (orbit.max(axis=0) <= np.log(cycle.state_max) + 1e-9).all()
        assert orbit.min(axis=0) == pytest.approx(np.log(cycle.state_min.values), abs=0.02)
        if abs(cycle.multipliers[0]) < 100:
            expected = np.sort(np.abs(np.linalg.eigvals(monodromy(rates, orbit[0], period))))[::-1]
            assert np.abs(cycle.multipliers.values) == pytest.approx(expected, rel=1e-2, abs=1e-3)


def test_anti_predator(follow):
    assert listed(follow(named("anti_predator"), "A", (0.1, 3))) == [("hopf", digits("1.0016243"))]


def test_harvesting_ends_in_a_heteroclinic_loop(follow):
    found = follow(named("harvesting"), "h", (0, 1))
    assert listed(found) == [("hopf", digits("0.671594")), ("infinite_period", digits("0.708073"))]
    assert found.bifurcation_state.values[1, 1] < 1e-3 and found.bifurcation_period[1] == np.inf


def test_morris_lecar(follow):
    assert listed(follow(named("morris_lecar"), "I", (-0.05, 0.15))) == [
        ("infinite_period", digits("0.0729307")),
        ("hopf", digits("0.075659")),
        ("cycle_fold", digits("0.08456948")),
    ]


def test_a_neutral_saddle_cycle_is_no_torus(follow):
    found = follow(named("peroxidase"), "k8", (0.5, 1), {"k7": 1.5})
    assert listed(found) == near(("hopf", 0.80592989), ("torus", 0.8252022), ("cycle_fold", 0.8439136), within=1e-7)


def test_a_jerk_equation_doubles(follow):
    found = follow(written("x = y; y = z; z = -a*z - y - x + x^2", a=0.7), "a", (0.575, 1.2))
    assert listed(found) == near(("period_doubling", 0.57963), ("period_doubling", 0.630302), ("hopf", 1), within=5e-7)
    assert float(found.bifurcation_period[1]) == digits("6.36407")


def test_rossler_is_followed_through_four_doublings(follow):
    found = follow(named("rossler"), "c", (0.3, 4.195))
    assert doublings(found) == [digits(value) for value in ("2.832445", "3.837358", "4.124215", "4.186997")]
    assert found.sizes["bifurcation"] == found.sizes["branch_index"] == 5
    born = found.period.values[np.searchsorted(found.branch, [1, 2, 3, 4])]
    assert born == pytest.approx(2 * found.bifurcation_period.values[1:])


def test_both_unstable_cycles_of_lorenz_end_in_a_homoclinic_orbit(follow):
    found = follow(named("lorenz"), "r", (1, 30))
    assert listed(found) == near(*[("infinite_period", 13.926557)] * 2, *[("hopf", 470 / 19)] * 2, within=1e-5)
    assert not found.stable.any() and np.abs(found.bifurcation_state[:2]).max() < 0.05


@pytest.mark.slow
def test_the_curves_of_doublings_end_at_the_published_values():
    with no_sweep():
        curves = bs.bifurcation_curves(named("rossler"), {"a": (0.18, 0.2), "c": (0.3, 4)}, effort=1, cycles=True)
    a, c = curves.value.values[np.array(words(curves.kind)) == "period_doubling"].T
    assert sorted(c[a == 0.2]) == pytest.approx([2.832445, 3.837358], abs=1e-6) and curves.curve_finished.all()


@pytest.mark.slow
def test_a_curve_of_folds_that_is_lost_in_its_errors_ends_at_the_generalised_hopf_point():
    curves = bs.bifurcation_curves(
        bs.load_model("stage_structure"), {"eta": (0.1, 1.7), "alpha": (0.4, 1.8)}, cycles=True
    )
    assert curves.curve_finished.all()
    assert curves.value.values[curves.curve == 1][-1] == pytest.approx(curves.special_value.values[0], abs=1e-3)


@pytest.mark.slow
def test_the_folds_of_bazykins_cycles_leave_its_generalised_hopf_point():
    found = bs.bifurcation_curves(hard_case("bautin"), {"alpha": (0.01, 1.0), "delta": (0.002, 0.35)}, cycles=True)
    folds = found.value.values[np.array(words(found.kind)) == "cycle_fold"]
    alpha, delta = folds[np.argsort(folds[:, 1])].T
    assert [alpha[0], delta[0]] == [digits("0.9333"), digits("0.00282")]
    assert np.interp(0.008, delta, alpha) == pytest.approx(0.872324, abs=2e-4)
