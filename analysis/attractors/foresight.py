"""Compiling the tangents' kernel beside the hot loop, where the equilibria suggest that it will be needed."""

import numpy as np

from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.cores import cores
from basinscope.analysis.integration.flow import Flow
from basinscope.analysis.integration.stepping import SHORT
from basinscope.analysis.integration.variational import TangentProblem


def prepare_tangents(flow: Flow, stable: Attractors) -> None:
    """Something probably oscillates if a point has no `stable` equilibrium, or has a spiral."""
    n, (points, k) = flow.system.n, flow.points.thetas.shape
    restless = len(np.unique(stable.point)) < points or (stable.kind == Kind.SPIRAL).any()
    if not restless or cores() == 1 or not 2 <= n + flow.system.uses_time <= SHORT:
        return
    loop, lanes = flow.tangent_loop(points)
    shapes = {"u": (n,), "logged": (n,), "basis": (n, n), "unit": (n,), "theta": (k,)}
    blank = TangentProblem(*(np.zeros((lanes, *shapes.get(name, ()))) for name in TangentProblem._fields))
    loop.prepare(blank._replace(logged=blank.logged > 0))
