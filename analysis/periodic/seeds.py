"""The first cycle of a branch: beside a Hopf point, from an attractor, or beside a point of another branch."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA, OdeSolution
from scipy.interpolate import make_interp_spline
from scipy.sparse.csgraph import breadth_first_order

from basinscope.analysis.periodic import ends, mesh
from basinscope.analysis.periodic.collocation import average, integrals, linearise, respond, solve
from basinscope.analysis.periodic.correction import Corrector, Cycle, Step
from basinscope.analysis.periodic.field import Field
from basinscope.analysis.periodic.floquet import Spectrum, product
from basinscope.analysis.periodic.kinds import CycleEnd
from basinscope.analysis.periodic.matching import SampledCycle
from basinscope.analysis.periodic.orbit import Metric, Orbit
from basinscope.analysis.periodic.walk import inside

_SIZES = ends.NEWBORN * 0.2 ** np.arange(5)  # tried in turn for a newborn cycle
_FIRST_STEP = 0.01
_SHIFT = 1e-11  # of the growth in each interval: far above rounding, and far below the error of a multiplier
_SOLVER_STEPS = 8  # that make one interval of a first mesh


class Seed(NamedTuple):
    field: Field
    cycle: Cycle
    length: float = _FIRST_STEP
    origin: CycleEnd | None = None  # the end that lies just behind it, if the branch is born there


def hopf_cycle(field: Field, state: np.ndarray, shares: np.ndarray, frequency: float) -> Cycle:
    """The cycle of no size at a Hopf point. Its tangent is the critical oscillation."""
    centre, period = field.encode(state), 2 * np.pi / frequency
    values, vectors = np.linalg.eig(field.at(centre, shares).jacobian)
    mode = vectors[:, np.abs(values - 1j * frequency).argmin()]
    times, turns = np.linspace(0, period, mesh.FEWEST + 1), np.zeros(field.n)
    rest = Orbit.through(lambda t: centre + 0 * t[:, None], times, shares, turns)
    tangent = Orbit.through(lambda t: (np.exp(1j * frequency * t)[:, None] * mode).real, times, shares, turns).x
    tangent[rest.nodes.size :] = 0
    cycle = Corrector(field).inspect(rest, tangent[None])
    own = np.delete(values, [np.abs(values - side * frequency).argmin() for side in (1j, -1j)]) * period
    own = np.append(own, 0j)
    return dataclasses.replace(cycle, spectrum=cycle.spectrum._replace(own=own[np.argsort(-own.real)]))


def hopf_ahead(field: Field, step: Step) -> Cycle:
    """The Hopf point that a last step shrinks towards. Parameter, period and mean are linear in the squared size."""
    _, before, after = ends.fadings(step)[0]
    a, b = (np.r_[c.orbit.shares, c.orbit.period, average(c.orbit, c.orbit.nodes)] for c in step)
    limit = b + (b - a) * after**2 / (before**2 - after**2)
    return hopf_cycle(field, field.decode(limit[2:]), limit[:1], 2 * np.pi / limit[1])


def from_hopf(field: Field, hopf: Cycle) -> Seed | None:
    return _born(field, hopf.orbit, hopf.tangent, CycleEnd.HOPF)


def from_doubling(field: Field, cycle: Cycle) -> Seed | None:
    orbit = cycle.orbit
    nodes, stretches, shares = orbit.parts(cycle.tangent)
    laps = np.concatenate([orbit.nodes, orbit.nodes + orbit.turns])
    twice = Orbit.of(laps, np.tile(orbit.durations, 2), orbit.shares, 2 * orbit.turns)
    tangent = np.concatenate([nodes.ravel(), nodes.ravel(), stretches, stretches, shares])
    return _born(field, twice, _other_direction(field, twice, tangent), CycleEnd.JOINS)


def from_crossing(field: Field, cycle: Cycle) -> Seed | None:
    """On the branch that crosses this one within its face."""
    return _born(field, cycle.orbit, _other_direction(field, cycle.orbit, cycle.tangent), None)


def from_invasion(field: Field, cycle: Cycle, group: int) -> Seed | None:
    """On the branch where the invading populations, and those that they feed, are present but rare."""
    orbit, present = cycle.orbit, field.present.copy()
    arriving = np.sort(breadth_first_order(field.feeds.T, field.groups[group][0], return_predecessors=False))
    logs = _invaders(field, orbit, arriving, field.groups[group])
    present[np.flatnonzero(~present)[arriving]] = True
    corrector = Corrector(field.on_face(present))
    new = np.append((present & ~field.present)[present], np.zeros(int(field.forced), bool))
    nodes, turns = np.zeros((*orbit.nodes.shape[:2], len(new))), np.zeros(len(new))
    nodes[..., ~new], turns[~new] = orbit.nodes, orbit.turns
    for rarity in ends.VANISHING * 1e-2 ** np.arange(3):
        nodes[..., new] = logs - logs.max() + np.log(rarity)
        guess = Orbit.of(nodes, orbit.durations, orbit.shares, turns)
        growing = np.zeros(len(guess.x))
        guess.parts(growing)[0][..., new] = 1
        found = corrector.adapt(corrector.correct(guess, growing[None]))
        if found and inside(found) and ends.drift(found.orbit, orbit) < ends.CLOSE:
            return Seed(corrector.field, found, 10 * _FIRST_STEP, CycleEnd.BOUNDARY)
    return None


def from_half(field: Field, cycle: Cycle) -> Seed | None:
    """On the branch of half the period, given a cycle whose halves nearly coincide."""
    orbit = cycle.orbit
    half = orbit.period / 2
    count = max(mesh.FEWEST, len(orbit.durations) // 2 + 1)
    places = np.linspace(0, np.interp(half, orbit.mesh, np.arange(len(orbit.mesh))), count + 1)
    times = np.interp(places, np.arange(len(orbit.mesh)), orbit.mesh)
    mean = Orbit.through(
        lambda t: (orbit.at(t) + orbit.at(t + half) - orbit.turns / 2) / 2, times, orbit.shares, orbit.turns / 2
    )
    return _from_guess(field, mean)


def from_boundary(field: Field, step: Step) -> Seed | None:
    """On the branch without the populations that vanish in this last step."""
    kept, orbit, present = ~ends.vanishing(field, step), step.b.orbit, field.present.copy()
    present[present] = kept[: present.sum()]
    if not present.any():
        return None
    guess = Orbit.of(orbit.nodes[..., kept], orbit.durations, orbit.shares, orbit.turns[kept])
    return _from_guess(field.on_face(present), guess)


def from_attractor(field: Field, found: SampledCycle) -> Seed | None:
    orbit = _lap(field, found)
    return _from_guess(field, orbit) if orbit else None


def as_found(field: Field, found: SampledCycle) -> Cycle:
    """An attractor that cannot be followed, as the polygon through its states. Its multipliers are unknown."""
    corners = field.encode(np.vstack([found.states, found.states[:1]]))
    corners[:, field.angle] = np.unwrap(corners[:, field.angle], period=1, axis=0)
    times, turns = np.linspace(0, found.period, len(corners)), np.round(corners[-1] - corners[0])
    orbit = Orbit.through(make_interp_spline(times, corners, k=1), times, found.shares, turns)
    unknown = Spectrum(np.full(len(field.present) + field.forced - 1, np.nan + 0j), [])
    return Cycle(orbit, orbit.along(0)[None], Metric(field, orbit), unknown, np.empty(0))


def _lap(field: Field, found: SampledCycle) -> Orbit | None:
    """An attracting cycle as an orbit, by integration from its first state. The solver's steps suggest the mesh."""

    def rates(_: float, u: np.ndarray) -> np.ndarray:
        return field.at(u, found.shares).rates

    def jacobian(_: float, u: np.ndarray) -> np.ndarray:
        return field.at(u, found.shares).jacobian

    start = field.encode(found.states[0])
    solver = LSODA(rates, 0, start, found.period, rtol=1e-8, atol=1e-8, jac=jacobian, max_step=found.period / 100)
    times, pieces = [0.0], []
    while solver.status == "running" and len(times) < _SOLVER_STEPS * mesh.MOST:
        solver.step()
        if solver.t > times[-1]:
            times.append(solver.t)
            pieces.append(solver.dense_output())
    if solver.status != "finished" or not np.isfinite(solver.y).all():
        return None
    solution, places = OdeSolution(times, pieces), np.linspace(0, len(pieces), len(pieces) // _SOLVER_STEPS + 1)
    turns = np.round(solver.y - start) * field.angle
    return Orbit.through(lambda t: solution(t).T, np.interp(places, range(len(times)), times), found.shares, turns)


def _from_guess(field: Field, guess: Orbit) -> Seed | None:
    """The cycle beside `guess`, at the same value of the parameter."""
    corrector = Corrector(field)
    found = corrector.adapt(corrector.correct(guess, guess.along(0)[None]))
    if found and (found.orbit.turns.any() or np.ptp(found.orbit.nodes, axis=(0, 1)).max() > 1e-7):
        return Seed(field, found)
    return None


def _born(field: Field, orbit: Orbit, direction: np.ndarray, origin: CycleEnd | None) -> Seed | None:
    """A cycle that lies along `direction` from a singular one, so close to it that no bifurcation is between them."""
    corrector, direction = Corrector(field), direction / Metric(field, orbit).length(direction)
    for size in _SIZES:
        found = corrector.adapt(corrector.correct(orbit.moved(size * direction), direction[None]), size)
        if found and inside(found) and found.distance(1) < ends.NEUTRAL and ends.drift(found.orbit, orbit) < ends.CLOSE:
            return Seed(field, found, 0.7 * size, origin)
    return None


def _other_direction(field: Field, orbit: Orbit, tangent: np.ndarray) -> np.ndarray:
    """Where two branches meet the equations are singular, so almost any residual gives a step along the other.

    This is a step of inverse iteration. As there, a small shift keeps rounding from leaving a pivot of exactly zero.
    """
    linear = linearise(field, orbit)
    linear.transfers[...] *= 1 + _SHIFT
    linear.response[..., -1] = 0
    linear.response[:, :, -1, -1] = np.random.default_rng(0).normal(size=(len(orbit.durations), field.n))
    return solve(linear, Metric(field, orbit), tangent[None])[0]


def _invaders(field: Field, orbit: Orbit, arriving: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The logarithms of rare populations at the nodes, up to a constant, where they just hold their own in a lap."""
    invasion = linearise(field, orbit).field.invasion
    # The growth that they share is integrated in logarithms, since it may span more decades than a float.
    shared = invasion[..., group, group].max(axis=-1)
    gains = integrals(orbit, shared)
    gains += (np.cumsum(gains[:, -1]) - gains[:, -1])[:, None]
    response = respond(
        orbit, invasion[..., arriving, :][..., arriving] - shared[..., None, None] * np.eye(len(arriving))
    )
    matrix, scale = product(response[:, :, -1])
    values, vectors = np.linalg.eig(matrix)
    shape, nodes = vectors[:, np.abs(np.log(values + 0j) + scale + gains[-1, -1]).argmin()].real, []
    for interval in response:
        nodes.append((interval @ shape).T)
        shape = nodes[-1][-1]
    return np.asarray(np.log(np.abs(nodes) + 1e-300) + gains[..., None])
