"""Time and peak memory of a sweep and of one ten times as large: python -m benchmarks.scaling --help."""

import argparse
import math
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import basinscope as bs

_FACTOR, _SAMPLES, _WARM_UP = 10, 64, 2**16
_MOST_TIME, _MOST_MEMORY, _MOST_BYTES = 11.0, 1.3, 2e9


class Result(NamedTuple):
    trajectories: int
    seconds: float
    peak_bytes: int
    store_bytes: int
    unlabelled: float  # the share of starts that are unresolved or failed


def arguments(shape: str, trajectories: int) -> dict[str, Any]:
    """The kleptoparasitism basin map or atlas, as fine as makes about this many trajectories."""
    cells = trajectories if shape == "map" else max(trajectories // _SAMPLES, 1)
    rows = math.isqrt(cells)
    columns = round(cells / rows)
    if shape == "map":
        return {"initial": {"x": 5, "y": np.geomspace(0.01, 20, rows), "z": np.geomspace(0.01, 50, columns)}}
    return {"params": {"mu1": np.linspace(0.02, 0.7, rows), "mu2": np.linspace(0.1, 0.3, columns)}, "samples": _SAMPLES}


def measure(shape: str, trajectories: int) -> Result:
    """A small sweep compiles first, so that compilation does not flatter the ratio of the times."""
    model = bs.load_model("kleptoparasitism")
    bs.sweep(model, **arguments(shape, min(trajectories, _WARM_UP)))
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        ds = bs.sweep(model, **arguments(shape, trajectories), store=folder)
        seconds = time.perf_counter() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        stored = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
        unlabelled = float((ds["fraction_unresolved"] + ds["fraction_failed"]).mean())
        return Result(ds["basin"].size, seconds, peak, stored, unlabelled)


def in_fresh_process(shape: str, trajectories: int) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = pool.submit(measure, shape, trajectories).result()
    print(
        f"| {shape} | {result.trajectories:,} | {result.seconds:.1f} | {result.peak_bytes / 1e6:.0f} "
        f"| {result.store_bytes / 1e6:.1f} | {result.unlabelled:.3%} |",
        flush=True,
    )
    return result


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--shape", choices=["map", "atlas"], help="only this one")
    parser.add_argument("--trajectories", type=int, default=10**6, help="of the smaller sweep (default: %(default)s)")
    options = parser.parse_args()
    if options.trajectories < 1:
        parser.error("--trajectories must be at least 1")
    print("| sweep | trajectories | time (s) | peak memory (MB) | store (MB) | unresolved or failed |")
    print("|---" * 6 + "|")
    verdicts, missed = [], False
    for shape in [options.shape] if options.shape else ["map", "atlas"]:
        small, large = (in_fresh_process(shape, options.trajectories * factor) for factor in (1, _FACTOR))
        slower, larger = large.seconds / small.seconds, large.peak_bytes / small.peak_bytes
        met = slower <= _MOST_TIME and larger <= _MOST_MEMORY and large.peak_bytes < _MOST_BYTES
        missed |= not met
        verdicts.append(f"{shape}: time x {slower:.1f}, peak memory x {larger:.2f}: {'met' if met else 'MISSED'}")
    print(f"\nLimits: time x {_MOST_TIME:g}, peak memory x {_MOST_MEMORY:g} and under {_MOST_BYTES / 1e9:g} GB.")
    print(*verdicts, sep="\n")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
