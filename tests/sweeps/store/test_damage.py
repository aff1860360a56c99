"""A store that was damaged, changed or replaced gives the same dataset or a clear error, and a sweep mends it."""

import json
import pickle
import re
import shutil
import signal
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from solvable import ATLAS, CUSP, MAP, RING, WELLS
from storing import Interrupt, content, interrupted, recomputed

import basinscope as bs
from basinscope.sweeps.running import labelling
from basinscope.sweeps.store.arrays import ZSTD
from basinscope.sweeps.store.files import Folder
from basinscope.sweeps.store.manifest import Manifest

pytestmark = pytest.mark.long

EARLY = Path(__file__).parents[2] / "data" / "format_1.zarr"
BLOCK = 64  # trajectories in each of the sweep's four


@pytest.fixture(scope="module")
def cusp(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "cusp.zarr"
    bs.sweep(WELLS, **CUSP, store=path)
    return path


@pytest.fixture
def store(cusp, tmp_path):
    return shutil.copytree(cusp, tmp_path / "a.zarr")


def delete(path, rng):
    path.unlink()


def cut(path, rng):
    path.write_bytes(path.read_bytes()[: rng.integers(max(path.stat().st_size, 1))])


def empty(path, rng):
    path.write_bytes(b"")


def flip(path, rng):
    data = bytearray(path.read_bytes() or b"0")
    data[rng.integers(len(data))] ^= 1 << rng.integers(8)
    path.write_bytes(data)


def extend(path, rng):
    path.write_bytes(path.read_bytes() + rng.bytes(3))


def swap(path, rng):
    """Put another whole file of the same folder in its place."""
    others = sorted(other for other in path.parent.iterdir() if other.is_file())
    path.write_bytes(others[rng.integers(len(others))].read_bytes())


def damage(store, rng, harms, spared=()):
    files = sorted(path for path in store.rglob("*") if path.is_file() and path not in spared)
    weight = np.array([20.0 if path.parent == store else 5.0 if "_manifest" in path.parts else 1.0 for path in files])
    for i in rng.choice(len(files), rng.integers(1, 4), replace=False, p=weight / weight.sum()):
        harms[rng.integers(len(harms))](files[i], rng)


def is_refused(store, whole):
    try:
        found = bs.open(store).load()
    except bs.InputError as error:
        assert "is damaged: " in str(error) and re.search("again|Restore", str(error))
        return True
    xr.testing.assert_identical(found, whole)
    return False


def restore(store, files):
    for key, data in files.items():
        (store / key).write_bytes(data)


def test_random_damage_gives_the_same_dataset_or_a_clear_error_and_a_sweep_mends_it(store):
    whole, files, refusals = bs.open(store).load(), content(store), 0
    for seed in range(80):
        damage(store, np.random.default_rng(seed), [delete, cut, empty, flip, flip, extend, swap])
        refusals += is_refused(store, whole)
        if seed % 10 == 0:
            xr.testing.assert_identical(bs.sweep(WELLS, **CUSP, store=store), whole)
            assert content(store) == files, seed
        restore(store, files)
    assert 40 < refusals < 80


def test_random_damage_to_the_chunks_of_an_early_store_is_found_without_a_manifest(tmp_path):
    store = shutil.copytree(EARLY, tmp_path / "a.zarr")
    whole, files, refusals = bs.open(store).load(), content(store), 0
    for seed in range(40):
        damage(store, np.random.default_rng(seed), [delete, cut, empty, flip], spared=[store / "zarr.json"])
        refusals += is_refused(store, whole)
        restore(store, files)
    assert refusals > 20


@pytest.mark.parametrize(
    ("key", "harm", "fault", "work"),
    [
        ("basin/c.1.0.0", delete, "missing", BLOCK),
        ("basin/c.3.0.0", cut, "cut short", BLOCK),
        ("basin/c.0.0.0", flip, "altered", BLOCK),
        ("kind/c.3.0.0", delete, "missing", 0),
        ("identity/c.2.0.0", flip, "altered", 0),
        ("a/c.0", delete, "missing", 0),
        ("initial/c.0.0", cut, "cut short", 0),
        ("zarr.json", empty, "empty", 0),
        ("zarr.json", delete, "missing", 0),
    ],
)
def test_the_error_names_the_file_and_only_that_part_is_made_again(store, cusp, key, harm, fault, work):
    harm(store / key, np.random.default_rng(0))
    with pytest.raises(bs.InputError, match=f"{key} is {fault}"):
        bs.open(store).load()
    others = {path: path.stat().st_mtime_ns for path in store.rglob("c.*") if path != store / key}
    assert recomputed(WELLS, CUSP, store=store)[1] == work
    assert content(store) == content(cusp) and others == {path: path.stat().st_mtime_ns for path in others}


def test_attractors_that_came_from_other_blocks_are_restored_without_those_blocks(atlas, tmp_path):
    store = shutil.copytree(atlas, tmp_path / "a.zarr")
    shutil.rmtree(store / "period")
    assert recomputed(RING, ATLAS, store=store)[1] == 0 and content(store) == content(atlas)


@pytest.mark.parametrize(("probes", "share"), [(2**13, 1 / 8), pytest.param(1, 1, marks=pytest.mark.slow)])
def test_a_tile_of_a_map_is_made_again(tmp_path, monkeypatch, probes, share):
    monkeypatch.setattr(labelling, "_SURVEY_MOST", probes)
    size = bs.sweep(RING, **MAP, store=tmp_path)["basin"].size
    files = content(tmp_path)
    (tmp_path / "basin" / "c.1.1").unlink()
    assert recomputed(RING, MAP, store=tmp_path)[1] == share * size and content(tmp_path) == files


def test_what_cannot_be_made_again_as_it_was_sealed_is_all_recomputed(store, cusp, caplog):
    """As on a machine that rounds otherwise."""
    seal_other_labels(store)
    assert recomputed(WELLS, CUSP, store=store)[1] == 4 * BLOCK and content(store) == content(cusp)
    assert "all of it is recomputed" in caplog.text


def test_a_chunk_lost_from_a_partial_store_is_not_sealed_in(cusp, tmp_path):
    interrupted(WELLS, CUSP, store=tmp_path)
    cut(tmp_path / "basin" / "c.0.0.0", np.random.default_rng(0))
    with pytest.raises(bs.InputError, match="basin/c.0.0.0 is cut short"):
        bs.open(tmp_path).load()
    (tmp_path / "basin" / "c.0.0.0").unlink()
    bs.sweep(WELLS, **CUSP, store=tmp_path)
    assert content(tmp_path) == content(cusp)


@pytest.mark.parametrize(
    ("key", "harm"), [("kind/c.0.0.0", delete), ("period/c.0.0.0", flip), ("fraction/c.0.0.0", cut)]
)
def test_nor_is_it_sealed_into_the_parity(cusp, tmp_path, key, harm):
    done = interrupted(WELLS, CUSP, store=tmp_path)
    harm(tmp_path / key, np.random.default_rng(0))
    seen = []
    bs.sweep(WELLS, **CUSP, store=tmp_path, progress=seen.append)
    assert content(tmp_path) == content(cusp) and min(report.resumed for report in seen) >= done
    (tmp_path / "identity" / "c.0.0.0").unlink()
    assert recomputed(WELLS, CUSP, store=tmp_path)[1] == 0


def test_attractors_that_a_partial_map_has_lost_come_from_its_records(tmp_path):
    bs.sweep(RING, **MAP, store=tmp_path / "whole")
    interrupted(RING, MAP, store=tmp_path / "harmed")
    (tmp_path / "harmed" / "period" / "c.0").unlink()
    bs.sweep(RING, **MAP, store=tmp_path / "harmed")
    assert content(tmp_path / "harmed") == content(tmp_path / "whole")


@pytest.mark.parametrize("early", [False, True])
def test_an_empty_root_does_not_block_overwriting(cusp, tmp_path, early):
    store = shutil.copytree(EARLY if early else cusp, tmp_path / "a.zarr")
    restore(store, {"zarr.json": b"", "notes.txt": b"mine"})
    bs.sweep(WELLS, samples=8, store=store, overwrite=True)
    bs.sweep(WELLS, samples=8, store=tmp_path / "fresh.zarr")
    assert content(store) == content(tmp_path / "fresh.zarr") | {"notes.txt": b"mine"}


@pytest.mark.parametrize("state", ["finished", "early", "partial"])
def test_a_dataset_never_shows_the_run_that_overwrote_its_store(tmp_path, state):
    store = tmp_path / "a.zarr"
    if state == "early":
        shutil.copytree(EARLY, store)
    else:
        (interrupted if state == "partial" else recomputed)(WELLS, CUSP, store=store)
    before, loaded = bs.open(store), bs.open(store).load()
    bs.sweep(WELLS, CUSP["params"], CUSP["initial"][::-1], store=store, overwrite=True)
    with pytest.raises(bs.InputError, match="overwritten or removed after this dataset was opened"):
        before["basin"].load()
    assert loaded["basin"].max() >= 0


def test_a_partial_dataset_does_not_read_the_final_numbers_by_its_own_legends(tmp_path):
    interrupted(WELLS, CUSP, store=tmp_path)
    partial = bs.open(tmp_path)
    whole = bs.sweep(WELLS, **CUSP, store=tmp_path)
    assert (partial["identity"] == -1).all() and (partial["regime"] == -1).all()
    np.testing.assert_array_equal(partial["basin"], whole["basin"])


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
def test_what_a_user_adds_to_a_store_is_read_and_kept(store):
    whole = bs.open(store).load()
    group = zarr.open_group(store, use_consolidated=False)
    group.create_array("mine", data=np.arange(8.0), dimension_names=["b"])
    group.attrs["remark"] = "checked"
    zarr.consolidate_metadata(store)
    files, expected = content(store), whole.assign(mine=("b", np.arange(8.0))).assign_attrs(remark="checked")
    xr.testing.assert_identical(bs.sweep(WELLS, **CUSP, store=store), expected)
    assert content(store) == files


def add_with_zarr(store):
    group = zarr.open_group(store, use_consolidated=False)
    group.create_array("mine", data=np.arange(8.0), dimension_names=["b"])
    group.attrs["remark"] = "checked"
    group["period"].attrs["units"] = "days"
    zarr.consolidate_metadata(store)


def add_with_xarray(store):
    with xr.open_zarr(store, chunks=None) as ds:
        attrs = ds.attrs | {"remark": "checked"}
    zarr.open_group(store, use_consolidated=False)["period"].attrs["units"] = "days"
    xr.Dataset({"mine": ("b", np.arange(8.0))}, attrs=attrs).to_zarr(store, mode="a")


def seal_other_labels(store):
    manifest = Manifest.read(Folder(store))
    manifest.checksums["basin/c.1.0.0"][1] = zlib.crc32(b"other labels")
    restore(store, manifest.files())


def change_an_attribute_of_ours(store):
    zarr.open_group(store).attrs["samples"] = 7


def lose_the_manifest(store):
    shutil.rmtree(store / "_manifest")


HARMS = {
    "a chunk": lambda store: (store / "kind" / "c.0.0.0").unlink(),
    "an array": lambda store: shutil.rmtree(store / "kind"),
    "labels that cannot be made again": seal_other_labels,
    "the manifest": lose_the_manifest,
    "an attribute": change_an_attribute_of_ours,
}


def check_additions(ds, whole):
    assert ds["mine"].values.tolist() == list(range(8)) and ds["period"].attrs["units"] == "days"
    xr.testing.assert_equal(ds.drop_vars("mine"), whole)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
@pytest.mark.parametrize("add", [add_with_zarr, add_with_xarray])
@pytest.mark.parametrize("harm", HARMS)
def test_what_a_user_has_added_outlasts_mending(store, cusp, add, harm):
    add(store)
    HARMS[harm](store)
    for ds in (bs.sweep(WELLS, **CUSP, store=store), xr.open_zarr(store, chunks=None)):
        check_additions(ds, bs.open(cusp))
        assert ds.attrs == bs.open(cusp).attrs | {"remark": "checked"}
    assert (store / "kind" / "zarr.json").exists() and recomputed(WELLS, CUSP, store=store)[1] == 0


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
def test_a_users_arrays_are_found_again_when_the_root_is_lost(store, cusp):
    add_with_zarr(store)
    zarr.open_group(store, use_consolidated=False).create_array("stale", data=np.ones(3), dimension_names=["b"])
    (store / "zarr.json").unlink()
    check_additions(bs.sweep(WELLS, **CUSP, store=store), bs.open(cusp))
    assert (store / "stale" / "zarr.json").exists()


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
@pytest.mark.parametrize("when", ["sweeping", "erasing", "recomputing"])
def test_what_a_user_has_added_outlasts_an_interruption(cusp, tmp_path, monkeypatch, when):
    (interrupted if when == "sweeping" else recomputed)(WELLS, CUSP, store=tmp_path)
    add_with_zarr(tmp_path)
    if when != "sweeping":
        lose_the_manifest(tmp_path)
        with monkeypatch.context() as patch:
            if when == "erasing":
                patch.setattr(
                    "basinscope.sweeps.store.store.remove_records", lambda _: signal.raise_signal(signal.SIGINT)
                )
            with pytest.raises(KeyboardInterrupt):
                bs.sweep(WELLS, **CUSP, store=tmp_path, workers=1, progress=Interrupt())
    ds = bs.sweep(WELLS, **CUSP, store=tmp_path)
    check_additions(ds, bs.open(cusp))
    assert ds.attrs == bs.open(cusp).attrs | {"remark": "checked"}


def test_an_attribute_that_was_not_consolidated_is_left_alone(store):
    zarr.open_array(store / "period").attrs["units"] = "days"
    files = content(store)
    assert recomputed(WELLS, CUSP, store=store)[1] == 0 and content(store) == files


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_only_a_walk_through_the_subgroups_meets_the_files_of_the_manifest(store):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for consolidated in (True, False):
            xr.open_zarr(store, chunks=None, consolidated=consolidated)
    with pytest.warns(UserWarning, match="Object at (files|parity)"):
        zarr.consolidate_metadata(store)


def test_a_lazy_dataset_can_be_pickled(cusp):
    xr.testing.assert_identical(pickle.loads(pickle.dumps(bs.open(cusp))), bs.open(cusp))


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("consolidated", [True, False])
def test_a_codec_that_we_do_not_write_is_refused_before_it_runs(tmp_path, consolidated):
    store = shutil.copytree(EARLY, tmp_path / "a.zarr")
    root = json.loads((store / "zarr.json").read_text())
    axis = (root["consolidated_metadata"] if consolidated else root.pop("consolidated_metadata"))["metadata"]["K"]
    axis["codecs"][0] = {"name": "numcodecs.pickle", "configuration": {}}
    chunk = ZSTD.encode(pickle.dumps(Touches(tmp_path / "ran")))
    restore(store, {"zarr.json": json.dumps(root).encode(), "K/zarr.json": json.dumps(axis).encode(), "K/c.0": chunk})
    with pytest.raises(bs.InputError, match="'K' has the codec 'numcodecs.pickle'"):
        bs.open(store)
    assert not (tmp_path / "ran").exists()
