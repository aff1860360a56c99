"""The engine: what a sweep asks about one model, on one CPU device and any GPUs.

It parts the parameter points into batches that share a reduced system and a kind of `Dynamics`, and has `search` work
on each. Starts and attractors come and go in all of the model's states.

A numerical exception never escapes from labelling. The point that raised it is left unresolved, with a warning.

Throughout, `thetas` has a row of parameter values for each point, and `point` gives each start's row, ascending.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from basinscope.analysis.arrays import Indices, Integers, States, Thetas
from basinscope.analysis.attractors import search
from basinscope.analysis.attractors.returning import Returns, Verdict, returns
from basinscope.analysis.attractors.rounds import InitialStates
from basinscope.analysis.attractors.search import Labels
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code, Kind, Reason
from basinscope.analysis.dynamics.choice import dynamics_of, lanes_of
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.integration.devices import Devices
from basinscope.analysis.integration.oversight import Oversight
from basinscope.analysis.integration.scale import Scale
from basinscope.analysis.reduction.base import Columns
from basinscope.analysis.reduction.parts import Part, parts_of
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.precision import host_device
from basinscope.models.system import System, system_of

_TRACE = 1e-6  # of its box: too little of a population to disturb the others, and enough to invade soon
# What NumPy and SciPy raise on NaN, on a singular matrix, or on an array that such trouble has left empty.
_NUMERICAL = (ArithmeticError, ValueError, IndexError)


class _PointBatch(NamedTuple):
    """Parameter points that are searched together. The search numbers them from 0."""

    whole: System  # the model's, before any reduction
    part: Part
    in_part: Indices  # its points among the part's
    dynamics: Dynamics

    @property
    def points(self) -> Indices:
        """Among all."""
        return self.part.points[self.in_part]

    def initial_states(self, point: Integers, starts: States) -> InitialStates:
        """Starts of its points, in the reduced system. One that cannot meet its point's totals is NaN."""
        own = np.searchsorted(self.points, point)
        state, phase = self.part.starts(self.in_part[own], starts)
        return InitialStates(point=own, state=state, phase=phase)

    def lowered(self, table: Attractors) -> Attractors:
        """The attractors of its points, as the search has them."""
        own = table.take(np.isin(table.point, self.points))
        own = dataclasses.replace(own, point=np.searchsorted(self.part.points, own.point))
        reduced = _table(self.part.system, self.part.lower(own.arrays()))
        return dataclasses.replace(reduced, point=np.searchsorted(self.in_part, reduced.point))

    def lifted(self, table: Attractors) -> Attractors:
        """Undo `lowered`."""
        reduced = dataclasses.replace(table, point=self.in_part[table.point])
        own = _table(self.whole, self.part.lift(reduced.arrays()))
        return dataclasses.replace(own, point=self.part.points[own.point])


