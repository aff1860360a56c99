"""Fields that jump or have corners, with answers in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import ends, hard_case, kinds, model_of, only
from scipy.integrate import solve_ivp

import basinscope as bs
from basinscope.analysis.structure.sliding import with_sliding
from basinscope.models.system import system_of

PLANE = dict.fromkeys("xv", (-2, 2))


def test_a_mass_with_dry_friction_sticks_where_the_half_swings_leave_it():
    ds = bs.sweep(hard_case("dry_friction"), samples=64)
    assert kinds(ds) == ["equilibrium_line"] and (ds.basin == 0).all()
    x, v = ds.initial.values.T
    x = np.sign(v) * (np.hypot(x + np.sign(v), v) - 1)
    while (moving := np.abs(x) > 1).any():
        x = np.where(moving, 2 * np.sign(x) - x, x)
    np.testing.assert_allclose([ds.state_min[0], ds.state_max[0]], [[x.min(), 0], [x.max(), 0]], atol=2e-3)


def test_a_threshold_harvest_holds_the_stock_at_the_threshold():
    model = model_of(
        lambda n, e: [n * (1 - n - jnp.where(n > 0.4, e, 0))], {"n": (0, 2)}, {"e": 0.8}, populations=["n"]
    )
    ds = bs.sweep(model, {"e": [0.3, 0.8, 5]}, samples=8)
    assert (ds.n_attractors == 1).all() and np.allclose(ends(ds)[..., 0].T, [0.7, 0.4, 0.4])


@pytest.mark.slow
def test_a_clock_that_is_pushed_along_its_motion_has_the_exact_cycle():
    found = only(bs.sweep(model_of(lambda x, v: [v, -x - 0.2 * v + jnp.sign(v)], PLANE), samples=16), "cycle")
    half = np.pi / np.sqrt(0.99)
    expected = [1, 2 * half, 1 / np.tanh(0.05 * half), -0.1]
    assert [found.fraction, found.period, found.state_max[0], found.lyapunov_spectrum[1]] == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.slow
def test_a_block_on_a_belt_sticks_and_slips():
    # It is carried at the belt's speed up to x = 1. With less friction once it moves, it swings round x = 0.5 and back.
    def field(x, v):
        grip = 0.5 + 0.5 * jnp.exp(-jnp.abs(v - 0.2) / 0.05)
        return [v, -x - jnp.sign(v - 0.2) * grip]

    def caught(t, y):
        return y[1] - 0.2 - 1e-13

    caught.terminal, caught.direction = True, 1
    slip = solve_ivp(
        lambda t, y: [y[1], -y[0] + 0.5 + 0.5 * np.exp((y[1] - 0.2) / 0.05)],
        (0, 20),
        [1, 0.2],
        events=caught,
        rtol=1e-11,
        atol=1e-13,
    )
    found = only(bs.sweep(model_of(field, PLANE), samples=16), "cycle")
    assert found.fraction == 1 and found.period == pytest.approx(slip.t[-1] + (1 - slip.y[0, -1]) / 0.2, rel=1e-3)


def test_eigenvalues_at_a_corner_decide_nothing():
    # JAX gives the corner the mean slope, -1 + k/2. The true slope on the right is -1 + k.
    model = model_of(lambda x, k: [-x + k * jnp.maximum(x, 0) - x**3], {"x": (0, 2)}, {"k": 0.5})
    ds = bs.sweep(model, {"k": [0.5, 1.5]}, samples=8)
    assert (ds.n_attractors == 1).all() and np.allclose(ends(ds)[..., 0].T, [0, 0.5**0.5])


@pytest.mark.slow
def test_a_cycle_across_the_corners_of_liebigs_minimum():
    ds = bs.sweep(hard_case("plankton"), samples=32)
    assert set(kinds(ds)) == {"cycle"} and (ds.basin >= 0).all()
    periods = {
        tuple(np.flatnonzero(alive[:5]) + 1): period for alive, period in zip(ds.survives.values, ds.period.values)
    }
    assert [periods[1, 2, 3], periods[1, 4, 5]] == pytest.approx([12.0, 16.2], abs=0.06)


def test_a_continuous_field_is_left_as_it_is():
    system = system_of(
        model_of(lambda x, v: [jnp.where(x > 0, x, 0) - v, jnp.sign(v) * v**2 + jnp.floor(0.0 * x)], PLANE)
    )
    assert with_sliding(system) is system
