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
from basinscope.analysis.rows import take


def find_resting(flow: Flow, orbits: Orbits, known: Known) -> Findings:
    rows = np.flatnonzero(~orbits.forced)
    if not len(rows):
        return Findings.none(orbits)
    part = take(orbits, rows)
    limits = part.limit(flow.chart).state
    roots, converged = polish(flow.system, part.theta, limits)
    # Where everything dies out, the field may be 0/0 in the limit, as when predation depends on a ratio.
    roots, converged = (
        flow.system.wrap(np.where(converged[:, None], roots, limits)),
        converged | part.fading.all(axis=1),
    )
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
