"""Time an atlas of a delayed predator and prey beside jitcdde and TSDynamics: python -m benchmarks.delays [SIDE].

A start's outcome is the range of its prey at the end, to 2% of the box's side. The reference is jitcdde, tight and
long, on a sample. Each peer gets the shortest horizon that agrees with it as often as basinscope does, or on 99% of the
sample. Its time is that on the sample, scaled to the whole atlas and divided by the cores.
"""

import importlib.util
import itertools
import resource
import sys
import time
from collections.abc import Callable

import numpy as np

from benchmarks.corpus.delayed.reference import Reference
from benchmarks.peers.processes import CORES
from benchmarks.peers.workloads import ROOT

MODEL = ROOT / "examples" / "delayed_predation.toml"
_LONGEST = 2.0  # delay. Beyond it the prey has spikes and troughs that need the highest orders
_STARTS = 16
_SAMPLE = 256
_CLOSE = 0.06
_AGREEMENT = 0.99
_WATCHED = np.arange(0, 20, 0.1)  # more than a period
_HORIZONS = (125, 250, 500, 1000, 2000, 4000)
_REFERENCE = 16_000

Peer = Callable[[np.ndarray, float], np.ndarray]


def by_jitcdde(rtol: float) -> Peer:
    solver = Reference(MODEL, free=("a", "tau"), longest=_LONGEST)
    return lambda job, horizon: solver.run(job[2:], horizon + _WATCHED, *job[:2], rtol=rtol)[:, 0]


def by_tsdynamics() -> Peer:
    import tsdynamics

    class Predation(tsdynamics.DelaySystem):
        params = {"a": 0.2, "tau": 1.0}  # noqa: RUF012, as its interface asks
        dim = 2

        @staticmethod
        def _equations(y, t, *, a, tau):
            return [y(0) * (1 - a * y(0, t - tau) - y(1)), y(1) * (y(0) - 1)]

    def run(job: np.ndarray, horizon: float) -> np.ndarray:
        system = Predation(params={"a": job[0], "tau": job[1]})
        orbit = system.run(final_time=horizon + _WATCHED[-1], dt=0.1, ic=job[2:], rtol=1e-5, atol=1e-9)
        return np.asarray(orbit.y)[-len(_WATCHED) :, 0]

    return run


def _ranges(peer: Peer, jobs: np.ndarray, horizon: float) -> tuple[np.ndarray, float]:
    began = time.perf_counter()
    ranges = np.array([np.ptp(peer(job, horizon)) for job in jobs])
    return ranges, time.perf_counter() - began


def main() -> None:
    import basinscope as bs

    side = int(sys.argv[1]) if len(sys.argv) > 1 else 64
    axes = {"a": np.linspace(0.1, 0.5, side), "tau": np.linspace(0, _LONGEST, side + 1)[1:]}
    began = time.perf_counter()
    ds = bs.sweep(bs.load_model(MODEL), axes, samples=_STARTS)
    seconds = time.perf_counter() - began
    largest = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    slot = ds["basin"].values.reshape(-1, _STARTS)
    swing = (ds["state_max"] - ds["state_min"]).sel(state="x").values.reshape(len(slot), -1)
    ours = np.where(slot < 0, np.nan, swing[np.arange(len(slot))[:, None], slot.clip(0)]).ravel()
    jobs = np.array([[*point, *start] for point in itertools.product(*axes.values()) for start in ds["initial"].values])
    sample = np.random.default_rng(0).permutation(len(jobs))[:_SAMPLE]
    note = f"{(slot < 0).mean():.2%} unresolved; {largest / 2**20:.1f} GB in this process, without any workers"
    print(f"basinscope took {seconds:.0f} s; {note}", flush=True)
    truth, _ = _ranges(by_jitcdde(1e-7), jobs[sample], _REFERENCE)

    def agreement(ranges: np.ndarray) -> float:
        return float((np.abs(ranges - truth) < _CLOSE).mean())

    print("| contender | time (s) | ratio | agreement | horizon |\n|---|---|---|---|---|")
    print(f"| basinscope | {seconds:.0f} | 1 | {agreement(ours[sample]):.1%} | |", flush=True)
    peers = {f"jitcdde at {rtol:.0e}": by_jitcdde(rtol) for rtol in (1e-5, 1e-6)}
    if importlib.util.find_spec("tsdynamics"):
        peers["TSDynamics"] = by_tsdynamics()
    for name, peer in peers.items():
        for horizon in _HORIZONS:
            ranges, own = _ranges(peer, jobs[sample], horizon)
            if agreement(ranges) >= min(agreement(ours[sample]), _AGREEMENT):
                break
        own *= len(jobs) / len(sample) / len(CORES)
        print(f"| {name} | {own:.0f} | {own / seconds:.2f} | {agreement(ranges):.1%} | {horizon} |", flush=True)


if __name__ == "__main__":
    main()
