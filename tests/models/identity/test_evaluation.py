"""A trace run in NumPy gives what XLA gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from basinscope.models.identity.evaluation import evaluate

MATRIX = np.arange(16.0).reshape(4, 4) + 9 * np.eye(4)
UNARY = "abs arccos arcsin arctan cbrt ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan tanh"
FUNCTIONS = {name: getattr(jnp, name) for name in UNARY.split()} | {
    "arithmetic": lambda y: (y - 2) * y / (1 + y**2) + jnp.abs(y) ** 0.3 - y**-3 + jax.lax.rsqrt(y * y),
    "choices": lambda y: jnp.where((y > 0) & ~(y >= 0.5) | (y == 3), jnp.maximum(y, 0.2), jnp.minimum(y, -0.2)),
    "limits": lambda y: jnp.clip(y, -0.3, 0.3) + jax.lax.clamp(-0.1, y, 0.1) + jnp.isfinite(1 / (y - y)),
    "remainders": lambda y: y % 0.3 + jnp.arctan2(y, -1.0) + (7 * y).astype(int) // 2 + jnp.round(5 * y),
    "products": lambda y: MATRIX @ y + y @ MATRIX + jnp.einsum("ij,ij->i", MATRIX, jnp.outer(y, y)) + y @ y,
    "reductions": lambda y: y.sum() + y.prod() + y.max() + jnp.cumsum(y) + (y > 0).all() + (y > 0).any(),
    "moves": lambda y: jnp.roll(y, 1) + y[::-1] + jnp.stack([y, 2 * y]).T.ravel()[1:8:2] + jnp.arange(4),
    "indices": lambda y: y[np.array([0, 0, 3, 1])].at[2].add(y[1]) + jnp.pad(y[:2], 1),
    "rules": lambda y: jax.nn.softplus(y) + jax.nn.sigmoid(y) + jax.nn.relu(y) + jax.lax.stop_gradient(y),
    "control": lambda y: jax.lax.cond(y[0] > 0, jnp.sin, jnp.cos, y) + jax.lax.fori_loop(0, 3, lambda i, x: x * y, y),
    "libraries": lambda y: jnp.linalg.solve(MATRIX, y) + jax.scipy.special.erf(y) + jnp.fft.fft(y).real,
    "random": lambda y: y * jax.random.uniform(jax.random.key(0), (4,)),
}


def check(function, *inputs):
    found = evaluate(jax.make_jaxpr(function)(*inputs), inputs)
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(function)(*inputs)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives(name):
    y, direction = np.random.default_rng(0).uniform(-1, 1, (2, 4))
    check(lambda y, direction: jax.jvp(FUNCTIONS[name], (y,), (direction,)), y, direction)
