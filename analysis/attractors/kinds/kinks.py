"""Equilibria at which the field has no derivative. Eigenvalues prove nothing there, so orbits decide.

Orbits from spheres around the point, of sizes over several decades, must all come far closer to it. Near a corner a
field looks the same at every scale, so what holds for the smallest sphere holds below it.
"""

import numpy as np

from basinscope.analysis.attractors.kinds.linearised import Linearised
from basinscope.analysis.attractors.kinds.trapping import STEP_ERROR, directions
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import diagonal, has_complex_pair, length
from basinscope.analysis.rows import take

_NEAR = 0.1  # box sides: only an orbit that is this close to the point speaks for it
_RADII = 10.0 ** -np.arange(1, 6)  # of the spheres, in box sides. The last lies in the layer of any jump
_LEAST_SPHERES = 3  # that must pass, from the smallest up
_CLOSER = 100  # how many times closer an orbit must come, so that no mere swing of an ellipse passes
_STRAY = 100  # radii: an orbit that goes further out first was not held by the point
_STEPS = 2**14


def on_kinks(flow: Flow, orbits: Orbits, linear: Linearised) -> Attractors:
    """The attractors among the equilibria in `linear`, one for each orbit, at which the field is not smooth."""
    system, n = flow.system, flow.system.n
    near = length(system.difference(orbits.state, linear.frame.state) / system.width) < _NEAR
    rows = np.flatnonzero(~linear.smooth & near)
    rows = rows[np.unique(orbits.point[rows], return_index=True)[1]]
    orbits, frame = take(orbits, rows), linear.frame.take(rows)
    if not len(rows):
        return Attractors.at(orbits.point, frame.state)
    ball = diagonal(np.ones(frame.state.shape))
    sphere = frame.shell(ball, np.tile(directions(n, 2 * n), (len(rows), 1, 1)), orbits.absent)
    sphere *= np.isfinite(rates_at(system, orbits.theta, frame.states(_RADII[0] * sphere))).all(axis=2, keepdims=True)
    passed, rates = zip(*(_contracts(flow, orbits, frame, sphere, radius) for radius in _RADII[::-1]))
    spheres, rate = np.cumprod(passed, axis=0).sum(axis=0), rates[0]
    radius = _RADII[::-1][np.maximum(spheres - 2, 0)]  # a sphere inside the largest that passed, as samples are few
    table = Attractors.at(
        orbits.point,
        frame.state,
        kind=np.where(_turns(orbits, frame, sphere), Kind.SPIRAL, Kind.NODE),
        survives=~frame.extinct,
        face_only=orbits.absent.any(axis=1),
        spectrum=np.where(np.arange(n) == 0, -rate[:, None], np.nan),
        return_rate=rate,
        trap=frame.trap(ball / radius[:, None, None], absent=orbits.absent),
        tolerance=STEP_ERROR * radius,
        stiff=flow.stepper.implicit,
    )
    return table.take(spheres >= _LEAST_SPHERES)


def _contracts(
    flow: Flow, orbits: Orbits, frame: Frame, sphere: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Whether every orbit from a sphere comes far closer without straying, and the slowest rate at which one does."""
    chart, (count, samples, n) = flow.chart, sphere.shape
    each, u = np.repeat(np.arange(count), samples), chart.encode(frame.states(radius * sphere)).reshape(-1, n)
    core = frame.trap(diagonal(np.full((count, n), _CLOSER / radius)))
    rtol = max(1e-5 * radius, 1e-11)
    end = flow.follow(flow.problem(u, orbits.point[each], rtol, _STEPS / flow.step_cost, each, 1, 0), core)
    last, high, low = (
        length(frame.offsets(chart.decode(a).reshape(sphere.shape))) for a in (end.u, end.peak, end.trough)
    )
    held = (end.outcome.reshape(count, samples) >= 0) & (np.maximum(high, low) < _STRAY * radius)
    rate = np.log(radius / np.maximum(last, 1e-300)) / end.elapsed.reshape(count, samples)
    used = sphere.any(axis=2)
    return (held | ~used).all(axis=1), np.where(used, rate, np.inf).min(axis=1)


def _turns(orbits: Orbits, frame: Frame, sphere: np.ndarray) -> np.ndarray:
    """Whether the flow turns on every side of each point: its Jacobian has a complex pair all around."""
    count, samples, n = sphere.shape
    each = np.repeat(np.arange(count), samples)
    around = Frame(frame.chart, frame.states(_RADII[-1] * sphere).reshape(-1, n), frame.extinct[each])
    values = np.linalg.eigvals(np.nan_to_num(around.linearised(orbits.theta[each])[1], posinf=0, neginf=0))
    return np.asarray(has_complex_pair(values).reshape(count, samples).all(axis=1))
