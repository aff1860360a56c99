"""The search: from parameter points and starts to labels and attractors, on one device.

Attractors are found first and given traps; starts are then followed only until a trap takes them. Starts that no trap
takes are how further attractors get found. Calls are deterministic, and share no state.
"""

import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from basinscope.analysis.attractors.accuracy import checked_labels
from basinscope.analysis.attractors.foresight import prepare_tangents
from basinscope.analysis.attractors.kinds.conservative import start_exponents
from basinscope.analysis.attractors.kinds.steady import stable_equilibria
from basinscope.analysis.attractors.register import Register
from basinscope.analysis.attractors.rounds import Rounds, Starts
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.flow import Flow, Points
from basinscope.analysis.integration.lanes import sizes
from basinscope.analysis.integration.stepping import Stepper
from basinscope.analysis.rows import take
from basinscope.analysis.structure.forcing import forcing_periods
from basinscope.analysis.structure.invariants import walls_of
from basinscope.analysis.structure.sliding import LAYER, with_sliding
from basinscope.models.system import System

_SCOUT_EVERY, _SCOUT_STEPS = 32, 512  # one start in so many goes ahead, for long enough to show a strong cycle
# The standard error sought in an exponent, as a share of it. Its cost is shared by the points of a call, so it grows
# from the first value, for one point, to the second, which is still far below what the evidence for chaos needs.
_FINEST, _COARSEST = 0.0075, 0.04
_LAYER_STEPS = 2000  # a tolerance this far below a jump's layer makes steps shorter than the layer is thick


class Labels(NamedTuple):
    basin: np.ndarray  # each start's slot among the attractors of its point, or a negative `Code`
    reason: np.ndarray
    attractors: Attractors  # by point: those that were known, and then the new ones
    steps: int  # of the compiled loops, that orbits needed
    lane_steps: int  # that their lanes took, idle ones included
    exponent: np.ndarray  # each start's own largest Lyapunov exponent where it is in a neutral family; NaN elsewhere
    checked: np.ndarray  # for each point, how many of its starts were followed again at a tighter tolerance
    differed: np.ndarray  # and how many of those then got another label


class Search:
    """Labels starts of one system. `thetas` has one row of parameters per point; `point` ascends, one per start."""

    def __init__(
        self, system: System, settings: Settings, device: Any = None, stop: threading.Event | None = None
    ) -> None:
        self.system, self.settings, self.stop = with_sliding(system), settings, stop
        self.device, self.chart = device or jax.local_devices()[0], chart_of(self.system)
        self.jumps = self.system is not system
        # A high order takes steps too long to interpolate a crossing in, but sections at whole periods need none.
        automatic = "dopri8" if system.uses_time and not self.jumps else "tsit5"
        self.solvers = (automatic, "kvaerno5") if settings.solver == "auto" else (settings.solver,) * 2

    @property
    def lanes(self) -> int:
        return sizes(Stepper(self.chart, self.solvers[0], self.device.platform)).lanes

    def label(
        self,
        thetas: np.ndarray,
        point: np.ndarray,
        starts: np.ndarray,
        known: Attractors | None = None,
        phase: Any = 0.0,
    ) -> Labels:
        """`phase` is the time at which each start begins, within the period of the forcing."""
        with np.errstate(all="ignore"), jax.default_device(self.device):
            register, accuracy = self._register(thetas, known), np.ones(len(thetas))
            np.minimum.at(accuracy, register.table.point, register.table.accuracy)
            batch = Starts(point, starts, np.broadcast_to(phase, len(point)), accuracy[point])
            if known is None:
                # A few starts go ahead, so that the rest find the traps of the large basins in place.
                rank = np.arange(len(point)) - np.searchsorted(point, point)
                scouts = take(batch, rank % _SCOUT_EVERY == _SCOUT_EVERY // 2)
                Rounds(register, self.settings, scouts).scout(min(_SCOUT_STEPS, self.settings.max_steps))
            done = checked_labels(register, self.settings, batch, surveyed=known is not None)
            table, label, exponent = register.table, done.label, np.full(len(point), np.nan)
            neutral = np.isin(label, np.flatnonzero(table.kind == Kind.NEUTRAL_ORBITS))
            exponent[neutral] = start_exponents(register.flows[0], *take(batch, neutral)[:3])
        table.accuracy = done.accuracy[table.point]
        attractors, slots = self._listed(table, label, 0 if known is None else len(known))
        label[label >= 0] = slots[label[label >= 0]]
        steps, lane_steps = (register.flows[0].tally[name] for name in ("steps", "lane_steps"))
        checks = done.checked, done.differed
        return Labels(label.astype(np.int32), done.reason, attractors, steps, lane_steps, exponent, *checks)

    def merge(self, thetas: np.ndarray, known: Attractors, found: Attractors) -> tuple[Attractors, np.ndarray]:
        """Each attractor of both tables once, by point with the known ones first, and the slot of each found row."""
        with np.errstate(all="ignore"), jax.default_device(self.device):
            register = self._register(thetas, known)
            rows = register.add(found, limited=False)
        table = register.table
        return table.take(np.argsort(table.point, kind="stable")), table.slots()[rows]

    def _register(self, thetas: np.ndarray, known: Attractors | None) -> Register:
        periods, (walls, levels) = forcing_periods(self.system, thetas), walls_of(self.system, thetas)
        points, loosest = Points(thetas, periods, levels), LAYER / _LAYER_STEPS if self.jumps else 1.0
        flow = Flow(self.chart, walls, points, self.solvers[0], self.device, self.stop, loosest)
        if known is None:
            known = stable_equilibria(self.chart, thetas, np.flatnonzero(np.isinf(periods)))
            prepare_tangents(flow, known)
        effort = min(self.settings.max_steps / Settings.max_steps, 1) / len(thetas)
        return Register((flow, flow.using(self.solvers[1])), known, min(_FINEST / np.sqrt(effort), _COARSEST))

    def _listed(self, table: Attractors, label: np.ndarray, given: int) -> tuple[Attractors, np.ndarray]:
        """The attractors to report, and the slot of each row of `table`.

        They go by point: the first `given` as they were, then the rest by kind and place, not as they were found.
        """
        rank = np.minimum(np.arange(len(table)), given)
        place, period = np.round(table.mean / self.system.width, 4).T[::-1], np.nan_to_num(table.period)
        traits = period.astype(np.float16), table.survives.sum(axis=1), table.kind, table.face_only
        order = np.lexsort((*place, *traits, rank, table.point))
        reached = np.bincount(label[label >= 0], minlength=len(table)) > 0
        order = order[((rank < given) | reached | ~table.face_only)[order]]
        attractors, slots = table.take(order), np.zeros(len(table), int)
        slots[order] = attractors.slots()
        return attractors, slots
