"""Cycles in the figures and the command, against the closed form r^4 - b r^2 = m."""

import json

import numpy as np
import pytest
import xarray as xr
from cycling import no_sweep

import basinscope as bs
from basinscope.cli import run
from basinscope.plot.marks import CYCLE_INK

TEXT = """
[parameters]
m = 0.1
b = 1
[equations]
x = "x*(m + b*(x^2 + y^2) - (x^2 + y^2)^2) - y"
y = "y*(m + b*(x^2 + y^2) - (x^2 + y^2)^2) + x"
[box]
x = [-2, 2]
y = [-2, 2]
"""


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ring.toml").write_text(TEXT)
    with no_sweep():
        yield bs.load_model("ring.toml")


def blue(ax, **style):
    """The visible points of the lines of cycles that have this style."""
    style["color"] = CYCLE_INK
    lines = [line for line in ax.lines if all(getattr(line, f"get_{k}")() == v for k, v in style.items())]
    points = np.concatenate([[*line.get_xydata(), (np.nan, np.nan)] for line in lines])
    shown = np.isfinite(points).all(axis=1)
    return points[shown & (np.convolve(shown, [1, 0, 1], "same") > 0)].T


def entries(figure):
    return [text.get_text() for text in (figure.axes[0].get_legend() or figure.legends[0]).texts]


def test_a_diagram_draws_the_extremes_solid_where_stable(model):
    steady, cycles = (follow(model, "m", (-0.5, 0.5)) for follow in (bs.bifurcations, bs.cycles))
    for figure in (bs.plot.bifurcation_diagram(steady, cycles=cycles), bs.plot.bifurcation_diagram(cycles)):
        (m, outer), (_, inner) = (blue(figure.axes[0], linestyle=style) for style in ("-", "--"))
        assert m == pytest.approx(outer**4 - outer**2, abs=1e-6) and outer.min() == pytest.approx(-outer.max())
        assert (abs(outer).min(), abs(inner).max()) == pytest.approx((0.5**0.5, 0.5**0.5))
        assert "LPC at -0.25: fold of cycles" in entries(figure)
        assert sum("Hopf" in text for text in entries(figure)) == 1
    with pytest.raises(bs.InputError, match="b = 1, not 2"):
        bs.plot.bifurcation_diagram(bs.bifurcations(model, "m", (-0.5, 0.5), {"b": 2}), cycles=cycles)
    with pytest.raises(bs.InputError, match="that cycles returns"):
        bs.plot.bifurcation_diagram(steady, cycles=steady)


def test_a_range_without_cycles_is_drawn_and_listed(model, capsys):
    none = bs.cycles(model, "m", (-2, -1))
    assert none.sizes["point"] == 0 and bs.plot.bifurcation_diagram(none).axes
    assert run("cycles ring.toml m=-2:-1 --figure none.png -o none.nc".split()) == 0
    assert "0 branches of cycles" in capsys.readouterr().out


def test_an_atlas_draws_the_curve_of_folds(model):
    figure = bs.plot.atlas(bs.bifurcation_curves(model, {"m": (-0.5, 0.5), "b": (-1, 1)}, effort=1, cycles=True))
    m, b = blue(figure.axes[0], linewidth=1.4)
    assert m == pytest.approx(-(b**2) / 4, abs=1e-6) and "fold of cycles" in entries(figure)


def test_the_commands(capsys):
    assert run("cycles ring.toml m=-0.5:0.5 --figure ring.png -o ring.nc".split()) == 0
    assert "cycle fold" in capsys.readouterr().out and xr.load_dataset("ring.nc").orbit.ndim == 3
    assert run("cycles ring.toml m=-0.5:0.5 --json".split()) == 0
    assert [b["value"] for b in json.loads(capsys.readouterr().out)["bifurcations"]] == pytest.approx(
        [-0.25, 0], abs=1e-8
    )
    assert run("curves ring.toml m=-0.5:0.5 b=-1:1 --cycles --effort 1 --json".split()) == 0
    assert [curve["label"] for curve in json.loads(capsys.readouterr().out)["curves"]] == ["hopf", "cycle fold"]
