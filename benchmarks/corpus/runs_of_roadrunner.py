"""The reference for SBML files: libRoadRunner reads the file for itself, and follows each start with CVODE.

As a program it takes a file's path, reads its states, box and starts as JSON, and prints a line for each start's fate.
"""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import roadrunner

from benchmarks.corpus.fates import Fate

RTOL = 1e-9
ATOL = 1e-14  # of each state's box
FIRST_TIME = 1e-3
HORIZON = 1e9  # an orbit that is still then is at rest. Steps are unbounded at rest, so it costs little
LAST_TIME = 1e15
MOST_STEPS = 50_000  # in one stretch: so many show a cycle or chaos
STEP_LIMIT = 8 * MOST_STEPS  # a stretch that takes more is cut short
STILL = 1e-6  # of a state, or of a thousandth of its box: the most that it moves at rest while the time doubles
FAR = 1e3  # box sides, beyond which an orbit that still grows has escaped
CLOSED = 1e-3  # of its extent: how closely a cycle comes back
NUDGE = 1e-7  # of each state, for a twin orbit
PARTED = 0.1  # of the extent: how far chaos takes the twin


class Network:
    """The named `states` of an SBML file, in the units that its formulas use."""

    def __init__(self, path: Path, states: list[str], width: np.ndarray, *, rtol: float = RTOL) -> None:
        roadrunner.Logger.disableLogging()
        self.width = width
        self.runner = roadrunner.RoadRunner(str(path))
        species = [element for element in ElementTree.parse(path).iter() if element.tag.endswith("}species")]
        by_concentration = {one.get("id") for one in species if one.get("hasOnlySubstanceUnits") not in ("true", "1")}
        self.names = [f"[{state}]" if state in by_concentration else state for state in states]
        self.runner.timeCourseSelections = ["time", *self.names]
        integrator = self.runner.integrator
        integrator.relative_tolerance = rtol
        integrator.absolute_tolerance = ATOL * float(width.min())
        integrator.maximum_num_steps = STEP_LIMIT
        integrator.max_output_rows = STEP_LIMIT

    def run(self, start: np.ndarray, duration: float, *, every_step: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Times and states. It raises RuntimeError where the solver fails."""
        self.runner.reset()
        for name, value in zip(self.names, start):
            self.runner[name] = value
        self.runner.integrator.variable_step_size = every_step
        table = np.array(self.runner.simulate(0, duration) if every_step else self.runner.simulate(0, duration, 2))
        return table[:, 0], table[:, 1:]

    def fate(self, start: np.ndarray) -> Fate:
        """From stretches that double in length. Its kind may also be "failed"."""
        duration = FIRST_TIME
        while duration < LAST_TIME:
            size_before = self._size(start)
            try:
                t, y = self.run(start, duration)
            except RuntimeError:
                return Fate("escaped" if size_before > FAR else "failed")
            start = y[-1]
            if not np.isfinite(start).all():
                return Fate("escaped" if size_before > FAR else "failed")
            if t[-1] < duration / 2:
                return Fate("unsettled")
            if duration > HORIZON and self._is_still(y):
                return Fate("rest", low=list(start), high=list(start), mean=list(start), gone=[False] * len(start))
            if len(t) > MOST_STEPS:
                return self._in_motion(t[len(t) // 2 :], y[len(t) // 2 :])
            duration *= 2
        return Fate("escaped" if self._size(start) > max(FAR, size_before) else "unsettled")

    def _size(self, state: np.ndarray) -> float:
        return float(np.abs(state / self.width).max())

    def _is_still(self, y: np.ndarray) -> bool:
        return bool((np.ptp(y, axis=0) <= STILL * np.maximum(np.abs(y[-1]), 1e-3 * self.width)).all())

    def _in_motion(self, t: np.ndarray, y: np.ndarray) -> Fate:
        lap = self._last_lap(t, y)
        if lap is not None:
            fate = _measured("periodic", *lap)
            fate.period = float(lap[0][-1] - lap[0][0])
            return fate
        duration = t[-1] - t[0]
        _, one = self.run(y[-1], duration)
        twin_times, twin = self.run(y[-1] * (1 + NUDGE), duration)
        extent = np.ptp(y, axis=0) + STILL * self.width
        gap = np.abs(twin[-1] - one[-1]) / extent
        fate = _measured("chaotic" if gap.max() > PARTED else "unsettled", t, y)
        fate.exponent = float(np.log(gap.max() / NUDGE) / twin_times[-1])
        fate.exponent_error = np.inf  # the twin shows only that it is positive
        return fate

    def _last_lap(self, t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The times and states since the orbit was last where it now crosses the middle of its widest state."""
        extent = np.ptp(y, axis=0) + STILL * self.width
        height = y[:, (extent / self.width).argmax()]
        height = height - (height.min() + height.max()) / 2
        before = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))
        share = height[before] / (height[before] - height[before + 1])
        times = t[before] + share * (t[before + 1] - t[before])
        places = y[before] + share[:, None] * (y[before + 1] - y[before])
        again = np.flatnonzero((np.abs(places[:-1] - places[-1:]) < CLOSED * extent).all(axis=1))
        if len(again) < 2:
            return None
        last = again[-1]
        if abs((times[-1] - times[last]) / (times[last] - times[again[-2]]) - 1) > CLOSED:
            return None
        between = slice(before[last] + 1, before[-1] + 1)
        return np.r_[times[last], t[between], times[-1]], np.vstack([places[last], y[between], places[-1]])


def _measured(kind: str, t: np.ndarray, y: np.ndarray) -> Fate:
    means = [np.trapezoid(y[part], t[part], axis=0) / np.ptp(t[part]) for part in np.array_split(range(len(t)), 4)]
    bulk_low, bulk_high = np.quantile(y, [0.02, 0.98], axis=0).tolist()
    return Fate(
        kind=kind,
        low=y.min(axis=0).tolist(),
        high=y.max(axis=0).tolist(),
        mean=(np.trapezoid(y, t, axis=0) / np.ptp(t)).tolist(),
        mean_error=(np.std(means, axis=0) / 2).tolist(),
        bulk_low=bulk_low,
        bulk_high=bulk_high,
        gone=[False] * y.shape[1],
    )


if __name__ == "__main__":
    told = json.load(sys.stdin)
    network = Network(Path(sys.argv[1]), told["states"], np.array(told["width"]))
    for start in told["starts"]:
        print(json.dumps(asdict(network.fate(np.array(start)))), flush=True)
