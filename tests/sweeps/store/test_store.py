import contextlib
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import fsspec
import jax
import numpy as np
import pytest
import xarray as xr
from solvable import ATLAS, MAP, RING, WELLS
from storing import content, interrupted

import basinscope as bs
from basinscope.analysis.categories import Code
from basinscope.sweeps.layout import legend
from basinscope.sweeps.running import labelling
from basinscope.sweeps.store import claim

TESTS = Path(__file__).parents[2]
SMALL = {"params": {"a": [0.0, 0.1]}, "initial": {"x": [-1.0, 1.0]}}


def check_partial(path, whole):
    """Whatever a partial store shows is true."""
    ds = bs.open(path).load()
    assert 0 <= ds.attrs["progress"] < 1
    assert ((ds["basin"] == Code.NOT_COMPUTED) | (ds["basin"] == whole["basin"])).all()
    assert {*ds["regime"].values.ravel()} <= {*legend(ds["regime"])}
    assert {*ds["identity"].values.ravel()} <= {-1, *legend(ds["identity"])}
    return ds


def test_ctrl_c_leaves_a_partial_store_that_resumes_on_more_threads(atlas, tmp_path):
    path, seen = tmp_path / "a.zarr", []
    done = interrupted(RING, ATLAS, store=path)
    ds = check_partial(path, bs.open(atlas))
    assert ds.attrs["progress"] == done / ds["basin"].size
    assert (ds["regime"] >= 0).sum() * 2 == done <= (ds["basin"] >= 0).sum() < ds["basin"].size
    assert legend(ds["regime"])[-1] == "not computed"
    bs.sweep(RING, **ATLAS, store=path, workers=3, progress=seen.append)
    assert seen[0].resumed >= done
    assert content(path) == content(atlas)


KILLED = """
import os, signal, sys
from solvable import ATLAS, RING
import basinscope as bs

path, ending = sys.argv[1:]
replace = os.replace

def die_in_the_write(draft, target):
    if str(target).endswith(ending):
        os.truncate(draft, os.path.getsize(draft) // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    replace(draft, target)

os.replace = die_in_the_write
bs.sweep(RING, **ATLAS, store=path, workers=2)
"""


@pytest.mark.long
def test_runs_killed_in_a_write_at_each_stage_resume_to_the_same_bytes(atlas, tmp_path):
    path = tmp_path / "a.zarr"
    for ending in ("a.zarr/zarr.json", "basin/c.2.0.0", "records/block.2.2", "identity/c.1.0.0"):
        run = subprocess.run([sys.executable, "-c", KILLED, path, ending], cwd=TESTS)
        assert run.returncode == -signal.SIGKILL, ending
        if (path / "zarr.json").exists():
            check_partial(path, bs.open(atlas))
    bs.sweep(RING, **ATLAS, store=path)
    assert content(path) == content(atlas)


