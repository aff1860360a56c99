"""Mildly stiff orbits of a large sweep take implicit steps, and end where they must."""

import numpy as np
import pytest
from outcomes import model_of

from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.scale import Scale

pytestmark = pytest.mark.long


def labels(model, starts, trajectories):
    engine = Engine(model, Settings(), scale=Scale(points=1, trajectories=trajectories))
    return engine.label(np.zeros((1, 0)), np.zeros(len(starts), int), starts)


def test_slow_wells_beside_a_fast_mode_are_reached_in_far_fewer_steps():
    model = model_of(lambda x, y: [1e-2 * (x - x**3), 20 * (x * x - y)], {"x": (-2, 2), "y": (0, 4)})
    starts = np.random.default_rng(0).uniform([-1e-3, 0], [1e-3, 4], (256, 2))
    plain = labels(model, starts, trajectories=256)
    hurried = labels(model, starts, trajectories=10**6)
    np.testing.assert_allclose(hurried.attractors.state[hurried.basin, 0], np.sign(starts[:, 0]))
    assert hurried.steps < plain.steps / 4


def test_an_orbit_is_not_held_on_an_unstable_spiral():
    def field(x, y, z):  # r' = r (1 - r^2) / 200, with the period 20 pi
        growth = (1 - x * x - y * y) / 200
        return [growth * x - y / 10, growth * y + x / 10, 20 * (x - z)]

    model = model_of(field, {"x": (-2, 2), "y": (-2, 2), "z": (-2, 2)})
    starts = np.geomspace(1e-10, 1e-2, 16)[:, None] * np.ones(3)
    found = labels(model, starts, trajectories=10**6)
    assert (found.basin == 0).all() and found.attractors.kind.tolist() == [Kind.CYCLE]
    assert found.attractors.period == pytest.approx(20 * np.pi, rel=1e-6)
