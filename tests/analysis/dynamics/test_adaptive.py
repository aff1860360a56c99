"""Which single steps are accepted."""

import jax
import numpy as np
import pytest
from outcomes import model_of

from basinscope.analysis.dynamics.flows.adaptive import AdaptiveSolver, Origin
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.steppers import Tolerance
from basinscope.models.system import system_of


@pytest.mark.parametrize("name", ["tsit5", "kvaerno3", "kvaerno5", "rodas5p"])
def test_no_accepted_step_leaves_a_trapping_disc_however_long_it_is(name):
    def circle(x, y):  # r' = r (1 - r^2), so no orbit leaves the unit disc
        growth = 1 - x * x - y * y
        return [growth * x - y, growth * y + x]

    chart = chart_of(system_of(model_of(circle, {"x": (-2, 2), "y": (-2, 2)})))
    solver = AdaptiveSolver(chart, name)
    tolerance = Tolerance(rtol=1e-4, atol=1e-6)
    theta = np.zeros(0)

    def step(u, duration):
        origin = Origin(t=0.0, u=u, rate=chart.rates(0.0, u, theta), theta=theta, logged=chart.logged)
        trial = solver.attempt(origin, duration, solver.allowed_error(u, tolerance, chart.logged))
        return solver.judge(u, trial, tolerance, chart.logged)

    rng = np.random.default_rng(0)
    error, u = jax.jit(jax.vmap(step))(rng.uniform(-0.7, 0.7, (4096, 2)), 10 ** rng.uniform(-2, 3, 4096))
    accepted = np.asarray(error <= 1)
    assert 0.1 < accepted.mean() < 0.9
    assert np.hypot(*u[accepted].T).max() < 1.001
