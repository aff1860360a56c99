"""Chaos and tori: converged Lyapunov exponents, from copies of an orbit that all stay on one and the same set.

Each step of the evidence is taken for many orbits at once, the cheapest first, and drops those that fail it.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.attractors.kinds.exponents import Growth, generic_basis
from basinscope.analysis.attractors.kinds.interface import Findings, Known, suspected
from basinscope.analysis.attractors.kinds.irregular.clouds import covers, dimension
from basinscope.analysis.attractors.kinds.irregular.ensembles import COPIES, RTOL, Ensemble, endured, recurrent
from basinscope.analysis.attractors.kinds.irregular.patches import patches
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.lanes import sizes
from basinscope.analysis.integration.tangents import statistics, tangent_problem
from basinscope.analysis.integration.variational import TangentSolution
from basinscope.analysis.linalg import apply, inverse, length, without
from basinscope.analysis.rows import take

_AT_ONCE = 64  # orbits, at least: their copies refill a CPU's lanes many times, and their clouds stay in its cache
_PASS = 1024  # steps between looks at the exponents; later a quarter of those so far
# The steps of each copy before the exponents are given up: between these bounds, a multiple of the orbit's age.
_LEAST_EFFORT, _MOST_EFFORT, _EFFORT_BY_AGE = 2**16, 3 * 2**16, 3
_FOR_PRECISION = 8  # steps times the precision squared: twice what most need. The others keep a larger error
# Growth is the logarithm of a tangent's stretching, over the whole run.
_STRETCHED = 10.0  # more than shear could give in the longest run, where lengths grow only as time does
_NEUTRAL = 3.0  # what changes of speed and shear can give along a torus, once the tangents have settled
_OUTLIERS = 2  # copies that may have up to twice that: a torus near a resonance has rare stretches of high speed
_CONTRACTED = -12.0  # less than any slowing down beside a saddle gives
_SIGNIFICANT = 5  # standard errors by which the largest exponent must exceed zero
_UNANIMOUS = 0.4  # of the mean exponent, that every copy must have: one that fell on a cycle has less
_DISSIPATIVE = 1e-3  # of the largest exponent, by which volumes must shrink, or nothing attracts
_FILLS = 0.4  # how closely a section's dimension must match the number of zero exponents
_AT_A_SADDLE = 10 * RTOL  # a distance from an equilibrium that the solver's errors rival
_HABITUAL = 1 / 8  # of its steps, spent that close. Chaos that merely holds a saddle seldom comes so close
_DECAYS = 4  # standard errors below zero, for a mode to count as decaying


class _Spectra(NamedTuple):
    """The exponents of each orbit's copies, in the order of `generic_basis`."""

    growth: np.ndarray  # (orbits, copies, n)
    mean: np.ndarray
    error: np.ndarray
    duration: np.ndarray  # of a copy, on average


