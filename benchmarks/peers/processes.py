"""Running contenders in fresh processes, each with a compilation cache that was empty when the benchmark began."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.peers.contender import Order
from benchmarks.peers.workloads import ROOT

CORES = sorted(os.sched_getaffinity(0))


@dataclass(frozen=True)
class Processes:
    folder: Path  # for caches and orders
    deadline: float  # by `time.monotonic`
    longest: float  # seconds for one process, so that it cannot take the time of all the others

    def time_left(self) -> float:
        if (left := self.deadline - time.monotonic()) <= 0:
            raise TimeoutError
        return left

    def measure(self, order: Order, cores: list[int] = CORES) -> dict[str, Any]:
        environment = _environment() | {"BASINSCOPE_CACHE": str(self.folder / "kernels")}
        if order.contender == "release":
            environment["JAX_COMPILATION_CACHE_DIR"] = str(self.folder / "release")
            environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        elif order.contender != "basinscope":
            environment["JAX_PLATFORMS"] = "cpu"
        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            path = Path(folder, "order.pickle")
            path.write_bytes(pickle.dumps((order, cores, time.time())))
            self._run(["-m", "benchmarks.peers.contender", str(path)], ROOT, environment)
            return pickle.loads(path.read_bytes())

    def script(self, text: str, package: Path) -> list[float]:
        """The times of a first and a second process that run `text` with the basinscope in `package`."""
        with tempfile.TemporaryDirectory(dir=self.folder) as home:
            environment = _environment() | {"XDG_CACHE_HOME": home, "PYTHONPATH": str(package)}
            return [self._run(["-c", text], Path(home), environment) for _ in range(2)]

    def _run(self, arguments: list[str], folder: Path, environment: dict[str, str]) -> float:
        began = time.perf_counter()
        timeout = min(self.time_left(), self.longest)
        subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, timeout=timeout)
        return time.perf_counter() - began


def _environment() -> dict[str, str]:
    """This process's, without its choices about caches of compiled code or bytecode."""
    return {k: v for k, v in os.environ.items() if "CACHE" not in k and k != "PYTHONDONTWRITEBYTECODE"}
