"""Equilibria at which the field has no derivative. Eigenvalues prove nothing there, so orbits decide.

Orbits from spheres around the point, of sizes over several decades, must all come far closer to it. Near a corner a
field looks the same at every scale, so what holds for the smallest sphere holds below it. The spheres are only sampled,
and a narrow sector from which orbits leave can be missed.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Mask, Numbers, SampleNumbers, Samples, States
from basinscope.analysis.attractors.kinds.equilibrium.linearised import Equilibria
from basinscope.analysis.attractors.kinds.trapping import STEP_ERROR, directions
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.dynamics.flows.flow import Flow
from basinscope.analysis.dynamics.flows.local import linearised
from basinscope.analysis.dynamics.interface import FreeOrbits
from basinscope.analysis.integration.field import rates_at
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.legs import Leg, TrapRange
from basinscope.analysis.linalg import NONZERO, diagonal, finite_part, has_complex_pair, length
from basinscope.analysis.rows import first_of_each, repeated, take

_NEAR = 0.1  # box sides: only an orbit that is this close to the point speaks for it
_RADII = 10.0 ** np.arange(-5, 0)  # of the spheres, in units of a frame. The first lies in the layer of any jump
_LEAST_SPHERES = 3  # that must pass, from the smallest up
_CLOSER = 100  # how many times closer an orbit must come, so that no mere swing of an ellipse passes
_STRAY = 100  # radii: an orbit that goes further out first was not held by the point
_STEPS = 2**14
_RTOL = 1e-5  # of the radius
_TIGHTEST = 1e-11


class _Sphere(NamedTuple):
    """What the orbits from one sphere around each point showed."""

    contracts: Mask
    rate: Numbers  # the slowest at which one of them came closer


def on_kinks(flow: Flow, orbits: FreeOrbits, roots: Equilibria) -> Attractors:
    """The attractors among the orbits' `roots` at which the field is not smooth: at most one for each point."""
    system = flow.system
    near = length(system.difference(orbits.state, roots.frame.state) / system.width) < _NEAR
    rows = np.flatnonzero(~roots.smooth & near)
    rows = rows[first_of_each(orbits.point[rows])]
    if not len(rows):
        return Attractors.empty(system.n)
    orbits = take(orbits, rows)
    frame = take(roots.frame, rows)

    ball = diagonal(np.ones(frame.state.shape))
    surface = frame.on_surface(ball, np.tile(directions(system.n, 2 * system.n), (len(rows), 1, 1)), orbits.absent)
    rates = rates_at(system, orbits.theta, frame.states(_RADII[-1] * surface))
    surface *= np.isfinite(rates).all(axis=2, keepdims=True)  # where the field is not defined, no orbit begins

    spheres = [_from_sphere(flow, orbits, frame, surface, radius) for radius in _RADII]
    passed = np.cumprod([sphere.contracts for sphere in spheres], axis=0).sum(axis=0)
    radius = _RADII[np.maximum(passed - 2, 0)]  # a sphere inside the largest that passed, as samples are few
    rate = spheres[0].rate
    table = Attractors.at(
        orbits.point,
        frame.state,
        kind=np.where(_turns(orbits, frame, surface), Kind.SPIRAL, Kind.NODE),
        survives=~frame.extinct,
        face_only=orbits.absent.any(axis=1),
        spectrum=np.where(np.arange(system.n) == 0, -rate[:, None], np.nan),
        return_rate=rate,
        trap=frame.trap(ball / radius[:, None, None], absent=orbits.absent),
        tolerance=STEP_ERROR * radius,
        stiff=flow.stiff,
    )
    return table.take(passed >= _LEAST_SPHERES)


def _from_sphere(flow: Flow, orbits: FreeOrbits, frame: Frame, surface: Samples, radius: float) -> _Sphere:
    """Whether every orbit from a sphere comes far closer without straying."""
    count, samples, n = surface.shape
    owner = repeated(count, samples)
    legs = Leg(
        point=orbits.point[owner],
        start=flow.position(frame.states(radius * surface).reshape(-1, n)),
        rtol=max(_RTOL * radius, _TIGHTEST),
        budget=_STEPS / flow.step_cost,
        traps=TrapRange(first=owner, count=1, sections=0),
    )
    core = frame.trap(diagonal(np.full((count, n), _CLOSER / radius)))
    end = flow.follow(legs, core)

    def distance(u: States) -> SampleNumbers:
        return length(frame.offsets(flow.states(u).reshape(surface.shape)))

    furthest = np.maximum(distance(end.peak), distance(end.trough))
    held = end.captured.reshape(count, samples) & (furthest < _STRAY * radius)
    rate = np.log(radius / np.maximum(distance(end.position.u), NONZERO)) / end.elapsed.reshape(count, samples)
    used = surface.any(axis=2)
    return _Sphere(contracts=(held | ~used).all(axis=1), rate=np.where(used, rate, np.inf).min(axis=1))


def _turns(orbits: FreeOrbits, frame: Frame, surface: Samples) -> Mask:
    """Whether the flow turns on every side of each point: its Jacobian has a complex pair all around."""
    count, samples, n = surface.shape
    owner = repeated(count, samples)
    around = take(frame, owner)._replace(state=frame.states(_RADII[0] * surface).reshape(-1, n))
    values = np.linalg.eigvals(finite_part(linearised(around, orbits.theta[owner]).jacobian))
    return np.asarray(has_complex_pair(values).reshape(count, samples).all(axis=1))
