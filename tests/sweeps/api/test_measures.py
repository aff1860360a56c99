import tracemalloc

import numpy as np
import pytest
import xarray as xr
from painted import painted
from scipy.stats import entropy

import basinscope as bs
from basinscope.analysis.categories import Code
from basinscope.sweeps.store import reading


def on_grid(labels):
    labels = np.asarray(labels)
    return painted(labels, initial={state: np.arange(float(n)) for state, n in zip("xy", labels.shape)})


def test_straight_boundary_has_the_closed_form_entropy():
    i, _ = np.indices((100, 50))
    found = bs.resilience(on_grid(i >= 42))  # cuts one of 20 rows of boxes 2 : 3
    assert found.boundary_entropy == pytest.approx(entropy([2, 3]))
    assert found.basin_entropy == pytest.approx(entropy([2, 3]) / 20)


def test_three_outcomes_mixed_evenly_give_log_three():
    i, j = np.indices((30, 30))
    labels = np.array([0, 1, Code.DIVERGED])[(i + j) % 3]
    assert bs.resilience(on_grid(labels), box_cells=3).basin_entropy == pytest.approx(np.log(3))


def test_undecided_starts_are_no_boundary():
    labels = np.random.default_rng(0).choice([0, Code.UNRESOLVED, Code.FAILED], (64, 64), p=[0.96, 0.02, 0.02])
    found = bs.resilience(on_grid(labels))
    assert found.basin_entropy == 0
    assert np.isnan(found.boundary_entropy) and np.isnan(found.uncertainty_exponent)
    assert found.fraction_unknown == pytest.approx((labels < 0).mean())


def test_uncertainty_exponent_of_smooth_riddled_and_cantor_boundaries():
    i, j = np.indices((512, 512))
    disc = np.hypot(i - 250, j - 260) < 150
    assert bs.resilience(on_grid(disc)).uncertainty_exponent == pytest.approx(1, abs=0.02)
    noise = np.random.default_rng(0).integers(2, size=(256, 256))
    assert bs.resilience(on_grid(noise)).uncertainty_exponent == pytest.approx(0, abs=0.01)

    # Each gap of the middle-thirds set belongs to a basin at random, so the boundary has dimension log 2 / log 3.
    ends = np.zeros(1)
    for level in range(1, 19):
        ends = np.concatenate([ends, ends + 2 / 3**level])
    gap = np.searchsorted(np.sort(ends), np.linspace(0, 1, 1_000_003))
    labels = np.random.default_rng(1).integers(2, size=len(ends) + 1)[gap]
    assert bs.resilience(on_grid(labels)).uncertainty_exponent == pytest.approx(1 - np.log(2) / np.log(3), abs=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_tiles_and_the_order_of_axes_change_nothing(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    shape = (3, *rng.integers(33, 90, 2))
    labels = rng.choice([0, 1, Code.UNRESOLVED], shape, p=[0.9, 0.09, 0.01])
    ds = painted(labels, {"a": [1.0, 2, 3]}, {"x": np.arange(shape[1]), "y": np.arange(shape[2])})
    whole = bs.resilience(ds)
    xr.testing.assert_allclose(bs.resilience(ds.sel(a=2.0)), whole.sel(a=2.0))
    monkeypatch.setattr(reading, "CELLS", 700)
    xr.testing.assert_allclose(bs.resilience(ds.isel(initial_x=rng.permutation(shape[1]))), whole)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
def test_a_stored_map_is_never_held_whole(tmp_path, monkeypatch):
    i, j = np.indices((1500, 1500))
    on_grid(i > j).to_zarr(tmp_path / "map.zarr", encoding={"basin": {"chunks": (250, 250)}})
    stored = xr.open_zarr(tmp_path / "map.zarr", chunks=None)
    monkeypatch.setattr(reading, "CELLS", 2**16)
    tracemalloc.start()
    found = bs.resilience(stored)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.uncertainty_exponent == pytest.approx(1, abs=0.01)
    assert peak < stored.basin.nbytes / 2


def test_extinction_and_quasi_extinction_stay_apart():
    ds = painted([0] * 5 + [1] * 3 + [Code.UNRESOLVED, Code.DIVERGED], initial=np.ones((10, 2)))
    plain, marked = bs.resilience(ds), bs.resilience(ds, viable={"y": 1.6})
    for found in plain, marked:
        assert found.extinction_chance.values.tolist() == [0, 0.3]
        assert found.fraction_unknown == pytest.approx(0.2)
        assert np.isnan(found.basin_entropy)
    assert not plain.quasi_extinct.any()
    assert marked.quasi_extinct.values.tolist() == [[False, True], [False, False]]
    assert marked.quasi_extinction_chance.values.tolist() == [0, 0.5]
    assert bs.resilience(ds, viable=1).quasi_extinction_chance.values.tolist() == [0.5, 0]


def test_no_chance_is_given_for_other_states_or_points_not_computed():
    ds = painted([[0, 1], [-1, -1]], {"a": [1.0, 2.0]}, np.ones((2, 2)))
    ds.attrs["model"]["populations"] = ["y"]
    ds["fraction_unresolved"][1] = np.nan
    np.testing.assert_array_equal(bs.resilience(ds).extinction_chance, [[np.nan, 0.5], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"viable": {"yy": 1}}, "Did you mean 'y'"),
        ({"viable": -1}, "0 or more"),
        ({"viable": np.nan}, "finite"),
        ({"box_cells": 1}, "at least 2"),
        ({"box_cells": 2.5}, "whole number"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.resilience(on_grid([[0, 1]]), **options)


def test_what_is_not_a_whole_sweep_is_refused():
    ds = on_grid([[0, 1]])
    for bad in "map.zarr", xr.Dataset(), ds.drop_vars("survives"), ds.isel(attractor=0), ds.isel(initial_x=[]):
        with pytest.raises(bs.InputError):
            bs.resilience(bad)
