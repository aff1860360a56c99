"""Time basinscope and its peers side by side, and print the table: python -m benchmarks.peers --help."""

import argparse
import importlib.util
import os
import pickle
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from basinscope.analysis.attractors.settings import Settings
from benchmarks.peers.calibration import Trial
from benchmarks.peers.reference import settle
from benchmarks.peers.workloads import OUT, ROOT, WORKLOADS, Workload

# With hints a peer's label counts before the orbit has arrived anywhere.
_ROWS = {
    "heyoka": "heyoka",
    "heyoka with hints": "heyoka",
    "plain vmap": "vmap",
    "plain vmap, our tolerance": "vmap",
    "pyBasin": "pybasin",
    "SciPy": "scipy",
}
_SUBSETS = {"vmap": 8192, "pybasin": 8192, "scipy": 256}  # of the trajectories, at random
_ATLAS_SUBSETS = {"heyoka": 16384, "vmap": 4096, "pybasin": 1024, "scipy": 32}
_COLUMNS = (
    "workload | contender | time (s) | ratio | whole process (s) | of which start-up and compilation (s) | "
    "agreement | steps per start | ns per step and core | lane occupancy | peak memory (MB) | setting"
)
_CORES = sorted(os.sched_getaffinity(0))


def measure(name: str, workload: Workload, repeats: int, arguments: tuple[Any, ...], cores: Any = _CORES) -> Any:
    """Run one contender in a fresh process, without a compilation cache."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if name != "basinscope":
        environment["JAX_PLATFORMS"] = "cpu"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "order.pickle")
        path.write_bytes(pickle.dumps((name, workload.name, repeats, cores, time.time(), arguments)))
        subprocess.run(
            [sys.executable, "-m", "benchmarks.peers.contender", path], cwd=ROOT, env=environment, check=True
        )
        return pickle.loads(path.read_bytes())


def kept(name: str, starts: np.ndarray, make: Callable[[], Any]) -> Any:
    """A reference or a calibration, which takes minutes, from an earlier run on the same starts if there was one."""
    path = OUT / f"{name}.pickle"
    if not path.exists() or not np.array_equal(pickle.loads(path.read_bytes())[0], starts):
        print(f"Preparing {name} ...", file=sys.stderr)
        OUT.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps((starts, make())))
    return pickle.loads(path.read_bytes())[1]


def compare(workload: Workload, labels: list[str], options: argparse.Namespace) -> list[str]:
    """Print a workload's rows, and return its remarks."""
    own = measure("basinscope", workload, options.repeats, (options.device,))
    starts, total = own["starts"], own["basin"].size
    reference = kept(f"{workload.name}-reference", starts, lambda: settle(workload, starts))
    sizes = _ATLAS_SUBSETS if workload.name == "atlas" else _SUBSETS

    def subset(size: int | None) -> np.ndarray:
        return np.sort(np.random.default_rng(0).permutation(total)[:size])

    def calibrated(peer: str, hints: bool, only: float | None) -> Any:
        rows = subset(sizes.get(peer))
        name = f"{workload.name}-{peer}{'-hints' * hints}-{only or 'any'}"
        return kept(name, starts, lambda: Trial(peer, hints, workload, starts, rows, reference).cheapest(only))

    def row(label: str, result: Any, count: int, agreement: float, setting: str) -> None:
        seconds, per_step = result["seconds"] * total / count, 1e9 * result["seconds"] * len(_CORES) / result["steps"]
        cells = [workload.name, label, f"{seconds:.3g}" if seconds < 100 else f"{seconds:.0f}"]
        cells += [f"{seconds / own['seconds']:.2f}", f"{seconds + result['start_up']:.1f}", f"{result['start_up']:.1f}"]
        cells += [f"{agreement:.3%}", f"{result['steps'] / count:.0f}", f"{per_step:.0f}"]
        cells += [f"{result['steps'] / result['lane_steps']:.0%}", f"{result['memory'] / 1e6:.0f}", setting]
        print("| " + " | ".join("-" if cell.startswith("nan") else cell for cell in cells) + " |", flush=True)

    row("basinscope", own, total, reference.agreement_of_labels(own["basin"], own["state"], workload.width), "default")
    for label in labels:
        peer, size = _ROWS[label], sizes.get(_ROWS[label])
        hints, only = label.endswith("hints"), Settings.rtol if label.endswith("our tolerance") else None
        if only and workload.name != "map":
            continue
        # pyBasin and SciPy are there for scale: they get the setting that suits plain vmap.
        setting, rows = calibrated("heyoka" if peer == "heyoka" else "vmap", hints, only), subset(size)
        result = measure(peer, workload, options.repeats, (setting, starts, rows))
        agreement = reference.agreement(result["states"], rows // len(starts), rows, workload.width, hints)
        text = f"{'logs, ' * setting.logs}tolerance {setting.tolerance:.0e}, horizon {setting.horizon:.0f}"
        text += f", batch {setting.batch}" * (peer in ("heyoka", "vmap")) + f", {size} starts" * bool(size)
        row(label, result, len(rows), agreement, text)

    remark = f"- {workload.name}: the reference leaves {(reference.label < 0).sum()} of {total} starts unsettled"
    remark += f", and basinscope {(own['basin'] < 0).sum()}. Repeated sweeps compile {own['compiled']} functions."
    if options.device == "cpu" and len(_CORES) > 1:
        alone = measure("basinscope", workload, options.repeats, (options.device,), _CORES[:1])
        remark += f" {len(_CORES)} cores give {alone['seconds'] / own['seconds']:.2f} times one."
    return [remark]


def command_line() -> list[str]:
    """The best of three runs of the command, after one that fills a fresh compilation cache."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "small.toml").write_text('model = "kleptoparasitism"\nsamples = 1024\n')
        environment, remarks = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}, []
        for arguments in (["--help"], ["sweep", "small.toml", "-o", "small.zarr", "--overwrite"]):
            times = []
            for _ in range(4):
                began, command = time.perf_counter(), [sys.executable, "-m", "basinscope", *arguments]
                subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
                times.append(time.perf_counter() - began)
            remarks.append(
                f"- `basinscope {arguments[0]}`: {times[0]:.2f} s at first, {min(times[1:]):.2f} s repeated."
            )
    return remarks


def main() -> None:
    available = [label for label, peer in _ROWS.items() if peer != "pybasin" or importlib.util.find_spec(peer)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--peers", nargs="*", choices=available, default=available)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu", help="for basinscope; peers use the CPU")
    parser.add_argument("--repeats", type=int, default=20, help="timed runs, as far as 20 s allow; the best counts")
    options = parser.parse_args()
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "diffrax", "heyoka", "scipy"))
    print(f"Python {platform.python_version()}, {versions}; {len(_CORES)} cores; basinscope on the {options.device}\n")
    print(f"| {_COLUMNS} |\n" + "|---" * (_COLUMNS.count("|") + 1) + "|")
    remarks = [line for name in options.workloads for line in compare(WORKLOADS[name], options.peers, options)]
    print("", *remarks, *command_line(), sep="\n")


main()
