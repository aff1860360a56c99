"""The figures of sweeps, drawn from given labels and read back from their pixels and lines."""

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from painted import painted

import basinscope as bs
from basinscope import palette
from basinscope.analysis.categories import Code

FIRST, SECOND = palette.COLOURS[:2]
GRID = {"x": np.array([3.0, 1.0, 2.0]), "y": np.geomspace(0.01, 1, 3)}
LABELS = np.array([[0, 0, Code.DIVERGED], [1, 0, Code.UNRESOLVED], [1, 1, Code.FAILED]])
MAP = painted(LABELS, initial=GRID)
# Of the four starts, a + b reach the second attractor.
AXES = {"a": np.array([0.0, 1.0, 2.0]), "b": np.array([0.0, 1.0])}
ATLAS = painted(np.arange(4) < np.add.outer(*AXES.values())[..., None], AXES, {"x": np.arange(4.0)})


def colours_at(figure, places):
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1] / 255
    return [to_hex(pixels[int(y), int(x)]).upper() for x, y in figure.axes[0].transData.transform(places)]


def swatches(figure):
    """Each line of the legend, with its colour."""
    legend = figure.axes[0].get_legend()
    return {t.get_text(): to_hex(h.get_facecolor()).upper() for t, h in zip(legend.texts, legend.legend_handles)}


def note(figure):
    return figure.axes[0].texts[-1].get_text().replace("\xa0", " ").replace("\n", " ")


@pytest.mark.parametrize("across", ["x", "y"])
def test_each_cell_of_a_map_has_the_colour_of_its_outcome(across):
    figure = bs.plot.basins(MAP, x=across)
    places = np.array([(x, y) for x in GRID["x"] for y in GRID["y"]])[:, :: 1 if across == "x" else -1]
    assert colours_at(figure, places) == [({0: FIRST, 1: SECOND} | palette.GREYS)[label] for label in LABELS.ravel()]
    ax = figure.axes[0]
    scales = {ax.get_xlabel(): ax.get_xscale(), ax.get_ylabel(): ax.get_yscale()}
    assert scales == {"initial x": "linear", "initial y": "log"}
    assert swatches(figure) == {
        "spiral\n33.3%, period 6.25": FIRST,
        "node (y extinct)\n33.3%, at (3, 0)": SECOND,
        **{f"{code.name.lower()}\n11.1%": palette.GREYS[code] for code in list(Code)[1:]},
    }


def test_colours_follow_identities_and_not_slots():
    ds = painted(np.zeros((2, 2)), {"a": np.array([0.0, 1.0])}, {"x": np.array([0.0, 1.0])})
    ds["identity"][1] = [1, 0]
    assert colours_at(bs.plot.basins(ds), [(0, 0), (1, 0)]) == [FIRST, SECOND]
    assert colours_at(bs.plot.basins(ds, select={"a": 0.9}), [(0, 0.5)]) == [SECOND]


def test_listed_starts_are_dots():
    starts = np.array([[0.0, 1.0], [1.0, 3.0], [2.0, 2.0]])
    assert colours_at(bs.plot.basins(painted([1, 0, 1], initial=starts)), starts) == [SECOND, FIRST, SECOND]


def test_a_large_map_is_thinned_and_says_so_but_its_shares_count_every_start():
    labels = np.tile([[0], [1], [1]], (1000, 2))
    figure = bs.plot.basins(painted(labels, initial={"x": np.arange(3000.0), "y": np.arange(2.0)}))
    assert figure.axes[0].collections[0].get_array().shape == (2, 1000)
    assert "1 in 3 values of initial x drawn" in note(figure)
    assert "node (y extinct)\n66.7%, at (3, 0)" in swatches(figure)


def test_a_partial_store_is_drawn_as_far_as_it_goes():
    ds = painted([[0, Code.NOT_COMPUTED]], initial={"x": np.array([1.0]), "y": np.array([1.0, 2.0])})
    ds["identity"][:] = -1
    figure = bs.plot.basins(ds.assign_attrs(progress=0.5), x="y")
    assert colours_at(figure, [(1, 1), (2, 1)]) == [FIRST, "#FFFFFF"]
    assert note(figure) == "fixed = 0.25; partial: 50% computed" and "not computed" in swatches(figure)


