"""Tipping probabilities, against areas in closed form and against counts of given labels."""

import numpy as np
import pytest
from painted import painted
from scipy.stats import binomtest
from sheared import sheared

import basinscope as bs
from basinscope.analysis.categories import Code

AXES = {"a": np.array([0.0, 0.1 + 0.2]), "b": np.array([1.0, 2.0])}
LABELS = np.random.default_rng(0).choice([0, 1, Code.DIVERGED, Code.UNRESOLVED, Code.FAILED], (2, 2, 30, 7))
PAINTED = painted(LABELS, AXES, {"x": np.arange(30.0), "y": np.arange(7.0)})


def test_the_shares_are_ratios_of_areas(tmp_path):
    # Left of x = c + y^2 lies a width of 2 + c + 1/3 of the box, on average over y.
    ds = bs.sweep(sheared(tmp_path), {"c": [-1.0, 0.5]}, samples=4096)
    table = bs.tipping(ds, before={"c": -1}, after={"c": 0.5})
    expected = np.array([[1, 0], [1.5 / (8 / 3), 1 - 1.5 / (8 / 3)]])
    assert table["label_before"].values[0].endswith("at (-2, 0)") and table["state_mean_after"][1, 0] == pytest.approx(
        1.5
    )
    np.testing.assert_allclose(table["probability"], expected, atol=0.004)
    assert ((table["probability_low"] <= expected) & (expected <= table["probability_high"])).all()


def test_every_start_of_a_basin_is_counted_once():
    table = bs.tipping(PAINTED, {"a": 0, "b": 2}, {"a": 0.3})
    before, after = LABELS[0, 1], LABELS[1, 1]
    assert table.attrs["after"] == {"a": 0.1 + 0.2, "b": 2} and table["probability"].dims[0] == "attractor_before"
    for i, j in np.ndindex(2, 2):
        test = binomtest(int(((before == i) & (after == j)).sum()), int((before == i).sum()))
        found = [table[f"probability{end}"][i, j] for end in ("", "_low", "_high")]
        assert found == pytest.approx([test.statistic, *test.proportion_ci(method="wilson")])
        assert table["probability_diverged"][i] == (after[before == i] == Code.DIVERGED).mean()
    lost = sum(table[f"probability_{name}"] for name in ("diverged", "unresolved", "failed"))
    np.testing.assert_allclose(table["probability"].sum("attractor_after") + lost, 1)


def test_a_basin_without_starts_has_no_shares_and_an_empty_slot_no_row():
    ds = painted([[0, 0], [0, 0]], {"a": np.array([0.0, 1.0])}, np.eye(2))
    ds["kind"][1, 1] = 0
    table = bs.tipping(ds, {"a": 0}, {"a": 1})
    np.testing.assert_array_equal(table["probability"], [[1], [np.nan]])
    assert table["probability_high"][1].isnull().all()


def test_parameter_sets_are_found_by_their_values():
    ds = painted([[0, 0], [0, 1], [1, 1]], {"parameter_set": np.arange(3)}, np.eye(2))
    ds = ds.assign_coords(a=("parameter_set", [1.0, 1.0, 2.0]), b=("parameter_set", [5.0, 6.0, 6.0]))
    ds.attrs["model"]["params"] = {"a": 0, "b": 0}
    assert bs.tipping(ds, {"b": 5}, {"a": 1, "b": 6})["probability"][0].values.tolist() == [0.5, 0.5]
    with pytest.raises(bs.InputError, match="No parameter set"):
        bs.tipping(ds, {"a": 2, "b": 5}, {"a": 2})


@pytest.mark.parametrize(
    ("ds", "before", "words"),
    [
        (PAINTED, {"a": 0.2, "b": 1}, "nearest value is 0.3"),
        (PAINTED, {"a": 0}, "leaves 'b' open"),
        (PAINTED, {"a": 0, "b": 1, "fixed": 1}, "nearest value is 0.25"),
        (PAINTED, {"q": 0}, "Unknown parameter"),
        (PAINTED, 0.3, "must be a dict"),
        (PAINTED.isel(a=0, b=0), {"a": 0}, "has one"),
        (PAINTED.isel(attractor=[0]), {"a": 0, "b": 1}, "every attractor"),
        (PAINTED.assign(basin=PAINTED["basin"].clip(min=-1)), {"a": 0, "b": 1}, "not finished"),
    ],
)
def test_bad_input(ds, before, words):
    with pytest.raises(bs.InputError, match=words):
        bs.tipping(ds, before, {"a": 0.3})
