"""The Lyapunov spectra of ensembles, and what they show: chaos, a torus, or an invasion.

*Growth* is the logarithm of a tangent's stretching over the whole run. Its thresholds tell an exponent from zero better
than the exponent's size could, since a zero exponent gives bounded or logarithmic growth however long the run.

A large system first gets only its leading exponents. They suffice if the last of them contracts and their sum is
negative, since all further ones are smaller. Otherwise, or to tell an invasion, all are computed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Integers, Mask, Numbers, StateMasks, States, Vectors
from basinscope.analysis.attractors.kinds.irregular.clouds import dimension
from basinscope.analysis.attractors.kinds.irregular.ensembles import COPIES, RTOL, Ensemble
from basinscope.analysis.attractors.kinds.tangents import Groups, Growth, generic_basis, tangent_legs
from basinscope.analysis.categories import Kind
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.integration.legs import TangentEnd
from basinscope.analysis.rows import repeated, take

# The steps of each copy.
_FIRST_LEG = 1024  # between two looks at the exponents; later a quarter of those so far
_SETTLED = 2**13  # beside a weak contraction, a neutral tangent takes about so long to find its direction
_EFFORT_BY_AGE = 3  # times the orbit's age, before the exponents are given up
_EFFORT_RANGE = (2**16, 3 * 2**16)
_FOR_PRECISION = 8  # steps times the precision squared: twice what most need. The others keep a larger error

# A solver's own errors can open a periodic window, into which copies fall. So later tries have another tolerance.
_LATER_TRY = 2**14  # the age of the second
_LATER_RTOL = RTOL / 10
_PARTING = 2  # times its least: the largest exponent's error grows so only if some copies have fallen elsewhere

_LEADING = 4  # exponents: enough for a torus of three dimensions, or for chaos of little more
_LARGE = 12  # states, beyond which the others cost too much to compute without need

# Growth.
_STRETCHED = 10.0  # more than shear could give in the longest run, where lengths grow only as time does
_NEUTRAL = 3.0  # what changes of speed and shear can give along a torus, once the tangents have settled
_OUTLIERS = 2  # copies that may have up to twice that: a torus near a resonance has rare stretches of high speed
_CONTRACTED = -12.0  # less than any slowing down beside a saddle gives

# Exponents.
_SIGNIFICANT = 5  # standard errors by which the largest must exceed zero
_UNANIMOUS = 0.4  # of its mean, that every copy must have: one that fell on a cycle has less
_DISSIPATIVE = 1e-3  # of the largest, by which volumes must shrink, or nothing attracts
_DECAYS = 4  # standard errors below zero, for a mode to count as decaying

_FILLS = 0.4  # how closely a section's dimension must match the number of zero exponents
_RESOLUTION = 10 * RTOL  # of its points


class Spectra(NamedTuple):
    """The exponents of each orbit's copies: those within its face first, and then those of invasion."""

    growth: Float[np.ndarray, "rows copies exponents"]
    late_growth: Float[np.ndarray, "rows copies exponents"]  # since the tangents have had long to settle
    mean: States
    error: States
    duration: Numbers  # of a copy, on average

    @property
    def chaotic(self) -> Mask:
        leading = self.growth[:, :, 0]
        all_stretched = leading.min(axis=1) > np.maximum(_UNANIMOUS * leading.mean(axis=1), _STRETCHED)
        return all_stretched & (self.mean[:, 0] > _SIGNIFICANT * self.error[:, 0])

    @property
    def slowest_decay(self) -> Numbers:
        """0 if no mode clearly decays."""
        decaying = self.mean < -np.maximum(_DECAYS * self.error, _STRETCHED / self.duration[:, None])
        return np.nan_to_num(-np.where(decaying, self.mean, -np.inf).max(axis=1), posinf=0)


def converged_spectra(dynamics: Dynamics, ensemble: Ensemble, precision: float) -> tuple[Spectra, TangentEnd]:
    """The spectra, with as many exponents as the orbits need, and the sums over their copies' legs."""
    system = dynamics.system
    if system.n > _LARGE and not system.held and not ensemble.orbits.fading.any():
        spectra, total = _converged(dynamics, ensemble, precision, exponents=_LEADING)
        last_contracts = spectra.growth[:, :, -1].max(axis=1) < _CONTRACTED
        if (last_contracts & _loses_volume(dynamics, spectra, np.ones(spectra.mean.shape, bool))).all():
            return spectra, total
    return _converged(dynamics, ensemble, precision, exponents=system.n)


