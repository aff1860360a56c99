"""Running a sweep on a GPU, and comparing its labels with those of the same sweep on the CPU."""

import collections
import contextlib
import json
import subprocess
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import xarray as xr

from basinscope.analysis.attractors.kinds.catalogue import FAMILIES
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration import devices, on_gpu
from benchmarks.peers.workloads import ROOT
from benchmarks.scale.gpu_work import shrunk_gpu

_NEAR = 0.05  # box sides between the means of one attractor, as those of chaos are rough
_SHRUNK = 64  # the factor by which pieces shrink where the CPU stands in
_LANES = 64

COLUMNS = ["same label", "unlabelled", "labelled differently"]


class Comparison(NamedTuple):
    agreement: float
    unlabelled_by_gpu: int
    unlabelled_by_cpu: int
    conflicts: dict[str, int]  # the starts that both give an attractor, and not the same; by the two kinds

    def cells(self) -> list[str]:
        conflicts = ", ".join(f"{count} {kinds}" for kinds, count in self.conflicts.items())
        unlabelled = f"{self.unlabelled_by_gpu:,} / {self.unlabelled_by_cpu:,}"
        return [f"{self.agreement:.3%}", unlabelled, conflicts or "none"]


class NoResult(Exception):
    """Its message is the cell that says why."""


def result_apart(module: str, *arguments: str, seconds: float) -> Any:
    """The JSON that a module prints, in a process of its own, so that a failure or a hang loses only one row."""
    command = [sys.executable, "-m", module, *arguments]
    try:
        run = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, timeout=max(seconds, 0), check=True)
    except subprocess.TimeoutExpired as error:
        raise NoResult("not finished: out of time") from error
    except subprocess.CalledProcessError as error:
        raise NoResult("failed: see the error above") from error
    return json.loads(run.stdout)


def has_gpu() -> bool:
    return jax.default_backend() != "cpu"


@contextlib.contextmanager
def a_gpu() -> Iterator[str]:
    """The `device` to ask for. Where there is no GPU, the CPU takes a GPU's path while this lasts."""
    if has_gpu():
        yield "gpu"
        return
    narrow = mock.patch.object(on_gpu, "_LANES", _LANES)  # a CPU pays for each idle lane
    with mock.patch.object(devices, "_CPU_PLATFORMS", ()), shrunk_gpu(_SHRUNK), narrow:
        yield "cpu"


def compare(by_gpu: xr.Dataset, by_cpu: xr.Dataset, width: np.ndarray) -> Comparison:
    """A start ends alike in both if it is on one kind of attractor, in the same place."""
    gpu_kind, gpu_place = _fates(by_gpu, width)
    cpu_kind, cpu_place = _fates(by_cpu, width)
    is_near = (np.abs(gpu_place - cpu_place) < _NEAR).all(axis=-1)
    is_alike = (gpu_kind == cpu_kind) & (is_near | (gpu_kind < 0))
    in_conflict = ~is_alike & (gpu_kind >= 0) & (cpu_kind >= 0)
    pairs = zip(gpu_kind[in_conflict], cpu_kind[in_conflict])
    return Comparison(
        agreement=float(is_alike.mean()),
        unlabelled_by_gpu=int((gpu_kind < 0).sum()),
        unlabelled_by_cpu=int((cpu_kind < 0).sum()),
        conflicts=collections.Counter(f"{Kind(gpu).name} / {Kind(cpu).name}".lower() for gpu, cpu in pairs),
    )


def _fates(ds: xr.Dataset, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each start's kind of attractor, or its negative label; and that attractor's mean, in box sides.

    A family's mean is that of whichever member was found first, so there only the states that survive count.
    """
    slots = ds.sizes["attractor"]
    kinds = ds["kind"].values.reshape(-1, slots)
    means = ds["state_mean"].values.reshape(-1, slots, len(width)) / width
    survivors = ds["survives"].values.reshape(means.shape)
    places = np.where(np.isin(kinds, FAMILIES)[..., None], survivors, means)
    basin = ds["basin"].values.reshape(len(kinds), -1)
    point = np.arange(len(kinds))[:, None]
    slot = np.maximum(basin, 0)
    return np.where(basin < 0, basin, kinds[point, slot]), places[point, slot]
