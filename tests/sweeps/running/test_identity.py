import numpy as np
import pytest
from continued import hard_case
from solvable import ATLAS, RING, WELLS

import basinscope as bs
from basinscope.analysis.categories import Kind
from basinscope.analysis.rows import distinct, take
from basinscope.sweeps.layout import legend
from basinscope.sweeps.running import tracking
from basinscope.sweeps.running.graph import join

START = {"x": [-1.9, 1.9]}


def test_one_identity_from_node_to_spiral_over_three_unsorted_axes_and_many_blocks():
    shuffled = np.random.default_rng(0).permutation
    axes = {"q": np.linspace(-0.8, 0.6, 6), "a": np.linspace(-0.9, 0.9, 13), "g": [1.0, 1.05, 1.1]}
    ds = bs.sweep(WELLS, {name: shuffled(axis) for name, axis in axes.items()}, START)
    assert ds.attrs["chunks"]["points"] != [6, 13, 3]
    assert sorted(legend(ds["identity"]).values()) == ["node or spiral 1", "node or spiral 2"]
    x, identity = ds["state_mean"].sel(state="x").values, ds["identity"].values
    assert {*zip(identity[x < 0], identity[x > 0])} in ({(0, 1)}, {(1, 0)})
    np.testing.assert_array_equal(identity == -1, ds["kind"] == Kind.NONE)


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({"a": [-1.0, 1.0]}, [0, 1]),  # both folds lie between the two values
        ({"a": [-0.39, 0.39], "b": 0.3}, [0, 1]),
        ({"a": [-1.0, 1.0], "b": -0.1}, [0, 0]),  # as large a step, but without a fold
        ({"c": [-1.5, 0.0, 1.5], "b": -1.0}, [0, 0, 0]),
        ({"g": [-0.02, -0.01, 0.01, 0.02], "b": -1.0}, [0, 0, 1, 1]),  # another equilibrium takes over
    ],
)
def test_a_jump_is_told_from_fast_movement(params, expected):
    assert bs.sweep(WELLS, params, START)["identity"].values.ravel().tolist() == expected


def test_an_attractor_that_moves_to_where_another_was_keeps_its_own_identity():
    ds = bs.sweep(WELLS, {"b": 0.25, "c": [-0.4, 0.4]}, START)
    np.testing.assert_allclose(ds["state_mean"].sel(state="x"), [[-0.9, 0.1], [-0.1, 0.9]])
    assert ds["identity"].values.tolist() == [[0, 1], [0, 1]]


def test_coexisting_attractors_stay_apart_although_they_are_joined_round_a_cusp():
    ds = bs.sweep(WELLS, {"a": np.linspace(-0.6, 0.6, 20), "b": np.linspace(-0.5, 1, 12)}, START)
    both = (4 * ds["b"] ** 3 > 27 * ds["a"] ** 2).T.values
    np.testing.assert_array_equal(ds["n_attractors"] == 2, both)
    assert len(legend(ds["identity"])) == 2
    assert len({*map(tuple, ds["identity"].values[both])}) == 1


def test_listed_sets_in_any_order_share_identities():
    sets = [{"a": a, "q": q} for a, q in np.random.default_rng(1).uniform(-0.3, 0.3, (70, 2))]
    assert (bs.sweep(WELLS, sets, START)["identity"].values == [0, 1]).all()


def test_scattered_sets_get_no_bridges_and_keep_coexisting_attractors_apart(monkeypatch):
    monkeypatch.setattr(tracking, "_between", None)
    rng = np.random.default_rng(0)
    model = bs.Model(
        lambda t, y, p: y - y**3 / (p["a"] * p["b"] * p["c"]) ** 2, ["x"], dict.fromkeys("abc", 1), {"x": (-9, 9)}
    )
    ds = bs.sweep(model, [dict(zip("abc", row)) for row in rng.uniform(0.3, 2, (60, 3))], START)
    assert (ds["identity"].values == [0, 1]).all()


