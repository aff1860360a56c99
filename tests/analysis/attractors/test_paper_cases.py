"""The outcomes of the five papers' models, as recomputed with SciPy and heyoka at tolerance 1e-10."""

import independent
import numpy as np
import pytest
from outcomes import from_start, kinds, nearest, only, words

import basinscope as bs

pytestmark = pytest.mark.long

KLEPTO, ANTI, STAGE, ALLEE, HOLLING = (
    bs.load_model(name)
    for name in ("kleptoparasitism", "anti_predator", "stage_structure", "allee_refuge", "holling_tanner")
)


@pytest.mark.parametrize(
    ("params", "equilibria", "period"),
    [
        ({}, [("spiral", (1, 9, 0)), ("spiral", (4.7157003, 0.11446452, 30.96416918))], 9.189821),
        ({"mu1": 0.02}, [("node", (10, 0, 0))], None),
        ({"mu1": 0.1}, [("spiral", (8.37408505, 0.02812455, 14.92801402))], None),
        ({"mu1": 0.4}, [("spiral", (0.75, 9.25, 0))], 6.650121),
        ({"mu2": 0.158}, [("spiral", (1, 9, 0)), ("spiral", (4.16666667, 0, 32.00231481))], 9.831001),
        ({"mu2": 0.25}, [("spiral", (1, 9, 0))], 11.646154),
    ],
)
def test_kleptoparasitism_cases(params, equilibria, period):
    ds = bs.sweep(KLEPTO, params=params, samples=128)
    assert kinds(ds) == sorted([kind for kind, _ in equilibria] + ["cycle"] * bool(period))
    assert ds.n_attractors == len(kinds(ds)) and (ds.basin >= 0).all()
    for kind, state in equilibria:
        found = nearest(ds, state)
        assert words(found.kind) == kind and found.survives.values.tolist() == [value > 0 for value in state]
        np.testing.assert_allclose(found.state_mean, state, atol=2e-8, rtol=0)
    if period:
        assert only(ds, "cycle").period == pytest.approx(period, abs=1e-6)
        assert only(ds, "cycle").survives.all()


def test_the_missed_cycle_dips_deep_and_lives():
    cycle = from_start(KLEPTO, (5, 2, 20))[1]
    assert cycle.state_min[0] == pytest.approx(4.1e-7, rel=0.02) and cycle.state_max[0] == pytest.approx(8.82, abs=0.01)
    cycle = from_start(KLEPTO, (5, 2, 20), mu2=0.25)[1]
    assert cycle.state_min[0] == pytest.approx(7e-11, rel=0.1) and cycle.survives.all()


def test_the_slice_has_the_reference_counts():
    ds = bs.sweep(KLEPTO, initial={"x": 5, "y": np.geomspace(0.01, 20, 64), "z": np.geomspace(0.01, 50, 64)})
    found = nearest(ds, (1, 9, 0)), nearest(ds, (4.7, 0.1, 31)), only(ds, "cycle")
    assert [round(one.fraction.item() * 4096) for one in found] == [1346, 55, 2695]


@pytest.mark.parametrize(
    ("mu1", "mu2"),
    [(0.527, 0.268), (0.214, 0.284), (0.193, 0.256), (0.495, 0.129), (0.14952, 0.27778), (0.12794, 0.23968)],
)
def test_a_cycle_with_sharp_turns_and_long_straights_is_listed_once_with_its_least_period(mu1, mu2):
    ds = bs.sweep(KLEPTO, params={"mu1": mu1, "mu2": mu2}, samples=64)
    for slot in np.flatnonzero(words(ds.kind) == "cycle"):
        cycle = ds.isel(attractor=slot)
        start = np.maximum(cycle.attractor_state.values, 1e-300)
        times = np.linspace(0, cycle.period.item(), 4001)[1:]
        y = np.exp(independent.logarithms(independent.kleptoparasitism, start, times, mu1=mu1, mu2=mu2))
        gap = np.abs(np.log(y / start))[:, cycle.survives.values].max(axis=1)
        assert gap[-1] < 1e-4 and gap[400:-400].min() > 1e-2
    periods = np.sort(ds.period.values[words(ds.kind) == "cycle"])
    assert len(periods) and (np.diff(periods) > 1e-3).all()


@pytest.mark.parametrize(
    ("model", "params", "period"), [(ANTI, {"A": 0.8}, 12.828688), (STAGE, {"eta": 0.3}, 28.517137)]
)
def test_periods(model, params, period):
    assert only(bs.sweep(model, params=params, samples=16), "cycle").period == pytest.approx(period, abs=2e-6)


def test_two_slow_nodes_are_told_apart():
    ds = bs.sweep(ANTI, params={"A": 2.43}, samples=64)
    assert kinds(ds) == ["node", "node"] and (ds.basin >= 0).all()
    for state, rate in (((2.95537024, 1.31519872, 4.60319551), -0.001031), ((3.5, 0, 0), -0.000372)):
        np.testing.assert_allclose(nearest(ds, state).state_mean, state, atol=1e-8)
        assert nearest(ds, state).lyapunov == pytest.approx(rate, abs=1e-6)


def test_a_small_population_is_not_extinct():
    ds = bs.sweep(HOLLING, params={"beta": 3.197}, samples=32)
    assert kinds(ds) == ["node"] and ds.survives.all() and (ds.basin == 0).all()
    np.testing.assert_allclose(ds.state_mean[0], (9.99879703, 0.00015156, 0.7971213), atol=1e-7)


