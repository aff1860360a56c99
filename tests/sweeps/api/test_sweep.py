import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.stats import binomtest
from solvable import MAP, RING, WELLS

import basinscope as bs
from basinscope.analysis.categories import Code, Kind
from basinscope.sweeps.layout import COLUMNS, HISTORY, legend
from basinscope.sweeps.running import labelling

LOST = ["fraction_diverged", "fraction_unresolved", "fraction_failed"]


def regime_words(ds):
    return np.vectorize(legend(ds["regime"]).get)(ds["regime"].values).tolist()


def ends(ds, state):
    """The mean of a state on the attractor that each start ends on."""
    assert (ds["basin"] >= 0).all()
    return ds["state_mean"].sel(state=state).isel(attractor=ds["basin"])


def check_ring_map(ds, width=0.2):
    excess = ds["initial_x"] ** 2 + ds["initial_y"] ** 2 - 1
    assert ds["kind"].values.tolist() == [Kind.SPIRAL, Kind.CYCLE]
    expected = xr.where(excess < -width, 0, xr.where(excess < width, 1, Code.DIVERGED))
    np.testing.assert_array_equal(ds["basin"], expected)
    np.testing.assert_allclose(ds["fraction"], [(expected == 0).mean(), (expected == 1).mean()])
    assert float(ds["fraction_diverged"]) == pytest.approx(float((expected < 0).mean()))
    assert float(ds["period"][1]) == pytest.approx(2 * np.pi, rel=1e-6)


@pytest.mark.long
def test_a_map_has_the_exact_basins_and_the_whole_schema():
    ds = bs.sweep(RING, **MAP)
    check_ring_map(ds)
    assert regime_words(ds) == "spiral + cycle"
    assert ds["identity"].values.tolist() == [0, 1]
    assert int(ds["n_attractors"]) == 2
    assert ds["fraction_low"].isnull().all()
    assert ds.attrs["progress"] == 1
    assert {name: (ds[name].dims, ds[name].dtype.name) for name in COLUMNS.keys() & ds.keys()} == {
        name: (column.dims, column.dtype) for name, column in COLUMNS.items() if name != HISTORY
    }


@pytest.mark.long
def test_an_attractor_that_the_survey_misses_is_listed_once(monkeypatch):
    monkeypatch.setattr(labelling, "_SURVEY_MOST", 1)  # the start in the middle of the map
    check_ring_map(bs.sweep(RING, **MAP))


def test_parameter_axes_times_a_grid_of_starts_keep_the_order_given():
    c, a, x = np.array([0.5, -0.5, 0.0]), np.array([0.0, 0.1]), np.linspace(1.9, -1.9, 700)
    ds = bs.sweep(WELLS, {"c": c, "a": a}, {"n": [0.2, 1.5], "x": x})
    assert ds["basin"].dims == ("c", "a", "initial_n", "initial_x")
    assert ds.attrs["fixed_initial"] == {"y": 0.1, "z": 0.1}
    for shift in c:
        for tilt in a:
            left, middle, right = np.sort(np.roots([-1, 0, 1, tilt]).real) + shift
            expected = np.tile(np.where(x < middle, left, right), (2, 1))
            np.testing.assert_allclose(ends(ds.sel(c=shift, a=tilt), "x"), expected, atol=1e-8)


def test_samples_are_even_seeded_and_come_with_wilson_intervals():
    ds = bs.sweep(WELLS, {"c": [-1.0, 0.5]}, {"n": 1.0}, samples=200, seed=3)
    np.testing.assert_array_equal(ends(ds, "x") > ds["c"], ds["c"] < ds["initial"].sel(state="x"))
    assert (ds["initial"].sel(state="n") == 1).all()
    np.testing.assert_allclose(ds["fraction"], [[0.25, 0.75], [0.625, 0.375]], atol=0.011)
    for share, low, high in zip(*(ds[name].values.ravel() for name in ("fraction", "fraction_low", "fraction_high"))):
        assert (low, high) == pytest.approx(binomtest(round(200 * share), 200).proportion_ci(method="wilson"))
    xr.testing.assert_identical(ds, bs.sweep(WELLS, {"c": [-1.0, 0.5]}, {"n": 1.0}, samples=200, seed=3))
    assert not ds["initial"].equals(bs.sweep(WELLS, {"c": [-1.0, 0.5]}, {"n": 1.0}, samples=200, seed=4)["initial"])


