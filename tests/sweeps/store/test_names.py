"""A name that cannot be a folder is refused only where there is a store for other programs to read."""

import numpy as np
import pytest

import basinscope as bs

NAMES = ["b/d", "a\\b", ".hidden", "__x", "_work", "_manifest", "zarr.json", "tab\there", "n" * 300]


def relaxing(name, state="x"):
    return bs.Model(lambda t, y, p: p[name] - y, [state], {name: 1.0}, {state: (0, 4)})


@pytest.mark.parametrize("name", NAMES, ids=lambda name: name[:10])
@pytest.mark.parametrize("listed", [False, True])
def test_any_parameter_can_be_swept_without_a_store(name, listed, tmp_path):
    params = [{name: 1.0}, {name: 3.0}] if listed else {name: [1.0, 3.0]}
    ds = bs.sweep(relaxing(name), params, samples=2)
    assert ds.coords[name].values.tolist() == [1, 3] and not [key for key in ds.variables if "coordinate" in key]
    np.testing.assert_allclose(ds["attractor_state"].values.ravel(), [1, 3])
    assert listed or ds["attractor_state"].sel({name: 3.0}).item() == pytest.approx(3)
    with pytest.raises(bs.InputError, match="cannot name a folder"):
        bs.sweep(relaxing(name), params, samples=2, store=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_so_can_any_state():
    ds = bs.sweep(relaxing("k", "S/N"), initial={"S/N": [0.5, 2.0]})
    assert ds["basin"].sel({"initial_S/N": 2.0}) == 0
