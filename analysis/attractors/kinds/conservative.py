"""Orbits of a flow that preserves volume. Nothing attracts there, so they make one neutral family.

Each start is checked by itself, and gets its own exponent. Closed neutral orbits are recognised in `cycles`.
"""

import numpy as np

from basinscope.analysis.attractors.kinds.exponents import Growth, generic_basis
from basinscope.analysis.attractors.kinds.interface import MATURE, Findings, Known, suspected
from basinscope.analysis.attractors.kinds.volumes import keeps_a_density, keeps_its_volume
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.variational import TangentProblem
from basinscope.analysis.linalg import length, without
from basinscope.analysis.rows import take

_AT_REST = 1e-6  # the speed, as a share of the Jacobian's largest entry
_IMAGINARY = 1e-7  # a real part up to this share of it is the rounding of a pair on the imaginary axis
# Units of its frame, within which an orbit has come back. In many dimensions close returns are rare, so an orbit that
# has stayed around for longer need come less close.
_BACK, _BACK_AT_LAST = 0.02, 0.2
_RTOL = 1e-7  # keeps the drift of an energy over a run near 1e-4
# Steps for a start's exponent, from 300 to 2,400 oscillations: the fewer starts share the effort, the more each gets.
_LEAST_STEPS, _MOST_STEPS, _EFFORT = 2**13, 2**16, 2**21
# Steps over which an orbit's own volume is watched. The first of a family must show what a cycle's multiplier of 1
# does: a loss below 1e-5 a lap. The later ones need only be told from the orbits that leave for an attractor.
_TO_JOIN, _TO_FOUND = 2**15, 2**18


def find_conserved(flow: Flow, orbits: Orbits, known: Known) -> Findings:
    """The orbits that rest at a centre, or come back closely after a long time, in a flow that preserves volume."""
    rows = np.flatnonzero(suspected(flow, orbits))
    if not len(rows) or not (rows := rows[_preserves_volume(flow, take(orbits, rows), known)]).size:
        return Findings.none(orbits)
    part = take(orbits, rows)
    frame = Frame(flow.chart, part.state, part.absent)
    rates, jacobian = frame.linearised(part.theta)
    jacobian = without(np.nan_to_num(jacobian), frame.extinct)
    values, scale = np.linalg.eigvals(jacobian), np.abs(jacobian).max(axis=(1, 2))
    centre = (length(rates) < _AT_REST * scale) & ~part.forced
    centre &= (np.abs(values.real).max(axis=1) < _IMAGINARY * scale) & (np.abs(values).max(axis=1) > _IMAGINARY * scale)
    near = np.minimum(_BACK * part.age / MATURE, _BACK_AT_LAST)
    end = flow.returns(part, frame, near, rtol=_RTOL, budget=8 * part.age, after=part.age * part.pace)
    state, turns = flow.system.wrap(part.state), flow.system.angle
    low, high = (np.where(turns, state, flow.chart.decode(u)) for u in (end.trough, end.peak))
    table = Attractors.at(part.point, state, kind=Kind.NEUTRAL_ORBITS, survives=~frame.extinct, min=low, max=high)
    members = centre | (end.outcome >= 0)
    return Findings(table.take(members), rows[members])


def _preserves_volume(flow: Flow, orbits: Orbits, known: Known) -> np.ndarray:
    preserves = keeps_a_density(flow, orbits)
    neutral = known.table.kind == Kind.NEUTRAL_ORBITS
    founded, drained = (np.isin(orbits.point, known.table.point[which]) for which in (neutral, ~neutral))
    rows = np.flatnonzero(
        ~preserves & (orbits.thorough | founded) & ((~orbits.absent).sum(axis=1) + orbits.forced >= 3)
    )
    rows = rows[keeps_its_volume(flow, take(orbits, rows), _TO_JOIN, drained[rows])]
    first = rows[~founded[rows]]
    preserves[rows] = True
    preserves[first] = keeps_its_volume(flow, take(orbits, first), _TO_FOUND, drained[first])
    return preserves


def start_exponents(flow: Flow, point: np.ndarray, starts: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """The largest Lyapunov exponent from each start of a neutral family: exactly 0 where its orbit looks regular."""
    absent, (thetas, periods, _) = flow.system.population & (starts == 0), take(flow.points, point)
    exponents = np.zeros(len(point))
    rows = np.flatnonzero((~absent).sum(axis=1) + np.isfinite(periods) >= 3)  # chaos needs three dimensions
    if len(rows):
        frame, basis = Frame(flow.chart, starts[rows], absent[rows]), generic_basis(absent[rows].astype(int))
        problem = TangentProblem(
            frame.centre, frame.logged, basis, frame.unit, thetas[rows], periods[rows], 0, _RTOL, 0
        )
        run = Growth(flow, problem._replace(phase=phase[rows]), _LEAST_STEPS / 32)
        steps = np.clip(_EFFORT // len(rows), _LEAST_STEPS, _MOST_STEPS)
        run.extend(np.arange(len(rows)), steps)
        exponents[rows] = np.where(run.regular(steps), 0.0, run.total.growth[:, 0] / run.total.t)
    return exponents
