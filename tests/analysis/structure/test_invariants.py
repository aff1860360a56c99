"""Orbits that pass very near an invariant set which later repels them. No orbit crosses such a set."""

import numpy as np
import pytest
from outcomes import ends, hard_case, kinds, model_of, reasons
from scipy.integrate import solve_ivp

import basinscope as bs
from basinscope.analysis.structure.invariants import walls_of
from basinscope.models.system import system_of

PITCHFORK = model_of(
    lambda x, s, c, rate: [s * (x - c) - (x - c) ** 3, rate * (1 - s)],
    {"x": (-1, 1), "s": (-3, -1)},
    {"c": 0, "rate": 0.01},
)


def test_a_slow_pitchfork_keeps_the_side_wherever_the_plane_lies_and_however_deep_the_orbit_goes():
    ds = bs.sweep(PITCHFORK, {"c": [0, 0.3, -0.71], "rate": [0.01, 0.001]}, samples=32)  # down to 1e-700
    side = np.sign(ds.initial[:, 0] - ds.c).transpose("c", "start").values[:, None]
    assert np.allclose(ends(ds)[..., 0], ds.c.values[:, None, None] + side)


def test_a_distance_that_cannot_be_kept_gives_no_label():
    ds = bs.sweep(PITCHFORK, {"c": 0.3, "rate": 1e-5}, initial={"x": [-0.5, 0.5], "s": -3})
    assert ds.fraction_unresolved == 1 and reasons(ds) == {"too_close"}


def test_a_start_on_the_plane_stays_there():
    ds = bs.sweep(PITCHFORK, {"c": 0.3}, initial={"x": 0.3, "s": -2})
    assert ds.fraction_unresolved == 1 and reasons(ds) == {"near_saddle"}


def test_a_share_never_passes_one():
    assert np.allclose(ends(bs.sweep(hard_case("share_wall"), samples=64)), [0, 1])


@pytest.mark.slow
def test_two_states_that_all_but_agree_part_as_they_began():
    def field(a, b, s):
        apart = s * (a - b) - (a - b) ** 3
        return [1 - (a + b) / 2 + apart / 2, 1 - (a + b) / 2 - apart / 2, 0.01 * (1 - s)]

    ds = bs.sweep(model_of(field, {"a": (0, 2), "b": (0, 2), "s": (-3, -1)}), samples=32)
    assert np.allclose(ends(ds) @ [1, -1, 0], np.sign(ds.initial.values @ [1, -1, 0]))


@pytest.mark.slow
def test_shares_never_add_up_to_more_than_one():
    def field(x, y, s):
        total = x + y
        common = -s * (1 - total) * (2 - total)
        return [x * (common + y * (y - x) / total), y * (common + x * (x - y) / total), 0.01 * (1 - s)]

    model = model_of(field, {"x": (0, 0.5), "y": (0, 0.5), "s": (-2, -1)}, populations=["x", "y"])
    ds = bs.sweep(model, samples=16)
    assert np.all(ends(ds)[:, :2] < 1e-6)


@pytest.mark.slow
def test_an_orbit_that_grazes_an_axis_ends_on_the_cycle_that_a_relative_tolerance_gives():
    ds = bs.sweep(hard_case("liu_chen"), samples=16)
    assert kinds(ds) == ["cycle", "cycle"] and (ds.basin >= 0).all()

    def field(t, u):
        x, y, z = u
        return [0.4 * x + y * z, -12 * y - x * z, -5 * z - x * y]

    for slot in range(2):
        times = 10 * ds.period.values[slot] + np.linspace(0, ds.period.values[slot], 20_000)
        start = ds.attractor_state.values[slot] * (1 + 1e-7)
        late = solve_ivp(field, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-60).y
        np.testing.assert_allclose(
            [late.min(axis=1), late.max(axis=1)], [ds.state_min[slot], ds.state_max[slot]], atol=0.02
        )
        np.testing.assert_allclose(late[:, 0], late[:, -1], atol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_an_axis_is_a_wall_only_at_the_parameters_that_make_it_invariant(seed):
    def field(x, y, s, a, b, leak):
        return [s * (x - a) - (y - b) + leak * s, (x - a) + s * (y - b), 1 - s]

    system = system_of(model_of(field, dict.fromkeys("xys", (-2, 2)), {"a": 0, "b": 0, "leak": 0}))
    thetas = np.random.default_rng(seed).uniform(-1, 1, (6, 3)) * np.array([[1, 1, 0], [1, 1, 1]] * 3)
    walls, levels = walls_of(system, thetas)
    assert len(walls) == 1 and np.isnan(levels[1::2]).all()
    np.testing.assert_allclose(levels[::2] * 4, thetas[::2, :2])
