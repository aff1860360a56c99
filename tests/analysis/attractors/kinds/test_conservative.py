import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import kinds, model_of

import basinscope as bs

pytestmark = pytest.mark.long


def test_henon_heiles_is_regular_at_low_energy_and_largely_chaotic_at_the_top():
    # Henon and Heiles (1964). In the chaotic sea at energy 1/6 the exponent is about 0.125 (Benettin and others 1976).
    model = model_of(lambda x, y, u, v: [u, v, -x - 2 * x * y, -y - x * x + y * y], dict.fromkeys("xyuv", (-1, 1)))
    y = np.tile(np.linspace(-0.3, 0.45, 12), 2)
    energy = np.repeat([1 / 12, 1 / 6 - 1e-3], 12)
    v = np.full(24, 0.12)
    ds = bs.sweep(model, initial=np.column_stack([0 * y, y, np.sqrt(2 * energy - y**2 + 2 * y**3 / 3 - v**2), v]))
    assert kinds(ds) == ["neutral_orbits"] and (ds.basin == 0).all()
    low, top = ds.start_lyapunov.values.reshape(2, 12)
    assert (low == 0).sum() >= 11 and low.max() < 0.03
    assert (top > 0).sum() >= 8 and abs(np.median(top[top > 0]) - 0.125) < 0.025


@pytest.mark.slow
def test_a_thermostat_is_neutral_until_a_little_friction_is_added():
    # Nose and Hoover's oscillator keeps the density exp(-(x^2 + v^2 + z^2)/2).
    model = model_of(lambda x, v, z, k: [v, -x - z * v, v * v - 1 - k * z], dict.fromkeys("xvz", (-2, 2)), {"k": 0})
    assert kinds(bs.sweep(model, samples=8)) == ["neutral_orbits"]
    assert "neutral_orbits" not in kinds(bs.sweep(model, {"k": 1e-4}, samples=8, max_steps=2**14))


@pytest.mark.slow
def test_vast_rates_in_the_box_do_not_hide_that_volumes_shrink():
    # Yu and Wang's flow has the divergence -12.5 everywhere.
    def field(x, y, z):
        return [10 * (y - x), 30 * x - 2 * x * z, jnp.cosh(x * y) - 2.5 * z]

    model = model_of(field, {"x": (-7, 7), "y": (-9, 9), "z": (0, 35)})
    assert kinds(bs.sweep(model, initial={"x": 1, "y": 1, "z": 15})) == ["chaos"]


def test_a_reversible_flow_has_tori_beside_its_attractor():
    # Sprott (2014), Physics Letters A 378: a torus from x = 1, and from x = 2 chaos with the exponent 0.054.
    def field(x, y, z):
        return [y + 2 * x * y + x * z, 1 - 2 * x * x + y * z, x - x * x - y * y]

    ds = bs.sweep(model_of(field, dict.fromkeys("xyz", (-3, 3))), initial=[[2, 0, 0], [1, 0, 0]])
    assert kinds(ds) == ["chaos", "neutral_orbits"] and ds.basin.values.tolist() == [0, 1]
    assert abs(ds.lyapunov.values[0] - 0.054) < 0.005 and ds.start_lyapunov.values[1] == 0


@pytest.mark.slow
def test_tori_that_keep_their_own_volume_are_neutral_until_a_little_friction_is_added():
    # Sprott, Hoover and Hoover (2014), Physical Review E 89: two tori and a limit cycle, all interlocked.
    def field(q, p, z, k):
        return [p, -q - z * p, p * p - 1 - 0.42 * jnp.tanh(q) - k * z]

    model, starts = model_of(field, dict.fromkeys("qpz", (-4, 4)), {"k": 0}), [[-2.7, 0, 0], [-2.3, 0, 0], [3.5, 0, 0]]
    ds = bs.sweep(model, initial=starts)
    assert kinds(ds) == ["cycle", "neutral_orbits"] and ds.basin.values.tolist() == [0, 1, 1]
    assert "neutral_orbits" not in kinds(bs.sweep(model, {"k": 1e-4}, initial=starts))
