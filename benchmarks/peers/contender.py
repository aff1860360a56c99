"""One contender on one workload, in a process of its own, so that its compilation and memory are its own.

Usage: python -m benchmarks.peers.contender ORDER.pickle, which the result then replaces.
"""

import dataclasses
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peers.workloads import Workload, grid

_PATIENCE = 3.0  # seconds after which no further timed run begins
_MOST_COMPILING = 0.03  # of a run's time, for it to count as one after compilation
_WARM_UP = 32  # a workload is first run thinned by this step
_BRIEF = 1024  # steps
_Run = Callable[[Workload], dict[str, Any]]


class Order(NamedTuple):
    contender: str  # "basinscope", "release", "exponent" or one of `integrators.PEERS`
    workload: Workload
    arguments: tuple[Any, ...] = ()
    repeats: int = 10  # timed runs, at most; with none, the contender only warms up


def model_of(workload: Workload) -> Any:
    import basinscope as bs

    if isinstance(workload.model, str):
        return bs.load_model(workload.model)
    states = [f"y{i}" for i in range(len(workload.model))]
    box = dict.fromkeys(states, (0, 1))
    return bs.Model(lambda t, y, p: y * (1 - workload.model @ y), states, box=box, populations=states)


def sweeping(workload: Workload, device: str, probe: Callable[[], dict[str, Any]] = dict) -> _Run:
    """A whole sweep with default settings: finding the attractors, labelling, and writing the store."""
    import jax.monitoring

    import basinscope as bs

    model, compiling = model_of(workload), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("/core/compile/" in event))
    )

    def run(workload: Workload) -> dict[str, Any]:
        compiling.clear()
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            ds = bs.sweep(model, **workload.sweep, store=f"{folder}/s.zarr", device=device)
            seconds, points = time.perf_counter() - began, len(workload.thetas)
            return probe() | {
                "seconds": seconds,
                "compiling": sum(compiling),
                "starts": ds.initial.values if "initial" in ds else grid(workload.initial),
                "state": ds.attractor_state.values.reshape(points, -1, len(workload.width)),
                "chaotic": ds.kind.values.reshape(points, -1) == _flag(ds.kind, "chaos"),
                **{name: ds[name].values.reshape(points, -1) for name in ("basin", "lyapunov")},
            }

    return run


def _flag(variable: Any, meaning: str) -> int:
    return variable.attrs["flag_values"][variable.attrs["flag_meanings"].split().index(meaning)]


def integrating(name: str, workload: Workload, setting: Any, starts: np.ndarray, rows: np.ndarray) -> _Run:
    """A peer's integration alone. Labelling its final states is left off the clock."""
    from benchmarks.peers.exponents import heyoka_exponent
    from benchmarks.peers.integrators import PEERS, decode, encode

    if name in ("heyoka", "exponent"):
        import heyoka

        heyoka.llvm_state.set_diskcache_enabled(False)
    integrate = (heyoka_exponent if name == "exponent" else PEERS[name])(workload, setting)

    def run(part: Workload) -> dict[str, Any]:
        _, y, thetas = workload.expand(starts, rows if part is workload else rows[:2])
        began = time.perf_counter()
        u, steps, lane_steps = integrate(encode(y, setting.logs), thetas, 0.0, setting.horizon)
        seconds, values = time.perf_counter() - began, u if name == "exponent" else decode(u, setting.logs)
        return {"seconds": seconds, "steps": steps, "lane_steps": lane_steps, "values": values}

    return run


def _prepared(order: Order) -> _Run:
    if order.contender == "release":
        folder, device = order.arguments
        sys.path.insert(0, folder)
        import basinscope

        if not Path(basinscope.__file__).is_relative_to(folder):
            raise RuntimeError(f"The release is not installed in {folder}: use `make bench`.")
        return sweeping(order.workload, device)
    if order.contender == "basinscope":
        from benchmarks.peers import probes

        return sweeping(order.workload, *order.arguments, probes.work_done())
    return integrating(order.contender, order.workload, *order.arguments)


def main(path: Path) -> None:
    order, cores, launched = pickle.loads(path.read_bytes())
    os.sched_setaffinity(0, cores)
    run, results = _prepared(order), []
    result = run(order.workload.thinned(_WARM_UP))
    start_up = time.time() - launched
    if order.contender in ("basinscope", "release") and order.workload.costly and not order.repeats:
        # Such a workload is timed once, so the kernels that only a large block calls for are compiled here.
        run(dataclasses.replace(order.workload, samples=2, max_steps=_BRIEF))
    began = time.time()
    while len(results) < order.repeats and (not results or time.time() - began < _PATIENCE):
        result = run(order.workload)
        if result.get("compiling", 0) < _MOST_COMPILING * result["seconds"] or order.workload.costly:
            results.append(result)
    result = min(results or [result], key=lambda result: result["seconds"])
    path.write_bytes(pickle.dumps(result | {"start_up": start_up, "memory": peak_memory()}))


def peak_memory() -> float:
    """In bytes. On Linux `getrusage` would include the memory of the process that started this one."""
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return 1024.0 * int(peak.split()[1])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
