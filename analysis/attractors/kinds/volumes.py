"""Whether a flow or a map preserves volume: everywhere, with some density, or only where an orbit goes."""

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Mask, Numbers, Samples
from basinscope.analysis.attractors.kinds.tangents import Growth, generic_basis, tangent_legs
from basinscope.analysis.dynamics.flows.local import linearised
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.integration.field import box_points, linearise, rates_at
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import finite_part, without
from basinscope.analysis.rows import distinct, repeated, take

_FEW_STATES = 8  # with more, only the constant density is tried, and no single orbit

# A density.
_SPARE_PROBES = 8  # generic states and times, beyond its unknowns
_CLOSE = 0.05  # of the way from the orbit to a probe in the box
_NUDGE = 1e-5  # of a unit: central differences then have ten digits
_NO_DIVERGENCE = 1e-8  # of each probe's speed: a hundred times the error of those differences
_INDEPENDENT = 1e-7  # the least singular value that counts. A conserved quantity gives one that is mere rounding

# One orbit's volume, by its logarithm.
_RTOL = 1e-8  # the steps' own loss of volume then stays below the drift that is allowed
_LOOK_EVERY = 64  # steps, which is about a lap: sharp extremes of a volume then show well within that drift
_SWING = 12.0  # the greatest on a neutral orbit. Most attractors lose that in a few laps
_STIFF_LOSS = 2.0  # in one step. Only a step that a decayed mode bounds loses so much
_DRIFT = 0.05  # of its range, by which its bounds may differ between the halves of a run
_MOST_DRIFT = 0.1


