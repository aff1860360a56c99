"""Chaos and tori: converged Lyapunov exponents, from copies of an orbit that all stay on one and the same set.

Each step of the evidence is taken for many orbits at once, the cheapest first, and drops those that fail it:

1. The orbit recurs: its early and late crossings of a section are scattered over the same set (`ensembles`).
2. Nearby copies of it last a long run, in which none escapes or reaches a known attractor.
3. They fill the same set early and late, each fills all of it, and they do not linger at equilibria.
4. Their exponents agree on chaos or on a torus, and no fading population could grow back (`spectra`).
5. Orbits from the edge of a patch of the section end on that set. The patch is its trap (`patches`).

A chaotic transient that outlasts all the copies passes for chaos.
"""

import numpy as np

from basinscope.analysis.arrays import Indices, Integers, Mask, States, Vectors
from basinscope.analysis.attractors.kinds.interface import Definition, Findings, Known
from basinscope.analysis.attractors.kinds.irregular.clouds import covers
from basinscope.analysis.attractors.kinds.irregular.ensembles import (
    COPIES,
    RTOL,
    Ensemble,
    Sections,
    lasting_ensembles,
    recurrent,
)
from basinscope.analysis.attractors.kinds.irregular.patches import patches
from basinscope.analysis.attractors.kinds.irregular.spectra import (
    Spectra,
    converged_spectra,
    invaders,
    kinds,
    with_exact_zero,
)
from basinscope.analysis.attractors.kinds.tangents import statistics
from basinscope.analysis.attractors.kinds.trapping import enters_trap
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.integration.legs import TangentEnd
from basinscope.analysis.integration.traps import is_trap
from basinscope.analysis.linalg import length
from basinscope.analysis.rows import first_of_each, pairs, take

_AT_ONCE = 64  # orbits, at least: their copies refill a CPU's lanes many times, and their clouds stay in its cache
# Comparing clouds costs the square of their size, so they are thinned.
_EVERY_COPY = 4
_EVERY_STRETCH = 5
_AT_A_SADDLE = 10 * RTOL  # a distance from an equilibrium that the solver's errors rival
_HABITUAL = 1 / 8  # of its steps, spent that close. Chaos that merely holds a saddle seldom comes so close
_SHARING = 32  # orbits of a chaotic attractor that wait for a trap together, each for its share of the time


def _find(dynamics: Dynamics, orbits: FreeOrbits, known: Known) -> Findings:
    """The chaotic attractors and tori that these orbits lie on; at most one for each parameter point."""
    rows = np.flatnonzero(dynamics.may_wander(orbits.living))
    if not len(rows):
        return Findings.none(dynamics)
    orbits = take(orbits, rows)
    recurs, sections = recurrent(dynamics, orbits)
    first = np.flatnonzero(recurs)[first_of_each(orbits.point[recurs])]
    found = _tried(dynamics, orbits, sections, first, known)

    # An orbit that can never pass, such as one on a cycle that shooting refuses, must not keep all others from a trial.
    failed = np.setdiff1d(first, found.source)
    untried = np.setdiff1d(np.flatnonzero(recurs), first)
    second = _least_alike(dynamics, orbits.point, sections, among=untried, to=failed)
    more = _tried(dynamics, orbits, sections, second, known)
    table = Attractors.concat([found.attractors, more.attractors])
    source = np.concatenate([found.source, more.source])
    order = np.argsort(source)
    return Findings(attractors=table.take(order), source=rows[source[order]], recurred=rows[recurs])


def _least_alike(dynamics: Dynamics, point: Integers, sections: Sections, *, among: Indices, to: Indices) -> Indices:
    """For each orbit of `to`, the one `among` those of its point whose middle lies furthest from its own, if any."""
    own, other = pairs(point[to], point[among])
    gap = dynamics.system.difference(sections.state[among[other]], sections.state[to[own]]) / dynamics.system.width
    furthest_first = np.argsort(-length(gap), kind="stable")
    return among[other[furthest_first][first_of_each(own[furthest_first])]]


