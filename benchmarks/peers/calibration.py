"""Each peer's cheapest setting: tolerance, horizon and batch size."""

import math
import time

import numpy as np

from benchmarks.peers.integrators import PEERS, Setting, decode, encode
from benchmarks.peers.reference import Reference
from benchmarks.peers.workloads import Workload

AGREEMENT = 0.999
_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_BATCHES = {"vmap": (256, 64, 1024, 4096), "heyoka": (16, 8, 32, 64)}
_HOPELESS = 6  # rungs without a gain


def cheapest(
    peer: str,
    hints: bool,
    only: float | None,
    workload: Workload,
    starts: np.ndarray,
    rows: np.ndarray,
    reference: Reference,
) -> Setting:
    """The fastest setting that labels enough of these trajectories right, at any tolerance or `only` at one."""
    passed = []
    for tolerance in [only] if only else _TOLERANCES:
        passed += _shortest(
            peer,
            hints,
            workload,
            Setting(hints and workload.populations, tolerance, _BATCHES[peer][0]),
            starts,
            rows,
            reference,
        )
        if len(passed) == 2:  # a tighter tolerance may allow a shorter horizon, but only just past the threshold
            break
    if not passed:
        raise RuntimeError(f"No setting of {peer} labels {AGREEMENT:.1%} of the {workload.name} workload right.")
    best = min(passed)[1]
    _, y, thetas = workload.expand(starts, rows)

    def seconds(setting: Setting) -> float:
        integrate, began = PEERS[peer](workload, setting), time.perf_counter()
        integrate(encode(y, setting.logs), thetas, 0.0, setting.horizon)
        return time.perf_counter() - began

    return min((best._replace(batch=batch) for batch in _BATCHES[peer]), key=seconds)


def _shortest(
    peer: str,
    hints: bool,
    workload: Workload,
    setting: Setting,
    starts: np.ndarray,
    rows: np.ndarray,
    reference: Reference,
) -> list[tuple[float, Setting]]:
    """The time taken and the setting with its shortest horizon, on a ladder that rises by a fifth; or nothing."""
    integrate, (point, y, thetas) = PEERS[peer](workload, setting), workload.expand(starts, rows)
    unit, u, now, spent, shares = workload.period or 1.0, encode(y, setting.logs), 0.0, 0.0, [0.0]
    while len(shares) <= _HOPELESS or 1 - max(shares[-_HOPELESS:]) < 0.95 * (1 - max(shares[:-_HOPELESS])):
        later, began = unit * max(math.ceil(1.2 * now / unit), 10), time.perf_counter()
        u = integrate(u, thetas, now, later)[0]
        now, spent = later, spent + time.perf_counter() - began
        shares.append(reference.agreement(decode(u, setting.logs), point, rows, workload.width, hints))
        if shares[-1] >= AGREEMENT:
            # One run to the horizon takes other steps than the ladder did.
            began = time.perf_counter()
            end = decode(integrate(encode(y, setting.logs), thetas, 0.0, now)[0], setting.logs)
            spent = time.perf_counter() - began
            if reference.agreement(end, point, rows, workload.width, hints) >= AGREEMENT:
                return [(spent, setting._replace(horizon=now))]
    return []
