"""When a sweep takes a GPU that is there, and how it is then cut."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from solvable import RING

from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.integration import devices
from basinscope.sweeps.api.sweep import workers_for
from basinscope.sweeps.planning.plan import plan_of
from basinscope.sweeps.running import machine

GPU = SimpleNamespace(platform="gpu")


def atlas(side):
    axis = np.linspace(1, 2, side)
    return plan_of(RING, {"w": axis, "radius": axis}, None, 64, 0, Settings())


@pytest.mark.parametrize(
    ("side", "device", "platform"), [(16, None, "cpu"), (16, "gpu", "gpu"), (512, None, "gpu"), (512, "cpu", "cpu")]
)
def test_only_a_large_sweep_takes_a_gpu_unasked(monkeypatch, side, device, platform):
    cpus = jax.local_devices(backend="cpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpus if backend == "cpu" else [GPU])
    with workers_for(atlas(side), device, None, None) as pool:
        assert {one.platform for one in pool.devices} == {platform}


@pytest.mark.parametrize("cores", [1, 2, 16, 64])
def test_every_core_that_feeds_a_gpu_has_a_block_whatever_the_workers(monkeypatch, cores):
    monkeypatch.setattr(devices, "_CPU_PLATFORMS", ())
    monkeypatch.setattr(machine, "cores", lambda: cores)
    cuts = {machine.Machine("cpu", workers).suited(atlas(256)).blocks for workers in (None, 1, 3)}
    (blocks,) = cuts
    assert cores <= len(blocks) < len(atlas(256).blocks)
