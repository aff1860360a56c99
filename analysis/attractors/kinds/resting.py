"""Orbits that come to rest: on an equilibrium that the search for roots missed, on a line of them, or on a kink."""

import numpy as np

from basinscope.analysis.attractors.kinds.interface import Findings, Known
from basinscope.analysis.attractors.kinds.kinks import on_kinks
from basinscope.analysis.attractors.kinds.linearised import Linearised
from basinscope.analysis.attractors.kinds.lines import on_lines
from basinscope.analysis.attractors.kinds.steady import attracting
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.equilibria.roots import polish
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import apply, inverse, length, without
from basinscope.analysis.rows import take

_AT_REST = 1e-4  # units of a frame: from this near, one Newton step gives the place as well as any other root's


def find_resting(flow: Flow, orbits: Orbits, known: Known) -> Findings:
    rows = np.flatnonzero(~orbits.forced)
    if not len(rows):
        return Findings.none(orbits)
    part = take(orbits, rows)
    roots, converged = polish(flow.system, part.theta, part.limit(flow.chart).state)
    if (singular := np.flatnonzero(~converged & part.fading.any(axis=1))).size:
        roots[singular], converged[singular] = _limits(flow, take(part, singular))
    roots = flow.system.wrap(roots)
    new = converged & ~known.has_equilibrium(part.point, roots) & ~(part.absent & (roots != 0)).any(axis=1)
    if not new.any():
        return Findings.none(orbits)
    rows, part = rows[new], take(part, new)
    linear = Linearised.at(flow.chart, part.theta, roots[new])
    lines, members = on_lines(part, linear)
    others = np.setdiff1d(np.arange(len(rows)), members)
    points = attracting(linear.take(others), part.point[others], part.absent[others])
    table = Attractors.concat([lines, points, on_kinks(flow, part, linear)])
    # An attractor with a trap needs no source: the trap takes its orbit.
    return Findings(table, np.pad(rows[members], (0, len(table) - len(lines))))


def _limits(flow: Flow, orbits: Orbits) -> tuple[np.ndarray, np.ndarray]:
    """Where orbits rest once the fading populations are gone, and whether they do.

    The field may be 0/0 there, as when predation depends on a ratio, so it is evaluated only on the way.
    """
    rates, jacobian = map(np.nan_to_num, Frame(flow.chart, orbits.state, orbits.absent).linearised(orbits.theta))
    shift = -apply(inverse(without(jacobian, orbits.fading, -1.0)), (rates * ~orbits.fading)[:, None])
    limit = orbits.limit(flow.chart)
    undefined = ~np.isfinite(limit.linearised(orbits.theta)[1]).all(axis=(1, 2))
    return limit.states(shift)[:, 0], undefined & (length(shift[:, 0]) < _AT_REST)
