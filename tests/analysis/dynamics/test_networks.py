"""A network's rates, as a kernel of their own, against the field as it was written and against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import basinscope as bs
from basinscope.analysis.dynamics.flows.networks import rates_for_steps
from basinscope.analysis.integration.chart import chart_of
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
    own = chart(cascade)
    rates = rates_for_steps(own)
    assert rates != own.rates and own.logged[-1]
    rng = np.random.default_rng(0)
    places = rng.uniform(0.1, 2, (3, 5)), rng.uniform(0.1, 2, (3, 5, N)), rng.uniform(0.5, 1, (3, 5, 2))

    def with_slopes(field):
        def at(t, u, theta):
            return field(t, u, theta), *jax.jacfwd(field, argnums=(0, 1))(t, u, theta)

        return jax.jit(jax.vmap(jax.vmap(at)))(*places)

    with jax.enable_x64(True):
        for found, expected in zip(with_slopes(rates), with_slopes(own.rates)):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("field", [lambda t, y, p: y * (1 - np.ones((N, N)) @ y), lambda t, y, p: [p["feed"]] * N])
def test_a_field_on_arrays_or_one_that_never_varies_stays_as_it_is(field):
    own = chart(field)
    assert rates_for_steps(own) == own.rates


@pytest.mark.long
def test_a_stiff_network_comes_to_its_known_rest():
    def stiff(t, y, p):
        first, *others = cascade(0.0, y, p)
        return [1e6 * first, *others]

    ds = bs.sweep(bs.Model(stiff, STATES, {"feed": 2.0, "swing": 0.0}, BOX, populations=STATES), samples=4)
    assert (ds["basin"] == 0).all() and ds["checked_count"] == 4
    np.testing.assert_allclose(ds["attractor_state"][0], 2 / np.arange(1, N + 1), rtol=1e-8)
