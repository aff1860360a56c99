"""A walk hands every operation of a trace to its rule, and enters calls but not loops."""

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.models.walking import all_constants, all_equations, bind, walk

WEIGHTS = np.array([2.0, 5.0], np.float32)
X = np.array([0.5, -1.0], np.float32)


def function(x):
    weighted = jax.jit(lambda x: jnp.sin(x) * WEIGHTS)(x)
    doubled = jax.lax.while_loop(lambda x: jnp.abs(x).sum() < 10, lambda x: 2 * x, x)
    return weighted, doubled, 7.0


def operations_met(**options):
    names = []

    def rule(equation, operands):
        names.append(equation.primitive.name)
        return bind(equation, operands)

    walk(jax.make_jaxpr(function)(X), [X], rule, **options)
    return names


def test_with_jax_own_rule_a_walk_gives_the_results():
    weighted, doubled, literal = walk(jax.make_jaxpr(function)(X), [X], bind)
    np.testing.assert_allclose(weighted, np.sin(X) * WEIGHTS, rtol=1e-6)
    assert doubled.tolist() == [4, -8] and literal == 7


def test_a_rule_sees_inside_calls_but_not_inside_loops():
    assert operations_met() == ["sin", "mul", "while"]
    assert "sin" not in operations_met(enter_calls=False)


def test_constants_and_literals_become_values_of_the_readers_kind():
    def sources(equation, operands):
        return [set().union(*operands)] * len(equation.outvars)

    results = walk(jax.make_jaxpr(function)(X), [{"x"}], sources, constant=lambda array, form: {form.shape})
    assert results == [{"x", (2,)}, {"x"}, {()}]


def test_the_listings_reach_into_calls_and_loops():
    trace = jax.make_jaxpr(function)(X)
    assert {"sin", "while", "abs"} <= {equation.primitive.name for equation in all_equations(trace)}
    assert [np.asarray(constant).tolist() for constant in all_constants(trace)] == [[2, 5], 10, 2, 7]
