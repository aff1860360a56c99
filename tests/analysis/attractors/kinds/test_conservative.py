import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import kinds, model_of

import basinscope as bs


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
