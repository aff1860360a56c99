"""Count how the engine would use a GPU and 64 cores, and write the table. See "Counts" in docs/speed.md."""

import argparse
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from basinscope.sweeps.running.serving import call_kernels_directly
from benchmarks.peers.workloads import ROOT, atlas, chaos
from benchmarks.scale.rows import (
    FULL_SIDE,
    MAP_SIDE,
    Row,
    atlas_on_a_gpu,
    atlas_on_many_cores,
    busy_share,
    chaos_tracking,
    h100,
    map_on_many_cores,
    scattered_sets,
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--thin", type=int, default=1, choices=[1, 2, 4], help="shrink the long runs, for a trial")
    parser.add_argument("--chaos-side", type=int, default=32, choices=[16, 32, 64], help="the larger, the truer")
    parser.add_argument("--jobs", type=int, default=2, help="counts at a time, of up to 4 GB each")
    parser.add_argument("--plugin", type=Path, default=ROOT / ".venv" / "cuda-plugin", help="JAX's CUDA plugin")
    parser.add_argument("--out", type=Path, default=ROOT / "out" / "benchmarks" / "counts.md")
    options = parser.parse_args()

    chaos_side = options.chaos_side
    longest_first: list[Callable[[], list[Row]]] = [
        partial(atlas_on_many_cores, FULL_SIDE // options.thin),
        partial(map_on_many_cores, MAP_SIDE // options.thin),
        partial(busy_share, chaos(chaos_side), chaos_side),
        partial(chaos_tracking, chaos_side),
        partial(busy_share, atlas(64, 64), 64),
        partial(busy_share, atlas(64, 64), 64, cores=16),
        atlas_on_a_gpu,
        partial(h100, options.plugin),
        scattered_sets,
    ]
    rows = []
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.jobs, mp_context=spawning, initializer=call_kernels_directly) as pool:
        for future in [pool.submit(job) for job in longest_first]:
            rows += future.result()
            print(*future.result(), sep="\n", file=sys.stderr, flush=True)
    lines = ["| what | count | target |", "|---|---|---|", *(f"| {' | '.join(row)} |" for row in sorted(rows))]
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text("\n".join(lines) + "\n")
    print(*lines, f"Written to {options.out}.", sep="\n")


if __name__ == "__main__":
    main()
