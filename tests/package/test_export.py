import csv
import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from painted import painted

import basinscope as bs
from basinscope.output import replacing
from basinscope.sweeps.layout import legend
from basinscope.sweeps.store import reading


@pytest.fixture
def atlas():
    labels = np.random.default_rng(0).integers(2, size=(3, 2, 8))
    return painted(labels, {"a": [-0.1, 1 / 3, 2.0], "μ": [5.0, 6.0]}, np.random.default_rng(1).random((8, 2)))


def rows(path, **dialect):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, **dialect))


def test_csv_has_a_row_per_attractor_with_every_digit(atlas, tmp_path, monkeypatch):
    atlas["kind"][0, 0] = 0
    atlas["kind"][2, 1, 1] = 0
    monkeypatch.setattr(reading, "CELLS", 1)
    table = rows(bs.export(atlas, tmp_path / "new" / "table.CSV"))
    assert len(table) == 12 - 2
    assert (table[0]["kind"], table[0]["a"], table[0]["attractor"], table[0]["period"]) == ("none", "-0.1", "", "")
    for row in table[1:]:
        here = atlas.sel(a=float(row["a"]), μ=float(row["μ"]), attractor=int(row["attractor"]))
        assert float(row["fraction"]) == here.fraction
        assert float(row["state_min[y]"]) == here.state_min.sel(state="y")
        assert (row["kind"], row["description"], row["period"], row["survives[y]"]) in [
            ("cycle", "spiral", "6.25", "True"),
            ("node", "node (y extinct)", "", "False"),
        ]


def test_csv_of_one_point_and_of_measures(atlas, tmp_path):
    table = rows(bs.export(bs.resilience(atlas.isel(a=1, μ=0)), tmp_path / "measures.csv"))
    assert [row["return_time"] for row in table] == ["4.0", "inf"]
    assert float(table[0]["extinction_chance[y]"]) == atlas.fraction[1, 0, 1]


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=A1", "  =A1", "a;=A1", 'a,"=A1', "a\n=A1"])
def test_names_never_become_formulas(name, tmp_path):
    ds = painted([[0, 1]], {name: [1.0]}, np.ones((2, 2)), states=(name + "x", "y"), words=(name, "b"))
    path = bs.export(ds, tmp_path / "table.csv")
    for delimiter in ",;\t":
        with path.open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    assert rows(path)[0]["description"].replace("'", "") == name


def test_netcdf_reads_back(atlas, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "CELLS", 5)
    before = atlas.copy(deep=True)
    with xr.open_dataset(bs.export(atlas, tmp_path / "atlas.nc")) as back:
        xr.testing.assert_equal(back, atlas)
        assert {name: back[name].dtype for name in back} == {name: atlas[name].dtype for name in atlas}
        assert json.loads(back.attrs["model"]) == atlas.attrs["model"]
        assert json.loads(back.regime.attrs["legend"]) == atlas.regime.attrs["legend"]
        assert back.basin.attrs["flag_values"].tolist() == [-1, -2, -3, -4]
    xr.testing.assert_identical(atlas, before)


def test_netcdf_splits_complex_numbers(tmp_path):
    with xr.open_dataset(bs.export(xr.Dataset({"value": ("k", [1 + 2j])}), tmp_path / "complex.nc")) as back:
        assert (back.value_real.item(), back.value_imag.item()) == (1, 2)


def test_a_refusal_keeps_the_old_file(atlas, tmp_path):
    (tmp_path / "old.csv").write_text("old")
    (tmp_path / "folder.nc").mkdir()
    for ds, name, message in [
        (xr.Dataset({"value": 1}), "old.csv", "as .nc"),
        ("atlas.zarr", "old.csv", "basinscope.open"),
        (atlas, "table.xlsx", ".csv or .nc"),
        (atlas, "folder.nc", "is a folder"),
        (atlas, "old.csv/table.csv", "Cannot write"),
        (atlas.rename(a="a/b"), "slash.nc", "Rename"),
    ]:
        with pytest.raises(bs.InputError, match=message):
            bs.export(ds, tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["folder.nc", "old.csv"]
    assert (tmp_path / "old.csv").read_text() == "old"


def test_netcdf_names_its_conventions_and_declares_every_identity(atlas, tmp_path):
    atlas["identity"][0, 0, 1] = -1
    with xr.open_dataset(bs.export(atlas, tmp_path / "atlas.nc")) as back:
        assert back.attrs["Conventions"].startswith("CF-") and back["identity"].dtype == np.int32
        assert legend(back["identity"].assign_attrs(legend=None)) == {0: "a", 1: "b", -1: "none"}
        assert json.loads(back["identity"].attrs["legend"]) == [*atlas["identity"].attrs["legend"], "none"]
    assert atlas["identity"].attrs["flag_values"] == [0, 1] and "Conventions" not in atlas.attrs


ON_A_SMALL_DISK = """
import errno, os, resource, sys
import numpy as np
import basinscope as bs
from painted import painted

rng = np.random.default_rng(0)
ds = painted(rng.integers(2, size=(40, 5000)), {"a": np.arange(40.0)}, rng.random((5000, 2)))
size = bs.export(ds, "a.nc").stat().st_size
for room in (0, 100, *np.linspace(2000, size - 1, 12).astype(int).tolist()):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    try:
        bs.export(ds, "a.nc")
        sys.exit(f"No error with room for {room} bytes")
    except OSError as error:
        assert error.errno == errno.EFBIG and os.listdir() == ["a.nc"] and os.path.getsize("a.nc") == size
"""


@pytest.mark.skipif(os.name != "posix", reason="a limit on the size of files stands in for a full disk")
def test_a_write_that_fails_anywhere_in_a_netcdf_file_is_an_error_and_no_crash(tmp_path):
    path = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, "-B", "-c", ON_A_SMALL_DISK]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_full_disk_is_named(tmp_path):
    with pytest.raises(OSError, match="The disk of .*a.nc' is full. Free"), replacing(tmp_path / "a.nc", (".nc",)):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert not list(tmp_path.iterdir())