def test_listed_parameter_sets_and_starts():
    ds = bs.sweep(WELLS, [{"b": 0.25}, {"b": 1.0, "g": -1.0}], [{"x": -1.0}, {"x": 0.3, "n": 2.0}])
    assert ds["basin"].dims == ("parameter_set", "start")
    assert ds.coords["g"].values.tolist() == [1, -1]
    np.testing.assert_allclose(ends(ds, "x"), [[-0.5, 0.5], [-1, 1]])
    assert regime_words(ds) == ["node + node", "node (n extinct) + node (n extinct)"]


def test_one_start_at_one_point_still_lists_the_other_attractor():
    ds = bs.sweep(WELLS, initial={"x": 0.5})
    assert float(ends(ds, "x")) == pytest.approx(1)
    assert ds["fraction"].values.tolist() == [0, 1]
    np.testing.assert_allclose(ds["return_time"], 2)


@pytest.mark.long
def test_starts_without_an_attractor_are_told_apart_and_counted():
    starts = [[1.5, 0, 0, 1], [0.0, 0, 0, 1], [1.5, -200, 0, 1], [1.5, -300, 0, 1]]
    ds = bs.sweep(WELLS, {"cubic": [1.0, -1.0]}, starts, solver="tsit5", max_steps=20_000)
    failed = [Code.FAILED] * 2
    assert ds["basin"].values.tolist() == [[1, Code.UNRESOLVED, *failed], [Code.DIVERGED, Code.UNRESOLVED, *failed]]
    np.testing.assert_allclose(ds[LOST].to_dataarray().T, [[0, 0.25, 0.5], [0.25, 0.25, 0.5]])
    assert ds["reason_count"].sel(reason=["near_saddle", "not_finite"]).values.tolist() == [[1, 2], [1, 2]]
    assert regime_words(ds) == ["node + node", "failed"]
    assert ds["n_attractors"].values.tolist() == [2, 0]


def test_a_sweep_without_any_attractor_has_one_empty_slot():
    ds = bs.sweep(WELLS, {"cubic": -1.0, "a": [0.0, 0.1]}, samples=4)
    assert regime_words(ds) == ["diverged", "diverged"]
    assert ds["kind"].values.tolist() == [[0], [0]]
    assert legend(ds["identity"]) == {}


@pytest.mark.parametrize("cells", [100, 1500])
def test_no_attractor_of_many_is_dropped(cells, tmp_path):
    x = np.linspace(-1.97, 1.98, cells)
    params = {"b": 0.0, "cubic": 0.0, "ripple": 0.1, "c": [0.0, 0.01]}
    ds = bs.sweep(WELLS, params, {"x": x}, store=tmp_path / "many.zarr").load()
    wells = np.round((ds["initial_x"] - ds["c"]) * 10 / np.pi) * np.pi / 10 + ds["c"]
    np.testing.assert_allclose(ends(ds, "x"), wells.T, atol=1e-8)
    np.testing.assert_allclose(ds["fraction"].sum("attractor"), 1)
    identity = ds["identity"].isel(attractor=ds["basin"]).values
    same_well = np.abs(wells.diff("c").values.ravel()) < 0.1
    assert len(set(identity[0])) == 13
    np.testing.assert_array_equal(identity[0] == identity[1], same_well)


