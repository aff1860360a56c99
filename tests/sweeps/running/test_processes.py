"""Worker processes give what threads give, and their failures cost only time."""

import os
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import pytest
import xarray as xr
from solvable import ATLAS, RING

import basinscope as bs
from basinscope.sweeps.running import crew, machine, processes
from benchmarks.scale.replay import replayed

pytestmark = pytest.mark.long
TESTS = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def plain():
    return bs.sweep(RING, **ATLAS, workers=1)


@pytest.fixture
def done(monkeypatch):
    """Every sweep calls processes in before its first task. The list gets the one that is given each task."""
    given = []
    do = processes.WorkerProcess.do
    submit = machine.Machine.submit

    def submit_once_called_in(pool, *arguments, **options):
        pool.tend()
        return submit(pool, *arguments, **options)

    monkeypatch.setattr(machine, "_LARGE", 1)
    monkeypatch.setattr(machine.Machine, "submit", submit_once_called_in)
    monkeypatch.setattr(processes.WorkerProcess, "do", lambda own, *rest: given.append(own) or do(own, *rest))
    call_in = crew.Crew.call_in

    def call_in_and_wait(members, invitation, environments):
        call_in(members, invitation, environments)
        for thread in crew.threading.enumerate():
            if thread.name == "basinscope-recruit":
                thread.join()

    monkeypatch.setattr(crew.Crew, "call_in", call_in_and_wait)
    yield given
    processes.end_the_kept()


def test_processes_give_the_same_dataset_in_a_folder_and_in_memory_and_are_kept(plain, done, tmp_path):
    xr.testing.assert_identical(bs.sweep(RING, **ATLAS, workers=2, store=tmp_path), plain)
    first = set(done)
    done.clear()
    xr.testing.assert_identical(bs.sweep(RING, **ATLAS, workers=2), plain)
    assert done and set(done) <= first == set(processes._kept)


def test_a_task_whose_process_is_killed_is_done_by_a_thread(plain, done):
    def kill(report):
        if done:
            done[0]._process.kill()

    xr.testing.assert_identical(bs.sweep(RING, **ATLAS, workers=2, progress=kill), plain)
    assert not done[0].is_alive


def test_ctrl_c_leaves_no_process_at_work_and_a_store_that_resumes(plain, done, tmp_path):
    def interrupt(report):
        if report.done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bs.sweep(RING, **ATLAS, workers=2, store=tmp_path, progress=interrupt)
    assert done and all(process in processes._kept or not process.is_alive for process in done)
    xr.testing.assert_identical(bs.sweep(RING, **ATLAS, workers=1, store=tmp_path), plain)


def test_a_process_that_would_compute_another_field_is_not_used(done, monkeypatch):
    monkeypatch.setattr(os, "PLACE", 3.0, raising=False)  # a fresh interpreter's module lacks it
    model = bs.Model(lambda t, y, p: getattr(os, "PLACE", 1.0) + 0 * p["k"] - y, ["x"], {"k": 0}, {"x": (0, 9)})
    ds = bs.sweep(model, {"k": np.arange(64.0)}, samples=4, workers=2)
    np.testing.assert_allclose(ds["attractor_state"], 3)
    assert not done


def test_a_field_that_calls_back_stays_in_this_process():
    def field(t, y, p):
        jax.debug.callback(lambda: None)
        return 1 - y

    assert processes.fingerprint(bs.Model(field, ["x"], box={"x": (0, 2)}), jax.devices()[0]) is None


def test_a_script_needs_no_guard_and_its_processes_end_when_it_is_killed(tmp_path):
    script = """
import numpy as np, os, basinscope as bs
from basinscope.sweeps.running import machine, processes
machine._LARGE = 1
print("begun", flush=True)
do = processes.WorkerProcess.do

def die(process, *arguments):
    print(process._process.pid, flush=True)
    os._exit(0)

processes.WorkerProcess.do = die
model = bs.Model(lambda t, y, p: p["k"] - y, ["x"], {"k": 0}, {"x": (0, 9)})
bs.sweep(model, {"k": np.linspace(0, 1, 10**5)}, samples=8, workers=2)
"""
    (tmp_path / "script.py").write_text(script)
    output = subprocess.run([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE, text=True, check=True)
    begun, pid, *others = output.stdout.split()
    assert begun == "begun" and "begun" not in others
    status = Path(f"/proc/{int(pid)}/stat")
    deadline = time.monotonic() + 30
    while status.exists() and " Z " not in status.read_text():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_the_replay_of_a_sweep_has_every_stage_and_overlaps_its_tasks(plain):
    replay = replayed(RING, 64, **ATLAS)
    first, second, *_ = replay.spans["label_block"]
    assert {"seed_block", "link", "finish"} < replay.spans.keys()
    assert second.begins < first.ends and replay.serial < replay.together < replay.alone


def test_several_devices_compile_once_and_a_chosen_cpu_leaves_the_default_device_alone():
    script = """
import jax, basinscope as bs
from basinscope.analysis.compilation import kernel
from solvable import RING

compiled, used = [], set()
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
call = kernel.Kernel.__call__

def noting(*arguments):
    results = call(*arguments)
    used.update(*(leaf.devices() for leaf in jax.tree.leaves(results) if not isinstance(leaf, jax.core.Tracer)))
    return results

kernel.Kernel.__call__ = noting
first, second = jax.devices()
with jax.default_device(second):
    one = bs.sweep(RING, samples=64, device="cpu", workers=1)
    assert used == {first}, used
used.clear()
compiled.clear()
other = bs.sweep(RING, samples=64, device=second)
assert used == {second}, used
assert not [event for event in compiled if "backend_compile" in event]
assert one.identical(other)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "BASINSCOPE_CACHE": "off"}
    assert subprocess.run([sys.executable, "-c", script], cwd=TESTS, env=environment).returncode == 0


class Card(NamedTuple):
    local_hardware_id: int
    gigabytes: int
    maker: str = "PJRT C API\ncuda 13000"
    platform: str = "gpu"

    @property
    def client(self):
        return SimpleNamespace(platform_version=self.maker)

    def memory_stats(self):
        return {"bytes_limit": 0.75 * self.gigabytes * 2**30}


@pytest.mark.parametrize(("visible", "first", "second"), [(None, "0", "1"), ("5,GPU-ab", "5", "GPU-ab")])
def test_a_process_sees_one_gpu_and_no_card_gets_more_than_it_has_room_for(monkeypatch, visible, first, second):
    monkeypatch.setattr(processes, "memory", lambda: 2**40)
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": visible} if visible else {})
    environments = processes.environments_for([Card(0, gigabytes=9), Card(1, gigabytes=80)] * 4)
    assert [own["CUDA_VISIBLE_DEVICES"] for own in environments] == [first, second] * 2 + [second] * 2
    assert all(own["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false" and "JAX_PLATFORMS" not in own for own in environments)
    assert not processes.environments_for([Card(0, gigabytes=80, maker="rocm 6")])


def test_a_process_that_finds_no_gpu_is_not_used(monkeypatch, done):
    monkeypatch.setattr(processes, "is_gpu", lambda device: True)
    monkeypatch.setattr(processes, "environments_for", lambda devices: [os.environ | {"JAX_PLATFORMS": "cpu"}] * 2)
    assert (bs.sweep(RING, **ATLAS, workers=2)["basin"] >= 0).all()
    assert not done
