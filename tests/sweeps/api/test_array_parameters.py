"""Parameters that are arrays, through every kind of call. A linear model rests at the solution of A x = b."""

import json
import pickle

import jax.monitoring
import numpy as np
import pytest

import basinscope as bs
from basinscope import words
from basinscope.cli import run
from basinscope.sweeps.api.swept import parameter_rows

MATRIX = np.array([[2.0, 0.5], [0.25, 1.0]])
OTHER = np.array([[1.0, 2.0], [-2.0, 1.0]])
BOX = {"x": (-3, 3), "y": (-3, 3)}
SCRIPT = """
import basinscope as bs
model = bs.Model(
    lambda t, y, p: p["k"] * (p["b"] - p["A"] @ y),
    ["x", "y"],
    {"b": [1, 1], "k": 1, "A": [[2, 0.5], [0.25, 1]]},
    {"x": (-3, 3), "y": (-3, 3)},
)
"""


def linear(t, y, p):
    return p["k"] * (p["b"] - p["A"] @ y)


MODEL = bs.Model(linear, ["x", "y"], {"b": [1, 1], "k": 1, "A": MATRIX}, BOX)


def rest(matrix=MATRIX, b=(1, 1), coupling=None):
    matrix = matrix.copy()
    if coupling is not None:
        matrix[0, 1] = coupling
    return np.linalg.solve(matrix, b)


def rests(ds):
    return ds["attractor_state"].isel(attractor=0).values


def test_a_model_keeps_its_own_copy_and_can_be_pickled():
    matrix = MATRIX.copy()
    model = bs.Model(linear, ["x", "y"], {"b": [1, 1], "k": 1, "A": matrix}, BOX)
    matrix[:] = 0
    assert model == MODEL == pickle.loads(pickle.dumps(model))
    assert model != bs.Model(linear, ["x", "y"], {"b": [1, 1], "k": 1, "A": OTHER}, BOX)
    with pytest.raises(ValueError, match="read-only"):
        model.params["A"][0, 0] = 1


def test_an_entry_is_an_axis_and_overrides_its_array(tmp_path):
    params = {"A[0, 1]": [0.0, 1.0, 3.0], "A": OTHER, "b[1]": 2}
    bs.sweep(MODEL, params, samples=4, store=tmp_path / "s.zarr")
    ds = bs.open(tmp_path / "s.zarr")
    np.testing.assert_allclose(rests(ds), [rest(OTHER, (1, 2), value) for value in ds["A[0, 1]"].values], atol=1e-9)
    assert ds.attrs["fixed_params"] == {"b": [1, 1], "k": 1, "A": OTHER.tolist(), "b[1]": 2}
    one = ds.sel({"A[0, 1]": 3.0})
    assert words.conditions(one) == ["A = an array of 2 x 2, b[1] = 2, A[0, 1] = 3"]
    found = bs.equilibria(MODEL, words.held_params(one))
    np.testing.assert_allclose(found["point"][0], rest(OTHER, (1, 2), 3.0))
    with pytest.raises(bs.InputError, match=r"parameter 'b\[1\]': 2.0 there, 3.0 here"):
        bs.sweep(MODEL, params | {"b[1]": 3}, samples=4, store=tmp_path / "s.zarr")


def test_sets_hold_whole_arrays_which_the_store_records(tmp_path):
    sets = [{"A": OTHER, "b[0]": 0}, {"k": 2}, {"A": 2 * MATRIX}]
    bs.sweep(MODEL, sets, samples=4, store=tmp_path / "s.zarr")
    ds = bs.open(tmp_path / "s.zarr")
    np.testing.assert_allclose(rests(ds), [rest(OTHER, (0, 1)), rest(), rest(2 * MATRIX)], atol=1e-9)
    assert ds.coords["A"].dims == ("parameter_set", "A_dim_0", "A_dim_1")
    np.testing.assert_array_equal(ds["A"], [OTHER, MATRIX, 2 * MATRIX])
    assert ds.coords["b[0]"].values.tolist() == [0, 1, 1]
    assert words.held_params(ds.isel(parameter_set=0))["A"] == OTHER.tolist()
    for name in ("table.csv", "all.nc"):
        assert bs.export(ds, tmp_path / name).stat().st_size
    assert "A = an array of 2 x 2" in bs.report(ds.isel(parameter_set=0), tmp_path / "r.html").read_text().replace(
        '", "', " = "
    ).replace('","', " = ")
    with pytest.raises(bs.InputError, match="the values of 'A' differ"):
        bs.sweep(MODEL, [*sets[:2], {"A": MATRIX}], samples=4, store=tmp_path / "s.zarr")


