"""Format 1: a kept store, which every later release must open, and the page that defines it.

data/format_1.zarr must never be rebuilt. It holds x' = x (1 - x/K) - x y/(1 + x), y' = x y/(1 + x) - d y at d = 0.4
and K = 0.5, 1.5, 3, with 8 sampled starts.
"""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import binomtest
from solvable import RING

import basinscope as bs
from basinscope.sweeps.layout import legend

STORE = Path(__file__).parents[2] / "data" / "format_1.zarr"
PAGE = (Path(__file__).parents[3] / "docs" / "store-format.md").read_text("utf-8")
X = 2 / 3  # d/(1 - d), the prey at which the predator breaks even


@pytest.fixture(scope="module")
def kept():
    return bs.open(STORE).load()


def rows(heading):
    """Each name in the first column of a section's table, with the other cells of its row."""
    lines = re.findall(r"^\| (`.*) \|$", PAGE.split(f"## {heading}\n")[1].split("\n## ")[0], re.MULTILINE)
    return {name: cells[1:] for cells in (line.split(" | ") for line in lines) for name in quoted(cells[0])}


def quoted(text):
    return re.findall(r"`(\w+)`", text)


def test_the_kept_store_has_its_values(kept):
    assert kept.attrs["format_version"] == kept.attrs["progress"] == 1
    assert kept.attrs["fixed_params"] == {"d": 0.4} and kept["K"].values.tolist() == [0.5, 1.5, 3]
    assert kept["state"].values.tolist() == ["x", "y"] and kept["basin"].values.tolist() == [[0] * 8] * 3
    assert ((kept["initial"] > 0) & (kept["initial"] < 4)).all()
    ds = kept.squeeze("attractor")
    assert [legend(ds["kind"])[k] for k in ds["kind"].values] == ["node", "spiral", "cycle"]
    for name in ("identity", "regime"):
        assert [legend(ds[name])[i] for i in ds[name].values] == ["node (y extinct)", "spiral", "cycle"]
    assert ds["survives"].values.tolist() == [[True, False], [True, True], [True, True]] and not ds["face_only"].any()
    for name in ("attractor_state", "state_mean", "state_min", "state_max"):
        np.testing.assert_allclose(ds[name][:2], [[0.5, 0], [X, (1 + X) * (1 - X / 1.5)]], atol=1e-9)
    np.testing.assert_allclose(ds["lyapunov_spectrum"][:2], [[-1 / 15, -1], [-1 / 9, -1 / 9]])
    np.testing.assert_allclose(ds["return_time"][:2], [15, 9])
    assert (ds["fraction"] == 1).all() and (ds["n_attractors"] == 1).all() and not ds["reason_count"].any()
    np.testing.assert_allclose(ds["fraction_low"], binomtest(8, 8).proportion_ci(method="wilson").low)

    def field(t, s):
        return [s[0] * (1 - s[0] / 3 - s[1] / (1 + s[0])), s[1] * (s[0] / (1 + s[0]) - 0.4)]

    start, period = ds["attractor_state"].values[2], ds["period"].values[2]
    orbit = solve_ivp(field, (0, period), start, t_eval=np.linspace(0, period, 2000), rtol=1e-10, atol=1e-12).y
    np.testing.assert_allclose(orbit[:, -1], start, rtol=1e-5)
    np.testing.assert_allclose([ds["state_min"][2], ds["state_max"][2]], [orbit.min(1), orbit.max(1)], rtol=1e-3)


def test_xarray_alone_reads_the_kept_store_without_a_warning(tmp_path):
    script = "import sys, warnings, xarray, zarr; warnings.simplefilter('error', UserWarning)\n"
    script += "ds = xarray.open_zarr(sys.argv[1], chunks=None).load()\n"
    script += "print(ds.kind.values.ravel(), ds.survives.dtype, ds.basin.dtype, 'basinscope' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, STORE], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "[1 2 3] bool int32 False\n", done.stderr


def test_a_new_store_keeps_to_the_format_and_to_its_page(kept, tmp_path):
    new = bs.sweep(RING, {"w": [1.0, 1.1]}, samples=8, store=tmp_path).rename(w="K")
    for name, old in kept.variables.items():
        assert (new[name].dims, new[name].dtype) == (old.dims, old.dtype) and old.attrs.keys() <= new[name].attrs.keys()
    for name in ("basin", "kind"):
        assert legend(kept[name]).items() <= legend(new[name]).items()
    conditional = {"sampled_ranges", "history_digest", "start_attractors", "noise"}
    assert kept.attrs.keys() <= new.attrs.keys() == rows("Attributes").keys() - conditional
    for name in ("model", "settings"):
        assert set(quoted(rows("Attributes")[name][0])) - {"discrete", "forcing_ends"} == new.attrs[name].keys()
    assert quoted(rows("Dimensions")["reason"][0]) == new["reason"].values.tolist()
    variables = {name: row for name, row in rows("Variables").items() if name != "attractor_history"}  # it has no delay
    assert variables.keys() == set(new.data_vars)
    for name, (dims, stored, meaning) in variables.items():
        assert tuple({"P": "K", "S": "start"}.get(dim, dim) for dim in dims.split(", ")) == new[name].dims
        assert new[name].dtype == ("float64" if stored == "NaN" else stored.split(",")[0])
        if name in ("basin", "kind"):
            listed = {int(value): word.replace("_", " ") for value, word in re.findall(r"(-?\d) `(\w+)`", meaning)}
            assert listed == legend(new[name])
