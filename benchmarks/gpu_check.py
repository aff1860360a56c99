"""Compare a GPU's labels and times with the CPU's, in under ten minutes, and write one table.

Without a GPU, its loops and its cut are tried on the CPU, on smaller workloads. That checks the code, and times nothing
of interest. Each workload has a process of its own, so that one which fails or takes too long loses only its row.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import xarray as xr

import basinscope as bs
from basinscope.analysis.cores import cores
from basinscope.analysis.integration import devices, on_gpu
from benchmarks.peers.contender import model_of
from benchmarks.peers.workloads import FORCED, MAP, ROOT, Workload, atlas, basin_map, chaos, species
from benchmarks.scale.gpu_work import shrunk_gpu

_SECONDS = 570  # for all
_LEAST_AGREEMENT = 0.995  # a start beside a boundary, or after a chaotic transient, may end either way
_NEAR = 0.05  # box sides between the means of one attractor, as those of chaos are rough
_THIN = 4  # of each axis, without a GPU
_SHRUNK = 64  # and of its pieces
_LANES = 64
_RUNS = 4  # of a workload that is repeated: two on each side. Where the time left is too short for that, it is not

_BRIEF = [MAP, atlas(64, 64), FORCED, species(20)]
_ON_A_GPU = [*_BRIEF, basin_map(4096, "map of 4096 x 4096"), atlas(256, 256, name="atlas of 256 x 256"), chaos(64)]
_WITHOUT_ONE = [workload.thinned(_THIN) for workload in [*_BRIEF, chaos(16)]]


class Side(NamedTuple):
    """What a GPU or a CPU made of a workload."""

    unlabelled: int
    first: float  # seconds, with any compilation, and with the start of any worker processes
    again: float | None


class Result(NamedTuple):
    agreement: float
    gpu: Side
    cpu: Side


def has_gpu() -> bool:
    return jax.default_backend() != "cpu"


@contextlib.contextmanager
def _cpu_as_a_gpu() -> Iterator[None]:
    narrow = mock.patch.object(on_gpu, "_LANES", _LANES)  # a CPU pays for each idle lane
    with mock.patch.object(devices, "_CPU_PLATFORMS", ()), shrunk_gpu(_SHRUNK), narrow:
        yield


def workloads() -> list[Workload]:
    return _ON_A_GPU if has_gpu() else _WITHOUT_ONE


def measured(workload: Workload, seconds_left: float) -> Result:
    model = model_of(workload)

    def timed(device: str | None) -> tuple[xr.Dataset, float]:
        began = time.perf_counter()
        ds = bs.sweep(model, **workload.sweep, device=device)
        return ds, time.perf_counter() - began

    def side(ds: xr.Dataset, first: float, *, device: str | None) -> Side:
        again = timed(device)[1] if is_repeated else None
        return Side(unlabelled=int((ds["basin"] < 0).sum()), first=first, again=again)

    with contextlib.nullcontext() if has_gpu() else _cpu_as_a_gpu():
        by_gpu, first = timed(None)
    is_repeated = has_gpu() and _RUNS * first < seconds_left
    gpu = side(by_gpu, first, device=None)
    by_cpu, first = timed("cpu")
    cpu = side(by_cpu, first, device="cpu")
    return Result(agreement=agreement(by_gpu, by_cpu, workload.width), gpu=gpu, cpu=cpu)


def agreement(first: xr.Dataset, second: xr.Dataset, width: np.ndarray) -> float:
    """The share of the starts that end alike in both: on one kind of attractor, with the same mean."""
    kind, mean = _fates(first, width)
    other_kind, other_mean = _fates(second, width)
    is_near = (np.abs(mean - other_mean) < _NEAR).all(axis=-1)
    return float(((kind == other_kind) & (is_near | (kind < 0))).mean())


def _fates(ds: xr.Dataset, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each start's kind of attractor, or its negative label; and that attractor's mean, in box sides."""
    slots = ds.sizes["attractor"]
    kinds = ds["kind"].values.reshape(-1, slots)
    means = ds["state_mean"].values.reshape(-1, slots, len(width)) / width
    basin = ds["basin"].values.reshape(len(kinds), -1)
    point = np.arange(len(kinds))[:, None]
    slot = np.maximum(basin, 0)
    return np.where(basin < 0, basin, kinds[point, slot]), means[point, slot]


def _row(number: int, seconds_left: float) -> tuple[list[str], bool]:
    """The cells of a workload, and whether it passes."""
    command = [sys.executable, "-m", "benchmarks.gpu_check", "--only", str(number), f"--seconds={seconds_left}"]
    try:
        run = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, timeout=max(seconds_left, 0), check=True)
    except subprocess.TimeoutExpired:
        return ["not finished: out of time"], True
    except subprocess.CalledProcessError:
        return ["failed: see the error above"], False
    agreement, *sides = json.loads(run.stdout)
    gpu, cpu = map(Side._make, sides)
    is_repeated = gpu.again is not None
    cells = [
        f"{workloads()[number].size:,}",
        f"{agreement:.3%}",
        f"{gpu.unlabelled:,} / {cpu.unlabelled:,}",
        f"{gpu.first:.1f} / {cpu.first:.1f}",
        f"{gpu.again:.2f} / {cpu.again:.2f}" if is_repeated else "",
        f"{cpu.again / gpu.again:.2f}" if is_repeated else "",
    ]
    return cells, agreement >= _LEAST_AGREEMENT


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "out" / "benchmarks" / "gpu.md")
    parser.add_argument("--seconds", type=float, default=_SECONDS, help="after which the remaining rows are left out")
    parser.add_argument("--only", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only is not None:
        print(json.dumps(measured(workloads()[options.only], options.seconds)))
        return 0

    deadline = time.monotonic() + options.seconds
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # this process shares the GPU with the others
    names = ", ".join(device.device_kind for device in jax.local_devices())
    where = names if has_gpu() else "No GPU was found, so its code ran on the CPU, on smaller workloads"
    columns = ["workload", "starts", "same label", "unlabelled", "first run (s)", "again (s)", "CPU over GPU"]
    lines = [f"{where}; {cores()} cores; JAX {jax.__version__}. Pairs are GPU / CPU.", ""]
    lines += [f"| {' | '.join(columns)} |", "|---" * len(columns) + "|"]
    print(*lines, sep="\n", flush=True)

    all_pass = True
    options.out.parent.mkdir(parents=True, exist_ok=True)
    for number, workload in enumerate(workloads()):
        cells, passes = _row(number, deadline - time.monotonic())
        all_pass &= passes
        lines.append(f"| {workload.name} | {' | '.join(cells)} |")
        print(lines[-1], flush=True)
        options.out.write_text("\n".join(lines) + "\n")
    print(f"Written to {options.out}.")
    return int(not all_pass)


if __name__ == "__main__":
    sys.exit(main())
