"""What the engine reports beside its labels, on its way into the dataset, the summary and the exports."""

import numpy as np
import pytest
import xarray as xr
from solvable import WELLS

import basinscope as bs
from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.categories import Code, Kind, Reason
from basinscope.cli import summary


@pytest.fixture
def reporting(monkeypatch):
    """An engine that gives x as the exponent where x >= 0, and that checks those starts and finds x > 1 wrong."""
    label = Engine.label

    def labelled(self, thetas, point, starts, *more):
        labels, x = label(self, thetas, point, starts, *more), starts[:, 0]
        checked, differed = (np.bincount(point[mask], minlength=len(thetas)) for mask in (x >= 0, x > 1))
        lost = x < -1.9
        return labels._replace(
            basin=np.where(lost, Code.UNRESOLVED, labels.basin),
            reason=np.where(lost, Reason.TOO_CLOSE, labels.reason),
            exponent=np.where(x >= 0, x, np.nan),
            checked=checked,
            differed=differed,
        )

    monkeypatch.setattr(Engine, "label", labelled)


@pytest.mark.parametrize("side", [4, 1024], ids=["one tile", "several tiles"])
def test_exponents_and_checks_reach_the_dataset_and_its_summary(reporting, side, tmp_path, capsys):
    x = np.arange(-side, side + 1) * 2 / side
    ds = bs.sweep(WELLS, {"a": [0.05, 0.1]}, {"x": x}, store=tmp_path / "a.zarr")
    np.testing.assert_array_equal(ds["start_lyapunov"], [np.where(x >= 0, x, np.nan)] * 2)
    assert ds["checked_count"].values.tolist() == [side + 1] * 2
    np.testing.assert_allclose(ds["fraction_wrong"], side / 2 / (side + 1))
    with xr.open_dataset(bs.export(ds, tmp_path / "a.nc")) as exported:
        np.testing.assert_array_equal(exported["start_lyapunov"], ds["start_lyapunov"])

    ds["kind"] = ds["kind"].copy(data=np.full(ds["kind"].shape, Kind.NEUTRAL_ORBITS))
    found = summary.content(ds)
    assert (found["checked_count"], found["fraction_wrong"]) == (2 * side + 2, pytest.approx(side / 2 / (side + 1)))
    assert found["neutral_starts"] == {"regular": 2, "chaotic": 2 * side} and list(found["remedies"]) == ["too_close"]
    summary.show(ds)
    text = " ".join(capsys.readouterr().out.split())
    assert f"from {2 * side + 2:,} starts followed again" in text and f"2 look regular and {2 * side:,} chaotic" in text
    assert f"Too close: {found['remedies']['too_close']}" in text


def test_without_a_neutral_family_the_exponents_take_no_room(tmp_path):
    for store in (None, tmp_path):
        exponents = bs.sweep(WELLS, initial={"x": np.linspace(-2, 2, 50)}, store=store)["start_lyapunov"].values
        assert np.isnan(exponents).all() and exponents.strides == (0,)
    assert [path.name for path in (tmp_path / "start_lyapunov").iterdir()] == ["zarr.json"]


def renamed(names):
    """`WELLS`, with other names for its first parameters."""
    params = dict(zip([*names, *list(WELLS.params)[len(names) :]], WELLS.params.values()))
    return bs.Model(
        **WELLS._arguments()
        | {"params": params, "field": lambda t, y, p: WELLS.field(t, y, dict(zip(WELLS.params, p.values())))}
    )


@pytest.mark.parametrize("listed", [False, True])
def test_a_parameter_keeps_its_name_if_it_has_a_space_or_is_that_of_a_later_variable(listed, tmp_path):
    axes = {"kind of tilt": [0.0, 0.1], "fraction_wrong": [1.0, 1.1], "start_lyapunov": [0.0, 0.2]}
    params = [dict(zip(axes, row), label="mine") for row in zip(*axes.values())] if listed else axes
    ds = bs.sweep(renamed(axes), params, {"x": [-1.0, 1.0]}, store=tmp_path / "a.zarr")
    assert {name: ds.coords[name].values.tolist() for name in axes} == axes and "kind" in ds.data_vars
    assert axes.keys() == summary.content(ds)["regimes"][0]["ranges"].keys()
    assert "kind of tilt" in bs.export(ds, tmp_path / "a.csv").read_text()
    with xr.open_dataset(bs.export(ds, tmp_path / "a.nc")) as exported:
        assert {name: exported[name].values.tolist() for name in axes} == axes