def find_irregular(flow: Flow, orbits: Orbits, known: Known) -> Findings:
    """The chaotic attractors and tori that these orbits lie on; at most one for each parameter point."""
    room = (~orbits.fading).sum(axis=1) + orbits.forced + flow.system.angle.any()
    rows = np.flatnonzero(orbits.thorough & suspected(flow, orbits) & (room >= 3))
    if not len(rows):
        return Findings.none(orbits)
    recurs, sections = recurrent(flow, take(orbits, rows))
    irregular = np.flatnonzero(recurs)
    chosen = irregular[np.unique(orbits.point[rows[irregular]], return_index=True)[1]]
    tables, at_once = [Findings.none(orbits).attractors], max(_AT_ONCE, 2 * sizes(flow.stepper).lanes // COPIES)
    for first in range(0, len(chosen), at_once):
        part = chosen[first : first + at_once]
        tables += _verified(flow, endured(flow, take(orbits, rows[part]), take(sections, part), known), known)
    table = Attractors.concat(tables)
    return Findings(
        table, rows[chosen[np.searchsorted(orbits.point[rows[chosen]], table.point)]], irregular=rows[irregular]
    )


def _verified(flow: Flow, ensemble: Ensemble, known: Known) -> list[Attractors]:
    if len(ensemble.cloud):
        ensemble = ensemble.take(_stays_put(ensemble.cloud) & ~_lingers(flow, ensemble))
    if not len(ensemble.cloud):
        return []
    spectra, run = _converged(flow, ensemble, known.precision)
    kind, (absent, invaded) = _kinds(flow, ensemble, spectra), _invaders(flow, ensemble.orbits, spectra)
    rows = np.flatnonzero((kind != Kind.NONE) & ~invaded)
    if not len(rows):
        return []
    table = _described(flow, ensemble, spectra, run).take(rows)
    table.kind[:], table.face_only[:] = kind[rows], absent[rows].any(axis=1)
    table.state, table.trap, table.lap = patches(flow, ensemble.take(rows), absent[rows], known)
    return [table.take(~np.isnan(table.trap[:, 0]))]


def _stays_put(cloud: np.ndarray) -> np.ndarray:
    """Whether early and late crossings fill the same set, and every copy fills all of it."""
    count, third, n = len(cloud), cloud.shape[2] // 3, cloud.shape[3]
    early, late = (
        part[:, :: COPIES // 4].reshape(count, -1, n) for part in (cloud[:, :, :third], cloud[:, :, -third:])
    )
    sample = cloud[:, :, -third::5].reshape(count, 1, -1, n)
    return covers(early, late) & covers(late, early) & covers(cloud, sample).all(axis=1)


def _lingers(flow: Flow, ensemble: Ensemble) -> np.ndarray:
    """Whether an orbit keeps coming so close to equilibria that errors decide when and where it leaves them.

    That makes a heteroclinic cycle look like weak chaos. One implicit step as long as a lap gives the distance, since
    speed alone would not tell an equilibrium from a slow manifold.
    """
    orbits, frame = ensemble.orbits, ensemble.orbits.limit(flow.chart)
    offsets = frame.offsets(ensemble.samples) * ~frame.extinct[:, None]
    by_speed = np.argsort(length(frame.velocities(orbits.theta, offsets)), axis=1)
    slow = frame.states(offsets)[np.arange(len(offsets)), by_speed[:, int(_HABITUAL * offsets.shape[1])]]
    rates, jacobian = map(np.nan_to_num, Frame(flow.chart, slow, frame.extinct).linearised(orbits.theta))
    step = inverse(np.eye(flow.system.n) / ensemble.lap_time[:, None, None] - without(jacobian, frame.extinct))
    return length(apply(step, rates[:, None])[:, 0]) < _AT_A_SADDLE


def _converged(flow: Flow, ensemble: Ensemble, precision: float) -> tuple[_Spectra, TangentSolution]:
    """Follow the copies' tangents until each orbit is clearly chaotic, clearly on a cycle, or out of steps."""
    orbits, each = ensemble.orbits, np.repeat(np.arange(len(ensemble.cloud)), COPIES)
    frame, basis = orbits.limit(flow.chart), generic_basis(orbits.fading.astype(int) + orbits.absent)
    problem = take(tangent_problem(orbits, frame, basis, np.inf, RTOL, 0), each)
    u = flow.chart.encode(ensemble.state.reshape(len(each), -1), frame.logged[each])
    run = Growth(flow, problem._replace(u=u, phase=ensemble.phase.ravel()), _PASS / 2 / flow.step_cost)
    effort = np.clip(_EFFORT_BY_AGE * orbits.age * flow.step_cost, _LEAST_EFFORT, _MOST_EFFORT)
    going, steps = np.ones(len(effort), bool), 0
    while going.any():
        more = max(_PASS, steps // 4)
        run.extend(np.flatnonzero(going[each]), more / np.sqrt(flow.step_cost))
        spectra, steps = _spectra(flow, orbits, run.total), steps + more
        precise = (spectra.error[:, 0] < precision * spectra.mean[:, 0]) | (steps > _FOR_PRECISION / precision**2)
        going &= (
            ~(_chaotic(spectra) & precise)
            & ~_on_a_cycle(orbits, spectra)
            & np.isfinite(spectra.mean).all(axis=1)
            & (steps < effort)
        )
    return spectra, run.total


def _spectra(flow: Flow, orbits: Orbits, run: TangentSolution) -> _Spectra:
    count = len(orbits.point)
    growth, time = run.growth.reshape(count, COPIES, -1).copy(), run.t.reshape(count, COPIES, 1)
    if flow.stepper.implicit:
        missing = run.divergence.reshape(count, COPIES) - growth.sum(axis=2)
        growth[np.arange(count), :, (~orbits.fading).sum(axis=1) - 1] += missing
    duration = time.mean(axis=1)
    error = np.hypot((growth / time).std(axis=1, ddof=1), 1 / duration) / np.sqrt(COPIES)
    return _Spectra(growth, growth.mean(axis=1) / duration, error, duration[:, 0])


def _chaotic(spectra: _Spectra) -> np.ndarray:
    growth = spectra.growth[:, :, 0]
    stretched = growth.min(axis=1) > np.maximum(_UNANIMOUS * growth.mean(axis=1), _STRETCHED)
    return stretched & (spectra.mean[:, 0] > _SIGNIFICANT * spectra.error[:, 0])


def _on_a_cycle(orbits: Orbits, spectra: _Spectra) -> np.ndarray:
    """Whether for some copy nothing stretches, and everything across the flow contracts."""
    across = spectra.growth[np.arange(len(orbits.point)), :, np.where(orbits.forced, 0, 1)]
    return np.count_nonzero((across < 2 * _CONTRACTED) & (spectra.growth[:, :, 0] < _NEUTRAL), axis=1) > 0


def _kinds(flow: Flow, ensemble: Ensemble, spectra: _Spectra) -> np.ndarray:
    orbits, n = ensemble.orbits, spectra.mean.shape[1]
    living = np.arange(n)[None] < (~orbits.fading).sum(axis=1)[:, None]
    rates = spectra.growth * living[:, None] / spectra.duration[:, None, None]
    loss = -flow.system.own_exponents(rates).sum(axis=2)
    noise = loss.std(axis=1, ddof=1) / np.sqrt(COPIES)  # a volume that only swings can lose a little in any one run
    shrinks = loss.mean(axis=1) > np.maximum(_DISSIPATIVE * spectra.mean[:, 0], _DECAYS * noise)
    kind = np.where(_chaotic(spectra) & shrinks, Kind.CHAOS, Kind.NONE)
    ranked = np.sort(np.abs(spectra.growth), axis=1)
    zero = living & (ranked[:, -1 - _OUTLIERS] < _NEUTRAL) & (ranked[:, -1] < 2 * _NEUTRAL)
    contracts, sides = living & (spectra.growth.max(axis=1) < _CONTRACTED), zero.sum(axis=1) - ~orbits.forced
    for row in np.flatnonzero(((zero | contracts) == living).all(axis=1) & (sides >= 1)):
        if abs(dimension(ensemble.cloud[row].reshape(-1, n), 10 * RTOL) - sides[row]) < _FILLS:
            kind[row] = Kind.TORUS
    return kind


def _invaders(flow: Flow, orbits: Orbits, spectra: _Spectra) -> tuple[np.ndarray, np.ndarray]:
    """The absent populations that could grow back, and whether one that is only fading could."""
    order = np.argsort(orbits.fading.astype(int) + orbits.absent, axis=1, kind="stable")
    grows = np.zeros(order.shape, bool)
    np.put_along_axis(grows, order, spectra.mean > -_DECAYS * spectra.error, axis=1)
    grows &= orbits.fading
    fed = orbits.fading & ~flow.chart.logged
    grows |= fed & orbits.absent & (grows & fed).any(axis=1, keepdims=True)
    return grows, (grows & ~orbits.absent).any(axis=1)


def _described(flow: Flow, ensemble: Ensemble, spectra: _Spectra, run: TangentSolution) -> Attractors:
    """A row for each orbit, still without its kind and its trap."""
    orbits, frame = ensemble.orbits, ensemble.orbits.limit(flow.chart)
    low, high, integral = (a.reshape(spectra.growth.shape) for a in (run.low, run.high, run.integral))
    pooled = run._replace(low=low.min(axis=1), high=high.max(axis=1), integral=integral.mean(axis=1))
    samples = flow.chart.encode(ensemble.samples, frame.logged[:, None])
    states, mean, least, greatest = statistics(frame, pooled, samples, spectra.duration)
    order = np.argsort(-spectra.mean, axis=1)
    decaying = spectra.mean < -np.maximum(_DECAYS * spectra.error, _STRETCHED / spectra.duration[:, None])
    return Attractors.at(
        orbits.point,
        frame.state,
        orbit=states,
        mean=mean,
        min=np.where(flow.system.angle, least, np.minimum(least, ensemble.extent[:, 0])),
        max=np.where(flow.system.angle, greatest, np.maximum(greatest, ensemble.extent[:, 1])),
        survives=~frame.extinct,
        spectrum=np.take_along_axis(spectra.mean, order, axis=1),
        spectrum_error=np.take_along_axis(spectra.error, order, axis=1),
        return_rate=np.nan_to_num(-np.where(decaying, spectra.mean, -np.inf).max(axis=1), posinf=0),
        tolerance=RTOL,
        stiff=flow.stepper.implicit,
    )
