"""Orbits that run off, and orbits that only seem to."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import ends, hard_case, kinds, model_of, words
from scipy.integrate import solve_ivp

import basinscope as bs


@pytest.mark.parametrize(
    ("name", "exponent"), [("sprott_g", 0.034), pytest.param("sprott_o", 0.049, marks=pytest.mark.slow)]
)
def test_escaping_starts_are_diverged_and_do_not_hide_the_attractor(name, exponent):
    fields = {
        "sprott_g": lambda t, u: [0.4 * u[0] + u[2], u[0] * u[2] - u[1], u[1] - u[0]],
        "sprott_o": lambda t, u: [u[1], u[0] - u[2], u[0] + u[0] * u[2] + 2.7 * u[1]],
    }

    def far(t, u):
        return np.abs(u).max() - 1e3

    far.terminal = True
    ds = bs.sweep(hard_case(name), samples=16)
    assert kinds(ds) == ["chaos"] and ds.lyapunov[0] == pytest.approx(exponent, rel=0.05)
    escapes = [solve_ivp(fields[name], (0, 150), u, "DOP853", events=far, rtol=1e-9).status for u in ds.initial.values]
    assert words(ds.basin).tolist() == ["diverged" if escaped else "" for escaped in escapes]


def test_an_excursion_to_1e39_comes_back():
    ds = bs.sweep(model_of(lambda x, s: [s * x, -0.01 * (1 + s)], {"x": (0.5, 1), "s": (1.5, 2)}), samples=8)
    assert np.allclose(ends(ds), [0, -1])


def test_a_drift_beside_an_oscillation_diverges_only_if_nothing_ends_it():
    def field(t, y, p):
        return [1 + jnp.sin(t) - p["leak"] * y[0]]

    model = bs.Model(field, ["x"], {"leak": 0}, {"x": (0, 1)}, forcing_period=2 * np.pi)
    ds = bs.sweep(model, {"leak": [0, 1e-7]}, samples=2, max_steps=2**15)
    assert ds.fraction_diverged.values.tolist() == [1, 0]


@pytest.mark.slow
def test_a_hopeless_start_gets_no_wrong_label():
    # For y > 0 the flow keeps the density y^2 exp(-x^2/2 - 275 z^2 - 3y), so its chaos is no attractor.
    ds = bs.sweep(hard_case("slow_chaos"), samples=16)
    assert set(kinds(ds)) <= {"neutral_orbits"}
    assert not (words(ds.basin) == "diverged")[ds.initial.values[:, 1] > 0].any()
