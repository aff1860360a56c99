"""The commands for orbit diagrams, charts, phase planes, edge states and tipping, as they are typed."""

import contextlib
import io
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from sheared import TEXT

from basinscope.cli import run


def typed(line, status=0):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        assert run(shlex.split(line)) == status, err.getvalue()
    return err.getvalue() if status else out.getvalue()


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("pictures")):
        Path("sheared.toml").write_text(TEXT)
        typed("sweep sheared.toml -p c=-0.5:0.5:3 -p k=0.5,1.0 -i x=-1.75:1.75:8 -i y=0 -o atlas.zarr")
        yield


@pytest.mark.long
def test_peaks():
    found = json.loads(typed("peaks sheared.toml atlas.zarr x --figure peaks.png -o peaks.nc --json"))
    np.testing.assert_allclose([row["peak"][0] for row in found["attractors"]], [-1.5, 0.5, -1, 1, -0.5, 1.5])
    assert is_png("peaks.png") and xr.load_dataset("peaks.nc")["peak"].shape == (3, 2, 1)
    assert "-1.5" in typed("peaks sheared.toml atlas.zarr x -o peaks.csv")
    assert "peak[0]" in Path("peaks.csv").read_text("utf-8")
    assert "Time: about" in typed("peaks sheared.toml atlas.zarr x --dry-run")


def test_chart():
    typed("chart atlas.zarr x --attractor highest -o mean.png")
    typed("chart atlas.zarr peaks --model sheared.toml")
    assert is_png("mean.png") and is_png("chart.png")


def test_the_report_has_orbits_only_with_the_model():
    for options, has_orbits in ("", False), ("--model sheared.toml --no-curves", True):
        typed(f"report atlas.zarr {options}")
        assert ('"orbit_first": {' in Path("atlas.html").read_text("utf-8")) == has_orbits


@pytest.mark.long
def test_plane():
    typed("plane sheared.toml -p c=0.5 -o plane.nc")
    x, y = xr.load_dataset("plane.nc")["stable_manifold"].values.T
    assert is_png("plane.png") and np.nanmax(np.abs(x - 0.5 - y**2)) < 1e-6


def test_edge():
    assert "saddle at (0.5, 0)" in typed("edge sheared.toml atlas.zarr -s c=0.5 -s k=1 --figure edge.png -o edge.nc")
    found = json.loads(typed("edge sheared.toml --between 1,0 --json"))
    assert is_png("edge.png") and found["edge_kind"] == "equilibrium" and found["edge_growth_rate"] == pytest.approx(1)


def test_tipping():
    # Of the five starts right of x = -0.5, two lie left of x = 0.5.
    line = "tipping atlas.zarr --before c=-0.5 --before k=1 --after c=0.5"
    assert [row["probability"] for row in json.loads(typed(f"{line} --json"))["tipping"]] == [1, 0, 0.4, 0.6]
    assert "40%" in typed(f"{line} --figure tipping.png -o tipping.nc") and is_png("tipping.png")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("peaks sheared.toml atlas.zarr q", "Unknown state"),
        ("peaks sheared.toml atlas.zarr x --unstable", "Add --figure"),
        ("peaks kleptoparasitism atlas.zarr x", "model that was swept"),
        ("chart atlas.zarr peaks", "needs --model"),
        ("plane kleptoparasitism", "needs two states"),
        ("plane sheared.toml atlas.zarr", "one parameter point"),
        ("edge sheared.toml atlas.zarr -p c=0", "Leave out -p"),
        ("edge sheared.toml --between 0,7", "which two"),
        ("tipping atlas.zarr --before c=0.1 --after c=0", "nearest value is 0"),
    ],
)
def test_bad_input(line, words):
    assert words in typed(line, 2)
