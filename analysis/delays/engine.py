"""The engine for a model with delays: it labels the starts at rising orders, until two in a row agree.

1. All starts of a point are labelled in the flow of one order (`unfolding`), by the ordinary engine.
2. An attractor is dropped if it is an artefact by itself: an equilibrium that its true characteristic roots do not call
   stable (`roots`), or an oscillation that is too quick for the line. A start loses its outcome if its past overloaded
   a line on the way (`dynamics/flows/overload.py`).
3. A start is *confirmed* if the order before gave it the same outcome (`likeness`).
4. A point goes on to the next order while more than a few of its starts have an outcome that is not confirmed. At the
   last one, those are unresolved. So is a start that has had no outcome at two orders in a row. Where a further
   exponent of chaos is not confirmed, the point goes one order higher for it.

Tables come and go in the model's own states, with the `history` of each attractor's state. They hold no traps. An
attractor that is known is recognised by a further start, which is put on it.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from basinscope.analysis.arrays import Integers, Mask, States, Thetas
from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.search import Labels
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code, Kind, Reason, has_fate
from basinscope.analysis.delays.histories import ORDERS, at_order, coefficient_count, orders_of
from basinscope.analysis.delays.likeness import alike, exponents_agree, is_at_rest
from basinscope.analysis.delays.linear import refuse_bad_delays
from basinscope.analysis.delays.roots import leading_roots
from basinscope.analysis.delays.unfolding import for_search, layout_of, unfolded
from basinscope.analysis.equilibria.stability import Type
from basinscope.analysis.linalg import has_complex_pair
from basinscope.analysis.rows import pairs, put, take
from basinscope.analysis.structure.forcing import forcing_periods
from basinscope.models.model import Model
from basinscope.models.system import System, system_of

_EXPONENTS = 4  # that are reported, at least
_OF_THE_LINE = -3.5  # exponent x length, below which a line has modes of its own
_NUDGE = 1e-3  # of a state
_FEW = 0.01  # of a point's starts: so many may lie on a boundary, where no order settles them
_TAIL = 0.5  # of a line's largest swing, that its last two coefficients may have
_NO_SWING = 1e-5  # box sides


class _Outcomes(NamedTuple):
    """For each start."""

    label: Integers  # a row of a table, or a `Code`
    reason: Integers

    @property
    def is_settled(self) -> Mask:
        """Whether there is something to confirm, or that a higher order may mend."""
        return has_fate(self.label) | (self.reason == Reason.HISTORY_UNRESOLVED)


def engine_of(model: Model, settings: Settings, *arguments: Any, **options: Any) -> Engine:
    return (DelayEngine if model._delays else Engine)(model, settings, *arguments, **options)


def exponent_count(system: System) -> int:
    return max(system.n, _EXPONENTS) if system.delays else system.n


class DelayEngine(Engine):
    """A start is a bare state, which has a constant history, or a whole one (`histories`)."""

    def __init__(self, model: Model, settings: Settings, device: Any = None, *arguments: Any, **options: Any) -> None:
        super().__init__(model, settings, device, *arguments, **options)
        self._model = model
        self._device = device

    def seeds(self, attractors: Attractors) -> States:
        """An equilibrium is the same at every delay, so its seed is moved off it."""
        nudge = 1 + _NUDGE * is_at_rest(attractors)[:, None]
        return np.hstack([super().seeds(attractors) * nudge, attractors.history])

    def label(self, thetas: Thetas, point: Integers, starts: States, known: Attractors | None = None) -> Labels:
        refuse_bad_delays(self.system, thetas)
        if known is None:
            return self._at_rising_orders(thetas, point, starts)
        moving = np.flatnonzero(~is_at_rest(known))
        points = np.concatenate([point, known.point[moving]])
        states = np.vstack([at_order(self.system, starts, ORDERS[-1]), _whole_states(known)[moving]])
        by_point = np.argsort(points, kind="stable")
        labels = self._at_rising_orders(thetas, points[by_point], states[by_point])

        back = np.argsort(by_point)
        found = labels.attractors
        rows = labels.attractors.rows_of(points[by_point], labels.basin)[back]
        reached = np.full(len(known), -1)
        reached[moving] = rows[len(point) :]
        table, slots = self._with_known(known, found, reached=reached)
        basin = rows[: len(point)]
        basin[basin >= 0] = slots[basin[basin >= 0]]
        own = back[: len(point)]
        return labels._replace(basin=basin, reason=labels.reason[own], exponent=labels.exponent[own], attractors=table)

    def merge(self, thetas: Thetas, known: Attractors, found: Attractors) -> tuple[Attractors, Integers]:
        slots = self.label(thetas, found.point, _whole_states(found), known).basin
        is_new = (slots < 0) | (slots >= np.bincount(known.point, minlength=len(thetas))[found.point])
        return _extended(known, found, slots, is_new=is_new)

    def _with_known(self, known: Attractors, found: Attractors, *, reached: Integers) -> tuple[Attractors, Integers]:
        """One table, known rows first, and the slot of each found row. A start on each known one `reached` a row."""
        own, other = pairs(found.point, known.point)
        is_same = alike(self.system, found.take(own), known.take(other))
        # Twins are alike. Chaos, with its noisy figures, may be unlike itself.
        has_witness = reached[other] >= 0
        is_witnessed = (reached[other] == own) & (found.kind[own] == known.kind[other])
        is_same = np.where(has_witness, reached[other] == own, True) & (is_same | is_witnessed)
        slots = np.full(len(found), -1)
        slots[own[is_same]] = known.slots()[other[is_same]]
        return _extended(known, found, slots, is_new=slots < 0)

    def _at_rising_orders(self, thetas: Thetas, point: Integers, starts: States) -> Labels:
        result = Labels.blank(starts=len(point), points=len(thetas), n=self.system.n)
        finished = []
        # What the orders so far have given. Labels are rows of `earlier`.
        earlier = self._own(Attractors.empty(self.system.n + coefficient_count(self.system)))
        before = _Outcomes(label=np.full(len(point), Code.UNRESOLVED), reason=np.zeros(len(point), int))
        was_settled = np.ones(len(point), bool)
        points = np.arange(len(thetas))
        went_on_for_exponents = np.zeros(len(thetas), bool)
        orders = orders_of(self.system)
        for order in orders:
            rows = np.flatnonzero(np.isin(point, points))
            own_point = np.searchsorted(points, point[rows])
            labels, now = self._at(order, thetas[points], own_point, starts[rows])
            table = labels.attractors
            confirmed = self._confirmed(table, now, earlier, take(before, rows))

            in_doubt = ~confirmed & (now.is_settled | was_settled[rows])
            doubts = np.bincount(own_point, in_doubt, minlength=len(points))
            goes_on = doubts > _FEW * np.bincount(own_point, minlength=len(points))
            final, lacks_exponents = _final(labels, now, confirmed, earlier, take(before, rows))
            for_exponents = lacks_exponents & ~goes_on & ~went_on_for_exponents[points]
            went_on_for_exponents[points] |= for_exponents
            goes_on = (goes_on | for_exponents) & (order != orders[-1])
            result = result.including(final, starts=rows, points=points)
            done = final.attractors.take(~goes_on[final.attractors.point])
            finished.append(dataclasses.replace(done, point=points[done.point]))

            renumbered = now._replace(label=np.where(now.label < 0, now.label, now.label + len(earlier)))
            put(before, rows[now.is_settled], take(renumbered, now.is_settled))
            was_settled[rows] = now.is_settled
            earlier = Attractors.concat([earlier, table])
            points = points[goes_on]
            if not len(points):
                break
        return result._replace(attractors=Attractors.concat(finished).by_point())

    def _at(self, order: int, thetas: Thetas, point: Integers, starts: States) -> tuple[Labels, _Outcomes]:
        """Steps 1 and 2. The table has no artefacts, and only the outcomes point into it."""
        flow = for_search(unfolded(self._model, order))
        engine = Engine(flow, self.settings, self._device, self.oversight, refereed=self.refereed, scale=self.scale)
        labels = engine.label(thetas, point, at_order(self.system, starts, order))
        table = self._own(labels.attractors)
        longest = layout_of(self.system).lengths(thetas).max(axis=1)[table.point, None]
        further = table.spectrum[:, self.system.n :]
        further[further * longest < _OF_THE_LINE] = np.nan
        is_real = _is_resolved(engine.system, labels.attractors)
        is_real &= self._described_by_roots(table, thetas)

        label = labels.attractors.rows_of(point, labels.basin)
        on_artefact = np.isin(label, np.flatnonzero(~is_real))
        label[label >= 0] = np.cumsum(is_real)[label[label >= 0]] - 1
        outcomes = _Outcomes(
            label=np.where(on_artefact, Code.UNRESOLVED, label),
            reason=np.where(on_artefact, Reason.HISTORY_UNRESOLVED, labels.reason),
        )
        return labels._replace(attractors=table.take(is_real)), outcomes

    def _described_by_roots(self, table: Attractors, thetas: Thetas) -> Mask:
        """Give each equilibrium the kind and exponents of its true roots. Returns the rows that those do not refute."""
        is_unforced = ~np.isfinite(forcing_periods(system_of(unfolded(self._model, ORDERS[0])), thetas))
        rows = np.flatnonzero(is_at_rest(table) & np.isfinite(table.spectrum[:, 0]) & is_unforced[table.point])
        roots = leading_roots(self.system, thetas[table.point[rows]], table.state[rows], count=table.spectrum.shape[1])
        turns = has_complex_pair(np.nan_to_num(roots.values[:, : self.system.n]))
        table.kind[rows] = np.where(turns, Kind.SPIRAL, Kind.NODE)
        stable = rows[roots.stable]
        table.spectrum[stable] = roots.values[roots.stable].real
        table.return_rate[stable] = -table.spectrum[stable, 0]

        is_marginal = (roots.kind == Type.NON_HYPERBOLIC) & (table.return_rate[rows] == 0)
        stands = np.ones(len(table), bool)
        stands[rows] = roots.stable | is_marginal | table.face_only[rows]
        return stands

    def _confirmed(self, table: Attractors, now: _Outcomes, earlier: Attractors, before: _Outcomes) -> Mask:
        confirmed = (now.label == Code.DIVERGED) & (before.label == Code.DIVERGED)
        both = np.flatnonzero((now.label >= 0) & (before.label >= 0))
        (own, other), pair = np.unique([now.label[both], before.label[both]], axis=1, return_inverse=True)
        confirmed[both] = alike(self.system, table.take(own), earlier.take(other))[pair.ravel()]
        return confirmed

    def _own(self, table: Attractors) -> Attractors:
        """A table of a flow, in the model's own states."""
        n = self.system.n
        count = exponent_count(self.system)
        of_states = {name: getattr(table, name)[..., :n] for name in ("orbit", "mean", "min", "max", "survives")}
        whole = {name: getattr(table, name) for name in ("kind", "face_only", "period", "return_rate")}
        own = Attractors.at(table.point, table.state[:, :n], **of_states, **whole)
        own.spectrum = table.spectrum[:, :count].copy()
        own.spectrum_error = table.spectrum_error[:, :count].copy()
        own.history = at_order(self.system, table.state, ORDERS[-1])[:, n:]
        return own


