"""Basin stability, shock by shock, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import literature, model_of, words
from scipy.integrate import solve_ivp
from solvable import RING, WELLS

import basinscope as bs


def test_each_shock_returns_if_it_stays_on_its_side():
    shocks = {"kick": {"x": (-3, 1)}, "thin": {"n": (1e-9, 1, "log"), "y": 0.5}, "cull": {"n": 0}}
    found = bs.basin_stability(WELLS, {"x": -1}, shocks, {"c": [0.0, 0.5]}, samples=64)
    assert found["probability"].dims == ("c", "shock")
    assert found["probability"].values.tolist() == [[0.75, 1, 0], [0.875, 1, 0]]
    returned = words(found["verdict"].sel(c=0.5, shock="kick")) == "returned"
    assert (returned == (found["shock_value"].sel(shock="kick", state="x") < 0.5)).all()
    assert (found["probability_low"] <= found["probability"]).all() and (found["fraction_wrong"] == 0).all()
    assert not found["fraction_unresolved"].any()


def test_a_cycle_is_struck_at_every_phase_and_others_need_no_label():
    found = bs.basin_stability(RING, [1, 0], {"kick": {"x": (-2, 2)}}, samples=512)
    phase, x = np.meshgrid(np.linspace(0, 2 * np.pi, 1000), np.linspace(-2, 2, 1000))
    u = (x**2 + np.sin(phase) ** 2 - 1) / 0.2
    shares = [found[name].item() for name in ("probability", "fraction_trapped", "fraction_diverged")]
    np.testing.assert_allclose(shares, [np.mean(abs(u) < 1), np.mean(u < -1), np.mean(u > 1)], atol=0.02)


def pendulum(angle, speed):
    return [speed, 1 - 0.1 * speed - 8 * jnp.sin(angle)]


def ghost(x, y):  # beyond 1 an orbit creeps through a bottleneck for a thousand return times, and then comes home
    return [-x * ((x - 1) ** 2 + 1e-5), -y]


def slowly_closing(x, y):
    return [-0.002 * x - y, x - 0.002 * y]


@pytest.mark.long
@pytest.mark.parametrize("field", [ghost, slowly_closing])
def test_a_slow_return_is_not_taken_for_none(field):
    model = model_of(field, dict.fromkeys("xy", (-3, 3)))
    assert bs.basin_stability(model, [0, 0], {"kick": {"x": (1, 3)}}, samples=32)["probability"] == 1


@pytest.mark.long
def test_a_swinging_machine_agrees_with_scipy():
    model = model_of(pendulum, {"angle": (-np.pi, np.pi), "speed": (-15, 15)}, angles=["angle"])
    found = bs.basin_stability(model, [0, 0], {"both": {"angle": (-np.pi, np.pi), "speed": (-15, 15)}}, samples=64)

    def rates(t, u):
        angle, speed = u.reshape(2, -1)
        return np.r_[speed, 1 - 0.1 * speed - 8 * np.sin(angle)]

    end = solve_ivp(rates, (0, 150), found["shock_value"][0].values.T.ravel(), "DOP853", rtol=1e-9, atol=1e-9).y[
        64:, -1
    ]
    assert words(found["verdict"][0]).tolist() == np.where(np.abs(end) < 1, "returned", "settled").tolist()


@pytest.mark.long
def test_a_chaotic_transient_is_waited_for():
    # Below r = 24.06, Lorenz's orbits all end on one of two spirals, which are mirror images.
    model = literature("lorenz")
    found = bs.basin_stability(model, [7.5, 7.5, 21], {"far": {"x": (-20, 20), "y": (-20, 20), "z": (0, 5)}}, {"r": 22})
    assert found["probability_low"] < 0.5 < found["probability_high"]
    assert found["fraction_settled"] < 0.03


def test_a_start_that_reaches_no_attractor_gives_nan_and_a_warning():
    with pytest.warns(RuntimeWarning, match="At 1 of 2 parameter points"):
        found = bs.basin_stability(RING, [1.5, 0], {"kick": {"x": (0, 1)}}, {"radius": [1.0, 1.5]}, samples=8)
    assert found["probability"].isnull().values.ravel().tolist() == [True, False]


@pytest.mark.parametrize(
    ("initial", "shocks", "message"),
    [
        ({"x": [0, 1]}, {"a": {"x": (0, 1)}}, "one start"),
        ({"x": 1}, {}, "name for each kind"),
        ({"x": 1}, {"x": (0, 1)}, "dict of the states"),
        ({"x": 1}, {"a": {"xx": (0, 1)}}, "In the shock 'a'"),
        ({"x": 1}, {"a": {"x": (1, 0)}}, "must be below"),
        ({"x": 1}, {"a": {"n": (-1, 1)}}, "never negative"),
    ],
)
def test_bad_input_is_refused(initial, shocks, message):
    with pytest.raises(bs.InputError, match=message):
        bs.basin_stability(WELLS, initial, shocks)
