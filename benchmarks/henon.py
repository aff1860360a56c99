"""Time a chart of Hénon's map beside the largest exponent alone: python -m benchmarks.henon [SIDE].

Accuracy is the root mean square error of the exponent on a sample of the chaotic points, against long runs in NumPy.
Each peer gets the fewest iterations, in steps of a factor of two, that make it as accurate as basinscope. It runs in a
process for each core, on every sixteenth point, and its time is multiplied accordingly.
"""

import importlib.util
import multiprocessing
import sys
import time
from collections.abc import Callable

import numpy as np

from benchmarks.peers.processes import CORES
from benchmarks.peers.workloads import ROOT

START = (0.1, 0.1)
_TRANSIENT = 1000
_SAMPLE = 512
_LONG_RUN = 10**6
_EVERY = 16  # points
_ITERATIONS = 250 * 2 ** np.arange(10)


def by_pynamicalsys(points: np.ndarray, iterations: int) -> list[float]:
    from pynamicalsys import DiscreteDynamicalSystem

    henon = DiscreteDynamicalSystem(model="henon map")
    options = {"method": "ER", "transient_time": _TRANSIENT}  # its fastest method in two dimensions
    return [henon.lyapunov(np.array(START), iterations + _TRANSIENT, point, **options)[0] for point in points]


def by_tsdynamics(points: np.ndarray, iterations: int) -> list[float]:
    import tsdynamics

    exponents = []
    for a, b in points:
        henon = tsdynamics.systems.Henon(params={"a": a, "b": b})
        try:
            found = tsdynamics.analysis.lyapunov_spectrum(henon, k=1, n=iterations, transient=_TRANSIENT, ic=START)
            exponents.append(np.asarray(found)[0])
        except RuntimeError:  # the orbit escaped
            exponents.append(np.nan)
    return exponents


PEERS = {"pynamicalsys": by_pynamicalsys, "tsdynamics": by_tsdynamics}


def long_runs(points: np.ndarray) -> np.ndarray:
    a, b = points.T
    x, y = (np.full(len(points), value) for value in START)
    along_x, along_y = np.ones((2, len(points)))
    total = np.zeros(len(points))
    for step in range(_TRANSIENT + _LONG_RUN):
        along_x, along_y = -2 * a * x * along_x + along_y, b * along_x
        x, y = 1 - a * x * x + y, b * x
        length = np.hypot(along_x, along_y)
        along_x, along_y = along_x / length, along_y / length
        total += np.log(length) * (step >= _TRANSIENT)
    return total / _LONG_RUN


def _timed(peer: Callable, points: np.ndarray, iterations: int) -> float:
    with multiprocessing.get_context("spawn").Pool(len(CORES)) as pool:
        for part in (points[:64], points):  # the first call compiles
            began = time.perf_counter()
            pool.starmap(peer, [(part[i :: len(CORES)], iterations) for i in range(len(CORES))], chunksize=1)
    return time.perf_counter() - began


def main() -> None:
    import basinscope as bs
    from basinscope.analysis.categories import Kind

    side = int(sys.argv[1]) if len(sys.argv) > 1 else 512
    model = bs.load_model(ROOT / "examples" / "henon.toml")
    for count in (min(side, 128), side):  # the first call compiles
        axes = {"a": np.linspace(0, 1.5, count), "b": np.linspace(-0.5, 0.5, count)}
        began = time.perf_counter()
        ds = bs.sweep(model, axes, dict(zip(model.states, START)))
    seconds = time.perf_counter() - began

    points = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1).reshape(-1, 2)
    slot = ds["basin"].values.ravel()
    kind, exponent = (
        ds[name].values.reshape(len(slot), -1)[np.arange(len(slot)), slot.clip(0)] for name in ("kind", "lyapunov")
    )
    sample = np.random.default_rng(0).permutation(np.flatnonzero((slot >= 0) & (kind == Kind.CHAOS)))[:_SAMPLE]
    with np.errstate(all="ignore"):
        truth = long_runs(points[sample])
    is_chaos = truth > 0

    def error(found: np.ndarray) -> float:
        return float(np.sqrt(np.mean((found - truth)[is_chaos] ** 2)))

    ours = error(exponent[sample])
    unresolved = float(ds["fraction_unresolved"].mean())
    note = f"{unresolved:.3%} unresolved; {is_chaos.sum()} of {len(sample)} confirmed as chaos"
    print("| contender | time (s) | ratio | error | note |\n|---|---|---|---|---|")
    print(f"| basinscope | {seconds:.0f} | 1 | {ours:.4f} | {note} |", flush=True)
    for name, peer in PEERS.items():
        if importlib.util.find_spec(name) is None:
            print(f"| {name} | not installed |")
            continue
        for iterations in _ITERATIONS.tolist():
            if (theirs := error(np.array(peer(points[sample], iterations)))) <= ours:
                break
        thinned = np.random.default_rng(0).permutation(points)[::_EVERY]
        peer_seconds = _EVERY * _timed(peer, thinned, iterations)
        cells = f"{peer_seconds:.0f} | {peer_seconds / seconds:.2f} | {theirs:.4f} | {iterations:,} iterations"
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
