"""When volume is evidence that an orbit is neutral: that of the whole flow, or its own."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import dynamics_at, kinds, model_of

import basinscope as bs
from basinscope.analysis.attractors.kinds.volumes import keeps_a_density, keeps_its_volume
from basinscope.analysis.dynamics.interface import FreeOrbits


def orbits_at(flow, point, state):
    ones = np.ones(len(point))
    return FreeOrbits(
        point=point,
        theta=flow.thetas[point],
        state=state,
        position=flow.position(state),
        fading=np.zeros(state.shape, bool),
        pace=ones,
        steps=ones,
        thorough=ones > 0,
    )


def test_beside_an_attractor_only_a_regular_orbit_counts():
    # Henon and Heiles (1964): a regular orbit at low energy, and one in the chaotic sea just below 1/6.
    def field(x, y, u, v):  # a change of time leaves the orbits, and makes the density 1 / (2 + y)
        return [(2 + y) * rate for rate in (u, v, -x - 2 * x * y, -y - x * x + y * y)]

    model = model_of(field, dict.fromkeys("xyuv", (-1, 1)))
    flow = dynamics_at(model)
    orbits = orbits_at(flow, np.zeros(4, int), np.tile([[0, 0.1, 0.2, 0], [0, -0.15, 0.55, 0]], (2, 1)))
    beside = np.array([False, False, True, True])
    assert keeps_its_volume(flow, orbits, 2**15, beside_attractor=beside).tolist() == [True, True, True, False]


def bouali(x, y, z, k):  # keeps y^2 exp(-x^2/2 - 275 z^2 - 3y)
    return [3 * x * (1 - y) - 2.2 * z, y * (x * x - 1), 0.004 * x - k * z]


def thermostatted_prey(x, y, z, k):  # keeps exp(-x - y - z^2/2)
    return [x * (1 - y - z * (x - 1)), y * (x - 1), (x - 1) ** 2 - x - k * z]


@pytest.mark.parametrize(("field", "populations"), [(bouali, ["y"]), (thermostatted_prey, ["x", "y"])])
def test_a_gamma_density_is_kept_until_a_little_friction_is_added(field, populations):
    box = {name: (0, 3) if name in populations else (-1, 1) for name in "xyz"}
    model = bs.Model(lambda t, s, p: field(*s, p["k"]), list("xyz"), {"k": 0}, box, populations=populations)
    flow = dynamics_at(model, [[0], [1e-5]])
    orbits = orbits_at(flow, np.arange(2), np.tile([0.7, 1.2, 0.05], (2, 1)))
    assert keeps_a_density(flow, orbits).tolist() == [True, False]


@pytest.mark.slow
def test_a_volume_that_only_swings_makes_no_chaotic_attractor():
    # In these coordinates the kept density is none of those that are sought.
    def field(x, w, z):
        rates = bouali(x, jnp.exp(w), z, 0)
        return [rates[0], x * x - 1, rates[2]]

    ds = bs.sweep(model_of(field, {"x": (-5, 5), "w": (-3, 1.3), "z": (-0.13, 0.01)}), samples=32)
    assert set(kinds(ds)) <= {"neutral_orbits"}
