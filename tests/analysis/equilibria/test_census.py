"""Roots that the first search misses, and that a count of indices shows to be there."""

import numpy as np
import pytest
from continued import hard_case, written

import basinscope as bs


def test_the_saddle_between_two_sinks_of_a_gene_network_is_found():
    found = bs.equilibria(hard_case("missed_root"))
    assert found.n_equilibria == 3
    assert found.point.values[~found.stable.values][0] == pytest.approx([12.4546, 16.4504, 3.5063], abs=5e-5)


def test_a_steep_threshold_in_a_small_part_of_the_box_is_found():
    """Newton's method reaches x = c only from within about 0.01 of it, which is 1e-5 of the box."""
    model = written("x = tanh(100*(x - c)) - (x - c); y = x - y", (-1000, 1000), c=7)
    centres = np.array([7.0, -31.0, 140.0])
    found = bs.equilibria(model, {"c": centres})
    assert np.sort(found.point.sel(state="x"), axis=1) == pytest.approx(centres[:, None] + [-1, 0, 1])


def test_a_model_whose_indices_need_not_add_up_keeps_its_roots():
    found = bs.equilibria(written("x = a - x^2", a=1), {"a": [-1, 1]})
    assert found.n_equilibria.values.tolist() == [0, 2]
