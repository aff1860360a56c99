"""Traps for cycles: a patch of a section that the true return map sends into itself."""

import numpy as np

from basinscope.analysis.attractors.kinds.periodic.returns import time_window
from basinscope.analysis.attractors.kinds.periodic.shooting import Shot
from basinscope.analysis.attractors.kinds.trapping import (
    BETWEEN_SAMPLES,
    LINEAR,
    MARGIN,
    contracting_shape,
    directions,
    safe_radius,
)
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import apply, combined, inverse, length

_RUNGS = 18  # halvings of the radius: below that, a return's error is as large as the patch
# The largest radius tried, in units of the frame. An unforced cycle's patch must also keep clear of its far side.
_LARGEST_FORCED, _LARGEST, _OF_EXTENT = 0.5, 0.7, 0.25
_ERROR = 1e-3  # of what a return gains, that a step's error may be
_FLIPS = -0.5  # a multiplier below this is tested over two returns, which cancels the map's quadratic term
_PATIENCE = 1.5  # periods for which an orbit watches this section before another


def patches(
    flow: Flow, orbits: Orbits, shot: Shot, absent: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cycle's trap (NaN if none holds) and the tolerance it needs. `slack` is 1 less the largest multiplier."""
    frame, n = Frame(flow.chart, shot.state, orbits.fading), flow.system.n
    laps = 1 + (np.linalg.eigvals(shot.return_map).real.min(axis=1) < _FLIPS)
    image_of = np.where(laps[:, None, None] == 2, shot.return_map @ shot.return_map, shot.return_map)
    along = shot.normal[:, :, None] * shot.normal[:, None, :]
    across = np.eye(n)[None] - along
    modal = contracting_shape(shot.return_map)
    shape = combined(modal @ across, 2 * length(modal).max(axis=1)[:, None, None] * along)
    # The last axis of this basis is the normal, along which a section has no room.
    axes = np.linalg.svd(inverse(shape).swapaxes(1, 2) @ across)[0]
    in_section = np.pad(directions(max(n - 1, 1), max(n - 3, 0)), ((0, 0), (0, 1)))
    spread = directions(n, n - 1) if orbits.forced.any() else in_section
    surface = frame.shell(shape, apply(across @ inverse(shape) @ axes, spread[None, :, :n]), absent)
    error = _ERROR * slack / length(modal).max(axis=1)  # for a radius of 1, across the thinnest axis
    samples, window = surface.shape[1], time_window(orbits, shot.duration)

    def check(rows: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here, offsets = frame.take(rows), surface[rows] * radius[:, None, None]
        each = np.repeat(np.arange(len(rows)), samples)
        source, rtol = rows[each], np.clip(error[rows] * radius, 1e-12, 1e-5)[each]
        u, budget = flow.chart.encode(here.states(offsets)).reshape(-1, n), 4 * (laps * shot.steps)[source] + 256
        problem = flow.problem(u, orbits.point[source], rtol, budget, each, pause=1.0)
        around = here.trap(shape[rows] / (3 * radius[:, None, None]), np.inf, shot.normal[rows])
        after, until = (laps * shot.duration - window)[source], (laps * shot.duration + window)[source]
        end = flow.follow(problem._replace(after=after, until=until), around)
        back = ((end.outcome >= 0) & (end.crossing_time < until)).reshape(-1, samples)
        image = here.offsets(flow.chart.decode(np.nan_to_num(end.crossing)).reshape(offsets.shape))
        metric = shape[rows] @ across[rows] / radius[:, None, None]
        reach, linear = (length(apply(metric, v)) for v in (image, apply(image_of[rows], offsets)))
        contracts = back & (reach < 1 - MARGIN * (1 - linear))
        return contracts.all(axis=1), (np.abs(reach - linear) < LINEAR * (1 - linear)).all(axis=1)

    top = np.where(orbits.forced, _LARGEST_FORCED, np.minimum(_OF_EXTENT * shot.size, _LARGEST))
    top = np.minimum(top, frame.room(shape))
    radius = BETWEEN_SAMPLES * safe_radius(top, np.full(len(top), _RUNGS), check)
    patience = np.where(orbits.forced, np.inf, _PATIENCE * shot.duration)
    patience[radius < top * 0.5**_RUNGS] = np.nan
    return frame.trap(shape / radius[:, None, None], patience, shot.normal, absent), error * radius
