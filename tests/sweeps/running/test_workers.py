import os
import subprocess
import sys
from pathlib import Path

import dask
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from solvable import ATLAS, RING

import basinscope as bs
from basinscope.sweeps.running import cluster as cluster_module


@pytest.fixture(scope="module")
def plain():
    return bs.sweep(RING, **ATLAS)


@pytest.mark.long
def test_two_devices_give_the_same_dataset_as_one(plain, tmp_path):
    script = """
import sys
from solvable import ATLAS, RING
import basinscope as bs
from basinscope.analysis.integration import on_cpu

used, run_on = set(), on_cpu.run_on
on_cpu.run_on = lambda device, *arguments: used.add(device.id) or run_on(device, *arguments)
seen = []
bs.sweep(RING, **ATLAS, store=sys.argv[1], progress=seen.append)
assert used == {0, 1} and "cpu:0, cpu:1" in seen[0].devices
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2], env=environment, check=True)
    xr.testing.assert_identical(bs.open(tmp_path), plain)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler and two worker processes on loopback. The workers cannot import the models' module."""
    folder = tmp_path_factory.mktemp("workers")
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as scheduler:
        options = "--no-nanny --nthreads 1 --host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0".split()
        command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address, *options]
        workers = [subprocess.Popen([*command, "--local-directory", folder], cwd=folder) for _ in range(2)]
        try:
            with Client(scheduler, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)
                yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.long
def test_a_cluster_that_loses_a_worker_gives_the_same_dataset(cluster, plain, tmp_path):
    (client, workers), killed_at = cluster, []

    def kill_a_busy_worker(report):
        if report.done and not killed_at:
            busy = [address for address, tasks in client.processing().items() if tasks]
            if busy:
                pid = client.run(os.getpid, workers=busy[:1])[busy[0]]
                next(worker for worker in workers if worker.pid == pid).kill()
                killed_at.append(report)

    ds = bs.sweep(RING, **ATLAS, store=tmp_path, client=client.scheduler.address, progress=kill_a_busy_worker)
    assert "2 Dask workers" in killed_at[0].devices and len(client.nthreads()) == 1
    xr.testing.assert_identical(ds, plain)


def test_a_cluster_on_this_machine_needs_no_store(cluster):
    xr.testing.assert_identical(bs.sweep(RING, samples=8, client=cluster[0]), bs.sweep(RING, samples=8))


MODEL = """
import basinscope as bs
{top}

def field(t, y, p):
    {inside}
    return only_here.PLACE - y

model = bs.Model(field, ["x"], box={{"x": (0, 9)}})
"""


def test_a_module_that_only_the_client_has_is_sent_or_named(cluster, tmp_path):
    (tmp_path / "only_here.py").write_text("PLACE = 4.0")
    (tmp_path / "top.py").write_text(MODEL.format(top="import only_here", inside=""))
    (tmp_path / "inside.py").write_text(MODEL.format(top="", inside="import only_here"))
    ds = bs.sweep(bs.load_model(tmp_path / "top.py"), samples=4, client=cluster[0])
    assert ds["attractor_state"].values.tolist() == [[pytest.approx(4)]]
    with pytest.raises(bs.InputError, match="worker cannot import .No module named 'only_here'.*upload_file"):
        bs.sweep(bs.load_model(tmp_path / "inside.py"), samples=4, client=cluster[0])


def test_workers_do_not_reserve_a_gpu_that_they_may_share(cluster):
    bs.sweep(RING, samples=8, client=cluster[0])
    assert set(cluster[0].run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").values()) == {"false"}


def test_a_cluster_mends_a_store(cluster, tmp_path):
    whole = bs.sweep(RING, samples=8, store=tmp_path, client=cluster[0]).load()
    (tmp_path / "basin" / "c.0").unlink()
    xr.testing.assert_identical(bs.sweep(RING, samples=8, store=tmp_path, client=cluster[0]), whole)


def test_a_store_that_the_workers_cannot_see_is_a_clear_error(cluster):
    with pytest.raises(bs.InputError, match="cannot see this run's store"):
        bs.sweep(RING, samples=8, store="memory://unseen.zarr", client=cluster[0])


def die_in(patch, deaths):
    """Have the first labelling tasks take their worker with them. Each death leaves a file in the folder `deaths`."""
    submit = cluster_module.Cluster.submit

    def fatal(*_):
        (deaths / str(os.getpid())).touch()
        os._exit(1)

    def submitted(cluster, task, light=False):
        if len(list(deaths.iterdir())) < int(deaths.name):
            return cluster._executor.submit(fatal)
        return submit(cluster, task, light)

    patch.setattr(cluster_module.Cluster, "submit", submitted)


@pytest.mark.long
def test_a_task_that_dask_gives_up_is_sent_again_and_then_explained(tmp_path, monkeypatch):
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    model = bs.Model(lambda t, y, p: 1 - y, ["x"], box={"x": (0, 2)})
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(**options) as scheduler,
        Client(scheduler, set_as_default=False) as client,
    ):
        with monkeypatch.context() as patch:
            (deaths := tmp_path / "99").mkdir()
            die_in(patch, deaths)
            with pytest.raises(bs.InputError, match="workers keep dying.*memory.*resumes"):
                bs.sweep(model, samples=4, store=tmp_path / "a.zarr", client=client)
            assert len(list(deaths.iterdir())) == 3
        (deaths := tmp_path / "1").mkdir()
        die_in(monkeypatch, deaths)
        ds = bs.sweep(model, samples=4, store=tmp_path / "a.zarr", client=client)
    assert ds["attractor_state"].item() == pytest.approx(1) and len(list(deaths.iterdir())) == 1
