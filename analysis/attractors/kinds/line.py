"""Lines of equilibria, and wider continua. No trap can hold one, so each start is checked by itself.

An orbit is a member if it has all but reached an equilibrium that has zero eigenvalues, whose other modes decay, and
beside which Newton's method finds further equilibria. The finder of equilibria makes that check, as it has the roots.
An orbit that creeps along a curve of near-equilibria, more slowly than rounding shows, passes for a member.
"""

import numpy as np

from basinscope.analysis.arrays import Indices, Mask, States, Thetas
from basinscope.analysis.attractors.kinds.equilibrium.linearised import Equilibria
from basinscope.analysis.attractors.kinds.interface import Definition
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.dynamics.flows.local import linearised
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.equilibria.roots import polish
from basinscope.analysis.linalg import descending, length, without
from basinscope.analysis.rows import take
from basinscope.models.system import System

_ARRIVED = 1e-3  # the distance, in units of a frame, that no longer tells two states apart
_STEADY = 0.01  # of the slowest decay, by which the Jacobian may differ over that distance
_BISECTIONS = 24  # more than twice what closes a gap of one box
_OFF_CENTRE = 0.51  # the exact middle of two mirror images may be an equilibrium by symmetry alone


def on_lines(orbits: FreeOrbits, roots: Equilibria) -> tuple[Attractors, Indices]:
    """A row for each orbit that has all but reached an attracting part of a continuum at its root, and which do."""
    frame = roots.frame
    zero = roots.zero[:, None]
    absent = roots.invaders(surely=True) & orbits.absent
    jacobian, values = roots.on_face(absent)
    neutral = np.abs(values) <= zero
    slowest_decay = np.where(neutral, np.inf, -values.real).min(axis=1)
    attracts = roots.smooth & neutral.any(axis=1) & (slowest_decay > roots.zero)

    # Near the end of a line's stable part the decay vanishes, and an orbit may yet slide off.
    at_the_orbit = linearised(frame._replace(state=orbits.state), roots.theta).jacobian
    change = np.abs(np.abs(without(at_the_orbit, absent)) - np.abs(without(jacobian, absent))).max(axis=(1, 2))
    arrived = (frame.distance(orbits.state) < _ARRIVED) & (change < _STEADY * slowest_decay)
    rows = np.flatnonzero(attracts & arrived)
    rows = rows[take(roots, rows).in_continuum(absent[rows])]

    # A population that the line leaves neutral has stopped shrinking, however small it is.
    own_growth = np.einsum("rii->ri", roots.jacobian)
    lingers = frame.extinct & ~orbits.absent & (own_growth >= -zero)
    table = Attractors.at(
        orbits.point,
        np.where(lingers, orbits.state, frame.state),
        kind=Kind.EQUILIBRIUM_LINE,
        survives=lingers | ~frame.extinct,
        face_only=absent.any(axis=1),
        spectrum=descending(np.where(np.abs(roots.values) <= zero, 0, roots.values.real)),
    )
    return table.take(rows), rows


def _same(dynamics: Dynamics, found: Attractors, known: Attractors) -> Mask:
    if dynamics.strobed:  # there is no equation to bisect along
        return np.ones(len(found), bool)
    return _connected(dynamics.system, dynamics.thetas[found.point], found.state, known.state)


def _connected(system: System, thetas: Thetas, a: States, b: States) -> Mask:
    """Whether two equilibria lie on one continuum: bisecting the wider half must close the gap between them."""
    b = a + system.difference(b, a)
    a = a.copy()
    joined = np.zeros(len(a), bool)
    rows = np.arange(len(a))
    for _ in range(_BISECTIONS):
        joined[rows] = length((a - b)[rows] / system.width) < _ARRIVED
        rows = rows[~joined[rows]]
        if not len(rows):
            break
        middle, converged = polish(system, thetas[rows], (1 - _OFF_CENTRE) * a[rows] + _OFF_CENTRE * b[rows])
        first_is_wider = length((a[rows] - middle) / system.width) > length((b[rows] - middle) / system.width)
        b[rows[first_is_wider]] = middle[first_is_wider]
        a[rows[~first_is_wider]] = middle[~first_is_wider]
        rows = rows[converged]
    return joined


DEFINITION = Definition(labels=(Kind.EQUILIBRIUM_LINE,), same=_same, family=True, continuum=True)
