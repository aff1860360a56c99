"""What each row of the table measures. A ratio is a row's time over that of basinscope on the same workload."""

import functools
import math
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.calibration import SETTINGS, Trial
from benchmarks.peers.contender import Order
from benchmarks.peers.exponents import Yardstick, exponents
from benchmarks.peers.processes import CORES, Processes
from benchmarks.peers.reference import Reference, agreement_at_rest, settle
from benchmarks.peers.workloads import ROOT, SMALL, Workload

Cells = dict[str, Any]
_SCRIPT = "import basinscope as bs; bs.sweep(bs.load_model('kleptoparasitism'), samples=1024)"
COARSE = 16  # points along each side of a costly atlas, at first
_FINER = 5  # times as long, at most, for a grid of twice the side, with its start-up
_JUDGED = 16384  # trajectories that the reference follows
_SUBSETS = {"vmap": 4096, "pybasin": 8192, "scipy": 256}
_ATLAS_SUBSETS = {"heyoka": 16384, "vmap": 1024, "pybasin": 1024, "scipy": 32}


class Rows:
    def __init__(self, processes: Processes, release: Path, device: str, calibrate: bool) -> None:
        self.processes, self.release_folder, self.device, self.calibrate = processes, release, device, calibrate
        self._kept: dict[Any, Any] = {}
        self._round = 0

    def warm_up(self, pairs: list[tuple[str, Workload]]) -> None:
        """Fill the caches of compiled code, with one process on each core, and keep how long each took."""
        idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for core in CORES:
            idle.put(core)

        def warm(contender: str, workload: Workload) -> None:
            core = idle.get()
            try:
                result = self.processes.measure(self._order(contender, workload)._replace(repeats=0), [core])
                self._kept["start-up", contender, workload.name] = result["start_up"]
            finally:
                idle.put(core)

        with ThreadPoolExecutor(len(CORES)) as pool:  # a failure shows again in the row that needs this
            for pair in pairs:
                pool.submit(warm, *pair)

    def next_round(self) -> None:
        """From now on each time is measured once more, and the least so far counts."""
        self._round += 1

    def ours(self, workload: Workload) -> Cells:
        part, result = self._own(workload)
        cells = self._against_ours(workload, self._cells("basinscope", part, result), part.size)
        notes = [cells["note"]]
        if unresolved := (result["basin"] < 0).mean():
            notes.append(f"{unresolved:.2%} unresolved")
        if result["compiling"] > 1:
            notes.append(f"with {result['compiling']:.0f} s of compilation")
        return cells | self._agreement(part, result) | {"note": ", ".join(filter(None, notes))}

    def release(self, workload: Workload, side: int | None = None) -> Cells:
        """A coarser atlas is run by both."""
        part = _coarse(workload, side)
        result = self._swept("release", part)
        ratio = result["seconds"] / self._swept("basinscope", part)["seconds"]
        note = f"{len(part.thetas)} points, not scaled" * (part.size < workload.size)
        return self._cells("release", part, result) | self._agreement(part, result) | {"ratio": ratio, "note": note}

    def one_core(self, workload: Workload, side: int | None = None) -> Cells:
        """The ratio is that of all cores over one. A coarser atlas is run both ways."""
        part = _coarse(workload, side)
        alone = self._timed(("one core", part.name), self._order("basinscope", part), CORES[:1])
        ratio = alone["seconds"] / self._swept("basinscope", part)["seconds"]
        cells = self._cells("one core", part, alone) | {"ratio": ratio}
        note = f"{len(part.thetas)} points, not scaled" * (part.size < workload.size)
        return cells | {"outside": 1 - alone["in_kernels"] / alone["seconds"], "note": note}

    def peer(self, workload: Workload, peer: str, hints: bool = False) -> Cells:
        """pyBasin and SciPy are there for scale: they get the setting that suits plain vmap."""
        starts, reference = self._swept("basinscope", workload)["starts"], self._reference(workload)
        rows = workload.subset((_ATLAS_SUBSETS if len(workload.thetas) > 1 else _SUBSETS).get(peer))
        key = workload.name, "heyoka" if peer == "heyoka" else "vmap", hints
        setting = SETTINGS[key]
        if self.calibrate:
            trial = Trial(*key[1:], workload, starts, np.intersect1d(rows, workload.subset(_JUDGED)), reference)
            setting = self._once(key, trial.cheapest)
        result = self._timed((peer, workload.name, hints), Order(peer, workload, (setting, starts, rows)))
        agreement = reference.agreement(result["values"], rows // len(starts), rows, workload.width, hints)
        return self._peer_cells(workload, result, setting, len(rows)) | {"agreement": agreement}

    def exponent(self, workload: Workload) -> Cells:
        """heyoka on every start of a coarser atlas, for as long as makes its exponents as accurate as ours."""
        finest, result = self._own(workload)
        part = _coarse(finest, COARSE // 2)
        points = np.flatnonzero((finest.thetas[:, None] == part.thetas).all(axis=2).any(axis=1))
        ours = result | {name: result[name][points] for name in ("basin", "chaotic", "lyapunov")}
        yardstick = Yardstick.of(part, ours)
        setting = yardstick.matching(part, ours["starts"])
        result = self.processes.measure(Order("exponent", part, (setting, ours["starts"], np.arange(part.size))))
        cells = self._peer_cells(workload, result, setting, part.size)
        errors = yardstick.error(exponents(result["values"])[yardstick.rows]), yardstick.error(yardstick.ours)
        return cells | {"note": cells["note"] + "; median error {:.1%}, ours {:.1%}".format(*errors)}

    def scaled(self, small: Workload, workload: Workload) -> Cells:
        result = self._swept("basinscope", workload)
        ratio = result["seconds"] / self._swept("basinscope", small)["seconds"]
        cells = self._cells("basinscope", workload, result)
        return cells | {"ratio": ratio, "note": f"{len(workload.thetas):,} points x {workload.samples} starts"}

    def script(self, release: bool, run: int) -> Cells:
        def times(package: Path) -> np.ndarray:
            return np.min(self._rounds(("script", package), lambda: self.processes.script(_SCRIPT, package)), axis=0)

        seconds = times(self.release_folder if release else ROOT)[run]
        return {"seconds": seconds, "ratio": seconds / times(ROOT)[run], "note": "the whole process"}

    def heyoka_script(self) -> Cells:
        """The same number of starts with the map's setting, against our second run."""
        starts = np.random.default_rng(0).random((SMALL.size, 3)) * SMALL.width
        arguments = SETTINGS["map", "heyoka", False], starts, np.arange(SMALL.size)
        result = self.processes.measure(Order("heyoka", SMALL, arguments, repeats=1))
        seconds = result["start_up"] + result["seconds"]
        ratio = seconds / self.script(False, 1)["seconds"]
        return {"seconds": seconds, "ratio": ratio, "note": "the whole process, against our second run"}

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        """What `make` gives. If it fails, every row that needs it fails at once."""
        if key not in self._kept:
            self.processes.time_left()
            try:
                self._kept[key] = make()
            except Exception as error:
                self._kept[key] = error
        if isinstance(self._kept[key], Exception):
            raise self._kept[key]
        return self._kept[key]

    def _rounds(self, key: Any, make: Callable[[], Any]) -> list[Any]:
        """What `make` gives in this round, and what it gave in any before."""
        self._once(("round", key, self._round), make)
        kept = (self._kept.get(("round", key, turn)) for turn in range(self._round + 1))
        return [result for result in kept if result is not None and not isinstance(result, Exception)]

    def _timed(self, key: Any, order: Order, cores: list[int] = CORES) -> dict[str, Any]:
        results = self._rounds(key, functools.partial(self.processes.measure, order, cores))
        return min(results, key=lambda result: result["seconds"])

    def _order(self, contender: str, workload: Workload) -> Order:
        folder = (str(self.release_folder),) if contender == "release" else ()
        return Order(contender, workload, (*folder, self.device))

    def _swept(self, contender: str, workload: Workload) -> dict[str, Any]:
        return self._timed((contender, workload.name, workload.size), self._order(contender, workload))

    def _own(self, workload: Workload) -> tuple[Workload, dict[str, Any]]:
        """basinscope's run of a workload. Of a costly atlas, that of the finest grid for which there is time."""
        side = COARSE if workload.costly else None
        while True:
            part = _coarse(workload, side)
            result = self._swept("basinscope", part)
            if not side or part.size == workload.size or _FINER * result["seconds"] > self.processes.longest:
                return part, result
            side *= 4 if _FINER**2 * result["seconds"] < self.processes.longest else 2

    def _reference(self, workload: Workload) -> Reference:
        starts = self._swept("basinscope", workload)["starts"]
        return self._once(("reference", workload.name), lambda: settle(workload, starts, workload.subset(_JUDGED)))

    def _agreement(self, workload: Workload, result: dict[str, Any]) -> Cells:
        if not isinstance(workload.model, str):
            return {"agreement": agreement_at_rest(workload, result["starts"], result["basin"][0], result["state"][0])}
        if (workload.name, "heyoka", False) not in SETTINGS:  # the reference cannot tell chaotic attractors apart
            return {}
        reference = self._reference(workload)
        return {"agreement": reference.agreement_of_labels(result["basin"], result["state"], workload.width)}

    def _cells(self, contender: str, workload: Workload, result: dict[str, Any], count: int = 0) -> Cells:
        steps = result.get("steps", math.nan)
        return {
            "seconds": result["seconds"],
            "ratio": 1.0,
            "start_up": self._kept.get(("start-up", contender, workload.name), math.nan),
            "steps": steps / (count or workload.size),
            "occupancy": steps / result.get("lane_steps", math.nan),
            "memory": result["memory"] / 1e6,
        }

    def _against_ours(self, workload: Workload, cells: Cells, count: int) -> Cells:
        """Cells of so many of the trajectories, with the time scaled up to the whole workload."""
        part, own = self._own(workload)
        seconds, note = cells["seconds"] / count, f"{count:,} of the trajectories" * (count < workload.size)
        return cells | {"seconds": seconds * workload.size, "ratio": seconds * part.size / own["seconds"], "note": note}

    def _peer_cells(self, workload: Workload, result: dict[str, Any], setting: Any, count: int) -> Cells:
        cells = self._against_ours(workload, self._cells("peer", workload, result, count), count)
        words = [*["logs"] * setting.logs, f"tolerance {setting.tolerance:.0e}", f"horizon {setting.horizon:.0f}"]
        note = ", ".join(filter(None, [*words, f"batch {setting.batch}", cells["note"]]))
        return cells | {"start_up": result["start_up"], "note": note}


def _coarse(workload: Workload, side: int | None) -> Workload:
    """A square atlas thinned to this side, if it is finer."""
    step = math.isqrt(len(workload.thetas)) // side if side else 1
    return workload.thinned(step) if step > 1 else workload
