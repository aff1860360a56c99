"""A function rewritten in scalars computes what JAX computes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import basinscope as bs
from basinscope.analysis.compilation.graph import Graph
from basinscope.analysis.compilation.scalars import scalarised
from basinscope.analysis.dynamics.flows.adaptive import AdaptiveSolver
from basinscope.analysis.dynamics.flows.stepper import FlowStepper
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.compiling import across_lanes
from basinscope.models.system import system_of

MATRIX = np.random.default_rng(0).normal(size=(3, 3))
PIECES = [
    lambda a, b: a * b - a,
    lambda a, b: a * (1 - b) / a,
    lambda a, b: (a * b + 2 * b) / b / (1 + a**2),
    lambda a, b: jnp.where(a > b, a * b, -b) / b,
    lambda a, b: MATRIX @ a + jnp.outer(a, b).T @ b,
    lambda a, b: jnp.roll(a, 1) - b[::-1],
    lambda a, b: a.at[1].set(b[0]) + jnp.cumsum(b),
    lambda a, b: jnp.sin(5 * a) + jnp.cos(7 * b),
    lambda a, b: a * b.sum() - a.max() + jnp.arange(3),
    lambda a, b: jnp.concatenate([a[2:], jnp.tanh(b[:2])]),
    lambda a, b: jnp.clip(a, -0.5, jnp.abs(b)) + jnp.exp(-b * b),
    lambda a, b: jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 0.5 * c[1] + b), (0, a))[1],
    lambda a, b: jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[2], b), (0, MATRIX[0], MATRIX[1]))[1],
    lambda a, b: jax.lax.while_loop(lambda c: c @ c > 0.1, lambda c: 0.5 * c, a) + b[jnp.argmax(a)],
]


@pytest.mark.parametrize("seed", range(2))
def test_random_compositions(seed):
    rng = np.random.default_rng(seed)
    order, (a, b) = rng.permutation(len(PIECES)), rng.normal(size=(2, 3, 16))

    def function(lane):
        a, values = lane[0], list(lane)
        for index in order:
            values.append(jnp.tanh(0.3 * PIECES[index](values[-1], values[index % len(values)])) + 0.1 * a)
        return values

    rewritten, plain = (jax.jit(f)((a, b)) for f in (scalarised(function), jax.vmap(function, -1, -1)))
    np.testing.assert_allclose(rewritten, plain, atol=1e-9)


def _field_pieces(rng):
    """Ordinary things to write in a field of three states, with every type of array."""
    whole, mask = rng.integers(-2, 3, (3, 3)), rng.random((3, 3)) < 0.5
    order, none = rng.permutation(3), np.zeros((3, 0))
    return [
        lambda y: y * (1 - whole @ y),
        lambda y: mask @ y + y @ whole.astype(np.int8),
        lambda y: MATRIX.astype(np.float32) @ y + np.float32(0.3) * y,
        lambda y: (jnp.asarray(mask) @ (y > 0)) * y + jnp.asarray(whole) @ (y > 0),
        lambda y: y + y[3:].sum() + y[:0].prod() + none @ y[:0] + jnp.concatenate([y[:0], y]),
        lambda y: y[order] + y[np.array([-1, 0, 0])] + jnp.pad(y[:2], (1, 0)),
        lambda y: jnp.zeros(3).at[0].set(y[1]).at[np.array([2, 2])].add(y[:2]) + jnp.cumsum(y),
        lambda y: jnp.any(y > 0) * y + jnp.all(y > -1) + (y > 0).sum() + jnp.logical_xor(y > 0, y > 1),
        lambda y: jnp.einsum("ij,ij,j->i", whole, MATRIX, y) + jnp.diag(y) @ y + jnp.trace(jnp.outer(y, y)),
        lambda y: jnp.floor(3 * y).astype(int) % 2 + y.astype(np.float32) ** 2 + y ** np.arange(3),
        lambda y: jnp.diff(y, prepend=0.0) + y.mean() + jnp.linalg.norm(y) + jax.nn.softmax(y) + jax.nn.relu(y),
    ]


_NOT_IN_SCALARS = [
    lambda y: jnp.sort(y) + y[jnp.argmax(y)],
    lambda y: jnp.linalg.solve(MATRIX + 4 * np.eye(3), y),
    lambda y: jnp.abs(jnp.exp(1j * y).sum()) * y,
    lambda y: jax.lax.cond(y[0] > 0, jnp.sin, jnp.cos, y),
    lambda y: jnp.interp(y, np.linspace(-3, 3, 2000), np.sin(np.linspace(-3, 3, 2000))),
    lambda y: y * jax.random.normal(jax.random.key(0), (3,)),
    lambda y: y.at[np.array([0, 1, 7])].get(mode="fill", fill_value=2.0),
]


def _with_slopes(field):
    return lambda lane: jax.jvp(field, (lane[0],), (lane[1],))


def _in_lanes(function):
    model = bs.Model(lambda t, y, p: function(y), "x y z".split(), box=dict.fromkeys("xyz", (-1, 1)))
    chart = Chart(system_of(model), np.zeros(3, bool), np.zeros(3))
    return jax.jit(across_lanes(FlowStepper(AdaptiveSolver(chart, "tsit5"), "cpu"), _with_slopes(function)))


@pytest.mark.parametrize("seed", range(4))
def test_generated_fields_are_the_same_in_one_kernel_as_written(seed):
    rng = np.random.default_rng(seed)
    pieces, lanes = _field_pieces(rng), tuple(rng.normal(size=(2, 3, 16)))
    chosen = [pieces[i] for i in rng.permutation(np.arange(seed, len(pieces), 4))]

    def field(y):
        return functools.reduce(lambda value, piece: y + 0.1 * piece(value), chosen, y)

    kernel = _in_lanes(field).lower(lanes)
    assert "xla_cpu_small_call" in kernel.as_text()
    expected = jax.jit(jax.vmap(_with_slopes(field), -1, -1))(lanes)
    np.testing.assert_allclose(kernel.compile()(lanes), expected, rtol=1e-6, atol=1e-6)  # some pieces are float32


@pytest.mark.parametrize("field", _NOT_IN_SCALARS)
def test_a_field_that_cannot_be_taken_apart_runs_as_written(field):
    lanes = tuple(np.random.default_rng(0).normal(size=(2, 3, 16)))
    np.testing.assert_allclose(_in_lanes(field)(lanes), jax.jit(jax.vmap(_with_slopes(field), -1, -1))(lanes))


def test_a_failure_of_the_rewriting_falls_back_to_the_plain_field(monkeypatch):
    monkeypatch.setattr(Graph, "contract", None)
    y, v = np.random.default_rng(0).normal(size=(2, 3, 16))
    np.testing.assert_allclose(_in_lanes(lambda y: MATRIX @ y)((y, v)), (MATRIX @ y, MATRIX @ v))


def test_every_elementary_function_compiles_in_one_kernel():
    names = "arccos arcsin arctan cbrt ceil cosh exp2 expm1 log log1p rint sign sinh sqrt square tan tanh".split()
    functions = [getattr(jnp, name) for name in names] + [jax.lax.erf, jax.lax.logistic, jax.lax.rsqrt]

    def field(y):
        return sum(function(y) for function in functions) + jnp.arctan2(y, 0.3) + y**y + y % 0.3

    lanes = tuple(np.random.default_rng(0).uniform(0.1, 0.9, (2, 3, 16)))
    np.testing.assert_allclose(_in_lanes(field)(lanes), jax.jit(jax.vmap(_with_slopes(field), -1, -1))(lanes))
