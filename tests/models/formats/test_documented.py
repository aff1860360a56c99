"""The examples of the pages on models and their files, run as a reader would."""

import contextlib
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from reading import rates

import basinscope as bs
from basinscope.analysis.attractors.settings import Settings
from basinscope.cli import run
from basinscope.sweeps.api.spec import read_sweep_file
from basinscope.sweeps.planning.plan import plan_of

pytestmark = pytest.mark.long

DOCS = Path(__file__).parents[3] / "docs"


def follow(page, folder):
    """Save each file that the page shows, run its commands and its Python, and return the names defined."""
    names = {}
    blocks = re.findall(r"(?:as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)
    with contextlib.chdir(folder):
        for file, language, text in blocks:
            if language == "python":
                exec(text, names)
            elif language == "sh":
                assert run(shlex.split(text)[1:]) == 0
            else:
                Path(file).write_text(text, "utf-8")
    return names


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    return folder, follow("tutorial.md", folder)


def test_in_the_tutorial_the_more_numerous_species_wins(tutorial):
    folder, names = tutorial
    ds = names["ds"].load()
    assert (ds.basin >= 0).all()
    reached = ds.state_mean.isel(attractor=ds.basin)
    x_leads = (ds.initial_x > ds.initial_y).transpose(*ds.basin.dims).values
    np.testing.assert_allclose(reached.values, np.stack([x_leads, ~x_leads], axis=-1), atol=1e-9)
    assert all((folder / name).stat().st_size > 5000 for name in ("map.png", "fractions.png"))


def test_jax_toml_and_xppaut_give_the_same_sweep(tutorial):
    _, names = tutorial
    for form in ("from_jax", "from_xppaut"):
        again = bs.sweep(names[form], params={"a": names["line"].a.values}, samples=128)
        xr.testing.assert_equal(again.basin, names["line"].basin)
        xr.testing.assert_allclose(again, names["line"], rtol=1e-9, atol=1e-12)


def test_the_page_on_models(tmp_path):
    assert rates(follow("models.md", tmp_path)["model"], [np.pi / 2, 2]) == pytest.approx([2, -1.1])


@pytest.mark.parametrize("page", ["quantities.md", pytest.param("paper.md", marks=pytest.mark.slow)])
def test_the_pages_on_quantities(page, tmp_path):
    shutil.copytree(DOCS.parent / "examples", tmp_path / "examples")
    follow(page, tmp_path)
    assert len([path for path in tmp_path.glob("*.png") if path.stat().st_size > 5000]) >= 3


def test_the_page_on_model_files(tmp_path):
    assert rates(follow("model-files.md", tmp_path)["model"], [1, 1]) == pytest.approx([-2, 1.48])
    assert rates(bs.load_model(tmp_path / "seasons.toml"), [1, 1], t=np.pi / 2) == pytest.approx([0.3, 0.1])


def test_the_page_on_maps_and_resets(tmp_path):
    names = follow("maps-and-resets.md", tmp_path)
    assert names["doublings"].values == pytest.approx([2, 2.526, 2.656], abs=1e-3)
    assert names["spiking"].period.item() == pytest.approx(44.812414)
    assert names["collapse"].item() == pytest.approx(np.log(2))


@pytest.mark.long
def test_the_page_on_delays(tmp_path):
    names = follow("delays.md", tmp_path)
    assert names["late"].kind.values.ravel().tolist() == [1, 2, 3]
    assert names["late"].period.values[-1, 0] == pytest.approx(4.402744)
    assert names["hopf"].item() == pytest.approx(np.pi / 4)


def test_the_page_on_tipping_by_rate(tmp_path):
    assert follow("tipping.md", tmp_path)["critical"].item() == pytest.approx(4 / 3)
    assert len([path for path in tmp_path.glob("*.png") if path.stat().st_size > 5000]) == 3


def test_the_page_on_noise(tmp_path):
    names = follow("noise.md", tmp_path)
    assert names["crossing"].mean_time.sel(s=0.5) == pytest.approx(41.034280, rel=0.06)
    assert len([path for path in tmp_path.glob("*.png") if path.stat().st_size > 5000]) == 7


def test_the_page_on_sweep_files(tmp_path):
    follow("sweep-files.md", tmp_path)
    for name, size in {"map": 256 * 256, "atlas": 64 * 4 * 64, "sites": 2 * 2}.items():
        model, arguments = read_sweep_file(tmp_path / f"{name}.toml")
        plan = plan_of(model, *map(arguments.get, ("params", "initial", "samples")), 0, Settings())
        assert plan.size == size
    assert plan.starts.listed.tolist() == [[5, 2, 20], [5, 7.5, 0.1]]


def test_the_page_on_sweeps(tmp_path):
    """The counts, regimes and periods are those of a tight integration with another solver."""
    names = follow("sweeps.md", tmp_path)
    assert names["ds"]["fraction"].values * 64**2 == pytest.approx([1346, 55, 2695], abs=4)
    assert names["regimes"][::2] == ["node (y, z extinct)", "spiral (z extinct) + spiral + cycle"]
    assert names["periods"].values[2:] == pytest.approx([9.189821, 6.650121], rel=1e-5)
    assert np.isnan(names["periods"][0]) and names["reached"].notnull().all()
