"""Time basin stability on a power grid, beside heyoka: python -m benchmarks.stability.

Twelve swinging machines are locked in step. A shock draws one machine's phase and speed anew.
"""

import copy
import itertools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

import basinscope as bs
from benchmarks.peers.processes import CORES

LINES = [(0, 1), (0, 2), (0, 6), (0, 10), (1, 3), (1, 7), (2, 10), (3, 4), (3, 9), (3, 11), (4, 5), (5, 9), (6, 7)]
LINES += [(6, 8), (8, 9)]
POWER = np.array([1, 1, -1, 1, 1, -1, -1, 1, -1, -1, -1, 1.0])
N = len(POWER)
INCIDENCE = np.array([np.eye(N)[i] - np.eye(N)[j] for i, j in LINES])
DAMPING, COUPLING = 0.1, 8.0
FASTEST = 15.0  # speed after a shock

_SHOCKS = 500  # at each node
_AGREEMENT = 0.995
_IN_STEP = 2.0  # the peer calls a grid locked if no machine ends faster. One that slips has a mean speed of 3 or more
_TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
_HORIZONS = (100, 125, 150, 200, 300)
_REPEATS = 3


class Setting(NamedTuple):
    tolerance: float
    horizon: float


_REFERENCE = Setting(tolerance=1e-13, horizon=1000)


def power_grid() -> "bs.Model":
    import jax.numpy as jnp

    def field(t: Any, y: Any, p: Any) -> Any:
        phase, speed = y[:N], y[N:]
        return jnp.concatenate([speed, POWER - p["a"] * speed - p["K"] * INCIDENCE.T @ jnp.sin(INCIDENCE @ phase)])

    phases, speeds = [f"th{i}" for i in range(N)], [f"w{i}" for i in range(N)]
    box = dict.fromkeys(speeds, (-FASTEST, FASTEST))
    return bs.Model(field, phases + speeds, {"a": DAMPING, "K": COUPLING}, box, angles=phases)


def heyoka_returns(tolerance: float) -> Callable[[np.ndarray, float], np.ndarray]:
    """Whether each start is locked at a horizon, in batches on every core."""
    import heyoka

    phase, speed = (heyoka.make_vars(*(f"{name}{i}" for i in range(N))) for name in ("th", "w"))
    flows = [COUPLING * heyoka.sin(phase[i] - phase[j]) for i, j in LINES]
    pulls = [heyoka.sum([-sign * flow for sign, flow in zip(signs, flows) if sign]) for signs in INCIDENCE.T]
    rates = [power - DAMPING * own + pull for power, own, pull in zip(POWER, speed, pulls)]
    batch = 2 * heyoka.recommended_simd_size()
    template = heyoka.taylor_adaptive_batch(
        [*zip(phase, speed), *zip(speed, rates)], np.zeros((2 * N, batch)), tol=tolerance
    )
    solvers = [copy.copy(template) for _ in CORES]

    def share(solver: Any, batches: np.ndarray, horizon: float) -> list[np.ndarray]:
        found = []
        for starts in batches:
            solver.state[...] = starts.T
            solver.set_time(0.0)
            solver.propagate_until(float(horizon))
            found.append(np.abs(solver.state[N:]).max(axis=0) < _IN_STEP)
        return found

    def returns(starts: np.ndarray, horizon: float) -> np.ndarray:
        batches = np.resize(starts, (-(-len(starts) // batch), batch, 2 * N))
        with ThreadPoolExecutor(len(CORES)) as pool:
            shares = pool.map(share, solvers, np.array_split(batches, len(CORES)), itertools.repeat(horizon))
        return np.concatenate([one for own in shares for one in own])[: len(starts)]

    return returns


def _best_seconds(call: Callable[[], Any]) -> float:
    times = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def _cheapest(starts: np.ndarray, truth: np.ndarray) -> tuple[float, float, Setting]:
    """heyoka's time, agreement and setting. The loosest tolerance that suffices is taken, at its shortest horizon."""
    for tolerance in _TOLERANCES:
        returns = heyoka_returns(tolerance)
        for horizon in _HORIZONS:
            if (agreement := np.mean(returns(starts, horizon) == truth)) >= _AGREEMENT:
                seconds = _best_seconds(lambda: returns(starts, horizon))  # noqa: B023, since it is called at once
                return seconds, agreement, Setting(tolerance=tolerance, horizon=horizon)
    raise RuntimeError("No setting of heyoka agrees with the reference.")


def main() -> None:
    model = power_grid()
    shocks = {f"node {i}": {f"th{i}": (-np.pi, np.pi), f"w{i}": (-FASTEST, FASTEST)} for i in range(N)}

    def ours() -> Any:
        return bs.basin_stability(model, np.zeros(2 * N), shocks, samples=_SHOCKS)

    began = time.perf_counter()
    found = ours()
    first = time.perf_counter() - began
    starts = found["shock_value"].fillna(found["attractor_state"]).values.reshape(-1, 2 * N)
    truth = heyoka_returns(_REFERENCE.tolerance)(starts, _REFERENCE.horizon)
    peer_seconds, peer_agreement, setting = _cheapest(starts, truth)
    seconds = _best_seconds(ours)
    agreement = np.mean((found["verdict"].values.ravel() == 0) == truth)

    print("| contender | time (s) | ratio | agreement | note |\n|---|---|---|---|---|")
    note = f"first call {first:.0f} s; its own estimate of wrong verdicts {float(found['fraction_wrong']):.2%}"
    print(f"| basinscope | {seconds:.2f} | 1 | {agreement:.2%} | {note} |")
    note = f"tolerance {setting.tolerance:.0e}, horizon {setting.horizon:g}"
    print(f"| heyoka | {peer_seconds:.2f} | {peer_seconds / seconds:.2f} | {peer_agreement:.2%} | {note} |")


if __name__ == "__main__":
    main()
