"""Which kind of `Dynamics` a model has at each parameter point. A new kind of system is chosen here."""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Thetas
from basinscope.analysis.dynamics.flows.flow import Flow
from basinscope.analysis.dynamics.flows.solvers import IMPLICIT
from basinscope.analysis.dynamics.forced import ForcedFlow
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.dynamics.maps import Map
from basinscope.analysis.dynamics.resets.flow import ResetFlow
from basinscope.analysis.integration import on_cpu, on_gpu
from basinscope.analysis.integration.devices import Devices
from basinscope.analysis.integration.oversight import Oversight
from basinscope.analysis.integration.runner import Runner
from basinscope.analysis.integration.scale import Scale
from basinscope.analysis.integration.steppers import COSTLY
from basinscope.analysis.rows import take
from basinscope.analysis.structure.forcing import forcing_of
from basinscope.analysis.structure.singular import singular_faces
from basinscope.models.system import System


class Chosen(NamedTuple):
    """A dynamics, and the rows of `thetas` that are its points."""

    dynamics: Dynamics
    points: Indices


def dynamics_of(
    system: System,
    thetas: Thetas,
    *,
    solver: str,
    devices: Devices,
    scale: Scale | None = None,
    oversight: Oversight | None = None,
    only_to_rest: bool = False,
) -> list[Chosen]:
    """Every point stands in one entry. A forced model is a plain flow wherever its forcing vanishes.

    Orbits that are followed `only_to_rest` need no sections.
    """
    forcing = forcing_of(system, thetas)
    if system.discrete:
        runner = Runner(devices, points=len(thetas), scale=scale, oversight=oversight)
        return [Chosen(dynamics=Map(system, thetas, runner, forcing.periods), points=np.arange(len(thetas)))]
    kind_of_flow = ResetFlow if system.resets else Flow
    chosen = []
    for faces, alike in singular_faces(system, thetas):
        forced = np.isfinite(forcing.periods[alike])
        for strobed in np.unique(forced).tolist():
            points = alike[forced == strobed]
            runner = Runner(devices, points=len(points), scale=scale, oversight=oversight)
            long_steps = (strobed or only_to_rest) and not forcing.stops.size and not system.resets
            flow = kind_of_flow(
                system, thetas[points], runner, solver=solver, long_steps=long_steps, singular_faces=faces
            )
            dynamics = ForcedFlow(flow, take(forcing, points)) if strobed else flow
            chosen.append(Chosen(dynamics=dynamics, points=points))
    return chosen


def lanes_of(system: System, *, solver: str, devices: Devices) -> int:
    """`Dynamics.lanes`, without the work of making one."""
    if devices.gpus:
        return on_gpu.most_lanes(system.n)
    return on_cpu.most_lanes(COSTLY if solver in IMPLICIT else 1)