class _Densities:
    """The logarithms of the densities that are tried: quadratics in the coordinates, plus multiples of the logged
    populations, as in a gamma distribution. Angles have no part in them."""

    def __init__(self, dynamics: Dynamics) -> None:
        system = dynamics.system
        self.linear = np.flatnonzero(~system.angle) if system.n <= _FEW_STATES else np.zeros(0, int)
        first, second = np.triu_indices(len(self.linear))
        self.first = self.linear[first]
        self.second = self.linear[second]
        self.logged = self.linear[dynamics.chart.logged[self.linear]]
        self.unknowns = len(self.linear) + len(self.first) + len(self.logged)

    def rates_of_terms(self, frame: Frame, rates: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows unknowns"]:
        """How fast each term changes along the flow, at the frame's centres."""
        u = frame.centre
        products = rates[:, self.first] * u[:, self.second] + u[:, self.first] * rates[:, self.second]
        return np.hstack([rates[:, self.linear], products, (rates * frame.state)[:, self.logged]])


def keeps_a_density(dynamics: Dynamics, orbits: FreeOrbits) -> Mask:
    """Whether the flow on each orbit's face keeps some smooth density, as a thermostat's keeps a Gaussian one.

    By Liouville's equation, the rate of the density's logarithm along the flow must cancel the divergence. That is
    linear in the unknowns, and is fitted at more probes than there are of those.
    """
    system = dynamics.system
    densities = _Densities(dynamics)
    first_of_case, case = distinct(np.column_stack([orbits.point, orbits.absent]))
    cases = len(first_of_case)
    probes = 2 * (_SPARE_PROBES + densities.unknowns)
    probed = take(orbits, first_of_case[repeated(cases, probes)])
    number = np.tile(np.arange(probes), cases)

    # Far out in the box the rates may be so large that their rounding hides a divergence: half the probes stay close.
    reach = np.where(number % 2, 1.0, _CLOSE)[:, None]
    y = probed.state + reach * (box_points(system, probes)[number] - probed.state)
    frame = dynamics.frame(y * ~probed.absent, probed.absent)
    # Square roots fall on ever new phases.
    time: Numbers = np.sqrt(number) * (0.0 if dynamics.periods is None else dynamics.periods[probed.point])

    def rates_beside(offsets: Samples) -> Samples:
        y = frame.states(offsets * ~probed.absent[:, None])
        return rates_at(system, probed.theta, y, time[:, None]) / np.where(frame.logged[:, None], y, 1.0)

    nudges = _NUDGE * np.eye(system.n)[None]
    own_slopes = np.einsum("rii->ri", rates_beside(nudges) - rates_beside(-nudges)) / (2 * _NUDGE * frame.unit)
    rates = rates_beside(np.zeros((1, 1, system.n)))[:, 0]
    speed = np.abs(rates / frame.unit).max(axis=1, keepdims=True)

    divergence = (own_slopes.sum(axis=1, keepdims=True) / speed).reshape(cases, probes, 1)
    terms = (densities.rates_of_terms(frame, rates) / speed).reshape(cases, probes, -1)
    terms = finite_part(terms / np.abs(terms).max(axis=1, keepdims=True))
    residual = divergence - terms @ (np.linalg.pinv(terms, rcond=_INDEPENDENT) @ divergence)
    return (np.abs(residual).max(axis=(1, 2)) <= _NO_DIVERGENCE)[case]


def has_unit_determinant(dynamics: Dynamics, orbits: FreeOrbits) -> Mask:
    """Whether a map keeps volumes on each orbit's face: those of its states, or of its populations' logarithms."""
    system = dynamics.system
    probed = take(orbits, repeated(len(orbits.point), _SPARE_PROBES))
    number = np.tile(np.arange(_SPARE_PROBES), len(orbits.point))
    reach = np.where(number % 2, 1.0, _CLOSE)[:, None]
    y = (probed.state + reach * (box_points(system, _SPARE_PROBES)[number] - probed.state)) * ~probed.absent
    change, jacobian = linearise(system, probed.theta, y)
    _, plain = np.linalg.slogdet(np.eye(system.n) + without(finite_part(jacobian), probed.absent))
    of_logarithms = plain - np.where(dynamics.chart.logged & ~probed.absent, np.log1p(change / y), 0.0).sum(axis=1)
    keeps = (np.abs([plain, of_logarithms]) < _NO_DIVERGENCE).reshape(2, -1, _SPARE_PROBES)
    return np.asarray(keeps.all(axis=2).any(axis=0)) & (not system.uses_time)


def keeps_its_volume(dynamics: Dynamics, orbits: FreeOrbits, steps: int, *, beside_attractor: Mask) -> Mask:
    """Whether a small volume around each orbit swings between the same bounds in both halves of so many `steps`.

    A reversible flow can have such tori beside an attractor. A weak damping fails, as its drift outgrows its swing.
    Beside a known attractor, an orbit must be regular too: a chaotic one may yet drift to it.
    """
    count = len(orbits.point)
    keeps = np.zeros(count, bool)
    if not count or dynamics.system.n > _FEW_STATES or dynamics.stiff:
        return keeps
    frame = dynamics.frame(orbits.state, orbits.absent)
    divergence = np.einsum("rii->r", without(linearised(frame, orbits.theta).jacobian, orbits.absent))
    if (divergence * orbits.pace < -_STIFF_LOSS).all():  # that spares compiling the tangent loop
        return keeps
    legs = tangent_legs(orbits.point, frame, generic_basis(orbits.absent.astype(int)), rtol=_RTOL)
    run = Growth(dynamics, legs, settling_steps=1)
    in_the_face = ~np.sort(orbits.absent, axis=1)  # of the basis vectors

    looks = steps // _LOOK_EVERY
    volume = np.zeros((count, looks))
    rows = np.arange(count)
    # Even stretches could fall in step with a torus.
    for look, factor in enumerate(np.random.default_rng(0).uniform(0.5, 1.5, looks)):
        run.extend(rows, factor * _LOOK_EVERY)
        volume[rows, look] = (run.total.growth * in_the_face)[rows].sum(axis=1)
        rows = rows[np.abs(volume[rows, look]) < _SWING]
        if not len(rows):
            return keeps

    early, late = np.split(volume[rows], 2, axis=1)
    drift = np.maximum(np.abs(early.min(axis=1) - late.min(axis=1)), np.abs(early.max(axis=1) - late.max(axis=1)))
    keeps[rows] = drift < np.minimum(_DRIFT * np.ptp(early, axis=1), _MOST_DRIFT)
    return keeps & (run.regular(steps) | ~beside_attractor)
