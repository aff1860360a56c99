"""Lines of equilibria. No trap can hold one, so each start is checked by itself."""

import numpy as np

from basinscope.analysis.attractors.kinds.linearised import Linearised
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.equilibria.roots import polish
from basinscope.analysis.integration.flow import Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import length, without
from basinscope.models.system import System

_ARRIVED = 1e-3  # the distance, in units of a frame, that no longer tells two states apart
_STEADY = 0.01  # of the slowest decay, by which the Jacobian may differ over that distance
_BISECTIONS = 24  # more than twice what closes a gap of one box


def on_lines(orbits: Orbits, linear: Linearised) -> tuple[Attractors, np.ndarray]:
    """The orbits that have all but reached an attracting part of a continuum. `linear` holds each one's root."""
    frame = linear.frame
    absent = linear.invaders(1) & orbits.absent
    jacobian, values = linear.on_face(absent)
    null = np.abs(values) <= linear.zero[:, None]
    gap = np.where(null, np.inf, -values.real).min(axis=1)
    offset = length(frame.offsets(orbits.state[:, None])[:, 0])
    # Near the end of a line's stable part the gap closes, and an orbit may yet slide off.
    bend = np.abs(without(Frame(frame.chart, orbits.state, frame.extinct).linearised(linear.theta)[1], absent))
    change = np.abs(bend - np.abs(without(jacobian, absent))).max(axis=(1, 2))
    rows = np.flatnonzero(
        linear.smooth & null.any(axis=1) & (gap > linear.zero) & (offset < _ARRIVED) & (change < _STEADY * gap)
    )
    rows = rows[linear.take(rows).in_continuum(absent[rows])]
    # A population that the line leaves neutral has stopped shrinking, however small it is.
    kept = frame.extinct & ~orbits.absent & (np.einsum("rii->ri", linear.jacobian) >= -linear.zero[:, None])
    table = Attractors.at(
        orbits.point[rows],
        np.where(kept, orbits.state, frame.state)[rows],
        kind=Kind.EQUILIBRIUM_LINE,
        survives=(kept | ~frame.extinct)[rows],
        face_only=absent[rows].any(axis=1),
        spectrum=-np.sort(
            -np.where(np.abs(linear.values) <= linear.zero[:, None], 0, linear.values.real)[rows], axis=1
        ),
    )
    return table, rows


def connected(system: System, thetas: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether two equilibria lie on one continuum: bisecting the wider half must close the gap between them."""
    b, rows = a + system.difference(b, a), np.arange(len(a))
    a, joined = a.copy(), np.zeros(len(a), bool)
    for _ in range(_BISECTIONS):
        joined[rows] = length((a - b)[rows] / system.width) < _ARRIVED
        rows = rows[~joined[rows]]
        if not len(rows):
            break
        middle, converged = polish(system, thetas[rows], 0.49 * a[rows] + 0.51 * b[rows])
        lower = length((a[rows] - middle) / system.width) > length((b[rows] - middle) / system.width)
        b[rows[lower]], a[rows[~lower]] = middle[lower], middle[~lower]
        rows = rows[converged]
    return joined