def test_a_store_is_lazy_and_equals_the_sweep_in_memory(tmp_path):
    arguments = ([{"a": 0.0}, {"a": 1.0}], np.array([[0.5, 0, 0, 1]]))
    with warnings.catch_warnings(action="error"):
        ds = bs.sweep(WELLS, *arguments, store=tmp_path / "new" / "a.zarr")
        assert not ds["basin"].variable._in_memory
        xr.testing.assert_identical(ds, bs.sweep(WELLS, *arguments))
    assert not (tmp_path / "new" / "a.zarr" / "_work").exists()
    script = """
import sys, xarray as xr
for consolidated in (None, False):
    ds = xr.open_zarr(sys.argv[1], consolidated=consolidated).load()
    assert ds.n_attractors.values.tolist() == [2, 1] and ds.survives.dtype == bool and "a" in ds.coords
    assert abs(ds.state_mean.sel(state="x")[0, 1] - 1) < 1e-9 and "basinscope" not in sys.modules
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script, tmp_path / "new" / "a.zarr"], check=True)


def test_progress_counts_up_to_the_total_and_names_the_devices():
    seen = []
    bs.sweep(RING, **MAP, workers=2, progress=seen.append)
    done = [report.done for report in seen]
    assert done == sorted(done) and (done[0], done[-1]) == (0, 96 * 80) and len(set(done)) > 2
    assert seen[0].total == 96 * 80 and "2 threads on cpu:0" in seen[0].devices


def renamed(name):
    return bs.Model(lambda t, y, p: -p[name] * y, ["x"], {name: 1.0}, {"x": (0, 1)}), {name: [1.0, 2.0]}


AXIS = np.arange(20_000.0)
BAD = [
    ({"params": {"cubik": 1}}, "Did you mean 'cubic'"),
    ({"params": {"a": [0, np.nan]}}, "nan at position 1"),
    ({"params": {"a": []}}, "is empty"),
    ({"params": {"a": np.ones((2, 2))}}, "no meshgrid"),
    ({"params": {"a": AXIS, "b": AXIS}}, "parameter points, and the limit is 100,000,000"),
    ({"params": {"a": AXIS}, "samples": 10**6}, "trajectories, and the limit is 10,000,000,000"),
    ({"samples": 10**9, "store": None}, "Pass a store"),
    ({"initial": {"X": 1}}, "Did you mean 'x'"),
    ({"initial": {"y": 1}}, "no value for 'x'"),
    ({"initial": {"x": 1, "n": [1, -1]}}, "never negative"),
    ({"initial": [[0, 0, 0, -1]]}, "never negative"),
    ({"initial": [[0, 0, np.inf, 1]]}, "only finite"),
    ({"initial": np.ones((4, 7))}, "Transpose"),
    ({"initial": np.ones((2, 2, 4))}, "has shape"),
    ({"initial": [[0, 0, 0, 1], [0]]}, "regular array"),
    ({"initial": []}, "empty"),
    ({"initial": {"x": [0, 1]}, "samples": 4}, "not both"),
    ({"samples": 0}, "at least 1"),
    ({"samples": 2.5}, "whole number"),
    ({"seed": -1}, "seed must"),
    ({"solver": "tsit"}, "Did you mean 'tsit5'"),
    ({"rtol": 0}, "rtol must"),
    ({"workers": 0}, "workers must"),
    ({"device": "gpy"}, "Did you mean 'gpu'"),
    ({"device": 0}, "device must"),
    ({"client": 3}, "client must"),
    ({"progress": "yes"}, "progress must"),
    ({"overwrite": "no"}, "True or False"),
    ({"store": 3}, "path or a URL"),
    ({"store": "nowhere://a.zarr"}, "Cannot use the URL"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_refused_before_anything_is_written(arguments, message, tmp_path):
    with pytest.raises(bs.InputError, match=message):
        bs.sweep(WELLS, **{"store": tmp_path / "a.zarr"} | arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["period", "start", "state", "../up", "_work", "zarr.json"])
def test_a_swept_name_that_the_store_cannot_hold_is_refused(name, tmp_path):
    with pytest.raises(bs.InputError, match="Rename it"):
        bs.sweep(*renamed(name), store=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_forcing_without_a_period_is_refused_before_anything_is_written(tmp_path):
    model = bs.Model(lambda t, y, p: t - y, ["x"], box={"x": (0, 1)})
    with pytest.raises(bs.InputError, match="forcing period"):
        bs.sweep(model, store=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())
