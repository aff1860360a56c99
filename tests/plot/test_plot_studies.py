"""Figures of a paper's own quantities and names, and the commands that draw them."""

import json
import shlex

import numpy as np
import pytest
from matplotlib.colors import to_hex
from outcomes import model_of
from painted import painted
from solvable import WELLS

import basinscope as bs
from basinscope import palette
from basinscope.cli import run

NAMES = {"on": "x > c", "off": "x < c"}
C = np.array([-0.5, 0.0, 0.5])
TOML = """
[parameters]
mu1 = 0
k = 1
[definitions]
power = "k*x^2"
[equations]
x = "mu1 + x - x^3"
y = "x - y"
[box]
x = [-2, 2]
y = [-2, 2]
"""


@pytest.fixture(scope="module")
def wells():
    return bs.sweep(WELLS, {"c": C, "q": [-1.0, 0.25]}, {"x": [-1.5, -0.25, 0.25, 1.5]})


def keys(figure):
    """The legend's words, each with its colour."""
    legend = figure.axes[0].get_legend() or figure.legends[0]
    colours = [h.get_facecolor() if hasattr(h, "get_facecolor") else h.get_color() for h in legend.legend_handles]
    return {text.get_text().split("\n")[0]: to_hex(colour).upper() for text, colour in zip(legend.get_texts(), colours)}


def test_a_name_and_its_colour_hold_in_every_figure_and_sweep(wells, tmp_path):
    named = bs.name_attractors(wells, NAMES)
    other = bs.name_attractors(bs.sweep(WELLS, {"a": [-1.0, -0.9]}, samples=2), NAMES)
    figures = [bs.plot.basins(named), bs.plot.fractions(named), bs.plot.chart(named.isel(q=0), "x")]
    for figure in figures:
        assert [keys(figure)[name] for name in NAMES] == list(palette.COLOURS[:2])
    assert keys(bs.plot.fractions(other))["off"] == palette.COLOURS[1]
    assert list(keys(bs.plot.atlas(named))) == ["on + off"]
    assert bs.tipping(named, {"c": 0, "q": -1}, {"c": 0.5})["label_after"].values[0].startswith("off at")
    assert ",off," in bs.export(named, tmp_path / "a.csv").read_text()


def test_nodes_and_spirals_merge_and_earlier_names_stay(wells):
    assert wells["regime"].attrs["legend"] == ["node + node", "spiral + spiral"]
    merged = bs.name_attractors(wells, merge=True)
    assert merged["regime"].attrs["legend"] == ["equilibrium + equilibrium"]
    assert merged["identity"].attrs["legend"] == ["equilibrium 1", "equilibrium 2"]
    twice = bs.name_attractors(bs.name_attractors(merged, {"low": 0}), {"high": "equilibrium 2"})
    assert twice["regime"].attrs["legend"] == ["high + low"]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"on": "x > -9"}, "coexist"),
        ({"on": "x > c", "up": "x > c + 0.5"}, "both 'on' and 'up'"),
        ({"on": "cycle"}, "attractor"),
        ({"on": "z z > 1"}, "condition of 'on'"),
        ({0: "on"}, "new name first"),
        ({"node or spiral 1": "on"}, "new name first"),
        ({"unresolved": 0}, "cannot name"),
    ],
)
def test_bad_names_are_refused(wells, names, message):
    with pytest.raises(bs.InputError, match=message):
        bs.name_attractors(wells, names)


def test_a_chart_takes_any_variable_and_along_one_parameter_draws_curves(wells):
    ds = bs.name_attractors(bs.observe(WELLS, wells, {"twice": "2*x"}), NAMES)
    for quantity, expected in (("twice", 2 * (C + 1)), ("max x", C + 1), ("fraction", [0.75, 0.5, 0.25])):
        mesh = bs.plot.chart(ds, quantity, attractor="on").axes[0].collections[-1]
        np.testing.assert_allclose(mesh.get_array(), [expected] * 2)
        (line,) = bs.plot.chart(ds, quantity, attractor="on", select={"q": -1}).axes[0].lines
        np.testing.assert_allclose(line.get_xydata().T, [C, expected])
    assert "bold: the highest value" in keys(bs.plot.chart(ds.isel(q=0), "twice", attractor="highest"))
    (line,) = bs.plot.chart(bs.resilience(wells).isel(q=0), "extinction_chance[n]").axes[0].lines
    assert line.get_ydata().tolist() == [0, 0, 0]
    for quantity, message in (("kind", "no chart"), ("survives", r"survives\[x\]"), ("twise", "twice")):
        with pytest.raises(bs.InputError, match=message):
            bs.plot.chart(ds, quantity)


def test_many_sets_are_dots_over_two_of_their_parameters():
    sets = bs.parameter_sets({"c": (0, 1), "g": (-1, 3), "b": (0.01, 10, "log")}, 32)
    ds = bs.sweep(WELLS, sets, samples=2)
    ax = bs.plot.atlas(ds, x="g", y="b").axes[0]
    dying = sets[sets["g"] < 0]
    np.testing.assert_allclose(ax.collections[1].get_offsets(), dying[["g", "b"]])
    assert ax.get_yscale() == "log" and ax.get_legend().get_texts()[0].get_text().endswith("25% (13.3% to 42.1%)")
    shades = [dots.get_array() for dots in bs.plot.chart(ds, "n").axes[0].collections]
    (shade,) = (shade for shade in shades if shade is not None)  # other dots mark the sets with several attractors
    np.testing.assert_allclose(shade, sets["g"].clip(0))
    assert bs.plot.atlas(ds, x="parameter_set").axes[0].get_xlabel() == "parameter set"