def _converged(dynamics: Dynamics, ensemble: Ensemble, precision: float, exponents: int) -> tuple[Spectra, TangentEnd]:
    """Follow the copies' tangents until each orbit is clearly chaotic, clearly on a cycle, or out of steps."""
    orbits = ensemble.orbits
    owner = repeated(len(orbits.point), COPIES)
    frame = dynamics.limit(orbits)
    basis = generic_basis(_groups(orbits))[:, :, :exponents]
    rtol = np.where(orbits.steps * dynamics.step_cost < _LATER_TRY, RTOL, _LATER_RTOL)
    legs = take(tangent_legs(orbits.point, frame, basis, rtol=rtol), owner)
    at_the_copies = take(frame, owner)._replace(state=ensemble.state.reshape(len(owner), -1))
    legs = legs._replace(u=at_the_copies.centre, phase=ensemble.phase.ravel())
    run = Growth(dynamics, legs, settling_steps=_FIRST_LEG / 2 / dynamics.step_cost)

    effort = np.clip(_EFFORT_BY_AGE * orbits.steps * dynamics.step_cost, *_EFFORT_RANGE)
    undecided = np.ones(len(effort), bool)
    least_error = np.full(len(effort), np.inf)
    steps = 0
    at_settling = run.total.growth.copy()
    while undecided.any():
        more = max(_FIRST_LEG, steps // 4)
        steps += more
        # Costly steps are fewer, but not by their whole cost, since the exponents must still converge.
        run.extend(np.flatnonzero(undecided[owner]), more / np.sqrt(dynamics.step_cost))
        if steps <= _SETTLED:
            at_settling = run.total.growth.copy()
        spectra = _spectra(dynamics, orbits, run.total, at_settling)
        precise = (spectra.error[:, 0] < precision * spectra.mean[:, 0]) | (steps > _FOR_PRECISION / precision**2)
        error = np.where(spectra.chaotic, spectra.error[:, 0] / spectra.mean[:, 0], np.nan)
        least_error = np.fmin(least_error, error)
        decided = (spectra.chaotic & precise) | _on_a_cycle(dynamics, spectra)
        worth_more = (steps < effort) | (_nearly_a_torus(spectra) & (steps < _EFFORT_RANGE[1]))
        undecided &= ~decided & np.isfinite(spectra.mean).all(axis=1) & worth_more
        undecided &= ~dynamics.account.is_spent[orbits.point]
    spectra.growth[(error > _PARTING * least_error) & (rtol == RTOL)] = np.nan  # which leaves them to a later try
    return spectra, run.total


def kinds(dynamics: Dynamics, ensemble: Ensemble, spectra: Spectra) -> Integers:
    """`Kind.CHAOS`, `Kind.TORUS`, or `Kind.NONE` where the spectrum decides nothing."""
    n = dynamics.system.n
    in_the_face = np.arange(spectra.mean.shape[1])[None] < ensemble.orbits.living[:, None]
    attracts = _loses_volume(dynamics, spectra, in_the_face)
    if not dynamics.invertible:  # it may fold volumes over each other, and need only not keep them
        attracts |= np.abs((spectra.growth * in_the_face[:, None]).sum(axis=2)).max(axis=1) > -_CONTRACTED
    kind = np.where(spectra.chaotic & attracts, Kind.CHAOS, Kind.NONE)

    # On a torus every mode is neutral or contracts, and the neutral ones span what its section fills.
    stopped_early = spectra.chaotic | _on_a_cycle(dynamics, spectra)  # perhaps before any late growth
    ranked = np.sort(np.abs(spectra.late_growth), axis=1)
    neutral = in_the_face & (ranked[:, -1 - _OUTLIERS] < _NEUTRAL) & (ranked[:, -1] < 2 * _NEUTRAL)
    contracts = in_the_face & (spectra.growth.max(axis=1) < _CONTRACTED)
    within_the_section = neutral.sum(axis=1) - _along_the_orbit(dynamics)
    every_mode_is_clear = ((neutral | contracts) == in_the_face).all(axis=1)
    for row in np.flatnonzero(every_mode_is_clear & (within_the_section >= 1) & ~stopped_early):
        if abs(dimension(ensemble.cloud[row].reshape(-1, n), _RESOLUTION) - within_the_section[row]) < _FILLS:
            kind[row] = Kind.TORUS
    return kind


def invaders(dynamics: Dynamics, orbits: FreeOrbits, spectra: Spectra) -> StateMasks:
    """The fading populations that could grow back."""
    if not orbits.fading.any():
        return orbits.fading
    state_of_mode = np.argsort(_groups(orbits), axis=1, kind="stable")
    grows = np.zeros(state_of_mode.shape, bool)
    np.put_along_axis(grows, state_of_mode, spectra.mean > -_DECAYS * spectra.error, axis=1)
    grows &= orbits.fading
    # Populations that feed each other share their modes, so one that grows speaks for all.
    fed = orbits.fading & dynamics.chart.fed
    return grows | (fed & orbits.absent & (grows & fed).any(axis=1, keepdims=True))


def with_exact_zero(dynamics: Dynamics, spectra: Spectra) -> States:
    """The mean exponents. That along a flow's orbit is known to be zero, so it is, if only its error says otherwise."""
    exponents = spectra.mean.copy()
    if _along_the_orbit(dynamics):
        is_nearest = np.abs(exponents) == np.abs(exponents).min(axis=1, keepdims=True)
        exponents[is_nearest & (np.abs(exponents) < _DECAYS * spectra.error)] = 0
    return exponents


def _groups(orbits: FreeOrbits) -> Groups:
    """The living states come first, then the fading, and last the absent."""
    return orbits.fading.astype(int) + orbits.absent


def _along_the_orbit(dynamics: Dynamics) -> int:
    """The number of zero exponents that every moving orbit has."""
    return 0 if dynamics.strobed else 1


def _spectra(dynamics: Dynamics, orbits: FreeOrbits, total: TangentEnd, at_settling: Vectors) -> Spectra:
    count = len(orbits.point)
    growth = total.growth.reshape(count, COPIES, -1).copy()
    elapsed = total.elapsed.reshape(count, COPIES, 1)
    has_all = growth.shape[2] == dynamics.system.n
    if dynamics.stiff and has_all:  # what its steps miss of the volume's loss belongs to the fastest mode
        missing = total.divergence.reshape(count, COPIES) - growth.sum(axis=2)
        growth[np.arange(count), :, orbits.living - 1] += missing
    duration = elapsed.mean(axis=1)
    # Even copies that agree cannot tell an exponent more finely than one e-fold over their run.
    error = np.hypot((growth / elapsed).std(axis=1, ddof=1), 1 / duration) / np.sqrt(COPIES)
    return Spectra(
        growth=growth,
        late_growth=growth - at_settling.reshape(growth.shape),
        mean=growth.mean(axis=1) / duration,
        error=error,
        duration=duration[:, 0],
    )


def _on_a_cycle(dynamics: Dynamics, spectra: Spectra) -> Mask:
    """Whether for some copy nothing stretches, and everything across the orbit contracts."""
    leading = spectra.growth[:, :, 0]
    across = spectra.growth[:, :, _along_the_orbit(dynamics)]
    return np.asarray(((across < 2 * _CONTRACTED) & (leading < _NEUTRAL)).any(axis=1))


def _nearly_a_torus(spectra: Spectra) -> Mask:
    """Whether nothing stretches, and some mode has done half of the contraction that is asked of it."""
    least = spectra.growth.max(axis=1)
    halfway = (least < _CONTRACTED / 2) & (least >= _CONTRACTED)
    return halfway.any(axis=1) & (least[:, 0] < 2 * _NEUTRAL)


def _loses_volume(dynamics: Dynamics, spectra: Spectra, in_the_face: StateMasks) -> Mask:
    exponents = spectra.growth * in_the_face[:, None] / spectra.duration[:, None, None]
    loss = -dynamics.system.own_exponents(exponents).sum(axis=2)
    noise = loss.std(axis=1, ddof=1) / np.sqrt(COPIES)  # a volume that only swings can lose a little in any one run
    return loss.mean(axis=1) > np.maximum(_DISSIPATIVE * spectra.mean[:, 0], _DECAYS * noise)
