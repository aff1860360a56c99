"""One contender on one workload, in a process of its own, so that its compilation and memory are its own.

Usage: python -m benchmarks.peers.contender ORDER.pickle, which the result then replaces.
"""

import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.integrators import PEERS, Setting, decode, encode
from benchmarks.peers.workloads import WORKLOADS, Workload

_PATIENCE = 20.0  # seconds after which no further timed run begins
_Run = Callable[[], dict[str, Any]]


def ours(workload: Workload, device: str) -> _Run:
    """A whole sweep with default settings: finding the attractors, labelling, and writing the store."""
    import jax.monitoring

    import basinscope as bs
    from basinscope.analysis.attractors.engine import Engine

    model, tallies, compilations, label = bs.load_model(workload.model), [], [], Engine.label

    def counted(*args: Any) -> Any:
        labels = label(*args)
        tallies.append((labels.steps, labels.lane_steps))
        return labels

    Engine.label = counted
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event))

    def run() -> dict[str, Any]:
        tallies.clear(), compilations.clear()
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            ds = bs.sweep(model, **workload.sweep, store=f"{folder}/s.zarr", device=device)
            seconds, points = time.perf_counter() - began, len(workload.thetas)
            steps, lane_steps = np.sum(tallies, axis=0)
            return {
                "seconds": seconds,
                "steps": steps,
                "lane_steps": lane_steps,
                "compiled": sum(event.endswith("backend_compile_duration") for event in compilations),
                "basin": ds.basin.values.reshape(points, -1),
                "state": ds.attractor_state.values.reshape(points, -1, len(workload.width)),
                "starts": ds.initial.values if "initial" in ds else _grid(workload.sweep["initial"]),
            }

    return run


def _grid(axes: dict[str, Any]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1).reshape(-1, len(axes))


def peer(name: str, workload: Workload, setting: Setting, starts: np.ndarray, rows: np.ndarray) -> _Run:
    """The integration alone. Labelling its final states is left off the clock."""
    integrate, (_, y, thetas) = PEERS[name](workload, setting), workload.expand(starts, rows)

    def run() -> dict[str, Any]:
        began = time.perf_counter()
        u, steps, lane_steps = integrate(encode(y, setting.logs), thetas, 0.0, setting.horizon)
        seconds = time.perf_counter() - began
        return {"seconds": seconds, "steps": steps, "lane_steps": lane_steps, "states": decode(u, setting.logs)}

    return run


def main(path: Path) -> None:
    name, workload, repeats, cores, launched, arguments = pickle.loads(path.read_bytes())
    os.sched_setaffinity(0, cores)
    if name == "heyoka":
        import heyoka

        heyoka.llvm_state.set_diskcache_enabled(False)
    run = ours(WORKLOADS[workload], *arguments) if name == "basinscope" else peer(name, WORKLOADS[workload], *arguments)
    run()
    cold = time.time() - launched
    results, began = [run()], time.time()
    while len(results) < repeats and time.time() - began < _PATIENCE:
        results.append(run())
    result = min(results, key=lambda result: result["seconds"])
    result["compiled"] = sum(result.get("compiled", 0) for result in results)
    result |= {"start_up": cold - result["seconds"], "memory": _peak_memory()}
    path.write_bytes(pickle.dumps(result))


def _peak_memory() -> float:
    """In bytes. On Linux `getrusage` would include the memory of the process that started this one."""
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return 1024.0 * int(peak.split()[1])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
