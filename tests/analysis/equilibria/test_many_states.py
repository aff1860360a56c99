"""Equilibria of models with more states than a whole Jacobian is worth."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import basinscope as bs
from basinscope.analysis.attractors.kinds.equilibrium.stable import stable_equilibria
from basinscope.analysis.equilibria.roots import find_roots, polish
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.field import linearise
from basinscope.models.system import system_of


def model_of(field, n, populations=True):
    states = [f"y{i}" for i in range(n)]
    box = dict.fromkeys(states, (0, 1))
    return bs.Model(lambda t, y, p: field(y), states, box=box, populations=states if populations else ())


def stable(model):
    system = system_of(model)
    with np.errstate(all="ignore"):
        return stable_equilibria(chart_of(system), system.theta[None]).state


def symmetric_competition(n):
    """A community whose one attractor minimises y A y / 2 - sum(y) over y >= 0, and that attractor."""
    overlap = np.random.default_rng(n).random((n, n)) ** 4
    matrix = overlap @ overlap.T / (overlap @ overlap.T).max() + 0.1 * np.eye(n)
    root = np.linalg.cholesky(matrix)
    attractor, _ = nnls(root.T, np.linalg.solve(root, np.ones(n)))
    return matrix, attractor


@pytest.mark.parametrize("n", [13, 60])
def test_the_one_attractor_of_symmetric_competition_is_found(n):
    matrix, expected = symmetric_competition(n)
    found = stable(model_of(lambda y: y * (1 - matrix @ y), n))
    assert 0 < np.count_nonzero(expected) < n
    np.testing.assert_allclose(found, expected[None], rtol=1e-9, atol=0)


def test_under_strong_competition_each_species_alone_is_stable():
    found = stable(model_of(lambda y: y * (1 + y - 2 * y.sum()), 20))
    np.testing.assert_allclose(found[np.argsort(found.argmax(axis=1))], np.eye(20))


def test_an_absent_stage_that_another_feeds_is_let_in():
    def field(y):  # seven species, each with juveniles and adults, which settle at 2 and 1
        young, adult = jnp.split(y, 2)
        return jnp.concatenate([4 * adult - 2 * young, young - adult - adult**2])

    np.testing.assert_allclose(stable(model_of(field, 14)), [[2] * 7 + [1] * 7])


def test_newton_reaches_a_line_of_equilibria_of_a_ring_that_conserves_its_total():
    system = system_of(model_of(lambda y: jnp.roll(y, 1) ** 2 - y**2, 30, populations=False))
    state, converged = polish(system, system.theta[None], np.random.default_rng(0).uniform(0.4, 0.6, (1, 30)))
    assert converged.all() and state.min() > 0.3 and np.ptp(state) < 1e-10
    assert len(find_roots(system, system.theta[None]).point)


def test_a_large_jacobian_is_that_of_the_closed_form():
    matrix = np.random.default_rng(0).random((21, 21))
    y = np.random.default_rng(1).random((50, 21))
    rates, jacobian = linearise(system_of(model_of(lambda y: y * (1 - matrix @ y), 21)), np.zeros((50, 0)), y)
    growth = 1 - y @ matrix.T
    np.testing.assert_allclose(rates, y * growth)
    np.testing.assert_allclose(jacobian, growth[:, :, None] * np.eye(21)[None] - y[:, :, None] * matrix[None])


@pytest.mark.slow
def test_a_model_at_the_limit_of_500_states_finishes_a_sweep():
    matrix, expected = symmetric_competition(500)
    ds = bs.sweep(model_of(lambda y: y * (1 - matrix @ y), 500), samples=16)
    assert (ds.basin == 0).all()
    np.testing.assert_allclose(ds.attractor_state.values[0], expected, rtol=1e-7, atol=0)
