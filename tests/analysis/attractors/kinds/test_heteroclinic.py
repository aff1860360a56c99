"""May and Leonard (1975): with a < 1 < b the cycle through the one-species saddles attracts if a + b > 2."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import ends, hard_case, kinds, model_of, reasons, words

import basinscope as bs

pytestmark = pytest.mark.long


def test_the_cycle_attracts_just_where_the_eigenvalues_say():
    a, b = np.random.default_rng(0).uniform((0.5, 1.05), (0.95, 1.6), (12, 2)).T
    points = [{"a": a, "b": b} for a, b in zip(a, b) if abs(a + b - 2) > 0.02]
    ds = bs.sweep(hard_case("may_leonard"), points, samples=8)
    assert (ds.basin == 0).all() and ds.survives.all()
    cycles = (ds.a + ds.b > 2).values
    assert words(ds.kind)[:, 0].tolist() == np.where(cycles, "heteroclinic", "spiral").tolist()
    assert np.allclose(ds.state_min[cycles], 0, atol=1e-6) and np.allclose(ds.state_max[cycles], 1, atol=1e-3)


@pytest.mark.slow
def test_a_species_that_no_saddle_holds_is_extinct():
    def field(t, y, p):
        three = y[:3] * (1 - y[:3] - 0.8 * jnp.roll(y[:3], -1) - 1.3 * jnp.roll(y[:3], 1))
        return jnp.append(three, y[3] * (0.5 - y.sum()))

    ds = bs.sweep(bs.Model(field, list("xyzw"), box=dict.fromkeys("xyzw", (0, 1)), populations=list("xyzw")), samples=8)
    assert kinds(ds) == ["heteroclinic"] and ends(ds, "survives").tolist() == [[True, True, True, False]] * 8


@pytest.mark.slow
def test_states_of_either_sign_give_a_cycle_in_each_octant():
    # Guckenheimer and Holmes (1988): the squares obey May and Leonard's equations.
    def field(t, y, p):
        return y * (1 - y**2 - 0.6 * jnp.roll(y, -1) ** 2 - 1.7 * jnp.roll(y, 1) ** 2)

    ds = bs.sweep(bs.Model(field, list("xyz"), box=dict.fromkeys("xyz", (-1, 1))), samples=32)
    assert kinds(ds) == ["heteroclinic"] * 8
    np.testing.assert_array_equal(np.sign(ends(ds)), np.sign(ds.initial))


@pytest.mark.slow
def test_a_game_whose_shares_spiral_out_to_the_square():
    # Matching pennies, in which agreeing with one's own side pays a little. Divided by x(1 - x) y(1 - y), the field has
    # a positive divergence, so no orbit closes (Dulac).
    def field(x, y):
        return [x * (1 - x) * (1 - 2 * y + 0.2 * (2 * x - 1)), y * (1 - y) * (2 * x - 1)]

    ds = bs.sweep(model_of(field, dict.fromkeys("xy", (0, 1)), populations=["x", "y"]), samples=8)
    assert kinds(ds) == ["heteroclinic"] and np.allclose(ends(ds), 0.5)


def resonance(x, y, p, q, mu):
    """The 2:1 resonance with O(2) symmetry (Armbruster, Guckenheimer and Holmes, 1988). Its orbits are bounded."""
    first = x * x + y * y
    second = p * p + q * q
    a = mu - first - 2 * second
    b = 0.2 - 2 * first - second
    return [a * x + x * p + y * q, a * y + x * q - y * p, b * p - x * x + y * y, b * q - 2 * x * y]


@pytest.mark.parametrize("seed", [0, 2])
def test_a_cycle_off_the_walls_is_neither_chaos_nor_escape(seed):
    model = model_of(resonance, dict.fromkeys("xypq", (-0.5, 0.5)), {"mu": 0.05})
    # The pure modes, p^2 + q^2 = 0.2, are stable for mu < 0.4 - sqrt(0.2).
    resting = bs.sweep(model, {"mu": -0.5}, samples=32, seed=seed)
    assert set(kinds(resting)) == {"equilibrium_line"} and (resting.basin >= 0).all()
    np.testing.assert_allclose(np.hypot(*resting.attractor_state.values[:, 2:].T), np.sqrt(0.2), rtol=1e-6)

    # Beyond, orbits approach a cycle between opposite pure modes, in a plane that depends on the start. Only errors
    # keep them off the saddles, so they are seen to recur, and their exponents mean nothing.
    ds = bs.sweep(model, samples=32, seed=seed)
    assert kinds(ds) == [] and set(words(ds.basin)) == {"unresolved"} and reasons(ds) == {"exponents_unclear"}
