"""Sweeps of models with a common phase, against closed forms and SciPy on the model in differences."""

import numpy as np
import pytest
from continued import words, written
from scipy.integrate import solve_ivp

import basinscope as bs

MACHINES = (
    "p0 = w0; p1 = w1; p2 = w2; w0 = 1 - a*w0 + K*sin(p1 - p0); "
    "w1 = -1 - a*w1 + K*(sin(p0 - p1) + sin(p2 - p1)); w2 = 1 - a*w2 + K*sin(p1 - p2)"
)


def test_two_oscillators_lock_or_slip_as_adlers_equation_says():
    """d = a - b obeys d' = 1 - 2 k sin(d). The amplitude r is there to be carried along."""
    model = written("a = 3 + k*sin(b - a); r = 2*(1 - r); b = 2 + k*sin(a - b)", angles="a b", k=1)
    ds = bs.sweep(model, {"k": [0.3, 1.0]}, samples=32).isel(attractor=0)
    assert words(ds.kind) == ["cycle", "node"] and (ds.basin == 0).all()
    assert ds.period[0] == pytest.approx(2 * np.pi / 0.8, rel=1e-6)
    assert ds.attractor_state[1].values == pytest.approx([np.pi / 6, 1, 0])
    assert ds.lyapunov_spectrum[1].values == pytest.approx([-(3**0.5), -2, np.nan], nan_ok=True)
    assert ds.return_time[1] == pytest.approx(3**-0.5)


def test_a_cycle_in_polar_coordinates_stays_a_cycle():
    model = written("r = r*(1 - r^2)*(r^2 - 4)*(r^2 - 9); a = w*(r - 1)", box=(0.1, 3.1), angles="a", w=2)
    starts = {"r": np.linspace(0.5, 3.05, 64), "a": np.linspace(0, 1, 32)}  # two tiles, which are told the attractors
    ds = bs.sweep(model, initial=starts)
    inner, outer = (ds.isel(attractor=int(ds.basin[i, 0])) for i in (0, -1))
    assert (ds.basin == np.where(starts["r"] < 2, int(inner.attractor), int(outer.attractor))[:, None]).all()
    assert (words(inner.kind), words(outer.kind)) == ("node", "cycle")
    assert float(outer.period) == pytest.approx(np.pi / 2)
    assert outer.lyapunov_spectrum.values == pytest.approx([0, -720])


@pytest.mark.slow
def test_three_machines_have_the_basins_of_the_model_in_differences():
    def differences(t, y):
        d0, d1, w0, w1, w2 = y
        left = 4 * np.sin(d1 - d0)
        right = 4 * np.sin(d1)
        return [w0 - w2, w1 - w2, 1 - 0.1 * w0 + left, -1 - 0.1 * w1 - left - right, 1 - 0.1 * w2 + right]

    ds = bs.sweep(written(MACHINES, box=(-12, 12), angles="p0 p1 p2", K=4, a=0.1), samples=32)
    assert (ds.basin >= 0).all()
    for (p0, p1, p2, *speeds), slot in zip(ds.initial.values, ds.basin.values):
        run = solve_ivp(differences, (0, 400), [p0 - p2, p1 - p2, *speeds], "DOP853", [300, 400], rtol=1e-9, atol=1e-9)
        mean = ds.state_mean.values[slot, 3:]
        assert np.diff(run.y[:2]).ravel() / 100 == pytest.approx(mean[:2] - mean[2], abs=0.05)
    (locked,) = np.flatnonzero(np.array(words(ds.kind)) == "spiral")
    assert ds.attractor_state.values[locked] == pytest.approx([0, -np.arcsin(1 / 6), 0, *[10 / 3] * 3], abs=1e-9)
