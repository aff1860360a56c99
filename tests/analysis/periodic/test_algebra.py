"""The linear algebra of cycles, against dense and constructed answers."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from basinscope.analysis.periodic.banded import solve_ring
from basinscope.analysis.periodic.floquet import product_logs


@pytest.mark.parametrize("seed", range(12))
def test_a_ring_is_solved_as_its_dense_matrix_is(seed):
    random = np.random.default_rng(seed)
    count, size, k = random.integers(3, 12), random.integers(1, 5), random.integers(1, 3)
    before, own = random.normal(size=(2, count, size, size))
    columns, border = random.normal(size=(count, size, k)), random.normal(size=(k, count * size + k))
    right, totals = random.normal(size=(count, size, 2)), random.normal(size=(k, 2))
    ring = block_diag(*own) + np.roll(block_diag(*before), -size, axis=1)
    dense = np.vstack([np.hstack([ring, columns.reshape(-1, k)]), border])
    blocks, rest = solve_ring(before, own, columns, border, right, totals)
    expected = np.linalg.solve(dense, np.vstack([right.reshape(-1, 2), totals]))
    np.testing.assert_allclose(np.vstack([blocks.reshape(-1, 2), rest]), expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(6))
def test_multipliers_near_one_survive_beside_huge_and_tiny_ones(seed):
    random, count = np.random.default_rng(seed), 200
    turn = np.exp(0.01 / count) * np.array([[np.cos(0.01), -np.sin(0.01)], [np.sin(0.01), np.cos(0.01)]])
    core = block_diag(np.exp(800 / count), turn, np.exp(-40 / count), np.exp(-900 / count))
    frames = np.linalg.qr(random.normal(size=(count, 5, 5)))[0] + 0.1 * random.normal(size=(count, 5, 5))
    logs = product_logs(np.roll(frames, -1, axis=0) @ core @ np.linalg.inv(frames))
    assert logs.real == pytest.approx([800, 0.01, 0.01, -40, -900], abs=1e-8)
    assert np.abs(logs.imag) == pytest.approx([0, 2, 2, 0, 0], abs=1e-8)
