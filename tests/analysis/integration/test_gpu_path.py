"""The code that a GPU runs, tried on the CPU, and counted. See "Counts" in docs/speed.md."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from solvable import RING

import basinscope as bs
from basinscope.analysis.compilation.kernel import can_be_kept
from basinscope.analysis.dynamics.flows.adaptive import AdaptiveSolver
from basinscope.analysis.dynamics.flows.stepper import FlowStepper
from basinscope.analysis.integration import devices, on_gpu
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.lanes import Orders, hot_loop, job_layout
from basinscope.analysis.integration.traps import trap_width
from basinscope.models.system import system_of
from benchmarks.scale import gpu_work

pytestmark = pytest.mark.long
ROOT = Path(__file__).parents[3]
PLUGIN = ROOT / ".venv" / "cuda-plugin"  # where `make test-long` puts it


def test_the_loops_of_a_gpu_find_a_known_cycle_and_its_basin(monkeypatch):
    monkeypatch.setattr(devices, "_CPU_PLATFORMS", ())
    monkeypatch.setattr(on_gpu, "_WORTHWHILE_STATES", 16)
    monkeypatch.setattr(on_gpu, "_LEAST_LEGS", 4)
    monkeypatch.setattr(on_gpu, "_LANES", 16)
    monkeypatch.setattr(on_gpu, "_TRAP_ENTRIES", 1)
    used = set()
    for name in ("follow", "carry_tangents"):
        method = getattr(on_gpu.Gpu, name)
        monkeypatch.setattr(on_gpu.Gpu, name, lambda *all, name=name, method=method: used.add(name) or method(*all))

    arguments = {"params": {"w": np.linspace(1, 2, 6)}, "samples": 40}
    ds = bs.sweep(RING, **arguments)
    assert used == {"follow", "carry_tangents"}
    np.testing.assert_allclose(ds["period"].isel(attractor=1) * ds["w"], 2 * np.pi, rtol=1e-6)
    monkeypatch.undo()
    np.testing.assert_array_equal(ds["basin"], bs.sweep(RING, **arguments)["basin"])


@pytest.mark.parametrize("solver", ["tsit5", "rodas5p", "kvaerno5"])
def test_a_loop_for_cuda_calls_nothing_that_would_keep_it_out_of_the_cache(solver):
    system = system_of(RING)
    stepper = FlowStepper(AdaptiveSolver(chart_of(system), solver))
    queue = np.zeros((64, job_layout(stepper).width))
    orders = Orders(legs=1, most_traps=1, stride=16, stragglers=0).pack()
    traced = hot_loop(stepper, 64, gpu_traps=4).trace(queue, np.zeros((1024, trap_width(system.n))), orders)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "xla_cpu_small_call" not in text and can_be_kept(text)
    assert ("custom_call" in text) == (solver == "kvaerno5")


def test_code_that_calls_back_into_python_is_not_kept():
    assert not can_be_kept(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(np.ones(2)).as_text())


@pytest.mark.skipif(not PLUGIN.exists() and not os.environ.get("CI"), reason="JAX's CUDA plugin is not installed")
def test_a_step_on_an_h100_is_a_few_launches_and_seldom_read_by_the_host():
    command = [sys.executable, "-m", "benchmarks.scale.h100"]
    environment = os.environ | {"PYTHONPATH": str(PLUGIN)}
    counts = json.loads(subprocess.run(command, cwd=ROOT, env=environment, check=True, stdout=subprocess.PIPE).stdout)
    assert counts["hot"]["launches"] <= 4 and counts["tangent"]["launches"] <= 10
    assert counts["hot"]["reads"] <= 1 / 16 and counts["tangent"]["reads"] <= 1 / 16
    assert counts["noisy"]["launches"] <= 4 and counts["noisy"]["reads"] <= 1 / 16


def test_a_small_model_of_an_atlas_keeps_a_gpu_busy_and_moves_few_bytes():
    axes = {"mu1": np.linspace(0.2, 0.7, 32), "mu2": np.linspace(0.1, 0.3, 32)}
    work = gpu_work.counted(bs.load_model("kleptoparasitism"), shrunk=64, params=axes, samples=64)
    assert work.share_in_calls_with(gpu_work.BUSY / 64) > 0.85
    assert work.bytes_ratio < 3
    assert work.serial_steps < 100_000
    assert work.all_steps / (32 * 32 * 64) < 300