def test_holling_tanner_loses_its_predator_or_has_a_large_oscillation():
    ds = bs.sweep(HOLLING, params={"beta": 5}, samples=32)
    assert kinds(ds) == ["node"] and ds.survives.values.tolist() == [[True, False, True]] and (ds.basin == 0).all()
    np.testing.assert_allclose(ds.state_mean[0], (10, 0, 0.7968), atol=1e-8)
    ds = bs.sweep(HOLLING, params={"beta": 2.2}, samples=32)
    assert kinds(ds) == ["cycle", "spiral"] and only(ds, "cycle").fraction > 0.5


def test_total_extinction_attracts_despite_its_zero_eigenvalue():
    s1 = {"r": 0.82, "alpha": 1.56, "alpha1": 1.12, "eta": 2.41, "eta1": 1.83, "k": 12, "rho": 1.38, "m": 0.13}
    ds, found = from_start(STAGE, (0.5, 0.5, 0.5), **s1)
    assert kinds(ds) == ["node"] and not found.survives.any()


@pytest.mark.parametrize(
    ("params", "state"),
    [
        ({}, (0.11945229, 0.16674243, 0.33938515)),
        ({"eta": 1.6}, (0.191617, 0.104704, 0.310057)),
        ({"alpha": 0.76}, (0.165388, 0.170680, 0.489515)),
        ({"eta": 1.2}, (0.169040, 0.123066, 0.319232)),
    ],
)
def test_stage_structure_cases(params, state):
    ds, found = from_start(STAGE, (0.3, 0.2, 0.3), **params)
    assert kinds(ds) == ["spiral"]
    np.testing.assert_allclose(found.state_mean, state, atol=1e-6)


@pytest.mark.parametrize(
    ("params", "kind", "state"),
    [
        ({}, "spiral", (0.82267235, 0.190625, 0.13697823)),
        ({"d2": 0.05, "m": 0.53, "theta": 0.01, "A": 0.01}, "node", (1, 0, 0)),
        ({"d2": 0.5, "m": 0.53, "theta": 0.01, "A": 0.02}, "node", (0.94938598, 0.12461052, 0)),
        ({"m": 0.53}, "node", (0.89753107, 0.14801498, 0)),
        ({"theta": 0.77}, "spiral", (0.79290582, 0.190625, 0.1262053)),
        ({"rho": 0}, "spiral", (0.81105672, 0.2, 0.1408246)),
    ],
)
def test_allee_refuge_cases(params, kind, state):
    found = from_start(ALLEE, (0.8, 0.4, 0.2), **params)[1]
    assert words(found.kind) == kind and found.survives.values.tolist() == [value > 0 for value in state]
    np.testing.assert_allclose(found.state_mean, state, atol=1e-7)


def test_allee_refuge_has_a_long_cycle_that_is_not_taken_for_chaos():
    ds, found = from_start(ALLEE, (0.8, 0.4, 0.2), A=0.1)
    assert kinds(ds) == ["cycle"] and found.period == pytest.approx(2148.638, abs=0.005)  # 32 loops, by SciPy
    low, high = independent.extremes(independent.allee_refuge, (0.8, 0.4, 0.2), 3e4, 5e3, A=0.1)
    np.testing.assert_allclose([found.state_min, found.state_max], [low, high], atol=5e-3)


def test_intermittent_chaos_is_listed_once():
    starts = np.array([[0.86919, 0.15534, 0.19374], [0.85777, 0.16806, 0.19266]])
    params = {"m": 0.7 * 2 / 31, "A": 0.12 * 23 / 31}
    ranges = [independent.extremes(independent.allee_refuge, start, 0.1, 5e4, **params) for start in starts]
    np.testing.assert_allclose(*ranges, atol=2e-3)
    ds = bs.sweep(ALLEE, params=params, initial=starts)
    assert kinds(ds) == ["chaos"] and (ds.basin == 0).all()


@pytest.mark.parametrize("params", [{"a1": 5, "m": 0.05, "theta": 0.01, "A": 0.01}, {"A": 0.2}])
def test_a_crash_is_no_equilibrium_but_a_slow_cycle_of_bursts(params):
    ds, found = from_start(ALLEE, (0.8, 0.4, 0.2), **params)
    assert kinds(ds) == ["cycle"] and found.survives.values.tolist() == [True, True, False]
    times = 3e4 + np.arange(0, 4e4, 0.25)
    u = independent.logarithms(independent.allee_refuge, (0.8, 0.4, 0.2), times, **params)
    bursts = times[1:][np.diff(1 * (u[:, 0] > np.log(0.5))) > 0]
    assert found.period == pytest.approx(np.diff(bursts)[-1], abs=0.5) and u[-1, 2] < -1000


@pytest.mark.parametrize(
    "name",
    "group_defense staged_prey leslie_gower_chain kleptoparasite_competition allee_refuge_dimensional".split(),
)
def test_the_earlier_models_are_swept(name):
    model = bs.load_model(name)
    ds, equilibria = bs.sweep(model, samples=16), bs.equilibria(model)
    assert set(words(ds.basin)) <= {"", "diverged"} and (ds.basin >= 0).any()
    resting = ds.state_mean.values[np.isin(words(ds.kind), ["node", "spiral"])]
    stable = equilibria.point.values[equilibria.stable.values]
    np.testing.assert_allclose(sorted(resting.tolist()), sorted(stable.tolist()), atol=1e-8)


def test_a_blow_up_in_finite_time_is_diverged():
    ds = bs.sweep(bs.load_model("leslie_gower_chain"), initial=np.array([[1e3, 1e3, 1e3]]))
    assert words(ds.basin).tolist() == ["diverged"]