def test_diagrams_and_portraits_take_a_quantity():
    wanted = {"tilt": "x - a"}
    branches = bs.observe(WELLS, bs.bifurcations(WELLS, "a", (-1, 1)), wanted)
    ax = bs.plot.bifurcation_diagram(branches, states=["tilt"]).axes[0]
    a, tilt = max((line.get_xydata() for line in ax.lines), key=len).T
    assert np.nanmax(np.abs(a + (tilt + a) - (tilt + a) ** 3)) < 1e-8
    run = bs.observe(WELLS, bs.simulate(WELLS, {"x": 0.5}, 1, {"a": 0.25}), wanted)
    steady = bs.equilibria(WELLS, {"a": 0.25})
    ax = bs.plot.phase_portrait(run, equilibria=bs.observe(WELLS, steady, wanted), states=["x", "tilt"]).axes[0]
    for line in ax.lines:
        np.testing.assert_allclose(line.get_xdata() - line.get_ydata(), 0.25)
    with pytest.raises(bs.InputError, match="through observe"):
        bs.plot.phase_portrait(run, equilibria=steady, states=["x", "tilt"])


@pytest.mark.long
def test_a_hopf_curve_shows_where_it_is_subcritical():
    def bautin(x, y, a, b):
        growth = a + b * (x * x + y * y) - (x * x + y * y) ** 2
        return [growth * x - y, growth * y + x]

    model = model_of(bautin, dict.fromkeys("xy", (-2, 2)), {"a": 0.0, "b": 0.0})
    counts = []
    curves = bs.bifurcation_curves(model, {"a": (-1, 1), "b": (-1, 1)}, progress=lambda *count: counts.append(count))
    assert counts[-1][0] == counts[-1][1] == len(counts) - 1
    figure = bs.plot.atlas(curves)
    assert keys(figure)["Hopf, subcritical"] == palette.SUBCRITICAL
    bold = [line for line in figure.axes[0].lines if line.get_linewidth() == 1.4]
    for line, sign in zip(bold, (-1, 1), strict=True):
        points = line.get_xydata()
        joined = np.isfinite(points[1:, 1] + points[:-1, 1])
        assert joined.any() and (sign * (points[1:, 1] + points[:-1, 1])[joined] > 0).all()


def test_greek_names_are_greek_and_a_long_title_keeps_clear_of_the_legend():
    name = "WWW Mathematical Model of a beta cell With A Very Long Name Indeed, After Somebody And Others 2009"
    ds = painted(np.zeros((2, 2, 2)), {"mu1": [1.0, 2.0], "Omega": [1.0, 2.0]}, np.eye(2), name=name)
    ax = bs.plot.atlas(ds).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("μ₁", "Ω") and "beta" in ax.get_title("left")
    branches = bs.bifurcations(WELLS, "a", (-1, 1)).assign_attrs(model_name=name)
    figure = bs.plot.bifurcation_diagram(branches)
    figure.draw_without_rendering()
    assert figure.axes[0]._left_title.get_window_extent().x1 <= figure.legends[0].get_window_extent().x0


@pytest.mark.long
def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(TOML)

    def printed(line):
        assert run(shlex.split(line)) == 0, capsys.readouterr().err
        return capsys.readouterr().out

    printed("sweep m.toml -p mu1=-0.2:0.2:3 --samples 4 -o a.zarr")
    assert "on + node" in printed("show a.zarr --name 'on=x >= 0'")
    found = json.loads(printed("observe m.toml a.zarr power 'sum=x + y' --level sum=0 --figure a.png --json"))
    assert found["attractors"][2]["quantity_mean"] == pytest.approx({"power": 1, "sum": -2})
    assert "power" in printed("observe m.toml a.zarr -o a.csv")
    printed("chart a.zarr 'max sum=x + y' --model m.toml --merge -o b.png")
    printed("peaks m.toml a.zarr power --figure c.png")
    printed("bifurcations m.toml mu1=-1:1 --state power --state 'gap=x - y' --over a.zarr --figure d.png")
    printed("simulate m.toml -i x=0.5 -i y=0 --state x --state power --portrait e.png --figure f.png")

    line = "sensitivity m.toml k=1:2 mu1=0.5:0.501 --of 'gain=2*power' --sets 64 --samples 1 --figure g.png -o g.nc"
    assert json.loads(printed(f"{line} --json"))["indices"][0]["total_order"] == pytest.approx(1, abs=0.1)
    assert "mean of gain" in printed(line)
    line = (
        "basin-stability m.toml -i x=1 -i y=1 --shock kick:x=-1:3,y=0 --shock y=0.1:1:log --samples 32 --figure h.png"
    )
    assert [row["probability"] for row in json.loads(printed(f"{line} --json"))["shocks"]] == [0.75, 1]
    assert "75%" in printed(f"{line} -o h.nc")
    assert all((tmp_path / f"{name}.png").stat().st_size > 5000 for name in "abcdefgh")

    for line in ("observe m.toml a.zarr 'q=x*'", "sensitivity m.toml k=2:1", "simulate m.toml --state powre"):
        assert run(shlex.split(line)) == 2
