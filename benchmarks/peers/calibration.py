"""Each peer's cheapest setting: tolerance, horizon and batch size."""

import math
import time
from typing import NamedTuple

import numpy as np

from benchmarks.peers.integrators import PEERS, Setting, decode, encode
from benchmarks.peers.reference import Reference
from benchmarks.peers.workloads import Workload

AGREEMENT = 0.999
_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_BATCHES = {"vmap": (256, 64, 1024, 4096), "heyoka": (16, 8, 32, 64)}
_COMPILING = {"vmap": 15.0, "heyoka": 0.5}  # seconds that a ladder may take besides
_HOPELESS = 8  # rungs without a gain

# What `Trial.cheapest` found, by workload, peer and hints. Each run checks them; --calibrate searches again.
SETTINGS = {
    ("map", "heyoka", False): Setting(True, 1e-2, 64, 84),
    ("map", "heyoka", True): Setting(True, 1e-2, 32, 40),
    ("map", "vmap", False): Setting(False, 1e-4, 64, 70),
    ("atlas", "heyoka", False): Setting(False, 1e-7, 16, 2297),
    ("atlas", "heyoka", True): Setting(True, 1e-2, 16, 33),
    ("atlas", "vmap", False): Setting(False, 1e-4, 256, 1329),
    ("forced", "heyoka", False): Setting(False, 1e-5, 16, 44 * math.pi),
    ("forced", "vmap", False): Setting(False, 1e-6, 1024, 44 * math.pi),
}


class Trial(NamedTuple):
    """A peer, and the trajectories on which it must agree with the reference."""

    peer: str
    hints: bool
    workload: Workload
    starts: np.ndarray
    rows: np.ndarray
    reference: Reference

    def cheapest(self) -> Setting:
        """The fastest setting that labels enough trajectories right."""
        batches, passed = _BATCHES[self.peer], []
        # heyoka's error control is absolute below 1, so populations that dip deep may need logarithms.
        for logs in [True, False] if self.peer == "heyoka" and self.workload.populations else [False]:
            enough = len(passed) + 2  # the next tighter tolerance may allow a shorter horizon
            for tolerance in _TOLERANCES:
                if len(passed) < enough:
                    rival = min(passed)[0] if passed else math.inf
                    passed += self._shortest(Setting(logs, tolerance, batches[0]), rival)
        if not passed:
            raise RuntimeError(f"No setting of {self.peer} labels {AGREEMENT:.1%} of {self.workload.name} right.")
        best = min(passed)[1]
        others = [(self._run(other)[0], other) for other in (best._replace(batch=batch) for batch in batches[1:])]
        return min(passed + others)[1]

    def agreement(self, states: np.ndarray) -> float:
        point = self.rows // len(self.starts)
        return self.reference.agreement(states, point, self.rows, self.workload.width, self.hints)

    def _run(self, setting: Setting) -> tuple[float, float]:
        """The time that one run takes after compilation, and its agreement."""
        integrate, (_, y, thetas) = (
            PEERS[self.peer](self.workload, setting),
            self.workload.expand(self.starts, self.rows),
        )
        integrate(encode(y[:1], setting.logs), thetas[:1], 0.0, setting.horizon)
        began = time.perf_counter()
        u = integrate(encode(y, setting.logs), thetas, 0.0, setting.horizon)[0]
        return time.perf_counter() - began, self.agreement(decode(u, setting.logs))

    def _shortest(self, setting: Setting, rival: float) -> list[tuple[float, Setting]]:
        """The time taken and the setting with its shortest horizon, on a ladder that rises by a fifth.

        There is none if it stops gaining, or has already taken longer than its `rival`.
        """
        integrate, (_, y, thetas) = (
            PEERS[self.peer](self.workload, setting),
            self.workload.expand(self.starts, self.rows),
        )
        unit, u, now, shares = self.workload.period or 1.0, encode(y, setting.logs), 0.0, [0.0]
        spent = 0.0
        while len(shares) <= _HOPELESS or 1 - max(shares[-_HOPELESS:]) < 0.95 * (1 - max(shares[:-_HOPELESS])):
            if spent > rival + _COMPILING[self.peer]:
                break
            began = time.perf_counter()
            later = unit * max(math.ceil(1.2 * now / unit), 10)
            u, now = integrate(u, thetas, now, later)[0], later
            spent += time.perf_counter() - began
            shares.append(self.agreement(decode(u, setting.logs)))
            if shares[-1] >= AGREEMENT:
                seconds, share = self._run(setting._replace(horizon=now))  # one run takes other steps than the ladder
                if share >= AGREEMENT:
                    return [(seconds, setting._replace(horizon=now))]
        return []
