"""Neutral orbits: those of a flow or a map that preserves volume. Nothing attracts there, so they make one family.

An orbit is a member if volume is preserved where it goes (`volumes` has those tests), and if it either rests at a
centre or comes back closely after a long time, as Poincare's recurrence theorem says that a bounded one must. Each
start is checked by itself, and gets its own largest exponent. Closed neutral orbits are recognised by `cycle`.

A damping too weak to show in these runs passes for none, and a chaotic orbit that clings to a torus for regular.
"""

import numpy as np

from basinscope.analysis.arrays import Integers, Mask, Numbers, States
from basinscope.analysis.attractors.kinds.cycle.returns import next_return
from basinscope.analysis.attractors.kinds.interface import MATURE, Definition, Findings, Known
from basinscope.analysis.attractors.kinds.tangents import Growth, generic_basis, tangent_legs
from basinscope.analysis.attractors.kinds.volumes import has_unit_determinant, keeps_a_density, keeps_its_volume
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.dynamics.flows.flow import Flow
from basinscope.analysis.dynamics.flows.local import linearised
from basinscope.analysis.dynamics.forced import ForcedFlow
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.dynamics.maps import Map
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import length, without
from basinscope.analysis.rows import take

_RTOL = 1e-7  # keeps the drift of an energy over a run near 1e-4

# A centre, in shares of its Jacobian's largest entry.
_AT_REST = 1e-6  # the speed
_IMAGINARY = 1e-7  # a real part up to this is the rounding of a pair on the imaginary axis

# Units of its frame, within which an orbit has come back. In many dimensions close returns are rare, so an orbit that
# has stayed around for longer need come less close.
_BACK_WHEN_MATURE = 0.02
_BACK_AT_LAST = 0.2
_WAIT = 8  # times its steps so far

# Steps over which an orbit's own volume is watched.
_TO_FOUND = 2**18  # the first of a family must show what a cycle's multiplier of 1 does: a loss below 1e-5 a lap
_TO_JOIN = 2**15  # the later ones need only be told from the orbits that leave for an attractor

# Steps for a start's exponent, from 300 to 2,400 oscillations: the fewer starts share the effort, the more each gets.
_EFFORT = 2**21
_LEAST_STEPS = 2**13
_MOST_STEPS = 2**16
_SETTLING_STEPS = 256


def _find(dynamics: Dynamics, orbits: FreeOrbits, known: Known) -> Findings:
    rows = np.flatnonzero((orbits.steps * dynamics.step_cost >= MATURE) & (orbits.living > 0))
    if len(rows):
        rows = rows[_preserves_volume(dynamics, take(orbits, rows), known)]
    if not len(rows):
        return Findings.none(dynamics)

    orbits = take(orbits, rows)
    frame = dynamics.frame(orbits.state, orbits.absent)
    end = next_return(
        dynamics,
        orbits,
        frame,
        radius=np.minimum(_BACK_WHEN_MATURE * orbits.steps / MATURE, _BACK_AT_LAST),
        rtol=_RTOL,
        budget=_WAIT * orbits.steps,
        after=orbits.steps * orbits.pace,
    )
    members = end.captured if dynamics.strobed else end.captured | _at_a_centre(frame, orbits)
    state = dynamics.system.wrap(orbits.state)
    table = Attractors.at(
        orbits.point,
        state,
        kind=Kind.NEUTRAL_ORBITS,
        survives=~frame.extinct,
        min=np.where(dynamics.system.angle, state, dynamics.states(end.trough)),
        max=np.where(dynamics.system.angle, state, dynamics.states(end.peak)),
    )
    return Findings(attractors=table.take(members), source=rows[members])


def _preserves_volume(dynamics: Dynamics, orbits: FreeOrbits, known: Known) -> Mask:
    """With some density everywhere, or else along each orbit, which is costly to show."""
    if dynamics.system.discrete:
        return has_unit_determinant(dynamics, orbits)
    preserves = keeps_a_density(dynamics, orbits)
    is_neutral = known.table.kind == Kind.NEUTRAL_ORBITS
    has_family = np.isin(orbits.point, known.table.point[is_neutral])
    has_attractor = np.isin(orbits.point, known.table.point[~is_neutral])
    in_doubt = ~preserves & (orbits.thorough | has_family) & _has_three_dimensions(dynamics, orbits.state)

    rows = np.flatnonzero(in_doubt)
    preserves[rows] = keeps_its_volume(dynamics, take(orbits, rows), _TO_JOIN, beside_attractor=has_attractor[rows])
    rows = np.flatnonzero(in_doubt & preserves & ~has_family)
    preserves[rows] = keeps_its_volume(dynamics, take(orbits, rows), _TO_FOUND, beside_attractor=has_attractor[rows])
    return preserves


def _has_three_dimensions(dynamics: Dynamics, state: States) -> Mask:
    """Counting time, and not the absent populations. With fewer, a neutral orbit closes."""
    absent = dynamics.system.population & (state == 0)
    return (~absent).sum(axis=1) + dynamics.strobed >= 3


def _at_a_centre(frame: Frame, orbits: FreeOrbits) -> Mask:
    rates, jacobian = linearised(frame, orbits.theta)
    jacobian = without(np.nan_to_num(jacobian), frame.extinct)
    values = np.linalg.eigvals(jacobian)
    scale = np.abs(jacobian).max(axis=(1, 2))
    imaginary = np.abs(values.real).max(axis=1) < _IMAGINARY * scale
    turns = np.abs(values).max(axis=1) > _IMAGINARY * scale
    return (length(rates) < _AT_REST * scale) & imaginary & turns


def start_exponents(dynamics: Dynamics, point: Integers, starts: States, phase: Numbers) -> Numbers:
    """The largest Lyapunov exponent from each start of a neutral family: exactly 0 where its orbit looks regular."""
    exponents = np.zeros(len(point))
    rows = np.flatnonzero(_has_three_dimensions(dynamics, starts))
    if not len(rows):
        return exponents
    frame = Frame.at(dynamics.chart, starts[rows])
    legs = tangent_legs(point[rows], frame, generic_basis(frame.extinct.astype(int)), rtol=_RTOL)
    run = Growth(dynamics, legs._replace(phase=phase[rows]), settling_steps=_SETTLING_STEPS)
    steps = np.clip(_EFFORT // len(rows), _LEAST_STEPS, _MOST_STEPS)
    run.extend(np.arange(len(rows)), steps)
    exponents[rows] = np.where(run.regular(steps), 0.0, run.total.growth[:, 0] / run.total.elapsed)
    return exponents


def _same(dynamics: Dynamics, found: Attractors, known: Attractors) -> Mask:
    """All neutral orbits of one face make one family."""
    return np.ones(len(found), bool)


DEFINITION = Definition(
    labels=(Kind.NEUTRAL_ORBITS,),
    same=_same,
    find=_find,
    needs=(Flow, ForcedFlow, Map),
    despite_resets=False,
    family=True,
    continuum=True,
)
