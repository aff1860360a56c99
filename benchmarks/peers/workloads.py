"""The three workloads, with their equations written out again so that the peers and the reference share no code with
basinscope."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[2]
OUT = ROOT / "out" / "benchmarks"


def kleptoparasitism(t: Any, state: Sequence[Any], p: Sequence[Any], lib: Any) -> list[Any]:
    """Per-capita rates."""
    (x, y, z), (mu1, mu2) = state, p
    sated = 1 / (1 + 0.55 * x)
    return [
        15 - 1.5 * x - 1.5 * y - 0.9 * z * sated,
        mu1 * x / (1 + 0.12 * z) - 0.3,
        mu2 * x * sated - 0.2 + 0.1 * y * (x - 1),
    ]


def duffing(t: Any, state: Sequence[Any], p: Sequence[Any], lib: Any) -> list[Any]:
    x, v = state
    return [v, -p[0] * v - x * x * x + 0.2 * lib.cos(t)]


@dataclass(frozen=True)
class Workload:
    name: str
    model: str  # for `load_model`
    sweep: dict[str, Any]  # for `sweep`
    equations: Callable[..., list[Any]]
    thetas: np.ndarray  # (points, k): the parameters that `equations` takes
    width: np.ndarray  # the sides of the box
    populations: bool = True  # `equations` gives per-capita rates, and logarithms are an option
    period: float | None = None  # of the forcing

    def rates(self, t: Any, u: Sequence[Any], p: Sequence[Any], lib: Any, logs: bool) -> list[Any]:
        """The field, in logarithms or in the model's own states, built from the functions of `lib`."""
        if logs:
            return self.equations(t, [lib.exp(v) for v in u], p, lib)
        rates = self.equations(t, u, p, lib)
        return [v * rate for v, rate in zip(u, rates)] if self.populations else rates

    def expand(self, starts: np.ndarray, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The point, start and parameters of the chosen trajectories."""
        point, start = np.divmod(np.arange(len(self.thetas) * len(starts))[rows], len(starts))
        return point, starts[start], self.thetas[point]


_MU1, _MU2, _BOX = np.linspace(0.02, 0.7, 64), np.linspace(0.1, 0.3, 64), np.array([10.0, 10.0, 35.0])
_SLICE = {"x": 5, "y": np.geomspace(0.01, 20, 256), "z": np.geomspace(0.01, 50, 256)}

WORKLOADS = {
    "map": Workload("map", "kleptoparasitism", {"initial": _SLICE}, kleptoparasitism, np.array([[0.3, 0.12]]), _BOX),
    "atlas": Workload(
        "atlas",
        "kleptoparasitism",
        {"params": {"mu1": _MU1, "mu2": _MU2}, "samples": 64},
        kleptoparasitism,
        np.stack(np.meshgrid(_MU1, _MU2, indexing="ij"), axis=-1).reshape(-1, 2),
        _BOX,
    ),
    "forced": Workload(
        "forced",
        str(ROOT / "tests" / "data" / "literature" / "duffing.toml"),
        {"samples": 100_000},
        duffing,
        np.array([[0.08]]),
        np.array([2.0, 1.5]),
        populations=False,
        period=2 * math.pi,
    ),
}
