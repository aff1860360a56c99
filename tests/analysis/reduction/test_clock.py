"""Sweeps of models with time written as a state, against SciPy."""

import numpy as np
import pytest
from continued import words, written
from scipy.integrate import solve_ivp

import basinscope as bs


def test_each_start_begins_at_its_own_phase_and_each_point_has_its_own_period():
    model = written("s = c; x = x - x^3 + A*sin(2*s)", c=1, A=0.3)
    rates = [-0.5, 2.0]
    starts = np.random.default_rng(0).uniform([-5, -0.2], [5, 0.2], (24, 2))
    ds = bs.sweep(model, {"A": [0.3, 0], "c": rates}, starts)
    assert words(ds.kind) == [[["cycle"] * 2] * 2, [["node"] * 2] * 2]
    for c in rates:
        one = ds.sel(A=0.3, c=c)
        period = np.pi / abs(c)
        assert one.period.values == pytest.approx(period)
        assert (one.state_max - one.state_min).sel(state="s").values == pytest.approx(np.pi)

        def field(t, y, c=c):  # with the integral of the Jacobian
            s, x, _ = y
            return [c, x - x**3 + 0.3 * np.sin(2 * s), 1 - 3 * x**2]

        ends = [solve_ivp(field, (0, 30), [*start, 0], rtol=1e-9, atol=1e-9).y[1, -1] for start in starts]
        assert (np.sign(one.state_mean.values[one.basin.values, 1]) == np.sign(ends)).all()
        assert (np.sign(ends) != np.sign(starts[:, 1])).any()
        state = one.attractor_state.values[0]
        _, x, contraction = solve_ivp(field, (0, period), [*state, 0], rtol=1e-11, atol=1e-11).y[:, -1]
        assert (x, contraction / period) == pytest.approx((state[1], float(one.lyapunov[0])), rel=1e-5)


def test_a_drive_without_a_period_gives_no_label():
    ds = bs.sweep(written("s = 1; x = -x + sin(s) + sin(sqrt(2)*s)"), samples=8)
    assert ds.fraction_unresolved == 1 and ds.reason_count.sel(reason="aperiodic") == 8
