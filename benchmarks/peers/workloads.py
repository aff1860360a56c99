"""The workloads, with their equations written out again so that the peers and the reference share no code with
basinscope."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[2]
_LITERATURE = ROOT / "tests" / "data" / "literature"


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


def hastings_powell(t: Any, state: Sequence[Any], p: Sequence[Any], lib: Any) -> list[Any]:
    """Per-capita rates."""
    (x, y, z), (b1, d2) = state, p
    grazing, hunting = 5 / (1 + b1 * x), 0.1 / (1 + 2 * y)
    return [1 - x - grazing * y, grazing * x - hunting * z - 0.4, hunting * y - d2]


def competition(matrix: np.ndarray, t: Any, state: Any, p: Any, lib: Any) -> Any:
    """Per-capita rates."""
    return 1 - matrix @ state


@dataclass(frozen=True)
class Workload:
    name: str
    model: str | np.ndarray  # for `load_model`, or a matrix of competition
    equations: Callable[..., Any]
    width: np.ndarray  # the sides of the box
    params: dict[str, Any] = field(default_factory=dict)  # numbers or axes, in the order that `equations` takes them
    initial: dict[str, Any] | None = None
    samples: int | None = None
    populations: bool = True  # `equations` gives per-capita rates, and logarithms are an option
    period: float | None = None  # of the forcing
    max_steps: int | None = None  # in place of the default
    costly: bool = False  # a coarser grid may have to stand for it

    @property
    def sweep(self) -> dict[str, Any]:
        """The arguments of `sweep`."""
        limit = {"max_steps": self.max_steps} if self.max_steps else {}
        return {"params": self.params, "initial": self.initial, "samples": self.samples} | limit

    @functools.cached_property
    def thetas(self) -> np.ndarray:
        """A row of parameters for each point."""
        return grid(self.params) if self.params else np.zeros((1, 0))

    @property
    def size(self) -> int:
        return len(self.thetas) * (self.samples or len(grid(self.initial)))

    def thinned(self, step: int) -> "Workload":
        """Every `step`th value of each axis, from the middle of the first step; without axes, as many fewer samples."""

        def thin(axes: dict[str, Any]) -> dict[str, Any]:
            return {k: a[min(step, len(a)) // 2 :: step] if np.ndim(a) else a for k, a in axes.items()}

        if self.initial:
            return dataclasses.replace(self, initial=thin(self.initial))
        if any(np.ndim(values) for values in self.params.values()):
            return dataclasses.replace(self, params=thin(self.params))
        return dataclasses.replace(self, samples=max(self.samples // step**2, 64))

    def rates(self, t: Any, u: Sequence[Any], p: Sequence[Any], lib: Any, logs: bool) -> list[Any]:
        """The field, in logarithms or in the model's own states, built from the functions of `lib`."""
        if logs:
            return self.equations(t, [lib.exp(v) for v in u], p, lib)
        rates = self.equations(t, u, p, lib)
        return [v * rate for v, rate in zip(u, rates)] if self.populations else rates

    def expand(self, starts: np.ndarray, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The point, start and parameters of the chosen trajectories."""
        point, start = np.divmod(np.arange(self.size)[rows], len(starts))
        return point, starts[start], self.thetas[point]

    def subset(self, size: int | None) -> np.ndarray:
        """So many of the trajectories, at random. A smaller subset lies within a larger one."""
        return np.sort(np.random.default_rng(0).permutation(self.size)[:size])


def grid(axes: dict[str, Any]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1).reshape(-1, len(axes))


def basin_map(side: int, name: str = "map") -> Workload:
    starts = {"x": 5, "y": np.geomspace(0.01, 20, side), "z": np.geomspace(0.01, 50, side)}
    return Workload(name, "kleptoparasitism", kleptoparasitism, _BOX, {"mu1": 0.3, "mu2": 0.12}, starts)


def atlas(rows: int, columns: int, samples: int = 64, name: str = "atlas") -> Workload:
    axes = {"mu1": np.linspace(0.02, 0.7, rows), "mu2": np.linspace(0.1, 0.3, columns)}
    return Workload(name, "kleptoparasitism", kleptoparasitism, _BOX, axes, samples=samples)


def chaos(side: int) -> Workload:
    axes = {"b1": np.linspace(2, 6.2, side), "d2": np.linspace(0.005, 0.015, side)}
    model = str(_LITERATURE / "hastings_powell.toml")
    return Workload("chaos atlas", model, hastings_powell, np.array([1, 0.5, 12]), axes, samples=8, costly=True)


def species(n: int, seed: int | None = None) -> Workload:
    """Competition that is weak enough for most species to coexist, and strong enough for some to die out."""
    matrix = np.random.default_rng(n if seed is None else seed).uniform(0, 2 / math.sqrt(n), (n, n))
    np.fill_diagonal(matrix, 1)
    return Workload(f"{n} species", matrix, functools.partial(competition, matrix), np.ones(n), samples=1024)


_BOX = np.array([10.0, 10.0, 35.0])

MAP = basin_map(256)
SMALL = dataclasses.replace(MAP, name="small script", initial=None, samples=1024)
FORCED = Workload(
    "forced",
    str(_LITERATURE / "duffing.toml"),
    duffing,
    np.array([2.0, 1.5]),
    {"delta": 0.08},
    samples=100_000,
    populations=False,
    period=2 * math.pi,
)
