"""The reference's runs from each start of a system, kept on disk."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from benchmarks.corpus.community_following import CommunityFollower
from benchmarks.corpus.fates import Fate
from benchmarks.corpus.field import Field
from benchmarks.corpus.following import follow
from benchmarks.corpus.solvers import solver_for
from benchmarks.corpus.systems import System

VERSION = 1  # raise it when a change to the method outdates the saved runs
NUDGE = 1e-9  # of each state: ten times LSODA's tolerance, and far below basinscope's
CHEAP = 3000  # steps: the first two stretches, in which most orbits that rest, close or blow up do so
PATIENCE = 2  # a second opinion goes on nine times as long
# It follows copies until their steps are spent, so that a rare fate has its chance wherever copies are cheap.
FEWEST_COPIES, MOST_COPIES, OPINION_STEPS = 3, 48, 500_000
LONG_COPIES, LONG_PATIENCE = 8, 4  # then a few go on nine times as long again, since chaos may be a transient


class Reference:
    def __init__(self, system: System, starts: np.ndarray, folder: Path) -> None:
        self.system = system
        self.starts = starts
        self._path = system.path(folder / "references", ".json")
        self._key = hashlib.sha256(f"{VERSION} {system.text}".encode()).hexdigest()
        saved = json.loads(self._path.read_text()) if self._path.exists() else {}
        self._runs = saved["runs"] if saved.get("key") == self._key else {}

    def first_opinion(self, index: int) -> list[Fate]:
        """The fate of a start, and that of a nudged copy if it is cheap. If not, the second opinion has copies."""
        fate = self._run(self.starts[index], 0, 0)
        return [fate, self._run(self.starts[index], 1, 0)] if fate.steps <= CHEAP else [fate]

    def second_opinion(self, index: int) -> Iterator[Fate]:
        """The fates of the start and of many nudged copies, followed for longer."""
        spent = 0
        for copy in range(MOST_COPIES):
            if copy >= FEWEST_COPIES and spent > OPINION_STEPS:
                break
            yield (fate := self._run(self.starts[index], copy, PATIENCE))
            spent += fate.steps
        for copy in range(LONG_COPIES if fate.kind == "chaotic" else 0):
            yield self._run(self.starts[index], copy, LONG_PATIENCE)

    def fate_from(self, state: list[float]) -> Fate:
        """From a state that is said to lie on an attractor. It is nudged, so that it leaves one that repels."""
        return self._run(np.array(state), 1, PATIENCE)

    def fate_from_chaos(self, state: list[float]) -> Fate:
        """Likewise. Weak chaos in narrow bands can pass for a cycle at first, so that verdict gets a longer run."""
        fate = self.fate_from(state)
        return self._run(np.array(state), 1, LONG_PATIENCE) if fate.kind == "periodic" else fate

    def save(self) -> None:
        write_json(self._path, {"key": self._key, "runs": self._runs})

    @cached_property
    def _follow(self) -> Callable[[np.ndarray, int], Fate]:
        if self.system.generated:
            return CommunityFollower(self.system, solver_for).follow
        field = Field(self.system)
        return partial(follow, field, solver_for(field))

    def _run(self, start: np.ndarray, copy: int, patience: int) -> Fate:
        name = f"{start.tolist()} {copy} {patience}"
        if name not in self._runs:
            nudge = NUDGE * np.random.default_rng(copy).standard_normal(len(start)) if copy else 0.0
            with np.errstate(all="ignore"):
                self._runs[name] = asdict(self._follow(start * (1 + nudge), patience))
        return Fate(**self._runs[name])


def write_json(path: Path, content: dict) -> None:
    """Whole or not at all, since a worker may be stopped at any moment."""
    draft = path.with_suffix(".part")
    draft.write_text(json.dumps(content))
    draft.replace(path)