def test_an_atlas_names_its_regimes_and_hatches_only_doubtful_cells():
    figure, (first, second) = bs.plot.atlas(ATLAS), palette.REGIMES[:2]
    assert colours_at(figure, [(0, 0), (1, 0), (0, 1)]) == [first, second, second]
    assert swatches(figure) == {"spiral": first, "spiral + node (y extinct)": second}
    doubtful = ATLAS.copy(deep=True)
    doubtful["fraction_unresolved"][1:, 0] = [0.04, 0.06]
    (hatching,) = bs.plot.atlas(doubtful).axes[0].patches
    assert hatching.get_path().get_extents().extents.tolist() == [1.5, -0.5, 2.5, 0.5]


def test_fractions_run_only_where_their_attractor_exists_and_have_their_intervals():
    ds = ATLAS.copy(deep=True)
    ds["kind"][0, 0, 1], ds["identity"][0, 0, 1] = 0, -1
    ds["fraction_low"], ds["fraction_high"] = ds["fraction"] - 0.125, ds["fraction"] + 0.125
    ax = bs.plot.fractions(ds, select={"b": 0}).axes[0]
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], [[1, 0.75, 0.5], [np.nan, 0.25, 0.5]])
    assert ax.collections[2].get_paths()[0].get_extents().extents.tolist() == [1, 0.125, 2, 0.625]


def test_an_axis_that_is_left_open_is_held_at_its_middle_and_named():
    figure = bs.plot.fractions(ATLAS, x="b")
    assert note(figure) == "fixed = 0.25, a = 1" and figure.axes[0].lines[1].get_ydata().tolist() == [0.25, 0.5]


def test_names_are_never_read_as_mathematics_or_hidden(tmp_path):
    ds = painted(LABELS, initial=GRID, name=r"$\nonsense$", words=("_first", "$^$"))
    figure = bs.plot.basins(ds, path=tmp_path / "map.svg")
    assert len(swatches(figure)) == 5 and "nonsense" in (tmp_path / "map.svg").read_text("utf-8")


def test_figures_go_on_given_axes_and_into_files_fit_for_journals(tmp_path):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert bs.plot.atlas(ATLAS, ax=right, path=tmp_path / "new" / "atlas.pdf") is figure
    assert right.collections and not left.collections
    content = (tmp_path / "new" / "atlas.pdf").read_bytes()
    assert content.startswith(b"%PDF") and b"/Type3" not in content


def test_colours_differ_while_they_can_and_none_is_grey():
    assert len(set(palette.colours(range(5, 80, 5)).values())) == 15
    assert all(len({colour[1:3], colour[3:5], colour[5:]}) > 1 for colour in palette.COLOURS)


@pytest.mark.parametrize(
    ("draw", "ds", "options", "words"),
    [
        (bs.plot.basins, "map.zarr", {}, "dataset that sweep returns"),
        (bs.plot.basins, MAP, {"x": "q"}, "Unknown axis"),
        (bs.plot.basins, MAP, {"x": "x", "y": "x"}, "twice"),
        (bs.plot.basins, MAP, {"path": "map.docx"}, "format"),
        (bs.plot.basins, MAP, {"ax": [1, 2]}, "one matplotlib Axes"),
        (bs.plot.basins, MAP.isel(attractor=[0]), {}, "every attractor"),
        (bs.plot.basins, ATLAS, {"select": {"a": 9}}, "runs from 0 to 2"),
        (bs.plot.basins, ATLAS, {"select": {"fixed": 1}}, "0.25 throughout"),
        (bs.plot.atlas, MAP, {}, "none varies"),
        (bs.plot.atlas, ATLAS, {"curves": ATLAS}, "bifurcation_curves"),
        (bs.plot.fractions, MAP, {}, "none varies"),
        (bs.plot.time_series, MAP, {}, "simulate"),
        (bs.plot.bifurcation_diagram, ATLAS, {}, "bifurcations"),
    ],
)
def test_what_cannot_be_drawn_is_refused(draw, ds, options, words):
    with pytest.raises(bs.InputError, match=words):
        draw(ds, **options)
