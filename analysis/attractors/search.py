"""The search: from parameter points and starts to labels and attractors, on one device.

Attractors are found first and given traps; starts are then followed only until a trap takes them. Starts that no trap
takes are how further attractors get found. Calls are deterministic, and share no state.
"""

import dataclasses
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from basinscope.analysis.attractors.kinds.steady import stable_equilibria
from basinscope.analysis.attractors.register import Register
from basinscope.analysis.attractors.rounds import Rounds
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.field import forcing_periods
from basinscope.analysis.integration.flow import Flow
from basinscope.analysis.integration.lanes import sizes
from basinscope.models.system import System

_SCOUT_EVERY, _SCOUT_STEPS = 32, 512


class Labels(NamedTuple):
    basin: np.ndarray  # each start's slot among the attractors of its point, or a negative `Code`
    reason: np.ndarray
    attractors: Attractors  # by point: those that were known, and then the new ones
    steps: int  # of the hot loop, that orbits needed
    lane_steps: int  # that its lanes took, idle ones included
    exponent: np.ndarray  # each start's own largest Lyapunov exponent where it is in a neutral family; NaN elsewhere
    checked: np.ndarray  # for each point, how many of its starts were followed again at a tighter tolerance
    differed: np.ndarray  # and how many of those then got another label


class Search:
    """Labels starts of one model. `thetas` has one row of parameters per point; `point` ascends, one per start."""

    def __init__(
        self, system: System, settings: Settings, device: Any = None, stop: threading.Event | None = None
    ) -> None:
        self.system, self.settings, self.stop = system, settings, stop
        self.device = device or jax.local_devices()[0]
        self.chart, self.explicit = chart_of(self.system), "tsit5"
        if settings.solver == "auto" and self.system.uses_time:
            # Forcing tangles the boundaries of basins from two states on, which calls for accuracy. A high order gives
            # it cheaply, since sections at whole periods need no interpolation within its long steps.
            self.explicit = "dopri8"
            self.settings = dataclasses.replace(settings, rtol=settings.rtol / 10, atol=settings.atol / 10)

    @property
    def lanes(self) -> int:
        return sizes(self._flows()[0].stepper).lanes

    def label(
        self,
        thetas: np.ndarray,
        point: np.ndarray,
        starts: np.ndarray,
        known: Attractors | None = None,
        phase: Any = 0.0,
    ) -> Labels:
        """`phase` is the time at which each start begins, within the period of the forcing."""
        phase = np.broadcast_to(phase, len(point))
        with np.errstate(all="ignore"), jax.default_device(self.device):
            register = self._register(thetas, known)
            if known is None:
                # A few starts go ahead, so that the rest find the traps of the large basins in place.
                rank = np.arange(len(point)) - np.searchsorted(point, point)
                ahead = rank % _SCOUT_EVERY == _SCOUT_EVERY // 2
                scouts = Rounds(register, self.settings, point[ahead], starts[ahead], phase[ahead])
                scouts.run(min(_SCOUT_STEPS, self.settings.max_steps), eager=True)
            rounds = Rounds(register, self.settings, point, starts, phase)
            rounds.run(self.settings.max_steps, first_look=1024)
        table, label = register.table, rounds.label
        given = np.arange(len(table)) < (0 if known is None else len(known))
        reached = np.bincount(label[label >= 0], minlength=len(table)) > 0
        order = self._order(table, given)
        order = order[(given | reached | ~table.face_only)[order]]
        attractors, slots = table.take(order), np.zeros(len(table), int)
        slots[order] = attractors.slots()
        label[label >= 0] = slots[label[label >= 0]]
        tally = register.flows[0].tally
        return Labels(
            label.astype(np.int32),
            rounds.reason,
            attractors,
            tally["steps"],
            tally["lane_steps"],
            np.full(len(point), np.nan),
            *np.zeros((2, len(thetas)), int),
        )

    def merge(self, thetas: np.ndarray, known: Attractors, found: Attractors) -> tuple[Attractors, np.ndarray]:
        """Each attractor of both tables once, by point with the known ones first, and the slot of each found row."""
        with np.errstate(all="ignore"), jax.default_device(self.device):
            register = self._register(thetas, known)
            rows = register.add(found, limited=False)
        table = register.table
        return table.take(np.argsort(table.point, kind="stable")), table.slots()[rows]

    def _flows(self) -> tuple[Flow, Flow]:
        """The flow that orbits begin with, and the one for stiff orbits."""
        solver = self.settings.solver
        flow = Flow(self.chart, self.explicit if solver == "auto" else solver, self.device, self.stop)
        return flow, flow.using("kvaerno5") if solver == "auto" else flow

    def _register(self, thetas: np.ndarray, known: Attractors | None) -> Register:
        periods = forcing_periods(self.system, thetas)
        if known is None:
            known = stable_equilibria(self.chart, thetas, np.flatnonzero(np.isinf(periods)))
        return Register(self._flows(), thetas, periods, known)

    def _order(self, table: Attractors, given: np.ndarray) -> np.ndarray:
        """The rows by point: the given ones as they were, then the rest by kind and place, not as they were found."""
        place = np.round(table.mean / self.system.width, 4).T[::-1]
        rank = np.where(given, np.arange(len(table)), len(table))
        period = np.nan_to_num(table.period).astype(np.float16)
        return np.lexsort((*place, period, table.survives.sum(axis=1), table.kind, table.face_only, rank, table.point))
