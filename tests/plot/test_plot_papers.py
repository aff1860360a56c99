"""Charts, orbit diagrams, tipping tables and logarithmic ticks, drawn from given values."""

import itertools

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from painted import painted

import basinscope as bs
from basinscope import palette
from basinscope.analysis.categories import Code, Kind

# Of the four starts, a + b reach the node and the others the cycle.
AXES = {"a": np.array([0.0, 1.0, 3.0]), "b": np.array([0.0, 1.0])}
ATLAS = painted(np.arange(4) < np.add.outer(*AXES.values())[..., None], AXES, {"x": np.arange(4.0)})


def legend(figure):
    return [text.get_text().replace("\n", " ") for text in figure.axes[0].get_legend().texts]


def values(figure):
    return figure.axes[0].collections[1].get_array().filled(np.nan)


def with_peaks(ds):
    peak = xr.DataArray([[1.5, 1.25], [3.0, np.nan]], dims=("attractor", "n")) + ds["a"] + 0 * ds["b"]
    count = peak.count("n")
    return ds.assign(peak=peak, peak_count=count, peaks_per_period=count * (count > 1)).assign_attrs(peak_state="x")


@pytest.mark.parametrize(
    ("attractor", "row", "said"),
    [
        ("likeliest", [1, 1, 3], "several attractors: the one with the largest basin is shown"),
        ("highest", [3, 3, 3], "several attractors: the highest value is shown"),
        ("lowest", [1, 1, 1], "several attractors: the lowest value is shown"),
    ],
)
def test_a_chart_says_which_attractor_it_shows(attractor, row, said):
    figure = bs.plot.chart(ATLAS, "x", attractor=attractor)
    assert values(figure)[0].tolist() == row and legend(figure) == [said]
    assert figure.axes[1].get_ylabel() == "mean of x"


def test_a_chart_of_one_attractor_leaves_out_where_it_is_absent():
    ds = ATLAS.copy(deep=True)
    ds["kind"][0, 0, 1], ds["identity"][0, 0, 1] = 0, -1
    figure = bs.plot.chart(ds, "mean x", attractor="node (y extinct)")
    np.testing.assert_array_equal(values(figure)[0], [np.nan, 3, 3])
    assert legend(figure) == ["absent"]


def test_exponents_diverge_about_zero():
    ds = ATLAS.copy(deep=True)
    ds["lyapunov"][:] = np.array([0.1, 0.0, -3.0])[:, None, None]
    ds["kind"][0, :, 0] = Kind.CHAOS
    mesh = bs.plot.chart(ds).axes[0].collections[1]
    chaos, cycle, node = mesh.to_rgba(np.array([0.1, 0.0, -3.0]))[:, :3]
    assert chaos[0] > 2 * chaos[2] and cycle.min() > 0.95 and node[2] > 2 * node[0]
    assert values(bs.plot.chart(ds, "transverse"))[0].tolist() == [0.1, -1 / 4, -3]


def test_cells_without_a_period_say_what_is_there():
    labels = np.array([[[0], [0]], [[0], [1]], [[Code.DIVERGED], [Code.UNRESOLVED]]])
    ds = painted(labels, AXES, {"x": np.zeros(1)})
    ds["kind"][0, :, 0], ds["period"][0], ds["kind"][2] = [Kind.CHAOS, Kind.HETEROCLINIC], np.nan, 0
    figure = bs.plot.chart(ds, "period")
    assert legend(figure)[:-1] == ["equilibrium", "chaos", "heteroclinic", "diverged", "unresolved"]
    np.testing.assert_array_equal(values(figure), [[np.nan, 6.25, np.nan], [np.nan] * 3])
    assert values(bs.plot.chart(with_peaks(ATLAS), "peaks"))[0, 0] == 2


