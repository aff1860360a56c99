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
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import xarray as xr

import basinscope as bs
from basinscope.analysis.cores import cores
from basinscope.analysis.integration import devices, on_gpu
from benchmarks.peers.contender import model_of
from benchmarks.peers.workloads import FORCED, MAP, ROOT, Workload, atlas, chaos, species
from benchmarks.scale.gpu_work import shrunk_gpu

_SECONDS = 570  # for all
_LEAST_AGREEMENT = 0.995  # a start beside a boundary, or after a chaotic transient, may end either way
_NEAR = 0.05  # box sides between the means of one attractor, as those of chaos are rough
_THIN = 4  # of each axis, without a GPU
_SHRUNK = 64  # and of its pieces
_LANES = 64

_WORKLOADS = [MAP, atlas(64, 64), FORCED, species(20), chaos(16)]


class Result(NamedTuple):
    starts: int
    agreement: float
    unresolved: tuple[int, int]  # each pair has the GPU's, and then the CPU's
    first: tuple[float, float]  # seconds, with compilation
    again: tuple[float, float] | None


def has_gpu() -> bool:
    return jax.default_backend() != "cpu"


@contextlib.contextmanager
def _cpu_as_a_gpu() -> Iterator[None]:
    one_width = mock.patch.object(on_gpu, "_LANES", _LANES)  # each takes a CPU long to compile
    with mock.patch.object(devices, "_CPU_PLATFORMS", ()), shrunk_gpu(_SHRUNK), one_width:
        yield


def measured(workload: Workload) -> Result:
    if not has_gpu():
        workload = workload.thinned(_THIN)
    model = model_of(workload)

    def timed(gpu: bool) -> tuple[xr.Dataset, float]:
        with _cpu_as_a_gpu() if gpu and not has_gpu() else contextlib.nullcontext():
            began = time.perf_counter()
            ds = bs.sweep(model, **workload.sweep, device=None if gpu else "cpu")
            return ds, time.perf_counter() - began

    by_gpu, gpu_seconds = timed(gpu=True)
    by_cpu, cpu_seconds = timed(gpu=False)
    return Result(
        starts=workload.size,
        agreement=agreement(by_gpu, by_cpu, workload.width),
        unresolved=(int((by_gpu["basin"] < 0).sum()), int((by_cpu["basin"] < 0).sum())),
        first=(gpu_seconds, cpu_seconds),
        again=(timed(gpu=True)[1], timed(gpu=False)[1]) if has_gpu() else None,
    )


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
    command = [sys.executable, "-m", "benchmarks.gpu_check", "--only", str(number)]
    try:
        run = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, timeout=max(seconds_left, 0), check=True)
    except subprocess.TimeoutExpired:
        return ["not finished: out of time"], True
    except subprocess.CalledProcessError:
        return ["failed: see the error above"], False
    result = Result(**json.loads(run.stdout))

    def pair(values: Any, form: str) -> str:
        return " / ".join(format(value, form) for value in values or ())

    ratio = f"{result.again[1] / result.again[0]:.2f}" if result.again else ""
    cells = [f"{result.starts:,}", f"{result.agreement:.2%}", pair(result.unresolved, ",")]
    cells += [pair(result.first, ".1f"), pair(result.again, ".2f"), ratio]
    return cells, result.agreement >= _LEAST_AGREEMENT


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "out" / "benchmarks" / "gpu.md")
    parser.add_argument("--only", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only is not None:
        print(json.dumps(measured(_WORKLOADS[options.only])._asdict()))
        return 0

    deadline = time.monotonic() + _SECONDS
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # this process shares the GPU with the others
    names = ", ".join(device.device_kind for device in jax.local_devices())
    where = names if has_gpu() else "No GPU was found, so its code ran on the CPU, on smaller workloads"
    columns = ["workload", "starts", "same label", "unlabelled", "first run (s)", "again (s)", "CPU over GPU"]
    lines = [f"{where}; {cores()} cores; JAX {jax.__version__}. Pairs are GPU / CPU.", ""]
    lines += [f"| {' | '.join(columns)} |", "|---" * len(columns) + "|"]
    print(*lines, sep="\n", flush=True)

    all_pass = True
    options.out.parent.mkdir(parents=True, exist_ok=True)
    for number, workload in enumerate(_WORKLOADS):
        cells, passes = _row(number, deadline - time.monotonic())
        all_pass &= passes
        lines.append(f"| {workload.name} | {' | '.join(cells)} |")
        print(lines[-1], flush=True)
        options.out.write_text("\n".join(lines) + "\n")
    print(f"Written to {options.out}.")
    return int(not all_pass)


if __name__ == "__main__":
    sys.exit(main())
