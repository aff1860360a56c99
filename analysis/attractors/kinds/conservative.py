"""Orbits of a flow that preserves volume. Nothing attracts there, so they make one neutral family.

Each start is checked by itself, and gets its own exponent. Closed neutral orbits are recognised in `cycles`.
"""

import numpy as np

from basinscope.analysis.attractors.kinds.exponents import Growth, generic_basis
from basinscope.analysis.attractors.kinds.interface import MATURE, Findings, Known, suspected
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.field import box_points, rates_at
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.variational import TangentProblem
from basinscope.analysis.linalg import length, without
from basinscope.analysis.rows import take

_SPARE_PROBES = 8  # generic states and times, beyond the unknowns of the density
_FEW_STATES = 8  # with more, only the constant density is tried
_CLOSE = 0.05  # of the way from the orbit to a probe in the box
_NUDGE = 1e-5  # of a unit: central differences then have ten digits
_NO_DIVERGENCE = 1e-8  # of each probe's speed: a hundred times the error of those differences
_INDEPENDENT = 1e-7  # the least singular value that counts. A conserved quantity gives one that is mere rounding
_AT_REST = 1e-6  # the speed, as a share of the Jacobian's largest entry
_IMAGINARY = 1e-7  # a real part up to this share of it is the rounding of a pair on the imaginary axis
# Units of its frame, within which an orbit has come back. In many dimensions close returns are rare, so an orbit that
# has stayed around for longer need come less close.
_BACK, _BACK_AT_LAST = 0.02, 0.2
_RTOL = 1e-7  # keeps the drift of an energy over a run near 1e-4
# Steps for a start's exponent, from 300 to 2,400 oscillations: the fewer starts share the effort, the more each gets.
_LEAST_STEPS, _MOST_STEPS, _EFFORT = 2**13, 2**16, 2**21
_SHEAR = 50  # times the steps: on a regular orbit tangents grow no faster than those do


def find_conserved(flow: Flow, orbits: Orbits, known: Known) -> Findings:
    """The orbits that rest at a centre, or come back closely after a long time, in a flow that preserves volume."""
    rows = np.flatnonzero(suspected(flow, orbits))
    if not len(rows) or not (rows := rows[_preserves_volume(flow, take(orbits, rows))]).size:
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


def _preserves_volume(flow: Flow, orbits: Orbits) -> np.ndarray:
    """Whether the flow on each orbit's face keeps some smooth density, as a thermostat's keeps a Gaussian one.

    The density's logarithm is sought as a quadratic in the chart: its rate along the flow must cancel the divergence.
    """
    system, n = flow.system, flow.system.n
    _, first, case = np.unique(np.column_stack([orbits.point, orbits.absent]), True, True, axis=0)
    plain = np.flatnonzero(~system.angle) if n <= _FEW_STATES else np.zeros(0, int)
    i, j = (plain[k] for k in np.triu_indices(len(plain)))
    probes = 2 * (_SPARE_PROBES + len(plain) + len(i))
    probed = take(orbits, np.repeat(first, probes))
    # Far out in the box the rates may be so large that their rounding hides a divergence: half the probes stay close.
    reach = np.where(np.arange(len(probed.point)) % 2, 1.0, _CLOSE)[:, None]
    y = probed.state + reach * (np.tile(box_points(system, probes), (len(first), 1)) - probed.state)
    frame = Frame(flow.chart, y * ~probed.absent, probed.absent)
    t = np.sqrt(np.arange(len(probed.point)) % probes) * np.where(probed.forced, probed.period, 0.0)

    def rates(offsets: np.ndarray) -> np.ndarray:
        y = frame.states(offsets * ~probed.absent[:, None])
        return rates_at(system, probed.theta, y, t[:, None]) / np.where(frame.logged[:, None], y, 1.0)

    nudges = _NUDGE * np.eye(n)[None]
    slopes = np.einsum("rii->ri", rates(nudges) - rates(-nudges)) / (2 * _NUDGE * frame.unit)
    u, f = frame.centre, rates(np.zeros((1, 1, n)))[:, 0]
    speed = np.abs(f / frame.unit).max(axis=1, keepdims=True)
    terms = (np.hstack([f[:, plain], f[:, i] * u[:, j] + u[:, i] * f[:, j]]) / speed).reshape(len(first), probes, -1)
    terms = np.nan_to_num(terms / np.abs(terms).max(axis=1, keepdims=True), posinf=0, neginf=0)
    divergence = (slopes.sum(axis=1, keepdims=True) / speed).reshape(-1, probes, 1)
    left = divergence - terms @ (np.linalg.pinv(terms, rcond=_INDEPENDENT) @ divergence)
    return (np.abs(left).max(axis=(1, 2)) <= _NO_DIVERGENCE)[case.ravel()]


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
        growth = run.total.growth[:, 0]
        exponents[rows] = np.where(growth < np.log(_SHEAR * steps), 0.0, growth / run.total.t)
    return exponents
