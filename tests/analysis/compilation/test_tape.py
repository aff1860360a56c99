"""Tapes, as a CPU plays them and as they are written out for a GPU, against the functions that they were made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from basinscope.analysis.compilation import sparse, tape
from basinscope.analysis.compilation.graph import Graph, placeholders
from basinscope.analysis.compilation.taping import Untapeable, graph_of, repeated_on_tape, taped

OPERATIONS = [
    jnp.add,
    jnp.subtract,
    jnp.multiply,
    jnp.maximum,
    lambda a, b: a * b - a,
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.where((a > b) & (b > 0), jnp.sin(a), jnp.tanh(b)),
    lambda a, b: 2.5 - a * b,
]


def random_function(seed, n):
    """Its results include an input, a constant, and one value twice."""
    choices = np.random.default_rng(seed).integers(0, 1000, (40, 3))

    def function(x):
        values = list(x)
        for operation, a, b in choices:
            values.append(OPERATIONS[operation % len(OPERATIONS)](values[a % len(values)], values[b % len(values)]))
        return jnp.stack([x[1], 3.0, values[-1], *values[3 - n :]])

    return function


def nodes_of(function, *sizes):
    graph = Graph()
    inputs = [placeholders(size) for size in sizes]
    (results,) = graph_of(jax.make_jaxpr(function)(*map(np.zeros, sizes)), inputs, graph)
    return graph, inputs, list(results)


def tape_of(function, n):
    graph, (inputs,), results = nodes_of(function, n)
    return taped(graph, list(inputs), results)


@pytest.mark.parametrize(("seed", "lanes"), [(0, 1), (1, 64), (2, 150)])
def test_a_tape_computes_its_function_played_or_written_out(seed, lanes):
    function = random_function(seed, 8)
    own = tape_of(function, 8)
    x = np.random.default_rng(seed).normal(size=(lanes, 8))
    expected = jax.vmap(function)(x)
    np.testing.assert_allclose(jax.jit(jax.vmap(own))(x), expected, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(tape._written_out(x.T, tape=own, repeats=False).T, expected, rtol=1e-12, atol=1e-12)


def test_turns_feed_the_results_back_and_keep_the_rest():
    def step(carry, rate):
        return {"x": rate * carry["x"], "sum": carry["sum"] + carry["x"]}

    rates = np.linspace(0.1, 0.9, 70)
    summed = jax.jit(jax.vmap(lambda rate, turns: repeated_on_tape(step, start, rate, turns=turns), (0, None)))
    start = {"x": 1.0, "sum": 0.0}
    np.testing.assert_allclose(summed(rates, 7)["sum"], (1 - rates**7) / (1 - rates))

    own = tape_of(lambda x: jnp.stack([x[0] * x[1]]), 2)
    powers = tape._written_out(7, np.stack([np.ones(70), rates]), tape=own, repeats=True)
    np.testing.assert_allclose(powers[0], rates**7)


def test_a_gpus_code_has_no_loop_over_instructions():
    own = tape_of(random_function(0, 8), 8)
    traced = jax.jit(jax.vmap(own)).trace(np.zeros((4, 8)))
    assert "while" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "while" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_registers_are_used_again():
    def long_chain(x):
        value = x[0]
        for _ in range(200):
            value = jnp.sin(value) * x[1] + x[0]
        return jnp.stack([value])

    own = tape_of(long_chain, 2)
    assert len(own) == 400 and own.registers <= 5


def test_an_operation_on_whole_arrays_is_refused():
    with pytest.raises(Untapeable):
        tape_of(jnp.sort, 5)


def solver_of(product, n):
    graph, (changes,), slopes = nodes_of(product, n)
    return sparse.sparse_solver(graph, [], changes=list(changes), slopes=slopes)


def test_a_mean_field_does_not_fill_the_matrix():
    n = 60
    solver = solver_of(lambda v: jnp.stack([sum(v) / n - v[i - 1] for i in range(n)]), n)
    diagonal, side = np.random.default_rng(0).uniform(2, 3, (2, n))
    matrix = np.diag(diagonal) - 1 / n + np.roll(np.eye(n), 1, axis=0)
    np.testing.assert_allclose(solver.solve(solver.factor(diagonal), side), np.linalg.solve(matrix, side))
    assert len(solver.factor) < 30 * n


def test_a_matrix_that_fills_in_is_left_to_lapack(monkeypatch):
    monkeypatch.setattr(sparse, "_MOST_PRODUCTS", 500)
    matrix = np.random.default_rng(0).normal(size=(12, 12))
    with pytest.raises(sparse.TooDense):
        solver_of(lambda v: jnp.stack([sum(entry * part for entry, part in zip(row, v)) for row in matrix]), 12)
