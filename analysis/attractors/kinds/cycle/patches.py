"""Traps for cycles: a patch of a section that the true return map sends into itself.

The patch is an ellipsoid in the modes of the return map's derivative. Orbits from its edge are followed for one lap,
and its size is halved until they all come back well inside, on it and on all smaller ones down to where the map is as
good as linear. The edge is only sampled. A cycle whose patch would be smaller than a return's error gets none.
"""

import numpy as np

from basinscope.analysis.arrays import Indices, Matrices, Numbers, Samples, StateMasks
from basinscope.analysis.attractors.kinds.cycle.returns import on_section, time_window
from basinscope.analysis.attractors.kinds.cycle.shooting import ClosedOrbits
from basinscope.analysis.attractors.kinds.trapping import (
    BETWEEN_SAMPLES,
    LINEAR,
    MARGIN,
    Rung,
    contracting_shape,
    directions,
    own_trap,
    safe_radius,
)
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.integration.legs import Leg
from basinscope.analysis.integration.traps import PackedTraps
from basinscope.analysis.linalg import apply, combined, inverse, length, outer
from basinscope.analysis.rows import repeated, take

# Radii, in units of the frame.
_LARGEST_STROBED = 0.5
_LARGEST = 1.4  # a factor of four in a population
_OF_EXTENT = 0.25  # a patch on a plane must also keep clear of the cycle's far side
_RUNGS = 18  # halvings: below that, a return's error is as large as the patch
_RUNGS_OF_A_MAP = 36  # whose only error is rounding
_CAUGHT_WITHIN = 3  # radii, for an orbit from the edge to count as back

_ERROR = 1e-3  # of what a return gains, that a step's error may be
_RTOL_RANGE = (1e-12, 1e-5)
_FLIPS = -0.5  # a multiplier below this is tested over two returns, which cancels the map's quadratic term
_PATIENCE = 1.5  # periods for which an orbit watches this section before another


def patches(
    dynamics: Dynamics, orbits: FreeOrbits, cycles: ClosedOrbits, *, absent: StateMasks, multiplier: Numbers
) -> tuple[PackedTraps, Numbers]:
    """Each cycle's trap, if one holds, and the tolerance that it needs. `multiplier` is the largest modulus."""
    n = dynamics.system.n
    frame = dynamics.frame(cycles.state, orbits.fading)
    flips = np.linalg.eigvals(cycles.return_map).real.min(axis=1) < _FLIPS
    laps = np.where(flips, 2, 1)
    linear_map = np.where(flips[:, None, None], cycles.return_map @ cycles.return_map, cycles.return_map)

    # Within one lap an extinct population may flare up, and move the others by vastly more than its own size. So the
    # ellipsoid is built in units of that population which move them by no more than 1.
    effect = np.abs(cycles.return_map * ~frame.extinct[:, :, None]).max(axis=1)
    weight = np.where(frame.extinct, np.maximum(effect, 1), 1)[:, None, :]
    modal = contracting_shape(weight.swapaxes(1, 2) * cycles.return_map / weight)
    # Across the section it is thinner than along any of its own axes.
    thinnest = length(modal).max(axis=1)  # the inverse of that half-axis
    projector = on_section(cycles.normal)
    shape = combined(modal @ projector, 2 * thinnest[:, None, None] * outer(cycles.normal, cycles.normal))
    edge = frame.on_surface(shape, _directions_in_section(dynamics, shape, projector), absent) / weight
    shape = shape * weight
    rtol_per_radius = _ERROR * (1 - multiplier) / thinnest
    window = time_window(dynamics, orbits, cycles.period)

    def check(rows: Indices, radius: Numbers) -> Rung:
        here = take(frame, rows)
        offsets = edge[rows] * radius[:, None, None]
        owner = repeated(len(rows), edge.shape[1])
        cycle = rows[owner]
        legs = Leg(
            point=orbits.point[cycle],
            start=dynamics.position(here.states(offsets).reshape(-1, n)),
            rtol=np.clip(rtol_per_radius[rows] * radius, *_RTOL_RANGE)[owner],
            budget=4 * (laps * cycles.steps)[cycle] + 256,
            traps=own_trap(owner),
            after=(laps * cycles.period - window)[cycle],
            until=(laps * cycles.period + window)[cycle],
            pauses=True,
        )
        wider = shape[rows] / (_CAUGHT_WITHIN * radius[:, None, None])
        end = dynamics.follow(legs, here.trap(wider, patience=np.inf, normal=cycles.normal[rows]))
        returned = (end.captured & (end.crossing_time < legs.until)).reshape(len(rows), -1)

        # In this metric the edge lies at 1.
        metric = shape[rows] @ projector[rows] / radius[:, None, None]
        images = here.offsets(dynamics.states(np.nan_to_num(end.crossing)).reshape(offsets.shape))
        true = length(apply(metric, images))
        predicted = length(apply(metric, apply(linear_map[rows], offsets)))
        return Rung(
            contracts=(returned & (true < 1 - MARGIN * (1 - predicted))).all(axis=1),
            linear=(np.abs(true - predicted) < LINEAR * (1 - predicted)).all(axis=1),
        )

    largest = _LARGEST_STROBED if dynamics.strobed else np.minimum(_OF_EXTENT * cycles.extent, _LARGEST)
    top = np.minimum(largest, frame.largest_radius(shape))
    rungs = _RUNGS_OF_A_MAP if dynamics.system.discrete else _RUNGS
    radius = BETWEEN_SAMPLES * safe_radius(top, np.full(len(top), rungs), check)
    holds = ~(radius < top * 0.5**rungs)
    patience = np.where(holds, np.inf if dynamics.strobed else _PATIENCE * cycles.period, np.nan)
    traps = frame.trap(shape / radius[:, None, None], patience=patience, normal=cycles.normal, absent=absent)
    return traps, rtol_per_radius * radius


def _directions_in_section(dynamics: Dynamics, shape: Matrices, projector: Matrices) -> Samples:
    """Spread evenly as the ellipsoid measures them."""
    n = dynamics.system.n
    # The last axis of this basis is the normal, along which a plane has no room.
    axes = np.linalg.svd(inverse(shape).swapaxes(1, 2) @ projector).U
    if dynamics.strobed:
        spread = directions(n, n - 1)
    else:
        spread = np.pad(directions(max(n - 1, 1), max(n - 3, 0)), ((0, 0), (0, 1)))[:, :n]
    return apply(projector @ inverse(shape) @ axes, spread[None])
