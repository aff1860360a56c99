"""The commands on tipping by rate and by noise, with their figures."""

import contextlib
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import basinscope as bs
from basinscope.cli import run

pytestmark = pytest.mark.long

EXAMPLES = Path(__file__).parents[2] / "examples"
PAIR = """populations = ["x", "y"]
[equations]
x = "x*(1 - x - 2*y)"
y = "y*(1 - y - 2*x)"
[noise]
x = "0.3*x"
y = "0.3*y"
[box]
x = [0, 2]
y = [0, 2]
"""


@pytest.fixture
def typed(tmp_path, capsys):
    def call(line, status=0):
        assert run(shlex.split(line)) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    for name in ("ramp.toml", "double_well.toml"):
        shutil.copy(EXAMPLES / name, tmp_path)
    (tmp_path / "pair.toml").write_text(PAIR)
    with contextlib.chdir(tmp_path):
        yield call


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_threshold(typed):
    found = json.loads(typed("threshold ramp.toml r=0.1:10 -i x=-1 -p A=2.0,4 --json -o t.nc --figure t.png"))
    assert [point["threshold_value"] for point in found["points"]] == [[], pytest.approx([0.5])]
    assert is_png("t.png") and xr.load_dataset("t.nc").attrs["scale"] == "log"
    assert "1.33333" in typed("threshold ramp.toml r=0.1:10 -i x=-1 --figure strip.png")
    assert "none" in typed("threshold ramp.toml r=0.1:1 -i x=-1 --figure none.png")
    assert "a range" in typed("threshold ramp.toml r=1 -i x=-1", status=2)


def test_a_sweep_file_starts_on_attractors_and_its_atlas_shows_who_tips(typed):
    Path("s.toml").write_text('model = "ramp.toml"\ninitial = "attractors"\n[params]\nr = [1, 2]\nA = [2, 3]\n')
    typed("sweep s.toml -o s.zarr --figure s.png")
    ds = bs.open("s.zarr")
    assert ds.basin.values[:, :, 0].tolist() == [[0, 0], [0, -2]]
    assert [text.get_text() for text in bs.plot.atlas(ds, select={"start": 0}).axes[0].get_legend().get_texts()] == [
        "node",
        "diverged",
    ]
    typed("sweep ramp.toml --starts attractors --forcing-end 1 -p r=2 -o cut.zarr")  # before the ramp has begun
    assert bs.open("cut.zarr").state_mean.item() == pytest.approx(-1)


def test_first_passage(typed):
    line = "first-passage double_well.toml -i x=-1 --paths 512"
    (point,) = json.loads(typed(f"{line} --until 'x > 1' --json --figure p.png -o p.nc"))["points"]
    assert point["mean_time"] == pytest.approx(41.03, rel=0.2) and point["n_arrived"] == 512
    assert is_png("p.png") and xr.load_dataset("p.nc").passage_time.shape == (512,)
    with pytest.warns(RuntimeWarning, match="not arrived"):
        table = typed(f"{line} -p s=0.1,0.5 --horizon 100 --figure q.png")
    assert "at least 100" in table and "node at (1)" in table
    assert "needs noise" in typed("first-passage ramp.toml -i x=-1", status=2)


@pytest.mark.filterwarnings("ignore:.*not stationary")
def test_occupancy(typed):
    line = "occupancy pair.toml -i x=0.3 -i y=0.3 --paths 256"
    found = json.loads(typed(f"{line} --json --figure o.png --density d.png -o o.nc"))
    assert [basin["share"] for basin in found["basins"]] == pytest.approx([0.5, 0.5], abs=0.13)
    assert found["points"][0]["any_extinction_chance"] == 1
    assert is_png("o.png") and is_png("d.png")
    assert "extinct by t = 5" in typed(f"{line} -t 5 --viable x=0.1 --quantity 'sum=x + y' --density e.png --state y")


def test_simulate_draws_several_paths(typed):
    typed("simulate double_well.toml -i x=-1 -t 1 --points 3 --paths 4 --seed 2 -o run.nc")
    assert len(np.unique(xr.load_dataset("run.nc").trajectory.values[:, -1])) == 4
