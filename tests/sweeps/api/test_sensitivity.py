"""Parameter sets, and sensitivity indices against closed forms."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from outcomes import model_of
from solvable import WELLS

import basinscope as bs
from basinscope.analysis.sensitivity import partial_rank_correlations, saltelli_design, sobol_indices
from basinscope.cli import run
from basinscope.sweeps.api.spec import read_sweep_file
from basinscope.sweeps.planning.sets import even_shares

ISHIGAMI = [[0.313905, 0.442411, 0], [0.557589, 0.442411, 0.243684]]
WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
SOBOLS_G = [[0.716192, 0.179048, 0.023676, 0.007162], [0.787144, 0.242198, 0.034317, 0.010460]]


def ishigami(a, b, c, xp=np):
    return xp.sin(a) + 7 * xp.sin(b) ** 2 + 0.1 * c**4 * xp.sin(a)


@pytest.mark.parametrize("method", ["sobol", "latin"])
@pytest.mark.parametrize("seed", range(3))
def test_each_slice_of_a_range_gets_one_set(method, seed):
    sets = bs.parameter_sets({"a": (0.1, 10, "log"), "c": 2, "b": [-1, 1]}, 64, seed=seed, method=method)
    assert list(sets) == ["a", "c", "b"] and (sets["c"] == 2).all()
    for shares in ((np.log10(sets["a"]) + 1) / 2, (sets["b"] + 1) / 2):
        assert sorted((64 * shares).astype(int)) == list(range(64))
    assert not sets.equals(bs.parameter_sets({"a": (0.1, 10, "log"), "c": 2, "b": [-1, 1]}, 64, seed=9, method=method))


def test_a_table_gives_sets_and_starts_by_its_headings():
    sets = pd.DataFrame({"site": ["north", "south"], "g": [0.5, 1.5], "id": [7, 8]}, index=[5, 3])
    ds = bs.sweep(WELLS, sets, pd.DataFrame({"n": [0.3, 0.3], "x": [-0.1, 0.1]}))
    reached = ds["state_mean"].isel(attractor=ds["basin"]).sel(state=["x", "n"])
    np.testing.assert_allclose(reached, [[[-1, 0.5], [1, 0.5]], [[-1, 1.5], [1, 1.5]]])
    for table, message in ((sets.assign(gg=1), "'gg'"), (sets.assign(g=np.nan), "finite"), (sets[:0], "empty")):
        with pytest.raises(bs.InputError, match=message):
            bs.sweep(WELLS, table)


def test_starts_are_drawn_from_ranges_that_a_store_remembers(tmp_path):
    initial = {"n": (1e-8, 1, "log"), "x": (-1, 3), "y": 0.1}
    ds = bs.sweep(WELLS, initial=initial, samples=64, store=tmp_path / "a.zarr")
    assert np.histogram(np.log10(ds["initial"].sel(state="n")), 8, (-8, 0))[0].tolist() == [8] * 8
    assert ds["fraction"].values.tolist() == [0.25, 0.75]
    assert bs.open(tmp_path / "a.zarr").attrs["sampled_ranges"]["n"] == [1e-8, 1, "log"]
    with pytest.raises(bs.InputError, match="range of 'n'"):
        bs.sweep(WELLS, initial=initial | {"n": (1e-8, 1)}, samples=64, store=tmp_path / "a.zarr")
    assert bs.sweep(WELLS, initial={"x": (-1, 3)}).sizes["initial_x"] == 2  # without samples, a pair is an axis
    with pytest.raises(bs.InputError, match="never negative"):
        bs.sweep(WELLS, initial={"n": (-1, 1)}, samples=4)


def test_files_and_commands_draw_the_same_sets_and_give_each_regimes_share(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wells.py").write_text("from solvable import WELLS as model")
    expected = bs.parameter_sets({"g": (-1, 3), "b": (0.1, 10, "log")}, 32, seed=2)
    (tmp_path / "s.toml").write_text(
        'model = "wells.py"\nsets = 32\nseed = 2\nsamples = 4\n[initial]\nn = { from = 0.01, to = 1, scale = "log" }\n'
        '[params]\ng = { from = -1, to = 3 }\nb = { from = 0.1, to = 10, scale = "log" }'
    )
    arguments = read_sweep_file("s.toml")[1]
    assert arguments["params"].equals(expected) and arguments["initial"] == {"n": (0.01, 1, "log")}
    assert run(["sets", "g=-1:3", "b=0.1:10:log", "--sets", "32", "--seed", "2"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("sets.csv"), expected, rtol=1e-14)

    line = "sweep wells.py -p g=-1:3 -p b=0.1:10:log --sets 32 --seed 2 -i n=0.01:1:log --samples 4 -o a.zarr --json"
    assert run([*line.split(), "--figure", "a.png"]) == 0
    regimes = {row["name"]: row for row in json.loads(capsys.readouterr().out)["regimes"]}
    assert regimes["node + node"]["share"] == 0.75
    assert (regimes["node + node"]["share_low"], regimes["node + node"]["share_high"]) == pytest.approx(
        (0.579, 0.867), abs=1e-3
    )
    np.testing.assert_array_equal(bs.open("a.zarr")["b"], expected["b"])


@pytest.mark.parametrize("seed", range(5))
def test_intervals_cover_ishigamis_indices_with_rows_left_out(seed):
    design = saltelli_design(even_shares(1024, 6, seed=seed))
    outputs = ishigami(*np.moveaxis(np.pi * (2 * design - 1), -1, 0))
    outputs[np.random.default_rng(seed).random(outputs.shape) < 0.005] = np.nan
    for found, expected in zip(sobol_indices(outputs, np.random.default_rng(0)), ISHIGAMI):
        assert (found.low < expected).all() and (expected < found.high).all()
        assert (found.high - found.low < 0.25).all()


def test_partial_rank_correlations_are_those_of_the_inverse_of_spearmans_matrix():
    from scipy.stats import spearmanr

    design = saltelli_design(even_shares(256, 6, seed=0))
    outputs = np.exp(3 * design[..., 0]) - 4 * design[..., 1] ** 2
    precision = np.linalg.inv(spearmanr(design[:2].reshape(-1, 3), outputs[:2].ravel()).statistic)
    expected = -precision[3, :3] / np.sqrt(np.diag(precision)[:3] * precision[3, 3])
    found = partial_rank_correlations(design, outputs)
    np.testing.assert_allclose(found.value, expected, atol=1e-10)
    assert found.low[0] > 0.9 and found.high[1] < -0.5 and found.low[2] < 0 < found.high[2]


@pytest.mark.long
def test_ishigamis_indices_on_defaults():
    model = model_of(lambda x, *p: [ishigami(*p, jnp) - x], {"x": (-12, 20)}, dict.fromkeys("abc", 0.0))
    found = bs.sensitivity(model, dict.fromkeys("abc", (-np.pi, np.pi)), of="x")
    np.testing.assert_allclose([found["first_order"], found["total_order"]], ISHIGAMI, atol=0.02)


@pytest.mark.slow
def test_the_indices_of_sobols_g_on_defaults():
    def field(t, y, p):
        return jnp.prod((jnp.abs(4 * p["u"] - 2) + WEIGHTS) / (1 + WEIGHTS)) - y

    model = bs.Model(field, ["x"], {"u": np.full(8, 0.1)}, {"x": (0, 5)})
    found = bs.sensitivity(model, {f"u[{i}]": (0, 1) for i in range(8)})
    np.testing.assert_allclose([found["first_order"][:4], found["total_order"][:4]], SOBOLS_G, atol=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"of": "x", "attractor": "highest"}, lambda c, g: c + 1),
        ({"of": "min of x*cubic", "attractor": "lowest", "params": {"cubic": 4}}, lambda c, g: 4 * (c - 0.5)),
        ({"of": "x", "initial": {"x": 1.9}}, lambda c, g: c + 1),
        ({"of": "x", "initial": {"x": [-1.9, 1.8, 1.9]}}, lambda c, g: c + 1 / 3),
        ({"of": "x", "initial": {"x": [-1.9, 1.8, 1.9]}, "attractor": "likeliest"}, lambda c, g: c + 1),
        ({"of": "extinction of n", "samples": 2}, lambda c, g: g < 0),
        ({"of": "share of x > c", "initial": {"x": [-0.25, 0.25]}}, lambda c, g: (1.0 * (c < -0.25) + (c < 0.25)) / 2),
    ],
)
def test_which_attractor_counts(options, expected):
    found = bs.sensitivity(WELLS, {"c": (-0.5, 0.5), "g": (-1, 2)}, sets=16, **options)
    np.testing.assert_allclose(found["output"], expected(*found["set_value"].values.T), atol=1e-8)
    assert found["fraction_multistable"] == 1 and min(found["total_order"]) == pytest.approx(0, abs=1e-9)


@pytest.mark.long
def test_sets_without_a_value_are_told_and_a_constant_has_no_indices():
    with pytest.warns(RuntimeWarning, match="no value at"):
        found = bs.sensitivity(WELLS, {"q": (0, 1.25)}, "y + q", sets=32, samples=2)  # beyond 1, y and z grow
    assert found["fraction_sets_used"] == pytest.approx(0.64, abs=0.1) and found["prcc"] == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="no indices"):
        assert bs.sensitivity(WELLS, {"c": (0, 1)}, "n", sets=8, samples=2)["first_order"].isnull()


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({"a": (1, 0)}, {}, "must be below"),
        ({"a": (0, 1, "log")}, {}, "Begin above 0"),
        ({"a": (0, 1, "exp")}, {}, "scale"),
        ({"a": (0, 1, 5)}, {}, "must be .low, high."),
        ({"a": (0, np.inf)}, {}, "finite"),
        ({"aa": (0, 1)}, {}, "'aa'"),
        ({"a": 1}, {}, "No parameter has a range"),
        (["a"], {}, "dict of parameter"),
        ({"a": (0, 1)}, {"params": {"a": 1}}, "Remove it"),
        ({"a": (0, 1)}, {"of": "x +* 2"}, "value is missing"),
        ({"a": (0, 1)}, {"of": "median of x"}, "statistic"),
        ({"a": (0, 1)}, {"of": "extinction of x"}, "population"),
        ({"a": (0, 1)}, {"of": "share of wheel"}, "kind"),
        ({"a": (0, 1)}, {"of": ["x", "y"]}, "one output"),
        ({"a": (0, 1)}, {"attractor": "best"}, "likeliest"),
        ({"a": (0, 1)}, {"sets": 1000}, "1024"),
        ({"a": (0, 1)}, {"sample": 4}, "samples"),
    ],
)
def test_bad_input_is_refused_before_any_work(ranges, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.sensitivity(WELLS, ranges, **options, progress=lambda *_: pytest.fail("work began"))
