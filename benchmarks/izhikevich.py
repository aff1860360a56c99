"""Time an atlas of Izhikevich's neuron beside heyoka with events: python -m benchmarks.izhikevich.

A start's outcome is rest, or its period of firing to 1%, or irregular firing. The reference is heyoka at its tightest,
on a sample. As a peer it gets the cheapest tolerance and horizon that agree with that on 99% of the sample, and a
process for each core.
"""

import itertools
import multiprocessing
import time

import numpy as np

from benchmarks.peers.processes import CORES
from benchmarks.peers.workloads import ROOT

AXES = {"I": np.linspace(2, 12, 64), "c": np.linspace(-65, -50, 64)}
FIXED = {"a": 0.02, "b": 0.2, "d": 2.0}
REST = 0.0
IRREGULAR = np.inf

_STARTS = 16
_SAMPLE = 1024
_AGREEMENT = 0.99
_REPEATS = 1e-3  # of u, after a reset
_MOST_SPIKES = 32  # in a period
_TOLERANCES = (1e-4, 1e-6, 1e-8)
_HORIZONS = (250, 350, 500, 700, 1000, 1400, 2000, 4000)
_REFERENCE = (1e-14, 20_000)


def _outcome(spikes: list[tuple[float, float]], horizon: float) -> float:
    if not spikes or spikes[-1][0] < horizon / 2:
        return REST
    time, u = spikes[-1]
    return next((time - t for t, own in spikes[-2 : -2 - _MOST_SPIKES : -1] if abs(own - u) < _REPEATS), IRREGULAR)


def by_heyoka(jobs: np.ndarray, tolerance: float, horizon: float) -> tuple[list[float], float]:
    """The outcome for each row of (I, c, v, u), and the time that they took after compilation."""
    import heyoka

    v, u = heyoka.make_vars("v", "u")
    spikes: list[tuple[float, float]] = []

    def reset(solver: heyoka.taylor_adaptive_dbl, _: int) -> bool:
        state = solver.state
        state[0] = c
        state[1] += FIXED["d"]
        spikes.append((solver.time, state[1]))
        return True

    rates = [(v, 0.04 * v * v + 5.0 * v + 140.0 - u + heyoka.par[0]), (u, FIXED["a"] * (FIXED["b"] * v - u))]
    event = heyoka.t_event(v - 30.0, callback=reset, direction=heyoka.event_direction.positive)
    solver = heyoka.taylor_adaptive(rates, [0.0, 0.0], tol=tolerance, t_events=[event])
    outcomes = []
    began = time.perf_counter()
    for current, c, *start in jobs.tolist():  # noqa: B007, since `reset` reads it
        spikes.clear()
        solver.pars[0] = current
        solver.state[:] = start
        solver.time = 0.0
        solver.reset_cooldowns()
        solver.propagate_until(float(horizon))
        outcomes.append(_outcome(spikes, horizon))
    return outcomes, time.perf_counter() - began


def main() -> None:
    import basinscope as bs
    from basinscope.analysis.categories import Kind

    model = bs.load_model(ROOT / "examples" / "izhikevich.toml")
    times = []
    for _ in range(2):
        began = time.perf_counter()
        ds = bs.sweep(model, AXES | FIXED, samples=_STARTS)
        times.append(time.perf_counter() - began)
    first, seconds = times

    slot = ds["basin"].values.reshape(-1, _STARTS)
    own = (np.arange(len(slot))[:, None], np.maximum(slot, 0))
    kind, period = (ds[name].values.reshape(len(slot), -1)[own] for name in ("kind", "period"))
    ours = np.select([slot < 0, kind <= Kind.SPIRAL, kind == Kind.CYCLE], [np.nan, REST, period], IRREGULAR).ravel()
    jobs = np.array([[*point, *start] for point in itertools.product(*AXES.values()) for start in ds["initial"].values])
    sample = np.random.default_rng(0).permutation(len(jobs))[:_SAMPLE]
    truth, _ = by_heyoka(jobs[sample], *_REFERENCE)

    def agreement(outcomes: np.ndarray | list[float]) -> float:
        return float(np.isclose(outcomes, truth, rtol=0.01).mean())

    trials = {setting: by_heyoka(jobs[sample], *setting) for setting in itertools.product(_TOLERANCES, _HORIZONS)}
    good = [setting for setting, (outcomes, _) in trials.items() if agreement(outcomes) >= _AGREEMENT]
    tolerance, horizon = min(good, key=lambda setting: trials[setting][1])
    with multiprocessing.get_context("spawn").Pool(len(CORES)) as pool:
        shares = pool.starmap(by_heyoka, [(jobs[i :: len(CORES)], tolerance, horizon) for i in range(len(CORES))])
    peer_seconds = max(own for _, own in shares)

    note = f"first call {first:.0f} s; {(slot < 0).mean():.2%} without an attractor"
    print("| contender | time (s) | ratio | agreement | note |\n|---|---|---|---|---|")
    print(f"| basinscope | {seconds:.1f} | 1 | {agreement(ours[sample]):.2%} | {note} |")
    cells = f"{peer_seconds:.1f} | {peer_seconds / seconds:.2f} | {agreement(trials[tolerance, horizon][0]):.2%}"
    print(f"| heyoka | {cells} | tolerance {tolerance:.0e}, horizon {horizon} |")


if __name__ == "__main__":
    main()