def test_a_dataset_gives_its_arrays_back_to_later_calls():
    ds = bs.sweep(MODEL, [{"A": OTHER, "b[0]": 0}, {"k": 2}], samples=4)
    expected = [[0, 1, 1, *OTHER.ravel()], [1, 1, 2, *MATRIX.ravel()]]
    np.testing.assert_array_equal(parameter_rows(MODEL, ds), expected)
    np.testing.assert_array_equal(parameter_rows(MODEL, ds.isel(parameter_set=1)), expected[1:])
    with pytest.raises(bs.InputError, match="lost the value of 'A'"):
        parameter_rows(MODEL, ds.drop_vars("A"))


def test_a_new_matrix_compiles_nothing():
    bs.sweep(MODEL, samples=4)
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, seconds, **_: events.append(event))
    model = bs.Model(linear, ["x", "y"], {"b": [1, 1], "k": 1, "A": 3 * MATRIX}, BOX)
    np.testing.assert_allclose(rests(bs.sweep(model, samples=4)), rest(3 * MATRIX))
    np.testing.assert_allclose(rests(bs.sweep(MODEL, {"A": 2 * MATRIX}, samples=4)), rest(2 * MATRIX))
    assert not [event for event in events if "backend_compile" in event]


def test_a_start_may_sum_over_an_array():
    model = bs.Model(linear, ["x", "y"], MODEL.params, BOX, start={"x": lambda p: p["b"].sum(), "y": 0})
    orbits = bs.simulate(model, None, 50.0, params=[{"b": [1, 2]}, {"b": [0, 1]}], points=2)
    np.testing.assert_allclose(orbits["trajectory"][:, 0, 0, 0], [3, 1])
    np.testing.assert_allclose(orbits["trajectory"][:, 0, 1], [rest(b=(1, 2)), rest(b=(0, 1))], atol=1e-6)


def test_an_entry_is_continued_to_the_hopf_point_where_the_trace_vanishes():
    model = bs.Model(lambda t, y, p: -p["A"] @ y - y * (y @ y), ["x", "y"], {"A": OTHER}, BOX)
    found = bs.bifurcations(model, "A[1,1]", (-1.5, 1))
    np.testing.assert_allclose(found["bifurcation_value"], [-1], atol=1e-8)
    with pytest.raises(bs.InputError, match=r"Give the range to one entry, such as 'A\[0,0\]'"):
        bs.bifurcations(model, "A", (0, 1))


def test_commands_and_files_name_entries(tmp_path, capsys):
    (tmp_path / "m.py").write_text(SCRIPT)
    (tmp_path / "sets.csv").write_text('"A[0,1]",k\n0,1\n1,2\n')
    (tmp_path / "sweep.toml").write_text('model = "m.py"\nsamples = 4\n[params]\n"A[0,1]" = [0, 1]\n')
    model = str(tmp_path / "m.py")
    typed = [model, "--samples", "4", "-p", "A[0,1]=0:1:2"]
    listed = [model, "--samples", "4", "--param-sets", str(tmp_path / "sets.csv")]
    for number, arguments in enumerate([typed, listed, [str(tmp_path / "sweep.toml")]]):
        store = tmp_path / f"{number}.zarr"
        assert run(["sweep", *arguments, "-o", str(store)]) == 0
        np.testing.assert_allclose(rests(bs.open(store)), [rest(coupling=0), rest(coupling=1)], atol=1e-9)
    capsys.readouterr()
    assert run(["models", model, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["params"]["A"] == MATRIX.tolist()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"A": 1.0}, r"has shape \(\), but the model's has \(2, 2\)"),
        ({"A": np.ones((5, 2, 2))}, "give a list of sets"),
        ({"b": [1, np.nan]}, "holds nan at position 1"),
        ({"A[2,0]": 1}, r"Name an entry from A\[0,0\] to A\[1,1\]"),
        ({"A[-1,0]": 1}, "Name an entry from"),
        ({"A[0]": 1}, "Name an entry from"),
        ({"k[0]": 1}, "is one number"),
        ({"A[0][1]": 1}, r"An entry is named like b\[0\]"),
        ({"A[0,1]": 1, "A[0, 1]": [1, 2]}, "are one entry"),
        ([{"A": MATRIX}, {"A": np.eye(3)}], r"'A' in row 1 has shape \(3, 3\)"),
        ([{"A": MATRIX}, {"A[0,0]": 1}], "Put the entry into the array"),
        ([], "is empty"),
    ],
)
def test_bad_values_are_refused(params, message):
    with pytest.raises(bs.InputError, match=message):
        bs.sweep(MODEL, params, samples=4)


@pytest.mark.parametrize(
    ("value", "message"), [([], "empty"), ([[1], [1, 2]], "regular array"), (["a"], "real numbers")]
)
def test_bad_defaults_are_refused(value, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model(linear, ["x", "y"], {"b": value, "k": 1, "A": MATRIX}, BOX)
