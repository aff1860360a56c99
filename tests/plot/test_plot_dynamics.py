"""The figures of trajectories and bifurcations, against the closed forms of the toy model."""

import numpy as np
import pytest
from normal_form import FOLD, TEXT

import basinscope as bs


@pytest.fixture(scope="module")
def toy(tmp_path_factory):
    path = tmp_path_factory.mktemp("toy") / "toy.toml"
    path.write_text(TEXT)
    return bs.load_model(path)


@pytest.fixture(scope="module")
def run(toy):
    return bs.simulate(toy, [[0.5, 0, 0], [-0.5, 0, 0]], 2, points=5)


def entries(figure):
    legend = figure.axes[0].get_legend() or figure.legends[0]
    return [text.get_text() for text in legend.texts]


def drawn(ax, **style):
    """The visible points of all the lines that have this style."""
    lines = [line for line in ax.lines if all(getattr(line, f"get_{k}")() == v for k, v in style.items())]
    points = np.concatenate([line.get_xydata() for line in lines])
    shown = np.isfinite(points).all(axis=1)
    if "marker" not in style:  # a point between two gaps leaves no trace
        shown &= np.convolve(shown, [1, 0, 1], "same") > 0
    return points[shown].T


def test_one_trajectory_shares_a_panel_and_several_get_one_for_each_state(run):
    exact = (1 + 3 * np.exp(-2 * np.linspace(0, 2, 5))) ** -0.5
    one = bs.plot.time_series(run.isel(start=0))
    assert len(one.axes) == 1 and entries(one) == ["x", "u", "v"]
    assert one.axes[0].lines[0].get_ydata() == pytest.approx(exact)
    both = bs.plot.time_series(run, states=["u", "x"], log=["x"])
    assert [(ax.get_ylabel(), ax.get_yscale()) for ax in both.axes] == [("u", "linear"), ("x", "log")]
    assert both.axes[1].lines[1].get_ydata() == pytest.approx(-exact)
    assert entries(both) == ["from (0.5, 0, 0)", "from (-0.5, 0, 0)"]


def test_a_portrait_marks_equilibria_by_type(toy, run):
    found = bs.equilibria(toy)
    flat = bs.plot.phase_portrait(run, equilibria=found, states=["x", "v"])
    assert sorted(drawn(flat.axes[0], marker="o")[0]) == pytest.approx([-1, 1])
    assert drawn(flat.axes[0], marker="P").ravel() == pytest.approx([0, 0], abs=1e-9)
    solid = bs.plot.phase_portrait(run, equilibria=found)
    assert solid.axes[0].name == "3d" and entries(solid)[2:] == entries(flat)[2:] == ["stable spiral", "saddle-focus"]
    with pytest.raises(bs.InputError, match="a = 0.1, not 0"):
        bs.plot.phase_portrait(run, equilibria=bs.equilibria(toy, {"a": 0.1}))


def test_a_diagram_is_solid_where_stable_and_labels_its_folds(toy):
    figure = bs.plot.bifurcation_diagram(bs.bifurcations(toy, "a", (-1, 1)), states=["x"])
    ax, knee = figure.axes[0], 3**-0.5
    (a, x), (_, unstable) = drawn(ax, linestyle="-"), drawn(ax, linestyle="--")
    assert a == pytest.approx(x**3 - x, abs=1e-7) and (a.min(), a.max()) == pytest.approx((-1, 1))
    assert (abs(x).min(), abs(unstable).max()) == pytest.approx((knee, knee), rel=1e-5)
    assert drawn(ax, marker="s").ravel() == pytest.approx([-FOLD, FOLD, knee, -knee], rel=1e-5)
    assert entries(figure)[2:] == [f"LP1 at {-FOLD:.6g}: fold", f"LP2 at {FOLD:.6g}: fold"]


def test_a_diagram_shades_the_range_of_a_cycle(toy):
    sweep = bs.sweep(toy, {"a": 1, "c": [-0.5, 0.25, 1]}, samples=8)
    branches = bs.bifurcations(toy, "c", (-1, 1), {"a": 1})
    figure = bs.plot.bifurcation_diagram(branches, sweep=sweep, states=["u"])
    c, u = drawn(figure.axes[0], linewidth=1.2)
    assert c.tolist() == [0.25, 1, 0.25, 1] and u == pytest.approx([-0.5, -1, 0.5, 1], rel=1e-3)
    assert entries(figure)[2] == "range of cycle" and entries(figure)[3].endswith("Hopf, supercritical")
    with pytest.raises(bs.InputError, match="a = 1, not 0"):
        bs.plot.bifurcation_diagram(bs.bifurcations(toy, "c", (-1, 1)), sweep=sweep)


def test_curves_lie_over_an_atlas_whichever_way_round_it_is_drawn(toy):
    curves = bs.bifurcation_curves(toy, {"a": (-1, 1), "b": (-1, 1)})
    stable = bs.equilibria(toy, {"a": np.linspace(-1, 1, 6), "b": np.linspace(-1, 1, 6)})
    for figure in (bs.plot.atlas(stable, curves=curves, x="b"), bs.plot.atlas(curves, x="b")):
        b, a = drawn(figure.axes[0], linewidth=1.4)
        assert 27 * a**2 == pytest.approx(4 * b**3, abs=1e-6) and (a.min(), a.max()) == pytest.approx((-FOLD, FOLD))
        assert drawn(figure.axes[0], marker="^").ravel() == pytest.approx([0, 0], abs=1e-6)
        assert {"fold", "CP: cusp"} <= set(entries(figure))
