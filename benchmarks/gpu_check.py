"""Compare a GPU's labels and times with the CPU's, in under ten minutes, and write one table.

Without a GPU, its loops and its cut are tried on the CPU, on smaller workloads. That checks the code, and times nothing
of interest. Each workload has a process of its own, so that one which fails or takes too long loses only its row.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import xarray as xr

import basinscope as bs
from basinscope.analysis.cores import cores
from benchmarks.gpu_comparison import COLUMNS, Comparison, NoResult, a_gpu, compare, has_gpu, result_apart
from benchmarks.peers.contender import model_of
from benchmarks.peers.workloads import FORCED, MAP, ROOT, Workload, atlas, basin_map, chaos, species

_SECONDS = 570  # for all
_LEAST_AGREEMENT = 0.995  # a start beside a boundary, or after a chaotic transient, may end either way
_THIN = 4  # of each axis, without a GPU
_RUNS = 4  # of a workload that is repeated: two on each side. Where the time left is too short for that, it is not

_BRIEF = [MAP, atlas(64, 64), FORCED, species(20)]
_ON_A_GPU = [*_BRIEF, basin_map(4096, "map of 4096 x 4096"), atlas(256, 256, name="atlas of 256 x 256"), chaos(64)]
_WITHOUT_ONE = [workload.thinned(_THIN) for workload in [*_BRIEF, chaos(16)]]


class Times(NamedTuple):
    """Of a workload on a GPU or a CPU, in seconds."""

    first: float  # with any compilation, and with the start of any worker processes
    again: float | None


class Result(NamedTuple):
    labels: Comparison
    gpu: Times
    cpu: Times


def workloads() -> list[Workload]:
    return _ON_A_GPU if has_gpu() else _WITHOUT_ONE


def measured(workload: Workload, seconds_left: float) -> Result:
    model = model_of(workload)

    def timed(device: str) -> tuple[xr.Dataset, float]:
        began = time.perf_counter()
        ds = bs.sweep(model, **workload.sweep, device=device)
        return ds, time.perf_counter() - began

    with a_gpu() as device:
        by_gpu, first = timed(device)
    is_repeated = has_gpu() and _RUNS * first < seconds_left
    gpu = Times(first=first, again=timed("gpu")[1] if is_repeated else None)
    by_cpu, first = timed("cpu")
    cpu = Times(first=first, again=timed("cpu")[1] if is_repeated else None)
    return Result(labels=compare(by_gpu, by_cpu, workload.width), gpu=gpu, cpu=cpu)


def _row(number: int, seconds_left: float) -> tuple[list[str], bool]:
    """The cells of a workload, and whether it passes."""
    arguments = [f"--only={number}", f"--seconds={seconds_left}"]
    try:
        compared, *times = result_apart("benchmarks.gpu_check", *arguments, seconds=seconds_left)
    except NoResult as reason:
        return [str(reason)], False
    labels = Comparison._make(compared)
    gpu, cpu = map(Times._make, times)
    is_repeated = gpu.again is not None
    cells = [
        f"{workloads()[number].size:,}",
        *labels.cells(),
        f"{gpu.first:.1f} / {cpu.first:.1f}",
        f"{gpu.again:.2f} / {cpu.again:.2f}" if is_repeated else "",
        f"{cpu.again / gpu.again:.2f}" if is_repeated else "",
    ]
    return cells, labels.agreement >= _LEAST_AGREEMENT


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
    columns = ["workload", "starts", *COLUMNS, "first run (s)", "again (s)", "CPU over GPU"]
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
