"""Compare a GPU's labels with the CPU's on many models: the corpus's own files, and any others that are given.

Each model has a process and a core to itself, and all share the GPU. So nothing is timed: `gpu_check` does that.
"""

import argparse
import json
import logging
import os
import queue
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np

import basinscope as bs
from basinscope.analysis.integration.on_gpu import Gpu
from benchmarks.corpus.systems import MODELS
from benchmarks.gpu_comparison import COLUMNS, NoResult, a_gpu, compare, result_apart

_STARTS = 4096  # enough for a GPU to be given the calls
_SECONDS_EACH = 300


def _cells(path: Path) -> list[str]:
    logging.disable(logging.WARNING)
    model = bs.load_model(path)
    with a_gpu() as device, mock.patch.object(Gpu, "follow", autospec=True, side_effect=Gpu.follow) as follow:
        by_gpu = bs.sweep(model, samples=_STARTS, device=device)
    by_cpu = bs.sweep(model, samples=_STARTS, device="cpu")
    width = np.array([high - low for low, high in model.box.values()])
    return [str(follow.call_count), *compare(by_gpu, by_cpu, width).cells()]


def _row(path: Path, *, core: int, seconds: float) -> tuple[list[str], bool]:
    """The cells of a model, from a process of its own, and whether that ended well."""
    try:
        cells = result_apart("benchmarks.gpu_labels", f"--core={core}", str(path.resolve()), seconds=seconds)
    except NoResult as reason:
        return [str(reason)], False
    return cells, True


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_labels", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="further model files, which come first")
    parser.add_argument("--seconds", type=float, default=_SECONDS_EACH, help="after which a model is given up")
    parser.add_argument("--core", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.core is not None:
        os.sched_setaffinity(0, [options.core])
        print(json.dumps(_cells(*options.files)))
        return 0

    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    free_cores: queue.Queue[int] = queue.Queue()
    for core in os.sched_getaffinity(0):
        free_cores.put(core)

    def is_compared(path: Path) -> bool:
        core = free_cores.get()
        cells, ended_well = _row(path, core=core, seconds=options.seconds)
        free_cores.put(core)
        print(f"| {path.stem} | {' | '.join(cells)} |", flush=True)
        return ended_well

    columns = ["model", "calls on the GPU", *COLUMNS]
    print("Pairs are GPU / CPU.", "", f"| {' | '.join(columns)} |", "|---" * len(columns) + "|", sep="\n")
    paths = [*options.files, *sorted(MODELS.glob("*/*.toml"))]
    with ThreadPoolExecutor(free_cores.qsize()) as pool:
        outcomes = list(pool.map(is_compared, paths))
    return int(not all(outcomes))


if __name__ == "__main__":
    sys.exit(main())
