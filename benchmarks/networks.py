"""Time large models: stiff SBML files beside libRoadRunner, and an ensemble of random communities.

    python -m benchmarks.networks [FILE.xml ...]

Each file must have one attractor, an equilibrium. Every contender runs in new processes, on every core.
"""

import argparse
import logging
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peers.contender import peak_memory
from benchmarks.peers.processes import CORES
from benchmarks.peers.reference import agreement_at_rest
from benchmarks.peers.workloads import species

_STARTS = 4096
_REPEATS = 3  # timed runs, of which the best counts
_TRIAL = 64  # starts, on which the peer's setting is chosen
_NEAR = 0.01  # of a state at rest, or of a thousandth of its box
_TOLERANCES = (1e-3, 1e-4, 1e-6, 1e-8)
_HORIZONS = np.outer(10.0 ** np.arange(9), [1, 3]).ravel()
_MOST_STEPS = 20_000
_MATRICES = 1000
_SPECIES = 20
_SAMPLES = 16  # for each matrix


class Swept(NamedTuple):
    seconds: float
    memory: float  # bytes
    states: list[str]
    width: np.ndarray
    starts: np.ndarray
    ends: np.ndarray  # the attractor of each start, or NaN


class Setting(NamedTuple):
    tolerance: float
    horizon: float


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="stiff SBML files that come to rest")
    files = parser.parse_args().files
    with tempfile.TemporaryDirectory() as cache:
        os.environ["BASINSCOPE_CACHE"] = cache
        if files:
            print("| file | states | basinscope (s) | libRoadRunner | agreement | peak memory (MB) | its setting |")
            print("|---" * 7 + "|")
        for path in files:
            print(_row_of_file(path), flush=True)
        print(f"\n{_apart(_ensemble)}")


def _apart(function: Callable[..., Any], *args: Any) -> Any:
    """In a new process, whose memory and compiled code are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _row_of_file(path: Path) -> str:
    swept = _apart(_swept, path)
    setting = _apart(_cheapest_setting, path, swept)
    shares = np.array_split(swept.starts, len(CORES))
    with ProcessPoolExecutor(len(CORES), multiprocessing.get_context("spawn")) as pool:
        runs = list(pool.map(_followed, *zip(*((path, swept, setting, share) for share in shares))))
    seconds = max(seconds for seconds, _ in runs)
    ends = np.concatenate([ends for _, ends in runs])
    cells = [
        path.stem,
        len(swept.states),
        f"{swept.seconds:.2f}",
        f"{seconds / swept.seconds:.2f}",
        f"{_is_near(ends, swept.ends, swept.width).mean():.2%}",
        f"{swept.memory / 1e6:.0f}",
        f"tolerance {setting.tolerance:.0e}, horizon {setting.horizon:.0e}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def _swept(path: Path) -> Swept:
    import basinscope as bs

    logging.disable(logging.WARNING)
    model = bs.load_model(path)
    ds = bs.sweep(model, samples=_STARTS)
    reached = ds["attractor_state"].isel(attractor=ds["basin"].clip(0)).where(ds["basin"] >= 0)
    return Swept(
        seconds=min(_seconds(lambda: bs.sweep(model, samples=_STARTS)) for _ in range(_REPEATS)),
        memory=peak_memory(),
        states=list(model.states),
        width=np.array([high - low for low, high in model.box.values()]),
        starts=ds["initial"].values,
        ends=reached.values,
    )


def _seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def _is_near(ends: np.ndarray, rest: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Two runs that both fail agree too."""
    is_near = np.abs(ends - rest) <= _NEAR * np.maximum(np.abs(rest), 1e-3 * width)
    return (is_near | (np.isnan(ends) & np.isnan(rest))).all(axis=1)


def _peer(path: Path, swept: Swept) -> Callable[[Setting, np.ndarray], np.ndarray]:
    """Where libRoadRunner takes each start, or NaN if it fails."""
    from benchmarks.corpus.runs_of_roadrunner import Network

    network = Network(path, swept.states, swept.width)
    runner = network.runner
    runner.integrator.maximum_num_steps = _MOST_STEPS

    def end(start: np.ndarray, horizon: float) -> np.ndarray:
        runner.setValues(network.names, start.tolist())
        try:
            return np.array(runner.simulate(0, horizon, 2))[-1, 1:]
        except RuntimeError:
            return np.full(len(start), np.nan)

    def follow(setting: Setting, starts: np.ndarray) -> np.ndarray:
        runner.integrator.relative_tolerance = setting.tolerance
        runner.integrator.absolute_tolerance = 1e-3 * setting.tolerance * float(swept.width.min())
        return np.array([end(start, setting.horizon) for start in starts])

    return follow


def _cheapest_setting(path: Path, swept: Swept) -> Setting:
    """The fastest that brings every start of a trial to basinscope's attractor. None does, if that is wrong."""
    follow = _peer(path, swept)
    starts, rest = swept.starts[:_TRIAL], swept.ends[:_TRIAL]

    def is_enough(setting: Setting) -> bool:
        return all(_is_near(follow(setting, start[None]), end, swept.width) for start, end in zip(starts, rest))

    shortest = (next(filter(is_enough, (Setting(tolerance, h) for h in _HORIZONS)), None) for tolerance in _TOLERANCES)
    enough = list(filter(None, shortest))
    if not enough:
        raise RuntimeError(f"libRoadRunner does not bring the starts of {path.name} to basinscope's attractor.")
    return min(enough, key=lambda setting: min(_seconds(lambda: follow(setting, starts)) for _ in range(_REPEATS)))


def _followed(path: Path, swept: Swept, setting: Setting, starts: np.ndarray) -> tuple[float, np.ndarray]:
    follow = _peer(path, swept)
    ends = follow(setting, starts)
    return min(_seconds(lambda: follow(setting, starts)) for _ in range(_REPEATS)), ends


def _ensemble() -> str:
    """A table with two sweeps of one model, each over matrices of its own."""
    import jax.monitoring

    import basinscope as bs

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
    states = [f"y{i}" for i in range(_SPECIES)]
    box = dict.fromkeys(states, (0, 1))
    model = bs.Model(lambda t, y, p: y * (1 - p["A"] @ y), states, {"A": np.eye(_SPECIES)}, box, populations=states)

    lines = ["| random matrices | time (s) | compilations | agreement | peak memory (MB) |", "|---" * 5 + "|"]
    for turn, name in enumerate((f"{_MATRICES:,}", f"{_MATRICES:,} more")):
        communities = [species(_SPECIES, seed=turn * _MATRICES + number) for number in range(_MATRICES)]
        events.clear()
        began = time.perf_counter()
        ds = bs.sweep(model, [{"A": community.model} for community in communities], samples=_SAMPLES)
        seconds = time.perf_counter() - began
        compilations = sum("backend_compile" in event for event in events)
        agreement = np.mean(
            [
                agreement_at_rest(communities[point], ds["initial"].values, ds["basin"].values[point], state)
                for point, state in enumerate(ds["attractor_state"].values[:_TRIAL])
            ]
        )
        lines.append(f"| {name} | {seconds:.1f} | {compilations} | {agreement:.2%} | {peak_memory() / 1e6:.0f} |")
    return "\n".join(lines)


if __name__ == "__main__":
    main()
