"""The linearly implicit solver, against closed forms and SciPy."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from basinscope.analysis.dynamics.flows.rosenbrock import Rodas5P


def one_step(field, y, duration):
    term = diffrax.ODETerm(lambda t, y, _: field(t, y))
    end, estimate, *_ = Rodas5P().step(term, 0.0, duration, jnp.asarray(y), None, None, False)
    return np.asarray(end), np.asarray(estimate)


@pytest.mark.parametrize("n", [2, 10])
def test_a_step_has_order_five_on_a_field_that_changes_with_time(n):
    def field(t, y):
        return jnp.roll(y, 1) * y - y**3 + jnp.cos(t + jnp.arange(n))

    y = np.linspace(0.5, 1, n)
    errors = []
    for duration in (0.1, 0.05):
        exact = solve_ivp(field, (0, duration), y, method="DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
        errors.append(np.abs(one_step(field, y, duration)[0] - exact).max())
    assert errors[0] / errors[1] > 2**5.3 and errors[1] < 1e-7


def test_diffrax_solves_a_very_stiff_equation_with_it_in_few_steps():
    term = diffrax.ODETerm(lambda t, y, _: -1e8 * (y - jnp.sin(t)) + jnp.cos(t))
    control = diffrax.PIDController(rtol=1e-7, atol=1e-9)
    solution = diffrax.diffeqsolve(term, Rodas5P(), 0.0, 10.0, 1e-3, jnp.zeros(1), stepsize_controller=control)
    assert solution.ys.item() == pytest.approx(np.sin(10), abs=1e-6)
    assert solution.stats["num_steps"] < 300


@pytest.mark.parametrize("n", [3, 10])
def test_a_step_that_outruns_a_growing_mode_is_refused_however_small_that_mode_is(n):
    rotation, _ = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))
    saddle = rotation @ np.diag([1.0, *-np.arange(1.0, n)]) @ rotation.T
    y = 1e-12 * rotation[:, 0]
    assert np.isfinite(one_step(lambda t, y: saddle @ y, y, 1.0)[1]).all()
    assert np.isinf(one_step(lambda t, y: saddle @ y, y, 10.0)[1]).all()