class Engine:
    """Labels starts of one model. Calls are deterministic, and share no state."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        device: jax.Device | Sequence[jax.Device] | None = None,
        oversight: Oversight | None = None,
        *,
        refereed: bool = False,
        scale: Scale | None = None,
    ) -> None:
        """`refereed` has every label checked, as only a small sweep can afford.

        `scale` is that of the sweep which the calls are pieces of. Without it, each call's points are all there are.
        """
        self.system = system_of(model)
        self._named = model._named
        self.settings = settings
        self.refereed = refereed
        self.scale = scale
        self.devices = Devices.of(device or host_device())
        self.oversight = oversight or Oversight()

    @property
    def lanes(self) -> int:
        """The most orbits that are stepped at once."""
        return lanes_of(self.system, solver=self.settings.solver, devices=self.devices)

    def survey(self, thetas: Thetas, point: Integers, starts: States) -> Attractors:
        """The stable equilibria, and the attractors that these starts reach."""
        return self.label(thetas, point, starts).attractors

    def label(self, thetas: Thetas, point: Integers, starts: States, known: Attractors | None = None) -> Labels:
        """A start is scaled to the totals of its point, if any are held. One that is NaN, or cannot be, has failed."""
        try:
            return self._label(thetas, point, starts, known)
        except InputError:
            raise
        except _NUMERICAL as error:
            if len(thetas) == 1:
                return self._given_up(thetas, len(point), known, error)
        return self._label_in_halves(thetas, point, starts, known)

    def _label_in_halves(self, thetas: Thetas, point: Integers, starts: States, known: Attractors | None) -> Labels:
        """Halving again and again parts a point that raises an exception from those that do not."""
        whole = Labels.blank(starts=len(point), points=len(thetas), n=self.system.n)
        tables = []
        for points in np.array_split(np.arange(len(thetas)), 2):
            first = points[0]
            rows = np.flatnonzero(np.isin(point, points))
            given = None if known is None else known.take(np.isin(known.point, points)).renumbered(by=-first)
            labels = self.label(thetas[points], point[rows] - first, starts[rows], given)
            tables.append(labels.attractors.renumbered(by=first))
            whole = whole.including(labels, starts=rows, points=points)
        return whole._replace(attractors=self._joined(tables))

    def _given_up(self, thetas: Thetas, starts: int, known: Attractors | None, error: Exception) -> Labels:
        """For one point."""
        named = self._named(thetas[0])
        values = ", ".join(f"{name} = {value:g}" for name, value in named.items() if not value.ndim)
        warnings.warn(
            f"The starts at {values or 'one parameter point'} are left unresolved, since a computation there "
            f"raised {type(error).__name__}: {error}. Look at that point with simulate, or move it slightly.",
            RuntimeWarning,
            stacklevel=2,
        )
        labels = Labels.blank(starts=starts, points=1, n=self.system.n)
        labels.basin[:] = Code.UNRESOLVED
        labels.reason[:] = Reason.NUMERICAL_ERROR
        return labels if known is None else labels._replace(attractors=known)

    def _label(self, thetas: Thetas, point: Integers, starts: States, known: Attractors | None) -> Labels:
        whole = Labels.blank(starts=len(point), points=len(thetas), n=self.system.n)
        tables = []
        with self._computing():
            for part in parts_of(self.system, thetas):
                if part.aperiodic:
                    own = np.isin(point, part.points)
                    whole.basin[own] = Code.UNRESOLVED
                    whole.reason[own] = Reason.APERIODIC
                    continue
                for batch in self._batches(part):
                    rows = np.flatnonzero(np.isin(point, batch.points))
                    initial = batch.initial_states(point[rows], starts[rows])
                    given = None if known is None else batch.lowered(known)
                    labels = search.label(batch.dynamics, self.settings, initial, given, refereed=self.refereed)
                    tables.append(batch.lifted(labels.attractors))
                    whole = whole.including(labels, starts=rows, points=batch.points)
        return whole._replace(attractors=self._joined(tables))

    def returns(self, thetas: Thetas, point: Integers, starts: States, known: Attractors, home: Integers) -> Returns:
        """Whether each start ends on the attractor in its point's slot `home`. Every point must have one."""
        whole = Returns(
            verdict=np.full(len(point), Verdict.UNKNOWN),
            checked=np.zeros(len(thetas), int),
            wrong=np.zeros(len(thetas)),
        )
        is_at_rest = bool(np.isin(known.kind, [Kind.NODE, Kind.SPIRAL]).all())
        with self._computing():
            parts = parts_of(self.system, thetas)
            for batch in (batch for part in parts for batch in self._batches(part, only_to_rest=is_at_rest)):
                rows = np.flatnonzero(np.isin(point, batch.points))
                table = batch.lowered(known)
                row_of_home = np.searchsorted(table.point, np.arange(len(batch.points))) + home[batch.points]
                initial = batch.initial_states(point[rows], starts[rows])
                found = returns(batch.dynamics, self.settings, initial, table, row_of_home)
                whole.verdict[rows] = found.verdict
                whole.checked[batch.points] = found.checked
                whole.wrong[batch.points] = found.wrong
        return whole

    def merge(self, thetas: Thetas, known: Attractors, found: Attractors) -> tuple[Attractors, Integers]:
        """Each attractor of both tables once, by point with the known ones first, and the slot of each found row.

        If comparing them raises a numerical exception, all that were found are taken to be new, with a warning.
        """
        try:
            return self._merge(thetas, known, found)
        except InputError:
            raise
        except _NUMERICAL as error:
            message = f"An attractor may be listed twice, since comparing raised {type(error).__name__}: {error}."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            both = Attractors.concat([known, found])
            return both.by_point(), both.slots()[len(known) :]

    def _merge(self, thetas: Thetas, known: Attractors, found: Attractors) -> tuple[Attractors, Integers]:
        tables = []
        slots = np.zeros(len(found), int)
        with self._computing():
            for part in parts_of(self.system, thetas):
                for batch in self._batches(part):
                    table, own_slots = search.merge(batch.dynamics, batch.lowered(known), batch.lowered(found))
                    tables.append(batch.lifted(table))
                    slots[np.isin(found.point, batch.points)] = own_slots
        return self._joined(tables), slots

    def seeds(self, attractors: Attractors) -> States:
        """A start near each attractor, with a trace of every extinct population, to try at a neighbouring point.

        What is stable only on its face gets none, since that would carry an orbit away from it.
        """
        stays = attractors.survives | attractors.face_only[:, None]
        return np.where(stays, attractors.state, _TRACE * self.system.width)

    @contextlib.contextmanager
    def _computing(self) -> Iterator[None]:
        """On the host. Probing a field's structure meets NaN and infinity, as the search does."""
        with np.errstate(all="ignore"), jax.default_device(self.devices.host):
            yield

    def _batches(self, part: Part, *, only_to_rest: bool = False) -> Iterator[_PointBatch]:
        choices = dynamics_of(
            part.system,
            part.thetas,
            solver=self.settings.solver,
            devices=self.devices,
            scale=self.scale,
            oversight=self.oversight,
            only_to_rest=only_to_rest,
        )
        for chosen in choices:
            yield _PointBatch(whole=self.system, part=part, in_part=chosen.points, dynamics=chosen.dynamics)

    def _joined(self, tables: list[Attractors]) -> Attractors:
        if len(tables) == 1:
            return tables[0]
        return Attractors.concat(tables or [Attractors.empty(self.system.n)]).by_point()


def _table(system: System, columns: Columns) -> Attractors:
    """A table of `system`. What only the search reads, such as a trap, is padded or cut to its width there."""
    for name, blank in Attractors.empty(system.n).arrays().items():
        column = columns[name]
        if column.shape[1:] != blank.shape[1:]:
            resized = np.zeros((len(column), *blank.shape[1:]), column.dtype)
            common = tuple(slice(size) for size in np.minimum(column.shape, resized.shape))
            resized[common] = column[common]
            columns[name] = resized
    return Attractors(**columns)
