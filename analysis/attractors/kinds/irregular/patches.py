"""Traps for chaos and tori: a patch of a section that hugs the attractor, and from whose edge orbits end on it.

A patch is as thin as the attractor is there, so that it does not reach a second one that lies close by.
"""

import numpy as np

from basinscope.analysis.attractors.kinds.interface import Known
from basinscope.analysis.attractors.kinds.irregular.clouds import present, squared_distances
from basinscope.analysis.attractors.kinds.irregular.ensembles import RTOL, Ensemble
from basinscope.analysis.attractors.kinds.trapping import directions
from basinscope.analysis.integration.flow import Flow, resumed
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.lanes import RUNNING
from basinscope.analysis.linalg import apply, diagonal, inverse, length
from basinscope.analysis.rows import take

_MASS = 0.06  # the share of a section's points that a patch is fitted to: an orbit waits some 15 laps to enter it
_CANDIDATES = 32  # for its centre
_REACH = 1.5  # its half-axes, in standard deviations of those points
_FLATTEST = 1e-2  # its least half-axis, as a share of the longest
_THINNEST = 30 * RTOL  # and in itself: the error of a crossing, or orbits on the attractor would miss it
_TRIES, _SHRINK = 3, 3.0
_SETTLING = 2048  # steps for an orbit from the edge to fall on to the attractor, or to go elsewhere
_GAPS, _FRINGE = 4.0, 0.05  # how far from the cloud it may then be: in its widest spacing, plus a share of its size
_PATIENCE = 200  # mean waits, within which it must come back. Intermittent orbits stay away for long


def patches(flow: Flow, ensemble: Ensemble, absent: np.ndarray, known: Known) -> tuple[np.ndarray, ...]:
    """For each ensemble a state on the attractor, its trap (NaN if none holds), and the steps to come back to it."""
    orbits, n = ensemble.orbits, flow.system.n
    frame, cloud = orbits.limit(flow.chart), ensemble.cloud.reshape(len(orbits.point), -1, n)
    centre, shape, near = _fitted(flow, ensemble, frame, cloud)
    there = Frame(flow.chart, frame.states(centre[:, None])[:, 0], frame.extinct)
    rescale = (there.unit / frame.unit)[:, None]
    patience = np.where(orbits.forced, np.inf, 2 * ensemble.lap_time)
    traps = np.nan * there.trap(shape, patience)
    rows, waits = np.arange(len(cloud)), np.zeros(len(cloud))
    for _ in range(_TRIES):
        part, here, form = ensemble.take(rows), there.take(rows), shape[rows] * rescale[rows]
        trap = here.trap(form, patience[rows], part.sections.normal, absent[rows])
        edge = here.states(here.shell(form, apply(inverse(form), directions(n, n)[None]), absent[rows]))
        inside = (length(apply(shape[rows], cloud[rows] - centre[rows, None])) < 1).sum(axis=1)
        wait = part.sections.lap * present(cloud[rows]).sum(axis=1) / inside
        crossings, waited = _from_the_edge(flow, part, edge, trap, wait, known)
        gaps = squared_distances(frame.take(rows).offsets(crossings), cloud[rows]).min(axis=2)
        holds = (gaps < near[rows, None] ** 2).all(axis=1) & np.isfinite(waited).all(axis=1)
        traps[rows[holds]], waits[rows] = trap[holds], np.maximum(wait, waited.mean(axis=1))
        rows, shape = rows[~holds], _SHRINK * shape
        if not len(rows):
            break
    return flow.system.wrap(there.state), traps, 20 * waits


def _fitted(flow: Flow, ensemble: Ensemble, frame: Frame, cloud: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each patch's centre and shape, and how far from the cloud a point of the attractor may lie."""
    count, n, each = present(cloud).sum(axis=1), cloud.shape[2], np.arange(len(cloud))
    order = np.argsort(~present(cloud), axis=1, kind="stable")
    spread = order[each[:, None], np.arange(1, 2 * _CANDIDATES, 2)[None] * count[:, None] // (2 * _CANDIDATES)]
    candidates = cloud[each[:, None], spread]
    squares = squared_distances(candidates, cloud)
    ranked = np.sort(squares, axis=2)
    radii = ranked[each, :, np.minimum(np.maximum(_MASS * count, 4 * n), count - 1).astype(int)]
    # Beside a wall the attractor's mirror image may be nearer than a patch is thin.
    point, states = np.repeat(ensemble.orbits.point, _CANDIDATES), frame.states(candidates).reshape(-1, n)
    clearance = flow.walls.distances(flow.chart, states, flow.points.levels[point]).min(axis=1, initial=1.0)
    clear = clearance.reshape(radii.shape) >= np.median(clearance.reshape(radii.shape), axis=1, keepdims=True)
    # Not the densest part: that may be the ghost of a cycle, which orbits visit seldom and then for long.
    best = np.argsort(np.where(clear, radii, np.inf), axis=1)[each, clear.sum(axis=1) // 3]
    centre, members = candidates[each, best], squares[each, best] <= radii[each, best, None]
    offsets = np.where(members[:, :, None], cloud - centre[:, None], 0.0)
    scatter = offsets.swapaxes(1, 2) @ offsets / members.sum(axis=1)[:, None, None]
    longest = np.maximum(np.einsum("rii->r", scatter), 1e-10)[:, None]
    across = ensemble.sections.normal**2 + frame.extinct
    variances, axes = np.linalg.eigh(scatter + diagonal(longest * (_FLATTEST**2 + across) + _THINNEST**2))
    size = length(np.fmax.reduce(cloud, axis=1) - np.fmin.reduce(cloud, axis=1))
    near = _GAPS * np.sqrt(np.abs(ranked[:, :, 8].max(axis=1))) + _FRINGE * size
    return centre, (axes / np.sqrt(variances)[:, None]).swapaxes(1, 2) / _REACH, near


def _from_the_edge(
    flow: Flow, ensemble: Ensemble, edge: np.ndarray, trap: np.ndarray, wait: np.ndarray, known: Known
) -> tuple[np.ndarray, np.ndarray]:
    """Where orbits from the `edge` cross the section once settled, and their steps back into the trap, or infinity."""
    each = np.repeat(np.arange(len(edge)), edge.shape[1])
    point, steps = ensemble.orbits.point[each], np.maximum(_SETTLING / flow.step_cost, 4 * ensemble.sections.lap)[each]
    problem = flow.problem(flow.chart.encode(edge.reshape(len(each), -1)), point, RTOL, steps, each, 0)
    settled = flow.follow(problem, trap)
    budget = np.where(settled.outcome == RUNNING, _PATIENCE * wait[each], 0)
    # An orbit that has gone to another attractor would use up all that patience.
    problem = resumed(problem, settled)._replace(count=1, pause=1.0, budget=np.minimum(budget, 8 * wait[each]))
    end = flow.follow(problem, trap)
    if (late := np.flatnonzero((end.outcome == RUNNING) & (budget > 0))).size:
        late = late[~known.captures(flow, point[late], end.u[late], steps[late], t=end.t[late])]
        again = flow.follow(take(resumed(problem, end)._replace(budget=budget), late), trap)
        end.outcome[late], end.steps[late] = again.outcome, end.steps[late] + again.steps
    waited = np.where((end.outcome >= 0) & (budget > 0), end.steps, np.inf)
    crossings = np.where(np.isnan(settled.crossing), end.crossing, settled.crossing)
    return flow.chart.decode(crossings).reshape(edge.shape), waited.reshape(edge.shape[:2])
