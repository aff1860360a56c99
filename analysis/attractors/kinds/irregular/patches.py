"""Traps for chaos and tori: a patch of a section that hugs the attractor, and from whose edge orbits end on it.

The patch is the ellipsoid that fits a small part of the cloud of crossings. So it is as thin as the attractor is there,
and does not reach a second one that lies close by. Orbits from its edge must settle on the cloud, and come back into
the patch. If they do not, it is shrunk, a few times at most. The edge is only sampled.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import (
    Indices,
    Integers,
    Mask,
    Matrices,
    Numbers,
    SampleNumbers,
    Samples,
    StateMasks,
    States,
)
from basinscope.analysis.attractors.kinds.interface import Known
from basinscope.analysis.attractors.kinds.irregular.clouds import AT_ONCE, present, spread, squared_distances
from basinscope.analysis.attractors.kinds.irregular.ensembles import RTOL, Ensemble
from basinscope.analysis.attractors.kinds.trapping import directions, own_plane, own_trap
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.helping import in_parts
from basinscope.analysis.integration.legs import RUNNING, Leg, LegEnd
from basinscope.analysis.integration.traps import PackedTraps, trap_width
from basinscope.analysis.linalg import apply, diagonal, inverse, length
from basinscope.analysis.rows import rank_in_group, repeated, take

# The fit.
_MASS = 0.06  # the share of the cloud that a patch is fitted to: an orbit waits some 15 laps to enter it
_POINTS_PER_STATE = 4  # but no fewer than so many
_CANDIDATES = 32  # for its centre
_REACH = 1.5  # its half-axes, in standard deviations of those points
_FLATTEST = 1e-2  # its least half-axis, as a share of the longest
_THINNEST = 30 * RTOL  # and in itself: the error of a crossing, or orbits on the attractor would miss it
_FITS_AT_ONCE = 32  # which bounds the memory

# The trial.
_TRIES = 4
_SHRINK = 3.0
_SETTLING_STEPS = 2048  # for an orbit from the edge to fall on to the attractor, or to go elsewhere
_SETTLING_LAPS = 4
# How far from the cloud it may then be.
_GAPS = 4.0  # times the cloud's widest spacing
_SPACING_NEIGHBOUR = 8  # the distance to this neighbour is a spacing
_FRINGE = 0.05  # plus this share of its size
# Its wait to come back.
_LONGER = 2  # each leg than the last
_AT_LAST = 200  # mean waits: intermittent orbits stay away for long
_LONGEST_WAIT = 2**18  # steps, since the cloud holds only some crossings, and may overstate the mean wait by far

_LAP = 20  # mean waits, within which any orbit on the attractor has been in the trap
_PATIENCE = 2  # times between crossings, for which an orbit watches this section before another
_MOST_PATIENCE = 8  # laps. Every leg begins with the first section, and must get to the others


class Patches(NamedTuple):
    """The columns of `Attractors` with these names."""

    state: States
    trap: PackedTraps  # NaN where none holds
    lap: Numbers


class _Fit(NamedTuple):
    """In the frame of each orbit."""

    centre: States
    shape: Matrices
    fringe: Numbers  # how far from the cloud a point of the attractor may lie


def patches(dynamics: Dynamics, ensemble: Ensemble, absent: StateMasks, known: Known) -> Patches:
    count = len(ensemble.cloud)
    n = dynamics.system.n
    frame = dynamics.limit(ensemble.orbits)
    cloud = ensemble.cloud.reshape(count, -1, n)

    def fit(part: slice) -> _Fit:
        return _fit(dynamics, ensemble.orbits.point[part], take(frame, part), cloud[part])

    centre, shape, fringe = in_parts(fit, rows=count, at_once=_FITS_AT_ONCE)
    at_centre = frame._replace(state=frame.shifted(centre))
    change_of_unit = (at_centre.unit / frame.unit)[:, None]
    patience = np.minimum(_PATIENCE * ensemble.lap_time, _MOST_PATIENCE * ensemble.true_lap_time)
    if dynamics.strobed:
        patience[:] = np.inf

    traps = np.full((count, trap_width(n)), np.nan)
    waits = np.zeros(count)
    rows = np.arange(count)
    for _ in range(_TRIES):
        part = take(ensemble, rows)
        here = take(at_centre, rows)
        own_shape = shape[rows] * change_of_unit[rows]
        trap = here.trap(own_shape, patience=patience[rows], normal=part.sections.normal, absent=absent[rows])
        edge = here.on_surface(own_shape, apply(inverse(own_shape), directions(n, n)[None]), absent[rows])
        inside = (length(apply(shape[rows], cloud[rows] - centre[rows, None])) < 1).sum(axis=1)
        mean_wait = part.sections.lap_steps * present(cloud[rows]).sum(axis=1) / inside

        waited = _from_the_edge(
            dynamics, part, here.states(edge), trap, mean_wait=mean_wait, fringe=fringe[rows], known=known
        )
        holds = np.isfinite(waited).all(axis=1)
        traps[rows[holds]] = trap[holds]
        waits[rows] = np.maximum(mean_wait, waited.mean(axis=1))
        rows = rows[~holds]
        if not len(rows):
            break
        shape = _SHRINK * shape
    return Patches(state=dynamics.system.wrap(at_centre.state), trap=traps, lap=_LAP * waits)


def _fit(dynamics: Dynamics, point: Integers, frame: Frame, cloud: Samples) -> _Fit:
    each = np.arange(len(cloud))
    n = cloud.shape[2]
    size = present(cloud).sum(axis=1)
    present_first = np.argsort(~present(cloud), axis=1, kind="stable")
    evenly_spaced = np.arange(1, 2 * _CANDIDATES, 2)[None] * size[:, None] // (2 * _CANDIDATES)
    candidates = cloud[each[:, None], present_first[each[:, None], evenly_spaced]]
    squares = squared_distances(candidates, cloud)
    ranked = np.sort(squares, axis=2)
    wanted = np.minimum(np.maximum(_MASS * size, _POINTS_PER_STATE * n), size - 1).astype(int)
    squared_radii = ranked[each, :, wanted]

    # Beside a wall the attractor's mirror image may be nearer than a patch is thin.
    clearance = dynamics.clearance(np.repeat(point, _CANDIDATES), frame.states(candidates).reshape(-1, n))
    clearance = np.minimum(clearance.reshape(squared_radii.shape), 1.0)
    clear = clearance >= np.median(clearance, axis=1, keepdims=True)
    # Not the densest part: that may be the ghost of a cycle, which orbits visit seldom and then for long.
    by_density = np.argsort(np.where(clear, squared_radii, np.inf), axis=1)
    best = by_density[each, clear.sum(axis=1) // 3]

    centre = candidates[each, best]
    members = squares[each, best] <= squared_radii[each, best, None]
    offsets = np.where(members[:, :, None], cloud - centre[:, None], 0.0)
    covariance = offsets.swapaxes(1, 2) @ offsets / members.sum(axis=1)[:, None, None]
    variance = np.maximum(np.einsum("rii->r", covariance), 1e-10)[:, None]
    # The cloud has no extent in extinct populations, but the patch needs one. Across its section it needs next to none.
    variances, axes = np.linalg.eigh(covariance + diagonal(variance * (_FLATTEST**2 + frame.extinct) + _THINNEST**2))
    widest_spacing = np.sqrt(np.abs(ranked[:, :, _SPACING_NEIGHBOUR].max(axis=1)))
    return _Fit(
        centre=centre,
        shape=(axes / np.sqrt(variances)[:, None]).swapaxes(1, 2) / _REACH,
        fringe=_GAPS * widest_spacing + _FRINGE * length(spread(cloud)),
    )


def _from_the_edge(
    dynamics: Dynamics,
    ensemble: Ensemble,
    edge: Samples,
    trap: PackedTraps,
    *,
    mean_wait: Numbers,
    fringe: Numbers,
    known: Known,
) -> SampleNumbers:
    """The steps that orbits from the `edge` take back into the trap once settled; infinite if one ends elsewhere.

    They wait in ever longer legs, since one that is seen to have strayed refutes its patch, and the others can stop.
    """
    count, samples, n = edge.shape
    owner = repeated(count, samples)
    frame = dynamics.limit(ensemble.orbits)
    cloud = ensemble.cloud.reshape(count, -1, n)

    def have_strayed(rows: Indices, end: LegEnd) -> Mask:
        own = owner[rows]
        offsets = take(frame, own).offsets(dynamics.states(end.crossing)[:, None])[:, 0]
        off_the_cloud = ~(_squared_gaps(offsets, cloud, own) < fringe[own] ** 2)
        cannot_go_on = (end.outcome != RUNNING) & ~end.captured
        return cannot_go_on | np.where(present(end.crossing), off_the_cloud, end.stayed_outside)

    legs = Leg(
        point=ensemble.orbits.point[owner],
        start=dynamics.position(edge.reshape(-1, n)),
        rtol=RTOL,
        budget=np.maximum(_SETTLING_STEPS / dynamics.step_cost, _SETTLING_LAPS * ensemble.sections.lap_steps)[owner],
        traps=own_plane(owner),
    )
    rows = np.arange(len(owner))
    end = dynamics.follow(legs, trap)
    refuted = np.isin(np.arange(count), owner[have_strayed(rows, end)])

    waited = np.zeros(len(owner))
    to_a_trap = _SETTLING_STEPS / dynamics.step_cost
    patience = np.minimum(_AT_LAST * mean_wait, _LONGEST_WAIT / np.sqrt(dynamics.step_cost))
    legs = legs._replace(traps=own_trap(owner), pauses=True)
    while (goes_on := ~end.captured & ~refuted[owner[rows]]).any():
        rows = rows[goes_on]
        legs = take(legs._replace(start=end.position), goes_on)
        legs = legs._replace(budget=np.minimum(_LONGER * legs.budget, patience[owner[rows]] - waited[rows]))
        end = dynamics.follow(legs, trap)
        waited[rows] += end.steps
        fails = have_strayed(rows, end) | ~(waited[rows] < patience[owner[rows]])
        fails |= dynamics.account.is_spent[legs.point]
        late = np.flatnonzero(~end.captured & ~fails)
        fails[late] = known.captures(dynamics, legs.point[late], take(end.position, late), to_a_trap)
        refuted[owner[rows[fails & ~end.captured]]] = True
    return np.where(refuted[:, None], np.inf, waited.reshape(count, samples))


def _squared_gaps(points: States, clouds: Samples, own: Indices) -> Numbers:
    """From each point to its `own` cloud. Those ascend, and the points of one cloud are compared with it together."""
    used, group = np.unique(own, return_inverse=True)
    rank = rank_in_group(own)
    grouped = np.full((len(used), rank.max() + 1, points.shape[1]), np.nan)
    grouped[group, rank] = points

    def gaps(part: slice) -> SampleNumbers:
        return squared_distances(grouped[part], clouds[used[part]]).min(axis=2)

    return in_parts(gaps, rows=len(used), at_once=AT_ONCE)[group, rank]
