"""Stable cycles, and neutral families of closed orbits, from the orbits that approach them.

1. Each orbit is followed until it comes back near to itself (`returns`). That gives a guess of the period.
2. Newton's method on the return map improves the guess, cheaply, by differences. Most bad guesses end here.
3. Unless a known trap takes it, shooting closes the orbit, and finds its least period (`shooting`).
4. If its Floquet multipliers lie inside the unit circle, it gets a trap (`patches`). If one is 1, it is neutral.

An orbit may pass close to itself before it closes, as a doubled cycle does halfway. So these steps are repeated for
ever nearer returns. A cycle that takes longer to come round than its orbit has been followed is not found yet. In a
strobed system, a closed orbit that does not move is an equilibrium, and is reported as one.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Mask, Numbers
from basinscope.analysis.attractors.kinds.cycle.patches import patches
from basinscope.analysis.attractors.kinds.cycle.returns import Guess, approach, next_return
from basinscope.analysis.attractors.kinds.cycle.shooting import NEUTRAL, STILL, ClosedOrbits, least_period, shoot
from basinscope.analysis.attractors.kinds.interface import Definition, Findings, Known
from basinscope.analysis.attractors.kinds.trapping import enters_trap, invaders
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.integration.traps import is_trap
from basinscope.analysis.linalg import descending, has_complex_pair, without
from basinscope.analysis.rows import repeated, take


class _Pass(NamedTuple):
    radius: float  # units of a frame, within which an orbit must come back
    returns: int = 1  # that make one period

    @property
    def rtol(self) -> float:
        return min(1e-5, 1e-3 * self.radius)

    @property
    def newton_radius(self) -> float:
        """Within which the orbits of Newton's method must come back."""
        return min(1, 30 * self.radius)


# The last is for a cycle that has only just doubled, and comes back almost exactly halfway.
_PASSES = (_Pass(radius=0.3), _Pass(radius=1e-2), _Pass(radius=1e-4), _Pass(radius=1e-4, returns=2))
_FOR_A_MAP = (_Pass(radius=1e-2), _Pass(radius=1e-5), _Pass(radius=1e-10), _Pass(radius=1e-4, returns=2))

# Steps for a return.
_LEAST_BUDGET = 384  # ten plain laps
_MOST_BUDGET = 2**16  # more than any cycle seen so far
_OTHER_PERIOD = 0.1  # by which a nearer return's time must differ from the last, to be worth another try
# The ages from which nearer returns are tried.
_NEARER_FROM = 512
_NEARER_DESPITE_SUCCESS = 8192

# Neutral orbits.
_FAMILY = 100 * NEUTRAL  # how near to 1 a multiplier lies: a double one has the square root of the error
_OWN = 1e-3  # how far shooting may have moved a member, which must be the orbit itself
_SMALL = 1e-2  # the extent of one that cannot found a family
_TRACE = 1e-5  # box sides
_RAISED = 1e-3  # at which a growth in proportion to the size, or to its square, shows in one lap
_UNMOVED = 1e-7  # e-folds in that lap
_RAISED_RTOL = 1e-9  # so that the errors of its steps stay below that


class _Candidates(NamedTuple):
    """The orbits that are still being tried."""

    source: Indices
    orbits: FreeOrbits
    reach: Numbers  # how far around its state the motion is straight
    tried: Numbers  # the period that was last guessed, or 0
    lap_time: Numbers  # the shortest that was guessed


def _find(dynamics: Dynamics, orbits: FreeOrbits, known: Known) -> Findings:
    """An orbit is explained if shooting from it found a cycle or a family, or collapsed on an equilibrium."""
    source = np.flatnonzero(dynamics.may_oscillate(orbits.living))
    if not len(source):
        return Findings.none(dynamics)
    anchored, reach = dynamics.anchored(take(orbits, source))
    never = np.zeros(len(source))
    candidates = _Candidates(source=source, orbits=anchored, reach=reach, tried=never, lap_time=never + np.inf)

    findings = [Findings.none(dynamics)]
    explained = np.zeros(len(orbits.point), bool)
    for pass_ in _FOR_A_MAP if dynamics.system.discrete else _PASSES:
        if pass_.returns > 1:
            candidates = take(candidates, ~explained[candidates.source])
        if not len(candidates.source):
            break
        found, candidates = _try(dynamics, candidates, pass_, known)
        findings.append(found)
        explained[found.explained] = True
        # Even where shooting found a cycle, the orbit may be on a longer one that passes close to itself.
        succeeded = explained[candidates.source] & (not dynamics.strobed)
        age = candidates.orbits.steps * dynamics.step_cost
        candidates = take(candidates, age >= np.where(succeeded, _NEARER_DESPITE_SUCCESS, _NEARER_FROM))

    table = Attractors.concat([found.attractors for found in findings])
    source = np.concatenate([found.source for found in findings])
    kept = ~_beside_a_hopf_point(dynamics, table, known)
    return Findings(attractors=table.take(kept), source=source[kept], explained=np.flatnonzero(explained))


