"""The proof that a community has one attractor, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import basinscope as bs
from basinscope.analysis.attractors.kinds.equilibrium.proof import is_diagonally_stable, sole_attractors
from basinscope.analysis.integration.chart import chart_of
from basinscope.models.system import system_of

N = 10
STATES = [f"y{i}" for i in range(N)]


def community(field, params=None):
    return bs.Model(field, STATES, params, dict.fromkeys(STATES, (0, 2)), populations=STATES)


def proved(field):
    system = system_of(community(lambda t, y, p: field(y)))
    return sole_attractors(chart_of(system), system.theta[None]).state


def competition(rng):
    matrix = rng.uniform(0, 0.6, (N, N))
    np.fill_diagonal(matrix, 1)
    return np.ones(N), matrix


def food_chain(rng):
    """Each level eats the one below, and turns a tenth of that into its own kind."""
    attack = np.diag(rng.uniform(2, 5, N - 1), 1)
    return np.r_[20, np.full(N - 1, -0.01)], 0.1 * np.eye(N) + attack - 0.1 * attack.T


def mutualists_in_odd_units(rng):
    return rng.normal(0.5, 1, N), (np.eye(N) - rng.uniform(0, 0.1, (N, N))) * 10 ** rng.uniform(-2, 2, N)


def rest_by_scipy(growth, matrix, start):
    present = start > 0
    own = matrix[np.ix_(present, present)]
    logs = solve_ivp(
        lambda t, u: growth[present] - own @ np.exp(u),
        (0, 1e5),
        np.log(start[present]),
        "LSODA",
        rtol=1e-10,
        atol=1e-12,
    )
    rest = np.zeros(N)
    rest[present] = np.exp(logs.y[:, -1])
    return rest


@pytest.mark.parametrize("make", [competition, food_chain, mutualists_in_odd_units])
def test_the_attractor_is_where_scipy_ends(make):
    rng = np.random.default_rng(1)
    growth, matrix = make(rng)
    (state,) = proved(lambda y: y * (growth - matrix @ y))
    for start in rng.uniform(0.01, 2, (2, N)):
        np.testing.assert_allclose(state, rest_by_scipy(growth, matrix, start), rtol=1e-6, atol=1e-12)


def test_pairs_are_diagonally_stable_as_the_closed_form_says():
    """That is when the diagonal and the determinant are positive."""
    matrices = np.random.default_rng(0).normal(size=(2000, 2, 2))
    own = matrices[:, 0, 0] * matrices[:, 1, 1]
    expected = (matrices[:, 0, 0] > 0) & (own > 0) & (np.linalg.det(matrices) > 0)
    with np.errstate(all="ignore"):
        found = is_diagonally_stable(matrices)
    assert not (found & ~expected).any() and found.sum() > 0.95 * expected.sum()


@pytest.mark.parametrize(("losing", "expected"), [(1.1, True), (1.3, False)])
def test_may_and_leonards_ring_is_proved_only_while_its_rest_is_stable(losing, expected):
    """That is while its two coefficients add up to less than 2."""
    ring = np.eye(3) + 0.8 * np.roll(np.eye(3), 1, axis=1) + losing * np.roll(np.eye(3), 2, axis=1)
    assert is_diagonally_stable(ring[None])[0] == expected


@pytest.mark.parametrize(
    "field",
    [
        lambda y: y * (1 + y - 2 * y.sum()),  # each species alone is stable
        lambda y: y * (1 - y + 9 * jnp.maximum(y - 5, 0) / (1 + 0.01 * y**2)),  # an attractor beyond the box
        lambda y: y * (1 - y) * (y - 0.2),
        lambda y: y * (np.arange(N) - y),  # one is on the brink
        lambda y: y * (1 - y) + 1e-3 * (jnp.roll(y, 1) - y),
    ],
)
def test_nothing_is_claimed_of_other_fields(field):
    assert len(proved(field)) == 0


@pytest.mark.long
def test_a_start_that_lacks_a_survivor_ends_elsewhere_and_other_points_are_searched():
    growth, matrix = competition(np.random.default_rng(1))
    model = community(lambda t, y, p: y * (1 - p["A"] @ y), {"A": matrix})
    whole = np.full(N, 0.5)
    lacking = np.where(np.arange(N) == rest_by_scipy(growth, matrix, whole).argmax(), 0, whole)
    exclusion = 2 - np.eye(N)
    starts = [dict(zip(STATES, start * np.linspace(1, 2, N))) for start in (whole, lacking)]
    ds = bs.sweep(model, [{"A": exclusion}, {"A": matrix}], initial=starts)
    assert ds["n_attractors"].values.tolist() == [N, 1]
    for start, slot in zip((whole, lacking), ds["basin"].values[1]):
        np.testing.assert_allclose(ds["attractor_state"][1, slot], rest_by_scipy(growth, matrix, start), atol=1e-7)
