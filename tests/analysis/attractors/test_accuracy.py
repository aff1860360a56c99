"""The check of labels at a tighter tolerance, on the tangled basins of the forced Duffing oscillator."""

import numpy as np
from outcomes import ends, literature
from scipy.integrate import solve_ivp

import basinscope as bs


def test_a_tolerance_that_spoils_labels_is_tightened_and_the_share_of_wrong_ones_is_reported():
    ds = bs.sweep(literature("duffing"), samples=256, rtol=3e-3, atol=3e-4)
    assert ds.checked_count >= 128 and ds.fraction_wrong <= 0.02

    def field(t, u):
        x, v = u.reshape(2, -1)
        return np.concatenate([v, -0.08 * v - x**3 + 0.2 * np.cos(t)])

    times = 2 * np.pi * np.arange(90, 96)
    late = solve_ivp(field, (0, times[-1]), ds.initial.values.T.ravel(), "DOP853", times, rtol=1e-11, atol=1e-12).y
    gaps = np.abs(late.reshape(2, -1, 6) - ends(ds, "attractor_state").T[:, :, None]).max(axis=0).min(axis=1)
    assert (gaps > 0.01).mean() <= 0.02
