"""Which kind of `Dynamics` a model has at each parameter point. A new kind of system is chosen here."""

import threading
from typing import NamedTuple

import jax
import numpy as np

from basinscope.analysis.arrays import Indices, Thetas
from basinscope.analysis.dynamics.flows.flow import Flow
from basinscope.analysis.dynamics.flows.solvers import IMPLICIT
from basinscope.analysis.dynamics.forced import ForcedFlow
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.integration.runner import Runner
from basinscope.analysis.integration.widths import capacity_for
from basinscope.analysis.rows import take
from basinscope.analysis.structure.forcing import forcing_of
from basinscope.models.system import System


class Chosen(NamedTuple):
    """A dynamics, and the rows of `thetas` that are its points."""

    dynamics: Dynamics
    points: Indices


def dynamics_of(
    system: System, thetas: Thetas, *, solver: str, device: jax.Device, stop: threading.Event | None = None
) -> list[Chosen]:
    """Every point stands in one entry. A forced model is a plain flow wherever its forcing vanishes."""
    forcing = forcing_of(system, thetas)
    forced = np.flatnonzero(np.isfinite(forcing.periods))
    unforced = np.flatnonzero(np.isinf(forcing.periods))

    def flow_at(points: Indices, *, strobed: bool) -> Flow:
        runner = Runner(device, points=len(points), stop=stop)
        return Flow(system, thetas[points], runner, solver=solver, strobed=strobed)

    chosen = []
    if len(unforced):
        chosen.append(Chosen(dynamics=flow_at(unforced, strobed=False), points=unforced))
    if len(forced):
        forced_flow = ForcedFlow(flow_at(forced, strobed=True), take(forcing, forced))
        chosen.append(Chosen(dynamics=forced_flow, points=forced))
    return chosen


def lanes_of(system: System, *, solver: str, device: jax.Device) -> int:
    """`Dynamics.lanes`, without the work of making one."""
    return capacity_for(system.n, device.platform, implicit=solver in IMPLICIT).lanes