def _tried(dynamics: Dynamics, orbits: FreeOrbits, sections: Sections, chosen: Indices, known: Known) -> Findings:
    """Steps 2 to 5, for some orbits of different points."""
    tables = [Attractors.empty(dynamics.system.n)]
    at_once = max(_AT_ONCE, dynamics.lanes // COPIES)
    for first in range(0, len(chosen), at_once):
        part = chosen[first : first + at_once]
        ensemble = lasting_ensembles(dynamics, take(orbits, part), take(sections, part), known)
        if ensemble is not None:
            tables.append(_verified(dynamics, ensemble, known))
    table = Attractors.concat(tables)
    return Findings(attractors=table, source=chosen[np.searchsorted(orbits.point[chosen], table.point)])


def _verified(dynamics: Dynamics, ensemble: Ensemble, known: Known) -> Attractors:
    """Steps 3 to 5."""
    ensemble = take(ensemble, _stays_put(ensemble) & ~_lingers(dynamics, ensemble))
    if not len(ensemble.cloud):
        return Attractors.empty(dynamics.system.n)

    spectra, total = converged_spectra(dynamics, ensemble, known.precision)
    kind = kinds(dynamics, ensemble, spectra)
    must_be_absent = invaders(dynamics, ensemble.orbits, spectra)
    invaded = (must_be_absent & ~ensemble.orbits.absent).any(axis=1)
    rows = np.flatnonzero((kind != Kind.NONE) & ~invaded)
    if not len(rows):
        return Attractors.empty(dynamics.system.n)

    found = patches(dynamics, take(ensemble, rows), must_be_absent[rows], known)
    table = _described(dynamics, ensemble, spectra, total).take(rows)
    table.kind = kind[rows]
    table.face_only[:] = must_be_absent[rows].any(axis=1)
    table.state = found.state
    table.trap = found.trap
    table.lap = found.lap
    return table.take(is_trap(table.trap))


def _stays_put(ensemble: Ensemble) -> Mask:
    """Whether early and late crossings fill the same set, and every copy fills all of it."""
    count, _, stretches, n = ensemble.cloud.shape
    first_third = ensemble.cloud[:, :, : stretches // 3]
    last_third = ensemble.cloud[:, :, -(stretches // 3) :]
    early = first_third[:, ::_EVERY_COPY].reshape(count, -1, n)
    late = last_third[:, ::_EVERY_COPY].reshape(count, -1, n)
    of_all_copies = last_third[:, :, ::_EVERY_STRETCH].reshape(count, 1, -1, n)
    return covers(early, late) & covers(late, early) & covers(ensemble.cloud, of_all_copies).all(axis=1)


def _lingers(dynamics: Dynamics, ensemble: Ensemble) -> Mask:
    """Whether an orbit keeps coming so close to equilibria that errors decide when and where it leaves them.

    That makes a heteroclinic cycle look like weak chaos.
    """
    orbits = ensemble.orbits
    frame = dynamics.limit(orbits)
    return (
        dynamics.distance_from_rest(frame, orbits.theta, ensemble.samples, _HABITUAL, ensemble.lap_time) < _AT_A_SADDLE
    )


def _described(dynamics: Dynamics, ensemble: Ensemble, spectra: Spectra, total: TangentEnd) -> Attractors:
    """A row for each orbit, still without its kind and its trap."""
    frame = dynamics.limit(ensemble.orbits)
    by_orbit = (len(spectra.mean), COPIES, dynamics.system.n)
    pooled = total._replace(
        low=total.low.reshape(by_orbit).min(axis=1),
        high=total.high.reshape(by_orbit).max(axis=1),
        integral=total.integral.reshape(by_orbit).mean(axis=1),
    )
    samples = frame.chart.encode(ensemble.samples, frame.logged[:, None])
    seen = statistics(frame, pooled, samples, spectra.duration)
    angle = dynamics.system.angle
    exponents = with_exact_zero(dynamics, spectra)
    order = np.argsort(-exponents, axis=1)

    def largest_first(values: Vectors) -> States:
        """With NaN for the exponents that were not computed."""
        missing = dynamics.system.n - values.shape[1]
        return np.pad(np.take_along_axis(values, order, axis=1), [(0, 0), (0, missing)], constant_values=np.nan)

    return Attractors.at(
        ensemble.orbits.point,
        frame.state,
        orbit=seen.orbit,
        mean=seen.mean,
        min=np.where(angle, seen.min, np.minimum(seen.min, ensemble.low)),
        max=np.where(angle, seen.max, np.maximum(seen.max, ensemble.high)),
        survives=~frame.extinct,
        spectrum=largest_first(exponents),
        spectrum_error=largest_first(spectra.error),
        return_rate=spectra.slowest_decay,
        tolerance=RTOL,
        stiff=dynamics.stiff,
    )


def _same(dynamics: Dynamics, found: Attractors, known: Attractors) -> Mask:
    """The states that are kept of a strobed attractor lie at any phase, so none but its own can start an orbit."""
    shares = (found.kind == Kind.CHAOS) & (not dynamics.strobed)
    return enters_trap(dynamics, found, known, sharing=np.where(shares, _SHARING, 1))


DEFINITION = Definition(labels=(Kind.CHAOS, Kind.TORUS), same=_same, find=_find, irregular=True, tracked_as=Kind.CYCLE)
