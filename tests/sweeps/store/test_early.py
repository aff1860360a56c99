"""Stores of the first release, 949f506, which kept no checksums and whose records hold other traps.

data/early_stores.zip must never be rebuilt. It holds `solvable.RING` swept over `ATLAS` and over `MAP`: each finished,
and each interrupted half way. The atlas is also there as it was when interrupted while seeding.
"""

import functools
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from solvable import ATLAS, MAP, RING
from storing import content, interrupted, recomputed

import basinscope as bs
from basinscope.cli import summary
from basinscope.models.system import system_of
from basinscope.sweeps.running import early

pytestmark = pytest.mark.long

SWEEPS = {"atlas": ATLAS, "map": MAP}


@pytest.fixture
def unpack(tmp_path):
    def unpacked(name):
        with zipfile.ZipFile(Path(__file__).parents[2] / "data" / "early_stores.zip") as archive:
            archive.extractall(tmp_path, [key for key in archive.namelist() if key.startswith(f"{name}/")])
        path = tmp_path / name / "zarr.json"
        root = json.loads(path.read_text())
        if root["attributes"]["versions"]["jax"] != jax.__version__:  # a fingerprint holds for one release of JAX
            root["attributes"]["model"]["fingerprint"] = system_of(RING).fingerprint
            path.write_text(json.dumps(root))
        return path.parent

    return unpacked


@functools.cache
def fresh(name):
    return bs.sweep(RING, **SWEEPS[name])


def check_same_results(ds, expected):
    for name in ("basin", "kind", "identity", "regime", "fraction", "reason_count"):
        xr.testing.assert_identical(ds[name], expected[name])
    np.testing.assert_allclose(ds["period"], expected["period"], rtol=1e-6)


@pytest.mark.parametrize("name", SWEEPS)
def test_a_finished_store_is_returned_as_it_is_and_can_be_shown_and_exported(unpack, name, tmp_path):
    store = unpack(f"{name}_finished")
    files = content(store)
    ds, work = recomputed(RING, SWEEPS[name], store=store)
    assert work == 0 and content(store) == files and "start_lyapunov" not in ds
    assert summary.content(ds)["checked_count"] == 0
    summary.show(ds)
    assert all(bs.export(ds, tmp_path / file).stat().st_size for file in ("a.csv", "a.nc"))


@pytest.mark.parametrize("name", ["atlas_labelling", "atlas_seeding", "map_labelling"])
def test_a_partial_store_resumes_and_keeps_its_labels(unpack, name):
    store, sweep = unpack(name), name.partition("_")[0]
    before = bs.open(store).load()
    ds, work = recomputed(RING, SWEEPS[sweep], store=store)
    assert work <= (1 - before.attrs["progress"]) * ds["basin"].size + 1 < 0.8 * ds["basin"].size
    assert ((before["basin"] == -1) | (before["basin"] == ds["basin"])).all()
    check_same_results(ds, fresh(sweep))
    assert not (store / "_work").exists() and (store / "_manifest").exists()


@pytest.mark.parametrize("name", SWEEPS)
def test_labels_are_recomputed_where_their_attractors_are_not_found_again(unpack, name, monkeypatch):
    monkeypatch.setattr(early, "_found_again", lambda *arguments: None)
    ds, work = recomputed(RING, SWEEPS[name], store=unpack(f"{name}_labelling"))
    assert work == ds["basin"].size
    xr.testing.assert_identical(ds, fresh(name).assign_attrs(chunks=ds.attrs["chunks"]))


def test_a_partial_store_that_lost_a_chunk_may_be_interrupted_again(unpack):
    store = unpack("map_labelling")
    (store / "basin" / "c.0.0").unlink()
    interrupted(RING, MAP, store=store)
    assert bs.open(store).load().attrs["progress"] < 1
    check_same_results(bs.sweep(RING, **MAP, store=store), fresh("map"))


def test_a_finished_store_that_lost_a_chunk_is_refused_and_recomputed(unpack):
    store = unpack("map_finished")
    (store / "period" / "c.0").unlink()
    with pytest.raises(bs.InputError, match="period/c.0 is missing.*recomputes all of it"):
        bs.open(store)
    xr.testing.assert_identical(bs.sweep(RING, **MAP, store=store), fresh("map"))
