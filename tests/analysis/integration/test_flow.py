"""The loops that only large sweeps use, on a circle r' = r (mu - r^2) that turns once in 2 pi."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from outcomes import model_of

import basinscope as bs
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.flow import Flow, Points
from basinscope.analysis.integration.helping import helped_by
from basinscope.analysis.integration.traps import Trap
from basinscope.analysis.integration.variational import TangentProblem
from basinscope.analysis.structure.walls import Walls
from basinscope.models.system import system_of

MU = np.linspace(0.1, 1, 256)
ON_THE_CYCLE = np.column_stack([np.sqrt(MU), 0 * MU])


@pytest.fixture(scope="module")
def flow():
    def circle(x, y, mu):
        growth = mu - x * x - y * y
        return [growth * x - y, growth * y + x]

    chart = chart_of(system_of(model_of(circle, {"x": (-2, 2), "y": (-2, 2)}, {"mu": 1})))
    points = Points(MU[:, None], np.full(len(MU), np.inf), np.zeros((len(MU), 0)))
    return Flow(chart, Walls(), points, "tsit5", jax.local_devices()[0])


@pytest.mark.parametrize(("solver", "segments"), [("tsit5", 1), ("tsit5", 4), ("kvaerno5", 4)])
def test_the_tangents_give_the_multipliers(flow, solver, segments):
    ones, basis = np.ones_like(ON_THE_CYCLE), np.tile(np.eye(2), (len(MU), 1, 1))
    problem = TangentProblem(ON_THE_CYCLE, ones < 0, basis, ones, MU[:, None], np.inf, 2 * np.pi / segments, 1e-9, 9999)
    solution, states = flow.using(solver).vary(problem._replace(segments=segments))
    expected = np.column_stack([np.exp(-4 * np.pi * MU), 0 * MU, 0 * MU, 1 + 0 * MU]).reshape(-1, 2, 2)
    np.testing.assert_allclose(solution.basis @ solution.triangle, expected, atol=1e-6)
    turns = np.exp(2j * np.pi * np.arange(1, segments + 1) / segments)
    np.testing.assert_allclose(states[:, :segments] @ [1, 1j], np.outer(np.sqrt(MU), turns), atol=1e-6)


def test_a_few_long_orbits_finish_on_narrow_lanes_with_the_right_crossings(flow):
    each, laps = np.arange(len(MU)), np.where(np.arange(len(MU)) % 50 == 7, 300, 1)
    normal, ball = np.tile([0.0, 1.0], (len(MU), 1)), np.tile(10 * np.eye(2), (len(MU), 1, 1))
    traps = Trap(np.full(len(MU), np.inf), ON_THE_CYCLE, 0 * normal, normal, ball).pack()
    problem = flow.problem(ON_THE_CYCLE, each, 1e-9, 10**6, each, after=2 * np.pi * (laps - 0.5), pause=1.0)
    before = flow.tally["lane_steps"]
    end = flow.follow(problem, traps)
    np.testing.assert_array_equal(end.outcome, each)
    np.testing.assert_allclose(end.crossing_time, 2 * np.pi * laps, rtol=1e-7)
    np.testing.assert_allclose(end.crossing, ON_THE_CYCLE, atol=1e-6)
    assert flow.tally["lane_steps"] - before < 32 * end.steps.max()


def test_helping_threads_change_no_result(flow):
    rng, handed = np.random.default_rng(0), []
    problem = flow.problem(rng.uniform(-2, 2, (5000, 2)), np.arange(5000) // 20, 1e-6, rng.integers(16, 400, 5000))
    with ThreadPoolExecutor(2) as pool, helped_by(lambda call, items: handed.extend(items) or pool.map(call, items)):
        helped = flow.follow(problem)
    assert len(handed) > 1
    np.testing.assert_equal(helped, flow.follow(problem))


def test_a_forced_orbit_is_strobed_even_if_its_longest_steps_add_up_to_the_period():
    def field(t, y, p):
        return [1e-9 * jax.numpy.cos(2 * np.pi * t / p["period"])]

    periods, each = np.random.default_rng(0).uniform(0.1, 10, 64), np.arange(64)
    model = bs.Model(field, ["x"], {"period": 1}, {"x": (-1, 1)}, forcing_period=lambda p: p["period"])
    points = Points(periods[:, None], periods, np.zeros((64, 0)))
    flow = Flow(chart_of(system_of(model)), Walls(), points, "tsit5", jax.local_devices()[0])
    end = flow.follow(flow.problem(np.zeros((64, 1)), each, 1e-5, 256, h=1e3))
    np.testing.assert_allclose(end.crossing_time, 42 * periods)  # six steps to a period, and none wasted
