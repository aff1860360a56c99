"""What reaction networks do that small models seldom do: spent species, wide boxes, and modes that do not decay."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import ends, kinds, model_of, words

import basinscope as bs
from basinscope.analysis.attractors.kinds.equilibrium.linearised import _eigenvalues


@pytest.mark.parametrize("seed", range(5))
def test_rounding_does_not_part_a_double_zero_and_slow_modes_are_kept(seed):
    basis, _ = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))
    double_zero = np.array([[0, 1, 0], [0, 0, 0], [0, 0, -1.0]])
    slow = np.diag([-1e-8, -2e-8, -1])
    found = np.sort(_eigenvalues(basis @ np.stack([double_zero, slow]) @ basis.T), axis=1)
    np.testing.assert_allclose(found, [[-1, 0, 0], [-1, -2e-8, -1e-8]], rtol=1e-6, atol=0)


@pytest.mark.long
def test_a_spent_species_under_a_power_is_no_failure():
    def chain(a, b, c):
        return [-50 * a, 50 * a - 100 * b, 1e-4 * (1 - c) + b**2.5]

    model = model_of(chain, dict.fromkeys("abc", (0, 2)), populations=["a", "b", "c"])
    np.testing.assert_allclose(ends(bs.sweep(model, samples=8)), np.tile([0, 0, 1], (8, 1)), atol=1e-9)


@pytest.mark.long
def test_a_level_far_below_the_box_is_not_extinction():
    def ratio(x, y):
        return [1e-9 - x, x / (x + y) * 1e-9 - y]

    ds = bs.sweep(model_of(ratio, dict.fromkeys("xy", (0, 1e3)), populations=["x", "y"]), samples=8)
    golden = (np.sqrt(5) - 1) / 2
    assert kinds(ds) == ["node"] and ds["survives"].all()
    np.testing.assert_allclose(ends(ds), np.tile([1e-9, 1e-9 * golden], (8, 1)), rtol=1e-6)


@pytest.mark.long
def test_a_product_that_piles_up_beside_a_stiff_rest_diverges():
    def piling(x, product):
        return [1e4 * (1 - x), jnp.square(x)]

    ds = bs.sweep(model_of(piling, dict.fromkeys(["x", "product"], (0, 2))), samples=4)
    assert set(words(ds["basin"])) == {"diverged"}