def _extended(known: Attractors, found: Attractors, slots: Integers, *, is_new: Mask) -> tuple[Attractors, Integers]:
    """The known rows and the new ones, by point. `slots` is filled in for the new."""
    both = Attractors.concat([known, found.take(is_new)])
    slots[is_new] = both.slots()[len(known) :]
    return both.by_point(), slots


def _final(
    labels: Labels, now: _Outcomes, confirmed: Mask, earlier: Attractors, before: _Outcomes
) -> tuple[Labels, Mask]:
    """What is to be reported if no higher order is tried, and the points whose chaos would then lack an exponent.

    An oscillation is listed only if a start confirms it.
    """
    table = labels.attractors.take(np.arange(len(labels.attractors)))
    witnesses = np.flatnonzero(confirmed & (now.label >= 0))
    rows, first = np.unique(now.label[witnesses], return_index=True)
    agree = exponents_agree(table.take(rows), earlier.take(before.label[witnesses[first]]))
    agree[:, 0] = True
    is_lacking = (table.kind[rows] == Kind.CHAOS) & (~agree & np.isfinite(table.spectrum[rows])).any(axis=1)
    lacks_exponents = np.isin(np.arange(len(labels.checked)), table.point[rows[is_lacking]])
    table.spectrum[rows] = np.where(np.logical_and.accumulate(agree, axis=1), table.spectrum[rows], np.nan)
    table.spectrum_error[np.isnan(table.spectrum)] = np.nan

    is_listed = np.isin(np.arange(len(table)), rows) | (is_at_rest(table) & ~table.face_only)
    slots = np.zeros(len(table), int)
    slots[is_listed] = table.take(is_listed).slots()
    basin = np.where(confirmed | ~now.is_settled, now.label, Code.UNRESOLVED)
    basin[basin >= 0] = slots[basin[basin >= 0]]
    final = labels._replace(
        basin=basin,
        reason=np.where(now.is_settled & ~confirmed, Reason.HISTORY_UNRESOLVED, now.reason),
        exponent=np.where(confirmed, labels.exponent, np.nan),
        attractors=table.take(is_listed),
    )
    return final, lacks_exponents


def _is_resolved(flow: System, table: Attractors) -> Mask:
    """Whether the coefficients of each line die away. Those of a line that is far too short grow with their number."""
    assert flow.lines is not None
    swing = flow.lines.apart((table.max - table.min) / flow.width)
    return np.asarray((swing[:, :, -2:].max(axis=2) <= _TAIL * swing[:, :, 1:].max(axis=2) + _NO_SWING).all(axis=1))


def _whole_states(table: Attractors) -> States:
    return np.hstack([table.state, table.history])
