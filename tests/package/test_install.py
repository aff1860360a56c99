"""The package as a user gets it: from a wheel or a git URL, and away from the checkout."""

import importlib.metadata
import json
import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from basinscope.palette import COLOURS

pytestmark = pytest.mark.long

ROOT = Path(__file__).parents[2]
PACKAGES = ("basinscope", "models", "analysis", "sweeps")


def call(*command, **options):
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pip(*arguments):
    """With a recent setuptools at hand, as in the dev extra, the build needs no network."""
    at_hand = any(int(d.version.split(".")[0]) >= 77 for d in importlib.metadata.distributions(name="setuptools"))
    call(sys.executable, "-m", "pip", *arguments, "--no-deps", *["--no-build-isolation", "--no-index"] * at_hand)


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    for name in PACKAGES:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


def wheel(source):
    pip("wheel", source, "--wheel-dir", source.parent)
    return next(source.parent.glob("*.whl"))


def git_url(source):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("GIT_")} | {"GIT_CONFIG_GLOBAL": os.devnull}
    for step in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m source"):
        call("git", *step.split(), cwd=source, env=environment)
    return f"git+{source.as_uri()}"


def files(folder):
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc"}


@pytest.mark.parametrize("origin", [wheel, git_url])
def test_an_installed_copy_draws_the_three_basins(tmp_path, source, origin):
    target = tmp_path / "installed"
    expected = files(source / "basinscope") | {name / path for name in PACKAGES[1:] for path in files(source / name)}
    pip("install", origin(source), "--target", target)
    shutil.rmtree(source)
    assert files(target / "basinscope") == expected
    assert {path.name for path in target.iterdir() if path.suffix != ".dist-info"} == {"basinscope", "bin"}

    # Without site, the libraries are found but the editable install of the checkout is not.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(target), *site.getsitepackages()])}
    shutil.copy(ROOT / "examples" / "kleptoparasitism_map.toml", tmp_path / "map.toml")
    arguments = "sweep map.toml -o map.zarr --figure map.png --json".split()
    found = json.loads(call(sys.executable, "-S", target / "bin/basinscope", *arguments, cwd=tmp_path, env=environment))
    assert found["starts"] == 256 * 256
    assert sorted(a["kind"] for a in found["attractors"]) == ["cycle", "spiral", "spiral"]

    image = imread(tmp_path / "map.png")[..., :3]
    left = image[:, : image.shape[1] // 2]  # clear of the legend
    areas = [(np.abs(left - to_rgb(colour)).max(axis=-1) < 0.005).mean() for colour in COLOURS]
    assert sum(area > 0.005 for area in areas) == 3
