"""Networks on tapes, against the field as it was written, LAPACK and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import basinscope as bs
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.networks import is_network, quick_rhs, sparse_solver_of
from basinscope.models.system import system_of

N = 10
STATES = [f"x{i}" for i in range(N)]
BOX = dict.fromkeys(STATES, (0, 3))


def cascade(t, y, p):
    """Each species feeds the next, and the last also grows by itself. At rest, species i is feed / (1 + i)."""
    flows = [p["feed"], *((1 + i) * y[i] for i in range(N - 1))]
    rates = [flows[i] - flows[i + 1] for i in range(N - 1)]
    return [*rates, y[-1] * (flows[-1] - N * y[-1]) * (2 + p["swing"] * jnp.sin(t))]


def chart(field):
    model = bs.Model(field, STATES, {"feed": 2.0, "swing": 0.0}, BOX, populations=STATES, forcing_period=2 * np.pi)
    return chart_of(system_of(model))


def test_rates_and_slopes_are_those_of_the_field_under_nested_maps():
    system = chart(cascade).system
    assert is_network(system) and quick_rhs(system) is not system.rhs
    rng = np.random.default_rng(0)
    places = rng.uniform(0.1, 2, (3, 35)), rng.uniform(0.1, 2, (3, 35, N)), rng.uniform(0.5, 1, (3, 35, 2))

    def with_slopes(field):
        def at(*place):
            return field(*place), *jax.jacfwd(field, argnums=(0, 1))(*place), jax.jacfwd(field, argnums=2)(*place)

        return jax.jit(jax.vmap(jax.vmap(at)))(*places)

    for found, expected in zip(with_slopes(quick_rhs(system)), with_slopes(system.rhs)):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


def on_arrays(t, y, p):
    return y * (1 - np.random.default_rng(0).random((N, N)) @ y)


def with_a_sort(t, y, p):
    return [rate * jnp.sort(y)[0] for rate in cascade(t, y, p)]


@pytest.mark.parametrize("field", [on_arrays, with_a_sort])
def test_a_field_that_suits_no_tape_stays_as_it_is(field):
    system = chart(field).system
    assert quick_rhs(system) is system.rhs and sparse_solver_of(system) is None


def test_a_field_with_a_scaled_sparse_matrix_goes_on_a_tape():
    ring = np.eye(N) - np.roll(np.eye(N), 1, axis=1)
    system = chart(lambda t, y, p: 1 - p["feed"] * ring.T @ jnp.sin(ring @ y) - y).system
    y = np.random.default_rng(0).uniform(0, 3, N)
    assert quick_rhs(system) is not system.rhs
    np.testing.assert_allclose(
        quick_rhs(system)(0.0, y, system.theta), 1 - 2 * ring.T @ np.sin(ring @ y) - y, atol=1e-12
    )


def random_reactions(seed):
    """Mass action and saturation between random species, with a mean field that all feel, and one that is logged."""
    reactions = np.random.default_rng(seed).integers(0, N - 1, (2 * N, 3))

    def field(t, y, p):
        mean = sum(y[i] for i in range(N)) / N
        rates = [p["feed"] - mean * y[i] for i in range(N - 1)]
        for number, (a, b, product) in enumerate(reactions):
            flux = y[a] * y[b] / (1 + y[a] * (number % 2))
            rates[a] -= flux
            rates[b] -= flux
            rates[product] += flux
        return [*rates, y[-1] * (y[0] - mean)]

    return field


@pytest.mark.parametrize("seed", range(3))
def test_the_sparse_equations_of_a_stiff_step_have_lapacks_solution_and_sign(seed):
    own = chart(random_reactions(seed))
    assert own.logged[-1] and sparse_solver_of(own.system)
    rng = np.random.default_rng(seed)
    shifts = rng.uniform(-8, 8, 12)
    states, sides = rng.uniform(0.1, 2, (2, len(shifts), N))
    theta = own.system.theta

    def solved(u, shift, side):
        solve, sign = own.sparse_solve(0.0, u, theta, rate=own.rates(0.0, u, theta), shift=shift)
        return solve(side), sign, shift * np.eye(N) - jax.jacfwd(lambda u: own.rates(0.0, u, theta))(u)

    found, signs, matrices = jax.jit(jax.vmap(solved))(states, shifts, sides)
    np.testing.assert_allclose(found, np.linalg.solve(matrices, sides[..., None])[..., 0], rtol=1e-6)
    np.testing.assert_array_equal(signs, np.linalg.slogdet(matrices).sign)
    assert len(np.unique(signs)) == 2


@pytest.mark.long
def test_a_stiff_network_comes_to_its_known_rest():
    def stiff(t, y, p):
        first, *others = cascade(0.0, y, p)
        return [1e6 * first, *others]

    ds = bs.sweep(bs.Model(stiff, STATES, {"feed": 2.0, "swing": 0.0}, BOX, populations=STATES), samples=4)
    assert (ds["basin"] == 0).all() and ds["checked_count"] == 4
    np.testing.assert_allclose(ds["attractor_state"][0], 2 / np.arange(1, N + 1), rtol=1e-8)
