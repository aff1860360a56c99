"""The engine: what a sweep asks about one model, on one device.

The search runs on the reduced system of each parameter point. Starts and attractors come and go in all the states.
"""

import dataclasses
import threading
from typing import Any

import numpy as np

from basinscope.analysis.attractors.search import Labels, Search
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code, Reason
from basinscope.analysis.reduction.base import Columns
from basinscope.analysis.reduction.parts import Part, parts_of
from basinscope.models.model import Model
from basinscope.models.system import System, system_of

_TRACE = 1e-6  # of its box: too little of a population to disturb the others, and enough to invade soon
_PER_POINT = ("checked", "differed")  # the other arrays of `Labels` have an entry for each start


class Engine:
    """Labels starts of one model. `thetas` has one row of parameters per point; `point` ascends, one per start."""

    def __init__(
        self, model: Model, settings: Settings, device: Any = None, stop: threading.Event | None = None
    ) -> None:
        self.system, self.settings, self.device, self.stop = system_of(model), settings, device, stop
        self._searches: dict[System, Search] = {}

    @property
    def lanes(self) -> int:
        return self._search(parts_of(self.system, self.system.theta[None])[0]).lanes

    def survey(self, thetas: np.ndarray, point: np.ndarray, starts: np.ndarray) -> Attractors:
        """The stable equilibria, and the attractors that these starts reach."""
        return self.label(thetas, point, starts).attractors

    def label(
        self, thetas: np.ndarray, point: np.ndarray, starts: np.ndarray, known: Attractors | None = None
    ) -> Labels:
        """A start is scaled to the totals of its point, if any are held. One that is NaN, or cannot be, has failed."""
        whole, tables = _unlabelled(self.system, len(thetas), len(point)), []
        for part in parts_of(self.system, thetas):
            rows = np.flatnonzero(np.isin(point, part.points))
            if part.aperiodic:
                whole.basin[rows], whole.reason[rows] = Code.UNRESOLVED, Reason.APERIODIC
                continue
            local = np.searchsorted(part.points, point[rows])
            y, phase = part.starts(local, starts[rows])
            feasible = ~np.isnan(y).any(axis=1)
            whole.basin[rows[~feasible]], whole.reason[rows[~feasible]] = Code.FAILED, Reason.NEGATIVE_POPULATION
            given = None if known is None else _lowered(part, known)
            labels = self._search(part).label(part.thetas, local[feasible], y[feasible], given, phase[feasible])
            tables.append(self._lifted(part, labels.attractors))
            whole = _entered(whole, labels, part.points, rows[feasible])
        return whole._replace(attractors=self._by_point(tables))

    def merge(self, thetas: np.ndarray, known: Attractors, found: Attractors) -> tuple[Attractors, np.ndarray]:
        """Each attractor of both tables once, by point with the known ones first, and the slot of each found row."""
        tables, slots = [], np.zeros(len(found), int)
        for part in parts_of(self.system, thetas):
            table, own = self._search(part).merge(part.thetas, _lowered(part, known), _lowered(part, found))
            tables.append(self._lifted(part, table))
            slots[np.isin(found.point, part.points)] = own
        return self._by_point(tables), slots

    def seeds(self, attractors: Attractors) -> np.ndarray:
        """A start near each attractor, with a trace of every extinct population, to try at a neighbouring point."""
        return np.where(attractors.survives, attractors.state, _TRACE * self.system.width)

    def _search(self, part: Part) -> Search:
        if part.system not in self._searches:
            self._searches[part.system] = Search(part.system, self.settings, self.device, self.stop)
        return self._searches[part.system]

    def _lifted(self, part: Part, table: Attractors) -> Attractors:
        lifted = _table(self.system, part.lift(table.arrays()))
        return dataclasses.replace(lifted, point=part.points[lifted.point])

    def _by_point(self, tables: list[Attractors]) -> Attractors:
        if len(tables) == 1:
            return tables[0]
        table = Attractors.concat(tables or [_empty(self.system)])
        return table.take(np.argsort(table.point, kind="stable"))


def _lowered(part: Part, table: Attractors) -> Attractors:
    own = table.take(np.isin(table.point, part.points))
    return _table(part.system, part.lower(own.arrays() | {"point": np.searchsorted(part.points, own.point)}))


def _empty(system: System) -> Attractors:
    return Attractors.at(np.zeros(0, int), np.zeros((0, system.n)))


def _table(system: System, columns: Columns) -> Attractors:
    """A table of `system`. What only the search reads, such as a trap, is padded or cut to its width there."""
    for name, blank in _empty(system).arrays().items():
        if (column := columns[name]).shape[1:] != blank.shape[1:]:
            common = tuple(map(slice, (len(column), *np.minimum(column.shape[1:], blank.shape[1:]))))
            columns[name] = np.zeros((len(column), *blank.shape[1:]), column.dtype)
            columns[name][common] = column[common]
    return Attractors(**columns)


def _unlabelled(system: System, points: int, starts: int) -> Labels:
    return Labels(
        basin=np.full(starts, Code.NOT_COMPUTED, np.int32),
        reason=np.zeros(starts, np.int8),
        attractors=_empty(system),
        steps=0,
        lane_steps=0,
        exponent=np.full(starts, np.nan),
        checked=np.zeros(points, int),
        differed=np.zeros(points, int),
    )


def _entered(whole: Labels, labels: Labels, points: np.ndarray, rows: np.ndarray) -> Labels:
    """`whole` with what `labels` says of these points and starts."""
    for name, values in labels._asdict().items():
        if isinstance(values, np.ndarray):
            getattr(whole, name)[points if name in _PER_POINT else rows] = values
    return whole._replace(steps=whole.steps + labels.steps, lane_steps=whole.lane_steps + labels.lane_steps)
