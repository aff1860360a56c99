"""Thresholds, against closed forms and against bisection with SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import bisect

import basinscope as bs

RAMP = bs.load_model("examples/ramp.toml")


def bisected(field, start, duration, has_tipped, low, high):
    def side(value):
        orbit = solve_ivp(field, (0, duration), start, "DOP853", args=(value,), rtol=1e-11, atol=1e-13, max_step=0.2)
        return 1.0 if has_tipped(orbit.y[:, -1]) else -1.0

    return bisect(side, low, high, rtol=1e-8)


def test_the_critical_rates_of_a_tanh_ramp_make_a_curve():
    size = np.array([1.5, 2, 2.5, 3, 4, 5])
    ds = bs.threshold(RAMP, "r", (0.1, 10), initial={"x": -1}, params={"A": size})
    assert ds.threshold_value.dims == ("A", "threshold")
    assert ds.n_thresholds.values.tolist() == [0, 0, 1, 1, 1, 1]
    assert ds.threshold_value.values[2:, 0] == pytest.approx(4 / (size * (size - 2))[2:], rel=1e-7)
    assert ds.fate.sel(A=3).values.tolist() == ["node at (-4)", "diverged"]
    assert bs.threshold(RAMP, "r", (0.1, 10), {"x": -1}, {"A": 2}).threshold_value.shape == (0,)


def test_the_critical_rate_of_a_linear_ramp():
    def field(t, y, p):
        return (y + jnp.minimum(p["r"] * t, 3)) ** 2 - 1

    model = bs.Model(field, ["x"], {"r": 1.0}, {"x": (-8, 2)}, forcing_end=lambda p: 3 / p["r"])
    assert bs.threshold(model, "r", (0.1, 10), {"x": -1}).threshold_value.values == pytest.approx(
        [2.1620322634], rel=1e-7
    )


def test_every_change_is_found_among_wells_that_are_alike():
    def field(t, y, p):
        return [-jnp.sin(y[0] - p["c"])]

    ds = bs.threshold(bs.Model(field, ["x"], {"c": 0.0}, {"x": (-7, 7)}), "c", (0, 20), {"x": 0})
    assert ds.threshold_value.values == pytest.approx(np.pi * np.array([1, 3, 5]), rel=1e-7)


def test_an_attractor_that_only_moves_fast_changes_nothing():
    model = bs.Model(lambda t, y, p: jnp.tanh(1e4 * p["c"]) - y, ["x"], {"c": 0.0}, {"x": (-2, 2)})
    assert bs.threshold(model, "c", (-1, 1.1), {"x": 0}).n_thresholds == 0


def test_a_pulse_of_harvest_ends_a_population_with_an_allee_effect():
    def rate(t, n, effort):
        return n * (1 - n) * (n - 0.2) - effort * n * np.exp(-(((t - 12) / 2) ** 2))

    def field(t, y, p):
        return y * (1 - y) * (y - 0.2) - p["h"] * y * jnp.exp(-(((t - 12) / 2) ** 2))

    model = bs.Model(field, ["n"], {"h": 0.1}, {"n": (0, 1.5)}, populations=["n"], forcing_end=40)
    ds = bs.threshold(model, "h", (0, 3), {"n": 1})
    assert ds.threshold_value.values == pytest.approx([bisected(rate, [1], 40, lambda y: y[0] < 0.2, 0, 3)], rel=1e-6)
    assert ds.fate_kind.values.tolist() == ["node", "node (n extinct)"]


def test_a_pendulum_slips_under_a_torque_that_rises_too_fast():
    def rates(t, y, r, xp=np):
        return [y[1], 0.85 * xp.minimum(r * t, 1) - xp.sin(y[0]) - 0.2 * y[1]]

    model = bs.Model(
        lambda t, y, p: rates(t, y, p["r"], jnp),
        ["phi", "v"],
        {"r": 1.0},
        {"v": (-6, 6)},
        angles=["phi"],
        forcing_end=lambda p: 1 / p["r"],
    )
    ds = bs.threshold(model, "r", (0.05, 5), [0, 0], points=33)
    expected = bisected(rates, [0, 0], 150, lambda y: y[0] > 4, 0.05, 5)
    assert ds.threshold_value.values == pytest.approx([expected], rel=1e-6)
    assert ds.fate_kind.values.tolist() == ["spiral", "cycle"]


@pytest.mark.long
def test_bifurcations_of_the_attractor_are_bracketed():
    def field(t, y, p):
        eaten = y[0] * y[1] / (1 + y[0])
        return [y[0] * (1 - y[0] / p["K"]) - eaten, eaten - 0.5 * y[1]]

    model = bs.Model(field, ["x", "y"], {"K": 2.0}, dict.fromkeys("xy", (0, 5)), populations=["x", "y"])
    ds = bs.threshold(model, "K", (0.5, 4.1), [1, 1], points=33)
    assert ds.threshold_value.values == pytest.approx([1, 3], rel=1e-3)
    assert ds.fate_kind.values.tolist() == ["node (y extinct)", "spiral", "cycle"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameter": "q"}, "parameter 'q'"),
        ({"parameter": 3}, "Name the parameter"),
        ({"interval": (2, 1)}, "empty"),
        ({"interval": (0, 1)}, "no end at r = 0"),
        ({"params": {"r": 1}}, "Leave it out"),
        ({"initial": None}, "no value for 'x'"),
        ({"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(bs.InputError, match=message):
        bs.threshold(RAMP, **{"parameter": "r", "interval": (0.1, 10), "initial": {"x": -1}} | arguments)