def test_a_cycle_that_few_points_reach_is_lent_to_all_the_others():
    ds = bs.sweep(RING, **ATLAS)
    assert list(legend(ds["regime"]).values()) == ["spiral + cycle"]
    assert (ds["identity"].values == [0, 1]).all()
    cycle = ds.isel(attractor=1)
    reached = abs(ds["radius"] ** 2 - 0.81) < 0.2
    assert reached.sum() == 4
    np.testing.assert_allclose(cycle["fraction"] - reached / 2, 0)
    np.testing.assert_allclose(cycle["period"] * ds["w"], 2 * np.pi, rtol=1e-6)
    np.testing.assert_allclose(cycle["state_max"] / ds["radius"], 1, rtol=1e-2)


@pytest.mark.parametrize("seed", range(20))
def test_join_makes_the_largest_groups_that_keep_each_site_apart(seed):
    rng = np.random.default_rng(seed)
    (a, b), site = rng.integers(0, 30, (2, 40)), rng.integers(0, 20, 30)
    group = join(30, a, b, rng.random(40), site, np.arange(30))
    assert len({*zip(site, group)}) == 30
    assert all(i == j or {*site[group == i]} & {*site[group == j]} for i, j in zip(group[a], group[b]))
    assert list(dict.fromkeys(group)) == list(range(group.max() + 1))


def test_distinct_agrees_with_numpy():
    rows = np.random.default_rng(0).integers(-2, 2, (100, 3))
    _, first, number = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_equal(distinct(rows), (first, number.ravel()))


@pytest.mark.parametrize("gap", [5, 19, 20])
def test_a_point_without_an_attractor_parts_no_identity_even_between_blocks(gap):
    model = bs.Model(
        lambda t, y, p: [(1 - y[0]) * (p["k"] != gap) + (p["k"] == gap) * y[0]], ["x"], {"k": 0}, {"x": (0, 2)}
    )
    ds = bs.sweep(model, {"k": np.arange(40.0)}, {"x": [0.5]})
    assert ds.attrs["chunks"]["points"] == [20]
    np.testing.assert_array_equal(ds["identity"].values[:, 0], np.where(np.arange(40) == gap, -1, 0))


@pytest.mark.parametrize(("gap", "identities"), [(0.0, [0, 0]), (0.1, [0, 1])])
def test_a_step_is_cut_no_further_once_it_is_broken_anywhere(monkeypatch, gap, identities):
    def field(t, y, p):  # x = 20^k attracts, and moves fast, except within the gap about k = 0.5
        return [(20 ** p["k"] - y[0]) * (1 - 2 * (abs(p["k"] - 0.5) < gap))]

    cuts, between = [], tracking._between
    monkeypatch.setattr(tracking, "_between", lambda *ends: cuts.append(ends) or between(*ends))
    ds = bs.sweep(bs.Model(field, ["x"], {"k": 0}, {"x": (0, 25)}), {"k": [0.0, 1.0]}, {"x": [0.5]})
    assert ds["identity"].values.ravel().tolist() == identities
    assert (len(cuts) == 1) == (gap > 0)


@pytest.mark.parametrize("missed", [0, 1, 2])
def test_an_attractor_that_the_search_misses_at_one_cut_keeps_its_identity(monkeypatch, missed):
    """x = 1.2^k changes by too much for one step, and by little enough for half of it."""
    found_at_cuts = tracking._found_at_cuts

    def with_one_missed(*arguments, cuts, **others):
        features = found_at_cuts(*arguments, cuts=cuts, **others)
        return take(features, features.point != cuts[missed])

    monkeypatch.setattr(tracking, "_found_at_cuts", with_one_missed)
    model = bs.Model(lambda t, y, p: 1.2 ** p["k"] - y, ["x"], {"k": 0}, {"x": (0, 2)})
    assert bs.sweep(model, {"k": [0.0, 1.0]}, {"x": [0.5]})["identity"].values.ravel().tolist() == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_a_cycle_beside_chaos_keeps_its_identity(seed):
    ds = bs.sweep(hard_case("split_identity"), {"A": [0.75, 0.8, 0.85]}, samples=8, seed=seed)
    first, *others = ds["identity"].values[np.isclose(ds["period"], 4 * np.pi)]
    assert others == [first, first]
