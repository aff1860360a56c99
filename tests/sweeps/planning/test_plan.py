import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.stats import qmc
from solvable import RING, WELLS

from basinscope.analysis.attractors.settings import Settings
from basinscope.models.parameters import parameter_grid
from basinscope.sweeps.planning.neighbours import Neighbours
from basinscope.sweeps.planning.plan import Tiling, plan_of
from basinscope.sweeps.planning.starts import spread, starts_of


@pytest.mark.parametrize("seed", range(20))
def test_tiles_cover_each_cell_once(seed):
    rng = np.random.default_rng(seed)
    shape, most = tuple(rng.integers(1, 12, seed % 4).tolist()), int(rng.integers(1, 60))
    tiling = Tiling.of(shape, most)
    boxes = [tiling.cells(box) for box in range(len(tiling))]
    assert sorted(np.concatenate(boxes)) == list(range(int(np.prod(shape))))
    assert all(len(cells) <= most and (tiling.box_of(cells) == box).all() for box, cells in enumerate(boxes))


@pytest.mark.parametrize("diagonal", [False, True])
def test_neighbours_are_next_in_value(diagonal):
    grid = parameter_grid(WELLS, {"a": [2, 0, 1], "b": [5], "c": [1, 3, 0, 2], "q": [1, 0]})
    gaps = np.abs(grid.thetas()[:, None] - grid.thetas()[None])
    beside = (gaps.max(axis=2) == 1) & (gaps.sum(axis=2) <= 1 + diagonal)
    assert sorted(zip(*Neighbours(grid).of(np.arange(grid.size), diagonal))) == sorted(zip(*np.nonzero(beside)))


def test_a_long_list_along_a_line_is_one_chain():
    grid = parameter_grid(WELLS, [{"a": a} for a in np.geomspace(1e-9, 1, 5000)])
    found = set(zip(*Neighbours(grid).of(np.arange(5000))))
    assert all((i, j) in found and (j, i) in found for i, j in itertools.pairwise(range(5000)))


def test_samples_do_not_depend_on_how_many_are_made_or_when():
    few, many = starts_of(RING, None, 100, 7), starts_of(RING, None, 50_000, 7)
    whole = many.at(np.arange(50_000))
    np.testing.assert_array_equal(few.at(np.arange(100)), whole[:100])
    np.testing.assert_array_equal(many.at(np.arange(16_000, 17_000)), whole[16_000:17_000])
    assert len(np.unique(whole, axis=0)) == 50_000
    assert qmc.discrepancy((whole[:256] + 2) / 4) < 1e-4  # of random points: about 1.5e-3


def test_a_spread_reaches_every_part_of_a_grid():
    rows, columns = np.unravel_index(spread((256, 256), 256), (256, 256))
    assert len({*zip(rows // 32, columns // 32)}) == 64


AXIS = np.linspace(1, 2, 10_000)


@pytest.mark.parametrize(
    ("params", "initial", "samples"),
    [(None, None, 10**10), (None, {"x": AXIS, "y": AXIS}, None), ({"w": AXIS, "radius": AXIS}, None, 64)],
)
def test_a_piece_of_a_huge_sweep_is_small(params, initial, samples):
    tracemalloc.start()
    plan = plan_of(RING, params, initial, samples, 0, Settings())
    points, starts = plan.blocks.cells(len(plan.blocks) - 1), plan.tiles.cells(len(plan.tiles) - 1)
    made = len(plan.grid.thetas(points)) * len(plan.starts.at(starts))
    plan.neighbours.of(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < made <= 2**16 and peak < 10e6
    assert plan.for_gpu().trajectories(0, 0) > 2**16
