"""The basin of the drift that a noisy path is in. The engine labels its state, as it would a sweep's start."""

import numpy as np

from basinscope.analysis.arrays import Integers, Numbers, States, Thetas
from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.categories import Code
from basinscope.analysis.rows import repeated
from basinscope.analysis.tipping.prelude import label_from
from basinscope.models.model import Model

_AT_ONCE = 2**17  # states


class DriftBasins:
    """The attractors at some parameter points. Those that paths find later are added, and all keep their slots."""

    def __init__(self, engine: Engine, model: Model, thetas: Thetas, samples: States) -> None:
        self._engine = engine
        self._model = model
        self._thetas = thetas
        point = repeated(len(thetas), len(samples))
        labels = engine.label(thetas, point, np.tile(samples, (len(thetas), 1)))
        self.attractors = labels.attractors
        self.any_diverge = np.bincount(point, labels.basin == Code.DIVERGED, minlength=len(thetas)) > 0

    def of(self, point: Integers, states: States, times: Numbers) -> Integers:
        """The slot or the `Code` of each state. `point` ascends. A state that is NaN has failed."""
        basin = np.full(len(point), Code.FAILED.value)
        finite = np.flatnonzero(np.isfinite(states).all(axis=1))
        for first in range(0, len(finite), _AT_ONCE):
            rows = finite[first : first + _AT_ONCE]
            wrapped = self._engine.system.wrap(states[rows])
            labels = label_from(
                self._engine, self._model, self._thetas, point[rows], wrapped, self.attractors, since=times[rows]
            )
            basin[rows] = labels.basin
            self.attractors = labels.attractors
        return basin
