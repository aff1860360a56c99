"""The check of labels at a tighter tolerance, on the tangled basins of the forced Duffing oscillator."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import ends, literature, model_of
from scipy.integrate import solve_ivp

import basinscope as bs


def test_a_tolerance_that_spoils_labels_is_tightened_and_the_share_of_wrong_ones_is_reported():
    ds = bs.sweep(literature("duffing"), samples=260, rtol=3e-3, atol=3e-4)
    assert ds.checked_count >= 128 and ds.fraction_wrong <= 0.02

    def field(t, u):
        x, v = u.reshape(2, -1)
        return np.concatenate([v, -0.08 * v - x**3 + 0.2 * np.cos(t)])

    times = 2 * np.pi * np.arange(90, 96)
    late = solve_ivp(field, (0, times[-1]), ds.initial.values.T.ravel(), "DOP853", times, rtol=1e-11, atol=1e-12).y
    gaps = np.abs(late.reshape(2, -1, 6) - ends(ds, "attractor_state").T[:, :, None]).max(axis=0).min(axis=1)
    assert (gaps > 0.01).mean() <= 0.02


def test_a_small_sweep_checks_every_start_and_keeps_no_label_that_the_check_overturns():
    # The distance b from the curve x = sin(3 y) obeys b' = b - b^3. The default tolerance cannot keep a b of 1e-7.
    def field(x, y):
        beside = x - jnp.sin(3 * y)
        return [beside - beside**3 - 3 * y * jnp.cos(3 * y), -y]

    y = np.linspace(0.5, 2, 16)
    side = np.resize([1, -1], 16)
    starts = np.column_stack([np.sin(3 * y) + 1e-7 * side, y])
    model = model_of(field, {"x": (-2, 2), "y": (-2, 2)})
    np.testing.assert_allclose(ends(bs.sweep(model, initial=starts))[:, 0], side)
    # Alone, a start has no others to show that the tolerance is too loose.
    for start, own_side in zip(starts[-4:], side[-4:]):
        ds = bs.sweep(model, initial=start[None])
        assert ds.checked_count == 1 and ends(ds)[0, 0] == pytest.approx(own_side)
