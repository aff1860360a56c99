"""The engine: what a sweep asks about one model, on one device."""

import threading
from typing import Any

import numpy as np

from basinscope.analysis.attractors.search import Labels, Search
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.models.model import Model
from basinscope.models.system import system_of

_TRACE = 1e-6  # of its box: too little of a population to disturb the others, and enough to invade soon


class Engine:
    """Labels starts of one model. `thetas` has one row of parameters per point; `point` ascends, one per start."""

    def __init__(
        self, model: Model, settings: Settings, device: Any = None, stop: threading.Event | None = None
    ) -> None:
        self.system, self.settings = system_of(model), settings
        self.search = Search(self.system, settings, device, stop)

    @property
    def lanes(self) -> int:
        return self.search.lanes

    def survey(self, thetas: np.ndarray, point: np.ndarray, starts: np.ndarray) -> Attractors:
        """The stable equilibria, and the attractors that these starts reach."""
        return self.label(thetas, point, starts).attractors

    def label(
        self, thetas: np.ndarray, point: np.ndarray, starts: np.ndarray, known: Attractors | None = None
    ) -> Labels:
        return self.search.label(thetas, point, starts, known)

    def merge(self, thetas: np.ndarray, known: Attractors, found: Attractors) -> tuple[Attractors, np.ndarray]:
        """Each attractor of both tables once, by point with the known ones first, and the slot of each found row."""
        return self.search.merge(thetas, known, found)

    def seeds(self, attractors: Attractors) -> np.ndarray:
        """A start near each attractor, with a trace of every extinct population, to try at a neighbouring point."""
        return np.where(attractors.survives, attractors.state, _TRACE * self.system.width)