def test_an_orbit_diagram_colours_each_attractor_and_draws_only_what_is_unstable_behind():
    cycles = xr.Dataset(
        {
            "branch": ("point", [0, 0, 0, 0]),
            "value": ("point", [0.0, 1.0, 2.0, 3.0]),
            "stable": ("point", [True, False, False, False]),
            "state_max": (("point", "state"), np.array([[6.0, 7.0, 8.0, 9.0]] * 2).T),
        },
        {"state": ["x", "y"]},
        {"parameter": "a", "model_name": "toy", "fixed_params": {"b": 1.0}},
    )
    figure = bs.plot.orbit_diagram(with_peaks(ATLAS), branches=cycles)
    *dots, behind = (line for line in figure.axes[0].lines if len(line.get_xdata()))
    assert [sorted(line.get_ydata()) for line in dots] == [[1.25, 1.5, 2.25, 2.5, 4.25, 4.5], [3, 4, 6]]
    assert [to_hex(line.get_color()).upper() for line in dots] == list(palette.COLOURS[:2])
    np.testing.assert_array_equal(behind.get_ydata(), [6, np.nan, 7, 8, 9])
    assert legend(figure) == ["spiral", "node (y extinct)", "unstable cycle, its maximum"]
    assert figure.axes[0].get_ylim()[1] > 9
    with pytest.raises(bs.InputError, match="b = 1, not 0"):
        bs.plot.orbit_diagram(with_peaks(ATLAS), branches=cycles, select={"b": 0})


def test_a_tipping_table_writes_its_shares():
    ds = painted([[0, 0, 0, 0], [0, 1, 1, Code.DIVERGED]], {"a": np.array([0.0, 1.0])}, np.eye(4, 2))
    ax = bs.plot.tipping(bs.tipping(ds, {"a": 0}, {"a": 1})).axes[0]
    assert [text.get_text().split("\n")[0] for text in ax.texts[:4]] == ["25%", "50%", "25%", "no starts"]
    assert ax.get_xticklabels()[-1].get_text() == "diverged" and ax.get_ylabel() == "basin before: a = 0"


@pytest.mark.parametrize("seed", range(12))
def test_logarithmic_tick_labels_never_overlap(seed):
    rng = np.random.default_rng(seed)
    lows = 10 ** rng.uniform(-8, 4, 2)
    grid = {s: np.geomspace(low, low * 10 ** (1.15 + 9 * rng.random() ** 4), 12) for s, low in zip("xy", lows)}
    if seed % 3 == 0:
        grid["x"][0] = 0
    ax = Figure((2.5, 2.5)).subplots() if seed % 2 else None
    figure = bs.plot.basins(painted(np.zeros((12, 12)), initial=grid), ax=ax)
    figure.draw_without_rendering()
    for axis in (figure.axes[0].xaxis, figure.axes[0].yaxis):
        boxes = [label.get_window_extent() for label in axis.get_ticklabels(which="both") if label.get_text()]
        assert axis.get_scale() != "linear" and len(boxes) >= 2
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_no_regime_has_nearly_the_colour_of_an_attractor():
    regimes, attractors = (np.array([to_rgb(c) for c in group]) for group in (palette.REGIMES, palette.COLOURS))
    assert np.abs(regimes[:, None] - attractors).max(axis=-1).min() > 0.06


@pytest.mark.parametrize(
    ("draw", "ds", "options", "words"),
    [
        (bs.plot.chart, ATLAS, {"quantity": "exponent"}, "Unknown quantity"),
        (bs.plot.chart, ATLAS, {"quantity": "peaks"}, "dataset that peaks returns"),
        (bs.plot.chart, ATLAS, {"attractor": "cycle"}, "Unknown attractor"),
        (bs.plot.chart, ATLAS.isel(a=0, b=0), {}, "none varies"),
        (bs.plot.orbit_diagram, ATLAS, {}, "dataset that peaks returns"),
        (bs.plot.orbit_diagram, with_peaks(ATLAS), {"branches": ATLAS}, "bifurcations or cycles"),
        (bs.plot.phase_plane, ATLAS, {}, "phase_plane returns"),
        (bs.plot.edge_state, ATLAS, {}, "edge_state returns"),
        (bs.plot.tipping, ATLAS, {}, "tipping returns"),
    ],
)
def test_what_cannot_be_drawn_is_refused(draw, ds, options, words):
    with pytest.raises(bs.InputError, match=words):
        draw(ds, **options)
