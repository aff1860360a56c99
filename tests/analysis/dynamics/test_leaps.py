"""No step may leap over a pulse, a switch in time, or a pole."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import dynamics_at, ends, hard_case, kinds, model_of
from scipy.integrate import quad
from scipy.optimize import brentq

import basinscope as bs


def test_a_short_harvest_is_felt_whatever_its_width():
    ds = bs.sweep(hard_case("pulse"), {"w": [0.01, 0.1]}, samples=8)
    assert kinds(ds.isel(w=0)) == kinds(ds.isel(w=1)) == ["cycle"] and (ds.basin == 0).all()
    np.testing.assert_allclose(ds.attractor_state[:, 0], [[1.13535, 0.43585], [1.13255, 0.43549]], atol=1e-5)


@pytest.mark.long
def test_a_narrow_smooth_pulse_is_felt_by_sweep_and_simulate():
    def pulse(t, at, width):
        return jnp.exp(-(((t - at) / width) ** 2)) / (width * np.sqrt(np.pi))

    def field(t, y, p):
        return [-0.1 * y[0] + pulse(jnp.mod(t, 10), p["at"], 1e-4)]

    model = bs.Model(field, ["x"], {"at": 3.0}, {"x": (0, 2)}, populations=["x"], forcing_period=10)
    at = np.random.default_rng(0).uniform(0.1, 9.9, 6)
    left_of_a_pulse = np.exp(-0.1 * (10 - at))
    ds = bs.sweep(model, {"at": at}, samples=4)
    assert (ds.basin == 0).all()
    np.testing.assert_allclose(ds.attractor_state.values.ravel(), left_of_a_pulse / (1 - np.exp(-1)), rtol=1e-6)
    run = bs.simulate(model, {"x": 0}, 10, {"at": at}, points=2)
    np.testing.assert_allclose(run.trajectory.isel(time=-1).values.ravel(), left_of_a_pulse, rtol=1e-5)


@pytest.mark.parametrize("points", [2, 101])
def test_a_single_pulse_tips_the_ocean_whenever_it_comes(points):
    start = np.array([[0.03521086902926253, 0.03607584826983327]])
    params = {"dur": 40, "t0": np.arange(510, 3011, 500)}
    run = bs.simulate(hard_case("hosing"), start, 8000, params, points=points)
    np.testing.assert_allclose(run.trajectory.sel(state="SN").isel(time=-1), 0.03316, atol=1e-5)


@pytest.mark.long
def test_seasons_switch_on_an_inflow_to_a_population_that_has_all_but_gone():
    model = hard_case("season_switch")
    ds = bs.sweep(model, samples=8)
    assert kinds(ds) == ["cycle"] and (ds.basin == 0).all() and ds.period.item() == pytest.approx(48)
    years = bs.simulate(model, ds.attractor_state.values, 36, points=4).trajectory.sel(state="H")
    np.testing.assert_allclose(np.sort(np.log(years.values.ravel())), [-50.578, -24.456, -7.4047, 6.5724], atol=2e-3)


def test_a_plane_that_a_brief_kick_crosses_is_no_wall():
    def field(t, y, p):
        is_kicked = (jnp.mod(t, 10) > 4) & (jnp.mod(t, 10) < 4.001)
        return [y[0] * y[1] + p["kick"] * is_kicked, -1 - y[1]]

    model = bs.Model(field, ["x", "y"], {"kick": 1.0}, {"x": (-1, 1), "y": (-2, 2)}, forcing_period=10)
    assert np.isnan(dynamics_at(model).flow.levels).all()
    assert dynamics_at(model, [[0.0]]).levels.tolist() == [[0]]


def test_smooth_seasons_need_no_stops():
    def field(t, y, p):
        return [jnp.sin(t) + 0.5 * jnp.cos(2 * t) - y[0]]

    model = bs.Model(field, ["x"], box={"x": (-1, 1)}, forcing_period=2 * np.pi)
    assert dynamics_at(model).forcing.stops.size == 0


def test_a_saturated_switch_comes_to_rest_short_of_its_pole():
    def rate(x, K):
        return 2 * (1 - x) / (K + 1 - x) - x / (K + x)

    model = hard_case("pole_jump")
    ds = bs.sweep(model, {"K": [1e-7, 1e-5, 1e-3]}, samples=16)
    for K, x in zip(ds.K.values, ends(ds)):
        np.testing.assert_allclose(x, brentq(rate, 0, 1, args=(K,), xtol=1e-15), atol=1e-3 * K)

    time, _ = quad(lambda x: 1 / rate(x, 1e-5), 0.1, 0.9)
    run = bs.simulate(model, {"x": 0.1}, np.array([time, 50]))
    np.testing.assert_allclose(run.trajectory.values.ravel(), [0.9, 0.99999], atol=1e-6)


def test_a_zero_that_its_numerator_cancels_is_no_pole():
    model = model_of(lambda x: [1 - x / (1 - jnp.exp(-x)) + 1], {"x": (-2, 2)})
    assert dynamics_at(model).poles is None
