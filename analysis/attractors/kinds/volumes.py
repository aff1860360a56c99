"""Whether a flow preserves volume: everywhere, with some density, or only where an orbit goes."""

import numpy as np

from basinscope.analysis.attractors.kinds.exponents import Growth, generic_basis
from basinscope.analysis.integration.field import box_points, rates_at
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.tangents import tangent_problem
from basinscope.analysis.rows import take

_SPARE_PROBES = 8  # generic states and times, beyond the unknowns of the density
_FEW_STATES = 8  # with more, only the constant density is tried, and no single orbit
_CLOSE = 0.05  # of the way from the orbit to a probe in the box
_NUDGE = 1e-5  # of a unit: central differences then have ten digits
_NO_DIVERGENCE = 1e-8  # of each probe's speed: a hundred times the error of those differences
_INDEPENDENT = 1e-7  # the least singular value that counts. A conserved quantity gives one that is mere rounding
_RTOL = 1e-8  # the steps' own loss of volume then stays below the drift that is allowed
_LOOK_EVERY = 64  # steps, which is about a lap: sharp extremes of a volume then show well within that drift
_SWING = 12.0  # the logarithm of the greatest ratio of densities on an orbit. Most attractors lose that in a few laps
_DRIFT, _MOST_DRIFT = 0.05, 0.1  # of that logarithm's bounds, between the halves: as a share of its range, and at all


def keeps_a_density(flow: Flow, orbits: Orbits) -> np.ndarray:
    """Whether the flow on each orbit's face keeps some smooth density, as a thermostat's keeps a Gaussian one.

    The density's logarithm is sought as a quadratic in the chart, plus multiples of the populations whose logarithms
    the chart holds, as in a gamma distribution. Its rate along the flow must cancel the divergence.
    """
    system, n = flow.system, flow.system.n
    _, first, case = np.unique(np.column_stack([orbits.point, orbits.absent]), True, True, axis=0)
    plain = np.flatnonzero(~system.angle) if n <= _FEW_STATES else np.zeros(0, int)
    i, j = (plain[k] for k in np.triu_indices(len(plain)))
    logged = plain[flow.chart.logged[plain]]
    probes = 2 * (_SPARE_PROBES + len(plain) + len(i) + len(logged))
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
    terms = np.hstack([f[:, plain], f[:, i] * u[:, j] + u[:, i] * f[:, j], (f * frame.state)[:, logged]])
    terms = (terms / speed).reshape(len(first), probes, -1)
    terms = np.nan_to_num(terms / np.abs(terms).max(axis=1, keepdims=True), posinf=0, neginf=0)
    divergence = (slopes.sum(axis=1, keepdims=True) / speed).reshape(-1, probes, 1)
    left = divergence - terms @ (np.linalg.pinv(terms, rcond=_INDEPENDENT) @ divergence)
    return (np.abs(left).max(axis=(1, 2)) <= _NO_DIVERGENCE)[case.ravel()]


def keeps_its_volume(flow: Flow, orbits: Orbits, steps: int, drained: np.ndarray) -> np.ndarray:
    """Whether a small volume around each orbit swings between the same bounds in both halves of so many `steps`.

    A reversible flow can have such tori beside an attractor. A weak damping fails, as its drift outgrows its swing.
    Where a known attractor has `drained` others, an orbit must be regular too: a chaotic one may yet follow them.
    """
    kept, rows = np.zeros(len(orbits.point), bool), np.arange(len(orbits.point))
    if not len(rows) or flow.system.n > _FEW_STATES or flow.stepper.implicit:
        return kept
    frame, basis = Frame(flow.chart, orbits.state, orbits.absent), generic_basis(orbits.absent.astype(int))
    run = Growth(flow, tangent_problem(orbits, frame, basis, np.inf, _RTOL, 0), 1)
    living, volume = ~np.sort(orbits.absent, axis=1), np.zeros((len(rows), steps // _LOOK_EVERY))
    # Even stretches could fall in step with a torus.
    for look, factor in enumerate(np.random.default_rng(0).uniform(0.5, 1.5, volume.shape[1])):
        run.extend(rows, factor * _LOOK_EVERY)
        volume[rows, look] = (run.total.growth * living)[rows].sum(axis=1)
        if not (rows := rows[np.abs(volume[rows, look]) < _SWING]).size:
            return kept
    early, late = np.split(volume[rows], 2, axis=1)
    drift = np.maximum(np.abs(early.min(axis=1) - late.min(axis=1)), np.abs(early.max(axis=1) - late.max(axis=1)))
    kept[rows] = drift < np.minimum(_DRIFT * np.ptp(early, axis=1), _MOST_DRIFT)
    return kept & (run.regular(steps) | ~drained)
