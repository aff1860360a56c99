"""The loops that only large sweeps use, on a circle r' = r (mu - r^2) that turns once in 2 pi."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from outcomes import dynamics_at, model_of

import basinscope as bs
from basinscope.analysis.integration.helping import helped_by
from basinscope.analysis.integration.legs import Leg, TangentLeg, TrapRange
from basinscope.analysis.integration.traps import Trap

MU = np.linspace(0.1, 1, 256)
EACH = np.arange(len(MU))
ON_THE_CYCLE = np.column_stack([np.sqrt(MU), 0 * MU])


@pytest.fixture(scope="module")
def flow():
    def circle(x, y, mu):
        growth = mu - x * x - y * y
        return [growth * x - y, growth * y + x]

    return dynamics_at(model_of(circle, {"x": (-2, 2), "y": (-2, 2)}, {"mu": 1}), MU[:, None])


@pytest.mark.parametrize(("stiff", "segments"), [(False, 1), (False, 4), (True, 4)])
@pytest.mark.long
def test_the_tangents_give_the_multipliers(flow, stiff, segments):
    legs = TangentLeg(
        point=EACH,
        u=ON_THE_CYCLE,
        logged=np.zeros(ON_THE_CYCLE.shape, bool),
        unit=np.ones(ON_THE_CYCLE.shape),
        basis=np.tile(np.eye(2), (len(MU), 1, 1)),
        rtol=1e-9,
        budget=9999,
        segment_time=2 * np.pi / segments,
        segments=segments,
    )
    end, states = (flow.for_stiff_orbits if stiff else flow).carry_tangents(legs)
    expected = np.column_stack([np.exp(-4 * np.pi * MU), 0 * MU, 0 * MU, 1 + 0 * MU]).reshape(-1, 2, 2)
    np.testing.assert_allclose(end.basis @ end.triangle, expected, atol=1e-6)
    turns = np.exp(2j * np.pi * np.arange(1, segments + 1) / segments)
    np.testing.assert_allclose(states[:, :segments] @ [1, 1j], np.outer(np.sqrt(MU), turns), atol=1e-6)


def test_a_few_long_orbits_finish_on_narrow_lanes_with_the_right_crossings(flow):
    laps = np.where(EACH % 50 == 7, 300, 1)
    traps = Trap(
        patience=np.full(len(MU), np.inf),
        centre=ON_THE_CYCLE,
        linear=np.zeros(ON_THE_CYCLE.shape),
        normal=np.tile([0.0, 1.0], (len(MU), 1)),
        shape=np.tile(10 * np.eye(2), (len(MU), 1, 1)),
    )
    legs = Leg(
        point=EACH,
        start=flow.position(ON_THE_CYCLE),
        rtol=1e-9,
        budget=10**6,
        traps=TrapRange(first=EACH, count=1, sections=1),
        after=2 * np.pi * (laps - 0.5),
        pauses=True,
    )
    before = flow.runner.steps.executed
    end = flow.follow(legs, traps.pack())
    np.testing.assert_array_equal(end.outcome, EACH)
    np.testing.assert_allclose(end.crossing_time, 2 * np.pi * laps, rtol=1e-7)
    np.testing.assert_allclose(end.crossing, ON_THE_CYCLE, atol=1e-6)
    assert flow.runner.steps.executed - before < 32 * end.steps.max()


def test_helping_threads_change_no_result(flow):
    rng = np.random.default_rng(0)
    start = flow.position(rng.uniform(-2, 2, (5000, 2)))
    legs = Leg(point=np.arange(5000) // 20, start=start, rtol=1e-6, budget=rng.integers(16, 400, 5000))
    handed = []
    with ThreadPoolExecutor(2) as pool, helped_by(lambda call, items: handed.extend(items) or pool.map(call, items)):
        helped = flow.follow(legs)
    assert len(handed) > 1
    np.testing.assert_equal(helped, flow.follow(legs))


def test_a_forced_orbit_is_strobed_even_if_its_longest_steps_add_up_to_the_period():
    def field(t, y, p):
        return [1e-9 * jax.numpy.cos(2 * np.pi * t / p["period"])]

    periods = np.random.default_rng(0).uniform(0.1, 10, 64)
    model = bs.Model(field, ["x"], {"period": 1}, {"x": (-1, 1)}, forcing_period=lambda p: p["period"])
    forced = dynamics_at(model, periods[:, None], solver="tsit5")
    start = forced.position(np.zeros((64, 1)))
    start = start._replace(memory=start.memory._replace(step_size=1e3))
    end = forced.follow(Leg(point=np.arange(64), start=start, rtol=1e-5, budget=256))
    np.testing.assert_allclose(end.crossing_time, 42 * periods)  # six steps to a period, and none wasted
