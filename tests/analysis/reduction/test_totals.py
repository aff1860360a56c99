"""Sweeps, equilibria and branches with totals held, against closed forms and SciPy."""

import numpy as np
import pytest
from conserving import ENZYME, RIVALS, held
from continued import listed, near, words
from scipy.integrate import solve_ivp

import basinscope as bs


def test_either_state_of_a_total_can_die_out():
    ds = bs.sweep(RIVALS, {"a0": [0.5, 1.5]}, {"a": np.linspace(0.02, 1.42, 15)})
    assert (ds.n_attractors == 2).all()
    for total, one in zip((1, 2), (ds.isel(a0=0), ds.isel(a0=1))):
        a = one.initial_a.values
        feasible = a < total
        ends = one.attractor_state.values[one.basin.values[feasible]]
        assert ((ends[:, 0] > 0) == (a[feasible] > total / 4)).all()
        assert one.reason_count.sel(reason="negative_population") == (~feasible).sum()
        for slot in (0, 1):
            found = one.isel(attractor=slot)
            rate = total**2 * (3 if found.survives[0] else 1)
            assert found.attractor_state.values == pytest.approx(total * found.survives.values)
            assert found.lyapunov_spectrum.values == pytest.approx([-rate, np.nan], nan_ok=True)
            assert float(found.return_time) == pytest.approx(1 / rate)


def test_equilibria_are_isolated_and_have_the_eigenvalues_of_the_reduced_system():
    found = bs.equilibria(RIVALS, {"total_a": 2})
    order = np.argsort(found.point.values[:, 0])
    assert found.point.values[order] == pytest.approx(np.array([[0, 2], [0.5, 1.5], [2, 0]]))
    assert found.eigenvalues.values[order] == pytest.approx(np.array([[-4], [3], [-12]]))
    assert np.array(words(found.kind))[order].tolist() == ["node", "source", "node"]
    assert found.jacobian.values.sum(axis=1) == pytest.approx(0, abs=1e-12)


def test_totals_that_share_a_state_and_a_total_of_zero():
    """At rest E S = 3 ES and P = 2 ES, so (total_E - ES)(3 - 3 ES) = 3 ES."""
    found = bs.equilibria(ENZYME, {"total_E": [0, 1]})
    assert (found.n_equilibria == 1).all() and (found.n_stable == 1).all()
    es = (3 - 5**0.5) / 2
    expected = np.array([[0, 0, 3, 0], [1 - es, es, 3 - 3 * es, 2 * es]])
    assert found.point.sum("equilibrium").values == pytest.approx(expected)


def test_an_epidemic_has_its_threshold_along_the_total():
    def sirs(t, y, p):
        s, i, r = y
        infected = p["beta"] * s * i
        return [0.1 * r - infected, infected - i, i - 0.1 * r]

    diagram = bs.bifurcations(held(sirs, ["S", "I", "R"], {"beta": 0.5}, {}), "total_S", (0.5, 4))
    assert listed(diagram) == near(("branch", 2), within=1e-6)
    assert diagram.equilibrium.sum("state").values == pytest.approx(diagram.value.values)
    assert diagram.sizes["eigenvalue"] == 2 and diagram.branch_finished.all()


def test_a_start_keeps_its_own_totals_in_a_simulation_unless_one_is_set():
    def last_total(*arguments, **params):
        return float(bs.simulate(RIVALS, *arguments, duration=1, params=params).trajectory[0, -1].sum())

    assert [last_total(), last_total({"a": 2}), last_total(a0=3)] == pytest.approx([1, 2.5, 3.5])
    assert [last_total(total_a=3), last_total({"a": 2}, total_a=3)] == pytest.approx([3, 3])


@pytest.mark.long
def test_a_cycle_has_the_extremes_of_every_state():
    """A closed food chain: nutrient, plant and grazer."""

    def chain(t, y, p):
        nutrient, plant, grazer = y
        uptake = nutrient * plant
        grazing = plant * grazer / (0.3 + plant)
        return [0.1 * plant + 0.4 * grazer - uptake, uptake - grazing - 0.1 * plant, grazing - 0.4 * grazer]

    ds = bs.sweep(held(chain, ["N", "P", "Z"], {}, {"N": 1, "P": 1, "Z": 0.5}), samples=16)
    found = ds.isel(attractor=0)
    assert words(found.kind) == "cycle" and (ds.basin == 0).all()
    times = 400 + np.linspace(0, float(found.period), 20_001)
    y = solve_ivp(chain, (0, times[-1]), [1, 1, 0.5], "DOP853", times, args=({},), rtol=1e-12, atol=1e-14).y
    assert y[:, 0] == pytest.approx(y[:, -1], rel=1e-5)
    assert found.state_min.values == pytest.approx(y.min(axis=1), rel=1e-5)
    assert found.state_max.values == pytest.approx(y.max(axis=1), rel=1e-5)
    n, plant, grazer = y[:, :-1]
    trace = n - plant - 0.3 * grazer / (0.3 + plant) ** 2 + plant / (0.3 + plant) - 0.5
    assert found.lyapunov_spectrum.values == pytest.approx([0, trace.mean(), np.nan], rel=1e-4, nan_ok=True)


def test_a_shock_keeps_the_totals():
    ds = bs.sweep(RIVALS, {"total_a": 2}, samples=8)
    shocks = bs.smallest_shock(RIVALS, ds, rays=8)
    distance = 2**0.5 * np.abs(ds.attractor_state.values[:, 0] - 0.5)
    assert shocks.shock_size.values == pytest.approx(distance, rel=1e-2)
    assert shocks.shock_direction.sum("state").values == pytest.approx(0, abs=1e-9)
