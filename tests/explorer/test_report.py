"""The report, driven in headless Chromium."""

import os
import shutil
import struct
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from outcomes import literature
from painted import painted
from playwright.sync_api import expect, sync_playwright
from solvable import RING, WELLS

import basinscope as bs
from basinscope.analysis.categories import Kind
from basinscope.explorer import page as explorer

pytestmark = pytest.mark.long

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if chromium is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("The report's tests need Chromium on PATH. On Debian: apt-get install chromium.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def show(browser, tmp_path, request):
    """Opens a dataset's report offline. The test fails if the page asks for anything or logs an error."""
    context = browser.new_context(
        offline=True, viewport={"width": 1280, "height": 900}, **getattr(request, "param", {})
    )
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda asked: asked.url.startswith(("file:", "data:", "blob:")) or faults.append(asked))

    def opened(ds, **options):
        page.goto(bs.report(ds, tmp_path / "report.html", **options).as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield opened
    page.screenshot(path=tmp_path / "report.png", full_page=True)
    context.close()
    assert not faults


def point_at(page, plot, across, up):
    """Move the mouse to a place given as shares of a plot's width and height."""
    box = page.locator(f"#{plot} .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + (1 - up) * box["height"], steps=2)
    return page.locator("#tooltip")


def click(page):
    page.mouse.down()
    page.mouse.up()


def test_atlas_hover_click_and_slider(show):
    a, b, c, x, _ = np.indices((4, 3, 2, 10, 5))
    axes = {"a": [1.0, 2.0, 3.0, 4.0], "b": [10.0, 1.0, 0.1], "c": [7.0, 8.0]}
    page = show(painted(x < a + (2 - b) + 4 * c, axes, {"x": np.arange(10.0), "y": np.arange(5.0)}))
    expect(page.locator("#legend li")).to_have_text(["spiral", "spiral + node (y extinct)"])
    expect(page.locator("#notices")).to_be_empty()
    assert page.evaluate("$('atlas').data[0].z[0]") == [0, 1, 1, 1]

    expect(point_at(page, "atlas", 0.9, 0.1)).to_have_text("a = 4, b = 0.1, c = 7spiral: 70%node (y extinct): 30%")
    click(page)
    expect(page.locator("#details-title")).to_have_text("At a = 4, b = 0.1, c = 7: spiral + node (y extinct)")
    expect(page.locator("#attractors tr").nth(1)).to_contain_text("70%cyclemean 1\n0.5 to 1.5")
    expect(page.locator("#attractors tr").nth(2)).to_have_text("node (y extinct)30%node3extinct∞")
    expect(point_at(page, "map", 0.35, 0.9)).to_have_text("initial x = 3, initial y = 4spiral")

    page.locator("#sliders input").fill("1")
    expect(page.locator("#details-title")).to_contain_text("a = 4, b = 0.1, c = 8")
    assert page.evaluate("$('atlas').data[0].z[0]") == [1, 1, 1, 1]
    expect(point_at(page, "map", 0.35, 0.1)).to_have_text("initial x = 3, initial y = 0node (y extinct)")


def colours_in(page, part):
    return set(page.locator(f"{part} .swatch").evaluate_all("nodes => nodes.map(node => node.style.background)"))


def test_no_colour_means_both_a_regime_and_an_attractor(show):
    page = show(painted(np.arange(4) < np.eye(2)[..., None] * 2, {"a": [1.0, 2.0], "b": [1.0, 2.0]}, np.eye(4, 2)))
    regimes, attractors = colours_in(page, "#legend"), colours_in(page, "#map-legend")
    assert len(regimes) == len(attractors) == 2 and not regimes & attractors
    assert colours_in(page, "#orbit-legend") == colours_in(page, "#attractors") == attractors


def test_without_a_model_an_oscillation_is_drawn_as_its_range(show):
    ds = painted([0, 1], initial=np.eye(2))
    ds["kind"][0], ds["period"][0] = Kind.HETEROCLINIC, np.nan
    page = show(ds)
    assert page.evaluate("$('orbits').data.map(({x, y}) => [x, y])") == [
        [[0.5, 1.5, 1.5, 0.5, 0.5], [1.5, 1.5, 2.5, 2.5, 1.5]],
        [[3], [0]],
    ]
    expect(page.locator("#orbit-note")).to_contain_text("give the report the model")
    expect(page.locator("#orbit-legend li").first).to_have_text("spiral: 50% of starts")


def test_a_click_shows_the_orbits_of_its_cell_even_under_a_curve(show):
    ds = bs.sweep(RING, {"radius": [0.95, 1.05], "w": [1.0, 2.0]}, [[0.1, 0.0], [1.0, 0.0], [0.0, 1.0], [0.0, -1.0]])
    curves = xr.Dataset(
        {
            "curve": ("point", [0, 0, 0]),
            "kind": ("point", [7, 7, 7], {"flag_values": [7], "flag_meanings": "cycle_fold"}),
            "value": (("point", "parameter"), [[0.0, 0.95], [1.5, 0.95], [9.0, 0.95]]),
            "changes_stability": ("point", [True, False, False]),
            "special_kind": ("special", [1], {"flag_values": [1], "flag_meanings": "cusp"}),
            "special_value": (("special", "parameter"), [[1.5, 0.95]]),
        },
        {"parameter": ["w", "radius"], "state": ["x", "y"]},
        {"model_name": RING.name, "fixed_params": {"width": 0.2}},
    )
    page = show(ds, model=RING, curves=curves)
    expect(page.locator("#curve-legend li")).to_have_text(
        ["fold of cycles", "thin: unstable on both sides", "CP: cusp"]
    )
    assert [[0.95, 0.95, None], [0, 1.5, None]] in page.evaluate("$('atlas').data.map(({x, y}) => [x, y])")
    assert page.evaluate("$('atlas').layout.yaxis.range") == [0.5, 2.5]
    expect(point_at(page, "atlas", 0.25, 0.3)).to_contain_text("Curve: fold of cycles")
    expect(point_at(page, "atlas", 0.25, 0.8)).to_contain_text("Curve: fold of cycles, unstable on both sides")
    expect(point_at(page, "atlas", 0.4, 0.8)).not_to_contain_text("Curve")
    for place, radius, w, period in ((0.25, 0.25), 0.95, 1, "6.2832"), ((0.75, 0.75), 1.05, 2, "3.1416"):
        expect(point_at(page, "atlas", *place)).to_contain_text(f"radius = {radius}, w = {w}")
        click(page)
        expected = ["spiral: 25% of starts", f"cycle: period {period}, 75% of starts"]
        expect(page.locator("#orbit-legend li")).to_have_text(expected)
        x, y = np.array(page.evaluate("[$('orbits').data[1].x, $('orbits').data[1].y]"))
        np.testing.assert_allclose(np.hypot(x, y), radius, atol=3e-3)
        assert np.ptp(np.unwrap(np.arctan2(y, x))) == pytest.approx(2 * np.pi, abs=0.01)
    with pytest.raises(bs.InputError, match="width = 0.3"):
        show(ds, model=RING, curves=curves.assign_attrs(fixed_params={"width": 0.3}))


def test_names_stay_text(show):
    name = '</script><img src=x onerror="window.ran=1"><b>bold</b> &amp; $x$ @DATA@ <!--'
    axes = {f"p{name}": [1.0, 2.0], f"q{name}": [1.0, 2.0], f"r{name}": [1.0, 2.0]}
    ds = painted(np.ones((2, 2, 2, 3)), axes, np.eye(3, 2), name=name, states=(name, "y"), words=("a", name))
    page = show(ds)
    expect(page.locator("h1")).to_have_text(name)
    expect(page.locator("#atlas .xtitle")).to_have_text(f"p{name}")
    expect(page.locator("#map .xtitle")).to_have_text(f"initial {name}")
    for part in "#legend", "#attractors", "#sliders", "#equations", "#citation":
        expect(page.locator(part)).to_contain_text(name)
    expect(point_at(page, "atlas", 0.2, 0.2)).to_contain_text(f"{name}: 100%")
    assert page.title().startswith(name)
    assert page.evaluate("window.ran") is None
    assert page.locator("img").count() == 0


def test_a_large_map_is_thinned_and_says_so(show):
    i, j = np.indices((1200, 300))
    page = show(painted(np.where(j < 30, -3, i < 300), initial={"x": np.arange(1200.0), "y": np.arange(300.0)}))
    expect(page.locator("#overview")).to_be_hidden()
    expect(page.locator("#notices")).to_contain_text("shows 600 of 1,200 values of initial_x.")
    expect(page.locator("#map-legend li")).to_have_text(["spiral", "node (y extinct)", "unresolved"])
    expect(page.locator("#attractors")).to_contain_text("unresolved10%")
    expect(point_at(page, "map", 0.2, 0.5)).to_contain_text("node (y extinct)")


def test_one_axis_shows_shares_and_a_partial_store_says_so(show):
    ds = painted(np.tri(5, 4, -1), {"a": np.arange(5.0)}, np.random.default_rng(0).random((4, 2)))
    ds["identity"][:] = -1
    page = show(ds.assign_attrs(progress=0.999))
    expect(page.locator("#notices")).to_contain_text("99% is computed")
    expect(point_at(page, "atlas", 0.28, 0.5)).to_have_text("a = 1attractor 0: 75%attractor 1: 25%")
    click(page)
    expect(page.locator("#map-title")).to_contain_text("a = 1")


def press(page, plot, button):
    page.locator(f"#{plot}").hover()
    page.locator(f'#{plot} [data-title="{button}"]').click()


def ranges(page, plot):
    return page.evaluate(f"[$('{plot}').layout.xaxis.range, $('{plot}').layout.yaxis.range]")


def wait_until(page, condition):
    """Playwright's own `wait_for_function` polls with `eval`, which the report's content policy forbids."""
    for _ in range(600):
        if page.evaluate(condition):
            return
        page.wait_for_timeout(50)
    pytest.fail(f"It never came true that {condition}")


def zoom_in(page, plot):
    before = ranges(page, plot)
    point_at(page, plot, 0.3, 0.3)
    page.mouse.down()
    point_at(page, plot, 0.7, 0.7)
    page.mouse.up()
    wait_until(page, f"$('{plot}').layout.xaxis.range[0] > {before[0][0]}")
    page.wait_for_timeout(350)  # or the next click would make a double click
    return before


@pytest.fixture(scope="module")
def wells():
    return bs.sweep(
        WELLS, {"c": [0.0, 3.0], "q": [-1.0, 0.25], "g": [1.0, 2.0]}, {"x": [-1.0, 0.5, 1.0], "n": [1.0, 2.0]}
    )


def test_a_saved_figure_is_a_slide_with_its_words_and_no_cursor(show, wells):
    page = show(wells)
    page.locator("#sliders input").fill("1")
    expected = {
        "atlas": ["Regimes of _wells", "g = 2", "6 starts", "cubic = 1", "spiral + spiral"],
        "orbits": ["Attractors of _wells", "c = 3, q = 0.25, g = 2", "node 1: 100% of starts"],
        "map": ["Basins of _wells", "initial y = 0.1", "node 1"],
    }
    for plot, texts in expected.items():
        with page.expect_download() as saved:
            press(page, plot, "Download plot as an SVG")
        svg = ElementTree.parse(saved.value.path()).getroot()
        words = " ".join(svg.itertext()).replace("\xa0", " ")
        assert svg.get("width") == "1280" and all(text in words for text in texts), words
        assert not any(len(group) for group in svg.iter() if group.get("class") == "shapelayer")
    with page.expect_download() as saved:
        press(page, "atlas", "Download plot as a PNG")
    assert struct.unpack(">II", saved.value.path().read_bytes()[16:24]) == (1920, 1080)


def test_reset_axes_goes_back_to_what_is_drawn_now(show, wells):
    page = show(wells)
    page.locator("#orbit-controls select").nth(1).select_option("n")
    expect(point_at(page, "atlas", 0.2, 0.2)).to_contain_text("c = 0, q = -1")
    click(page)
    expect(page.locator("#orbits-title")).to_contain_text("c = 0, q = -1")
    whole = zoom_in(page, "orbits")
    press(page, "orbits", "Reset axes")
    wait_until(page, f"$('orbits').layout.xaxis.range[0] == {whole[0][0]}")
    np.testing.assert_allclose(ranges(page, "orbits"), [[-1.12, 1.12], [0.94, 1.06]])


def test_a_double_click_zooms_out_and_chooses_nothing(show, wells):
    page = show(wells)
    whole = zoom_in(page, "atlas")
    point_at(page, "atlas", 0.1, 0.1)
    page.mouse.dblclick(*page.evaluate("[pointer.x, pointer.y]"))
    wait_until(page, f"$('atlas').layout.xaxis.range[0] == {whole[0][0]}")
    page.wait_for_timeout(500)
    expect(page.locator("#details-title")).to_contain_text("c = 3, q = 0.25")


@pytest.mark.parametrize("show", [{"has_touch": True}], indirect=True)
def test_a_tap_shows_a_start_and_chooses_a_cell(show, wells):
    page = show(wells)
    for plot, text in (("map", "initial x = -1, initial n = 2node 1"), ("atlas", "c = 0, q = 0.25, g = 1")):
        box = page.locator(f"#{plot} .nsewdrag").bounding_box()
        page.touchscreen.tap(box["x"] + 0.1 * box["width"], box["y"] + 0.2 * box["height"])
        expect(page.locator("#tooltip")).to_be_visible()
        expect(page.locator("#tooltip")).to_contain_text(text)
    expect(page.locator("#details-title")).to_contain_text("c = 0, q = 0.25")


def test_an_attractor_has_one_name_and_a_share_of_nothing_is_explained(show, wells):
    page = show(wells)
    assert wells["identity"].attrs["legend"][0] == "node or spiral 1"
    expect(page.locator("#starts")).to_have_text("6 starts at each parameter point, on a grid.")
    expect(page.locator("#orbit-legend li")).to_have_text(["node 1: 100% of starts", "node 2: 0% of starts"])
    expect(page.locator("#orbit-note")).to_contain_text("none of the 6 starts ends there")
    expect(page.locator("main")).not_to_contain_text("node or spiral")
    page = show(bs.name_attractors(wells, {"on": "x > c", "off": "x < c"}))
    expect(page.locator("#legend li")).to_have_text(["on + off"])
    expect(page.locator("#map-legend li")).to_have_text(["off"])


def test_many_sets_are_dots_that_can_be_chosen(show):
    sets = bs.parameter_sets({"a": (-1, 1), "c": (0, 1), "g": (1, 2)}, 32)
    page = show(bs.sweep(WELLS, sets, samples=2))
    page.locator("#set-controls select").nth(1).select_option("g")
    wait_until(page, f"$('atlas').data[0].y[0] == {sets['g'][0]}")
    box = page.locator("#atlas .point").nth(5).bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    expect(page.locator("#details-title")).to_contain_text("parameter_set = 5")


def test_chaos_is_drawn_as_its_orbit(show):
    model = literature("lorenz")
    page = show(bs.sweep(model, samples=2), model=model)
    expect(page.locator("#orbit-legend li")).to_have_text(["chaos: 100% of starts"])
    x = np.array(page.evaluate("$('orbits').data[0].x"))
    assert x.min() < -12 and x.max() > 12 and (np.diff(x > 0) != 0).sum() > 4  # it visits both wings in turn


@pytest.mark.parametrize("seed", range(20))
def test_thinning_keeps_to_its_limit_and_no_further(seed):
    rng = np.random.default_rng(seed)
    sizes = dict(enumerate((10 ** rng.uniform(0, 6, rng.integers(1, 5))).astype(int).tolist()))
    limit = int(10 ** rng.uniform(0, 6))
    kept = np.prod([len(range(0, sizes[dim], step)) for dim, step in explorer._strides(sizes, limit).items()])
    assert min(limit, np.prod(list(sizes.values()), dtype=float)) / 2 <= kept <= limit


def test_only_html_is_written(tmp_path):
    with pytest.raises(bs.InputError, match=".html"):
        bs.report(painted(0), tmp_path / "model.toml")
    assert not list(tmp_path.iterdir())
