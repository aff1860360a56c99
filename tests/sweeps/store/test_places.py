"""Stores on an object store, and on disks that lack locks or deny access to open files."""

import errno
import json
import os
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import filelock
import fsspec
import pytest
import xarray as xr
from solvable import WELLS
from storing import content, recomputed

import basinscope as bs
from basinscope.sweeps.store import claim, files
from basinscope.sweeps.store.files import CLAIM, files_at

SMALL = {"params": {"a": [0.0, 0.1]}, "initial": {"x": [-1.0, 1.0]}}
OTHER = SMALL | {"initial": {"x": [1.0, -1.0]}}


@pytest.fixture(scope="module")
def s3():
    """moto's server on loopback. No client looks anywhere else, for data or for credentials."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
            patch.delenv(name)
        dummies = {
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_DEFAULT_REGION": "us-east-1",
        }
        nothing = dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull)
        for name, value in (dummies | nothing | {"AWS_EC2_METADATA_DISABLED": "true"}).items():
            patch.setenv(name, value)
        from moto.server import ThreadedMotoServer

        server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
        server.start()
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}"})
        fsspec.filesystem("s3").mkdir("bucket")
        yield "s3://bucket"
        server.stop()


@pytest.fixture(params=["s3", "memory", "folder"])
def place(request, tmp_path):
    """An empty folder of each kind."""
    if request.param == "folder":
        return str(tmp_path)
    return f"{request.getfixturevalue('s3') if request.param == 's3' else 'memory:/'}/{uuid.uuid4().hex}"


def test_brackets_in_a_name_are_no_pattern(place, tmp_path):
    first, other = bs.sweep(WELLS, **SMALL, store=tmp_path / "first.zarr"), bs.sweep(WELLS, **OTHER)
    for store in map(files_at, (f"{place}/run1.zarr", f"{place}/run[1].zarr")):
        with claim.claimed(store):
            for key, data in content(tmp_path / "first.zarr").items():
                store.write(key, data)
    xr.testing.assert_identical(bs.sweep(WELLS, **OTHER, store=f"{place}/run[1].zarr", overwrite=True), other)
    xr.testing.assert_identical(bs.open(f"{place}/run1.zarr"), first)


def test_removing_takes_a_key_as_it_stands(place):
    store = files_at(f"{place}/r*n?.zarr" if "://" in place else place)
    with claim.claimed(store):
        for key in ("k[1]/c.0", "k1/c.0", "k[1]0/c.0"):
            store.write(key, b"data")
        store.remove("k[1]")
        assert {"k1", "k[1]0"} == set(store.names()) - {"_work"}


@pytest.mark.parametrize("place", [pytest.param("s3", marks=pytest.mark.slow), "memory"], indirect=True)
def test_a_lost_chunk_is_named_and_recomputed(place):
    whole = bs.sweep(WELLS, **SMALL, store=place).load()
    files_at(place).remove("basin/c.0.0")
    with pytest.raises(bs.InputError, match="basin/c.0.0 is missing"):
        bs.open(place)
    xr.testing.assert_identical(recomputed(WELLS, SMALL, store=place)[0], whole)


def claim_from_elsewhere(place, age):
    store = files_at(place)
    with claim.claimed(store):
        other = {"token": "t", "host": "elsewhere", "pid": 1, "time": time.time() - age, "locked": True}
        store.write(CLAIM, json.dumps(other).encode())


@pytest.mark.parametrize("lapsed", [False, True], ids=["unclaimed", "after a dead run"])
def test_of_runs_that_begin_at_the_same_moment_only_one_holds_the_store(place, lapsed):
    if lapsed:
        claim_from_elsewhere(place, claim.LEASE + 1)
    begin, end = threading.Barrier(4, timeout=60), threading.Barrier(4, timeout=60)

    def run(_):
        store = files_at(place)
        begin.wait()
        try:
            with claim.claimed(store):
                end.wait()
                return "held"
        except bs.InputError as error:
            end.wait()
            return "refused" if "in use by another run" in str(error) else error

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(run, range(4))) == ["held", "refused", "refused", "refused"]


def test_a_second_sweep_on_an_object_store_is_refused_and_changes_nothing(s3):
    url, refusals = f"{s3}/shared.zarr", []

    def second_run(report):
        with pytest.raises(bs.InputError, match="in use by another run") as refusal:
            bs.sweep(WELLS, **OTHER, store=url, overwrite=True)
        refusals.append(refusal)

    xr.testing.assert_identical(bs.sweep(WELLS, **SMALL, store=url, progress=second_run), bs.sweep(WELLS, **SMALL))
    assert refusals


@pytest.mark.parametrize("lands", [True, False])
@pytest.mark.parametrize("lapsed", [False, True], ids=["unclaimed", "after a dead run"])
def test_a_conditional_put_that_is_answered_with_a_500_does_not_lock_the_run_out(s3, monkeypatch, lands, lapsed):
    from moto.s3.responses import S3Response

    place, put, failed = f"{s3}/{uuid.uuid4().hex}", S3Response.put_object, []
    if lapsed:
        claim_from_elsewhere(place, claim.LEASE + 1)

    def failing_once(response):
        if failed or "If-None-Match" not in response.headers:
            return put(response)
        failed.append(put(response) if lands else None)
        return 500, {}, "<Error><Code>InternalError</Code></Error>"

    monkeypatch.setattr(S3Response, "put_object", failing_once)
    with claim.claimed(store := files_at(place)) as token:
        assert failed and claim.holds(store, token)


def test_a_missing_bucket_is_a_clear_error(s3):
    with pytest.raises(bs.InputError, match="make its bucket"):
        bs.sweep(WELLS, **SMALL, store="s3://absent/a.zarr")


def test_a_lock_does_not_vouch_for_another_machine(tmp_path):
    """On NFS mounted with nolock, each machine grants its own locks."""
    claim_from_elsewhere(tmp_path, 0)
    with pytest.raises(bs.InputError, match="on elsewhere.*lapses"):
        bs.sweep(WELLS, **SMALL, store=tmp_path)


@pytest.mark.parametrize("error", [OSError(errno.ENOLCK, ""), OSError(errno.EINVAL, ""), filelock.Timeout("lock")])
def test_a_disk_without_locks_takes_one_run_at_a_time(tmp_path, monkeypatch, error):
    def refuse(*arguments, **options):
        raise error

    def second_run(report):
        with pytest.raises(bs.InputError, match="in use by another run"):
            bs.sweep(WELLS, **SMALL, store=tmp_path)

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert bs.sweep(WELLS, **SMALL, store=tmp_path, progress=second_run).attrs["progress"] == 1


def test_a_file_that_a_reader_has_open_is_waited_for_as_on_windows(tmp_path, monkeypatch):
    ds = bs.sweep(WELLS, **SMALL, store=tmp_path / "plain.zarr")
    replace, denials = os.replace, iter([True, True, False, True])

    def denied_at_first(draft, target):
        if str(target).endswith(".csv") or (str(target).endswith(".zarr/zarr.json") and next(denials, False)):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(draft, target)

    monkeypatch.setattr(os, "replace", denied_at_first)
    with pytest.raises(bs.InputError, match="Close any program that has it open"):
        bs.export(ds, tmp_path / "table.csv")
    monkeypatch.setattr(files, "SHARING_PATIENCE", 10.0)
    bs.sweep(WELLS, **SMALL, store=tmp_path / "watched.zarr")
    assert content(tmp_path / "watched.zarr") == content(tmp_path / "plain.zarr")
