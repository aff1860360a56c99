"""A function rewritten in scalars computes what JAX computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from basinscope.analysis.integration.scalars import scalarised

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
]


@pytest.mark.parametrize("seed", range(4))
def test_random_compositions(seed):
    rng = np.random.default_rng(seed)
    order, (a, b) = rng.permutation(len(PIECES)), rng.normal(size=(2, 16, 3))

    def function(a, b):
        values = [a, b]
        for index in order:
            values.append(jnp.tanh(0.3 * PIECES[index](values[-1], values[index % len(values)])) + 0.1 * a)
        return values

    np.testing.assert_allclose(jax.jit(jax.vmap(scalarised(function)))(a, b), jax.vmap(function)(a, b), atol=1e-9)
