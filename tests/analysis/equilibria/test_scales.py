"""The slow eigenvalues of stiff matrices, against closed forms."""

import numpy as np
import pytest
from continued import words, written

import basinscope as bs


@pytest.mark.parametrize("fast", [1e7, 1e12, 1e16])
def test_a_slow_spiral_is_resolved_beside_a_fast_intermediate(fast):
    """z follows x/k at once, which leaves x' = m x - y, y' = x + m y, but for a share 1/k."""
    model = written("x = m*x - y; y = k*z + m*y; z = x - k*z", m=0, k=fast)
    found = bs.equilibria(model, {"m": [-1e-5, 1e-5]}).squeeze("equilibrium")
    assert words(found.kind) == ["spiral", "saddle_focus"]
    assert found.eigenvalues.values[:, 0] == pytest.approx(np.array([-1e-5, 1e-5]) + 1j, abs=2 / fast + 1e-12)


def test_a_rate_that_cancels_but_for_rounding_has_no_sign():
    model = written("x = x*(a + b - c - x); y = 1 - y", (0, 2), "x", a=0.1, b=0.2, c=0.3)
    assert set(words(bs.equilibria(model).kind)) == {"non_hyperbolic"}