@contextlib.contextmanager
def disk_full_after(writes):
    replace, left = os.replace, iter(range(writes))

    def failing(draft, target):
        if ".zarr" in str(target) and next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(draft, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", failing)
        yield


@pytest.mark.long
def test_a_disk_that_fills_at_any_moment_gives_a_clear_error_and_a_store_that_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(labelling, "_SURVEY_MOST", 1)  # so that tiles find attractors of their own
    arguments = {"params": {"b": 0.0, "cubic": 0.0, "ripple": 0.1}, "initial": {"x": np.linspace(-3.9, 3.95, 1100)}}
    whole = bs.sweep(WELLS, **arguments, store=tmp_path / "whole.zarr").load()
    failures = 0
    for writes in range(0, 1000, 13):
        path = tmp_path / f"{writes}.zarr"
        try:
            with disk_full_after(writes):
                bs.sweep(WELLS, **arguments, store=path)
            break
        except OSError as error:
            assert error.errno == errno.ENOSPC and "is full" in str(error) and "resume" in str(error)
        failures += 1
        if writes > 13:
            check_partial(path, whole)
        bs.sweep(WELLS, **arguments, store=path)
        assert content(path) == content(tmp_path / "whole.zarr")
    assert 8 < failures < 70


@pytest.mark.long
def test_a_partial_map_shows_its_attractors_and_resumes_without_redoing_tiles(tmp_path, monkeypatch):
    whole, path = bs.sweep(RING, **MAP), tmp_path / "a.zarr"
    done = interrupted(RING, MAP, store=path)
    assert check_partial(path, whole)["kind"][:2].values.tolist() == whole["kind"].values.tolist()
    tiles, label_tile = [], labelling.label_tile
    monkeypatch.setattr(labelling, "label_tile", lambda *a, **k: tiles.append(k) or label_tile(*a, **k))
    xr.testing.assert_identical(bs.sweep(RING, **MAP, store=path), whole)
    assert 0 < len(tiles) <= 8 - done // 960
    tiles.clear()
    xr.testing.assert_identical(bs.sweep(RING, **MAP, store=path), whole)
    assert not tiles


def changed(**arguments):
    return bs.Model(**WELLS._arguments() | arguments)


def faster(t, y, p):
    return [2 * rate for rate in WELLS.field(t, y, p)]


DIFFERENT = [
    ({"model": lambda: changed(field=faster)}, "the equations differ"),
    ({"model": lambda: changed(populations=[])}, r"populations: \['n'\] there, \[\] here"),
    ({"model": lambda: changed(box=dict(WELLS.box, x=(-3, 3)))}, "box of 'x'"),
    ({"params": {"a": [0.0, 0.2]}}, "the values of 'a' differ"),
    ({"params": {"a": [0.0, 0.1], "b": 2}}, "parameter 'b': 1.0 there, 2.0 here"),
    ({"params": {"a": 0.0}}, "parameter 'a': swept there, 0.0 here"),
    ({"initial": {"x": [-1.0, 1.0], "y": 0.2}}, "initial 'y': 0.1 there, 0.2 here"),
    ({"initial": {"x": [-1.0, 1.0, 2.0]}}, "the values of 'initial_x' differ"),
    ({"initial": None, "samples": 2}, "samples: 0 there, 2 here"),
    ({"rtol": 1e-9}, "rtol: .* there, 1e-09 here"),
]


@pytest.mark.parametrize(("change", "message"), DIFFERENT)
def test_a_different_sweep_is_refused_by_name_and_changes_nothing(change, message, tmp_path):
    bs.sweep(WELLS, **SMALL, store=tmp_path)
    before, arguments = content(tmp_path), SMALL | change
    with pytest.raises(bs.InputError, match=message):
        bs.sweep(arguments.pop("model", lambda: WELLS)(), **arguments, store=tmp_path)
    assert content(tmp_path) == before


def test_a_saved_selection_does_not_pass_for_the_sweep(tmp_path):
    bs.sweep(WELLS, **SMALL).isel(a=[0]).to_zarr(tmp_path / "part.zarr", consolidated=False)
    assert bs.open(tmp_path / "part.zarr").sizes["a"] == 1
    with pytest.raises(bs.InputError, match="only a selection"):
        bs.sweep(WELLS, **SMALL, store=tmp_path / "part.zarr")


@pytest.mark.parametrize("writes", [2, 1000])
def test_overwriting_removes_the_old_sweep_and_nothing_else(writes, tmp_path):
    path, other = tmp_path / "a.zarr", {"params": {"b": [1.0, 2.0, 3.0]}, "samples": 3}
    bs.sweep(WELLS, **SMALL, store=path)
    (path / "figure.png").write_bytes(b"mine")
    with contextlib.suppress(OSError), disk_full_after(writes):
        bs.sweep(WELLS, **other, store=path, overwrite=True)
    bs.sweep(WELLS, **other, store=path)
    bs.sweep(WELLS, **other, store=tmp_path / "fresh.zarr")
    assert content(path) == content(tmp_path / "fresh.zarr") | {"figure.png": b"mine"}


@pytest.mark.parametrize("name", ["thesis.tex", "zarr.json", "_work/thesis.tex", ""])
def test_what_is_not_our_store_is_never_touched(name, tmp_path):
    path = tmp_path / "theirs"
    (path / name).parent.mkdir(parents=True, exist_ok=True)
    (path / name).write_text('{"zarr_format": 3, "node_type": "group", "attributes": {}}')
    before = content(tmp_path)
    for call in (lambda: bs.sweep(WELLS, **SMALL, store=path, overwrite=True), lambda: bs.open(path)):
        with pytest.raises(bs.InputError, match="not a basinscope store"):
            call()
    assert content(tmp_path) == before


def test_opening_nothing_or_a_later_format_says_so(atlas, tmp_path):
    with pytest.raises(bs.InputError, match="no store at"):
        bs.open(tmp_path / "missing.zarr")
    root = json.loads((atlas / "zarr.json").read_text())
    root["attributes"]["format_version"] = 2
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(bs.InputError, match="format 2.*Upgrade"):
        bs.open(tmp_path)


@pytest.fixture
def url(tmp_path):
    yield f"memory://{tmp_path.name}/a.zarr"
    fsspec.filesystem("memory").rm(tmp_path.name, recursive=True)


@pytest.mark.parametrize("remote", [False, True])
def test_a_second_run_on_a_store_in_use_is_refused(remote, tmp_path, request):
    place, refusals = request.getfixturevalue("url") if remote else tmp_path, []

    def second_run(report):
        with pytest.raises(bs.InputError, match=f"in use by another run .process {os.getpid()}") as refusal:
            bs.sweep(WELLS, **SMALL, store=place, overwrite=bool(refusals))
        refusals.append(refusal)

    xr.testing.assert_identical(bs.sweep(WELLS, **SMALL, store=place, progress=second_run), bs.sweep(WELLS, **SMALL))
    assert len(refusals) > 1


@pytest.mark.long
def test_a_url_resumes_once_the_claim_of_a_run_elsewhere_has_lapsed(url):
    interrupted(RING, MAP, store=url)

    def claim_from_elsewhere(age):
        other = {"token": "t", "host": "elsewhere", "pid": 1, "time": time.time() - age, "locked": False}
        fsspec.filesystem("memory").pipe_file(f"{url}/_work/claim", json.dumps(other).encode())

    claim_from_elsewhere(0)
    with pytest.raises(bs.InputError, match="on elsewhere.*lapses"):
        bs.sweep(RING, **MAP, store=url)
    claim_from_elsewhere(claim.LEASE + 1)
    xr.testing.assert_identical(bs.sweep(RING, **MAP, store=url), bs.sweep(RING, **MAP))
    assert not fsspec.filesystem("memory").exists(f"{url}/_work")


def test_a_run_that_loses_its_claim_stops(url):
    def another_run_takes_over(report):
        fsspec.filesystem("memory").pipe_file(f"{url}/_work/claim", b'{"token": "another"}')

    with pytest.raises(bs.InputError, match="taken by another run"):
        bs.sweep(WELLS, **SMALL, store=url, progress=another_run_takes_over)


def test_a_sweep_past_the_free_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path, real=shutil.disk_usage: real(path)._replace(free=10**9))
    for call in (bs.sweep, bs.estimate):
        with pytest.raises(bs.InputError, match="only 1.0 GB are free"):
            call(RING, samples=10**8, store=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_a_dry_run_counts_trajectories_and_writes_nothing(atlas, tmp_path):
    found = bs.estimate(WELLS, {"a": np.linspace(0, 1, 1000)}, samples=1000, store=tmp_path / "a.zarr")
    assert found[:3] == (10**6, 1000, 1000) and found.seconds > 0 and "1,000,000" in str(found)
    assert not list(tmp_path.iterdir())
    on_disk = sum(path.stat().st_blocks * 512 for path in atlas.rglob("*") if path.is_file())
    finished = bs.estimate(RING, **ATLAS, store=atlas)
    assert on_disk / 2 < finished.store_bytes < 3 * on_disk and finished.seconds == 0


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_asking_for_a_missing_gpu_names_the_extra():
    with pytest.raises(bs.InputError, match="no GPU here.*'cuda' extra"):
        bs.sweep(WELLS, device="gpu")