def _try(dynamics: Dynamics, candidates: _Candidates, pass_: _Pass, known: Known) -> tuple[Findings, _Candidates]:
    """Steps 1 to 4 for one nearness: what was found, and the candidates that came back at all."""
    orbits = candidates.orbits
    frame = dynamics.limit(orbits)
    budget = np.clip(orbits.steps, _LEAST_BUDGET, _MOST_BUDGET // dynamics.step_cost)
    end = next_return(dynamics, orbits, frame, radius=pass_.radius, rtol=pass_.rtol, budget=budget)
    period = pass_.returns * end.crossing_time
    leeway = 0.0 if dynamics.system.discrete else _OTHER_PERIOD * candidates.tried
    is_new = end.captured & (np.abs(period - candidates.tried) > leeway)
    candidates = candidates._replace(tried=period, lap_time=np.minimum(candidates.lap_time, period))

    found = Findings.none(dynamics)
    if is_new.any():
        new = take(candidates, is_new)
        guess = Guess(
            state=frame.state, period=period, steps=pass_.returns * end.steps, multiplier=np.full(len(period), np.inf)
        )
        guess, promising = approach(
            dynamics,
            new.orbits,
            take(guess, is_new),
            reach=new.reach,
            lap_time=new.lap_time,
            radius=pass_.newton_radius,
        )
        new = take(new, promising)
        found = _from_guesses(dynamics, new.orbits, take(guess, promising), known)
        found = found._replace(source=new.source[found.source], explained=new.source[found.explained])
    return found, take(candidates, end.captured)


def _from_guesses(dynamics: Dynamics, orbits: FreeOrbits, guess: Guess, known: Known) -> Findings:
    """Steps 3 and 4."""
    two_laps = 2 * guess.steps + 64
    explained = known.captures(dynamics, orbits.point, dynamics.position(guess.state), two_laps)
    rows = np.flatnonzero(~explained)
    orbits = take(orbits, rows)
    closed, collapsed = shoot(dynamics, orbits, take(guess, rows))
    explained[rows] = collapsed
    if closed is not None:
        closed = least_period(dynamics, orbits, closed)
    if closed is None:
        return Findings.none(dynamics)._replace(explained=np.flatnonzero(explained))
    table, kept = _judge(dynamics, take(orbits, closed.source), closed)
    source = rows[closed.source[kept]]
    explained[source] = True
    return Findings(attractors=table, source=source, explained=np.flatnonzero(explained))


def _judge(dynamics: Dynamics, orbits: FreeOrbits, closed: ClosedOrbits) -> tuple[Attractors, Mask]:
    """The table of the closed orbits that attract or are neutral, and which they are."""
    extinct = orbits.fading
    must_be_absent = invaders(closed.return_map, extinct, grows=lambda values: np.abs(values) > 1 - NEUTRAL)
    not_invaded = ~(must_be_absent & ~orbits.absent).any(axis=1)
    closed = closed._replace(return_map=without(closed.return_map, must_be_absent))
    multipliers = np.linalg.eigvals(closed.return_map).astype(complex)
    largest = np.abs(multipliers).max(axis=1)
    stable = not_invaded & (largest < 1 - NEUTRAL)
    has_unit_multiplier = (np.abs(multipliers - 1) < _FAMILY).any(axis=1)
    neutral = not_invaded & ~stable & (largest < 1 + _FAMILY) & has_unit_multiplier & (closed.moved < _OWN)
    neutral[neutral] = _holds_without_traces(dynamics, take(orbits, neutral), take(closed, neutral))
    if not dynamics.invertible:
        neutral[neutral] = _has_neighbours(dynamics, take(orbits, neutral), take(closed, neutral))

    still = closed.extent < STILL
    kind = np.select(
        [still & neutral, still & has_complex_pair(multipliers), still, neutral],
        [Kind.EQUILIBRIUM_LINE, Kind.SPIRAL, Kind.NODE, Kind.NEUTRAL_ORBITS],
        Kind.CYCLE,
    )
    spectrum = closed.exponents.copy()
    if not dynamics.strobed:  # the exponent along the orbit is zero, but for its error
        spectrum[np.arange(len(spectrum)), np.abs(spectrum).argmin(axis=1)] = 0
    slowest_decay = -np.where(spectrum < 0, spectrum, -np.inf).max(axis=1)
    table = Attractors.at(
        orbits.point,
        dynamics.system.wrap(closed.state),
        kind=kind,
        **closed.statistics._asdict(),
        survives=~extinct,
        face_only=must_be_absent.any(axis=1),
        period=np.where(still | neutral, np.nan, closed.period),
        spectrum=descending(spectrum),
        return_rate=np.where(stable, slowest_decay, 0.0),
        lap=2 * closed.steps + 256,
        stiff=dynamics.stiff,
    )
    if stable.any():
        table.trap[stable], table.tolerance[stable] = patches(
            dynamics,
            take(orbits, stable),
            take(closed, stable),
            absent=must_be_absent[stable],
            multiplier=largest[stable],
        )
    kept = neutral | is_trap(table.trap)
    if (moves := kept & (kind == Kind.CYCLE)).any():
        table.state[moves] = dynamics.state_to_report(table.point[moves], table.state[moves], closed.steps[moves])
    return table.take(kept), kept


def _holds_without_traces(dynamics: Dynamics, orbits: FreeOrbits, closed: ClosedOrbits) -> Mask:
    """Whether neutral orbits still close once any living population that is a mere trace is made a little larger.

    One whose per-capita growth vanishes with its size, as under a weak Allee effect, only seems to stand still.
    """
    system = dynamics.system
    is_trace = system.population & ~orbits.fading & (closed.statistics.max < _TRACE * system.width)
    holds = ~is_trace.any(axis=1)
    rows = np.flatnonzero(~holds)
    if len(rows):
        raised = np.where(is_trace, _RAISED * system.width, closed.state)
        frame = dynamics.frame(raised[rows], orbits.fading[rows])
        budget = 4 * closed.steps[rows] + 256
        end = next_return(dynamics, take(orbits, rows), frame, radius=_RAISED, rtol=_RAISED_RTOL, budget=budget)
        growth = frame.offsets(dynamics.states(end.crossing)[:, None])[:, 0] * is_trace[rows]
        holds[rows] = end.captured & (np.abs(growth).max(axis=1) < _UNMOVED)
    return holds


def _has_neighbours(dynamics: Dynamics, orbits: FreeOrbits, closed: ClosedOrbits) -> Mask:
    """Whether another closed orbit lies a little way along each one's neutral direction.

    Exactly at a bifurcation, as round values of a map's parameter often are, orbits creep so slowly that they close.
    """
    count = len(orbits.point)
    if not count:
        return np.zeros(0, bool)
    along = np.linalg.svd(np.eye(dynamics.system.n) - without(closed.return_map, orbits.fading)).Vh[:, -1]
    beside = dynamics.frame(closed.state, orbits.fading).states(_SMALL * np.stack([along, -along], axis=1))
    owner = repeated(count, 2)
    guess = Guess(
        state=beside.reshape(2 * count, -1),
        period=closed.period[owner],
        steps=closed.steps[owner],
        multiplier=np.full(2 * count, np.inf),
    )
    others, _ = shoot(dynamics, take(orbits, owner), guess)
    if others is None:
        return np.zeros(count, bool)
    own = owner[others.source]
    distance = dynamics.frame(closed.state[own], orbits.fading[own]).distance(others.state)
    return np.isin(np.arange(count), own[(distance > _SMALL / 2) & (distance < 2 * _SMALL)])


def _beside_a_hopf_point(dynamics: Dynamics, table: Attractors, known: Known) -> Mask:
    """The small neutral orbits of points without a large one. Close to a Hopf point, small orbits all but close."""
    neutral = table.kind == Kind.NEUTRAL_ORBITS
    small = (table.max - table.min < _SMALL * np.minimum(dynamics.system.width, np.abs(table.mean))).all(axis=1)
    has_large = np.isin(table.point, table.point[neutral & ~small])
    has_family = np.isin(table.point, known.table.point[known.table.kind == Kind.NEUTRAL_ORBITS])
    return neutral & small & ~has_large & ~has_family


DEFINITION = Definition(labels=(Kind.CYCLE,), same=enters_trap, find=_find)
