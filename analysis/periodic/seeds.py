"""The first cycle of a branch: beside a Hopf point, from an attractor, or beside a point of another branch.

Where a branch is born, its cycle is singular: it has no size, or it is also a cycle of another branch. The seed is
sought a short way off, along the direction in which the branch leaves, and corrected at right angles to that. It is
accepted only if it is so close that no bifurcation can lie between. Otherwise a shorter way is tried.

The other seeds come from a guess that is corrected at a fixed parameter: one lap of an attractor, or what is left of a
cycle at the end of its branch. That fails at a fold. Each `from_` function gives None where it finds no cycle.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.integrate import LSODA, OdeSolution
from scipy.interpolate import make_interp_spline
from scipy.sparse.csgraph import breadth_first_order

from basinscope.analysis.arrays import Floats, Indices, Matrix, State
from basinscope.analysis.continuation.walker import Ending
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.periodic import ends, mesh
from basinscope.analysis.periodic.collocation import average, integrals, linearise, respond, solve
from basinscope.analysis.periodic.correction import Corrector, Cycle, CycleArc
from basinscope.analysis.periodic.field import CycleField
from basinscope.analysis.periodic.floquet import Spectrum, product
from basinscope.analysis.periodic.matching import SampledCycle
from basinscope.analysis.periodic.orbit import Metric, Orbit, OrbitParts, evenly_among
from basinscope.analysis.periodic.shapes import Change, Coordinates, Shares, Times

_SIZES = ends.NEWBORN * 0.2 ** np.arange(5)  # in units: tried in turn for a newborn cycle
_RARITIES = ends.VANISHING * 1e-2 ** np.arange(3)  # in boxes: likewise for the peak of an invader
_NO_SIZE = 1e-7  # a cycle that swings less in every coordinate is an equilibrium
_SHIFT = 1e-11  # of the growth in each interval: far above rounding, and far below the error of a multiplier

# First steps.
_FIRST_STEP = 0.01
_FIRST_STEP_OF_INVADERS = 10 * _FIRST_STEP  # only their logarithms change at first
_FIRST_SHARE_OF_SIZE = 0.7  # for a newborn cycle, so that a step back does not pass its birth

# The integration of an attractor's lap.
_LAP_TOLERANCE = 1e-8
_FEWEST_LAP_STEPS = 100


class Seed(NamedTuple):
    field: CycleField
    cycle: Cycle
    length: float = _FIRST_STEP
    origin: Ending | None = None  # the end that lies just behind it, if the branch is born there


def hopf_cycle(field: CycleField, state: State, shares: Shares, frequency: float) -> Cycle:
    """The cycle of no size at a Hopf point. Its tangent is the critical oscillation."""
    centre = field.encode(state)
    period = 2 * np.pi / frequency
    values, vectors = np.linalg.eig(field.at(centre, shares).jacobian)
    critical = np.abs(values - 1j * frequency).argmin()
    conjugate = np.abs(values + 1j * frequency).argmin()

    def at_rest(times: Times) -> Coordinates:
        return np.tile(centre, (len(times), 1))

    def oscillation(times: Times) -> Coordinates:
        return (np.exp(1j * frequency * times)[:, None] * vectors[:, critical]).real

    times = np.linspace(0, period, mesh.FEWEST + 1)
    turns = np.zeros(field.n)
    orbit = Orbit.through(at_rest, mesh=times, shares=shares, turns=turns)
    tangent = np.zeros(len(orbit.unknowns))
    orbit.parts(tangent).nodes[...] = Orbit.through(oscillation, mesh=times, shares=shares, turns=turns).nodes
    cycle = Corrector(field).inspect(orbit, tangent[None])

    # The critical pair gives the multiplier 1 twice, and one of those is the flow's own.
    own = np.append(np.delete(values, [critical, conjugate]) * period, 0j)
    return dataclasses.replace(cycle, spectrum=cycle.spectrum._replace(own=own[np.argsort(-own.real)]))


def hopf_ahead(field: CycleField, arc: CycleArc) -> Cycle:
    """The Hopf point that a last step shrinks towards. Parameter, period and mean are linear in the squared size."""
    size = ends.fading_size(arc)
    a = arc.start.orbit
    b = arc.end.orbit

    def limit(before: Floats | float, after: Floats | float) -> Floats:
        return np.asarray(after + (after - before) * size.after**2 / (size.before**2 - size.after**2))

    return hopf_cycle(
        field,
        state=field.decode(limit(average(a, a.nodes), average(b, b.nodes))),
        shares=limit(a.shares, b.shares),
        frequency=float(2 * np.pi / limit(a.period, b.period)),
    )


def from_hopf(field: CycleField, hopf: Cycle) -> Seed | None:
    return _born(field, hopf.orbit, hopf.tangent, origin=Ending.HOPF)


def from_doubling(field: CycleField, cycle: Cycle) -> Seed | None:
    """On the branch of twice the period, which crosses the branch of two equal laps."""
    orbit = cycle.orbit
    twice = Orbit.of(
        nodes=np.concatenate([orbit.nodes, orbit.nodes + orbit.turns]),
        durations=np.tile(orbit.durations, 2),
        shares=orbit.shares,
        turns=2 * orbit.turns,
        pins=np.tile(orbit.pins, 2),
    )
    once = orbit.parts(cycle.tangent)
    tangent = OrbitParts(
        nodes=np.concatenate([once.nodes, once.nodes]),
        log_durations=np.tile(once.log_durations, 2),
        shares=once.shares,
    )
    return _born(field, twice, _other_direction(field, twice, tangent.joined()), origin=Ending.JOINS)


def from_crossing(field: CycleField, cycle: Cycle) -> Seed | None:
    """On the branch that crosses this one within its face."""
    return _born(field, cycle.orbit, _other_direction(field, cycle.orbit, cycle.tangent), origin=None)


def from_invasion(field: CycleField, cycle: Cycle, group: int) -> Seed | None:
    """On the branch where the invading populations, and those that they feed, are present but rare."""
    orbit = cycle.orbit
    invaders = field.groups[group]
    arriving = np.sort(breadth_first_order(field.feeds.T, invaders[0], return_predecessors=False))
    logs = _logs_of_rare(field, orbit, arriving, invaders)

    present = field.present.copy()
    present[np.flatnonzero(~present)[arriving]] = True
    higher = field.on_face(present)
    corrector = Corrector(higher)
    new = np.zeros(higher.n, bool)
    new[higher.states] = ~field.present[present]
    nodes = np.zeros((*orbit.nodes.shape[:2], higher.n))
    nodes[..., ~new] = orbit.nodes
    turns = np.zeros(higher.n)
    turns[~new] = orbit.turns

    for rarity in _RARITIES:
        nodes[..., new] = logs - logs.max() + np.log(rarity)
        guess = Orbit.of(nodes=nodes, durations=orbit.durations, shares=orbit.shares, turns=turns, pins=orbit.pins)
        growing = np.zeros(len(guess.unknowns))
        guess.parts(growing).nodes[..., new] = 1
        found = corrector.adapt(corrector.correct(guess, growing[None]))
        if found and found.inside and ends.drift(found.orbit, orbit) < ends.CLOSE:
            return Seed(field=higher, cycle=found, length=_FIRST_STEP_OF_INVADERS, origin=Ending.BOUNDARY)
    return None


def from_half(field: CycleField, cycle: Cycle) -> Seed | None:
    """On the branch of half the period, given a cycle whose halves nearly coincide."""
    orbit = cycle.orbit
    half = orbit.period / 2

    def mean_of_halves(times: Times) -> Coordinates:
        return (orbit.at(times) + orbit.at(times + half) - orbit.turns / 2) / 2

    # The new mesh is about as fine as the first half of the old one.
    count = max(mesh.FEWEST, orbit.intervals // 2 + 1)
    index = np.arange(len(orbit.mesh))
    places = np.linspace(0, np.interp(half, orbit.mesh, index), count + 1)
    times = np.interp(places, index, orbit.mesh)
    return _from_guess(field, Orbit.through(mean_of_halves, mesh=times, shares=orbit.shares, turns=orbit.turns / 2))


def from_boundary(field: CycleField, arc: CycleArc) -> Seed | None:
    """On the branch without the populations that vanish in this last step."""
    kept = ~ends.vanishing(field, arc)
    present = field.present.copy()
    present[field.present] = kept[field.states]
    if not present.any():
        return None
    orbit = arc.end.orbit
    guess = Orbit.of(
        nodes=orbit.nodes[..., kept], durations=orbit.durations, shares=orbit.shares, turns=orbit.turns[kept]
    )
    return _from_guess(field.on_face(present), guess)


def from_attractor(field: CycleField, found: SampledCycle) -> Seed | None:
    orbit = _lap(field, found)
    return _from_guess(field, orbit) if orbit else None


def as_found(field: CycleField, found: SampledCycle) -> Cycle:
    """An attractor that cannot be followed, as the polygon through its states. Its multipliers are unknown."""
    corners = field.encode(np.vstack([found.states, found.states[:1]]))
    corners[:, field.angle] = np.unwrap(corners[:, field.angle], period=1, axis=0)
    times = np.linspace(0, found.period, len(corners))
    polygon = make_interp_spline(times, corners, k=1)
    orbit = Orbit.through(polygon, mesh=times, shares=found.shares, turns=np.round(corners[-1] - corners[0]))
    unknown = np.full(len(field.present) + field.forced - 1, np.nan + 0j)
    return Cycle(
        orbit=orbit,
        directions=orbit.along(0)[None],
        metric=Metric(field, orbit),
        spectrum=Spectrum(own=unknown, invaders=[]),
        jacobian=np.empty(0),
    )


def _lap(field: CycleField, found: SampledCycle) -> Orbit | None:
    """An attracting cycle as an orbit, by integration from its first state. The solver's steps suggest the mesh."""

    def rates(_: float, u: Coordinates) -> Coordinates:
        return field.at(u, found.shares).rates

    def jacobian(_: float, u: Coordinates) -> Matrix:
        return field.at(u, found.shares).jacobian

    start = field.encode(found.states[0])
    solver = LSODA(
        rates,
        t0=0,
        y0=start,
        t_bound=found.period,
        rtol=_LAP_TOLERANCE,
        atol=_LAP_TOLERANCE,
        jac=jacobian,
        max_step=found.period / _FEWEST_LAP_STEPS,
    )
    times = [0.0]
    pieces = []
    for _ in range(mesh.SOLVER_STEPS * mesh.MOST):
        solver.step()
        if solver.t > times[-1]:
            times.append(solver.t)
            pieces.append(solver.dense_output())
        if solver.status != "running":
            break
    if solver.status != "finished" or not np.isfinite(solver.y).all():
        return None
    solution = OdeSolution(times, pieces)
    return Orbit.through(
        lambda t: solution(t).T,
        mesh=evenly_among(np.array(times), intervals=len(pieces) // mesh.SOLVER_STEPS),
        shares=found.shares,
        turns=np.round(solver.y - start) * field.angle,
    )


def _from_guess(field: CycleField, guess: Orbit) -> Seed | None:
    """The cycle beside `guess`, at the same value of the parameter."""
    corrector = Corrector(field)
    found = corrector.adapt(corrector.correct(guess, guess.along(0)[None]))
    if found is None:
        return None
    moves = found.orbit.turns.any() or np.ptp(found.orbit.nodes, axis=(0, 1)).max() > _NO_SIZE
    return Seed(field=field, cycle=found) if moves else None


def _born(field: CycleField, orbit: Orbit, direction: Change, origin: Ending | None) -> Seed | None:
    """A cycle that lies along `direction` from a singular one, so close to it that no bifurcation is between them."""
    corrector = Corrector(field)
    direction = direction / Metric(field, orbit).length(direction)
    for size in _SIZES:
        found = corrector.adapt(corrector.correct(orbit.moved(size * direction), direction[None]), length=size)
        if found is None or not found.inside:
            continue
        if found.distance(1) < ends.NEUTRAL and ends.drift(found.orbit, orbit) < ends.CLOSE:
            return Seed(field=field, cycle=found, length=_FIRST_SHARE_OF_SIZE * size, origin=origin)
    return None


def _other_direction(field: CycleField, orbit: Orbit, tangent: Change) -> Change:
    """Where two branches meet the equations are singular, so almost any residual gives a step along the other.

    This is a step of inverse iteration. As there, a small shift keeps rounding from leaving a pivot of exactly zero.
    """
    system = linearise(field, orbit).shifted(_SHIFT)
    residual = system.causes.residual
    system.response[..., residual] = 0
    system.at_ends[..., residual] = np.random.default_rng(0).normal(size=(orbit.intervals, field.n))
    step, _ = solve(system, Metric(field, orbit), tangent[None])
    return step


def _logs_of_rare(
    field: CycleField, orbit: Orbit, arriving: Indices, invaders: Indices
) -> Float[np.ndarray, "intervals degree arriving"]:
    """The logarithms of rare populations at the nodes, up to a constant, where they just hold their own in a lap."""
    invasion = linearise(field, orbit).field.invasion
    # The growth that they share is integrated in logarithms, since it may span more decades than a float.
    shared = invasion[..., invaders, invaders].max(axis=-1)
    gains = integrals(orbit, shared)
    gains += (np.cumsum(gains[:, -1]) - gains[:, -1])[:, None]

    # What is left moves their proportions. They start in those of the multiplier that is nearest to 1.
    left = invasion[..., arriving, :][..., arriving] - shared[..., None, None] * np.eye(len(arriving))
    response = respond(orbit, left)
    matrix, scale = product(response[:, :, -1])
    values, vectors = np.linalg.eig(matrix)
    log_multipliers = np.log(values + 0j) + scale + gains[-1, -1]
    proportions = vectors[:, np.abs(log_multipliers).argmin()].real
    nodes = []
    for interval in response:
        at_nodes = (interval @ proportions).T
        nodes.append(at_nodes)
        proportions = at_nodes[-1]
    return np.asarray(np.log(np.abs(nodes) + NONZERO) + gains[..., None])
