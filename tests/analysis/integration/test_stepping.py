"""Which single steps are accepted."""

import jax
import numpy as np
import pytest
from outcomes import model_of

from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.stepping import Stepper
from basinscope.models.system import system_of


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno3", "kvaerno5"])
def test_no_accepted_step_leaves_a_trapping_disc_however_long_it_is(solver):
    def circle(x, y):  # r' = r (1 - r^2), so no orbit leaves the unit disc
        growth = 1 - x * x - y * y
        return [growth * x - y, growth * y + x]

    chart = chart_of(system_of(model_of(circle, {"x": (-2, 2), "y": (-2, 2)})))
    stepper, theta, rng = Stepper(chart, solver, "cpu"), np.zeros(0), np.random.default_rng(0)

    def step(u, h):
        scale = stepper.error_scale(u, 1e-4, 1e-6, chart.logged)
        u1, _, estimate = stepper.attempt(0.0, h, u, chart.rates(0.0, u, theta), theta, chart.logged, scale)
        return stepper.judge(u, u1, estimate, 1e-4, 1e-6, chart.logged)

    error, u = jax.jit(jax.vmap(step))(rng.uniform(-0.7, 0.7, (4096, 2)), 10 ** rng.uniform(-2, 3, 4096))
    accepted = np.asarray(error <= 1)
    assert 0.1 < accepted.mean() < 0.9
    assert np.hypot(*u[accepted].T).max() < 1.001
