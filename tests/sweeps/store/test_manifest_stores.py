"""Stores of the second release, 2fa6f69, which called itself 0.1.0 too. They have a manifest, and only a fingerprint.

data/manifest_stores.zip must never be rebuilt. It holds `solvable.RING` swept over `ATLAS`, finished and interrupted,
and over `MAP`, interrupted; and `community(1)` swept with 4 samples.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from solvable import ATLAS, MAP, RING, community
from storing import content, recomputed

import basinscope as bs
from basinscope.models.system import system_of
from basinscope.sweeps.layout import legend
from basinscope.sweeps.store.files import Folder
from basinscope.sweeps.store.manifest import Manifest


@pytest.fixture
def unpack(tmp_path):
    def unpacked(name):
        with zipfile.ZipFile(Path(__file__).parents[2] / "data" / "manifest_stores.zip") as archive:
            archive.extractall(tmp_path, [key for key in archive.namelist() if key.startswith(f"{name}/")])
        return tmp_path / name

    return unpacked


def check_atlas(ds):
    """The spiral and the cycle are everywhere, and the cycle's period is 2 pi / w."""
    assert {legend(ds["regime"])[value] for value in np.unique(ds["regime"])} == {"spiral + cycle"}
    np.testing.assert_allclose(ds["period"].max("attractor") * ds["w"], 2 * np.pi, rtol=1e-6)


def test_a_finished_store_opens_whole_and_is_returned_as_it_is(unpack, tmp_path, caplog):
    store = unpack("atlas_finished")
    files = content(store)
    check_atlas(bs.open(store).load())
    ds, work = recomputed(RING, ATLAS, store=store)
    assert work == 0 and content(store) == files and not caplog.text
    assert bs.plot.atlas(ds) and bs.export(ds, tmp_path / "a.nc").stat().st_size


def test_a_lost_chunk_comes_from_its_parity(unpack):
    store = unpack("atlas_finished")
    files = content(store)
    (store / "period" / "c.1.0.0").unlink()
    assert recomputed(RING, ATLAS, store=store)[1] == 0 and content(store) == files


@pytest.mark.parametrize(("name", "arguments"), [("atlas_partial", ATLAS), ("map_partial", MAP)])
def test_a_partial_store_resumes(unpack, name, arguments):
    store = unpack(name)
    assert bs.open(store).attrs["versions"]["basinscope"] != bs.__version__
    ds, work = recomputed(RING, arguments, store=store)
    assert 0 < work < ds["basin"].size
    fresh = bs.sweep(RING, **arguments)
    for variable in ("basin", "kind", "identity", "regime", "fraction"):
        xr.testing.assert_identical(ds[variable], fresh[variable])
    # It keeps the list of reasons that it began with.
    xr.testing.assert_identical(ds["reason_count"], fresh["reason_count"].sel(reason=slice(None, "aperiodic")))


def with_fingerprint_of(model, store):
    manifest = Manifest.read(Folder(store))
    manifest.root["attributes"]["model"]["fingerprint"] = system_of(model).fingerprint
    for key, data in (manifest.files() | {"zarr.json": json.dumps(manifest.root).encode()}).items():
        (store / key).write_bytes(data)


def test_a_store_whose_fingerprint_misses_a_matrix_is_taken_only_by_its_own_model(unpack, caplog):
    """Under JAX 0.12, these two models have one fingerprint."""
    store = unpack("community_finished")
    with_fingerprint_of(community(2.0), store)
    with pytest.raises(bs.InputError, match="its starts end elsewhere under this model"):
        bs.sweep(community(2.0), samples=4, store=store)
    with_fingerprint_of(community(1.0), store)
    ds, work = recomputed(community(1.0), {"samples": 4}, store=store)
    assert work == 0 and "4 of its starts were followed again, and agree" in caplog.text
    np.testing.assert_allclose(ds["attractor_state"], 1)
