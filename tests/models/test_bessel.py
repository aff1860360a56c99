import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from basinscope.models import bessel

X = np.concatenate([np.geomspace(1e-3, 600, 200), [25, 30, 100]])


@pytest.mark.parametrize("order", [0, 1, -3, 30])
@pytest.mark.parametrize("kind", "jyi")
def test_values_and_slopes_agree_with_scipy(kind, order):
    x = X if kind == "y" else np.concatenate([-X, [0], X])
    function = functools.partial(getattr(bessel, f"bessel{kind}"), order)
    with jax.enable_x64():
        value, slope = jax.jit(jax.vmap(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))))(x)
    np.testing.assert_allclose(value, getattr(special, f"{kind}v")(order, x), rtol=1e-10, atol=1e-13)
    np.testing.assert_allclose(slope, getattr(special, f"{kind}vp")(order, x), rtol=1e-9, atol=1e-12)
