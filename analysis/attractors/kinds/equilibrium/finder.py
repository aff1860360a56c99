"""Equilibria that attract. Most are listed before any start is followed: by a search for roots, or by a `proof`.

The finder is for orbits that come to rest all the same. Newton's method takes each to a root. If that is new, it may be
a stable equilibrium that the search missed (`stable`), lie on a line of them (`line`), or be a kink (`kinks`).
"""

import numpy as np

from basinscope.analysis.arrays import Integers, Mask, States
from basinscope.analysis.attractors.kinds.equilibrium.kinks import on_kinks
from basinscope.analysis.attractors.kinds.equilibrium.linearised import Equilibria
from basinscope.analysis.attractors.kinds.equilibrium.proof import sole_attractors
from basinscope.analysis.attractors.kinds.equilibrium.stable import attracting, stable_equilibria
from basinscope.analysis.attractors.kinds.interface import Definition, Findings, Known
from basinscope.analysis.attractors.kinds.line import on_lines
from basinscope.analysis.attractors.kinds.trapping import enters_trap
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.dynamics.flows.flow import Flow
from basinscope.analysis.dynamics.flows.local import linearised
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.equilibria.roots import coincide, polish
from basinscope.analysis.integration.steppers import NEGLIGIBLE
from basinscope.analysis.linalg import inverse, length, times, without
from basinscope.analysis.rows import pairs, take

_LABELS = (Kind.NODE, Kind.SPIRAL)
_AT_REST = 1e-4  # units of a frame: from this near, one Newton step gives the place as well as any other root's
_KEPT = 0.5  # of a population that seemed to fade, at a root where it has only come to rest


def _list_directly(flow: Flow) -> Attractors:
    proved = sole_attractors(flow.chart, flow.thetas)
    others = np.setdiff1d(np.arange(flow.points), proved.point)
    if not len(others):
        return proved
    sought = stable_equilibria(flow.chart, flow.thetas[others])
    sought.point = others[sought.point]
    return Attractors.concat([proved, sought]).by_point()


def _find(flow: Flow, orbits: FreeOrbits, known: Known) -> Findings:
    roots, converged = polish(flow.system, orbits.theta, flow.limit(orbits).state)
    for another_way in (_roots_beside, _limits):
        failed = np.flatnonzero(~converged & orbits.fading.any(axis=1))
        if len(failed):
            roots[failed], converged[failed] = another_way(flow, take(orbits, failed))
    roots = flow.system.wrap(roots)
    in_its_face = ~(orbits.absent & (roots != 0)).any(axis=1)
    has_arrived = ~(flow.system.vanished(roots) & ~orbits.absent).any(axis=1)  # if the root is on a singular face
    rows = np.flatnonzero(converged & in_its_face & has_arrived & ~_is_listed(flow, known.table, orbits.point, roots))
    if not len(rows):
        return Findings.none(flow)

    orbits = take(orbits, rows)
    equilibria = Equilibria.at(flow.chart, orbits.theta, roots[rows])
    lines, members = on_lines(orbits, equilibria)
    others = np.setdiff1d(np.arange(len(rows)), members)
    isolated = attracting(take(equilibria, others), orbits.point[others], orbits.absent[others])
    table = Attractors.concat([lines, isolated, on_kinks(flow, orbits, equilibria)])
    return Findings(attractors=table, source=np.pad(rows[members], (0, len(table) - len(lines))))


def _is_listed(flow: Flow, table: Attractors, point: Integers, state: States) -> Mask:
    listed = np.flatnonzero(np.isin(table.kind, _LABELS))
    i, j = pairs(point, table.point[listed])
    return np.bincount(i, coincide(flow.system, state[i], table.state[listed[j]]), minlength=len(point)) > 0


def _roots_beside(flow: Flow, orbits: FreeOrbits) -> tuple[States, Mask]:
    """From the orbits as they are. In a wide box, a population that has fallen to its level seems to be fading."""
    roots, converged = polish(flow.system, orbits.theta, orbits.state)
    return roots, converged & ((roots > _KEPT * orbits.state) & orbits.fading).any(axis=1)


def _limits(flow: Flow, orbits: FreeOrbits) -> tuple[States, Mask]:
    """Where orbits rest once the fading populations are gone, and whether they do.

    The field may be 0/0 there, as when predation depends on a ratio, so it is evaluated only on the way.
    """
    lifted = np.maximum(orbits.state, NEGLIGIBLE * flow.system.width)  # where the slope of a ratio does not overflow
    on_the_way = flow.frame(np.where(orbits.fading & ~orbits.absent, lifted, orbits.state), orbits.absent)
    rates, jacobian = linearised(on_the_way, orbits.theta).without_nan()
    newton_step = -times(inverse(without(jacobian, orbits.fading, fill=-1.0)), rates * ~orbits.fading)
    limit = flow.limit(orbits)
    undefined = ~np.isfinite(linearised(limit, orbits.theta).jacobian).all(axis=(1, 2))
    return limit.shifted(newton_step), undefined & (length(newton_step) < _AT_REST)


def _same(dynamics: Dynamics, found: Attractors, known: Attractors) -> Mask:
    if dynamics.strobed:  # shooting gave its place, less exactly than a root's
        return enters_trap(dynamics, found, known)
    return coincide(dynamics.system, found.state, known.state)


DEFINITION = Definition(labels=_LABELS, same=_same, find=_find, list_directly=_list_directly, needs=Flow)
